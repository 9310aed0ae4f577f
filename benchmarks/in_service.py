"""Seeded studies that mix buckling, heat, free flight and the machine shop with the older features.

    python -m benchmarks.in_service FOLDER FIRST END

Two run at a time, on one rank each. What FOLDER holds of an earlier call is not run again. The defaults were tuned on
the seeds from 100 on.
"""

import json
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from benchmarks import shapes, shop
from benchmarks.common import ROOT, head, model, row, say
from benchmarks.lightest import lgf, verified
from lgf_fem.physics.library import LIBRARY

FEATURES = ("buckling limit", "most stable", "rise", "solved heat", "heat sink", "free flight", "milling", "draft")
FURTHER = ("second case", "min_size", "mirror", "frequency", "displacement", "weight", "nothing")
MATERIALS = ("aluminium-6061-t6", "steel-s355", "titanium-6al-4v")
SAFETY = 1.5
MIN_SOLID_FACTOR = 2.0

type Table = dict[str, Any]


@dataclass(frozen=True)
class Space:
    """Its length is along x, and it is symmetric about `middle`."""

    name: str
    mesh: Table
    dimension: int
    cell: float
    root: Table
    tip: Table
    middle: Table
    top: Table
    kept: Table


def space_of(folder: Path, seed: int, random: np.random.Generator) -> Space:
    """Each feature gets a sheet, a block, and a link from a CAD file, which is flat or solid in turn."""
    kind, length, height = (
        seed // len(FEATURES) % 3,
        round(random.uniform(50, 70)) * 2.0,
        round(random.uniform(9, 12)) * 4.0,
    )
    ends = {"root": {"x": 0.0}, "middle": {"y": height / 2}, "top": {"y": height}, "kept": {}}
    tip = {"x": length, "y": [height / 2 - 4, height / 2 + 4]}
    if kind == 0:
        return Space("sheet", {"box": [length, height], "cells": [int(length), int(height)]}, 2, 1.0, tip=tip, **ends)
    if kind == 1:
        cells = [round(length / 2.5), round(height / 2.5), 8]
        return Space(
            "block", {"box": [length, height, 20.0], "cells": cells}, 3, 2.5, tip=tip | {"z": [5.0, 15.0]}, **ends
        )
    dimension = 2 + seed % 2
    with shapes.drawing(folder / f"{seed}.step") as occ:
        plate, holes = occ.addRectangle(-16, -height / 2, 0, length + 16, height), [(0, 8), (length - 14, 5)]
        plan = occ.cut([(2, plate)], [(2, occ.addDisk(x, 0, 0, radius, radius)) for x, radius in holes])[0]
        if dimension == 3:
            occ.extrude(plan, 0, 0, 16)
    root, tip = ({"face_at": [x + radius, 0.0, 8.0][:dimension]} for x, radius in holes)
    mesh = {"file": f"{seed}.step"} | ({"voxel_size": 2.4} if dimension == 3 else {"cell_size": 1.6})
    cell = 2.4 if dimension == 3 else 1.6
    kept = {"solid": {"around": [root, tip], "depth": 4.0}}
    return Space(f"link in {dimension}D", mesh, dimension, cell, root, tip, {"y": 0.0}, {"y": height / 2}, kept)


def with_feature(feature: str, problem: Table, space: Space, random: np.random.Generator) -> None:
    """A limit of 1 on buckling, a frequency, a displacement or a temperature is set by `scaled`."""
    card, force, is_flat = LIBRARY[problem["material"]["name"]], problem["loads"][0]["force"], space.dimension == 2
    # Held fast, the material would be at this share of its limit.
    rise = round(random.uniform(0.25, 0.4) * card.yield_strength / SAFETY / (card.young * 1e-6 * (card.expansion or 0)))
    stiffest = {"objective": "compliance", "volume_fraction": round(random.uniform(0.3, 0.45), 2), "constraints": []}
    if feature in ("buckling limit", "most stable"):
        force[:] = [-1.0, *(0.1 * one for one in force[1:])]
    if feature == "buckling limit":
        problem["constraints"].append({"min_buckling_factor": 1.0})
    elif feature == "most stable":
        problem |= stiffest | {"objective": "buckling"}
    elif feature == "rise":
        problem["loads"].append({"temperature_rise": float(rise)})
        problem["supports"].append({"where": space.tip, "components": "x"})
        force[0] = 0.0
    elif feature == "solved heat":
        boundaries = [{"where": space.root, "temperature": 20.0}, {"where": space.tip, "temperature": 20.0 + 3 * rise}]
        boundaries.append({"where": space.top, "convection": 5e-5, "ambient": 20.0})
        problem["thermal"] = {"reference": 20.0, "boundaries": boundaries}
    elif feature == "heat sink":
        sinks = [{"where": space.root, "temperature": 30.0}, {"where": space.top, "convection": 5e-4, "ambient": 25.0}]
        problem |= {
            "supports": sinks,
            "loads": [{"where": space.tip, "heat": 5.0}],
            "constraints": [{"max_temperature": 100.0}],
        }
    elif feature == "free flight":
        problem |= {"inertia_relief": True, "supports": [], "masses": [{"where": space.root, "mass": 2e-4}]}
        problem["loads"].append({"where": space.root, "force": [-0.7 * one for one in force]})
    elif feature == "milling":
        sides = [["+z"], ["+y", "-y", "+x"]] if is_flat else [["+z"], ["+z", "-z"], ["+z", "+y", "-y"]]
        milling = {"directions": sides[random.integers(len(sides))], "tool_radius": round(random.uniform(2, 4), 1)}
        problem["manufacturing"] = {"milling": milling}
    elif feature == "draft":
        draw = "y" if is_flat else ["z", "+z"][random.integers(2)]
        problem["manufacturing"] = {"draw": draw, "draft": float(random.integers(1, 6))}
    if feature in ("milling", "draft", "solved heat", "free flight") and random.random() < 0.4:
        problem |= stiffest | {"objective": "strain_energy" if feature == "solved heat" else "compliance"}


def with_further(further: str, problem: Table, space: Space) -> None:
    across = [0.0, 1.0, 0.0][: space.dimension]
    if further == "min_size":
        problem.setdefault("manufacturing", {})["min_size"] = 3 * space.cell
    elif further == "mirror":
        problem.setdefault("manufacturing", {})["mirror"] = space.middle
    elif "heat" in problem["loads"][0]:
        return
    elif further == "second case":
        problem["loads"][0]["case"] = "a"
        problem["loads"].append({"case": "b", "where": space.tip, "force": [0.3 * one for one in across]})
    elif further == "frequency" and problem["objective"] == "mass":
        problem |= {"held_in_plane": True, "masses": [*problem.get("masses", []), {"where": space.tip, "mass": 1e-4}]}
        problem["constraints"].append({"min_frequency": 1.0})
    elif further == "displacement" and problem["objective"] == "mass":
        problem["constraints"].append({"max_displacement": 1.0, "where": space.tip, "direction": across})
    elif further == "weight":
        problem["loads"].append({"acceleration": [-2e5 * one for one in across]})


def of_solid(path: Path, tables: Table) -> tuple[Any, Any]:
    path.write_text(tomli_w.dumps(tables))
    built: Any = model(path)
    return built, built.equilibrium.solve(np.ones(len(built.ids)), 3.0)


def scaled(path: Path, tables: Table, reserve: float) -> None:
    """The forces give the solid design space a mean stress of its limit over `reserve`, and the other limits follow."""
    problem, draft = tables["problem"], path.with_suffix(".draft.toml")
    if forces := [load for load in problem["loads"] if "force" in load]:
        cold = {key: value for key, value in problem.items() if key != "thermal"} | {"loads": forces}
        built, states = of_solid(draft, tables | {"problem": cold})
        stress = np.max(
            [built.physics.von_mises(state) for state in states.vectors[: len(built.physics.cases)]], axis=0
        )
        limit = built.settings.material.yield_strength / SAFETY / (1 if problem["objective"] == "mass" else 3)
        factor = limit / max(reserve * np.sqrt(np.mean(stress**2)), 2 * stress.max())
        for load in forces:
            load["force"] = [float(f"{factor * one:.3g}") for one in load["force"]]
    built, states = of_solid(draft, tables)
    from lgf_fem.responses.base import Watched

    states.context = states.context.updated(*(Watched(owner=key) for key in built.settings.held_constraints))
    solid = {one.constraint.kind.key: one.response.exact for one in built.responses.constraints(states)}
    limits = {"min_buckling_factor": lambda value: max(value / 8, 1.2), "min_frequency": lambda value: 0.6 * value}
    limits |= {"max_displacement": lambda value: 3 * value, "max_temperature": lambda value: 25 + 2 * value}
    # A thin sheet may buckle even when it is solid, and no design could then meet the limit.
    if (share := solid.get("min_buckling_factor", np.inf) / MIN_SOLID_FACTOR) < 1:
        for load in forces:
            load["force"] = [float(f"{share * one:.3g}") for one in load["force"]]
    for constraint in problem["constraints"]:
        constraint |= {key: float(f"{limits[key](solid[key]):.3g}") for key in limits if key in constraint}
    path.write_text(tomli_w.dumps(tables))


def seeded_study(folder: Path, seed: int) -> tuple[Path, list[str]]:
    random, path = np.random.default_rng([seed, 30]), folder / f"{seed}.toml"
    space, feature, further = space_of(folder, seed, random), FEATURES[seed % len(FEATURES)], random.choice(FURTHER)
    material = {"name": str(random.choice(MATERIALS))} | ({"thickness": 6.0} if space.dimension == 2 else {})
    force = (random.normal(size=3) * [1.0, 0.3, 0.2] + [0.0, 0.5, 0.0])[: space.dimension].tolist()
    problem: Table = {"kind": "topology", "objective": "mass", "units": "mm-N", "material": material, **space.kept}
    problem |= {"supports": [{"where": space.root}], "loads": [{"where": space.tip, "force": force}]}
    problem["constraints"] = [{"min_safety_factor": SAFETY}]
    with_feature(feature, problem, space, random)
    with_further(further, problem, space)
    if not path.exists():
        scaled(path, {"mesh": space.mesh, "problem": problem, "output": {"pictures": False}}, random.uniform(5, 8))
    return path, [space.name, feature, further, problem["objective"]]


def outcome(study: Path) -> Table:
    folder, record = study.with_suffix(".run"), study.with_suffix(".json")
    if not record.exists():
        seconds = lgf(ROOT, study.with_suffix(".log"), "run", study, "-o", folder, "--verify", "--force")
        record.write_text(json.dumps({"verdict": verified(folder).get("verdict", "none"), "seconds": seconds}))
    return json.loads(record.read_text())


def main(folder: Path, seeds: range) -> None:
    studies, passed = [seeded_study(folder, seed) for seed in seeds], 0
    head("Seed", "Space", "Feature", "With", "Objective", "Verdict", "Seconds", "Breaks its rule")
    with ThreadPoolExecutor(2) as pool:
        for (path, labels), found in zip(studies, pool.map(outcome, [path for path, _ in studies]), strict=True):
            is_machined = labels[1] in ("milling", "draft") and (path.with_suffix(".run") / "shape.npz").exists()
            shares = shop.of_run(path.with_suffix(".run")).values() if is_machined else []
            row(
                path.stem,
                *labels,
                found["verdict"],
                round(found["seconds"]),
                *([f"{one:.2%}" for one in shares] or [""]),
            )
            passed += found["verdict"] == "passed"
    say(f"\nPassed: {passed} of {len(studies)}.")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), range(*map(int, sys.argv[2:])))
