"""`minimize`: the driver, for a function or a reduced functional."""

import sys
import warnings
from collections.abc import Callable, Generator, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from lgf_fem.core.errors import InputError
from lgf_fem.optim.adapters.constrained import Constrained
from lgf_fem.optim.adapters.function import FunctionProblem
from lgf_fem.optim.adapters.noise import NoiseTest
from lgf_fem.optim.adapters.vectors import ArrayLayout, VecLayout, is_petsc
from lgf_fem.optim.driver import Driver
from lgf_fem.optim.equations import FittedEquation
from lgf_fem.optim.flow.auto import Auto
from lgf_fem.optim.flow.forecasts import CheckedForecast, checked_forecasts
from lgf_fem.optim.flow.policy import Flow
from lgf_fem.optim.optimizers.adam import Adam
from lgf_fem.optim.optimizers.base import Optimizer
from lgf_fem.optim.problem import Problem
from lgf_fem.optim.records import Record
from lgf_fem.optim.state import Status, StoppingCriteria
from lgf_fem.runtime import threads

DEFAULT_SOLVES = 1000
# A constraint is met if its value is at most this.
FEASIBILITY_TOL = 1e-6
# A plain step to a point that the model rejects is halved so often.
MAX_BACKTRACKS = 10


@dataclass(frozen=True)
class Result:
    """Where a run stands. `objective` is a true value at `x`; `status` is None while the run goes on.

    `x` is the best point that was solved. Of a noisy objective it is the last one that was kept.
    """

    x: Any
    objective: float
    solves: int
    epochs: int
    status: Status | None
    history: list[Record] = field(repr=False)
    # How far the worst constraint exceeds its limit at `x`.
    violation: float = 0.0
    _equations: Sequence[FittedEquation] = field(default=(), repr=False, compare=False)

    @cached_property
    def forecasts(self) -> list[CheckedForecast]:
        return checked_forecasts(self.history, self._equations)

    @property
    def fun(self) -> float:
        """SciPy's name for the objective."""
        return self.objective

    @property
    def success(self) -> bool:
        return self.status is Status.CONVERGED


def minimize(
    f: Any,
    x0: Any = None,
    *,
    optimizer: Optimizer | None = None,
    flow: Flow[Any] | None = Auto(),  # noqa: B008 (it holds no state)
    max_solves: int | None = None,
    max_epochs: int | None = None,
    tolerance: float = 1e-8,
    bounds: Any = None,
    volume: tuple[Any, float] | None = None,
    constraints: Callable[[Any], Any] | None = None,
    callback: Callable[[Result], object] | None = None,
    noisy: bool | None = None,
) -> Result:
    """Minimize `f`, following the learned flow in place of solves where it pays.

    Args:
        f: `f(x)` returns `(value, gradient)`, for Newton `(value, gradient, hessian)`; `x` has the type
            of `x0`. Or a `pyadjoint.ReducedFunctional`, whose controls give the start.
        x0: a NumPy array or a PETSc `Vec`. It is not changed.
        optimizer: the base optimizer; by default `Adam(lr=0.01)`.
        flow: `Auto()`, `Scheduled(...)`, or None for the plain optimizer.
        max_solves: the most calls of `f`; 1000 if neither budget is given.
        max_epochs: the most steps of the optimizer, true or forecast.
        tolerance: how nearly stationary a feasible point must be for `converged`; 0 runs to the budget.
        bounds: `(low, high)`, each None, a number or a vector like `x`. Or as in SciPy: a `Bounds`, or a
            `(low, high)` pair for each variable.
        volume: `(weights, total)` holds `weights . x = total`, as OC needs. It takes finite bounds.
        constraints: for MMA, `constraints(x)` returns a list of `(value, gradient)`. Each value must end at
            or below 0, and is best scaled like `quantity / limit - 1`.
        callback: called on all ranks after each solve with the `Result` so far. True stops the run.
        noisy: whether `f` is a random sample, as on batches. By default a repeated solve tells, if it matters.
    """
    if noisy not in (True, False, None):
        raise InputError(f"noisy must be True, False or None, not {noisy!r:.60}.")
    if max_solves is None and max_epochs is None:
        max_solves = DEFAULT_SOLVES
    criteria = StoppingCriteria(max_solves, max_epochs, tolerance, FEASIBILITY_TOL, MAX_BACKTRACKS)
    problem = _adapt(f, x0, bounds, may_couple=volume is None and getattr(optimizer, "family", None) != "design")
    if volume is not None or constraints is not None:
        problem = Constrained(problem, volume, constraints)
    problem.is_noisy = bool(noisy)
    ranks = problem.domain.ranks
    driver = Driver(problem.start, problem.domain, Adam(0.01) if optimizer is None else optimizer, flow, criteria)

    def result(status: Status | None) -> Result:
        state, end = driver.state, driver.result
        assert state.current is not None
        x, history = problem.layout.write(end.x), state.history[:]
        return Result(
            x, end.objective, len(history), state.current.epoch, status, history, end.violation, state.equations
        )

    factors = nullcontext() if problem.domain.coupling is None else closing(problem.domain.coupling)
    with threads.limit_for(ranks.size), factors, closing(_solves(driver, problem, noisy)) as statuses:
        for status in statuses:
            if callback is not None and ranks.any(bool(callback(result(status)))):
                break
    if driver.failure is not None:
        warnings.warn(f"The run diverged: {driver.failure} {Status.DIVERGED.advice}", RuntimeWarning, 2)
    if driver.status is Status.INFEASIBLE:
        warnings.warn(Status.INFEASIBLE.advice, RuntimeWarning, 2)
    return result(driver.status or Status.STOPPED)


def _solves(driver: Driver, problem: Problem, noisy: bool | None) -> Generator[Status | None]:
    """The status after each solve, be it a step or a repeat."""
    noise = NoiseTest(driver, problem, is_declared=noisy is not None, is_constrained=isinstance(problem, Constrained))
    with closing(driver.run(problem)) as records:
        for _ in records:
            if noise.is_due:
                yield None
                noise.measure()
            yield driver.status


def _adapt(f: Any, x0: Any, bounds: Any, *, may_couple: bool) -> Any:
    if "pyadjoint" in sys.modules and isinstance(f, sys.modules["pyadjoint"].ReducedFunctional):
        from lgf_fem.optim.adapters.functional import ReducedFunctionalProblem

        if x0 is not None:
            raise InputError("A ReducedFunctional starts from its controls: leave x0 out.")
        return ReducedFunctionalProblem(f, bounds, may_couple=may_couple)
    if not callable(f):
        raise InputError(f"f must be a function or a pyadjoint ReducedFunctional, not {type(f).__name__}.")
    if x0 is None:
        raise InputError("A function needs a start: give x0, a NumPy array or a PETSc Vec.")
    return FunctionProblem(f, VecLayout(x0) if is_petsc(x0, "Vec") else ArrayLayout(x0), x0, bounds)
