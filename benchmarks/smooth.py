"""`Auto` against L-BFGS-B on smooth PDE-constrained problems: `python -m benchmarks.smooth`.

It counts solves until the objective has made all but a share of its way to the least value that any run finds.
"""

from benchmarks.common import head, row

# isort: split
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import torch

import lgf_fem as lgf
from benchmarks import equations

BUDGET, LEFT, SEEDS = 100, (1e-3, 1e-5), range(10, 15)


class Counted:
    """An objective that keeps its values, and ends the run after the budget."""

    def __init__(self, objective: Callable[[torch.Tensor], torch.Tensor]) -> None:
        self.objective, self.values = objective, []

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if len(self.values) == BUDGET:
            raise InterruptedError
        at = torch.tensor(x, requires_grad=True)
        (value := self.objective(at)).backward()
        self.values.append(value.item())
        return value.item(), at.grad.numpy()


def lbfgsb(f: Counted, start: np.ndarray, bounds: Any) -> None:
    options = {"maxcor": 30, "ftol": 0, "gtol": 0}
    limits = bounds and scipy.optimize.Bounds(*bounds)
    scipy.optimize.minimize(f, start, jac=True, bounds=limits, method="L-BFGS-B", options=options)


def auto(optimizer: Any, f: Counted, start: np.ndarray, bounds: Any) -> None:
    lgf.minimize(f, start, optimizer=optimizer, bounds=bounds, max_solves=BUDGET, tolerance=0)


def descent(f: Counted, start: np.ndarray, bounds: Any) -> None:
    """With a first step of 0.01, as Adam's."""
    auto(lgf.GradientDescent(0.01 / np.abs(Counted(f.objective)(start)[1]).max()), f, start, bounds)


RUNS = {"L-BFGS-B": lbfgsb, "Auto, Adam": partial(auto, lgf.Adam(0.01)), "Auto, descent": descent}


def solves(problem: Callable[..., equations.Posed], seed: int) -> list[float]:
    """For each share that may be left, those of each run."""
    objective, start, bounds = problem(np.random.default_rng(seed))
    paths = []
    for run in RUNS.values():
        with suppress(InterruptedError):
            run(f := Counted(objective), start.numpy(), bounds)
        paths.append(np.array(f.values))
    least = min(map(np.nanmin, paths))
    reached = [path <= least + left * (path[0] - least) for left in LEFT for path in paths]
    return [float(np.argmax(mask)) + 1 if mask.any() else np.inf for mask in reached]


if __name__ == "__main__":
    head("Problem", *(f"{name}, {left:g}" for left in LEFT for name in RUNS))
    for problem in equations.TUNED_ON if sys.argv[1:] == ["tuned"] else equations.HELD_OUT:
        row(problem.__name__, *np.median([solves(problem, seed) for seed in SEEDS], axis=0))
