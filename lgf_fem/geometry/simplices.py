"""Points, segments, triangles and tetrahedra as plain arrays.

`rows` hold node numbers. `corners` hold positions, and are indexed by simplex, corner and axis.
"""

from itertools import combinations
from math import factorial

import numpy as np
import scipy  # its parts load at first use

from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry.serial_mesh import fingerprints

# By the number of corners: the facets of a simplex of positive volume, facing outwards.
FACETS = {2: [[1], [0]], 3: [[0, 1], [1, 2], [2, 0]], 4: [[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]]}


def determinants(matrices: Array) -> Array:
    """Of up to three rows. LAPACK takes several times as long for so few."""
    if matrices.shape[2] == 1:
        return matrices[:, 0, 0]
    if matrices.shape[2] == 2:
        return matrices[:, 0, 0] * matrices[:, 1, 1] - matrices[:, 0, 1] * matrices[:, 1, 0]
    return np.einsum("ca,ca->c", np.cross(matrices[:, 0], matrices[:, 1]), matrices[:, 2])


def volumes(corners: Array) -> Array:
    """With their signs, for simplices of the space's own dimension."""
    return determinants(corners[:, 1:] - corners[:, :1]) / (2 if corners.shape[2] == 2 else 6)


def area_vectors(corners: Array) -> Array:
    """Of facets: the normal times the area."""
    sides = corners[:, 1:] - corners[:, :1]
    return np.cross(sides[:, 0], sides[:, 1]) / 2 if corners.shape[2] == 3 else sides[:, 0, ::-1] * [1, -1]


def unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def normals(corners: Array) -> Array:
    return unit(area_vectors(corners))


def vertex_normals(points: Array, facets: Indices) -> Array:
    """The mean normal of the facets around each point, weighted by their areas."""
    sums = np.zeros_like(points)
    np.add.at(sums, facets, area_vectors(points[facets])[:, None])
    return unit(sums)


def longest_edges(corners: Array) -> Array:
    """Of segments or triangles."""
    return np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)


def sizes(corners: Array) -> Array:
    """Lengths, areas or volumes. A point has the size 1."""
    sides = corners[:, 1:] - corners[:, :1]
    return np.sqrt(np.abs(np.linalg.det(sides @ sides.transpose(0, 2, 1)))) / factorial(sides.shape[1])


def spread_over(corners: Array, count: int) -> tuple[Indices, Array]:
    """Seeded points that each stand for an equal share of the simplices; and first the simplex of each."""
    totals = np.cumsum(sizes(corners))
    rows = np.searchsorted(totals, (np.arange(count) + 0.5) / count * totals[-1])
    barycentric = np.random.default_rng(0).dirichlet(np.ones(corners.shape[1]), count)
    return rows, np.einsum("pk,pka->pa", barycentric, corners[rows])


def enclosed(corners: Array) -> float:
    """The volume within closed facets."""
    if not len(corners):
        return 0.0
    return float(np.sum(area_vectors(corners) * (corners[:, 0] - corners[0, 0])) / corners.shape[2])


def qualities(corners: Array) -> Array:
    """1 for a regular simplex and 0 for a flat one. One of the space's dimension that is inside out is negative."""
    dimension = corners.shape[1] - 1
    pairs = list(combinations(range(dimension + 1), 2))
    mean_square = sum(np.sum((corners[:, a] - corners[:, b]) ** 2, axis=1) for a, b in pairs) / len(pairs)
    regular = ((dimension + 1) / 2**dimension) ** 0.5 / factorial(dimension) * mean_square ** (dimension / 2)
    return (volumes(corners) if dimension == corners.shape[2] else sizes(corners)) / np.maximum(regular, 1e-300)


def oriented(points: Array, cells: Indices) -> Indices:
    """With positive volumes."""
    swapped = cells[:, [1, 0, *range(2, cells.shape[1])]]
    return np.where(volumes(points[cells])[:, None] < 0, swapped, cells)


def sides_of(rows: Indices, corners: int) -> Indices:
    """Each of the simplices' sides with so many corners, once, with its nodes in ascending order."""
    every = np.sort(rows[:, list(combinations(range(rows.shape[1]), corners))].reshape(-1, corners), axis=1)
    return every[np.unique(fingerprints(every), return_index=True)[1]]


def facets_of(rows: Indices) -> Indices:
    """With repeats. Row i belongs to the simplex  i // corners."""
    return rows[:, FACETS[rows.shape[1]]].reshape(-1, rows.shape[1] - 1)


def unshared(rows: Indices) -> Indices:
    """The indices of the rows whose nodes no other row has."""
    _, first, counts = np.unique(fingerprints(rows), return_index=True, return_counts=True)
    return np.sort(first[counts == 1])


def boundary(cells: Indices) -> Indices:
    facets = facets_of(cells)
    return facets[unshared(facets)]


def neighbours(rows: Indices) -> tuple[Indices, Indices, Indices]:
    """The pairs of simplices that share a side, and the nodes of that side."""
    sides = facets_of(rows)
    keys = fingerprints(sides)
    order = np.argsort(keys, kind="stable")
    equals_next = np.flatnonzero(keys[order[1:]] == keys[order[:-1]])
    first, second = order[equals_next], order[equals_next + 1]
    return first // rows.shape[1], second // rows.shape[1], sides[first]


def turns(points: Array, facets: Indices) -> tuple[Indices, Indices, Indices, Array]:
    """As `neighbours`, and the degrees by which the surface turns across each side."""
    left, right, sides = neighbours(facets)
    directions = normals(points[facets])
    cosines = np.sum(directions[left] * directions[right], axis=1)
    return left, right, sides, np.degrees(np.arccos(cosines.clip(-1, 1)))


def connected_sets(rows: Indices) -> Indices:
    """The connected component of each simplex, where those that share a side are joined."""
    return components(len(rows), *neighbours(rows)[:2])


def components(count: int, left: Indices, right: Indices) -> Indices:
    """The connected component of each of `count` items, in the graph whose edges join `left` to `right`."""
    links = scipy.sparse.coo_array((np.ones(len(left), dtype=bool), (left, right)), shape=(count, count))
    return np.asarray(scipy.sparse.csgraph.connected_components(links, directed=False)[1])


def compact(points: Array, rows: Indices) -> tuple[Array, Indices]:
    """Without the points that no row uses."""
    used: Mask = np.zeros(len(points), dtype=bool)
    used[rows] = True
    return points[used], (np.cumsum(used) - 1)[rows]


def weld(corners: Array, within: float = 0.0) -> tuple[Array, Indices]:
    """Points and rows for loose simplices. Corners within a distance of each other become one."""
    points, rows = np.unique(corners.reshape(-1, corners.shape[2]) + 0.0, axis=0, return_inverse=True)
    rows = rows.reshape(corners.shape[:2])
    if not within:
        return points, rows
    close = scipy.spatial.KDTree(points).query_pairs(within, output_type="ndarray")
    cluster = components(len(points), close[:, 0], close[:, 1])
    return points[np.unique(cluster, return_index=True)[1]], cluster[rows]


def from_entities(rows: Indices, dimension: int, *, around: bool = False) -> Indices:
    """Simplices for edges, triangles or quadrilaterals, whose corners go `around` or count along x and y."""
    if dimension != 2 or rows.shape[1] != 4:
        return rows
    ring = rows if around else rows[:, [0, 1, 3, 2]]
    # From the lowest node, as `simplex_split` cuts the faces of cells.
    ring = np.take_along_axis(ring, (ring.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
    return ring[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)
