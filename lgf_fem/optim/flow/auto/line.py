"""For Newton's method, whose update already points the right way: only how far to follow it is learned.

If the update shrinks by a share r of itself in an epoch, all that remain add up to  update / r,  as in Aitken's
extrapolation of a geometric series.
"""

from dataclasses import dataclass

from lgf_fem.optim.flow.policy import Situation, gain
from lgf_fem.optim.records import Forecast, Sample
from lgf_fem.optim.serialization import storable


@dataclass(frozen=True)
class LineTuning:
    # The trust radius, in updates: at first, and at least after a plain step.
    first_radius: float = 8.0
    min_radius: float = 4.0
    # The radius becomes the forecast's length times `grow` if that is accepted, and else that over `shrink`.
    grow: float = 2.0
    shrink: float = 3.0
    # A shorter forecast is not worth the risk of a solve.
    min_length: float = 1.2


TUNING = LineTuning()


@storable
@dataclass
class Line:
    # In updates: how far the flow has still to go, which is 1 / r, and the trust radius.
    reach: float = 0.0
    limit: float = TUNING.first_radius

    def observe(self, situation: Situation) -> None:
        previous, current, ranks = situation.previous, situation.current, situation.domain.ranks
        if previous is None:
            return
        # Weighing by the change of the gradient measures in the Hessian's norm, whatever the variables' units.
        weight = current.gradient - previous.gradient
        moved, shrunk = ranks.add([weight @ (current.x - previous.x), weight @ (previous.update - current.update)])
        self.reach = float(moved / shrunk) if moved > 0 and shrunk > 1e-9 * moved else 0.0
        if situation.last == "step":
            self.limit = max(self.limit, TUNING.min_radius)

    def propose(self, situation: Situation) -> Forecast | None:
        length, current = min(self.reach, self.limit), situation.current
        if length < TUNING.min_length:
            return None
        x = situation.domain.clip(current.x + length * current.update)
        change = situation.domain.ranks.dot(current.gradient, x - current.x) * (1 - length / self.reach / 2)
        return situation.forecast(x, length, 1, current.objective + change)

    def judge(self, situation: Situation, forecast: Forecast, check: Sample | None) -> tuple[bool, float]:
        length = min(self.reach, self.limit)
        is_accepted = check is not None and gain(situation.current, check, situation.domain.ranks) > 0
        self.limit = max(TUNING.grow * length, self.limit) if is_accepted else length / TUNING.shrink
        return is_accepted, length - 1 if is_accepted else -1.0
