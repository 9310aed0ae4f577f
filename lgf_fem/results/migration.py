"""Brings what an earlier release stored up to today's formats, as it is loaded. No other code knows of old formats.

A change of format needs a higher number here, a step for the old one, and a folder in tests/results.
A class or a field of the state that is renamed needs a line in `OLD_CLASSES` or `OLD_FIELDS`.
"""

import re
from typing import Any

from lgf_fem.core.ranks import Array
from lgf_fem.geometry.omissions import ALL_OMITTED

# Of summary.json, verify.json and sweep.json; and of checkpoints.
RESULTS_FORMAT = 2
CHECKPOINT_FORMAT = 6

# A class by its old name, and a field by today's class and its old name. None marks a field that is gone.
OLD_CLASSES: dict[str, str] = {}
OLD_FIELDS: dict[tuple[str, str], str | None] = {
    ("Progress", "identity"): "settings",
    ("Provenance", "derived_lr"): None,
    ("State", "following"): "next_iterate",
    ("State", "kept"): "current",
    ("State", "before"): "previous",
    ("ContinuationState", "stage_began"): "began",
    ("ContinuationState", "reopened"): "reopenings",
    ("ContinuationState", "extended_to"): None,
}
# Up to format 4, the state had these fields of the continuation as its own.
_OF_CONTINUATION = ("stage", "progress", "level", "work", "stage_began", "hurried_by", "reopened", "extended_to")
# And the adaptive state was a dictionary. By the pattern of a key, whose group is the owner: today's class and field.
_ADAPTIVE_KEYS = {
    r"()calm": ("MoveLimitScale", "value"),
    r"()damping": ("Damping", "factor"),
    r"()ceiling": ("Damping", "ceiling"),
    r"()settled_at": ("Plateau", "objective"),
    r"()settled_for": ("Plateau", "solves"),
    r"smoothing_(.*)": ("SmoothingWeight", "value"),
    r"worst_case\.(.*)": ("CaseMultiplier", "value"),
    r"(.*)\.scale": ("ConstraintScale", "value"),
    r"(.*)\.multipliers": ("StressState", "multipliers"),
    r"(.*)\.aim": ("StressState", "target"),
}

# These told a layout what its verified part had shown. The shape stage has taken that over.
_OF_TIGHTENING = re.compile(r"floor|.*\.factor|.*\.raised|.*\.raising", re.S)

# Earlier formats did not say whether the study gave these keys, or the run chose them.
_MAYBE_CHOSEN = ("mesh.voxel_size", "mesh.cell_size", "mesh.order")
# Earlier results lack some of these columns.
_LATER_COLUMNS = {"violation": "", "level": "0", "work": "1", "model": ""}


def _old_defaults(checkpoint_format: int, settings: dict[str, Any]) -> dict[str, Any]:
    """Those that have changed since, by dotted key. From format 4 on, a checkpoint holds its own."""
    defaults: dict[str, Any] = {
        "mesh.order": 1,
        "mesh.ignore": list(ALL_OMITTED),
        "problem.projection": 0.0,
        "problem.penalty": [3.0, 3.0],
        "problem.continuation": "staged",
        "problem.guard_buckling": False,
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


def renamed(node: Any) -> Any:
    """A stored tree with today's names."""
    if isinstance(node, list):
        return [renamed(item) for item in node]
    if not isinstance(node, dict) or not {"items", "class"} & node.keys():
        return node
    if "items" in node:
        return {"items": {key: renamed(item) for key, item in node["items"].items()}}
    kind = OLD_CLASSES.get(node["class"]) or str(node["class"])
    names = {old: OLD_FIELDS.get((kind, old), old) for old in node["fields"]}
    return {"class": kind, "fields": {new: renamed(node["fields"][old]) for old, new in names.items() if new}}


def _adaptive_state(learned: dict[str, Any]) -> list[dict[str, Any]]:
    entries: dict[tuple[str, str], dict[str, Any]] = {}
    for key, value in learned.get("items", {}).items():
        if _OF_TIGHTENING.fullmatch(key):
            continue
        match, (kind, name) = next((m, to) for old, to in _ADAPTIVE_KEYS.items() if (m := re.fullmatch(old, key, re.S)))
        entries.setdefault((kind, match[1]), {"owner": match[1]})[name] = value
    return [{"class": kind, "fields": fields} for (kind, _), fields in entries.items()]


def _with_context(sample: dict[str, Any], last_row: dict[str, Any]) -> dict[str, Any]:
    fields = dict(sample["fields"])
    context = {"stage": last_row["stage"] + last_row.get("level", 0), "progress": fields.pop("progress", 1.0)}
    context["adaptive_state"] = _adaptive_state(fields.pop("learned", {}))
    return {"class": "Sample", "fields": fields | {"context": {"class": "Context", "fields": context}}}


def _with_pairs(secant: dict[str, Any]) -> dict[str, Any]:
    """Up to format 5, its history was two lists of up to 30 vectors."""
    fields, count = (
        {key: value for key, value in secant.items() if key not in ("moves", "changes")},
        len(secant["moves"]),
    )
    pairs: dict[str, Any] = {name: {"rows": (secant[name] * 30)[:30]} for name in ("moves", "changes")}
    pairs |= {"sizes": [[1.0, 1.0]] * 30, "learned": count, "stale": list(range(count))}
    return {"class": "Secant", "fields": fields | {"pairs": {"class": "Pairs", "fields": pairs} if count else None}}


def driver_state(tree: dict[str, Any]) -> dict[str, Any]:
    """The tree of a `State`, which a checkpoint holds, and so does what torch's optimizer saves."""
    fields = dict(tree["fields"])
    if "continuation" not in fields:
        continuation = {"level": 0} | {name: fields.pop(name) for name in _OF_CONTINUATION if name in fields}
        fields["continuation"] = {"class": "ContinuationState", "fields": continuation}
        fields["adaptive_state"] = _adaptive_state(fields.pop("learned", {}))
        rows = [row["fields"] for row in fields["history"] if row["fields"]["kind"] != "rejected"]
        for name in filter(fields.get, ("kept", "before", "best")):
            fields[name] = _with_context(fields[name], rows[-1])
        if fields["memory"] and fields["memory"]["class"] == "Cycle":
            samples = [_with_context(one, rows[-1]) for one in fields["memory"]["fields"]["samples"]]
            fields["memory"] = {"class": "Cycle", "fields": {"samples": samples}}
    model = (fields["memory"] or {}).get("fields", {}).get("model")
    if model and model["class"] == "Secant" and "moves" in model["fields"]:
        memory = fields["memory"]
        fields["memory"] = memory | {"fields": memory["fields"] | {"model": _with_pairs(model["fields"])}}
    return renamed(tree | {"fields": fields})


def checkpoint(content: dict[str, Any]) -> dict[str, Any]:
    """The tree of its `Progress`."""
    fields = dict(content["progress"]["fields"])
    if content["format"] <= 3:
        fields |= _defaults_and_provenance(content["format"], fields)
    if content["format"] <= 4:
        severities = dict.fromkeys(fields.pop("warnings", []), "warning")
        severities |= dict.fromkeys(fields.pop("failures", []), "failure")
        fields["notes"] = {"items": {text: severities.get(text, "info") for text in fields.get("notes", [])}}
    floor = fields["state"]["fields"].get("learned", {}).get("items", {}).get("floor")
    tree = renamed(content["progress"] | {"fields": fields | {"state": driver_state(fields["state"])}})
    if floor is not None:
        # What the optimizer remembers is of variables that `checkpoint_arrays` changes.
        tree["fields"]["state"]["fields"]["next_iterate"]["fields"]["moments"] = {"items": {}}
    return tree | {"floor": floor}


def checkpoint_arrays(tree: dict[str, Any], arrays: list[Array]) -> list[Array]:
    """In a run whose limits were tightened, the variables only said how much was added to a floor."""
    if tree["floor"] is None:
        return arrays
    floor, state = arrays[tree["floor"]["array"]], tree["fields"]["state"]["fields"]
    points = (state[name] for name in ("next_iterate", "current", "previous", "best"))
    places = {point["fields"]["x"]["array"] for point in points if point}
    return [floor + (1 - floor) * array if place in places else array for place, array in enumerate(arrays)]


def _defaults_and_provenance(checkpoint_format: int, fields: dict[str, Any]) -> dict[str, Any]:
    """The first release stored no provenance."""
    settings, provenance = fields["identity"]["items"], fields.get("provenance")
    chosen = list(_MAYBE_CHOSEN)
    if settings.get("optimizer.kind") == "adam" and (provenance is None or provenance["fields"]["derived_lr"]):
        chosen.append("optimizer.lr")
        chosen += ["optimizer.eps"] * (settings.get("optimizer.eps") == 0)
    defaults = _old_defaults(checkpoint_format, settings) | {key: settings[key] for key in chosen if key in settings}
    return {"defaults": {"items": defaults}, "provenance": provenance}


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
    content = {"units": None, "symmetry": [], "material": {}} | content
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
