"""The flow on twelve models of a user's own physics: `python -m benchmarks.own_physics [tuned]`.

A cost is all solves to a design of the last stage that is within 0.3% of where the plain run ends.
"""

from benchmarks.common import head, row, say

# isort: split
import gc
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import lgf_fem as lgf
from benchmarks import user_models
from benchmarks.examples import cost

# Nothing was tuned on this one.
SEED = 2
QUIET = {"output.pictures": False, "output.every": 0}
# By the name of each way: its flow, and whether that forecasts.
WAYS = {"plain": (None, True), "unlearned": (lgf.Auto(), False), "flow": (lgf.Auto(), True)}


def runs_of(model: Any, seed: int, folder: Path) -> tuple[bool, list[Any]]:
    """Whether it has parameters, and its run in each way."""
    arguments = user_models.arguments_of(model, seed) | {"progress": False, "force": True}
    runs = [
        lgf.design(**arguments, flow=flow, output=folder / name, overrides=QUIET | {"flow.forecasts": forecasts})
        for name, (flow, forecasts) in WAYS.items()
    ]
    return bool(arguments["parameters"]), runs


def main(folder: Path, cases: list[tuple[Any, int]]) -> None:
    head("Model", "Parameters", *WAYS, "Saving", "Unlearned", "In seconds", "Ends worse by", "Solves to stop")
    rows = []
    for model, seed in cases:
        has_parameters, runs = runs_of(model, seed, folder)
        first, *_, last = (run.summary for run in runs)
        size = abs(first["objective"])
        (plain, unlearned, flow), seconds = np.array([cost(run, first["objective"] + 0.003 * size) for run in runs]).T
        worse = (last["objective"] - first["objective"]) / size
        rows.append([plain / flow, plain / unlearned, seconds[0] / seconds[2], worse])
        stops = f"{last['solves']} against {first['solves']}"
        row(model.__name__, has_parameters, plain, unlearned, flow, *rows[-1][:3], f"{worse:+.2%}", stops)
        gc.collect()
    saving, unlearned, in_seconds, _ = np.median(rows, axis=0)
    say(f"\nMedian saving {saving:.2f}; without forecasts {unlearned:.2f}; in seconds {in_seconds:.2f}.")
    say(f"The worst end is {np.max(rows, axis=0)[3]:+.2%}.")


if __name__ == "__main__":
    tuned = [(model, seed) for model in user_models.TUNED_ON for seed in range(100, 108)]
    with tempfile.TemporaryDirectory() as place:
        main(Path(place), tuned if sys.argv[1:] == ["tuned"] else [(model, SEED) for model in user_models.HELD_OUT])
