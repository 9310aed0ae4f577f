"""Cholesky's factors of a sum of cell matrices, by the multifrontal method (Duff and Reid, 1983).

It takes the place of MUMPS because the pattern changes at every solve. Here the grid gives the order at once, no sparse
matrix is assembled, and the memory is used again. Every rank gives the same arguments, and gets each whole solution.
"""

import ctypes
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from lgf_fem.backends.spline.dissection import Dissection, Front
from lgf_fem.core.errors import SolveError
from lgf_fem.core.ranks import Array, Indices, Ranks
from lgf_fem.geometry.splines import SplineGrid
from lgf_fem.runtime.compiler import failure_on_any, library

# Memory is taken with this much to spare, since the next shape may need a little more.
SPARE = 1.25


class _FrontStruct(ctypes.Structure):
    _fields_ = (
        ("panel", ctypes.c_void_p),
        ("update", ctypes.c_void_p),
        ("pivots", ctypes.c_int64),
        ("boundary", ctypes.c_int64),
    )


def _kernels(block_size: int, ranks: Ranks) -> ctypes.CDLL:
    build = partial(library, (f"-DBLOCK_SIZE={block_size}",), Path(__file__).with_name("fronts.c"))
    if (failure := failure_on_any(ranks, build)) is not None:
        raise SolveError(f"its solver needs a C compiler: {failure}")
    return build()


class Factors:
    """BLAS reads an array by columns, so it is given the transposes of the lower triangles here."""

    def __init__(self, grid: SplineGrid, block_size: int, ranks: Ranks) -> None:
        self.grid, self.block_size, self.ranks = grid, block_size, ranks
        self._kernels = _kernels(block_size, ranks)
        self._memory = np.empty(0)

    def factor(self, cells: Indices, cell_matrices: Callable[[Indices], Array], grounding: float) -> None:
        """`cell_matrices` gives those of some of the cells, as fronts.c takes them. `grounding` is on the diagonal."""
        self.dissection = Dissection(self.grid, cells, self.ranks.size)
        self._own = [front for front in self.dissection.fronts if front.rank == self.ranks.rank]
        # The rank that this one's last front goes to.
        parents = [front for front in self.dissection.fronts if front.rank != self.ranks.rank]
        self._receiver = next((one.rank for one in parents for c in one.children if c.rank == self.ranks.rank), None)
        self._panels, updates = self._allocate()
        has_failed = False
        for front, panel in zip(self._own, self._panels, strict=True):
            self._assemble(front, panel, updates, cell_matrices)
            has_failed |= not _eliminate(panel, updates[id(front)], grounding)
        if self._receiver is not None:
            self.ranks.comm.Send(updates[id(self._own[-1])], self._receiver)
        if self.ranks.any(has_failed):
            raise SolveError("the matrix of the shape could not be factored.")

    def _allocate(self) -> tuple[list[Array], dict[int, Array]]:
        """The panels stay. Updates lie on two stacks in turn, so that a front never overwrites its children."""
        size, places = self.block_size, {}

        def place(front: Front, stack: int, top: int, other_top: int) -> None:
            places[id(front)] = stack, top, size * len(front.boundary)
            for child in front.children if front.rank == self.ranks.rank else []:
                place(child, 1 - stack, other_top, top)
                other_top += (size * len(child.boundary)) ** 2

        if self._own:
            place(self._own[-1], 0, 0, 0)
        shapes = [(size * len(front.splines), size * (front.pivots.stop - front.pivots.start)) for front in self._own]
        heights = [max((top + side**2 for on, top, side in places.values() if on == k), default=0) for k in (0, 1)]
        ends = np.cumsum([*heights, *(rows * columns for rows, columns in shapes)])
        if ends[-1] > len(self._memory):
            self._memory = np.empty(round(SPARE * ends[-1]))
        pieces = np.split(self._memory, ends)
        updates: dict[int, Array] = {
            key: pieces[on][top : top + side**2].reshape(side, side) for key, (on, top, side) in places.items()
        }
        return [piece.reshape(shape) for piece, shape in zip(pieces[2:], shapes, strict=False)], updates

    def _assemble(
        self, front: Front, panel: Array, updates: dict[int, Array], cell_matrices: Callable[[Indices], Array]
    ) -> None:
        update, splines = updates[id(front)], front.splines
        panel.fill(0)
        update.fill(0)
        target = ctypes.byref(_FrontStruct(panel.ctypes.data, update.ctypes.data, panel.shape[1], len(update)))
        for child in front.children:
            if child.rank != front.rank:
                self.ranks.comm.Recv(updates[id(child)], child.rank)
            places = np.searchsorted(splines, child.boundary)
            self._kernels.add_update(target, ctypes.c_int64(len(places)), places.ctypes, updates[id(child)].ctypes)
        if len(front.cells):
            places = np.searchsorted(splines, self.dissection.numbers[front.cells])
            matrices = np.ascontiguousarray(cell_matrices(front.cells), dtype=float)
            self._kernels.add_cells(target, *map(ctypes.c_int64, places.shape), places.ctypes, matrices.ctypes)

    def solve(self, forces: Array) -> Array:
        """Both are indexed by the spline, in the dissection's order, and by the component and the load."""
        is_own = np.zeros(len(forces), dtype=bool)
        for front in self._own:
            is_own[front.pivots] = True
        values = forces * is_own[:, None, None]
        self._forward(values)
        self._backward(values)
        values[~is_own] = 0
        self.ranks.add_in_place(values)
        return values

    def _forward(self, values: Array) -> None:
        comm: Any = self.ranks.comm
        for front, panel in zip(self._own, self._panels, strict=True):
            for child in front.children:
                if child.rank != front.rank:
                    values[child.boundary] += comm.recv(source=child.rank)
            if count := panel.shape[1]:
                own = values[front.pivots].reshape(count, -1)
                blas.dtrsm(1.0, panel[:count].T, own.T, side=1, overwrite_b=True)
                values[front.boundary] -= (panel[count:] @ own).reshape(-1, *values.shape[1:])
        if self._receiver is not None:
            comm.send(values[self._own[-1].boundary], self._receiver)

    def _backward(self, values: Array) -> None:
        comm: Any = self.ranks.comm
        if self._receiver is not None:
            values[self._own[-1].boundary] = comm.recv(source=self._receiver)
        for front, panel in zip(self._own[::-1], self._panels[::-1], strict=True):
            if count := panel.shape[1]:
                own = values[front.pivots].reshape(count, -1)
                own -= panel[count:].T @ values[front.boundary].reshape(-1, own.shape[1])
                blas.dtrsm(1.0, panel[:count].T, own.T, side=1, trans_a=True, overwrite_b=True)
            for child in front.children:
                if child.rank != front.rank:
                    comm.send(values[child.boundary], child.rank)


def _eliminate(panel: Array, update: Array, grounding: float) -> bool:
    """Turns the panel into the factor's columns, in place. False if the matrix is not positive definite."""
    if not (count := panel.shape[1]):
        return True
    pivots, below = panel[:count].T, panel[count:].T
    np.einsum("ii->i", pivots)[:] += grounding
    failed_column = lapack.dpotrf(pivots, clean=False, overwrite_a=True)[1]
    if len(update):
        blas.dtrsm(1.0, pivots, below, trans_a=True, overwrite_b=True)
        blas.dsyrk(-1.0, below, 1.0, update.T, trans=True, overwrite_c=True)
    return bool(failed_column == 0)
