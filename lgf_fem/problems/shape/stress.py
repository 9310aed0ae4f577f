"""A limit on stress, as a penalty on the von Mises stress at each quadrature point. It costs a volume.

A hot spot has little volume, so one price for all points would let it stay. From stage to stage the price rises around
those that exceed their aim. Points below their aim cost nothing at any price, so that leaves their neighbours alone.
"""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from scipy import ndimage

from lgf_fem.backends.spline.cells import PointOperator, quadrature_points
from lgf_fem.backends.spline.engine import SplineEngine
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry.cutting import SignedDistance
from lgf_fem.geometry.splines import SplineGrid, basis
from lgf_fem.optim.context import Adaptive
from lgf_fem.optim.serialization import storable
from lgf_fem.physics.elasticity import Elasticity
from lgf_fem.physics.equilibrium import States
from lgf_fem.physics.response_value import Partials, ResponseValue
from lgf_fem.problems.shape.notches import UNDERRATING, underrated
from lgf_fem.problems.shape.penalties import beyond
from lgf_fem.problems.shape.places import Places, regions_of
from lgf_fem.problems.shape.space import GridSpace, PointCache
from lgf_fem.responses.base import Constraint
from lgf_fem.solid.records import Overload


@dataclass(frozen=True)
class StressPricing:
    # The share of its limit that stress aims at. The peak ends a little above it, and the part's own mesh finds more.
    aim: float = 0.96
    # At first, half of this is the cost of material whose squared stress is twice its aim, in its own volume.
    price: float = 200.0
    # The penalty sets in over this share of the squared aim.
    softness: float = 0.035
    # A price rises by the factor by which the peak near it is further above the aim than this share, within a range.
    tolerance: float = 0.015
    price_change: tuple[float, float] = (0.85, 8.0)
    max_price_factor: float = 1e3
    # A shape is ready to be verified once its peak is below this share of the limit.
    settled_peak: float = 0.99
    # Beside a singular place and in `except`, stress is not judged. But no neck may hide there, so it has this share of
    # the price, which never rises; and in `except` it may be this many times as high. The change takes this depth.
    lenient_price: float = 0.2
    leniency: float = 1.6
    lenient_depth: float = 0.5
    # It begins this far within, so that some points stand for the rim, and for a sliver between two such places.
    rim: float = 0.15
    # A peak is read at points with this share of material, which so reach the surface.
    min_material: float = 0.3
    # Notches are sought in the cells whose stress is above this share of the limit.
    min_notch_stress: float = 0.6


PRICING = StressPricing()


@dataclass(frozen=True)
class Correction:
    """How the cells' stress allows for what verification has found."""

    # Places above this share of the limit count. A notch that still holds must too, or the next stage would thin it.
    above: float
    # Their ratio of the two stresses is raised to this power, since meshes differ most where the cells are most off.
    caution: float
    # All cells get this share more for each part that has failed, since the next one has its peak elsewhere.
    margin: float
    # One verification raises it by at most this factor, and over about this width in cells.
    max_factor: float = 1.4
    width: float = 2.0


# By dimension. Notches are tighter in 3D, and meshes coarser.
CORRECTIONS = {
    2: Correction(above=0.97, caution=1.0, margin=0.002),
    3: Correction(above=0.88, caution=1.25, margin=0.003),
}


@storable
@dataclass(frozen=True)
class StressPrices(Adaptive):
    """For each variable: the factor on the price, and how many times the cells' stress verification has found."""

    factors: Array
    corrections: Array


@dataclass(frozen=True)
class Peaks:
    """For each cell with material, the highest stress that is judged, over its limit."""

    cells: Indices
    judged: Array
    # Both are coefficients of splines on the level set's grid.
    factors: Array
    corrections: Array

    def _around_cells(self, values: Array) -> Array:
        """For each coefficient, the largest value of the cells that meet at its control point."""
        spread = np.zeros(self.factors.shape)
        spread[*(self.cells + 1).T] = values
        return np.asarray(ndimage.maximum_filter(spread, 2))

    @property
    def _corrected(self) -> Array:
        return self.corrections * self._around_cells(self.judged)

    @property
    def is_settled(self) -> bool:
        return bool(self._corrected.max() < PRICING.settled_peak)

    def following(self) -> "Peaks":
        changes = np.clip((self._corrected / PRICING.aim - 1) / PRICING.tolerance, *PRICING.price_change)
        logarithms = np.log(np.clip(self.factors * changes, 1, PRICING.max_price_factor))
        return replace(self, factors=np.exp(_widened(logarithms, np.log(self.factors))))

    def with_notches(self, space: GridSpace, coefficients: Array) -> "Peaks":
        """Allows for what verification is known to find in 3D. In 2D the cells resolve every notch."""
        if space.grid.dimension == 2:
            return self
        points, ratios = underrated(space, coefficients, self.cells[self.judged > PRICING.min_notch_stress])
        expected = _bumps(space.grid, np.rint(points + 1).astype(int), ratios, UNDERRATING.width)
        return replace(self, corrections=np.maximum(self.corrections, expected))

    def corrected(self, overload: Overload, grid: SplineGrid, failures: int) -> "Peaks":
        """Each overloaded place gets a smooth bump. At a step, the optimizer would only move the notch beside that."""
        rule = CORRECTIONS[grid.dimension]
        high = overload.utilisation > rule.above
        nearest = np.rint(grid.in_cells(overload.points[high]) + 1).astype(int).clip(0, np.subtract(grid.shape(3), 1))
        # However high the cells' stress is, the shape has come to rest as if that were at its aim.
        at_rest = PRICING.aim * (1 + PRICING.tolerance) / self.corrections
        believed = self._around_cells(self.judged).clip(1e-3, at_rest)[*nearest.T]
        ratios = overload.utilisation[high] / believed
        needed = np.minimum(ratios**rule.caution, rule.max_factor * self.corrections[*nearest.T])
        corrections = _bumps(grid, nearest, needed, rule.width)
        if overload.is_nominal:
            # A section answers only weakly to the stress of its cells.
            height = self.corrections[*nearest[0]] * min(overload.worst / PRICING.aim, rule.max_factor) ** 1.5
            corrections = np.maximum(corrections, _bumps(grid, nearest[:1], np.array([height]), 2 * rule.width))
        return replace(
            self, corrections=np.maximum((1 + rule.margin * failures) * self.corrections, corrections)
        ).following()


def _bumps(grid: SplineGrid, centres: Indices, heights: Array, width: float) -> Array:
    """The upper envelope of 1 and of Gaussian bumps on some coefficients. It is a dilation of the logarithms."""
    logarithms, reach = np.full(grid.shape(3), -np.inf), np.arange(-round(3 * width), round(3 * width) + 1)
    np.maximum.at(logarithms, tuple(centres.T), np.log(np.maximum(heights - 1, 1e-9)))
    for axis in range(grid.dimension):
        parabola = np.expand_dims(
            -0.5 * (reach / width) ** 2, tuple(one for one in range(grid.dimension) if one != axis)
        )
        logarithms = ndimage.grey_dilation(logarithms.clip(min=-50), structure=parabola)
    return 1 + np.exp(logarithms)


def _widened(values: Array, before: Array) -> Array:
    """What has risen takes its neighbours along, since a hot spot moves as it is mended."""
    risen = ndimage.gaussian_filter(ndimage.maximum_filter(np.where(values > before, values, 0), 3), 0.7)
    return np.maximum(values, risen)


def _prices(leniency: Array, rises: Array) -> Array:
    """They rise only where stress is judged."""
    raised = 1 + rises * np.maximum(1 - leniency, 0) ** 4
    return PRICING.price * raised * np.interp(leniency, (0, 1, 2), (1, PRICING.lenient_price, 0))


class StressPenalty:
    """It costs an adjoint solve for each load case."""

    def __init__(self, constraint: Constraint, key: str, physics: Elasticity, places: Places, space: GridSpace) -> None:
        assert isinstance(physics.engine, SplineEngine)
        self.engine, self.key, self.limit, grid = physics.engine, key, constraint.limit, space.grid
        self.cases = constraint.cases_of(physics)
        self.operator = PointOperator.of_form(partial(physics.von_mises_form, degree=2), grid, grid.dimension)
        self._at_points = basis(3, quadrature_points(grid.dimension)).T
        where = regions_of(constraint.where, f"{key}.where", places.model)
        excepted = regions_of(constraint.excepted, f"{key}.except", places.model)
        settings = places.model.settings
        limits = [one.limit for one in settings.constraints if one.kind.needs_stress]
        # Only the loosest limit guards what it leaves out, lest it hold where another one allows more.
        guards = settings.is_lightest and self.limit == max(limits)

        def depth_in(regions: list[SignedDistance], points: Array) -> Array:
            return np.clip((space.margins(regions, points) - PRICING.rim) / PRICING.lenient_depth, 0, 1)

        def leniency(singular: list[SignedDistance], points: Array) -> Array:
            """0 where stress is judged, 1 where it is only guarded, and 2 where it does not count."""
            in_excepted = depth_in(excepted, points)
            lenient = np.maximum(depth_in(singular, points), in_excepted)
            ignored = np.zeros(len(points)) if guards else in_excepted
            if where:
                ignored = np.maximum(ignored, np.clip(-space.margins(where, points) / PRICING.lenient_depth, 0, 1))
            # What is kept cannot become a neck.
            kept = np.zeros(len(points))
            kept[lenient > 0] = space.margins(places.kept, points[lenient > 0]) > 0
            return np.maximum(lenient * (1 + kept), 2 * ignored)

        def allowed(points: Array) -> Array:
            return 1 + (PRICING.leniency - 1) * depth_in(excepted, points)

        # Cases with the same singular places share one.
        @cache
        def leniency_beside(*singular: SignedDistance) -> PointCache:
            return PointCache(grid, partial(leniency, list(singular)), space.ranks)

        self._leniencies = [
            leniency_beside(*(region for place, region in places.singular if place.acts_in(physics.cases[case].name)))
            for case in self.cases
        ]
        self._allowed = PointCache(grid, allowed, space.ranks)

    def __call__(self, states: States, factors: Array, corrections: Array) -> tuple[ResponseValue, Peaks]:
        engine, cut = self.engine, self.engine.cut
        material, supports = engine.at_points(states.density), cut.grid.supports(cut.cells, 3)
        fill = cut.weights / cut.grid.spacing**cut.grid.dimension * cut.weights.shape[1]
        allowed = self.limit * self._allowed(cut.cells)
        scale = (corrections.ravel()[supports] @ self._at_points / allowed / PRICING.aim) ** 2
        rises, is_read = factors.ravel()[supports] @ self._at_points - 1, material * fill > PRICING.min_material
        costs, highest, partials = np.zeros(fill.shape), np.zeros(fill.shape), {}
        for case, leniency_at in zip(self.cases, self._leniencies, strict=True):
            coefficients, leniency = engine.coefficients(states.vectors[case]), leniency_at(cut.cells)
            squares = self.operator.products(cut, coefficients, coefficients, engine.ranks)
            if sheet := states.sheet_stress(case):
                squares = np.maximum(squares + engine.at_points(sheet.squares), 0.0)
            np.maximum(highest, squares * (leniency == 0), out=highest)
            # Far below its aim, a stress costs nothing to rounding.
            hot = (scaled := scale * squares) > 1 - 15 * PRICING.softness
            if hot.any():
                prices = _prices(leniency[hot], rises[hot]) * (cut.weights * fill)[hot]
                by_squares = np.zeros(fill.shape)
                cost, slope = beyond(scaled[hot] - 1, PRICING.softness)
                costs[hot] += prices * cost
                by_squares[hot] = 2 * prices * material[hot] ** 2 * scale[hot] * slope
                forces = self.operator.weighted(cut, by_squares, engine.ranks)(coefficients)
                partials[case] = Partials(engine.on_splines(forces))
                if sheet:
                    partials[case] += sheet.partials(engine.padded(by_squares / 2))
        through_states = states.sensitivity(self.key, partials, 1.0)
        judged = np.max(np.sqrt(highest) / allowed * is_read, axis=1)
        sensitivity = engine.padded(2 * material * costs) + through_states
        value = ResponseValue(float(np.sum(material**2 * costs)), sensitivity)
        return value, Peaks(cut.cells, judged, factors, corrections)
