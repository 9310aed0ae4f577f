"""Shows that a change of the code has changed no number.

    python -m benchmarks.histories FILE [CASE ...]

The first call records in FILE the history and the figures of small runs, one of each kind. Later calls repeat the runs,
and exit with 1 if any differs from its record by more than rounding.
"""

from lgf_fem.runtime import threads

threads.limit_at_start()

import json
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

import lgf_fem

ROOT = Path(__file__).resolve().parent.parent
ROUNDING = 1e-9
TIP = {"x": 3.0, "y": [0.25, 0.75]}
CRISP = {"problem.projection": None, "problem.penalty": None, "problem.continuation": None}
FULL_BUDGET = {"optimizer.max_solves": 80, "optimizer.tolerance": None}
TWO_CASES = [
    {"case": "down", "where": TIP, "force": [0.0, -1.0]},
    {"case": "pull", "where": TIP, "force": [4.0, 0.0]},
]
HEATED = {"problem.loads": [{"where": {"y": 1.0}, "heat": 1.0}]}
LIGHTEST_BLOCK = {
    "mesh.cells": [12, 6, 6],
    "problem.objective": "mass",
    "problem.material.young": 1e5,
    "problem.loads": [{"where": {"x": 2.0, "z": [0.0, 0.35]}, "force": [0.0, 0.0, -1.0]}],
    "problem.constraints": [{"max_stress": 22.0}],
    "optimizer.max_solves": 50,
}
WEIGHED = {
    "problem.material": {"young": 1000.0, "density": 0.1},
    "problem.loads": [{"where": TIP, "force": [0.0, -1.0]}, {"acceleration": [0.0, -1.0]}],
    "problem.constraints": [{"max_displacement": 0.25, "where": TIP, "direction": [0.0, 1.0]}],
}


def numbers_in(value: Any, key: str) -> Iterator[tuple[str, Any]]:
    """Numbers and verdicts by dotted key, without what depends on the clock or on the words of messages."""
    if isinstance(value, dict):
        for name, item in value.items():
            if name != "seconds":
                yield from numbers_in(item, f"{key}.{name}")
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from numbers_in(item, f"{key}[{index}]")
    elif isinstance(value, int | float) or key.endswith((".verdict", ".status", ".kind")):
        yield key, value


def stored(run: Any) -> dict[str, Any]:
    found = {"history": [asdict(row) for row in run.history], "summary": run.summary}
    if (verified := run.folder / "verify.json").exists():
        found["verified"] = json.loads(verified.read_text())
    return found


def study(name: str, *runs: dict[str, Any], verify: bool = False) -> Callable[[Path], dict[str, Any]]:
    """The first overrides start the run, and each further set resumes it."""

    def case(folder: Path) -> dict[str, Any]:
        changes: dict[str, Any] = {"output.pictures": False}
        for number, more in enumerate(runs or [{}]):
            changes |= more
            options = {"resume": number > 0, "verify": verify, "progress": False}
            run = lgf_fem.run(ROOT / f"{name}.toml", folder, overrides=changes, **options)
        return stored(run)

    return case


def rosenbrock(folder: Path) -> dict[str, Any]:
    from scipy.optimize import rosen, rosen_der

    result = lgf_fem.minimize(lambda x: (rosen(x), rosen_der(x)), np.zeros(6), optimizer=lgf_fem.Adam(lr=0.05))
    return {"history": [asdict(row) for row in result.history]}


def own_model(folder: Path) -> dict[str, Any]:
    from tests.scripting.own_models import heat

    model = heat()
    options = {"volume_fraction": 0.4, "filter_radius": 0.1, "parameters": [(model.penalty, 1.0, 3.0)]}
    return stored(
        lgf_fem.design(model.functional, output=folder, progress=False, overrides={"output.pictures": False}, **options)
    )


STRIP = "tests/studies/strip"
CASES: dict[str, Callable[[Path], dict[str, Any]]] = {
    "staged": study(
        STRIP, {"problem.projection": 16.0, "problem.penalty": [1.0, 3.0], "flow.mode": "off"} | FULL_BUDGET
    ),
    "forecasts": study(STRIP),
    "accelerated": study(STRIP, CRISP | FULL_BUDGET | {"flow.levels": 1}),
    "grids": study("studies/mbb", {"optimizer.max_solves": 70}),
    "voxels": study("studies/cantilever"),
    "hurried": study(STRIP, CRISP | {"optimizer.max_solves": 12}, {"optimizer.max_solves": 80}),
    "cut_short": study("studies/mbb", {"optimizer.max_solves": 41}, {"optimizer.max_solves": 60}),
    "gradual": study("studies/l-bracket", {"mesh.cells": [30, 30], "problem.filter_radius": 0.07}),
    "resumed": study(STRIP, CRISP | WEIGHED | {"problem.objective": "mass"}, {"optimizer.max_solves": 60}),
    "constrained": study(STRIP, WEIGHED, verify=True),
    "worst_case": study(STRIP, CRISP | {"problem.objective": "worst_case", "problem.loads": TWO_CASES}),
    "frequency": study("studies/tuned-beam", {"mesh.cells": [64, 8], "optimizer.max_solves": 30}, verify=True),
    "mechanism": study("studies/inverter", {"mesh.cells": [50, 25], "optimizer.max_solves": 40}),
    "conduction": study(
        "studies/heat-sink", {"mesh.cells": [32, 32], "problem.filter_radius": 0.05} | HEATED, verify=True
    ),
    "drawn": study("studies/cast-arm", {"mesh.cells": [20, 6, 8], "optimizer.max_solves": 30}),
    "shaped": study(
        "studies/l-bracket",
        {"mesh.cells": [25, 25], "problem.filter_radius": 0.08, "optimizer.max_solves": 80},
        verify=True,
    ),
    "stress_3d": study("tests/studies/block", CRISP | LIGHTEST_BLOCK),
    "cad": study("studies/mount", {"mesh.voxel_size": 3.0, "problem.filter_radius": 6.0}, verify=True),
    "flash": study("studies/flash"),
    "heat": study("tests/studies/warm", {"optimizer.max_solves": 25}),
    "wave": study("tests/studies/echo", {"optimizer.max_solves": 25}),
    "radiation": study("tests/studies/glow"),
    "function": rosenbrock,
    # It comes last, since dolfinx-adjoint switches taping on for the whole process.
    "own_model": own_model,
}


def agree(one: Any, other: Any) -> bool:
    if isinstance(one, int | float) and isinstance(other, int | float):
        return bool(np.isclose(one, other, rtol=ROUNDING, atol=ROUNDING * 1e-3, equal_nan=True))
    return bool(one == other)


def main(file: Path, names: list[str]) -> int:
    records, differing = json.loads(file.read_text()) if file.exists() else {}, 0
    for name in names or CASES:
        began = time.process_time()
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            found = dict(numbers_in(CASES[name](Path(folder) / name), name))
        outcome = "the same" if name in records else "recorded"
        recorded = records.setdefault(name, found)
        if changed := [key for key in recorded | found if not agree(recorded.get(key), found.get(key))]:
            differing += 1
            outcome = (
                f"{len(changed)} differ, first {changed[0]}: {recorded.get(changed[0])} is {found.get(changed[0])}"
            )
        print(f"{name}: {len(found)} values, {outcome} ({time.process_time() - began:.1f} s)", flush=True)
        if outcome == "recorded":
            file.write_text(json.dumps(records))
    return min(differing, 1)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), sys.argv[2:]))
