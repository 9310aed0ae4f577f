"""Matrices of the form  sum over cells of  modulus x cell matrix,  with the cell matrices integrated once."""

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
from lgf_fem.core.ranks import Array, Indices

# Cells in one batch of products: enough for BLAS, and few enough to stay in the cache.
BATCH = 2048


class CellMatrices:
    """A bilinear form on each cell, from the kernel that DOLFINx compiles. Congruent cells share a matrix."""

    def __init__(self, mesh: DistributedMesh, form: Any) -> None:
        self.mesh = mesh
        compiled = mesh.compile(form)
        self.width: int = compiled.function_spaces[0].dofmap.bs
        examples, self.kinds = congruent(mesh.points, mesh.cells)
        corners = mesh.cells.shape[1]
        coordinates = np.zeros((len(examples), corners, 3))
        coordinates[..., : mesh.dimension] = from_first_corner(mesh.points, mesh.cells[examples])
        self.matrices = np.zeros((len(examples), corners * self.width, corners * self.width))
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

    def forces(self, moduli: Array, local: Array) -> Array:
        """The sum of  modulus x cell matrix  times values on this rank's nodes, as far as its own cells go."""
        cells = self.mesh.cells
        forces = np.empty((len(cells), self.matrices.shape[1]))
        for batch in batches(len(cells), BATCH):
            forces[batch] = moduli[batch, None] * self._images(self._at_corners(local, batch), batch)
        components = forces.reshape(-1, self.width).T
        return np.stack([np.bincount(cells.ravel(), one, len(local)) for one in components], axis=1)

    def at_nodes(self) -> Array:
        """For each cell and node, the mean of the diagonal entries."""
        return np.einsum("kii->ki", self.matrices).reshape(len(self.matrices), -1, self.width).mean(axis=2)[self.kinds]

    def blocks(self) -> Array:
        """A row for each matrix and pair of corners, with that pair's block column by column."""
        count, corners, width = len(self.matrices), self.mesh.cells.shape[1], self.width
        split = self.matrices.reshape(count, corners, width, corners, width)
        return split.transpose(0, 1, 3, 4, 2).reshape(-1, width**2)


class Pattern:
    """The pairs of nodes that this rank's cells couple, and which corners of which cells go to each."""

    def __init__(self, mesh: DistributedMesh) -> None:
        local = np.arange(len(mesh.points), dtype=np.int32)
        nodes = Numbering(mesh.ranks, mesh.node_map.local_to_global(local), mesh.owned)
        self.pairs_per_cell = mesh.cells.shape[1] ** 2
        chosen, rows, columns = _upper(nodes, mesh.cells)
        self.pairs, places = Pairs.collect(nodes, rows, columns)
        self.sources = chosen[np.argsort(places, kind="stable")].astype(np.int32)
        self.starts = np.r_[0, np.cumsum(np.bincount(places))].astype(np.int32)

    def add_up(self, corners: Indices, matrices: Array) -> Array:
        """The scalar matrix that is the sum of a small one on each of some entities."""
        chosen, rows, columns = _upper(self.pairs.nodes, corners)
        sums = np.bincount(self.pairs.find(rows, columns), matrices.ravel()[chosen], len(self.pairs))
        return sums.astype(float)[:, None]


def _upper(nodes: Numbering, corners: Indices) -> tuple[Indices, Indices, Indices]:
    numbers = nodes.numbers[corners]
    upper = numbers[:, :, None] <= numbers[:, None, :]
    rows, columns = np.broadcast_arrays(corners[:, :, None], corners[:, None, :])
    return np.flatnonzero(upper), rows[upper], columns[upper]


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
