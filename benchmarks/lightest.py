"""The lightest part under stress, on seeded CAD studies:  python -m benchmarks.lightest FOLDER FIRST END [VARIANT...]

A variant is `auto`, `off` for no flow and longer stages, or the folder of another release's source. Two studies run at
a time, on one rank each. What FOLDER holds of an earlier call is not run again. It must hold the files in PUBLIC.
"""

import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from benchmarks import shapes
from benchmarks.common import ROOT, head, row, say

ALUMINIUM = {"young": 70e3, "poisson": 0.33, "density": 2.7e-9}
LIMIT = 200.0
VOXELS = 10_000
# A part may exceed its limit by this share on other meshes, whose edges are these shares of its own.
SLACK = 0.03
OTHER_MESHES = (0.8, 0.5)
# From this seed on, the shapes are those that the defaults were tuned on.
FIRST_TUNING_SEED = 100
JOBS = "benchmarks.lightest_jobs"


@dataclass(frozen=True)
class Room:
    """A shape of our own, or else a public file with its volume and the points on its held and its loaded faces."""

    source: Callable[..., shapes.Faces] | str
    # The manufacturing rules that its shape admits, beside a least size and a fillet.
    rules: tuple[dict[str, Any], ...] = ()
    is_bolted: bool = False
    volume: float = 0.0
    faces: shapes.Faces | None = None

    @property
    def name(self) -> str:
        return self.source if isinstance(self.source, str) else self.source.__name__


FLAT = {"draw": "z"}, {"extrude": "z"}
PUBLIC = (
    # From data/occ of Open-Cascade-SAS/OCCT.
    Room("solid.brep", FLAT, True, 260e3, ([[39.4, 27.2, 10.0]], [219.4, 27.2, 10.0])),
    # A model of the CAx Implementor Forum, from test/testfiles/cax-if of kovacsv/occt-import-js.
    Room("sg1-c5-214.stp", ({"overhang": "+z"},), False, 356e3, ([[15.0, -25.0, -70.0]], [0.0, 15.0, 84.0])),
    # From assets/models of tpaviot/pythonocc-demos.
    Room("face_recognition_sample_part.stp", (), False, 3064e3, ([[315.0, -50.0, 150.0]], [78.45, -60.0, 205.0])),
)
UNSEEN = (
    Room(shapes.link, FLAT, is_bolted=True),
    Room(shapes.elbow, ({"mirror": {"z": 0.0}}, {"draw": "z"})),
    Room(shapes.housing, ({"overhang": "+y"},)),
    *PUBLIC,
)
TUNING = (
    Room(shapes.angle, ({"draw": "y"}, {"extrude": "y"})),
    Room(shapes.tube, ({"mirror": {"y": 0.0}}, {"overhang": "+x"})),
    Room(shapes.stand, ({"draw": "z"},), is_bolted=True),
)


def lgf(source: Path, log: Path, *arguments: Any, module: str = "lgf_fem") -> float:
    """The seconds that a command takes."""
    began, command = time.perf_counter(), [sys.executable, "-m", module, *map(str, arguments)]
    with log.open("w") as output:
        environment = os.environ | {"PYTHONPATH": str(source)}
        subprocess.run(command, cwd=source, env=environment, stdout=output, stderr=output, check=False)
    return time.perf_counter() - began


def verified(folder: Path) -> dict[str, Any]:
    return json.loads(path.read_text()) if (path := folder / "verify.json").exists() else {}


def seeded_study(folder: Path, seed: int) -> tuple[Path, dict[str, Any], float]:
    """The shapes take turns, and a third of each one's studies has a rule."""
    random, rooms = np.random.default_rng([seed, 28]), UNSEEN if seed < FIRST_TUNING_SEED else TUNING
    turn, room = seed // len(rooms), rooms[seed % len(rooms)]
    if isinstance(room.source, str):
        assert room.faces is not None
        file, volume, (held, loaded) = room.source, room.volume, room.faces
    else:
        with shapes.drawing(folder / (file := f"{seed}.step")) as occ:
            held, loaded = room.source(occ, *random.uniform(0.8, 1.25, 2))
            volume = sum(occ.getMass(*solid) for solid in occ.getEntities(3))
    *held_at, loaded_at = ({"face_at": [float(x) for x in point]} for point in [*held, loaded])
    size = float(f"{(volume / VOXELS) ** (1 / 3):.2g}")
    forces = 1000 * random.normal(size=(random.integers(1, 3), 3))
    problem: dict[str, Any] = {
        "kind": "topology",
        "objective": "mass",
        "material": ALUMINIUM,
        "supports": [{"where": held_at}],
        "loads": [{"case": "ab"[k], "where": loaded_at, "force": one.tolist()} for k, one in enumerate(forces)],
        "solid": {"around": [loaded_at, *held_at * room.is_bolted], "depth": 1.5 * size},
        "constraints": [{"max_stress": LIMIT}],
    }
    if room.is_bolted and random.random() < 0.5:
        problem["constraints"][0]["except"] = {"around": held_at, "depth": 2 * size}
    if (seed + turn) % 3 == 0:
        rules = [*room.rules, *room.rules, {"min_size": 3.5 * size}, {"fillet": 2.5 * size}]
        problem["manufacturing"] = rules[random.integers(len(rules))]
    tables = {"mesh": {"file": file, "voxel_size": size}, "problem": problem, "output": {"pictures": False}}
    return folder / f"{seed}.toml", tables, random.uniform(6, 10)


def write_scaled(path: Path, tables: dict[str, Any], reserve: float) -> None:
    """The limit is `reserve` times the solid design space's mean stress, and at least 1.5 times its peak."""
    draft, solid = path.with_suffix(".draft.toml"), path.with_suffix(".solid")
    stiffest = tables["problem"] | {"objective": "compliance", "volume_fraction": 0.5, "constraints": []}
    draft.write_text(tomli_w.dumps(tables | {"problem": stiffest}))
    edge = 3 * tables["mesh"]["voxel_size"]
    lgf(ROOT, path.with_suffix(".solid.log"), "verify", draft, "-o", solid, "--cell-size", edge, "--force")
    found = verified(solid)
    mean = max((ALUMINIUM["young"] * case["compliance"] / found["volume"]) ** 0.5 for case in found["cases"].values())
    factor = LIMIT / max(reserve * mean, 1.5 * found["max_stress_clear"])
    for load in tables["problem"]["loads"]:
        load["force"] = [round(factor * one) for one in load["force"]]
    path.write_text(tomli_w.dumps(tables))


def outcome(study: Path, variant: str) -> dict[str, Any]:
    """Only the parts of `auto` are tried on other meshes."""
    name, source = Path(variant).name, ROOT if variant in ("auto", "off") else Path(variant).resolve()
    folder, record = study.with_suffix(f".{name}"), study.with_suffix(f".{name}.json")
    if not record.exists():
        if variant == "off":
            seconds = lgf(source, Path(f"{folder}.log"), "plain", study, folder, module=JOBS)
        else:
            seconds = lgf(source, Path(f"{folder}.log"), "run", study, "-o", folder, "--verify", "--force")
        found = verified(folder)
        passed = found.get("verdict") == "passed" if source == ROOT else bool(found.get("limits_met"))
        result = {"passed": passed, "grams": 1e6 * (found.get("mass") or np.nan), "seconds": seconds}
        if variant == "auto" and passed:
            result["others"] = [on_other_mesh(folder, share) for share in OTHER_MESHES]
        record.write_text(json.dumps(result))
    return json.loads(record.read_text())


def on_other_mesh(folder: Path, share: float) -> float:
    """The stress over its limit."""
    own = float(re.findall(r"with edges of about (\S+);", Path(f"{folder}.log").read_text())[-1])
    lgf(ROOT, log := Path(f"{folder}.{share}.log"), "stress", folder, share * own, module=JOBS)
    found = re.search(r"cells, edges of .*: (\S+)", log.read_text())
    return float(found[1]) if found else np.inf


def main(folder: Path, seeds: range, variants: list[str]) -> None:
    drafts = [seeded_study(folder, seed) for seed in seeds]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda draft: draft[0].exists() or write_scaled(*draft), drafts))
        results = pool.map(lambda draft: [outcome(draft[0], variant) for variant in variants], drafts)
        head("Seed", "Rule", "Other meshes", *(f"{Path(one).name}: {what}" for one in variants for what in "gs"))
        table = []
        for seed, (_, tables, _), found in zip(seeds, drafts, results, strict=True):
            others = " ".join(f"{one - 1:+.1%}" for one in found[0].get("others", []))
            cells = [(f"{one['grams']:.4g}" + " failed" * (not one["passed"]), round(one["seconds"])) for one in found]
            row(seed, *tables["problem"].get("manufacturing", [""]), others, *(one for pair in cells for one in pair))
            table.append(found)
    holding = sum(first["passed"] and max(first.get("others", [0])) <= 1 + SLACK for first, *_ in table)
    say(f"\nParts that pass, and stay within {SLACK:.0%} on other meshes: {holding} of {len(table)}.")
    for column, variant in enumerate(variants[1:], 1):
        pairs = [(found[0], found[column]) for found in table if found[0]["passed"] and found[column]["passed"]]
        mass, seconds = (np.median([one[key] / other[key] for one, other in pairs]) for key in ("grams", "seconds"))
        say(f"Against {variant}, where both pass ({len(pairs)}): {mass:.2f} of the mass in {seconds:.2f} of the time.")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), range(*map(int, sys.argv[2:4])), sys.argv[4:] or ["auto"])
