"""A study's objective and constraints, set up on one equilibrium."""

from collections.abc import Iterator
from dataclasses import dataclass

from lgf_fem.physics.equilibrium import Equilibrium, States
from lgf_fem.physics.response_value import ResponseValue
from lgf_fem.responses.base import Constraint
from lgf_fem.responses.settings import Requirements


@dataclass(frozen=True)
class ConstraintValue:
    key: str
    constraint: Constraint
    response: ResponseValue

    def violation(self) -> ResponseValue:
        """The share by which it exceeds its limit. It is negative if the limit is met."""
        sign = -1.0 if self.constraint.is_lower else 1.0
        return self.response.times(sign / self.constraint.limit, plus=-sign)


class Responses:
    def __init__(self, equilibrium: Equilibrium, settings: Requirements) -> None:
        self.objective = settings.goal.on_density(equilibrium)
        self._constraints = settings.held_constraints
        self._functions = {key: one.kind.on_density(equilibrium, one, key) for key, one in self._constraints.items()}

    def constraints(self, states: States) -> Iterator[ConstraintValue]:
        for key, constraint in self._constraints.items():
            for response in self._functions[key](states):
                yield ConstraintValue(key, constraint, response)
