"""The part of a mesh's edges, faces or cells that a region holds, and integrals over it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lgf_fem.backends.assembled import quadrature
from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry import clipping
from lgf_fem.geometry.clipping import Clipped, Extent


@dataclass(frozen=True)
class Patch:
    """The entities that it holds whole come first, and then those that its boundary cuts."""

    mesh: DistributedMesh
    dimension: int
    # Their indices among the entities that it was taken from, and their nodes.
    entities: Indices
    corners: Indices
    # For each entity and node, the integral of the shape function over what it holds.
    integrals: Array
    cut: Clipped

    @classmethod
    def of(
        cls, mesh: DistributedMesh, rows: Indices, dimension: int, region: list[tuple[Extent, Mask]], *, section: bool
    ) -> Self:
        held, rest = clipping.sort_entities(mesh.points, rows, region, section=section)
        whole = np.flatnonzero(held)
        vectors = np.zeros((0, rows.shape[1], mesh.dimension))
        cut = Clipped(whole[:0], vectors[..., 0], vectors, vectors)
        if any(among.any() for _, among in rest):
            cut = clipping.clip(mesh.points, rows, quadrature.element(dimension, rows.shape[1]), rest, mesh.cell_size)
        integrals = np.r_[quadrature.shape_integrals(mesh.points, rows[whole], dimension), cut.weights]
        entities = np.r_[whole, cut.entities]
        return cls(mesh, dimension, entities, rows[entities], integrals, cut)

    @property
    def _whole_count(self) -> int:
        return len(self.entities) - len(self.cut.entities)

    @property
    def behind(self) -> Indices:
        """For facets of the surface, the cell behind each."""
        return self.mesh.boundary[1][self.entities]

    @property
    def held_shares(self) -> Array:
        """Of each entity's size."""
        sizes = quadrature.shape_integrals(self.mesh.points, self.corners, self.dimension)
        return np.asarray(self.integrals.sum(axis=1) / sizes.sum(axis=1))

    def weights(self, *, lumped: bool = False) -> Array:
        """The integral of each owned node's shape function.

        At second order that can be negative, which no spring, mass or film may be. If `lumped`, such an entity keeps
        its sum and its centre: a whole one gives all to its other nodes, and a cut one all to its corners.
        """
        integrals = self.integrals
        if lumped and (integrals < 0).any():
            whole, cut = integrals[: self._whole_count], self.cut.weights
            positive = whole.clip(min=0)
            linear = quadrature.from_corners(quadrature.element(self.dimension, cut.shape[1]))
            at_corners = np.pad(cut @ linear, ((0, 0), (0, cut.shape[1] - linear.shape[1])))
            integrals = np.r_[
                positive * (whole.sum(axis=1) / positive.sum(axis=1))[:, None],
                np.where((cut < 0).any(axis=1)[:, None], at_corners, cut),
            ]
        return self.mesh.add_at_nodes(self.corners, integrals)

    def nodes(self) -> Mask:
        """The owned ones that have a share in it."""
        has_share = np.r_[np.ones((self._whole_count, self.corners.shape[1])), self.cut.weights != 0]
        return self.mesh.add_at_nodes(self.corners, has_share) > 0

    def sample_points(self) -> Array:
        """For each owned node, where to evaluate a load that varies in space.

        A formula need not hold outside its region, so a node of a cut entity moves to the centre of its share. At
        second order shares change sign and have no such centre, and the formula is interpolated between the nodes.
        """
        mesh, corners = self.mesh, self.corners[self._whole_count :]
        moments = np.stack([mesh.add_at_nodes(corners, along) for along in np.moveaxis(self.cut.moments, 2, 0)], axis=1)
        weights = self.weights()[:, None]
        shifts = np.divide(moments, weights, out=np.zeros(moments.shape), where=weights > 0)
        return mesh.points[: mesh.owned] + shifts * (mesh.order == 1)

    def normals(self) -> Array:
        """For facets of the surface: each owned node's integral times the outward normal."""
        mesh, whole = self.mesh, self._whole_count
        normals = quadrature.normal_integrals(mesh.points, self.corners, mesh.centres[self.behind])
        agreement = np.sum(normals[whole:].sum(axis=1) * self.cut.normals.sum(axis=1), axis=1)
        normals[whole:] = np.sign(agreement)[:, None, None] * self.cut.normals
        return np.stack([mesh.add_at_nodes(self.corners, along) for along in np.moveaxis(normals, 2, 0)], axis=1)

    def spread(self, values: Array) -> Array:
        """For cells, as in `backends.Volume`."""
        return self.mesh.add_at_nodes(self.corners, self.integrals * values[self.entities, None])

    def integrate(self, values: Array) -> Array:
        found = np.zeros(len(self.mesh.cells))
        found[self.entities] = np.einsum("ck,ck->c", self.mesh.with_ghosts(values)[self.corners], self.integrals)
        return found
