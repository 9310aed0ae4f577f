"""What the analysis of a solid part has found."""

from dataclasses import dataclass, field, replace
from math import isnan
from typing import Any, Self

import numpy as np

from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.core.ranks import Array
from lgf_fem.responses import CONSTRAINTS
from lgf_fem.responses.base import ConstraintKind

# A violation below this share is rounding, as when a whole region is filled to a fraction of 1.
ROUNDING = 1e-9
# How a check's `on` begins if its stress is that of a section.
NOMINAL = "the nominal stress of "
# The keys of what limits a part beside its constraints.
VOLUME_KEY = "problem.volume_fraction"
RULES_KEY = "problem.manufacturing"


@dataclass(frozen=True)
class ConstraintCheck:
    """A row of `limits` in verify.json."""

    key: str
    limit: float
    case: str | None
    value: float
    # The least favourable value on any mesh that was tried. It decides.
    worst: float
    # Whether the value must stay above the limit.
    lower: bool = False
    # For a stress: where the worst is, and the singular place that it is beside, if any.
    at: list[float] | None = None
    on: str | None = None
    # Its value on a finer mesh, if one was made.
    finer: float | None = None

    @property
    def kind(self) -> ConstraintKind:
        return kind_of(self.key)

    @property
    def violation(self) -> float:
        return (-1 if self.lower else 1) * (self.worst / self.limit - 1)

    @property
    def is_met(self) -> bool:
        return bool(self.violation <= ROUNDING)

    def with_finer(self, finer: Self) -> Self:
        """The finer mesh gives no modes, and tells nothing new of what depends on the shape alone."""
        if self.kind.needs_modes or self.kind.needs_buckling or not self.kind.needs_loads or isnan(finer.value):
            return self
        return replace(finer if finer.violation > self.violation else self, value=self.value, finer=finer.value)

    def with_earlier(self, worst: float, finer: float | None) -> Self:
        """With what an earlier verification of the same part has found."""
        known = replace(self, finer=finer if self.finer is None else self.finer)
        earlier = replace(known, worst=worst, at=None, on=None)
        return earlier if earlier.violation > self.violation + ROUNDING else known


@dataclass(frozen=True)
class HighStress:
    """For a constraint's key: the more stressed nodes of all ranks, and their stress over its limit."""

    key: str
    points: Array
    utilisation: Array


@dataclass(frozen=True)
class Overload:
    """A part's worst value over a limit that it exceeds, inverted for a lower one; and for a stress, where."""

    worst: float
    points: Array = field(default_factory=lambda: np.zeros(0))
    utilisation: Array = field(default_factory=lambda: np.zeros(0))
    # Whether the first of the points is the centre of a section, with its nominal stress.
    is_nominal: bool = False


@dataclass
class Analysis:
    """`figures` and `cases` are as in verify.json. `checks` are in the order of the optimizer's constraints."""

    mesh: DistributedMesh
    figures: dict[str, Any] = field(default_factory=dict)
    cases: dict[str, dict[str, Any]] = field(default_factory=dict)
    checks: list[ConstraintCheck] = field(default_factory=list)
    fields: dict[str, Array] = field(default_factory=dict)
    high_stresses: list[HighStress] = field(default_factory=list)

    @property
    def meets_limits(self) -> bool:
        return all(one.is_met for one in self.checks)

    def overloads(self) -> dict[str, Overload]:
        """By the keys of their constraints."""
        found = {}
        # A value of 0 is unknown, or that of a part which tips over. No more material would mend that.
        missed = (one for one in self.checks if not one.is_met and one.worst > 0)
        for check in sorted(missed, key=lambda one: one.violation):
            key, worst = check.key.rpartition(".")[0], check.worst / check.limit
            highs = [one for one in self.high_stresses if one.key == key]
            # A nominal stress is at no node, but has its place.
            at = np.reshape(check.at or [], (-1, 3))[:, self.mesh.frame.axes]
            points = np.concatenate([at, *(one.points for one in highs)])
            values = np.concatenate([[worst] * len(at), *(one.utilisation for one in highs)])
            # An earlier mesh may have shown more than any of these.
            values = values * max(worst / values.max(initial=1e-9), 1.0)
            found[key] = Overload(
                1 / worst if check.lower else worst, points, values, (check.on or "").startswith(NOMINAL)
            )
        return found


def kind_of(key: str) -> ConstraintKind:
    """From a check's key, such as `problem.constraints[0].max_stress`."""
    return CONSTRAINTS[key.rpartition(".")[2]]


def utilisation(constraint: int) -> str:
    """The name of the field that has this constraint's stress over its limit."""
    return f"utilisation_{constraint}"
