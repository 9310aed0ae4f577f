"""For Newton's method, whose update already points the right way: only how far to follow it is learned.

If the update shrinks by a share r of itself in an epoch, all that remain add up to  update / r.
"""

from dataclasses import dataclass

from lgf_fem.optim.flow.policy import Situation, gain
from lgf_fem.optim.records import Forecast, Sample
from lgf_fem.optim.serialization import storable


@storable
@dataclass
class Line:
    # In updates: how far the flow has still to go, and how far it is trusted.
    reach: float = 0.0
    limit: float = 8.0

    def observe(self, situation: Situation) -> None:
        before, kept, ranks = situation.previous, situation.current, situation.domain.ranks
        if before is None:
            return
        # Weighing by the change of the gradient measures in the Hessian's norm, whatever the variables' units.
        weight = kept.gradient - before.gradient
        moved, shrunk = ranks.add([weight @ (kept.x - before.x), weight @ (before.update - kept.update)])
        self.reach = float(moved / shrunk) if moved > 0 and shrunk > 1e-9 * moved else 0.0
        if situation.last == "step":
            self.limit = max(self.limit, 4.0)

    def propose(self, situation: Situation) -> Forecast | None:
        reach, kept = min(self.reach, self.limit), situation.current
        if reach < 1.2:
            return None
        return situation.leap(situation.domain.clip(kept.x + reach * kept.update), reach, 1)

    def judge(self, situation: Situation, forecast: Forecast, check: Sample | None) -> tuple[bool, float]:
        reach = min(self.reach, self.limit)
        kept = check is not None and gain(situation.current, check, situation.domain.ranks) > 0
        self.limit = max(2 * reach, self.limit) if kept else reach / 3
        return kept, reach - 1 if kept else -1.0
