"""The first shape: a layout with its slits closed, its specks dropped, and its pieces joined."""

from functools import partial

import numpy as np
from scipy import ndimage

from lgf_fem.core.errors import BrokenPart
from lgf_fem.core.ranks import Array, Mask
from lgf_fem.geometry.body_fitted.level_set import Density
from lgf_fem.geometry.body_fitted.remeshing import MIN_PIECE_SHARE
from lgf_fem.geometry.splines import cubic_values
from lgf_fem.problems.shape.level_set_map import Bounds
from lgf_fem.problems.shape.resolution import RESOLUTION, Features
from lgf_fem.problems.shape.space import MAX_DEPTH, GridSpace

# By dimension: the points along a cell on which the layout is mended.
FINENESS = {2: 4, 3: 2}
# The layout is cut a little below 1/2, since a member that is too thin to see cannot be won back.
LEVEL = 0.4
# By dimension: the width, in cells, of the blur that takes the layout's steps out of its distance.
BLUR = {2: 0.8, 3: 0.35}
# A hollow that is too small for a rule's ball by less than this share of its radius is widened, and not filled.
# It gets so many cells to spare.
NEARLY = 0.3
WIDENING = 0.75


def first_shape(density: Density, space: GridSpace, features: Features, bounds: Bounds) -> Array:
    """The coefficients of about its signed distance."""
    grid, fineness = space.grid, FINENESS[space.grid.dimension]
    shape = tuple(fineness * (count - 1) + 1 for count in grid.shape(3))
    points, step = np.indices(shape, np.float32).reshape(grid.dimension, -1).T / fineness - 1, 1 / fineness

    def refined(coefficients: Array) -> Array:
        return ndimage.zoom(coefficients, np.divide(shape, coefficients.shape), order=1)

    distances = partial(_distances, step=step)
    inside, kept, allowed = refined(space.depths) > 0, refined(bounds.kept) > 0, refined(bounds.void) < 0
    solid = (density.at(grid.positions(points)).reshape(shape) > LEVEL) | kept
    solid = _joined(solid & allowed, inside & allowed, kept, features.wall / 2, step)
    solid |= _unreached(distances(solid), RESOLUTION.gap / 2 + step / 2, step)
    voids, _ = ndimage.label(~solid)
    solid |= (np.bincount(voids.ravel()) * step**grid.dimension < (2 * RESOLUTION.gap) ** grid.dimension)[voids]
    if features.gap > RESOLUTION.gap:
        solid = _around_balls(solid, inside, features.gap / 2 + step / 2, step) | kept
    depths = np.where(solid, distances(~solid) - step / 2, step / 2 - distances(solid)).clip(-MAX_DEPTH, MAX_DEPTH)
    coefficients = ndimage.gaussian_filter(depths, BLUR[grid.dimension] * fineness)[
        (slice(None, None, fineness),) * grid.dimension
    ]
    # A spline lies below its coefficients along the middle of a thin member, so it is made to meet them there.
    lost = coefficients - cubic_values(coefficients, grid.control_points(3)).reshape(coefficients.shape)
    return np.maximum(np.minimum(coefficients + lost, -bounds.void), bounds.kept)


def _distances(mask: Mask, step: float) -> Array:
    return np.asarray(ndimage.distance_transform_edt(~mask, step)) if mask.any() else np.full(mask.shape, np.inf)


def _unreached(clearances: Array, radius: float, step: float) -> Mask:
    """By any ball that fits in the void."""
    return _distances(clearances > radius, step) > radius


def _around_balls(solid: Mask, inside: Mask, radius: float, step: float) -> Mask:
    """With a void that is a union of balls, which may reach far out of the design space."""
    margin = int(radius / step) + 1
    own = (slice(margin, -margin),) * solid.ndim
    clearances = _distances(np.pad(solid & inside, margin), step)
    is_deepest = (clearances == ndimage.maximum_filter(clearances, 3)) & (clearances > (1 - NEARLY) * radius)
    widened = _distances(is_deepest & (clearances <= radius), step)[own] < radius + WIDENING
    return (solid | _unreached(clearances, radius, step)[own]) & ~widened


def _joined(solid: Mask, inside: Mask, kept: Mask, radius: float, step: float) -> Mask:
    """The pieces that are large or kept, joined by struts along the shortest ways that the design space has."""
    pieces, count = ndimage.label(solid & inside)
    if not count:
        raise BrokenPart("no material is left of the design once it is cut. Run longer.")
    sizes = np.bincount(pieces.ravel(), pieces.ravel() > 0)
    is_wanted = sizes >= min(MIN_PIECE_SHARE * sizes.sum(), sizes.max())
    is_wanted[pieces[kept & (pieces > 0)]] = True
    largest, *others = sorted(np.flatnonzero(is_wanted), key=lambda piece: -sizes[piece])
    whole, struts = pieces == largest, np.zeros(solid.shape, dtype=bool)
    for piece in others:
        if (path := _shortest_path(pieces == piece, whole, inside)) is not None:
            struts |= path
        whole |= pieces == piece
    if struts.any():
        whole |= ndimage.distance_transform_edt(~struts, step) < radius + step
    # Beyond the design space the layout goes on as it was, so that the faces of that cut it off.
    return whole | (
        solid & ~inside & ndimage.binary_dilation(whole, iterations=round(2 * MAX_DEPTH / step), mask=solid)
    )


def _shortest_path(start: Mask, goal: Mask, inside: Mask) -> Mask | None:
    """A front spreads from the start until it meets the goal, and the path goes back along its ages."""
    ages, front, around = np.where(start, 0, np.iinfo(np.int32).max), np.argwhere(start), None
    steps = np.argwhere(np.ones((3,) * start.ndim)) - 1
    steps = steps[np.argsort(np.abs(steps).sum(axis=1), kind="stable")[1:]]
    for age in range(1, sum(start.shape)):
        around = (front[:, None] + steps[: 2 * start.ndim if age % 2 else None]).reshape(-1, start.ndim)
        around = around.clip(0, np.subtract(start.shape, 1))
        front = np.unique(around[inside[*around.T] & (ages[*around.T] > age)], axis=0)
        ages[*front.T] = age
        if not len(front) or goal[*front.T].any():
            break
    if not len(front) or not goal[*front.T].any():
        return None
    path, point = np.zeros(start.shape, dtype=bool), front[goal[*front.T]][0]
    while ages[*point] > 0:
        path[*point] = True
        around = (point + steps).clip(0, np.subtract(start.shape, 1))
        point = around[ages[*around.T].argmin()]
    return path
