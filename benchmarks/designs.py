"""Seeded design studies for the flow: each from a number, whose remainders choose the kind."""

from typing import Any

import numpy as np

from benchmarks import mixed

# The plain run and the flow both have a fixed penalty, with or without projection.
STAGED = {"penalty": 3.0, "continuation": "staged"}


def _mesh(random: np.random.Generator, kind: str) -> dict[str, Any]:
    aspect, depth = random.uniform(1.2, 3.5), random.uniform(0.5, 1.0)
    if kind == "flat":
        height = int(random.integers(50, 90))
        cells = [int(aspect * height), height]
    else:
        count = {"large": random.uniform(2.1e5, 3e5), "mirrored": random.uniform(2e4, 4e4), "tetrahedra": 8e3}[kind]
        height = int(np.ceil((count / aspect / depth) ** (1 / 3)))
        cells = [int(np.ceil(aspect * height)), int(np.ceil(depth * height)), height]
    box = [count / height for count in cells]
    return {"box": box, "cells": cells, "simplices": kind == "tetrahedra", "order": 1}


def _problem(random: np.random.Generator, box: list[float]) -> dict[str, Any]:
    """A cantilever, a bridge on two feet or a mast, with up to three load cases on patches, and perhaps a hole."""
    length, dimension, up = box[0], len(box), "xyz"[len(box) - 1]
    shape, down = random.choice(["cantilever", "bridge", "mast"]), -np.eye(dimension)[-1]
    feet = [{"where": {"x": [0.0, 0.12], up: 0.0}}, {"where": {"x": [length - 0.12, length], up: 0.0}}]
    supports = {"cantilever": [{"where": {"x": 0.0}}], "bridge": feet, "mast": [{"where": {up: 0.0}}]}[shape]
    loads = []
    for case in range(int(random.choice([1, 1, 2, 3]))):
        first = (
            random.uniform(0.6, 1.0) * (length - 0.12) if shape == "cantilever" else random.uniform(0.25, 0.65) * length
        )
        patch = {"x": [first, first + 0.12], up: 1.0 if shape == "mast" else float(random.integers(2))}
        if dimension == 3:
            patch["y"] = (box[1] * (random.uniform(0.1, 0.6) + np.array([0.0, 0.3]))).tolist()
        force = down + random.normal(size=dimension) * (1.0 if shape == "mast" else 0.3)
        loads.append({"case": f"case{case}", "where": patch, "force": force.tolist()})
    problem = {"kind": "topology", "supports": supports, "loads": loads}
    if random.random() < 0.3:
        problem["void"] = {"x": [0.3 * length, 0.45 * length], up: [0.35, 0.65]}
    return problem | {"volume_fraction": random.uniform(*((0.25, 0.5) if dimension == 2 else (0.1, 0.3)))}


def _thin(random: np.random.Generator, *, projection: bool) -> dict[str, Any]:
    """A symmetric cantilever or bridge with little material, for which trusses and webs are far-apart optima."""
    length, across = float(random.choice([1.5, 2.0, 3.0])), int(random.choice([24, 28]))
    ends = [{"where": {"x": 0.0}}, {"where": {"x": length}}]
    supports, where = [
        (ends[:1], {"x": length, "z": 0.0}),
        (ends[:1], {"x": length, "y": [0.4, 0.6], "z": [0.4, 0.6]}),
        (ends, {"x": [0.45 * length, 0.55 * length], "z": 1.0}),
    ][random.integers(3)]
    problem = {
        "kind": "topology",
        "supports": supports,
        "loads": [{"where": where, "force": [0.0, 0.0, -1.0]}],
        "volume_fraction": random.uniform(0.06, 0.2),
        "filter_radius": random.uniform(1.5, 3.0) / across,
        "projection": projection,
        **STAGED,
    }
    return {"mesh": {"box": [length, 1.0, 1.0], "cells": [int(length * across), across, across]}, "problem": problem}


def _conduction(random: np.random.Generator) -> dict[str, Any]:
    """A plate that is heated all over, and cooled at one or two places on its rim."""
    mesh, sinks = _mesh(random, "flat"), []
    for side in (0.0, 1.0)[: random.integers(1, 3)]:
        sinks.append(
            {"where": {"x": (random.uniform(0.1, 0.8) * mesh["box"][0] + np.array([0, 0.15])).tolist(), "y": side}}
        )
    problem = {"kind": "topology", "objective": "heat", "supports": sinks, "loads": [{"source": 1.0}]}
    return {"mesh": mesh, "problem": problem | {"volume_fraction": random.uniform(0.2, 0.5)}}


def _mechanism(random: np.random.Generator) -> dict[str, Any]:
    """Half of an inverter or of a gripper."""
    mesh = _mesh(random, "flat")
    length, pushed = mesh["box"][0], {"x": 0.0, "y": [0.0, 0.08]}
    is_gripper = random.random() < 0.5
    moved = {"x": length, "y": [0.3, 0.38] if is_gripper else [0.0, 0.08]}
    along = np.array([0.0, 1.0] if is_gripper else [1.0, 0.0])
    springs = [(pushed, [random.uniform(0.05, 0.2), 0.0]), (moved, (random.uniform(0.005, 0.05) * along).tolist())]
    problem = {"kind": "topology", "objective": "mechanism", "volume_fraction": random.uniform(0.2, 0.35)}
    problem |= {"supports": [{"where": {"x": 0.0, "y": [0.9, 1.0]}}], "loads": [{"where": pushed, "force": [1.0, 0.0]}]}
    problem |= {"springs": [{"where": where, "stiffness": stiffness} for where, stiffness in springs]}
    problem |= {"symmetry": [{"y": 0.0}], "output": {"where": moved, "direction": (-along).tolist()}}
    return {"mesh": mesh, "problem": problem}


def table_of(seed: int, kind: str) -> dict[str, Any]:
    """Odd seeds have a projection."""
    if kind == "defaults":
        table = table_of(seed | 1, ("flat", "thin", "flat", "mirrored")[seed // 2 % 4])
        return table | {"problem": {key: value for key, value in table["problem"].items() if key not in STAGED}}
    if kind == "limits":
        return mixed.table_of(seed)
    random = np.random.default_rng(seed)
    if kind == "thin":
        return _thin(random, projection=bool(seed % 2))
    if kind in ("conduction", "mechanism"):
        table = (_conduction if kind == "conduction" else _mechanism)(random)
        table["problem"] |= {
            "projection": bool(seed % 2),
            "filter_radius": random.uniform(2, 4) / table["mesh"]["cells"][1],
        }
        return table
    mesh = _mesh(random, kind)
    problem = _problem(random, mesh["box"]) | {"projection": bool(seed % 2)} | STAGED
    if random.random() < 0.7:
        problem["filter_radius"] = random.uniform(1.5, 4.0) / mesh["cells"][-1]
    if kind == "mirrored":
        problem["manufacturing"] = {"mirror": [{"y": mesh["box"][1] / 2}]}
    return {"mesh": mesh, "problem": problem}
