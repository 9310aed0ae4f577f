"""How much of a part's surface a cutter cannot reach, or lacks its draft. It shares no code with the product's checks.

python -m benchmarks.shop FOLDER...
"""

import sys
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import igl
import numpy as np
import pyvista
from scipy.spatial import KDTree

from benchmarks.common import say

SAMPLES = 3_000
CLOUD = 150_000
# In cells of the shape: how deep a cutter may graze the part, and how far a wall may stand out of its draft.
GRAZING = 0.1
STANDING_OUT = 0.04


def scattered(part: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points that are even by area, and their normals."""
    random, corners = np.random.default_rng(count), part.points[part.regular_faces].astype(float)
    vectors = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    areas = np.linalg.norm(vectors, axis=1)
    chosen = random.choice(len(areas), count, p=areas / areas.sum())
    points = np.einsum("pk,pka->pa", random.dirichlet(np.ones(3), count), corners[chosen])
    return points, vectors[chosen] / areas[chosen, None]


def unreached(part: Any, points: np.ndarray, normals: np.ndarray, milling: dict[str, Any], cell: float) -> np.ndarray:
    """The cutter is dropped on a cloud of the part's points, and must come down to where it touches each sample."""
    cloud, radius = scattered(part, CLOUD)[0], milling["tool_radius"] - GRAZING * cell
    centres, left = points + milling["tool_radius"] * normals, np.ones(len(points), dtype=bool)
    for sign, letter in milling["directions"]:
        across = np.arange(3) != "xyz".index(letter)
        heights, tree = int(f"{sign}1") * cloud[:, ~across][:, 0], KDTree(cloud[:, across])
        for sample in np.flatnonzero(left):
            near = tree.query_ball_point(centres[sample, across], radius)
            squares = np.sum((cloud[near][:, across] - centres[sample, across]) ** 2, axis=1)
            rests_at = np.max(heights[near] + np.sqrt(np.abs(radius**2 - squares)), initial=-np.inf)
            left[sample] = rests_at > int(f"{sign}1") * centres[sample, ~across][0]
    return left


def undrafted(part: Any, points: np.ndarray, normals: np.ndarray, draw: str, degrees: float, cell: float) -> np.ndarray:
    """A whole cone of rays towards one of the dies must be free."""
    vertices, faces, tree = part.points.astype(float), part.regular_faces.astype(np.int64), igl.AABB()
    tree.init(vertices, faces)
    starts, left = points + STANDING_OUT * cell * normals, np.ones(len(points), dtype=bool)
    for sign in [1, -1] if len(draw) == 1 else [int(f"{draw[0]}1")]:
        is_hit = np.zeros(len(points), dtype=bool)
        for turn in np.arange(8) * np.pi / 4:
            ray = np.insert(
                np.tan(np.radians(degrees)) * np.array([np.cos(turn), np.sin(turn)]), "xyz".index(draw[-1]), sign
            )
            is_hit |= tree.intersect_ray_first(vertices, faces, starts, np.tile(ray, (len(points), 1)))[0] >= 0
        left &= is_hit
    return left


def broken_shares(
    stl: Path, rules: dict[str, Any], cell: float, is_given: Callable[[np.ndarray], np.ndarray]
) -> dict[str, float]:
    """Of the surface but for the points that are `given`."""
    part, found = pyvista.read(stl), {}
    points, normals = scattered(part, SAMPLES * 3)
    counted = ~is_given(points)
    if len(draw := rules.get("draw", "")) == 2:
        # The part lies on the floor of its one die's mould.
        counted &= int(f"{draw[0]}1") * normals[:, "xyz".index(draw[1])] > -0.9999
    points, normals = points[counted][:SAMPLES], normals[counted][:SAMPLES]
    if "milling" in rules:
        found["milling"] = float(unreached(part, points, normals, rules["milling"], cell).mean())
    if "draft" in rules:
        found["draft"] = float(undrafted(part, points, normals, rules["draw"], rules["draft"], cell).mean())
    return found


def in_line(points: np.ndarray, others: np.ndarray, draw: str, reach: float) -> np.ndarray:
    across = np.arange(3) != "xyz".index(draw[-1])
    return KDTree(others[:, across]).query(points[:, across])[0] < reach


def of_run(folder: Path) -> dict[str, float]:
    """The faces under supports and loads do not count, nor what is kept solid, nor a sheet's flat sides."""
    from lgf_fem.geometry.nearest import Nearest
    from lgf_fem.solid.regions import chooser
    from lgf_fem.study.part.design import Design

    design = Design(folder)
    space, settings, shape = design.design_space, design.analysable(), design.shape()
    assert shape is not None
    rules = tomllib.loads((folder / "resolved.toml").read_text())["problem"]["manufacturing"]
    cell, choose = shape.level_set.grid.spacing, chooser(space)
    used = [one for entry in (*settings.supports, *settings.loads) for one in entry.where or []]
    regions = [choose(one.model_validate({"around": [one], "depth": 0.01 * cell}), "") for one in used]
    regions += [
        choose(one.model_copy(update={"depth": one.depth + cell}), "") for one in settings.solid or [] if one.depth
    ]

    def is_given(points: np.ndarray) -> np.ndarray:
        given = np.any([region.holds(points[:, space.frame.axes]) for region in regions], axis=0)
        on_space = Nearest(space.surface).distances(points[:, space.frame.axes]) < 0.01 * cell
        # The cutter starts from the design space. A casting keeps its faces where they are in line with a given one.
        given |= on_space if "milling" in rules else on_space & in_line(points, points[given], rules["draw"], 2 * cell)
        heights = points[:, space.frame.across]
        return given | ((heights < 1e-6) | (heights > (1 - 1e-6) * settings.thickness)).any(axis=1)

    return broken_shares(folder / "part.stl", rules, cell, is_given)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        say(f"{name}: " + ", ".join(f"{rule} {share:.2%}" for rule, share in of_run(Path(name)).items()))
