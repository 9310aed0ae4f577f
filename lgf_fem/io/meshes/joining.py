"""Joins what files number apart, by where the nodes lie: the pieces of a mesh, and tags with nodes of their own."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry.serial_mesh import fingerprints
from lgf_fem.io.meshes.content import ParsedMesh


def weld(content: ParsedMesh) -> None:
    """Make one node of those that lie at one place and have the same `kin`. Node numbers must be positions."""
    if content.kin is None or not content.dimension:
        return
    points = _in_space(content.points)
    reach = 1e-6 * _shortest_edge(content)
    # As a fourth coordinate, kin keeps nodes apart that are not to be joined.
    places = np.column_stack([points, content.kin * 4 * reach])
    spots, spot_of = np.unique(places, axis=0, return_inverse=True)
    nearest = KDTree(spots).query(spots, k=8, distance_upper_bound=reach)[1]
    spot, rank = np.nonzero(nearest < len(spots))
    links = sparse.coo_array((np.ones(len(spot)), (spot, nearest[spot, rank])), shape=(len(spots), len(spots)))
    cluster_of = connected_components(links, directed=False)[1][spot_of]
    # From each node to the first node of its cluster.
    first = np.unique(cluster_of, return_index=True)[1][cluster_of]
    content.blocks = [replace(block, nodes=first[block.nodes]) for block in content.blocks]
    content.groups = [replace(group, corners=first[group.corners]) for group in content.groups]


def attach(content: ParsedMesh, tags: ParsedMesh) -> None:
    """Add the groups of `tags` to the mesh. Tags without nodes use the mesh's own numbers."""
    if not content.dimension:
        return
    if tags.dimension > content.dimension:
        raise InputError("its cells have more dimensions than the mesh's. Swap mesh.file and mesh.tags.")
    if not len(tags.points) and not np.array_equal(content.node_numbers, np.arange(len(content.points))):
        raise InputError("it has no nodes of its own, so it fits only the XDMF mesh that it was written with.")
    blocks = [replace(block, nodes=block.corners) for block in tags.blocks]
    groups = tags.groups
    if len(tags.points) and not _numbered_alike(content, tags):
        used = np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))
        targets = _match(content, tags, used)
        blocks = [replace(block, nodes=targets[np.searchsorted(used, block.nodes)]) for block in blocks]
        groups = [group for group in groups if np.isin(group.corners, used).all()]
        groups = [replace(group, corners=targets[np.searchsorted(used, group.corners)]) for group in groups]
    own = np.concatenate([fingerprints(block.corners) for block in content.cells])
    for block in blocks:
        if block.dimension == content.dimension and not np.isin(fingerprints(block.nodes), own).all():
            raise InputError("its cells are not those of the mesh. Write the mesh and its tags from the same model.")
    content.tagged += [block for block in blocks if block.dimension < content.dimension]
    content.groups += groups


def _numbered_alike(content: ParsedMesh, tags: ParsedMesh) -> bool:
    return np.array_equal(content.node_numbers, tags.node_numbers) and np.array_equal(content.points, tags.points)


def _match(content: ParsedMesh, tags: ParsedMesh, used: Indices) -> Indices:
    """For each of the tags' nodes `used`, the number of the mesh's corner at the same place."""
    corners = np.unique(np.concatenate([block.corners.ravel() for block in content.cells]))
    known, wanted = _in_space(content.positions(corners)), _in_space(tags.positions(used))
    # A file with two coordinates says nothing of the height of its plane.
    shared = min(content.points.shape[1], tags.points.shape[1])
    if np.ptp(known[:, shared:], axis=0).any() or np.ptp(wanted[:, shared:], axis=0).any():
        shared = 3
    distances, nearest = KDTree(known[:, :shared]).query(wanted[:, :shared], k=2)
    reach = 1e-2 * _shortest_edge(content) + 2 * max(content.rounding, tags.rounding) * np.abs(known).max()
    for bad, fault in (
        (distances[:, 0] > reach, "where the mesh has no corner. Write the mesh and its tags from the same model"),
        (distances[:, 1] <= 2 * distances[:, 0], "where the mesh has several nodes. Write the tags with its nodes"),
    ):
        if bad.any():
            raise InputError(f"it has a node at ({', '.join(f'{x:.8g}' for x in wanted[bad.argmax()])}), {fault}.")
    return corners[nearest[:, 0]]


def _in_space(points: Array) -> Array:
    return np.pad(np.asarray(points, dtype=float), [(0, 0), (0, 3 - points.shape[1])])


def _shortest_edge(content: ParsedMesh) -> float:
    """Among the first edges of the cells, which is enough for a scale."""
    ends = content.positions(np.concatenate([block.nodes[:, :2] for block in content.cells]).ravel())
    lengths = np.linalg.norm(ends[::2] - ends[1::2], axis=1)
    return float(lengths[lengths > 0].min()) if lengths.any() else 1.0
