"""Writes a run's folder while it goes on, and at its end."""

import time
from contextlib import suppress
from dataclasses import asdict
from math import isfinite
from typing import Any

import tomli_w

from lgf_fem.core.errors import SolveError
from lgf_fem.core.notes import Note, verdict_of
from lgf_fem.core.ranks import Array
from lgf_fem.core.version import __version__
from lgf_fem.optim.continuation.gradual import Gradual
from lgf_fem.optim.equations import FittedEquation
from lgf_fem.optim.flow.path import ReducedPath
from lgf_fem.optim.records import Record
from lgf_fem.optim.state import Status
from lgf_fem.problems.base import Fields
from lgf_fem.results import checkpoint, stored, tables, vtk
from lgf_fem.results.folder import write_text
from lgf_fem.results.forecasts import write_equations
from lgf_fem.results.series import Series
from lgf_fem.results.stored import UNFINISHED
from lgf_fem.runtime import memory
from lgf_fem.study.config.settings import Study
from lgf_fem.study.run.folder import RunFolder
from lgf_fem.study.run.grid_sequence import GridSequence

# By default a checkpoint follows the last after this many seconds, or this many times what that one took.
CHECKPOINT_SECONDS = 5.0
CHECKPOINT_RATIO = 100.0
# By default frames thin out: each waits for this factor more solves.
FRAME_GROWTH = 1.15
# modes.vtu shows so many modes of so many forecasts.
SHOWN_MODES = 4
SHOWN_FORECASTS = 8
_COMPLETE = (
    "The continuation is complete, and the design is feasible. A new run with a larger budget may gain a little."
)


def has_solved(history: list[Record], status: str | None) -> bool:
    """Whether a run may replace earlier results: it has taken a step on its own mesh, or has ended well there."""
    ends_well = status not in (None, Status.DIVERGED) and isfinite(history[-1].objective)
    return ends_well or sum(row.kind != "rejected" and not row.level for row in history) > 1


def next_checkpoint(began: float, chosen_seconds: float | None) -> float:
    """When it is due, after one that `began` then and has just been written."""
    now = time.perf_counter()
    usual = max(CHECKPOINT_SECONDS, CHECKPOINT_RATIO * (now - began))
    return now + (usual if chosen_seconds is None else chosen_seconds)


class Recorder:
    def __init__(self, target: RunFolder, study: Study, levels: GridSequence, progress: checkpoint.Progress) -> None:
        self.target, self.study, self.levels, self.progress = target, study, levels, progress
        self.folder = target.path
        self.model, self.driver = levels.own, levels.driver
        # The level that the reduced path is on.
        self.level = progress.state.continuation.level
        self.checkpoints_ended = False
        self.ranks = self.model.domain.ranks
        self.series = Series(self.folder, self.model.mesh, progress.frames)
        self.opened = False
        # Earlier results stay until this run `has_solved`. Until then its first frame waits here.
        self.replaces = self.ranks.on_root(target.replaces_results)
        self.waiting: tuple[int, Fields] | None = None
        # Whether checkpoint.npz is known to be whole, and so worth keeping as the one before.
        self.newest_is_whole = True
        self.checkpoint_due = time.perf_counter()

    def _open(self, *, changes: bool = True) -> None:
        def prepare() -> None:
            self.target.open(self.progress.frames, changes=changes)
            if not self.target.keeps_resolved:
                write_text(self.folder / stored.RESOLVED, tomli_w.dumps(self.study.model_dump(exclude_none=True)))
            tables.write_history(self.folder, self.progress.state.history)

        self.ranks.on_root(prepare)
        self.opened = True
        if self.waiting is not None:
            solve, design = self.waiting
            self.series.add(solve, design.cells, design.nodes)
            self.waiting = None

    def note(self, record: Record) -> None:
        driver, state = self.driver, self.progress.state
        assert state.current is not None
        with driver.timed("output"):
            if self.opened:
                self.ranks.on_root(lambda: tables.append_history(self.folder, record))
            elif not self.replaces or has_solved(state.history, driver.status):
                self._open()
            if record.level != self.level:
                self.level, self.progress.path = record.level, ReducedPath.starting_at(state.current.x)
            if record.kind != "rejected":
                self.progress.path.add(record.solve, state.current.x, self.ranks)
                if self._frame_is_due(record.solve):
                    self._frame(record.solve)
                if not self.progress.path.waiting:
                    memory.release()
        if self.opened and self.ranks.any(time.perf_counter() >= self.checkpoint_due):
            self.save()

    def _frame_is_due(self, solve: int) -> bool:
        every, last = self.study.output.every, max(self.series.solves, default=None)
        if self.waiting is not None:
            return False
        return every != 0 and (last is None or solve >= (last * FRAME_GROWTH if every is None else last + every))

    def _frame(self, solve: int) -> None:
        design = self.levels.design()
        if self.opened:
            self.series.add(solve, design.cells, design.nodes)
        else:
            self.waiting = solve, design

    @property
    def spares_earlier(self) -> bool:
        """Whether a stop now leaves the results that this run was to replace."""
        return not self.opened and self.replaces and self.target.destination.force

    def save_last(self) -> None:
        """Write the checkpoint that a resumed run will start from, and no later one."""
        if self.opened:
            self.save()
        self.checkpoints_ended = True

    def save(self) -> None:
        if self.checkpoints_ended:
            return
        began = time.perf_counter()
        self.progress.seconds = began - self.driver.began
        self.progress.notes = {note.text: note.severity for note in self.model.mesh.notes}
        with self.driver.timed("checkpoint"):
            ids = self.levels.present.ids
            checkpoint.save(self.folder, self.progress, ids, self.ranks, keep_newest=self.newest_is_whole)
        memory.release()
        self.newest_is_whole = True
        self.checkpoint_due = next_checkpoint(began, self.study.output.checkpoint_seconds)

    def finish(self) -> None:
        """The summary comes last: a folder that has one is complete."""
        driver, model, ranks, folder = self.driver, self.model, self.ranks, self.folder
        state, status = driver.state, driver.status or Status.STOPPED
        if not self.opened:
            if self.spares_earlier and status is Status.STOPPED:
                step = "step on the study's own mesh" if state.history[0].level else "step"
                raise KeyboardInterrupt(f"Stopped before the first {step}. The earlier results in {folder} are kept.")
            if self.replaces and not has_solved(state.history, status):
                cause = driver.failure or "no solve was left to try a shorter one."
                raise SolveError(f"The first step failed: {cause} The earlier results in {folder} are kept.")
            self._open(changes=not ranks.on_root(lambda: self.target.shows(len(state.history), status)))
        # Notes on the final design come after this checkpoint, since a resumed run ends on another.
        self.save()
        if status is not Status.STOPPED:
            with driver.timed("verdict"):
                model.conclude(driver.result.x)
        with driver.timed("output"):
            fields = model.fields()
            vtk.write_whole(folder / stored.RESULT, model.mesh, fields.cells, fields.nodes)
            if self.study.output.every != 0:
                with suppress(ValueError):
                    self.series.solves.remove(len(state.history))
                ranks.on_root(lambda: self.target.drop_frames(keep=self.series.solves))
                self._frame(len(state.history))
            self._write_basis()
            if (rows := model.traces()) is not None:
                ranks.on_root(lambda: write_text(folder / "traces.csv", tables.as_csv(rows)))
            ranks.on_root(self._write_estimates)
            del fields
            memory.release()
            metrics = self._metrics()
        if model.domain.volume is None:
            metrics["gradient_reduction"] = driver.residual(driver.result) / (state.first_residual or 1.0)
        summary = self._summary(status, metrics)
        ranks.on_root(lambda: stored.write_json(folder / stored.SUMMARY, summary))

    def _summary(self, status: Status, metrics: dict[str, float]) -> dict[str, Any]:
        driver, model, state = self.driver, self.model, self.driver.state
        assert state.current is not None
        is_complete = isinstance(model.continuation, Gradual) and driver.result.context.progress == 1
        advice = _COMPLETE if is_complete and status in (Status.MAX_SOLVES, Status.MAX_EPOCHS) else status.advice
        summary: dict[str, Any] = {
            "version": __version__,
            "status": str(status),
            "message": f"{status.advice} Cause: {driver.failure}" if driver.failure else advice,
            "objective": driver.result.objective,
            "solves": len(state.history),
            "work": sum(row.work for row in state.history),
            "extra_solves": model.extra_solves,
            "epochs": state.current.epoch,
            "ranks": self.ranks.size,
            "seconds": {"total": time.perf_counter() - driver.began} | state.seconds,
            "metrics": metrics,
            "result": stored.RESULT,
            "shown": model.shown,
        }
        summary |= self._verdict(status)
        if violations := model.violations():
            summary["limited"] = violations
        if model.findings.correlations:
            summary["correlations"] = model.findings.correlations
        if model.mesh.lattice is not None:
            summary["voxels"] = asdict(model.mesh.lattice)
        return summary

    @property
    def _is_unfinished(self) -> bool:
        return self.driver.result.context.stage < self.model.continuation.stages - 1

    def _metrics(self) -> dict[str, float]:
        """An unfinished design is grey, and would fail as a matter of course. Its verdict waits for its end."""
        notes = self.model.mesh.notes
        earlier, metrics = notes.failures, self.model.metrics()
        if self._is_unfinished:
            notes[:] = [Note.warning(one.text) if one.is_failure and one.text not in earlier else one for one in notes]
        return metrics

    def _verdict(self, status: Status) -> dict[str, Any]:
        """The verdict on the optimizer's result, unless the folder has one on a verified part."""
        mesh, is_unfinished = self.model.mesh, self._is_unfinished
        if is_unfinished and status is not Status.DIVERGED:
            mesh.notes.warn(UNFINISHED)
        if status in (Status.INFEASIBLE, Status.DIVERGED) and not mesh.notes.failures:
            mesh.notes.fail(status.advice)
        is_unchecked = is_unfinished or status is Status.STOPPED or self.study.problem.needs_verification
        is_unchecked |= self.ranks.on_root(self.target.follows_failed_part)
        return verdict_of(mesh.notes, is_unchecked=is_unchecked) | self.ranks.on_root(self.target.verdict_on_part)

    def _write_estimates(self) -> None:
        if rows := self.model.findings.estimates:
            write_text(self.folder / tables.ESTIMATES, tables.as_csv([tables.ESTIMATE_COLUMNS, *rows]))

    def _modes_of_forecasts(self, equations: list[FittedEquation]) -> dict[str, Array]:
        """The leading ones of the last forecasts. A fit in all variables has none to show."""
        bases = {one.solve: one.basis for one in equations if one.basis is not None and self.study.flow.rank}
        return {
            f"forecast_{solve}_mode_{index}": mode
            for solve, basis in list(bases.items())[-SHOWN_FORECASTS:]
            for index, mode in enumerate(basis[:SHOWN_MODES], 1)
        }

    def _write_basis(self) -> None:
        model, path, modes = self.model, self.progress.path, Fields()
        path.merge(self.ranks)
        stored.write_reduced(self.folder, path, model.ids, self.ranks)
        vectors = {f"mode_{index}": mode for index, mode in enumerate(path.modes, 1)}
        if equations := self.progress.state.equations:
            write_equations(self.folder, equations, model.ids, self.ranks)
            vectors |= self._modes_of_forecasts(equations)
        for name, vector in vectors.items():
            one = model.spread(name, vector)
            modes.cells |= one.cells
            modes.nodes |= one.nodes
        if modes.cells or modes.nodes:
            vtk.write_whole(self.folder / "modes.vtu", model.mesh, modes.cells, modes.nodes)
