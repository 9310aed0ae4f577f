"""Continuation: the penalty and the sharpness, in stages or along a ramp."""

import numpy as np

from lgf_fem.problems.density.settings import DesignSettings

# A penalty that rises with the sharpness is full at this one. Any later, and walls of under a cell survive.
FULL_PENALTY_AT = 8.0


def staged(settings: DesignSettings) -> list[tuple[float, float]]:
    """The penalty and sharpness of each stage. The sharpness doubles once the penalty has risen, or while it rises."""
    first, last = settings.penalty
    stages = [(float(p), 0.0) for p in np.linspace(first, last, int(np.ceil(last - first)) + 1)]
    if not settings.projection:
        return stages
    doublings = max(int(np.log2(settings.projection / 2)), 0)
    sharpnesses = [settings.projection / 2**k for k in range(doublings, -1, -1)]
    if settings.continuation == "staged":
        return stages + [(last, beta) for beta in sharpnesses]
    rising = np.linspace(first, last, 1 + max(sum(beta <= FULL_PENALTY_AT for beta in sharpnesses), 1)).tolist()
    return list(zip(rising + [last] * len(sharpnesses), [0.0, *sharpnesses], strict=False))


# The progress at which a rising penalty is full.
FULL_PENALTY_FROM = 0.4
FIRST_SHARPNESS = 1.0


def ramped(settings: DesignSettings, progress: float) -> tuple[float, float]:
    """The penalty and the sharpness, which grows by the same factor in each step."""
    first = min(settings.projection, FIRST_SHARPNESS)
    beta = first and first * (settings.projection / first) ** progress
    return float(np.interp(progress, (0, FULL_PENALTY_FROM), settings.penalty)), beta
