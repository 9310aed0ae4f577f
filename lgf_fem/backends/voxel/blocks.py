"""A grid cut into a block for each rank, and the exchange of the layers between blocks.

Triples are in the order of an array's axes: z, y, x.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from lgf_fem.backends.voxel.kernels import ROW
from lgf_fem.core.ranks import Array, Indices, Mask, Ranks

type Box = tuple[slice, slice, slice]
# The axes of a block's arrays along which an entity extends: none for a point, and all three for a cell.
type Axes = tuple[int, ...]

AXES = (0, 1, 2)
CORNERS = np.array(list(product((0, 1), repeat=3)))
# A node that is sent to a neighbour costs as much as this many that are computed, by the axis across the cut.
SENDING_COST = (2, 3, 12)
# Keeps a halo's messages apart from any others on the communicator.
TAG = 7101


def padded(length: int) -> int:
    return -(-length // ROW) * ROW


def arrange(counts: tuple[int, ...], size: int) -> tuple[int, ...] | None:
    """The number of blocks along each axis that makes the slowest rank fastest. None if the cells are too few."""

    def cost(parts: tuple[int, ...]) -> float:
        sides = [-(-count // some) + 2 for count, some in zip(counts, parts, strict=True)]
        cuts = sum(one * min(some - 1, 2) / side for one, some, side in zip(SENDING_COST, parts, sides, strict=True))
        return sides[0] * sides[1] * (padded(sides[2] + 1) + cuts * sides[2])

    divisors = [number for number in range(1, size + 1) if size % number == 0]
    choices = [(size // (y * x), y, x) for y, x in product(divisors, repeat=2) if size % (y * x) == 0]
    return min((parts for parts in choices if np.all(np.less_equal(parts, counts))), key=cost, default=None)


def cut(work: Array, parts: int) -> Indices:
    """Where to cut a row of layers so that the parts have about equal work, and each has a layer."""
    before = np.r_[0, np.cumsum(work)]
    wanted = np.linspace(0, before[-1], parts + 1)
    cuts = np.abs(before - wanted[:, None]).argmin(axis=1) - np.arange(parts + 1)
    cuts[-1] = len(work) - parts
    return np.maximum.accumulate(cuts.clip(0, len(work) - parts)) + np.arange(parts + 1)


@dataclass(frozen=True)
class Block:
    """A rank owns a box of cells, and their lower nodes; at the upper end of the grid, the upper ones too.

    Its arrays have a layer of ghosts all round, also where the grid ends. So the index 1 is the first owned one.
    """

    ranks: Ranks
    # For each axis, the first cell of each block along it, and the number of cells.
    cuts: tuple[Indices, ...]

    @classmethod
    def whole(cls, counts: tuple[int, ...]) -> Self:
        """All of a small grid, as each rank may hold it."""
        return cls(Ranks(), tuple(np.array([0, count]) for count in counts))

    @cached_property
    def counts(self) -> tuple[int, ...]:
        return tuple(int(along[-1]) for along in self.cuts)

    @cached_property
    def parts(self) -> tuple[int, ...]:
        return tuple(len(along) - 1 for along in self.cuts)

    @cached_property
    def place(self) -> tuple[int, ...]:
        """Of this block among the blocks."""
        return tuple(map(int, np.unravel_index(self.ranks.rank, self.parts)))

    def owned_by(self, place: tuple[int, ...], *, nodes: bool) -> tuple[Indices, Indices]:
        """The first of a block's cells or nodes in the whole grid, and their end."""
        low, high = np.array([along[at : at + 2] for along, at in zip(self.cuts, place, strict=True)]).T
        return low, high + nodes * (high == self.counts)

    @cached_property
    def origin(self) -> Indices:
        """Where the index 0 lies in the whole grid."""
        return self.owned_by(self.place, nodes=False)[0] - 1

    @cached_property
    def cells(self) -> Box:
        return box(*(end - self.origin for end in self.owned_by(self.place, nodes=False)))

    @cached_property
    def nodes(self) -> Box:
        return box(*(end - self.origin for end in self.owned_by(self.place, nodes=True)))

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        z, y, x = (along.stop + 1 for along in self.nodes)
        return z, y, padded(x)

    def coarsened(self, halved: Indices) -> "Block":
        """A coarse node belongs to the owner of the fine node in its place."""
        return Block(self.ranks, tuple(-(-along // 2**one) for along, one in zip(self.cuts, halved, strict=True)))

    @cached_property
    def halo(self) -> "Halo":
        return Halo(self, np.ones(3, dtype=int), nodes=True)

    def without_upper_ghosts(self, cells: NDArray[Any]) -> None:
        """Those cells touch no owned node."""
        z, y, x = self.nodes
        cells[z.stop :] = cells[:, y.stop :] = cells[..., x.stop :] = 0

    def only_owned(self, nodal: NDArray[Any]) -> None:
        z, y, x = self.nodes
        nodal[0] = nodal[:, 0] = nodal[..., 0] = 0
        nodal[z.stop :] = nodal[:, y.stop :] = nodal[..., x.stop :] = 0


def box(low: Indices, high: Indices) -> Box:
    z, y, x = (slice(int(start), int(stop)) for start, stop in zip(low, high, strict=True))
    return z, y, x


class Halo:
    """Moves layers between arrays that hold a block's own entries within a margin. x is their last axis."""

    def __init__(self, block: Block, margin: Indices, *, nodes: bool) -> None:
        self.comm = block.ranks.comm
        low, high = block.owned_by(block.place, nodes=nodes)
        # For each rank that is near: what it needs of ours, and where its entries go here.
        self.neighbours: list[tuple[int, Any, Any]] = []
        for rank, place in enumerate(np.ndindex(block.parts)):
            its_low, its_high = block.owned_by(place, nodes=nodes)
            ours = np.maximum(low, its_low - margin), np.minimum(high, its_high + margin)
            theirs = np.maximum(its_low, low - margin), np.minimum(its_high, high + margin)
            if rank != block.ranks.rank and np.all(ours[0] < ours[1]):
                sent, received = (box(*(end - low + margin for end in ends)) for ends in (ours, theirs))
                self.neighbours.append((rank, (*sent[:2], ..., sent[2]), (*received[:2], ..., received[2])))

    def fill(self, array: NDArray[Any]) -> None:
        """Give the ghosts their owners' values."""
        if not self.neighbours:
            return
        for where, values in self._swap(array, self.neighbours):
            array[where] = values

    def add_to_owners(self, array: NDArray[Any]) -> None:
        """The transpose of `fill`. The ghosts keep their values."""
        for where, values in self._swap(array, [(rank, theirs, ours) for rank, ours, theirs in self.neighbours]):
            array[where] += values

    def _swap(self, array: NDArray[Any], routes: list[tuple[int, Any, Any]]) -> list[tuple[Any, NDArray[Any]]]:
        requests, arrivals = [], []
        for rank, sent, received in routes:
            arrivals.append((received, np.empty(array[received].shape, array.dtype)))
            requests += [self.comm.Irecv(arrivals[-1][1], rank, TAG), self.comm.Isend(array[sent].copy(), rank, TAG)]
        for request in requests:
            request.Wait()
        return arrivals


def stretches(marked: Mask, unit: int = 1) -> NDArray[np.int32]:
    """The row, the first x and the end of each stretch of marked entries, widened to multiples of `unit`."""
    rows = marked.reshape(-1, marked.shape[-1] // unit, unit).any(axis=2)
    row, edge = np.nonzero(np.diff(rows, axis=1, prepend=False, append=False))
    return np.stack([row[::2], unit * edge[::2], unit * edge[1::2]], axis=1).astype(np.int32)


def corner_offsets(shape: tuple[int, ...], axes: Axes = AXES) -> Indices:
    """In a flat array of this shape, from an entity's lowest corner to each of its corners."""
    strides = np.array([shape[1] * shape[2], shape[2], 1])[list(axes)]
    return np.array([np.dot(steps, strides) for steps in product((0, 1), repeat=len(axes))], dtype=int)


def to_corners(values: NDArray[Any], axes: Axes = AXES, join: Any = np.add) -> NDArray[Any]:
    """Add each entry to the next one along these axes too. From cells, that reaches their corners."""
    values = values.copy()
    for axis in axes:
        layers = np.moveaxis(values, axis, 0)
        layers[1:] = join(layers[1:], layers[:-1])
    return values


def from_corners(values: NDArray[Any], axes: Axes = AXES, join: Any = np.add) -> NDArray[Any]:
    """The transpose of `to_corners`. The last layers, which have none after them, become 0."""
    values = values.copy()
    for axis in axes:
        layers = np.moveaxis(values, axis, 0)
        layers[:-1] = join(layers[:-1], layers[1:])
        layers[-1] = 0
    return values
