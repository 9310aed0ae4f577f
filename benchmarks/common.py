"""What the benchmarks share. Each prints Markdown on rank 0."""

from lgf_fem.runtime import threads

threads.limit_at_start()

import json
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import lgf_fem.backend  # noqa: F401

# isort: split
from mpi4py import MPI

from lgf_fem.core.ranks import Ranks
from lgf_fem.optim.context import Context
from lgf_fem.optim.driver import Driver
from lgf_fem.optim.records import Evaluation
from lgf_fem.problems.base import Model
from lgf_fem.study.config.reading import read_study
from lgf_fem.study.config.settings import Study
from lgf_fem.study.run.grid_sequence import GridSequence
from lgf_fem.study.run.optimization import build_driver, build_model

ROOT = Path(__file__).resolve().parent.parent
WORLD = Ranks(MPI.COMM_WORLD)
# With more ranks than cores, one that waits must not spin.
POLITE = {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1", "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "30"}


def study(name: str | Path, **changes: Any) -> Study:
    """A file, or a study of studies/, benchmarks/studies or tests/studies. In a key, __ stands for a dot."""
    folders = (ROOT / folder / "studies" for folder in (".", "benchmarks", "tests"))
    path = name if isinstance(name, Path) else next(p for f in folders if (p := f / f"{name}.toml").exists())
    return read_study(path, [(key.replace("__", "."), value) for key, value in changes.items()])


def model(name: str | Path, ranks: Ranks = WORLD, **changes: Any) -> Model:
    return build_model(study(name, **changes), ranks)


def evaluate(built: Model, x: np.ndarray, context: Context | None = None) -> Evaluation:
    """By default where its continuation starts."""
    start = built.continuation.start()
    return built.evaluate(x, context or Context(start.stage, start.progress))


def started_grids(settings: Study, built: Model, driver: Driver) -> GridSequence:
    grids = GridSequence(settings, built, driver)
    grids.accelerate()
    return grids


def optimize(name: str | Path, ranks: Ranks = WORLD, target: float = -np.inf, **changes: Any) -> tuple[Any, Driver]:
    """The model and the driver after a run that writes nothing, and that ends early at `target`."""
    settings = study(name, **changes)
    built = build_model(settings, ranks)
    _, driver = build_driver(settings, built)
    for record in started_grids(settings, built, driver).run():
        if record.kind != "rejected" and record.stage == built.continuation.stages - 1 and record.objective <= target:
            break
    return built, driver


def reaching(driver: Driver, target: float) -> tuple[float, float]:
    """The solves and seconds after which a run had reached an objective; infinite if it never did."""
    last = driver.continuation.stages - 1
    rows = (row for row in driver.state.history if row.kind != "rejected" and row.stage == last)
    return next(((row.solve, row.seconds) for row in rows if row.objective <= target), (np.inf, np.inf))


def timed[T](task: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """The shortest of some runs, each as long as its slowest rank."""
    seconds = []
    for _ in range(repeats):
        WORLD.comm.Barrier()
        began = time.perf_counter()
        outcome = task()
        seconds.append(WORLD.max(time.perf_counter() - began))
    return min(seconds), outcome


def spawn(ranks: int, module: str, *arguments: Any) -> Any:
    """Run a module in a job of its own, and read the JSON on its last line."""
    command = [
        Path(sys.executable).with_name("mpirun"),
        "-n",
        ranks,
        sys.executable,
        "-m",
        module,
        *arguments,
    ]
    output = subprocess.check_output(list(map(str, command)), cwd=ROOT, stdin=subprocess.DEVNULL, text=True)
    return json.loads(output.splitlines()[-1])


def say(text: str = "") -> None:
    if WORLD.rank == 0:
        print(text, flush=True)


def row(*cells: Any) -> None:
    texts = ("never" if c == np.inf else f"{c:.4g}" if isinstance(c, float) else str(c) for c in cells)
    say(f"| {' | '.join(texts)} |")


def head(*names: str) -> None:
    say()
    row(*names)
    row(*["---"] * len(names))


def fit(name: str | Path = "warm", **changes: Any) -> tuple[Any, Driver]:
    """An inversion with its verdict."""
    built, driver = optimize(name, **changes)
    built.conclude(driver.result.x)
    return built, driver
