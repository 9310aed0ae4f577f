"""The part of a grid's edges, faces or cells that a region holds, and integrals over it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lgf_fem.backends.voxel.blocks import Axes, corner_offsets, to_corners
from lgf_fem.backends.voxel.mesh import VoxelMesh
from lgf_fem.core.ranks import Array, Indices, Mask


@dataclass(frozen=True)
class VoxelPatch:
    """Entities of one direction that touch an owned node."""

    mesh: VoxelMesh
    axes: Axes
    # Those that it holds whole, in the block's shape.
    whole: Mask
    # The others by their indices into the flat arrays, and for each corner the integral of its shape function.
    cut: Indices
    integrals: Array

    @cached_property
    def count(self) -> int:
        """Of those whose lowest corner is owned."""
        reached = self.whole.copy()
        reached.ravel()[self.cut] = True
        return int(np.count_nonzero(reached[self.mesh.block.nodes]))

    def weights(self) -> Array:
        """The integral of each owned node's shape function."""
        if len(self.axes) == 3:
            return self.spread(np.ones(self.mesh.cell_list.count))
        return self._weighted(np.ones(self.whole.shape, dtype=np.int8))

    def outward(self) -> Array:
        """For faces on the surface, the same times the normal, which leads from the present cell to the absent one."""
        (across,), present = {0, 1, 2} - set(self.axes), self.mesh.present.view(np.int8)
        return self._weighted(np.roll(present, 1, axis=across) - present)

    def spread(self, values: Array) -> Array:
        """For cells, as in `backends.Volume`."""
        mesh = self.mesh
        on_cut = mesh.on_block(values, nodes=False).ravel()[self.cut]
        return mesh.spread(values * self.whole[mesh.owned_cells]) + self._from_cut(on_cut)

    def integrate(self, values: Array) -> Array:
        mesh, of_cut = self.mesh, np.zeros(self.whole.shape)
        at_corners = mesh.on_block(values, nodes=True).ravel()[self._corners]
        of_cut.ravel()[self.cut] = np.sum(at_corners * self.integrals, axis=1)
        return np.where(self.whole[mesh.owned_cells], mesh.integrate(values), of_cut[mesh.owned_cells])

    @property
    def _corners(self) -> Indices:
        return self.cut[:, None] + corner_offsets(self.whole.shape, self.axes)

    def _weighted(self, factors: Indices) -> Array:
        mesh = self.mesh
        of_whole = to_corners(factors * self.whole, self.axes)[mesh.owned_nodes]
        return of_whole * np.prod(mesh.sides[list(self.axes)] / 2) + self._from_cut(factors.ravel()[self.cut])

    def _from_cut(self, factors: Array | Indices) -> Array | float:
        if not len(self.cut):
            return 0.0
        sums = np.bincount(self._corners.ravel(), (factors[:, None] * self.integrals).ravel(), self.whole.size)
        return np.asarray(sums[self.mesh.owned_nodes.ravel()])
