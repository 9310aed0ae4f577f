"""Inversions: python -m benchmarks.inverse [solves] [accuracy]"""

import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.common import fit, head, model, optimize, reaching, row

# isort: split
import numpy as np

from benchmarks import closed_forms
from benchmarks.rivals import lbfgsb

# The plain optimizer's budget, and how near the lowest objective counts as reaching it.
PLAIN, NEAR = 1000, 1e-3


def race(label: str, name: str, changes: dict[str, Any], budget: int = PLAIN) -> None:
    """To what Auto reaches in 100 solves. No tolerance and no noise level ends a run."""

    def run(mode: str, solves: int, target: float = -np.inf) -> Any:
        limits = {"max_solves": solves, "tolerance": 0.0}
        return optimize(name, target=target, flow__mode=mode, optimizer=limits, **changes)[1]

    auto = run("auto", 100)
    target = auto.result.objective * (1 + NEAR)
    rival = lbfgsb(model(name, **changes), lambda at: at.objective <= target, budget)
    results = (reaching(run("off", budget, target), target), reaching(auto, target), rival)
    row(
        label, *(f"over {budget:,}" if solves == np.inf else f"{solves} ({seconds:.2g})" for solves, seconds in results)
    )


def solves(folder: Path) -> None:
    """A history has the weight that a run chooses, from its first solve on."""
    head("Solves (seconds)", "Plain descent", "`Auto`", "L-BFGS-B")
    race("`wall`", "wall", {})
    race("`inclusion`", "inclusion", {"problem__measurements": "inclusion.csv"}, 400)
    race("`flash`", "flash", {})
    weight = optimize("quench")[0].metrics()["smoothing_convection_oil"]
    race("`quench`", "quench", {"problem__boundaries__0__convection__smoothing": weight}, 400)
    triangle = closed_forms.triangle(folder)
    weight = optimize("warm", **triangle)[0].metrics()["smoothing_flux_0"]
    race("Triangular flux", "warm", triangle | {"problem__boundaries__0__flux__smoothing": weight})
    race("Wall between flux plates", "warm", closed_forms.wall(folder, 0.5))
    race("Film and conductivity", "warm", closed_forms.cooling(folder, 1.0))


def accuracy(folder: Path) -> None:
    head("From closed forms", "Error", "Solves", "Further solves")
    for label, tables, truths in (
        ("Flash, no noise", lambda: closed_forms.flash(folder), {"diffusivity_disc": 1e-5}),
        ("Flash, 1% noise", lambda: closed_forms.flash(folder, 0.01), {"diffusivity_disc": 1e-5}),
        ("Wall, 0.5 W/m2", lambda: closed_forms.wall(folder, 0.5), {"resistance": 0.375, "areal_capacity": 4.8e5}),
    ):
        built, driver = fit(**tables())
        errors = ", ".join(f"{name} {built.metrics()[name] / true - 1:+.2%}" for name, true in truths.items())
        row(label, errors, len(driver.state.history), built.extra_solves)
    errors, held, counts = [], [], []
    for seed in range(40):
        built, driver = fit(**closed_forms.triangle(folder, seed=seed))
        _, times, _, _, _, low, high = zip(*built.findings.estimates, strict=True)
        true = np.interp(times, [6, 24, 42], [0, 1e5, 0])
        errors.append(built.metrics()["relative_error"])
        held.append(np.mean((low < true) & (true < high)))
        counts.append(len(driver.state.history))
    text = f"median {np.median(errors):.1%}, worst {max(errors):.1%}; the band holds {np.mean(held):.1%} of the knots"
    row("Triangle, 1% noise, 40 draws", text, np.median(counts), built.extra_solves)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as place:
        for mesh in sys.argv[1:] or ("solves", "accuracy"):
            {"solves": solves, "accuracy": accuracy}[mesh](Path(place))
