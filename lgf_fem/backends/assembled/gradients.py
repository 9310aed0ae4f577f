"""The mean gradient over each cell, as a sparse matrix."""

import numpy as np
from scipy import sparse

from lgf_fem.backends import CellGradients
from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.assembled.quadrature import gradient_integrals
from lgf_fem.core.ranks import Array


class MeshGradients(CellGradients):
    def __init__(self, mesh: DistributedMesh, block_size: int) -> None:
        self.mesh, self.block_size = mesh, block_size
        means = gradient_integrals(mesh.points, mesh.cells).transpose(1, 0, 2) / mesh.volumes[:, None]
        rows, columns = mesh.dimension * len(mesh.cells), np.tile(mesh.cells.ravel(), mesh.dimension)
        starts = mesh.cells.shape[1] * np.arange(rows + 1)
        # It has a row for each axis and cell, and a column for each of this rank's nodes.
        self._matrix = sparse.csr_array((means.ravel(), columns, starts), (rows, len(mesh.points)))
        self._transposed = (self._matrix.T * np.tile(mesh.volumes, mesh.dimension)).tocsr()

    def __call__(self, state: Array) -> Array:
        components = self.mesh.with_ghosts(state.reshape(-1, self.block_size)).T
        return np.stack([(self._matrix @ one).reshape(self.mesh.dimension, -1) for one in components], axis=1)

    def forces(self, tensors: Array) -> Array:
        local = np.stack([self._transposed @ tensors[:, one].ravel() for one in range(self.block_size)], axis=1)
        return self.mesh.sum_to_owners(local).ravel()
