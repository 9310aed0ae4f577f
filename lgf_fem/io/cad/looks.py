"""The colours and names that an XCAF document gives each placed solid and face."""

from collections.abc import Iterator
from typing import Any

from OCP.collections import IndexedDataMap_TopoDS_Shape_XCAFPrs_Style_TopTools_ShapeMapHasher as Styles
from OCP.collections import Sequence_TDF_Label
from OCP.Quantity import Quantity_TOC_sRGB
from OCP.TDF import TDF_Label
from OCP.TopLoc import TopLoc_Location
from OCP.TopoDS import TopoDS_Shape
from OCP.XCAFDoc import XCAFDoc_DocumentTool, XCAFDoc_ShapeTool
from OCP.XCAFPrs import XCAFPrs

from lgf_fem.io.cad import Look
from lgf_fem.io.cad.files import Translation, name_of
from lgf_fem.io.cad.shapes import ByShape, compound, faces_of, solids_of

# What CAD programs and OpenCASCADE write for a thing that has no name.
NO_NAMES = ("", "NONE", "ASSEMBLY", "COMPOUND", "COMPSOLID", "SOLID", "SHELL", "FACE")
NO_NAME_STARTS = ("Open CASCADE", "=>")


def shapes_and_looks(translation: Translation) -> tuple[TopoDS_Shape, ByShape[Look]]:
    """All that the document holds, with each occurrence of a part in its place."""
    roots = Sequence_TDF_Label()
    XCAFDoc_DocumentTool.ShapeTool_s(translation.document.Main()).GetFreeShapes(roots)
    colours, looks, placed = _colours(list(roots)), ByShape[Look](), []
    for root in roots:
        for shape, names in _occurrences(root, TopLoc_Location(), ()):
            placed.append(shape)
            solids = solids_of(shape)
            for face in faces_of(shape):
                # A loose face hands the names of its part on to the solid that it is sewn into.
                of_part = () if solids else names
                looks[face] = Look(colours.get(face, None), _tidied((translation.own_name(face), *of_part)))
            for solid in solids:
                own = translation.own_name(solid)
                # A part's only solid is often named after the last step of its making.
                ordered = (own, *names) if len(solids) > 1 else (*names, own)
                looks[solid] = Look(colours.get(solid, None), _tidied(ordered))
    return compound(placed), looks


def _occurrences(
    label: TDF_Label, location: TopLoc_Location, around: tuple[str, ...]
) -> Iterator[tuple[TopoDS_Shape, tuple[str, ...]]]:
    """The parts under a label, each with its names from the inside out."""
    names, referred, components = (name_of(label), *around), TDF_Label(), Sequence_TDF_Label()
    if XCAFDoc_ShapeTool.GetReferredShape_s(label, referred):
        yield from _occurrences(referred, location.Multiplied(XCAFDoc_ShapeTool.GetLocation_s(label)), names)
    elif XCAFDoc_ShapeTool.GetComponents_s(label, components):
        for component in components:
            yield from _occurrences(component, location, names)
    elif not (shape := XCAFDoc_ShapeTool.GetShape_s(label)).IsNull():
        yield shape.Moved(location, False), names


def _tidied(names: tuple[str, ...]) -> tuple[str, ...]:
    plain = ("".join(filter(str.isprintable, " ".join(name.split()))) for name in names)
    return tuple(dict.fromkeys(name for name in plain if name not in NO_NAMES and not name.startswith(NO_NAME_STARTS)))


def _colours(roots: list[TDF_Label]) -> ByShape[str | None]:
    styles = Styles()
    for root in roots:
        XCAFPrs.CollectStyleSettings_s(root, TopLoc_Location(), styles)
    styled = [(styles.FindKey(number), styles.FindFromIndex(number)) for number in range(styles.Extent(), 0, -1)]
    colours = ByShape[str | None]()
    # From the largest to the smallest, so that a face's own colour covers its body's, and that its assembly's.
    for shape, style in sorted(styled, key=lambda pair: (-len(faces_of(pair[0])), int(pair[0].ShapeType()))):
        for piece in solids_of(shape) + faces_of(shape):
            if style.IsSetColorSurf():
                colours[piece] = _spelled(style.GetColorSurf())
            elif style.IsSetColorCurv() and piece not in colours:
                # Some programs colour only the outline.
                colours[piece] = _spelled(style.GetColorCurv())
    return colours


def _spelled(colour: Any) -> str:
    return "#" + "".join(f"{round(255 * channel):02x}" for channel in colour.Values(Quantity_TOC_sRGB))
