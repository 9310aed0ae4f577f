"""What the driver asks of a problem."""

from typing import Any, Protocol

from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.ranks import Array
from lgf_fem.optim.context import Context
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.records import Evaluation
from lgf_fem.optim.stages import Pullback

# How models say that they cannot be evaluated at a point. Anything else is a fault in the model's code.
NUMERICAL_FAILURES = (ArithmeticError, RuntimeError, ValueError, AssertionError)


class Split(Protocol):
    """A solve as two stages: from the variables to a field between 0 and 1, which is cheap, and then the physics."""

    # Of the last solve that was kept: the field, and the objective's derivative by it.
    field: Array
    sensitivity: Array
    # What each entry of the field weighs.
    volumes: Array
    # Whether the physics costs as much as dozens of the optimizer's steps.
    is_dear: bool

    def through(self, x: Array, context: Context) -> tuple[Array, Pullback]: ...

    def move_limit(self, context: Context) -> float: ...

    def on_variables(self, field: Array) -> Array:
        """The mean of a field around each variable."""

    def from_variables(self, values: Array) -> Array: ...


class Problem:
    """Anything that can be minimized: a start, a domain, and a solve."""

    start: Array
    domain: Domain
    # Whether it says of itself that its objective is a random sample, such as that of a batch.
    is_noisy = False

    def evaluate(self, x: Array, context: Context) -> Evaluation:
        raise NotImplementedError

    def split(self) -> Split | None:
        """If the last solve that was kept can be seen so."""
        return None

    def snapshot(self) -> Any:
        """What the last solve left behind, such as a tape and a warm start."""
        return None

    def restore(self, snapshot: Any) -> None:
        """Undo every solve since the snapshot."""


def try_solve(problem: Problem, x: Array, context: Context, usual_seconds: float) -> Evaluation | str:
    """The evaluation, or the reason why there is none. All ranks learn of a failure on any.

    A forecast may lie where the model breaks down, so there any numerical failure is only a reason.
    """
    error, ranks = None, problem.domain.ranks
    try:
        evaluation = problem.evaluate(x, context)
    except Exception as caught:
        error = caught
    if not ranks.agree_on_failure(error, patience=10 + 10 * usual_seconds):
        return evaluation
    expected = NUMERICAL_FAILURES if context.is_forecast else SolveError
    is_fatal = error is not None and (isinstance(error, InputError) or not isinstance(error, expected))
    reason = next(text for text in ranks.collect(error and (str(error) or repr(error))) if text)
    if ranks.any(is_fatal):
        raise error or RuntimeError(f"The solve failed on another rank: {reason}")
    return reason
