"""The way that `Auto` takes to a study's last stage, in place of its stages: a small change at each solve.

The layout forms while the penalty rises. With a projection, the study's own mesh takes over before the penalty is
full, since grey still stands for the walls that a coarse grid cannot hold. There the sharpness rises.
"""

import numpy as np

from lgf_fem.problems.base import Segment
from lgf_fem.problems.density.settings import DesignSettings

# The progress at which the layout has formed, and that at which the finishing has reached the full penalty.
FORMED, STIFF = 0.7, 0.79
# Shares of its way from 1 that the penalty has made: at first, and with a projection when the layout has formed.
FIRST, RISEN = 0.25, 0.5
# It stands still between these values of the progress.
PAUSE = (0.63, 0.68)
# In place of RISEN and STIFF, where the continuation is `together`: thin walls form only under a low penalty.
TOGETHER = (0.25, 0.85)
FIRST_SHARPNESS = 1.5
# The longest step of a variable is 1 over the sharpness, and at most this. While the layout forms it is the second
# number times the volume fraction, since long steps wipe out a thin start.
MOST_TRUST, THIN = 0.2, 0.8
# Under a sharp projection, members of one cell can swing between solid and void until the layout is wrecked. So steps
# get shorter after each that has raised the objective by this share of its size, and then slowly recover.
JUMP = 0.07
DAMPING_AFTER_JUMP = 0.35
DAMPING_RECOVERY = 1.02
MIN_DAMPING = 0.05
# Solves that the layout takes to form: on coarser grids for a projection, and otherwise.
FORMING, QUICK_FORMING = 36, 20
# Solves that the sharpness takes to rise: after a coarse grid, by dimension; and without one.
SHARPENING, SHARPENING_ALONE = {2: 16, 3: 10}, 18
# A grid goes this share of the way that the next finer one goes.
HANDED_DOWN = 0.6


def at(settings: DesignSettings, progress: float) -> tuple[float, float]:
    """The penalty and the sharpness."""
    risen, stiff = TOGETHER if settings.continuation == "together" else (RISEN, STIFF)
    formed = risen if settings.projection else 1.0
    share = float(np.interp(progress, (0, *PAUSE, stiff), (FIRST, formed, formed, 1)))
    penalty, finished = 1 + share * (settings.penalty[1] - 1), (progress - FORMED) / (1 - FORMED)
    if not settings.projection or finished < -1e-6:
        return penalty, 0.0
    first = min(settings.projection, FIRST_SHARPNESS)
    return penalty, first * (settings.projection / first) ** finished


def trust(settings: DesignSettings, beta: float) -> float:
    return min(1 / beta if beta else THIN * (settings.volume_fraction or 1.0), MOST_TRUST)


def damped(damping: float, *, has_jumped: bool) -> float:
    """The next factor on the longest step."""
    return max(damping * DAMPING_AFTER_JUMP, MIN_DAMPING) if has_jumped else min(damping * DAMPING_RECOVERY, 1.0)


def legs(settings: DesignSettings, dimension: int, levels: int) -> list[Segment]:
    """Through so many coarser grids. With neither those nor a projection, a glide saves nothing."""
    if not levels:
        alone = [Segment(0, FORMED, FORMED / QUICK_FORMING), Segment(0, 1.0, (1 - FORMED) / SHARPENING_ALONE)]
        return alone if settings.projection else []
    forming, finishing = (FORMING, SHARPENING[dimension]) if settings.projection else (QUICK_FORMING, 1)
    coarse = [Segment(level, FORMED * HANDED_DOWN ** (level - 1), FORMED / forming) for level in range(levels, 0, -1)]
    return [*coarse, Segment(0, 1.0, (1 - FORMED) / finishing)]
