"""The highest temperature, of a design for conduction or of `problem.thermal`. It costs an adjoint solve for each case.

It counts from the coolest surroundings. Its aggregate is  (sum of temperature^p)^(1/p)  over the cells, which count
by their material; and without a `where`, over the heated nodes too.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from lgf_fem.core.ranks import Array
from lgf_fem.physics.interpolation import per_volume
from lgf_fem.physics.response_value import Partials, ResponseValue
from lgf_fem.responses.base import Constraint, ConstraintKind, Measurement, SolidPart

if TYPE_CHECKING:
    from lgf_fem.physics.equilibrium import Equilibrium, States

# The power p, at the start of the continuation and at its end.
POWERS = (30.0, 200.0)
# The peak is read in the cells that have this share of material.
MIN_MATERIAL = 0.3


class _OnDensity:
    def __init__(self, equilibrium: Equilibrium, constraint: Constraint, key: str) -> None:
        self.own, self.key, engine = equilibrium.conduction or equilibrium, key, equilibrium.engine
        physics = self.own.physics
        self.cases = [0] if equilibrium.conduction else constraint.cases_of(physics)
        # The peak lies where heat comes in, or on a support that is warmer than others.
        heated = np.any([case.load > 0 for case in physics.cases], axis=0)
        if physics.supports.prescribed is not None:
            heated |= physics.supports.prescribed.ravel() > 0
        self.region = constraint.where and engine.cells_at(constraint.where, f"{key}.where")
        self.heated = np.flatnonzero(heated & (constraint.where is None))

    def __call__(self, states: States) -> list[ResponseValue]:
        return [self._peak(states.conducted or states, case) for case in self.cases]

    def _peak(self, states: States, case: int) -> ResponseValue:
        engine, mesh, state = self.own.engine, self.own.mesh, states.vectors[case]
        ranks, volumes = mesh.ranks, mesh.volumes
        power = POWERS[0] * (POWERS[1] / POWERS[0]) ** states.context.progress
        counts = volumes / mesh.cell_size**mesh.dimension * (self.region() if self.region else 1.0)
        values = np.r_[per_volume(engine.integrate(state), volumes), state[self.heated]].clip(min=0)
        weights = np.r_[counts * states.density, np.ones(len(self.heated))]
        material = np.r_[states.density * (counts > 0), np.ones(len(self.heated))]
        peak = ranks.max(values[material >= min(MIN_MATERIAL, ranks.max(material))])
        if not (scale := ranks.max(values[weights > 0])) > 0:
            return ResponseValue(0.0, np.zeros(len(volumes)))
        powers: Array = np.minimum(values / scale, 1.0) ** (power - 1)
        total = ranks.dot(weights * powers, values / scale)
        by_values = total ** (1 / power - 1) * weights * powers
        heat = engine.spread(per_volume(by_values[: len(volumes)], volumes))
        heat[self.heated] += by_values[len(volumes) :]
        by_density = total ** (1 / power - 1) / power * counts * (powers * values)[: len(volumes)]
        sensitivity = by_density + states.sensitivity(self.key, {case: Partials(heat)}, 1.0)
        return ResponseValue(scale * total ** (1 / power), sensitivity, peak)


def _on_solid(solid: SolidPart, constraint: Constraint, key: str) -> list[Measurement]:
    mesh = solid.physics.mesh
    among = solid.nodes_in(constraint.where, f"{key}.where")[mesh.node_ids[: mesh.owned]] if constraint.where else True
    if is_empty := not mesh.ranks.any(among):
        mesh.notes.fail(f"{key}: this region holds so little of the part that its temperature has no value. Widen it.")
    peaks = [np.nan if is_empty else mesh.ranks.max(among * values) for values in solid.temperatures]
    return [Measurement(peaks[0])] if solid.physics.settings.thermal else list(constraint.in_each_case(solid, peaks))


KINDS = [
    ConstraintKind(
        key="max_temperature",
        description="The highest temperature within `where`, in conduction or under `problem.thermal`.",
        on_density=_OnDensity,
        on_solid=_on_solid,
        optional=["where", "case"],
        is_gradual=True,
        is_temperature=True,
        # A design can cut itself off from what is hot.
        max_gain=3.0,
    )
]
