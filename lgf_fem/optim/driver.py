"""The optimization loop: a machine that proposes a point and is told the value and gradient there."""

import sys
import time
from collections.abc import Generator, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import takewhile
from types import MappingProxyType
from typing import Any

import numpy as np

from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.ranks import Array
from lgf_fem.optim import continuation
from lgf_fem.optim.convergence import Scales, free_accuracy, has_strayed, limited_accuracy
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.flow.auto import Memory
from lgf_fem.optim.flow.auto.coast import Coast
from lgf_fem.optim.flow.auto.drift import Drift
from lgf_fem.optim.flow.auto.line import Line
from lgf_fem.optim.flow.auto.secant import Secant
from lgf_fem.optim.flow.auto.stretch import Stretch
from lgf_fem.optim.flow.policy import Flow, Situation, gain
from lgf_fem.optim.flow.scheduled import Cycle
from lgf_fem.optim.optimizers.base import Optimizer
from lgf_fem.optim.records import Evaluation, Forecast, Iterate, Kind, Moments, Record, Sample, rounding
from lgf_fem.optim.state import State, Status, StoppingCriteria

# Under a volume or constraints, progress is the spread of the objective over this many kept solves.
RECENT = 10
# The constraints count as out of reach once the violation has changed by less than a share over so many solves.
STEADY, OUT_OF_REACH = 1e-3, 30
# How models say that they cannot be evaluated at a point. Anything else is a fault in the model's code.
NUMERICAL_FAILURES = (ArithmeticError, RuntimeError, ValueError, AssertionError)


class Problem:
    """Anything that can be minimized: a start, a domain, and a solve."""

    start: Array
    domain: Domain
    # Continuation: the objective changes from each stage to the next, and only the last is the real one.
    stage = 0
    stages = 1
    # The solves before the present one; a problem that samples at random seeds itself with it.
    solves = 0
    # Whether it says of itself that its objective is a random sample, such as that of a batch.
    is_noisy = False
    # Whether the point is a forecast, which need not be solved at any price.
    is_forecast = False
    # A gradual continuation goes from 0 to 1 over at most `ramp` solves.
    ramp, progress = 0, 1.0
    # What the last kept evaluation has `learned`.
    learned: Mapping[str, Array | float] = MappingProxyType({})

    def evaluate(self, x: Array) -> Evaluation:
        raise NotImplementedError

    def snapshot(self) -> Any:
        """What the last solve left behind, such as a tape and a warm start."""
        return None

    def restore(self, snapshot: Any) -> None:
        """Undo every solve since the snapshot."""


# All that a stored state may be rebuilt from.
STATE_CLASSES = (State, Iterate, Record, Sample, Cycle, Memory, Secant, Line, Stretch, Coast, Drift, Scales)


class Driver:
    """Call `ask`, evaluate the point, and `tell` the outcome, until there is a `status`."""

    def __init__(
        self, start: Array, domain: Domain, optimizer: Optimizer, flow: Flow[Any] | None, limits: StoppingCriteria
    ) -> None:
        if not isinstance(optimizer, Optimizer):
            raise InputError(f"optimizer must be one such as lgf.Adam(lr=0.01), not {optimizer!r}.")
        if not isinstance(flow, Flow | None):
            raise InputError(f"flow must be lgf.Auto(), lgf.Scheduled(...) or None, not {flow!r}.")
        optimizer.check(domain)
        self.domain, self.optimizer, self.flow, self.limits = domain, optimizer, flow, limits
        self.state = State(Iterate(domain.clip(start)), progress=0.0 if limits.ramp else 1.0)
        self.forget()
        # What a solve adds to a progress that is below 1.
        self.pace = 1 / max(limits.ramp, 1)
        self.forecast: Forecast | None = None
        self.failure: str | None = None
        # By how much noise may put an objective above the lowest one. It is declared or measured, and never guessed.
        self.noise = 0.0
        self.began = time.perf_counter()

    def forget(self) -> None:
        """Drop all that was learned about the objective, because it has changed."""
        state = self.state
        state.memory = self.flow and self.flow.start(self.domain, len(state.following.x))
        state.best, state.recent, state.accuracy, state.stuck = None, [], None, 0

    def reopen(self, x: Array, learned: Moments, solves: int, progress: float) -> None:
        """Go on from `x` with a changed problem, for so many more solves. A ramp goes back to `progress`."""
        state = self.state
        assert state.kept is not None
        state.following = Iterate(x, state.kept.epoch + 1)
        state.stage_began = (len(state.history), state.following.epoch)
        state.extended_to = (len(state.history) + solves, state.kept.epoch + solves)
        state.learned, state.reopened = state.learned | learned, state.reopened + 1
        if self.limits.ramp:
            state.stage, state.progress = 0, progress
        self.forget()

    def start_again(self, domain: Domain, x: Array) -> None:
        """Go back to the first stage, as a new run from `x`. Only the history and the clocks come along."""
        state = self.state
        state.stage, state.progress = 0, 0.0 if self.limits.ramp else 1.0
        state.reopened, state.extended_to, state.hurried_by = 0, (0, 0), 0
        # Optimizers and flows count their first steps by the epoch.
        state.following, state.kept = Iterate(x), None
        self.move(domain, x, level=0, work=1.0)

    def glide(self) -> None:
        """Before the first solve: go to the last stage by the problem's `progress`, and not through the others."""
        self.state.progress, self.state.stage = 0.0, min(self.limits.stages - 2, 0)

    def land(self, stage: int) -> None:
        """Cut a glide short: the next solve is of this stage, whatever the budget."""
        self.state.progress, self.state.kept = 1.0, None
        self._enter(stage)

    def move(self, domain: Domain, x: Array, level: int, work: float) -> None:
        """Go on from `x` on another grid. Only the history and the clocks come along."""
        state, self.domain, self.failure = self.state, domain, None
        epoch = state.kept.epoch + 1 if state.kept else state.following.epoch
        state.following, state.kept, state.before = Iterate(domain.clip(x), epoch), None, None
        state.level, state.work, state.stage_began = level, work, state.spent
        state.scales, state.learned = Scales(), {}
        self.forget()

    @property
    def budget(self) -> tuple[float, float]:
        """The solves and the epochs at which the run ends."""
        return self.limits.budget(self.state)

    @property
    def status(self) -> Status | None:
        state, limits = self.state, self.limits
        if self.failure is not None:
            return Status.DIVERGED
        if state.kept is None:
            return None
        if state.best is not None and state.stage == limits.stages - 1:
            accurate = limits.tolerance > 0 and state.accuracy is not None and state.accuracy <= limits.tolerance
            if self.feasible(state.kept) and (accurate or state.kept.sufficient):
                strayed = has_strayed(state.kept, self.result, state.scales, self.domain, limits.tolerance)
                return Status.STRAYED if strayed else Status.CONVERGED
            if limits.tolerance > 0 and state.stuck >= OUT_OF_REACH:
                return Status.INFEASIBLE
        unmet = not self.feasible(state.best or state.kept)
        solves, epochs = self.budget
        if state.kept.epoch >= epochs:
            return Status.INFEASIBLE if unmet else Status.MAX_EPOCHS
        if len(state.history) >= solves:
            return Status.INFEASIBLE if unmet else Status.MAX_SOLVES
        return None

    def feasible(self, sample: Sample) -> bool:
        return sample.violation <= self.limits.allowance

    def residual(self, sample: Sample) -> float:
        return self.domain.ranks.norm(self.domain.free_gradient(sample.x, sample.gradient))

    @property
    def result(self) -> Sample:
        """The best sample of its stage, and so a feasible one if any was; or the last, if only noise makes it worse."""
        kept, best = self.state.kept, self.state.best
        assert kept is not None
        if best is None or (self.feasible(kept) and 0 < kept.objective - best.objective < self.noise):
            return kept
        return best

    def ask(self) -> Array:
        """The point to evaluate next: a forecast if the flow has one, or else the plain step."""
        self.forecast = None
        if self.flow is not None and self.state.best is not None:
            with self.timed("flow"):
                self.forecast = self.flow.propose(self.state.memory, self._situation())
        return self._asked.x

    def tell(self, evaluation: Evaluation | str) -> Record:
        """Take the outcome of the solve that `ask` called for: its values, or the reason why it failed."""
        state, asked, forecast = self.state, self._asked, self.forecast
        sample = None
        try:
            sample, following = self._step(asked, evaluation)
        except SolveError as error:
            if state.kept is None:
                raise SolveError(f"The start cannot be evaluated: {error}") from None
            if forecast is None and not self._backtrack():
                self.failure = str(error)
        kind: Kind = "step" if sample else "rejected"
        if self.flow is not None and forecast is not None:
            with self.timed("flow"):
                good = self.flow.judge(state.memory, self._situation(), forecast, sample)
            # The first feasible point is kept, whatever it costs.
            good |= sample is not None and self.feasible(sample) and not self.feasible(state.best or sample)
            kind = "accepted" if good else "rejected"
        objective = sample.objective if sample else np.nan
        record = Record(
            len(state.history) + 1,
            asked.epoch,
            kind,
            objective,
            time.perf_counter() - self.began,
            state.stage - state.level,
            violation=sample.violation if sample else None,
            level=state.level,
            work=state.work,
        )
        if forecast is not None:
            record = replace(record, horizon=forecast.horizon, rank=forecast.rank, expected=forecast.expected)
        state.history.append(record)
        if sample is not None and kind != "rejected":
            assert isinstance(evaluation, Evaluation)
            self._keep(sample, following, evaluation)
        elif sample is not None and state.best is not None and state.progress == 1 and self.feasible(sample):
            # A flow weighs the violation, so it can turn down the best of the feasible points.
            is_lower = sample.objective < state.best.objective - rounding(sample.objective)
            state.best = sample if is_lower else state.best
        if kind != "rejected":
            self._continue()
        return record

    def run(self, problem: Problem) -> Generator[Record]:
        """Solve until there is a status. When the loop ends, or is closed, the problem is at `result`."""
        kept = best = problem.snapshot()
        if problem.is_noisy:
            self.noise = np.inf
        try:
            while self.status is None:
                x = self.ask()
                problem.stage, problem.solves = self.state.stage, len(self.state.history)
                problem.progress, problem.learned = self.state.progress, self.state.learned
                problem.is_forecast = self.forecast is not None
                with self.timed("solve"):
                    evaluation = self._evaluate(problem, x)
                problem.is_forecast = False
                best_before = self.state.best
                record = self.tell(evaluation)
                if record.kind == "rejected":
                    best = best if self.state.best is best_before else problem.snapshot()
                    problem.restore(kept)
                else:
                    kept = problem.snapshot()
                    best = kept if self.state.best is self.state.kept else best
                yield record
        finally:
            at_best = self.state.kept is not None and self.result is not self.state.kept
            problem.restore(best if at_best else kept)

    def repeat_best(self, problem: Problem) -> float:
        """Solve the best point again, as a counted solve that changes nothing else. Returns its objective, or NaN."""
        state, snapshot = self.state, problem.snapshot()
        assert state.best is not None
        try:
            with self.timed("solve"):
                evaluation = self._evaluate(problem, state.best.x)
        finally:
            problem.restore(snapshot)
        objective = np.nan if isinstance(evaluation, str) else evaluation.values[0]
        number, seconds = len(state.history) + 1, time.perf_counter() - self.began
        state.history.append(
            Record(number, state.best.epoch, "repeat", objective, seconds, state.stage, violation=state.best.violation)
        )
        return objective

    def _backtrack(self) -> bool:
        """Halve the plain step that has failed, if the limits allow that."""
        state, most = self.state, self.limits.max_backtracks
        assert state.kept is not None
        failed = takewhile(lambda row: row.kind == "rejected", reversed(state.history))
        if sum(1 for _ in failed) >= most:
            return False
        state.following = replace(state.following, x=(state.kept.x + state.following.x) / 2)
        return True

    def _continue(self) -> None:
        """Let the problem change, if that is due."""
        state = self.state
        if state.progress < 1:
            progress = continuation.climbed(state, self.limits, self.pace)
            if progress - state.progress > 1.001 * self.pace:
                self._note_hurry()
            # No earlier point compares with the next.
            state.progress, state.best = progress, state.kept
            if state.progress == 1:
                self._enter(self.limits.stages - 1)
        elif self.status is None and state.stage < self.limits.stages - 1:
            if continuation.stage_has_settled(state, self.limits, self.domain):
                self._enter(state.stage + 1)
            elif continuation.stage_is_spent(state, self.limits):
                self._note_hurry()
                self._enter(state.stage + 1)

    def _note_hurry(self) -> None:
        self.state.hurried_by = self.state.hurried_by or int(min(self.budget))

    def _enter(self, stage: int) -> None:
        state, memory = self.state, self.state.memory
        state.stage, state.stage_began = stage, state.spent
        self.forget()
        if self.flow is not None:
            state.memory = self.flow.carried(memory) or state.memory

    def _evaluate(self, problem: Problem, x: Array) -> Evaluation | str:
        """One solve, after which all ranks know whether it failed on any."""
        error = None
        try:
            evaluation = problem.evaluate(x)
        except Exception as caught:
            error = caught
        ranks = self.domain.ranks
        usual = self.state.seconds["solve"] / max(len(self.state.history), 1)
        if not ranks.agree_on_failure(error, patience=10 + 10 * usual):
            return evaluation
        expected = NUMERICAL_FAILURES if self.forecast else SolveError
        fatal = error is not None and (isinstance(error, InputError) or not isinstance(error, expected))
        reason = next(text for text in ranks.collect(error and (str(error) or repr(error))) if text)
        if ranks.any(fatal):
            raise error or RuntimeError(f"The solve failed on another rank: {reason}")
        return reason

    def _step(self, at: Iterate, evaluation: Evaluation | str) -> tuple[Sample, Iterate]:
        ranks = self.domain.ranks
        if isinstance(evaluation, str):
            raise SolveError(evaluation)
        responses = [(evaluation.objective, evaluation.gradient), *evaluation.constraints]
        if ranks.any([not (np.isfinite(value) and np.all(np.abs(slope) < 1e150)) for value, slope in responses]):
            raise SolveError("the objective or its gradient is not finite.")
        if evaluation.constraints and not self.optimizer.holds_constraints:
            name = type(self.optimizer).__name__.replace("Scaled", "Gradient")
            raise InputError(f"{name} cannot hold constraints beside the volume. Choose MMA as the optimizer.")
        with self.timed("solve") if evaluation.solve_hessian else self.timed("update"):
            following = self.optimizer.step(at, evaluation, self.domain)
        if ranks.any(~(np.abs(following.x) < 1e150)):
            raise SolveError("the optimizer's step is not finite.")
        objective, *excesses = evaluation.values
        violation = max([0.0, *excesses])
        if (budget := self.domain.budget) is not None:
            missed = abs(ranks.dot(budget.weights, at.x) / budget.total - 1)
            violation = max(violation, missed * (missed > 1e-9))
        sample = Sample(
            at.x,
            at.epoch,
            objective,
            evaluation.gradient,
            following.x - at.x,
            violation,
            evaluation.sufficient,
            self.state.progress,
            self.state.learned,
        )
        return sample, following

    def _keep(self, sample: Sample, following: Iterate, evaluation: Evaluation) -> None:
        state, best = self.state, self.state.best
        state.residual = self.residual(sample)
        if state.kept is None:
            state.first_residual = state.residual
        state.before = state.kept if best else None
        if best is None or self._is_better(sample, best):
            state.best = sample
        steady = abs(sample.violation - state.stuck_at) < STEADY * state.stuck_at
        if steady and not self.feasible(state.best or sample):
            state.stuck += 1
        else:
            state.stuck, state.stuck_at = 0, sample.violation
        state.kept, state.following, state.learned = sample, following, state.learned | evaluation.learned
        state.recent = [*state.recent[1 - RECENT :], sample.objective]
        self._assess(sample, evaluation)
        if self.flow is not None:
            with self.timed("flow"):
                self.flow.observe(state.memory, self._situation())

    def _is_better(self, sample: Sample, best: Sample) -> bool:
        if self.state.reopened and self.limits.ramp:
            # Its earlier points may be lighter, but have done less of what it was reopened for.
            return self.feasible(sample) or not self.feasible(best)
        if self.feasible(sample) and self.feasible(best):
            is_as_low = sample.objective <= best.objective + rounding(sample.objective)
            return is_as_low or gain(best, sample, self.domain.ranks) > 0
        return sample.violation <= best.violation

    def _assess(self, sample: Sample, evaluation: Evaluation) -> None:
        state, domain, limits = self.state, self.domain, self.limits
        if limits.tolerance == 0:
            state.accuracy = None
            return
        state.scales = state.scales.including(sample, domain)
        if state.stage < limits.stages - 1:
            return
        newton = sample.update / self.optimizer.time_step if self.optimizer.family == "newton" else None
        accuracy = np.inf
        if domain.budget is None or state.residual <= limits.tolerance * state.first_residual:
            accuracy = free_accuracy(state.before, sample, newton, state.first_residual, state.scales, domain)
        if (domain.budget or evaluation.constraints) and len(state.recent) == RECENT and self.feasible(sample):
            accuracy = min(accuracy, limited_accuracy(sample.x, evaluation, state.recent, domain, limits.tolerance))
        state.accuracy = accuracy if np.isfinite(accuracy) else None

    @property
    def _asked(self) -> Iterate:
        return self.forecast.iterate if self.forecast else self.state.following

    def _situation(self) -> Situation:
        state, limit = self.state, self.budget[1]
        assert state.kept is not None
        left = sys.maxsize if limit == np.inf else int(limit) - state.following.epoch
        return Situation(
            self.optimizer,
            self.domain,
            state.kept,
            state.before,
            state.following,
            left,
            state.history[-1].kind,
        )

    @contextmanager
    def timed(self, part: str) -> Iterator[None]:
        began, seconds = time.perf_counter(), self.state.seconds
        try:
            yield
        finally:
            seconds[part] = seconds.get(part, 0.0) + time.perf_counter() - began
