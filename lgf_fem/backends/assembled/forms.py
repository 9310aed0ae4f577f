"""Forms that are only multiplied with: the squared stress, cell by cell, and the mass, which is assembled."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from lgf_fem.backends.assembled.assembly import Assembler, CellMatrices, Pattern
from lgf_fem.core.ranks import Array


class MeshForm:
    def __init__(self, cells: CellMatrices) -> None:
        self.cells, self.mesh = cells, cells.mesh

    def squares(self, state: Array) -> Array:
        local = self.mesh.with_ghosts(state.reshape(-1, self.cells.width))
        return self.cells.products(local, local)

    def weighted(self, weights: Array) -> Callable[[Array], Array]:
        def multiply(state: Array) -> Array:
            local = self.mesh.with_ghosts(state.reshape(-1, self.cells.width))
            return self.mesh.sum_to_owners(self.cells.forces(weights, local)).ravel()

        return multiply


class MassForm:
    """One scalar form for each of `width` components."""

    def __init__(self, pattern: Pattern, cells: CellMatrices, width: int) -> None:
        self.cells, self.mesh, self.width = cells, cells.mesh, width
        self.assemble, self.places = Assembler(pattern, cells), (pattern.pairs.rows, pattern.pairs.columns)

    def _local(self, state: Array) -> Array:
        return self.mesh.with_ghosts(state.reshape(-1, self.width))

    def squares(self, state: Array) -> Array:
        components = np.ascontiguousarray(self._local(state).T)
        return np.sum([self.cells.products(one, one) for one in components], axis=0)

    def weighted(self, weights: Array) -> Callable[[Array], Array]:
        rows, columns = self.places
        # The pairs are one triangle of the matrix, and the other has the diagonal too.
        halves = self.assemble(weights)[:, 0] / (1 + (rows == columns))
        triangle = sparse.csr_array((halves, self.places), shape=(len(self.mesh.points),) * 2)

        def multiply(state: Array) -> Array:
            local = self._local(state)
            return self.mesh.sum_to_owners(triangle @ local + triangle.T @ local).ravel()

        return multiply
