"""Seeded topology studies on which nothing was tuned: mpirun -n 2 python -m benchmarks.unseen"""

from typing import Any

from benchmarks.common import head, optimize, reaching, row, say

# isort: split
import numpy as np

COUNT = 24


def tables(seed: int) -> dict[str, Any]:
    """Every fourth is 3D, every third is projected, and every fifth has the Helmholtz filter."""
    random, solid = np.random.default_rng(seed), seed % 4 == 3
    length, across = int(random.integers(1, 4)), int(random.integers(*(10, 14) if solid else (30, 50)))
    left, right = ({"where": {"x": span, "y": 0.0}} for span in ([0.0, 0.1], [length - 0.1, length]))
    supports = [[{"where": {"x": 0.0}}], [left, right], [{"where": {"x": 0.0}, "components": "x"}, right]]
    problem: dict[str, Any] = {
        "kind": "topology",
        "volume_fraction": random.uniform(*(0.15, 0.35) if solid else (0.25, 0.55)),
        "filter_radius": random.uniform(1.5, 3) / across,
        "projection": seed % 3 == 0,
        "filter": "cone" if seed % 5 else "helmholtz",
        "supports": supports[random.integers(3)],
        "loads": [],
    }
    for case in range(random.integers(1, 3)):
        x, force = random.uniform(0.4, 0.85) * length, [random.normal() / 2, -1.0, random.normal() / 5]
        place = {"x": [x, x + 0.12], "y": 1.0}
        problem["loads"].append({"case": str(case), "where": place, "force": force[: 2 + solid]})
    mesh = {"box": [length, 1, 1][: 2 + solid], "cells": [length * across, across, across][: 2 + solid]}
    return {"mesh": mesh, "problem": problem, "optimizer": {"max_solves": 200, "tolerance": 0.0}}


if __name__ == "__main__":
    head("Seed", "Solves to the plain objective", "To within 0.1% of it", "Plain, to within 0.1%", "Change at 200")
    found = []
    for seed in range(COUNT):
        plain, flow = (optimize("strip", flow__mode=mode, **tables(seed))[1] for mode in ("off", "auto"))
        target = plain.result.objective
        solves = reaching(flow, target)[0], reaching(flow, 1.001 * target)[0], reaching(plain, 1.001 * target)[0]
        found.append((*solves, flow.result.objective / target - 1))
        row(seed, *solves, f"{found[-1][-1]:+.2%}")
    row("Median", *np.median(found, axis=0)[:3], "")
    say(f"\nAt worst the flow ends {max(figures[-1] for figures in found):+.2%} from the plain objective.")
