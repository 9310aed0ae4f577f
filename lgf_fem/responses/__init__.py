"""What is read off a solved design: the objective and the constraints. Each response is one file."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from lgf_fem.physics.equilibrium import Equilibrium, States
from lgf_fem.physics.response_value import ResponseValue
from lgf_fem.problems.topology.settings import Constraint
from lgf_fem.responses import compliance, displacement, frequency, stress, volume, worst_case
from lgf_fem.responses.base import Limited, Objective

# By the study's `objective`.
OBJECTIVES: dict[str, Callable[[Equilibrium], Objective]] = {
    "compliance": compliance.objective,
    "worst_case": worst_case.objective,
    "mass": volume.objective,
    "frequency": frequency.objective,
    "heat": compliance.objective,
    "mechanism": displacement.objective,
}
# By the key that holds a constraint's limit.
LIMITS: dict[str, Callable[[Equilibrium, Constraint, str], Limited]] = {
    "max_compliance": compliance.limited,
    "max_displacement": displacement.limited,
    "max_volume_fraction": volume.limited,
    "max_stress": stress.limited,
    "min_frequency": frequency.limited,
}


@dataclass(frozen=True)
class Bounded:
    """One quantity that a constraint limits. A constraint may have one for each load case."""

    key: str
    constraint: Constraint
    reading: ResponseValue

    def excess(self) -> ResponseValue:
        """The share by which it passes its limit."""
        sign = -1.0 if self.constraint.is_lower else 1.0
        return self.reading.times(sign / self.constraint.limit, plus=-sign)


class Responses:
    def __init__(self, equilibrium: Equilibrium) -> None:
        settings = equilibrium.physics.settings
        self.objective = OBJECTIVES[settings.objective](equilibrium)
        self.constraints: list[tuple[str, Constraint, Limited]] = []
        for index, constraint in enumerate(settings.constraints):
            key = f"problem.constraints[{index}]"
            self.constraints.append((key, constraint, LIMITS[constraint.kind](equilibrium, constraint, key)))
        self.stress_keys = [key for key, constraint, _ in self.constraints if constraint.max_stress]

    def bounded(self, states: States) -> Iterator[Bounded]:
        for key, constraint, limited in self.constraints:
            for reading in limited(states):
                # Verification may have found that the part is worse than its cells show.
                factor = states.learned.get(f"{key}.factor")
                yield Bounded(key, constraint, reading if factor is None else reading.times(float(factor)))
