"""The way that `Auto` takes to a study's last stage, in place of its stages: a small change at each solve.

The layout forms while the penalty rises from 1, where the problem is convex. The study's own mesh takes over before
the penalty is full, since grey still stands for the walls that a coarse grid cannot hold. There the sharpness rises.
"""

import numpy as np

from lgf_fem.problems.base import Leg
from lgf_fem.problems.topology.settings import Topology

# The progress at which the layout has formed.
FORMED = 0.7
# The share of its way that the penalty has made by then: with a projection, and without.
RISEN, RISEN_SMOOTH = 0.65, 1.0
# Shares of the forming and of the finishing, after which the penalty stands still.
RISING, FULL = 0.9, 0.3
FIRST_SHARPNESS = 1.5
# The longest step of a variable is this over the sharpness.
TRUST, MOST_TRUST = 1.0, 0.2
# Solves that the layout takes to form: on coarser grids, and on the study's own mesh.
FORMING, FORMING_SMOOTH, FORMING_ALONE = 36, 20, 20
# Solves that the finishing takes: without a projection; with one after a coarse grid, by dimension; and otherwise.
STIFFENING, SHARPENING, SHARPENING_ALONE = 1, {2: 16, 3: 10}, 18
# A grid does this share of what the next finer one would do.
HANDED_DOWN = 0.6
START=1.5


def at(settings: Topology, progress: float) -> tuple[float, float]:
    """The penalty and the sharpness."""
    full, finished = settings.penalty[1], (progress - FORMED) / (1 - FORMED)
    first = min(settings.projection, FIRST_SHARPNESS)
    formed = 1 + (RISEN if first else RISEN_SMOOTH) * (full - 1)
    if finished < -1e-6:
        return float(np.interp(progress, (0, RISING * FORMED), (START, formed))), 0.0
    if not first:
        return float(np.interp(finished, (-0.3, 1), (formed, full))), 0.0
    return float(np.interp(finished, (-0.07, FULL), (formed, full))), first * (settings.projection / first) ** finished


def trust(sharpness: float) -> float:
    return min(TRUST / sharpness, MOST_TRUST) if sharpness else MOST_TRUST


def legs(settings: Topology, dimension: int, levels: int) -> list[Leg]:
    """Through so many coarser grids."""
    if not levels and not settings.projection:
        return []
    n = FORMING if settings.projection else FORMING_SMOOTH
    forming = [Leg(level, FORMED * HANDED_DOWN ** (level - 1), FORMED / n) for level in range(levels, 0, -1)]
    sharpening = SHARPENING[dimension] if levels else SHARPENING_ALONE
    finishing = Leg(0, 1.0, (1 - FORMED) / (sharpening if settings.projection else STIFFENING))
    return [*(forming or [Leg(0, FORMED, FORMED / FORMING_ALONE)]), finishing]
