"""What the driver asks of a problem."""

from typing import Any

from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.ranks import Array
from lgf_fem.optim.context import Context
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.records import Evaluation

# How models say that they cannot be evaluated at a point. Anything else is a fault in the model's code.
NUMERICAL_FAILURES = (ArithmeticError, RuntimeError, ValueError, AssertionError)


class Problem:
    """Anything that can be minimized: a start, a domain, and a solve."""

    start: Array
    domain: Domain
    # Whether it says of itself that its objective is a random sample, such as that of a batch.
    is_noisy = False

    def evaluate(self, x: Array, context: Context) -> Evaluation:
        raise NotImplementedError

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
