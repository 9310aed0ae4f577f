"""The coarsest level, which every rank factors whole as a band matrix."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from lgf_fem.backends.voxel.blocks import corner_offsets, to_corners
from lgf_fem.core.errors import SolveError
from lgf_fem.core.ranks import Array, Indices, Mask

# Shares by which the diagonal is raised. Rounding can make a matrix indefinite where material hangs in the void.
SHIFTS = (1e-13, 1e-10, 1e-6)


def operations(counts: tuple[int, ...], block_size: int) -> float:
    """Of factoring a full grid with this many cells."""
    short, middle, long = sorted(count + 1 for count in counts)
    return float(block_size * short * middle * long) * (block_size * (short * middle + short + 2)) ** 2


class BandMatrix:
    """A symmetric matrix. `filled` are the indices of its entries, as  column x band_width + row - column."""

    def __init__(self, size: int, band_width: int, filled: Indices) -> None:
        self.lower, self.filled = np.zeros((size, band_width)), filled

    def factor(self, entries: Array, springs: Array, coupled: Array | None = None) -> None:
        """`coupled` has a row for each node, as `coupling.off_diagonal` gives it."""
        for shift in SHIFTS:
            self.lower[...] = 0
            self.lower.ravel()[self.filled] = entries
            self.lower[:, 0] = (1 + shift) * (self.lower[:, 0] + springs)
            if coupled is not None:
                for column, row in ((0, 1), (0, 2), (1, 2)):
                    self.lower[column::3, row - column] += coupled[:, 3 - column - row]
            if lapack.dpbtrf(self.lower.T, lower=True, overwrite_ab=True)[1] == 0:
                return
        raise SolveError("the voxel solver's coarsest matrix is not positive definite.")

    def solve(self, load: Array) -> Array:
        return np.asarray(lapack.dpbtrs(self.lower.T, load, lower=True)[0])


class BandSolver:
    """Takes and gives arrays in the kernels' layout. Nodes that touch no present cell are left out."""

    def __init__(self, counts: tuple[int, ...], present: Mask, matrix: Array) -> None:
        block_size, nx = len(matrix) // 8, present.shape[2]
        # The band is narrowest if the numbers run along the shortest side first.
        slowest_first = np.argsort(counts, kind="stable")[::-1]
        indices = np.arange(present.size).reshape(present.shape)
        nodes = indices.transpose(slowest_first)[to_corners(present).transpose(slowest_first)]
        number_of_index = np.zeros(present.size, dtype=int)
        number_of_index[nodes] = np.arange(len(nodes))
        row, x = np.divmod(nodes, nx)
        # From each unknown, and from each cell, to its index into a flat array of the kernels.
        self.unknowns = ((row[:, None] * block_size + np.arange(block_size)) * nx + x[:, None]).ravel()
        self.cells = indices[present]
        corners = number_of_index[self.cells[:, None] + corner_offsets(present.shape)]
        of_cell = (corners[:, :, None] * block_size + np.arange(block_size)).reshape(len(corners), -1)
        # Corners have the same order of numbers in every cell, so the same entries are in the lower triangle.
        left, right = np.nonzero(of_cell[0, :, None] >= of_cell[0])
        rows, columns = of_cell[:, left], of_cell[:, right]
        band_width = int((rows - columns).max()) + 1
        filled, entry = np.unique(columns * band_width + rows - columns, return_inverse=True)
        self.band = BandMatrix(len(self.unknowns), band_width, filled)
        starts = len(left) * np.arange(len(corners) + 1)
        self.from_moduli = sparse.csc_array((np.tile(matrix[left, right], len(corners)), entry.ravel(), starts))

    def factor(self, moduli: Array, springs: Array, coupled: Array | None = None) -> None:
        entries = self.from_moduli @ moduli.ravel()[self.cells].astype(float)
        by_node = None if coupled is None else coupled.ravel()[self.unknowns].reshape(-1, 3)
        self.band.factor(entries, springs.ravel()[self.unknowns], by_node)

    def solve(self, load: Array, solution: Array) -> None:
        solution.ravel()[self.unknowns] = self.band.solve(load.ravel()[self.unknowns])
