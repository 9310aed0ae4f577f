"""Finite differences of a function whose precision is not known.

Its values may be of single or half precision, or rounded to some digits, whatever their type says. A short forward step
is then lost, and gives a slope of zero. So where that happens the step grows until the change stands clear of rounding.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.polynomial import polynomial

from lgf_fem.core.ranks import Array


@dataclass(frozen=True)
class DifferenceTuning:
    # Steps are shares of a variable, or of its scale. The short one is the root of the rounding in double precision.
    short_step: float = 1.5e-8
    long_steps: tuple[float, ...] = (1.5e-6, 1.5e-5, 1.5e-4, 1.5e-3, 1.5e-2, 0.15)
    # The first change that shows may be one unit of rounding. A change of so many of those is clear.
    clear_change: float = 50.0
    # A function is coarse if short steps miss its gradient by more than this share.
    max_gradient_error: float = 0.1
    # A minimum is compared with its neighbours at this share of each variable.
    neighbour_step: float = 1e-3
    # A neighbour counts as lower from this share of the value, or of 1, which is above single precision.
    min_descent: float = 1e-6
    # A variable's scale is 1. But one that starts below this may be its own scale, like nanometres given in metres.
    small_start: float = 1e-3
    # Two slopes are the same if they differ by less than this share.
    slope_tolerance: float = 1e-5
    # A short step is too long if the function bends within it by this share of all that the run has gained.
    max_bend: float = 1e-3


TUNING = DifferenceTuning()


class Differences:
    def __init__(self, function: Callable[[Array], Array], bounds: Array) -> None:
        """`bounds` has the rows lower and upper. All steps stay between them."""
        self.function, self.bounds = function, bounds
        self.scales = np.empty(0)
        self.is_coarse = False
        self.has_changed = False
        # The variables on which the values did not depend when last tried.
        self.idle: set[int] = set()

    @property
    def seems_constant(self) -> bool:
        """Whether the bounds allow steps, and none of them has changed a value."""
        return not self.has_changed and bool(np.any(self.bounds[0] < self.bounds[1]))

    def slopes(self, x: Array, values: Array) -> Array:
        """A row for each of the `values` at `x`."""
        if not len(self.scales):
            self.scales = np.ones(len(x))
            self.scales = np.array([self._scale(x, index, values) for index in range(len(x))])
        if self.is_coarse:
            return np.array([self._long(x, index, values) for index in range(len(x))]).T
        short = np.array([self._short(x, index, values) for index in range(len(x))])
        checked = short.copy()
        for index in np.flatnonzero(~short.any(axis=1)).tolist():
            checked[index] = self._long(x, index, values)
        misses, sizes = (np.linalg.norm(one, axis=0) for one in (checked - short, checked))
        self.is_coarse = bool(np.any(misses > TUNING.max_gradient_error * sizes))
        return checked.T

    def overlooks_descent(self, x: Array, value: float, slopes: Array) -> bool:
        """Whether a neighbour is lower than the slopes allow, as if only one term of a sum is coarse."""
        for index, share in product(range(len(x)), (TUNING.neighbour_step, -TUNING.neighbour_step)):
            move, change = self._probe(x, index, np.array([value]), share * (abs(x[index]) or 1.0))
            if change[0] < -2 * abs(slopes[index] * move) - TUNING.min_descent * max(abs(value), 1.0):
                return True
        return False

    def oversteps(self, x: Array, value: float, gain: float) -> bool:
        """Whether the step of a variable near 0 spans the valley that it should resolve. The run has won `gain`."""
        values, max_bend = np.array([value]), max(TUNING.max_bend * gain, TUNING.min_descent * abs(value))
        for index in np.flatnonzero(TUNING.neighbour_step * np.abs(x) < TUNING.short_step * self.scales).tolist():
            move, whole = self._probe(x, index, values, self._step(x, index, TUNING.short_step))
            if abs(whole[0] - 2 * self._probe(x, index, values, move / 2)[1][0]) > max_bend:
                return True
        return False

    def _scale(self, x: Array, index: int, values: Array) -> float:
        """A small start is the scale if a step to match it gives another slope, by more than rounding explains."""
        size = float(abs(x[index]) or np.abs(x).max())
        if not 0 < size < TUNING.small_start:
            return 1.0
        step = self._step(x, index, TUNING.short_step)
        move, change = self._probe(x, index, values, np.sign(step) * TUNING.long_steps[0] * size)
        long_move, long_change = self._probe(x, index, values, step)
        if not change.any():
            return 1.0
        slack = TUNING.clear_change * np.finfo(float).eps * np.abs(values) + TUNING.slope_tolerance * np.abs(change)
        return 1.0 if np.all(np.abs(change - long_change * move / long_move) <= slack) else size

    def _short(self, x: Array, index: int, values: Array) -> Array:
        move, change = self._moved(x, index, values, self._step(x, index, TUNING.short_step))
        return change / move if move else change

    def _long(self, x: Array, index: int, values: Array) -> Array:
        """By the shortest step whose change is clear."""
        longest = self._step(x, index, TUNING.long_steps[-1])
        if index in self.idle and not self._probe(x, index, values, longest)[1].any():
            return np.zeros_like(values)
        ahead, rise, rounding = 0.0, np.zeros_like(values), 0.0
        for share in TUNING.long_steps:
            move, change = self._probe(x, index, values, self._step(x, index, share))
            if not np.all(np.isfinite(change)):
                break
            ahead, rise, size = move, change, np.abs(change).max(initial=0.0)
            rounding = rounding or size
            if size > TUNING.clear_change * rounding:
                break
        if not rise.any() and self.scales[index] < 1:
            # The start was small only by chance.
            self.scales[index] = 1.0
            return self._long(x, index, values)
        if not rise.any() and not self._probe(x, index, values, -ahead)[1].any():
            self.idle.add(index)
            return rise
        self.idle.discard(index)
        return self._fitted(x, index, values, ahead, rise)

    def _fitted(self, x: Array, index: int, values: Array, ahead: float, rise: Array) -> Array:
        """The slope of a polynomial through whole and half steps to both sides, so that curvature does not bias it."""
        shares, changes = [0.0, 1.0], [np.zeros_like(rise), rise]
        for share in (0.5, -0.5, -1.0):
            if self.bounds[0, index] <= x[index] + share * ahead <= self.bounds[1, index]:
                move, change = self._probe(x, index, values, share * ahead)
                if move and np.all(np.isfinite(change)):
                    shares.append(move / ahead)
                    changes.append(change)
        slope = polynomial.polyfit(shares, changes, len(shares) - 1)[1]
        # On a ridge the two sides would cancel, though both lead down.
        is_ridge = np.all(np.array(changes[1:]) < 0, axis=0) & (min(shares) < 0)
        return np.where(is_ridge, rise, slope) / ahead

    def _step(self, x: Array, index: int, share: float) -> float:
        """Forward; or backward, where the bounds allow a longer step that way."""
        step = share * max(abs(x[index]), self.scales[index])
        below, above = np.minimum(np.abs(self.bounds[:, index] - x[index]), step)
        return float(step if above >= below else -step)

    def _probe(self, x: Array, index: int, values: Array, step: float) -> tuple[float, Array]:
        """As `_moved`, for a step so long that it may leave the function's domain."""
        try:
            return self._moved(x, index, values, step)
        except (ValueError, ArithmeticError):
            return step, np.full_like(values, np.nan)

    def _moved(self, x: Array, index: int, values: Array, step: float) -> tuple[float, Array]:
        """The move that the bounds and rounding leave of a step, and the change of the values."""
        moved = x.copy()
        moved[index] = np.clip(x[index] + step, *self.bounds[:, index])
        move = moved[index] - x[index]
        change = self.function(moved) - values if move else np.zeros_like(values)
        self.has_changed |= bool(change[np.isfinite(change)].any())
        return move, change
