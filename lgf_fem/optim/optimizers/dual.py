"""Maximizes a concave function of a few multipliers within bounds, by Newton's method with a line search.

A dual function is flat where all its variables sit on bounds, and has kinks in its slope where they leave them.
That defeats quasi-Newton methods. Only slopes are compared here, since values differ by less than their rounding.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from lgf_fem.core.ranks import Array, Mask
from lgf_fem.core.roots import root

# From the multipliers, the gradient and minus the Hessian.
type Derivatives = Callable[[Array], tuple[Array, Array]]

MAX_ITERATIONS = 100
# The line search ends once the slope has fallen to between these shares of its first value.
MIN_SLOPE_LEFT = -0.01
MAX_SLOPE_LEFT = 0.3


def maximize(
    derivatives: Derivatives, start: Array, lower: Array | float, upper: Array | float, tolerance: float
) -> Array:
    """Ends when no free multiplier has a slope above `tolerance`, or no step changes them."""
    point = np.clip(start, lower, upper)
    slopes, curvature = derivatives(point)
    for _ in range(MAX_ITERATIONS):
        direction = _newton_direction(slopes, curvature, point, lower, upper, tolerance)
        if not slopes @ direction > 0:
            break
        previous = point
        point, slopes, curvature = _line_search(derivatives, point, slopes, direction, lower, upper)
        if np.all(np.abs(point - previous) <= 1e-14 * np.abs(previous)):
            break
    return point


def _newton_direction(
    slopes: Array, curvature: Array, point: Array, lower: Array | float, upper: Array | float, tolerance: float
) -> Array:
    def blocked(move: Array) -> Mask:
        return ((point <= lower) & (move < 0)) | ((point >= upper) & (move > 0))

    free, direction = ~blocked(slopes), np.zeros(len(point))
    while (steepest := np.abs(slopes[free]).max(initial=0.0)) > tolerance:
        within = curvature[np.ix_(free, free)]
        # Where the function is flat, this limits the step to about the multipliers' own size.
        damping = steepest / (1 + np.abs(point).max()) + 1e-14 * within.diagonal()
        direction = np.zeros(len(point))
        direction[free] = np.linalg.solve(within + np.diag(damping), slopes[free])
        if not blocked(direction).any():
            return direction
        free &= ~blocked(direction)
    return 0 * direction


def _line_search(
    derivatives: Derivatives, point: Array, slopes: Array, direction: Array, lower: Array | float, upper: Array | float
) -> tuple[Array, Array, Array]:
    """The point along the direction at which most of the slope is gone, and the derivatives there."""
    bound = np.where(direction > 0, upper, lower)
    to_bound = np.divide(bound - point, direction, out=np.full(len(point), np.inf), where=direction != 0)

    @cache
    def at(share: float) -> tuple[Array, Array, Array]:
        reached = np.where(to_bound <= share, bound, point + share * direction)
        return reached, *derivatives(reached)

    def slope_left(share: float) -> float:
        left = float(at(share)[1] @ direction / (slopes @ direction)) if share else 1.0
        return 0.0 if MIN_SLOPE_LEFT < left < MAX_SLOPE_LEFT else left

    longest = min(1.0, float(to_bound.min()))
    return at(longest if slope_left(longest) >= 0 else root(slope_left, 0.0, longest, 1e-15 * longest))
