"""All that `lgf run` does with a study: the run, and for a study with limits, rounds of verifying and tightening."""

from pathlib import Path

from lgf_fem.core.errors import SolveError
from lgf_fem.core.ranks import Ranks
from lgf_fem.results.destination import Destination
from lgf_fem.results.stored import UNFINISHED, StoredRun, load
from lgf_fem.study.config.settings import Study
from lgf_fem.study.run.callback import Callback
from lgf_fem.study.run.optimization import run_study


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
    done = summarized(done, callback, is_final=not verify)
    while verify and done.summary["status"] != "stopped":
        from lgf_fem.study.part import verify as verifying
        from lgf_fem.study.run import tightening

        callback.release_signals()
        callback.say("")
        request = verifying.Request(done.folder, force=destination.force, grow=True)
        verified = verifying.verify(request, ranks, callback.say)
        callback.verdict(verified, done.folder)
        done = ranks.on_root(lambda: load(destination.folder))
        if (reason := tightening.reason_to_stop(done, verified)) is not None:
            if reason:
                callback.say(f"\n{reason}")
            break
        callback.say("\nThe part exceeds a limit, so the optimizer allows for that and goes on.")
        callback.catch_signals()
        done = tightening.tighten(study, source, destination, verified, ranks, callback)
        summarized(done, callback, is_final=False)
    return done


def _require_ready_to_verify(study: Study, source: Path, destination: Destination, ranks: Ranks) -> None:
    from lgf_fem.study.part.design import require_verifiable
    from lgf_fem.study.part.verify import require_growth_free, require_part_free

    require_verifiable(study, source)
    ranks.on_root(lambda: require_part_free(destination.folder, destination.force))
    ranks.on_root(lambda: require_growth_free(destination.folder, study))


def summarized(done: StoredRun, callback: Callback, *, is_final: bool = True) -> StoredRun:
    callback.summarize(done, is_final=is_final)
    if done.summary["status"] == "diverged":
        raise SolveError(done.summary["message"])
    return done
