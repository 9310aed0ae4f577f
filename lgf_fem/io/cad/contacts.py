"""Unites an STL's solids where they touch.

Rounding leaves them a hair apart or a hair within each other, which an exact union keeps as cracks and slivers. So
the solids are swollen until they overlap, and their union is shrunk back onto the file's own triangles.
"""

from typing import cast

import numpy as np
import scipy  # its parts load at first use

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry import simplices
from lgf_fem.geometry.cell_faces import repeats_a_node
from lgf_fem.geometry.design_space import Room, union
from lgf_fem.geometry.design_space.stitching import open_edges, without_flat_facets
from lgf_fem.runtime import child

# Solids swell by twice the room's slack, but by at most this share of its size.
MOST_SWELLING = 2e-5
# The union's corners are one if they are this many swellings apart. Edges that cross at a slant need that many.
SAME_CORNER = 50
# Planes fix no line if the square of their angle is under about this.
PARALLEL = 1e-4


def joined(room: Room) -> Room:
    """The room as one part, whose surface no longer runs between its bodies."""
    if len(room.bodies) == 1:
        return room
    return cast(
        Room, child.call(f"{__name__}:united", room, seconds=60 + len(room.facets) / 2000, doing="uniting its solids")
    )


def united(room: Room) -> Room:
    """It runs in a child process. The result has no flat facets either."""
    import igl

    room = room.with_surface(room.points, *without_flat_facets(room.points, room.facets[room.outer], room.rounding))
    facets: Indices = room.facets[room.outer].astype(np.int64)
    shell_of = igl.bfs_orient(facets)[1].reshape(-1, 1)
    if not shell_of.any() and not union.meets_itself(room.points, facets):
        return room
    points, facets = _apart(room.points, facets, shell_of)
    swelling = min(2 * room.slack, MOST_SWELLING * room.size)
    normals = igl.per_vertex_normals(points, facets, igl.PER_VERTEX_NORMALS_WEIGHTING_TYPE_ANGLE)
    swollen = points + swelling * np.nan_to_num(normals)
    if not union.meets_itself(swollen, facets):
        return room
    points, facets, origins = _shrunk(*union.outside(swollen, facets), points, facets, swelling)
    if len(open_edges(facets)):
        raise InputError(union.MISFIT)
    # The bodies' hulls keep the old points.
    return room.with_surface(np.r_[room.points, points], len(room.points) + facets, origins)


def _apart(points: Array, facets: Indices, shell_of: Indices) -> tuple[Array, Indices]:
    """Each closed shell gets corners of its own, to swell its own way. Those that close each other share theirs."""
    count = len(points)
    open_shells = open_edges(shell_of * count + facets) // count
    owner = np.where(np.isin(shell_of, open_shells), 0, shell_of + 1)
    corners, facets = np.unique(owner * count + facets, return_inverse=True)
    return points[corners % count], facets


def _shrunk(
    points: Array, facets: Indices, origins: Indices, old_points: Array, old_facets: Indices, swelling: float
) -> tuple[Array, Indices, Indices]:
    """The union without the swelling, and without the narrow steps that this left between flush faces."""
    points = _onto_planes(points, facets, old_points[old_facets[origins]])
    distances, nearest = scipy.spatial.KDTree(old_points).query(points)
    is_old = distances <= SAME_CORNER * swelling
    points[is_old] = old_points[nearest[is_old]]
    points, facets = simplices.weld(points[facets], SAME_CORNER * swelling)
    whole = np.flatnonzero(~repeats_a_node(facets))
    facets, kept = without_flat_facets(points, facets[whole], 2 * swelling)
    return points, facets, origins[whole[kept]]


def _onto_planes(points: Array, facets: Indices, triangles: Array) -> Array:
    """Each point moves as little as it can to lie in the planes of the `triangles` of all its facets."""
    normals = simplices.unit(simplices.area_vectors(triangles))[:, None]
    heights = np.sum((points[facets] - triangles[:, :1]) * normals, axis=2, keepdims=True)
    matrices, misses = np.zeros((len(points), 3, 3)), np.zeros((len(points), 3))
    np.add.at(matrices, facets, normals[..., None] * normals[..., None, :])
    np.add.at(misses, facets, heights * normals)
    return np.asarray(points - np.matvec(np.linalg.pinv(matrices, rcond=PARALLEL, hermitian=True), misses))
