"""Runs the shape stage on a finished layout, and verifies its part until that holds.

The optimizer works in stages, between which the penalties adapt. Once they have settled, the part is verified. Where
that finds more than the stage has seen, the next stages allow for it.
"""

import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from math import inf
from pathlib import Path
from typing import Any

import numpy as np

from lgf_fem.core.errors import BrokenPart, SolveError
from lgf_fem.core.notes import Note
from lgf_fem.core.ranks import Ranks
from lgf_fem.optim.context import Adaptive
from lgf_fem.optim.continuation.restarted import Restarted
from lgf_fem.optim.driver import Driver
from lgf_fem.optim.flow.auto import Auto
from lgf_fem.optim.flow.path import ReducedPath
from lgf_fem.optim.optimizers.adam import Adam
from lgf_fem.optim.state import StoppingCriteria
from lgf_fem.problems.shape.model import Anchor, Layout, ShapeModel
from lgf_fem.problems.shape.relief import LayoutStress
from lgf_fem.problems.shape.resolution import spacing_for
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.results import checkpoint, tables
from lgf_fem.results.destination import Destination
from lgf_fem.results.inventory import SHAPE, SHAPE_CHECKPOINTS, SHAPE_HISTORY, SHAPING, Inventory
from lgf_fem.results.shape import Shape
from lgf_fem.runtime import memory
from lgf_fem.runtime.child import KernelFailure, KernelStalled
from lgf_fem.solid.records import Overload
from lgf_fem.study.config.settings import Study
from lgf_fem.study.part.design import Design
from lgf_fem.study.run.callback import Callback
from lgf_fem.study.run.recorder import next_checkpoint

# Verifies a shape, in a trial or not. Returns what verify.json holds, and the limits that the part exceeds.
type Verify = Callable[[Shape, bool], tuple[dict[str, Any], dict[str, Overload]]]


@dataclass(frozen=True)
class Schedule:
    # A stage ends once its last `window` solves have gained less than this share, or after the most solves.
    min_gain: float = 0.003
    window: int = 6
    max_first_solves: int = 20
    max_solves: int = 12
    # The first verification waits for at least and at most so many stages. Each further one adds some to the most.
    min_stages: int = 3
    max_stages: int = 4
    further_stages: int = 1
    max_verifications: int = 8
    # A layout that exceeds a limit by more than this share leaves little hope, and gets only so many.
    hopeless_violation: float = 0.2
    hopeless_verifications: int = 2
    # Adam's step in cells, in the first stage and later; and its eps, in the worth of a cell.
    first_rate: float = 0.05
    rate: float = 0.015
    eps: float = 0.005


# By dimension. Solves are cheap in 2D, and its slender members have farther to go.
SCHEDULES = {
    2: Schedule(min_gain=0.0005, max_first_solves=200, max_solves=24, max_stages=10, further_stages=4),
    3: Schedule(),
}
# A study without limits keeps its layout if the shape's cells would be larger than this share of the filter radius.
MAX_SPACING = 0.75
_GROOVES = (
    "A sharp inner corner of the design space is highly stressed, so the part gets a relief groove there. That can add "
    "much mass. A fillet in the design space avoids it; so does `except`, which leaves the corner's stress unjudged."
)


def shape_and_verify(
    study: Study, destination: Destination, verify: Verify, ranks: Ranks, callback: Callback
) -> dict[str, Any] | Note | None:
    """The last verification; or why the part must be cut from the layout as it is; or None if the run was stopped."""
    folder = destination.folder
    saved = ranks.on_root(lambda: _saved(folder, callback))
    settings, layout = ranks.on_root(lambda: _layout_in(folder), slow=True)
    spacing = saved.settings["spacing"] if saved else _spacing(layout, ranks, callback)
    if not settings.needs_verification and spacing > MAX_SPACING * settings.radius_on(layout.density.cell):
        return Note("The layout is too fine for the shape stage, so the part is cut from it as it is.")
    memory.keep_freed()
    try:
        stage = _ShapeStage(study, ShapeModel(settings, layout, spacing, ranks), destination, callback, saved)
        if stage.model.has_grooves:
            callback.say(_GROOVES)
        stage.optimize()
        return _verified_until_it_holds(stage, verify)
    except (BrokenPart, SolveError, KernelFailure, KernelStalled) as error:
        if ranks.on_root(lambda: SHAPE in Inventory.of(folder).names):
            raise SolveError(f"The shape stage cannot go on, so its earlier part stays: {error}") from None
        return Note.warning(f"The shape stage could not make a part, so this one is cut from the layout: {error}")


def _spacing(layout: Layout, ranks: Ranks, callback: Callback) -> float:
    spacing, wanted = (spacing_for(layout.density, free) for free in (memory.available_to(ranks), inf))
    if spacing > wanted:
        callback.say(f"With more free memory, the shape would have cells of {wanted:.3g}, and might be better.")
    return spacing


def _verified_until_it_holds(stage: "_ShapeStage", verify: Verify) -> dict[str, Any] | None:
    while not stage.ranks.any(stage.callback.stop):
        verified, overloads = verify(stage.shape, stage.may_go_on)
        if verified["mesh"] is None:
            raise BrokenPart(" ".join(verified["failures"]))
        if not overloads or not stage.may_go_on:
            return verified
        stage.callback.say(f"Part {stage.attempt} of at most {stage.max_attempts} falls short:")
        for failure in verified["failures"]:
            stage.callback.say(f"  - {failure}")
        stage.allow_for(overloads)
        stage.optimize()
    return None


def _saved(folder: Path, callback: Callback) -> checkpoint.Checkpoint | None:
    Inventory.of(folder).require_free(SHAPING)
    try:
        saved = checkpoint.load(folder, SHAPE_CHECKPOINTS)
    except checkpoint.AllDamaged:
        callback.say("The shape's checkpoints are damaged, so it begins again from the layout.")
        return None
    for name in saved.damaged if saved else []:
        callback.say(f"{name} is damaged; using the checkpoint before it.")
    return saved


def _fits(saved: checkpoint.Checkpoint, signature: list[float]) -> bool:
    """Its variables are changes to a first shape, which is not stored. Another machine may round that differently."""
    count, *means = saved.settings["signature"]
    return count == signature[0] and np.allclose(means, signature[1:], rtol=1e-3, atol=0)


def _layout_in(folder: Path) -> tuple[Topology, Layout]:
    """The problem is the run's, with its defaults and with what its mesh file has added."""
    design = Design(folder)
    settings, fields, stress = design.analysable(), design.fields, None
    if settings.limits_stress:
        stress = LayoutStress(fields.grid.points[fields.grid.cells].mean(axis=1), fields.cell_values("von_mises"))
    objective, metrics = design.run.summary["objective"], design.run.summary["metrics"]
    violation = metrics.get("constraint_violation", 0.0)
    guarded = metrics.get("guarded_buckling_factor", 0.0)
    return settings, Layout(design.design_space, design.density, objective, stress, violation, guarded)


class _ShapeStage:
    def __init__(
        self,
        study: Study,
        model: ShapeModel,
        destination: Destination,
        callback: Callback,
        saved: checkpoint.Checkpoint | None,
    ) -> None:
        self.study, self.model, self.destination, self.callback = study, model, destination, callback
        self.ranks, self.folder, self.schedule = model.ranks, destination.folder, SCHEDULES[model.grid.dimension]
        criteria = StoppingCriteria(study.shape.max_solves, max_backtracks=3)
        flow = study.flow.build() and Auto()
        self.driver = Driver(model.start, model.domain, self._optimizer(0), flow, criteria, Restarted())
        path = ReducedPath.starting_at(model.start)
        settings: dict[str, Any] = {"spacing": model.grid.spacing, "signature": model.signature}
        self.progress = checkpoint.Progress(settings, {}, self.driver.state, path, [])
        self._newest_is_whole = not (saved and saved.damaged)
        if saved is not None and not _fits(saved, settings["signature"]):
            callback.say("The shape's checkpoint is of another version of this stage, so it begins again.")
        elif saved is not None:
            self.progress = self.ranks.on_each(lambda: saved.progress(model.ids))
            self.driver.state, self.driver.began = self.progress.state, time.perf_counter() - self.progress.seconds
            callback.say(f"Resuming the shape after solve {len(self.driver.state.history)}.")
        self.checkpoint_due = time.perf_counter()

    def _optimizer(self, stage: int) -> Adam:
        rate = self.schedule.rate if stage else self.schedule.first_rate
        return Adam(rate, eps=self.schedule.eps * self.model.cell_worth)

    @property
    def shape(self) -> Shape:
        solution = self.model.solution
        assert solution is not None
        return Shape(solution.level_set, solution.figures | {"solves": len(self.driver.state.history)})

    @property
    def _has_budget(self) -> bool:
        return self.driver.criteria.exhausted(self.driver.state) is None

    @property
    def attempt(self) -> int:
        """The number of the part that is verified next."""
        return self.driver.state.continuation.reopenings + 1

    @property
    def max_attempts(self) -> int:
        is_hopeless = self.model.layout.violation > self.schedule.hopeless_violation
        return self.schedule.hopeless_verifications if is_hopeless else self.schedule.max_verifications

    @property
    def may_go_on(self) -> bool:
        return self._has_budget and self.attempt < self.max_attempts

    def allow_for(self, overloads: dict[str, Overload]) -> None:
        self._next_stage([*self.model.following(overloads, self.attempt), Anchor(self.driver.result.x)], reopens=True)

    def optimize(self) -> None:
        """Until the shape is ready to be verified, or the run is stopped. The model is left at the best shape."""
        callback, state = self.callback, self.driver.state
        callback.catch_signals()
        with self.destination.claimed(self.ranks):
            self.ranks.on_root(self._open)
            callback.begin_shape(self.model.grid.spacing, len(self.model.engine.cut.cells), len(state.history))
            try:
                self._run_stage()
                while not self.ranks.any(callback.stop) and not self._is_ready():
                    self._next_stage(self.model.following())
                    self._run_stage()
            finally:
                callback.end()
            self._save()

    def _open(self) -> None:
        Inventory.of(self.folder).enter("run", SHAPING)
        tables.write_history(self.folder, self.driver.state.history, SHAPE_HISTORY)

    def _is_ready(self) -> bool:
        now, solution = self.driver.state.continuation, self.model.solution
        assert solution is not None
        most = self.schedule.max_stages + now.reopenings * self.schedule.further_stages
        if not self._has_budget or now.stage + 1 >= most:
            return True
        return now.stage + 1 >= self.schedule.min_stages and solution.is_settled

    def _next_stage(self, updates: list[Adaptive], *, reopens: bool = False) -> None:
        driver, now = self.driver, self.driver.state.continuation
        following = replace(now, stage=now.stage + 1, reopenings=now.reopenings + reopens)
        # Should the stage keep no solve, its result is still the shape that the model has.
        driver.state.current = driver.result
        driver.restart(driver.result.x, following, updates=updates)

    def _is_stage_over(self) -> bool:
        state = self.driver.state
        rows = state.history[state.continuation.began[0] :]
        most = self.schedule.max_solves if state.continuation.stage else self.schedule.max_first_solves
        if len(rows) >= most:
            return True
        earlier = [row.objective for row in rows[: -self.schedule.window] if row.kind != "rejected"]
        scale = self.model.worth * self.model.first_volume
        return len(earlier) > 1 and min(earlier) - self.driver.result.objective < self.schedule.min_gain * scale

    def _run_stage(self) -> None:
        """A step that fails only ends the stage, at the best shape so far."""
        driver, state = self.driver, self.driver.state
        driver.optimizer, driver.failure = self._optimizer(state.continuation.stage), None
        before = [sample.x for sample in (state.current, state.best) if sample is not None and not self.model.solution]
        if not self._is_stage_over():
            with closing(driver.run(self.model)) as records:
                for record in records:
                    self.ranks.on_root(lambda: tables.append_history(self.folder, record, SHAPE_HISTORY))  # noqa: B023
                    self.callback.solved(record)
                    if self.ranks.any(time.perf_counter() >= self.checkpoint_due):
                        self._save()
                    if self.ranks.any(self.callback.stop) or self._is_stage_over():
                        break
        # A resumed run may end a stage on a shape from before, which this process has not solved.
        if any(driver.result.x is x for x in before):
            self.model.evaluate(driver.result.x, driver.result.context)

    def _save(self) -> None:
        began = time.perf_counter()
        self.progress.seconds = began - self.driver.began
        ids, is_whole = self.model.ids, self._newest_is_whole
        checkpoint.save(self.folder, self.progress, ids, self.ranks, SHAPE_CHECKPOINTS, keep_newest=is_whole)
        self._newest_is_whole = True
        self.checkpoint_due = next_checkpoint(began, self.study.output.checkpoint_seconds)
