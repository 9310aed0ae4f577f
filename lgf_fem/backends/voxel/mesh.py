"""A rank's block of a voxel grid, as a mesh: its cells and nodes, their positions and their numbers."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lgf_fem.backends.voxel.blocks import Block, Box, arrange, box, corner_offsets, cut, from_corners, to_corners
from lgf_fem.backends.voxel.kernels import ROW
from lgf_fem.backends.voxel.operator import Listing
from lgf_fem.core.errors import InputError
from lgf_fem.core.notes import Notes
from lgf_fem.core.ranks import Array, Indices, Mask, Ranks
from lgf_fem.geometry.design_space import DesignSpace
from lgf_fem.geometry.design_space.voxelising import SLIVER
from lgf_fem.geometry.frame import Frame
from lgf_fem.geometry.lattice import Lattice
from lgf_fem.geometry.serial_mesh import Group, MeshSource

# For a box of cells, indexed [z][y][x]: the share of each that is material. A cell with none is absent.
type Fill = Callable[[Box], Array]


class VoxelMesh:
    """Lists of cells or nodes hold those that are owned and present, along x, then y, then z, as their ids run."""

    shape, dimension, order = "hexahedron", 3, 1
    frame = Frame((0, 1, 2))

    def __init__(
        self,
        lattice: Lattice,
        ranks: Ranks,
        fill: Fill | None = None,
        design_space: DesignSpace | None = None,
        source: MeshSource | None = None,
    ) -> None:
        """Without a `design_space`, regions take the lattice's box for it."""
        self.lattice, self.ranks, self._design_space = lattice, ranks, design_space
        self.is_shaped = design_space is not None
        self.sides = np.array(lattice.spacing[::-1])
        self.low, self.high = lattice.bounds()
        self.source = source or MeshSource()
        self.groups: list[Group] = design_space.groups if design_space else []
        self.notes = Notes(self.source.notes)
        self.block = block = _partition(lattice.counts[::-1], ranks, fill)
        shares = None if fill is None else _shares(fill, box(*block.owned_by(block.place, nodes=False)))
        # Masks in the block's shape. `present` has the ghosts too; `touching` those that touch an owned node.
        self.owned_cells = np.zeros(block.shape, dtype=bool)
        self.owned_cells[block.cells] = True if shares is None else shares > 0
        self.present = self.owned_cells.copy()
        block.halo.fill(self.present)
        self.touching = self.present.copy()
        block.without_upper_ghosts(self.touching)
        self.owned_nodes = to_corners(self.touching)
        block.only_owned(self.owned_nodes)
        self.cell_list, self.node_list = Listing(self.owned_cells), Listing(self.owned_nodes)
        self.owned = self.node_list.count
        self.cell_count = int(ranks.sum(self.cell_list.count))
        self._shares = None if shares is None else np.asarray(shares, dtype=float)[shares > 0]
        self.cell_size = float(self.sides.prod() ** (1 / 3))

    @cached_property
    def design_space(self) -> DesignSpace:
        from lgf_fem.geometry.design_space.of_mesh import box_design_space

        return self._design_space or box_design_space((self.high - self.low).tolist())

    def spread(self, values: Array) -> Array:
        """The integral of each owned node's shape function times a value on each cell."""
        return to_corners(self.on_block(self.filled(values), nodes=False))[self.owned_nodes] * (self.sides.prod() / 8)

    def integrate(self, values: Array) -> Array:
        """The transpose of `spread`."""
        return self.filled(from_corners(self.on_block(values, nodes=True))[self.owned_cells]) * (self.sides.prod() / 8)

    def filled(self, values: Array) -> Array:
        """A value on each cell, times the share of the cell that is material."""
        return values if self._shares is None else values * self._shares

    @property
    def fills(self) -> Array:
        return self.filled(np.ones(self.cell_list.count))

    @property
    def volumes(self) -> Array:
        return self.filled(np.full(self.cell_list.count, self.sides.prod()))

    def coordinates(self, axis: int, *, centres: bool = False) -> Array:
        """Along an axis of the block's arrays: of each layer of nodes, or of the cells' centres."""
        steps = np.arange(self.block.shape[axis]) + self.block.origin[axis] + centres / 2
        return self.lattice.origin[2 - axis] + steps * self.sides[axis]

    def positions(self, indices: Indices, *, centres: bool) -> Array:
        """Of nodes or cells, given by their indices into the block's flat arrays."""
        layers = np.unravel_index(indices, self.block.shape)
        return np.stack([self.coordinates(axis, centres=centres)[layers[axis]] for axis in (2, 1, 0)], axis=1)

    @property
    def centres(self) -> Array:
        return self.centres_at(slice(None))

    def centres_at(self, cells: Any) -> Array:
        return self.positions(self._cell_indices[cells], centres=True)

    @property
    def points(self) -> Array:
        return self.points_at(slice(None))

    def points_at(self, nodes: Any) -> Array:
        return self.positions(self._node_indices[nodes], centres=False)

    def corner_ids(self, cells: Any) -> Indices:
        return self._node_numbers.ravel()[self._cell_indices[cells, None] + corner_offsets(self.block.shape)]

    @cached_property
    def _node_indices(self) -> Indices:
        return _compact(np.flatnonzero(self.owned_nodes))

    @cached_property
    def _cell_indices(self) -> Indices:
        return _compact(np.flatnonzero(self.owned_cells))

    @cached_property
    def cell_ids(self) -> Indices:
        return self._number(self.owned_cells)[self.owned_cells]

    @property
    def node_ids(self) -> Indices:
        return self._node_numbers[self.owned_nodes]

    @cached_property
    def _node_numbers(self) -> Indices:
        numbers = self._number(self.owned_nodes)
        self.block.halo.fill(numbers)
        return numbers

    def _number(self, owned: Mask) -> Indices:
        """Count the marked entries through the whole grid. The ranks share only the count of each stretch of a row."""
        block = self.block
        z, y, _ = box(*block.owned_by(block.place, nodes=True))
        counts: Array = np.zeros((block.counts[0] + 1, block.counts[1] + 1, block.parts[2]))
        counts[z, y, block.place[2]] = owned[block.nodes].sum(axis=2)
        counts = self.ranks.add(counts)
        before = np.cumsum(counts).reshape(counts.shape) - counts
        numbers: Indices = np.cumsum(owned, axis=2, dtype=np.int32 if counts.sum() < 2**31 else np.int64)
        numbers[block.nodes[:2]] += before[z, y, block.place[2], None].astype(numbers.dtype) - 1
        return numbers

    def on_block(self, values: NDArray[Any], *, nodes: bool) -> NDArray[Any]:
        """A list of single values as an array in the block's shape, with its ghosts. It is 0 where nothing is."""
        array = np.zeros(self.block.shape, dtype=values.dtype)
        array[self.owned_nodes if nodes else self.owned_cells] = values
        self.block.halo.fill(array)
        return array


def _shares(fill: Fill, cells: Box) -> Array:
    shares = fill(cells)
    if not np.all((shares >= 0) & (shares <= 1)):
        raise ValueError("The share of a cell that is material must lie between 0 and 1.")
    return shares * (shares >= SLIVER)


def _compact(indices: Indices) -> Indices:
    return indices.astype(np.int32) if indices.max(initial=0) < 2**31 else indices


def _partition(counts: tuple[int, ...], ranks: Ranks, fill: Fill | None) -> Block:
    """Blocks with about equal work in each slab. The kernels take a row in stretches, whatever they hold."""
    if (parts := arrange(counts, ranks.size)) is None:
        raise InputError(f"these cells cannot be cut into {ranks.size} blocks. Use fewer ranks.")
    even = Block(ranks, tuple(cut(np.ones(count), some) for count, some in zip(counts, parts, strict=True)))
    if fill is None or ranks.size == 1:
        return even
    mine = box(*even.owned_by(even.place, nodes=False))
    present, cuts = _shares(fill, mine) > 0, []
    stretches = np.maximum.reduceat(present, np.arange(0, present.shape[2], ROW), axis=2)
    for axis, count in enumerate(counts):
        work = np.zeros(count)
        work[mine[axis]] = (present if axis == 2 else stretches).sum(
            axis=tuple(other for other in range(3) if other != axis)
        )
        cuts.append(cut(ranks.add(work), parts[axis]))
    return Block(ranks, tuple(cuts))
