"""The problem of the shape stage: a study's objective, plus the penalties of its constraints and of irregularity.

The physics and the responses are those of the layout, on another engine. All terms are weighed as volumes, and an
objective other than the mass counts as the first shape's volume times its share of the layout's objective.
"""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from mpi4py import MPI

from lgf_fem.backends import Engine
from lgf_fem.backends.assembled.engine import MeshEngine
from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.settings import SolverSettings
from lgf_fem.backends.spline.engine import SplineEngine
from lgf_fem.core.errors import SolveError
from lgf_fem.core.ranks import Array, Indices, Ranks
from lgf_fem.geometry.body_fitted.level_set import Density
from lgf_fem.geometry.design_space import DesignSpace
from lgf_fem.geometry.settings import Selector
from lgf_fem.geometry.splines import SplineLevelSet
from lgf_fem.optim.context import Adaptive, Context
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.problem import Problem
from lgf_fem.optim.records import Evaluation
from lgf_fem.optim.serialization import storable
from lgf_fem.optim.stages import Pullback
from lgf_fem.optim.tape import record, replay
from lgf_fem.physics.equilibrium import Equilibrium, Solved, States, physics_of
from lgf_fem.physics.response_value import ResponseValue, weighted_sum
from lgf_fem.problems.shape import material
from lgf_fem.problems.shape.level_set_map import Bounds, LevelSetMap
from lgf_fem.problems.shape.penalties import Relation, Shares, penalty
from lgf_fem.problems.shape.places import Places, regions_of
from lgf_fem.problems.shape.regularity import REGULARITY, GeometricCosts, Strictness
from lgf_fem.problems.shape.relief import LayoutStress, relieved
from lgf_fem.problems.shape.resolution import Features
from lgf_fem.problems.shape.rules import ShapeRules
from lgf_fem.problems.shape.space import GridSpace, grid_around, over_cells
from lgf_fem.problems.shape.start import first_shape
from lgf_fem.problems.shape.stress import Peaks, StressPenalty, StressPrices
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.responses.base import GUARD_KEY, Watched
from lgf_fem.solid.records import RULES_KEY, VOLUME_KEY, Overload

# The modulus of void is this share of the material's.
CONTRAST = 1e-7
# The cost, in cells, of the square of a variable's distance from its `Anchor`.
ANCHOR_PRICE = 1.0
# From a layout with this buckling factor, the default guard rests until a verification finds that the part buckles.
SAFE_FACTOR = 1.6


@dataclass(frozen=True)
class Layout:
    """What the shape stage starts from."""

    design_space: DesignSpace
    density: Density
    objective: float
    # Only under a limit on it.
    stress: LayoutStress | None = None
    # The share by which it exceeds its worst limit.
    violation: float = 0.0
    # Its buckling factor, as the default guard last saw it; 0 if that is unknown.
    guarded_factor: float = 0.0


@dataclass(frozen=True)
class Solution:
    """What a solve has found of a shape."""

    level_set: SplineLevelSet
    # As in summary.json: `objective`, `metrics` and `limited`.
    figures: dict[str, Any]
    # By their keys: the constraints on one number or a few, and those on stress.
    shares: dict[str, Shares]
    peaks: dict[str, Peaks]
    # What the responses themselves would adapt.
    updates: list[Adaptive]
    solved: Solved
    context: Context

    @property
    def is_settled(self) -> bool:
        return all(one.is_settled for one in self.shares.values()) and all(
            one.is_settled for one in self.peaks.values()
        )


@storable
@dataclass(frozen=True)
class Anchor(Adaptive):
    """The variables of a part that has been verified. Most of it holds, so the shape now changes only where it must."""

    x: Array


class ShapeModel(Problem):
    """Every rank works on the whole shape, and owns a share of the variables."""

    def __init__(self, settings: Topology, layout: Layout, spacing: float, ranks: Ranks) -> None:
        design_space, rules = layout.design_space, settings.manufacturing
        self.settings, self.layout, self.ranks = settings, layout, ranks
        mirrors, planes = (
            [one.among(design_space.frame.axes) for one in group] for group in (settings.symmetry, rules.mirror)
        )
        self.grid = grid_around(design_space, spacing, mirrors + planes)
        places = Places.of(settings, design_space, spacing, layout.density.cell)
        features = Features.of(rules, spacing, design_space.dimension)
        voids = len(places.void)
        # A die could not leave a groove, nor a cutter make it.
        if layout.stress is not None and rules.draw is None and rules.milling is None:
            places = relieved(places, settings, layout.stress, spacing, features.radius * spacing)
        self.has_grooves = len(places.void) > voids
        self.space = space = GridSpace(design_space, self.grid, mirrors, places.void, ranks)
        shape_rules = ShapeRules(rules, space, design_space.frame)
        self.bounds = Bounds.of(places, space, shape_rules)
        self.geometric_costs = GeometricCosts(settings, places, space, features, self.bounds)
        first = first_shape(layout.density, space, features, self.bounds)
        self.level_set_map = LevelSetMap(first, self.bounds, space, shape_rules, places)

        self.ids = np.array_split(np.arange(self.level_set_map.size), ranks.size)[ranks.rank]
        self.domain, self.start = Domain(ranks), np.zeros(len(self.ids))
        coefficients = self.level_set_map(np.zeros(self.level_set_map.size))[0]
        near = self._cells_near(coefficients)
        self._set_up_physics(places, near)
        density = material.cut_out(self.engine, space, coefficients, near)[0]
        self.first_volume = float(self.engine.mesh.volumes @ density)
        self.first_pieces = material.kept_pieces(self.engine, density, self.bounds.kept)
        # What a volume is worth in the objective's unit; and a cell of the grid.
        mass_density = (settings.material.density or 1.0) * self.physics.thickness
        self.worth = mass_density if settings.is_lightest else abs(layout.objective) / self.first_volume
        self.cell_worth = self.worth * spacing**design_space.dimension
        self.solution: Solution | None = None
        self.functional = record(self.start, ranks, self._coefficients, self._merit)

    def _set_up_physics(self, places: Places, cells: Indices) -> None:
        model, settings = places.model, self.settings
        mesh = DistributedMesh(model.grid, Ranks(MPI.COMM_SELF), lambda: model.design_space)

        def region(where: list[Selector], key: str) -> Any:
            return self.space.region(regions_of(where, key, model))

        self.engine = SplineEngine(MeshEngine(mesh, SolverSettings()), self.space.cut(cells), region, self.ranks)
        # What acts on the material acts on the shape's own cells, so it keeps the study's region.
        pairs, thermal = zip(settings.loads, model.settings.loads, strict=True), model.settings.thermal
        changes: dict[str, Any] = {"loads": [own if own.kind.acts_on_material else load for own, load in pairs]}
        changes["material"] = settings.material.model_copy(update={"contrast": CONTRAST})
        if thermal is not None and settings.thermal is not None:
            changes["thermal"] = thermal.model_copy(update={"sources": settings.thermal.sources})
        # It has only what the physics and the responses of a shape use.
        self.physics = physics_of(model.settings.model_copy(update=changes), cast(Engine, self.engine))
        self.equilibrium = Equilibrium(self.physics, vibrates=settings.vibrates)
        self.constraints = model.settings.held_constraints
        self._stresses, self._responses = {}, {}
        for key, constraint in self.constraints.items():
            if constraint.kind.needs_stress:
                self._stresses[key] = StressPenalty(constraint, key, self.equilibrium.elasticity, places, self.space)
            else:
                self._responses[key] = constraint.kind.on_density(self.equilibrium, constraint, key)
        self._objective = settings.goal.on_density(self.equilibrium)

    @property
    def signature(self) -> list[float]:
        """Equal for two models in which the same variables stand for the same shape."""
        probe = np.sin(np.arange(self.level_set_map.size) ** 1.5)
        first, moved = (self.level_set_map(scale * probe)[0] for scale in (0.0, 1.0))
        return [len(probe), float(np.mean(first**2)), float(np.mean((moved - first) ** 2))]

    def _owned(self, on_grid: Array) -> Array:
        return self.level_set_map.from_grid(on_grid)[self.ids]

    def _whole(self, owned: Array) -> Array:
        return np.concatenate(self.ranks.collect(owned))

    def _coefficients(self, x: Array, context: Context) -> tuple[Array, Pullback]:
        coefficients, pullback = self.level_set_map(self._whole(x), Strictness.of(context).breaches)
        return coefficients, lambda seed: pullback(seed.reshape(coefficients.shape))[self.ids]

    def _cells_near(self, coefficients: Array) -> Indices:
        """Of the design space, in the material or near it. A spline lies within the range of its coefficients."""
        return np.argwhere(self.space.is_reached & (over_cells(coefficients, 4, np.maximum) > -REGULARITY.band))

    def evaluate(self, x: Array, context: Context) -> Evaluation:
        values, gradients = replay(self.functional, x, context, self.ranks)
        if (anchor := context.find(Anchor)) is None:
            return Evaluation(float(values[0]), gradients[0])
        pull = ANCHOR_PRICE * self.cell_worth * (x - anchor.x)
        return Evaluation(float(values[0]) + self.ranks.dot(pull, x - anchor.x), gradients[0] + 2 * pull)

    def snapshot(self) -> Solution | None:
        return self.solution

    def restore(self, snapshot: Solution | None) -> None:
        self.solution = snapshot

    def _merit(self, coefficients: Array, context: Context) -> tuple[Array, Pullback]:
        near = self._cells_near(coefficients)
        density, pullback = material.cut_out(self.engine, self.space, coefficients, near)
        if material.kept_pieces(self.engine, density, self.bounds.kept) > self.first_pieces:
            raise SolveError("the shape has let go of a region that it must keep.")
        states = self.equilibrium.solve(density, 1.0, self.solution.solved if self.solution else None, context)
        merit = self._respond(states, SplineLevelSet(self.grid, coefficients))
        assert self.solution is not None
        pressures = np.max(
            [np.ones(coefficients.shape), *(one.factors for one in self.solution.peaks.values())], axis=0
        )
        cost, by_coefficients = self.geometric_costs(coefficients, near, context, pressures, self.ranks)
        gradient = pullback(merit.sensitivity) + self.cell_worth * by_coefficients
        return np.array([merit.value + self.cell_worth * cost]), lambda seed: seed * gradient

    def _respond(self, states: States, level_set: SplineLevelSet) -> ResponseValue:
        """The objective with the penalties of the constraints. Sets the `solution`."""
        context, objective, volumes = states.context, self._objective(states), self.engine.mesh.volumes
        volume = ResponseValue(float(volumes @ states.density), volumes)
        terms, weights, shares, peaks, limited = [objective], [1.0], {}, {}, []
        for key, constraint in self.constraints.items():
            if key in self._stresses:
                prices = context.find(StressPrices, key) or StressPrices(*np.ones((2, len(self.ids))))
                fields = [
                    self.level_set_map.on_grid(self._whole(one), 1.0) for one in (prices.factors, prices.corrections)
                ]
                term, peaks[key] = self._stresses[key](states, *fields)
                limited.append(float(peaks[key].judged.max()) - 1)
            elif key != GUARD_KEY or self.layout.guarded_factor < SAFE_FACTOR or context.find(Watched, key):
                responses = self._responses[key](states)
                relation: Relation = "at least" if constraint.is_lower else "at most"
                term, shares[key] = penalty(responses, constraint.limit, key, context, relation)
                sign = -1 if constraint.is_lower else 1
                limited += [sign * (one.exact / constraint.limit - 1) for one in responses if key != GUARD_KEY]
            else:
                continue
            terms.append(term)
            weights.append(self.worth * (1.0 if key in self._stresses else self.first_volume))
        if (fraction := self.settings.volume_fraction) is not None and not self.settings.is_lightest:
            # As in the layout. Under its own weight, a part would otherwise shrink.
            relation = "at most" if self.settings.is_gradual else "equal"
            wanted = fraction * self.layout.design_space.volume
            term, shares[VOLUME_KEY] = penalty([volume], wanted, VOLUME_KEY, context, relation)
            terms.append(term)
            weights.append(self.worth * self.first_volume)
        figures = {"objective": objective.exact, "metrics": self._metrics(states, volume.value), "limited": limited}
        solved = Solved([], spectrum=states.solved.spectrum, buckling=states.solved.buckling)
        self.solution = Solution(level_set, figures, shares, peaks, states.updates, solved, context)
        return weighted_sum(weights, terms)

    def _metrics(self, states: States, volume: float) -> dict[str, float]:
        physics, density = self.physics, self.settings.material.density
        metrics = {"volume": physics.thickness * volume, "volume_fraction": volume / self.layout.design_space.volume}
        if density is not None:
            metrics["mass"] = density * metrics["volume"]
        if physics.cases:
            values = [one.value for one in states.compliances]
            metrics["compliance"] = sum(case.weight * value for case, value in zip(physics.cases, values, strict=True))
            metrics |= {f"compliance_{case.name}": value for case, value in zip(physics.cases, values, strict=True)}
        if states.solved.spectrum is not None:
            metrics["frequency"] = states.solved.spectrum.frequencies[0]
        if self.settings.buckles and (top := max(one.top for one in states.solved.buckling.values())):
            metrics["buckling_factor"] = 1 / top
        return {key: float(value) for key, value in metrics.items()}

    def following(self, overloads: dict[str, Overload] | None = None, failures: int = 0) -> list[Adaptive]:
        """The next penalties, from the `solution` and from its verification, the last of so many failures."""
        assert self.solution is not None
        overloads, updates = overloads or {}, list(self.solution.updates)
        updates += [Watched(owner=key) for key in overloads if key in self._responses]
        if broken := [key.rpartition(".")[2] for key in overloads if key.startswith(RULES_KEY)]:
            updates.append(Strictness.of(self.solution.context).raised(broken))
        for key, shares in self.solution.shares.items():
            updates.append(shares.corrected(overloads[key].worst) if key in overloads else shares.following())
        for key, peaks in self.solution.peaks.items():
            peaks = peaks.with_notches(self.space, self.solution.level_set.coefficients)
            if (found := overloads.get(key)) is not None:
                peaks = peaks.corrected(found, self.grid, failures)
            else:
                peaks = peaks.following()
            updates.append(StressPrices(self._owned(peaks.factors), self._owned(peaks.corrections), owner=key))
        return updates
