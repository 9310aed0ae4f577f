"""Seeded studies with mixed limits: each from a number, with limits that a solid or a plain design suggests."""

from typing import Any

import numpy as np

from benchmarks.common import WORLD
from lgf_fem.study.config.settings import Study
from lgf_fem.study.run.optimization import build_model

# The defaults were chosen on other seeds than these.
UNSEEN = range(1000, 1024)


def _design_space(random: np.random.Generator) -> tuple[dict[str, Any], float]:
    """The `[mesh]` table, and a cell's size."""
    solid, simplices = random.random() < 0.4, random.random() < 0.25
    height = int(random.integers(12, 17) if solid else random.integers(30, 50)) * 2 // (3 if simplices else 2)
    cells = [int(height * random.uniform(1.2, 3.0)), *[int(height * random.uniform(0.6, 1.0))] * solid, height]
    size = float(10 ** random.uniform(-2, 1))
    return {"box": [count * size for count in cells], "cells": cells, "simplices": simplices, "order": 1}, size


def _structure(random: np.random.Generator, mesh: dict[str, Any], size: float) -> dict[str, Any]:
    """A cantilever or a bridge, with one to three load cases on patches, and perhaps a hole."""
    (length, *_, height), dimension = mesh["box"], len(mesh["box"])
    up, is_bridge = "xyz"[dimension - 1], random.random() < 0.4
    supports = [{"where": {"x": 0.0}}, *[{"where": {"x": length}}] * is_bridge]
    loads = []
    for case in range(int(random.integers(1, 4))):
        first = size * round(random.uniform(0.3, 0.6) * length / size if is_bridge else length / size - 4 - 5 * case)
        patch = {"x": [first, first + 4 * size], up: height * int(random.integers(2))}
        force = random.normal(size=dimension) * 0.4 - np.eye(dimension)[-1]
        loads.append({"case": f"case{case}", "where": patch, "force": (100 * force).tolist()})
    material = {"young": float(10 ** random.uniform(3, 11)), "density": float(10 ** random.uniform(-9, 3))}
    problem = {"kind": "topology", "material": material, "supports": supports, "loads": loads}
    problem["held_in_plane"] = dimension == 2
    if random.random() < 0.35:
        problem["void"] = {"x": [0.3 * length, 0.45 * length], up: [0.35 * height, 0.65 * height]}
    heavy = material["density"] * float(np.prod(mesh["box"])) * random.uniform(0.05, 0.5)
    return problem | {"masses": [{"where": loads[0]["where"], "mass": heavy}]}


def _figures(
    mesh: dict[str, Any], problem: dict[str, Any], limits: list[dict[str, Any]], density: float
) -> list[float]:
    """What each limit's quantity is, for a uniform design space."""
    table = {"mesh": mesh, "problem": problem | {"objective": "mass", "constraints": limits, "guard_buckling": False}}
    built: Any = build_model(Study.model_validate(table), WORLD)
    states = built.equilibrium.solve(density * ~built.density_map.void, 1.0, None)
    found: dict[str, float] = {}
    for one in built.responses.constraints(states):
        found[one.key] = max(found.get(one.key, 0.0), one.response.exact)
    return list(found.values())


def table_of(seed: int) -> dict[str, Any]:
    random = np.random.default_rng(seed)
    mesh, size = _design_space(random)
    problem = _structure(random, mesh, size)
    down = (-np.eye(len(mesh["box"]))[-1]).tolist()
    # Each limit, and the range of its factor on the solid design space's figure.
    choices = [
        ({"max_stress": 1.0}, (1.3, 3.0)),
        ({"min_frequency": 1.0}, (0.55, 0.9)),
        ({"max_displacement": 1.0, "where": problem["loads"][0]["where"], "direction": down, "case": "case0"}, (2, 5)),
        ({"max_compliance": 1.0}, (2, 5)),
    ]
    if random.random() < 0.5:
        choices[0][0]["except"] = {"x": [0.0, 2 * size]}
    picks = [[0], [0, 1], [0, 2], [1, 3], [0, 1, 2], [1, 2]][int(random.integers(6))]
    objective = str(random.choice(["mass", "mass", "mass", "compliance", "worst_case", "frequency"]))
    if objective != "mass":
        # With half of the material, and a stress that a good design of that volume can meet.
        problem["volume_fraction"], choices[0] = float(random.uniform(0.45, 0.55)), (choices[0][0], (2.0, 3.0))
        picks = [0]
    limits = [choices[pick][0] for pick in picks]
    solid = {key: value for key, value in problem.items() if key != "volume_fraction"}
    for limit, pick, value in zip(limits, picks, _figures(mesh, solid, limits, 1.0), strict=True):
        limit[next(iter(limit))] = float(value * random.uniform(*choices[pick][1]))
    return {"mesh": mesh, "problem": problem | {"objective": objective, "constraints": limits}}
