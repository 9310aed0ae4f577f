"""Kill a run at 20 seeded moments, and resume each: python -m benchmarks.kills"""

import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import lgf_fem as lgf

STUDY = Path(__file__).resolve().parent.parent / "tests" / "studies" / "strip.toml"
SOLVES = 80
CHANGES = (
    "solver.method=direct",
    "problem.projection=4",
    f"optimizer.max_solves={SOLVES}",
    "output.checkpoint_seconds=0.02",
)


def launch(folder: Path, ranks: int, *options: str) -> subprocess.Popen[str]:
    command: list[Any] = [sys.executable, "-m", "lgf_fem", "run", STUDY, "-o", folder, "-n", str(ranks)]
    command += [f"--set={change}" for change in CHANGES] + list(options)
    return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True)


def complete(folder: Path, ranks: int, *options: str) -> Any:
    process = launch(folder, ranks, *options)
    process.communicate(timeout=100)
    if process.returncode:
        raise RuntimeError(f"The run ended with {process.returncode}.")
    return lgf.load(folder)


def interrupt(folder: Path, ranks: int, seed: int, number: int = signal.SIGKILL) -> int:
    """Signal a run a moment after one of its solves, and return its exit code. SIGKILL goes to every process."""
    random, process = np.random.default_rng(seed), launch(folder, ranks)
    assert process.stdout is not None
    wanted, family = f"solve {random.integers(1, SOLVES - 20):4}", [psutil.Process(process.pid)]
    for line in process.stdout:
        if line.startswith("Optimizer") and number == signal.SIGKILL:
            family += family[0].children(recursive=True)
        if line.startswith(wanted):
            break
    time.sleep(random.uniform(0, 0.02))
    for member in reversed(family):
        with suppress(psutil.NoSuchProcess):
            member.send_signal(number)
    process.communicate(timeout=100)
    return process.returncode


def rows(run: Any) -> list[tuple[int, int, str]]:
    return [(row.solve, row.epoch, row.kind) for row in run.history]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as place:
        whole, differences, same, cut = complete(Path(place, "whole"), 2), [], 0, 0
        for moment in range(20):
            interrupt(Path(place, str(moment)), 2, moment)
            cut += not Path(place, str(moment), "summary.json").exists()
            resumed = complete(Path(place, str(moment)), 2, "--resume")
            differences.append(abs(resumed.summary["objective"] / whole.summary["objective"] - 1))
            same += rows(resumed) == rows(whole)
    print(f"{cut} of 20 runs were cut off, and {same} resumed to the whole history.")
    print(f"Objectives differ by {max(differences):.2g} at most.")
