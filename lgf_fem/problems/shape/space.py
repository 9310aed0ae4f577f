"""The design space and its regions on a spline grid. Depths and points are in cells of that grid."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import ndimage

from lgf_fem.backends import Mirror
from lgf_fem.backends.spline.cells import CutCells, quadrature_points
from lgf_fem.backends.spline.engine import Region
from lgf_fem.core.ranks import Array, Indices, Ranks
from lgf_fem.geometry.cutting import SignedDistance
from lgf_fem.geometry.design_space import DesignSpace, conditions
from lgf_fem.geometry.images import folded
from lgf_fem.geometry.nearest import Nearest
from lgf_fem.geometry.splines import SplineGrid, cubic_values, multi_indices
from lgf_fem.problems.shape.sampling import smooth_step

# The grid goes on for so many cells beyond the design space.
MARGIN = 2
# The first level set stays within this depth of zero. A coefficient that is farther outside changes nothing.
MAX_DEPTH = 3.0
# The design space ends in a smooth step of this half width.
EDGE = 0.25


def grid_around(design_space: DesignSpace, spacing: float, planes: Sequence[Mirror]) -> SplineGrid:
    """Its knots lie on the first of these planes across each axis, or else on the design space's middle."""
    anchor = (design_space.low + design_space.high) / 2
    for axis, position in reversed(planes):
        anchor[axis] = position
    below, above = (
        np.ceil(one / spacing - 1e-6) + MARGIN for one in (anchor - design_space.low, design_space.high - anchor)
    )
    return SplineGrid(tuple((anchor - below * spacing).tolist()), spacing, tuple((below + above).astype(int).tolist()))


def _shared(function: Callable[[Array], Array], points: Array, ranks: Ranks) -> Array:
    """Each rank evaluates every so many of the points, and all get all values."""
    values = np.zeros(len(points))
    values[ranks.rank :: ranks.size] = function(points[ranks.rank :: ranks.size])
    ranks.add_in_place(values)
    return values


class PointCache:
    """A function of positions at the quadrature points. The ranks evaluate it when they first ask for a cell."""

    def __init__(self, grid: SplineGrid, function: Callable[[Array], Array], ranks: Ranks) -> None:
        self._grid, self._function = grid, partial(_shared, function, ranks=ranks)
        self._rows, self._values = np.full(grid.counts, -1), np.zeros((0, 4**grid.dimension))

    def __call__(self, cells: Indices) -> Array:
        if len(new := cells[self._rows[*cells.T] < 0]):
            points = (new[:, None] + quadrature_points(self._grid.dimension)).reshape(-1, self._grid.dimension)
            self._rows[*new.T] = len(self._values) + np.arange(len(new))
            self._values = np.r_[self._values, self._function(self._grid.positions(points)).reshape(len(new), -1)]
        return self._values[self._rows[*cells.T]]


class GridSpace:
    def __init__(
        self,
        design_space: DesignSpace,
        grid: SplineGrid,
        mirrors: list[Mirror],
        void: Sequence[SignedDistance],
        ranks: Ranks,
    ) -> None:
        """`mirrors` are the planes at which a symmetric model ends."""
        self.grid, self.mirrors, self.middle = grid, mirrors, (design_space.low + design_space.high) / 2
        self.ranks = ranks
        self._distance = conditions.within([design_space.surface], design_space).level
        self.control_points = grid.positions(grid.control_points(3))
        # The coefficients of a level set of the design space, which rounds its edges.
        self.depths = _shared(self._distance, self.control_points, ranks).reshape(grid.shape(3)) / grid.spacing
        # A depth changes no faster than the position, so a cell's own corners tell whether a face comes near it.
        corners, near = self.depths[(slice(1, -1),) * grid.dimension], EDGE + 0.5 * np.sqrt(grid.dimension)
        self.is_reached = over_cells(corners, 2, np.maximum) > -near
        in_void = self.margins(void, self.control_points).reshape(self.depths.shape)[(slice(1, -1),) * grid.dimension]
        self._is_full = over_cells(np.minimum(corners, -in_void), 2, np.minimum) > near

        def fills(points: Array) -> Array:
            depths = np.minimum(self._distance(points) / grid.spacing, -self.margins(void, points))
            return smooth_step(depths, EDGE)[0]

        self._fills = PointCache(grid, fills, ranks)
        self._is_beyond = (self.depths < 0) & (self.depths > -MAX_DEPTH)
        self._feet = Nearest(design_space.surface)(self.control_points[self._is_beyond.ravel()])[2]
        # As `depths`, but the design space goes on through its planes of symmetry.
        self.open_depths = self._through_mirrors(design_space) if mirrors else self.depths

    def _through_mirrors(self, design_space: DesignSpace) -> Array:
        facets = design_space.surface
        for axis, position in self.mirrors:
            facets = facets[np.abs(facets[..., axis] - position).max(axis=1) > design_space.slack]
        # Just off the plane, since a point on it is neither inside nor outside.
        nudged = [(axis, at + 1e-3 * self.grid.spacing * np.sign(self.middle[axis] - at)) for axis, at in self.mirrors]
        points = folded(self.control_points, nudged, self.middle)
        depths = np.sign(self._distance(points)) * Nearest(facets).distances(points)
        return depths.reshape(self.depths.shape) / self.grid.spacing

    def fills(self, cells: Indices) -> Array:
        """How far each quadrature point of these cells is within the design space and out of its void, from 0 to 1."""
        fills, is_cut = np.ones((len(cells), 4**self.grid.dimension)), ~self._is_full[*cells.T]
        fills[is_cut] = self._fills(cells[is_cut])
        return fills

    def cut(self, cells: Indices) -> CutCells:
        return CutCells(self.grid, cells, self.fills(cells) * (self.grid.spacing / 4) ** self.grid.dimension)

    def margins(self, regions: Sequence[SignedDistance], points: Array) -> Array:
        """How deep some positions are in any of these regions."""
        margins = [region(points) / self.grid.spacing for region in regions]
        return np.max([*margins, np.full(len(points), -MAX_DEPTH)], axis=0)

    def region(self, regions: Sequence[SignedDistance]) -> Region:
        grid = self.grid
        shares = PointCache(grid, lambda points: smooth_step(self.margins(regions, points), EDGE)[0], self.ranks)
        margins = self.margins(regions, self.control_points).reshape(self.depths.shape)
        near = np.argwhere(self.is_reached & (over_cells(margins, 4, np.maximum) > -0.5))
        # Its voids count towards its size.
        inside = PointCache(
            grid, lambda points: smooth_step(self._distance(points) / grid.spacing, EDGE)[0], self.ranks
        )
        return Region(shares, lambda: float(np.sum(inside(near) * shares(near))) * (grid.spacing / 4) ** grid.dimension)

    def level_set_of(self, regions: Sequence[SignedDistance]) -> Array:
        """What lies on a face of the design space goes on beyond it, or else the level set would graze that face."""
        level = self.margins(regions, self.control_points).reshape(self.depths.shape)
        level[self._is_beyond] = np.maximum(level[self._is_beyond], self.margins(regions, self._feet))
        return level.clip(-MAX_DEPTH, MAX_DEPTH)

    def level_set_around(self, regions: Sequence[SignedDistance]) -> Array:
        """A spline rounds off a region's corners, so its coefficients are raised until it holds all of the region."""
        level = self.level_set_of(regions)
        rim = self.rim_of(regions)
        nearest = np.rint(rim + 1).astype(int).clip(0, np.subtract(level.shape, 1))
        for _ in range(8):
            raised = np.zeros(level.shape)
            np.maximum.at(raised, tuple(nearest.T), -cubic_values(level, rim))
            level = level + 0.25 * ndimage.maximum_filter(raised, 3) + raised
        return level

    def rim_of(self, regions: Sequence[SignedDistance]) -> Array:
        """Points on the surface of these regions in the design space, half a cell apart. Some are on its corners."""
        dimension, knots = self.grid.dimension, self.grid.control_points(3)

        def margins(in_cells: Array) -> Array:
            return self.margins(regions, self.grid.positions(in_cells))

        knots = knots[self.depths.ravel() > -1.2]
        # Off the diagonals, where a box's two faces are equally near, and a point would move to neither.
        offsets = multi_indices(2, dimension) / 2 + 0.013 * np.arange(dimension)
        points = (knots[np.abs(margins(knots)) < 1.2, None] + offsets).reshape(-1, dimension)
        points = points[np.abs(margins(points) + 0.15) < 0.45]
        for _ in range(dimension + 1):
            heights = margins(points)
            slopes = np.transpose([margins(points + step) - heights for step in 1e-3 * np.eye(dimension)])
            points = points - heights[:, None] * slopes / np.linalg.norm(slopes, axis=1, keepdims=True).clip(1e-9)
        points = points[np.abs(margins(points)) < 0.05]
        return points[self._distance(self.grid.positions(points)) > -0.05 * self.grid.spacing]


def over_cells(values: Array, width: int, combine: np.ufunc) -> Array:
    """Combines each block of `width` neighbours along every axis."""
    for axis in range(values.ndim):
        values = np.moveaxis(values, axis, 0)
        values = np.moveaxis(combine.reduce([values[k : len(values) - width + 1 + k] for k in range(width)]), 0, axis)
    return values
