"""SIMP topology optimization (Bendsoe and Sigmund, 2003).

    minimize  response(u)   over  0 <= x <= 1,   with   mean(density) = volume fraction,
    density = project(filter(x)),     K(density) u = f,     modulus = contrast + (1 - contrast) density^p.

The volume is linear in x, and holds at every step. Studies of mass, stress or frequency, and rules that reshape the
design, go along a ramp instead: the sharpness rises a little at each step, and the volume is one more constraint.

With a volume penalty it is the form of Norman et al.:  x = (1 + tanh a) / 2  for free variables a, and

    minimize  response(u) / 2 + volume_penalty (mean(density) - volume fraction)^2 / 2.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lgf_fem.core import memory
from lgf_fem.core.domain import Budget, Domain
from lgf_fem.core.errors import Doubt, InputError, SolveError, within
from lgf_fem.core.ranks import Array, Mask, Ranks
from lgf_fem.core.state import Evaluation, Moments
from lgf_fem.fem.tape import Pullback, Stage, record
from lgf_fem.problems.base import ALLOWANCE, Defaults, Fields
from lgf_fem.problems.engines import engine_for
from lgf_fem.problems.taped import TapedModel
from lgf_fem.problems.topology.design import schedule
from lgf_fem.problems.topology.design.inspection import inspect
from lgf_fem.problems.topology.design.layout import Layout
from lgf_fem.problems.topology.design.start import earlier_design
from lgf_fem.problems.topology.equilibrium import Equilibrium, Reading, States
from lgf_fem.problems.topology.physics import Physics
from lgf_fem.problems.topology.ramp import FRESH, Ramp
from lgf_fem.problems.topology.reach import HOPE, beyond_reach
from lgf_fem.problems.topology.responses import Responses
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.problems.topology.tightening import Miss, stress_factors
from lgf_fem.solvers.settings import SolverSettings

if TYPE_CHECKING:
    from lgf_fem.fem.part import Part
    from lgf_fem.voxels.part import VoxelPart

# The summary warns of a thresholded design that is this many times as soft.
APART = 100.0
# On a ramp: the most solves that it takes of any budget, and where a gradient is tested.
LONGEST_RAMP, TESTED_AT = 400, 0.6


def _once(values: Array | Mask, ranks: Ranks) -> Array | float:
    """One number in place of an array that holds nothing else, which spares memory and time."""
    return least if (least := ranks.min(values)) == ranks.max(values) else values.astype(float)


@dataclass(frozen=True)
class Solution:
    """What is kept of a solve."""

    density: Array
    # The state of each load case, then the adjoint state of each probe; and by name what else was solved for.
    states: list[Array]
    further: dict[str, Array]
    compliances: list[float]
    # The objective and each constraint, exactly. The first `limits` constraints are the study's.
    responses: list[float]
    limits: int
    # As in an `Evaluation`.
    trust: float | None
    prices: tuple[float, ...]
    lessons: Moments


class TopologyModel(TapedModel[Solution]):
    shown = "density"

    def __init__(self, settings: Topology, part: "Part | VoxelPart", solver: SolverSettings) -> None:
        self.settings, self.part, self.ids = settings, part, part.cell_ids
        self.engine = engine = engine_for(part, solver)
        self.selected = engine.selections.selected
        self.physics = physics = Physics(settings, engine)
        # Found with the fields, and given with the metrics.
        self._peaks: dict[str, float] = {}
        self.layout = layout = Layout(settings, engine, physics.mirrors, *physics.attached_cells())
        self.volumes, self.filter = layout.volumes, layout.filter
        self.equilibrium = Equilibrium(physics)
        self.responses = Responses(self.equilibrium)
        self.schedule = schedule.staged(settings)
        self.stages, self.defaults = len(self.schedule), Defaults("mma", 200, 5e-4, 0.1)
        self.gradual = Ramp(layout) if settings.is_ramped else None
        if self.gradual:
            self.stages, self.ramp, self.progress = 2, LONGEST_RAMP, 0.0
        self._set_domain()
        stages: list[Stage] = [self.filter, self._shape, self._solve]
        if settings.volume_penalty is not None:
            self.defaults = Defaults("adam", 200, 1e-4, 0.1)
            stages.insert(0, self._from_tanh)
        self.functional = record(self.start, part.ranks, *stages)
        engine.ready()
        memory.release()

    def _set_domain(self) -> None:
        settings, ranks, free, solid = self.settings, self.part.ranks, self.layout.free, self.layout.solid
        if not ranks.any(free):
            raise InputError("problem.solid and problem.void leave no cell to design. Make them smaller.")
        share, budget = (self._start_of_ramp(self.gradual), None) if self.gradual else self._start_on_budget()
        x = np.where(free, share, solid)
        lower, upper, mass = (_once(one, ranks) for one in (solid, solid | free, self.volumes * self.part.cell_count))
        self.domain = Domain(ranks, lower, upper, budget, mass)
        if settings.start is not None:
            with within("problem.start"):
                x = self.domain.project(earlier_design(Path(settings.start), self.part))
        self.start = self.gradual.startable(x) if self.gradual else x
        if settings.volume_penalty is not None:
            self.start, self.domain = np.arctanh(np.clip(2 * x - 1, -0.998, 0.998)), Domain(ranks, mass=mass)

    def _volume_within(self, least: float, most: float) -> float:
        wanted = self.settings.volume_fraction
        assert wanted is not None
        if not least < wanted < most:
            rules = " and rules" * bool(self.layout.rules)
            raise InputError(
                f"problem.volume_fraction counts the whole mesh, and with these solid and void regions{rules} it must "
                f"lie between {least:.4g} and {most:.4g}, not at {wanted:g}."
            )
        return wanted

    def _start_on_budget(self) -> tuple[float, Budget]:
        """The uniform value of the free variables, and the volume as a linear constraint on them."""
        ranks, free, solid = self.part.ranks, self.layout.free, self.layout.solid
        weights = np.maximum(self.filter.transpose(self.volumes * free), 1e-12 * self.volumes)
        kept = ranks.dot(self.volumes, 1.0 * solid)
        least, most = (kept + ranks.dot(weights, 1.0 * filled) for filled in (solid, solid | free))
        wanted = self._volume_within(least, most)
        return (wanted - least) / (most - least), Budget(weights, wanted - kept)

    def _start_of_ramp(self, ramp: Ramp) -> float:
        """The uniform value of the free variables."""
        if self.settings.objective != "mass":
            return ramp.share_for(self._volume_within(ramp.volume(0.0, 1.0), ramp.volume(1.0, 1.0)))
        if self.settings.volume_fraction is not None:
            self.part.note("problem.volume_fraction has no effect, since the objective is the mass.")
        return 1.0

    def vet(self) -> None:
        settings = self.settings
        if not settings.has_limit("max_compliance", "max_displacement", "max_stress", "min_frequency"):
            return
        self.extra_solves += 1
        states = self.equilibrium.solve(
            self.gradual.uniform(1.0, 1.0) if self.gradual else 1.0 * ~self.layout.void, 3.0, None
        )
        self._require_carried(states)
        self.part.note(*beyond_reach(settings, self.responses.bounded(states)))

    def _require_carried(self, states: States) -> None:
        if not self.physics.thermal and self.part.ranks.any(self.layout.void):
            states.require_carried(self.layout.void, "problem.manufacturing" if self.layout.rules else "problem.void")

    def evaluate(self, x: Array) -> Evaluation:
        evaluation, solution = super().evaluate(x), self.solved
        exact, learned = tuple(solution.responses), solution.lessons
        return replace(evaluation, exact=exact, learned=learned, trust=solution.trust, prices=solution.prices)

    @property
    def _penalty_and_sharpness(self) -> tuple[float, float]:
        return schedule.ramped(self.settings, self.progress) if self.ramp else self.schedule[self.stage]

    def _from_tanh(self, a: Array) -> tuple[Array, Pullback]:
        x = np.where(self.layout.free, (1 + np.tanh(a)) / 2, self.layout.solid)
        return x, lambda seed: seed * 2 * x * (1 - x)

    def _shape(self, smooth: Array) -> tuple[Array, Pullback]:
        """The density; or on a ramp, the field that it is cut from."""
        if self.gradual:
            return self.layout.shape(smooth, self.progress)
        return self.layout.project(smooth, self._penalty_and_sharpness[1])

    def _solve(self, shaped: Array) -> tuple[Array, Pullback]:
        earlier, ramp = self.solution, self.gradual
        density = ramp.density(shaped, self.progress) if ramp else shaped
        states = self.equilibrium.solve(density, self._penalty_and_sharpness[0], earlier.states if earlier else None)
        states.guesses, states.progress, states.learned = (
            earlier.further if earlier else {},
            self.progress,
            self.learned,
        )
        if earlier is None:
            self._require_carried(states)
        objective = self._with_volume_penalty(self.responses.objective(states), density)
        limits = [one.excess() for one in self.responses.bounded(states)]
        self.equilibrium.stiffness.release()
        readings = ramp.pose(shaped, states, objective, limits) if ramp else [objective, *limits]
        exact = [one.exact for one in readings]
        self.solution = Solution(
            density,
            states.vectors,
            states.further,
            [one.value for one in states.compliances],
            exact,
            len(limits),
            ramp.trust(states, max(exact[1:])) if ramp else None,
            tuple(one.price for one in readings[1:]),
            states.lessons,
        )
        gradients = np.array([one.gradient for one in readings])
        return np.array([one.value for one in readings]), lambda seed: seed @ gradients

    def _with_volume_penalty(self, objective: Reading, density: Array) -> Reading:
        if (weight := self.settings.volume_penalty) is None or self.settings.volume_fraction is None:
            return objective
        excess = self.part.ranks.dot(self.volumes, density) - self.settings.volume_fraction
        return Reading(
            (objective.value + weight * excess**2) / 2, objective.gradient / 2 + weight * excess * self.volumes
        )

    def tightened(self, misses: list[Miss]) -> Moments:
        """What to have learned, so that the next part meets these limits."""
        lessons: Moments = {}
        for miss in misses:
            is_stress = miss.points is not None
            name = f"{miss.key}.{'raised' if is_stress else 'factor'}"
            factor = stress_factors(miss, self.part, self.solved.further[miss.key]) if is_stress else miss.factor
            lessons[name] = self.learned.get(name, 1.0) * factor
            self.part.note(f"{miss.key}: a verified part missed this limit, so the optimizer has tightened it.")
        return lessons | (FRESH if self.gradual else {})

    def prepare_test(self) -> None:
        """The first stage with a projection. A sharp one would turn a random point into floating islands."""
        self.stage = next((stage for stage, (_, sharpness) in enumerate(self.schedule) if sharpness), self.stages - 1)
        if self.ramp:
            self.stage, self.progress = 0, TESTED_AT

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
        fields.cells["design"] = variables if self.settings.volume_penalty is None else self._from_tanh(variables)[0]
        name = "temperature" if physics.thermal else "displacement"
        states = self.solved.states[: len(physics.cases)]
        for index, (case, state) in enumerate(zip(physics.cases, states, strict=True)):
            for label in [name] * (index == 0) + [f"{name}_{case.name}"] * (len(states) > 1):
                fields.nodes[label] = state if physics.thermal else state.reshape(-1, physics.width)
        if (modes := self.solved.further.get("modes")) is not None:
            shape = modes[0].reshape(-1, physics.width)
            fields.nodes["vibration"] = shape / self.part.ranks.max(np.linalg.norm(shape, axis=1))
        if states and not physics.thermal:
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
        return self.solved.responses[1 : 1 + self.solved.limits]

    def totals(self) -> list[tuple[str, Array, Array]]:
        """Weight counts as that of the study's share of material, spread evenly."""
        physics, found = self.physics, []
        for case in [] if physics.thermal else physics.cases:
            force, moment = case.force, case.moment
            if case.body_force is not None:
                weights = [
                    self.engine.spread((self.settings.volume_fraction or 1.0) * pull) for pull in case.body_force.T
                ]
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
        }
        if cases:
            metrics["compliance"] = self._weighted(solution.compliances)
        if (mass_density := self.settings.material.density) is not None:
            metrics["mass"] = mass_density * metrics["volume"]
        metrics |= self._peaks | self._frequencies()
        if len(cases) > 1:
            metrics |= {f"compliance_{c.name}": value for c, value in zip(cases, solution.compliances, strict=True)}
        if self.settings.constraints:
            metrics["constraint_violation"] = violation = max(0.0, *self.limited())
            if violation <= ALLOWANCE:
                self.part.notes[:] = [note for note in self.part.notes if not note.endswith(HOPE)]
            else:
                self.part.notes.append(
                    Doubt(
                        f"The design passes a limit of problem.constraints by {violation:.1%}. Loosen it, or allow "
                        "more volume or solves."
                    )
                )
        crisp = density >= 0.5
        metrics["thresholded_volume_fraction"] = ranks.dot(self.volumes, 1.0 * crisp)
        metrics |= self._thresholded(1.0 * crisp) if cases else {}
        found, notes = inspect(self.layout, crisp)
        self.part.note(*notes)
        return metrics | found

    def _weighted(self, compliances: list[float]) -> float:
        return sum(case.weight * value for case, value in zip(self.physics.cases, compliances, strict=True))

    def _frequencies(self) -> dict[str, float]:
        """By a search of its own, which does not only follow the run's modes."""
        if (vibration := self.equilibrium.vibration) is None:
            return {}
        self.extra_solves += 1
        solution = self.solved
        self.equilibrium.solve(solution.density, self._penalty_and_sharpness[0], solution.states)
        lowest = vibration.spectrum(solution.density, solution.further["modes"], thorough=True).frequencies
        return dict(zip(("frequency", "second_frequency"), lowest.tolist(), strict=False))

    def _thresholded(self, crisp: Array) -> dict[str, float]:
        solution, found = self.solved, {}
        name = "thresholded_compliance" if self.settings.output is None else "thresholded_objective"
        self.extra_solves += 1
        ceiling = np.inf if self.settings.is_displaced else APART * sum(solution.compliances)
        try:
            cut = self.equilibrium.solve(crisp, 3.0, solution.states, ceiling)
            compliances = [one.value for one in cut.compliances]
            found[name] = (
                self._weighted(compliances) if self.settings.output is None else self.responses.objective(cut).value
            )
            apart = sum(compliances) > ceiling
        except SolveError:
            apart = True
        if apart:
            self.part.notes.append(
                Doubt(
                    f"Cut at a density of 0.5, the design falls apart or leaves a load without material, and {name} "
                    "may be far off. Try projection, more solves, a finer mesh, or a solid region under the loads."
                )
            )
        return found
