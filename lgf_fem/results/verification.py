"""verify.json read back, and as the tables that the terminal and the report show."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from lgf_fem.core.errors import InputError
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
    "frequency": "lowest frequency",
    "buckling_factor": "buckling factor",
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


def _number(value: float | None) -> str:
    return "" if value is None else f"{value:.5g}"


def _change(value: float, other: float | None) -> str:
    return f"{value / other - 1:+.1%}" if other else ""


def verdict_in_words(content: dict[str, Any]) -> str:
    """For a summary or a verification."""
    if content["verdict"] == "unchecked":
        return "Verdict: unchecked. The run is unfinished, or its part has not been verified by lgf verify."
    return f"Verdict: {content['verdict']}."


def tables(content: dict[str, Any]) -> list[Table]:
    """Each begins with its heading: the part's figures, limits, singular places, load cases and reactions."""
    optimizer = content["optimizer"] or {}
    figures = [["", "verified", "optimizer", "change"]]
    for key, label in _LABELS.items():
        if (value := content.get(key)) is not None:
            figures.append([label, _number(value), _number(optimizer.get(key)), _change(value, optimizer.get(key))])
    found = [figures if optimizer else [row[:2] for row in figures]] * (len(figures) > 1)
    if content["limits"]:
        found.append([["", "verified", "optimizer", "limit", ""]])
        for one in content["limits"]:
            label = one["key"].removeprefix("problem.") + (f" in {one['case']}" if one["case"] else "")
            verdict = ("met" if one["met"] else "NOT MET") + f" ({_change(one['worst'], one['limit'])})"
            found[-1].append([label, *(_number(one[key]) for key in ("value", "optimizer", "limit")), verdict])
            if (finer := one.get("finer")) is not None:
                change = _change(finer, one["limit"])
                found[-1].append(["  on a finer mesh", _number(finer), "", _number(one["limit"]), change])
    if singular := content["singular_places"]:
        found.append([["singular place", "stress on this mesh", "at"]])
        for point in singular:
            label = point["cause"] + (f": {point['key'].removeprefix('problem.')}" if point["key"] else "")
            found[-1].append([label, _number(point["stress"]), ", ".join(f"{one:.4g}" for one in point["at"])])
    if len(cases := content["cases"]) > 1:
        labels = {"compliance": "compliance", "optimizer_compliance": "optimizer's", "max_displacement": "displacement"}
        labels |= {"max_temperature": "temperature", "max_stress": "stress", "max_stress_clear": "clear"}
        labels |= {"buckling_factor": "buckling"}
        keys = [key for key in labels if any(case.get(key) is not None for case in cases.values())]
        rows = [[name, *(_number(case.get(key)) for key in keys)] for name, case in cases.items()]
        found.append([["case", *(labels[key] for key in keys)], *rows])
    reactions = [
        [f"{one['key'].removeprefix('problem.')}{f' in {name}' * (len(cases) > 1)}", *map(_number, one["force"])]
        for name, case in cases.items()
        for one in case.get("supports", [])
    ]
    return found + [[["reaction", "x", "y", "z"], *reactions]] * bool(reactions)
