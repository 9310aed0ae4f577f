"""For descent and Adam: a quadratic model of the objective, whose gradient flow is known in closed form.

In variables scaled by the root of the optimizer's rates, an epoch is  dz/dt = -gradient.  The model's
Hessian B is the BFGS matrix of a window of moves and changes of the gradient. After a time t

    z = -B^-1 (1 - exp(-t B)) gradient,

which tends to the quasi-Newton step. The time is the longest that stays within a trust radius.
"""

from dataclasses import dataclass, field

import numpy as np

from lgf_fem.core.arrays import converted, reciprocal
from lgf_fem.core.ranks import Array
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.flow.auto.curvature import bfgs
from lgf_fem.optim.flow.auto.pairs import Pairs
from lgf_fem.optim.flow.policy import Situation, gain
from lgf_fem.optim.records import Forecast, Sample
from lgf_fem.optim.serialization import storable


@dataclass(frozen=True)
class SecantTuning:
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
    # The history is measured anew once the rates, weighed by the squared gradient, have drifted by this share.
    max_drift: float = 0.1


TUNING = SecantTuning()


@storable
@dataclass
class Secant:
    pairs: Pairs | None = None
    # For each of them: the logarithm of the factor by which even rates fitted it better than the optimizer's own.
    misfits: list[float] = field(default_factory=list)
    radius: float = 0.0
    # Of the forecast that is being checked: its length, and the fall of the objective along its first slope.
    length: float = 0.0
    descent: float = 0.0

    def _learn(self, before: Sample, after: Sample, domain: Domain) -> None:
        self.pairs = self.pairs or Pairs.like(after.x, domain.ranks)
        self.pairs.add(after.x - before.x, after.gradient - before.gradient, domain.ranks)

    def observe(self, situation: Situation) -> None:
        if situation.previous is not None:
            self._learn(situation.previous, situation.current, situation.domain)
        if situation.last == "step":
            self.radius = 0.0

    def propose(self, situation: Situation) -> Forecast | None:
        current, domain, pairs = situation.current, situation.domain, self.pairs
        if pairs is None or not (size := domain.ranks.norm(current.gradient)) > 1e-140:
            return None
        gradient, count = current.gradient / size, pairs.count
        with np.errstate(all="ignore"):
            speed = self._follow_rates(pairs, gradient, situation)
            # The model lives in the span of these vectors, so only their Gram matrix crosses the ranks.
            lengths = np.r_[size, pairs.lengths()] * np.repeat([speed**0.5, speed**-0.5], [count + 1, count])
            gram = lengths[:, None] * pairs.gram_with(gradient, domain) * lengths
        if not (gram[0, 0] > 1e-280 and gram.max() < 1e280):
            return None
        coordinates, basis = _orthonormal(gram, pairs.resolution)
        hessian = bfgs(coordinates[count + 1 :], coordinates[1 : count + 1])
        if hessian is None:
            return None
        curvatures, modes = np.linalg.eigh(hessian)
        curvatures = np.maximum(curvatures, 1e-15 * curvatures[-1])
        slope = coordinates[0] @ modes
        self.radius = self.radius or TUNING.first_radius * gram[0, 0] ** 0.5
        z = _flow_to_radius(curvatures, slope, self.radius)
        x = domain.clip(current.x + pairs.combined(gradient, speed**0.5 * lengths * (basis @ (modes @ z)), domain))
        self.length, self.descent = float(np.linalg.norm(z)), float(-slope @ z)
        expected = current.objective - self.descent + float(curvatures @ z**2) / 2
        # Epochs are counted low, as those that the descent takes at the present speed, which only falls.
        return situation.forecast(x, self.descent / gram[0, 0], len(z), expected)

    def _follow_rates(self, pairs: Pairs, gradient: Array, situation: Situation) -> np.float64:
        """Keep the history's metric near the rates that serve best. Returns its factor for the optimizer's speed."""
        domain, ranks = situation.domain, situation.domain.ranks
        own = converted(situation.optimizer.metric(situation.next_iterate, domain), gradient)
        own = own * domain.movable(situation.current.x, gradient)
        largest = ranks.max(own) or 1.0
        own, squares = converted(own / largest, pairs.moves), converted(gradient**2, pairs.moves)
        rates, speed = self._better_rates(pairs, own, domain), ranks.dot(own, squares)
        wanted = np.float64(ranks.dot(rates, squares))
        if pairs.rates is not None:
            held = np.float64(ranks.dot(pairs.rates, squares))
            if ranks.dot(abs(rates - float(wanted / held) * pairs.rates), squares) < TUNING.max_drift * wanted:
                return largest * speed / held
        pairs.measure_in(rates)
        return largest * speed / wanted

    def _better_rates(self, pairs: Pairs, own: Array, domain: Domain) -> Array:
        """The optimizer's rates or even ones: those that better turn the changes into the moves.

        Adam's rates help where variables differ in scale. On a smooth field they scatter the few curvatures.
        """
        ranks, inverse = domain.ranks, reciprocal(own)
        is_free = converted(own > 0, own)
        even, mass = converted(is_free / domain.mass, own), converted(is_free * domain.mass, own)
        for row in pairs.stale:
            changes, moves = pairs.changes[row] ** 2, pairs.moves[row] ** 2
            # In either metric the product of a pair's squared lengths is least if the two are parallel.
            sums = np.log(
                [ranks.dot(*two) for two in ((own, changes), (inverse, moves), (even, changes), (mass, moves))]
            )
            self.misfits = [*self.misfits[1 - len(pairs.moves) :], float(np.nan_to_num(sums @ [1, 1, -1, -1]))]
        fit_better = np.mean(self.misfits) < -np.log(TUNING.min_advantage)
        return own if fit_better or ranks.max(inverse) > TUNING.max_rate_ratio else even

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
            self._learn(current, check, situation.domain)
        return False, -1.0


def _orthonormal(gram: Array, resolution: float) -> tuple[Array, Array]:
    """Vectors' coordinates in an orthonormal basis of their span, and that basis in terms of the vectors."""
    lengths = np.sqrt(np.diag(gram))[:, None]
    inverse = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 1e-140)
    values, vectors = np.linalg.eigh(inverse * gram * inverse.T)
    vectors, values = vectors[:, values > resolution], np.sqrt(values[values > resolution])
    return lengths * vectors * values, inverse * vectors / values


def _flow_to_radius(curvatures: Array, slope: Array, radius: float) -> Array:
    """z in the Hessian's eigenvectors, at the last of a geometric series of times that is within the radius."""
    times = radius / np.linalg.norm(slope) * np.exp2(np.arange(240) / 4)
    path = np.expm1(-times[:, None] * curvatures) / curvatures * slope
    return path[max(int(np.sum(np.linalg.norm(path, axis=1) <= radius)) - 1, 0)]
