"""The SIMP penalty and the beta of the Heaviside projection, along each kind of continuation."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from lgf_fem.optim.continuation.accelerated import Segment
from lgf_fem.problems.density.settings import DesignSettings

# In stages, a penalty that rises with beta is full at this beta. Any later, and walls of under a cell survive.
FULL_PENALTY_BETA = 8.0
# In a gradual continuation: the progress at which a rising penalty is full, and the first beta.
FULL_PENALTY_PROGRESS = 0.4
FIRST_BETA = 1.0


class Parameters(NamedTuple):
    penalty: float
    # 0 is no projection.
    beta: float


def staged(settings: DesignSettings) -> list[Parameters]:
    """Beta doubles from stage to stage: once the penalty has risen, or while it rises."""
    first, last = settings.penalty
    stages = [Parameters(float(p), 0.0) for p in np.linspace(first, last, int(np.ceil(last - first)) + 1)]
    if not settings.projection:
        return stages
    doublings = max(int(np.log2(settings.projection / 2)), 0)
    betas = [settings.projection / 2**k for k in range(doublings, -1, -1)]
    if settings.continuation == "staged":
        return stages + [Parameters(last, beta) for beta in betas]
    rising = np.linspace(first, last, 1 + max(sum(beta <= FULL_PENALTY_BETA for beta in betas), 1)).tolist()
    return list(map(Parameters, rising + [last] * len(betas), [0.0, *betas]))


def gradual(settings: DesignSettings, progress: float) -> Parameters:
    """Beta grows by the same factor in each step."""
    first = min(settings.projection, FIRST_BETA)
    beta = first and first * (settings.projection / first) ** progress
    return Parameters(float(np.interp(progress, (0, FULL_PENALTY_PROGRESS), settings.penalty)), beta)


class DensityRoute(ABC):
    """The route of an accelerated continuation."""

    min_budget: int

    def __init__(self, settings: DesignSettings) -> None:
        self.settings = settings

    @abstractmethod
    def parameters(self, progress: float) -> Parameters: ...

    @abstractmethod
    def segments(self, coarse_grids: int) -> list[Segment]: ...

    def stage_at(self, progress: float) -> int:
        reached = self.parameters(progress).beta
        return sum(stage.beta <= reached * (1 + 1e-9) for stage in staged(self.settings)) - 1
