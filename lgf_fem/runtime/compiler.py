"""Compiles the kernels for this processor at first use, and keeps them in the user's cache.

The cache is shared by ranks, by runs that may be killed, and on a cluster by different processors. So a library
is named after all that shapes it, appears only when whole, and is loaded only if its checksum holds.
"""

import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path

import platformdirs

from lgf_fem.core.ranks import Ranks
from lgf_fem.runtime import stalls

FLAGS = ("-O3", "-std=gnu11", "-ffp-contract=fast", "-fno-strict-aliasing", "-shared", "-fPIC")
# Ways to ask for this processor's instructions, best first: x86, any recent compiler, ARM, and none.
TARGETS = (("-march=native", "-mprefer-vector-width=512"), ("-march=native",), ("-mcpu=native",), ())
MAX_SECONDS = 120


class CompilerError(RuntimeError):
    """The kernels cannot be built on this machine."""


@cache
def library(definitions: tuple[str, ...], source: Path) -> ctypes.CDLL:
    """The kernels, compiled with these `-D` flags."""
    try:
        command = [*shlex.split(os.environ.get("CC") or "cc"), *FLAGS, *definitions]
        chosen = os.environ.get("LGF_CFLAGS")
        targets = TARGETS if chosen is None else (tuple(shlex.split(chosen)),)
    except ValueError as error:
        raise CompilerError(f"CC or LGF_CFLAGS cannot be read: {error}") from None
    name = hashlib.sha256(repr((source.read_bytes(), command, targets, _processor())).encode()).hexdigest()[:24]
    command.append(str(source))
    # There may be no home folder. The cache may be read-only, full, or on a file system that runs no code.
    with suppress(OSError, RuntimeError):
        return _cached(_cache_folder() / f"kernels-{name}.so", command, targets)
    try:
        with tempfile.TemporaryDirectory() as folder:
            return _cached(Path(folder) / f"kernels-{name}.so", command, targets)
    except OSError as error:
        raise CompilerError(str(error)) from None


def failure_on_any(ranks: Ranks, build: Callable[[], object]) -> str | None:
    """What went wrong as each rank built some libraries, on whichever of them."""
    failure = None
    try:
        build()
    except CompilerError as error:
        failure = str(error)
    return next(filter(None, ranks.collect(failure)), None)


def _processor() -> list[str]:
    lines = []
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
    telling = [line for line in lines if line.startswith(("model name", "flags", "Features", "CPU part"))]
    return [platform.machine(), *platform.libc_ver(), *(telling or [platform.node()])]


def _cache_folder() -> Path:
    folder = platformdirs.user_cache_path("lgf_fem")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    if status.st_uid != os.getuid() or status.st_mode & 0o022:
        raise OSError("others can write to the cache")
    return folder


def _cached(path: Path, command: list[str], targets: tuple[tuple[str, ...], ...]) -> ctypes.CDLL:
    if not _is_whole(path):
        from filelock import FileLock

        with ExitStack() as stack:
            # The lock only spares the other ranks the work, so a file system without locks is no obstacle.
            with suppress(OSError):
                stack.enter_context(FileLock(path.with_suffix(".lock"), fallback_to_soft=False))
            if not _is_whole(path):
                _build(path, command, targets)
    return ctypes.CDLL(str(path))


def _is_whole(path: Path) -> bool:
    """A library ends in its own checksum, which the loader ignores."""
    try:
        data = path.read_bytes()
    except OSError:
        return False
    return hashlib.sha256(data[:-32]).digest() == data[-32:]


def _build(path: Path, command: list[str], targets: tuple[tuple[str, ...], ...]) -> None:
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder) / path.name
        for target in targets:
            try:
                arguments = [*command, *target, "-o", str(draft)]
                pipe = subprocess.PIPE
                process = subprocess.Popen(arguments, stdin=subprocess.DEVNULL, stdout=pipe, stderr=pipe)
                done = stalls.finish(process, MAX_SECONDS)
            except (OSError, stalls.Stalled) as error:
                raise CompilerError(f"{command[0]}: {getattr(error, 'strerror', 'it did not finish')}") from None
            if done.returncode == 0 and draft.exists():
                data = draft.read_bytes()
                draft.write_bytes(data + hashlib.sha256(data).digest())
                draft.replace(path)
                return
    lines = done.stderr.decode(errors="replace").splitlines()
    complaints = [line for line in lines if "error" in line or "ld:" in line]
    raise CompilerError(f"{command[0]} failed" + "".join(f": {line:.200}" for line in complaints[:1]))
