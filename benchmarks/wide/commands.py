"""Each command, from its start to its exit on one rank. The bound of a run is the time of its own solves."""

import json
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any

import tomli_w

from benchmarks.wide import Job, Maker


def lgf(*arguments: str) -> None:
    done = subprocess.run([sys.executable, "-P", "-m", "lgf_fem", *arguments], capture_output=True, text=True)
    if done.returncode not in (0, 3):
        raise RuntimeError(done.stderr)


def written(name: str, mesh: dict[str, Any], problem: dict[str, Any], solves: int = 20) -> str:
    Path(f"{name}.toml").write_text(
        tomli_w.dumps({"mesh": mesh, "problem": problem, "optimizer": {"max_solves": solves}})
    )
    return name


def box(sides: list[float], cells: int) -> dict[str, Any]:
    per_length = (cells / (sides[0] * sides[1] * (sides[2] if sides[2:] else 1))) ** (1 / len(sides))
    return {"box": sides, "cells": [round(per_length * side) for side in sides]}


def arm(dimension: int) -> dict[str, Any]:
    load = {"where": {"x": 30.0, "y": [3.0, 7.0]}, "force": [0.0, -1.0, 0.2][:dimension]}
    problem = {"kind": "topology", "volume_fraction": 0.4, "material": {"young": 7e4}, "projection": False}
    return problem | {"supports": [{"where": {"x": 0.0}}], "loads": [load]}


def voxels(size: int) -> str:
    return written("voxels", box([30.0, 10.0, 8.0], 20_000 * size), arm(3))


def flat(size: int) -> str:
    return written("flat", box([30.0, 10.0], 10_000 * size), arm(2))


def tetrahedra(size: int) -> str:
    return written("tetrahedra", box([30.0, 10.0, 8.0], 200 * size) | {"simplices": True}, arm(3), 10)


def cases(size: int) -> str:
    loads = [arm(2)["loads"][0] | {"case": f"{k}", "force": [k / 500, -1.0]} for k in range(200 * size)]
    return written("cases", box([30.0, 10.0], 300), arm(2) | {"loads": loads}, 2)


def heat(size: int) -> str:
    problem = {"kind": "heat", "time": {"end": 0.5, "steps": 30}, "capacity": 1.0, "initial": 0.0}
    regions = {"left": {"x": [0.0, 1.0]}, "right": {"x": [1.0, 2.0]}}
    problem |= {"conductivity": {"start": 1.0, "true": 1.4, "regions": regions}}
    problem |= {"boundaries": [{"where": {"x": 0.0}, "flux": 1.0}], "sensors": {"a": [0.2, 0.5], "b": [1.2, 0.4]}}
    return written("heat", {"box": [2.0, 1.0], "cells": [2 * round(12 * size**0.5), round(12 * size**0.5)]}, problem)


def wave(size: int) -> str:
    problem = {"kind": "wave", "time": {"end": 1.5, "steps": 400}, "sources": [{"at": [1.0, 0.8], "ricker": 3.0}]}
    problem |= {"slowness": {"start": 1.0, "true": "1 + 0.05 * x * y", "bounds": [0.7, 2.0]}}
    problem |= {"sensors": {"top": {"first": [0.2, 0.9], "last": [1.8, 0.9], "count": 8}}}
    return written("wave", box([2.0, 1.0], 800 * size), problem, 5)


def solving(*folders: Path) -> float:
    return float(sum(json.loads((one / "summary.json").read_text())["seconds"]["solve"] for one in folders))


def run(study: Any, size: int) -> Job:
    name = study(size)
    return Job(partial(lgf, "run", f"{name}.toml", "-o", name, "--force"), partial(solving, Path(name)), "its solves")


def finished(size: int) -> str:
    """The folder of a run on voxels."""
    if not Path("voxels").exists():
        run(voxels, size).ours()
    return "voxels"


def on_run(command: str, *options: str) -> Maker:
    return lambda size: Job(partial(lgf, command, finished(size), *options))


def in_group(command: str, size: int, *options: str) -> Job:
    study = written(command, box([30.0, 10.0], 1000 * size if command == "compare" else 1000), arm(2))
    runs = partial(lgf, command, f"{study}.toml", "-o", command, *options)
    return Job(runs, lambda: solving(*(one.parent for one in Path(command).glob("*/summary.json"))), "its solves")


def sweep(size: int) -> Job:
    fractions = ",".join(f"{0.3 + k / 100:.2f}" for k in range(2 * size))
    return in_group("sweep", size, "--over", f"problem.volume_fraction={fractions}")


JOBS: dict[str, Maker] = {
    "lgf new": lambda _: Job(partial(lgf, "new")),
    "lgf schema": lambda _: Job(partial(lgf, "schema")),
    **{f"lgf run, {one.__name__}": partial(run, one) for one in (voxels, flat, tetrahedra, cases, heat, wave)},
    "lgf check": lambda size: Job(partial(lgf, "check", f"{voxels(size)}.toml")),
    "lgf simulate": lambda size: Job(partial(lgf, "simulate", f"{heat(size)}.toml", "-o", "heat.csv")),
    "lgf compare": partial(in_group, "compare"),
    "lgf sweep": sweep,
    "lgf verify": lambda size: Job(partial(lgf, "verify", f"{flat(size)}.toml", "-o", "verified")),
    "lgf view": on_run("view", "-o", "view.png"),
    "lgf report": on_run("report"),
    **{f"lgf export, {kind}": on_run("export", f"part.{kind}") for kind in ("stl", "3mf", "inp", "step")},
}
