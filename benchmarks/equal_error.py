"""Seconds a solve against the peers, at equal error. Start it without mpirun: python -m benchmarks.equal_error

All solve the densities of the first plain OC steps, each from its last solution, and find the gradient. The errors
are against solves to 1e-10. A peer is timed at the tightest tolerance at which its gradient is still worse than
ours, and at the loosest at which both that and its compliance are as good. pyMOTO gets its fastest number of sweeps.
"""

import json
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from benchmarks.common import ROOT, WORLD, head, model, row, say, spawn, study

# isort: split
import numpy as np

from benchmarks import peers
from lgf_fem.study.run.optimization import build_driver

SOLVES = 12
TOLERANCES = [float(f"{value:.0e}") for value in 10 ** (-np.arange(2, 16) / 2)]
SWEEPS, FIRST_TOLERANCE = (1, 2, 5), 1e-3

type Answers = Iterator[tuple[float, np.ndarray]]


def ours(built: Any, densities: np.ndarray) -> Answers:
    guesses = None
    for density in densities:
        states = built.equilibrium.solve(density, 3.0, guesses)
        guesses, reading = states.vectors, built.responses.objective(states)
        yield reading.value, reading.gradient


def prepare(folder: Path, name: str, changes: dict[str, Any]) -> None:
    """Store the densities and the true answers, in the order of the cells' ids."""
    changes |= {"optimizer": {"kind": "oc", "max_solves": SOLVES}, "flow__mode": "off"}
    built: Any = model(name, **changes)
    densities = np.array([built.solved.density for _ in build_driver(study(name, **changes), built)[1].run(built)])
    values, gradients = zip(*ours(model(name, solver__tolerance=1e-10, **changes), densities), strict=True)
    order = np.argsort(built.ids)
    np.savez(
        folder / "truth.npz", densities=densities[:, order], values=values, gradients=np.array(gradients)[:, order]
    )


def job(folder: Path, name: str, changes: dict[str, Any], code: str, tolerance: float, sweeps: int) -> list[float]:
    """The mean seconds and errors of the solves after the first, which sets up."""
    truth = dict(np.load(folder / "truth.npz"))
    mine: Any = slice(None)
    if code == "pyMOTO":
        answers = peers.pymoto(truth["densities"], tolerance, sweeps)
    else:
        built = model(name, **changes, **({"solver__method": "multigrid"} if code != "lgf_fem" else {}))
        mine = built.ids
        densities = truth["densities"][:, mine]
        answers = ours(built, densities) if code == "lgf_fem" else peers.stock(built, list(densities), tolerance)
    next(answers)
    began, rest = time.perf_counter(), list(answers)
    seconds = WORLD.max(time.perf_counter() - began) / len(rest)
    errors = [
        (abs(value / true_value - 1), WORLD.norm(gradient - true_gradient) / WORLD.norm(true_gradient))
        for (value, gradient), true_value, true_gradient in zip(
            rest, truth["values"][1:], truth["gradients"][1:, mine], strict=True
        )
    ]
    return [seconds, *np.mean(errors, axis=0)]


class Contest:
    def __init__(self, folder: str, name: str, changes: dict[str, Any]) -> None:
        self.case = [folder, name, changes]
        spawn(1, "benchmarks.equal_error", "prepare", json.dumps(self.case))

    def run(self, cores: int, code: str, tolerance: float = 0.0, sweeps: int = 0) -> list[float]:
        # pyMOTO has no MPI, and gets the cores as threads.
        ranks, threads = (1, cores) if code == "pyMOTO" else (cores, 1)
        os.environ.update(dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], str(threads)))
        return spawn(ranks, "benchmarks.equal_error", "job", json.dumps([*self.case, code, tolerance, sweeps]))

    def tolerances(self, code: str, sweeps: int, errors: list[float]) -> list[float]:
        """Just short of our gradient's error, and at both of our errors."""

        @cache
        def as_good(rung: int) -> np.ndarray:
            return np.less_equal(self.run(1, code, TOLERANCES[rung], sweeps)[1:], errors)

        rung, last = TOLERANCES.index(FIRST_TOLERANCE), len(TOLERANCES) - 1
        while rung > 0 and as_good(rung)[1]:
            rung -= 1
        while rung < last and not as_good(rung + 1)[1]:
            rung += 1
        equal = next((one for one in range(rung + 1, last) if as_good(one).all()), last)
        return [TOLERANCES[rung], TOLERANCES[equal]]

    def report(self, codes: list[str]) -> None:
        errors = self.run(1, "lgf_fem")[1:]
        names = "Error of compliance", "Error of gradient", "One core", "Ours", "Ratio", "Two cores", "Ours", "Ratio"
        head(self.case[1], *names)
        row("lgf_fem", *(f"{error:.1e}" for error in errors))
        for code in codes:
            sweeps = min(SWEEPS, key=lambda count: self.run(1, "pyMOTO", 1e-4, count)[0]) if code == "pyMOTO" else 0
            for tolerance in self.tolerances(code, sweeps, errors):
                figures = []
                for cores in (1, 2):
                    # The machine's speed drifts, so ours runs before and after.
                    before, (theirs, *their_errors), after = (
                        self.run(cores, one, tolerance, sweeps) for one in ("lgf_fem", code, "lgf_fem")
                    )
                    ours = (before[0] + after[0]) / 2
                    figures += [theirs, ours, theirs / ours]
                label = f"{code}, tolerance {tolerance:g}" + f", {sweeps} sweeps" * bool(sweeps)
                row(label, *(f"{error:.1e}" for error in their_errors), *figures)


def fine_bracket(folder: str) -> dict[str, Any]:
    """The changes that give the bundled bracket about 120,000 cells."""
    import gmsh

    gmsh.initialize(["gmsh", "-v", "1", "-setnumber", "size", "2.3"])
    gmsh.open(str(ROOT / "meshes" / "bracket.geo"))
    gmsh.model.mesh.generate(3)
    gmsh.write(f"{folder}/bracket.msh")
    gmsh.finalize()
    return {"mesh__file": f"{folder}/bracket.msh", "problem__projection": False}


def main(what: list[str]) -> None:
    if what[:1] in (["job"], ["prepare"]):
        folder, *rest = json.loads(what[1])
        say(json.dumps({"job": job, "prepare": prepare}[what[0]](Path(folder), *rest)))
        return
    with tempfile.TemporaryDirectory() as folder:
        if not what or "cantilever" in what:
            Contest(folder, "grey-cantilever", {}).report(["pyMOTO"])
        if not what or "bracket" in what:
            Contest(folder, "bracket", fine_bracket(folder)).report(["stock DOLFINx"])


if __name__ == "__main__":
    main(sys.argv[1:])
