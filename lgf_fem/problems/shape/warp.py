"""A smooth displacement that carries the level set along, so that one step can move a member or a joint sideways.

A change of the level set's values alone does that only by many steps, since the two sides of a member must change in
opposite ways, and by no more than its depth.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod

import numpy as np
from scipy import ndimage

from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry.splines import SplineGrid, cubic_gradients


@dataclass(frozen=True)
class Warping:
    """By dimension."""

    # The displacement is a sum of Gaussian bumps of this width, in cells, which are as far apart.
    width: dict[int, float]
    # How readily it answers, against a change of the values.
    gain: dict[int, float]


WARPING = Warping(width={2: 6.0, 3: 3.0}, gain={2: 4.0, 3: 4.0})


class Warp:
    def __init__(self, grid: SplineGrid, moved: Indices) -> None:
        """`moved` are the flat places of the coefficients that can change."""
        width, self.grid, self.moved = WARPING.width[grid.dimension], grid, moved
        self.points = grid.control_points(3)[moved]
        offsets = [np.subtract.outer(np.arange(n), np.arange(0, n + width / 2, width)) for n in grid.shape(3)]
        self._bumps = [np.exp(-0.5 * (one / width) ** 2) / np.sqrt(2 * np.pi * width) for one in offsets]
        self._shape = grid.dimension, *(one.shape[1] for one in self._bumps)
        self.size, self._gain = prod(self._shape), WARPING.gain[grid.dimension]

    def _along_axes(self, fields: Array, matrices: list[Array]) -> Array:
        for matrix in matrices:
            fields = np.tensordot(fields, matrix, (1, 1))
        return self._gain * fields.reshape(len(fields), -1)

    def __call__(self, values: Array, heights: Array) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
        """The values, carried along by bumps of these heights. The pullback gives the derivatives by both."""
        origins = self.points - self._along_axes(heights.reshape(self._shape), self._bumps)[:, self.moved].T
        is_on_grid = (origins > 0) & (origins < self.grid.counts)
        origins, spline = origins.clip(0, self.grid.counts), _interpolating(values)
        carried, matrix = values.copy(), self.grid.interpolation(origins, 3)
        carried.ravel()[self.moved] = matrix @ spline.ravel()

        def pullback(seed: Array) -> tuple[Array, Array]:
            on_moved, by_values = seed.ravel()[self.moved], seed.copy()
            by_values.ravel()[self.moved] = 0
            by_values += _interpolating((matrix.T @ on_moved).reshape(seed.shape))
            # Only the coefficients near the surface have a derivative.
            near, by_shifts = np.flatnonzero(on_moved), np.zeros((self.grid.dimension, seed.size))
            slopes = is_on_grid[near] * cubic_gradients(self.grid, spline, origins[near])
            by_shifts[:, self.moved[near]] = -on_moved[near] * slopes.T
            by_heights = self._along_axes(by_shifts.reshape(-1, *seed.shape), [one.T for one in self._bumps])
            return by_values, by_heights.ravel()

        return carried, pullback


def _interpolating(values: Array) -> Array:
    """The coefficients of the cubic spline through these values. This is its own transpose."""
    return np.asarray(ndimage.spline_filter(values, 3, mode="reflect"))
