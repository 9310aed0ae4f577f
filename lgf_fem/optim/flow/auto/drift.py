"""For noisy objectives, of which a single solve says little: the mean drift of blocks of true steps.

While one block's move agrees with those before it, the path is carried on along their running sum, as in
Nesterov's method with a block for a step. When they disagree only noise is left, and it is averaged out.
"""

from dataclasses import dataclass, field

import numpy as np

from lgf_fem.core.ranks import Array
from lgf_fem.optim.flow.policy import Situation
from lgf_fem.optim.records import Forecast, Sample, rounding
from lgf_fem.optim.serialization import storable

BLOCK = 24
# The objective counts as noisy from this disorder on, and until it is below that one.
ON, OFF = 0.3, 0.05
# The largest momentum, and what a disagreement leaves of the run of agreements.
MOST, CUT = 0.9, 0.8


@storable
@dataclass
class Drift:
    # The running share of steps whose two values no smooth function with these gradients would have.
    disorder: float = 0.0
    noisy: bool = False
    origin: Array | None = None
    mean: Array | float = 0.0
    velocity: Array | float = 0.0
    objectives: list[float] = field(default_factory=list)
    # How many blocks have agreed.
    run: float = 0.0

    def observe(self, situation: Situation) -> None:
        before, kept = situation.previous, situation.current
        if before is None:
            return
        move = kept.x - before.x
        first, last = situation.domain.ranks.add([before.gradient @ move, kept.gradient @ move])
        defect = abs(kept.objective - before.objective - (first + last) / 2)
        odd = defect > abs(last - first) / 2 + 0.1 * abs(last + first) + 100 * rounding(kept.objective)
        self.disorder += 0.1 * (odd - self.disorder)
        self.noisy = bool(self.disorder > (OFF if self.noisy else ON))
        if self.origin is None or not self.noisy:
            self.origin, self.objectives = kept.x, []
        self.objectives = [*self.objectives[-4 * BLOCK :], kept.objective]
        self.mean = self.mean + (situation.next_iterate.x - self.mean) / min(len(self.objectives), BLOCK / 4)

    def propose(self, situation: Situation) -> Forecast | None:
        if self.origin is None or len(self.objectives) < BLOCK:
            return None
        domain, end = situation.domain, np.asarray(self.mean)
        move, self.origin = end - self.origin, None
        agrees = domain.ranks.sum(move * self.velocity) >= 0
        self.run = self.run + 1 if agrees else self.run * CUT
        share = min(self.run / (self.run + 2), MOST)
        self.velocity = share * self.velocity + move
        return situation.leap(domain.clip(end + share * self.velocity), 1 + share * BLOCK, 1)

    def judge(self, situation: Situation, forecast: Forecast, check: Sample | None) -> tuple[bool, float]:
        recent = self.objectives[-BLOCK // 2 :]
        if check is not None and check.objective <= np.mean(recent) + 3 * np.std(np.diff(self.objectives)):
            return True, forecast.horizon
        self.run, self.velocity = self.run / 2, 0.0
        return False, -1.0
