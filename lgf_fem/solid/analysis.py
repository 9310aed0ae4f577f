"""Analyses a specimen under its study's supports and loads, and gathers the figures."""

import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from lgf_fem.backends.assembled.engine import MeshEngine
from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.settings import SolverSettings
from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.ranks import Array, Mask, RootOnly
from lgf_fem.geometry.design_space import DesignSpace
from lgf_fem.geometry.mesh_counts import MeshCounts
from lgf_fem.geometry.serial_mesh import SHAPES, SerialMesh
from lgf_fem.geometry.settings import Selector
from lgf_fem.physics.base import Physics
from lgf_fem.physics.elasticity import Elasticity, von_mises
from lgf_fem.physics.equilibrium import physics_of
from lgf_fem.physics.load_cases import LoadCase
from lgf_fem.responses import CONSTRAINTS
from lgf_fem.responses.base import ConstraintKind, Measurement
from lgf_fem.runtime import memory
from lgf_fem.solid import modes
from lgf_fem.solid.analysis_model import AnalysisModel
from lgf_fem.solid.memory_estimate import should_factor, verification_memory_estimates
from lgf_fem.solid.sections import Nominal, Sections
from lgf_fem.solid.singularities import POINT_LOAD
from lgf_fem.solid.statics import Statics
from lgf_fem.solid.stresses import Peak, Stresses

# Small displacements are doubted beyond this share of the part's size.
LARGE = 0.05
# How a limit's `on` begins if its stress is that of a section.
NOMINAL = "the nominal stress of "


@dataclass(frozen=True)
class ConstraintCheck:
    key: str
    limit: float
    case: str | None
    value: float
    # The least favourable value on any mesh that was tried. It decides.
    worst: float
    # Whether the value must stay above the limit.
    lower: bool = False
    # For a stress: where the worst is, and the singular place that it is beside, if any.
    at: list[float] | None = None
    on: str | None = None
    # Its value on a finer mesh, if one was made.
    finer: float | None = None

    @property
    def kind(self) -> ConstraintKind:
        return CONSTRAINTS[self.key.rpartition(".")[2]]

    @property
    def violation(self) -> float:
        return (-1 if self.lower else 1) * (self.worst / self.limit - 1)

    @property
    def is_met(self) -> bool:
        # The allowance is for rounding alone, as when a whole region is filled to a fraction of 1.
        return bool(self.violation <= 1e-9)

    def with_finer(self, there: "ConstraintCheck") -> "ConstraintCheck":
        """That mesh gives no modes, and tells nothing new of what depends on the shape alone."""
        if not self.kind.needs_loads:
            return self
        return replace(there if there.value > self.value else self, value=self.value, finer=there.value)

    def with_earlier(self, worst: float, finer: float | None) -> "ConstraintCheck":
        """With what an earlier verification of the same part has found."""
        known = replace(self, finer=finer if self.finer is None else self.finer)
        earlier = replace(known, worst=worst, at=None, on=None)
        return earlier if earlier.violation > self.violation + 1e-9 else known


@dataclass
class Analysis:
    """`figures` and `cases` are as in verify.json. `limits` are in the order of the optimizer's constraints."""

    mesh: DistributedMesh
    figures: dict[str, Any] = field(default_factory=dict)
    cases: dict[str, dict[str, Any]] = field(default_factory=dict)
    limits: list[ConstraintCheck] = field(default_factory=list)
    fields: dict[str, Array] = field(default_factory=dict)


def utilisation(constraint: int) -> str:
    """The name of a field."""
    return f"utilisation_{constraint}"


def distribute(model: RootOnly[AnalysisModel]) -> Physics:
    design_space = model.map(lambda one: one.design_space)
    mesh = DistributedMesh(
        model.map(lambda one: one.grid).local, model.ranks, lambda: cast(DesignSpace, design_space.local)
    )
    return physics_of(model.broadcast(lambda one: one.settings), MeshEngine(mesh, SolverSettings()))


def analyse(model: RootOnly[AnalysisModel], say: Callable[[str], None], *, with_modes: bool = True) -> Analysis:
    """Without modes there is no frequency and no buckling factor."""
    counts, physics = model.broadcast(lambda one: _counts(one.grid)), distribute(model)
    # A sheet that may bend has a third unknown at each node.
    block_size = physics.block_size + (isinstance(physics, Elasticity) and physics.leaves_its_plane)
    (factored, iterated), free = verification_memory_estimates(counts, block_size), memory.available_to(model.ranks)
    memory.require(min(factored, iterated), free, f"verifying {counts.cells:,} cells", "Give a larger --cell-size.")
    analyser = _Analyser(model, physics, direct=should_factor(factored, iterated, free))
    try:
        found = analyser.run(say, with_modes=with_modes)
    except (InputError, SolveError) as error:  # all ranks raise these together, and the caller may go on
        traceback.clear_frames(error.__traceback__)
        analyser.statics.free_memory()
        raise
    analyser.statics.free_memory()
    return found


def _counts(grid: SerialMesh) -> MeshCounts:
    return MeshCounts(
        grid.shape, len(grid.cells), len(np.unique(grid.cells[:, : SHAPES[grid.shape][1]])), even=False, order=2
    )


class _Analyser:
    """It is the `SolidPart` that responses are measured on."""

    def __init__(self, model: RootOnly[AnalysisModel], physics: Physics, *, direct: bool) -> None:
        assert isinstance(physics.mesh, DistributedMesh)
        self.model, self.physics, self.mesh, self.ranks = model, physics, physics.mesh, model.ranks
        self.settings, singularities = model.broadcast(lambda one: (one.settings, one.singularities))
        self.statics, self.found = Statics(physics, self.mesh, direct=direct), Analysis(self.mesh)
        self.stresses = Stresses(self.statics, singularities) if isinstance(physics, Elasticity) else None
        self.sections = model.map(lambda one: Sections(one, physics.thickness)) if self.settings.limits_stress else None
        self.frequency: float | None = None
        # For each load case.
        self.states: list[Array] = []
        self.compliances: list[float] = []
        self.peaks: list[Peak] = []
        self.nominal: dict[str, list[Nominal]] = {}

    def run(self, say: Callable[[str], None], *, with_modes: bool) -> Analysis:
        physics, found, density = self.physics, self.found, self.settings.material.density
        volume = physics.thickness * self.ranks.sum(self.mesh.volumes)
        whole = {
            "volume": volume,
            "mass": None if density is None else density * volume,
            "frequency": None,
        }
        for number, case in enumerate(physics.cases, 1):
            say(f"Load case {number} of {len(physics.cases)}.")
            found.cases[case.name] = whole | self._case(case)
        if with_modes and self.stresses is not None:
            whole["frequency"] = self.frequency = self._modes()
        cases = list(found.cases.values())
        factors = [case["buckling_factor"] for case in cases if case["buckling_factor"] is not None]
        weighted = [case.weight * one["compliance"] for case, one in zip(physics.cases, cases, strict=True)]
        found.figures = whole | {
            "compliance": sum(weighted) if cases else None,
            **{
                key: _largest(cases, key)
                for key in ("max_displacement", "max_stress", "max_stress_clear", "max_temperature")
            },
            "buckling_factor": min(factors, default=None),
        }
        if self.settings.goal.on_solid is not None:
            found.figures["objective"] = self.settings.goal.on_solid(self)
        found.limits = list(self._checks())
        if self.peaks:
            self._judge()
        return found

    def _modes(self) -> float | None:
        """Adds them to the cases and the fields, and returns the frequency."""
        found, lowest = self.found, modes.lowest_modes(self.statics, self.states)
        if lowest.frequency is not None:
            found.fields["vibration"] = lowest.frequency.shape
        frequency = lowest.frequency.value if lowest.frequency else None
        for (name, figures), buckling in zip(found.cases.items(), lowest.buckling, strict=True):
            figures |= {"frequency": frequency, "buckling_factor": buckling and buckling.value}
            if buckling is not None:
                found.fields[f"buckling_{name}" if len(found.cases) > 1 else "buckling"] = buckling.shape
        return frequency

    def _case(self, case: LoadCase) -> dict[str, Any]:
        physics, statics, ranks, fields = self.physics, self.statics, self.ranks, self.found.fields
        suffix = f"_{case.name}" if len(physics.cases) > 1 else ""
        load = physics.loads.on_solid(case)
        self.states.append(state := statics.solve(load))
        statics.set_state(state)
        forces, sprung = statics.inner_forces(), 0.0 if physics.springs is None else physics.springs.ravel() * state
        compliance = ranks.dot(load, state)
        if self.settings.is_displaced:
            compliance = 2 * compliance - ranks.dot(forces + sprung, state)
        self.compliances.append(compliance)
        figures: dict[str, Any] = {"compliance": compliance, "buckling_factor": None}
        if self.stresses is None:
            fields[f"temperature{suffix}"] = state
            return figures | {"max_temperature": ranks.max(state)}
        fields[f"displacement{suffix}"] = moved = state.reshape(-1, physics.block_size)
        tensors, peak = self.stresses.of_state()
        self.peaks.append(peak)
        if self.sections is not None:
            self.nominal[case.name] = self._nominal(self.sections, forces.reshape(moved.shape), tensors)
        fields[f"von_mises{suffix}"], fields[f"stress{suffix}"] = von_mises(tensors), self._in_file_axes(tensors)
        if suffix:
            fields["von_mises"] = np.maximum(fields.get("von_mises", 0.0), fields[f"von_mises{suffix}"])
        return figures | {
            "max_displacement": ranks.max(np.linalg.norm(moved, axis=1)),
            "max_stress": peak.value,
            "max_stress_at": peak.point,
            "max_stress_on": peak.cause,
            "max_stress_clear": peak.clear,
            **self._balance(case, load, forces),
            "supports": self._reactions(forces - load),
        }

    def _nominal(self, sections: RootOnly[Sections], forces: Array, tensors: Array) -> list[Nominal]:
        assert self.stresses is not None
        owned = self.mesh.node_ids[: self.mesh.owned], forces, *self.stresses.samples(tensors)
        ids, forces, points, tensors = map(self.ranks.gather, owned)
        return sections.broadcast(
            lambda one: [*one.at_patches(forces[np.argsort(ids)]), *one.at_necks(points, tensors)], slow=True
        )

    def _in_file_axes(self, tensors: Array) -> Array:
        """In VTK's order: xx, yy, zz, xy, yz, xz."""
        own = np.argsort([*self.mesh.frame.axes, *self.mesh.frame.across])
        return tensors[:, own[[0, 1, 2, 0, 1, 0]], own[[0, 1, 2, 1, 2, 2]]]

    def _balance(self, case: LoadCase, load: Array, forces: Array) -> dict[str, list[float]]:
        """The applied totals, and those of the forces on the nodes of supports and springs."""
        physics, totals = self.physics, self.physics.loads.totals
        weight = totals((load - case.load).reshape(-1, physics.block_size))
        # What acts on held components goes straight into the supports.
        lost = np.subtract((case.force, case.moment), totals(case.load.reshape(-1, physics.block_size)))
        reaction = totals(physics.supports.touched[:, None] * (forces - load).reshape(-1, physics.block_size)) - lost
        vectors = case.force + weight[0], case.moment + weight[1], *reaction
        return {
            key: one.tolist()
            for key, one in zip(("force", "moment", "reaction", "reaction_moment"), vectors, strict=True)
        }

    def _reactions(self, unbalanced: Array) -> list[dict[str, Any]]:
        """Of each support. What two of them hold counts for the first."""
        left, found = unbalanced.reshape(-1, self.physics.block_size).copy(), []
        for index, (nodes, components) in self.physics.supports.each.items():
            own, held = np.zeros_like(left), (nodes[:, None], np.flatnonzero(components))
            own[held], left[held] = left[held], 0
            force, moment = self.physics.loads.totals(own)
            force[np.abs(force) < 1e-7 * self.ranks.sum(np.abs(own))] = 0
            found.append({"key": f"problem.supports[{index}]", "force": force.tolist(), "moment": moment.tolist()})
        return found

    def _checks(self) -> Iterator[ConstraintCheck]:
        for index, constraint in enumerate(self.settings.constraints):
            key, kind, limit = f"problem.constraints[{index}]", constraint.kind, constraint.limit
            for one in kind.on_solid(self, constraint, key):
                if one.field is not None:
                    self.found.fields[utilisation(index)] = one.field / limit
                yield ConstraintCheck(
                    f"{key}.{kind.key}", limit, one.case, one.value, one.value, constraint.is_lower, one.at, one.on
                )

    def filled_share(self, where: list[Selector], key: str) -> float:
        return self.model.broadcast(lambda one: one.filled_share(where, key))

    def nodes_in(self, where: list[Selector], key: str) -> Mask:
        return self.model.broadcast(lambda one: one.nodes_in(where, key))

    def peak_stress(self, case: str | None, nodes: Mask | None, key: str) -> Measurement:
        assert self.stresses is not None
        nodes = np.ones(len(self.stresses.singularities.distances), dtype=bool) if nodes is None else nodes
        among = nodes[self.mesh.node_ids[: self.mesh.owned]]
        is_one_of_several = case is not None and len(self.physics.cases) > 1
        stress = self.stresses.judged(self.found.fields[f"von_mises_{case}" if is_one_of_several else "von_mises"])
        judged = among & self.stresses.clear
        if not self.ranks.any(judged):
            cause = "is so near a singular place" if self.ranks.any(among) else "holds so little of the part"
            self.mesh.notes.fail(f"{key}: this region {cause} that its stress has no value. Widen it.")
        peaks = [self.stresses.largest(stress, judged)]
        for name, sections in self.nominal.items():
            peaks += [
                Peak(one.stress, self.mesh.frame.file_points(one.centre[None])[0].tolist(), f"{NOMINAL}{one.what}")
                for one in sections
                if case in (None, name) and nodes[one.points].all()
            ]
        peak = max(peaks, key=lambda one: one.value)
        return Measurement(max(peak.value, 0.0), case, peak.point or None, peak.cause, judged * stress)

    def _judge(self) -> None:
        """Say what the figures do not show."""
        assert self.stresses is not None
        mesh, figures = self.mesh, self.found.figures
        peak, distance = max(self.peaks, key=lambda one: one.value), self.stresses.singularities.distance
        singular = self.stresses.at_singular_places(self.found.fields["von_mises"])
        figures |= {"max_stress_at": peak.point, "max_stress_on": peak.cause}
        figures |= {"singular_distance": distance, "singular_places": singular}
        if singular:
            mesh.notes.info(
                f"At the singular places, stress grows with every refinement. So it is judged from {distance:g} away. "
                "A real bolt, weld or corner there has a stress of its own, which needs its own check."
            )
        if any(place["cause"] == POINT_LOAD for place in singular):
            mesh.notes.info(
                "Under a load on a point or a line, the displacement and the compliance grow with every refinement "
                "too. Spread the load over a face for figures that settle."
            )
        size = float((mesh.high - mesh.low).max())
        if figures["max_displacement"] > LARGE * size:
            mesh.notes.info("The displacements are large for the part's size. These are the figures of linear theory.")


def _largest(cases: list[dict[str, Any]], key: str) -> float | None:
    return max((case[key] for case in cases if case.get(key) is not None), default=None)
