"""The gradient at the centre of each voxel, its transpose and the stress stiffness, by the solver's own kernels."""

from collections.abc import Callable, Iterable
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from lgf_fem.backends.voxel.kernels import Buffer
from lgf_fem.backends.voxel.mesh import VoxelMesh
from lgf_fem.backends.voxel.operator import Operator
from lgf_fem.core.ranks import Array


class VoxelGradients:
    """Of displacements."""

    def __init__(self, mesh: VoxelMesh) -> None:
        self.mesh, self.operator = mesh, Operator(mesh.block, mesh.touching, np.zeros((24, 24)), np.float64)
        self.kernels, self._stride = self.operator.kernels, self.operator.moduli.array.size
        self._nodal, self._image = self.operator.vector(), self.operator.vector()
        # From the kernels' slopes to derivatives, along x, y and z.
        self._scales = 1 / (4 * mesh.sides[::-1])

    def _tensors(self) -> Buffer:
        return Buffer((3, 3, *self.mesh.block.shape), np.float64)

    @cached_property
    def _stress(self) -> Buffer:
        return self._tensors()

    def _lay_out(self, state: Array) -> None:
        self.mesh.node_list.to_padded(self.kernels, state, self._nodal)
        self.mesh.block.halo.fill(self._nodal.array)

    def _integrals(self, tensors: Array, entries: Iterable[tuple[int, ...]], scales: Array, out: Buffer) -> None:
        """Lays out these entries, each times its scale and its cell's volume."""
        mesh = self.mesh
        for entry in entries:
            factor = scales[entry] * mesh.sides.prod()
            mesh.cell_list.to_padded(self.kernels, mesh.filled(tensors[entry]), out[entry], factor)
            mesh.block.halo.fill(out[entry].array)
            mesh.block.without_upper_ghosts(out[entry].array)

    def __call__(self, state: Array) -> Array:
        cells, slopes = self.mesh.cell_list, self._tensors()
        self._lay_out(state)
        self.kernels.slopes(self.operator.address, self._nodal.address, self._stride, slopes.address)
        gradients = np.empty((3, 3, cells.count))
        for entry in np.ndindex(3, 3):
            cells.to_list(self.kernels, slopes[entry], self._scales[entry[0]], out=gradients[entry])
        return gradients

    def forces(self, tensors: Array) -> Array:
        self._integrals(tensors, np.ndindex(3, 3), np.outer(self._scales, np.ones(3)), laid_out := self._tensors())
        self.kernels.tensor_forces(self.operator.address, laid_out.address, self._stride, self._image.address)
        return self.mesh.node_list.to_list(self.kernels, self._image)

    def stressed(self, stress: Array) -> Callable[[Array], Array]:
        upper = combinations_with_replacement(range(3), 2)
        self._integrals(stress, upper, np.outer(self._scales, self._scales), self._stress)
        return self._multiply

    def _multiply(self, state: Array) -> Array:
        self._lay_out(state)
        self.kernels.stressed_product(
            self.operator.address, self._nodal.address, self._stress.address, self._stride, self._image.address
        )
        return self.mesh.node_list.to_list(self.kernels, self._image)
