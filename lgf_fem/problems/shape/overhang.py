"""The cost of material that nothing bears while the part is printed, as a volume in cells.

A point is borne if there is material on a ring a little below it, whose radius follows from the least angle. A small
arch so bears itself, as it does in a printer.
"""

import numpy as np

from lgf_fem.core.ranks import Array
from lgf_fem.geometry.design_space import DesignSpace
from lgf_fem.geometry.splines import cubic_values
from lgf_fem.problems.density.rules.overhang import Overhang
from lgf_fem.problems.shape.sampling import LAYER, Samples, areas
from lgf_fem.problems.shape.space import GridSpace
from lgf_fem.solid.rule_checks import bearing_ring

# The cost of each area of the surface that reaches one cell farther than what bears it.
PRICE = 40.0
# It doubles with each stage, up to this factor.
MAX_GROWTH = 8.0
# The shape aims at undersides that are steeper than the rule by so many degrees.
SPARE_DEGREES = 2.0


class OverhangCost:
    def __init__(self, settings: Overhang, space: GridSpace, design_space: DesignSpace) -> None:
        self.space, grid, frame = space, space.grid, design_space.frame
        self.axis, self.sign = frame.letters.index(settings.direction[1]), int(f"{settings.direction[0]}1")
        self.ring = bearing_ring(self.axis, self.sign, min(settings.angle + SPARE_DEGREES, 90.0), grid.dimension)
        self.plate = grid.in_cells(design_space.low if self.sign > 0 else design_space.high)[self.axis]

    def _bearers(self, coefficients: Array, points: Array, levels: Array) -> tuple[Array, Array]:
        """The point of each one's ring that is deepest in the part, and its level. The search ends once it bears."""
        bearers, deepest, left = points.copy(), np.full(len(points), -np.inf), np.arange(len(points))
        for offset in self.ring:
            tried = points[left] + offset
            found = np.minimum(cubic_values(coefficients, tried), cubic_values(self.space.open_depths, tried))
            is_deeper = found > deepest[left]
            bearers[left[is_deeper]], deepest[left[is_deeper]] = tried[is_deeper], found[is_deeper]
            left = left[deepest[left] < levels[left]]
        return bearers, deepest

    def __call__(
        self, coefficients: Array, points: Array, samples: Samples, volumes: Array, stage: int
    ) -> tuple[float, Array]:
        """Lengths are levels over their slope, or else a steep or a flat level set could hide a roof."""
        heights = self.sign * (points[..., self.axis] + self.ring[0, self.axis] - self.plate)
        on = (np.abs(samples.depth) < LAYER) & (volumes > 0) & (heights > 0.5)
        area, area_slope = areas(samples.depth[on], min(2**stage, MAX_GROWTH) * PRICE * volumes[on])
        bearers, below = self._bearers(coefficients, points[on], samples.jets[0, on])
        slope = samples.slope[on]
        excess = np.maximum(samples.depth[on] - below / slope, 0)
        by_depth, by_slope = np.zeros((2, *on.shape))
        by_depth[on], by_slope[on] = 2 * area * excess + area_slope * excess**2, 2 * area * excess * below / slope**2
        moves = np.flatnonzero(excess)
        moves = moves[cubic_values(coefficients, bearers[moves]) == below[moves]]
        of_bearers = self.space.grid.interpolation(bearers[moves], 3).T @ (2 * area * excess / slope)[moves]
        return float(area @ excess**2), samples.pullback(by_depth, by_slope) - of_bearers
