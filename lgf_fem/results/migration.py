"""Brings what an earlier release stored up to today's formats, as it is loaded. No other code knows of old formats.

A change of format needs a higher number here, a step for the old one, and a folder in tests/results.
The old names of the optimizer's state are in `core/tree.py`, since torch's saved state has them too.
"""

from typing import Any

from lgf_fem.geometry.omissions import ALL_OMITTED
from lgf_fem.optim.serialization import renamed

# Of summary.json, verify.json and sweep.json; and of checkpoints.
RESULTS_FORMAT = 2
CHECKPOINT_FORMAT = 4

# Earlier formats did not say whether the study gave these keys, or the run chose them.
_MAYBE_CHOSEN = ("mesh.voxel_size", "mesh.cell_size", "mesh.order")
# The first results had none of these columns.
_LATER_COLUMNS = {"violation": "", "level": "0", "work": "1"}


def _old_defaults(checkpoint_format: int, settings: dict[str, Any]) -> dict[str, Any]:
    """Those that have changed since, by dotted key. From format 4 on, a checkpoint holds its own."""
    defaults: dict[str, Any] = {
        "mesh.order": 1,
        "mesh.ignore": list(ALL_OMITTED),
        "problem.projection": 0.0,
        "problem.penalty": [3.0, 3.0],
        "problem.continuation": "staged",
        "problem.material.thickness": 1.0,
        "problem.material.plane": "stress",
    }
    if settings.get("problem.kind") == "heat" and any(key.startswith("problem.time.") for key in settings):
        # The capacity is given as a number, and compared as the list that this stands for.
        defaults |= {"problem.capacity": 1.0, "problem.capacity[0].value": 1.0, "problem.initial": 0.0}
        if "problem.time.steps" in settings:
            defaults["problem.time.order"] = 1
    defaults |= _old_ways_of_reading(settings)
    if checkpoint_format <= 2:
        defaults |= {f"problem.{field}.total_variation": 0.0 for field in ("conductivity", "slowness", "speed")}
    return {key: value for key, value in defaults.items() if key not in settings}


def _old_ways_of_reading(settings: dict[str, Any]) -> dict[str, Any]:
    """Files of an inversion were taken as they stood, and whatever was doubtful in them was only warned of."""
    tables = [key.removesuffix(".column") for key in settings if key.endswith(".column")]
    tables += ["problem.measurements"] * (settings.get("problem.kind") == "heat")
    as_it_stands = {"means": False, "scale": 1.0, "time_zone": "UTC", "accept": ["clock", "gaps", "outliers"]}
    defaults: dict[str, Any] = {"problem.measurements.accept": ["clock", "order"]}
    defaults |= {f"{table}.{key}": value for table in tables for key, value in as_it_stands.items()}
    grids = [key.removesuffix(".file") for key in settings if key.endswith("].file")]
    if "mesh.box" in settings:
        defaults |= {f"{grid}.axes": "xyz"[: len(settings["mesh.box"])] for grid in grids}
    return defaults


def defaults_of_results(results_format: int, settings: dict[str, Any]) -> dict[str, Any]:
    """For a run whose checkpoint is gone, from the `settings` of its resolved.toml."""
    return _old_defaults(3, settings) if results_format == 1 else {}


def checkpoint(content: dict[str, Any]) -> dict[str, Any]:
    """The tree of its `Progress`."""
    progress = content["progress"]
    if content["format"] == CHECKPOINT_FORMAT:
        return renamed(progress)
    fields = dict(progress["fields"])
    settings, provenance = fields["identity"]["items"], fields.get("provenance")
    chosen = list(_MAYBE_CHOSEN)
    if settings.get("optimizer.kind") == "adam" and (provenance is None or provenance["fields"]["derived_lr"]):
        chosen.append("optimizer.lr")
        chosen += ["optimizer.eps"] * (settings.get("optimizer.eps") == 0)
    defaults = _old_defaults(content["format"], settings) | {key: settings[key] for key in chosen if key in settings}
    # The first release stored no provenance, and no run of it was on a coarser grid.
    fields |= {"defaults": {"items": defaults}, "provenance": provenance}
    fields["state"] = fields["state"] | {"fields": {"level": 0} | fields["state"]["fields"]}
    return renamed(progress | {"fields": fields})


def history_row(row: dict[str, str]) -> dict[str, str]:
    return _LATER_COLUMNS | row


def summary(content: dict[str, Any], study: dict[str, Any], *, is_verified: bool) -> dict[str, Any]:
    """Format 1 had no verdict, and only warned of much that fails today. `study` is the table of resolved.toml."""
    if content["format"] == RESULTS_FORMAT:
        return content
    failures = [content["message"]] if content["status"] in ("infeasible", "diverged") else []
    has_limits = any("max_volume_fraction" not in one for one in study["problem"].get("constraints", []))
    is_open = has_limits or is_verified or content.get("warnings") or content["status"] == "stopped"
    verdict = "failed" if failures else "unchecked" if is_open else "passed"
    added = {"warnings": [], "verdict": verdict, "failures": failures}
    # A verification writes this back, and the file is known as ours by its first keys.
    return content | {key: value for key, value in added.items() if key not in content}


def verification(content: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had no verdict, and let a limit be exceeded by 2%, or by any amount on its finer mesh.

    Its figures can show that a part fails. They cannot show that it passes today's checks.
    """
    if content["format"] == RESULTS_FORMAT:
        return content
    limits = []
    for limit in content["limits"]:
        lower, finer = limit.get("lower", False), limit.get("finer")
        worst = limit["value"] if finer is None else max(limit["value"], finer)
        met = worst >= limit["limit"] if lower else abs(worst) <= limit["limit"]
        limits.append(limit | {"finer": finer, "worst": worst, "met": met})
    failures = [f"{limit['key']}: the part does not meet this limit." for limit in limits if not limit["met"]]
    if (content.get("buckling_factor") or 1.0) < 1:
        failures.append("The part buckles under its load.")
    judged = {
        "limits": limits,
        "limits_met": all(limit["met"] for limit in limits),
        "singular_places": [],
        "fingerprint": None,
    }
    return content | judged | {"verdict": "failed" if failures else "unchecked", "failures": failures}
