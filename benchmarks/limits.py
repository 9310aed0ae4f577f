"""Stress, frequency and manufacturing rules: `python -m benchmarks.limits references | seeded | rules | pymoto`."""

import sys
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import mixed
from benchmarks.common import WORLD, head, optimize, row, say, study, timed
from lgf_fem.study.config.settings import Study
from lgf_fem.study.run.optimization import build_driver, build_model

LEFT, RIGHT = ({"where": {"x": end, "y": 0.5}} for end in (0.0, 8.0))
# Du and Olhoff's beams: the supports, and the published optimum in radians a second.
BEAMS = {
    "pinned": ([LEFT, RIGHT], 174.7),
    "clamped and pinned": ([{"where": {"x": 0.0}}, RIGHT], 288.7),
    "clamped": ([{"where": {"x": 0.0}}, {"where": {"x": 8.0}}], 456.4),
}
RULES: dict[str, dict[str, Any]] = {
    "none": {},
    "min_size, 4 cells": {"min_size": 4 / 24},
    "mirror, across the load": {"mirror": [{"z": 0.5}]},
    "cyclic, 4 times": {"cyclic": {"axis": "x", "center": [0.0, 0.5, 0.5], "count": 4}},
    "extrude": {"extrude": "y"},
    "draw, one die": {"draw": "+z"},
    "draw, two dies": {"draw": "y"},
    "overhang": {"overhang": {"direction": "+z"}},
}


def _metrics(built: Any) -> dict[str, float]:
    built.fields()
    return built.metrics()


def references() -> None:
    head("L-bracket, solves", "Volume", "Peak stress", "Greyness", "Seconds")
    for solves in (200, 400):
        seconds, (built, _) = timed(partial(optimize, "l-bracket", optimizer__max_solves=solves))
        found = _metrics(built)
        row(solves, found["volume_fraction"], found["max_stress"], found["greyness"], seconds)
    head("Beam", "Lowest", "Second", "Published", "Share", "Greyness", "Seconds")
    for name, (supports, published) in BEAMS.items():
        seconds, (built, _) = timed(partial(optimize, "tuned-beam", problem__supports=supports))
        found = _metrics(built)
        lowest, second = (2 * np.pi * found[key] for key in ("frequency", "second_frequency"))
        row(name, lowest, second, published, lowest / published, found["greyness"], seconds)


def seeded() -> None:
    head("Seed", "Cells", "Objective", "Limits", "Solves", "Violation", "Pieces", "Volume", "Greyness")
    good = 0
    for seed in mixed.UNSEEN:
        settings = Study.model_validate(table := mixed.table_of(seed))
        built = build_model(settings, WORLD)
        driver = build_driver(settings, built)[1]
        solves, found = len(list(driver.run(built))), _metrics(built)
        limits = ", ".join(next(iter(one))[4:] for one in table["problem"]["constraints"])
        cells, violation = f"{built.mesh.cell_count} {built.mesh.shape}", driver.result.violation
        figures = (found[key] for key in ("pieces", "volume_fraction", "greyness"))
        row(seed, cells, table["problem"]["objective"], limits, solves, violation, *figures)
        good += violation <= 0.01 and found["pieces"] == 1
    say(f"\nFeasible within 1% and in one piece: {good} of {len(mixed.UNSEEN)}.")


def rules() -> None:
    head("Rule", "Compliance", "Over none", "Solves", "Seconds", "Over none", "Cells that break it", "Greyness")
    base = None
    for name, rule in RULES.items():
        changes = {
            "problem__manufacturing": rule,
            "problem__penalty": 3.0,
            "problem__continuation": "staged",
            "problem__volume_fraction": 0.25,
        }
        seconds, (built, driver) = timed(partial(optimize, "cantilever", **changes))
        found, objective = _metrics(built), driver.result.objective
        base = base or (objective, seconds)
        broken = max([0.0, *(value for key, value in found.items() if key.startswith("breaks_"))])
        solves = len(driver.state.history)
        row(
            name, objective, objective / base[0], solves, seconds, seconds / base[1], f"{broken:.2%}", found["greyness"]
        )


def pymoto(*chosen: str) -> None:
    """Both run on one core. pyMOTO gets the best of its move limits, and the time to its best step."""
    from benchmarks import moto

    threadpool_limits(1)
    printed = {"problem__manufacturing": {"overhang": {"direction": "+z"}}}
    cases = [
        (moto.stress, "l-bracket", {}, (0.03, 0.05, 0.07)),
        (moto.frequency, "tuned-beam", {}, (0.1, 0.2)),
        (moto.overhang, "cantilever", printed, (0.1,)),
    ]
    head("Problem", "pyMOTO", "Greyness", "Move", "Seconds", "Ours", "Greyness", "Seconds", "Sooner")
    for build, name, changes, moves in [case for case in cases if case[0].__name__ in chosen] or cases:
        beta = study(name, **changes).problem.projection
        tries = [(*timed(partial(moto.run, build, 200, move, beta)), move) for move in moves]
        whole, (theirs, grey, step), move = min(tries, key=lambda one: one[1][0])
        seconds, (built, driver) = timed(partial(optimize, name, **changes))
        ours = driver.result.objective, _metrics(built)["greyness"], seconds
        row(build.__name__, theirs, grey, move, whole * step / 200, *ours, whole * step / 200 / seconds)


if __name__ == "__main__":
    {"references": references, "seeded": seeded, "rules": rules, "pymoto": pymoto}[sys.argv[1]](*sys.argv[2:])
