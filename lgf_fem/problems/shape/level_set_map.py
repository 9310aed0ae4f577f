"""From the optimizer's variables to the coefficients of the level set.

The variables are a change to the first shape, and then those of a `Warp`. The change is smoothed, so that a step
thickens a whole member as readily as it rounds a notch. Then the manufacturing rules act, and the bounds that keep
regions solid and void.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from scipy import ndimage

from lgf_fem.core.ranks import Array
from lgf_fem.optim.stages import Map, Pullback
from lgf_fem.problems.density.rules.base import at_least, at_most
from lgf_fem.problems.shape.footing import Footing
from lgf_fem.problems.shape.places import Places
from lgf_fem.problems.shape.rules import ShapeRules
from lgf_fem.problems.shape.space import MAX_DEPTH, GridSpace
from lgf_fem.problems.shape.warp import Warp

# The change is the mean of Gaussian blurs of the variables, with these widths in cells, by dimension.
BLUR_WIDTHS = {2: (1.3, 2.2, 5.0), 3: (0.7, 1.5, 4.0)}
# A kept region has no say in coefficients that are farther from it than this.
KEPT_REACH = 2.0
# A bound on the coefficients would leave a pit at a void's corner. So it holds only from this depth in the void on,
# and a penalty keeps the surface out of the rest.
VOID_DEPTH = 0.7


def smoothed(values: Array) -> Array:
    """This is its own transpose."""
    blurs = [ndimage.gaussian_filter(values, width, mode="constant", truncate=3) for width in BLUR_WIDTHS[values.ndim]]
    return np.mean(blurs, axis=0)


@dataclass(frozen=True)
class Bounds:
    """Level sets of what must be material and of what must not, with the images that the rules give them."""

    kept: Array
    void: Array

    @classmethod
    def of(cls, places: Places, space: GridSpace, rules: ShapeRules) -> "Bounds":
        void, kept = space.level_set_of(places.void), space.level_set_around(places.kept)
        # Where a rule's image of one region meets the other region itself, the region itself counts.
        linked_void = np.maximum(void, np.minimum(rules.widened(void, is_void=True), -kept))
        return cls(np.minimum(rules.widened(kept), -linked_void), linked_void)


class LevelSetMap:
    def __init__(self, first: Array, bounds: Bounds, space: GridSpace, rules: ShapeRules, places: Places) -> None:
        self.first, self.warp = first, Warp(space.grid, np.flatnonzero(space.depths > -MAX_DEPTH))
        self.size = len(self.warp.moved) + self.warp.size
        lower = np.where(bounds.kept > -KEPT_REACH, bounds.kept, -2 * MAX_DEPTH)
        upper = np.where(bounds.void > VOID_DEPTH, VOID_DEPTH - bounds.void, 2 * MAX_DEPTH)
        first_steps: list[Map] = [Footing(places.used, space)] if len(places.used) else []
        first_steps += [*rules.linkings, partial(at_least, lower)]

        @lru_cache(1)
        def steps(*breaches: str) -> list[Map]:
            return [*first_steps, *rules.own_steps(places, lower, breaches), partial(at_most, upper)]

        self._steps = steps

    def __call__(self, variables: Array, breaches: Sequence[str] = ()) -> tuple[Array, Pullback]:
        """`breaches` are as in `Strictness`."""
        change, heights = self.on_grid(variables, 0.0), variables[len(self.warp.moved) :]
        coefficients, through_warp = self.warp(self.first + smoothed(change), heights)
        pullbacks = []
        for step in self._steps(*breaches):
            coefficients, pullback = step(coefficients)
            pullbacks.append(pullback)

        def through_all(seed: Array) -> Array:
            for pullback in reversed(pullbacks):
                seed = pullback(seed)
            by_values, by_heights = through_warp(seed)
            return self.from_grid(smoothed(by_values), by_heights)

        return coefficients, through_all

    def on_grid(self, variables: Array, elsewhere: float) -> Array:
        """Those that stand for a coefficient."""
        values = np.full(self.first.shape, elsewhere)
        values.ravel()[self.warp.moved] = variables[: len(self.warp.moved)]
        return values

    def from_grid(self, values: Array, heights: Array | float = 0.0) -> Array:
        return np.r_[values.ravel()[self.warp.moved], np.broadcast_to(heights, self.warp.size)]
