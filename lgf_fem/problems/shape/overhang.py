"""The cost of material that nothing bears while the part is printed, as a volume in cells.

A point is borne if there is material on a ring a little below it, whose radius follows from the least angle. A small
arch so bears itself, as it does in a printer.
"""

import numpy as np
from scipy import ndimage

from lgf_fem.core.ranks import Array, Mask
from lgf_fem.geometry.design_space import DesignSpace
from lgf_fem.geometry.splines import cubic_values
from lgf_fem.problems.density.settings import Overhang
from lgf_fem.problems.shape.space import GridSpace
from lgf_fem.solid.rule_checks import bearing_ring

# The cost of a cell whose material reaches one cell farther than what bears it.
PRICE = 40.0
# The shape aims at undersides that are steeper than the rule by so many degrees.
SPARE_DEGREES = 2.0


class OverhangCost:
    def __init__(self, settings: Overhang, space: GridSpace, design_space: DesignSpace) -> None:
        self.space, grid, frame = space, space.grid, design_space.frame
        axis, sign = frame.letters.index(settings.direction[1]), int(f"{settings.direction[0]}1")
        self.ring = bearing_ring(axis, sign, min(settings.angle + SPARE_DEGREES, 90.0), grid.dimension)
        self.knots = grid.control_points(3)
        plate = grid.in_cells(design_space.low if sign > 0 else design_space.high)[axis]
        is_above_plate = sign * (self.knots[:, axis] + self.ring[0, axis] - plate) > 0.5
        self.is_judged = is_above_plate & (space.open_depths.ravel() > -0.5)

    def _depths(self, coefficients: Array, points: Array) -> tuple[Array, Mask]:
        """In the part, and whether it is the level set that decides that, and not the design space."""
        level, in_space = cubic_values(coefficients, points), cubic_values(self.space.open_depths, points)
        return np.minimum(level, in_space), level < in_space

    def __call__(self, coefficients: Array, strictness: float) -> tuple[float, Array]:
        grid, price = self.space.grid, strictness * PRICE
        points = self.knots[self.is_judged & (ndimage.maximum_filter(coefficients, 3).ravel() > -0.5)]
        depths, is_free = self._depths(coefficients, points)
        # Only the surface counts: the weight is 1 there, and 0 from half a cell outside and a whole one inside.
        near = (depths > -0.5) & (depths < 1)
        points, depths, is_free = points[near], depths[near], is_free[near]
        scale = np.where(depths < 0, 2.0, 1.0)
        weights, by_depth = (1 - (scale * depths) ** 2) ** 2, -4 * scale**2 * depths * (1 - (scale * depths) ** 2)
        below, below_is_free = np.array([self._depths(coefficients, points + one) for one in self.ring]).transpose(
            1, 0, 2
        )
        best, each = below.argmax(axis=0), np.arange(len(points))
        excess = np.maximum(depths - below[best, each], 0)
        of_point = price * (2 * weights * excess + by_depth * excess**2) * is_free
        of_bearer = -price * 2 * weights * excess * below_is_free[best, each]
        over = excess > 0
        gradient = grid.interpolation(points[over], 3).T @ of_point[over]
        gradient += grid.interpolation(points[over] + self.ring[best[over]], 3).T @ of_bearer[over]
        return price * float(weights @ excess**2), gradient
