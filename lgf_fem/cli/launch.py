"""Starts MPI, and sees to it that all ranks end together, with one message and the right exit code."""

import os
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from lgf_fem.cli import slurm
from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.runtime import launchers

if TYPE_CHECKING:
    from lgf_fem.core.ranks import Ranks

FAILED = 1
BAD_INPUT = 2
# The command has written its results, and their verdict is `failed`.
REJECTED = 3
INTERRUPTED = 130
# Tells the ranks that the launcher's output is a terminal, and how wide.
TERMINAL = "LGF_TERMINAL"


def _own_mpirun() -> str | None:
    beside = os.pathsep.join(str(Path(program).parent) for program in (sys.executable, sys.argv[0]))
    return shutil.which("mpirun", path=beside) or shutil.which("mpirun")


def _complain(text: str) -> None:
    print(f"Error: {text}", file=sys.stderr, flush=True)


def _refuse(text: str) -> NoReturn:
    """Before MPI runs. Other ranks wait, so that the launcher does not kill rank 0 before it has printed."""
    if launchers.launched()[1] == 0:
        _complain(text)
    else:
        time.sleep(1)
    sys.exit(BAD_INPUT)


def _refuse_foreign() -> NoReturn:
    size, mpirun = max(launchers.launched()[0], 2), _own_mpirun() or "the mpirun of that MPI"
    if "SLURM_STEP_NUM_TASKS" in os.environ and "OMPI_COMM_WORLD_SIZE" not in os.environ:
        _refuse("These tasks of srun cannot reach each other. Give srun --mpi=pmi2, or --mpi=pmix for Open MPI.")
    _refuse(f"{launchers.FOREIGN} Use `lgf run -n {size} ...` without it, or {mpirun}.")


def start(count: int | None) -> "Ranks":
    """The ranks of this job. With `count`, the process first becomes the matching mpirun."""
    if find_spec("dolfinx") is None:
        _refuse(f"This command needs DOLFINx. {launchers.INSTALL_DOLFINX}")
    srun_is_blocked = slurm.leave_step()
    size = launchers.launched()[0]
    if launchers.is_foreign():
        _refuse_foreign()
    if count is not None and size not in (0, count) and (size > 1 or "PMI_SIZE" in os.environ):
        _refuse(f"-n {count} starts ranks itself, but a launcher has started {size}. Use one of the two.")
    if count is not None and count > 1 and size != count:
        if (mpirun := _own_mpirun()) is None:
            _refuse("-n needs the mpirun of DOLFINx's MPI library, and there is none on PATH.")
        if sys.stdout.isatty():
            os.environ[TERMINAL] = str(shutil.get_terminal_size().columns)
        slurm.steer_hydra(srun_is_blocked)
        os.execv(mpirun, [mpirun, "-n", str(count), sys.executable, "-P", "-m", "lgf_fem", *sys.argv[1:]])
    world = launchers.join()
    if launchers.is_stranded(world):
        _refuse_foreign()
    from lgf_fem.core.ranks import Ranks

    return Ranks(world)


def _describe(error: BaseException, resumable: bool) -> tuple[str, int]:
    if isinstance(error, InputError):
        return str(error), BAD_INPUT
    if isinstance(error, KeyboardInterrupt):
        return str(error) or "Interrupted.", INTERRUPTED
    if isinstance(error, SolveError):
        return str(error), FAILED
    if isinstance(error, OSError):
        file = f"{error.filename}: " if error.filename else ""
        advice = " Any checkpoint is kept; mend this and add --resume." * resumable
        return f"{file}{error.strerror or error}.{advice}", FAILED
    kept = " Any checkpoint is kept." * resumable
    return f"{type(error).__name__}: {error}.{kept} LGF_DEBUG=1 shows where it happened.", FAILED


@contextmanager
def reporting(ranks: "Ranks | None" = None, *, resumable: bool = False) -> Iterator[None]:
    """Turn any error into one message and an exit code. A rank that failed alone ends the job."""
    side = ranks.comm.Dup() if ranks is not None and ranks.size > 1 else None
    debug = bool(os.environ.get("LGF_DEBUG"))
    if not debug:
        sys.tracebacklimit = 0
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        import traceback

        from lgf_fem.core.ranks import abort, failed_alone

        text, code = _describe(error, resumable)
        if debug:
            traceback.print_exc()
        if side is not None and failed_alone(side):
            _complain(f"on rank {side.rank}: {text}")
            abort(side, code)
        if side is None or side.rank == 0:
            _complain(text)
        sys.exit(code)
