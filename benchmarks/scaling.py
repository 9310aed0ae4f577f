"""What each rank sends, computes and holds: python -m benchmarks.scaling [RANKS ...]

The study is the cantilever on 128 x 64 x 64 voxels, with all its output but the pictures. Seconds are those of a
processor outside MPI, so they do not depend on the waiting. The set-up's imports are left out.
"""

import json
import os
import resource
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

from benchmarks.common import POLITE, WORLD, head, row, say, spawn, study

# isort: split
import numpy as np

from lgf_fem.core.ranks import Ranks
from lgf_fem.optim.records import Record
from lgf_fem.results.destination import Destination
from lgf_fem.study.run.callback import Callback
from lgf_fem.study.run.optimization import run_study

SOLVES = 4


class Counting:
    """Stands for a communicator or a request. It counts the calls, the bytes of their arrays, and their seconds."""

    def __init__(self, handle: Any, counts: Counter[str]) -> None:
        self._handle, self._counts = handle, counts

    def __getattr__(self, name: str) -> Any:
        if not callable(member := getattr(self._handle, name)):
            return member

        def counted(*arguments: Any) -> Any:
            began, outcome = time.process_time(), member(*arguments)
            size = sum(one.nbytes for one in arguments if isinstance(one, np.ndarray))
            self._counts.update({name: 1, f"{name} bytes": size, "seconds": time.process_time() - began})
            return Counting(outcome, self._counts) if name.startswith("I") else outcome

        return counted


class Marks(Callback):
    """The counts, and the seconds outside MPI, after each solve."""

    def __init__(self, counts: Counter[str]) -> None:
        self.counts, self.marks = counts, list[Counter[str]]()

    def solved(self, record: Record | None = None) -> None:
        self.marks.append(self.counts + Counter({"busy": time.process_time() - self.counts["seconds"]}))


def job() -> dict[str, float]:
    def run(across: int, ranks: Ranks, callback: Callback) -> None:
        changes = {"mesh__cells": [2 * across, across, across], "problem__filter_radius": 2.56 / across}
        settings = study("grey-cantilever", optimizer__max_solves=SOLVES, output__pictures=False, **changes)
        with tempfile.TemporaryDirectory() as own:
            run_study(settings, Path("study"), Destination(Path(WORLD.on_root(lambda: own), "run")), ranks, callback)

    run(8, WORLD, Callback())
    marks, before = Marks(counts := Counter()), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    run(64, Ranks(Counting(WORLD.comm, counts)), marks)
    marks.solved()
    first, *_, last, end = marks.marks
    step, ending = ({key: value / (SOLVES - 1) for key, value in (last - first).items()}), (end - last)["busy"]
    megabytes = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1e3
    figures = {"Sums a step": step.get("Allreduce", 0), "Their kB": step.get("Allreduce bytes", 0) / 1e3}
    figures |= {"Halos a step": step.get("Isend", 0), "Their MB": step.get("Isend bytes", 0) / 1e6}
    figures = {name: WORLD.max(value) for name, value in figures.items()}
    for name, value in {"A step: s": step["busy"], "The end: s": ending, "MB": megabytes}.items():
        values = WORLD.collect(value)
        figures |= {f"{name} on rank 0": values[0], f"{name} on the others": float(np.mean(values[1:] or values))}
    return figures


if __name__ == "__main__":
    if sys.argv[1:] == ["job"]:
        say(json.dumps(job()))
    else:
        os.environ.update(POLITE)
        for index, count in enumerate(map(int, sys.argv[1:] or (1, 2, 4, 8, 16))):
            found = spawn(count, "benchmarks.scaling", "job")
            if not index:
                head("Ranks", *found)
            row(count, *(float(f"{value:.3g}") for value in found.values()))
