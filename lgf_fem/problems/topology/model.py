"""SIMP topology optimization (Bendsoe and Sigmund, 2003).

    minimize  response(u)   over  0 <= x <= 1,   with   mean(density) = volume fraction,
    density = project(filter(x)),     K(density) u = f,     modulus = contrast + (1 - contrast) density^p.

With a volume penalty it is the form of Norman et al.:  x = (1 + tanh a) / 2  for free variables a, and

    minimize  response(u) / 2 + volume_penalty (mean(density) - volume fraction)^2 / 2.
"""

from typing import TYPE_CHECKING

import numpy as np

from lgf_fem.backends.mesh import Mesh
from lgf_fem.backends.settings import SolverSettings
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array
from lgf_fem.geometry.settings import MeshSettings
from lgf_fem.optim.context import Adaptive, Context
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.stages import Pullback, Stage
from lgf_fem.physics.elasticity import Elasticity
from lgf_fem.physics.equilibrium import Equilibrium, States, physics_of
from lgf_fem.physics.response_value import ResponseValue
from lgf_fem.physics.supports import cut_short
from lgf_fem.physics.vibration import require_every_mode
from lgf_fem.problems.base import Defaults, Fields
from lgf_fem.problems.density.density_map import DensityMap
from lgf_fem.problems.density.model import DensityModel
from lgf_fem.problems.topology import coarse
from lgf_fem.problems.topology.accelerated import StudyRoute
from lgf_fem.problems.topology.engines import engine_for, load_mesh
from lgf_fem.problems.topology.outcome import KeptStates, Outcome
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.responses.base import GUARD_KEY, Watched
from lgf_fem.responses.feasibility import feasibility_notes
from lgf_fem.responses.on_density import Responses
from lgf_fem.responses.stress import StressState
from lgf_fem.runtime import memory

if TYPE_CHECKING:
    from lgf_fem.backends.assembled.mesh import DistributedMesh
    from lgf_fem.backends.voxel.mesh import VoxelMesh


class TopologyModel(DensityModel[KeptStates]):
    settings: Topology
    # A step can leave a load on all but void cells, which no iterative solver takes. Half of that step does not.
    max_backtracks = 2

    def __init__(self, settings: Topology, mesh: "DistributedMesh | VoxelMesh", solver: SolverSettings) -> None:
        self.engine = engine = engine_for(mesh, solver)
        self.is_direct = solver.method == "direct"
        self.physics = physics = physics_of(settings, engine)
        # Found with the fields, and given with the metrics.
        self._peaks: dict[str, float] = {}
        loaded, held = physics.attached_cells()
        density_map = DensityMap(settings, engine, physics.mirrors, loaded, held, loaded_nodes=physics.loaded_nodes())
        self.equilibrium = Equilibrium(physics, vibrates=settings.vibrates)
        self.responses = Responses(self.equilibrium, settings)
        super().__init__(density_map, StudyRoute(settings, mesh.dimension) if settings.may_accelerate else None)
        self._before_filter: list[Stage] = []
        if settings.volume_penalty is not None:
            self._bounded, self.domain = self.domain, Domain(mesh.ranks, mass=self.domain.mass)
            self.defaults = Defaults("adam", 200, 1e-4, 0.1)
            self.start = _to_tanh(self.start)
            self._before_filter = [self._from_tanh]
        self.record_tape(*self._before_filter)
        engine.ready()
        memory.release()

    def start_from(self, design: Array) -> None:
        if self.settings.volume_penalty is None:
            super().start_from(design)
        else:
            self.start = _to_tanh(self._bounded.project(design))

    def _from_tanh(self, a: Array, context: Context) -> tuple[Array, Pullback]:
        x = np.where(self.density_map.free, (1 + np.tanh(a)) / 2, self.density_map.solid)
        return x, lambda seed: seed * 2 * x * (1 - x)

    def respond(
        self, density: Array, penalty: float, context: Context
    ) -> tuple[list[ResponseValue], list[Adaptive], KeptStates]:
        earlier = self.solution.states.solved if self.solution else None
        # Accelerated continuation moves on at once, so its solves may be rough. The first probes the tolerance.
        rough = context.progress < 1 and not self.settings.is_gradual and earlier is not None
        states = self.equilibrium.solve(density, penalty, earlier, context, rough=rough)
        if earlier is None:
            self._require_carried(states)
        responses = [self._with_volume_penalty(self.responses.objective(states), density)]
        responses += [one.violation() for one in self.responses.constraints(states)]
        self.equilibrium.release()
        compliances = [one.value for one in states.compliances]
        return responses, states.updates, KeptStates(states.solved, compliances, states.utilisation)

    def _with_volume_penalty(self, objective: ResponseValue, density: Array) -> ResponseValue:
        if (weight := self.settings.volume_penalty) is None or self.settings.volume_fraction is None:
            return objective
        excess = self.mesh.ranks.dot(self.volumes, density) - self.settings.volume_fraction
        sensitivity = objective.sensitivity / 2 + weight * excess * self.volumes
        return ResponseValue((objective.value + weight * excess**2) / 2, sensitivity)

    def coarsened(self, mesh: MeshSettings, level: int) -> "TopologyModel | None":
        if (found := coarse.coarser(mesh, self.settings, self.mesh, level)) is None:
            return None
        grid, settings = found
        # With a direct solver a resumed run is the uninterrupted one, so that holds on coarse boxes too.
        solver = SolverSettings(method="direct" if self.is_direct and grid.box else "auto")
        return TopologyModel(settings, load_mesh(grid, settings, solver, self.mesh.ranks), solver)

    def prolong(self, values: Array, finer: Mesh) -> Array:
        return coarse.prolong(self.density_map.site.whole, values, finer)

    def precheck(self) -> None:
        settings, notes = self.settings, self.mesh.notes
        notes.add(*cut_short(settings, self.engine))
        if settings.vibrates:
            require_every_mode(self.equilibrium.elasticity, "objective" if settings.goal.needs_modes else "constraints")
            self._require_masses_held()
        if settings.needs_material:
            self.extra_solves += 1
            states = self.equilibrium.solve(self.formulation.solid(), 3.0)
            self._require_carried(states)
            notes.add(*feasibility_notes(settings, self.responses.constraints(states), may_refuse=settings.is_gradual))

    def _require_masses_held(self) -> None:
        in_void = self.engine.spread(1.0 * ~self.density_map.void) == 0
        for index, masses in enumerate(self.physics.loads.masses):
            if self.mesh.ranks.any(masses[in_void]):
                text = "some of it lies in the void, where nothing can hold it. Move it."
                raise InputError(f"problem.masses[{index}]: {text}")

    def _require_carried(self, states: States) -> None:
        """Heat may pass through the void, which conducts a little."""
        void = self.density_map.void
        if isinstance(self.physics, Elasticity) and self.mesh.ranks.any(void):
            states.require_carried(void, "problem.manufacturing" if self.density_map.rules else "problem.void")

    def test_context(self, x: Array) -> Context:
        watched = [Watched(owner=key) for key in self.settings.held_constraints if key != GUARD_KEY]
        context = super().test_context(x).updated(*watched)
        if self.settings.limits_stress:
            # Far below its limit a stress has no penalty, and so no gradient to test.
            self.evaluate(x, context)
            for key, utilisation in self.solved.states.utilisation.items():
                factor = 0.95 / (self.mesh.ranks.max(utilisation) or 1.0)
                context = context.updated(StressState(correction=factor, owner=key))
        return context

    def totals(self) -> list[tuple[str, Array, Array]]:
        """Weight counts as that of the study's share of material, spread evenly."""
        physics, found = self.physics, []
        for case in physics.cases if isinstance(physics, Elasticity) else []:
            force, moment = case.force, case.moment
            if case.on_material:
                material = np.full(len(self.mesh.cell_ids), self.settings.volume_fraction or 1.0)
                more = physics.loads.totals(case.of_material(material))
                force, moment = force + more[0], moment + more[1]
            found.append((case.name, force, moment))
        return found

    def violations(self) -> list[float]:
        """Without that of the guard against buckling, which is last."""
        return self.solved.violations[: len(self.solved.violations) - self.settings.is_guarded]

    def _outcome(self) -> Outcome:
        return Outcome(self.solved, self.settings, self.equilibrium, self.density_map, self.responses)

    def fields(self) -> Fields:
        outcome = self._outcome()
        fields, (design, context) = outcome.fields(), self.solved_at
        for stage in self._before_filter:
            design = stage(design, context)[0]
        # Before filter and projection: what a later run starts from.
        fields.cells["design"], self._peaks = design, outcome.peaks(fields)
        return fields

    def metrics(self) -> dict[str, float]:
        outcome = self._outcome()
        metrics = outcome.metrics(self._peaks)
        self.extra_solves += outcome.solves
        return metrics


def _to_tanh(x: Array) -> Array:
    return np.arctanh(np.clip(2 * x - 1, -0.998, 0.998))
