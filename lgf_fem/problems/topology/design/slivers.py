"""A surcharge on members that are too thin for the cells to show, after Zhou et al. (2015).

A sharp projection makes a member of any ridge that just passes the threshold: a chain of grey cells that share only
corners. The cells credit it with a strength that the part will not have. So wherever the smooth field comes near the
threshold, it should rise to a sound height close by, and pays for what it lacks.
"""

import numpy as np

from lgf_fem.core.ranks import Array
from lgf_fem.engine import Engine, Mirror

# The field counts from the first height on, and should reach the second.
COUNTED, SOUND = 0.4, 0.85
# How far it may be to there, as a share of the filter's radius; and in cells, at least.
REACH, LEAST_REACH = 0.6, 1.5
HARDNESS = 40.0
# A ridge at the threshold costs this many times its volume more; from nothing to that, between these parts of the ramp.
SURCHARGE, BETWEEN = 2.0, (0.5, 0.8)


class Slivers:
    def __init__(self, engine: Engine, radius: float, mirrors: list[Mirror], volumes: Array) -> None:
        """`volumes` are 0 on passive cells."""
        self.ranks, self.volumes = engine.part.ranks, volumes
        self.ball = engine.cone(max(REACH * radius, LEAST_REACH * engine.part.cell_size), mirrors, flat=True)

    def surcharge(self, field: Array, sharpness: float, progress: float) -> tuple[float, Array | float]:
        """As a volume, and its gradient."""
        weight = float(np.interp(progress, BETWEEN, (0.0, SURCHARGE)))
        if not (weight and sharpness):
            return 0.0, 0.0
        powers = np.exp(HARDNESS * (field - SOUND))
        sums = self.ball(powers)
        lack = np.maximum(-np.log(sums), 0.0) / (HARDNESS * (SOUND - 0.5))
        counted = (1 + np.tanh(sharpness * (field - COUNTED))) / 2
        charged = weight * self.volumes * counted * lack
        by_height = powers * self.ball(charged / sums) * (2 / (SOUND - 0.5))
        return self.ranks.dot(charged, lack), 2 * sharpness * (1 - counted) * charged * lack - by_height
