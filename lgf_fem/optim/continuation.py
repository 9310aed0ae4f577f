"""When a problem changes: after a stage that has settled, or a little after each solve while `progress` is below 1."""

import numpy as np

from lgf_fem.optim.domain import Domain
from lgf_fem.optim.flow.policy import gain_by_slopes
from lgf_fem.optim.state import State, StoppingCriteria

# A stage ends when the objective has changed by at most this share over this many solves.
STAGE_SETTLED = (2e-3, 5)
# The progress is 1 within this share of the budget.
RAMP_SHARE = 0.8
# However short the budget, a ramp and a stage take so many solves. Fewer leave islands that no solver can take.
SHORTEST_RAMP = 16
SHORTEST_STAGE = 3
# A glide goes at most this many times its pace. Any faster would wreck the design.
HURRY = 2.0
# A watchful glide sets out when so many solves have gained under this share of the objective's size, and of all gains
# so far; or else after this share of the budget.
FORMED, WAIT_SHARE = (0.02, 3), 0.15
# It has its usual pace after a step that changed the objective by this share of its size, and stays in these factors.
USUAL_CHANGE, PACES = 0.002, (0.7, 2.0)


def climbed(state: State, limits: StoppingCriteria, pace: float) -> float:
    """The progress of the next solve. It grows by `pace`, or by more if the budget is short."""
    budgets = zip(limits.budget(state), state.stage_began, state.spent, strict=True)
    steps_left = min(began + RAMP_SHARE * (limit - began) - spent for limit, began, spent in budgets)
    step = max(pace, (1 - state.progress) / max(steps_left + 1, 1))
    step = min(step, max(pace, 1 / SHORTEST_RAMP) if limits.ramp else HURRY * pace)
    return min(state.progress + step * (1 + 1e-9), 1.0)


def watchful_pace(state: State, limits: StoppingCriteria, domain: Domain, usual: float) -> float:
    """0 until the layout has formed at the start; and then the slower, the more the last step has changed."""
    if state.before is None or state.kept is None:
        return usual * (state.progress > 0)
    # No shift of the objective alters this. For a compliance it is that times the penalty.
    size = domain.ranks.dot(np.abs(state.kept.gradient), state.kept.x)
    if state.progress == 0 and not _has_formed(state, limits, size):
        return 0.0
    change = abs(gain_by_slopes(state.before, state.kept, domain.ranks))
    return usual * float(np.clip(np.sqrt(USUAL_CHANGE * size / change) if change else np.inf, *PACES))


def _has_formed(state: State, limits: StoppingCriteria, size: float) -> bool:
    share, solves = FORMED
    if any(spent >= WAIT_SHARE * limit for spent, limit in zip(state.spent, limits.budget(state), strict=True)):
        return True
    objectives = [row.objective for row in state.history[state.stage_began[0] :] if row.kind != "rejected"]
    if len(objectives) <= solves:
        return False
    return min(objectives[:-solves]) - min(objectives) <= share * min(objectives[0] - min(objectives), size)


def stage_is_spent(state: State, limits: StoppingCriteria) -> bool:
    """Whether it has had its share of what was left of the budget."""
    left = limits.stages - state.stage
    budgets = zip(limits.budget(state), state.stage_began, state.spent, strict=True)
    used_up = any(limit and (now - began) * left >= limit - began for limit, began, now in budgets)
    return used_up and len(state.history) - state.stage_began[0] >= SHORTEST_STAGE


def stage_has_settled(state: State, limits: StoppingCriteria, domain: Domain) -> bool:
    if domain.budget is None:
        return state.residual <= STAGE_SETTLED[0] * state.first_residual
    return _has_settled(state, limits.allowance)


def deserves_restart(state: State, limits: StoppingCriteria, usual_budget: int) -> bool:
    """Whether a short budget has hurried the continuation, and the budget now leaves more for it than that one did."""
    left = min(limit - spent for limit, spent in zip(limits.budget(state), state.spent, strict=True))
    return 0 < state.hurried_by < min(left, usual_budget)


def _has_settled(state: State, allowance: float) -> bool:
    """Whether the objective has all but stopped changing, at a point that is about feasible."""
    share, solves = STAGE_SETTLED
    recent = state.recent[-solves:]
    if state.kept is None or len(recent) < solves:
        return False
    is_steady = bool(np.ptp(recent) <= share * abs(recent[-1]))
    return is_steady and state.kept.violation <= max(share, allowance)
