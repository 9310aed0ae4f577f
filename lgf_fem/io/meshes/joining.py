"""Joins what files number apart, by where the nodes lie: the pieces of a mesh, and tags with nodes of their own."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry.serial_mesh import fingerprints
from lgf_fem.io.meshes.arrays import joined
from lgf_fem.io.meshes.parsed_mesh import ParsedMesh


def weld(parsed: ParsedMesh) -> None:
    """Make one node of those that coincide and have the same `merge_keys`. Node numbers must be positions."""
    if parsed.merge_keys is None or not parsed.dimension:
        return
    points = _in_space(parsed.points)
    tolerance = 1e-6 * _shortest_edge(parsed)
    # As a fourth coordinate, the merge keys keep apart the nodes that must not be merged.
    positions = np.column_stack([points, parsed.merge_keys * 4 * tolerance])
    distinct, distinct_of = np.unique(positions, axis=0, return_inverse=True)
    nearest = KDTree(distinct).query(distinct, k=8, distance_upper_bound=tolerance)[1]
    row, rank = np.nonzero(nearest < len(distinct))
    links = sparse.coo_array((np.ones(len(row)), (row, nearest[row, rank])), shape=(len(distinct), len(distinct)))
    cluster_of = connected_components(links, directed=False)[1][distinct_of]
    # From each node to the first node of its cluster.
    first = np.unique(cluster_of, return_index=True)[1][cluster_of]
    parsed.blocks = [replace(block, nodes=first[block.nodes]) for block in parsed.blocks]
    parsed.groups = [replace(group, corners=first[group.corners]) for group in parsed.groups]


def attach(parsed: ParsedMesh, tags: ParsedMesh) -> None:
    """Add the groups of `tags` to the mesh. Tags without nodes use the mesh's own numbers."""
    if not parsed.dimension:
        return
    if tags.dimension > parsed.dimension:
        raise InputError("its cells have more dimensions than the mesh's. Swap mesh.file and mesh.tags.")
    if not len(tags.points) and not np.array_equal(parsed.node_numbers, np.arange(len(parsed.points))):
        raise InputError("it has no nodes of its own, so it fits only the XDMF mesh that it was written with.")
    blocks = [replace(block, nodes=block.corners) for block in tags.blocks]
    groups = tags.groups
    alike = np.array_equal(parsed.node_numbers, tags.node_numbers) and np.array_equal(parsed.points, tags.points)
    if len(tags.points) and not alike:
        used = np.unique(joined(block.nodes for block in blocks))
        targets = _matching_corners(parsed, tags, used)
        blocks = [replace(block, nodes=targets[np.searchsorted(used, block.nodes)]) for block in blocks]
        groups = [group for group in groups if np.isin(group.corners, used).all()]
        groups = [replace(group, corners=targets[np.searchsorted(used, group.corners)]) for group in groups]
    own = np.concatenate([fingerprints(block.corners) for block in parsed.cells])
    for block in blocks:
        if block.dimension == parsed.dimension and not np.isin(fingerprints(block.nodes), own).all():
            raise InputError("its cells are not those of the mesh. Write the mesh and its tags from the same model.")
    parsed.tagged += [block for block in blocks if block.dimension < parsed.dimension]
    parsed.groups += groups


def _matching_corners(parsed: ParsedMesh, tags: ParsedMesh, used: Indices) -> Indices:
    """For each of the tags' nodes `used`, the number of the mesh's corner that coincides with it."""
    corners = np.unique(joined(block.corners for block in parsed.cells))
    known, wanted = _in_space(parsed.positions(corners)), _in_space(tags.positions(used))
    # A file with two coordinates says nothing of the height of its plane.
    shared = min(parsed.points.shape[1], tags.points.shape[1])
    if np.ptp(known[:, shared:], axis=0).any() or np.ptp(wanted[:, shared:], axis=0).any():
        shared = 3
    distances, nearest = KDTree(known[:, :shared]).query(wanted[:, :shared], k=2)
    tolerance = 1e-2 * _shortest_edge(parsed) + 2 * max(parsed.rounding, tags.rounding) * np.abs(known).max()
    for bad, fault in (
        (distances[:, 0] > tolerance, "where the mesh has no corner. Write the mesh and its tags from the same model"),
        (distances[:, 1] <= 2 * distances[:, 0], "where the mesh has several nodes. Write the tags with its nodes"),
    ):
        if bad.any():
            raise InputError(f"it has a node at ({', '.join(f'{x:.8g}' for x in wanted[bad.argmax()])}), {fault}.")
    return corners[nearest[:, 0]]


def _in_space(points: Array) -> Array:
    return np.pad(np.asarray(points, dtype=float), [(0, 0), (0, 3 - points.shape[1])])


def _shortest_edge(parsed: ParsedMesh) -> float:
    """Among the first edges of the cells, which is enough for a scale."""
    ends = parsed.positions(joined(block.nodes[:, :2] for block in parsed.cells))
    lengths = np.linalg.norm(ends[::2] - ends[1::2], axis=1)
    return float(lengths[lengths > 0].min()) if lengths.any() else 1.0
