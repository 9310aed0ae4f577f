"""The verdict on a verified part: its figures beside the limits and the optimizer's."""

from collections.abc import Iterator
from dataclasses import asdict
from itertools import zip_longest
from typing import Any

import numpy as np

from lgf_fem.backends.mesh import Mesh
from lgf_fem.core.notes import Note, verdict_of
from lgf_fem.core.version import __version__
from lgf_fem.physics.supports import END_ON_NODES
from lgf_fem.problems.density.inspection import MAX_BROKEN_SHARE
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.responses.base import GUARD_KEY, Constraint
from lgf_fem.responses.settings import FEASIBILITY_TOL
from lgf_fem.results.stored import UNFINISHED
from lgf_fem.results.verification import UNNAMED
from lgf_fem.solid.records import NOMINAL, ROUNDING, RULES_KEY, VOLUME_KEY, Analysis, ConstraintCheck, Overload
from lgf_fem.solid.singularities import POINT_LOAD

# A part is not the design that was optimized if its compliance, frequency or motion differs by more than this share.
MAX_DISAGREEMENT = 0.15
_FOUND_EARLIER = " A mesh that was tried earlier has shown this."
_OPTIMIZERS_FIGURES = ("volume", "mass", "compliance", "max_displacement", "max_stress", "frequency")
_FURTHER_FIGURES = ("buckling_factor", "max_temperature")


def judged(
    subject: str,
    found: Analysis,
    settings: Topology,
    summary: dict[str, Any] | None,
    earlier: dict[str, Any] | None,
    facts: dict[str, Any],
    of_layout: dict[str, Any] | None,
) -> dict[str, Any]:
    """What verify.json holds.

    `summary` is the run's, if this is its own design under its own loads. `earlier` is the last verification of
    this very part, whose meshes still count. `facts` are further entries, which need no analysis. `of_layout` has
    the metrics of the run that the part is from, under whatever loads.
    """
    mesh, metrics = found.mesh, summary["metrics"] if summary else {}
    believed = {key: metrics.get(key) for key in (*_OPTIMIZERS_FIGURES, *_FURTHER_FIGURES)} if summary else None
    if believed is not None and summary is not None and "objective" in found.figures:
        believed["objective"] = summary["objective"]
    violations = (summary or {}).get("limited", [])
    known = earlier["limits"] if earlier else []
    found.checks = [_including(check, _constraint(check, settings), known) for check in found.checks]
    # A limit without a value has failed already, and gets no row.
    pairs = zip_longest(found.checks, violations)
    limits = [_row(check, own, mesh, settings) for check, own in pairs if not np.isnan(check.value)]
    if settings.symmetry:
        key, count = "mass" if found.figures["mass"] else "volume", 2 ** len(settings.symmetry)
        whole = settings.spell(count * found.figures[key], key)
        mesh.notes.info(f"The figures are of the 1/{count} that is modelled. The whole part has a {key} of {whole}.")
    facts = facts | _safety_factors(found, settings) | _assumed(settings)
    if summary is not None:
        mesh.notes.add(*_disagreements(found, summary, settings, has_grown=facts["growth_steps"] > 0))
    if facts["shape_solves"]:
        mesh.notes.add(*_failures_of_shape(found.figures | facts, settings))
    elif of_layout is not None:
        mesh.notes.add(*_failures_of_design(of_layout, settings))
    if earlier is not None:
        mesh.notes.add(*_failures_on_other_meshes(earlier, mesh))
    cases = {}
    for name, figures in found.cases.items():
        met = all(check.is_met for check in found.checks if check.case in (None, name))
        own = metrics.get(f"compliance_{name}" if len(found.cases) > 1 else "compliance")
        cases[name or UNNAMED] = figures | {"limits_met": met, "optimizer_compliance": own}
    figures = dict(found.figures)
    counts = {"cells": mesh.cell_count, "nodes": int(mesh.ranks.sum(mesh.owned)), "shape": mesh.shape}
    counts["finer_cells"] = figures.pop("finer_cells", None)
    figures |= {"limits_met": found.meets_limits, "cases": cases, "limits": limits}
    figures |= {"optimizer": believed, "mesh": counts} | facts
    return _content(subject, mesh.notes) | figures


def broken(subject: str, reason: str, settings: Topology) -> dict[str, Any]:
    """What verify.json holds of a part that cannot be analysed, since it does not join its loads to its supports."""
    unknown = dict.fromkeys((*_OPTIMIZERS_FIGURES, "buckling_factor", "optimizer", "mesh"))
    unmet = {"limits_met": False, "cases": {}, "limits": [], "growth_steps": 0, "shape_solves": 0, "breaks": {}}
    return _content(subject, [Note.failure(reason)]) | unknown | unmet | _assumed(settings)


def _content(subject: str, notes: list[Note]) -> dict[str, Any]:
    return {"version": __version__, "part": subject, **verdict_of(notes), "singular_places": [], "fingerprint": None}


def _constraint(check: ConstraintCheck, settings: Topology) -> Constraint:
    return settings.constraints[int(check.key.removeprefix("problem.constraints[").partition("]")[0])]


def _including(check: ConstraintCheck, constraint: Constraint, earlier: list[dict[str, Any]]) -> ConstraintCheck:
    for row in earlier:
        if (row["key"], row["case"], row["limit"]) == (check.key, check.case, constraint.bound):
            worst, finer = (value and constraint.as_limited(value) for value in (row["worst"], row["finer"]))
            return check.with_earlier(worst, finer)
    return check


def _assumed(settings: Topology) -> dict[str, Any]:
    """What the figures rest on."""
    problem = settings.model_dump(exclude_none=True)
    return {
        "units": settings.units,
        "symmetry": problem["symmetry"],
        "material": problem["material"],
        "problem": problem,
    }


def _safety_factors(found: Analysis, settings: Topology) -> dict[str, float]:
    """That of the stress which the study limits, and the lowest anywhere. Both are clear of singular places."""
    strength = settings.material.yield_strength
    limited = [one.worst for one in found.checks if one.kind.needs_stress and not np.isnan(one.worst)]
    if strength is None or not (peak := max([found.figures["max_stress_clear"] or 0.0, *limited])):
        return {}
    stresses = (settings.spell(value, "stress") for value in (peak, strength))
    text = "The stress reaches {}, above the material's yield strength of {}.".format(*stresses)
    if peak > strength * (1 + ROUNDING) and not limited:
        found.mesh.notes.fail(f"{text} Allow more volume, or add a constraint with min_safety_factor.")
    elif peak > strength * (1 + ROUNDING) and found.meets_limits:
        found.mesh.notes.warn(f"{text} The study's limits allow that, or leave that place out.")
    return {"safety_factor": strength / (max(limited, default=peak) or peak), "lowest_safety_factor": strength / peak}


def _failures_on_other_meshes(earlier: dict[str, Any], mesh: Mesh) -> Iterator[Note]:
    """Those of this same mesh are found anew, and constraints keep their worst values in their own rows."""
    is_other = earlier["mesh"]["cells"] != mesh.cell_count
    for text in earlier["failures"]:
        if text.endswith(_FOUND_EARLIER):
            yield Note.failure(text)
        elif is_other and not text.startswith("problem.constraints") and text not in mesh.notes.texts:
            yield Note.failure(f"{text}{_FOUND_EARLIER}")


def _row(check: ConstraintCheck, believed: float | None, mesh: Mesh, settings: Topology) -> dict[str, Any]:
    """`believed` is the share by which the optimizer exceeded it. A safety factor is given as such, not as a stress."""
    constraint = _constraint(check, settings)
    is_lower = check.lower or check.kind.is_safety_factor
    if not check.is_met:
        gap = abs(constraint.as_stated(check.worst) - constraint.bound)
        miss = f"{gap:.3g} degrees" if check.kind.is_temperature else f"{gap / constraint.bound:.2%}"
        text = f"{check.key}: the part {'falls short of' if is_lower else 'exceeds'} this limit by {miss}"
        if check.worst != check.value:
            text += " on a finer mesh" if check.worst == check.finer else " on a mesh that was tried earlier"
        if check.at is not None:
            text += f", at ({mesh.frame.spell(np.array(check.at)[list(mesh.frame.axes)], 0.1 * mesh.cell_size)})"
        if check.on is not None:
            text += f", as {check.on}" if check.on.startswith(NOMINAL) else f", beside {check.on}"
        mesh.notes.fail(f"{text}.")
    optimizer = None if believed is None else (1 + (-1 if check.lower else 1) * believed) * check.limit
    values = {"value": check.value, "worst": check.worst, "finer": check.finer, "optimizer": optimizer}
    stated = {key: None if value is None else constraint.as_stated(value) for key, value in values.items()}
    return asdict(check) | stated | {"limit": constraint.bound, "lower": is_lower, "met": check.is_met}


def _disagreements(found: Analysis, summary: dict[str, Any], settings: Topology, *, has_grown: bool) -> Iterator[Note]:
    """A part may be better than the optimizer knew, unless that is what a crisp design was optimized for."""
    is_grey = not settings.projection or UNFINISHED in summary["warnings"]
    goal, metrics = settings.goal, summary["metrics"]
    # For each figure: that of the part, that of the optimizer, and whether more is better.
    figures = {key: (found.figures[key], metrics.get(key), key == "frequency") for key in ("compliance", "frequency")}
    if goal.figure is not None:
        sign = -1 if goal.is_maximized else 1
        own = found.figures[goal.figure] if goal.on_solid is None else sign * found.figures["objective"]
        figures.setdefault(goal.figure, (own, sign * summary["objective"], sign < 0))
    for key, (own, believed, more_is_better) in figures.items():
        if not (own and believed) or abs(own / believed - 1) <= MAX_DISAGREEMENT:
            continue
        side = "above" if own > believed else "below"
        text = f"The part's {key.replace('_', ' ')} is {abs(own / believed - 1):.0%} {side} the optimizer's"
        if (own > believed) == more_is_better and (has_grown or is_grey or key != goal.figure):
            yield Note(f"{text}, since it {'has grown' if has_grown else 'is solid where the design is grey'}.")
        else:
            advice = _advice(found, summary, settings)
            yield Note.failure(f"{text}, so it is not the design that was optimized. {advice}")


def _advice(found: Analysis, summary: dict[str, Any], settings: Topology) -> str:
    if cut_short := [text for text in summary["warnings"] if text.endswith(END_ON_NODES)]:
        return cut_short[0]
    if not settings.projection:
        return "Use projection."
    if any(place["cause"] == POINT_LOAD for place in found.figures.get("singular_places", [])):
        return "Spread the loads over faces, or use smaller cells."
    return "Use smaller cells, so that each member has two or more across it."


def overloads_of_shape(content: dict[str, Any], settings: Topology) -> dict[str, Overload]:
    """Of its guard, volume and rules. A layout is cut to its own volume, and answers for the rules itself."""
    found = {}
    if content["shape_solves"] and not settings.is_lightest and settings.volume_fraction is not None:
        share = content["volume"] / content["design_space_volume"] / settings.volume_fraction
        if share > 1 + FEASIBILITY_TOL:
            found[VOLUME_KEY] = Overload(share)
    if settings.is_guarded and 0 < (content["buckling_factor"] or 0.0) < 1:
        found[GUARD_KEY] = Overload(1 / content["buckling_factor"])
    for kind in settings.manufacturing.stated:
        if kind.is_penalized and (worst := content["breaks"].get(kind.key, 0.0) / kind.max_broken_area) > 1:
            found[f"{RULES_KEY}.{kind.key}"] = Overload(worst)
    return found


def _failures_of_shape(content: dict[str, Any], settings: Topology) -> Iterator[Note]:
    for rule, share in content["breaks"].items():
        if share > settings.manufacturing.kinds[rule].max_broken_area:
            text = f"{share:.1%} of the designed surface breaks this rule, most of it near"
            yield Note.failure(f"{RULES_KEY}.{rule}: {text} ({content['breaks_near'][rule]}).")
    if (volume := overloads_of_shape(content, settings).get(VOLUME_KEY)) is not None:
        yield Note.failure(f"{VOLUME_KEY}: the part exceeds this by {volume.worst - 1:.2%}.")


def _failures_of_design(metrics: dict[str, Any], settings: Topology) -> Iterator[Note]:
    """What the part inherits from its design. Everything else is measured on the part itself."""
    for key in (kind.key for kind in settings.manufacturing.stated if kind.needs_shape):
        yield Note.failure(f"{RULES_KEY}.{key}: only the shape stage holds this rule, and it has not run.")
    for key, share in metrics.items():
        if key.startswith("breaks_") and share > MAX_BROKEN_SHARE:
            rule = f"problem.manufacturing.{key.removeprefix('breaks_')}"
            yield Note.failure(f"{rule}: {share:.1%} of the design's solid cells break this rule.")
    wanted = settings.volume_fraction if settings.is_gradual and not settings.is_lightest else None
    if wanted is not None and (share := metrics["volume_fraction"]) > (1 + FEASIBILITY_TOL) * wanted:
        yield Note.failure(f"problem.volume_fraction: the design has {share:.4g}, which exceeds this.")
