"""A closed surface on a lattice: its triangles are cut at the lattice's planes, so each fragment lies in one cell."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy  # its parts load at first use

from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry import simplices
from lgf_fem.geometry.design_space import DesignSpace
from lgf_fem.geometry.design_space.resolved_region import Piece
from lgf_fem.geometry.lattice import Lattice

# About this many fragments are made at once.
BATCH_SIZE = 400_000
# A cell with a smaller share is absent: such shares come from rounding, and would make soft spots.
SLIVER = 1e-3
# A point this near to a plane of the lattice, in cells, lies on it.
ON_PLANE = 1e-5


def lattice_around(design_space: DesignSpace, size: float) -> Lattice:
    """It fits the design space's bounding box, with sides that are `size` or a little less."""
    sides = design_space.high - design_space.low
    counts = np.ceil(sides / size * (1 - 1e-6)).clip(1, 2**31).astype(np.int64)
    return Lattice(tuple(design_space.low.tolist()), tuple((sides / counts).tolist()), tuple(counts.tolist()))


def _in_steps(corners: Array, lattice: Lattice) -> Array:
    steps = (corners - lattice.origin) / lattice.spacing
    return np.where(np.abs(steps - np.rint(steps)) < ON_PLANE, np.rint(steps), steps)


def _slice(corners: Array, axis: int) -> tuple[Array, Indices]:
    """Triangles that each lie between two whole numbers along an axis, and the triangle that each came from."""
    heights = corners[..., axis]
    crosses = np.floor(heights.min(axis=1)) + 1 < heights.max(axis=1)
    rows = np.flatnonzero(crosses)
    ascending = heights[rows].argsort(axis=1)[..., None]
    low, middle, high = np.take_along_axis(corners[rows], ascending, axis=1).swapaxes(0, 1)
    share = (middle[:, axis] - low[:, axis]) / (high[:, axis] - low[:, axis])
    opposite = low + share[:, None] * (high - low)
    # Each is two fans, from its lowest and its highest corner to the level line through the third.
    tips, left, right, origins = np.r_[low, high], np.tile(middle, (2, 1)), np.tile(opposite, (2, 1)), np.tile(rows, 2)
    bottom, top = np.sort([tips[:, axis], left[:, axis]], axis=0)
    counts = np.where(top > bottom, np.ceil(top) - np.floor(bottom), 0).astype(int)
    fan = np.repeat(np.arange(len(tips)), counts)
    slab = np.floor(bottom[fan]) + np.arange(len(fan)) - np.repeat(np.cumsum(counts) - counts, counts)
    tips, left, right = tips[fan], left[fan], right[fan]
    ends = (np.clip([slab, slab + 1], bottom[fan], top[fan]) - tips[:, axis]) / (left[:, axis] - tips[:, axis])
    near, far = np.sort(ends, axis=0)[..., None]
    # Within its slab a fan is the trapezoid abcd, or the triangle abc where it has its tip.
    a, b = tips + near * (left - tips), tips + far * (left - tips)
    d, c = tips + near * (right - tips), tips + far * (right - tips)
    blunt = near[:, 0] > 0
    pieces = [corners[~crosses], np.stack([a, b, c], axis=1), np.stack([a, c, d], axis=1)[blunt]]
    return np.concatenate(pieces), np.r_[np.flatnonzero(~crosses), origins[fan], origins[fan][blunt]]


def _fragments(steps: Array) -> Iterator[tuple[Array, Array, Indices]]:
    """In batches: the centre of each fragment, its share of its triangle's area, and that triangle."""
    areas = np.linalg.norm(simplices.area_vectors(steps), axis=1)
    expected = np.cumsum(15 * (areas + np.ptp(steps, axis=1).sum(axis=1)))
    ends = np.searchsorted(expected, np.arange(BATCH_SIZE, expected[-1], BATCH_SIZE))
    for rows in np.split(np.arange(len(steps)), ends):
        rows = rows[areas[rows] > 0]
        pieces = steps[rows]
        for axis in range(3):
            pieces, origins = _slice(pieces, axis)
            rows = rows[origins]
        yield pieces.mean(axis=1), np.linalg.norm(simplices.area_vectors(pieces), axis=1) / areas[rows], rows


def _cells_behind(centres: Array, normals: Array, lattice: Lattice) -> Indices:
    """A fragment on a plane of the lattice belongs to the cell on its inner side."""
    return np.floor(centres - 1e-9 * normals).astype(np.int64).clip(0, np.array(lattice.counts) - 1)


def fill(surface: Array, lattice: Lattice) -> Array:
    """The share of each cell that is inside, indexed [z][y][x]. By the divergence theorem it is exact."""
    steps, shape = _in_steps(surface, lattice), lattice.counts[::-1]
    vectors = simplices.area_vectors(steps)
    # A fragment adds the prism between itself and its cell's lower x, and its whole shadow to the cells before that.
    changes = np.zeros(int(np.prod(shape)) + 1, dtype=np.float32)
    shadows = np.zeros(len(changes))
    for centres, shares, rows in _fragments(steps):
        cells, shadow = _cells_behind(centres, simplices.unit(vectors[rows]), lattice), shares * vectors[rows, 0]
        touched, same = np.unique(np.ravel_multi_index(tuple(cells.T[::-1]), shape), return_inverse=True)
        changes[touched] += np.bincount(same, shadow * (centres[:, 0] - cells[:, 0] - 1))
        shadows[touched] += np.bincount(same, shadow)
    from_the_end = shadows[:-1].reshape(shape)[..., ::-1]
    np.cumsum(from_the_end, axis=2, out=from_the_end)
    filled = changes[:-1].reshape(shape)
    filled += from_the_end[..., ::-1]
    filled[filled < SLIVER], filled[filled > 1 - 1e-5] = 0, 1
    return _without_islands(filled)


def _without_islands(filled: Array) -> Array:
    """The tip of a sharp corner can be cut off from the rest by cells that were too empty to keep."""
    piece, count = scipy.ndimage.label(filled > 0)
    if count > 1:
        contents = np.bincount(piece.ravel(), filled.ravel())
        filled[(contents < min(0.1, contents.max()))[piece]] = 0
    return filled


@dataclass(frozen=True)
class Samples:
    """Points that integrate over a piece. Positions are along x, y and z, in cells from the lattice's origin."""

    steps: Array
    cells: Indices
    weights: Array
    # Of unit length for facets, and else zero.
    normals: Array


def sample(piece: Piece, lattice: Lattice) -> Iterator[Samples]:
    steps, sizes = _in_steps(piece.corners, lattice), simplices.sizes(piece.corners)
    if piece.dimension == 2:
        normals = simplices.normals(piece.corners)
        for centres, shares, rows in _fragments(steps):
            yield Samples(centres, _cells_behind(centres, normals[rows], lattice), shares * sizes[rows], normals[rows])
        return
    counts = np.ceil(20 * np.linalg.norm(steps[:, -1] - steps[:, 0], axis=1)).clip(min=1).astype(int)
    rows = np.repeat(np.arange(len(steps)), counts)
    along = (np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows] + 0.5) / counts[rows]
    centres = steps[rows, 0] + along[:, None] * (steps[rows, -1] - steps[rows, 0])
    yield Samples(centres, _cells_behind(centres, 0 * centres, lattice), (sizes / counts)[rows], 0 * centres)
