"""Joins triangles where the corner of one lies on the edge of another. The shape stays as it is."""

import numpy as np
import scipy  # its parts load at first use

from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry import simplices
from lgf_fem.geometry.cell_faces import repeats_a_node
from lgf_fem.geometry.cutting import split
from lgf_fem.geometry.serial_mesh import fingerprints

# Each round halves the corners that are left on an edge.
MAX_ROUNDS = 24


def open_edges(facets: Indices) -> Indices:
    edges = simplices.facets_of(facets)
    _, first, counts = np.unique(fingerprints(edges), return_index=True, return_counts=True)
    return edges[first[counts % 2 == 1]]


def stitched(points: Array, facets: Indices, within: float) -> tuple[Indices, Indices]:
    """Splits open edges at their T-junctions. Also returns the facet that each piece came from."""
    origins = np.arange(len(facets))
    for _ in range(MAX_ROUNDS):
        edges, nodes = _junctions(points, open_edges(facets), within)
        if not len(edges):
            break
        pieces, parents = split(facets, edges, len(points))
        pieces = np.r_[np.arange(len(points)), nodes][pieces]
        whole = ~repeats_a_node(pieces)
        facets, origins = pieces[whole], origins[parents[whole]]
    return facets, origins


def _junctions(points: Array, rim: Indices, within: float) -> tuple[Indices, Indices]:
    """The edges of the rim that have nodes of it on them, and for each the one that is nearest to its middle."""
    if not len(rim):
        return rim, rim[:, 0]
    nodes, middles = np.unique(rim), points[rim].mean(axis=1)
    along = points[rim[:, 1]] - points[rim[:, 0]]
    near = scipy.spatial.KDTree(points[nodes]).query_ball_point(middles, np.linalg.norm(along, axis=1) / 2)
    edge, node = np.repeat(np.arange(len(rim)), list(map(len, near))), nodes[np.concatenate(near).astype(int)]
    offsets = points[node] - middles[edge]
    is_on = np.linalg.norm(np.cross(offsets, simplices.unit(along)[edge]), axis=1) <= within
    found = np.flatnonzero(is_on & (rim[edge] != node[:, None]).all(axis=1))
    found = found[np.argsort(np.linalg.norm(offsets[found], axis=1), kind="stable")]
    found = found[np.unique(edge[found], return_index=True)[1]]
    return rim[edge[found]], node[found]


def without_flat_facets(points: Array, facets: Indices, within: float) -> tuple[Indices, Indices]:
    """Exporters close T-junctions with triangles that have no area. Also returns the origins, as `stitched` does."""
    corners = points[facets]
    areas = np.linalg.norm(simplices.area_vectors(corners), axis=1)
    kept = np.flatnonzero(2 * areas > within * simplices.longest_edges(corners))
    if len(kept) < len(facets):
        pieces, origins = stitched(points, facets[kept], 2 * within)
        if not len(open_edges(pieces)):
            return pieces, kept[origins]
    return facets, np.arange(len(facets))
