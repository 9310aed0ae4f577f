"""Where a run's verified part misses a limit, this tightens it and lets the run go on."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from lgf_fem.core.ranks import Ranks
from lgf_fem.optim.driver import Driver
from lgf_fem.problems.base import Model
from lgf_fem.problems.topology.model import TopologyModel
from lgf_fem.problems.topology.tightening import LEVELS, Miss, tightened
from lgf_fem.results import stored
from lgf_fem.results.destination import Destination
from lgf_fem.results.stored import UNFINISHED
from lgf_fem.solid.records import utilisation
from lgf_fem.study.config.settings import Study
from lgf_fem.study.run.callback import Callback
from lgf_fem.study.run.optimization import run_study, solve_at_result

ROUNDS = len(LEVELS)
# A round gets this share of the study's budget, and at least so many solves. A gradual continuation goes back to this progress.
SHARE, LEAST_SOLVES, BACK_TO = 0.3, 40, 0.6


def reason_to_stop(run: stored.Run, verified: dict[str, Any]) -> str | None:
    """None if a further round is due. The text is empty if there is nothing to tell."""
    if all(limit["met"] for limit in verified["limits"]):
        return ""
    if UNFINISHED in run.summary["warnings"]:
        return ""
    if verified["frequency"] is None and any(limit["lower"] for limit in verified["limits"]):
        return "Without the part's frequency, its limit cannot be tightened."
    if "tightenings" not in run.summary and run.summary["metrics"]["constraint_violation"] > 0.05:
        return "The optimizer does not meet the limits itself, so tightening them would not help."
    if run.summary.get("tightenings", 0) >= ROUNDS:
        mend = " Try smaller cells."
        stressed = any(limit["at"] and not limit["met"] for limit in verified["limits"])
        return f"The limits were tightened {ROUNDS} times, and the part still misses one.{mend * stressed}"
    return None


def tighten(
    study: Study, source: Path, destination: Destination, verified: dict[str, Any], ranks: Ranks, callback: Callback
) -> stored.Run:
    """One round, from the checkpoint of the run that was verified."""
    amend: Callable[[Model, Driver], None] = partial(_reopen, destination.folder, verified)
    return run_study(study, source, replace(destination, resume=True, force=False), ranks, callback, amend)


def _reopen(folder: Path, verified: dict[str, Any], model: Model, driver: Driver) -> None:
    assert isinstance(model, TopologyModel)
    misses = model.mesh.ranks.on_root(lambda: _misses(folder, verified, model))
    solve_at_result(model, driver)
    x, updates = tightened(
        misses, driver.state.continuation.reopenings, driver.result, model.solved.states, model.density_map
    )
    solves = max(round(SHARE * (driver.criteria.max_solves or driver.criteria.max_epochs or 0)), LEAST_SOLVES)
    driver.restart(x, driver.continuation.reopened(driver.state, solves, BACK_TO), updates=updates)


def _misses(folder: Path, verified: dict[str, Any], model: TopologyModel) -> list[Miss]:
    """One for each constraint, from its worst load case."""
    import meshio

    found: dict[str, Miss] = {}
    axes = model.mesh.frame.axes
    indices = {f"problem.constraints[{index}]": index for index in range(len(model.settings.constraints))}
    missed = [limit for limit in verified["limits"] if not limit["met"]]
    for limit in sorted(missed, key=lambda one: one["worst"]):
        key, _, kind = limit["key"].rpartition(".")
        believed = limit["optimizer"] if (limit["optimizer"] or 0.0) > 0 else limit["limit"]
        found[key] = Miss(key, limit["worst"] / believed, limit["lower"])
        if kind == "max_stress":
            mesh = meshio.vtu.read(folder / "verify.vtu")
            values = mesh.point_data[utilisation(indices[key])].ravel().astype(float)
            # The field is the first mesh's, and another may have found more.
            values *= limit["worst"] / limit["value"]
            high = values > min(LEVELS)
            found[key] = replace(found[key], points=mesh.points[high][:, axes].astype(float), utilisation=values[high])
    return list(found.values())
