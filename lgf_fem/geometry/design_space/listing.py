"""What tells a room's faces apart: their areas and centres, and the radii of the round ones."""

from dataclasses import dataclass

import numpy as np

from lgf_fem.core.ranks import Array
from lgf_fem.geometry import simplices
from lgf_fem.geometry.design_space import Face, Room
from lgf_fem.geometry.design_space.patches import Cylinder, fit_cylinder


@dataclass(frozen=True)
class Measured:
    face: Face
    area: float
    centre: Array
    cylinder: Cylinder | None
    is_bore: bool
    # Whether it lies wholly between two bodies.
    inner: bool


def measure(room: Room, most: int) -> list[Measured]:
    """The faces in their order; if there are more than `most`, the largest."""
    areas, found = simplices.sizes(room.points[room.facets]), []
    totals = np.bincount(room.face_of, areas, max(face.number for face in room.faces) + 1)
    largest = sorted(room.faces, key=lambda face: -totals[face.number])[:most]
    for face in sorted((face for face in largest if totals[face.number]), key=lambda face: face.number):
        own = room.face_of == face.number
        corners = room.points[room.facets[own]]
        centres = corners.mean(axis=1)
        cylinder = fit_cylinder(corners) if face.kind in ("cylinder", "curved", "curve") else None
        is_bore = cylinder is not None and np.sum(cylinder.offsets(centres) * simplices.area_vectors(corners)) < 0
        centre = areas[own] @ centres / totals[face.number]
        found.append(
            Measured(face, float(totals[face.number]), centre, cylinder, bool(is_bore), not room.outer[own].any())
        )
    return found


def face_table(room: Room, faces: list[Measured]) -> list[list[str]]:
    rows = [["face", "kind", "area" if room.dimension == 3 else "length", "centre", "color", "body", "name"]]
    for one in faces:
        face, kind = one.face, one.face.kind
        if one.cylinder is not None:
            kind = f"{'bore' if one.is_bore else 'round'}, radius {one.cylinder.radius:.4g}"
        bodies = ", ".join(str(body.number) for body in room.bodies if face.number in body.faces) * (
            len(room.bodies) > 1
        )
        centre = f"({room.frame.spell(one.centre, 1e-3 * room.size)})"
        rows.append(
            [
                str(face.number),
                kind + ", inner" * one.inner,
                f"{one.area:.4g}",
                centre,
                face.color or "",
                bodies,
                face.name or "",
            ]
        )
    return _without_empty_columns(rows)


def body_table(room: Room) -> list[list[str]]:
    rows = [["body", "volume" if room.dimension == 3 else "area", "color", "name"]]
    for body in room.bodies:
        volume = simplices.enclosed(room.points[body.hull])
        rows.append([str(body.number), f"{volume:.5g}", body.color or "", ", ".join(body.names)])
    return _without_empty_columns(rows)


def _without_empty_columns(rows: list[list[str]]) -> list[list[str]]:
    return [list(row) for row in zip(*(column for column in zip(*rows, strict=True) if any(column[1:])), strict=True)]
