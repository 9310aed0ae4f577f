"""What buckling costs and gains, and a published plate under heat.

python -m benchmarks.buckling_and_heat step      a layout's step with a limit on buckling, and without
python -m benchmarks.buckling_and_heat column    the bundled strut against a uniform one
python -m benchmarks.buckling_and_heat plate     Rodrigues and Fernandes' plate
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import ROOT, WORLD, head, optimize, row, say
from benchmarks.lightest import lgf, verified

ALUMINIUM = {"young": 70e3, "poisson": 0.33, "density": 2.7e-9}
STRESS = {"max_stress": 160.0}


def lightest(box: list[float], cells: list[int], force: list[float]) -> dict[str, Any]:
    tip = {"x": box[0]} | {axis: [0.375 * side, 0.625 * side] for axis, side in zip("yz", box[1:], strict=False)}
    problem = {"kind": "topology", "objective": "mass", "material": ALUMINIUM | {"thickness": 3.0}}
    problem |= {"supports": [{"where": {"x": 0.0}}], "loads": [{"where": tip, "force": force}]}
    return {"mesh": {"box": box, "cells": cells}, "problem": problem | {"constraints": [STRESS]}}


def step() -> None:
    """All but the stout one have a limit that decides their design."""
    flat = lightest([160.0, 48.0], [160, 48], [-1500.0, -150.0])
    studies = {
        "column of 23,000 voxels": (lightest([240.0, 32.0, 24.0], [120, 16, 12], [-5000.0, 0.0, 0.0]), 3.0),
        "bracket of 14,000 voxels": (lightest([144.0, 48.0, 16.0], [72, 24, 8], [-2000.0, -800.0, 0.0]), 8.0),
        "stout bracket, far from buckling": (lightest([96.0, 48.0, 32.0], [48, 24, 16], [0.0, -12000.0, 0.0]), 1.0),
        "frame of 7,680 cells, held in its plane": (flat | {"problem__held_in_plane": True}, 6.0),
        "the same, free to leave it": (flat | {"problem__material__thickness": 6.0}, 1.5),
    }
    head("Study", "Step without, ms", "With a limit", "With the guard", "Ratios", "Factor over limit", "Most modes")
    for name, (changes, limit) in studies.items():
        limited = {"problem__constraints": [STRESS, {"min_buckling_factor": limit}]}
        variants = {"problem__guard_buckling": False}, limited, {}
        (without, _), (held, built), (guarded, _) = (timed(changes | variant) for variant in variants)
        modes = max(len(one.inverses) for one in built.solved.states.solved.buckling.values())
        ratios, share = f"{held / without:.1f}, {guarded / without:.1f}", fresh_factor(built) / limit
        row(name, *(round(1e3 * one) for one in (without, held, guarded)), ratios, f"{share:.3f}", modes)


def timed(changes: dict[str, Any]) -> tuple[float, Any]:
    built, driver = optimize("block", **changes)
    first, last = driver.state.history[0], driver.state.history[-1]
    return (last.seconds - first.seconds) / (last.solve - first.solve), built


def fresh_factor(built: Any) -> float:
    """By a search that knows nothing of the run's modes."""
    states = built.equilibrium.solve(built.solved.density, built.solved.penalty)
    return float([*built.responses.constraints(states)][-1].response.exact)


def column() -> None:
    with tempfile.TemporaryDirectory() as folder:
        seconds = lgf(
            ROOT,
            Path(folder, "log"),
            "run",
            ROOT / "studies/strut.toml",
            "-o",
            Path(folder, "run"),
            "--verify",
            "-n",
            2,
        )
        found = verified(Path(folder, "run"))
    area = found["volume"] / 240
    uniform = np.pi**2 * found["material"]["young"] * area**2 / 12 / (2 * 240) ** 2 / 3000
    say(f"{found['verdict']} in {seconds:.0f} s: {found['buckling_factor']:.3f}, and a uniform square {uniform:.3f}.")


def plate(
    rises: tuple[float, ...] = (0.0, 1.0, 4.0, 10.0), cells: tuple[int, int] = (36, 48)
) -> list[tuple[float, float]]:
    """Half of it, in metres. For each rise: the share that is filled, and the material's mean height at the clamp."""
    problem = {
        "kind": "topology",
        "volume_fraction": 0.4,
        "symmetry": [{"x": 0.36}],
        "supports": [{"where": {"x": 0.0}}],
    }
    problem["material"] = {"young": 210e9, "poisson": 0.3, "expansion": 1.1e-5, "thickness": 0.01}
    found = []
    for rise in rises:
        loads = [{"where": {"x": [0.34, 0.36], "y": 0.0}, "force": [0.0, -5e3]}, {"temperature_rise": rise}]
        built, _ = optimize(
            "strip", mesh={"box": [0.36, 0.477], "cells": list(cells)}, problem=problem | {"loads": loads}, optimizer={}
        )
        density, (x, y) = built.solved.density, built.mesh.centres_at(slice(None)).T
        at_clamp = density * (x < 0.02)
        found.append((WORLD.dot(built.volumes, density), WORLD.dot(at_clamp, y) / WORLD.sum(at_clamp) / 0.477))
    return found


def show_plate() -> None:
    head("Rise, K", "Volume fraction", "Height at the clamp")
    for rise, figures in zip(rises := (0.0, 1.0, 4.0, 10.0), plate(rises), strict=True):
        row(rise, *figures)


if __name__ == "__main__":
    {"step": step, "column": column, "plate": show_plate}[sys.argv[1]]()
