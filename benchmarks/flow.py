"""What `Auto` and its parts cost on seeded design studies: `python -m benchmarks.flow [KIND ...]`.

A cost is that of a feasible design of the last stage that is within 0.3% of where the plain run ends, as a share of
the plain run's cost to the same. Each core takes one study at a time.
"""

from benchmarks.common import WORLD, head, row, started_grids

# isort: split
import multiprocessing
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from benchmarks import designs
from lgf_fem.optim.continuation.accelerated import Accelerated
from lgf_fem.optim.continuation.staged import Staged
from lgf_fem.optim.driver import Driver
from lgf_fem.optim.records import Record
from lgf_fem.optim.state import StoppingCriteria
from lgf_fem.problems.base import Model
from lgf_fem.responses.settings import FEASIBILITY_TOL
from lgf_fem.study.config.settings import Study
from lgf_fem.study.run.grid_sequence import MAX_COARSE_GRIDS
from lgf_fem.study.run.optimization import build_driver, build_model

# Nothing was tuned on these seeds.
SEEDS = {
    "flat": range(4000, 4010),
    "thin": range(4010, 4014),
    "mirrored": range(4014, 4022, 2),
    "tetrahedra": range(4022, 4026),
    "limits": range(4026, 4030),
    "large": range(4030, 4044),
}
# These are not among the 40.
FURTHER_SEEDS = {"conduction": range(4050, 4056), "mechanism": range(4100, 4106), "defaults": range(4070, 4086, 2)}

type Way = Callable[[Study, Model, Driver], Iterator[Record]]


def plain(study: Study, model: Model, driver: Driver) -> Iterator[Record]:
    driver.flow = None
    return driver.run(model)


def plain_on_grids(study: Study, model: Model, driver: Driver) -> Iterator[Record]:
    """The rival: on each of `Auto`'s coarser grids, the first stage until it settles."""
    grids = (
        [model.coarsened(study.mesh, level) for level in range(MAX_COARSE_GRIDS, 0, -1)]
        if isinstance(model.continuation, Accelerated)
        else []
    )
    grids = [*filter(None, grids), model]
    x = grids[0].start
    for grid, finer in pairwise(grids):
        coarse = Driver(x, grid.domain, driver.optimizer, None, StoppingCriteria(200), Staged(2))
        for record in coarse.run(grid):
            yield replace(record, stage=-1, work=grid.mesh.cell_count / model.mesh.cell_count)
            if coarse.state.continuation.stage:
                break
        x = finer.domain.project(grid.prolong(coarse.state.next_iterate.x, finer.mesh))
    yield from Driver(x, model.domain, driver.optimizer, None, driver.criteria, model.continuation).run(model)


def auto(study: Study, model: Model, driver: Driver) -> Iterator[Record]:
    return started_grids(study, model, driver).run()


def without_forecasts(study: Study, model: Model, driver: Driver) -> Iterator[Record]:
    driver.flow = None
    return auto(study, model, driver)


@dataclass
class Outcome:
    # For each feasible point of the last stage: its objective, and the work and the seconds so far.
    points: list[tuple[float, float, float]]

    @property
    def objective(self) -> float:
        return min((point[0] for point in self.points), default=np.inf)

    def cost(self, goal: float) -> np.ndarray:
        return np.array(next((costs for objective, *costs in self.points if objective <= goal), [np.inf, np.inf]))


def run(table: dict[str, Any], way: Way, goal: float = -np.inf) -> Outcome:
    began, study = time.perf_counter(), Study.model_validate(table)
    model, work, points = build_model(study, WORLD), 0.0, []
    for record in way(study, model, build_driver(study, model)[1]):
        work += record.work
        if (
            record.kind != "rejected"
            and record.stage == model.continuation.stages - 1
            and (record.violation or 0.0) <= FEASIBILITY_TOL
        ):
            points.append((record.objective, work, time.perf_counter() - began))
            if record.objective <= goal:
                break
    return Outcome(points)


WAYS = (plain_on_grids, without_forecasts, auto)


def shares(table: dict[str, Any]) -> np.ndarray:
    """For each way: work, seconds, and how much worse it ends. Only `auto` goes on once it has reached the goal."""
    reference = run(table, plain)
    goal, size = reference.objective + 0.003 * abs(reference.objective), abs(reference.objective)
    outcomes = [run(table, way, -np.inf if way is auto else goal) for way in WAYS]
    return np.array(
        [[*one.cost(goal) / reference.cost(goal), (one.objective - reference.objective) / size] for one in outcomes]
    )


def warm_up() -> None:
    """So that no timed run pays for imports and for compiling."""
    for kind in ("flat", "mirrored", "tetrahedra"):
        run(designs.table_of(0, kind), auto, np.inf)


def main(kinds: list[str], pool: ProcessPoolExecutor) -> None:
    head("Kind", "Seed", *(way.__name__ for way in WAYS), "Seconds of auto", "It ends worse by")
    groups: dict[str, list[np.ndarray]] = {}
    cases = [(one, seed) for one in kinds for seed in (SEEDS | FURTHER_SEEDS)[one]]
    tables = [designs.table_of(seed, kind) for kind, seed in cases]
    for (kind, seed), table, found in zip(cases, tables, pool.map(shares, tables), strict=True):
        row(kind, seed, *found[:, 0], found[-1, 1], f"{found[-1, 2]:+.2%}")
        for group in ("all", kind, *["projected"] * table["problem"].get("projection", True)):
            groups.setdefault(group, []).append(found)
    head("Studies", "Way", "Median work", "Median seconds", "Misses", "Worst end")
    for group, rows in groups.items():
        for way, found in zip(WAYS, np.swapaxes(rows, 0, 1), strict=True):
            misses = f"{np.isinf(found[:, 0]).sum()} of {len(found)}"
            row(group, way.__name__, *np.median(found[:, :2], axis=0), misses, f"{found[:, 2].max():+.2%}")


if __name__ == "__main__":
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"), initializer=warm_up) as cores:
        main(sys.argv[1:] or list(SEEDS), cores)
