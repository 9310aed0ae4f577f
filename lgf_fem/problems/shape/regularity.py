"""What keeps a shape smooth, and within what its cells resolve. Each cost is a volume, in cells of the grid.

The optimizer exploits whatever the analysis cannot see, such as a slit or a pinhole. So from each point of the surface,
a wall's thickness inwards must still be material, and a gap's width outwards must not.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lgf_fem.core.ranks import Array, Indices, Mask, Ranks
from lgf_fem.geometry.splines import basis, cubic_gradients, cubic_values, multi_indices
from lgf_fem.optim.context import Adaptive, Context
from lgf_fem.optim.serialization import storable
from lgf_fem.problems.shape.level_set_map import Bounds
from lgf_fem.problems.shape.overhang import OverhangCost
from lgf_fem.problems.shape.places import Places
from lgf_fem.problems.shape.resolution import Features
from lgf_fem.problems.shape.sampling import LAYER, Samples, areas, bump, smooth_step
from lgf_fem.problems.shape.space import GridSpace
from lgf_fem.problems.topology.settings import Topology


@dataclass(frozen=True)
class Regularity:
    # Within this distance of the surface: the costs of the squared curvature, of the squared share by which an
    # inner curvature is too high, and of the square of a slope's difference from 1.
    band: float = 0.65
    curvature: float = 0.4
    tightness: float = 12.0
    unevenness: float = 0.6
    # A flatter level set would blur the surface, and so hide a notch. It costs as much as a curve that is too tight.
    min_slope: float = 0.55
    # The cost of each area of the surface, for each squared length that a wall or a gap is short of its least size.
    thinness: float = 50.0
    # How far a wall may leave the design space.
    overlap: float = 0.17
    # The cost of each area of a void's surface, for each squared length by which material comes within the clearance.
    intrusion: float = 200.0
    clearance: float = 0.12
    # That cost doubles with each stage, as the price of a hot spot rises, up to this factor.
    max_intrusion_growth: float = 32.0
    strictness_growth: float = 5.0
    # Where the price of stress rises, that of a tight curve rises by this share of it. The cells underrate a notch.
    resistance: float = 0.3


REGULARITY = Regularity()


@storable
@dataclass(frozen=True)
class Strictness(Adaptive):
    """The factor on the costs that hold the manufacturing rules. It rises if a verified part breaks one."""

    factor: float = 1.0
    # The key of a rule for each time that it was broken.
    breaches: Sequence[str] = ()

    @classmethod
    def of(cls, context: Context) -> "Strictness":
        return context.find(cls) or cls()

    def raised(self, broken: list[str]) -> "Strictness":
        return Strictness(REGULARITY.strictness_growth * self.factor, [*self.breaches, *broken])


class GeometricCosts:
    def __init__(
        self, settings: Topology, places: Places, space: GridSpace, features: Features, bounds: Bounds
    ) -> None:
        self.space, self.features, design_space = space, features, places.model.design_space
        # The points that must stay outside the material.
        rim = space.rim_of(places.void)
        self.keep_out = rim[cubic_values(bounds.kept, rim) < -0.5]
        self.rules, rule = settings.manufacturing, settings.manufacturing.overhang
        self.overhang = None if rule is None else OverhangCost(rule, space, design_space)

    def __call__(
        self, coefficients: Array, cells: Indices, context: Context, pressures: Array, ranks: Ranks
    ) -> tuple[float, Array]:
        """Their sum, and its gradient. `cells` are all that are near the surface, and the ranks share them.

        `pressures` are the coefficients of a spline: by how much the price of stress has risen at each place.
        """
        space, grid, cells = self.space, self.space.grid, cells[ranks.rank :: ranks.size]
        local = (multi_indices(2, grid.dimension) + 0.5) / 2
        samples, points = Samples.in_cells(grid, coefficients, cells, local), local + cells[:, None].astype(float)
        volumes = smooth_step(space.depths.ravel()[grid.supports(cells, 3)] @ basis(3, local).T, 0.5)[0] / len(local)
        strictness = Strictness.of(context).factor
        resistance = 1 + REGULARITY.resistance * (pressures.ravel()[grid.supports(cells, 3)] @ basis(3, local).T - 1)
        of_radii, of_walls = (strictness if rule else 1.0 for rule in (self.rules.inner_radius, self.rules.min_size))
        terms = [
            _roughness(space, self.features, coefficients, cells, local, samples, volumes, of_radii * resistance),
            _thinness(space, self.features, coefficients, points, samples, of_walls * volumes),
        ]
        if ranks.rank == 0:
            terms.append(self._intrusion(coefficients, context.stage, pressures))
        if self.overhang is not None:
            terms.append(self.overhang(coefficients, points, samples, strictness * volumes, context.stage))
        return ranks.sum([cost for cost, _ in terms]), ranks.add(np.sum([gradient for _, gradient in terms], axis=0))

    def _intrusion(self, coefficients: Array, stage: int, pressures: Array) -> tuple[float, Array]:
        grid, points = self.space.grid, self.keep_out[cubic_values(coefficients, self.keep_out) > -1]
        growth = np.maximum(min(2**stage, REGULARITY.max_intrusion_growth), cubic_values(pressures, points))
        prices = growth * REGULARITY.intrusion / 2 ** (grid.dimension - 1)
        samples = Samples.at(grid, coefficients, points)
        depths = np.maximum(samples.depth + REGULARITY.clearance, 0)
        return float(prices @ depths**2), samples.pullback(2 * prices * depths)


def _roughness(
    space: GridSpace,
    features: Features,
    coefficients: Array,
    cells: Indices,
    local: Array,
    samples: Samples,
    volumes: Array,
    strictness: Array,
) -> tuple[float, Array]:
    """The Hessian of a signed distance holds the curvatures of its surface."""
    dimension, supports = space.grid.dimension, space.grid.supports(cells, 3)
    tables = np.array([basis(3, local, *pair) for pair in np.ndindex(dimension, dimension)])
    hessians = coefficients.ravel()[supports] @ tables.transpose(0, 2, 1)
    band, band_slope = (volumes * one for one in bump(samples.depth, REGULARITY.band))
    squares = np.sum(hessians**2, axis=0)
    costs = REGULARITY.curvature * squares + REGULARITY.unevenness * (samples.slope - 1) ** 2
    by_hessians, by_slope = 2 * REGULARITY.curvature * hessians, 2 * REGULARITY.unevenness * (samples.slope - 1)
    prices, flatness = REGULARITY.tightness * strictness, np.maximum(REGULARITY.min_slope / samples.slope - 1, 0)
    costs += prices * flatness**2
    by_slope -= 2 * prices * flatness * (flatness + 1) / samples.slope
    tight = (band > 0) & (squares > (samples.slope / features.radius) ** 2)
    tight[tight] = _has_eigenvalue_above(hessians[:, tight], samples.slope[tight] / features.radius, dimension)
    slope, price = samples.slope[tight], prices[tight]
    values, vectors = np.linalg.eigh(hessians[:, tight].T.reshape(-1, dimension, dimension))
    excess = np.maximum(values / slope[:, None] * features.radius - 1, 0)
    costs[tight] += price * np.sum(excess**2, axis=1)
    by_values = 2 * features.radius * excess * (price / slope)[:, None]
    by_hessians[:, tight] += np.einsum("pak,pk,pbk->abp", vectors, by_values, vectors).reshape(dimension**2, -1)
    by_slope[tight] -= np.sum(by_values * values, axis=1) / slope
    by_cell = (band * by_hessians @ tables).sum(axis=0)
    gradient = samples.pullback(band_slope * costs, band * by_slope)
    return float(np.sum(band * costs)), gradient + np.bincount(supports.ravel(), by_cell.ravel(), len(gradient))


def _has_eigenvalue_above(matrices: Array, bounds: Array, dimension: int) -> Mask:
    """By Sylvester's criterion, which is far quicker than finding them. Each matrix is a column."""
    shifted = bounds[:, None, None] * np.eye(dimension) - matrices.T.reshape(-1, dimension, dimension)
    return np.any([np.linalg.det(shifted[:, :size, :size]) <= 0 for size in range(1, dimension + 1)], axis=0)


def _thinness(
    space: GridSpace, features: Features, coefficients: Array, points: Array, samples: Samples, volumes: Array
) -> tuple[float, Array]:
    grid, on = space.grid, (np.abs(samples.depth) < LAYER) & (volumes > 0)
    depth, slope = samples.depth[on], samples.slope[on]
    # Over the `slope`, which has a floor, a flatter level set would shorten its own reach.
    length = np.sqrt(np.sum(samples.jets[1:, on] ** 2, axis=0) + 1e-3)
    inward = (samples.jets[1:, on] / length).T
    area, area_slope = areas(depth, REGULARITY.thinness * volumes[on])
    total, gradient = 0.0, np.zeros(coefficients.size)
    by_depth, by_slope, by_inward = np.zeros(len(depth)), np.zeros(len(depth)), np.zeros(inward.shape)
    for reach in (features.wall, -features.gap, -features.gap / 2):
        ends = points[on] + (reach - depth)[:, None] * inward
        level, in_space = cubic_values(coefficients, ends) / slope, cubic_values(space.open_depths, ends)
        if reach > 0:
            short = np.minimum(level, 0), np.minimum(in_space + REGULARITY.overlap, 0)
        else:
            short = np.maximum(level, 0) * (level < in_space), np.maximum(in_space, 0) * (in_space <= level)
        bad = np.flatnonzero((short[0] != 0) | (short[1] != 0))
        ends, squares = ends[bad], short[0][bad] ** 2 + short[1][bad] ** 2
        by_level, by_space = (2 * area[bad] * one[bad] for one in short)
        total += float(area[bad] @ squares)
        gradient += grid.interpolation(ends, 3).T @ (by_level / slope[bad])
        by_end = (by_level / slope[bad])[:, None] * cubic_gradients(grid, coefficients, ends)
        by_end = by_end + by_space[:, None] * cubic_gradients(grid, space.open_depths, ends)
        by_depth[bad] += area_slope[bad] * squares - np.sum(by_end * inward[bad], axis=1)
        by_slope[bad] -= by_level * level[bad] / slope[bad]
        by_inward[bad] += (reach - depth[bad])[:, None] * by_end
    of_depth, of_slope, of_jets = np.zeros(on.shape), np.zeros(on.shape), np.zeros(samples.jets.shape)
    of_depth[on], of_slope[on] = by_depth, by_slope
    of_jets[1:, on] = (by_inward.T - np.sum(by_inward * inward, axis=1) * inward.T) / length
    return total, gradient + samples.pullback(of_depth, of_slope, of_jets)
