"""The matrix  sum over cells of  modulus x brick matrix + springs  on one block, without its entries."""

import ctypes
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from lgf_fem.backends.voxel.blocks import Block, stretches, to_corners
from lgf_fem.backends.voxel.coupling import Coupling
from lgf_fem.backends.voxel.kernels import ROW, Buffer, GridStruct, OperatorStruct, address, kernels
from lgf_fem.core.ranks import Array, Mask

# Row m holds the sign of each corner in the mode m. Both count along x, then y, then z.
_PAIR = np.array([[1.0, 1.0], [-1.0, 1.0]])
HADAMARD = np.kron(_PAIR, np.kron(_PAIR, _PAIR))


def mode_blocks(matrix: Array, *, shifts: bool = False) -> Array:
    """A brick's matrix, by corner and component, as the eight blocks that the kernels take."""
    block_size = len(matrix) // 8
    transform = np.kron(HADAMARD, np.eye(block_size)) / 8
    in_modes = transform @ matrix @ transform.T
    components = np.arange(block_size)
    modes = np.arange(8)[:, None] ^ (1 << components if block_size > 1 else 0)
    unknowns = modes * block_size + components
    within = unknowns[:, :, None], unknowns[:, None, :]
    blocks = in_modes[within]
    in_shifts = 0.0 if shifts else np.abs(in_modes[:block_size]).max()
    in_modes[within] = 0
    if max(np.abs(in_modes).max(), in_shifts) > 1e-9 * np.abs(blocks).max():
        raise ValueError("The kernels need a form that has a brick's mirror symmetries, and no energy in a shift.")
    return np.ascontiguousarray(blocks)


class Operator:
    """`present` marks the cells of the block, and its lower ghosts, whose moduli may be other than 0."""

    def __init__(self, block: Block, present: Mask, matrix: Array, dtype: DTypeLike, *, shifts: bool = False) -> None:
        self.block, self.matrix, self.dtype = block, matrix, np.dtype(dtype)
        self.block_size = len(matrix) // 8
        self.kernels = kernels(self.dtype, self.block_size, shifts=shifts)
        _, ny, nx = block.shape
        self._runs = stretches(to_corners(present), ROW)
        self._blocks = mode_blocks(matrix, shifts=shifts).astype(dtype)
        self._carried = Buffer((2, self.block_size, nx), dtype), Buffer((ny, self.block_size, nx), dtype)
        self.moduli = Buffer(block.shape, dtype)
        grid = GridStruct(nx, ny, tuple(block.origin.tolist()), len(self._runs), address(self._runs, np.int32))
        carried = (buffer.address for buffer in self._carried)
        self.struct = OperatorStruct(grid, address(self._blocks, dtype), self.moduli.address, None, None, *carried)
        self.address = ctypes.addressof(self.struct)
        self.coupling: Coupling | None = None

    def vector(self) -> Buffer:
        nz, ny, nx = self.block.shape
        # The last cells of all, which are absent, read a plane and a row beyond the end.
        return Buffer((nz, ny, self.block_size, nx), self.dtype, after=(ny + 2) * self.block_size * nx)

    @cached_property
    def springs(self) -> Buffer:
        """Made at first use, since most matrices have none."""
        springs = self.vector()
        self.struct.springs = springs.address
        return springs

    def share_moduli(self) -> None:
        """After the owned cells have got theirs."""
        self.block.halo.fill(self.moduli.array)
        self.block.without_upper_ghosts(self.moduli.array)

    def clear_carried(self) -> None:
        """After an overflow, the sums that a sweep carries along would spoil every later one."""
        for buffer in self._carried:
            buffer.array[...] = 0


class Listing:
    """Moves values between padded arrays and lists, which hold the marked entries with their components together."""

    def __init__(self, marked: Mask) -> None:
        self._spans = stretches(marked)
        self._arguments = marked.shape[-1], address(self._spans, np.int32), len(self._spans)
        self.count = int(marked.sum())

    def to_padded(self, library: Any, values: Array, padded: Buffer, factor: float = 1.0) -> None:
        values, block_size = np.ascontiguousarray(values, dtype=float), _block_size_of(padded)
        if values.size != block_size * self.count:
            raise ValueError(f"{values.size} values do not fit {self.count} entries of {block_size}.")
        library.to_padded(block_size, *self._arguments, factor, address(values), padded.address)

    def to_list(
        self,
        library: Any,
        padded: Buffer,
        factor: float = 1.0,
        plus: tuple[float, Array | None] = (0.0, None),
        out: Array | None = None,
    ) -> Array:
        """factor x padded + a multiple of a list, which `out` may be."""
        block_size = _block_size_of(padded)
        out = np.empty(block_size * self.count) if out is None else out
        share, given = plus
        library.to_list(block_size, *self._arguments, factor, padded.address, share, address(given), address(out))
        return out


def _block_size_of(padded: Buffer) -> int:
    return int(padded.array.shape[2]) if padded.array.ndim == 4 else 1
