"""The route of the accelerated continuation of a user's model, from its first parameters to its last.

Nothing is known of the physics, so the steps follow the optimizer's gains. The parameters go half of their way once the
layout has formed, and the rest while beta rises.
"""

from dataclasses import dataclass

import numpy as np

from lgf_fem.optim.continuation.accelerated import Segment
from lgf_fem.problems.density.schedule import DensityRoute, Parameters


@dataclass(frozen=True)
class UserKnots:
    # The progress at which beta begins to rise, and the usual solves before and after that.
    projection_from: float = 0.7
    rising_solves: int = 6
    projection_solves: int = 18
    # At these values of the progress, the parameters have made these shares of their way.
    rise_at: tuple[float, ...] = (0.0, 0.63, 0.7, 0.9)
    rises: tuple[float, ...] = (0.0, 0.5, 0.5, 1.0)
    # The same for beta, which stops at the study's own. Above 16 a design hardly changes, so that part is short.
    beta_at: tuple[float, ...] = (0.7, 0.96, 1.0)
    betas: tuple[float, ...] = (1.5, 16.0, np.inf)


KNOTS = UserKnots()


class UserRoute(DensityRoute):
    min_budget = 60

    def parameters(self, progress: float) -> Parameters:
        (first, last), last_beta = self.settings.penalty, self.settings.projection
        if not last_beta:
            return Parameters(first + progress * (last - first), 0.0)
        penalty = first + float(np.interp(progress, KNOTS.rise_at, KNOTS.rises)) * (last - first)
        if progress < KNOTS.projection_from - 1e-6:
            return Parameters(penalty, 0.0)
        logs = np.log(np.minimum(KNOTS.betas, last_beta))
        return Parameters(penalty, float(np.exp(np.interp(progress, KNOTS.beta_at, logs))))

    def segments(self, coarse_grids: int) -> list[Segment]:
        middle = KNOTS.projection_from if self.settings.projection else 1.0
        rising = Segment(0, middle, middle / KNOTS.rising_solves, is_adaptive=True)
        return [rising, Segment(0, 1.0, (1 - middle) / KNOTS.projection_solves, is_adaptive=True)]
