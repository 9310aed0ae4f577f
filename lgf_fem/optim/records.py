"""The data that the driver, the optimizers and the flow hand to each other.

Arrays hold a rank's owned entries and are never changed in place, so keeping a reference keeps a state.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal, Protocol

from lgf_fem.core.ranks import Array, Mask
from lgf_fem.optim.context import Adaptive, Context
from lgf_fem.optim.equations import FittedEquation
from lgf_fem.optim.serialization import storable

# What an optimizer remembers, by its own names.
type Moments = dict[str, Array | float]
type Kind = Literal["step", "accepted", "rejected", "repeat"]
# How an optimizer finds its step: along the gradient, with the Hessian, or variable by variable.
type Family = Literal["gradient", "newton", "design"]


class Hessian(Protocol):
    """What Newton's method needs of a Hessian once a variable meets a bound."""

    def times(self, vector: Array) -> Array: ...

    def solve(self, load: Array, free: Mask | None = None) -> Array:
        """With only the rows and columns of the `free` variables; the solution is 0 on the others."""


@dataclass(frozen=True)
class Evaluation:
    """What one solve tells."""

    objective: float
    gradient: Array
    # Solves a system with the Hessian. Only Newton's method asks for it; and for `hessian`, only under bounds.
    solve_hessian: Callable[[Array], Array] | None = None
    hessian: Hessian | None = None
    # The value and gradient of each constraint. A value of 0.01 exceeds its limit by 1%.
    constraints: tuple[tuple[float, Array], ...] = ()
    # Whether the point is as good as the data allow, so that the run should end on it.
    sufficient: bool = False
    # If the objective and the constraints are smooth aggregates, as of a peak: the values that they smooth. The
    # optimizer follows the gradients of the aggregates, and holds the true values to their limits.
    true_values: tuple[float, ...] | None = None
    # Changes to the adaptive state, which take effect if this point is kept.
    updates: Sequence[Adaptive] = ()
    # If the problem is far from linear: the share of its range that a variable should move at most.
    move_limit: float | None = None
    # For each constraint, if any is given: 0, or the fixed multiplier of one that is a penalty on the objective.
    multipliers: tuple[float, ...] = ()

    @property
    def values(self) -> tuple[float, ...]:
        """The true objective, and then each true constraint."""
        return self.true_values or (self.objective, *(value for value, _ in self.constraints))


@storable
@dataclass(frozen=True)
class Iterate:
    """A point on the optimizer's path, with all that the optimizer remembers on arriving there."""

    x: Array
    epoch: int = 0
    moments: Moments = field(default_factory=dict)


@storable
@dataclass(frozen=True)
class Sample:
    """A true evaluation, and the step that the optimizer takes from it."""

    x: Array
    epoch: int
    objective: float
    gradient: Array
    update: Array
    # How far the worst constraint exceeds its limit.
    violation: float = 0.0
    sufficient: bool = False
    context: Context = field(default_factory=Context)


@dataclass(frozen=True)
class Forecast:
    """Where the learned flow expects the optimizer to be after `horizon` more epochs."""

    iterate: Iterate
    horizon: int
    rank: int
    # The objective that the model expects there, if it models one.
    expected: float | None = None
    # The name of its model, and the equation if that is a fitted one.
    model: str = ""
    equation: FittedEquation | None = None


@storable
@dataclass(frozen=True)
class Record:
    """One solve: a row of the history. `horizon`, `rank`, `expected` and `model` are of the forecast it checked."""

    solve: int
    epoch: int
    kind: Kind
    objective: float
    seconds: float
    stage: int = 0
    horizon: int = 0
    rank: int = 0
    expected: float | None = None
    # How far the worst constraint exceeds its limit. None if the solve failed, or the history is too old to say.
    violation: float | None = None
    # The grid, as in `ContinuationState`.
    level: int = 0
    work: float = 1.0
    model: str = ""

    @property
    def is_forecast(self) -> bool:
        """A plain step that fails is rejected too. A history without models tells them apart as far as it can."""
        return self.kind == "accepted" or bool(self.model or self.horizon or self.rank)


def rounding(objective: float) -> float:
    """Objectives closer than this cannot be told apart."""
    return 2e-15 * abs(objective)
