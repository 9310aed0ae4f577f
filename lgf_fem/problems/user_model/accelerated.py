"""The way that `Auto` takes from a model's first parameters to its last, in place of the stages.

Nothing is known of the physics, so its pace follows the optimizer's gains. It waits at the first values until the
layout has formed. Then they go half of their way, and the rest while the sharpness rises.
"""

import numpy as np

from lgf_fem.problems.base import Segment
from lgf_fem.problems.density.settings import DesignSettings

# The progress at which the sharpness begins to rise; and the usual solves before and after that.
SHARPENS_FROM, RISING_SOLVES, SHARPENING_SOLVES = 0.7, 14, 28
# Against the progress: the share of their way that the parameters have made.
SHARES = (0.0, 0.63, SHARPENS_FROM, 0.9), (0.0, 0.5, 0.5, 1.0)
# Against the progress, the sharpness before the last. Above 16 a design hardly changes, so that part is short.
SHARPNESSES = (SHARPENS_FROM, 0.94, 1.0), (2.0, 16.0)


def at(settings: DesignSettings, progress: float) -> tuple[float, float]:
    """The penalty and the sharpness."""
    first, last = settings.penalty
    if not settings.projection:
        return first + progress * (last - first), 0.0
    penalty = first + float(np.interp(progress, *SHARES)) * (last - first)
    if progress < SHARPENS_FROM - 1e-6:
        return penalty, 0.0
    knots, sharpnesses = SHARPNESSES
    logs = np.log(np.minimum([*sharpnesses, np.inf], settings.projection))
    return penalty, float(np.exp(np.interp(progress, knots, logs)))


def legs(settings: DesignSettings) -> list[Segment]:
    paces = {SHARPENS_FROM: SHARPENS_FROM / RISING_SOLVES, 1.0: (1 - SHARPENS_FROM) / SHARPENING_SOLVES}
    if not settings.projection:
        paces = {1.0: 1 / RISING_SOLVES}
    return [Segment(0, until, pace, is_watchful=True) for until, pace in paces.items()]
