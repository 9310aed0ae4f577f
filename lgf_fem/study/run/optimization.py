"""Runs one study, from its start or from its checkpoint."""

import gc
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name

from lgf_fem.core.errors import InputError, require_torch, within
from lgf_fem.core.notes import Note, Severity
from lgf_fem.core.ranks import Ranks
from lgf_fem.optim.continuation import deserves_restart
from lgf_fem.optim.continuation.accelerated import Accelerated, Route
from lgf_fem.optim.continuation.gradual import Gradual
from lgf_fem.optim.driver import Driver
from lgf_fem.optim.flow.auto.surrogate import Surrogate
from lgf_fem.optim.flow.path import ReducedPath
from lgf_fem.optim.state import StoppingCriteria
from lgf_fem.physics.mesh_file import with_section
from lgf_fem.problems import KINDS, mesh_loader
from lgf_fem.problems.base import Model
from lgf_fem.responses.settings import FEASIBILITY_TOL
from lgf_fem.results import checkpoint, earlier_part, stored
from lgf_fem.results.destination import Destination
from lgf_fem.runtime import memory
from lgf_fem.study.config import identity
from lgf_fem.study.config.settings import Study
from lgf_fem.study.run.callback import Callback
from lgf_fem.study.run.folder import RunFolder
from lgf_fem.study.run.forecasts import noting_dropped
from lgf_fem.study.run.grid_sequence import GridSequence
from lgf_fem.study.run.recorder import Recorder
from lgf_fem.view.pictures import draw_all

type Build = Callable[[Study, Ranks], Model]


def build_model(study: Study, ranks: Ranks) -> Model:
    if study.problem.needs_torch:
        require_torch(f"problem.kind: {study.problem.kind!r}")
    mesh = resolve_name(mesh_loader(study.problem.kind))(study.mesh, study.problem, study.solver, ranks)
    model_class = resolve_name(KINDS[study.problem.kind][1])
    return started(model_class(with_section(study.problem, mesh.source), mesh, study.solver))


def started[M: Model](model: M) -> M:
    """From the earlier design that its study names, if any."""
    if model.start_file is not None:
        with within("problem.start"):
            model.start_from(stored.open_fields(Path(model.start_file)).design_on(model.mesh))
    return model


def build_driver(study: Study, model: Model) -> tuple[Study, Driver]:
    """Also returns the study with the problem's defaults filled in."""
    settings = study.optimizer.resolved(model.defaults)
    optimizer = settings.build(model.defaults)
    is_gradual = isinstance(model.continuation, Gradual)
    with within("optimizer.kind"):
        if is_gradual and not optimizer.holds_constraints:
            raise InputError("this study has constraints that only MMA can hold. Leave kind out.")
        optimizer.check(model.domain)
        if settings.kind == "newton" and not model.has_hessian:
            raise InputError("this problem has no Hessian for Newton's method. Leave kind out.")
    budgets = settings.max_solves, settings.max_epochs
    criteria = StoppingCriteria(*budgets, settings.tolerance or 0.0, FEASIBILITY_TOL, model.max_backtracks)
    with within("flow"):
        flow = study.flow.build()
        # Auto compares solves with each other, and in a gradual continuation no two are of the same problem.
        if is_gradual and study.flow.mode == "auto":
            flow = None
            model.mesh.notes.info("The flow makes no forecasts for this kind of study, so every step is a true solve.")
        driver = Driver(model.start, model.domain, optimizer, flow, criteria, model.continuation)
    return study.model_copy(update={"optimizer": settings}), driver


def run_study(
    study: Study,
    source: Path,
    destination: Destination,
    ranks: Ranks,
    callback: Callback,
    build: Build = build_model,
) -> stored.StoredRun:
    """`source` names the study in messages."""
    folder = RunFolder(study, source, destination)
    with destination.claimed(ranks):
        _solve(folder, ranks, callback, build)
        run = ranks.on_root(lambda: stored.load(folder.path))
        if study.output.pictures and not ranks.any(callback.stop):
            # Free the model's memory before the pictures need it.
            gc.collect()
            memory.release()
            for note in ranks.on_root(lambda: draw_all(run), slow=True):
                callback.say(note)
        if ranks.on_root(lambda: folder.has_set_part_aside):
            aside = folder.path / earlier_part.FOLDER
            callback.say(f"The part that was verified before is kept in {aside}, until a new one passes.")
        if (whole := ranks.on_root(destination.part_of)) is not None:
            callback.say(f"The table and the plot in {whole.folder} show this run once that {whole.kind} is resumed.")
        return run


def _solve(folder: RunFolder, ranks: Ranks, callback: Callback, build: Build) -> None:
    """Build the model, start or resume its driver, optimize, and write the results."""
    began = time.perf_counter()
    saved = ranks.on_root(folder.inspect)
    with within(folder.source):
        study = folder.study
        if saved is not None:
            study = identity.pinned(study, saved.defaults)
        model = build(study.model_copy(update={"problem": study.problem.resumed()}) if saved else study, ranks)
        study = study.changed("mesh", **model.mesh.source.chosen)
        study = study.model_copy(update={"problem": with_section(study.problem, model.mesh.source)})
        side_files = model.mesh.source.files
        ranks.on_root(lambda: folder.require_inputs_safe(side_files))
        origin = ranks.on_root(lambda: identity.provenance(study, side_files))
        study, driver = build_driver(study, model)
        levels = GridSequence(study, model, driver)
        if saved is None:
            model.precheck()
            levels.accelerate()
            path = ReducedPath.starting_at(driver.state.next_iterate.x)
            settings = ranks.on_root(lambda: identity.identity(study))
            defaults = identity.defaults_in(settings, folder.study)
            progress = checkpoint.Progress(settings, defaults, driver.state, path, [], provenance=origin)
        else:
            ranks.on_root(lambda: identity.require_same(saved, study))
            progress = _resume(saved, origin, levels, callback)
            if deserves_restart(driver.state, driver.criteria, model.defaults.max_solves):
                _start_again(levels, progress)
        driver.began = began - progress.seconds
        driver.state.seconds["setup"] = driver.state.seconds.get("setup", 0.0) + time.perf_counter() - began
        recorder = Recorder(folder, study, levels, progress)
        recorder.newest_is_whole = not (saved and saved.damaged)
        _optimize(study, levels, recorder, callback)
    recorder.finish()


def _resume(
    saved: checkpoint.Checkpoint, origin: checkpoint.Provenance, levels: GridSequence, callback: Callback
) -> checkpoint.Progress:
    model, driver, notes = levels.own, levels.driver, levels.own.mesh.notes
    if saved.provenance is not None:
        identity.require_same_origin(saved.provenance, origin)
    levels.rebuild(saved.level)
    present = levels.at(saved.level)
    if saved.variables != model.domain.ranks.sum(len(present.ids)):
        raise InputError("mesh: the mesh is not the one of the run to resume. Start anew with --force.")
    progress = model.domain.ranks.on_each(lambda: saved.progress(present.ids))
    driver.state, driver.domain = progress.state, present.domain
    notes.add(*(Note(text, Severity(severity)) for text, severity in progress.notes.items()))
    if progress.provenance is None:
        progress.provenance = origin
        if origin.side_files:
            names = ", ".join(name for name, _ in origin.side_files)
            notes.info(f"The checkpoint held no checksum of {names}; a change before resuming would go unseen.")
    if (current := driver.state.current) is not None:
        model.require_unchanged(current)
        if isinstance(getattr(driver.state.memory, "model", None), Surrogate) and present.split() is None:
            # It models the last solve, which no checkpoint holds.
            model.extra_solves += 1
            present.evaluate(current.x, current.context)
        context = replace(current.context, adaptive_state=driver.state.adaptive_state)
        if driver.state.best is not None and not model.recognises(current, context):
            driver.forget()
            notes.info(
                "This release models the study more exactly than the one that wrote the checkpoint. So the fit goes "
                f"on within its budget, and objectives up to solve {len(driver.state.history)} do not compare."
            )
    for name in saved.damaged:
        callback.say(f"{name} is damaged; using the checkpoint before it.")
    callback.say(f"Resuming after solve {len(driver.state.history)}.")
    return progress


def _start_again(levels: GridSequence, progress: checkpoint.Progress) -> None:
    """A design that a short budget has hurried into a poor layout would stay in it."""
    model, driver, problem = levels.own, levels.driver, levels.study.problem
    model.mesh.notes.info(
        f"A budget of {driver.state.continuation.hurried_by} had hurried the continuation, so it starts again after "
        f"solve {len(driver.state.history)}."
    )
    has_own_start = problem != problem.resumed()
    # That start's file may be gone, but the path still begins there.
    start = model.domain.project(progress.path.origin.astype(float)) if has_own_start else model.start
    # Optimizers and flows count their first steps by the epoch.
    driver.restart(start, driver.continuation.start(), domain=model.domain, epoch=0)
    levels.coarse.clear()
    if not has_own_start:
        levels.accelerate()


def _optimize(study: Study, levels: GridSequence, recorder: Recorder, callback: Callback) -> None:
    model, driver = levels.own, levels.driver
    ranks, state = model.domain.ranks, driver.state
    # A resumed run may end on a point from before, at which this process has not solved.
    earlier = [sample.x for sample in (state.current, state.best) if sample is not None]
    callback.begin(study, model, driver)
    try:
        with noting_dropped(model.mesh.notes), closing(levels.run()) as records:
            for record in records:
                recorder.note(record)
                callback.solved(record)
                if ranks.any(callback.stop):
                    break
        is_on_route = levels.level or state.current is None or state.current.context.progress < 1
        if isinstance(driver.continuation, Accelerated) and is_on_route and not recorder.spares_earlier:
            _solve_as_posed(levels, driver.continuation.route, recorder, callback)
    finally:
        callback.end()
    if any(driver.result.x is x for x in earlier):
        solve_at_result(model, driver)


def _solve_as_posed(levels: GridSequence, route: Route, recorder: Recorder, callback: Callback) -> None:
    """A run that ends on the accelerated route resumes there. One more solve, at a stage, gives its results."""
    driver = levels.driver
    if driver.failure is not None and not levels.level:
        levels.own.mesh.notes.warn("The run failed in its continuation: the figures are not of the final penalty.")
        return
    recorder.save_last()
    stage = route.stage_at(driver.result.context.progress)
    if levels.level:
        levels.refine(0)
    driver.finish_continuation(stage)
    with closing(levels.run()) as records:
        recorder.note(record := next(records))
        callback.solved(record)


def solve_at_result(model: Model, driver: Driver) -> None:
    model.extra_solves += 1
    model.evaluate(driver.result.x, replace(driver.result.context, is_forecast=False))
