"""Times every feature through every interface, on a small input and on one ten times as large.

    python -m benchmarks.wide [WORD ...]

Only jobs whose names have one of the words are run. Memory is the peak of this process and its children, over what they
held before. A peer does the same job, or else it is a bound: a part of the job that no tool could leave out.
"""

import os
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import chdir, suppress
from dataclasses import dataclass

from benchmarks.common import head, row

# isort: split
import psutil

from lgf_fem.runtime import memory

SIZES = (1, 10)


@dataclass(frozen=True)
class Job:
    ours: Callable[[], object]
    # A bound may give its own seconds, as a float.
    peer: Callable[[], object] | None = None
    peer_name: str = ""


# From a size, in an empty folder that lasts for all jobs of that size.
type Maker = Callable[[int], Job]


def _megabytes() -> float:
    total, own = 0, psutil.Process(os.getpid())
    for process in (own, *own.children(recursive=True)):
        with suppress(psutil.Error):
            total += process.memory_info().rss
    return total / 1e6


def measured(task: Callable[[], object]) -> tuple[float, float]:
    """Seconds and megabytes."""
    memory.release()
    sizes, is_done = [_megabytes()], threading.Event()

    def watch() -> None:
        while not is_done.wait(0.05):
            sizes.append(_megabytes())

    (watcher := threading.Thread(target=watch)).start()
    began = time.perf_counter()
    try:
        outcome = task()
        seconds = outcome if type(outcome) is float else time.perf_counter() - began
    finally:
        is_done.set()
        watcher.join()
    return seconds, max(*sizes, _megabytes()) - sizes[0]


def main(makers: dict[str, Maker]) -> None:
    head("Job", "Small: s", "Large: s", "Growth", "Large: MB", "Peer or bound", "Its s", "Its MB", "Times as long")
    with tempfile.TemporaryDirectory() as small, tempfile.TemporaryDirectory() as large:
        for name, make in makers.items():
            figures = []
            for size, folder in zip(SIZES, (small, large), strict=True):
                with chdir(folder):
                    job = make(size)
                    figures.append((measured(job.ours), job.peer and measured(job.peer)))
            ((first, _), _), ((seconds, megabytes), peer) = figures
            theirs = [f"{peer[0]:.2f}", round(peer[1]), f"{seconds / peer[0]:.1f}"] if peer else [""] * 3
            times = f"{first:.2f}", f"{seconds:.2f}", f"{seconds / first:.1f}"
            row(name, *times, round(megabytes), job.peer_name, *theirs)
