"""Adam (Kingma and Ba, 2015), written as an Euler step of its differential equation:

    d mean / dt = (1 - beta1) (g - mean),   d square / dt = (1 - beta2) (g^2 - square),
    dx / dt = -lr mean / (sqrt(square) + eps).

Both moments are corrected for their bias. `Scheduled` integrates the same equation with a learned g.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lgf_fem.core.arrays import namespace, reciprocal
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.optimizers.base import Optimizer, require_range, require_rate
from lgf_fem.optim.records import Evaluation, Iterate


@dataclass(frozen=True)
class Adam(Optimizer):
    """With the defaults of `torch.optim.Adam`. Its moments are `mean`, `square`, and the `count` of gradients."""

    lr: float | Array = 1e-3
    betas: tuple[float | Array, float | Array] = (0.9, 0.999)
    eps: float | Array = 1e-8

    def __post_init__(self) -> None:
        require_rate(self.lr)
        if not isinstance(self.betas, tuple | list) or len(self.betas) != 2:
            raise InputError(f"betas must be a pair of numbers, not {self.betas!r}.")
        for beta in self.betas:
            require_range("betas", beta, 0, 1, closed=True)
        require_range("eps", self.eps, 0, closed=True)

    def step(self, at: Iterate, evaluation: Evaluation, domain: Domain) -> Iterate:
        mean, square = at.moments.get("mean", 0.0), at.moments.get("square", 0.0)
        count = at.moments.get("count", 0.0) + 1
        # Adam's steps are all of one size. With the volume's multiplier in the gradient, projection would cancel them.
        gradient = domain.along_volume(at.x, evaluation.gradient)
        mean_rate, square_rate = self.moment_rates(domain.riesz(at.x, gradient), mean, square, domain)
        mean, square = mean + mean_rate, square + square_rate
        free = at.x + self.velocity(mean, square, count)
        # Only in Adam's own metric does the projection leave the optimum at rest.
        x = domain.project(free, self.rates(square, count) / domain.mass) if domain.volume else domain.clip(free)
        return Iterate(x, at.epoch + 1, {"mean": mean, "square": square, "count": count})

    def metric(self, at: Iterate, domain: Domain) -> Array:
        square: Any = at.moments["square"]
        return self.rates(square, at.moments["count"]) * (square > 0) / domain.mass

    def moment_rates(
        self, gradient: Array, mean: Array | float, square: Array | float, domain: Domain
    ) -> tuple[Array, Array]:
        """How the two moments change in one epoch. A rate for each variable would make a smooth step rough."""
        squares = domain.coupling.pooled(gradient**2) if domain.coupling else gradient**2
        return (1 - self.betas[0]) * (gradient - mean), (1 - self.betas[1]) * (squares - square)

    def velocity(self, mean: Array, square: Array, count: Array | float) -> Array:
        """How the variables change in one epoch."""
        return self.rates(square, count) * mean * (-1 / _bias(self.betas[0], count))

    def decay(self, x: Array) -> Array | float:
        """How weight decay changes them in one epoch."""
        return 0.0

    def rates(self, square: Any, count: Array | float) -> Array:
        """The learning rate of each variable: 0 for one that has never had a gradient, if eps is 0."""
        size = namespace(square).sqrt(square.clip(min=0.0) / _bias(self.betas[1], count)) + self.eps
        return self.lr / size if np.ndim(self.eps) == 0 and self.eps else self.lr * reciprocal(size)


@dataclass(frozen=True)
class AdamW(Adam):
    """With decoupled weight decay (Loshchilov and Hutter, 2019), as in `torch.optim.AdamW`."""

    weight_decay: float | Array = 0.0

    def step(self, at: Iterate, evaluation: Evaluation, domain: Domain) -> Iterate:
        return super().step(replace(at, x=at.x + self.decay(at.x)), evaluation, domain)

    def decay(self, x: Array) -> Array:
        return -self.lr * self.weight_decay * x

    def decay_stiffness(self, at: Iterate) -> Array:
        """The decay is Adam's step on a penalty that is as stiff as the decay over Adam's rates."""
        rates = self.rates(at.moments["square"], at.moments["count"])
        return self.lr * self.weight_decay * reciprocal(rates)


def _bias(beta: float | Array, count: Array | float) -> Array | float:
    """The weight in a running average. A torch parameter that has never had a gradient has a count of 0."""
    return 1 - beta ** (count + (count == 0))
