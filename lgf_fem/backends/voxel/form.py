"""A form that is only multiplied with, such as a mass or a squared stress, by the solver's own kernels."""

from collections.abc import Callable

import numpy as np

from lgf_fem.backends.voxel.kernels import Buffer
from lgf_fem.backends.voxel.mesh import VoxelMesh
from lgf_fem.backends.voxel.operator import Operator
from lgf_fem.core.ranks import Array


class VoxelForm:
    def __init__(self, mesh: VoxelMesh, matrix: Array, *, shifts: bool = False) -> None:
        """`matrix` is a brick's. `shifts` says that moving a brick as a whole counts, as it does for a mass."""
        self.mesh, self.operator = mesh, Operator(mesh.block, mesh.touching, matrix, np.float64, shifts=shifts)
        self._given, self._image = self.operator.vector(), self.operator.vector()
        self._on_cells = Buffer(mesh.block.shape, np.float64)

    def _lay_out(self, state: Array, padded: Buffer) -> int:
        self.mesh.node_list.to_padded(self.operator.kernels, state, padded)
        self.mesh.block.halo.fill(padded.array)
        return padded.address

    def products(self, left: Array, right: Array) -> Array:
        operator, one = self.operator, self._lay_out(left, self._given)
        other = one if right is left else self._lay_out(right, self._image)
        operator.kernels.energies(operator.address, one, other, self._on_cells.address)
        return self.mesh.filled(self.mesh.cell_list.to_list(operator.kernels, self._on_cells))

    def squares(self, state: Array) -> Array:
        return self.products(state, state)

    def weighted(self, weights: Array) -> Callable[[Array], Array]:
        self.mesh.cell_list.to_padded(self.operator.kernels, self.mesh.filled(weights), self.operator.moduli)
        self.operator.share_moduli()
        return self._multiply

    def _multiply(self, state: Array) -> Array:
        operator = self.operator
        operator.kernels.plain_product(operator.address, self._lay_out(state, self._given), self._image.address)
        return self.mesh.node_list.to_list(operator.kernels, self._image)
