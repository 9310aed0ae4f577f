"""The root of a function of one number. Loading `scipy.optimize` for it would add a tenth to a short run."""

from collections.abc import Callable
from sys import float_info

MAX_STEPS = 400


def root(function: Callable[[float], float], low: float, high: float, tolerance: float) -> float:
    """Chandrupatla's method (1997): inverse quadratic interpolation where that is safe, and otherwise bisection."""
    # The newest point and the other end bracket the root. The third is the point that was last dropped.
    newest, other = low, high
    at_newest, at_other = function(newest), function(other)
    if at_newest == 0 or at_other == 0:
        return newest if at_newest == 0 else other
    if not (at_newest < 0 < at_other or at_other < 0 < at_newest):
        raise ValueError("the function has no change of sign between the ends.")
    share = min(max(at_newest / (at_newest - at_other), 0.01), 0.99)
    for _ in range(MAX_STEPS):
        value = function(point := newest + share * (other - newest))
        if (value < 0) == (at_newest < 0):
            third, at_third = newest, at_newest
        else:
            third, at_third, other, at_other = other, at_other, newest, at_newest
        newest, at_newest = point, value
        best = newest if abs(at_newest) < abs(at_other) else other
        resolution = 2 * float_info.epsilon * abs(best) + tolerance / 2
        if at_newest == 0 or abs(other - newest) <= 2 * resolution:
            break
        along, rise, share = (newest - other) / (third - other), (at_newest - at_other) / (at_third - at_other), 0.5
        if rise**2 < along and (1 - rise) ** 2 < 1 - along:
            of_other = at_newest / (at_other - at_newest) * at_third / (at_other - at_third)
            of_third = at_newest / (at_third - at_newest) * at_other / (at_third - at_other)
            share = of_other + (third - newest) / (other - newest) * of_third
        least = resolution / abs(other - newest)
        share = min(max(share, least), 1 - least)
    return float(best)
