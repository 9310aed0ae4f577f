"""Sets a verified part's figures beside the optimizer's and the limits."""

from dataclasses import asdict
from itertools import zip_longest
from typing import Any

import numpy as np

from lgf_fem import __version__
from lgf_fem.core.errors import Doubt
from lgf_fem.engine.mesh import Mesh
from lgf_fem.problems.topology.verification.analysis import Findings, Limit
from lgf_fem.results.verification import UNNAMED

# A limit is met if the part passes it by no more than this share.
ALLOWANCE = 0.02
# The verified compliance is warned of if it is further than this share from the optimizer's.
APART = 0.1
_BELIEVED = ("volume", "mass", "compliance", "max_displacement", "max_stress", "frequency")


def judged(subject: str, found: Findings, summary: dict[str, Any] | None, growth_steps: int) -> dict[str, Any]:
    """What verify.json holds. `summary` is the run's, if this is its own design under its own loads."""
    part, metrics = found.part, summary["metrics"] if summary else {}
    believed = {key: metrics.get(key) for key in _BELIEVED} if summary else None
    if believed is not None and summary is not None and "objective" in found.figures:
        believed["objective"] = summary["objective"]
    limits = [_limit(one, share, part) for one, share in zip_longest(found.limits, (summary or {}).get("limited", []))]
    for key in ("compliance", "frequency"):
        if metrics.get(key) and found.figures[key] and abs(off := found.figures[key] / metrics[key] - 1) > APART:
            side = "above" if off > 0 else "below"
            text, is_stiffer = (
                f"The part's {key} is {abs(off):.0%} {side} the optimizer's",
                (off < 0) == (key == "compliance"),
            )
            if growth_steps and is_stiffer:
                part.note(f"{text}, partly since it has grown.")
            else:
                part.note(Doubt(f"{text}. {_cause(key, off, metrics, found)}"))
    if subject == "design" and any(one.at is not None and one.finer is None for one in found.limits):
        part.note("The limited stress is that of one mesh, and a smaller --cell-size can show a higher one.")
    cases = {}
    for name, figures in found.cases.items():
        met = all(limit["met"] for limit in limits if limit["case"] in (None, name))
        own = metrics.get(f"compliance_{name}" if len(found.cases) > 1 else "compliance")
        cases[name or UNNAMED] = figures | {"limits_met": met, "optimizer_compliance": own}
    notes = list(dict.fromkeys(part.notes))
    return {
        "version": __version__,
        "part": subject,
        **found.figures,
        "limits_met": all(limit["met"] for limit in limits),
        "cases": cases,
        "limits": limits,
        "optimizer": believed,
        "growth_steps": growth_steps,
        "mesh": {"cells": part.cell_count, "nodes": int(part.ranks.sum(part.owned)), "shape": part.shape},
        "notes": notes,
        "warnings": [note for note in notes if isinstance(note, Doubt)],
    }


def _cause(key: str, off: float, metrics: dict[str, Any], found: Findings) -> str:
    if metrics["greyness"] > 0.05 and not found.is_projected:
        return "The design is grey: use projection."
    if off > 1 if key == "compliance" else off < 0:
        return "A thin member may have been lost: compare part.stl with the design, and use smaller cells."
    return "Coarse cells and loads on points or lines do that."


def excess(limit: Limit) -> float:
    return (-1 if limit.lower else 1) * (limit.value / limit.limit - 1)


def is_met(limit: Limit) -> bool:
    return bool(excess(limit) <= ALLOWANCE)


def place_of(limit: Limit, part: Mesh) -> str:
    return part.frame.spell(np.array(limit.at)[list(part.frame.axes)], 0.1 * part.cell_size)


def _limit(limit: Limit, believed: float | None, part: Mesh) -> dict[str, Any]:
    """`believed` is the share by which the optimizer passed it."""
    sign = -1 if limit.lower else 1
    if not is_met(limit):
        text = f"{limit.key}: the part passes this limit by {excess(limit):.1%}"
        if limit.at is not None:
            text += f", at ({place_of(limit, part)})"
        if limit.on is not None:
            text += f". That is beside {limit.on}, where stress can grow with every refinement: round it, or use except"
        part.note(Doubt(f"{text}."))
    optimizer = None if believed is None else (1 + sign * believed) * limit.limit
    return asdict(limit) | {"optimizer": optimizer, "met": is_met(limit)}
