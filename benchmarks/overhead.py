"""What the flow itself costs with many variables: `python -m benchmarks.overhead [VARIABLES]`, on one core.

Each row is a process of its own. Its time is the mean between two solves once the history is full, without the
solves themselves. Its memory is the process's peak, less what that held before the run.
"""

from benchmarks.common import head, row

# isort: split
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import scipy.optimize

import lgf_fem as lgf

SOLVES, FULL_AFTER = 60, 35


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def of_function(variables: int, rival: bool, kind: str) -> tuple[float, float, float]:
    """A quartic chain, whose variables are of one scale or of many."""
    random = np.random.default_rng(0)
    scales = 10 ** random.uniform(-2, 2, variables) if kind == "scaled" else np.ones(variables)
    wanted, bounds, gaps, ends = random.normal(size=variables), (-0.1, 0.1) if kind == "bounded" else None, [], []

    def f(x: np.ndarray) -> tuple[float, np.ndarray]:
        gaps.append(time.perf_counter() - ends[-1] if ends else 0.0)
        off, slopes = x - wanted, np.diff(x)
        gradient = scales * (off + off * off * off) - 300 * np.diff(slopes, prepend=0, append=0)
        value = scales @ (off * off * (0.5 + 0.25 * off * off)) + 150 * slopes @ slopes
        ends.append(time.perf_counter())
        return value, gradient

    start, before = np.zeros(variables), peak_megabytes()
    if rival:
        options = {"maxcor": 30, "maxfun": SOLVES - 1, "ftol": 0, "gtol": 0}
        limits = bounds and scipy.optimize.Bounds(*bounds)
        end = scipy.optimize.minimize(f, start, jac=True, method="L-BFGS-B", bounds=limits, options=options).fun
    else:
        end = lgf.minimize(f, start, bounds=bounds, max_solves=SOLVES).fun
    return 1e3 * float(np.mean(gaps[FULL_AFTER:])), peak_megabytes() - before, end


def of_network(variables: int, rival: bool, kind: str) -> tuple[float, float, float]:
    """Here the time is that of a whole step, and the rival is plain Adam."""
    import torch

    from lgf_fem.torch import LGF

    torch.manual_seed(0)
    width, layer = round((variables / 4) ** 0.5), torch.nn.Linear
    hidden = [one for _ in range(4) for one in (layer(width, width), torch.nn.Tanh())]
    net = torch.nn.Sequential(layer(8, width), torch.nn.Tanh(), *hidden, layer(width, 1))
    inputs, seconds, before = torch.randn(900, 8), [], peak_megabytes()
    optimizer: Any = torch.optim.Adam(net.parameters(), lr=3e-4)
    optimizer = optimizer if rival else LGF(optimizer)

    def closure() -> Any:
        optimizer.zero_grad()
        batch = inputs if kind == "network" else torch.randn_like(inputs)
        (loss := (net(batch)[:, 0] - batch.sin().sum(dim=1)).square().mean()).backward()
        return loss

    for _ in range(SOLVES):
        began, end = time.perf_counter(), optimizer.step(closure).item()
        seconds.append(time.perf_counter() - began)
    return 1e3 * float(np.mean(seconds[FULL_AFTER:])), peak_megabytes() - before, end


KINDS: dict[str, Callable[..., tuple[float, float, float]]] = dict.fromkeys(("even", "scaled", "bounded"), of_function)
KINDS |= dict.fromkeys(("network", "batches"), of_network)

if __name__ == "__main__":
    head("Problem", "Rival: ms", "MB", "Objective", "Auto: ms", "MB", "Objective", "Time over the rival's")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for name, run in KINDS.items():
            size = int(float(sys.argv[1])) if sys.argv[1:] else 10**6
            theirs, ours = (pool.submit(run, size, rival, name).result() for rival in (True, False))
            row(name, *theirs, *ours, ours[0] / theirs[0])
