"""Stress at the nodes, and its peak: everywhere, and where it is judged."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import lgf_fem.backend  # noqa: F401

# isort: split
import basix
import dolfinx
import ufl

from lgf_fem.core.ranks import Array, Mask
from lgf_fem.geometry import quadratic
from lgf_fem.physics.elasticity import von_mises
from lgf_fem.solid.singularities import Singularities
from lgf_fem.solid.statics import Statics

# A peak is beside a singular place up to this many times the distance at which stress is judged.
BESIDE = 1.5


@dataclass(frozen=True)
class Peak:
    value: float
    # Along the file's axes.
    point: list[float]
    # The singular place that it is on or beside, if any.
    cause: str | None
    # The largest stress that is judged, if any is.
    clear: float | None = None


class Stresses:
    def __init__(self, statics: Statics, singularities: Singularities) -> None:
        self.statics, self.mesh, self.singularities = statics, (mesh := statics.mesh), singularities
        # Stress is best at the Gauss points, and is extrapolated from there within each cell.
        gauss = np.asarray(basix.make_quadrature(basix.CellType[mesh.shape], 2 if mesh.simplices else 4)[0])
        shapes, nodes = (
            quadratic.element(mesh.shape, 1 if mesh.simplices else 2),
            quadratic.element(mesh.shape, 2).points,
        )
        self._to_nodes = shapes.tabulate(0, nodes)[0, ..., 0] @ np.linalg.pinv(shapes.tabulate(0, gauss)[0, ..., 0])
        self._gradient = dolfinx.fem.Expression(ufl.grad(statics.state), gauss)
        self._volumes = mesh.add_at_nodes(mesh.cells, mesh.volumes)
        self._ids = mesh.node_ids[: mesh.owned]
        self.clear: Mask = singularities.distances[self._ids] >= singularities.distance

    def of_state(self) -> tuple[Array, Peak]:
        """The tensors at the owned nodes, as means of the cells around each, for the state that was set."""
        mesh, width = self.mesh, self.statics.width
        at_gauss = self._gradients_at_gauss()
        gradients = np.einsum("nq,cqk->cnk", self._to_nodes, at_gauss.reshape(len(mesh.cells), -1, width**2))
        means = [mesh.add_at_nodes(mesh.cells, mesh.volumes[:, None] * gradients[..., k]) for k in range(width**2)]
        tensors = self.statics.elasticity.stress_tensors((np.array(means) / self._volumes).T.reshape(-1, width, width))
        values = von_mises(tensors)
        peak, clear = self.largest(values, np.ones(len(values), bool)), self.largest(self.judged(values), self.clear)
        return tensors, replace(peak, clear=None if clear.value < 0 else clear.value)

    def samples(self, tensors: Array) -> tuple[Array, Array]:
        """Points and their stress: each simplex's own mean, which is in equilibrium; or the `tensors` at the nodes."""
        mesh, width = self.mesh, self.statics.width
        if not mesh.simplices:
            return mesh.points[: mesh.owned], tensors
        means = self._gradients_at_gauss().reshape(len(mesh.cells), -1, width, width).mean(axis=1)
        return mesh.points[mesh.cells].mean(axis=1), self.statics.elasticity.stress_tensors(means)

    def _gradients_at_gauss(self) -> Array:
        return self._gradient.eval(self.mesh.dolfinx_mesh, np.arange(len(self.mesh.cells), dtype=np.int32))

    def judged(self, values: Array) -> Array:
        """0 near singular places. The nodes just beyond them stand for the stress at just that distance too."""
        found, ids, pairs = self.clear * values, self._ids, self.singularities
        whole = np.zeros(len(pairs.distances))
        whole[ids] = values
        outer, inner = (self.mesh.ranks.add(whole[nodes]) for nodes in (pairs.outer, pairs.inner))
        whole[:] = 0
        whole[pairs.outer] = outer + pairs.weights * (inner - outer)
        return np.maximum(found, whole[ids])

    def largest(self, values: Array, among: Mask) -> Peak:
        """Of some owned nodes. Its value is negative if there are none."""
        mesh, singular, offer = self.mesh, self.singularities, Peak(-1.0, [], None)
        if among.any():
            node = np.flatnonzero(among)[values[among].argmax()]
            is_beside = singular.distances[self._ids[node]] < BESIDE * singular.distance
            cause = singular.places[singular.nearest[self._ids[node]]].cause if is_beside else None
            offer = Peak(float(values[node]), mesh.frame.file_points(mesh.points[[node]])[0].tolist(), cause)
        return max(mesh.ranks.collect(offer), key=lambda one: one.value)

    def at_singular_places(self, values: Array) -> list[dict[str, Any]]:
        """For each: the peak that this mesh shows within the distance, and where."""
        rows, nearest = [], self.singularities.nearest[self._ids]
        for index, place in enumerate(self.singularities.places):
            if (peak := self.largest(values, ~self.clear & (nearest == index))).point:
                rows.append({"key": place.key, "cause": place.cause, "at": peak.point, "stress": peak.value})
        return rows
