"""All that `lgf run` does with a study: the run, and if a part is to be made, its shape stage and its verification."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lgf_fem.core.errors import SolveError
from lgf_fem.core.notes import Note
from lgf_fem.core.ranks import Ranks
from lgf_fem.results.destination import Destination
from lgf_fem.results.inventory import PART, SHAPE, SHAPING, Inventory
from lgf_fem.results.stored import UNFINISHED, StoredRun, load
from lgf_fem.study.config.settings import Study
from lgf_fem.study.run.callback import Callback
from lgf_fem.study.run.optimization import run_study

if TYPE_CHECKING:
    from lgf_fem.results.shape import Shape
    from lgf_fem.solid.records import Overload


def run_pipeline(
    study: Study, source: Path, destination: Destination, ranks: Ranks, callback: Callback, *, verify: bool | None
) -> StoredRun:
    """By default, a part is verified if nothing else can settle its verdict. Only then is that code loaded."""
    if verify is None and study.problem.needs_verification:
        verify = study.is_verifiable
    if verify:
        _require_ready_to_verify(study, source, destination, ranks)
    callback.catch_signals()
    done = run_study(study, source, destination, ranks, callback)
    if verify is None and done.summary["verdict"] == "unchecked" and UNFINISHED not in done.summary["warnings"]:
        # Its cells do not resolve a wall, a gap or a support, or its last part has failed.
        verify = study.is_verifiable
    if verify is None and ranks.on_root(lambda: bool(Inventory.of(destination.folder).files(SHAPING))):
        # An earlier `--verify` has begun the shape.
        verify = True
    done = summarized(done, callback, is_final=not verify)
    if not verify or done.summary["status"] == "stopped":
        return done
    _make_part(study, done, destination, ranks, callback)
    done = ranks.on_root(lambda: load(destination.folder))
    if ranks.any(callback.stop):
        callback.say("\nThe shape stage was stopped before its end. Go on with --resume.")
        return replace(done, summary=done.summary | {"status": "stopped"})
    return done


def make_first_part(folder: Path, force: bool, ranks: Ranks, callback: Callback) -> bool:
    """For `lgf verify`: the part of a run that has none yet, as `lgf run --verify` makes it. False if it has one."""
    from lgf_fem.study.part.design import Design

    def opened() -> tuple[Study, StoredRun] | None:
        if Inventory.of(folder).files(PART):
            return None
        (design := Design(folder)).analysable()
        return design.study, design.run

    if (found := ranks.on_root(opened)) is not None:
        _require_ready_to_verify(found[0], folder, destination := Destination(folder, force=force), ranks)
        _make_part(*found, destination, ranks, callback)
    return found is not None


def _make_part(study: Study, done: StoredRun, destination: Destination, ranks: Ranks, callback: Callback) -> None:
    from lgf_fem.study.part import verify as verifying
    from lgf_fem.study.run.shaping import shape_and_verify

    def verify(shape: "Shape | None", is_trial: bool, *notes: Note) -> "tuple[dict[str, Any], dict[str, Overload]]":
        callback.release_signals()
        callback.say("")
        request = verifying.Request(
            done.folder, force=destination.force, is_new_part=True, shape=shape, is_trial=is_trial, notes=notes
        )
        return verifying.verify_with_overloads(request, ranks, callback.say)

    outcome = None
    if study.shape.mode == "auto" and UNFINISHED not in done.summary["warnings"]:
        outcome = shape_and_verify(study, destination, verify, ranks, callback)
    if not ranks.any(callback.stop):
        verified = outcome if isinstance(outcome, dict) else verify(None, False, *filter(None, [outcome]))[0]
        callback.verdict(verified, done.folder)


def _require_ready_to_verify(study: Study, source: Path, destination: Destination, ranks: Ranks) -> None:
    from lgf_fem.study.part.design import require_verifiable
    from lgf_fem.study.part.verify import require_part_free

    require_verifiable(study, source)
    ranks.on_root(lambda: require_part_free(destination.folder, destination.force))
    if study.shape.mode == "auto":
        ranks.on_root(lambda: Inventory.of(destination.folder).require_free([SHAPE, *SHAPING]))


def summarized(done: StoredRun, callback: Callback, *, is_final: bool = True) -> StoredRun:
    callback.summarize(done, is_final=is_final)
    if done.summary["status"] == "diverged":
        raise SolveError(done.summary["message"])
    return done
