"""Continuation in stages: the next begins when one has settled, or has had its share of the budget."""

from dataclasses import dataclass, replace

import numpy as np

from lgf_fem.optim.continuation import Continuation, hurried
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.state import ContinuationState, State, StoppingCriteria


@dataclass(frozen=True)
class StageEnd:
    """A stage has settled once its objective has changed by at most the share `max_change` over `window` solves."""

    max_change: float = 2e-3
    window: int = 5
    # However short the budget, since fewer solves leave islands that no solver can take.
    min_solves: int = 3

    def has_settled(self, state: State, feasibility_tol: float, domain: Domain) -> bool:
        if not domain.is_layout:
            return state.residual <= self.max_change * state.first_residual
        recent = state.recent[-self.window :]
        if state.current is None or len(recent) < self.window:
            return False
        is_steady = bool(np.ptp(recent) <= self.max_change * abs(recent[-1]))
        return is_steady and state.current.violation <= max(self.max_change, feasibility_tol)

    def is_out_of_budget(self, state: State, criteria: StoppingCriteria, stages_left: int) -> bool:
        """Each of the stages that are left has an equal share of the solves and of the epochs."""
        began = state.continuation.began
        budgets = zip(criteria.budget, began, state.spent, strict=True)
        used_up = any(limit and (spent - start) * stages_left >= limit - start for limit, start, spent in budgets)
        return used_up and len(state.history) - began[0] >= self.min_solves


STAGE_END = StageEnd()


@dataclass(frozen=True)
class Staged(Continuation):
    """With one stage, the problem never changes."""

    stages: int = 1

    def advance(self, state: State, criteria: StoppingCriteria, domain: Domain, step: float) -> ContinuationState:
        now = state.continuation
        if self.is_final(state) or criteria.exhausted(state):
            return now
        if STAGE_END.has_settled(state, criteria.feasibility_tol, domain):
            return replace(now, stage=now.stage + 1)
        if STAGE_END.is_out_of_budget(state, criteria, self.stages - now.stage):
            return replace(hurried(state, criteria), stage=now.stage + 1)
        return now
