"""Solves an analysis model under its study's supports and loads, and gathers the figures."""

import traceback
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, cast

import numpy as np

from lgf_fem.backends.assembled.engine import MeshEngine
from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.settings import SolverSettings
from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.ranks import Array, Mask, RootOnly
from lgf_fem.geometry.design_space import DesignSpace
from lgf_fem.geometry.settings import Selector
from lgf_fem.physics.base import Physics
from lgf_fem.physics.elasticity import Elasticity, von_mises
from lgf_fem.physics.equilibrium import physics_of
from lgf_fem.physics.load_cases import LoadCase
from lgf_fem.responses.base import Measurement
from lgf_fem.runtime import memory
from lgf_fem.solid.analysis_model import AnalysisModel
from lgf_fem.solid.loading import Loading
from lgf_fem.solid.memory_estimate import should_factor, verification_memory_estimates
from lgf_fem.solid.modes.search import lowest_modes
from lgf_fem.solid.nominal_stresses import Nominal, Sections
from lgf_fem.solid.records import NOMINAL, Analysis, ConstraintCheck, HighStress, utilisation
from lgf_fem.solid.singularities import POINT_LOAD
from lgf_fem.solid.statics import Statics
from lgf_fem.solid.stresses import Peak, Stresses

# Linear theory gets a note if a displacement exceeds this share of the part's size.
MAX_SMALL_DISPLACEMENT = 0.05
# A stress is high above this share of its peak, or of its limit if that is lower.
HIGH_STRESS_SHARE = 0.5
# For more load cases than this, factors are quicker than iterations.
MAX_ITERATED_CASES = 8


def distribute(model: RootOnly[AnalysisModel]) -> Physics:
    grid, design_space = model.map(lambda one: one.grid), model.map(lambda one: one.design_space)
    mesh = DistributedMesh(grid.local, model.ranks, lambda: cast(DesignSpace, design_space.local))
    return physics_of(model.broadcast(lambda one: one.settings), MeshEngine(mesh, SolverSettings()))


def analyse(model: RootOnly[AnalysisModel], say: Callable[[str], None], *, with_modes: bool = True) -> Analysis:
    """Without modes there is no frequency and no buckling factor."""
    counts = model.broadcast(lambda one: one.counts)
    physics = distribute(model)
    # A sheet that may bend has a third unknown at each node.
    block_size = physics.block_size + (isinstance(physics, Elasticity) and physics.leaves_its_plane)
    factored, iterated = verification_memory_estimates(counts, block_size)
    free = memory.available_to(model.ranks)
    memory.require(min(factored, iterated), free, f"verifying {counts.cells:,} cells", "Give a larger --cell-size.")
    analyser = _Analyser(model, physics, direct=should_factor(factored, iterated, free))
    analyser.statics.may_iterate = (
        not with_modes and physics.mesh.dimension == 3 and len(physics.cases) <= MAX_ITERATED_CASES
    )
    try:
        found = analyser.run(say, with_modes=with_modes)
    except (InputError, SolveError) as error:
        # Freeing is collective. All ranks raise these together, and the caller may go on.
        traceback.clear_frames(error.__traceback__)
        analyser.statics.free_memory()
        raise
    analyser.statics.free_memory()
    return found


class _Analyser:
    """It is the `SolidPart` that responses are measured on."""

    def __init__(self, model: RootOnly[AnalysisModel], physics: Physics, *, direct: bool) -> None:
        assert isinstance(physics.mesh, DistributedMesh)
        self.model, self.physics, self.mesh, self.ranks = model, physics, physics.mesh, model.ranks
        self.settings, singularities = model.broadcast(lambda one: (one.settings, one.singularities))
        self.found = Analysis(self.mesh)
        self.loading = Loading(physics, direct=direct)
        self.statics = Statics(physics, self.mesh, direct=direct, held=self.loading.held)
        self.stresses = Stresses(self.statics, singularities) if isinstance(physics, Elasticity) else None
        self.sections = model.map(lambda one: Sections(one, physics.thickness)) if self.settings.limits_stress else None
        self.frequency: float | None = None
        # For each load case.
        self.states: list[Array] = []
        self.rises: list[Array] = []
        self.compliances: list[float] = []
        # Until the modes are sought, no limit on them is known to be missed.
        self.buckling_factors = [np.inf] * len(physics.cases)
        self.peaks: list[Peak] = []
        self.nominal: dict[str, list[Nominal]] = {}
        self.stresses_in: dict[str, Stresses] = {}

    @property
    def temperatures(self) -> list[Array]:
        return self.states if self.loading.temperatures is None else [self.loading.temperatures]

    def run(self, say: Callable[[str], None], *, with_modes: bool) -> Analysis:
        physics, found, density = self.physics, self.found, self.settings.material.density
        volume = physics.thickness * self.ranks.sum(self.mesh.volumes)
        whole = {"volume": volume, "mass": None if density is None else density * volume, "frequency": None}
        for number, case in enumerate(physics.cases, 1):
            say(f"Load case {number} of {len(physics.cases)}.")
            found.cases[case.name] = whole | self._solve_case(case)
        found.fields["held"] = 1.0 * physics.supports.touched
        if with_modes and self.stresses is not None:
            self._find_modes()
        weighted = [case.weight * value for case, value in zip(physics.cases, self.compliances, strict=True)]
        found.figures = whole | {"frequency": self.frequency, "compliance": sum(weighted) if weighted else None}
        for key in ("max_displacement", "max_stress", "max_stress_clear", "max_temperature", "buckling_factor"):
            known = [case[key] for case in found.cases.values() if case.get(key) is not None]
            found.figures[key] = (max if key.startswith("max_") else min)(known, default=None)
        if self.settings.goal.on_solid is not None:
            found.figures |= {"objective": self.settings.goal.on_solid(self), "objective_is": self.settings.goal.figure}
        found.checks = list(self._checks())
        if self.peaks:
            self._add_caveats()
        return found

    def _find_modes(self) -> None:
        limit = max((one.limit for one in self.settings.constraints if one.kind.needs_buckling), default=1.0)
        found, lowest = self.found, lowest_modes(self.statics, list(zip(self.states, self.rises, strict=True)), limit)
        self.buckling_factors = lowest.factors
        if lowest.frequency is not None:
            self.frequency = lowest.frequency.value
            found.fields["vibration"] = lowest.frequency.shape
        for (name, figures), buckling in zip(found.cases.items(), lowest.buckling, strict=True):
            figures |= {"frequency": self.frequency, "buckling_factor": buckling and buckling.value}
            if buckling is not None:
                found.fields[f"buckling{self._suffix(name)}"] = buckling.shape

    def _suffix(self, case: str | None) -> str:
        """Of the names of a load case's fields."""
        return f"_{case}" if case is not None and len(self.physics.cases) > 1 else ""

    def _solve(self, case: LoadCase, load: Array) -> Array:
        """Adds the case's state and compliance, and returns the forces of its stress."""
        physics, ranks, statics, axes = self.physics, self.ranks, self.statics, self.loading.axes
        self.rises.append(rise := self.loading.rise(case))
        statics.set_state(np.zeros(len(load)), rise)
        of_heat = -statics.inner_forces() if self.settings.is_heated else 0.0
        state = statics.solve(load + of_heat)
        self.states.append(state := axes.centred(state) if axes else state)
        statics.set_state(state, rise)
        forces, compliance, films = statics.inner_forces(), ranks.dot(load + of_heat, state), physics.supports.films
        if self.settings.is_displaced:
            # Under prescribed displacements the compliance is minus twice the potential energy.
            in_springs = 0.0 if physics.springs is None else state @ (physics.springs.ravel() * state)
            in_springs = ranks.sum(films.products(state, state) if films else in_springs)
            compliance = 2 * compliance - ranks.dot(forces + of_heat, state) - in_springs
        self.compliances.append(compliance)
        return forces

    def _solve_case(self, case: LoadCase) -> dict[str, Any]:
        physics, ranks, fields, suffix = self.physics, self.ranks, self.found.fields, self._suffix(case.name)
        forces, state = self._solve(case, load := self.loading.forces(case)), self.states[-1]
        figures: dict[str, Any] = {"compliance": self.compliances[-1], "buckling_factor": None}
        if self.stresses is None or case.is_hot:
            fields[f"temperature{suffix}"] = temperatures = self.temperatures[-1] + self.settings.datum
            figures["max_temperature"] = ranks.max(temperatures)
        if self.stresses is None:
            fields[f"load{suffix}"] = case.load
            return figures
        fields[f"displacement{suffix}"] = moved = state.reshape(-1, physics.block_size)
        fields[f"load{suffix}"] = case.load.reshape(moved.shape)
        gradients = self.stresses.gradients()
        tensors = self.stresses.at_nodes(gradients)
        fields[f"von_mises{suffix}"] = equivalent = von_mises(tensors)
        fields[f"stress{suffix}"] = self._in_file_axes(tensors)
        if suffix:
            fields["von_mises"] = np.maximum(fields.get("von_mises", 0.0), equivalent)
        own = self.stresses.beside(self.model.broadcast(lambda one: one.singularities_in(case.name)))
        self.stresses_in[case.name] = own
        self.peaks.append(peak := own.largest(equivalent))
        judged = own.largest(own.judged(equivalent), own.clear)
        if self.sections is not None:
            samples = self.stresses.samples(gradients, tensors)
            self.nominal[case.name] = self._nominal(self.sections, forces.reshape(moved.shape), *samples)
        return figures | {
            "max_displacement": ranks.max(np.linalg.norm(moved, axis=1)),
            "max_stress": peak.value,
            "max_stress_at": peak.point,
            "max_stress_on": peak.cause,
            "max_stress_clear": None if judged.value < 0 else judged.value,
            **self._balance(case, reactions := forces - load - case.on_supports),
            "supports": self._reactions(reactions),
        }

    def _nominal(self, sections: RootOnly[Sections], forces: Array, points: Array, tensors: Array) -> list[Nominal]:
        owned = self.mesh.node_ids[: self.mesh.owned], forces, points, tensors
        ids, forces, points, tensors = map(self.ranks.gather, owned)
        return sections.broadcast(
            lambda one: [*one.at_patches(forces[np.argsort(ids)]), *one.at_necks(points, tensors)], slow=True
        )

    def _in_file_axes(self, tensors: Array) -> Array:
        """In VTK's order: xx, yy, zz, xy, yz, xz."""
        own = np.argsort([*self.mesh.frame.axes, *self.mesh.frame.across])
        return tensors[:, own[[0, 1, 2, 0, 1, 0]], own[[0, 1, 2, 1, 2, 2]]]

    def _balance(self, case: LoadCase, reactions: Array) -> dict[str, list[float]]:
        """The applied totals, and those of the forces on the nodes of supports and springs."""
        physics, totals = self.physics, self.physics.loads.totals
        weight = totals((physics.loads.on_solid(case) - case.load).reshape(-1, physics.block_size))
        reaction = totals(physics.supports.touched[:, None] * reactions.reshape(-1, physics.block_size))
        applied = {"force": (case.force + weight[0]).tolist(), "moment": (case.moment + weight[1]).tolist()}
        return applied | {"reaction": reaction[0].tolist(), "reaction_moment": reaction[1].tolist()}

    def _reactions(self, unbalanced: Array) -> list[dict[str, Any]]:
        """Of each support. What two of them hold counts for the first."""
        left, found = unbalanced.reshape(-1, self.physics.block_size).copy(), []
        for index, (nodes, components) in self.physics.supports.each.items():
            own = np.zeros_like(left)
            held = (nodes[:, None], np.flatnonzero(components))
            own[held], left[held] = left[held], 0
            force, moment = self.physics.loads.totals(own)
            force[np.abs(force) < 1e-7 * self.ranks.sum(np.abs(own))] = 0
            found.append({"key": f"problem.supports[{index}]", "force": force.tolist(), "moment": moment.tolist()})
        return found

    def _checks(self) -> Iterator[ConstraintCheck]:
        for index, constraint in enumerate(self.settings.constraints):
            key, limit = f"problem.constraints[{index}]", constraint.limit
            check = partial(ConstraintCheck, f"{key}.{constraint.kind.key}", limit, lower=constraint.is_lower)
            for one in constraint.kind.on_solid(self, constraint, key):
                if one.field is not None:
                    self.found.fields[utilisation(index)] = shares = one.field / limit
                    self.found.high_stresses.append(self._high_stress(key, shares))
                yield check(one.case, one.value, worst=one.value, at=one.at, on=one.on)

    def _high_stress(self, key: str, shares: Array) -> HighStress:
        high = np.flatnonzero(shares > HIGH_STRESS_SHARE * min(self.ranks.max(shares), 1.0))
        points, values = (np.concatenate(self.ranks.collect(one[high])) for one in (self.mesh.points, shares))
        return HighStress(key, points, values)

    def strain_energy(self, case: int) -> float:
        """Without prescribed displacements it is  forces . state + (held work - compliance) / 2."""
        self.statics.set_state(self.states[case], self.rises[case])
        work = self.ranks.dot(self.loading.forces(self.physics.cases[case]), self.states[case])
        return work + (self.statics.held_work() - self.compliances[case]) / 2

    def filled_share(self, where: list[Selector], key: str) -> float:
        return self.model.broadcast(lambda one: one.filled_share(where, key))

    def nodes_in(self, where: list[Selector], key: str) -> Mask:
        return self.model.broadcast(lambda one: one.nodes_in(where, key))

    def peak_stress(self, case: str | None, nodes: Mask | None, key: str) -> Measurement:
        assert self.stresses is not None
        nodes = np.ones(len(self.stresses.singularities.distances), dtype=bool) if nodes is None else nodes
        among = nodes[self.mesh.node_ids[: self.mesh.owned]]
        stress, is_judged, peaks = np.zeros(len(among)), np.zeros_like(among), []
        for name, own in self.stresses_in.items():
            if case in (None, name):
                in_case = own.judged(self.found.fields[f"von_mises{self._suffix(name)}"])
                stress, is_judged = np.maximum(stress, in_case), is_judged | (among & own.clear)
                peaks.append(own.largest(in_case, among & own.clear))
        if not self.ranks.any(is_judged):
            cause = "is so near a singular place" if self.ranks.any(among) else "holds so little of the part"
            self.mesh.notes.fail(f"{key}: this region {cause} that its stress has no value. Widen it.")
            return Measurement(np.nan, case, field=np.zeros(len(among)))
        for name, sections in self.nominal.items():
            peaks += [
                Peak(one.stress, self.mesh.frame.file_points(one.centre[None])[0].tolist(), f"{NOMINAL}{one.what}")
                for one in sections
                if case in (None, name) and nodes[one.points].all()
            ]
        peak = max(peaks, key=lambda one: one.value)
        return Measurement(max(peak.value, 0.0), case, peak.point or None, peak.cause, is_judged * stress)

    def _add_caveats(self) -> None:
        """Where the stress is singular, and whether linear theory holds."""
        assert self.stresses is not None
        mesh, figures = self.mesh, self.found.figures
        peak = max(self.peaks, key=lambda one: one.value)
        distance = self.stresses.singularities.distance
        singular = self.stresses.at_singular_places(self.found.fields["von_mises"])
        figures |= {"max_stress_at": peak.point, "max_stress_on": peak.cause}
        figures |= {"singular_distance": distance, "singular_places": singular}
        if singular:
            away = self.settings.spell(distance, "length")
            mesh.notes.info(
                f"At the singular places, stress grows with every refinement. So it is judged from {away} away. "
                "A real bolt, weld or corner there has a stress of its own, which needs its own check."
            )
        if any(place["cause"] == POINT_LOAD for place in singular):
            mesh.notes.info(
                "Under a load on a point or a line, the displacement and the compliance grow with every refinement "
                "too. Spread the load over a face for figures that settle."
            )
        if figures["max_displacement"] > MAX_SMALL_DISPLACEMENT * (mesh.high - mesh.low).max():
            mesh.notes.info("The displacements are large for the part's size. These are the figures of linear theory.")
