"""Optimality criteria (Bendsoe and Sigmund):  x <- x (-g / (multiplier w))^damping, within a move limit.

The multiplier is the one that meets the volume constraint  w . x = total.  Two safeguards leave that rule alone on a
compliance, and make it hold for other objectives. A step is shortened after the objective has risen. And where material
does harm, a constant is added to every variable's benefit  -g / w,  which only shifts the multiplier.
"""

from dataclasses import dataclass

import numpy as np

from lgf_fem.core.batches import between
from lgf_fem.core.errors import InputError
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.optimizers.base import Optimizer, require_range
from lgf_fem.optim.records import Evaluation, Iterate, rounding


@dataclass(frozen=True)
class OCTuning:
    # The update is a product, so a variable at exactly 0 could never return.
    min_density: float = 1e-9
    # Factors on the share of the step that is taken, after the objective has risen and after it has fallen.
    shrink: float = 0.5
    grow: float = 1.2


TUNING = OCTuning()


@dataclass(frozen=True)
class OC(Optimizer):
    """For densities under a volume constraint. It is at its best where more material never hurts."""

    move: float = 0.2
    damping: float = 0.5
    family = "design"

    def __post_init__(self) -> None:
        require_range("move", self.move, 0)
        require_range("damping", self.damping, 0)

    def check(self, domain: Domain) -> None:
        if domain.volume is None:
            raise InputError("Optimality criteria need a volume constraint, and this problem has none.")
        if domain.ranks.min(domain.lower) < 0:
            raise InputError("Optimality criteria need a lower bound of 0 or more. Use MMA.")

    def step(self, at: Iterate, evaluation: Evaluation, domain: Domain) -> Iterate:
        assert domain.volume is not None
        ranks, weights = domain.ranks, domain.volume.weights
        benefit = -evaluation.gradient / weights
        free_weights = domain.distance_to_bounds(at.x) * weights
        harm = ranks.dot(free_weights, np.maximum(-benefit, 0.0)) / ranks.sum(free_weights)
        benefit = np.maximum(benefit + 2 * harm, 0.0)
        density = np.maximum(at.x, TUNING.min_density)
        mean_benefit = ranks.dot(benefit, weights * density) / domain.volume.total
        if mean_benefit <= 0:
            return Iterate(at.x, at.epoch + 1)
        rose = evaluation.objective > at.moments.get("objective", np.inf) + 4 * rounding(evaluation.objective)
        share = min(float(at.moments.get("share", 1.0)) * (TUNING.shrink if rose else TUNING.grow), 1.0)
        unscaled = density * np.maximum(benefit / mean_benefit, 1e-30) ** (share * self.damping)
        low, high = domain.clip(at.x - share * self.move), domain.clip(at.x + share * self.move)
        x, _ = domain.meet_volume(lambda t, batch: between(np.exp(t) * unscaled[batch], low[batch], high[batch]))
        return Iterate(x, at.epoch + 1, {"objective": evaluation.objective, "share": share})
