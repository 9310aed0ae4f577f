"""The design side of a topology study, around the user's own physics."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lgf_fem.backends.assembled.engine import MeshEngine
from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.settings import SolverSettings
from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.ranks import Array
from lgf_fem.optim.context import Adaptive, Context
from lgf_fem.optim.records import Sample
from lgf_fem.optim.serialization import storable
from lgf_fem.physics.response_value import ResponseValue
from lgf_fem.physics.symmetry import symmetry_planes
from lgf_fem.problems.base import Fields
from lgf_fem.problems.density.density_map import DensityMap
from lgf_fem.problems.density.inspection import inspect
from lgf_fem.problems.density.model import DensityModel
from lgf_fem.problems.density.move_limits import DampedMoveLimit
from lgf_fem.problems.user_model import prechecks
from lgf_fem.problems.user_model.accelerated import UserRoute
from lgf_fem.problems.user_model.fields import UserFields
from lgf_fem.problems.user_model.mesh_copy import MeshCopy
from lgf_fem.problems.user_model.physics import MAX_HALVINGS, UserPhysics
from lgf_fem.problems.user_model.replay import Replay
from lgf_fem.problems.user_model.settings import UserModelSettings
from lgf_fem.responses.settings import FEASIBILITY_TOL

# These are shares of the objective's size. A resumed model may differ this much; solvers' tolerances are finer.
MAX_RESUMED_CHANGE = 2e-3
# Cut at 1/2, a design that loses more than this leans on grey cells.
MAX_CRISP_LOSS = 0.05
# One that loses more than this has fallen apart.
MAX_CONNECTED_LOSS = 9.0


@storable
@dataclass(frozen=True)
class ConstraintScale(Adaptive):
    """What a limit of 0 is measured by. It is taken from the first solve."""

    value: float


@dataclass(frozen=True)
class UserFigures:
    """What is kept of a solve: the size of the objective, and the value of each constrained functional."""

    size: float
    constrained: list[float]


class UserModel(DensityModel[UserFigures]):
    settings: UserModelSettings
    max_backtracks = 4
    has_dear_solves = True
    # Longer steps make models swing that are further from linear than a compliance.
    move_limit = DampedMoveLimit(largest=0.15)

    def __init__(
        self,
        settings: UserModelSettings,
        replay: Replay,
        mesh_copy: MeshCopy,
        mesh: DistributedMesh,
        fields: Mapping[str, Any],
    ) -> None:
        self.replay = replay
        engine = MeshEngine(mesh, SolverSettings())
        self.physics = UserPhysics(settings, replay, mesh_copy, mesh, self._count)
        mirrors = [mirror for mirror, _ in symmetry_planes(settings, engine)]
        no_cells = np.zeros(len(mesh.cell_ids), dtype=bool)
        has_continuation = settings.parameters or settings.projection
        may_accelerate = has_continuation and not settings.constraints and settings.start is None
        density_map = DensityMap(settings, engine, mirrors, no_cells, [], on_nodes=self.physics.on_nodes)
        super().__init__(density_map, UserRoute(settings) if may_accelerate else None)
        self.user_fields = UserFields(replay.states(), fields, mesh_copy, mesh)
        self.record_tape()
        self._test_was_skipped = False
        engine.ready()

    def _count(self, solves: int) -> None:
        self.extra_solves += solves

    def respond(
        self, density: Array, penalty: float, context: Context
    ) -> tuple[list[ResponseValue], list[Adaptive], UserFigures]:
        # A forecast that Newton's method cannot reach is not worth more solves.
        objective, *further = self.physics.responses(density, penalty, 0 if context.is_forecast else MAX_HALVINGS)
        scales = [self._scale(one, index, context) for index, one in enumerate(further)]
        # A constant in the objective must neither hide a change, nor make every change seem large.
        by_slope = self.mesh.ranks.dot(np.abs(objective.sensitivity), density) / 3
        size = float(np.clip(abs(objective.value), by_slope / 10, by_slope)) or abs(objective.value)
        figures = UserFigures(size, [one.value for one in further])
        return [objective, *self._violations(further, scales)], [*scales], figures

    def _scale(self, response: ResponseValue, index: int, context: Context) -> ConstraintScale:
        """Its value, or the most that it moves to first order if each free density changes by a third."""
        key = f"constraints[{index}]"
        change = self.mesh.ranks.sum(np.abs(response.sensitivity) * self.density_map.carrier.free) / 3
        return context.find(ConstraintScale, key) or ConstraintScale(max(abs(response.value), change) or 1.0, owner=key)

    def _violations(self, further: list[ResponseValue], scales: list[ConstraintScale]) -> Iterator[ResponseValue]:
        """As shares of their limits."""
        for response, limits, scale in zip(further, self.settings.constraints, scales, strict=True):
            for sign, limit in ((1, limits.high), (-1, limits.low)):
                if limit is not None:
                    factor = sign / (abs(limit) or scale.value)
                    yield response.times(factor, plus=-factor * limit)

    def snapshot(self) -> Any:
        return super().snapshot(), self.physics.snapshot()

    def restore(self, snapshot: Any) -> None:
        super().restore(snapshot[0])
        self.physics.restore(snapshot[1])

    def precheck(self) -> None:
        uniform = np.full(len(self.physics.ids), np.clip(self.settings.volume_fraction or 0.5, 0.1, 0.9))
        prechecks.require_same_as_recorded(self.physics)
        try:
            prechecks.require_true_gradients(self.physics, uniform, self.settings.penalty[1])
            prechecks.require_parameters_used(self.physics, uniform, self.settings.penalty[1])
        except SolveError:
            # Continuation may yet lead to a solution, so the test at the end decides.
            self._test_was_skipped = True

    def conclude(self, x: Array) -> None:
        density, penalty = self.solved.density.clip(0, 1), self.solved.penalty
        failures = prechecks.final_failures(self.physics, density, penalty, was_skipped=self._test_was_skipped)
        self.mesh.notes.add(*failures)

    def require_unchanged(self, sample: Sample) -> None:
        """The script is not in the checkpoint. So a resumed run refuses a model that gives another objective."""
        self.extra_solves += 1
        objective, *constraints = self.evaluate(sample.x, replace(sample.context, is_forecast=False)).values
        violation = max([0.0, *constraints])
        if abs(objective - sample.objective) > MAX_RESUMED_CHANGE * self.solved.states.size + 1e-9 * abs(objective):
            change = f"had the objective {sample.objective:.6g}, and now has {objective:.6g}"
        elif abs(violation - sample.violation) > MAX_RESUMED_CHANGE * max(violation, 1.0):
            change = f"exceeded its limits by {sample.violation:.1%}, and now does by {violation:.1%}"
        else:
            return
        advice = "Restore it, or start anew with --force."
        raise InputError(f"the model has changed: the design to resume {change}. {advice}")

    def fields(self) -> Fields:
        self.replay.set_constants(self.settings.parameters_at(self.solved.penalty))
        self.replay.publish(self.user_fields.functions)
        users, fields = self.user_fields.evaluate(), self.design()
        fields.cells |= {"design": self.solved_at[0]} | users.cells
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
            metrics |= {f"constraint_{index}": value for index, value in enumerate(solution.states.constrained)}
            metrics["constraint_violation"] = violation = max(0.0, *solution.violations)
            if violation > FEASIBILITY_TOL:
                advice = "Loosen it, or allow more volume or solves."
                self.mesh.notes.fail(f"The design exceeds a limit of constraints by {violation:.1%}. {advice}")
        metrics["thresholded_volume_fraction"] = carrier.share(1.0 * (density >= 0.5))
        metrics |= self._thresholded()
        found, notes = inspect(self.density_map, self.design().cells["density"] >= 0.5)
        self.mesh.notes.add(*notes)
        return metrics | found

    def _thresholded(self) -> dict[str, float]:
        solution, notes = self.solved, self.mesh.notes
        remedies = "projection, " * (not self.settings.projection) + "more solves or a finer mesh"
        try:
            with self.physics.trial(1):
                objective, *further = self.physics.values(1.0 * (solution.density >= 0.5), solution.penalty)
        except SolveError as error:
            notes.fail(f"Cut at a density of 0.5, the design could not be analysed: {error}")
            return {}
        finally:
            self.replay.publish()
        loss = objective - solution.evaluation.objective
        if loss > MAX_CONNECTED_LOSS * self.solved.states.size:
            notes.fail(f"Cut at a density of 0.5, the design is far worse, and may fall apart. Try {remedies}.")
        elif loss > MAX_CRISP_LOSS * self.solved.states.size and self.settings.projection:
            notes.info("Cut at a density of 0.5, the design is over 5% worse: it leans on grey cells.")
        cut_values = [ResponseValue(value, np.zeros_like(solution.density)) for value in further]
        scales = [self._scale(one, index, self.solved_at[1]) for index, one in enumerate(cut_values)]
        constraints = self._violations(cut_values, scales)
        if (violation := max([0.0, *(one.value for one in constraints)])) > FEASIBILITY_TOL:
            text = f"Cut at a density of 0.5, the design exceeds a limit of constraints by {violation:.1%}."
            notes.fail(f"{text} Try a limit with a margin, {remedies}.")
        cut = {f"thresholded_constraint_{index}": value for index, value in enumerate(further)}
        return {"thresholded_objective": objective} | cut
