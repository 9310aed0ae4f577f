"""Seconds a solve and memory, against peers. Start it without mpirun: python -m benchmarks.speed [box growth bracket]

Every case is a job of its own, on the first plain OC steps. The first solve, which sets up, is left out.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.common import ROOT, WORLD, head, model, row, say, spawn, study

# isort: split
import numpy as np
import psutil

from benchmarks import peers
from lgf_fem.study.run import build_driver

SOLVES = 21
FINE = {"mesh__cells": [96, 48, 48], "problem__filter_radius": 0.05}


def clocked(values: Iterator[float]) -> list[float]:
    """The mean seconds for each value after the first, and the last value."""
    next(values)
    began, rest = time.perf_counter(), list(values)
    return [WORLD.max(time.perf_counter() - began) / len(rest), rest[-1]]


def job(folder: Path, name: str, changes: dict[str, Any], peer: str | None) -> dict[str, Any]:
    changes |= {"optimizer": {"kind": "oc", "max_solves": SOLVES}, "flow__mode": "off"}
    built: Any = model(name, **changes)
    _, driver = build_driver(study(name, **changes), built)
    densities = []

    def ours() -> Iterator[float]:
        for record in driver.run(built):
            densities.extend([built.solved.density] * bool(peer))
            yield record.objective

    found: dict[str, Any] = {"ours": clocked(ours()), "cells": built.part.cell_count}
    found["bytes"] = 1024 * WORLD.sum(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    if peer:
        found |= {label: clocked(peers.stock(built, densities, label == "loose")) for label in ("stock", "loose")}
        whole = WORLD.gather_sorted(np.transpose(densities), built.ids).T
        WORLD.on_root(lambda: np.save(folder / "densities.npy", whole))
    return found


def long_run() -> dict[str, float]:
    built = model("cantilever")
    _, driver = build_driver(study("cantilever", optimizer={"max_solves": 200, "tolerance": 0.0}), built)
    sizes = [WORLD.sum(psutil.Process().memory_info().rss) / 1e6 for _ in driver.run(built)]
    share = driver.state.seconds["flow"] / driver.state.history[-1].seconds
    return {"early": sizes[49], "late": sizes[-1], "share": share}


def measure(ranks: int, *arguments: Any) -> Any:
    return spawn(ranks, "benchmarks.speed", "job", json.dumps(arguments))


def compare(found: dict[str, Any]) -> None:
    head(f"{found['cells']:,} cells", "Seconds a solve", "Over ours", "Last compliance")
    labels = {"ours": "lgf_fem", "stock": "stock DOLFINx", "loose": "stock DOLFINx at our tolerance"}
    for key, figures in found.items():
        if isinstance(figures, list):
            row(labels.get(key, key), figures[0], figures[0] / found["ours"][0], f"{figures[1]:.6g}")


def box(folder: str) -> None:
    found = measure(2, folder, "cantilever", {}, "stock")
    # pyMOTO has no MPI; it gets both cores as threads.
    threads = os.environ | {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    # Our run is short, so the machine's drift would decide it. It is repeated between the peers' long ones.
    ours = [found["ours"][0]]
    for tolerance, sweeps in ((1e-5, 5), (1e-3, 2)):
        command = [sys.executable, "-m", "benchmarks.speed", "pymoto", json.dumps([folder, tolerance, sweeps])]
        output = subprocess.check_output(command, env=threads, cwd=ROOT, text=True)
        found[f"pyMOTO, tolerance {tolerance:g}, {sweeps} sweeps"] = json.loads(output.splitlines()[-1])
        ours += [measure(2, folder, "cantilever", {}, None)["ours"][0] for _ in range(2)]
    found["ours"][0] = float(np.median(ours))
    compare(found)
    say(f"\nOurs is the median of {len(ours)} runs, from {min(ours):.3g} to {max(ours):.3g} s.")


def growth(folder: str) -> None:
    pairs = [[measure(2, folder, "cantilever", changes, None) for changes in ({}, FINE)] for _ in range(3)]
    ratios = sorted(round(fine["ours"][0] / coarse["ours"][0], 1) for coarse, fine in pairs)
    size = max(fine["bytes"] / fine["cells"] for _, fine in pairs)
    say(f"\nAt 96 x 48 x 48, in three pairs of runs: {ratios} times as long a solve; {size / 1e3:.2f} kB a cell.")
    late = spawn(2, "benchmarks.speed", "long", "[]")
    say(f"With the flow: {late['early']:.0f} MB after 50 solves and {late['late']:.0f} MB after 200.")
    say(f"The flow's own work: {late['share']:.1%} of that run.")


def bracket(folder: str) -> None:
    import gmsh

    gmsh.initialize(["gmsh", "-v", "1", "-setnumber", "size", "2.3"])
    gmsh.open(str(ROOT / "meshes" / "bracket.geo"))
    gmsh.model.mesh.generate(3)
    gmsh.write(f"{folder}/bracket.msh")
    gmsh.finalize()
    changes = {"mesh__file": f"{folder}/bracket.msh", "problem__projection": False}
    compare(measure(2, folder, "bracket", changes, "stock"))
    one, two = np.min(
        [[measure(n, folder, "bracket", changes, None)["ours"][0] for n in (1, 2)] for _ in range(4)], axis=0
    )
    say(f"\nOne rank takes {one:.3g} s and two {two:.3g} s, the best of four runs each: {one / two:.3g} times as fast.")


def main(what: list[str]) -> None:
    if what[:1] in (["job"], ["pymoto"], ["long"]):
        first, *rest = json.loads(what[1]) or [""]
        jobs = {
            "job": lambda: job(Path(first), *rest),
            "pymoto": lambda: clocked(peers.pymoto(np.load(Path(first) / "densities.npy"), *rest)),
            "long": long_run,
        }
        say(json.dumps(jobs[what[0]]()))
        return
    with tempfile.TemporaryDirectory() as folder:
        for name in what or ("box", "growth", "bracket"):
            {"box": box, "growth": growth, "bracket": bracket}[name](folder)


if __name__ == "__main__":
    main(sys.argv[1:])
