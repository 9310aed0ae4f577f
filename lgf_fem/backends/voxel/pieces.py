"""The gap level: a coarse level that keeps the two sides of a gap apart, where the geometric levels fail.

The grid is cut into cubic tiles, and the material in a tile into its connected pieces. Each piece moves like one
brick of the tile's size. Pieces share corners only where they touch, so a slit has a set of corners for each side.
"""

from typing import Any

import numpy as np
import scipy  # its parts load at first use, and most runs need none of these
from numpy.typing import NDArray

from lgf_fem.backends.voxel import coarsest
from lgf_fem.backends.voxel.blocks import CORNERS, Block, to_corners
from lgf_fem.backends.voxel.kernels import Buffer, address
from lgf_fem.backends.voxel.operator import Operator
from lgf_fem.core.batches import batches
from lgf_fem.core.ranks import Array, Indices, Mask

# Factoring may take this many operations for each of a rank's cells, or in all. That is some tens of iterations.
OPERATIONS_PER_CELL = 2000.0
MIN_OPERATIONS = 1e8
# Gaps may make it this many times as costly as the tiles alone would.
MAX_COST_RATIO = 30


class GapLevel:
    """`solid` marks a block's own cells. Their pieces are numbered from 1 through all ranks; 0 is none."""

    def __init__(self, fine: Operator, solid: Mask, cell_count: float) -> None:
        self.fine, self.ranks, block = fine, fine.block.ranks, fine.block
        self._budget = max(OPERATIONS_PER_CELL * cell_count / self.ranks.size, MIN_OPERATIONS)
        self.side = 1
        while coarsest.operations(tuple(-(-n // self.side) for n in block.counts), fine.block_size) > self._budget:
            self.side += 1
        self._tiles = _Tiles(block, self.side)
        self._find_pieces(solid)
        self._join_corners()
        # From here on each node is moved by its owner alone.
        block.only_owned(self._of_node)

    def _find_pieces(self, solid: Mask) -> None:
        block, tiles = self.fine.block, self._tiles
        # Cells that share a node hang together, unless they are in different tiles.
        within_a_tile = np.zeros((3, 3, 3, 3), dtype=bool)
        within_a_tile[1] = True
        self._labels, count = scipy.ndimage.label(tiles.split(solid), within_a_tile)
        # Labels run through the tiles in order, so a piece is in the first tile by which its label has been given.
        given = np.maximum.accumulate(self._labels.max(axis=(1, 2, 3)))
        self._tile_of_own = np.searchsorted(given, np.arange(1, count + 1))
        by_rank = self.ranks.collect(tiles.lowest_nodes[self._tile_of_own])
        self._before = sum(map(len, by_rank[: self.ranks.rank]))
        # For each piece, the place in the whole grid of its tile's lowest node.
        self._lowest = np.concatenate([np.zeros((1, 3), dtype=np.int64), *by_rank])
        self._of_cell = np.zeros(block.shape, dtype=np.int32)
        self._of_cell[block.cells] = np.where(solid, tiles.join(self._labels) + self._before, 0)
        block.halo.fill(self._of_cell)
        # A node moves with any one of the pieces around it, since they all agree there.
        self._of_node = to_corners(self._of_cell, join=np.maximum)
        block.halo.fill(self._of_node)

    def _touching(self) -> tuple[Indices, Indices]:
        """Pairs of pieces that have a node in common."""
        cells, count = self.fine.block.cells, len(self._lowest)
        own, pairs = self._of_cell[cells], []
        for corner in CORNERS:
            other = self._of_node[tuple(slice(a.start + k, a.stop + k) for a, k in zip(cells, corner, strict=True))]
            differs = (own > 0) & (other != own)
            pairs.append(np.unique(own[differs].astype(np.int64) * count + other[differs]))
        return np.divmod(np.concatenate(self.ranks.collect(np.unique(np.concatenate(pairs)))), count)

    def _join_corners(self) -> None:
        """Number the coarse nodes, in an order that gives a narrow band."""
        first, second = self._touching()
        # Indexed by pair and corner of the first piece: the same place as a corner of the second, along each axis.
        in_second = CORNERS + (self._lowest[first] - self._lowest[second])[:, None] // self.side
        pair, corner = np.nonzero(np.isin(in_second, (0, 1)).all(axis=2))
        same = 8 * (first[pair] - 1) + corner, 8 * (second[pair] - 1) + in_second[pair, corner] @ [4, 2, 1]
        size = 8 * (len(self._lowest) - 1)
        self.count, node_of_corner = scipy.sparse.csgraph.connected_components(_graph(*same, size), directed=False)
        nodes = node_of_corner.reshape(-1, 8)
        coupled = _graph(np.repeat(nodes, 8, axis=1).ravel(), np.tile(nodes, 8).ravel(), self.count)
        nodes = np.argsort(scipy.sparse.csgraph.reverse_cuthill_mckee(coupled, symmetric_mode=True))[nodes]
        block_size = self.fine.block_size
        # Indexed by piece, less 1, and by corner and component.
        self._unknowns = (nodes[:, :, None] * block_size + np.arange(block_size)).reshape(len(nodes), -1)
        self._band_width = int(np.ptp(self._unknowns, axis=1).max()) + 1

    @property
    def helps(self) -> bool:
        """Whether it can be afforded, and has anything that the geometric levels lack."""
        corners = (self._lowest[1:, None] + self.side * CORNERS).reshape(-1, 3)
        places = np.unique(np.ravel_multi_index(corners.T, corners.max(axis=0) + 1))
        operations = self.count * self.fine.block_size * self._band_width**2
        return (self.side == 1 or self.count > len(places)) and operations <= MAX_COST_RATIO * self._budget

    def factor(self, springs: Buffer) -> None:
        """Once. `springs` stand for the supports; those of the gaps, which pieces move against, are added in place."""
        fine, unknowns = self.fine, self._unknowns
        in_gaps = to_corners(np.where(self._of_cell == 0, fine.moduli.array, 0))
        springs.array[...] += in_gaps[:, :, None] * np.diag(fine.matrix)[: fine.block_size, None].astype(fine.dtype)
        matrices = np.concatenate(self.ranks.collect(self._own_matrices()))
        rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None, :])
        lower, size = rows >= columns, self.count * fine.block_size
        places, entry = np.unique((columns * self._band_width + rows - columns)[lower], return_inverse=True)
        self._band = coarsest.BandMatrix(size, self._band_width, places)
        self._band.factor(np.bincount(entry, matrices.reshape(lower.shape)[lower]), self._restrict(springs))
        del self._labels, self._of_cell

    def _own_matrices(self) -> Array:
        """For each of this rank's pieces: Galerkin's matrix, as a row.

        A cell's share is quadratic in its place along each axis, so cells at three places stand in for all.
        """
        side, matrix = self.side, self.fine.matrix
        samples = np.array([0, 0.5, 1])
        # Along one axis, indexed by a sample, the cell's end and the tile's end.
        ends = samples[:, None] + [0, 1 / side]
        hats = np.stack([1 - ends, ends], axis=-1)
        spread = np.einsum("zaA,ybB,xcC,dD->zyxabcdABCD", hats, hats, hats, np.eye(self.fine.block_size))
        spread = spread.reshape(27, *matrix.shape)
        of_sample = (spread.transpose(0, 2, 1) @ matrix @ spread).reshape(27, -1)
        # Lagrange's weights, indexed by a cell's place and a sample.
        weights = np.vander(np.arange(side) / side, 3) @ np.linalg.inv(np.vander(samples))
        moduli, tiles = self._tiles.split(self.fine.moduli.array[self.fine.block.cells]), self._tile_of_own
        labels, sampled = np.arange(1, len(tiles) + 1), np.empty((len(tiles), 3, 3, 3))
        for some in batches(len(tiles), max(2**18 // side**3, 1)):
            own = moduli[tiles[some]] * (self._labels[tiles[some]] == labels[some, None, None, None])
            sampled[some] = np.einsum("pzyx,zZ,yY,xX->pZYX", own, weights, weights, weights, optimize=True)
        return sampled.reshape(-1, 27) @ of_sample

    def _arguments(self, nodal: Buffer, at_corners: Array) -> tuple[int | None, ...]:
        places = address(self._of_node, np.int32), address(self._lowest, np.int64), self.side
        return self.fine.address, *places, nodal.address, address(at_corners)

    def _restrict(self, values: Buffer) -> Array:
        at_corners = np.zeros(self._unknowns.shape)
        self.fine.kernels.sum_on_pieces(*self._arguments(values, at_corners))
        return self.ranks.add(np.bincount(self._unknowns.ravel(), at_corners.ravel()))

    def energy(self, load: Buffer) -> float:
        """As much of an error's energy as this level sees in its residual."""
        forces = self._restrict(load)
        return float(forces @ self._band.solve(forces))

    def add_correction(self, load: Buffer, target: Buffer) -> float:
        """Returns this rank's share of  load . correction."""
        forces = self._restrict(load)
        moves = self._band.solve(forces)
        at_corners = moves[self._unknowns]
        self.fine.kernels.move_with_pieces(*self._arguments(target, at_corners))
        return float(forces @ moves) / self.ranks.size


class _Tiles:
    """The tiles that reach into a block's own cells."""

    def __init__(self, block: Block, side: int) -> None:
        low, high = block.owned_by(block.place, nodes=False)
        first, end = low // side, -(-high // side)
        self.side, self.counts = side, end - first
        self.margins = np.c_[low - side * first, side * end - high]
        self.lowest_nodes = side * (first + np.indices(self.counts.tolist()).reshape(3, -1).T).astype(np.int64)

    def split(self, cells: NDArray[Any]) -> NDArray[Any]:
        """Indexed by tile, and by z, y and x in it."""
        (z, y, x), side = self.counts, self.side
        by_axis = np.pad(cells, self.margins).reshape(z, side, y, side, x, side)
        return by_axis.transpose(0, 2, 4, 1, 3, 5).reshape(-1, side, side, side)

    def join(self, tiles: Indices) -> Indices:
        by_axis = tiles.reshape(*self.counts, *tiles.shape[1:]).transpose(0, 3, 1, 4, 2, 5)
        cells = by_axis.reshape(self.side * self.counts)
        inner = (slice(low, size - high) for (low, high), size in zip(self.margins, cells.shape, strict=True))
        return cells[tuple(inner)]


def _graph(starts: Indices, ends: Indices, size: int) -> "scipy.sparse.csr_array":
    edges = starts.astype(np.int32), ends.astype(np.int32)
    return scipy.sparse.csr_array((np.ones(len(starts)), edges), (size, size))
