"""The cone filter on voxels: one stencil for all cells."""

import numpy as np

from lgf_fem.backends import TOO_WIDE, Mirror
from lgf_fem.backends.voxel.blocks import Halo, box, padded, stretches
from lgf_fem.backends.voxel.kernels import ROW, Buffer, address, kernels
from lgf_fem.backends.voxel.mesh import VoxelMesh
from lgf_fem.backends.voxel.operator import Listing
from lgf_fem.core.ranks import Array
from lgf_fem.runtime import memory

# The kernel takes the weights of this many offsets along x together.
AT_ONCE = 4


class ConeStencil:
    def __init__(self, mesh: VoxelMesh, radius: float, mirrors: list[Mirror], block_size: int, *, flat: bool) -> None:
        """`block_size` only picks among the compiled kernels."""
        block, self.kernels = mesh.block, kernels(np.dtype(np.float64), block_size)
        # Along z, y and x: whether the lower end is a mirror, and the upper one.
        self.mirrored = np.zeros((3, 2), dtype=bool)
        for axis, position in mirrors:
            self.mirrored[2 - axis, int(position > (mesh.low[axis] + mesh.high[axis]) / 2)] = True
        farthest = np.multiply(block.counts, 1 + self.mirrored.sum(axis=1)) - 1
        self.reach = np.minimum(np.ceil(radius / mesh.sides - 1e-9) - 1, farthest).clip(min=0).astype(int)
        self.low, self.high = block.owned_by(block.place, nodes=False)
        self.counts = block.counts
        nz, ny, nx = (self.high - self.low + 2 * self.reach).tolist()
        memory.require(10 * mesh.ranks.sum(nz * ny * padded(nx)), memory.available_to(mesh.ranks), *TOO_WIDE[flat])
        self.values = Buffer((nz, ny, padded(nx)), np.float64)
        marked = np.zeros(self.values.array.shape, dtype=bool)
        marked[box(self.reach, self.reach + self.high - self.low)] = mesh.owned_cells[block.cells]
        self.listing, self.spans = Listing(marked), stretches(marked)
        self.halo = Halo(block, self.reach, nodes=False)
        self.lines, self.weights = _stencil(radius, mesh.sides, self.reach, flat)
        self.sums = Buffer((self.reach[2] + AT_ONCE + 1, padded(nx) + ROW), np.float64)

    def __call__(self, values: Array) -> Array:
        self.listing.to_padded(self.kernels, values, self.values)
        self.halo.fill(self.values.array)
        self._mirror()
        (_, ny, nx), result = self.values.array.shape, np.empty(len(values))
        spans = address(self.spans, np.int32), len(self.spans)
        lines = address(self.lines, np.int64), len(self.lines)
        stencil = address(self.weights), int(self.reach[2])
        self.kernels.convolve(nx, ny, *spans, *lines, *stencil, self.values.address, self.sums.address, address(result))
        return result

    def _mirror(self) -> None:
        """Fill the margins beyond planes of symmetry with the images of the cells before them."""
        for axis, reach in enumerate(self.reach):
            layers, count = np.moveaxis(self.values.array, axis, 0), self.counts[axis]
            # The places in the array of the grid's two ends, and how far the array reaches beyond them.
            start, end = reach - self.low[axis], reach - self.low[axis] + count
            below, above = min(start, count), min(self.high[axis] + reach - count, count)
            if self.mirrored[axis, 0] and below > 0:
                layers[start - below : start] = layers[start : start + below][::-1]
            if self.mirrored[axis, 1] and above > 0:
                layers[end : end + above] = layers[end - above : end][::-1]


def _stencil(radius: float, sides: Array, reach: Array, flat: bool) -> tuple[Array, Array]:
    """The kernel's lines, longest first, and their weights. It counts an offset of 0 along z or y twice."""
    offsets = np.ogrid[: reach[0] + 1, : reach[1] + 1, : reach[2] + 1]
    distances = np.sqrt(sum((offset * side) ** 2 for offset, side in zip(offsets, sides, strict=True)))
    weights = 1.0 * (distances < radius) if flat else np.maximum(1 - distances / radius, 0.0)
    weights[0] /= 2
    weights[:, 0] /= 2
    weights = np.pad(weights, ((0, 0), (0, 0), (0, AT_ONCE)))
    lengths = np.count_nonzero(weights, axis=2)
    dz, dy = np.nonzero(lengths)
    lines = np.stack([dz, dy, lengths[dz, dy], (dz * weights.shape[1] + dy) * weights.shape[2]], axis=1)
    return lines[np.argsort(-lines[:, 2], kind="stable")].astype(np.int64), weights
