"""The bodies of a voxel part: its sets of cells that hang together by their faces."""

import numpy as np
import scipy  # its parts load at first use, and most runs need none of these

from lgf_fem.backends import CellBody, Mirror
from lgf_fem.backends.voxel.blocks import to_corners
from lgf_fem.backends.voxel.mesh import VoxelMesh
from lgf_fem.core.ranks import Indices, Mask


def bodies(mesh: VoxelMesh, marks: Mask) -> list[CellBody]:
    """`marks` is over the owned nodes."""
    marked, ranks = np.flatnonzero(marks), mesh.ranks
    if mesh.cell_count == np.prod(mesh.block.counts):
        return [CellBody(mesh.low, mesh.high, marked)]
    found, (count, body_of_cell) = [], labelled(mesh, mesh.owned_cells)
    for body in range(1, count + 1):
        corners = to_corners((body_of_cell == body) & mesh.touching)
        spans = [mesh.coordinates(axis)[corners.any(axis=tuple({0, 1, 2} - {axis}))] for axis in (2, 1, 0)]
        low, high = (np.array([end(span) for span in spans]) for end in (ranks.min, ranks.max))
        found.append(CellBody(low, high, marked[corners[mesh.owned_nodes][marked]]))
    return found


def labelled(mesh: VoxelMesh, cells: Mask, *, by_corners: bool = False) -> tuple[int, Indices]:
    """The number of connected sets of some cells, and that of each cell and ghost from 1. The others have 0.

    `cells` is in the block's shape. Its ghosts count where the grid ends, and elsewhere are their owners'.
    """
    ranks, cells = mesh.ranks, cells.copy()
    mesh.block.halo.fill(cells)
    for axis, along in enumerate(mesh.block.cells):
        np.moveaxis(cells, axis, 0)[along.stop + 1 :] = False
    patch, count = scipy.ndimage.label(cells, np.ones((3, 3, 3)) if by_corners else None)
    counts = ranks.collect(count)
    patch[cells] += sum(counts[: ranks.rank])
    # A ghost joins its patch here to that of its owner.
    mesh.block.halo.fill(of_owner := patch.copy())
    differs = (of_owner != patch) & cells
    joined = np.concatenate(ranks.collect(np.unique(np.c_[patch[differs], of_owner[differs]], axis=0)))
    graph = scipy.sparse.csr_array((np.ones(len(joined)), tuple(joined.T)), shape=(sum(counts) + 1,) * 2)
    total, set_of_patch = scipy.sparse.csgraph.connected_components(graph, directed=False)
    return total - 1, set_of_patch[patch]


def pieces_and_voids(mesh: VoxelMesh, solid: Mask, mirrors: list[Mirror]) -> tuple[int, int]:
    """Pieces hang together by corners, and voids by faces. The outside lies all round, but not beyond a mirror."""
    block, material = mesh.block, mesh.on_block(solid, nodes=False)
    empty = ~material
    low, high = block.owned_by(block.place, nodes=False)
    for axis, position in mirrors:
        layers, is_upper = np.moveaxis(empty, 2 - axis, 0), position > (mesh.low[axis] + mesh.high[axis]) / 2
        if high[2 - axis] == block.counts[2 - axis] if is_upper else low[2 - axis] == 0:
            layers[block.cells[2 - axis].stop if is_upper else 0] = False
    spaces, labels = labelled(mesh, empty)
    is_open = mesh.ranks.add(np.bincount(labels[~mesh.present], minlength=spaces + 1))[1:] > 0
    return labelled(mesh, material, by_corners=True)[0], int(spaces - is_open.sum())
