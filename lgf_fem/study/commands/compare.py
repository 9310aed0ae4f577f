"""Runs a study without and with the flow, and counts solves and seconds to the same objective."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from math import isnan, nan
from pathlib import Path

from lgf_fem.core.errors import SolveError, require_torch
from lgf_fem.core.notes import Note
from lgf_fem.core.ranks import Ranks
from lgf_fem.optim.records import Record
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.responses.settings import FEASIBILITY_TOL
from lgf_fem.results import stored
from lgf_fem.results.destination import Destination
from lgf_fem.results.folder import write_text
from lgf_fem.results.tables import as_csv
from lgf_fem.study.commands.group import Inconclusive, claimed_group
from lgf_fem.study.config.settings import Study
from lgf_fem.study.run.callback import Callback
from lgf_fem.study.run.optimization import run_study
from lgf_fem.study.run.recorder import has_solved

# The run that has the flow's continuation and grids, but no forecasts.
UNLEARNED = "continuation"


@dataclass(frozen=True)
class Costs:
    """Of one run. Seconds count from the end of the first solve, since only one run loads the libraries."""

    run: str
    # These and the work are NaN for a run that never reaches the objective.
    solves_to_objective: float
    seconds_to_objective: float
    final_objective: float
    solves: int
    epochs: int
    # In solves on the study's own mesh. One on a coarser grid counts by its share of the cells.
    work_to_objective: float
    # To the worst end of all runs, the one without forecasts included.
    work_to_worst: float

    def spelled(self) -> list[str]:
        """The solves, work and seconds to the objective."""
        costs = [str(self.solves_to_objective), f"{self.work_to_objective:.1f}", f"{self.seconds_to_objective:.2f}"]
        return ["never"] * 3 if isnan(self.work_to_objective) else costs


def comparable(runs: dict[str, stored.StoredRun]) -> dict[str, list[Record]]:
    """Each run's kept, feasible points of the last stage, with seconds as `Costs` counts them.

    Objectives of earlier stages of continuation belong to other problems.
    """
    last_stage = max(row.stage for run in runs.values() for row in run.history)
    paths = {}
    for name, run in runs.items():
        rows = [row for row in run.history if row.kind != "rejected" and row.stage == last_stage]
        # Setting up coarse grids is a cost of the flow, although it comes before the first solve.
        shared = run.history[0].seconds - run.summary["seconds"].get("coarse_setup", 0.0)
        paths[name] = [replace(row, seconds=row.seconds - shared) for row in rows if _feasible(row, run)]
        if not paths[name] and name != UNLEARNED:
            fault = "found no design that meets the constraints" if rows else "did not reach the last stage"
            kept = f"Its results are kept in {run.folder}."
            raise Inconclusive(f"The {name} run {fault}, so there is nothing to compare. {kept}")
    return paths


def _feasible(row: Record, run: stored.StoredRun) -> bool:
    if row.violation is not None:
        return row.violation <= FEASIBILITY_TOL
    # A history without violations tells only of its final design.
    final = run.summary["metrics"].get("constraint_violation")
    return final is None or (row.objective == run.summary["objective"] and final <= FEASIBILITY_TOL)


def tabulate(runs: dict[str, stored.StoredRun], paths: dict[str, list[Record]]) -> tuple[float, list[Costs]]:
    """The objective that the plain run and the flow reach, which is the worse of their ends, and what each needed."""
    ends = {
        name: max(runs[name].summary["objective"], min(row.objective for row in path))
        for name, path in paths.items()
        if path
    }
    objective, rows = max(end for name, end in ends.items() if name != UNLEARNED), []

    def cost(name: str, goal: float) -> tuple[float, float, float]:
        """Solves, seconds and work."""
        if (first := next((row for row in paths[name] if row.objective <= goal), None)) is None:
            return nan, nan, nan
        return first.solve, first.seconds, sum(row.work for row in runs[name].history[: first.solve])

    for name, run in runs.items():
        solves, seconds, work = cost(name, objective)
        at_end = run.summary["objective"], run.summary["solves"], run.summary["epochs"]
        rows.append(Costs(name, solves, seconds, *at_end, work, cost(name, max(ends.values()))[2]))
    return objective, rows


def _as_table(rows: list[Costs]) -> str:
    """A row for the plain run and one for the flow."""
    plain, flow, *unlearned = rows
    pairs = (plain, plain), (flow, *(unlearned or [plain]))
    table = [asdict(own) | {"work_without_forecasts": other.work_to_objective} for own, other in pairs]
    table = [{key: value for key, value in row.items() if key != "work_to_worst"} for row in table]
    return as_csv([table[0], *(row.values() for row in table)])


def in_words(rows: list[Costs]) -> Iterator[str]:
    """The saving, and how it splits into the fixed rules and what was learned."""
    plain, flow, *unlearned = rows
    ratios = f"{plain.solves_to_objective / flow.solves_to_objective:.2f} in solves"
    if flow.work_to_objective < flow.solves_to_objective:
        ratios += f", {plain.work_to_objective / flow.work_to_objective:.2f} in work"
    if plain.seconds_to_objective and flow.seconds_to_objective:
        ratios += f", {plain.seconds_to_objective / flow.seconds_to_objective:.2f} in seconds after the first solve"
    yield f"Plain over flow: {ratios}."
    if not unlearned:
        yield "Both runs have the same continuation and mesh, so any difference is due to forecasts."
    elif isnan((third := unlearned[0]).work_to_worst):
        yield "Without forecasts, the flow's continuation does not reach its last stage."
    else:
        fixed, learned = plain.work_to_worst / third.work_to_worst, third.work_to_worst / flow.work_to_worst
        goal = "Without forecasts the flow ends higher. To that end" if isnan(third.work_to_objective) else "In work"
        yield f"{goal}, continuation and grids give a factor of {fixed:.2f}, and the learned forecasts {learned:.2f}."


def _warm_up(study: Study) -> None:
    """Load what a run loads only after its first solve."""
    if study.flow.mode == "scheduled":
        from lgf_fem.optim.flow.scheduled.integrate import warm_up

        require_torch("The scheduled flow", "torchdiffeq")
        warm_up()


def compare(
    study: Study, source: Path, destination: Destination, ranks: Ranks, callback: Callback
) -> tuple[float, list[Costs], list[Note]] | None:
    """The common objective, a row for each run, and their warnings; None if a signal stopped it."""
    modes = {"plain": "off", "flow": study.flow.mode.replace("off", "auto")}
    cases = {name: study.changed("flow", mode=mode) for name, mode in modes.items()}
    is_accelerated = modes["flow"] == "auto" and study.optimizer.kind in (None, "mma")
    if is_accelerated and isinstance(study.problem, Topology) and study.problem.may_accelerate:
        cases[UNLEARNED] = study.changed("flow", mode="auto", forecasts=False)
    runs = {}
    _warm_up(study)
    with claimed_group("comparison", cases, source, destination, ranks) as group:
        folder = group.folder
        for name, case in cases.items():
            runs[name] = run = run_study(case, source, group.member(name), ranks, callback)
            if ranks.any(callback.stop):
                return None
            if group.replaces and not has_solved(run.history, run.summary["status"]):
                raise SolveError(f"{name}: {run.summary['message']} The earlier comparison is kept.")
        paths = comparable(runs)
        objective, rows = tabulate(runs, paths)

        def write() -> None:
            from lgf_fem.view import plots
            from lgf_fem.view.forecasts import plot_forecasts

            write_text(folder / "compare.csv", _as_table(rows))
            plots.save(plots.comparison(paths, objective), folder / "compare.png")
            if runs["flow"].forecasts:
                # With another continuation, the plain run takes another path.
                truth = None if UNLEARNED in runs else runs["plain"]
                plots.save(plot_forecasts(runs["flow"], truth), folder / "forecasts.png")

        ranks.on_root(write)
        ranks.on_root(group.settle)
    return objective, rows, [note for name in modes for note in _warnings(name, runs[name])]


def _warnings(name: str, run: stored.StoredRun) -> list[Note]:
    # A run that was resumed has set up again since its first solve.
    resumed = run.summary["seconds"]["setup"] > run.history[0].seconds
    caveat = ["it was resumed, so its seconds may include a further set-up."] if resumed else []
    texts = run.summary["warnings"] + caveat
    return [(Note.failure if text in run.summary["failures"] else Note.warning)(f"{name}: {text}") for text in texts]
