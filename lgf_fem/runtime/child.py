"""Runs OpenCASCADE, Gmsh or Mmg in a process of its own. On bad geometry they may crash, print or never return."""

import os
import pickle
import resource
import subprocess
import sys
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from lgf_fem.core.errors import InputError
from lgf_fem.runtime import memory, stalls

# Sets the time limit, in seconds of a processor.
LIMIT = "LGF_GEOMETRY_SECONDS"
_START = "from lgf_fem.runtime.child import serve; serve()"


class KernelFailure(InputError):
    """A library gave up on the geometry, or crashed."""


class KernelMissing(KernelFailure):
    """A library cannot be loaded, so no other attempt would do better."""


class KernelStalled(InputError):
    pass


def environment() -> dict[str, str]:
    """For a Python that imports the same lgf_fem as this one."""
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    search = os.pathsep.join(dict.fromkeys([*filter(None, sys.path), str(Path(__file__).parents[2])]))
    return os.environ | threads | {"PYTHONPATH": search}


def _limit(usual: float) -> float:
    try:
        seconds = float(os.environ.get(LIMIT) or usual)
    except ValueError:
        seconds = 0.0
    if not 0 < seconds < 1e7:
        raise InputError(f"{LIMIT} must be a positive number of seconds, not {os.environ.get(LIMIT)!r}.")
    return seconds


def call(function: str, *arguments: Any, seconds: float, doing: str) -> Any:
    """The result of "module:function". `doing` is for messages, as in "reading this file"."""
    seconds = _limit(seconds)
    request = pickle.dumps((function, arguments, seconds))
    process = subprocess.Popen(
        [sys.executable, "-P", "-c", _START],
        env=environment(),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=None if os.environ.get("LGF_DEBUG") else subprocess.DEVNULL,
    )
    try:
        done = stalls.finish(process, seconds, request)
    except stalls.Stalled as stall:
        raise KernelStalled(
            f"{doing} {stall}. Simplify or repair the geometry, or use larger cells; {LIMIT} allows more time."
        ) from None
    if done.returncode:
        raise KernelFailure(
            f"{doing} crashed the geometry kernel, or took all memory. Repair or simplify the geometry."
        )
    # These bytes are what `serve` wrote, and not the user's.
    outcome = pickle.loads(done.stdout)
    if isinstance(outcome, InputError):
        raise outcome
    return outcome


def serve() -> None:
    function, arguments, seconds = pickle.load(sys.stdin.buffer)
    import psutil

    space = psutil.Process().memory_info().vms + memory.available()
    # The limit on time ends this process even if its parent was killed.
    for kind, value in ((resource.RLIMIT_CORE, 0), (resource.RLIMIT_CPU, seconds + 5), (resource.RLIMIT_DATA, space)):
        soft, hard = resource.getrlimit(kind)
        if soft == resource.RLIM_INFINITY or value < soft:
            resource.setrlimit(kind, (int(value), hard))
    with os.fdopen(os.dup(1), "wb") as answer:
        os.dup2(2, 1)
        try:
            outcome = resolve_name(function)(*arguments)
        except InputError as error:
            print(error, file=sys.stderr)
            outcome = error
        except ImportError as error:
            outcome = KernelMissing(f"a library cannot be loaded ({error}). docs/install.md lists what it needs.")
        pickle.dump(outcome, answer, protocol=5)
