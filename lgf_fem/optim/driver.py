"""The optimization loop, as ask and tell: it proposes a point, and is told the value and the gradient there.

The point is the optimizer's plain step or the flow's forecast. Its solve is kept, and becomes the `current` sample,
unless it fails or the flow rejects it. After each kept solve the continuation may change the problem.
"""

import sys
import time
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np

from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.ranks import Array
from lgf_fem.optim.context import Adaptive, Context, merged
from lgf_fem.optim.continuation import Continuation
from lgf_fem.optim.continuation.staged import Staged
from lgf_fem.optim.convergence import Scales, bounded_accuracy, constrained_accuracy, has_strayed
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.equations import bounded
from lgf_fem.optim.flow.policy import Flow, Situation, gain
from lgf_fem.optim.optimizers.base import Optimizer
from lgf_fem.optim.problem import Problem, try_solve
from lgf_fem.optim.records import Evaluation, Forecast, Iterate, Kind, Record, Sample, rounding
from lgf_fem.optim.state import ContinuationState, State, Status, StoppingCriteria

# Under a volume or constraints, convergence is judged by the spread of the objective over this many kept solves.
RECENT_SOLVES = 10
# The constraints are out of reach once the violation has changed by less than this share over so many solves.
STUCK_CHANGE = 1e-3
STUCK_SOLVES = 30


class _BlownUp(SolveError):
    """Numbers are finite but out of range, which no shorter step mends."""


def _is_in_range(vector: Array) -> bool:
    """Whether its squares are finite in double precision. The first test is only quicker."""
    with np.errstate(all="ignore"):
        return float(vector @ vector) < 1e300 or float(abs(vector).max()) < 1e150


class Driver:
    """Call `ask`, evaluate the point in `context`, and `tell` the outcome, until there is a `status`."""

    def __init__(
        self,
        start: Array,
        domain: Domain,
        optimizer: Optimizer,
        flow: Flow[Any] | None,
        criteria: StoppingCriteria,
        continuation: Continuation | None = None,
    ) -> None:
        if not isinstance(optimizer, Optimizer):
            raise InputError(f"optimizer must be one such as lgf.Adam(lr=0.01), not {optimizer!r}.")
        if not isinstance(flow, Flow | None):
            raise InputError(f"flow must be lgf.Auto(), lgf.Scheduled(...) or None, not {flow!r}.")
        optimizer.check(domain)
        self.domain, self.optimizer, self.flow, self.criteria = domain, optimizer, flow, criteria
        self.continuation = continuation or Staged()
        self.state = State(Iterate(domain.clip(start)), self.continuation.start())
        self.forget()
        # Of the solve that was asked for: the forecast that it checks, and what it adds to the continuation's progress.
        self.forecast: Forecast | None = None
        self._progress_step = 0.0
        self._problem = Problem()
        self.failure: str | None = None
        # By how much noise may put an objective above the lowest one. It is declared or measured, and never guessed.
        self.noise = 0.0
        self.began = time.perf_counter()

    def forget(self) -> None:
        """Drop all that is known of the objective, because it has changed."""
        state = self.state
        state.memory = self.flow and self.flow.start(self.domain, len(state.next_iterate.x))
        state.best, state.recent, state.accuracy, state.stuck = None, [], None, 0

    def restart(
        self,
        x: Array,
        continuation: ContinuationState,
        *,
        updates: Sequence[Adaptive] = (),
        domain: Domain | None = None,
        epoch: int | None = None,
    ) -> None:
        """Go on from `x`, at another point of the continuation and with an optimizer that remembers nothing.

        A `domain` stands for other variables, as on another grid. Then only the history and the clocks come along.
        """
        state = self.state
        if epoch is None:
            epoch = state.current.epoch + 1 if state.current else state.next_iterate.epoch
        if domain is not None:
            self.domain, self.failure, x = domain, None, domain.clip(x)
            state.current, state.previous, state.scales, state.adaptive_state = None, None, Scales(), []
        state.next_iterate, state.adaptive_state = Iterate(x, epoch), merged(state.adaptive_state, updates)
        state.continuation = replace(continuation, began=state.spent)
        self.forget()

    def finish_continuation(self, stage: int) -> None:
        """Cut the continuation short: the next solve is of this stage, whatever the budget."""
        self.state.current = None
        self._enter_stage(replace(self.state.continuation, stage=stage, progress=1.0))

    @property
    def budget(self) -> tuple[float, float]:
        """The solves and the epochs at which the run ends."""
        return self.criteria.budget

    @property
    def status(self) -> Status | None:
        state, tolerance = self.state, self.criteria.tolerance
        if self.failure is not None:
            return Status.DIVERGED
        if state.current is None:
            return None
        if state.best is not None and self.continuation.is_final(state):
            is_accurate = tolerance > 0 and state.accuracy is not None and state.accuracy <= tolerance
            if self.feasible(state.current) and (is_accurate or state.current.sufficient):
                strayed = has_strayed(state.current, self.result, state.scales, self.domain, tolerance)
                return Status.STRAYED if strayed else Status.CONVERGED
            if tolerance > 0 and state.stuck >= STUCK_SOLVES:
                return Status.INFEASIBLE
        exhausted = self.criteria.exhausted(state)
        return Status.INFEASIBLE if exhausted and not self.feasible(state.best or state.current) else exhausted

    def feasible(self, sample: Sample) -> bool:
        return sample.violation <= self.criteria.feasibility_tol

    def residual(self, sample: Sample) -> float:
        return self.domain.ranks.norm(self.domain.free_gradient(sample.x, sample.gradient))

    @property
    def result(self) -> Sample:
        """The best sample of its stage, and so a feasible one if any was; or the last, if only noise makes it worse."""
        current, best = self.state.current, self.state.best
        assert current is not None
        if best is None or (self.feasible(current) and 0 < current.objective - best.objective < self.noise):
            return current
        return best

    def ask(self) -> Array:
        """The point to evaluate next: a forecast if the flow has one, or else the plain step."""
        self.forecast = None
        self._progress_step = self.continuation.step(self.state, self.criteria, self.domain)
        if self.flow is not None and self.state.best is not None:
            with self.timed("flow"):
                self.forecast = self.flow.propose(self.state.memory, self._situation())
        return self._asked.x

    @property
    def context(self) -> Context:
        """Of the solve that `ask` has called for."""
        state, now = self.state, self.state.continuation
        return Context(now.stage, now.progress, state.adaptive_state, len(state.history), self.forecast is not None)

    def tell(self, evaluation: Evaluation | str) -> Record:
        """Take the outcome of the solve that `ask` called for: its values, or the reason why it failed."""
        state, asked, sample = self.state, self._asked, None
        try:
            sample, next_iterate = self._step(asked, evaluation)
        except SolveError as error:
            if state.current is None:
                raise SolveError(f"The start cannot be evaluated: {error}") from None
            if self.forecast is None and (isinstance(error, _BlownUp) or not self._backtrack()):
                self.failure = str(error)
        record = self._record(asked.epoch, self._judge(sample), sample)
        if (forecast := self.forecast) is not None:
            record = replace(
                record, **{key: getattr(forecast, key) for key in ("horizon", "rank", "expected", "model")}
            )
            if forecast.equation is not None:
                state.equations = bounded([*state.equations, replace(forecast.equation, solve=record.solve)])
        state.history.append(record)
        if sample is not None and record.kind != "rejected":
            assert isinstance(evaluation, Evaluation)
            self._accept(sample, next_iterate, evaluation)
            self._advance_continuation()
        elif sample is not None and state.best is not None and sample.context.progress == 1 and self.feasible(sample):
            # A flow weighs the violation, so it can turn down the best of the feasible points.
            is_lower = sample.objective < state.best.objective - rounding(sample.objective)
            state.best = sample if is_lower else state.best
        return record

    def run(self, problem: Problem) -> Generator[Record]:
        """Solve until there is a status or a finer grid is due. When the loop ends, the problem is at `result`."""
        state, self._problem = self.state, problem
        at_current = at_best = problem.snapshot()
        if problem.is_noisy:
            self.noise = np.inf
        try:
            while self.status is None and not self.continuation.needs_finer_grid(state):
                x, best_before = self.ask(), state.best
                record = self.tell(self._solve(problem, x, self.context))
                if record.kind == "rejected":
                    at_best = at_best if state.best is best_before else problem.snapshot()
                    problem.restore(at_current)
                else:
                    at_current = problem.snapshot()
                    at_best = at_current if state.best is state.current else at_best
                yield record
        finally:
            self._problem = Problem()
            problem.restore(at_current if state.current is None or self.result is state.current else at_best)

    def repeat_best(self, problem: Problem) -> float:
        """Solve the best point again, as a counted solve that changes nothing else. Returns its objective, or NaN."""
        best, snapshot = self.state.best, problem.snapshot()
        assert best is not None
        try:
            evaluation = self._solve(problem, best.x, self.context)
        finally:
            problem.restore(snapshot)
        objective = np.nan if isinstance(evaluation, str) else evaluation.values[0]
        self.state.history.append(self._record(best.epoch, "repeat", replace(best, objective=objective)))
        return objective

    def _solve(self, problem: Problem, x: Array, context: Context) -> Evaluation | str:
        with self.timed("solve"):
            return try_solve(problem, x, context, self.state.seconds["solve"] / max(len(self.state.history), 1))

    def _judge(self, sample: Sample | None) -> Kind:
        """`sample` is None if the solve has failed."""
        if self.flow is None or self.forecast is None:
            return "step" if sample else "rejected"
        with self.timed("flow"):
            is_good = self.flow.judge(self.state.memory, self._situation(), self.forecast, sample)
        # The first feasible point is kept, whatever it costs.
        is_good |= sample is not None and self.feasible(sample) and not self.feasible(self.state.best or sample)
        return "accepted" if is_good else "rejected"

    def _record(self, epoch: int, kind: Kind, sample: Sample | None) -> Record:
        now, seconds = self.state.continuation, time.perf_counter() - self.began
        objective, violation = (sample.objective, sample.violation) if sample else (np.nan, None)
        # Each coarser grid counts as an earlier stage, since its objectives do not compare with a finer one's.
        record = Record(len(self.state.history) + 1, epoch, kind, objective, seconds, now.stage - now.level)
        return replace(record, violation=violation, level=now.level, work=now.work)

    def _backtrack(self) -> bool:
        """Halve the plain step that has failed, and that of the continuation, unless that was done too often."""
        state = self.state
        assert state.current is not None
        failed = takewhile(lambda row: row.kind == "rejected", reversed(state.history))
        if sum(not row.is_forecast for row in failed) >= self.criteria.max_backtracks:
            return False
        state.next_iterate = replace(state.next_iterate, x=(state.current.x + state.next_iterate.x) / 2)
        if (before := state.current.context).progress < 1:
            halfway = (before.progress + state.continuation.progress) / 2
            state.continuation = replace(state.continuation, stage=before.stage, progress=halfway)
        return True

    def _advance_continuation(self) -> None:
        state, now = self.state, self.state.continuation
        advanced = self.continuation.advance(state, self.criteria, self.domain, self._progress_step)
        if advanced.stage != now.stage:
            self._enter_stage(advanced)
        elif now.progress < 1:
            # The problem has changed, so no earlier objective compares with the next.
            state.continuation, state.best = advanced, state.current

    def _enter_stage(self, stage: ContinuationState) -> None:
        state, memory = self.state, self.state.memory
        state.continuation = replace(stage, began=state.spent)
        self.forget()
        if self.flow is not None:
            state.memory = self.flow.carried(memory) or state.memory

    def _step(self, at: Iterate, evaluation: Evaluation | str) -> tuple[Sample, Iterate]:
        """The sample at a point, and where the optimizer goes from there."""
        ranks = self.domain.ranks
        if isinstance(evaluation, str):
            raise SolveError(evaluation)
        responses = [(evaluation.objective, evaluation.gradient), *evaluation.constraints]
        if ranks.any([not (np.isfinite(value) and _is_in_range(slope)) for value, slope in responses]):
            is_undefined = [not (np.isfinite(value) and (abs(slope) < np.inf).all()) for value, slope in responses]
            raise (SolveError if ranks.any(is_undefined) else _BlownUp)("the objective or its gradient is not finite.")
        if evaluation.constraints and not self.optimizer.holds_constraints:
            # To a user, `ScaledDescent` is gradient descent without a rate.
            name = type(self.optimizer).__name__.replace("Scaled", "Gradient")
            raise InputError(f"{name} cannot hold constraints beside the volume. Choose MMA as the optimizer.")
        with self.timed("solve" if evaluation.solve_hessian else "update"):
            next_iterate = self.optimizer.step(at, evaluation, self.domain)
        if ranks.any(not _is_in_range(next_iterate.x)):
            raise _BlownUp("the optimizer's step is not finite.")
        objective, *constraints = evaluation.values
        violation = max([0.0, *constraints])
        if (volume := self.domain.volume) is not None:
            volume_error = abs(ranks.dot(volume.weights, at.x) / volume.total - 1)
            violation = max(violation, volume_error * (volume_error > 1e-9))
        gradient, update = evaluation.gradient, next_iterate.x - at.x
        sample = Sample(at.x, at.epoch, objective, gradient, update, violation, evaluation.sufficient, self.context)
        return sample, next_iterate

    def _accept(self, sample: Sample, next_iterate: Iterate, evaluation: Evaluation) -> None:
        state, best = self.state, self.state.best
        state.residual = self.residual(sample)
        if state.current is None:
            state.first_residual = state.residual
        state.previous = state.current if best else None
        if best is None or self._is_better(sample, best):
            state.best = sample
        is_steady = abs(sample.violation - state.stuck_at) < STUCK_CHANGE * state.stuck_at
        if is_steady and not self.feasible(state.best or sample):
            state.stuck += 1
        else:
            state.stuck, state.stuck_at = 0, sample.violation
        state.current, state.next_iterate = sample, next_iterate
        state.adaptive_state = merged(state.adaptive_state, evaluation.updates)
        state.recent = [*state.recent[1 - RECENT_SOLVES :], sample.objective]
        self._update_accuracy(sample, evaluation)
        if self.flow is not None:
            with self.timed("flow"):
                self.flow.observe(state.memory, self._situation())

    def _is_better(self, sample: Sample, best: Sample) -> bool:
        if self.feasible(sample) and self.feasible(best):
            is_as_low = sample.objective <= best.objective + rounding(sample.objective)
            return is_as_low or gain(best, sample, self.domain.ranks) > 0
        return sample.violation <= best.violation

    def _update_accuracy(self, sample: Sample, evaluation: Evaluation) -> None:
        state, domain, tolerance = self.state, self.domain, self.criteria.tolerance
        if tolerance == 0:
            state.accuracy = None
            return
        state.scales = state.scales.including(sample, domain)
        if not self.continuation.is_final(state):
            return
        newton = sample.update / self.optimizer.time_step if self.optimizer.family == "newton" else None
        accuracy = np.inf
        if domain.volume is None or state.residual <= tolerance * state.first_residual:
            accuracy = bounded_accuracy(state.previous, sample, newton, state.first_residual, state.scales, domain)
        is_held = domain.volume or domain.is_layout or evaluation.constraints
        if is_held and len(state.recent) == RECENT_SOLVES and self.feasible(sample):
            accuracy = min(accuracy, constrained_accuracy(sample.x, evaluation, state.recent, domain, tolerance))
        state.accuracy = accuracy if np.isfinite(accuracy) else None

    @property
    def _asked(self) -> Iterate:
        return self.forecast.iterate if self.forecast else self.state.next_iterate

    def _situation(self) -> Situation:
        state, max_epochs = self.state, self.budget[1]
        assert state.current is not None
        left = sys.maxsize if max_epochs == np.inf else int(max_epochs) - state.next_iterate.epoch
        last = state.history[-1].kind
        points, split = (state.current, state.previous, state.next_iterate), self._problem.split()
        return Situation(self.optimizer, self.domain, *points, left, last, self.context, split)

    @contextmanager
    def timed(self, task: str) -> Iterator[None]:
        began, seconds = time.perf_counter(), self.state.seconds
        try:
            yield
        finally:
            seconds[task] = seconds.get(task, 0.0) + time.perf_counter() - began
