"""Projected gradient descent:  x <- P(x - lr g)."""

from dataclasses import dataclass

from lgf_fem.domain import Domain
from lgf_fem.optimizers.base import Optimizer, require_rate
from lgf_fem.parallel import Array
from lgf_fem.state import Evaluation, Iterate


@dataclass(frozen=True)
class GradientDescent(Optimizer):
    """Steepest descent with the fixed learning rate `lr`."""

    lr: float | Array

    def __post_init__(self) -> None:
        require_rate(self.lr)

    def step(self, at: Iterate, evaluation: Evaluation, domain: Domain) -> Iterate:
        return Iterate(domain.project(at.x - self.lr * evaluation.gradient / domain.mass), at.epoch + 1)
