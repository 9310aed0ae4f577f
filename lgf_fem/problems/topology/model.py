"""SIMP topology optimization (Bendsoe and Sigmund, 2003).

    minimize  response(u)   over  0 <= x <= 1,   with   mean(density) = volume fraction,
    density = project(filter(x)),     K(density) u = f,     modulus = contrast + (1 - contrast) density^p.

The volume is linear in x, and holds at every step. Studies of mass, stress or frequency, and rules that reshape the
design, go along a ramp instead: the sharpness rises a little at each step, and the volume is one more constraint.

With a volume penalty it is the form of Norman et al.:  x = (1 + tanh a) / 2  for free variables a, and

    minimize  response(u) / 2 + volume_penalty (mean(density) - volume fraction)^2 / 2.
"""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lgf_fem.core import memory
from lgf_fem.core.domain import Budget, Domain
from lgf_fem.core.errors import InputError, within
from lgf_fem.core.ranks import Array, Mask, Ranks
from lgf_fem.core.state import Evaluation, Moments
from lgf_fem.engine.mesh import Mesh
from lgf_fem.fem.tape import Pullback, Stage, record
from lgf_fem.geometry.settings import MeshSettings
from lgf_fem.problems.base import Defaults, Fields, Leg
from lgf_fem.problems.engines import engine_for, load_mesh
from lgf_fem.problems.taped import TapedModel
from lgf_fem.problems.topology import coarse, tightening
from lgf_fem.problems.topology.design import glide, schedule
from lgf_fem.problems.topology.design.layout import Layout
from lgf_fem.problems.topology.design.start import earlier_design
from lgf_fem.problems.topology.equilibrium import Equilibrium, Reading, States
from lgf_fem.problems.topology.outcome import Outcome, Solution
from lgf_fem.problems.topology.physics import Physics
from lgf_fem.problems.topology.ramp import FRESH, Ramp
from lgf_fem.problems.topology.reach import beyond_reach
from lgf_fem.problems.topology.responses import Responses
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.solvers.settings import SolverSettings

if TYPE_CHECKING:
    from lgf_fem.fem.part import Part
    from lgf_fem.voxels.part import VoxelPart

# On a ramp: the most solves that it takes of any budget, and where a gradient is tested.
LONGEST_RAMP, TESTED_AT = 400, 0.6


def _once(values: Array | Mask, ranks: Ranks) -> Array | float:
    """One number in place of an array that holds nothing else, which spares memory and time."""
    return least if (least := ranks.min(values)) == ranks.max(values) else values.astype(float)


class TopologyModel(TapedModel[Solution]):
    shown = "density"

    def __init__(self, settings: Topology, part: "Part | VoxelPart", solver: SolverSettings) -> None:
        self.settings, self.part, self.ids = settings, part, part.cell_ids
        self.engine = engine = engine_for(part, solver)
        self.is_direct = solver.method == "direct"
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
        # A limit means something else at another penalty, and on another grid.
        is_plain = not (self.gradual or settings.constraints) and settings.volume_penalty is None
        # Under its own weight, a design that is sharpened quickly falls apart.
        is_plain &= all(case.body_force is None for case in physics.cases)
        self.may_glide = is_plain and settings.objective == "compliance" and settings.start is None
        self._set_domain()
        stages: list[Stage] = [self.filter, self._shape, self._solve]
        if settings.objective == "mass":
            stages.insert(0, self._above_floor)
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
        if self.settings.continuation != "staged":
            self.part.note("problem.continuation has no effect, since this study's is a ramp.")
        if self.settings.objective != "mass":
            return ramp.share_for(self._volume_within(ramp.volume(0.0, 1.0), ramp.volume(1.0, 1.0)))
        if self.settings.volume_fraction is not None:
            self.part.note("problem.volume_fraction has no effect, since the objective is the mass.")
        return 1.0

    def legs(self, levels: int) -> list[Leg]:
        return glide.legs(self.settings, self.part.dimension, levels)

    def stage_at(self, progress: float) -> int:
        reached = glide.at(self.settings, progress)[1]
        return sum(sharpness <= reached * (1 + 1e-9) for _, sharpness in self.schedule) - 1

    def coarsened(self, mesh: MeshSettings, level: int) -> "TopologyModel | None":
        if (found := coarse.coarser(mesh, self.settings, self.part, level)) is None:
            return None
        grid, settings = found
        # With a direct solver a resumed run is the uninterrupted one, so that holds on coarse boxes too.
        solver = SolverSettings(method="direct" if self.is_direct and grid.box else "auto")
        return TopologyModel(settings, load_mesh(grid, settings, solver, self.part.ranks), solver)

    def lifted(self, values: Array, finer: Mesh) -> Array:
        return coarse.lifted(self.layout.site.whole, values, finer)

    def vet(self) -> None:
        settings = self.settings
        if settings.vibrates:
            self._require_masses_held()
        if not settings.has_limit("max_compliance", "max_displacement", "max_stress", "min_frequency"):
            return
        self.extra_solves += 1
        states = self.equilibrium.solve(
            self.gradual.uniform(1.0, 1.0) if self.gradual else 1.0 * ~self.layout.void, 3.0, None
        )
        self._require_carried(states)
        self.part.note(*beyond_reach(settings, self.responses.bounded(states)))

    def _require_masses_held(self) -> None:
        in_void = self.engine.spread(1.0 * ~self.layout.void) == 0
        for index, masses in enumerate(self.physics.loads.masses):
            if self.part.ranks.any(masses[in_void]):
                raise InputError(
                    f"problem.masses[{index}]: some of it lies in the void, where nothing can hold it. Move it."
                )

    def _require_carried(self, states: States) -> None:
        if not self.physics.thermal and self.part.ranks.any(self.layout.void):
            states.require_carried(self.layout.void, "problem.manufacturing" if self.layout.rules else "problem.void")

    def evaluate(self, x: Array) -> Evaluation:
        evaluation, solution = super().evaluate(x), self.solved
        exact, learned = tuple(solution.responses), solution.lessons
        return replace(evaluation, exact=exact, learned=learned, trust=solution.trust, prices=solution.prices)

    @property
    def _is_gliding(self) -> bool:
        return self.progress < 1 and not self.ramp

    @property
    def _penalty_and_sharpness(self) -> tuple[float, float]:
        if self.ramp:
            return schedule.ramped(self.settings, self.progress)
        return glide.at(self.settings, self.progress) if self._is_gliding else self.schedule[self.stage]

    def _from_tanh(self, a: Array) -> tuple[Array, Pullback]:
        x = np.where(self.layout.free, (1 + np.tanh(a)) / 2, self.layout.solid)
        return x, lambda seed: seed * 2 * x * (1 - x)

    def _shape(self, smooth: Array) -> tuple[Array, Pullback]:
        """The density; or on a ramp, the fields of `shape_and_ask`."""
        if self.gradual:
            return self.layout.shape_and_ask(smooth, self.progress)
        return self.layout.project(smooth, self._penalty_and_sharpness[1])

    def _solve(self, shaped: Array) -> tuple[Array, Pullback]:
        earlier, ramp = self.solution, self.gradual
        density = ramp.density(shaped[0], self.progress) if ramp else shaped
        guesses = earlier.states if earlier else None
        # The first solve probes the solver's tolerance.
        rough = self._is_gliding and earlier is not None
        states = self.equilibrium.solve(density, self._penalty_and_sharpness[0], guesses, rough=rough)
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
        tightening.bridge_cracks(states, self.responses.stress_keys, self.layout)
        exact = [one.exact for one in readings]
        self.solution = Solution(
            density,
            states.penalty,
            states.vectors,
            states.further,
            [one.value for one in states.compliances],
            exact,
            len(limits),
            self._trust(states, exact),
            tuple(one.price for one in readings[1:]),
            states.lessons,
        )
        gradients = np.array([one.gradient for one in readings])
        return np.array([one.value for one in readings]), lambda seed: np.tensordot(seed, gradients, 1)

    def _trust(self, states: States, exact: list[float]) -> float | None:
        if self.gradual:
            return self.gradual.trust(states, max(exact[1:]))
        return glide.trust(self.settings, self._penalty_and_sharpness[1]) if self._is_gliding else None

    def _with_volume_penalty(self, objective: Reading, density: Array) -> Reading:
        if (weight := self.settings.volume_penalty) is None or self.settings.volume_fraction is None:
            return objective
        excess = self.part.ranks.dot(self.volumes, density) - self.settings.volume_fraction
        return Reading(
            (objective.value + weight * excess**2) / 2, objective.gradient / 2 + weight * excess * self.volumes
        )

    def _above_floor(self, x: Array) -> tuple[Array, Pullback]:
        room = 1 - self.learned.get("floor", 0.0)
        return tightening.above_floor(x, self.learned), lambda seed: room * seed

    def tightened(self, misses: list[tightening.Miss], done: int, x: Array) -> tuple[Array, Moments]:
        """As in `tightening`, for the last solve."""
        for miss in misses:
            self.part.note(f"{miss.key}: a verified part missed this limit, so the optimizer has tightened it.")
        x, lessons = tightening.tightened(misses, done, x, self.solved, self.learned, self.layout)
        return x, lessons | (FRESH if self.gradual else {})

    def prepare_test(self, x: Array) -> None:
        """The first stage with a projection. A sharp one would turn a random point into floating islands."""
        self.stage = next((stage for stage, (_, sharpness) in enumerate(self.schedule) if sharpness), self.stages - 1)
        if self.ramp:
            self.stage, self.progress, self.learned = 0, TESTED_AT, {}
        if self.responses.stress_keys:
            # Far below its limit a stress has no penalty, and so no gradient to test.
            self.evaluate(x)
            factors = {
                key: 0.95 / (self.part.ranks.max(self.solved.further[key]) or 1.0) for key in self.responses.stress_keys
            }
            self.learned = {f"{key}.{name}": one for key, one in factors.items() for name in ("raised", "raising")}

    def design(self) -> Fields:
        return Fields(cells={"density": self.solved.density.clip(0, 1)})

    def spread(self, name: str, vector: Array) -> Fields:
        return Fields(cells={name: vector})

    def _outcome(self) -> Outcome:
        return Outcome(self.solved, self.equilibrium, self.layout, self.responses.objective)

    def fields(self) -> Fields:
        outcome = self._outcome()
        fields, variables = outcome.fields(), self.functional.controls[0].tape_value().array
        # Before filter and projection: what a later run starts from.
        to_design = self._above_floor if self.settings.volume_penalty is None else self._from_tanh
        fields.cells["design"], self._peaks = to_design(variables)[0], outcome.peaks(fields)
        return fields

    def limited(self) -> list[float]:
        return self.solved.limited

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
        outcome = self._outcome()
        metrics = outcome.metrics(self._peaks)
        self.extra_solves += outcome.solves
        return metrics
