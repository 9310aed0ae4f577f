"""The design side of a topology study, around the user's own physics."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from lgf_fem.adapters.functional import restore_tape, save_tape
from lgf_fem.core.errors import Doubt, InputError, SolveError
from lgf_fem.core.ranks import Array
from lgf_fem.core.state import Sample
from lgf_fem.engine import Mirror
from lgf_fem.fem.engine import MeshEngine
from lgf_fem.fem.part import Part
from lgf_fem.fem.tape import Pullback, record
from lgf_fem.problems.base import ALLOWANCE, Fields, Leg
from lgf_fem.problems.functional import glide
from lgf_fem.problems.functional.fields import UserFields
from lgf_fem.problems.functional.replay import Replay
from lgf_fem.problems.functional.settings import Functional
from lgf_fem.problems.functional.twin import Fetch, Twin
from lgf_fem.problems.topology.design.inspection import inspect
from lgf_fem.problems.topology.design.layout import Layout
from lgf_fem.problems.topology.design.model import DesignModel
from lgf_fem.problems.topology.design.reading import Posed, Reading
from lgf_fem.solvers.settings import SolverSettings

# The gradient is tested by central differences of this step, and doubted if it misses them by this share.
TEST_STEP, MISSED = 0.004, 0.02
# A resumed model is another if its objective has changed by this share of its size. Solvers' tolerances are finer.
CHANGED = 2e-3
# How often the way to a design may be halved for Newton's method.
HALVINGS = 3
# Cut at 1/2, the objective is worse by these shares of its size: for a note, and for a warning.
LEANS, APART = 0.05, 9.0


class FunctionalModel(DesignModel[Posed]):
    settings: Functional
    retreats, least_glide = 4, 60
    # Longer steps make models swing that are further from linear than a compliance.
    glide_trust = 0.1

    def __init__(self, settings: Functional, replay: Replay, twin: Twin, part: Part, fields: Mapping[str, Any]) -> None:
        self.replay, engine = replay, MeshEngine(part, SolverSettings())
        space = replay.density.function_space
        self.on_nodes = space.ufl_element().degree == 1
        nowhere = np.zeros(len(part.cell_ids), dtype=bool)
        super().__init__(Layout(settings, engine, _mirrors(settings, engine), nowhere, [], on_nodes=self.on_nodes))
        # With nothing but the sharpness to raise, a glide ends on worse designs than the stages do.
        is_free = not (self.gradual or settings.constraints) and settings.start is None
        self.may_glide = is_free and bool(settings.parameters)
        # For each entry of the control, the id of its cell or node.
        theirs = np.zeros(len(replay.density.x.array), dtype=np.int64)
        theirs[space.dofmap.list] = twin.corner_ids if self.on_nodes else twin.cell_ids[:, None]
        ours = part.node_ids[: part.owned] if self.on_nodes else part.cell_ids
        self._to_user = Fetch(ours, theirs, part.ranks)
        self._from_user = Fetch(theirs[: space.dofmap.index_map.size_local], ours, part.ranks)
        # The density and the penalty of the solution that the tape holds.
        as_taped = replay.functionals[0].controls[0].tape_value().x.array
        self._on_tape = self._from_user(as_taped).astype(float), settings.penalty[1]
        self.user_fields = UserFields(replay.states(), fields, twin, part)
        # Of the last solve that was kept: the size of the objective, and the values of the constraints.
        self._size, self._constrained = 0.0, list[float]()
        self.functional = record(self.start, part.ranks, self.filter, self._shape, self._solve)
        part.note(*replay.doubts)
        engine.ready()

    def _replayed(self, density: Array, penalty: float) -> list[float]:
        """If this fails, the tape stays as it was, and with it the start of Newton's method."""
        before = save_tape(self.replay.tape)
        self.replay.set_constants(self.settings.parameters_at(penalty))
        try:
            values = self.replay.values(self._to_user(density.clip(0, 1)))
        except SolveError:
            restore_tape(before)
            raise
        self._on_tape = density, penalty
        return values

    def _values(self, density: Array, penalty: float, halvings: int = HALVINGS) -> list[float]:
        """Where Newton's method cannot get there from its last solution, it goes by way of the middle."""
        last_density, last_penalty = self._on_tape
        try:
            return self._replayed(density, penalty)
        except SolveError:
            if self.is_forecast or not (halvings and self.replay.is_nonlinear):
                raise
        self.extra_solves += 2
        self._values((last_density + density) / 2, (last_penalty + penalty) / 2, halvings - 1)
        return self._values(density, penalty, halvings - 1)

    def _readings(self, density: Array, penalty: float) -> list[Reading]:
        values, gradients = self._values(density, penalty), self.replay.gradients()
        return [Reading(value, self._from_user(gradient)) for value, gradient in zip(values, gradients, strict=True)]

    def _solve(self, shaped: Array) -> tuple[Array, Pullback]:
        density = self._density(shaped)
        objective, *further = self._readings(density, self._penalty_and_sharpness[0])
        limits, scales = self._excesses(further)
        self.solution, output = self._pose(shaped, density, objective, limits)
        self.solution.lessons.update(scales)
        # A constant in the objective must neither hide a change, nor make every change seem large.
        by_slope = self.part.ranks.dot(np.abs(objective.gradient), density) / 3
        self._size = float(np.clip(abs(objective.value), by_slope / 10, by_slope)) or abs(objective.value)
        self._constrained = [one.value for one in further]
        return output

    def _reach(self, reading: Reading) -> float:
        """How far a number would move if a third of all densities changed by 1, which no shift of it alters."""
        return self.part.ranks.sum(np.abs(reading.gradient) * self.layout.carrier.free) / 3

    def _excesses(self, further: list[Reading]) -> tuple[list[Reading], dict[str, float]]:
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

    def legs(self, levels: int) -> list[Leg]:
        return glide.legs(self.settings)

    def _glided(self, progress: float) -> tuple[float, float]:
        return glide.at(self.settings, progress)

    def snapshot(self) -> Any:
        return super().snapshot(), save_tape(self.replay.tape), self._on_tape, self._size, self._constrained

    def restore(self, snapshot: Any) -> None:
        own, users, self._on_tape, self._size, self._constrained = snapshot
        super().restore(own)
        restore_tape(users)

    @contextmanager
    def _aside(self) -> Iterator[None]:
        """For solves that leave no trace."""
        snapshot = self.snapshot()
        try:
            yield
        finally:
            self.restore(snapshot)

    def vet(self) -> None:
        self._compare_with_record()
        self._test_gradients()

    def _compare_with_record(self) -> None:
        """The tape repeats each solve with the last values of whatever it does not track."""
        replay, recorded = self.replay, self.replay.recorded()
        if not np.all(np.isfinite(recorded)):
            return
        self.extra_solves += 1
        try:
            with self._aside():
                replayed = replay.values(self._to_user(self._on_tape[0]))
        except SolveError:
            return
        negligible = 1e-9 * max(map(abs, recorded))
        for name, was, now in zip(replay.names, recorded, replayed, strict=True):
            if abs(now - was) > MISSED * max(abs(was), abs(now)) > negligible:
                self.part.note(
                    Doubt(
                        f"The script computed {name} as {was:.6g}, and its tape gives {now:.6g}. Was a plain "
                        "Constant or array changed between solves, or since? All solves now see its last value. "
                        "Change a dolfinx_adjoint.Constant by dolfinx_adjoint.assign instead."
                    )
                )

    def _test_gradients(self) -> None:
        """They are wrong without a word if an adjoint solve is too rough."""
        ranks, penalty = self.part.ranks, self.settings.penalty[1]
        density = np.full(len(self.layout.carrier.volumes), np.clip(self.settings.volume_fraction or 0.5, 0.1, 0.9))
        try:
            with self._aside():
                self.extra_solves += 3
                readings = self._readings(density, penalty)
                step = TEST_STEP * np.sign(readings[0].gradient)
                ahead, behind = (self._values(density + sign * step, penalty) for sign in (1, -1))
        except SolveError as error:
            self.part.note(f"The gradient was not tested, since at a density of {ranks.max(density):g} {error}")
            return
        if not ranks.any(step):
            raise InputError("the functional's gradient is 0 everywhere. Check the model's loads.")
        for name, reading, high, low in zip(self.replay.names, readings, ahead, behind, strict=True):
            slope, seen = ranks.dot(reading.gradient, step), (high - low) / 2
            size = max(TEST_STEP * ranks.sum(np.abs(reading.gradient)), abs(seen))
            if abs(slope - seen) > MISSED * size:
                self.part.note(
                    Doubt(
                        f"The gradient of {name} misses its finite difference by {abs(slope - seen) / size:.0%}. "
                        "The model must be smooth and well posed, with tight petsc_options and adjoint_petsc_options."
                    )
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
            change = f"passed its limits by {sample.violation:.1%}, and now does by {violation:.1%}"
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
        fields.nodes |= ({"density": self.solved.density.clip(0, 1)} if self.on_nodes else {}) | users.nodes
        return fields

    def metrics(self) -> dict[str, float]:
        ranks, solution, carrier = self.part.ranks, self.solved, self.layout.carrier
        density, share = solution.density, carrier.share(solution.density)
        metrics = {
            "volume_fraction": share,
            "volume": share * ranks.sum(self.part.volumes),
            "greyness": carrier.greyness(density),
        }
        if self.settings.constraints:
            metrics |= {f"constraint_{index}": value for index, value in enumerate(self._constrained)}
            metrics["constraint_violation"] = violation = max(0.0, *solution.limited)
            if violation > ALLOWANCE:
                mend = "Loosen it, or allow more volume or solves."
                self.part.note(Doubt(f"The design passes a limit of constraints by {violation:.1%}. {mend}"))
        metrics["thresholded_volume_fraction"] = carrier.share(1.0 * (density >= 0.5))
        metrics |= self._thresholded()
        found, notes = inspect(self.layout, self.design().cells["density"] >= 0.5)
        self.part.note(*notes)
        return metrics | found

    def _thresholded(self) -> dict[str, float]:
        solution = self.solved
        remedies = "projection, " * (not self.settings.projection) + "more solves or a finer mesh"
        self.extra_solves += 1
        try:
            with self._aside():
                objective, *further = self._values(1.0 * (solution.density >= 0.5), solution.penalty)
        except SolveError as error:
            self.part.note(Doubt(f"Cut at a density of 0.5, the design could not be analysed: {error}"))
            return {}
        finally:
            self.replay.publish()
        loss = objective - solution.responses[0]
        if loss > APART * self._size:
            self.part.note(
                Doubt(f"Cut at a density of 0.5, the design is far worse, and may fall apart. Try {remedies}.")
            )
        elif loss > LEANS * self._size and self.settings.projection:
            self.part.note("Cut at a density of 0.5, the design is over 5% worse: it leans on grey cells.")
        excesses = self._excesses([Reading(value, np.zeros_like(solution.density)) for value in further])[0]
        if (excess := max([0.0, *(one.value for one in excesses)])) > LEANS:
            text = f"Cut at a density of 0.5, the design passes a limit of constraints by {excess:.0%}."
            self.part.note(Doubt(f"{text} Try {remedies}."))
        cut = {f"thresholded_constraint_{index}": value for index, value in enumerate(further)}
        return {"thresholded_objective": objective} | cut


def _mirrors(settings: Functional, engine: MeshEngine) -> list[Mirror]:
    """The user's model holds the conditions on these planes."""
    axes, mirrors = engine.part.frame.axes, []
    for index, plane in enumerate(settings.symmetry):
        if plane.axis not in axes or engine.end_nodes((axes.index(plane.axis), plane.position)) is None:
            raise InputError(f"symmetry[{index}]: the mesh does not end at {plane.letter} = {plane.position:.15g}.")
        mirrors.append((axes.index(plane.axis), plane.position))
    return mirrors
