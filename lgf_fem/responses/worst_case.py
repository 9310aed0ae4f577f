"""The largest of the load cases' compliances, each times its weight.

Its aggregate is  (sum of  multiplier x value^p)^(1/p).  After each step the multipliers of the cases below the worst
decay, as in Lawson's algorithm (1961). So the cases that keep one end up equal, although p is small.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from lgf_fem.optim.context import Adaptive
from lgf_fem.optim.serialization import storable
from lgf_fem.physics.response_value import ResponseValue, weighted_sum
from lgf_fem.responses.base import ObjectiveKind

if TYPE_CHECKING:
    from lgf_fem.physics.equilibrium import States

POWER = 8.0
# In each step a multiplier changes by  (value / worst)^DECAY_POWER.
DECAY_POWER = 2.0
# As a share of the largest.
MIN_MULTIPLIER = 1e-3


@storable
@dataclass(frozen=True)
class CaseMultiplier(Adaptive):
    """Its owner is the number of its load case."""

    value: float = 1.0


def _worst(states: States) -> ResponseValue:
    cases = states.equilibrium.physics.cases
    compliances = np.array([one.value for one in states.compliances])
    values = compliances * [case.weight for case in cases]
    stored = [states.context.find(CaseMultiplier, str(index)) or CaseMultiplier() for index in range(len(cases))]
    multipliers, relative = np.array([one.value for one in stored]), values / values.max()
    decayed = multipliers * relative**DECAY_POWER
    following = np.maximum(decayed / decayed.max(), MIN_MULTIPLIER).tolist()
    states.updates += [CaseMultiplier(value, owner=str(index)) for index, value in enumerate(following)]
    terms = multipliers * relative**POWER
    aggregate = values.max() * terms.sum() ** (1 / POWER)
    sensitivity = weighted_sum(aggregate * terms / terms.sum() / compliances, states.compliances).sensitivity
    return ResponseValue(aggregate, sensitivity, float(values.max()))


KINDS = [
    ObjectiveKind(
        key="worst_case",
        description="the largest compliance of any load case.",
        on_density=lambda equilibrium: _worst,
        is_gradual=True,
        is_thermal=None,
    )
]
