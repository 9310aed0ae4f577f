"""When a problem changes: after a stage that has settled, or a little after each solve while `progress` is below 1."""

import numpy as np

from lgf_fem.core.domain import Domain
from lgf_fem.standing import Limits, State

# A stage ends when the objective has changed by at most this share over this many solves.
STAGE_SETTLED = (2e-3, 5)
# The progress is 1 within this share of the budget.
RAMP_SHARE = 0.8
# A glide goes at most this many times its pace. Any faster would wreck the design.
HURRY = 2.0


def climbed(state: State, limits: Limits, pace: float) -> float:
    """The progress of the next solve. It grows by `pace`, or by more if the budget is short."""
    budgets = zip(limits.budget(state), state.stage_began, state.spent, strict=True)
    steps_left = min(began + RAMP_SHARE * (limit - began) - spent for limit, began, spent in budgets)
    step = max(pace, (1 - state.progress) / max(steps_left + 1, 1))
    if not limits.ramp:
        step = min(step, HURRY * pace)
    return min(state.progress + step * (1 + 1e-9), 1.0)


def stage_is_over(state: State, limits: Limits, domain: Domain) -> bool:
    """A stage ends when it has settled, or has had its share of what was left of the budget."""
    left = limits.stages - state.stage
    if left == 1:
        return False
    budgets = zip(limits.budget(state), state.stage_began, state.spent, strict=True)
    used_up = any(limit and (now - began) * left >= limit - began for limit, began, now in budgets)
    if domain.budget is None:
        return used_up or state.residual <= STAGE_SETTLED[0] * state.first_residual
    return used_up or _has_settled(state, limits.allowance)


def _has_settled(state: State, allowance: float) -> bool:
    """Whether the objective has all but stopped changing, at a point that is about feasible."""
    share, solves = STAGE_SETTLED
    recent = state.recent[-solves:]
    if state.kept is None or len(recent) < solves:
        return False
    is_steady = bool(np.ptp(recent) <= share * abs(recent[-1]))
    return is_steady and state.kept.violation <= max(share, allowance)
