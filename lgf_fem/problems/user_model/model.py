"""The design side of a topology study, around the user's own physics."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lgf_fem.backends.assembled.engine import MeshEngine
from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.settings import SolverSettings
from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.ranks import Array
from lgf_fem.optim.records import Sample
from lgf_fem.optim.tape import Pullback, record
from lgf_fem.physics.response_value import ResponseValue
from lgf_fem.physics.symmetry import symmetry_planes
from lgf_fem.problems.base import FEASIBILITY_TOL, Fields, Segment
from lgf_fem.problems.density.density_map import DensityMap
from lgf_fem.problems.density.formulation import Formulation
from lgf_fem.problems.density.inspection import inspect
from lgf_fem.problems.density.model import DesignModel
from lgf_fem.problems.user_model import accelerated, prechecks
from lgf_fem.problems.user_model.fields import UserFields
from lgf_fem.problems.user_model.mesh_copy import MeshCopy
from lgf_fem.problems.user_model.physics import HALVINGS, UserPhysics
from lgf_fem.problems.user_model.replay import Replay
from lgf_fem.problems.user_model.settings import Functional

# A resumed model is another if its objective has changed by this share of its size. Solvers' tolerances are finer.
CHANGED = 2e-3
# Cut at 1/2, a design leans on grey cells if its objective is worse by this share of its size.
LEANS = 0.05
# It has fallen apart if the objective is worse by this many times its size.
APART = 9.0


class UserModel(DesignModel[Formulation]):
    settings: Functional
    max_backtracks, least_glide = 4, 60
    # Longer steps make models swing that are further from linear than a compliance.
    glide_trust = 0.1

    def __init__(
        self,
        settings: Functional,
        replay: Replay,
        mesh_copy: MeshCopy,
        mesh: DistributedMesh,
        fields: Mapping[str, Any],
    ) -> None:
        self.replay, engine = replay, MeshEngine(mesh, SolverSettings())
        self.physics = UserPhysics(settings, replay, mesh_copy, mesh, self._count)
        mirrors = [mirror for mirror, _ in symmetry_planes(settings, engine)]
        nowhere = np.zeros(len(mesh.cell_ids), dtype=bool)
        super().__init__(DensityMap(settings, engine, mirrors, nowhere, [], on_nodes=self.physics.on_nodes))
        # With nothing but the sharpness to raise, a glide ends on worse designs than the stages do.
        is_free = not (self.gradual or settings.constraints) and settings.start is None
        self.may_glide = is_free and bool(settings.parameters)
        self.user_fields = UserFields(replay.states(), fields, mesh_copy, mesh)
        # Of the last solve that was kept: the size of the objective, and the values of the constraints.
        self._size, self._constrained = 0.0, list[float]()
        self.functional = record(self.start, mesh.ranks, self.filter, self._shape, self._solve)
        self._test_was_skipped = False
        engine.ready()

    def _count(self, solves: int) -> None:
        self.extra_solves += solves

    def _solve(self, shaped: Array) -> tuple[Array, Pullback]:
        density = self._density(shaped)
        # A forecast that Newton's method cannot reach is not worth more solves.
        halvings = 0 if self.is_forecast else HALVINGS
        objective, *further = self.physics.readings(density, self._penalty_and_sharpness[0], halvings)
        limits, scales = self._excesses(further)
        self.solution, output = self._pose(shaped, density, objective, limits)
        self.solution.lessons.update(scales)
        # A constant in the objective must neither hide a change, nor make every change seem large.
        by_slope = self.mesh.ranks.dot(np.abs(objective.gradient), density) / 3
        self._size = float(np.clip(abs(objective.value), by_slope / 10, by_slope)) or abs(objective.value)
        self._constrained = [one.value for one in further]
        return output

    def _reach(self, reading: ResponseValue) -> float:
        """The most that a number moves, to first order, if each free density changes by a third."""
        return self.mesh.ranks.sum(np.abs(reading.gradient) * self.density_map.carrier.free) / 3

    def _excesses(self, further: list[ResponseValue]) -> tuple[list[ResponseValue], dict[str, float]]:
        """As shares of their limits. A limit of 0 takes its scale from the first solve, and that is to be learned."""
        excesses, scales = [], {}
        for index, (reading, allowed) in enumerate(zip(further, self.settings.constraints, strict=True)):
            key = f"constraints[{index}].scale"
            scales[key] = float(self.learned.get(key, max(abs(reading.value), self._reach(reading)) or 1.0))
            for sign, limit in ((1, allowed.high), (-1, allowed.low)):
                if limit is not None:
                    factor = sign / (abs(limit) or scales[key])
                    excesses.append(reading.times(factor, plus=-factor * limit))
        return excesses, scales

    def legs(self, levels: int) -> list[Segment]:
        return accelerated.legs(self.settings)

    def _glided(self, progress: float) -> tuple[float, float]:
        return accelerated.at(self.settings, progress)

    def snapshot(self) -> Any:
        return super().snapshot(), self.physics.snapshot(), self._size, self._constrained

    def restore(self, snapshot: Any) -> None:
        own, users, self._size, self._constrained = snapshot
        super().restore(own)
        self.physics.restore(users)

    def precheck(self) -> None:
        uniform = np.full(
            len(self.density_map.carrier.volumes), np.clip(self.settings.volume_fraction or 0.5, 0.1, 0.9)
        )
        prechecks.require_same_as_recorded(self.physics)
        try:
            prechecks.require_true_gradients(self.physics, uniform, self.settings.penalty[1])
            prechecks.require_parameters_used(self.physics, uniform, self.settings.penalty[1])
        except SolveError:
            # Continuation may yet lead to a solution, so the test at the end decides.
            self._test_was_skipped = True

    def conclude(self, x: Array) -> None:
        density, penalty = self.solved.density.clip(0, 1), self.solved.penalty
        self.mesh.notes.add(
            *prechecks.final_failures(self.physics, density, penalty, was_skipped=self._test_was_skipped)
        )

    def take_up(self, sample: Sample) -> None:
        """The script is not in the checkpoint. So a resumed run refuses a model that gives another objective."""
        self.progress, self.learned = sample.progress, sample.learned
        self.extra_solves += 1
        objective, *excesses = self.evaluate(sample.x).values
        violation = max([0.0, *excesses])
        if abs(objective - sample.objective) > CHANGED * self._size + 1e-9 * abs(objective):
            change = f"had the objective {sample.objective:.6g}, and now has {objective:.6g}"
        elif abs(violation - sample.violation) > CHANGED * max(violation, 1.0):
            change = f"exceeded its limits by {sample.violation:.1%}, and now does by {violation:.1%}"
        else:
            return
        raise InputError(
            f"the model has changed: the design to resume {change}. Restore it, or start anew with --force."
        )

    def fields(self) -> Fields:
        self.replay.set_constants(self.settings.parameters_at(self.solved.penalty))
        self.replay.publish(self.user_fields.functions)
        users, fields = self.user_fields.now(), self.design()
        fields.cells |= {"design": self._variables} | users.cells
        fields.nodes |= ({"density": self.solved.density.clip(0, 1)} if self.physics.on_nodes else {}) | users.nodes
        return fields

    def metrics(self) -> dict[str, float]:
        ranks, solution, carrier = self.mesh.ranks, self.solved, self.density_map.carrier
        density, share = solution.density, carrier.share(solution.density)
        metrics = {
            "volume_fraction": share,
            "volume": share * ranks.sum(self.mesh.volumes),
            "greyness": carrier.greyness(density),
        }
        if self.settings.constraints:
            metrics |= {f"constraint_{index}": value for index, value in enumerate(self._constrained)}
            metrics["constraint_violation"] = violation = max(0.0, *solution.limited)
            if violation > FEASIBILITY_TOL:
                mend = "Loosen it, or allow more volume or solves."
                self.mesh.notes.fail(f"The design exceeds a limit of constraints by {violation:.1%}. {mend}")
        metrics["thresholded_volume_fraction"] = carrier.share(1.0 * (density >= 0.5))
        metrics |= self._thresholded()
        found, notes = inspect(self.density_map, self.design().cells["density"] >= 0.5)
        self.mesh.notes.add(*notes)
        return metrics | found

    def _thresholded(self) -> dict[str, float]:
        solution = self.solved
        remedies = "projection, " * (not self.settings.projection) + "more solves or a finer mesh"
        try:
            with self.physics.aside(1):
                objective, *further = self.physics.values(1.0 * (solution.density >= 0.5), solution.penalty)
        except SolveError as error:
            self.mesh.notes.fail(f"Cut at a density of 0.5, the design could not be analysed: {error}")
            return {}
        finally:
            self.replay.publish()
        loss = objective - solution.responses[0]
        if loss > APART * self._size:
            self.mesh.notes.fail(
                f"Cut at a density of 0.5, the design is far worse, and may fall apart. Try {remedies}."
            )
        elif loss > LEANS * self._size and self.settings.projection:
            self.mesh.notes.info("Cut at a density of 0.5, the design is over 5% worse: it leans on grey cells.")
        excesses = self._excesses([ResponseValue(value, np.zeros_like(solution.density)) for value in further])[0]
        if (excess := max([0.0, *(one.value for one in excesses)])) > FEASIBILITY_TOL:
            text = f"Cut at a density of 0.5, the design exceeds a limit of constraints by {excess:.1%}."
            self.mesh.notes.fail(f"{text} Try a limit with a margin, {remedies}.")
        cut = {f"thresholded_constraint_{index}": value for index, value in enumerate(further)}
        return {"thresholded_objective": objective} | cut
