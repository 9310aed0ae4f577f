"""How near a point is to a stationary one, as the smallest `tolerance` that it meets: its accuracy.

Within bounds alone, it comes from the projected gradient and from an estimate of the distance to the minimum. Under
constraints, it comes from the spread of the last objectives and from the duality gap of the linearised problem.
No test uses the objective's own value, so neither a shift nor a minimum of zero changes the verdict.
"""

from dataclasses import dataclass

import numpy as np

from lgf_fem.core.batches import add_up
from lgf_fem.core.ranks import Array, Ranks
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.optimizers import dual
from lgf_fem.optim.records import Evaluation, Sample, rounding
from lgf_fem.optim.serialization import storable


@dataclass(frozen=True)
class ConvergenceTuning:
    # A step tells the curvature here only if it moved the variables by less than this share.
    max_local_move: float = 0.01
    # Variables that tend to zero have no size of their own, and get this share of the largest one so far.
    min_size: float = 1e-2
    # Each measure, raised to its power, must be within the tolerance. At 1e-8 they may be 1e-12, 1e-3 and 1e-6.
    start_distance_power: float = 2 / 3
    slope_ratio_power: float = 8 / 3
    absolute_slope_power: float = 4 / 3


TUNING = ConvergenceTuning()


@storable
@dataclass(frozen=True)
class Scales:
    """The largest size in the run so far of any variable, and of each entry of the gradient."""

    variable: float = 0.0
    slopes: Array | float = 0.0

    def including(self, sample: Sample, domain: Domain) -> "Scales":
        ranks, slopes = domain.ranks, np.abs(sample.gradient)
        variable = max(self.variable, ranks.max(np.abs(sample.x)))
        # Under a volume constraint the gradient rarely vanishes, so its entries are not worth a further array.
        return Scales(variable, np.maximum(self.slopes, ranks.max(slopes) if domain.volume else slopes))


def bounded_accuracy(
    previous: Sample | None, current: Sample, newton: Array | None, first: float, scales: Scales, domain: Domain
) -> float:
    """For a minimum that only bounds hold. `first` is the first gradient's norm; `newton` the full Newton step.

    The gradient must have shrunk. After a bad start that means little, so the distance that remains must be
    small too: as a share of the variables, or else with a gradient that is small in absolute terms.
    """
    ranks, slopes = domain.ranks, np.abs(domain.free_gradient(current.x, current.gradient))
    sizes, floor = np.abs(current.x), TUNING.min_size * scales.variable
    # What the objective would change by, if each variable moved by its own size, and at least by 1.
    total_slope = ranks.dot(slopes, np.maximum(sizes, 1.0))
    if total_slope == 0:
        return 0.0
    if newton is None:
        distance, floored_distance = _secant_distances(previous, current, slopes, sizes, floor, ranks)
    else:
        # The step of a variable whose minimum is at zero is the rounding of the others.
        newton = np.maximum(np.abs(newton) - 32 * np.finfo(float).eps * ranks.max(sizes), 0.0)
        distance, floored_distance = (_max_ratio(newton, sizes + one, ranks) for one in (0.0, floor))
    # A start that was already the minimum has no gradient to lose; a far smaller distance stands in for that.
    nearness = min(distance, max(floored_distance, total_slope))
    reduction = min(ranks.norm(slopes) / first if first else np.inf, nearness**TUNING.start_distance_power)
    absolute = max(floored_distance, min(total_slope, 1.0) ** TUNING.absolute_slope_power)
    if newton is None and max(distance, reduction) < absolute:
        # A soft variable can hide behind a stiff one, so each slope must also be small against its own largest.
        largest_slopes = np.maximum(scales.slopes, 1e-14 * ranks.max(scales.slopes))
        distance = max(distance, _max_ratio(slopes, largest_slopes, ranks) ** TUNING.slope_ratio_power)
    return max(reduction, min(distance, absolute))


def _max_ratio(distances: Array, sizes: Array, ranks: Ranks) -> float:
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return ranks.max(np.where(distances > 0, distances / sizes, 0.0))


def _secant_distances(
    previous: Sample | None, current: Sample, slopes: Array, sizes: Array, floor: float, ranks: Ranks
) -> list[float]:
    """The share of their `sizes` that the variables have still to go, by the secant of the last step.

    And the same with a `floor` added to the sizes.
    """
    if previous is None:
        return [np.inf, np.inf]

    def sums(batch: slice) -> Array:
        moves = np.abs(current.x[batch] - previous.x[batch])
        changes = np.abs(current.gradient[batch] - previous.gradient[batch]) * (moves > 0)
        works, rows = moves * changes, []
        for own in (sizes[batch], sizes[batch] + floor):
            shares = moves / np.maximum(np.maximum(own, moves), 1e-300)
            rows.append([own @ slopes[batch], own @ changes, moves @ changes, shares @ works])
        return np.array(rows)

    # Each variable's move counts by the work that it did against the change of the gradient. The distance is the number
    # of steps that are left, times the share that one covers.
    return [
        float(slope / change * (work / change)) if change > 0 and far_work < TUNING.max_local_move * work else np.inf
        for slope, change, work, far_work in ranks.add(add_up(len(sizes), sums))
    ]


def has_strayed(settled: Sample, best: Sample, scales: Scales, domain: Domain, tolerance: float) -> bool:
    """Whether the best point lies in another valley than the one where the run has settled.

    In one valley it is near, or is lower by no more than the slope that is left at the settled point explains.
    """
    # A design under a volume has countless shallow valleys, and the best that it has visited is as good an end.
    if best is settled or domain.volume is not None:
        return False
    distances = np.abs(best.x - settled.x)
    explained = domain.ranks.dot(2 * np.abs(settled.gradient) + tolerance * scales.slopes, distances)
    sizes = np.abs(settled.x) + TUNING.min_size * scales.variable
    is_far = domain.ranks.any(distances > TUNING.max_local_move * sizes)
    return is_far and settled.objective - best.objective > explained


def constrained_accuracy(
    x: Array, evaluation: Evaluation, recent: list[float], domain: Domain, tolerance: float
) -> float:
    """For a minimum that a volume or constraints hold, within finite bounds. `recent` are the last objectives.

    The objective must stand still, and the linearised problem must promise little more. Both are measured
    against the change of the objective if all limits were doubled, as their multipliers predict it. Without
    any limit, that is its change if each variable crossed its range.
    """
    ranks, gradient = domain.ranks, evaluation.gradient
    below, above = x - domain.lower, domain.upper - x
    spread = max(float(np.ptp(recent)) - 4 * rounding(recent[-1]), 0.0)
    if spread > 10 * tolerance * (reach := ranks.dot(np.abs(gradient), below + above)):
        return np.inf  # far from standing still, which spares the search for the multipliers
    rows = [slope for _, slope in evaluation.constraints]
    slacks = [max(-value, 0.0) for value in evaluation.values[1:]]
    if domain.volume is not None:
        rows, slacks = [*rows, domain.volume.weights], [*slacks, 0.0]
    matrix, unused = np.reshape(rows, (len(rows), len(x))), np.array(slacks)
    multipliers = _multipliers(gradient, matrix, unused, below, above, domain, tolerance) if rows else unused
    lagrangian = gradient + multipliers @ matrix
    # For a convex problem no feasible point is better by more than this (Frank and Wolfe's gap).
    gap = ranks.sum(np.maximum(lagrangian, 0) @ below - np.minimum(lagrangian, 0) @ above) + multipliers @ slacks
    scale = np.abs(multipliers) @ ranks.add(np.abs(matrix) @ below) if rows else reach
    return float(max(spread / scale, (gap / scale) ** 2)) if scale > 0 else np.inf if gap or spread else 0.0


def _multipliers(
    gradient: Array, rows: Array, slacks: Array, below: Array, above: Array, domain: Domain, tolerance: float
) -> Array:
    """A least-squares fit to the KKT conditions, weighted by the way to each bound. A volume's row is the last."""
    ranks, span = domain.ranks, below + above
    size = ranks.dot(np.abs(gradient), span)
    units = size / np.maximum(ranks.add(np.abs(rows) @ span), 1e-200)
    if not size > 0:
        return np.zeros(len(rows))
    # No move could use up the slack of these, such as a stress far below its limit.
    units[units * slacks > 1e30 * size] = 0

    def derivatives(scaled: Array) -> tuple[Array, Array]:
        def sums(batch: slice) -> Array:
            lagrangian = gradient[batch] + (units * scaled) @ rows[:, batch]
            to_bound = np.where(lagrangian > 0, below[batch], above[batch]) / size
            weighted = units[:, None] * rows[:, batch] * to_bound
            return np.column_stack([weighted @ (lagrangian * to_bound), weighted @ weighted.T])

        total, unused = ranks.add(add_up(len(gradient), sums)), (units * slacks / size) ** 2
        return -total[:, 0] - unused * scaled, total[:, 1:] + np.diag(unused)

    lower = np.r_[np.zeros(len(rows) - 1), -np.inf if domain.volume else 0.0]
    slope_tolerance = max(1e-3 * tolerance, 1e-14) * ranks.sum((gradient * span / size) ** 2)
    # The variables that are well between their bounds give a good first guess.
    free_rows = rows * (below * above / np.maximum(span, 1e-300) / size) ** 2 * units[:, None]
    normal = ranks.add(np.column_stack([free_rows @ gradient, free_rows @ rows.T * units]))
    start = np.linalg.lstsq(normal[:, 1:] + np.diag((units * slacks / size) ** 2), -normal[:, 0])[0]
    return units * dual.maximize(derivatives, start, lower, np.inf, slope_tolerance)
