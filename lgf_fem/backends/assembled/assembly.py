"""Matrices of the form  sum over cells of  modulus x cell matrix,  with the cell matrices integrated once."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

import lgf_fem.backend  # noqa: F401

# isort: split
import dolfinx

from lgf_fem.backends.assembled.congruence import congruent
from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.assembled.quadrature import from_first_corner
from lgf_fem.backends.assembled.solver.matrix import Numbering, Pairs
from lgf_fem.core.batches import batches
from lgf_fem.core.ranks import Array

# Cells in one batch of products: enough for BLAS, and few enough to stay in the cache.
BATCH = 2048


class CellMatrices:
    """A bilinear form on each cell, from the kernel that DOLFINx compiles. Congruent cells share a matrix."""

    def __init__(self, mesh: DistributedMesh, form: Any) -> None:
        self.mesh = mesh
        compiled = mesh.compile(form)
        self.block_size: int = compiled.function_spaces[0].dofmap.bs
        examples, self.kinds = congruent(mesh.points, mesh.cells)
        corners = mesh.cells.shape[1]
        coordinates = np.zeros((len(examples), corners, 3))
        coordinates[..., : mesh.dimension] = from_first_corner(mesh.points, mesh.cells[examples])
        self.matrices = np.zeros((len(examples), corners * self.block_size, corners * self.block_size))
        ffi, constants = compiled.module.ffi, dolfinx.fem.pack_constants(compiled)
        kernel = compiled.ufcx_form.form_integrals[0].tabulate_tensor_float64
        out, at, given = (ffi.from_buffer("double[]", array) for array in (self.matrices, coordinates, constants))
        size = self.matrices[0].size
        for cell in range(len(examples)):
            kernel(out + cell * size, ffi.NULL, given, at + cell * corners * 3, ffi.NULL, ffi.NULL, ffi.NULL)

    def _images(self, values: Array, batch: slice) -> Array:
        """For a batch of cells, their matrices times a row of values each."""
        matrices = self.matrices
        if len(matrices) == 1:
            return values @ matrices[0]
        own = matrices[batch] if len(matrices) == len(self.kinds) else matrices[self.kinds[batch]]
        return np.einsum("cij,cj->ci", own, values)

    def _at_corners(self, local: Array, batch: slice) -> Array:
        return local.take(self.mesh.cells[batch], axis=0).reshape(-1, self.matrices.shape[1])

    def products(self, left: Array, right: Array) -> Array:
        """left . (cell matrix) right  on each cell, for values on this rank's nodes."""
        result = np.empty(len(self.kinds))
        for batch in batches(len(result), BATCH):
            one = self._at_corners(left, batch)
            other = one if right is left else self._at_corners(right, batch)
            result[batch] = np.einsum("ci,ci->c", one, self._images(other, batch))
        return result

    def with_ghosts(self, state: Array) -> Array:
        """From a flat state on the owned nodes to a row for each of this rank's nodes."""
        return self.mesh.with_ghosts(state.reshape(-1, self.block_size))

    def squares(self, state: Array) -> Array:
        local = self.with_ghosts(state)
        return self.products(local, local)

    def weighted(self, weights: Array) -> Callable[[Array], Array]:
        return lambda state: self.forces(weights, state).ravel()

    def forces(self, moduli: Array, state: Array) -> Array:
        """The sum of  modulus x cell matrix  times a flat state, with a row for each owned node."""
        cells, local = self.mesh.cells, self.with_ghosts(state)
        forces = np.empty((len(cells), self.matrices.shape[1]))
        for batch in batches(len(cells), BATCH):
            forces[batch] = moduli[batch, None] * self._images(self._at_corners(local, batch), batch)
        components = forces.reshape(-1, self.block_size).T
        sums = np.stack([np.bincount(cells.ravel(), one, len(local)) for one in components], axis=1)
        return self.mesh.sum_to_owners(sums)

    def at_nodes(self) -> Array:
        """For each cell and node, the mean of the diagonal entries."""
        diagonals = np.einsum("kii->ki", self.matrices)
        return diagonals.reshape(len(diagonals), -1, self.block_size).mean(axis=2)[self.kinds]

    def blocks(self) -> Array:
        """A row for each matrix and pair of corners, with that pair's block column by column."""
        corners = self.mesh.cells.shape[1]
        split = self.matrices.reshape(-1, corners, self.block_size, corners, self.block_size)
        return split.transpose(0, 1, 3, 4, 2).reshape(-1, self.block_size**2)


class Pattern:
    """The pairs of nodes that this rank's cells couple, and which corners of which cells go to each."""

    def __init__(self, mesh: DistributedMesh) -> None:
        local = np.arange(len(mesh.points), dtype=np.int32)
        nodes = Numbering(mesh.ranks, mesh.node_map.local_to_global(local), mesh.owned)
        self.pairs_per_cell = mesh.cells.shape[1] ** 2
        numbers = nodes.numbers[mesh.cells]
        upper = numbers[:, :, None] <= numbers[:, None, :]
        rows, columns = np.broadcast_arrays(mesh.cells[:, :, None], mesh.cells[:, None, :])
        self.pairs, pair_of_entry = Pairs.collect(nodes, rows[upper], columns[upper])
        self.sources = np.flatnonzero(upper)[np.argsort(pair_of_entry, kind="stable")].astype(np.int32)
        self.starts = np.r_[0, np.cumsum(np.bincount(pair_of_entry))].astype(np.int32)


class Assembler:
    """The linear map from cell moduli to a matrix on the pattern's pairs: one sparse product."""

    def __init__(self, pattern: Pattern, cell_matrices: CellMatrices) -> None:
        self.blocks = cell_matrices.blocks()
        self.cells, within = np.divmod(pattern.sources, np.int32(pattern.pairs_per_cell))
        self.sources = cell_matrices.kinds.astype(np.int32)[self.cells] * np.int32(pattern.pairs_per_cell) + within
        self.starts = pattern.starts

    def __call__(self, moduli: Array) -> Array:
        shape = (len(self.starts) - 1, len(self.blocks))
        return sparse.csr_array((moduli[self.cells], self.sources, self.starts), shape=shape) @ self.blocks

    def transpose(self, weights: Array) -> Array:
        """The derivative of  sum(weights x values)  with respect to the moduli, for a scalar form."""
        each = np.repeat(weights, np.diff(self.starts)) * self.blocks[self.sources, 0]
        return np.bincount(self.cells, each).astype(float)


class MassForm:
    """The mass, which is assembled: one scalar form that serves each of `block_size` components."""

    def __init__(self, pattern: Pattern, cells: CellMatrices, block_size: int) -> None:
        self.cells, self.mesh, self.block_size = cells, cells.mesh, block_size
        self.assemble = Assembler(pattern, cells)
        self.rows, self.columns = pattern.pairs.rows, pattern.pairs.columns

    def _local(self, state: Array) -> Array:
        return self.mesh.with_ghosts(state.reshape(-1, self.block_size))

    def products(self, left: Array, right: Array) -> Array:
        ones = [*np.ascontiguousarray(self._local(left).T)]
        others = ones if right is left else [*np.ascontiguousarray(self._local(right).T)]
        return np.sum(list(map(self.cells.products, ones, others)), axis=0)

    def squares(self, state: Array) -> Array:
        return self.products(state, state)

    def weighted(self, weights: Array) -> Callable[[Array], Array]:
        # The pairs are one triangle of the matrix, and the other has the diagonal too.
        halves = self.assemble(weights)[:, 0] / (1 + (self.rows == self.columns))
        triangle = sparse.csr_array((halves, (self.rows, self.columns)), shape=(len(self.mesh.points),) * 2)

        def multiply(state: Array) -> Array:
            local = self._local(state)
            return self.mesh.sum_to_owners(triangle @ local + triangle.T @ local).ravel()

        return multiply
