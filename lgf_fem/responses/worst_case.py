"""The largest of the load cases' compliances, each times its weight.

Its stand-in is  (sum of  multiplier x value^p)^(1/p).  After each step the multipliers of the cases below the worst
decay, as in Lawson's algorithm (1961). So the cases that keep one end up equal, although p is small.
"""

import numpy as np

from lgf_fem.physics.equilibrium import Equilibrium, States
from lgf_fem.physics.response_value import ResponseValue
from lgf_fem.responses.base import Objective, weighted_sum

POWER = 8.0
# A multiplier changes by  (value / worst)^RATE  in a step, and stays above this share of the largest.
RATE, LEAST = 2.0, 1e-3


def objective(equilibrium: Equilibrium) -> Objective:
    cases = equilibrium.physics.cases
    names = [f"worst_case.{index}" for index in range(len(cases))]

    def worst(states: States) -> ResponseValue:
        compliances = np.array([one.value for one in states.compliances])
        values = compliances * [case.weight for case in cases]
        multipliers, relative = np.array([states.learned.get(name, 1.0) for name in names]), values / values.max()
        following = multipliers * relative**RATE
        states.lessons.update(zip(names, np.maximum(following / following.max(), LEAST).tolist(), strict=True))
        terms = multipliers * relative**POWER
        value = values.max() * terms.sum() ** (1 / POWER)
        gradient = weighted_sum(value * terms / terms.sum() / compliances, states.compliances).gradient
        return ResponseValue(value, gradient, float(values.max()))

    return worst
