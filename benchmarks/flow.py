"""What `Auto` costs on seeded design studies, as a share of the plain run: `python -m benchmarks.flow KIND COUNT`.

The kinds are flat, small, tetrahedra, large and limits. Costs are those of a feasible design of the last stage that is
within 0.3% of where the plain run ends.
"""

from benchmarks.common import WORLD, head, row

# isort: split
import sys
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks import designs
from lgf_fem.study.levels import Levels
from lgf_fem.study.run import build_driver, build_model
from lgf_fem.study.settings import Study

# Nothing was tuned on the seeds from this one on.
UNSEEN = 1000
FLOWS: dict[str, dict[str, Any]] = {"levels = 1": {"levels": 1}, "levels = 4": {"levels": 4}}


@dataclass
class Outcome:
    objective: float
    # For each feasible point of the last stage: its objective, and the work and the seconds so far.
    points: list[tuple[float, float, float]]

    def cost(self, goal: float) -> np.ndarray:
        return np.array(next((costs for objective, *costs in self.points if objective <= goal), [np.inf, np.inf]))


def run(table: dict[str, Any], flow: dict[str, Any]) -> Outcome:
    began, study = time.perf_counter(), Study.model_validate(table | {"flow": flow})
    model = build_model(study, WORLD)
    driver, work, points = build_driver(study, model)[1], 0.0, []
    for record in Levels(study, model, driver).run():
        work += record.work
        is_feasible = (record.violation or 0.0) <= driver.limits.allowance
        if record.kind != "rejected" and record.stage == model.stages - 1 and is_feasible:
            points.append((record.objective, work, time.perf_counter() - began))
    return Outcome(driver.result.objective, points)


def warm_up() -> None:
    """So that no timed run pays for imports and for compiling."""
    for kind in ("flat", "small"):
        run(designs.table_of(1, kind), {})


def main(kind: str, count: int) -> None:
    head("Seed", "Projection", "Flow", "Work", "Seconds", "Ends worse by")
    shares: dict[tuple[bool, str], list[list[float]]] = {}
    for seed in range(UNSEEN, UNSEEN + count):
        table = designs.table_of(seed, kind)
        plain, projected = run(table, {"mode": "off"}), bool(table["problem"].get("projection", True))
        goal = plain.objective + 0.003 * abs(plain.objective)
        for name, flow in FLOWS.items():
            outcome = run(table, flow)
            found = [
                *outcome.cost(goal) / plain.cost(goal),
                (outcome.objective - plain.objective) / abs(plain.objective),
            ]
            shares.setdefault((projected, name), []).append(found)
            row(seed, projected, name, *found[:2], f"{found[2]:+.2%}")
    head("Projection", "Flow", "Median work", "Median seconds", "Worst end")
    for key, rows in shares.items():
        row(*key, *np.median(rows, axis=0)[:2], f"{np.max(rows, axis=0)[2]:+.2%}")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
