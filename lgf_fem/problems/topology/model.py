"""SIMP topology optimization (Bendsoe and Sigmund, 2003).

    minimize  response(u)   over  0 <= x <= 1,   with   mean(density) = volume fraction,
    density = project(filter(x)),     K(density) u = f,     modulus = contrast + (1 - contrast) density^p.

With a volume penalty it is the form of Norman et al.:  x = (1 + tanh a) / 2  for free variables a, and

    minimize  response(u) / 2 + volume_penalty (mean(density) - volume fraction)^2 / 2.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lgf_fem.core import memory
from lgf_fem.core.domain import Budget, Domain
from lgf_fem.core.errors import Doubt, InputError, SolveError, within
from lgf_fem.core.ranks import Array, Mask, Ranks
from lgf_fem.fem.tape import Pullback, Stage, record
from lgf_fem.problems.base import ALLOWANCE, Defaults, Fields
from lgf_fem.problems.engines import engine_for
from lgf_fem.problems.taped import TapedModel
from lgf_fem.problems.topology.design.filters import Cone, Filter, Helmholtz
from lgf_fem.problems.topology.design.projection import project
from lgf_fem.problems.topology.design.start import earlier_design
from lgf_fem.problems.topology.equilibrium import Equilibrium
from lgf_fem.problems.topology.physics import Physics
from lgf_fem.problems.topology.responses import Responses
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.solvers.settings import SolverSettings

if TYPE_CHECKING:
    from lgf_fem.fem.part import Part
    from lgf_fem.voxels.part import VoxelPart

# Without a filter_radius, in cells.
RADIUS = 2.0
# The summary warns of a thresholded design that is this many times as soft.
APART = 100.0
# A penalty that rises with the sharpness is full at this one. Any later, and walls of under a cell survive.
FULL_PENALTY_AT = 8.0


def continuation(settings: Topology) -> list[tuple[float, float]]:
    """The penalty and sharpness of each stage. The sharpness doubles once the penalty has risen, or while it rises."""
    first, last = settings.penalty
    stages = [(float(p), 0.0) for p in np.linspace(first, last, int(np.ceil(last - first)) + 1)]
    if not settings.projection:
        return stages
    doublings = max(int(np.log2(settings.projection / 2)), 0)
    sharpnesses = [settings.projection / 2**k for k in range(doublings, -1, -1)]
    if settings.continuation == "staged":
        return stages + [(last, sharpness) for sharpness in sharpnesses]
    rising = np.linspace(
        first, last, 1 + max(sum(sharpness <= FULL_PENALTY_AT for sharpness in sharpnesses), 1)
    ).tolist()
    return list(zip(rising + [last] * len(sharpnesses), [0.0, *sharpnesses], strict=False))


def _once(values: Array | Mask, ranks: Ranks) -> Array | float:
    """One number in place of an array that holds nothing else, which spares memory and time."""
    return least if (least := ranks.min(values)) == ranks.max(values) else values.astype(float)


@dataclass(frozen=True)
class Solution:
    """What is kept of a solve."""

    density: Array
    # The state of each load case, then the adjoint state of each probe.
    states: list[Array]
    compliances: list[float]
    responses: list[float]


class TopologyModel(TapedModel[Solution]):
    shown = "density"

    def __init__(self, settings: Topology, part: "Part | VoxelPart", solver: SolverSettings) -> None:
        self.settings, self.part, self.ids = settings, part, part.cell_ids
        self.engine = engine = engine_for(part, solver)
        self.selected = engine.selections.selected
        self.physics = Physics(settings, engine)
        # Found with the fields, and given with the metrics.
        self._peaks: dict[str, float] = {}
        self.volumes = part.volumes / part.ranks.sum(part.volumes)
        self._mark_passive()
        self.equilibrium = Equilibrium(self.physics)
        self.responses = Responses(self.equilibrium)
        radius = RADIUS * part.cell_size if settings.filter_radius is None else settings.filter_radius
        self.filter = Filter()
        if radius > 0:
            cone = settings.filter == "cone"
            self.filter = (
                Cone(engine, self.volumes, radius, self.physics.mirrors) if cone else Helmholtz(engine, radius)
            )
        self._set_domain()
        self.schedule = continuation(settings)
        self.stages = len(self.schedule)
        stages: list[Stage] = [self.filter, self._project, self._solve]
        if settings.volume_penalty is None:
            self.defaults = Defaults("mma", 200, 5e-4, 0.1)
        else:
            self.defaults = Defaults("adam", 200, 1e-4, 0.1)
            stages.insert(0, self._from_tanh)
        self.functional = record(self.start, part.ranks, *stages)
        engine.ready()
        memory.release()

    def _mark_passive(self) -> None:
        settings, ranks = self.settings, self.part.ranks
        none = np.zeros(len(self.volumes), dtype=bool)
        self.solid = none if settings.solid is None else self.engine.cells(settings.solid, "problem.solid")
        void = none if settings.void is None else self.engine.cells(settings.void, "problem.void")
        if ranks.any(self.solid & void):
            raise InputError("problem.solid and problem.void overlap. A cell can only be one of them.")
        self.free = ~(self.solid | void)

    def _set_domain(self) -> None:
        settings, ranks, free, solid = self.settings, self.part.ranks, self.free, self.solid
        weights = np.maximum(self.filter.transpose(self.volumes * free), 1e-12 * self.volumes)
        kept = ranks.dot(self.volumes, 1.0 * solid)
        least, most = (kept + ranks.dot(weights, 1.0 * filled) for filled in (solid, solid | free))
        if not least < settings.volume_fraction < most:
            raise InputError(
                f"problem.volume_fraction counts the whole mesh, and with these solid and void regions it must "
                f"lie between {least:.4g} and {most:.4g}, not at {settings.volume_fraction:g}."
            )
        x = np.where(free, (settings.volume_fraction - least) / (most - least), solid)
        budget = Budget(weights, settings.volume_fraction - kept)
        lower, upper, mass = (_once(one, ranks) for one in (solid, solid | free, self.volumes * self.part.cell_count))
        self.domain = Domain(ranks, lower, upper, budget, mass)
        if settings.start is not None:
            with within("problem.start"):
                x = self.domain.project(earlier_design(Path(settings.start), self.part))
        self.start = x
        if settings.volume_penalty is not None:
            self.start, self.domain = np.arctanh(np.clip(2 * x - 1, -0.998, 0.998)), Domain(ranks, mass=mass)

    def _from_tanh(self, a: Array) -> tuple[Array, Pullback]:
        x = np.where(self.free, (1 + np.tanh(a)) / 2, self.solid)
        return x, lambda seed: seed * 2 * x * (1 - x)

    def _project(self, smooth: Array) -> tuple[Array, Pullback]:
        sharpness, free = self.schedule[self.stage][1], self.free
        if self.settings.solid is None and self.settings.void is None:
            return project(smooth, sharpness, self.volumes, self.part.ranks)
        sharp, pullback = project(smooth, sharpness, self.volumes * free, self.part.ranks)
        return np.where(free, sharp, self.solid), lambda seed: pullback(seed * free)

    def _solve(self, density: Array) -> tuple[Array, Pullback]:
        earlier, penalty = self.solution, self.schedule[self.stage][0]
        states = self.equilibrium.solve(density, penalty, earlier.states if earlier else None)
        if earlier is None and self.settings.void is not None and not self.physics.thermal:
            states.require_carried(~(self.free | self.solid))
        readings = self.responses.read(states)
        values, gradients = np.array([one.value for one in readings]), np.array([one.gradient for one in readings])
        self.solution = Solution(density, states.vectors, [one.value for one in states.compliances], values.tolist())
        if (weight := self.settings.volume_penalty) is not None:
            excess = self.part.ranks.dot(self.volumes, density) - self.settings.volume_fraction
            values[0] = (values[0] + weight * excess**2) / 2
            gradients[0] = gradients[0] / 2 + weight * excess * self.volumes
        return values, lambda seed: seed @ gradients

    @property
    def stage_to_test(self) -> int:
        """The first with a projection. A sharp one would turn a random point into floating islands."""
        return next((stage for stage, (_, sharpness) in enumerate(self.schedule) if sharpness), self.stages - 1)

    def design(self) -> Fields:
        return Fields(cells={"density": self.solved.density.clip(0, 1)})

    def spread(self, name: str, vector: Array) -> Fields:
        return Fields(cells={name: vector})

    def fields(self) -> Fields:
        """Stress is the largest over the load cases, and relaxed by the root of the density (Le et al., 2010)."""
        fields, physics = self.design(), self.physics
        # Before filter and projection: what a later run starts from.
        variables = self.functional.controls[0].tape_value().array
        if self.part.is_shaped:
            fields.cells["fill"] = self.part.volumes / self.part.cell_size**3
        fields.cells["design"] = variables if self.domain.budget else self._from_tanh(variables)[0]
        name = "temperature" if physics.thermal else "displacement"
        states = self.solved.states[: len(physics.cases)]
        for index, (case, state) in enumerate(zip(physics.cases, states, strict=True)):
            for label in [name] * (index == 0) + [f"{name}_{case.name}"] * (len(states) > 1):
                fields.nodes[label] = state if physics.thermal else state.reshape(-1, physics.width)
        if not physics.thermal:
            stress = np.array([physics.von_mises(state) for state in states]).max(axis=0)
            fields.cells["von_mises"] = stress * np.sqrt(fields.cells["density"])
            self._note_peaks(fields.cells["von_mises"], states)
        return fields

    def _note_peaks(self, stress: Array, states: list[Array]) -> None:
        """Void moves as it likes, so only the nodes of material count."""
        ranks, width = self.part.ranks, self.physics.width
        in_material = self.engine.spread(1.0 * (self.solved.density >= min(0.5, ranks.max(self.solved.density)))) != 0
        moved = max(ranks.max(np.linalg.norm(state.reshape(-1, width)[in_material], axis=1)) for state in states)
        self._peaks = {"max_displacement": moved, "max_stress": ranks.max(stress)}

    def limited(self) -> list[float]:
        return self.solved.responses[1:]

    def totals(self) -> list[tuple[str, Array, Array]]:
        """Weight counts as that of the study's share of material, spread evenly."""
        physics, found = self.physics, []
        for case in [] if physics.thermal else physics.cases:
            force, moment = case.force, case.moment
            if case.body_force is not None:
                weights = [self.engine.spread(self.settings.volume_fraction * pull) for pull in case.body_force.T]
                more = physics.loads.totals(np.stack(weights, axis=1))
                force, moment = force + more[0], moment + more[1]
            found.append((case.name, force, moment))
        return found

    def metrics(self) -> dict[str, float]:
        ranks, solution, cases = self.part.ranks, self.solved, self.physics.cases
        density = solution.density
        metrics = {
            "volume_fraction": ranks.dot(self.volumes, density),
            "volume": self.physics.thickness * ranks.dot(self.part.volumes, density),
            "greyness": 4 * ranks.dot(self.volumes, density * (1 - density)),
            "compliance": sum(case.weight * value for case, value in zip(cases, solution.compliances, strict=True)),
        }
        if (mass_density := self.settings.material.density) is not None:
            metrics["mass"] = mass_density * metrics["volume"]
        metrics |= self._peaks
        if len(cases) > 1:
            metrics |= {f"compliance_{c.name}": value for c, value in zip(cases, solution.compliances, strict=True)}
        if self.settings.constraints:
            metrics["constraint_violation"] = violation = max(0.0, *solution.responses[1:])
            if violation > ALLOWANCE:
                self.part.notes.append(
                    Doubt(
                        f"The design passes a limit of problem.constraints by {violation:.1%}. Loosen it, or allow "
                        "more volume or solves."
                    )
                )
        crisp = 1.0 * (density >= 0.5)
        metrics["thresholded_volume_fraction"] = ranks.dot(self.volumes, crisp)
        name = "compliance" if self.settings.output is None else "objective"
        self.extra_solves += 1
        ceiling = np.inf if self.settings.is_displaced else APART * sum(solution.compliances)
        try:
            cut = self.equilibrium.solve(crisp, 3.0, solution.states, ceiling)
            metrics[f"thresholded_{name}"] = self.responses.objective(cut).value
            apart = sum(one.value for one in cut.compliances) > ceiling
        except SolveError:
            apart = True
        if apart:
            self.part.notes.append(
                Doubt(
                    "Cut at a density of 0.5, the design falls apart or leaves a load without material, and "
                    f"thresholded_{name} may be far off. Try projection, more solves, a finer mesh, or a solid "
                    "region under the loads."
                )
            )
        return metrics
