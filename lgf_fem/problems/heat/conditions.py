"""Fixed temperatures, fluxes, convection and sources, as values on the owned nodes at each time."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from lgf_fem.backends.assembled.regions import Regions
from lgf_fem.backends.selections import SERIOUS_LOSS
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.problems.heat.settings import Boundary, HeatSource, Sides, unknown_signals
from lgf_fem.problems.inverse.settings import Signal, UnknownSignal
from lgf_fem.problems.inverse.signals import KnownSignal, Sampling


def knots_of(signal: UnknownSignal, end: float) -> Array | None:
    if signal.knots is None:
        return None
    return np.array(signal.knots) if isinstance(signal.knots, list) else np.linspace(0, end, signal.knots)


class FittedSignal:
    """An unknown signal. `series` is its value at each time, and `derivative` is with respect to that."""

    def __init__(self, name: str, signal: UnknownSignal, sampling: Sampling) -> None:
        knots = knots_of(signal, sampling.times[-1])
        self.name, self.varies, self.low = name, knots is not None, signal.start
        self.from_knots = np.ones((len(sampling.times), 1)) if knots is None else sampling.of_table(knots)
        self.series = np.full(len(sampling.times), signal.start)
        self.derivative = np.zeros(len(sampling.times))

    def at(self, step: int) -> Array:
        return self.series[step]


@dataclass(frozen=True)
class _Term:
    nodes: Indices
    weights: Array
    signal: KnownSignal | FittedSignal

    def at(self, step: int) -> Array:
        return self.weights * self.signal.at(step)


class Conditions:
    """Integrals use the nodes as quadrature points, which keeps the second order of the elements.

    Heat that flows in is averaged over each step, and so its sum is exact. Convection is averaged about each time.
    """

    def __init__(
        self,
        boundaries: list[Boundary],
        sources: list[HeatSource],
        regions: Regions,
        times: Array,
        sides: Sides | None = None,
        order: int = 1,
        *,
        averages_formulas: bool = True,
    ) -> None:
        self.mesh = mesh = regions.mesh
        self._averages_formulas = averages_formulas
        self.fixed = np.zeros((len(mesh.points), 1), dtype=bool)
        self.prescribed: list[_Term] = []
        self.inflows: list[_Term] = []
        self.films: list[tuple[_Term, KnownSignal | FittedSignal]] = []
        self.fitted: list[FittedSignal] = []
        self._names = {key: name for key, (name, _) in unknown_signals(boundaries, sources, sides).items()}
        self._times = times
        over_step = Sampling.before(times, ahead=order == 2)
        # By key, the areas through which heat flows.
        openings: dict[str, Array] = {}
        fixing: list[tuple[str, Mask, _Term]] = []
        for index, boundary in enumerate(boundaries):
            key = f"problem.boundaries[{index}]"
            if boundary.temperature is not None:
                nodes = regions.nodes(boundary.where, f"{key}.where")
                self.fixed[nodes] = True
                ones = 1.0 * nodes[: mesh.owned]
                term = self._term(ones, boundary.temperature, Sampling(times), f"{key}.temperature", mesh.points)
                self.prescribed.append(term)
                fixing.append((key, nodes, term))
                continue
            surface = regions.surface(boundary.where, f"{key}.where")
            openings[key] = surface.weights()
            if boundary.flux is not None:
                flux = self._term(openings[key], boundary.flux, over_step, f"{key}.flux", surface.sample_points())
                self.inflows.append(flux)
            else:
                self._add_film(surface.weights(lumped=True), boundary, key, surface.sample_points())
        for earlier, later in combinations(fixing, 2):
            self._require_agreement(earlier, later)
        for key, areas in openings.items():
            lost = mesh.ranks.dot(areas, 1.0 * self.fixed[: mesh.owned, 0]) / mesh.ranks.sum(areas)
            regions.report_lost(lost, key, "fixed temperatures", min_share=SERIOUS_LOSS)
        for index, source in enumerate(sources):
            key = f"problem.sources[{index}]"
            volumes, points = _volumes(source, regions, key)
            self.inflows.append(self._term(volumes, source.value, over_step, f"{key}.value", points))
        if sides is not None:
            if mesh.dimension == 3 or (sides.diameter and mesh.dimension == 2):
                raise InputError("problem.sides: these are for a rod in 1D, or for a plate, by its thickness, in 2D.")
            volumes, points = _volumes(sides, regions, "problem.sides")
            self._add_film(sides.area * volumes, sides, "problem.sides", points)

    def _term(
        self, weights: Array, signal: Signal | UnknownSignal, sampling: Sampling, key: str, points: Array
    ) -> _Term:
        """`points` are where a formula is evaluated for each node."""
        nodes, times = np.flatnonzero(weights), self._times
        if isinstance(signal, UnknownSignal):
            self.fitted.append(fitted := FittedSignal(self._names[key], signal, sampling))
            return _Term(nodes, weights[nodes], fitted)
        if isinstance(signal, str) and not self._averages_formulas:
            sampling = Sampling(times)
        if isinstance(signal, list) and 0 < times[-1] < signal[0][0]:
            raise InputError(
                f"{key}: the table begins at {signal[0][0]:g}, after the run. Check problem.time.end, or its times."
            )
        return _Term(nodes, weights[nodes], KnownSignal(signal, points[nodes], sampling, self.mesh, key))

    def _require_agreement(self, earlier: tuple[str, Mask, _Term], later: tuple[str, Mask, _Term]) -> None:
        """Two fixed temperatures may meet along an edge. Over an area, or over all of one, they must be the same."""
        mesh, facets = self.mesh, self.mesh.boundary[0]
        (key, nodes, term), (other_key, other_nodes, other) = earlier, later
        shared = nodes & other_nodes
        if mesh.count(nodes & ~shared):
            shared &= mesh.touched(facets) & ~mesh.touched(facets[~shared[facets].all(axis=1)])
        if not mesh.count(shared):
            return
        steps = range(len(self._times))
        pairs = ((term.at(step)[shared[term.nodes]], other.at(step)[shared[other.nodes]]) for step in steps)
        if mesh.ranks.any(not all(np.allclose(*pair, rtol=1e-9, atol=1e-12) for pair in pairs)):
            raise InputError(f"{other_key} holds nodes at another temperature than {key} does. Move the regions apart.")

    def _add_film(self, areas: Array, table: Boundary | Sides, key: str, points: Array) -> None:
        assert table.convection is not None and table.ambient is not None
        sampling = Sampling.around(self._times)
        film = self._term(areas, table.convection, sampling, f"{key}.convection", points)
        if film.signal.low < 0:
            raise InputError(f"{key}.convection: a film coefficient cannot be negative.")
        self.films.append((film, self._term(areas, table.ambient, sampling, f"{key}.ambient", points).signal))

    def set_unknowns(self, values: Mapping[str, Array]) -> None:
        for fitted in self.fitted:
            fitted.series = fitted.from_knots @ values[fitted.name]

    def temperatures(self, step: int) -> Array:
        """Zero at free nodes. Where two boundaries meet, the later one holds."""
        values = np.zeros(self.mesh.owned)
        for term in self.prescribed:
            values[term.nodes] = term.at(step)
        return values

    def load(self, step: int) -> Array:
        values = np.zeros(self.mesh.owned)
        for term in self.inflows:
            values[term.nodes] += term.at(step)
        for film, ambient in self.films:
            values[film.nodes] += film.at(step) * ambient.at(step)
        return values

    def exchange(self, step: int) -> Array:
        """What convection adds to the matrix's diagonal."""
        values = np.zeros(self.mesh.owned)
        for film, _ in self.films:
            values[film.nodes] += film.at(step)
        return values

    def add_adjoint(self, step: int, adjoint: Array, temperature: Array) -> None:
        """The derivative with respect to each unknown signal at this time, as far as this rank's nodes go."""
        for term in self.inflows:
            if isinstance(term.signal, FittedSignal):
                term.signal.derivative[step] = term.weights @ adjoint[term.nodes]
        for film, ambient in self.films:
            if isinstance(film.signal, FittedSignal):
                difference = ambient.at(step) - temperature[film.nodes]
                film.signal.derivative[step] = (film.weights * difference) @ adjoint[film.nodes]

    def gradient(self) -> dict[str, Array]:
        return {one.name: one.from_knots.T @ self.mesh.ranks.add(one.derivative) for one in self.fitted}

    def require_anchored(self) -> None:
        """Without a capacity, each body needs something that sets the level of its temperature."""
        mesh = self.mesh
        anchors = self.fixed[:, 0] | (mesh.with_ghosts(self.exchange(0)) > 0)
        counts = np.bincount(mesh.bodies, anchors[mesh.cells].any(axis=1), int(mesh.ranks.max(mesh.bodies)) + 1)
        if not mesh.ranks.add(counts).all():
            raise InputError(
                "problem.boundaries: a steady state needs a temperature or convection on each body. An unknown "
                "film coefficient must start above 0."
            )


def _volumes(table: HeatSource | Sides, regions: Regions, key: str) -> tuple[Array, Array]:
    """The share of each owned node, and where to evaluate a formula for it."""
    mesh = regions.mesh
    if table.where is None:
        return mesh.add_at_nodes(mesh.cells, mesh.shape_integrals), mesh.points
    volume = regions.volume(table.where, f"{key}.where")
    return volume.weights(lumped=isinstance(table, Sides)), volume.sample_points()
