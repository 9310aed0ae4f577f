"""Stress at the nodes, and its peak: everywhere, and where it is judged."""

from copy import copy
from dataclasses import dataclass
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl

from lgf_fem.core.ranks import Array, Mask
from lgf_fem.geometry import quadratic
from lgf_fem.solid.singularities import Singularities
from lgf_fem.solid.statics import Statics

# A peak is beside a singular place up to this many times the distance at which stress is judged.
MAX_BESIDE_DISTANCES = 1.5


@dataclass(frozen=True)
class Peak:
    value: float
    # Along the file's axes.
    point: list[float]
    # The singular place that it is on or beside, if any.
    cause: str | None


class Stresses:
    def __init__(self, statics: Statics, singularities: Singularities) -> None:
        mesh = statics.mesh
        self.statics, self.mesh, self.singularities = statics, mesh, singularities
        # Stress is best at the Gauss points, and is extrapolated from there within each cell.
        gauss = np.asarray(basix.make_quadrature(basix.CellType[mesh.shape], 2 if mesh.simplices else 4)[0])
        shapes = quadratic.element(mesh.shape, 1 if mesh.simplices else 2)
        nodes = quadratic.element(mesh.shape, 2).points
        self._to_nodes = shapes.tabulate(0, nodes)[0, ..., 0] @ np.linalg.pinv(shapes.tabulate(0, gauss)[0, ..., 0])
        self._gradient = dolfinx.fem.Expression(ufl.grad(statics.state), gauss)
        self._volumes = mesh.add_at_nodes(mesh.cells, mesh.volumes)
        self._ids = mesh.node_ids[: mesh.owned]

    def beside(self, singularities: Singularities) -> "Stresses":
        """The same with other singular places."""
        other = copy(self)
        other.singularities = singularities
        return other

    @property
    def clear(self) -> Mask:
        """The owned nodes that are far enough from all singular places for their stress to be judged."""
        return self.singularities.distances[self._ids] >= self.singularities.distance

    def gradients(self) -> Array:
        """Of the state that was set, by cell, Gauss point, component and axis."""
        cells, size = np.arange(len(self.mesh.cells), dtype=np.int32), self.statics.block_size
        return self._gradient.eval(self.mesh.dolfinx_mesh, cells).reshape(len(cells), -1, size, size)

    def at_nodes(self, gradients: Array) -> Array:
        """The stress tensors at the owned nodes, as means of the cells around each."""
        mesh, size = self.mesh, self.statics.block_size
        in_cells = np.einsum("nq,cqk->cnk", self._to_nodes, gradients.reshape(len(mesh.cells), -1, size**2))
        sums = [mesh.add_at_nodes(mesh.cells, mesh.volumes[:, None] * in_cells[..., k]) for k in range(size**2)]
        means, rise = (np.array(sums) / self._volumes).T.reshape(-1, size, size), self.statics.rise
        return self.statics.elasticity.stress_tensors(means, 0.0 if rise is None else rise.x.array[: mesh.owned])

    def samples(self, gradients: Array, at_nodes: Array) -> tuple[Array, Array]:
        """Points and their stress: each simplex's own mean, which is in equilibrium; in other cells, the nodes'."""
        mesh = self.mesh
        if not mesh.simplices:
            return mesh.points[: mesh.owned], at_nodes
        stresses = self.statics.elasticity.stress_tensors(gradients.mean(axis=1), self.statics.cell_rises())
        return mesh.points[mesh.cells].mean(axis=1), stresses

    def judged(self, values: Array) -> Array:
        """0 near singular places. A node just beyond them also gets the stress interpolated at the exact distance."""
        pairs = self.singularities
        whole = np.zeros(len(pairs.distances))
        whole[self._ids] = values
        outer, inner = (self.mesh.ranks.add(whole[nodes]) for nodes in (pairs.outer, pairs.inner))
        whole[:] = 0
        whole[pairs.outer] = outer + pairs.weights * (inner - outer)
        return np.maximum(self.clear * values, whole[self._ids])

    def largest(self, values: Array, among: Mask | None = None) -> Peak:
        """Over all ranks, of all owned nodes or of some. Its value is negative if there are none."""
        mesh, singular, own = self.mesh, self.singularities, Peak(-1.0, [], None)
        if len(nodes := np.arange(len(values)) if among is None else np.flatnonzero(among)):
            node = nodes[values[nodes].argmax()]
            is_beside = singular.distances[self._ids[node]] < MAX_BESIDE_DISTANCES * singular.distance
            cause = singular.places[singular.nearest[self._ids[node]]].cause if is_beside else None
            own = Peak(float(values[node]), mesh.frame.file_points(mesh.points[[node]])[0].tolist(), cause)
        return max(mesh.ranks.collect(own), key=lambda one: one.value)

    def at_singular_places(self, values: Array) -> list[dict[str, Any]]:
        """For each: the peak that this mesh shows within the distance, and where."""
        rows, nearest = [], self.singularities.nearest[self._ids]
        for index, place in enumerate(self.singularities.places):
            if (peak := self.largest(values, ~self.clear & (nearest == index))).point:
                rows.append({"key": place.key, "cause": place.cause, "at": peak.point, "stress": peak.value})
        return rows
