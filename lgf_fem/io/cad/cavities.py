"""Tells the cavities among closed surfaces from the bodies."""

import numpy as np
from OCP.BRep import BRep_Tool
from OCP.BRepAlgoAPI import BRepAlgoAPI_Section
from OCP.BRepBuilderAPI import BRepBuilderAPI_MakeSolid
from OCP.BRepClass3d import BRepClass3d_SolidClassifier
from OCP.TopAbs import TopAbs_IN, TopAbs_SHELL, TopAbs_VERTEX
from OCP.TopoDS import TopoDS, TopoDS_Shape

from lgf_fem.core.errors import InputError
from lgf_fem.io.cad.shapes import bounds, parts_of


def hollowed(solids: list[TopoDS_Shape], gap: float) -> list[TopoDS_Shape]:
    """Each of `solids` fills one shell. One that lies wholly in a body becomes its cavity, and may hold a body in turn.

    Shells that cross or touch each other are bodies that overlap, since the walls of a solid never do so.
    """
    near = _neighbours(solids)
    holders = [[one for one in near[index] if _holds(solids[one], solid, gap)] for index, solid in enumerate(solids)]
    depths = [len(around) for around in holders]
    innermost = [max(around, key=depths.__getitem__, default=None) for around in holders]

    def is_clear(index: int) -> bool:
        beside = (other for other in near[index] if innermost[other] == innermost[index])
        return not any(_meet(solids[index], solids[other], gap) for other in beside)

    bodies, cavities = {}, set[int]()
    for index in sorted(range(len(solids)), key=depths.__getitem__):
        if index not in cavities:
            own = [other for other in near[index] if innermost[other] == index and is_clear(other)]
            bodies[index] = _with_cavities(solids[index], [solids[other] for other in own])
            cavities.update(own)
    return [bodies[index] for index in sorted(bodies)]


def _neighbours(solids: list[TopoDS_Shape]) -> list[list[int]]:
    """For each solid, the others whose bounding boxes overlap its own."""
    boxes = np.array([bounds(solid) for solid in solids])
    overlaps = (np.all((boxes[:, 0] <= high) & (boxes[:, 1] >= low), axis=1) for low, high in boxes)
    return [[int(other) for other in np.flatnonzero(row) if other != index] for index, row in enumerate(overlaps)]


def _holds(outer: TopoDS_Shape, inner: TopoDS_Shape, gap: float) -> bool:
    corner = BRep_Tool.Pnt_s(TopoDS.Vertex(parts_of(inner, TopAbs_VERTEX)[0]))
    return BRepClass3d_SolidClassifier(outer, corner, gap).State() == TopAbs_IN and not _meet(outer, inner, gap)


def _meet(one: TopoDS_Shape, other: TopoDS_Shape, gap: float) -> bool:
    """Whether their surfaces cross or touch."""
    section = BRepAlgoAPI_Section(one, other, False)
    section.SetNonDestructive(True)
    section.SetFuzzyValue(gap)
    section.Build()
    if not section.IsDone():
        raise InputError(
            "its closed surfaces cannot be told apart into bodies and cavities. Export the part as solids."
        )
    return bool(parts_of(section.Shape(), TopAbs_VERTEX))


def _with_cavities(body: TopoDS_Shape, cavities: list[TopoDS_Shape]) -> TopoDS_Shape:
    maker = BRepBuilderAPI_MakeSolid(TopoDS.Solid(body))
    for cavity in cavities:
        for shell in parts_of(cavity, TopAbs_SHELL):
            maker.Add(TopoDS.Shell(shell.Reversed()))
    return maker.Solid() if cavities else body
