"""SIMP topology optimization (Bendsoe and Sigmund, 2003).

    minimize  response(u)   over  0 <= x <= 1,   with   mean(density) = volume fraction,
    density = project(filter(x)),     K(density) u = f,     modulus = contrast + (1 - contrast) density^p.

With a volume penalty it is the form of Norman et al.:  x = (1 + tanh a) / 2  for free variables a, and

    minimize  response(u) / 2 + volume_penalty (mean(density) - volume fraction)^2 / 2.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from lgf_fem.backends.mesh import Mesh
from lgf_fem.backends.settings import SolverSettings
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array
from lgf_fem.geometry.settings import MeshSettings
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.records import Moments
from lgf_fem.optim.tape import Pullback, Stage, record
from lgf_fem.physics.elasticity import Physics
from lgf_fem.physics.equilibrium import Equilibrium, States
from lgf_fem.physics.response_value import ResponseValue
from lgf_fem.physics.supports import cut_short
from lgf_fem.physics.vibration import require_every_mode
from lgf_fem.problems.base import Defaults, Fields, Segment
from lgf_fem.problems.density import accelerated
from lgf_fem.problems.density.density_map import DensityMap
from lgf_fem.problems.density.gradual import FRESH
from lgf_fem.problems.density.model import DesignModel
from lgf_fem.problems.engines import engine_for, load_mesh
from lgf_fem.problems.topology import coarse, tightening
from lgf_fem.problems.topology.outcome import Outcome, Solution
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.responses import Responses
from lgf_fem.responses.feasibility import feasibility_notes
from lgf_fem.runtime import memory

if TYPE_CHECKING:
    from lgf_fem.backends.assembled.mesh import DistributedMesh
    from lgf_fem.backends.voxel.mesh import VoxelMesh


class TopologyModel(DesignModel[Solution]):
    settings: Topology
    # A step can leave a load on all but void cells, which no iterative solver takes. Half of that step does not.
    max_backtracks = 2

    def __init__(self, settings: Topology, mesh: "DistributedMesh | VoxelMesh", solver: SolverSettings) -> None:
        self.engine = engine = engine_for(mesh, solver)
        self.is_direct = solver.method == "direct"
        self.physics = physics = Physics(settings, engine)
        # Found with the fields, and given with the metrics.
        self._peaks: dict[str, float] = {}
        density_map = DensityMap(
            settings, engine, physics.mirrors, *physics.attached_cells(), loaded_nodes=physics.loaded_nodes()
        )
        self.equilibrium = Equilibrium(physics)
        self.responses = Responses(self.equilibrium)
        super().__init__(density_map)
        # A limit means something else at another penalty, and on another grid.
        is_plain = not (self.gradual or settings.constraints) and settings.volume_penalty is None
        # Under its own weight, a design that is sharpened quickly falls apart.
        is_plain &= all(case.body_force is None for case in physics.cases)
        self.may_glide = is_plain and settings.objective == "compliance" and settings.start is None
        stages: list[Stage] = [self.filter, self._shape, self._solve]
        if settings.objective == "mass":
            stages.insert(0, self._above_floor)
        if settings.volume_penalty is not None:
            self.defaults, self.domain = Defaults("adam", 200, 1e-4, 0.1), Domain(mesh.ranks, mass=self.domain.mass)
            self.start = np.arctanh(np.clip(2 * self.start - 1, -0.998, 0.998))
            stages.insert(0, self._from_tanh)
        self.functional = record(self.start, mesh.ranks, *stages)
        engine.ready()
        memory.release()

    def legs(self, levels: int) -> list[Segment]:
        return accelerated.legs(self.settings, self.mesh.dimension, levels)

    def _glided(self, progress: float) -> tuple[float, float]:
        return accelerated.at(self.settings, progress)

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
        settings = self.settings
        self.mesh.notes.add(*cut_short(settings, self.engine))
        if settings.vibrates:
            require_every_mode(self.physics)
            self._require_masses_held()
        if not settings.needs_material:
            return
        self.extra_solves += 1
        states = self.equilibrium.solve(
            self.gradual.uniform(1.0, 1.0) if self.gradual else 1.0 * ~self.density_map.void, 3.0, None
        )
        self._require_carried(states)
        self.mesh.notes.add(*feasibility_notes(settings, self.responses.bounded(states)))

    def _require_masses_held(self) -> None:
        in_void = self.engine.spread(1.0 * ~self.density_map.void) == 0
        for index, masses in enumerate(self.physics.loads.masses):
            if self.mesh.ranks.any(masses[in_void]):
                raise InputError(
                    f"problem.masses[{index}]: some of it lies in the void, where nothing can hold it. Move it."
                )

    def _require_carried(self, states: States) -> None:
        if not self.physics.thermal and self.mesh.ranks.any(self.density_map.void):
            states.require_carried(
                self.density_map.void, "problem.manufacturing" if self.density_map.rules else "problem.void"
            )

    def _from_tanh(self, a: Array) -> tuple[Array, Pullback]:
        x = np.where(self.density_map.free, (1 + np.tanh(a)) / 2, self.density_map.solid)
        return x, lambda seed: seed * 2 * x * (1 - x)

    def _solve(self, shaped: Array) -> tuple[Array, Pullback]:
        earlier, density = self.solution, self._density(shaped)
        guesses = earlier.states if earlier else None
        # The first solve probes the solver's tolerance.
        rough = self._is_gliding and earlier is not None
        states = self.equilibrium.solve(density, self._penalty_and_sharpness[0], guesses, rough=rough)
        states.guesses = earlier.further if earlier else {}
        states.progress, states.learned = self.progress, self.learned
        if earlier is None:
            self._require_carried(states)
        objective = self._with_volume_penalty(self.responses.objective(states), density)
        limits = [one.excess() for one in self.responses.bounded(states)]
        self.equilibrium.stiffness.release()
        posed, output = self._pose(shaped, density, objective, limits)
        tightening.bridge_cracks(states, self.responses.stress_keys, self.density_map)
        self.solution = Solution(
            **vars(replace(posed, lessons=states.lessons | posed.lessons)),
            states=states.vectors,
            further=states.further,
            compliances=[one.value for one in states.compliances],
        )
        return output

    def _with_volume_penalty(self, objective: ResponseValue, density: Array) -> ResponseValue:
        if (weight := self.settings.volume_penalty) is None or self.settings.volume_fraction is None:
            return objective
        excess = self.mesh.ranks.dot(self.volumes, density) - self.settings.volume_fraction
        return ResponseValue(
            (objective.value + weight * excess**2) / 2, objective.gradient / 2 + weight * excess * self.volumes
        )

    def _above_floor(self, x: Array) -> tuple[Array, Pullback]:
        span = 1 - self.learned.get("floor", 0.0)
        return tightening.above_floor(x, self.learned), lambda seed: span * seed

    def tightened(self, misses: list[tightening.Miss], done: int, x: Array) -> tuple[Array, Moments]:
        """As in `tightening`, for the last solve."""
        for miss in misses:
            self.mesh.notes.info(f"{miss.key}: a verified part missed this limit, so the optimizer has tightened it.")
        x, lessons = tightening.tightened(misses, done, x, self.solved, self.learned, self.density_map)
        return x, lessons | (FRESH if self.gradual else {})

    def prepare_test(self, x: Array) -> None:
        super().prepare_test(x)
        if self.responses.stress_keys:
            # Far below its limit a stress has no penalty, and so no gradient to test.
            self.evaluate(x)
            factors = {
                key: 0.95 / (self.mesh.ranks.max(self.solved.further[key]) or 1.0) for key in self.responses.stress_keys
            }
            self.learned = {f"{key}.{name}": one for key, one in factors.items() for name in ("raised", "raising")}

    def _outcome(self) -> Outcome:
        return Outcome(self.solved, self.equilibrium, self.density_map, self.responses.objective)

    def fields(self) -> Fields:
        outcome = self._outcome()
        fields = outcome.fields()
        # Before filter and projection: what a later run starts from.
        to_design = self._above_floor if self.settings.volume_penalty is None else self._from_tanh
        fields.cells["design"], self._peaks = to_design(self._variables)[0], outcome.peaks(fields)
        return fields

    def totals(self) -> list[tuple[str, Array, Array]]:
        """Weight counts as that of the study's share of material, spread evenly."""
        physics, found = self.physics, []
        for case in [] if physics.thermal else physics.cases:
            force, moment = case.force, case.moment
            if case.body_force is not None:
                material = np.full(len(self.mesh.cell_ids), self.settings.volume_fraction or 1.0)
                more = physics.loads.totals(case.body_force.nodal(material))
                force, moment = force + more[0], moment + more[1]
            found.append((case.name, force, moment))
        return found

    def metrics(self) -> dict[str, float]:
        outcome = self._outcome()
        metrics = outcome.metrics(self._peaks)
        self.extra_solves += outcome.solves
        return metrics
