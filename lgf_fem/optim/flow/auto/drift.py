"""For noisy objectives, of which a single solve says little: Nesterov's method, with a block of true steps for a step.

    velocity <- momentum * velocity + the block's move;    forecast = the block's end + momentum * velocity

The momentum is  k / (k + 2)  after k blocks whose move has agreed with the velocity. When they disagree only noise is
left, and it is averaged out: the block's end is a running mean of the iterates.
"""

from dataclasses import dataclass, field

import numpy as np

from lgf_fem.core.ranks import Array
from lgf_fem.optim.flow.policy import Situation
from lgf_fem.optim.records import Forecast, Sample, rounding
from lgf_fem.optim.serialization import storable


@dataclass(frozen=True)
class DriftTuning:
    block_steps: int = 24
    # The objective counts as noisy once the disorder exceeds `noisy_above`, until it falls under `smooth_below`.
    noisy_above: float = 0.3
    smooth_below: float = 0.05
    max_momentum: float = 0.9
    # The factor on k after a block that disagrees.
    cut_back: float = 0.8


TUNING = DriftTuning()


@storable
@dataclass
class Drift:
    # The running share of steps whose two values no smooth function with these gradients would have.
    disorder: float = 0.0
    noisy: bool = False
    # Where the block began, and the running mean of its iterates.
    origin: Array | None = None
    mean: Array | float = 0.0
    velocity: Array | float = 0.0
    objectives: list[float] = field(default_factory=list)
    # k: how many blocks have agreed.
    run: float = 0.0

    def observe(self, situation: Situation) -> None:
        previous, current, block = situation.previous, situation.current, TUNING.block_steps
        if previous is None:
            return
        move = current.x - previous.x
        first, last = situation.domain.ranks.add([float(one.gradient @ move) for one in (previous, current)])
        # Of a convex or concave function, the trapezoidal rule misses the change by at most half that of the slope.
        defect = abs(current.objective - previous.objective - (first + last) / 2)
        is_rough = defect > abs(last - first) / 2 + 0.1 * abs(last + first) + 100 * rounding(current.objective)
        self.disorder += 0.1 * (is_rough - self.disorder)
        self.noisy = bool(self.disorder > (TUNING.smooth_below if self.noisy else TUNING.noisy_above))
        if self.origin is None or not self.noisy:
            self.origin, self.objectives = current.x, []
        self.objectives = [*self.objectives[-4 * block :], current.objective]
        x, count = situation.next_iterate.x, min(len(self.objectives), block / 4)
        self.mean = x if count == 1 else self.mean + (x - self.mean) / count

    def propose(self, situation: Situation) -> Forecast | None:
        if self.origin is None or len(self.objectives) < TUNING.block_steps:
            return None
        domain, end = situation.domain, self.mean
        move, self.origin = end - self.origin, None
        agrees = domain.ranks.sum(move * self.velocity) >= 0
        self.run = self.run + 1 if agrees else self.run * TUNING.cut_back
        momentum = min(self.run / (self.run + 2), TUNING.max_momentum)
        self.velocity = momentum * self.velocity + move
        return situation.forecast(domain.clip(end + momentum * self.velocity), 1 + momentum * TUNING.block_steps, 1)

    def judge(self, situation: Situation, forecast: Forecast, check: Sample | None) -> tuple[bool, float]:
        """A forecast is accepted unless it is worse than the recent objectives by more than their noise."""
        recent = self.objectives[-TUNING.block_steps // 2 :]
        if check is not None and check.objective <= np.mean(recent) + 3 * np.std(np.diff(self.objectives)):
            return True, forecast.horizon
        self.run, self.velocity = self.run / 2, 0.0
        return False, -1.0
