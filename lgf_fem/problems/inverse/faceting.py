"""The geometric error of a faceted mesh. Flat facets cut the corners of a round body, and refining keeps them flat.

To measure its effect on a fit, the surface is moved to where a smooth one through the same nodes lies on average.
"""

from copy import copy
from dataclasses import replace

import numpy as np
from scipy import sparse

from lgf_fem.backends.assembled.patch import Patch
from lgf_fem.backends.assembled.quadrature import normal_integrals, shape_integrals
from lgf_fem.backends.assembled.regions import Facets, Regions
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry.settings import Selector

# Facets that meet at more than this angle make an edge of the body, and are not on one smooth surface.
CREASE_ANGLE = np.radians(40)
# A surface is flat if no node moves by this share of a cell.
MIN_MOVE = 1e-5
# Keeps a node from sliding along a surface whose normals hardly differ.
RIDGE = 0.01
# By the number of a facet's corners: its edges, and the share of each edge's sag in its mean gap.
_EDGES = {2: ([(0, 1)], 2 / 3), 3: ([(0, 1), (0, 2), (1, 2)], 1 / 3), 4: ([(0, 1), (0, 2), (1, 3), (2, 3)], 1 / 3)}


def rounded(regions: Regions) -> "RoundedRegions | None":
    """None if the mesh has no facets that stand for a curve. Those of second order bend by themselves."""
    mesh, ranks = regions.mesh, regions.mesh.ranks
    if mesh.dimension == 1 or mesh.order == 2:
        return None
    corners, behind = mesh.boundary
    areas = normal_integrals(mesh.points, corners, mesh.centres[behind]).sum(axis=1)
    points, areas = (np.concatenate(ranks.collect(rows)) for rows in (mesh.points[corners], areas))
    ids, moves = _moves(np.concatenate(ranks.collect(mesh.node_ids[corners])), points, areas)
    if np.abs(moves).max() < MIN_MOVE * mesh.cell_size:
        return None
    index = np.searchsorted(ids, mesh.node_ids).clip(max=len(ids) - 1)
    return RoundedRegions(regions, mesh.points + moves[index] * (ids[index] == mesh.node_ids)[:, None])


def _moves(ids: Indices, points: Array, areas: Array) -> tuple[Indices, Array]:
    """The surface's nodes and their moves, from each facet's node ids, corner points, and normal times area."""
    count, dimension = ids.shape[1], areas.shape[1]
    nodes, node_of = np.unique(ids.ravel(), return_inverse=True)
    sizes = np.linalg.norm(areas, axis=1)
    normals = areas / sizes[:, None]
    # At each corner of each facet, the mean normal of the facets there that continue it smoothly.
    incidence = sparse.csr_array((np.ones(ids.size), (np.arange(ids.size), node_of)))
    # Pairs of facets' corners at one node. Corner c belongs to facet c // count.
    one, other = (incidence @ incidence.T).nonzero()
    is_smooth = np.sum(normals[one // count] * normals[other // count], axis=1) > np.cos(CREASE_ANGLE)
    smooth = sparse.csr_array((1.0 * is_smooth, (one, other // count))) @ areas
    smooth = (smooth / np.linalg.norm(smooth, axis=1, keepdims=True)).reshape(points.shape)
    # An arc's sag is an eighth of its chord times the angle that it turns by.
    edges, share = _EDGES[count]
    gaps = share / 8 * sum(np.sum((smooth[:, a] - smooth[:, b]) * (points[:, a] - points[:, b]), 1) for a, b in edges)
    # Each node moves so that all its facets gain their gaps, by least squares.
    matrices = incidence.T @ np.repeat((areas[:, :, None] * normals[:, None]).reshape(len(ids), -1), count, axis=0)
    matrices = matrices.reshape(-1, dimension, dimension)
    matrices += RIDGE * np.trace(matrices, axis1=1, axis2=2)[:, None, None] * np.eye(dimension)
    right_sides = incidence.T @ np.repeat(areas * np.asarray(gaps)[:, None], count, axis=0)
    return nodes, np.linalg.solve(matrices, right_sides[..., None])[..., 0]


class RoundedRegions(Regions):
    """What the study selects of its own mesh, on one whose nodes have moved a little."""

    def __init__(self, own: Regions, points: Array) -> None:
        moved = copy(own.mesh)
        moved.points = points
        moved.shape_integrals = shape_integrals(points, moved.cells, moved.dimension)
        moved.volumes = moved.shape_integrals.sum(axis=1)
        super().__init__(moved)
        self.own = own

    def nodes(self, where: list[Selector], key: str) -> Mask:
        return self.own.nodes(where, key)

    def whole_facets(self, where: list[Selector], key: str) -> Facets:
        return self.own.whole_facets(where, key)

    def surface(self, where: list[Selector], key: str) -> Patch:
        return self._stretched(self.own.surface(where, key))

    def volume(self, where: list[Selector], key: str) -> Patch:
        return self._stretched(self.own.volume(where, key))

    def _stretched(self, patch: Patch) -> Patch:
        after, before = (shape_integrals(one.mesh.points, patch.corners, patch.dimension) for one in (self, self.own))
        return replace(patch, integrals=patch.integrals * after / before)
