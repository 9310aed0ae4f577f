"""The summary and the reduced history of a run, written and read back."""

import json
import math
import tomllib
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices, Ranks
from lgf_fem.core.streaming import Ordering
from lgf_fem.core.units import SYSTEMS, Units, quantity_of
from lgf_fem.geometry.lattice import Lattice
from lgf_fem.io.atomic import replacing
from lgf_fem.optim.flow.forecasts import CheckedForecast, checked_forecasts
from lgf_fem.optim.flow.path import ReducedPath
from lgf_fem.optim.records import Record
from lgf_fem.physics.loads import KINDS
from lgf_fem.results import archive, migration
from lgf_fem.results.fields import StoredFields
from lgf_fem.results.folder import write_text
from lgf_fem.results.forecasts import read_equations
from lgf_fem.results.inventory import Inventory
from lgf_fem.results.tables import read_history
from lgf_fem.results.voxels import VoxelFields

SUMMARY = "summary.json"
RESOLVED = "resolved.toml"
REDUCED = "reduced.npz"
RESULT = "result.vtu"
UNFINISHED = (
    "The run ended before its last stage, so the figures are of an earlier one. Add --resume, with a larger budget if "
    "this one is spent."
)
_FIGURES_OF_OBJECTIVES = {"heat": "compliance", "worst_case": "compliance", "mechanism": "displacement"}


def is_conduction(problem: dict[str, Any]) -> bool:
    """Of the `problem` table of a resolved topology study."""
    return any(KINDS[key].is_thermal for load in problem["loads"] for key in load if key in KINDS)


def quantity_in(problem: dict[str, Any], metric: str) -> str:
    """Of a metric, or of the `objective`, of such a table."""
    if problem.get("kind") != "topology":
        return "ratio"
    of_objectives = {"mass": "mass" if problem["material"].get("density") else "volume", **_FIGURES_OF_OBJECTIVES}
    figure = of_objectives.get(problem["objective"], problem["objective"]) if metric.endswith("objective") else metric
    return quantity_of(figure, is_thermal=is_conduction(problem))


def spelled(problem: dict[str, Any], value: float | None, metric: str, digits: int = 6) -> str:
    """With its unit, if that table has units."""
    if value is None or not (units := SYSTEMS.get(problem.get("units"), Units())).is_known:
        return "" if value is None else f"{value:.{digits}g}"
    return units.spell(value, quantity_in(problem, metric), digits)


def write_json(path: Path, content: dict[str, Any]) -> None:
    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(item) for key, item in value.items()}
        return None if isinstance(value, float) and not math.isfinite(value) else value

    write_text(path, json.dumps(finite({"format": migration.RESULTS_FORMAT} | content), indent=2) + "\n")


@dataclass(frozen=True)
class ReducedHistory:
    """The variables at `solves[k]` are near  `origin + coordinates[k] @ modes`.  Modes are orthonormal rows."""

    solves: Indices
    coordinates: Array
    singular_values: Array
    modes: Array
    origin: Array


def write_reduced(folder: Path, path: ReducedPath, ids: Indices, ranks: Ranks) -> None:
    coordinates = np.reshape(path.coordinates, (len(path.solves), len(path.modes)))
    sizes = np.linalg.norm(coordinates, axis=0)
    small = {"solves": np.array(path.solves), "coordinates": coordinates, "singular_values": sizes}
    distributed = {"modes": path.modes, "origin": path.origin}
    archive.write(lambda: replacing(folder / REDUCED), small, distributed, Ordering(ids, ranks))


@dataclass(frozen=True)
class StoredRun:
    """A results folder: `summary.json`, `history.csv` and the resolved study."""

    folder: Path
    summary: dict[str, Any]
    history: list[Record] = field(repr=False)
    study: dict[str, Any] = field(repr=False)

    @property
    def is_topology(self) -> bool:
        return bool(self.study["problem"]["kind"] == "topology")

    @property
    def units(self) -> Units:
        return SYSTEMS.get(self.study["problem"].get("units"), Units())

    def spelled(self, metric: str) -> str:
        """A metric, or the `objective`, with its unit if the study has units."""
        value = self.summary["objective"] if metric == "objective" else self.summary["metrics"][metric]
        return spelled(self.study["problem"], value, metric, 7 if metric == "objective" else 6)

    @cached_property
    def reduced(self) -> ReducedHistory:
        try:
            with np.load(self.folder / REDUCED, allow_pickle=False) as file:
                return ReducedHistory(**file)
        except Exception:
            raise InputError(f"{self.folder / REDUCED}: the file is missing or damaged.") from None

    @cached_property
    def forecasts(self) -> list[CheckedForecast]:
        return checked_forecasts(self.history, read_equations(self.folder))

    @cached_property
    def fields(self) -> StoredFields:
        return open_fields(self.folder / RESULT)

    @cached_property
    def mesh(self) -> Any:
        """The final fields, as a `meshio.Mesh`."""
        return self.fields.mesh


def open_fields(path: Path) -> StoredFields:
    """Of a results folder, or of a VTU file. The summary beside a result says whether it is on voxels."""
    file = path / RESULT if path.is_dir() else path
    with suppress(OSError, ValueError, KeyError, TypeError):
        if file.name == RESULT:
            grid = json.loads(file.with_name(SUMMARY).read_bytes())["voxels"]
            return VoxelFields(file, Lattice(tuple(grid["origin"]), tuple(grid["spacing"]), tuple(grid["counts"])))
    return StoredFields(file)


def load(folder: str | PathLike[str]) -> StoredRun:
    """Open the results folder of a finished or stopped run."""
    path = Path(folder)
    if not (path / SUMMARY).is_file():
        if (found := Inventory.of(path)).kind in ("sweep", "comparison"):
            example = f", such as {path / found.members[0]}" if found.members else ""
            raise InputError(f"{path}: this folder holds a {found.kind}. Give the folder of one of its runs{example}.")
        raise InputError(
            f"{path}: there is no {SUMMARY} here. Give the results folder of one run; finish a run that was "
            "cut off with --resume."
        )
    try:
        summary = json.loads((path / SUMMARY).read_bytes())
        if summary["format"] <= migration.RESULTS_FORMAT:
            study = tomllib.loads((path / RESOLVED).read_text("utf-8"))
            summary = migration.summary(summary, study, is_verified=(path / "verify.json").exists())
            return StoredRun(path, summary, read_history(path), study)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: the results are incomplete or damaged ({error}).") from None
    raise InputError(f"{path}: a newer lgf_fem wrote these results. Upgrade to open them.")
