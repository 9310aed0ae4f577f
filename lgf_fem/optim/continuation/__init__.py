"""Continuation: an easier problem is solved first, and changes into the real one on the way.

`Staged` changes it in a few steps, `Gradual` a little at each solve, and `Accelerated` quickly and from coarser grids.
Like optimizers and flows they hold settings only. The driver keeps their `ContinuationState`.
"""

from abc import ABC, abstractmethod
from dataclasses import replace

from lgf_fem.optim.domain import Domain
from lgf_fem.optim.state import ContinuationState, State, StoppingCriteria

# The progress reaches 1 within this share of the budget.
BUDGET_SHARE = 0.8


class Continuation(ABC):
    # Only the last stage is the real problem.
    stages: int

    def start(self) -> ContinuationState:
        return ContinuationState()

    def step(self, state: State, criteria: StoppingCriteria, domain: Domain) -> float:
        """Before a solve: what it is to add to the progress if it is kept."""
        return 0.0

    @abstractmethod
    def advance(self, state: State, criteria: StoppingCriteria, domain: Domain, step: float) -> ContinuationState:
        """After a solve that was kept: where the next one stands."""

    def is_final(self, state: State) -> bool:
        return state.continuation.stage == self.stages - 1

    def needs_finer_grid(self, state: State) -> bool:
        """If so, the driver pauses until it is restarted on that grid."""
        return False


def hurried(state: State, criteria: StoppingCriteria) -> ContinuationState:
    """Records the first budget that was too short for the continuation, so that a resumed run can start it again."""
    now = state.continuation
    return replace(now, hurried_by=now.hurried_by or int(min(criteria.budget)))


def deserves_restart(state: State, criteria: StoppingCriteria, usual_budget: int) -> bool:
    """Whether a short budget has hurried the continuation, and the budget now leaves more for it than that one did."""
    left = min(limit - spent for limit, spent in zip(criteria.budget, state.spent, strict=True))
    return 0 < state.continuation.hurried_by < min(left, usual_budget)


def progressed(
    state: State, criteria: StoppingCriteria, step: float, max_step: float, stages: int
) -> ContinuationState:
    """One step further, or up to `max_step` if the budget is short. A progress of 1 begins the last stage."""
    now = state.continuation
    budgets = zip(criteria.budget, now.began, state.spent, strict=True)
    steps_left = min(began + BUDGET_SHARE * (limit - began) - spent for limit, began, spent in budgets)
    needed = min(max(step, (1 - now.progress) / max(steps_left + 1, 1)), max_step)
    # Rounding must not leave the progress just below 1.
    progress = min(now.progress + needed * (1 + 1e-9), 1.0)
    if progress - now.progress > 1.001 * step:
        now = hurried(state, criteria)
    return replace(now, progress=progress, stage=stages - 1 if progress == 1 else now.stage)
