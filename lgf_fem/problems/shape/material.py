"""From a level set to the material at the quadrature points: a smoothed step, which takes the place of a density."""

import numpy as np
from scipy import ndimage

from lgf_fem.backends.spline.cells import quadrature_points
from lgf_fem.backends.spline.engine import SplineEngine
from lgf_fem.core.errors import SolveError
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.optim.stages import Pullback
from lgf_fem.problems.shape.sampling import Samples, smooth_step
from lgf_fem.problems.shape.space import GridSpace

# The half width of the step, in cells.
SURFACE_WIDTH = 0.28


def cut_out(engine: SplineEngine, space: GridSpace, coefficients: Array, near: Indices) -> tuple[Array, Pullback]:
    """Gives the engine those of the `near` cells that hold material, and returns the material on the engine's cells."""
    grid, local = space.grid, quadrature_points(space.grid.dimension)
    is_material = Samples.in_cells(grid, coefficients, near, local).depth > -SURFACE_WIDTH
    reached = is_material.any(axis=1)
    cells = near[reached][(space.fills(near[reached]) * is_material[reached]).any(axis=1)]
    if not len(cells):
        raise SolveError("no material is left of the shape.")
    engine.cut = space.cut(cells)
    at_points = Samples.in_cells(grid, coefficients, cells, local)
    at_held = Samples.at(grid, coefficients, engine.in_cells[engine.held])
    in_cells, cell_slopes = smooth_step(at_points.depth, SURFACE_WIDTH)
    held, held_slopes = smooth_step(at_held.depth, SURFACE_WIDTH)

    def pullback(seed: Array) -> Array:
        of_points = at_points.pullback(seed[: in_cells.size].reshape(in_cells.shape) * cell_slopes)
        return of_points + at_held.pullback(seed[in_cells.size :] * 2 * held * held_slopes)

    # A support's spring is far stiffer than a cell, so it must fade faster.
    return np.r_[in_cells.ravel(), held**2], pullback


def kept_pieces(engine: SplineEngine, material: Array, kept: Array) -> int:
    """How many separate pieces hold something of the level set `kept`. It looks at the halves of each cell."""
    cut, dimension = engine.cut, engine.grid.dimension
    shares = (engine.at_points(material) * cut.weights / cut.weights.max()).reshape(-1, *(2, 2) * dimension)
    halves = shares.mean(axis=tuple(range(2, 2 * dimension + 1, 2))) > 0.3
    cell, *half = np.nonzero(halves)
    steps = tuple(2 * cut.cells[cell].T + half)
    is_solid = np.zeros(2 * np.array(cut.grid.counts), dtype=bool)
    is_solid[steps] = True
    pieces = ndimage.label(is_solid, np.ones((3,) * dimension))[0][steps]
    is_kept = (kept[tuple((one + 1) // 2 + 1 for one in steps)] > 0) & (np.bincount(pieces)[pieces] > 2**dimension)
    return len(np.unique(pieces[is_kept]))
