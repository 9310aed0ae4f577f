"""For a design whose problem changes a little at each solve: horizons as in `Stretch`, which outlast the changes.

No two objectives are of the same problem there. So a forecast is judged by the gradients at both of its ends, whose
mean times the move is what the objective would have gained had the problem stood still.
"""

from dataclasses import dataclass, replace

import numpy as np

from lgf_fem.core.ranks import Array
from lgf_fem.optim.flow.auto import stretch
from lgf_fem.optim.flow.policy import Situation, gain_by_slopes
from lgf_fem.optim.records import Forecast, Sample
from lgf_fem.optim.serialization import storable

# The epochs of a run before its first forecast.
LEAST_EPOCHS = 6
LONGEST, MOMENTUM = 8.0, 0.8
# The longest move, as a multiple of the optimizer's longest.
MOVE = 2.5
# A forecast is rejected if it loses more than this share of the objective.
WILD = 0.03


@storable
@dataclass
class Coast:
    horizons: Array | None = None
    # Whether the last forecast went too far.
    overshot: bool = False

    def observe(self, situation: Situation) -> None:
        before, kept = situation.previous, situation.current
        if before is not None and kept.epoch >= LEAST_EPOCHS:
            horizons = np.ones(len(kept.x)) if self.horizons is None else self.horizons
            self.horizons = stretch.adapted(horizons, before, kept, LONGEST)

    def propose(self, situation: Situation) -> Forecast | None:
        if self.horizons is None:
            return None
        longest = situation.domain.ranks.max(np.abs(situation.current.update))
        # The problem changes once for each solve, so a forecast stands for one epoch.
        at_once = replace(situation, epochs_left=0)
        return stretch.stretched(at_once, self.horizons, 0.0 if self.overshot else MOMENTUM, MOVE * longest)

    def judge(self, situation: Situation, forecast: Forecast, check: Sample | None) -> tuple[bool, float]:
        assert self.horizons is not None
        kept, ranks = situation.current, situation.domain.ranks
        gain = -np.inf if check is None else gain_by_slopes(kept, check, ranks)
        self.overshot = gain < 0
        if self.overshot:
            self.horizons = np.maximum(stretch.REJECTED * self.horizons, 1)
        is_kept = check is not None and min(-gain, check.objective - kept.objective) < WILD * abs(kept.objective)
        return is_kept, 1.0 if is_kept else -1.0

    def landed(self) -> stretch.Stretch:
        """The forecaster for the problem that the changes end on."""
        return stretch.Stretch(stretch.LEAST_STEPS, horizons=self.horizons)
