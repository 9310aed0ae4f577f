"""A long run's memory, and a step on tetrahedra by ranks. Start it without mpirun: python -m benchmarks.speed

Every case is a job of its own, on the first plain OC steps. The first solve, which sets up, is left out.
"""

import json
import sys
import tempfile
import time
from typing import Any

from benchmarks.common import WORLD, model, say, spawn, study

# isort: split
import numpy as np
import psutil

from benchmarks.equal_error import fine_bracket
from lgf_fem.study.run.optimization import build_driver

SOLVES = 21


def job(name: str, changes: dict[str, Any]) -> dict[str, float]:
    changes |= {"optimizer": {"kind": "oc", "max_solves": SOLVES}, "flow__mode": "off"}
    built = model(name, **changes)
    records = build_driver(study(name, **changes), built)[1].run(built)
    next(records)
    began, rest = time.perf_counter(), list(records)
    seconds = WORLD.max(time.perf_counter() - began) / len(rest)
    return {"seconds": seconds}


def long_run() -> dict[str, float]:
    built = model("grey-cantilever")
    _, driver = build_driver(study("grey-cantilever", optimizer={"max_solves": 200, "tolerance": 0.0}), built)
    sizes = [WORLD.sum(psutil.Process().memory_info().rss) / 1e6 for _ in driver.run(built)]
    share = driver.state.seconds["flow"] / driver.state.history[-1].seconds
    return {"early": sizes[49], "late": sizes[-1], "share": share}


def measure(ranks: int, name: str, changes: dict[str, Any]) -> Any:
    return spawn(ranks, "benchmarks.speed", "job", json.dumps([name, changes]))


def growth() -> None:
    late = spawn(2, "benchmarks.speed", "long")
    say(f"With the flow: {late['early']:.0f} MB after 50 solves and {late['late']:.0f} MB after 200.")
    say(f"The flow's own work: {late['share']:.1%} of that run.")


def bracket() -> None:
    with tempfile.TemporaryDirectory() as folder:
        changes = fine_bracket(folder)
        one, two = np.min([[measure(n, "bracket", changes)["seconds"] for n in (1, 2)] for _ in range(3)], axis=0)
    say(f"One rank takes {one:.3g} s and two {two:.3g} s, the best of three runs each: {one / two:.3g} times as fast.")


if __name__ == "__main__":
    if sys.argv[1:2] == ["job"]:
        say(json.dumps(job(*json.loads(sys.argv[2]))))
    elif sys.argv[1:2] == ["long"]:
        say(json.dumps(long_run()))
    else:
        growth()
        bracket()
