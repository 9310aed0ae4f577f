"""The examples of `lgf.design`, without and with the flow: `python -m benchmarks.examples [FOLDER]`.

A cost is the solves to a design of the last stage that is within 0.3% of a goal. One goal is where the worse of the two
runs ends, as in `lgf compare`. The other is where the plain run ends, which the flow may never reach.
"""

from benchmarks.common import ROOT, head, row

# isort: split
import runpy
import sys
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import lgf_fem as lgf

# By label: the script, its command line, and changes of its arguments. The first three run as they are bundled.
CASES: dict[str, tuple[str, tuple[Any, ...], dict[str, Any]]] = {
    "pipe": ("double_pipe", (), {}),
    "cantilever": ("hyperelastic_cantilever", (), {}),
    "bridge": ("thermoelastic_bridge", (), {}),
    "square-pipe": ("double_pipe", (48, 1), {}),
    "pipe-as-published": ("double_pipe", (), {"filter_radius": 0, "projection": False, "last": 0.1}),
    "coarser-cantilever": ("hyperelastic_cantilever", (30,), {}),
}


def run_example(
    name: str, arguments: tuple[Any, ...], last: float | None = None, **changes: Any
) -> tuple[Any, dict[str, Any]]:
    """The results, and the script's variables. `changes` replace its arguments, and `last` its parameter's end."""
    script, design, runs = str(ROOT / "docs" / "examples" / f"{name}.py"), lgf.design, []

    def changed(functional: Any, **given: Any) -> None:
        if last is not None:
            given["parameters"] = [(constant, first, last) for constant, first, _ in given["parameters"]]
        runs.append(design(functional, **given | {"progress": False} | changes))

    with mock.patch("lgf_fem.design", changed), mock.patch("sys.argv", [script, *map(str, arguments)]):
        variables = runpy.run_path(script)
    return runs[0], variables


def cost(run: Any, goal: float) -> tuple[float, float]:
    """Solves and seconds. Of the further solves, only the last one, at the thresholded design, is left out."""
    last_stage = run.history[-1].stage
    for one in run.history:
        if one.kind != "rejected" and one.stage == last_stage and one.objective <= goal:
            return one.solve + run.summary["extra_solves"] - 1, one.seconds - run.history[0].seconds
    return np.inf, np.inf


def main(folder: Path) -> None:
    head(
        "Example",
        "Plain objective",
        "The flow's",
        "Plain",
        "Flow",
        "Saving",
        "In seconds",
        "To the plain's end",
        "Pieces",
    )
    savings = []
    for label, (name, arguments, changes) in CASES.items():
        plain, flow = (
            run_example(name, arguments, flow=one, output=folder / f"{label}-{mode}", force=True, **changes)[0]
            for mode, one in (("plain", None), ("flow", lgf.Auto()))
        )
        objectives = [run.summary["objective"] for run in (plain, flow)]
        common, strict = (
            np.array([cost(run, 1.003 * goal) for run in (plain, flow)]) for goal in (max(objectives), objectives[0])
        )
        savings.append([*common[0] / common[1], strict[0, 0] / strict[1, 0]])
        worse = f"{objectives[1] / objectives[0] - 1:+.2%}"
        row(label, objectives[0], worse, *common[:, 0], *savings[-1], flow.summary["metrics"]["pieces"])
    row("Median of the first three", *[""] * 4, *np.median(savings[:3], axis=0), "")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as place:
        main(Path(sys.argv[1] if sys.argv[1:] else place))
