"""The method of moving asymptotes (Svanberg, 1987, with the coefficients of his 2007 note).

At each step the objective and every constraint are replaced by the convex, separable approximation

    r + sum of  p / (U - x) + q / (x - L).

The asymptotes L and U move away from a variable that keeps its direction, and close in on one that oscillates. The
subproblem is solved in its dual, so only a few sums cross the ranks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import sinh

import numpy as np

from lgf_fem.core.batches import add_up, assemble, batches, between, of
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.optimizers import dual
from lgf_fem.optim.optimizers.base import Optimizer, require_range
from lgf_fem.optim.records import Evaluation, Iterate, Moments, rounding


@dataclass(frozen=True)
class MMATuning:
    # The distance of the asymptotes from a variable, as a share of its range, and the factors that adapt it.
    first_distance: float = 0.5
    min_distance: float = 0.01
    max_distance: float = 10.0
    shrink: float = 0.7
    grow: float = 1.2
    # A variable oscillates by that distance. So that it can come to rest, the minimum is at most this share of the
    # longest last step.
    min_distance_per_step: float = 0.5
    # If the problem sets a move limit: the first, least and greatest distance, as multiples of that.
    distances_per_move_limit: tuple[float, float, float] = (2.0, 0.003, 6.0)
    # The curvature that every variable gets, as a share of a function's mean sensitivity (Svanberg's raa0). The larger
    # one keeps variables that hardly matter from oscillating.
    min_curvature: float = 1e-6
    min_curvature_with_move_limit: float = 1e-3
    # Svanberg's c. With it, a constraint that cannot be met in one step is only approached.
    max_multiplier: float = 1e3
    # A step is halved if a function rose by this many times its linear estimate, and by this share of its range.
    backtrack_ratio: float = 3.0
    backtrack_share: float = 0.02


TUNING = MMATuning()


@dataclass(frozen=True)
class MMA(Optimizer):
    """For bounded variables, with any constraints. `move` limits a step, as a share of each range."""

    move: float = 0.2
    family = "design"
    holds_constraints = True

    def __post_init__(self) -> None:
        require_range("move", self.move, 0)

    def check(self, domain: Domain) -> None:
        if domain.ranks.any(np.isinf(np.subtract(domain.upper, domain.lower))):
            raise InputError("MMA needs a lower and an upper bound on every variable.")

    def step(self, at: Iterate, evaluation: Evaluation, domain: Domain) -> Iterate:
        """The moments, under the keys that checkpoints hold, are:

        reach, last, before: the asymptotes' distance and the last two steps, as shares of each range.
        price: the arsinh of the volume constraint's multiplier.
        origin, ceiling0, ...: where the step began, and the value of each function above which it is halved.
        """
        # A problem that sets a move limit changes at each solve, so its values tell nothing about the last step.
        is_limited = evaluation.move_limit is not None
        if not is_limited and (halved := _backtrack(at, evaluation)) is not None:
            return halved
        x, movable = at.x, np.less(domain.lower, domain.upper)
        span = np.where(movable, np.subtract(domain.upper, domain.lower), 1.0)
        distance = _asymptote_distance(at, span, domain, evaluation.move_limit)
        rows = []
        fixed = (0.0, *(evaluation.multipliers or [0.0] * len(evaluation.constraints)))
        gradients = [evaluation.gradient, *(gradient for _, gradient in evaluation.constraints)]
        for value, gradient, multiplier in zip([0.0, *evaluation.values[1:]], gradients, fixed, strict=True):
            # In these units the multipliers are near 1, whatever those of the objective and the constraints.
            unit = _one_norm(gradient, lambda batch: of(span, batch) * of(movable, batch), domain) or 1.0
            rows.append(_Row(value, gradient, unit, multiplier))
        if (volume := domain.volume) is not None:
            rows.append(_Row(domain.ranks.dot(volume.weights, x) - volume.total, volume.weights, volume.total))
        move_limit = min(self.move, evaluation.move_limit or np.inf)
        subproblem = _Subproblem(rows, domain, x, distance, span, move_limit, is_limited=is_limited)
        next_x, multiplier = subproblem.solve(float(at.moments.get("price", 0.0)))

        def relative_step(batch: slice) -> Array:
            step = (next_x[batch] - x[batch]) / of(span, batch)
            return step * (np.abs(step) > 1e-14)

        last, before = assemble(len(x), relative_step, np.float32), at.moments.get("last", 0.0)
        moments: Moments = {"reach": distance, "last": last, "before": before, "price": multiplier, "origin": x}
        for index, (value, row) in enumerate(zip([] if is_limited else evaluation.values, rows, strict=False)):
            linear_rise = _one_norm(row.gradient, lambda batch: np.abs(last[batch]) * of(span, batch), domain)
            max_rise = max(TUNING.backtrack_ratio * linear_rise, TUNING.backtrack_share * row.unit)
            ceiling = value + max_rise + 4 * rounding(value)
            moments[f"ceiling{index}"] = max(ceiling, 0.0) if index else ceiling
        return Iterate(next_x, at.epoch + 1, moments)


def _backtrack(at: Iterate, evaluation: Evaluation) -> Iterate | None:
    """Halves the last step and the asymptotes' distance if a function has shot up, as 1 / x does near 0."""
    moments, values = at.moments, evaluation.values
    excess = float(max(value - moments.get(f"ceiling{index}", np.inf) for index, value in enumerate(values)))
    # Where backtracking does not help, it is the functions that have changed, as at a stage of continuation.
    if not 0 < excess < 0.75 * moments.get("excess", np.inf):
        return None
    x = (at.x + moments["origin"]) / 2
    return Iterate(x, at.epoch + 1, moments | {"reach": moments["reach"] / 2, "excess": excess})


def _one_norm(values: Array, weights: Callable[[slice], Array | float], domain: Domain) -> float:
    return domain.ranks.sum(add_up(len(values), lambda batch: np.sum(np.abs(values[batch]) * weights(batch))))


def _asymptote_distance(at: Iterate, span: Array, domain: Domain, move_limit: float | None) -> Array:
    last, before = (at.moments.get(name, 0.0) for name in ("last", "before"))
    if move_limit is not None:
        first, low, high = (move_limit * factor for factor in TUNING.distances_per_move_limit)
    else:
        first, high = TUNING.first_distance, TUNING.max_distance
        if domain.volume is not None and "reach" not in at.moments:
            # The first asymptotes scale with the material, since wider ones wipe out a thin start.
            first *= _volume_fraction(at.x, span, domain)
        longest_step = domain.ranks.max(np.abs(last)) if "last" in at.moments else 1.0
        low = float(np.clip(TUNING.min_distance_per_step * longest_step, 1e-14, TUNING.min_distance))

    def adapted(batch: slice) -> Array:
        trend = of(last, batch) * of(before, batch)
        factor = 1 + (TUNING.grow - 1) * (trend > 0) + (TUNING.shrink - 1) * (trend < 0)
        return between(of(at.moments.get("reach", first), batch) * factor, low, high)

    return assemble(len(at.x), adapted)


def _volume_fraction(x: Array, span: Array, domain: Domain) -> float:
    """How far the free variables are from their lower bounds towards their upper ones, on average."""
    weights = np.less(domain.lower, domain.upper) * domain.mass + 0 * x
    return domain.ranks.dot(weights, (x - domain.lower) / span) / (domain.ranks.sum(weights) or 1.0)


@dataclass(frozen=True)
class _Row:
    """The objective or a constraint, and the unit that it is measured in."""

    value: float
    gradient: Array
    unit: float
    # Above 0 for a constraint that is a penalty on the objective.
    fixed_multiplier: float = 0.0


class _Subproblem:
    """The objective is the first row. A volume constraint is the last, as an inequality whose sense can be flipped."""

    def __init__(
        self, rows: list[_Row], domain: Domain, x: Array, distance: Array, span: Array, move: float, *, is_limited: bool
    ) -> None:
        self.domain, self.x = domain, x
        self.min_multipliers = np.array([row.fixed_multiplier * row.unit / rows[0].unit for row in rows[1:]])
        largest = TUNING.max_multiplier * self.min_multipliers.max(initial=1.0)
        self.max_multipliers = np.where([row.fixed_multiplier > 0 for row in rows[1:]], self.min_multipliers, largest)
        self.tolerance = 1e-9 if is_limited else 1e-14
        self.volume_is_lower_limit = False
        self.values = np.array([row.value / row.unit for row in rows])
        sizes = np.array([_one_norm(row.gradient, partial(of, span), domain) / row.unit for row in rows])
        floors = (TUNING.min_curvature_with_move_limit if is_limited else TUNING.min_curvature) * sizes
        # A flat objective leaves the step to the constraints, and asks only that it be short.
        floors[0] = floors[0] or 0.1 * sizes.max()
        floors /= domain.ranks.sum(np.broadcast_to(domain.mass, x.shape))
        self.distance, self.low, self.high = np.empty((3, len(x)))
        # Each is divided by the squared distance to its asymptote.
        self.p, self.q = np.empty((2, len(rows), len(x)))
        for batch in batches(len(x)):
            self.distance[batch] = distance[batch] * of(span, batch)
            max_step = of(span, batch) * np.minimum(move, 0.9 * distance[batch])
            self.low[batch] = np.maximum(x[batch] - max_step, of(domain.lower, batch))
            self.high[batch] = np.minimum(x[batch] + max_step, of(domain.upper, batch))
            for index, (row, floor) in enumerate(zip(rows, floors, strict=True)):
                half_slope = row.gradient[batch] * (0.5 / row.unit)
                size = np.abs(half_slope)
                curvature = 2e-3 * size + (floor * of(domain.mass, batch) / of(span, batch) + 1e-300)
                self.p[index, batch] = size + half_slope + curvature
                self.q[index, batch] = size - half_slope + curvature

    def _minimizer(self, weights: Array, batch: slice) -> Array:
        """Of the Lagrangian, in closed form. `weights` are 1 for the objective, and then the multipliers."""
        ratio = np.sqrt((weights @ self.q[:, batch]) / (weights @ self.p[:, batch]))
        step = self.distance[batch] * (ratio - 1) / (ratio + 1)
        return between(self.x[batch] + step, self.low[batch], self.high[batch])

    def _dual_derivatives(self, multipliers: Array) -> tuple[Array, Array]:
        """The dual function's gradient, which is the constraints' approximations, and minus its Hessian."""
        weights = np.r_[1.0, multipliers]

        def sums(batch: slice) -> Array:
            x, distance = self._minimizer(weights, batch), self.distance[batch]
            step, p, q = x - self.x[batch], self.p[:, batch], self.q[:, batch]
            up, down = distance / (distance - step), distance / (distance + step)
            changes = p[1:] @ (step * up) - q[1:] @ (step * down)
            slopes = p[1:] * up**2 - q[1:] * down**2
            curvature = 2 * ((weights @ p) * up**2 * up + (weights @ q) * down**2 * down) / distance
            is_free = (self.low[batch] < x) & (x < self.high[batch])
            return np.column_stack([changes, slopes * (is_free / curvature) @ slopes.T])

        total = self.domain.ranks.add(add_up(len(self.x), sums))
        return self.values[1:] + total[:, 0], total[:, 1:]

    def _solve_dual(self) -> Array:
        low, high = self.min_multipliers, self.max_multipliers
        return np.r_[1.0, dual.maximize(self._dual_derivatives, low, low, high, self.tolerance)]

    def solve(self, guess: float) -> tuple[Array, float]:
        """The next point, and the arsinh of the volume constraint's multiplier there, of which there is a `guess`."""
        has_volume = self.domain.volume is not None
        weights = np.r_[1.0, self.min_multipliers]
        if np.count_nonzero(self.min_multipliers < self.max_multipliers) > has_volume:
            weights = self._solve_dual()
            if has_volume and weights[-1] == 0:
                # The volume constraint is an equality, so it holds even where less material would be better.
                self._flip_volume()
                weights = self._solve_dual()
        if not has_volume:
            return assemble(len(self.x), lambda batch: self._minimizer(weights, batch)), 0.0

        # The volume is linear, so its multiplier, -sinh(t), is chosen to meet it exactly and not its approximation.
        def design(t: float, batch: slice) -> Array:
            if (t > 0) != self.volume_is_lower_limit:
                self._flip_volume()
            weights[-1] = abs(sinh(t))
            return self._minimizer(weights, batch)

        x, t = self.domain.meet_volume(design, -guess, 0.03 * abs(guess) if abs(guess) > 1e-9 else 0.25)
        return x, -t

    def _flip_volume(self) -> None:
        self.volume_is_lower_limit = not self.volume_is_lower_limit
        self.values[-1] *= -1
        self.p[-1], self.q[-1] = self.q[-1].copy(), self.p[-1].copy()
