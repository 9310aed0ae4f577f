"""The manufacturing rules on a level set.

A spline that has symmetric or constant coefficients is so itself. So these rules act on the coefficients, and hold at
every step. So do those that bring steps of their own, such as shadows.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from scipy import sparse

from lgf_fem.core.ranks import Array, Mask
from lgf_fem.geometry.frame import Frame
from lgf_fem.geometry.images import Images, folded
from lgf_fem.geometry.splines import SplineGrid
from lgf_fem.optim.stages import Map, Pullback
from lgf_fem.problems.density.rules.base import LevelSetSite, Manufacturing
from lgf_fem.problems.density.rules.draw import SHADOW_REACH
from lgf_fem.problems.shape.places import Places
from lgf_fem.problems.shape.space import MAX_DEPTH, GridSpace


class ShapeRules:
    def __init__(self, settings: Manufacturing, space: GridSpace, frame: Frame) -> None:
        self._settings = settings
        self._space, self._symmetries = space, list(settings.symmetries(frame).values())
        self._extruded = None if settings.extrude is None else frame.letters.index(settings.extrude)
        # A model that ends on a plane of symmetry must meet that without a crease.
        groups = self._symmetries or [lambda points: iter([points])] * bool(space.mirrors)
        self.linkings: list[Map] = [partial(_linear, self._mean_of(images)) for images in groups]
        if self._extruded is not None:
            self.linkings.append(partial(_extruded, self._extruded, space.depths > -SHADOW_REACH))

    def _at_images(self, images: Images) -> Iterator[sparse.csr_array]:
        """For each image: from the coefficients to their linear interpolation at the control points' images."""
        space, grid = self._space, self._space.grid
        wider = SplineGrid(tuple(space.control_points[0]), grid.spacing, tuple(count + 2 for count in grid.counts))
        for points in images(space.control_points):
            in_cells = wider.in_cells(folded(points, space.mirrors, space.middle)).clip(0, wider.counts)
            matrix = wider.interpolation(in_cells.round(9), 1)
            matrix.eliminate_zeros()
            yield matrix

    def _mean_of(self, images: Images) -> sparse.csr_array:
        matrices = self._at_images(images)
        total, count = next(matrices), 1
        for matrix in matrices:
            total, count = total + matrix, count + 1
        return total / count

    def widened(self, level: Array, *, is_void: bool = False) -> Array:
        """A region with its images. All that has an image outside the design space is void too."""
        depths = self._space.open_depths.ravel()
        for images in self._symmetries:
            own = level.ravel()
            for matrix in self._at_images(images):
                level = np.maximum(level, (matrix @ own).reshape(level.shape))
                if is_void:
                    outside = np.where((there := matrix @ depths) < depths - 0.5, -there, -MAX_DEPTH)
                    level = np.maximum(level, outside.clip(max=MAX_DEPTH).reshape(level.shape))
        if self._extruded is not None:
            within = np.where(self._space.depths > -SHADOW_REACH, level, -MAX_DEPTH)
            level = np.broadcast_to(within.max(axis=self._extruded, keepdims=True), level.shape)
        return level

    def own_steps(self, places: Places, kept: Array, breaches: Sequence[str]) -> list[Map]:
        """`kept` is the level set of what must be material."""
        space, settings = self._space, self._settings
        design_space = places.model.design_space
        site = LevelSetSite(space.grid, design_space, space.mirrors, space.depths, kept, places.is_used, breaches)
        return [step for kind in settings.imposed for step in kind.on_level_set(settings, site)]


def _linear(matrix: sparse.csr_array, coefficients: Array) -> tuple[Array, Pullback]:
    shape = coefficients.shape
    return (matrix @ coefficients.ravel()).reshape(shape), lambda seed: (matrix.T @ seed.ravel()).reshape(shape)


def _extruded(axis: int, counted: Mask, coefficients: Array) -> tuple[Array, Pullback]:
    """The mean over each column's `counted` coefficients, or over all if it has none."""
    weights = counted + 1e-9
    weights /= weights.sum(axis=axis, keepdims=True)
    means = np.sum(weights * coefficients, axis=axis, keepdims=True)
    return means + np.zeros(coefficients.shape), lambda seed: weights * seed.sum(axis=axis, keepdims=True)
