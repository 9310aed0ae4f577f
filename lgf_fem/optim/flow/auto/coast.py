"""For a problem that changes a little at each solve: the extrapolation of `Stretch`, whose horizons outlast a change.

No two objectives are of the same problem there. So a forecast is judged by the trapezoidal rule,

    gain = (gradient + gradient at the forecast) . (x - forecast) / 2,

which is what the objective would have gained had the problem stood still.
"""

from dataclasses import dataclass, replace

import numpy as np

from lgf_fem.core.ranks import Array
from lgf_fem.optim.flow.auto import stretch
from lgf_fem.optim.flow.policy import Situation, gain_by_slopes
from lgf_fem.optim.records import Forecast, Sample
from lgf_fem.optim.serialization import storable


@dataclass(frozen=True)
class CoastTuning:
    first_epoch: int = 4
    max_horizon: float = 8.0
    momentum: float = 0.8
    # As a multiple of the optimizer's longest move.
    move_limit: float = 2.5
    # A forecast is rejected if it loses more than this share of the objective.
    max_loss: float = 0.03


TUNING = CoastTuning()


def judged(situation: Situation, check: Sample | None) -> tuple[bool, bool]:
    """Whether to keep a forecast, and whether it has gone too far."""
    if check is None:
        return False, True
    current = situation.current
    loss = -gain_by_slopes(current, check, situation.domain.ranks)
    return min(loss, check.objective - current.objective) < TUNING.max_loss * abs(current.objective), loss > 0


@storable
@dataclass
class Coast:
    horizons: Array | None = None
    # Whether the last forecast went too far.
    overshot: bool = False

    def observe(self, situation: Situation) -> None:
        previous, current = situation.previous, situation.current
        if previous is not None and current.epoch >= TUNING.first_epoch:
            self.horizons = stretch.adapted_horizons(self.horizons, previous, current, TUNING.max_horizon)

    def propose(self, situation: Situation) -> Forecast | None:
        move_limit = TUNING.move_limit * situation.domain.ranks.max(np.abs(situation.current.update))
        # The problem changes once for each solve, so a forecast stands for one epoch.
        one_epoch = replace(situation, epochs_left=0)
        return stretch.extrapolate(one_epoch, self.horizons, 0.0 if self.overshot else TUNING.momentum, move_limit)

    def judge(self, situation: Situation, forecast: Forecast, check: Sample | None) -> tuple[bool, float]:
        assert self.horizons is not None
        is_accepted, self.overshot = judged(situation, check)
        if self.overshot:
            self.horizons = np.maximum(stretch.TUNING.cut_back * self.horizons, 1)
        return is_accepted, 1.0 if is_accepted else -1.0

    def after_continuation(self) -> stretch.Stretch:
        return stretch.Stretch(stretch.TUNING.min_steps, horizons=self.horizons)
