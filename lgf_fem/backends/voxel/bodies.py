"""The bodies of a voxel part: its sets of cells that hang together by their faces."""

import numpy as np
import scipy  # its parts load at first use, and most runs need none of these

from lgf_fem.backends import CellBody
from lgf_fem.backends.voxel.blocks import to_corners
from lgf_fem.backends.voxel.mesh import VoxelMesh
from lgf_fem.core.ranks import Indices, Mask


def bodies(mesh: VoxelMesh, marks: Mask) -> list[CellBody]:
    """`marks` is over the owned nodes."""
    marked, ranks = np.flatnonzero(marks), mesh.ranks
    if mesh.cell_count == np.prod(mesh.block.counts):
        return [CellBody(mesh.low, mesh.high, marked)]
    found, (count, body_of_cell) = [], _label(mesh)
    for body in range(1, count + 1):
        corners = to_corners(body_of_cell == body)
        spans = [mesh.coordinates(axis)[corners.any(axis=tuple({0, 1, 2} - {axis}))] for axis in (2, 1, 0)]
        low, high = (np.array([end(span) for span in spans]) for end in (ranks.min, ranks.max))
        found.append(CellBody(low, high, marked[corners[mesh.owned_nodes][marked]]))
    return found


def _label(mesh: VoxelMesh) -> tuple[int, Indices]:
    """Their number, and the body of each cell that touches an owned node, from 1. Absent cells have 0."""
    ranks = mesh.ranks
    patch, count = scipy.ndimage.label(mesh.owned_cells)
    counts = ranks.collect(count)
    patch[mesh.owned_cells] += sum(counts[: ranks.rank])
    mesh.block.halo.fill(patch)
    # Patches of different ranks are one body where they share a face.
    pairs = []
    for axis in range(3):
        ghosts, first_owned = np.moveaxis(patch, axis, 0)[:2]
        pairs.append(np.unique(np.c_[ghosts.ravel(), first_owned.ravel()], axis=0))
    joined = np.concatenate(ranks.collect(np.concatenate(pairs)))
    joined = joined[joined.all(axis=1)]
    graph = scipy.sparse.csr_array((np.ones(len(joined)), tuple(joined.T)), shape=(sum(counts) + 1,) * 2)
    total, body_of_patch = scipy.sparse.csgraph.connected_components(graph, directed=False)
    return total - 1, body_of_patch[patch] * mesh.touching
