"""Projected gradient descent:  x <- P(x - lr g)."""

from dataclasses import dataclass

import numpy as np

from lgf_fem.core.ranks import Array
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.optimizers.base import Optimizer, require_rate
from lgf_fem.optim.records import Evaluation, Iterate


@dataclass(frozen=True)
class GradientDescent(Optimizer):
    """Steepest descent with the fixed learning rate `lr`."""

    lr: float | Array

    def __post_init__(self) -> None:
        require_rate(self.lr)

    def step(self, at: Iterate, evaluation: Evaluation, domain: Domain) -> Iterate:
        return Iterate(domain.project(at.x - self.lr * domain.riesz(at.x, evaluation.gradient)), at.epoch + 1)


@dataclass(frozen=True)
class ScaledDescent(Optimizer):
    """Descent in any units, for studies that give no rate: `step_size` is a distance in the variables.

    The rate is set at the first step, no larger than Polyak's for a minimum of zero, and halved whenever the
    objective rises. Under a volume constraint the gradient never vanishes, and its mean sets each rate.
    """

    step_size: float

    def step(self, at: Iterate, evaluation: Evaluation, domain: Domain) -> Iterate:
        ranks, direction, objective = domain.ranks, domain.riesz(at.x, evaluation.gradient), evaluation.objective
        if not ranks.any(direction):
            return Iterate(at.x, at.epoch + 1, at.moments)
        if (volume := domain.volume) is not None:
            lr = self.step_size * volume.total / ranks.dot(np.abs(direction), volume.weights * at.x)
        elif "lr" in at.moments:
            rose = objective > at.moments["objective"] + 1e-9 * abs(objective)
            lr = float(at.moments["lr"]) / (2 if rose else 1)
        else:
            polyak = abs(objective) / ranks.dot(direction, evaluation.gradient)
            lr = min(self.step_size / ranks.max(np.abs(direction)), polyak or np.inf)
        x = domain.project(at.x - lr * direction)
        return Iterate(x, at.epoch + 1, {"lr": lr, "objective": objective})
