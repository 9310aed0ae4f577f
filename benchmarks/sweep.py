"""Memory over a long sweep of small cases, on two ranks a case: python -m benchmarks.sweep [CASES]"""

import io
import json
import sys
import tempfile
import time
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from benchmarks.common import ROOT, WORLD, head, row, say, spawn

# isort: split
import numpy as np
import psutil
from mpi4py import MPI
from petsc4py import PETSc

from lgf_fem.results.destination import Destination
from lgf_fem.study.commands.sweep import sweep
from lgf_fem.study.run.callback import Callback

STUDY = ROOT / "tests" / "studies" / "strip.toml"
# Large enough for multigrid, which makes the most of PETSc's objects.
CHANGES = [("mesh.cells", [48, 16]), ("solver.method", "multigrid"), ("optimizer.max_solves", 3), ("output.every", 0)]


def spare_communicators() -> int:
    """How many more this process can make. MPICH has about 2,000 in all."""
    made: list[Any] = []
    try:
        while len(made) < 4096:
            made.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for communicator in made:
        communicator.Free()
    return len(made)


class Gauge(io.StringIO):
    """Stands in for the output, and measures rank 0 whenever the sweep reports one of the `marks` cases."""

    def __init__(self, marks: set[int]) -> None:
        super().__init__()
        self.marks, self.rows = marks, []

    def write(self, text: str) -> int:
        if text.startswith("case-") and (number := int(text[5:].partition(":")[0])) in self.marks:
            megabytes = psutil.Process().memory_info().rss / 1e6
            self.rows.append([number, megabytes, spare_communicators(), len(PETSc.Options().getAll())])
        return len(text)


def measure(count: int, folder: Path, study: Path = STUDY, changes: Any = CHANGES, axes: Any = None) -> dict[str, Any]:
    gauge = Gauge({max(count * tenths // 10, 1) for tenths in (1, 2, 5, 8, 10)})
    axes = axes or {"problem.volume_fraction": np.linspace(0.3, 0.7, count).tolist()}
    began = time.perf_counter()
    with redirect_stdout(gauge):
        cases = sweep(study, changes, axes, Destination(folder), WORLD, WORLD.size, Callback())
    return {"rows": gauge.rows, "solved": sum(case.solved for case in cases), "seconds": time.perf_counter() - began}


if __name__ == "__main__":
    cases = int(sys.argv[1]) if len(sys.argv) > 1 else 1500
    if len(sys.argv) > 2:
        say(json.dumps(measure(cases, Path(sys.argv[2]))))
    else:
        with tempfile.TemporaryDirectory() as place:
            found = spawn(2, "benchmarks.sweep", cases, place)
        head("After case", "Rank 0's memory, MB", "Spare communicators", "PETSc options")
        for figures in found["rows"]:
            row(*figures)
        (first, early, *_), (last, late, *_) = found["rows"][len(found["rows"]) // 2], found["rows"][-1]
        say(f"\n{found['solved']:,} of {cases:,} cases solved in {found['seconds']:.0f} s.")
        say(f"From case {first:,} on, memory grew by {1e3 * (late - early) / max(last - first, 1):.0f} kB a case.")
