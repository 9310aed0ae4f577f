"""Compliance: the work  f . u  of a load case. For conduction it is a weighted mean temperature."""

from lgf_fem.physics.equilibrium import Equilibrium
from lgf_fem.problems.topology.settings import Constraint
from lgf_fem.responses.base import Limited, Objective, limited_cases, weighted_sum


def objective(equilibrium: Equilibrium) -> Objective:
    weights = [case.weight for case in equilibrium.physics.cases]
    return lambda states: weighted_sum(weights, states.compliances)


def limited(equilibrium: Equilibrium, constraint: Constraint, key: str) -> Limited:
    cases = limited_cases(equilibrium, constraint)
    return lambda states: [states.compliances[case] for case in cases]
