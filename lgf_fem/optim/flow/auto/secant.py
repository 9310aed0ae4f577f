"""For descent and Adam: a quadratic model of the objective, whose gradient flow is known in closed form.

In variables scaled by the root of the optimizer's rates, an epoch is  dz/dt = -gradient.  The model's
Hessian B is the BFGS matrix of a window of moves and changes of the gradient. After a time t

    z = -B^-1 (1 - exp(-t B)) gradient,

which tends to the quasi-Newton step. The time is the longest that stays within a trust radius.
"""

from dataclasses import dataclass, field

import numpy as np

from lgf_fem.core.ranks import Array
from lgf_fem.optim.flow.auto.curvature import bfgs
from lgf_fem.optim.flow.policy import Situation, gain
from lgf_fem.optim.records import Forecast, Sample
from lgf_fem.optim.serialization import storable

WINDOW = 30
# The radius starts at this many plain steps, and grows by this factor after a forecast that kept its promise.
FIRST, GROW = 30.0, 3.0
# A check that rose by this many times the promised descent is too far off to say anything about here.
WILD = 100.0
# The optimizer's own rates are used if they fit the pairs this many times better than even ones. So are rates that
# differ by more than the second factor: there rounding would hide the soft variables from the pairs.
BETTER, WIDEST = 2.0, 1e7


@storable
@dataclass
class Secant:
    moves: list[Array] = field(default_factory=list)
    changes: list[Array] = field(default_factory=list)
    radius: float = 0.0
    # Of the forecast that is being checked: its length, and the fall of the objective along its first slope.
    length: float = 0.0
    descent: float = 0.0

    def _learn(self, before: Sample, after: Sample) -> None:
        self.moves = [*self.moves[1 - WINDOW :], after.x - before.x]
        self.changes = [*self.changes[1 - WINDOW :], after.gradient - before.gradient]

    def observe(self, situation: Situation) -> None:
        if situation.previous is not None:
            self._learn(situation.previous, situation.current)
        if situation.last == "step":
            self.radius = 0.0

    def propose(self, situation: Situation) -> Forecast | None:
        kept, domain, count = situation.current, situation.domain, len(self.moves)
        if not count:
            return None
        free = (domain.free_gradient(kept.x, kept.gradient) == kept.gradient) & (domain.lower != domain.upper)
        root = np.sqrt(self._rates(free * situation.rule.metric(situation.next_iterate, domain), situation))
        inverse = np.divide(1, root, out=np.zeros_like(root), where=root > 0)
        vectors = np.array([kept.gradient, *self.changes, *self.moves])
        vectors[: count + 1] *= root
        vectors[count + 1 :] *= inverse
        gram = domain.ranks.add(vectors @ vectors.T)
        if not (gram[0, 0] > 1e-280 and gram.max() < 1e280):
            return None
        coordinates, back = _orthonormal(gram)
        hessian = bfgs(coordinates[count + 1 :], coordinates[1 : count + 1])
        if hessian is None:
            return None
        curvatures, modes = np.linalg.eigh(hessian)
        curvatures, slope = np.maximum(curvatures, 1e-15 * curvatures[-1]), coordinates[0] @ modes
        self.radius = self.radius or FIRST * gram[0, 0] ** 0.5
        z = _follow(curvatures, slope, self.radius)
        x = domain.clip(kept.x + root * (back @ (modes @ z) @ vectors))
        self.length, self.descent = float(np.linalg.norm(z)), float(-slope @ z)
        expected = kept.objective - self.descent + float(curvatures @ z**2) / 2
        # Epochs are counted low, as those that the descent takes at the present speed, which only falls.
        return situation.leap(x, self.descent / gram[0, 0], len(z), expected)

    def _rates(self, own: Array, situation: Situation) -> Array:
        """The optimizer's rates, or even ones of the same speed: those that better turn the changes into the moves.

        Adam's rates help where variables differ in scale. On a smooth field they scatter the few curvatures.
        """
        domain, gradient = situation.domain, situation.current.gradient
        if domain.ranks.max(own) / WIDEST > domain.ranks.min(np.where(own > 0, own, np.inf)):
            return own
        rates = np.array([own, (own > 0) / domain.mass])
        inverses = np.divide(1, rates, out=np.zeros_like(rates), where=rates > 0)
        with np.errstate(all="ignore"):
            sums = [rates @ gradient**2, *(inverses @ s**2 for s in self.moves), *(rates @ y**2 for y in self.changes)]
            totals = domain.ranks.add(np.array(sums))
            # In either metric the product of a pair's squared lengths is least if the two are parallel.
            ratios = totals[:, 0] / totals[:, 1]
            own_fit_better = np.nansum(np.log(ratios[1:])) < -np.log(BETTER) * len(self.moves)
        return own if own_fit_better or not np.isfinite(ratios[0]) else ratios[0] * rates[1]

    def judge(self, situation: Situation, forecast: Forecast, check: Sample | None) -> tuple[bool, float]:
        kept, ranks = situation.current, situation.domain.ranks
        if check is None:
            self.radius = self.length / 8
            return False, -1.0
        assert forecast.expected is not None
        actual, descent = gain(kept, check, ranks), self.descent
        if actual > 0:
            if actual > 0.6 * max(kept.objective - forecast.expected, descent / 2):
                self.radius = max(self.radius, GROW * self.length)
            # No gradient flow covers a distance with a given descent in less time than this.
            return True, self.length**2 / descent - 1
        # The minimum of the parabola through both values and the slope.
        self.radius = self.length * max(descent / (2 * (descent - actual)), 0.1)
        if -actual < WILD * descent:
            self._learn(kept, check)
        return False, -1.0


def _orthonormal(gram: Array) -> tuple[Array, Array]:
    """Vectors' coordinates in an orthonormal basis of their span, and that basis in terms of the vectors."""
    lengths = np.sqrt(np.diag(gram))[:, None]
    inverse = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 1e-140)
    values, vectors = np.linalg.eigh(inverse * gram * inverse.T)
    vectors, values = vectors[:, values > 1e-12], np.sqrt(values[values > 1e-12])
    return lengths * vectors * values, inverse * vectors / values


def _follow(curvatures: Array, slope: Array, radius: float) -> Array:
    times = radius / np.linalg.norm(slope) * np.exp2(np.arange(240) / 4)
    path = np.expm1(-times[:, None] * curvatures) / curvatures * slope
    return path[max(int(np.sum(np.linalg.norm(path, axis=1) <= radius)) - 1, 0)]
