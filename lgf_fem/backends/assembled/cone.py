"""The weights of the cone filter on any mesh, as a sparse matrix."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from lgf_fem.backends import TOO_WIDE, Mirror
from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.assembled.solver.matrix import Product, from_rows
from lgf_fem.core.ranks import Indices
from lgf_fem.runtime import memory

BYTES_PER_PAIR = 24


def cone(mesh: DistributedMesh, radius: float, mirrors: list[Mirror], *, flat: bool) -> Product:
    ranks, centres = mesh.ranks, mesh.centres
    first = sum(ranks.collect(len(centres))[: ranks.rank])
    points, numbers = centres, first + np.arange(len(centres))
    for axis, position in mirrors:
        near = np.abs(points[:, axis] - position) < radius
        images = points[near]
        images[:, axis] = 2 * position - images[:, axis]
        points, numbers = np.r_[points, images], np.r_[numbers, numbers[near]]
    # Each rank gets the cells and mirror images that are within reach of its own.
    boxes = ranks.collect((centres.min(axis=0) - radius, centres.max(axis=0) + radius))
    wanted = [np.all((points > low) & (points < high), axis=1) for low, high in boxes]
    received = ranks.exchange([(points[some], numbers[some]) for some in wanted])
    tree = KDTree(np.concatenate([some[0] for some in received]))
    columns = np.concatenate([some[1] for some in received])
    sample = centres[:: len(centres) // 200 + 1]
    pairs = ranks.sum(len(centres) * tree.query_ball_point(sample, radius, return_length=True).mean())
    # PETSc counts a rank's entries in 32 bits.
    free_memory = min(memory.available_to(ranks), ranks.size * 2**31 * BYTES_PER_PAIR)
    memory.require(pairs * BYTES_PER_PAIR, free_memory, *TOO_WIDE[flat])

    def rows_of(cells: Indices) -> sparse.csr_array:
        near = KDTree(centres[cells]).sparse_distance_matrix(tree, radius, output_type="ndarray")
        near = near[first + cells[near["i"]] <= columns[near["j"]]]
        indices = near["i"].astype(np.int32), columns[near["j"]].astype(np.int32)
        weights = np.ones(len(near)) if flat else 1 - near["v"] / radius
        return sparse.csr_array((weights, indices), shape=(len(cells), mesh.cell_count))

    batches = np.array_split(np.arange(len(centres)), min(int(pairs / ranks.size / 5e5) + 1, len(centres)))
    rows = sparse.vstack([rows_of(cells) for cells in batches])
    return Product(from_rows(sparse.csr_array(rows), len(centres), ranks, upper=True))
