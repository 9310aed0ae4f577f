"""Runs a parser in a process of its own, with memory and time in proportion to the bytes that it was given.

A damaged file can make HDF5 or VTK crash, loop for ever, print, or unpack gigabytes. Here any of that ends in one
message. The process is started anew and not forked, which some MPI libraries do not survive.
"""

import os
import pickle
import resource
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

import numpy as np
import psutil

from lgf_fem.core.errors import InputError
from lgf_fem.io.meshes.content import ParsedMesh
from lgf_fem.io.text import read_bytes
from lgf_fem.runtime import memory, stalls
from lgf_fem.runtime.child import environment

# What any file may take, in bytes and in seconds of a processor; and how many seconds each further byte earns.
FREE_BYTES, FREE_SECONDS, SECONDS_A_BYTE = 300_000_000, 5, 1e-8
_START = "import sys; from lgf_fem.io.meshes.isolation import serve; serve(*sys.argv[1:])"
_TOO_LARGE = "the file is damaged, or would expand to far more memory than its size explains. Export it again."


@dataclass
class _Caps:
    space: float
    seconds: float
    # The address space at which the machine's memory is used up.
    ceiling: float


# Set only in the parser's own process.
_caps: _Caps | None = None


@contextmanager
def as_bad_input() -> Iterator[None]:
    """A damaged file can trip a parser in any way."""
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(_TOO_LARGE) from None
    except Exception as error:
        raise InputError("the file is cut off or damaged. Export it again.") from error


def parse(module: str, path: Path) -> ParsedMesh:
    """What `parse` of that module finds in the file."""
    process = subprocess.Popen(
        [sys.executable, "-P", "-c", _START, module, str(path)],
        env=environment(),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )
    try:
        # The parser limits its own time, which grows with the files that it opens.
        done = stalls.finish(process, np.inf)
    except stalls.Stalled:
        raise InputError("the file is damaged: reading it does not come to an end. Export it again.") from None
    if not done.stdout:
        last_line = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise InputError(f"the reader for this format could not be started: {last_line}")
    if done.returncode:
        raise InputError(_TOO_LARGE)
    # These bytes are what `serve` wrote below, and not the user's.
    outcome = pickle.loads(memoryview(done.stdout)[1:])
    if isinstance(outcome, str):
        raise InputError(outcome)
    return outcome


def parse_here(module: str, path: Path) -> ParsedMesh:
    with as_bad_input():
        return import_module(module).parse(read_bytes(path, int(memory.available() / 4)), path)


def serve(module: str, path: str) -> None:
    """The parser's process. It writes one byte once it has started, and then the content or a complaint."""
    global _caps
    with os.fdopen(os.dup(1), "wb") as answer:
        os.dup2(2, 1)
        import_module(module)
        answer.write(b".")
        answer.flush()
        process = psutil.Process()
        space = process.memory_info().vms
        _caps = _Caps(space, sum(process.cpu_times()[:2]) + FREE_SECONDS, space + memory.available())
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        allow(FREE_BYTES + (os.path.getsize(path) if os.path.isfile(path) else 0))
        outcome: ParsedMesh | str
        try:
            outcome = parse_here(module, Path(path))
        except InputError as error:
            outcome = str(error)
        allow(_caps.ceiling)
        pickle.dump(outcome, answer, protocol=5)


def allow(size: float) -> None:
    """Let the parser's process take this many more bytes, and the time to fill them."""
    if _caps is None:
        return
    _caps.space = min(_caps.space + size, _caps.ceiling)
    _caps.seconds += size * SECONDS_A_BYTE
    for kind, value in ((resource.RLIMIT_AS, _caps.space), (resource.RLIMIT_CPU, _caps.seconds)):
        with suppress(ValueError, OSError):  # the job's own limit is tighter
            resource.setrlimit(kind, (int(value), resource.getrlimit(kind)[1]))
