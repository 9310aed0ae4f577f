"""For OC, MMA and anything under a volume constraint: a horizon for each variable.

Once a layout has formed, thousands of variables creep at their own speeds while others swing about their
places, and no few modes hold that. A variable whose update keeps its sign is followed twice as far each
time, and one that turns is followed less far (Jacobs, 1988). A share of the last move is added.
"""

from dataclasses import dataclass

import numpy as np

from lgf_fem.core.batches import assemble, between, of
from lgf_fem.core.ranks import Array
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.flow.policy import Situation
from lgf_fem.optim.records import Forecast, Sample
from lgf_fem.optim.serialization import storable

# The layout has formed when a step gains less than this share of the objective, after at least this many.
FORMED, LEAST_STEPS = 0.05, 5
GROW, SHRINK, REJECTED, LONGEST = 2.0, 0.8, 0.3, 60.0
MOMENTUM = 0.95
# The longest move, as a share of a variable's range.
MOVE = 0.5
# Passing a constraint's limit by 1% counts as much as this many percent of the objective's size.
PENALTY = 10.0


@storable
@dataclass
class Stretch:
    steps: int = 0
    # From 0 while the layout forms, to 1 when the objective stands still.
    calm: float = 0.0
    horizons: Array | None = None

    def observe(self, situation: Situation) -> None:
        before, kept = situation.previous, situation.current
        self.steps += 1
        if before is None or self.steps <= LEAST_STEPS:
            return
        size = _size(kept, situation.domain)
        self.calm = max(1 - abs(_fall(before, kept, size)) / (FORMED * size), 0.0) if size else 0.0
        if self.horizons is None:
            if not self.calm:
                return
            self.horizons = np.ones(len(kept.x))
        self.horizons = adapted(self.horizons, before, kept, LONGEST)

    def propose(self, situation: Situation) -> Forecast | None:
        if self.horizons is None:
            return None
        return stretched(situation, self.horizons, MOMENTUM * self.calm**2, MOVE)

    def judge(self, situation: Situation, forecast: Forecast, check: Sample | None) -> tuple[bool, float]:
        assert self.horizons is not None
        kept = situation.current
        if check is not None and _fall(kept, check, _size(kept, situation.domain)) > 0:
            return True, forecast.horizon
        self.horizons = np.maximum(REJECTED * self.horizons, 1)
        return False, -1.0


def adapted(horizons: Array, before: Sample, kept: Sample, longest: float) -> Array:
    def of_batch(batch: slice) -> Array:
        update = kept.update[batch]
        trend = np.sign(update) * before.update[batch] * (np.abs(update) > 1e-13 * np.abs(kept.x[batch]))
        return between(horizons[batch] * (1 + (GROW - 1) * (trend > 0) + (SHRINK - 1) * (trend < 0)), 1, longest)

    return assemble(len(horizons), of_batch)


def stretched(situation: Situation, horizons: Array, momentum: float, share: float) -> Forecast | None:
    """No variable moves by more than this share of its range."""
    before, kept, domain = situation.previous, situation.current, situation.domain
    size = domain.ranks.dot(kept.update, kept.update)
    if before is None or situation.last == "rejected" or not size:
        return None
    longest = share * np.subtract(domain.upper, domain.lower)

    def of_batch(batch: slice) -> Array:
        move = horizons[batch] * kept.update[batch] + momentum * (kept.x[batch] - before.x[batch])
        return domain.clip(kept.x[batch] + between(move, -of(longest, batch), of(longest, batch)), batch)

    x = assemble(len(horizons), of_batch)
    # The volume is restored by the variables that are between their bounds.
    x = domain.project(x, domain.distance_to_bounds(x) / domain.mass)
    return situation.leap(x, domain.ranks.dot(x - kept.x, kept.update) / size, 0)


def _size(sample: Sample, domain: Domain) -> float:
    """The objective's size, in a form that a shift does not change. At penalty 3 it is the compliance itself."""
    return domain.ranks.dot(np.abs(sample.gradient), sample.x - domain.lower) / 3


def _fall(earlier: Sample, later: Sample, size: float) -> float:
    """How much better the later point is, with violations counted in."""
    return earlier.objective - later.objective + PENALTY * size * (earlier.violation - later.violation)
