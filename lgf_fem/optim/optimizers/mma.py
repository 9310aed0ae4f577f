"""The method of moving asymptotes (Svanberg, 1987, with the coefficients of his 2007 note).

Each function is replaced by the convex  sum of  p / (upper - x) + q / (x - lower).  The asymptotes move
away from a variable that keeps its direction, and close in on one that oscillates. The subproblem is
solved in its dual, so only a few sums cross the ranks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import sinh
from typing import ClassVar

import numpy as np

from lgf_fem.core.batches import add_up, assemble, batches, between, of
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.optimizers import dual
from lgf_fem.optim.optimizers.base import Optimizer, require_range
from lgf_fem.optim.records import Evaluation, Family, Iterate, Moments, rounding

# The distance of the asymptotes, as a share of a variable's range: at first, at least and at most.
FIRST, LEAST, MOST = 0.5, 0.01, 10.0
SHRINK, GROW = 0.7, 1.2
# A variable between its bounds swings by its asymptotes' distance. So that it can come to rest, they may
# come nearer than LEAST once all steps are short: to this share of the longest.
CLOSING = 0.5
# The largest multiplier. A constraint that cannot be met in one step is only approached.
ELASTIC = 1e3
# A step is taken back if a function rose by this many times what its slopes foresaw, and by this share of its range.
SURPRISE, NOTABLE = 3.0, 0.02
# Where the problem gives a `trust`: the asymptotes' distance as multiples of that, at first, at least and at most.
WARY = (2.0, 0.003, 6.0)
# The curvature that any variable gets, as a share of a function's mean slope: usually, and with a `trust`. The larger
# one keeps variables that hardly matter from leaping to and fro.
FLOOR, WARY_FLOOR = 1e-6, 1e-3


@dataclass(frozen=True)
class MMA(Optimizer):
    """For bounded variables, with any constraints. `move` limits a step, as a share of each range."""

    move: float = 0.2
    family: ClassVar[Family] = "design"
    holds_constraints: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_range("move", self.move, 0)

    def check(self, domain: Domain) -> None:
        if domain.ranks.any(np.isinf(np.subtract(domain.upper, domain.lower))):
            raise InputError("MMA needs a lower and an upper bound on every variable.")

    def step(self, at: Iterate, evaluation: Evaluation, domain: Domain) -> Iterate:
        """Its moments are the asymptotes' `reach` and the last two steps, as shares of each range; the volume's
        `price`; and the step's `origin`, with the `ceiling` that each function should not pass from there.
        """
        trust = evaluation.move_limit
        # A problem that gives a trust changes at each step, so its values tell nothing about the last.
        if trust is None and (retreat := _backtrack(at, evaluation)) is not None:
            return retreat
        x, movable = at.x, np.less(domain.lower, domain.upper)
        span = np.where(movable, np.subtract(domain.upper, domain.lower), 1.0)
        reach = _reach(at, span, domain, trust)
        rows = []
        prices = (0.0, *(evaluation.multipliers or [0.0] * len(evaluation.constraints)))
        slopes = [evaluation.gradient, *(slope for _, slope in evaluation.constraints)]
        for value, slope, fixed in zip([0.0, *evaluation.values[1:]], slopes, prices, strict=True):
            # In these units the multipliers are near 1, whatever those of the objective and the constraints.
            unit = _total(slope, lambda batch: of(span, batch) * of(movable, batch), domain) or 1.0
            rows.append(_Row(value, slope, unit, fixed))
        if (budget := domain.volume) is not None:
            rows.append(_Row(domain.ranks.dot(budget.weights, x) - budget.total, budget.weights, budget.total))
        subproblem = _Subproblem(rows, domain, x, reach, span, min(self.move, trust or np.inf), wary=trust is not None)
        following, price = subproblem.solve(float(at.moments.get("price", 0.0)))

        def share(batch: slice) -> Array:
            step = (following[batch] - x[batch]) / of(span, batch)
            return step * (np.abs(step) > 1e-14)

        last, before = assemble(len(x), share, np.float32), at.moments.get("last", 0.0)
        moments: Moments = {"reach": reach, "last": last, "before": before, "price": price, "origin": x}
        for index, (value, row) in enumerate(zip(evaluation.values if trust is None else [], rows, strict=False)):
            foreseen = _total(row.slope, lambda batch: np.abs(last[batch]) * of(span, batch), domain)
            ceiling = value + max(SURPRISE * foreseen, NOTABLE * row.unit) + 4 * rounding(value)
            moments[f"ceiling{index}"] = max(ceiling, 0.0) if index else ceiling
        return Iterate(following, at.epoch + 1, moments)


def _backtrack(at: Iterate, evaluation: Evaluation) -> Iterate | None:
    """Half the way back, with nearer asymptotes, from a step that ran up a wall such as that of 1 / x."""
    moments, values = at.moments, evaluation.values
    excesses = [value - moments.get(f"ceiling{index}", np.inf) for index, value in enumerate(values)]
    worst = float(max(excesses))
    # Where retreating does not help, it is the functions that have changed, as at a stage of continuation.
    if not 0 < worst < 0.75 * moments.get("excess", np.inf):
        return None
    x = (at.x + moments["origin"]) / 2
    return Iterate(x, at.epoch + 1, moments | {"reach": moments["reach"] / 2, "excess": worst})


def _total(values: Array, weights: Callable[[slice], Array | float], domain: Domain) -> float:
    """The weighted sum of the sizes."""
    return domain.ranks.sum(add_up(len(values), lambda batch: np.sum(np.abs(values[batch]) * weights(batch))))


def _reach(at: Iterate, span: Array, domain: Domain, trust: float | None) -> Array:
    last, before = (at.moments.get(name, 0.0) for name in ("last", "before"))
    if (earlier := at.moments.get("reach")) is None:
        # Under a budget the first asymptotes scale with the material: wider ones wipe out a thin start.
        earlier = FIRST if domain.volume is None else FIRST * _fill(at.x, span, domain)
    longest = domain.ranks.max(np.abs(last)) if "last" in at.moments else 1.0
    least, most = float(np.clip(CLOSING * longest, 1e-14, LEAST)), MOST
    if trust is not None:
        first, least, most = (trust * share for share in WARY)
        earlier = at.moments.get("reach", first)

    def adapted(batch: slice) -> Array:
        trend = of(last, batch) * of(before, batch)
        return between(of(earlier, batch) * (1 + (GROW - 1) * (trend > 0) + (SHRINK - 1) * (trend < 0)), least, most)

    return assemble(len(at.x), adapted)


def _fill(x: Array, span: Array, domain: Domain) -> float:
    """How far the free variables are from their lower bounds towards their upper ones, on average."""
    weights = np.less(domain.lower, domain.upper) * domain.mass + 0 * x
    return domain.ranks.dot(weights, (x - domain.lower) / span) / (domain.ranks.sum(weights) or 1.0)


@dataclass(frozen=True)
class _Row:
    """The objective or a constraint, and the unit that it is taken in."""

    value: float
    slope: Array
    unit: float
    # Of a penalty; 0 for any other row.
    price: float = 0.0


class _Subproblem:
    """The objective is the first row, and a budget the last."""

    def __init__(
        self, rows: list[_Row], domain: Domain, x: Array, reach: Array, span: Array, move: float, *, wary: bool
    ) -> None:
        self.domain, self.x = domain, x
        # The multipliers of penalties are fixed.
        self.least = np.array([row.price * row.unit / rows[0].unit for row in rows[1:]])
        free = ELASTIC * self.least.max(initial=1.0)
        self.most = np.where([row.price > 0 for row in rows[1:]], self.least, free)
        self.tolerance = 1e-9 if wary else 1e-14
        # Whether the budget's row is that of a limit from below.
        self.turned = False
        self.values = np.array([row.value / row.unit for row in rows])
        sizes = np.array([_total(row.slope, partial(of, span), domain) / row.unit for row in rows])
        floors = (WARY_FLOOR if wary else FLOOR) * sizes
        # A flat objective leaves the step to the constraints, and asks only that it be short.
        floors[0] = floors[0] or 0.1 * sizes.max()
        floors /= domain.ranks.sum(np.broadcast_to(domain.mass, x.shape))
        self.distance, self.low, self.high = np.empty((3, len(x)))
        # Svanberg's p and q, each over the squared distance to its asymptote.
        self.rising, self.falling = np.empty((2, len(rows), len(x)))
        for batch in batches(len(x)):
            self.distance[batch] = reach[batch] * of(span, batch)
            limit = of(span, batch) * np.minimum(move, 0.9 * reach[batch])
            self.low[batch] = np.maximum(x[batch] - limit, of(domain.lower, batch))
            self.high[batch] = np.minimum(x[batch] + limit, of(domain.upper, batch))
            for index, (row, floor) in enumerate(zip(rows, floors, strict=True)):
                half_slope = row.slope[batch] * (0.5 / row.unit)
                size = np.abs(half_slope)
                curvature = 2e-3 * size + (floor * of(domain.mass, batch) / of(span, batch) + 1e-300)
                self.rising[index, batch] = size + half_slope + curvature
                self.falling[index, batch] = size - half_slope + curvature

    def _minimizer(self, weights: Array, batch: slice) -> Array:
        ratio = np.sqrt((weights @ self.falling[:, batch]) / (weights @ self.rising[:, batch]))
        step = self.distance[batch] * (ratio - 1) / (ratio + 1)
        return between(self.x[batch] + step, self.low[batch], self.high[batch])

    def _dual_derivatives(self, multipliers: Array) -> tuple[Array, Array]:
        """The dual function's gradient, which is the constraints' approximations, and minus its Hessian."""
        weights = np.r_[1.0, multipliers]

        def sums(batch: slice) -> Array:
            x, distance = self._minimizer(weights, batch), self.distance[batch]
            step, rising, falling = x - self.x[batch], self.rising[:, batch], self.falling[:, batch]
            up, down = distance / (distance - step), distance / (distance + step)
            changes = rising[1:] @ (step * up) - falling[1:] @ (step * down)
            slopes = rising[1:] * up**2 - falling[1:] * down**2
            curvature = 2 * ((weights @ rising) * up**2 * up + (weights @ falling) * down**2 * down) / distance
            between_limits = (self.low[batch] < x) & (x < self.high[batch])
            return np.column_stack([changes, slopes * (between_limits / curvature) @ slopes.T])

        total = self.domain.ranks.add(add_up(len(self.x), sums))
        return self.values[1:] + total[:, 0], total[:, 1:]

    def _weights(self) -> Array:
        """1 for the objective, and the multiplier of each other row as an inequality."""
        return np.r_[1.0, dual.maximize(self._dual_derivatives, self.least, self.least, self.most, self.tolerance)]

    def solve(self, price: float) -> tuple[Array, float]:
        """The next point, and the volume's price there: the arsinh of its multiplier. `price` is a guess of that."""
        budgeted = self.domain.volume is not None
        weights = np.r_[1.0, self.least]
        if np.count_nonzero(self.least < self.most) > budgeted:
            weights = self._weights()
            if budgeted and weights[-1] == 0:
                # The budget must be spent even where the objective would rather not.
                self._turn_budget()
                weights = self._weights()
        if not budgeted:
            return assemble(len(self.x), lambda batch: self._minimizer(weights, batch)), 0.0

        # The volume is linear, so its multiplier is chosen to meet it exactly, not its approximation.
        def design(discount: float, batch: slice) -> Array:
            if (discount > 0) != self.turned:
                self._turn_budget()
            weights[-1] = abs(sinh(discount))
            return self._minimizer(weights, batch)

        x, discount = self.domain.meet_volume(design, -price, 0.03 * abs(price) if abs(price) > 1e-9 else 0.25)
        return x, -discount

    def _turn_budget(self) -> None:
        self.turned = not self.turned
        self.values[-1] *= -1
        self.rising[-1], self.falling[-1] = self.falling[-1].copy(), self.rising[-1].copy()
