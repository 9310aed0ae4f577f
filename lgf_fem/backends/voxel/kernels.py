"""The functions and structures of kernels.c, as Python sees them."""

import ctypes
from copy import copy
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from lgf_fem.runtime.compiler import CompilerError, library

# Rows are padded to a multiple of this, which is a whole number of vectors on every processor.
ROW = 16
# Kernels read and write whole vectors, up to this many entries before and after an array.
MARGIN = 64

_TYPES = {"p": ctypes.c_void_p, "d": ctypes.c_double, "i": ctypes.c_int64, "-": None}
# The result, and then the arguments: p for a pointer, d for a double, i for an integer.
_SIGNATURES = {
    "plain_product": "-ppp",
    "product": "dppp",
    "residual": "-pppp",
    "smooth": "dpppp",
    "energies": "-pppp",
    "slopes": "-ppip",
    "tensor_forces": "-ppip",
    "stressed_product": "-pppip",
    "invert_diagonal": "-ppdp",
    "dot": "dppp",
    "first_smooth": "-ppp",
    "reduce": "-pdppp",
    "advance": "-pddppp",
    "restrict_to": "-ppppppp",
    "prolong": "-pppppp",
    "sum_on_pieces": "-pppipp",
    "move_with_pieces": "-pppipp",
    "to_padded": "-iipidpp",
    "to_list": "-iipidpdpp",
    "convolve": "-iipipipippp",
}


class GridStruct(ctypes.Structure):
    _fields_ = (
        ("nx", ctypes.c_int64),
        ("ny", ctypes.c_int64),
        ("origin", ctypes.c_int64 * 3),
        ("run_count", ctypes.c_int64),
        ("runs", ctypes.c_void_p),
    )


class OperatorStruct(ctypes.Structure):
    """It begins with its grid, so its address is that of the grid too."""

    _fields_ = (
        ("grid", GridStruct),
        *((name, ctypes.c_void_p) for name in ("blocks", "moduli", "springs", "jacobi", "next_row", "next_plane")),
    )


@cache
def kernels(dtype: DTypeLike, block_size: int, *, shifts: bool = False) -> Any:
    """Raises `CompilerError`, perhaps on some ranks only."""
    size = np.dtype(dtype).itemsize
    real = "float" if size == 4 else "double"
    macros = {"REAL": real, "REAL_BYTES": size, "INTEGER": f"int{8 * size}_t", "BLOCK_SIZE": block_size}
    definitions = tuple(f"-D{name}={value}" for name, value in (macros | {"SHIFTS": int(shifts)}).items())
    loaded = library(definitions, Path(__file__).with_name("kernels.c"))
    for name, letters in _SIGNATURES.items():
        if (function := getattr(loaded, name, None)) is None:
            raise CompilerError(f"the compiled library has no {name}")
        function.restype, *arguments = (_TYPES[letter] for letter in letters)
        function.argtypes = arguments
    return loaded


class Buffer:
    """Zeros, aligned for the widest vectors, with a margin around them for what the kernels overrun."""

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike, after: int = 0) -> None:
        size = int(np.prod(shape))
        memory = np.zeros(size + after + 2 * MARGIN + ROW, dtype=dtype)
        start = MARGIN + -memory.ctypes.data % 64 // memory.itemsize
        self.array: NDArray[Any] = memory[start : start + size].reshape(shape)
        self.address: int = self.array.ctypes.data

    def __getitem__(self, index: tuple[int, ...]) -> "Buffer":
        """A part of it, along its first axes."""
        part = copy(self)
        part.array = self.array[index]
        part.address = part.array.ctypes.data
        return part


def address(array: NDArray[Any] | None, dtype: DTypeLike = np.float64) -> int | None:
    """For an array that the caller keeps alive."""
    if array is None:
        return None
    if array.dtype != dtype or not array.flags.c_contiguous:
        raise TypeError(f"A kernel needs a contiguous array of {np.dtype(dtype)}.")
    return int(array.ctypes.data)
