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


@dataclass(frozen=True)
class SecantTuning:
    window: int = 30
    # The first radius, in plain steps. It grows after a forecast that has gained this share of what the model expected.
    first_radius: float = 30.0
    good_agreement: float = 0.6
    grow: float = 3.0
    # The model learns nothing from a check that rose by more than this many times the expected descent.
    max_rise: float = 100.0
    # The optimizer's own rates are used if they fit the pairs this many times better than even ones.
    min_advantage: float = 2.0
    # They are also used if they differ by more than this factor, where rounding would hide the soft variables.
    max_rate_ratio: float = 1e7


TUNING = SecantTuning()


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
        self.moves = [*self.moves[1 - TUNING.window :], after.x - before.x]
        self.changes = [*self.changes[1 - TUNING.window :], after.gradient - before.gradient]

    def observe(self, situation: Situation) -> None:
        if situation.previous is not None:
            self._learn(situation.previous, situation.current)
        if situation.last == "step":
            self.radius = 0.0

    def propose(self, situation: Situation) -> Forecast | None:
        current, domain, count = situation.current, situation.domain, len(self.moves)
        if not count:
            return None
        free = (domain.free_gradient(current.x, current.gradient) == current.gradient) & (domain.lower != domain.upper)
        root = np.sqrt(self._rates(free * situation.optimizer.metric(situation.next_iterate, domain), situation))
        inverse = np.divide(1, root, out=np.zeros_like(root), where=root > 0)
        # The model lives in the span of these vectors, so only their Gram matrix crosses the ranks.
        vectors = np.array([current.gradient, *self.changes, *self.moves])
        vectors[: count + 1] *= root
        vectors[count + 1 :] *= inverse
        gram = domain.ranks.add(vectors @ vectors.T)
        if not (gram[0, 0] > 1e-280 and gram.max() < 1e280):
            return None
        coordinates, basis = _orthonormal(gram)
        hessian = bfgs(coordinates[count + 1 :], coordinates[1 : count + 1])
        if hessian is None:
            return None
        curvatures, modes = np.linalg.eigh(hessian)
        curvatures = np.maximum(curvatures, 1e-15 * curvatures[-1])
        slope = coordinates[0] @ modes
        self.radius = self.radius or TUNING.first_radius * gram[0, 0] ** 0.5
        z = _flow_to_radius(curvatures, slope, self.radius)
        x = domain.clip(current.x + root * (basis @ (modes @ z) @ vectors))
        self.length, self.descent = float(np.linalg.norm(z)), float(-slope @ z)
        expected = current.objective - self.descent + float(curvatures @ z**2) / 2
        # Epochs are counted low, as those that the descent takes at the present speed, which only falls.
        return situation.forecast(x, self.descent / gram[0, 0], len(z), expected)

    def _rates(self, own_rates: Array, situation: Situation) -> Array:
        """The optimizer's rates, or even ones of the same speed: those that better turn the changes into the moves.

        Adam's rates help where variables differ in scale. On a smooth field they scatter the few curvatures.
        """
        domain, gradient = situation.domain, situation.current.gradient
        if domain.ranks.max(own_rates) / TUNING.max_rate_ratio > domain.ranks.min(own_rates[own_rates > 0]):
            return own_rates
        rates = np.array([own_rates, (own_rates > 0) / domain.mass])
        inverses = np.divide(1, rates, out=np.zeros_like(rates), where=rates > 0)
        with np.errstate(all="ignore"):
            sums = [rates @ gradient**2, *(inverses @ s**2 for s in self.moves), *(rates @ y**2 for y in self.changes)]
            totals = domain.ranks.add(np.array(sums))
            # In either metric the product of a pair's squared lengths is least if the two are parallel.
            ratios = totals[:, 0] / totals[:, 1]
            own_fit_better = np.nansum(np.log(ratios[1:])) < -np.log(TUNING.min_advantage) * len(self.moves)
        return own_rates if own_fit_better or not np.isfinite(ratios[0]) else ratios[0] * rates[1]

    def judge(self, situation: Situation, forecast: Forecast, check: Sample | None) -> tuple[bool, float]:
        current, ranks = situation.current, situation.domain.ranks
        if check is None:
            self.radius = self.length / 8
            return False, -1.0
        assert forecast.expected is not None
        actual, descent = gain(current, check, ranks), self.descent
        if actual > 0:
            if actual > TUNING.good_agreement * max(current.objective - forecast.expected, descent / 2):
                self.radius = max(self.radius, TUNING.grow * self.length)
            # No gradient flow covers a distance with a given descent in less time than this.
            return True, self.length**2 / descent - 1
        # The minimum of the parabola through both values and the slope.
        self.radius = self.length * max(descent / (2 * (descent - actual)), 0.1)
        if -actual < TUNING.max_rise * descent:
            self._learn(current, check)
        return False, -1.0


def _orthonormal(gram: Array) -> tuple[Array, Array]:
    """Vectors' coordinates in an orthonormal basis of their span, and that basis in terms of the vectors."""
    lengths = np.sqrt(np.diag(gram))[:, None]
    inverse = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 1e-140)
    values, vectors = np.linalg.eigh(inverse * gram * inverse.T)
    vectors, values = vectors[:, values > 1e-12], np.sqrt(values[values > 1e-12])
    return lengths * vectors * values, inverse * vectors / values


def _flow_to_radius(curvatures: Array, slope: Array, radius: float) -> Array:
    """z in the Hessian's eigenvectors, at the last of a geometric series of times that is within the radius."""
    times = radius / np.linalg.norm(slope) * np.exp2(np.arange(240) / 4)
    path = np.expm1(-times[:, None] * curvatures) / curvatures * slope
    return path[max(int(np.sum(np.linalg.norm(path, axis=1) <= radius)) - 1, 0)]
