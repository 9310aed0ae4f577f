"""Cuts cells of any shapes into triangles or tetrahedra, so that neighbours still match.

Each four-sided face is cut from its lowest node, so the two cells that share it cut it alike. A solid cell then
becomes the tetrahedra between its own lowest node and the triangles that do not touch that node. Collapsed cells
need no rule of their own: pieces that repeat a node are left out.
"""

from dataclasses import dataclass

import numpy as np

from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry.cell_faces import FACETS, repeats_a_node
from lgf_fem.geometry.serial_mesh import SHAPES

# The two ways to halve a quadrilateral: from its corner 0, and from its corner 1.
_HALVES = np.array([[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]])
# A mesh with more cells than this that their own centres cannot cut is tangled.
MAX_SEARCHES = 2_000


@dataclass(frozen=True)
class SplitCells:
    simplices: Indices
    # For each simplex, the row of the cell that it was cut from. Ascending.
    parents: Indices
    # The rows of the cells that got a new node inside, and these nodes. They are numbered on from the given points.
    centred: Indices
    centres: Array


def cut(shape: str, corners: Indices, points: Array) -> SplitCells:
    """The simplices of some cells. Cells that are flat or twisted give pieces that are flat or overlap."""
    centred, centres = np.zeros(0, dtype=np.int64), points[:0]
    if corners.shape[1] == SHAPES[shape][0] + 1:
        return SplitCells(corners, np.arange(len(corners)), centred, centres)
    if shape == "quadrilateral":
        pieces = _halve_well(corners, points)
    else:
        triangles = np.concatenate([_triangles(corners[:, facet]) for facet in FACETS[shape]], axis=1)
        pieces = _cones(corners.min(axis=1), triangles)
        # From a corner, a warped cell may not see all its faces from the inside. From further in it does.
        centred = np.flatnonzero(~_sound(pieces, points))
        pieces[centred] = _cones(len(points) + np.arange(len(centred)), triangles[centred])
        centres = points[corners[centred]].mean(axis=1)
        for row in np.flatnonzero(~_sound(pieces[centred], np.concatenate([points, centres])))[:MAX_SEARCHES]:
            centres[row] = _deepest(centres[row], points[triangles[centred[row]]])
    kept = _proper(pieces)
    # A cell that is collapsed to nothing stays as one flat piece, and is refused with other flat cells.
    kept[~kept.any(axis=1), 0] = True
    return SplitCells(pieces[kept], np.nonzero(kept)[0], centred, centres)


def halves(quadrilaterals: Indices, other_way: bool = False) -> Indices:
    """Two triangles for each row, cut from its lowest node. Indexed by row, triangle and corner."""
    ways = (quadrilaterals.argmin(axis=1) + other_way) % 2
    return quadrilaterals[np.arange(len(ways))[:, None, None], _HALVES[ways]]


def _triangles(faces: Indices) -> Indices:
    return halves(faces) if faces.shape[1] == 4 else faces[:, None]


def _cones(tips: Indices, triangles: Indices) -> Indices:
    """The tetrahedra between each cell's tip and its triangles. Indexed by cell, triangle and corner."""
    repeated = np.broadcast_to(tips[:, None, None], (*triangles.shape[:2], 1))
    return np.concatenate([repeated, triangles], axis=2)


def _deepest(centre: Array, triangles: Array) -> Array:
    """The Chebyshev centre of a cell: the point that is furthest behind all its triangles."""
    from scipy.optimize import linprog

    size = np.abs(triangles - centre).max() or 1.0
    first, second, third = ((triangles - centre) / size).transpose(1, 0, 2)
    normals = np.cross(second - first, third - first)
    heights = (normals * first).sum(axis=1)
    outwards = np.sign(heights.sum())
    # The unknowns are the point and its depth: normal . point + |normal| depth <= height.
    sides = np.column_stack([outwards * normals, np.linalg.norm(normals, axis=1)])
    best = linprog([0, 0, 0, -1], A_ub=sides, b_ub=outwards * heights, bounds=(-1, 1))
    return centre + size * best.x[:3] if best.success else centre


def _halve_well(corners: Indices, points: Array) -> Indices:
    """In a plane no neighbour shares the cut, so take the shorter diagonal if that lies inside."""
    first, second = corners[:, _HALVES[0]], corners[:, _HALVES[1]]
    diagonals = np.linalg.norm(points[corners[:, :2]] - points[corners[:, 2:]], axis=2)
    first_is_shorter = diagonals[:, 0] <= diagonals[:, 1] * (1 + 1e-6)
    take_first = _sound(first, points) & (first_is_shorter | ~_sound(second, points))
    return np.where(take_first[:, None, None], first, second)


def _proper(pieces: Indices) -> Mask:
    return ~repeats_a_node(pieces.reshape(-1, pieces.shape[2])).reshape(pieces.shape[:2])


def _sound(pieces: Indices, points: Array) -> Mask:
    """For each cell: whether all its proper pieces turn the same way, and none is a mere sliver of it."""
    sides = (points[piece[:, 1:]] - points[piece[:, :1]] for piece in pieces.transpose(1, 0, 2))
    volumes = np.stack([np.linalg.det(edges) for edges in sides], axis=1)
    whole = volumes.sum(axis=1, keepdims=True)
    return ((volumes * np.sign(whole) > 1e-3 * np.abs(whole)) | ~_proper(pieces)).all(axis=1)
