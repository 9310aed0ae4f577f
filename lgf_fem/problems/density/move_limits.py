"""How far a step may move a variable. The sharper the projection, the further a design is from linear."""

from dataclasses import dataclass

import numpy as np

from lgf_fem.optim.context import Adaptive, Context
from lgf_fem.optim.serialization import storable
from lgf_fem.problems.density.settings import DesignSettings


@storable
@dataclass(frozen=True)
class Damping(Adaptive):
    """A factor on the move limit, and the objective above which the next solve counts as a jump."""

    factor: float = 1.0
    ceiling: float = np.inf


@dataclass(frozen=True)
class DampedMoveLimit:
    """For stages and accelerated continuation. The limit is 1 / beta, and shrinks whenever the objective jumps.

    Under a sharp projection, members of one cell can swing between solid and void until the layout is wrecked.
    """

    largest: float = 0.2
    # Without a projection it is this times the volume fraction, since long steps wipe out a thin start.
    per_volume: float = 0.8
    # A jump is a rise by this share of the objective's size.
    jump: float = 0.07
    shrink: float = 0.35
    recover: float = 1.02
    min_factor: float = 0.05

    def undamped(self, settings: DesignSettings, beta: float) -> float:
        return min(1 / beta if beta else self.per_volume * (settings.volume_fraction or 1.0), self.largest)

    def next_damping(self, damping: Damping, objective: float, size: float) -> Damping:
        if objective > damping.ceiling:
            return Damping(max(damping.factor * self.shrink, self.min_factor), objective + self.jump * size)
        return Damping(min(damping.factor * self.recover, 1.0), objective + self.jump * size)


@storable
@dataclass(frozen=True)
class MoveLimitScale(Adaptive):
    value: float = 1.0


@dataclass(frozen=True)
class DecayingMoveLimit:
    """For gradual continuation. The limit falls from `first` to `last` along that.

    Afterwards it shrinks further while the design is nearly feasible, and else relaxes, until the design stands still.
    """

    first: float
    last: float
    shrink: float = 0.95
    relax: float = 1.02
    max_violation: float = 0.02
    min_scale: float = 0.1

    @classmethod
    def of(cls, settings: DesignSettings) -> "DecayingMoveLimit":
        """Stress and a least size need shorter steps. So does little volume, since long ones wipe out a thin start."""
        if settings.limits_stress or settings.manufacturing.min_size is not None:
            return cls(first=0.1, last=0.007)
        thin = 1.0 if settings.is_lightest else 0.7 * (settings.volume_fraction or 1.0)
        return cls(first=float(np.clip(thin, 0.1, 0.2)), last=0.025)

    def at(self, context: Context, violation: float) -> tuple[float, list[Adaptive]]:
        """The limit, and the updates for the next solve."""
        scale = (context.find(MoveLimitScale) or MoveLimitScale()).value
        limit = scale * self.first * (self.last / self.first) ** context.progress
        if context.progress < 1:
            return limit, []
        factor = self.shrink if violation < self.max_violation or scale > 1 else self.relax
        return limit, [MoveLimitScale(float(np.clip(scale * factor, self.min_scale, max(scale, 1.0))))]
