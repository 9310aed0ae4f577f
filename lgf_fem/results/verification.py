"""verify.json read back, and as the tables that the terminal and the report show."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.units import SYSTEMS, Units, quantity_of
from lgf_fem.results import migration
from lgf_fem.results.signatures import looks_ours

# The key of a load case that has no name.
UNNAMED = "default"
_LABELS = {
    "volume": "volume",
    "mass": "mass",
    "compliance": "compliance",
    "objective": "objective",
    "max_displacement": "largest displacement",
    "max_temperature": "highest temperature",
    "max_stress": "peak stress",
    "max_stress_clear": "  clear of singular places",
    "safety_factor": "safety factor",
    "frequency": "lowest frequency",
    "buckling_factor": "buckling factor",
}
_OF_A_LIMIT = ("value", "optimizer", "limit", "finer")
_OF_A_CASE = {
    "compliance": "compliance",
    "optimizer_compliance": "optimizer's",
    "max_displacement": "displacement",
    "max_temperature": "temperature",
    "max_stress": "stress",
    "max_stress_clear": "clear",
    "buckling_factor": "buckling",
}

type Table = list[list[str]]


def load(folder: Path) -> dict[str, Any] | None:
    path = folder / "verify.json"
    if not looks_ours(path):
        return None
    try:
        content = json.loads(path.read_bytes())
        if content["format"] <= migration.RESULTS_FORMAT:
            tables(content := migration.verification(content))
            return content
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path}: the file is damaged. Run lgf verify again.") from None
    raise InputError(f"{path}: a newer lgf_fem wrote this. Upgrade to open it.")


def load_or_empty(folder: Path) -> dict[str, Any]:
    """Empty if there is none that can be read."""
    with suppress(InputError):
        return load(folder) or {}
    return {}


def units_of(content: dict[str, Any]) -> Units:
    return SYSTEMS[content["units"]]


def is_thermal(content: dict[str, Any]) -> bool:
    """Whether it is of conduction alone."""
    return content.get("max_temperature") is not None and content.get("max_displacement") is None


def has_finer_mesh(content: dict[str, Any]) -> bool:
    return any(one["finer"] for one in content["limits"])


def spell(content: dict[str, Any], value: float | None, figure: str, digits: int = 5) -> str:
    """With the unit of a figure, or of a limit's key."""
    quantity = quantity_of(figure.rpartition(".")[2], is_thermal=is_thermal(content))
    return units_of(content).spell(value, quantity, digits)


def _difference(value: float, other: float | None) -> str:
    return f"{value - (other or 0.0):+.3g} degrees"


def _change(value: float, other: float | None) -> str:
    return f"{value / other - 1:+.1%}" if other else ""


def verdict_in_words(content: dict[str, Any]) -> str:
    """For a summary or a verification."""
    if content["verdict"] == "unchecked":
        return "Verdict: unchecked. The run is unfinished, or its part has not been verified by lgf verify."
    return f"Verdict: {content['verdict']}."


def tables(content: dict[str, Any]) -> list[Table]:
    """Each begins with its heading. Those that have no rows are left out."""
    every = figures(content), limits(content), singular_places(content), load_cases(content), reactions(content)
    return [table for table in every if len(table) > 1]


def figures(content: dict[str, Any]) -> Table:
    optimizer, rows = content["optimizer"] or {}, [["", "verified", "optimizer", "change"]]
    for key, label in _LABELS.items():
        if (value := content.get(key)) is not None:
            label += ", on the worse mesh" * (key == "safety_factor" and has_finer_mesh(content))
            # Earlier verifications name no objective, and have one only for a mechanism.
            figure = content.get("objective_is", "motion") if key == "objective" else key
            believed, label = optimizer.get(key), figure.replace("_", " ") if key == "objective" else label
            rows.append([label, *(spell(content, one, figure) for one in (value, believed)), _change(value, believed)])
    return rows if optimizer else [row[:2] for row in rows]


def limits(content: dict[str, Any]) -> Table:
    rows = [["", "verified", "optimizer", "limit", ""]]
    for one in content["limits"]:
        label = one["key"].removeprefix("problem.") + (f" in {one['case']}" if one["case"] else "")
        margin = _difference if one["key"].endswith("_temperature") else _change
        verdict = ("met" if one["met"] else "NOT MET") + f" ({margin(one['worst'], one['limit'])})"
        value, believed, limit, finer = (spell(content, one[key], one["key"]) for key in _OF_A_LIMIT)
        rows.append([label, value, believed, limit, verdict])
        rows += [["  on a finer mesh", finer, "", limit, margin(one["finer"], one["limit"])]] if finer else []
    return rows


def singular_places(content: dict[str, Any]) -> Table:
    rows = [["singular place", "stress on this mesh", "at"]]
    for point in content["singular_places"]:
        label = point["cause"] + (f": {point['key'].removeprefix('problem.')}" if point["key"] else "")
        at = units_of(content).spell_all(point["at"], "length")
        rows.append([label, spell(content, point["stress"], "stress"), at])
    return rows


def load_cases(content: dict[str, Any]) -> Table:
    """A single one has no row, since its figures are the part's."""
    cases = content["cases"] if len(content["cases"]) > 1 else {}
    keys = [key for key in _OF_A_CASE if any(case.get(key) is not None for case in cases.values())]
    rows = [[name, *(spell(content, case.get(key), key) for key in keys)] for name, case in cases.items()]
    return [["case", *(_OF_A_CASE[key] for key in keys)], *rows]


def reactions(content: dict[str, Any]) -> Table:
    cases, rows = content["cases"], [["reaction", "x", "y", "z"]]
    for name, case in cases.items():
        forces = {one["key"].removeprefix("problem."): one["force"] for one in case.get("supports", [])}
        if forces:
            others = np.subtract(case["reaction"], np.sum(list(forces.values()), axis=0))
            noise = 1e-6 * np.abs([*forces.values(), others]).max()
            forces |= {"springs and symmetry": others} if np.abs(others).max() > noise else {}
        for label, force in forces.items():
            values = (spell(content, value * (abs(value) > noise), "force") for value in force)
            rows.append([label + f" in {name}" * (len(cases) > 1), *values])
    return rows
