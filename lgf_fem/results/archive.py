"""NumPy's .npz files, written and read a piece at a time.

A distributed array has an entry for each owned variable along its last axis, and is stored in the order of their
ids. It is stored in Fortran's order, in which the entries of each variable lie together.
"""

import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from lgf_fem.core.ranks import Indices
from lgf_fem.core.streaming import Ordering, write_streams

# The variables that are read at once.
VARIABLES_PER_PIECE = 2**16


def write(
    opened: Callable[[], AbstractContextManager[IO[bytes]]],
    small: Mapping[str, NDArray[Any]],
    distributed: Mapping[str, NDArray[Any]],
    ordering: Ordering,
) -> None:
    """Only rank 0 opens the file, and only its `small` arrays count."""
    streams = [ordering.pieces(array.T.__getitem__, np.ascontiguousarray) for array in distributed.values()]

    def task() -> None:
        with opened() as file, zipfile.ZipFile(file, "w") as archive:
            for name, array in small.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    npy.write_array(member, array, allow_pickle=False)
            for (name, array), stream in zip(distributed.items(), streams, strict=True):
                shape = (*array.shape[:-1], ordering.count)
                header = {"descr": npy.dtype_to_descr(array.dtype), "fortran_order": array.ndim > 1, "shape": shape}
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    npy.write_array_header_1_0(member, header)
                    for piece in stream:
                        member.write(piece.ravel().view(np.uint8).data)

    write_streams(ordering.ranks, streams, task)


def pieces(archive: zipfile.ZipFile, name: str) -> Iterator[NDArray[Any]]:
    """A distributed array, cut along its last axis; one piece if it is empty. Damage shows as an exception."""
    with archive.open(f"{name}.npy") as member:
        read_header = npy.read_array_header_1_0 if npy.read_magic(member) == (1, 0) else npy.read_array_header_2_0
        (*others, count), fortran, dtype = read_header(member)
        if dtype.kind not in "fiub":
            raise ValueError("not an array of numbers")
        block_size = int(np.prod(others))
        step = VARIABLES_PER_PIECE if fortran or block_size <= 1 else max(count, 1)
        for first in range(0, max(count, 1), step):
            length = min(step, count - first)
            values = np.frombuffer(member.read(length * block_size * dtype.itemsize), dtype)
            yield values.reshape(*others, length, order="F" if fortran else "C")
        # The checksum is tested when the end is reached.
        if member.read(1):
            raise ValueError("longer than its header says")


def take(source: Iterator[NDArray[Any]], indices: Indices) -> NDArray[Any]:
    """The entries at these indices along the last axis of an array that comes in pieces."""
    order = np.argsort(indices, kind="stable")
    wanted = indices[order]
    taken, start = None, 0
    for piece in source:
        if taken is None:
            taken = np.empty((*piece.shape[:-1], len(indices)), piece.dtype)
        first, last = np.searchsorted(wanted, np.array([start, start + piece.shape[-1]], dtype=wanted.dtype))
        taken[..., order[first:last]] = piece[..., wanted[first:last] - start]
        start += piece.shape[-1]
    if taken is None or np.any(wanted[-1:] >= start):
        raise ValueError("the array is too short")
    return taken
