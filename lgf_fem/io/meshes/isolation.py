"""Runs a parser in a process of its own, with memory and time in proportion to the bytes that it was given.

A damaged file can make HDF5 or VTK crash, loop for ever, print, or unpack gigabytes. Here that ends in one message.
"""

import os
import resource
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

import numpy as np
import psutil

from lgf_fem.core.errors import InputError
from lgf_fem.io.meshes.parsed_mesh import ParsedMesh
from lgf_fem.io.text import read_bytes
from lgf_fem.runtime import child, memory, stalls

# What any file may take. Seconds are those of a processor.
BASE_BYTES = 300_000_000
BASE_SECONDS = 5
SECONDS_PER_BYTE = 1e-8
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
    try:
        # The parser limits its own time, which grows with the files that it opens.
        return child.Child(f"{__name__}:_parse_capped", module, path).result(np.inf)
    except stalls.Stalled:
        raise InputError("the file is damaged: reading it does not come to an end. Export it again.") from None
    except child.Crashed:
        raise InputError(_TOO_LARGE) from None


def parse_here(module: str, path: Path) -> ParsedMesh:
    with as_bad_input():
        return import_module(module).parse(read_bytes(path, int(memory.available() / 4)), path)


def _parse_capped(module: str, path: Path) -> ParsedMesh:
    global _caps
    try:
        import_module(module)
    except Exception as error:  # a broken installation must not be taken for a damaged file
        raise InputError(f"the reader for this format could not be started: {error}") from None
    process = psutil.Process()
    space = process.memory_info().vms
    _caps = _Caps(space, sum(process.cpu_times()[:2]) + BASE_SECONDS, space + memory.available())
    allow(BASE_BYTES + (os.path.getsize(path) if os.path.isfile(path) else 0))
    try:
        return parse_here(module, path)
    finally:
        # Handing the mesh to the parent takes memory too.
        allow(_caps.ceiling)


def allow(size: float) -> None:
    """Let the parser's process take this many more bytes, and the time to fill them."""
    if _caps is None:
        return
    _caps.space = min(_caps.space + size, _caps.ceiling)
    _caps.seconds += size * SECONDS_PER_BYTE
    for kind, value in ((resource.RLIMIT_AS, _caps.space), (resource.RLIMIT_CPU, _caps.seconds)):
        with suppress(ValueError, OSError):  # the job's own limit is tighter
            resource.setrlimit(kind, (int(value), resource.getrlimit(kind)[1]))
