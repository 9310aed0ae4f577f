"""The voxel engine against the last release. Start it in a git checkout, without mpirun:

python -m benchmarks.voxels [speed size ranks kernel] [STUDY.toml]

Every run is `lgf run` with all its output, timed from the command to its exit. The study is the grey cantilever, which
has the settings of that release's `make run`. A study file is run for 60 solves, without its part.
"""

import ctypes
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.common import ROOT, WORLD, evaluate, head, model, row, say, spawn, timed

# isort: split
import numpy as np
import psutil

import lgf_fem

RELEASE, STEPS = "1b9b1c0", 40
CANTILEVER = ROOT / "benchmarks" / "studies" / "grey-cantilever.toml"
# Of the residual's kernel, for a cell: the operations, and the bytes that must come from or go to memory.
OPERATIONS, BYTES = 252, 52
PEAKS = """
typedef float vector __attribute__((vector_size(__BIGGEST_ALIGNMENT__)));
double multiply_add(long rounds, float factor) {
    vector sums[12], all = {0};
    for (int k = 0; k < 12; k++) sums[k] = all + (float)k;
    for (long round = 0; round < rounds; round++)
        _Pragma("GCC unroll 12") for (int k = 0; k < 12; k++) sums[k] = sums[k] * factor + factor;
    for (int k = 0; k < 12; k++) all += sums[k];
    return all[0] > 0 ? 24.0 * rounds * sizeof all / sizeof(float) : 0;
}
void triad(long count, float *restrict a, const float *b, const float *c) {
    for (long i = 0; i < count; i++) a[i] = b[i] + 3 * c[i];
}
"""


@dataclass(frozen=True)
class Measured:
    seconds: float
    # The mean after the first solve, with the frames and checkpoints that fall between.
    step: float
    peak: float
    solves: int
    objective: float


def watch(command: list[Any], source: Path, memory: bool = True) -> tuple[float, float]:
    """Seconds, and the peak bytes of all its processes: the ranks' own peaks added up, or more at any one time."""
    began, environment = time.perf_counter(), os.environ | {"PYTHONPATH": str(source)}
    process = psutil.Popen(
        list(map(str, command)), env=environment, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL
    )
    own_peaks, at_once = {}, 0
    # Looking takes time from the ranks.
    while memory and process.poll() is None:
        sizes = []
        with suppress(psutil.Error, OSError, KeyError):
            for one in [process, *process.children(recursive=True)]:
                status = dict(line.split(":", 1) for line in Path(f"/proc/{one.pid}/status").read_text().splitlines())
                sizes.append(int(status["VmRSS"].split()[0]))
                if status["Name"].strip().startswith("python"):
                    own_peaks[one.pid] = int(status["VmHWM"].split()[0])
        at_once = max(at_once, sum(sizes))
        with suppress(psutil.TimeoutExpired):
            process.wait(0.25)
    if process.wait() not in (0, 3):
        raise RuntimeError(f"{command} failed.")
    ranks = int(command[command.index("-n") + 1]) if "-n" in command else 1
    return time.perf_counter() - began, 1024.0 * max(at_once, sum(list(own_peaks.values())[:ranks]))


def box(across: int) -> list[Any]:
    """With twice as many cells along x. These runs time a step on the study's own grid, so none is on a coarser one."""
    changes = [f"mesh.cells={[2 * across, across, across]}", "problem.filter_radius=0.04", "flow.levels=1"]
    return [CANTILEVER, *(f"--set={change}" for change in [*changes, f"optimizer.max_solves={STEPS}"])]


def run(source: Path, ranks: int, study: list[Any], *, large: bool = False) -> Measured:
    with tempfile.TemporaryDirectory() as folder:
        options = ["-n", ranks, "-o", folder, *["--no-verify"] * (source == ROOT)]
        seconds, peak = watch([sys.executable, "-P", "-m", "lgf_fem", "run", *study, *options], source, large)
        done = lgf_fem.load(folder)
    first, *_, last = done.history
    step = (last.seconds - first.seconds) / (last.solve - 1)
    return Measured(seconds, step, peak, last.solve, done.summary["objective"])


def median(runs: list[Measured], figure: str) -> float:
    return float(np.median([getattr(one, figure) for one in runs]))


@contextmanager
def released() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "lgf_fem"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        # Both compile their forms, kernels and bytecode before they are timed.
        for source in (Path(folder), ROOT):
            run(source, 2, box(4))
        head("Two ranks", "As released", "Now", "Ratio", "Solves", "Objectives")
        yield Path(folder)


def speed(release: Path) -> None:
    # The machine's speed drifts, so the two take turns.
    turns = [run(source, 2, [CANTILEVER]) for source in [release, ROOT] * 3]
    compare("As bundled, seconds", "seconds", turns[::2], turns[1::2])


def size(release: Path) -> None:
    old, new = (run(source, 2, box(128), large=True) for source in (release, ROOT))
    compare("256 x 128 x 128, a step", "step", [old], [new])
    row("Its peak bytes a cell", old.peak / 2**22, new.peak / 2**22, old.peak / new.peak, "", "")


def of_file(release: Path, path: Path) -> None:
    study = [path, "--set=optimizer.max_solves=60"]
    old, new, alone = (run(source, count, study) for source, count in ((release, 2), (ROOT, 2), (ROOT, 1)))
    compare(f"{path.stem}, a step", "step", [old], [new])
    compare("The same on one rank now, and on two", "step", [alone], [new])


def compare(label: str, figure: str, old: list[Measured], new: list[Measured]) -> None:
    theirs, ours = median(old, figure), median(new, figure)
    ends = f"{old[0].solves}, {new[0].solves}", f"{old[0].objective:.5g}, {new[0].objective:.5g}"
    row(label, theirs, ours, theirs / ours, *ends)


def ranks(_: Path) -> None:
    turns = [run(ROOT, count, box(64)) for count in [1, 2] * 2]
    compare("128 x 64 x 64 on one rank now, and on two", "step", turns[::2], turns[1::2])


def kernel_job() -> dict[str, float]:
    """All ranks at once, so that they share the memory bus as in a run."""
    built: Any = model("cantilever", mesh__cells=[256, 128, 128], problem__filter_radius=0.0)
    evaluate(built, built.start)
    level = built.equilibrium.stiffness.finest
    arguments = level.address, level.solution.address, level.load.address, level.spare.address
    rate = built.mesh.cell_count / timed(lambda: level.kernels.residual(*arguments), 20)[0]
    with tempfile.TemporaryDirectory() as folder:
        command = ["cc", "-O3", "-march=native", "-ffp-contract=fast", "-shared", "-fPIC", "-xc", "-", "-o", "peaks.so"]
        subprocess.run(command, input=PEAKS, text=True, check=True, cwd=folder)
        peaks = ctypes.CDLL(f"{folder}/peaks.so")
    peaks.multiply_add.restype, peaks.multiply_add.argtypes = ctypes.c_double, [ctypes.c_long, ctypes.c_float]
    seconds, operations = timed(lambda: peaks.multiply_add(10**7, 0.5), 10)
    arrays = np.ones((3, 2**25), dtype=np.float32)
    pointers = [ctypes.c_void_p(array.ctypes.data) for array in arrays]
    bandwidth = arrays.nbytes / timed(lambda: peaks.triad(ctypes.c_long(2**25), *pointers), 10)[0]
    return {"cells": rate, "operations": WORLD.size * operations / seconds, "bytes": WORLD.size * bandwidth}


def kernel(_: Path) -> None:
    found = spawn(2, "benchmarks.voxels", "kernel job")
    say(f"The product takes {2e9 / found['cells']:.1f} ns a cell on each of two cores.")
    for name, each in (("operations", OPERATIONS), ("bytes", BYTES)):
        ours = each * found["cells"]
        say(f"That is {ours / 1e9:.0f} of {found[name] / 1e9:.0f} billion {name} a second: {ours / found[name]:.0%}.")


if __name__ == "__main__":
    if sys.argv[1:] == ["kernel job"]:
        say(json.dumps(kernel_job()))
    else:
        tasks = {task.__name__: task for task in (speed, size, ranks, kernel)}
        with released() as old_source:
            for name in sys.argv[1:] or tasks:
                tasks.get(name, partial(of_file, path=Path(name)))(old_source)
