"""The stiffness matrix of cut cells, assembled and factored by all ranks together."""

import numpy as np
import scipy

import lgf_fem.backend  # noqa: F401

# isort: split
from petsc4py import PETSc

from lgf_fem.backends.spline.cells import DEGREE, CutCells, PointOperator
from lgf_fem.core.errors import SolveError
from lgf_fem.core.ranks import Array, Indices, Ranks
from lgf_fem.geometry.splines import multi_indices

# This share of a typical diagonal entry holds each spline, lest a floating speck make the matrix singular.
GROUNDING = 1e-11


class Factors:
    """Every rank gives the same arguments, assembles a share of the rows, and gets each whole solution."""

    def __init__(
        self,
        cut: CutCells,
        operator: PointOperator,
        weights: Array,
        ties: dict[tuple[int, int], "scipy.sparse.sparray"],
        ranks: Ranks,
    ) -> None:
        """`weights` are by cell and point. `ties` are further matrices over all splines, by pair of components."""
        self.ranks, self.block_size = ranks, operator.table.shape[1]
        self.used, local = np.unique(cut.supports, return_inverse=True)
        first, last = (len(self.used) * rank // ranks.size for rank in (ranks.rank, ranks.rank + 1))
        self.own = self.used[first:last]
        # A row's blocks are stored by how far their column's spline lies from its own. Only later ones are needed.
        reach = multi_indices(2 * DEGREE + 1, cut.grid.dimension) - DEGREE
        jumps = cut.grid.supports(reach, DEGREE)[len(reach) // 2 :, 0]
        blocks = np.zeros((len(self.own), len(jumps), self.block_size**2))
        for spline, matrices in enumerate(operator.point_matrices):
            cells = slice(*np.searchsorted(local[:, spline], [first, last]))
            places = np.searchsorted(jumps, cut.supports[0, spline:] - cut.supports[0, spline])
            added = (weights[cells] @ matrices).reshape(-1, len(places), self.block_size**2)
            blocks[local[cells, spline, None] - first, places] += added
        for (one, other), matrix in ties.items():
            entries = matrix[self.own][:, self.used].tocoo()
            jump = self.used[entries.col] - self.own[entries.row]
            later = jump >= 0
            places = np.searchsorted(jumps, jump[later])
            blocks[entries.row[later], places, one * self.block_size + other] += entries.data[later]
        typical = weights.max() * np.sum(operator.table**2, axis=(2, 3)).max()
        blocks[:, 0, :: self.block_size + 1] += GROUNDING * typical
        rows, places = np.nonzero(blocks.any(axis=2))
        starts = np.searchsorted(rows, np.arange(len(self.own) + 1))
        self._factor(starts, np.searchsorted(self.used, self.own[rows] + jumps[places]), blocks[rows, places])

    def _factor(self, starts: Indices, columns: Indices, blocks: Array) -> None:
        sizes = len(self.own) * self.block_size, len(self.used) * self.block_size
        csr = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), blocks.ravel()
        self.matrix = PETSc.Mat().createSBAIJ((sizes, sizes), self.block_size, csr=csr, comm=self.ranks.comm)
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)
        self.solver = PETSc.PC().create(self.ranks.comm)
        self.solver.setOperators(self.matrix)
        self.solver.setType("cholesky")
        self.solver.setFactorSolverType("mumps")
        self.solver.setUp()
        if self.ranks.any(self.solver.getFailedReason() != 0):
            raise SolveError("the matrix of the shape could not be factored. Memory may have run out.")

    def solve(self, forces: Array) -> Array:
        """Both have a row for each spline of the grid."""
        load, own = self.matrix.createVecs()
        load.array[:] = forces[self.own].ravel()
        self.solver.apply(load, own)
        solution = np.zeros(forces.shape)
        solution[self.used] = np.concatenate(self.ranks.collect(own.array.copy())).reshape(-1, self.block_size)
        load.destroy()
        own.destroy()
        return solution

    def free(self) -> None:
        self.solver.destroy()
        self.matrix.destroy()
