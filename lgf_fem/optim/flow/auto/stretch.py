"""For OC, MMA and anything under a volume constraint: extrapolation with a horizon for each variable.

    forecast = x + horizon * update + momentum * (x - previous x)

Once a layout has formed, thousands of variables creep at their own speeds while others oscillate, and no few modes
hold that. So the horizon of a variable grows while its update keeps its sign, and shrinks when that turns, as the
rates do in the delta-bar-delta rule (Jacobs, 1988).
"""

from dataclasses import dataclass

import numpy as np

from lgf_fem.core.batches import assemble, between, of
from lgf_fem.core.ranks import Array
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.flow.policy import Situation
from lgf_fem.optim.records import Forecast, Sample
from lgf_fem.optim.serialization import storable


@dataclass(frozen=True)
class StretchTuning:
    # The layout has formed when a step gains less than this share of the objective's size, after at least so many.
    formed_gain: float = 0.05
    min_steps: int = 5
    # Factors on a horizon: if the update keeps its sign, if it turns, and after a forecast that went too far.
    grow: float = 2.0
    shrink: float = 0.8
    cut_back: float = 0.3
    max_horizon: float = 60.0
    momentum: float = 0.95
    # As a share of a variable's range.
    move_limit: float = 0.5
    # In the merit function, a violation of 1% counts as so many percent of the objective's size.
    violation_weight: float = 10.0


TUNING = StretchTuning()


@storable
@dataclass
class Stretch:
    steps: int = 0
    # It scales the momentum: from 0 while the layout forms, to 1 when the objective stands still.
    calm: float = 0.0
    horizons: Array | None = None

    def observe(self, situation: Situation) -> None:
        previous, current = situation.previous, situation.current
        self.steps += 1
        if previous is None or self.steps <= TUNING.min_steps:
            return
        size = _objective_size(current, situation.domain)
        change = abs(_merit_gain(previous, current, size))
        self.calm = max(1 - change / (TUNING.formed_gain * size), 0.0) if size else 0.0
        if self.horizons is not None or self.calm:
            self.horizons = adapted_horizons(self.horizons, previous, current, TUNING.max_horizon)

    def propose(self, situation: Situation) -> Forecast | None:
        return extrapolate(situation, self.horizons, TUNING.momentum * self.calm**2, TUNING.move_limit)

    def judge(self, situation: Situation, forecast: Forecast, check: Sample | None) -> tuple[bool, float]:
        assert self.horizons is not None
        current = situation.current
        if check is not None and _merit_gain(current, check, _objective_size(current, situation.domain)) > 0:
            return True, forecast.horizon
        self.horizons = np.maximum(TUNING.cut_back * self.horizons, 1)
        return False, -1.0


def adapted_horizons(horizons: Array | None, previous: Sample, current: Sample, max_horizon: float) -> Array:
    """They start from 1."""

    def of_batch(batch: slice) -> Array:
        update = current.update[batch]
        trend = np.sign(update) * previous.update[batch] * (np.abs(update) > 1e-13 * np.abs(current.x[batch]))
        factor = 1 + (TUNING.grow - 1) * (trend > 0) + (TUNING.shrink - 1) * (trend < 0)
        return between(factor if horizons is None else horizons[batch] * factor, 1, max_horizon)

    return assemble(len(current.x), of_batch)


def extrapolate(situation: Situation, horizons: Array | None, momentum: float, move_limit: float) -> Forecast | None:
    previous, current, domain = situation.previous, situation.current, situation.domain
    if horizons is None or previous is None or situation.last == "rejected":
        return None
    if not (squared_update := domain.ranks.dot(current.update, current.update)):
        return None
    max_move = move_limit * np.subtract(domain.upper, domain.lower)

    def of_batch(batch: slice) -> Array:
        move = horizons[batch] * current.update[batch] + momentum * (current.x[batch] - previous.x[batch])
        return domain.clip(current.x[batch] + between(move, -of(max_move, batch), of(max_move, batch)), batch)

    x = assemble(len(horizons), of_batch)
    # The volume is restored by the variables that are between their bounds.
    x = domain.project(x, domain.distance_to_bounds(x) / domain.mass)
    move = x - current.x
    along, slope = domain.ranks.add([move @ current.update, move @ current.gradient])
    # It knows no curvature, so it expects what the slope promises.
    return situation.forecast(x, along / squared_update, 0, current.objective + float(slope))


def _objective_size(sample: Sample, domain: Domain) -> float:
    """A constant in the objective does not change it. For a compliance at penalty 3, it is that compliance."""
    return domain.ranks.dot(np.abs(sample.gradient), sample.x - domain.lower) / 3


def _merit_gain(earlier: Sample, later: Sample, size: float) -> float:
    return earlier.objective - later.objective + TUNING.violation_weight * size * (earlier.violation - later.violation)
