"""What a gradient through time costs: against stock dolfinx-adjoint, against a forward run, and in memory.

python -m benchmarks.time_stepping
"""

import tracemalloc
from typing import Any

from benchmarks.common import WORLD, evaluate, head, model, row, timed

# isort: split
import numpy as np

from benchmarks import stock_adjoint

LARGE = {"mesh__cells": [100, 100], "problem__time__steps": 1000}
SENSORS = {"problem__sensors": {"top": {"first": [0.1, 1.0], "last": [0.9, 1.0], "count": 10}}}


def against_stock(name: str, repeats: int = 1, **changes: Any) -> tuple[float, float, float]:
    """Our seconds, theirs, and the largest difference of objective or gradient; away from the start."""
    built: Any = model(f"paper-{name}", **changes)
    x = built.probe(np.random.default_rng(0))[0]
    field, pullback = built.unknown(x)
    ours, found = timed(lambda: evaluate(built, x), 3)
    theirs, (value, gradient) = timed(lambda: getattr(stock_adjoint, name)(built, field), repeats)
    error = WORLD.max(np.abs(pullback(gradient) - found.gradient)) / WORLD.max(np.abs(found.gradient))
    return ours, theirs, max(error, abs(value / found.objective - 1))


def against_forward(mass: str) -> tuple[float, float]:
    built: Any = model("paper-wave", problem__mass=mass, **LARGE, **SENSORS)
    return timed(lambda: built.forward(built.unknown.first), 5)[0], timed(lambda: evaluate(built, built.start), 5)[0]


def peak(megabytes: float) -> tuple[float, float, np.ndarray]:
    """The most memory that a gradient of 10,000 steps allocates, its seconds, and the gradient."""
    longer = LARGE | {"problem__time": {"end": 10.0, "steps": 10_000}}
    built = model("paper-wave", problem__mass="lumped", problem__memory_limit=megabytes, **longer, **SENSORS)
    seconds, _ = timed(lambda: evaluate(built, built.start))
    tracemalloc.start()
    gradient = evaluate(built, built.start).gradient
    most = WORLD.sum(tracemalloc.get_traced_memory()[1]) / 1e6
    tracemalloc.stop()
    return most, seconds, gradient


if __name__ == "__main__":
    head("Mass, 20,000 cells and 1,000 steps", "Forward run", "Gradient", "Ratio")
    for kind in ("consistent", "lumped"):
        forward, both = against_forward(kind)
        row(kind, forward, both, both / forward)
    head("Limit in MB, 10,000 steps", "Peak MB", "Seconds", "Difference of the gradient")
    runs = {limit: peak(limit) for limit in (4000.0, 100.0, 20.0)}
    for limit, (megabytes, seconds, slope) in runs.items():
        row(limit, megabytes, seconds, WORLD.max(np.abs(slope - runs[4000.0][2])))
    head("Gradient", "Ours", "Stock", "Ratio", "Difference")
    # The best of two leaves out the compilation of the forms. The large case compiles its own, in about 1%.
    for label, figures in (
        ("heat, the paper's", lambda: against_stock("heat", 2)),
        ("wave, the paper's", lambda: against_stock("wave", 2)),
        ("wave, 20,000 cells and 1,000 steps", lambda: against_stock("wave", **LARGE)),
    ):
        our, their, apart = figures()
        row(label, our, their, their / our, apart)
