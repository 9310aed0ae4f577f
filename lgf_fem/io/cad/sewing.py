"""Makes solids of loose faces, as IGES files usually hold them."""

from dataclasses import dataclass, replace

from OCP.BRep import BRep_Builder, BRep_Tool
from OCP.BRepBuilderAPI import BRepBuilderAPI_MakeSolid, BRepBuilderAPI_Sewing
from OCP.ShapeFix import ShapeFix_Shape
from OCP.TopAbs import TopAbs_COMPOUND, TopAbs_FACE, TopAbs_SHELL
from OCP.TopExp import TopExp_Explorer
from OCP.TopoDS import TopoDS, TopoDS_Shape, TopoDS_Shell

from lgf_fem.io.cad import GAPS, Look
from lgf_fem.io.cad.cavities import hollowed
from lgf_fem.io.cad.shapes import ByShape, children_of, compound, faces_of, parts_of, solids_of


@dataclass(frozen=True)
class Sewn:
    solids: list[TopoDS_Shape]
    # The shells that stay open.
    sheets: list[TopoDS_Shape]
    cavities: int = 0


def sew(whole: TopoDS_Shape, size: float, looks: ByShape[Look]) -> Sewn:
    """All faces that belong to no solid. The new faces and solids get their `looks` from the old faces."""
    attempts = []
    for gap in GAPS:
        closed, sheets = _shells(whole, gap * size, looks)
        attempts.append((closed, sheets, gap * size))
        if not sheets:
            break
    # The finest gap that closes the most. A sheet that stays open at any gap is no reason to sew the rest coarsely.
    closed, sheets, tolerance = max(attempts, key=lambda attempt: len(attempt[0]))
    filled = [solid for shell in closed for solid in _filled(shell, tolerance, looks)]
    solids = hollowed(filled, tolerance)
    for solid in solids:
        _name_after_faces(solid, looks)
    return Sewn(solids, sheets, len(filled) - len(solids))


def _shells(shape: TopoDS_Shape, gap: float, looks: ByShape[Look]) -> tuple[list[TopoDS_Shape], list[TopoDS_Shape]]:
    """The closed ones, and the open ones. Each group of the file goes first, lest bodies that touch be mixed up."""
    closed, pieces = [], []
    for child in children_of(shape):
        if child.ShapeType() in (TopAbs_COMPOUND, TopAbs_SHELL):
            own_closed, own_open = _shells(child, gap, looks)
            closed += own_closed
            pieces += own_open
        elif child.ShapeType() == TopAbs_FACE:
            pieces.append(child)
    if len(pieces) == 1 and pieces[0].ShapeType() == TopAbs_SHELL:
        return closed, pieces
    shells = _sewn(faces_of(compound(pieces)), gap, looks) if pieces else []
    closed += filter(BRep_Tool.IsClosed_s, shells)
    return closed, [shell for shell in shells if not BRep_Tool.IsClosed_s(shell)]


def _sewn(faces: list[TopoDS_Shape], gap: float, looks: ByShape[Look]) -> list[TopoDS_Shape]:
    sewing = BRepBuilderAPI_Sewing(gap)
    for face in faces:
        sewing.Add(face)
    sewing.Perform()
    for face in faces:
        _inherit(face, sewing.Modified(face), looks)
    shells = parts_of(sewing.SewedShape(), TopAbs_SHELL)
    # A face that has no neighbour, such as a whole sphere, is a shell by itself.
    alone = TopExp_Explorer(sewing.SewedShape(), TopAbs_FACE, TopAbs_SHELL)
    while alone.More():
        shells.append(shell := TopoDS_Shell())
        BRep_Builder().MakeShell(shell)
        BRep_Builder().Add(shell, alone.Current())
        alone.Next()
    return shells


def _filled(shell: TopoDS_Shape, gap: float, looks: ByShape[Look]) -> list[TopoDS_Shape]:
    # Healing turns the faces outwards. Given several shells, it would take some that only overlap for cavities.
    healing = ShapeFix_Shape(BRepBuilderAPI_MakeSolid(TopoDS.Shell(shell)).Solid())
    healing.SetPrecision(gap)
    healing.SetMaxTolerance(gap)
    healing.Perform()
    for face in faces_of(shell):
        _inherit(face, healing.Context().Apply(face), looks)
    return solids_of(healing.Shape())


def _inherit(old: TopoDS_Shape, new: TopoDS_Shape, looks: ByShape[Look]) -> None:
    for face in faces_of(new):
        looks[face] = looks.get(old, Look())


def _name_after_faces(solid: TopoDS_Shape, looks: ByShape[Look]) -> None:
    """A name that all its faces have is the solid's."""
    faces = faces_of(solid)
    own = [looks.get(face, Look()) for face in faces]
    shared = tuple(name for name in own[0].names if all(name in look.names for look in own))
    looks[solid] = Look(None, shared)
    for face, look in zip(faces, own, strict=True):
        looks[face] = replace(look, names=tuple(name for name in look.names if name not in shared))
