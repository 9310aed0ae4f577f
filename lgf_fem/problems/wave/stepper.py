"""The compiled time steps of kernel.c, and its layout of a field, as Python sees them."""

import ctypes
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from lgf_fem.backends.voxel.kernels import Buffer
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.problems.wave.axis import Axis
from lgf_fem.runtime.compiler import library

SOURCE = Path(__file__).with_name("kernel.c")
_POINTER = ctypes.c_void_p
_INTEGER = ctypes.c_int64


class _Axis(ctypes.Structure):
    _fields_ = (
        *((name, _INTEGER) for name in ("count", "layer_before", "layer_from", "stride")),
        *((name, _POINTER) for name in ("second", "first", "back", "ends", "decay", "gain")),
    )


class _Points(ctypes.Structure):
    _fields_ = (("count", _INTEGER), ("entries", _INTEGER), ("indices", _POINTER), ("weights", _POINTER))


class _Grid(ctypes.Structure):
    _fields_ = (("axes", _Axis * 3), ("inverse", _POINTER), ("scratch", _POINTER))


@dataclass(frozen=True)
class Points:
    """A row for each point: indices in a field, and their weights."""

    indices: Indices
    weights: Array


# Points, with an array of doubles that has a row for each step of the whole run.
type Traces = tuple[Points, Array]


class Stepper:
    """`axes` go from slowest to fastest. A state has the fields of an even and an odd step, and the layer's memory."""

    def __init__(self, axes: list[Axis], filters: list[tuple[Array, Array]], dtype: DTypeLike) -> None:
        self.axes, self.dtype, self.degree = axes, np.dtype(dtype), axes[0].degree
        size, degree = self.dtype.itemsize, self.degree
        macros = {"REAL": "float" if size == 4 else "double", "REAL_BYTES": size, "DEGREE": degree}
        self.library = library(tuple(f"-D{name}={value}" for name, value in macros.items()), SOURCE)
        self.library.take_steps.restype, self.library.lanes.restype = None, _INTEGER
        self.library.take_steps.argtypes = [*[_POINTER] * 4, _INTEGER, _INTEGER, *[_POINTER] * 5, _INTEGER, _POINTER]
        self.lanes = lanes = self.library.lanes()
        self.stride = -(-(axes[-1].count + 1) // lanes) * lanes
        self.shape = tuple(len(axis.weights) for axis in axes)
        self.size = int(np.prod(self.shape[:-1])) * degree * self.stride
        self._tables: list[Array] = []
        self.inverse = self.zeros(self.size)
        plane = self.size // (self.shape[0] if len(axes) > 1 else 1)
        self._scratch = self.zeros((degree + 1) * plane + self.stride + 1)
        described = [self._describe(axis, *one) for axis, one in zip(axes, filters, strict=True)]
        # A plane has its slow axis first, so that the kernel can go through it in slabs.
        described[-1:-1] = [_Axis()] * (3 - len(axes))
        self._grid = _Grid((_Axis * 3)(*described), self.inverse.ctypes.data, self._scratch.ctypes.data)
        self.state_size = 2 * self.size + self._memory_size()

    def zeros(self, size: int) -> Array:
        return Buffer((size,), self.dtype).array

    def _describe(self, axis: Axis, decay: Array, gain: Array) -> _Axis:
        stride = max(self.stride, axis.count) if axis is not self.axes[-1] else self.stride
        ends = np.ones((2, axis.count))
        ends[0, 0] = ends[1, -1] = 2
        padded = [np.pad(table, ((0, 0), (0, stride - axis.count))) for table in (ends, decay, gain)]
        tables = [np.ascontiguousarray(table, self.dtype) for table in (axis.second, axis.first, axis.back, *padded)]
        self._tables += tables
        return _Axis(axis.count, axis.before, axis.before + axis.inner, stride, *(one.ctypes.data for one in tables))

    def _memory_size(self) -> int:
        """Two values for each node of each element in a layer; along the last axis, of each vector that touches one."""
        *slow, fast = self.axes
        firsts = np.arange(0, self.stride, self.lanes)
        far = (firsts + self.lanes > fast.before + fast.inner) & (fast.before + fast.inner < fast.count)
        lines = self.size // (self.degree * self.stride) * self.lanes * int(np.sum((firsts < fast.before) | far))
        lines += sum(self.size // len(axis.weights) * (axis.count - axis.inner) for axis in slow)
        return 2 * (self.degree + 1) * lines

    def indices(self, nodes: list[Indices]) -> Indices:
        """In a field, from the node's number along each axis."""
        element, node = np.divmod(nodes[-1], self.degree)
        row = np.zeros_like(node)
        for count, numbers in zip(self.shape[:-1], nodes, strict=False):
            row = row * count + numbers
        return (row * self.degree + node) * self.stride + element

    def packed(self, values: Array) -> Array:
        """A field from values that are indexed by node along each axis."""
        rows = np.pad(values.reshape(-1, self.shape[-1]), ((0, 0), (0, self.degree * self.stride - self.shape[-1])))
        return rows.reshape(-1, self.stride, self.degree).transpose(0, 2, 1).ravel()

    def unpacked(self, field: Array) -> Array:
        rows = field.reshape(-1, self.degree, self.stride).transpose(0, 2, 1).reshape(-1, self.degree * self.stride)
        return rows[:, : self.shape[-1]].reshape(self.shape).astype(float)

    def field(self, state: Array, step: int) -> Array:
        return state[step % 2 * self.size :][: self.size]

    def take_steps(
        self,
        state: Array,
        steps: range,
        sources: Traces,
        sensors: Traces | None,
        kept: Array | None,
        every: int,
        sums: Array | None = None,
    ) -> None:
        """In place. With `sums` these are the adjoint's steps, from the last down."""
        # The kernel gets only addresses, so their arrays must be kept alive here.
        alive: list[Any] = []

        def pointers(given: Traces | None) -> tuple[Any, Any]:
            if given is None:
                return None, None
            points, rows = given
            assert rows.dtype == np.float64 and rows.flags.c_contiguous and len(rows) >= steps.stop
            assert rows.shape[1] == len(points.indices)
            arrays = np.ascontiguousarray(points.indices, np.int64), np.ascontiguousarray(points.weights, self.dtype)
            alive.extend(arrays)
            return ctypes.byref(_Points(*points.indices.shape, *map(_address, arrays))), _address(rows)

        assert kept is None or len(kept) >= self.size * -(-len(steps) // every)
        even, odd, memory = (_address(state[k * self.size :]) for k in range(3))
        fields = ctypes.byref(self._grid), even, odd, memory, steps.start, steps.stop
        self.library.take_steps(*fields, *pointers(sources), *pointers(sensors), _address(kept), every, _address(sums))


def _address(array: Array | None) -> int | None:
    return None if array is None else array.ctypes.data
