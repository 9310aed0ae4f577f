"""The coarsest level, which every rank factors whole as a band matrix."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from lgf_fem.backends.voxel.blocks import to_corners
from lgf_fem.core.errors import SolveError
from lgf_fem.core.ranks import Array, Indices, Mask

# Shares by which the diagonal is raised. Rounding can make a matrix indefinite where material hangs in the void.
SHIFTS = (1e-13, 1e-10, 1e-6)


def operations(counts: tuple[int, ...], width: int) -> float:
    """Of factoring a full grid with this many cells."""
    short, middle, long = sorted(count + 1 for count in counts)
    return float(width * short * middle * long) * (width * (short * middle + short + 2)) ** 2


class BandMatrix:
    """A symmetric matrix. `filled` are the places of its entries, as  column x width + row - column."""

    def __init__(self, size: int, width: int, filled: Indices) -> None:
        self.lower, self.filled = np.zeros((size, width)), filled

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
        width, (_, ny, nx) = len(matrix) // 8, present.shape
        # The band is narrowest if the numbers run along the shortest side first.
        slowest_first = np.argsort(counts, kind="stable")[::-1]
        places = np.arange(present.size).reshape(present.shape)
        nodes = places.transpose(slowest_first)[to_corners(present).transpose(slowest_first)]
        number_of_place = np.zeros(present.size, dtype=int)
        number_of_place[nodes] = np.arange(len(nodes))
        row, x = np.divmod(nodes, nx)
        # From each unknown, and from each cell, to its place in a flat array of the kernels.
        self.unknowns = ((row[:, None] * width + np.arange(width)) * nx + x[:, None]).ravel()
        self.cells = places[present]
        corner_offsets = np.array([z * ny * nx + y * nx + x for z in (0, 1) for y in (0, 1) for x in (0, 1)])
        corners = number_of_place[self.cells[:, None] + corner_offsets]
        of_cell = (corners[:, :, None] * width + np.arange(width)).reshape(len(corners), -1)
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
