"""The level set at some points, as a depth below its surface, with the pullback to its coefficients.

All lengths are in cells of the grid.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import prod

import numpy as np

from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry.splines import SplineGrid, basis

# Added to the squared slope, which keeps the depth smooth where the level set is flat.
SLOPE_FLOOR = 0.05
# The half width of the layer that stands for the surface.
LAYER = 0.5


def smooth_step(depth: Array, half_width: float) -> tuple[Array, Array]:
    """From 0 outside to 1 in the material, and its derivative."""
    t = (depth / half_width).clip(-1, 1)
    return 0.5 + t * (0.75 - 0.25 * t * t), 0.75 / half_width * (1 - t * t)


def bump(depth: Array, half_width: float) -> tuple[Array, Array]:
    """1 on the surface and 0 from the half width on, and its derivative."""
    t = (depth / half_width).clip(-1, 1)
    return (1 - t * t) ** 2, -4 / half_width * t * (1 - t * t)


def areas(depth: Array, volumes: Array) -> tuple[Array, Array]:
    """Of the surface, that points with these volumes stand for; and their derivatives by the depth."""
    # The bump integrates to 16/15 of its half width.
    scale, (height, slope) = volumes * 15 / 16 / LAYER, bump(depth, LAYER)
    return scale * height, scale * slope


@dataclass
class Samples:
    """`jets` are indexed by the value or an axis of the gradient, and then by the point."""

    jets: Array
    # From a derivative by the jets to that by all coefficients.
    transpose: Callable[[Array], Array]
    slope: Array = field(init=False)
    depth: Array = field(init=False)

    def __post_init__(self) -> None:
        self.slope = np.sqrt(np.einsum("a...,a...->...", self.jets[1:], self.jets[1:]) + SLOPE_FLOOR)
        self.depth = self.jets[0] / self.slope

    @classmethod
    def in_cells(cls, grid: SplineGrid, coefficients: Array, cells: Indices, local: Array) -> "Samples":
        """At the same `local` points of each cell."""
        supports = grid.supports(cells, 3)
        tables = np.array([basis(3, local), *(basis(3, local, axis) for axis in range(grid.dimension))])

        def transpose(by_jets: Array) -> Array:
            return np.bincount(supports.ravel(), (by_jets @ tables).sum(axis=0).ravel(), prod(grid.shape(3)))

        return cls(coefficients.ravel()[supports] @ tables.transpose(0, 2, 1), transpose)

    @classmethod
    def at(cls, grid: SplineGrid, coefficients: Array, points: Array) -> "Samples":
        matrices = [grid.interpolation(points, 3, *axes) for axes in [(), *((a,) for a in range(grid.dimension))]]

        def transpose(by_jets: Array) -> Array:
            return np.sum([matrix.T @ row for matrix, row in zip(matrices, by_jets, strict=True)], axis=0)

        return cls(np.array([matrix @ coefficients.ravel() for matrix in matrices]), transpose)

    def pullback(self, by_depth: Array, by_slope: Array | float = 0.0, by_jets: Array | None = None) -> Array:
        by_value = by_depth / self.slope
        total = self.jets * ((by_slope - by_value * self.depth) / self.slope)
        total[0] = by_value
        return self.transpose(total if by_jets is None else total + by_jets)
