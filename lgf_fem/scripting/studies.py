"""`lgf.run`: a study from a file or a dict."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from lgf_fem.core.errors import InputError, within
from lgf_fem.scripting import guest
from lgf_fem.scripting.tables import changes_of, destination_of, plain, require_alike
from lgf_fem.study.config.reading import Change, checked, read_study
from lgf_fem.study.config.settings import Study
from lgf_fem.view.run import Run, load

# What messages call a study that has no file.
NO_FILE = Path("lgf.run")


def run(
    study: str | PathLike[str] | Mapping[str, Any],
    output: str | PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    resume: bool = False,
    force: bool = False,
    verify: bool | None = None,
    progress: bool = True,
    comm: Any = None,
) -> Run:
    """Run a study as `lgf run` does, and return its results as `load` does. All ranks call it together.

    Args:
        study: a study file, or its tables as a dict, whose file names start from the working folder.
        output: the results folder; by default under results/.
        overrides: values by dotted keys, such as `{"problem.volume_fraction": 0.2}`. None takes a key out.
        resume: continue from the folder's checkpoint.
        force: replace earlier results in the folder.
        verify: verify the part at the end, and go on while it exceeds a limit. By default, if the study has limits.
        progress: print the solves and the summary. Without it, the result's warnings are Python warnings.
        comm: the ranks to run on, as an mpi4py communicator; by default all.
    """
    with guest.logging_kept(), guest.working(ranks := guest.world(comm)):
        from lgf_fem.scripting.quiet import callback_for
        from lgf_fem.study.run.pipeline import run_pipeline

        if not isinstance(study, str | PathLike | Mapping):
            raise InputError(f"study must be a file's name or a dict, not {type(study).__name__}.")
        source = NO_FILE if isinstance(study, Mapping) else Path(study).expanduser()
        changes = changes_of(overrides)
        usual = Path("results", "study" if source is NO_FILE else source.stem)
        destination = destination_of(usual if output is None else output, resume, force)
        settings = _of_dict(study, changes) if source is NO_FILE else ranks.on_root(lambda: read_study(source, changes))
        given = {"study": settings if source is NO_FILE else source, "overrides": repr(changes), "output": destination}
        require_alike(ranks, "For a study on each, give comm=MPI.COMM_SELF.", **given)
        done = run_pipeline(settings, source, destination, ranks, callback_for(ranks, progress), verify=verify)
        return ranks.on_root(lambda: load(done.folder))


def _of_dict(tables: Any, changes: list[Change]) -> Study:
    with within(NO_FILE):
        return checked(plain(tables), changes, Path.cwd())
