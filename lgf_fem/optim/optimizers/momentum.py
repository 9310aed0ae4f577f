"""Descent with momentum m, as in `torch.optim.SGD`:  buffer <- m buffer + (1 - dampening) g;  x <- x - lr buffer."""

from dataclasses import dataclass

from lgf_fem.core.ranks import Array
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.optimizers.base import Optimizer
from lgf_fem.optim.records import Evaluation, Iterate, Moments


@dataclass(frozen=True)
class Momentum(Optimizer):
    """The moments are the `buffer`, and `begun`: 1 once that is filled. `nesterov` is 1 or 0.

    Where there is no momentum, there must be no dampening.
    """

    lr: Array | float
    momentum: Array | float
    dampening: Array | float
    nesterov: Array | float

    def step(self, at: Iterate, evaluation: Evaluation, domain: Domain) -> Iterate:
        gradient, begun = evaluation.gradient, at.moments["begun"]
        buffer = begun * self.momentum * at.moments["buffer"] + (1 - begun * self.dampening) * gradient
        direction = buffer + self.nesterov * (gradient + (self.momentum - 1) * buffer)
        moments: Moments = {"buffer": buffer, "begun": 1.0 * (self.momentum > 0)}
        return Iterate(domain.project(at.x - self.lr * direction), at.epoch + 1, moments)

    def metric(self, at: Iterate, domain: Domain) -> Array | float:
        return self.lr * (1 - self.dampening) / (1 - self.momentum)
