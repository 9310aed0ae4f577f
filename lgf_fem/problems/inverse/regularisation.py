"""What an inversion adds to its misfit. No penalty depends on units, on cell size or on the number of knots.

For a field, with  r = log(field / start)  and the length of a cube with the mesh's volume:

    Tikhonov:  weight / 2  mean(r^2),       total variation:  weight  length  mean(|grad r|).

For a history:  weight / 2  mean(squared slope of its variables),  over a time of 1.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from lgf_fem.backends.assembled.mesh import DistributedMesh, dolfinx
from lgf_fem.backends.assembled.quadrature import shape_integrals
from lgf_fem.core.ranks import Array
from lgf_fem.optim.context import Adaptive, Context
from lgf_fem.optim.serialization import storable
from lgf_fem.optim.stages import Map, Pullback
from lgf_fem.problems.inverse.misfit import SensorMisfit
from lgf_fem.problems.inverse.unknowns.curve import Curve
from lgf_fem.problems.inverse.unknowns.field import UnknownField
from lgf_fem.problems.inverse.unknowns.joint import Unknowns

# A history's weight until one is chosen.
FIRST_SMOOTHING = 1e-5
# With a stated noise and no weight, a total variation of 1 adds this much to half of chi squared.
TOTAL_VARIATION_COST = 20.0
# Jumps of r below this are rounded off, so that the penalty has a gradient everywhere.
ROUNDING = 0.01


class Tikhonov:
    def __init__(self, mesh: DistributedMesh, start: Array, weight: float) -> None:
        self.ranks, self.start = mesh.ranks, start
        self.weights = weight * mesh.volumes / mesh.ranks.sum(mesh.volumes)

    def __call__(self, field: Array) -> tuple[Array, Pullback]:
        r = np.log(field / self.start)
        return np.array([self.ranks.dot(self.weights, r**2) / 2]), lambda seed: seed * self.weights * r / field


class TotalVariation:
    """For a field that is constant on cells it is the sum over inner facets of  area x |jump|."""

    def __init__(self, mesh: DistributedMesh, start: Array, weight: float) -> None:
        self.ranks, self.start = mesh.ranks, start
        topology, dimension = mesh.dolfinx_mesh.topology, mesh.dimension
        corners = mesh.entities(dimension - 1, ghosts=True)
        topology.create_connectivity(dimension, dimension - 1)
        self.facets = topology.connectivity(dimension, dimension - 1).array.reshape(len(mesh.cells), -1)
        self.buffer = dolfinx.la.vector(topology.index_map(dimension - 1))
        areas = shape_integrals(mesh.points, corners, dimension - 1).sum(axis=1)[self.facets]
        inner = self._both_sides(np.ones(len(start))) == 2
        self.weights = weight * inner * areas * mesh.ranks.sum(mesh.volumes) ** (1 / dimension - 1)

    def _both_sides(self, values: Array) -> Array:
        """For each cell and facet, the sum over the cells at that facet, on whichever rank."""
        sums = self.buffer.array
        sums[:] = np.bincount(self.facets.ravel(), np.repeat(values, self.facets.shape[1]), len(sums))
        self.buffer.scatter_reverse(dolfinx.la.InsertMode.add)
        self.buffer.scatter_forward()
        return sums[self.facets]

    def __call__(self, field: Array) -> tuple[Array, Pullback]:
        r = np.log(field / self.start)
        jumps = 2 * r[:, None] - self._both_sides(r)
        sizes = np.hypot(jumps, ROUNDING)
        value = self.ranks.sum(self.weights * (sizes - ROUNDING)) / 2
        return np.array([value]), lambda seed: seed * np.sum(self.weights * jumps / sizes, axis=1) / field


@storable
@dataclass(frozen=True)
class SmoothingWeight(Adaptive):
    """What was chosen for the history that is its owner."""

    value: float = FIRST_SMOOTHING


class Penalties:
    """A stage of the tape, from the values of all unknowns. `to_choose` are the histories without a weight."""

    def __init__(self, unknown: Unknowns, misfit: SensorMisfit | None) -> None:
        self.unknown = unknown
        self.of_fields: list[tuple[str, Map]] = []
        self.chosen_variations: dict[str, float] = {}
        self.unregularised: list[str] = []
        for block in unknown.blocks:
            if isinstance(block, UnknownField):
                self._add_field(block, misfit)
        self.histories = [block for block in unknown.blocks if isinstance(block, Curve) and block.is_history]
        self.to_choose = [block for block in self.histories if block.smoothing is None and misfit is not None]
        self.weights = self._weights_in(Context())

    def _add_field(self, block: UnknownField, misfit: SensorMisfit | None) -> None:
        tikhonov, variation = block.settings.tikhonov, block.settings.total_variation
        is_free = block.is_field and not tikhonov and variation is None
        if is_free and misfit is not None and misfit.noise.is_stated:
            variation = self.chosen_variations[f"total_variation_{block.name}"] = TOTAL_VARIATION_COST / misfit.scale
        elif is_free:
            self.unregularised.append(block.name)
        for penalty, weight in ((Tikhonov, tikhonov), (TotalVariation, variation)):
            self.of_fields += [(block.name, penalty(block.mesh, block.first, weight))] if weight else []

    def _weights_in(self, context: Context) -> dict[Curve, float]:
        chosen = {block: context.find(SmoothingWeight, block.name) or SmoothingWeight() for block in self.histories}
        return {block: one.value if block.smoothing is None else block.smoothing for block, one in chosen.items()}

    def under(self, context: Context) -> Self:
        """With the weights that have been chosen there."""
        weighted = copy(self)
        weighted.weights = self._weights_in(context)
        return weighted

    def are_chosen(self, context: Context) -> bool:
        return all(context.find(SmoothingWeight, block.name) for block in self.to_choose)

    def chosen(self) -> dict[str, float]:
        return self.chosen_variations | {f"smoothing_{block.name}": self.weights[block] for block in self.to_choose}

    def curvature(self, weights: Mapping[Curve, float]) -> Array:
        """The Hessian of the histories' penalties, over the few variables."""
        slices = self.unknown.among_few
        matrix = np.zeros((max((entries.stop for entries in slices.values()), default=0),) * 2)
        for block, weight in weights.items():
            matrix[slices[block], slices[block]] = weight * block.roughness()
        return matrix

    def __call__(self, joined: Array) -> tuple[Array, Pullback]:
        values, total, gradients = self.unknown.named(joined), 0.0, dict[str, Array]()
        for name, penalty in self.of_fields:
            value, pullback = penalty(values[name])
            total, gradients[name] = total + value[0], gradients.get(name, 0) + pullback(np.ones(1))
        for block, weight in self.weights.items():
            x = block.transform.variable(values[block.name])
            by_variable = weight * block.roughness() @ x
            total, gradients[block.name] = total + float(x @ by_variable) / 2, by_variable / block.transform(x)[1]
        gradient = self.unknown.joined(gradients)
        return np.array([total]), lambda seed: seed * gradient
