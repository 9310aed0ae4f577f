"""Refuses work that cannot fit in memory, before any of it is allocated, and hands freed memory back."""

import ctypes
import os
import resource
import socket
from collections import Counter
from contextlib import suppress

import numpy as np
import psutil

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Ranks
from lgf_fem.runtime import cgroups

# UCX, below MPI, keeps a record of each range that is handed back and never drops it. So handing back
# at every chance makes a long job grow, and it waits until the process has gained this many bytes.
MIN_GROWTH_BYTES = 8_000_000
# For the C library's `mallopt`: M_TRIM_THRESHOLD, and M_MMAP_THRESHOLD at its largest.
KEEPING_OPTIONS = {-1: 2**29, -3: 2**25}
_after_release = 0


def _pools() -> dict[str, float]:
    """The free bytes under each limit on this process. Processes that share a limit know it by the same name."""
    pools = {"machine": float(psutil.virtual_memory().available)} | cgroups.headroom()
    usage = psutil.Process().memory_info()
    for kind, used in ((resource.RLIMIT_AS, usage.vms), (resource.RLIMIT_DATA, getattr(usage, "data", 0))):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            pools[f"limit {kind} of process {os.getpid()}"] = max(float(limit - used), 0.0)
    return {f"{socket.gethostname()} {name}": free for name, free in pools.items()}


def available() -> float:
    """The bytes that the machine, the job's control groups and the process's own limits can still give."""
    return min(_pools().values())


def available_to(ranks: Ranks) -> float:
    """The bytes that all ranks can take together, if each takes the same."""
    pools = _pools()
    sharers = Counter(name for names in ranks.collect(list(pools)) for name in names)
    return ranks.size * ranks.min([free / sharers[name] for name, free in pools.items()])


def release() -> None:
    """Hand back what has been freed, if the process has grown enough since the last time."""
    global _after_release
    process = psutil.Process()
    size = process.memory_info().rss
    if size > _after_release + MIN_GROWTH_BYTES:
        _trim_heap()
        _after_release = process.memory_info().rss
    else:
        _after_release = min(_after_release, size)


def _trim_heap() -> None:
    """The C library would keep what is freed, and still map new memory for a solve."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def keep_freed() -> None:
    """For work that takes and frees the same large arrays at each step. A new page costs more than its arithmetic."""
    with suppress(OSError, AttributeError):
        for option, value in KEEPING_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, value)


def sparsely(values: Array) -> Array:
    """A copy of a flat array that is mostly zeros. Pages that are never written to take no memory."""
    copy, nonzero = np.zeros(len(values)), np.flatnonzero(values)
    copy[nonzero] = values[nonzero]
    return copy


def require(needed: float, free: float, what: str, advice: str) -> None:
    if needed > free:
        amounts = f"about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are free"
        raise InputError(f"{what} would need {amounts}. {advice}")
