"""An STL file as a design space: its triangles are joined, checked to be closed, and turned to face outwards."""

import re
from pathlib import Path

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry import simplices
from lgf_fem.geometry.cell_faces import repeats_a_node
from lgf_fem.geometry.design_space import DesignSpace, numbered_bodies
from lgf_fem.geometry.design_space.patches import numbered_faces
from lgf_fem.geometry.design_space.stitching import open_edges, stitched
from lgf_fem.geometry.frame import spell
from lgf_fem.geometry.nearest import inside
from lgf_fem.geometry.serial_mesh import fingerprints
from lgf_fem.io.cad import union
from lgf_fem.io.text import decode, read_bytes
from lgf_fem.io.writers.stl import RECORD
from lgf_fem.runtime import memory

# Corners that are this share of the size apart are one, if the surface is open without that.
WELD_TOLERANCE = 1e-5
# So many points of each shell tell whether it lies within another.
PROBE_COUNT = 400
_EMPTY = "the triangles enclose nothing. Export the part as a solid."
_DAMAGED = "the file is cut off or damaged, or is no STL file. Export it again."


class _Overlap(InputError):
    """Some of a surface's shells lie partly within others."""


def _corners(data: bytes) -> Array:
    count = int.from_bytes(data[80:84], "little")
    is_binary = b"\0" in data[80:84] and not data.startswith((b"\xff\xfe", b"\xfe\xff"))
    if len(data) == 84 + count * RECORD.itemsize or is_binary:
        if len(data) < 84 + count * RECORD.itemsize or len(data) >= 84 + (count + 1) * RECORD.itemsize:
            raise InputError(_DAMAGED)
        with np.errstate(invalid="ignore"):
            return np.frombuffer(data, RECORD, count, 84)["corners"].astype(float)
    text = decode(data).lower()
    rows = re.findall(r"^[ \t]*vertex\s+(\S+)\s+(\S+)\s+(\S+)", text, re.MULTILINE)
    if "endsolid" not in text or len(rows) != 3 * len(re.findall(r"^[ \t]*endfacet", text, re.MULTILINE)):
        raise InputError(_DAMAGED)
    try:
        return np.array(rows, dtype=float).reshape(-1, 3, 3)
    except ValueError:
        raise InputError(_DAMAGED) from None


def stl_design_space(path: Path) -> DesignSpace:
    corners = _corners(read_bytes(path, int(memory.available() / 30)))
    if not len(corners) or not np.all(np.abs(corners) < 1e30):
        raise InputError("the file holds no triangles, or coordinates that are not finite. Export it again.")
    size = float(np.ptp(corners, axis=(0, 1)).max())
    for within in (0.0, WELD_TOLERANCE * size):
        points, facets = simplices.weld(corners, within)
        facets = _without_doubles(facets[~repeats_a_node(facets)])
        if not len(rim := open_edges(facets)):
            break
    else:
        facets = _without_doubles(stitched(points, facets, WELD_TOLERANCE * size)[0])
        rim = open_edges(facets)
    require_closed(points, rim)
    if not len(facets):
        raise InputError(_EMPTY)
    try:
        facets, shell_of = facing_out(points, facets)
    except _Overlap:
        # Solids that share the corners of a face, but not its triangles, only seem to overlap: uniting loses no volume.
        volume = simplices.enclosed(points[facets])
        points, facets, _ = union.in_child(union.exact_union, points, facets, facets=facets)
        if not np.isclose(simplices.enclosed(points[facets]), volume, rtol=1e-6, atol=0):
            raise
        facets, shell_of = facing_out(points, facets)
    face_of, faces = numbered_faces(points, facets)
    bodies = numbered_bodies(facets, face_of, np.unique(shell_of, return_inverse=True)[1])
    rounding = 2e-7 * float(np.abs(points).max())
    return DesignSpace(points, facets, face_of, np.ones(len(facets), dtype=bool), faces, bodies, rounding=rounding)


def _without_doubles(facets: Indices) -> Indices:
    """Where two solids touch, each lists the triangles between them, in opposite senses. Those cancel."""
    _, first, same = np.unique(fingerprints(facets), return_index=True, return_inverse=True)
    rises = (facets < np.roll(facets, -1, axis=1)).sum(axis=1) == 2
    return facets[np.sort(first[np.bincount(same, 2 * rises - 1, len(first)) != 0])]


def require_closed(points: Array, rim: Indices) -> None:
    if len(rim):
        raise open_surface(points[rim[0]].mean(axis=0), float(np.ptp(points, axis=0).max()))


def open_surface(point: Array, size: float) -> InputError:
    near = ", ".join(spell(value, 1e-3 * size) for value in point)
    return InputError(
        f"the surface is open, so it has no inside: a gap or a missing face lies near ({near}). Close it in "
        "the CAD program, and export the part as a solid."
    )


def facing_out(points: Array, facets: Indices, *, trusted: bool = False) -> tuple[Indices, Indices]:
    """The facets turned to face outwards; and the shell of each, where a cavity counts as the shell around it.

    The shells of a `trusted` surface are known to bound one solid.
    """
    import igl

    given, (facets, shell_of) = facets, igl.bfs_orient(facets.astype(np.int64))
    shell_of = shell_of.ravel()
    shells = [np.flatnonzero(shell_of == shell) for shell in range(shell_of.max() + 1)]
    hulls = [points[facets[own]] for own in shells]
    volumes = np.array([simplices.enclosed(hull) for hull in hulls])
    if np.abs(volumes).max() <= 1e-12 * np.ptp(points, axis=0).max() ** 3:
        raise InputError(_EMPTY)
    # Points just within each shell; and for each pair of shells, the share of one's points that the other holds.
    depth = 1e-4 * np.ptp(points, axis=0).max()
    probes = [_just_within(hull, depth * np.sign(volume)) for hull, volume in zip(hulls, volumes, strict=True)]
    owner = np.repeat(np.arange(len(shells)), [len(some) for some in probes])
    every = np.concatenate(probes)
    held = np.array([np.bincount(owner, inside(hull, every)) / np.bincount(owner) for hull in hulls])
    np.fill_diagonal(held, 0.0)
    if not trusted and np.any((held > 0.02) & (held < 0.98)):
        raise _Overlap("the file's solids overlap. Unite them in the CAD program, or export them as STEP.")
    for shell, own in enumerate(shells):
        around = np.flatnonzero(held[:, shell] > 0.5)
        if is_cavity := len(around) % 2 == 1:
            shell_of[own] = around[np.abs(volumes[around]).argmin()]
            if not trusted and _same_sense(points, given, own, shells[shell_of[own[0]]]):
                raise InputError("one of the file's solids lies within another. Unite them, or export them as STEP.")
        if (volumes[shell] < 0) != is_cavity:
            facets[own] = facets[own, ::-1]
    return facets, shell_of


def _just_within(hull: Array, depth: float) -> Array:
    rows, points = simplices.spread_over(hull, PROBE_COUNT)
    return points - depth * simplices.normals(hull[rows])


def _same_sense(points: Array, facets: Indices, one: Indices, other: Indices) -> bool:
    """A cavity faces the other way from the shell around it."""
    return simplices.enclosed(points[facets[one]]) * simplices.enclosed(points[facets[other]]) > 0
