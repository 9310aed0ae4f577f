"""Descent with momentum m, as in `torch.optim.SGD`:  buffer <- m buffer + (1 - dampening) g;  x <- x - lr buffer."""

from dataclasses import dataclass

import numpy as np

from lgf_fem.core.ranks import Array
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.optimizers.base import Optimizer
from lgf_fem.optim.records import Evaluation, Iterate, Moments


@dataclass(frozen=True)
class Momentum(Optimizer):
    """Each setting has an entry for each variable. The moments are the `buffer`, and `begun`: 1 once that is filled."""

    lr: Array
    momentum: Array
    dampening: Array
    nesterov: Array

    def step(self, at: Iterate, evaluation: Evaluation, domain: Domain) -> Iterate:
        gradient, goes_on = evaluation.gradient, at.moments["begun"] * self.momentum > 0
        buffer = np.where(goes_on, self.momentum * at.moments["buffer"] + (1 - self.dampening) * gradient, gradient)
        direction = np.where(self.nesterov, gradient + self.momentum * buffer, buffer)
        moments: Moments = {"buffer": buffer, "begun": 1.0 * (self.momentum > 0)}
        return Iterate(domain.project(at.x - self.lr * direction), at.epoch + 1, moments)

    def metric(self, at: Iterate, domain: Domain) -> Array:
        return self.lr * np.where(self.momentum > 0, (1 - self.dampening) / (1 - self.momentum), 1.0)
