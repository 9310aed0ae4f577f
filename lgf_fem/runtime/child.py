"""Calls a function in a process of its own, since native libraries may crash, print or never return on bad input."""

import gc
import os
import pickle
import resource
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import psutil

from lgf_fem.core.errors import InputError
from lgf_fem.runtime import memory, stalls, threads

# The environment variable that replaces the time limit of `call`, in seconds of a processor.
SECONDS_VARIABLE = "LGF_GEOMETRY_SECONDS"
# A child writes this before its answer, so that one that could not start is told from one that crashed.
_STARTED = b"."


class Crashed(Exception):
    """A child process ended without an answer."""


class KernelFailure(InputError):
    """A library gave up on the geometry, or crashed."""


class KernelMissing(KernelFailure):
    """A library cannot be loaded, so no other attempt would do better."""


class KernelStalled(InputError):
    pass


class Child:
    """Calls "module:function" while this process goes on. It is a new Python, as some MPIs do not survive a fork."""

    def __init__(self, function: str, *arguments: Any) -> None:
        # The child must import the same lgf_fem as this process.
        search = os.pathsep.join(dict.fromkeys([*filter(None, sys.path), str(Path(__file__).parents[2])]))
        # A write to the pipe of a child that has ended would raise SIGPIPE, on which PETSc aborts.
        with tempfile.TemporaryFile() as request:
            pickle.dump((function, arguments), request, protocol=5)
            request.seek(0)
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", f"from {__name__} import _serve; _serve()"],
                env=os.environ | dict.fromkeys(threads.VARIABLES, "1") | {"PYTHONPATH": search},
                stdin=request,
                stdout=subprocess.PIPE,
                stderr=None if os.environ.get("LGF_DEBUG") else subprocess.DEVNULL,
            )

    def result(self, cpu_seconds: float | None) -> Any:
        """What the function returned. Raises its `InputError`, or `Crashed`, or `Stalled` if there is a limit."""
        done = stalls.finish(self._process, cpu_seconds)
        if not done.stdout.startswith(_STARTED):
            raise KernelMissing("Python could not be started in a child process. LGF_DEBUG=1 shows why.")
        if done.returncode:
            raise Crashed
        # These bytes are what `_serve` wrote, and not the user's.
        outcome = pickle.loads(memoryview(done.stdout)[len(_STARTED) :])
        if isinstance(outcome, InputError):
            raise outcome
        return outcome


def _serve() -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with os.fdopen(os.dup(1), "wb") as answer:
        # What libraries print must not get into the answer.
        os.dup2(2, 1)
        answer.write(_STARTED)
        answer.flush()
        name, arguments = pickle.load(sys.stdin.buffer)
        try:
            function = resolve_name(name)
            # Collections of garbage, such as those at exit, can then skip all that was imported.
            gc.freeze()
            outcome = function(*arguments)
        except InputError as error:
            print(error, file=sys.stderr)
            outcome = error
        except ImportError as error:
            advice = "docs/how-to/install.md lists what it needs."
            outcome = KernelMissing(f"a library cannot be loaded ({error}). {advice}")
        pickle.dump(outcome, answer, protocol=5)


def call(function: str, *arguments: Any, seconds: float, doing: str) -> Any:
    """For OpenCASCADE, Gmsh and Mmg, with limits on time and memory. `doing` is for messages, as in "reading it"."""
    seconds = _time_limit(seconds)
    try:
        return Child(f"{__name__}:_call_limited", function, arguments, seconds).result(seconds)
    except stalls.Stalled as stall:
        advice = f"Simplify or repair the geometry, or use larger cells; {SECONDS_VARIABLE} allows more time."
        raise KernelStalled(f"{doing} {stall}. {advice}") from None
    except Crashed:
        advice = "Repair or simplify the geometry."
        raise KernelFailure(f"{doing} crashed the geometry kernel, or took all memory. {advice}") from None


def _time_limit(usual: float) -> float:
    chosen = os.environ.get(SECONDS_VARIABLE)
    with suppress(ValueError):
        if 0 < (seconds := float(chosen or usual)) < 1e7:
            return seconds
    raise InputError(f"{SECONDS_VARIABLE} must be a positive number of seconds, not {chosen!r}.")


def _call_limited(function: str, arguments: tuple[Any, ...], seconds: float) -> Any:
    space = psutil.Process().memory_info().vms + memory.available()
    # The limit on time ends this process even if its parent was killed.
    for kind, value in ((resource.RLIMIT_CPU, seconds + 5), (resource.RLIMIT_DATA, space)):
        soft, hard = resource.getrlimit(kind)
        if soft == resource.RLIM_INFINITY or value < soft:
            resource.setrlimit(kind, (int(value), hard))
    return resolve_name(function)(*arguments)
