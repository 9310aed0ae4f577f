"""Analyses a specimen under its study's supports and loads, and gathers the figures."""

import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from lgf_fem.backends.assembled.engine import MeshEngine
from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.settings import SolverSettings
from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.ranks import Array, Mask, Ranks
from lgf_fem.geometry.mesh_counts import MeshCounts
from lgf_fem.geometry.serial_mesh import SHAPES, SerialMesh
from lgf_fem.physics.elasticity import Physics, von_mises
from lgf_fem.physics.loads import LoadCase
from lgf_fem.physics.vibration import leaves_its_plane
from lgf_fem.problems.memory_estimate import verification_memory_estimates
from lgf_fem.problems.topology.settings import Constraint, Topology
from lgf_fem.runtime import memory
from lgf_fem.solid import modes
from lgf_fem.solid.analysis_model import AnalysisModel
from lgf_fem.solid.sections import Nominal, Sections
from lgf_fem.solid.singularities import POINT_LOAD, Singularities
from lgf_fem.solid.statics import Statics
from lgf_fem.solid.stresses import Peak, Stresses

# The matrix is factored if that takes at most this many bytes in all, or at most this share of the free memory.
DIRECT_UP_TO, DIRECT_SHARE = 7e9, 0.6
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
    def excess(self) -> float:
        return (-1 if self.lower else 1) * (self.worst / self.limit - 1)

    @property
    def is_met(self) -> bool:
        # The allowance is for rounding alone, as when a whole region is filled to a fraction of 1.
        return bool(self.excess <= 1e-9)

    def with_finer(self, there: "ConstraintCheck") -> "ConstraintCheck":
        """That mesh gives no modes, and no better volume."""
        if self.key.endswith((".min_frequency", ".max_volume_fraction")):
            return self
        return replace(there if there.value > self.value else self, value=self.value, finer=there.value)

    def with_earlier(self, worst: float, finer: float | None) -> "ConstraintCheck":
        """With what an earlier verification of the same part has found."""
        known = replace(self, finer=finer if self.finer is None else self.finer)
        earlier = replace(known, worst=worst, at=None, on=None)
        return earlier if earlier.excess > self.excess + 1e-9 else known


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


def spread_out(analysis_model: AnalysisModel | None, ranks: Ranks) -> Physics:
    """`analysis_model` is on rank 0."""
    settings: Topology = ranks.on_root(lambda: analysis_model.settings if analysis_model else None)  # type: ignore[assignment]
    mesh = DistributedMesh(analysis_model.grid if analysis_model else None, ranks, lambda: analysis_model.design_space)  # type: ignore[union-attr]
    return Physics(settings, MeshEngine(mesh, SolverSettings()))


def analyse(
    analysis_model: AnalysisModel | None, ranks: Ranks, say: Callable[[str], None], *, with_modes: bool = True
) -> Analysis:
    """`analysis_model` is on rank 0. Without modes there is no frequency and no buckling factor."""
    facts = analysis_model and (
        _counts(analysis_model.grid),
        analysis_model.singularities,
        analysis_model.volume_shares,
        analysis_model.limited_points,
    )
    census, singularities, volume_shares, limited_points = ranks.comm.bcast(facts)
    physics, free = spread_out(analysis_model, ranks), memory.available_to(ranks)
    # A sheet that may bend has a third unknown at each node.
    width = physics.width + (not physics.thermal and leaves_its_plane(physics))
    factored, iterated = verification_memory_estimates(census, width)
    memory.require(min(factored, iterated), free, f"verifying {census.cells:,} cells", "Give a larger --cell-size.")
    analysis = _Analyser(physics, should_factor(factored, iterated, free), singularities, with_modes)
    if analysis_model is not None and physics.settings.limits_stress:
        analysis.sections = Sections(analysis_model, physics.thickness)
    try:
        found = analysis.run(volume_shares, limited_points, say)
    except (InputError, SolveError) as error:  # all ranks raise these together, and the caller may go on
        traceback.clear_frames(error.__traceback__)
        analysis.statics.free_memory()
        raise
    analysis.statics.free_memory()
    return found


def should_factor(factored: float, iterated: float, free: float) -> bool:
    """From the bytes that each way would take, and those that are free."""
    affordable = min(max(DIRECT_UP_TO, DIRECT_SHARE * free), 0.9 * free)
    return factored < max(affordable, iterated)


def _counts(grid: SerialMesh) -> MeshCounts:
    return MeshCounts(
        grid.shape, len(grid.cells), len(np.unique(grid.cells[:, : SHAPES[grid.shape][1]])), even=False, order=2
    )


class _Analyser:
    def __init__(self, physics: Physics, direct: bool, singularities: Singularities, with_modes: bool) -> None:
        assert isinstance(physics.mesh, DistributedMesh)
        self.with_modes = with_modes
        self.physics, self.settings, self.mesh, self.ranks = physics, physics.settings, physics.mesh, physics.mesh.ranks
        self.statics, self.found = Statics(physics, self.mesh, direct=direct), Analysis(self.mesh)
        self.stresses = None if physics.thermal else Stresses(self.statics, singularities)
        self.states: list[Array] = []
        self.peaks: list[Peak] = []
        # On rank 0, under a limit on stress; and by case, the nominal stresses of those.
        self.sections: Sections | None = None
        self.nominal: dict[str, list[Nominal]] = {}

    def run(
        self, volume_shares: dict[int, float], limited_points: dict[int, Mask], say: Callable[[str], None]
    ) -> Analysis:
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
        if self.with_modes and not physics.thermal:
            whole["frequency"] = self._modes()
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
        if self.settings.output is not None:
            motions = self._motions(self.settings.output, "problem.output")
            found.figures["objective"] = -sum(
                case.weight * one for case, one in zip(physics.cases, motions, strict=True)
            )
        found.limits = list(self._limits(volume_shares, limited_points))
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
        figures: dict[str, Any] = {"compliance": compliance, "buckling_factor": None}
        if self.stresses is None:
            fields[f"temperature{suffix}"] = state
            return figures | {"max_temperature": ranks.max(state)}
        fields[f"displacement{suffix}"] = moved = state.reshape(-1, physics.width)
        tensors, peak = self.stresses.of_state()
        self.peaks.append(peak)
        if self.settings.limits_stress:
            self.nominal[case.name] = self._nominal(forces.reshape(moved.shape), tensors)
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

    def _nominal(self, forces: Array, tensors: Array) -> list[Nominal]:
        assert self.stresses is not None
        pieces = self.ranks.comm.gather(
            (self.mesh.node_ids[: self.mesh.owned], forces, *self.stresses.samples(tensors))
        )

        def of_sections() -> list[Nominal]:
            assert self.sections is not None and pieces is not None
            ids, forces, points, tensors = (np.concatenate(column) for column in zip(*pieces, strict=True))
            return [*self.sections.at_patches(forces[np.argsort(ids)]), *self.sections.at_necks(points, tensors)]

        return self.ranks.on_root(of_sections, slow=True)

    def _in_file_axes(self, tensors: Array) -> Array:
        """In VTK's order: xx, yy, zz, xy, yz, xz."""
        own = np.argsort([*self.mesh.frame.axes, *self.mesh.frame.across])
        return tensors[:, own[[0, 1, 2, 0, 1, 0]], own[[0, 1, 2, 1, 2, 2]]]

    def _balance(self, case: LoadCase, load: Array, forces: Array) -> dict[str, list[float]]:
        """The applied totals, and those of the forces on the nodes of supports and springs."""
        physics, totals = self.physics, self.physics.loads.totals
        weight = totals((load - case.load).reshape(-1, physics.width))
        # What acts on held components goes straight into the supports.
        lost = np.subtract((case.force, case.moment), totals(case.load.reshape(-1, physics.width)))
        reaction = totals(physics.supports.touched[:, None] * (forces - load).reshape(-1, physics.width)) - lost
        vectors = case.force + weight[0], case.moment + weight[1], *reaction
        return {
            key: one.tolist()
            for key, one in zip(("force", "moment", "reaction", "reaction_moment"), vectors, strict=True)
        }

    def _reactions(self, unbalanced: Array) -> list[dict[str, Any]]:
        """Of each support. What two of them hold counts for the first."""
        left, found = unbalanced.reshape(-1, self.physics.width).copy(), []
        for index, (nodes, components) in self.physics.supports.each.items():
            own, held = np.zeros_like(left), (nodes[:, None], np.flatnonzero(components))
            own[held], left[held] = left[held], 0
            force, moment = self.physics.loads.totals(own)
            force[np.abs(force) < 1e-7 * self.ranks.sum(np.abs(own))] = 0
            found.append({"key": f"problem.supports[{index}]", "force": force.tolist(), "moment": moment.tolist()})
        return found

    def _motions(self, port: Any, key: str, measure: Callable[[Array], Array] = np.positive) -> list[float]:
        """The mean over a region of a measure of the motion along a direction, in each case."""
        along = self.mesh.frame.vector(port.direction, f"{key}.direction")
        shares = self.physics.engine.shares(port.where, f"{key}.where") / np.linalg.norm(along)
        return [self.ranks.dot(shares, measure(state.reshape(-1, len(along)) @ along)) for state in self.states]

    def _limits(self, volume_shares: dict[int, float], limited_points: dict[int, Mask]) -> Iterator[ConstraintCheck]:
        cases = self.physics.cases
        for index, constraint in enumerate(self.settings.constraints):
            key, kind = f"problem.constraints[{index}]", constraint.kind
            limit = partial(_limit, constraint, key)
            if kind == "min_frequency":
                yield limit(None, self.found.figures["frequency"] or 0.0)
                continue
            if kind == "max_stress":
                peak = self._limited_stress(index, constraint, limited_points[index])
                yield limit(constraint.case, max(peak.value, 0.0), at=peak.point or None, on=peak.cause)
                continue
            if kind == "max_volume_fraction":
                yield limit(None, volume_shares[index])
                continue
            for case, value in zip(cases, self._in_each_case(constraint, key), strict=True):
                if constraint.case in (None, case.name):
                    yield limit(case.name or None, value)

    def _in_each_case(self, constraint: Constraint, key: str) -> list[float]:
        if constraint.kind == "max_compliance":
            return [self.found.cases[case.name]["compliance"] for case in self.physics.cases]
        if constraint.kind == "max_displacement":
            return self._motions(constraint, key, np.abs)
        raise InputError(f"{key}: {constraint.kind} cannot be verified.")

    def _limited_stress(self, index: int, constraint: Constraint, points: Mask) -> Peak:
        """Also leaves a field of the stress over its limit, where that holds."""
        assert self.stresses is not None
        fields, among = self.found.fields, points[self.mesh.node_ids[: self.mesh.owned]]
        one_of_several = constraint.case is not None and len(self.physics.cases) > 1
        stress = fields[f"von_mises_{constraint.case}" if one_of_several else "von_mises"]
        stress, judged = self.stresses.judged(stress), among & self.stresses.clear
        if not self.ranks.any(judged):
            cause = "is so near a singular place" if self.ranks.any(among) else "holds so little of the part"
            text = f"this region {cause} that its stress has no value. Widen it."
            self.mesh.notes.fail(f"problem.constraints[{index}]: {text}")
        fields[utilisation(index)] = judged * stress / constraint.limit
        peaks = [self.stresses.largest(stress, judged)]
        for case, sections in self.nominal.items():
            peaks += [
                Peak(one.stress, self.mesh.frame.file_points(one.centre[None])[0].tolist(), f"{NOMINAL}{one.what}")
                for one in sections
                if constraint.case in (None, case) and points[one.points].all()
            ]
        return max(peaks, key=lambda one: one.value)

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


def _limit(constraint: Constraint, key: str, case: str | None, value: float, **place: Any) -> ConstraintCheck:
    return ConstraintCheck(
        f"{key}.{constraint.kind}", constraint.limit, case, value, value, constraint.is_lower, **place
    )


def _largest(cases: list[dict[str, Any]], key: str) -> float | None:
    return max((case[key] for case in cases if case.get(key) is not None), default=None)
