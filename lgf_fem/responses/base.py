"""What a response is: a way to read a solved design."""

from collections.abc import Callable, Sequence

import numpy as np

from lgf_fem.core.ranks import Array
from lgf_fem.physics.equilibrium import Equilibrium, States
from lgf_fem.physics.response_value import ResponseValue
from lgf_fem.problems.topology.settings import Constraint

type Objective = Callable[[States], ResponseValue]
# The quantities that one constraint limits, such as one for each load case.
type Limited = Callable[[States], list[ResponseValue]]


def weighted_sum(weights: Sequence[float] | Array, readings: Sequence[ResponseValue]) -> ResponseValue:
    terms = list(zip(weights, readings, strict=True))
    value = sum(weight * reading.value for weight, reading in terms)
    return ResponseValue(value, np.sum([weight * reading.gradient for weight, reading in terms], axis=0))


def limited_cases(equilibrium: Equilibrium, constraint: Constraint) -> list[int]:
    return [index for index, case in enumerate(equilibrium.physics.cases) if constraint.case in (None, case.name)]
