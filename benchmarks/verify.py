"""How far `lgf verify` can be trusted:  python -m benchmarks.verify references | seeded [FIRST END] | STUDY"""

import json
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from scipy.spatial.transform import Rotation

from benchmarks import shapes
from benchmarks.common import ROOT, head, row, say
from benchmarks.voxels import watch

LGF = [sys.executable, "-m", "lgf_fem"]
STEEL = {"young": 210e3, "poisson": 0.3, "density": 7.85e-9}
# The first root of  cos(x) cosh(x) = -1.
FIRST_ROOT = 1.8751040687


def write_study(path: Path, mesh: dict[str, Any], solves: int = 200, **problem: Any) -> Path:
    tables = {"mesh": mesh, "problem": {"kind": "topology", "volume_fraction": 0.3, "material": STEEL} | problem}
    path.write_text(tomli_w.dumps(tables | {"optimizer": {"max_solves": solves}, "output": {"pictures": False}}))
    return path


def membrane(folder: Path) -> Path:
    """NAFEMS LE1."""
    with shapes.drawing(folder / "le1.step") as occ:
        shapes.quarter_ring(occ)
    return write_study(
        folder / "le1.toml",
        {"file": "le1.step"},
        material=STEEL | {"thickness": 100.0},
        symmetry=[{"x": 0.0}, {"y": 0.0}],
        held_in_plane=True,
        held_on_symmetry=True,
        loads=[{"where": {"face_at": [2300.0, 1945.0]}, "pressure": -10.0}],
    )


def thick_plate(folder: Path) -> Path:
    """NAFEMS LE10. The CAD file has no edge where the rim is held along z."""
    with shapes.drawing(folder / "le10.step") as occ:
        occ.extrude(shapes.quarter_ring(occ), 0, 0, 600)
    rim = {"face_at": [2300.0, 1945.0, 300.0]}
    return write_study(
        folder / "le10.toml",
        {"file": "le10.step"},
        symmetry=[{"x": 0.0}, {"y": 0.0}],
        held_on_symmetry=True,
        supports=[{"where": rim, "components": "xy"}, {"where": rim | {"z": 300.0}, "components": "z"}],
        loads=[{"where": {"z": 600.0}, "pressure": 1.0}],
    )


def column(folder: Path) -> tuple[Path, float, float]:
    """A round rod that is clamped at one end; with its frequency and buckling factor by beam theory."""
    length, radius = 400.0, 5.0
    with shapes.drawing(folder / "rod.step") as occ:
        occ.addCylinder(0, 0, 0, 0, 0, length, radius)
    loads = [{"where": {"z": length}, "force": [0.0, 0.0, -100.0]}]
    study = write_study(
        folder / "rod.toml", {"file": "rod.step", "cell_size": 4.0}, supports=[{"where": {"z": 0.0}}], loads=loads
    )
    bending, mass = STEEL["young"] * np.pi * radius**4 / 4, STEEL["density"] * np.pi * radius**2
    return (
        study,
        FIRST_ROOT**2 / (2 * np.pi * length**2) * (bending / mass) ** 0.5,
        np.pi**2 * bending / (2 * length) ** 2 / 100,
    )


def stress_yy(folder: Path, point: list[float]) -> float:
    import pyvista

    grid = pyvista.read(folder / "verify.vtu")
    return float(grid["stress"][grid.find_closest_point(point), 1])


def _verified(study: Path) -> dict[str, Any]:
    subprocess.run(
        [*LGF, "verify", study, "-o", study.with_suffix(""), "-n", "2"], check=True, stdout=subprocess.DEVNULL
    )
    return json.loads((study.with_suffix("") / "verify.json").read_text())


def references(folder: Path) -> None:
    head("", "Cells", "Ours", "Reference", "Error")
    for name, study, point, known in (
        ("NAFEMS LE1, stress at D", membrane(folder), [2000, 0, 0], 92.7),
        ("NAFEMS LE10, stress at D", thick_plate(folder), [2000, 0, 600], -5.38),
    ):
        cells, ours = _verified(study)["mesh"]["cells"], stress_yy(study.with_suffix(""), point)
        row(name, cells, ours, known, f"{ours / known - 1:+.2%}")
    study, *theory = column(folder)
    found = _verified(study)
    for key, known in zip(("frequency", "buckling_factor"), theory, strict=True):
        row(f"Round cantilever, {key}", found["mesh"]["cells"], found[key], known, f"{found[key] / known - 1:+.2%}")


def seeded_study(folder: Path, seed: int, cubes: float = 1.0) -> Path:
    """The shapes take turns, and so do voxels and tetrahedra. `cubes` is a factor on the number of cells."""
    random, shape = np.random.default_rng(seed), shapes.SHAPES[seed % len(shapes.SHAPES)]
    suffix = "step" if shape is shapes.stand else random.choice(["step", "step", "brep", "iges", "stl"])
    # IGES loses the pole of the housing's spherical pocket, and the file is refused.
    suffix = "step" if shape is shapes.housing and suffix == "iges" else suffix
    turn = random.normal(size=3) * (random.random() < 0.5)
    with shapes.drawing(folder / f"{seed}.{suffix}") as occ:
        held, loaded = shape(occ, *random.uniform(0.8, 1.25, 2))
        volume = sum(occ.getMass(*solid) for solid in occ.getEntities(3))
        if turn.any():
            occ.rotate(occ.getEntities(3), 0, 0, 0, *turn, np.linalg.norm(turn))
    *held_at, loaded_at = ({"face_at": point} for point in Rotation.from_rotvec(turn).apply([*held, loaded]).tolist())
    on_voxels = (seed + seed // len(shapes.SHAPES)) % 2 == 0
    size = float(f"{(volume / cubes / (20_000 if on_voxels else 5_000)) ** (1 / 3):.2g}")
    loads = [{"case": case, "where": loaded_at, "force": (1000 * random.normal(size=3)).tolist()} for case in "ab"]
    if random.random() < 0.5:
        loads[1] |= {"moment": (2e4 * random.normal(size=3)).tolist()}
    return write_study(
        folder / f"{seed}.toml",
        {"file": f"{seed}.{suffix}", "voxel_size" if on_voxels else "cell_size": size},
        solves=80,
        volume_fraction=round(random.uniform(0.2, 0.45), 2),
        supports=[{"where": held_at}],
        loads=loads[: random.integers(1, 3)],
        **({"solid": {"around": loaded_at, "depth": size}} if random.random() < 0.7 else {}),
    )


def _run_and_look(study: Path) -> list[Any]:
    import pyvista

    from lgf_fem.geometry.simplices import qualities

    folder, mesh = study.with_suffix(""), study.read_text()
    done = subprocess.run(
        [*LGF, "run", study, "-o", folder, "--resume", "--verify"], capture_output=True, text=True, check=False
    )
    about = [
        study.stem,
        shapes.SHAPES[int(study.stem) % len(shapes.SHAPES)].__name__,
        "voxels" if "voxel_size" in mesh else "tetrahedra",
    ]
    if done.returncode:
        return [*about, done.stderr.strip()[-300:]]
    found, surface = json.loads((folder / "verify.json").read_text()), pyvista.read(folder / "part.stl")
    shaped = qualities(surface.points[surface.regular_faces].astype(float))
    changes = [found[key] / found["optimizer"][key] - 1 for key in ("volume", "compliance")]
    closed = "yes" if surface.is_manifold else "NO"
    return [
        *about,
        closed,
        found["mesh"]["cells"],
        *changes,
        float(np.mean(shaped < 0.3)),
        sum(found["seconds"].values()),
        len(found["warnings"]),
    ]


def seeded(folder: Path, seeds: range) -> None:
    studies = [seeded_study(folder, seed) for seed in seeds]
    head("Seed", "Shape", "From", "Closed", "Cells", "Volume", "Compliance", "Poor triangles", "Seconds", "Warnings")
    with ThreadPoolExecutor(2) as pool:
        rows = [row(*one) or one for one in pool.map(_run_and_look, studies)]
    good = [one for one in rows if one[3] == "yes"]
    say(f"\nVerified and closed: {len(good)} of {len(rows)}.")
    for kind in ("voxels", "tetrahedra"):
        if changes := [one[6] for one in good if one[2] == kind]:
            low, middle, high = np.quantile(changes, [0, 0.5, 1])
            say(f"From {kind}, the compliance changes by {middle:+.1%} at the median, and {low:+.1%} to {high:+.1%}.")


def one_study(study: Path, folder: Path) -> None:
    head("", "Seconds", "Peak GB")
    for name, command in (
        ("Optimization", ["run", study, "-o", folder / "run"]),
        ("Verification", ["verify", folder / "run"]),
    ):
        seconds, size = watch([*LGF, *command, "-n", "2"], ROOT)
        row(name, seconds, size / 1e9)
    found = json.loads((folder / "run" / "verify.json").read_text())
    say(f"\nCompliance {found['compliance']:.0f}, against the optimizer's {found['optimizer']['compliance']:.0f}.")


def main(what: str, *seeds: str) -> None:
    with tempfile.TemporaryDirectory() as place:
        if what == "references":
            references(Path(place))
        elif what == "seeded":
            seeded(Path(place), range(*map(int, seeds or ("0", "30"))))
        else:
            one_study(Path(what).resolve(), Path(place))


if __name__ == "__main__":
    main(*sys.argv[1:])
