"""The paper's examples at full size: plain, at the paper's schedules, with Auto, and with two rivals.

mpirun -n 2 python -m benchmarks.paper [heat table plate wave ritz ritz-minibatch]
"""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from benchmarks.common import WORLD, head, model, row, say, study

# isort: split
import numpy as np
import torchdiffeq  # noqa: F401 (or else the first forecast would be timed with torch's import)

from benchmarks.rivals import Anderson, lbfgsb
from lgf_fem.optim.driver import Driver
from lgf_fem.study.run.optimization import build_driver

# The field that is compared, and the paper's too aggressive schedule.
EXAMPLES = {
    "heat": ("conductivity", None),
    "table": ("density", {"flow__interval": 70}),
    "plate": ("temperature", {"flow__interval": 30}),
    "wave": ("slowness", {"flow__interval": 40}),
    "ritz": ("displacement", {"flow__interval": 70}),
    "ritz-minibatch": ("displacement", None),
}
# On batches, the energy over all points is looked up this often; the look-ups are not timed.
LOOK = 25


@dataclass
class Run:
    driver: Driver
    # For each kept solve that was measured: its number, the seconds until it, and how good it is.
    marks: list[tuple[int, float, float]]
    field: np.ndarray
    metrics: dict[str, float]

    def reaching(self, target: float) -> tuple[float, float]:
        return next((mark[:2] for mark in self.marks if mark[2] <= target), (np.inf, np.inf))


def run(name: str, target: float = -np.inf, flow: Any = None, **changes: Any) -> Run:
    built = model(f"paper-{name}", **changes)
    _, driver = build_driver(study(f"paper-{name}", **changes), built)
    if flow is not None:
        driver.flow = flow
        driver.forget()
    # The paper compares where the paths end, and not their best points.
    driver.noise = np.inf
    marks, state = [], driver.state
    for record in driver.run(built):
        if record.kind == "rejected" or (name == "ritz-minibatch" and record.solve % LOOK != 1):
            continue
        seconds, quality = sum(state.seconds.values()), record.objective
        if name == "plate":
            quality = state.residual / state.first_residual
        elif name == "ritz-minibatch":
            quality = built.metrics()["energy"]
        marks.append((record.solve, seconds, quality))
        if quality <= target:
            break
    fields = built.fields()
    field = (fields.cells | fields.nodes)[EXAMPLES[name][0]] ** (2 if name == "wave" else 1)
    metrics = {key: value for key, value in built.metrics().items() if key[:5] in ("condu", "greyn", "energ")}
    if name == "wave":
        metrics["error"] = difference(field, fields.cells["true_slowness"] ** 2)
    if name == "plate":
        metrics["residual"] = marks[-1][2]
    return Run(driver, marks, field, metrics)


def difference(field: np.ndarray, reference: np.ndarray) -> float:
    """The paper's measure: the squared L2 norm, relative."""
    return WORLD.sum((field - reference) ** 2) / WORLD.sum(reference**2)


def schedules(name: str, plain: Run) -> None:
    head("Run", "Solves", "Seconds", "Objective", "Difference", "Dropped", "Other")
    cases = {"plain": None, "paper's schedule": {}} | ({"aggressive": EXAMPLES[name][1]} if EXAMPLES[name][1] else {})
    for label, changes in cases.items():
        with warnings.catch_warnings(record=True, action="always") as dropped:
            done = plain if changes is None else run(name, **changes)
        state, other = (
            done.driver.state,
            ", ".join(f"{key} {value:.4g}" for key, value in done.metrics.items()),
        )
        figures = (
            sum(state.seconds.values()),
            f"{done.driver.result.objective:.6g}",
            difference(done.field, plain.field),
        )
        row(label, len(state.history), *figures, len(dropped), other)
        if label == "paper's schedule":
            scheduled = done
    target = 1e-11 if name == "plate" else float(np.median([mark[2] for mark in plain.marks[-3:]]))
    race(name, target, plain, scheduled)


def race(name: str, target: float, plain: Run, scheduled: Run) -> None:
    budget = min(len(plain.driver.state.history), 1500 if name.endswith("batch") else 700)
    limits = {"flow__mode": "auto", "optimizer__max_epochs": 10**9, "optimizer__max_solves": budget}
    head(f"To {target:.6g}", "Solves", "Seconds")
    row("plain", *plain.reaching(target))
    row("Scheduled", *scheduled.reaching(target))
    row("Auto", *run(name, target, **limits).reaching(target))
    for window in (5,) if name.startswith("ritz") else (5, 20):
        row(f"Anderson, window {window}", *run(name, target, Anderson(window), **limits).reaching(target))
    built = model(f"paper-{name}")
    first = plain.driver.state.first_residual
    tests: dict[str, Callable[[Any, int], bool]] = {
        "plate": lambda at, _: WORLD.norm(at.gradient) <= target * first,
        "ritz-minibatch": lambda _, solves: solves % LOOK == 1 and built.metrics()["energy"] <= target,
    }
    row(
        "L-BFGS-B, 30 pairs",
        *lbfgsb(built, tests.get(name, lambda at, _: at.objective <= target), max(budget, 700)),
    )
    say(f"\nnever: not within {budget} solves.")


if __name__ == "__main__":
    for example in sys.argv[1:] or EXAMPLES:
        say(f"\n## {example}")
        schedules(example, run(example, flow__mode="off"))
