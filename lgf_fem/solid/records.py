"""What the analysis of a solid part has found."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.core.ranks import Array
from lgf_fem.responses import CONSTRAINTS
from lgf_fem.responses.base import ConstraintKind

# A violation below this share is rounding, as when a whole region is filled to a fraction of 1.
ROUNDING = 1e-9
# How a check's `on` begins if its stress is that of a section.
NOMINAL = "the nominal stress of "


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
        if self.kind.needs_modes or not self.kind.needs_loads:
            return self
        return replace(finer if finer.violation > self.violation else self, value=self.value, finer=finer.value)

    def with_earlier(self, worst: float, finer: float | None) -> Self:
        """With what an earlier verification of the same part has found."""
        known = replace(self, finer=finer if self.finer is None else self.finer)
        earlier = replace(known, worst=worst, at=None, on=None)
        return earlier if earlier.violation > self.violation + ROUNDING else known


@dataclass
class Analysis:
    """`figures` and `cases` are as in verify.json. `checks` are in the order of the optimizer's constraints."""

    mesh: DistributedMesh
    figures: dict[str, Any] = field(default_factory=dict)
    cases: dict[str, dict[str, Any]] = field(default_factory=dict)
    checks: list[ConstraintCheck] = field(default_factory=list)
    fields: dict[str, Array] = field(default_factory=dict)


def kind_of(key: str) -> ConstraintKind:
    """From a check's key, such as `problem.constraints[0].max_stress`."""
    return CONSTRAINTS[key.rpartition(".")[2]]


def utilisation(constraint: int) -> str:
    """The name of the field that has this constraint's stress over its limit."""
    return f"utilisation_{constraint}"
