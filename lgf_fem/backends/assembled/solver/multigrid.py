"""Galerkin multigrid levels from background grids, for boxes of any cell count and for unstructured meshes.

A level's nodes take their values from a regular grid of twice their spacing, by (multi)linear interpolation.
That holds every rigid-body motion, and on a box it is geometric multigrid. Where a graded mesh is already
as coarse as the grid, its nodes pass to the next level as they are. Second-order elements first go down
to first order on the same cells.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.assembled.solver.matrix import Numbering, Pairs, PETSc, SymmetricMatrix, distinct, from_rows
from lgf_fem.core.ranks import Array, Indices, Mask

# The coarsest level is factored, and has at most this many unknowns.
MAX_COARSEST = 3000
# Grid nodes that few mesh nodes lean on can be linearly dependent. This keeps their matrix definite.
SHIFT = 1e-11
# The half-restricted matrix is as large as the fine one. It is made this many blocks at a time, in the cache.
BATCH = 2**14


@dataclass(frozen=True)
class _Nodes:
    numbering: Numbering
    points: Array
    # The spacing around each node, in units of the mesh's typical cell.
    sizes: Array


@dataclass(frozen=True)
class _Terms:
    """The terms of a product with the interpolation: a block of the factor before, times a weight."""

    # For each term: the block that it takes, the coarse node that it goes to, and the weight.
    blocks: Indices
    coarse_nodes: Indices
    weights: Array

    @classmethod
    def of(cls, weights: sparse.csr_array, node_of_block: Indices) -> "_Terms":
        """A term for each block and each coarse node that the block's fine node leans on, in the blocks' order."""
        rows = weights[node_of_block]
        blocks = np.repeat(np.arange(len(node_of_block), dtype=np.int32), np.diff(rows.indptr))
        return cls(blocks, rows.indices, rows.data)


@dataclass(frozen=True)
class _Batch:
    """Some blocks of  P^T U,  and their way on to the coarse pairs `targets`."""

    # From the fine pairs to these blocks.
    left: sparse.csr_array
    # From these blocks to the targets: the terms of C that lie in the upper triangle, and those of C^T.
    straight: sparse.csr_array
    turned: sparse.csr_array
    targets: Indices


class GalerkinLevel:
    """A coarse level: the interpolation P from it, and its matrix  P^T A P.

    P is the same for every component, so that product is a fixed linear map of the finer level's blocks.
    With U the upper triangle of A and half its diagonal,  P^T A P = C + C^T  for  C = (P^T U) P.
    Each rank applies the map to what its own cells contribute, and PETSc adds the results.
    """

    def __init__(self, fine: Pairs, weights: sparse.csr_array, coarse: Numbering, free: Mask) -> None:
        """`weights` is P for one component, from this rank's coarse nodes to its fine ones."""
        block_size = free.shape[1]
        self.interpolation = interpolation(weights, fine.nodes, coarse, free)
        self.pairs, self._batches = _plan_product(fine, weights, coarse)
        self._transposed = np.arange(block_size**2).reshape(block_size, block_size).T.ravel()
        self.last = coarse.total * block_size <= MAX_COARSEST
        self.matrix = SymmetricMatrix(self.pairs, block_size, blocked=not self.last)

    def restrict(self, values: Array) -> Array:
        coarse = np.zeros((len(self.pairs), values.shape[1]))
        for batch in self._batches:
            half = batch.left @ values
            coarse[batch.targets] += batch.straight @ half + (batch.turned @ half).take(self._transposed, axis=1)
        self.matrix.fill_definite(coarse, SHIFT)
        return coarse


def _plan_product(fine: Pairs, weights: sparse.csr_array, coarse: Numbering) -> tuple[Pairs, list[_Batch]]:
    """The pairs of the coarse matrix, and the batches whose sum gives its values."""
    left, row_of_block, column_of_block = _left_product(fine, weights)
    terms = _Terms.of(weights, column_of_block)
    rows, columns = row_of_block[terms.blocks], terms.coarse_nodes
    # A term of C on the diagonal is in both triangles, and counts both straight and turned.
    in_upper = coarse.numbers[rows] <= coarse.numbers[columns]
    in_lower = coarse.numbers[rows] >= coarse.numbers[columns]
    pairs, pair_of_term = Pairs.collect(coarse, np.where(in_upper, rows, columns), np.where(in_upper, columns, rows))
    batches = []
    for first in range(0, left.shape[0], BATCH):
        some_left = left[first : first + BATCH]
        span = slice(*np.searchsorted(terms.blocks, np.array([first, first + BATCH], dtype=terms.blocks.dtype)))
        targets, target_of_term = distinct(pair_of_term[span].copy())
        block_of_term, shape = terms.blocks[span] - first, (len(targets), some_left.shape[0])
        straight, turned = (
            sparse.csr_array((terms.weights[span][some], (target_of_term[some], block_of_term[some])), shape)
            for some in (in_upper[span], in_lower[span])
        )
        batches.append(_Batch(some_left, straight, turned, targets))
    return pairs, batches


def _left_product(fine: Pairs, weights: sparse.csr_array) -> tuple[sparse.csr_array, Indices, Indices]:
    """The map from the fine pairs to the blocks of  P^T U,  and the coarse row and fine column of each block."""
    size = np.int64(weights.shape[0])
    terms = _Terms.of(weights, fine.rows)
    terms.weights[(fine.rows == fine.columns)[terms.blocks]] /= 2
    keys, block_of_term = distinct(terms.coarse_nodes * size + fine.columns[terms.blocks])
    rows, columns = (half.astype(np.int32) for half in np.divmod(keys, size))
    left = sparse.csr_array((terms.weights, (block_of_term, terms.blocks)), shape=(len(keys), len(fine)))
    return left, rows, columns


def build_levels(mesh: DistributedMesh, pairs: Pairs, free: Mask) -> list[GalerkinLevel]:
    """From fine to coarse. `free` has a row for each node, and says which of its unknowns are not fixed."""
    typical, sizes = _cell_sizes(mesh)
    nodes = _Nodes(pairs.nodes, mesh.points, sizes)
    # The spacing of the nodes that are coarsened next, in typical cells: a power of two, from the finest on.
    finest = max(mesh.ranks.min(sizes), 1e-2)
    scale = 2.0 ** np.ceil(np.log2(finest) - 0.01)
    levels: list[GalerkinLevel] = []
    if mesh.order == 2:
        corners, weights = mesh.from_corners()
        nodes = _Nodes(Numbering.agree(pairs.nodes.numbers[corners], mesh.ranks), mesh.points[corners], sizes[corners])
        levels.append(GalerkinLevel(pairs, weights, nodes.numbering, free))
        pairs, free = levels[-1].pairs, np.ones((len(corners), free.shape[1]), dtype=bool)
    while not (levels and levels[-1].last):
        weights, coarse = _coarsen(nodes, mesh, _grid_spacing(typical, scale), scale)
        scale *= 2
        # A grid that merges only the few finest nodes is not worth a level.
        if coarse.numbering.total <= max(0.6 * nodes.numbering.total, 3**mesh.dimension):
            levels.append(GalerkinLevel(pairs, weights, coarse.numbering, free))
            nodes, pairs = coarse, levels[-1].pairs
            free = np.ones((len(coarse.points), free.shape[1]), dtype=bool)
    return levels


def _cell_sizes(mesh: DistributedMesh) -> tuple[Array, Array]:
    """The typical cell's extent along each axis, and the cells around each node in those units: geometric means."""
    log_extents = np.log(np.stack([np.ptp(axis[mesh.cells], axis=1) for axis in mesh.points.T], axis=1))
    typical = np.exp(mesh.ranks.add(log_extents.sum(axis=0)) / mesh.cell_count)
    log_size_of_cell = (log_extents - np.log(typical)).mean(axis=1)
    cells_at_node = mesh.add_at_nodes(mesh.cells, np.ones(len(mesh.cells)))
    log_size_at_node = mesh.add_at_nodes(mesh.cells, log_size_of_cell) / cells_at_node
    return typical, np.exp(mesh.with_ghosts(log_size_at_node))


def _grid_spacing(typical: Array, scale: float) -> Array:
    """Twice the present spacing, as nearly cubic as doubling allows: stretched cells lose their short sides first."""
    side = 2 * scale * typical.min()
    doublings = np.rint(np.log2(side / typical))
    # The grid is never finer along an axis than the mesh is.
    return typical * 2.0 ** doublings.clip(min(np.log2(scale), 0))


def _multilinear(fractions: Array, strides: Indices) -> tuple[Indices, Array]:
    corners = np.array(list(product((0, 1), repeat=len(strides))))
    weights = [np.where(corner, fractions, 1 - fractions).prod(axis=1) for corner in corners]
    return corners @ strides, np.stack(weights, axis=1)


def _linear(fractions: Array, strides: Indices) -> tuple[Indices, Array]:
    """Within the Kuhn simplex that holds the point. On simplex meshes its sparser levels measure faster."""
    axes = np.argsort(-fractions, axis=1, kind="stable")
    weights = -np.diff(np.take_along_axis(fractions, axes, axis=1), axis=1, prepend=1, append=0)
    return np.pad(np.cumsum(strides[axes], axis=1), ((0, 0), (1, 0))), weights


def _coarsen(nodes: _Nodes, mesh: DistributedMesh, spacing: Array, scale: float) -> tuple[sparse.csr_array, _Nodes]:
    shape = tuple(np.floor((mesh.high - mesh.low) / spacing).astype(np.int64) + 4)
    strides = np.cumprod([1, *shape[:0:-1]])[::-1]
    corner, fractions = np.divmod(np.round((nodes.points - mesh.low) / spacing, 7), 1)
    offsets, values = (_linear if mesh.simplices else _multilinear)(fractions, strides)
    keys = (corner.astype(np.int64) @ strides)[:, None] + offsets
    is_coarse = nodes.sizes > 1.6 * scale
    keys[is_coarse], values[is_coarse] = -1 - nodes.numbering.numbers[is_coarse, None], np.eye(values.shape[1])[0]
    used = values > 1e-12
    rows = np.nonzero(used)[0].astype(np.int32)
    unique, first, columns = np.unique(keys[used], return_index=True, return_inverse=True)
    weights = sparse.csr_array((values[used], (rows, columns.astype(np.int32))))
    on_grid = mesh.low + spacing * np.stack(np.unravel_index(unique.clip(min=0), shape), axis=1)
    points = np.where(unique[:, None] < 0, nodes.points[rows[first]], on_grid)
    sizes = np.where(unique < 0, nodes.sizes[rows[first]], 2 * scale)
    return weights, _Nodes(Numbering.agree(unique, mesh.ranks), points, sizes)


def interpolation(weights: sparse.csr_array, fine: Numbering, coarse: Numbering, free: Mask) -> Any:
    mine = np.flatnonzero(fine.owners() == fine.ranks.rank)
    mine = mine[np.argsort(fine.numbers[mine])]
    rows = weights[mine]
    rows = sparse.csr_array((rows.data, coarse.numbers[rows.indices], rows.indptr), (fine.owned, coarse.total))
    expanded = sparse.kron(rows, sparse.eye_array(free.shape[1]), format="coo").tocsr()
    expanded.data *= np.repeat(free[mine].ravel(), np.diff(expanded.indptr))
    expanded.eliminate_zeros()
    return from_rows(expanded, coarse.owned * free.shape[1], fine.ranks)


def largest_eigenvalue(matrix: Any) -> float:
    """Of the matrix scaled by its diagonal, from a few Lanczos steps. The true one is a little larger."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.getPC().setType("jacobi")
    ksp.setTolerances(rtol=1e-12, max_it=15)
    ksp.setComputeSingularValues(True)
    solution, load = matrix.createVecs()
    matrix.getDiagonal(load)
    load.array_w[:] = np.sqrt(load.array_r) * np.random.default_rng(matrix.comm.rank).normal(size=load.local_size)
    ksp.solve(load, solution)
    largest = ksp.computeExtremeSingularValues()[0]
    for thing in (ksp, solution, load):
        thing.destroy()
    return float(largest)
