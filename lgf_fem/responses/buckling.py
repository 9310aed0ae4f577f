"""The lowest factor on a load case at which the part buckles.

Its aggregate is  (sum of factor^-p)^(-1/p)  over the modes of all cases, so it is smooth where they meet. A design that
lets go of its load would not buckle at all. So the factor at which the strain becomes large counts as one more mode.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from lgf_fem.core.ranks import Array
from lgf_fem.physics.response_value import ResponseValue, weighted_sum
from lgf_fem.responses.base import (
    GUARD_KEY,
    Constrained,
    Constraint,
    ConstraintKind,
    Measurement,
    Objective,
    ObjectiveKind,
    SolidPart,
    Watched,
)

if TYPE_CHECKING:
    from lgf_fem.physics.equilibrium import Equilibrium, States

# The power p, at the start of the continuation and at its end.
POWERS = (16, 64)
# A factor that is above so many times its limit has no gradient, and is only estimated.
FAR = 2.0
# The same for the default guard. Many light parts have a factor near 2, and should not pay for it.
FAR_FROM_GUARD = 1.3
# Linear theory means nothing beyond this strain.
MAX_STRAIN = 0.2
# A hinge that turns a push into bending raises the linear factor, and ruins the part. So as an objective the factor is
# divided by this power of the compliance, over that at a usual strain.
SOFTNESS_POWER = 0.07
USUAL_STRAIN = 3e-4


class _Factor:
    def __init__(self, equilibrium: Equilibrium, cases: list[int], limit: float, key: str) -> None:
        from lgf_fem.physics.buckling import Stability

        is_guard = key == GUARD_KEY
        self.stability = Stability(equilibrium, key, is_guard=is_guard)
        self.floor = 1 / ((FAR_FROM_GUARD if is_guard else FAR) * limit)
        self.cases, self.limit, self.key = cases, limit, key
        physics, mesh = equilibrium.physics, equilibrium.mesh
        # That of the design space's box, strained all over by the most.
        box = physics.thickness * np.prod(mesh.high - mesh.low)
        self.max_compliance = box * physics.settings.material.young * MAX_STRAIN**2

    def __call__(self, states: States) -> ResponseValue:
        floor = 0.0 if states.context.find(Watched, self.key) else self.floor
        compliances = [states.compliances[case] for case in self.cases]
        of_strain = np.sqrt(np.abs([one.value for one in compliances]) / self.max_compliance)
        modes = self.stability.modes(states, self.cases, max(floor, 0.5 * of_strain.max()))
        top = max(one.top for one in modes.values())
        if max(top, of_strain.max()) < floor or not max(top, of_strain.max()):
            return ResponseValue(min(1 / max(top, 1e-100), 1e3 * self.limit), np.zeros(len(states.density)))

        top, power = max(top, of_strain.max()), float(np.interp(states.context.progress, (0, 1), POWERS))
        negligible = states.equilibrium.stiffness.tolerance

        def terms(inverses: Array) -> Array:
            powers = (inverses.clip(min=0) / top) ** power
            return powers * (powers > negligible)

        known = states.earlier.buckling
        fresh = {pair: one for pair, one in modes.items() if one is not known.get((self.key, *pair))}
        of_modes = {pair: found for pair, one in fresh.items() if (found := terms(one.inverses)).any()}
        total = terms(of_strain).sum() + sum(one.sum() for one in of_modes.values())
        # The derivative of the aggregate's logarithm by that of each inverse factor is minus its share of the total.
        weights = {pair: one / total / fresh[pair].inverses.clip(min=1e-300) for pair, one in of_modes.items()}
        by_logarithm = self.stability.sensitivity(states, weights)
        for term, compliance in zip(terms(of_strain), compliances, strict=True):
            by_logarithm += term / total / (2 * compliance.value) * compliance.sensitivity if term else 0.0
        aggregate = float(total ** (-1 / power) / top)
        return ResponseValue(aggregate, -aggregate * by_logarithm, 1 / top)


def _objective(equilibrium: Equilibrium) -> Objective:
    factor = _Factor(equilibrium, list(range(len(equilibrium.physics.cases))), np.inf, "problem.objective")

    def objective(states: States) -> ResponseValue:
        own, compliance = factor(states), weighted_sum([1.0] * len(factor.cases), states.compliances)
        softness = abs(compliance.value) / factor.max_compliance * (MAX_STRAIN / USUAL_STRAIN) ** 2
        if not softness:
            return own.times(-1.0)
        by_compliance = -SOFTNESS_POWER * own.value / compliance.value * compliance.sensitivity
        discounted = ResponseValue(own.value, own.sensitivity + by_compliance).times(-(softness**-SOFTNESS_POWER))
        return replace(discounted, true_value=-own.exact)

    return objective


def _on_density(equilibrium: Equilibrium, constraint: Constraint, key: str) -> Constrained:
    factor = _Factor(equilibrium, constraint.cases_of(equilibrium.physics), constraint.limit, key)
    return lambda states: [factor(states)]


def _on_solid(solid: SolidPart, constraint: Constraint, key: str) -> list[Measurement]:
    lowest = min(solid.buckling_factors[case] for case in constraint.cases_of(solid.physics))
    return [Measurement(lowest, constraint.case)]


KINDS = [
    ObjectiveKind(
        key="buckling",
        description="minus the lowest buckling factor.",
        on_density=_objective,
        figure="buckling_factor",
        is_maximized=True,
        needs_buckling=True,
        is_gradual=True,
    ),
    ConstraintKind(
        key="min_buckling_factor",
        description="The factor on each load case at which the part buckles.",
        on_density=_on_density,
        on_solid=_on_solid,
        optional=["case"],
        needs_buckling=True,
        is_gradual=True,
        # A design can take load off a slender place.
        max_gain=1.5,
        power=2.0,
        advice="Check the units, or enlarge the design space. If guides hold a sheet or the part's planes of symmetry, "
        "say so with problem.held_in_plane or problem.held_on_symmetry.",
    ),
]
