"""Runs a study without and with the flow, and counts solves and seconds to the same objective."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path

from lgf_fem.core.errors import SolveError, require_torch
from lgf_fem.core.notes import Note
from lgf_fem.core.ranks import Ranks
from lgf_fem.optim.records import Record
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


@dataclass(frozen=True)
class Costs:
    """A row of compare.csv. Seconds count from the end of the first solve, since only one run loads the libraries."""

    run: str
    solves_to_objective: int
    seconds_to_objective: float
    final_objective: float
    solves: int
    epochs: int
    # In solves on the study's own mesh. One on a coarser grid counts by its share of the cells.
    work_to_objective: float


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
        if not paths[name]:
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
    """The objective that all runs reach, which is the worst of their final ones, and what each needed."""
    lowest = {name: min(row.objective for row in path) for name, path in paths.items()}
    objective = max(max(run.summary["objective"], lowest[name]) for name, run in runs.items())
    rows = []
    for name, run in runs.items():
        summary, first = run.summary, next(row for row in paths[name] if row.objective <= objective)
        work = sum(row.work for row in run.history[: first.solve])
        at_end = summary["objective"], summary["solves"], summary["epochs"]
        rows.append(Costs(name, first.solve, first.seconds, *at_end, work))
    return objective, rows


def _warm_up(study: Study) -> None:
    """Load what a run loads only after its first solve."""
    import scipy.optimize  # noqa: F401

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

            write_text(folder / "compare.csv", as_csv([asdict(rows[0]), *(asdict(row).values() for row in rows)]))
            plots.save(plots.comparison(paths, objective), folder / "compare.png")

        ranks.on_root(write)
        ranks.on_root(group.settle)
    return objective, rows, [note for name, run in runs.items() for note in _warnings(name, run)]


def _warnings(name: str, run: stored.StoredRun) -> list[Note]:
    # A run that was resumed has set up again since its first solve.
    resumed = run.summary["seconds"]["setup"] > run.history[0].seconds
    caveat = ["it was resumed, so its seconds may include a further set-up."] if resumed else []
    texts = run.summary["warnings"] + caveat
    return [(Note.failure if text in run.summary["failures"] else Note.warning)(f"{name}: {text}") for text in texts]
