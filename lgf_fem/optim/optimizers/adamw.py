"""Adam with decoupled weight decay (Loshchilov and Hutter, 2019), as in `torch.optim.AdamW`."""

from dataclasses import dataclass, replace

import numpy as np

from lgf_fem.core.ranks import Array
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.optimizers.adam import Adam
from lgf_fem.optim.records import Evaluation, Iterate


@dataclass(frozen=True)
class AdamW(Adam):
    weight_decay: float | Array = 0.0

    def step(self, at: Iterate, evaluation: Evaluation, domain: Domain) -> Iterate:
        return super().step(replace(at, x=at.x + self.drift(at.x)), evaluation, domain)

    def drift(self, x: Array) -> Array:
        return -self.lr * self.weight_decay * x

    def pull(self, at: Iterate) -> Array:
        """The decay is Adam's step on a penalty that is as stiff as the decay over Adam's rates."""
        rates = self.rates(at.moments["square"], at.moments["count"])
        return np.divide(self.lr * self.weight_decay, rates, out=np.zeros_like(rates), where=rates > 0)
