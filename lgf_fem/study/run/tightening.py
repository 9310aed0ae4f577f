"""Where a run's verified part exceeds a limit, this tightens it and lets the run go on."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from lgf_fem.core.ranks import Ranks
from lgf_fem.optim.driver import Driver
from lgf_fem.problems.base import Model
from lgf_fem.problems.topology.model import TopologyModel
from lgf_fem.problems.topology.tightening import STRESS_TARGETS, Violation, tightened
from lgf_fem.results import stored
from lgf_fem.results.destination import Destination
from lgf_fem.results.stored import UNFINISHED
from lgf_fem.solid.records import kind_of, utilisation
from lgf_fem.study.config.settings import Study
from lgf_fem.study.run.callback import Callback
from lgf_fem.study.run.optimization import run_study, solve_at_result

MAX_ROUNDS = len(STRESS_TARGETS)
# A round gets this share of the study's budget.
BUDGET_SHARE = 0.3
MIN_SOLVES = 40
# A gradual continuation goes back to this progress.
RESTART_PROGRESS = 0.6


def reason_to_stop(run: stored.StoredRun, verified: dict[str, Any]) -> str | None:
    """None if a further round is due. The text is empty if there is nothing to tell."""
    if all(limit["met"] for limit in verified["limits"]) or UNFINISHED in run.summary["warnings"]:
        return ""
    if verified["frequency"] is None and any(kind_of(limit["key"]).needs_modes for limit in verified["limits"]):
        return "Without the part's frequency, its limit cannot be tightened."
    if "tightenings" not in run.summary and run.summary["metrics"]["constraint_violation"] > 0.05:
        return "The optimizer does not meet the limits itself, so tightening them would not help."
    if run.summary.get("tightenings", 0) >= MAX_ROUNDS:
        advice = " Try smaller cells."
        stressed = any(limit["at"] and not limit["met"] for limit in verified["limits"])
        return f"The limits were tightened {MAX_ROUNDS} times, and the part still exceeds one.{advice * stressed}"
    return None


def tighten(
    study: Study, source: Path, destination: Destination, verified: dict[str, Any], ranks: Ranks, callback: Callback
) -> stored.StoredRun:
    """One round, from the checkpoint of the run that was verified."""
    amend: Callable[[Model, Driver], None] = partial(_restart, destination.folder, verified)
    return run_study(study, source, replace(destination, resume=True, force=False), ranks, callback, amend)


def _restart(folder: Path, verified: dict[str, Any], model: Model, driver: Driver) -> None:
    assert isinstance(model, TopologyModel)
    violations = model.mesh.ranks.on_root(lambda: _violations(folder, verified, model))
    solve_at_result(model, driver)
    rounds = driver.state.continuation.reopenings
    x, updates = tightened(violations, rounds, driver.result, model.solved.states, model.density_map)
    solves = max(round(BUDGET_SHARE * (driver.criteria.max_solves or driver.criteria.max_epochs or 0)), MIN_SOLVES)
    driver.restart(x, driver.continuation.reopened(driver.state, solves, RESTART_PROGRESS), updates=updates)


def _violations(folder: Path, verified: dict[str, Any], model: TopologyModel) -> list[Violation]:
    """One for each constraint, from its worst load case."""
    import meshio

    found: dict[str, Violation] = {}
    indices = {f"problem.constraints[{index}]": index for index in range(len(model.settings.constraints))}
    exceeded = [limit for limit in verified["limits"] if not limit["met"]]
    for limit in sorted(exceeded, key=lambda one: -one["worst"] if one["lower"] else one["worst"]):
        key = limit["key"].rpartition(".")[0]
        believed = limit["optimizer"] if (limit["optimizer"] or 0.0) > 0 else limit["limit"]
        found[key] = Violation(key, limit["worst"] / believed, limit["lower"])
        if kind_of(limit["key"]).needs_stress:
            mesh = meshio.vtu.read(folder / "verify.vtu")
            values = mesh.point_data[utilisation(indices[key])].ravel().astype(float)
            # The field is the first mesh's, and another may have found more.
            values *= limit["worst"] / limit["value"]
            high = values > min(STRESS_TARGETS)
            points = mesh.points[high][:, model.mesh.frame.axes].astype(float)
            found[key] = replace(found[key], points=points, utilisation=values[high])
    return list(found.values())
