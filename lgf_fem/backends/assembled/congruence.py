"""Finds the cells that are shifted copies of each other, and so can share their matrices."""

import numpy as np

from lgf_fem.backends.assembled.quadrature import from_first_corner
from lgf_fem.core.ranks import Array, Indices

# Corners agree within this share of the thinnest cell.
MIN_TOLERANCE = 1e-10
# Where the coordinates' own rounding is coarser, that serves in its place, up to this share.
MAX_TOLERANCE = 1e-6


def congruent(points: Array, cells: Indices) -> tuple[Indices, Indices]:
    """A cell of each kind, and the kind of each cell. If few are alike, each cell is a kind of its own."""
    edges = from_first_corner(points, cells)[:, 1:]
    sides = np.abs(edges).max(axis=1)
    thinnest = sides.min(axis=0)
    rounding = 64 * np.spacing(np.abs(points).max(axis=0))
    tolerance = np.clip(rounding, MIN_TOLERANCE * thinnest, MAX_TOLERANCE * thinnest)
    # Whole numbers of this unit must fit into 64 bits.
    unit = np.maximum(tolerance, 1e-18 * sides.max(axis=0))
    steps = np.rint(edges / unit).astype(np.int64).reshape(len(cells), -1)
    # A random linear hash makes one number of each row.
    keys = steps @ np.random.default_rng(0).integers(2**62, size=steps.shape[1])
    _, examples, kinds = np.unique(keys, return_index=True, return_inverse=True)
    if len(examples) > len(cells) / 2:
        examples = kinds = np.arange(len(cells))
    return examples, kinds
