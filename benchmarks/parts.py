"""Whether parts are as stiff as their designs, on coarse studies:  python -m benchmarks.parts [FIRST END [FOLDER]]"""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import meshio
import numpy as np
import tomli_w
from scipy.spatial.transform import Rotation

import lgf_fem as lgf
from benchmarks import shapes
from benchmarks.common import head, row, say
from lgf_fem.geometry import serial_mesh

# The verified compliance may be this share from the optimizer's.
AGREEMENT = 0.15
# The mean stress in a section of the solid design space, over Young's modulus. It is too low to buckle any member.
STRAIN = 1e-8


def _turned_sheet(path: Path, sides: list[float], cells: list[int], turn: np.ndarray, *, triangles: bool) -> None:
    """With the nodes of the left end and of the middle of the right end as sets."""
    sheet = serial_mesh.box(sides, cells, triangles)
    x, y = sheet.points.T
    sets = {"held": x == 0, "loaded": np.isclose(x, sides[0]) & (np.abs(y / sides[1] - 0.5) < 0.15)}
    block = ("triangle", sheet.cells) if triangles else ("quad", sheet.cells[:, [0, 1, 3, 2]])
    nodes = {name: np.flatnonzero(chosen) for name, chosen in sets.items()}
    meshio.write(path, meshio.Mesh(sheet.points @ turn.T, [block], point_sets=nodes))
    path.write_text(path.read_text().replace("R3D3", "CPS3").replace("CAX4P", "CPS4"))


def _beam(random: np.random.Generator, sides: list[float], force: float) -> dict[str, Any]:
    """A cantilever, held at either end, or a bridge. The loaded range ends anywhere between the nodes."""
    length, height = sides[:2]
    down = [0.0, -force * random.choice([1, -1]), 0.0][: len(sides)]
    width = random.uniform(0.15, 0.3) * height
    if random.random() < 0.3:
        middle = random.uniform(0.3, 0.7) * length
        feet = [{"y": 0.0, "x": span} for span in ([0.0, 0.1 * length], [0.9 * length, length])]
        deck = {"y": height, "x": [middle - width, middle + width]}
        return {"supports": [{"where": feet}], "loads": [{"where": deck, "force": down}]}
    held, tip = random.permutation([0.0, length]).tolist()
    low = random.choice([0.0, (height - width) / 2, height - width, random.uniform(0, height - width)])
    return {
        "supports": [{"where": {"x": held}}],
        "loads": [{"where": {"x": tip, "y": [low, low + width]}, "force": down}],
    }


def seeded_study(folder: Path, seed: int) -> tuple[str, Path]:
    """Eight kinds take turns. Every other eight are in metres."""
    random, kind = np.random.default_rng([seed, 26]), seed % 8
    millimetre, young = (1e-3, 70e9) if seed // 8 % 2 else (1.0, 70e3)
    across, aspect = int(random.integers(10, 21 if kind < 5 else 15)), random.uniform(1.5, 3.2)
    cell = 40 * millimetre / across
    cells = [round(aspect * across), across] + [int(random.integers(2, 5))] * (kind >= 5)
    sides = [count * cell for count in cells]
    force = STRAIN * young * sides[1] * (sides[2] if kind >= 5 else 4 * millimetre)
    material = {"young": young, "poisson": 0.33} | ({"thickness": 4 * millimetre} if kind < 5 else {})
    mesh, problem = {"box": sides, "cells": cells}, _beam(random, sides, force)
    name = "thin box" if kind >= 5 else "beam"
    if kind == 3:
        name = "half of a beam"
        problem = {
            "symmetry": [{"x": 0.0}],
            "supports": [{"where": {"y": 0.0, "x": [0.9 * sides[0], sides[0]]}, "components": "y"}],
            "loads": [{"where": {"y": sides[1], "x": [0.0, 0.2 * sides[1]]}, "force": [0.0, -force]}],
        }
    elif kind == 4:
        turn, triangles = Rotation.from_euler("z", random.uniform(0, 7)).as_matrix()[:2, :2], bool(random.integers(2))
        name, mesh = "turned " + ("triangles" if triangles else "quadrilaterals"), {"file": f"{seed}.inp"}
        _turned_sheet(folder / mesh["file"], sides, cells, turn, triangles=triangles)
        problem = {
            "supports": [{"where": "held"}],
            "loads": [{"where": "loaded", "force": (force * turn[:, 1]).tolist()}],
        }
    elif kind == 7:
        turn, drawn = Rotation.from_rotvec(random.normal(size=3)), np.divide(sides, millimetre)
        name, mesh = "turned STEP box", {"file": f"{seed}.step", "scale": millimetre, "voxel_size": 0.75 * cell}
        with shapes.drawing(folder / mesh["file"]) as occ:
            occ.addBox(0, 0, 0, *drawn)
            occ.rotate(occ.getEntities(3), 0, 0, 0, *turn.as_rotvec(), turn.magnitude())
        held, tip = ({"face_at": turn.apply(np.multiply(sides, [end, 0.5, 0.5])).tolist()} for end in (0, 1))
        problem = {
            "supports": [{"where": held}],
            "loads": [{"where": tip, "force": turn.apply([0, force, 0]).tolist()}],
        }
    problem |= {"kind": "topology", "volume_fraction": round(random.uniform(0.25, 0.5), 2), "material": material}
    path, tables = folder / f"{seed}.toml", {"mesh": mesh, "problem": problem, "output": {"pictures": False}}
    path.write_text(tomli_w.dumps(json.loads(json.dumps(tables))))
    return f"{name}, {' x '.join(map(str, cells))}, {problem['volume_fraction']}", path


def main(folder: Path, seeds: range) -> None:
    head("Seed", "Study", "Verdict", "Compliance", "Volume", "Failures")
    passed, changes = 0, []
    for seed in seeds:
        name, study = seeded_study(folder, seed)
        try:
            run = lgf.run(study, study.with_suffix(""), resume=True, verify=True, progress=False)
        except (lgf.InputError, lgf.SolveError) as error:
            row(seed, name, "error", "", "", str(error)[:90])
            continue
        found, believed = json.loads((run.folder / "verify.json").read_text()), run.summary["metrics"]
        change = [(found[key] or np.nan) / believed[key] - 1 for key in ("compliance", "volume")]
        row(seed, name, found["verdict"], *(f"{one:+.1%}" for one in change), " ".join(found["failures"])[:90])
        if found["verdict"] == "passed":
            passed += 1
            changes.append(change[0])
    low, middle, high = np.quantile(changes, [0, 0.5, 1])
    say(f"\nPassed: {passed} of {len(seeds)}. Of these, beyond {AGREEMENT:.0%}: {np.sum(np.abs(changes) > AGREEMENT)}.")
    say(f"Their compliance changes by {middle:+.1%} at the median, and by {low:+.1%} to {high:+.1%}.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as place:
        main(Path(sys.argv[3] if len(sys.argv) > 3 else place), range(*map(int, sys.argv[1:3] or ("0", "40"))))
