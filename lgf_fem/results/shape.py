"""shape.npz: the surface that the shape stage has made, with the figures that it found for that."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.geometry.splines import SplineGrid, SplineLevelSet
from lgf_fem.io.atomic import replacing
from lgf_fem.results import verification
from lgf_fem.results.inventory import SHAPE, Inventory

FORMAT = 1
_ADVICE = "lgf run --resume --verify writes it anew."


@dataclass(frozen=True)
class Shape:
    level_set: SplineLevelSet
    # `objective`, `metrics` and `limited`, as summary.json has them of the layout; and the stage's `solves`.
    figures: dict[str, Any]


def save(path: Path, shape: Shape) -> None:
    grid = shape.level_set.grid
    facts = {"format": FORMAT, "origin": grid.origin, "spacing": grid.spacing, "figures": shape.figures}
    with replacing(path, durable=True) as file:
        np.savez_compressed(file, coefficients=shape.level_set.coefficients, facts=json.dumps(facts))


def load(folder: Path, dimension: Callable[[], int]) -> Shape | None:
    """`dimension` gives that of the run's design. It is only asked for if there is a shape."""
    path = folder / SHAPE
    if SHAPE not in Inventory.of(folder).names:
        if verification.load_or_empty(folder).get("shape_solves"):
            raise InputError(f"{path}: this holds the verified part's surface, and is gone or replaced. {_ADVICE}")
        return None
    text = f"the file is damaged. {_ADVICE}"
    # Damage shows as an error of zip, zlib, NumPy or JSON.
    with suppress(Exception):
        with np.load(path, allow_pickle=False) as file:
            coefficients, facts = file["coefficients"].astype(float), json.loads(file["facts"].item())
        if facts["format"] > FORMAT:
            text = "a newer lgf_fem wrote this. Upgrade to open it."
        elif coefficients.ndim == len(facts["origin"]) == dimension() and np.isfinite(coefficients).all():
            counts = tuple(count - 3 for count in coefficients.shape)
            grid = SplineGrid(tuple(facts["origin"]), float(facts["spacing"]), counts)
            return Shape(SplineLevelSet(grid, coefficients), facts["figures"])
    raise InputError(f"{path}: {text}")
