"""Brings what an earlier release stored up to today's formats, as it is loaded. No other code knows of old formats.

A change of format needs a higher number here, a step for the old one, and a folder in tests/results.
The old names of the optimizer's state are in `core/tree.py`, since torch's saved state has them too.
"""

from typing import Any

from lgf_fem.core.tree import renamed

# Of summary.json, verify.json and sweep.json; and of checkpoints.
RESULTS_FORMAT = 2
CHECKPOINT_FORMAT = 4

# From format 4 on, a checkpoint holds its own defaults. These are the ones that have changed since an earlier format:
# by the last format that had them, and then by key. `[]` stands for any index of a list.
_OLD_DEFAULTS: dict[int, dict[str, Any]] = {
    2: {f"problem.{field}.total_variation": 0.0 for field in ("conductivity", "slowness", "speed")},
    3: {
        "mesh.order": 1,
        "problem.projection": 0.0,
        "problem.penalty": [3.0, 3.0],
        "problem.continuation": "staged",
    },
}
# Earlier formats did not say whether the study gave these keys, or the run chose them.
_MAYBE_CHOSEN = ("mesh.voxel_size", "mesh.cell_size", "mesh.order")
# The first results had none of these columns.
_LATER_COLUMNS = {"violation": "", "level": "0", "work": "1"}


def _old_defaults(checkpoint_format: int) -> dict[str, Any]:
    return {
        key: value for last, some in _OLD_DEFAULTS.items() if checkpoint_format <= last for key, value in some.items()
    }


def defaults_of_results(results_format: int) -> dict[str, Any]:
    """For a run whose checkpoint is gone. Its resolved.toml lacks only the keys that later releases have added."""
    return _old_defaults(3) if results_format == 1 else {}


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
    defaults = {key: value for key, value in _old_defaults(content["format"]).items() if key not in settings}
    defaults |= {key: settings[key] for key in chosen if key in settings}
    # The first release stored no provenance, and no run of it was on a coarser grid.
    fields |= {"defaults": {"items": defaults}, "provenance": provenance}
    fields["state"] = fields["state"] | {"fields": {"level": 0} | fields["state"]["fields"]}
    return renamed(progress | {"fields": fields})


def history_row(row: dict[str, str]) -> dict[str, str]:
    return _LATER_COLUMNS | row


def summary(content: dict[str, Any], study: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had no verdict. `study` is the table of resolved.toml."""
    if content["format"] == RESULTS_FORMAT:
        return content
    failures = [content["message"]] if content["status"] in ("infeasible", "diverged") else []
    has_limits = any("max_volume_fraction" not in one for one in study["problem"].get("constraints", []))
    verdict = "failed" if failures else "unchecked" if has_limits or content["status"] == "stopped" else "passed"
    return {"warnings": [], "verdict": verdict, "failures": failures} | content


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
    judged = {"limits": limits, "limits_met": all(limit["met"] for limit in limits), "singular_places": []}
    return content | judged | {"verdict": "failed" if failures else "unchecked", "failures": failures}
