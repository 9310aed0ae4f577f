"""Accelerated continuation: `Auto` goes straight to the last stage, by a small change at each solve.

Its route is a list of segments, of which the first may lie on coarser grids. A run takes it by a restart at
`start_of_route`, and otherwise goes through the stages.
"""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from lgf_fem.optim.continuation import progressed
from lgf_fem.optim.continuation.staged import Staged
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.flow.policy import gain_by_slopes
from lgf_fem.optim.state import ContinuationState, State, StoppingCriteria

# A short budget lengthens a step by at most this factor. Any faster would wreck the design.
MAX_STEP_FACTOR = 2.0


@dataclass(frozen=True)
class Segment:
    """On the grid of this `level`, each solve adds `step` to the progress until that reaches `until`."""

    level: int
    until: float
    step: float
    # Whether the step follows the optimizer's gains.
    is_adaptive: bool = False


class Route(Protocol):
    """A problem's way to its last stage."""

    # With a smaller budget, a run goes through the stages on its own mesh.
    min_budget: int

    def segments(self, coarse_grids: int) -> list[Segment]:
        """Empty if the stages serve better."""

    def stage_at(self, progress: float) -> int:
        """The last stage that so much of the way has prepared a design for."""


@dataclass(frozen=True)
class AdaptiveStep:
    """Waits at the start until the layout has formed. Then a large change of the objective shortens the step."""

    # The layout has formed when the last `window` solves have gained under this share, both of the objective's size and
    # of all gains so far; or else after `max_wait`, a share of the budget.
    formed_gain: float = 0.1
    window: int = 3
    max_wait: float = 0.15
    # The step is the usual one after a solve that changed the objective by this share of its size.
    usual_change: float = 0.002
    min_factor: float = 0.7
    max_factor: float = 3.0

    def factor(self, state: State, criteria: StoppingCriteria, domain: Domain) -> float:
        if state.previous is None or state.current is None:
            return float(state.continuation.progress > 0)
        # Unlike the objective itself, this size does not change if a constant is added to the objective.
        size = domain.ranks.dot(np.abs(state.current.gradient), state.current.x)
        if state.continuation.progress == 0 and not self._has_formed(state, criteria, size):
            return 0.0
        change = abs(gain_by_slopes(state.previous, state.current, domain.ranks))
        wanted = np.sqrt(self.usual_change * size / change) if change else np.inf
        return float(np.clip(wanted, self.min_factor, self.max_factor))

    def _has_formed(self, state: State, criteria: StoppingCriteria, size: float) -> bool:
        budgets = zip(state.spent, criteria.budget, strict=True)
        if any(spent >= self.max_wait * limit for spent, limit in budgets):
            return True
        objectives = [row.objective for row in state.history[state.continuation.began[0] :] if row.kind != "rejected"]
        if len(objectives) <= self.window:
            return False
        recent_gain = min(objectives[: -self.window]) - min(objectives)
        return recent_gain <= self.formed_gain * min(objectives[0] - min(objectives), size)


@dataclass(frozen=True)
class Accelerated(Staged):
    route: Route = field(kw_only=True)

    def start_of_route(self) -> ContinuationState:
        """The route counts as the stage before the last. If there is only one, that is the stage -1."""
        return ContinuationState(stage=min(self.stages - 2, 0), progress=0.0)

    def step(self, state: State, criteria: StoppingCriteria, domain: Domain) -> float:
        if (segment := self._segment(state)) is None:
            return 1.0
        if not segment.is_adaptive:
            return segment.step
        # A long step must not carry over into the next segment, which would skip the first values of beta.
        left = segment.until - state.continuation.progress
        return min(segment.step * AdaptiveStep().factor(state, criteria, domain), left)

    def advance(self, state: State, criteria: StoppingCriteria, domain: Domain, step: float) -> ContinuationState:
        if state.continuation.progress == 1:
            return super().advance(state, criteria, domain, step)
        return progressed(state, criteria, step, MAX_STEP_FACTOR * step, self.stages)

    def needs_finer_grid(self, state: State) -> bool:
        return state.continuation.level > 0 and self._segment(state) is None

    def _segment(self, state: State) -> Segment | None:
        now = state.continuation
        if now.progress == 1:
            return None
        segments = self.route.segments(max([now.level, *(row.level for row in state.history)]))
        return next((one for one in segments if one.level == now.level and now.progress < one.until), None)
