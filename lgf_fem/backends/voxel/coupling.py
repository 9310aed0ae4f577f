"""The part of an oblique spring that couples a node's components. The kernels know only the diagonal."""

import numpy as np

from lgf_fem.backends.voxel.kernels import Buffer
from lgf_fem.core.ranks import Array

_NEXT = [1, 2, 0]
_PREVIOUS = [2, 0, 1]


def off_diagonal(blocks: Array) -> Array:
    """For symmetric blocks of 3 x 3. Entry c couples the two components other than c."""
    return blocks[:, _NEXT, _PREVIOUS]


class Coupling:
    """From a nodal array of such entries, which is zero on the ghosts."""

    def __init__(self, entries: Buffer) -> None:
        nx = entries.array.shape[-1]
        row, x = np.divmod(np.flatnonzero(entries.array.any(axis=2)), nx)
        # In a flat nodal array: a row for each node, and a column for each component.
        self.indices = (3 * row[:, None] + np.arange(3)) * nx + x[:, None]
        self.entries = self.read(entries)

    def read(self, vector: Buffer) -> Array:
        return vector.array.ravel()[self.indices]

    def add(self, vector: Buffer, values: Array) -> None:
        vector.array.ravel()[self.indices] += values

    def forces(self, vector: Buffer) -> Array:
        moved = self.read(vector)
        return self.entries[:, _PREVIOUS] * moved[:, _NEXT] + self.entries[:, _NEXT] * moved[:, _PREVIOUS]
