"""Runs a study inside a script's process, and leaves its signals, logging and threads as they were."""

import logging
import re
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.ranks import Ranks, abort, failed_alone
from lgf_fem.runtime import launchers, threads

_FOREIGN = f"{launchers.FOREIGN} Use the mpirun of that MPI, which with the fenics extra is beside python."
# What messages call the options of the command line, and what a script has in their place.
_ARGUMENTS = {"--resume": "resume=True", "--force": "force=True", "--verify": "verify=True", "-o": "output="}


def world(comm: Any = None) -> Ranks:
    """Starts MPI and PETSc, unless the script has."""
    if find_spec("dolfinx") is None:
        raise InputError(f"A study needs DOLFINx. {launchers.INSTALL_DOLFINX}")
    if launchers.is_foreign():
        raise InputError(_FOREIGN)
    with _signals_kept():
        everyone = launchers.join()
    from mpi4py import MPI

    if comm is None and launchers.is_stranded(everyone):
        raise InputError(_FOREIGN)
    if not isinstance(comm, MPI.Intracomm | None):
        raise InputError(f"comm must be a communicator of mpi4py, such as MPI.COMM_SELF, not {type(comm).__name__}.")
    return Ranks(everyone if comm is None else comm)


@contextmanager
def _signals_kept() -> Iterator[None]:
    """When MPICH starts, it replaces two signal handlers, unknown to Python. Only the main thread can restore them."""
    is_ours = "mpi4py.MPI" not in sys.modules and threading.current_thread() is threading.main_thread()
    yield
    for number in (signal.SIGHUP, signal.SIGUSR1) if is_ours else ():
        if (handler := signal.getsignal(number)) is not None:
            signal.signal(number, handler)


@contextmanager
def logging_kept() -> Iterator[None]:
    """FFCx reroutes warnings when it is imported, and sets the root logger's handlers when it compiles."""
    root, show = logging.getLogger(), warnings.showwarning
    handlers, level = root.handlers[:], root.level
    try:
        yield
    finally:
        if warnings.showwarning is not show:
            logging.captureWarnings(False)
            warnings.showwarning = show
        root.handlers[:] = handlers
        root.setLevel(level)


@contextmanager
def working(ranks: Ranks, reword: Callable[[str], str] = str) -> Iterator[None]:
    """Errors reach the script on all ranks, and speak of its arguments. A rank that failed alone ends the job."""
    side = ranks.comm.Dup() if ranks.size > 1 else None
    try:
        with threads.limit_for(ranks.size):
            yield
    except (Exception, KeyboardInterrupt) as error:
        if side is not None and failed_alone(side):
            traceback.print_exc()
            abort(side, 128 + signal.SIGINT if isinstance(error, KeyboardInterrupt) else 1)
        if type(error) not in (InputError, SolveError):
            raise
        text = re.sub(r"(?<![^ ])--?[a-z]+(?=[ ,.]|$)", lambda flag: _ARGUMENTS.get(flag[0], flag[0]), str(error))
        error.args = (reword(text),)
        raise
    finally:
        if side is not None:
            side.Free()
