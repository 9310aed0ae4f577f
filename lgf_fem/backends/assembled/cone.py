"""The weights of the cone filter on any mesh, as a sparse matrix."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from lgf_fem.backends import TOO_WIDE, Mirror
from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.assembled.solver.matrix import Product, from_rows
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.runtime import memory

BYTES_PER_PAIR = 24


def cone(mesh: DistributedMesh, radius: float, mirrors: list[Mirror], *, flat: bool) -> Product:
    ranks, centres = mesh.ranks, mesh.centres
    first = sum(ranks.collect(len(centres))[: ranks.rank])
    places, numbers = centres, first + np.arange(len(centres))
    for axis, position in mirrors:
        near = np.abs(places[:, axis] - position) < radius
        images = places[near]
        images[:, axis] = 2 * position - images[:, axis]
        places, numbers = np.r_[places, images], np.r_[numbers, numbers[near]]
    boxes = ranks.collect((centres.min(axis=0) - radius, centres.max(axis=0) + radius))
    wanted = [np.all((places > low) & (places < high), axis=1) for low, high in boxes]
    received = ranks.exchange([(places[some], numbers[some]) for some in wanted])
    tree = KDTree(np.concatenate([some[0] for some in received]))
    columns = np.concatenate([some[1] for some in received])
    sample = centres[:: len(centres) // 200 + 1]
    pairs = ranks.sum(len(centres) * tree.query_ball_point(sample, radius, return_length=True).mean())
    memory.require(
        pairs * BYTES_PER_PAIR,
        min(memory.available_to(ranks), ranks.size * 2**31 * BYTES_PER_PAIR),
        *TOO_WIDE[flat],
    )
    batches = np.array_split(np.arange(len(centres)), min(int(pairs / ranks.size / 5e5) + 1, len(centres)))
    rows = sparse.vstack(
        [_kernel(centres[some], first + some, tree, columns, radius, mesh.cell_count, flat) for some in batches]
    )
    return Product(from_rows(sparse.csr_array(rows), len(centres), ranks, upper=True))


def _kernel(
    centres: Array, rows: Indices, tree: KDTree, columns: Indices, radius: float, total: int, flat: bool
) -> sparse.csr_array:
    pairs = KDTree(centres).sparse_distance_matrix(tree, radius, output_type="ndarray")
    pairs = pairs[rows[pairs["i"]] <= columns[pairs["j"]]]
    places = (pairs["i"].astype(np.int32), columns[pairs["j"]].astype(np.int32))
    weights = np.ones(len(pairs)) if flat else 1 - pairs["v"] / radius
    return sparse.csr_array((weights, places), shape=(len(centres), total))
