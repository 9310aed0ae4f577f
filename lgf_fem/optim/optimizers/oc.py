"""Optimality criteria (Bendsoe and Sigmund):  x <- x (-g / (multiplier w))^damping, within a move limit.

The multiplier is whatever spends the budget  w . x = total.  Two safeguards leave that rule alone on
a compliance, and make it hold for other objectives: a step is shortened after the objective has risen, and
where material does harm, the same price is added to every variable's benefit, which the budget cancels.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from lgf_fem.core.batches import between
from lgf_fem.core.errors import InputError
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.optimizers.base import Optimizer, require_range
from lgf_fem.optim.records import Evaluation, Family, Iterate, rounding

# The update is a product, so a variable at exactly 0 could never return.
SEED = 1e-9
# What becomes of the share of the step that is taken, after the objective has risen and after it has fallen.
SHRINK, GROW = 0.5, 1.2


@dataclass(frozen=True)
class OC(Optimizer):
    """For densities under a volume constraint. It is at its best where more material never hurts."""

    move: float = 0.2
    damping: float = 0.5
    family: ClassVar[Family] = "design"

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
        voters = domain.distance_to_bounds(at.x) * weights
        harm = ranks.dot(voters, np.maximum(-benefit, 0.0)) / ranks.sum(voters)
        benefit = np.maximum(benefit + 2 * harm, 0.0)
        typical = ranks.dot(benefit, weights * np.maximum(at.x, SEED)) / domain.volume.total
        if typical <= 0:
            return Iterate(at.x, at.epoch + 1)
        rose = evaluation.objective > at.moments.get("objective", np.inf) + 4 * rounding(evaluation.objective)
        share = min(float(at.moments.get("share", 1.0)) * (SHRINK if rose else GROW), 1.0)
        wanted = np.maximum(at.x, SEED) * np.maximum(benefit / typical, 1e-30) ** (share * self.damping)
        low, high = domain.clip(at.x - share * self.move), domain.clip(at.x + share * self.move)
        x, _ = domain.meet_volume(lambda t, batch: between(np.exp(t) * wanted[batch], low[batch], high[batch]))
        return Iterate(x, at.epoch + 1, {"objective": evaluation.objective, "share": share})
