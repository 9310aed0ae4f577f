"""The route of a study's accelerated continuation.

The layout forms while the penalty rises. With a projection, the study's own mesh takes over before the penalty is
full, since grey still stands for the walls that a coarse grid cannot hold. There beta rises.
"""

from dataclasses import dataclass

import numpy as np

from lgf_fem.optim.continuation.accelerated import Segment
from lgf_fem.problems.density.schedule import DensityRoute, Parameters
from lgf_fem.problems.topology.settings import Topology


@dataclass(frozen=True)
class Knots:
    # Values of the progress: between which the penalty stands still, at which the layout has formed, and at which the
    # penalty is full.
    pause: tuple[float, float] = (0.63, 0.68)
    formed: float = 0.7
    full_penalty: float = 0.8
    # Shares of its way from 1 that the penalty has made: at first, and under a projection when the layout has formed.
    first_rise: float = 0.25
    formed_rise: float = 0.5
    first_beta: float = 1.5
    # Solves for the layout to form: on coarser grids under a projection, and otherwise.
    forming_solves: int = 32
    quick_forming_solves: int = 20
    # Solves for beta to rise: after a coarse grid, and without one.
    sharpening_solves: int = 10
    lone_sharpening_solves: int = 14
    # A grid goes this share of the way that the next finer one goes.
    coarser_share: float = 0.6
    # With fewer solves, a run goes through the stages.
    min_budget: int = 40


# By the study's `continuation` and dimension. Thin walls form only under a low penalty, and a flat part has none.
KNOTS = {
    ("staged", 2): Knots(),
    ("staged", 3): Knots(sharpening_solves=7),
    ("together", 2): Knots(full_penalty=0.86, sharpening_solves=14),
    ("together", 3): Knots(
        first_rise=0.0,
        formed_rise=0.35,
        full_penalty=0.82,
        first_beta=2.0,
        sharpening_solves=13,
        lone_sharpening_solves=18,
    ),
}
# The hinges of a projected mechanism form only if the penalty rises late and slowly.
MECHANISM_KNOTS = Knots(
    first_rise=0.0,
    formed_rise=0.1,
    full_penalty=0.99,
    first_beta=2.0,
    sharpening_solves=60,
    lone_sharpening_solves=60,
    min_budget=100,
)


class StudyRoute(DensityRoute):
    def __init__(self, settings: Topology, dimension: int) -> None:
        super().__init__(settings)
        has_hinges = settings.objective == "mechanism" and settings.projection
        self.knots = MECHANISM_KNOTS if has_hinges else KNOTS[settings.continuation, dimension]
        self.min_budget = self.knots.min_budget

    def parameters(self, progress: float) -> Parameters:
        knots, last_beta = self.knots, self.settings.projection
        formed = knots.formed_rise if last_beta else 1.0
        rise = float(np.interp(progress, (0, *knots.pause, knots.full_penalty), (knots.first_rise, formed, formed, 1)))
        penalty = 1 + rise * (self.settings.penalty[1] - 1)
        sharpened = (progress - knots.formed) / (1 - knots.formed)
        if not last_beta or sharpened < -1e-6:
            return Parameters(penalty, 0.0)
        first_beta = min(last_beta, knots.first_beta)
        return Parameters(penalty, first_beta * (last_beta / first_beta) ** sharpened)

    def segments(self, coarse_grids: int) -> list[Segment]:
        """With neither coarser grids nor a projection, the route saves nothing."""
        knots, formed = self.knots, self.knots.formed
        forming, sharpening = knots.quick_forming_solves, 1
        if self.settings.projection and coarse_grids:
            forming, sharpening = knots.forming_solves, knots.sharpening_solves
        elif self.settings.projection:
            sharpening = knots.lone_sharpening_solves
        elif not coarse_grids:
            return []
        ends = {level: formed * knots.coarser_share ** (level - 1) for level in range(coarse_grids, 0, -1)}
        first = [Segment(level, until, formed / forming) for level, until in (ends or {0: formed}).items()]
        return [*first, Segment(0, 1.0, (1 - formed) / sharpening)]
