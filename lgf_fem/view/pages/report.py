"""One self-contained HTML page on a run, and on the verification of a part."""

import base64
import os
import tempfile
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.units import SYSTEMS, rounded
from lgf_fem.io.atomic import replacing
from lgf_fem.optim.flow.forecasts import ScheduledForecast
from lgf_fem.results import verification
from lgf_fem.results.folder import FolderLock, write_text
from lgf_fem.results.inventory import REPORT, Inventory
from lgf_fem.results.stored import RESOLVED, StoredRun, load
from lgf_fem.results.tables import ESTIMATES
from lgf_fem.view import fits, pictures, plots
from lgf_fem.view.forecasts import plot_forecasts
from lgf_fem.view.pages import opening, part_sections, wording
from lgf_fem.view.pages.rendering import render

MAX_SHOWN_TERMS = 200
_TIMER_LABELS = {
    "setup": "Set-up: mesh, forms, solver",
    "solve": "True solves",
    "update": "Optimizer",
    "flow": "Learned flow",
    "verdict": "Error bars and checks",
    "output": "Writing results",
    "checkpoint": "Checkpoints",
}


def _embedded(figure: Any) -> str:
    return base64.b64encode(plots.as_png(figure)).decode()


def _draw_design(run: StoredRun, name: str | None = None) -> bytes:
    """Drawn anew, because a design.png in the folder may show an earlier state or another field."""
    with tempfile.TemporaryDirectory() as scratch:
        pictures.draw_field(run, name or run.summary["shown"], Path(scratch, "design.png"))
        return Path(scratch, "design.png").read_bytes()


def write_report(folder: Path) -> Path:
    """Also leaves design.png, if the folder has a run without one."""
    if Inventory.of(folder).kind != "verification":
        load(folder)  # before a lock is taken, which would make a misspelt folder
    with closing(FolderLock(folder)):
        found = Inventory.of(folder)
        if found.kind not in ("run", "verification", None):
            raise InputError(f"{folder}: this folder holds a {found.kind}. Give the folder of one of its runs.")
        found.require_free([REPORT])
        run = None if found.kind == "verification" else load(folder)
        design = _draw_design(run) if run else b""
        picture = folder / "design.png"
        page = _page(folder, run, design, verification.load(folder) if "verify.json" in found.names else None)
        is_missing = run is not None and not os.path.lexists(picture)
        found.enter(found.kind or "run", [REPORT, *[picture.name] * is_missing])
        write_text(folder / REPORT, page)
        if is_missing:
            with replacing(picture) as file:
                file.write(design)
    return folder / REPORT


def _page(folder: Path, run: StoredRun | None, design: bytes, verified: dict[str, Any] | None) -> str:
    fit = _of_fit(run, traces) if run and (traces := pictures.table_of_fit(run, "traces.csv")) else None
    if verified is not None and run is not None:
        # The verify.json of the last release has neither.
        verified |= {key: run.study["problem"][key] for key in ("symmetry", "material") if not verified["material"]}
    if verified is not None:
        first = opening.of_part(verified)
    elif run is not None:
        first = opening.of_run(run) if fit is None else opening.of_fit(run, fit["rows"])
    else:
        raise InputError(f"{folder}: its verify.json is missing. Run lgf verify again.")
    problem = run.study["problem"] if run and run.is_topology else (verified or {}).get("problem")
    warnings = [*(verified["warnings"] if verified else []), *(run.summary["warnings"] if run else [])]
    return render(
        "report.html.jinja",
        name=folder.resolve().name,
        opening=first,
        warnings=[text for text in dict.fromkeys(warnings) if text not in first.failures],
        part=part_sections.sections(folder, verified) if verified and verified["mesh"] else None,
        conditions=wording.conditions(problem, SYSTEMS[problem.get("units")]) if problem else [],
        fit=fit,
        run=run and _of_run(run, design, [row["name"] for row in fit["rows"]] if fit else None, verified or {}),
    )


def _of_run(run: StoredRun, design: bytes, estimated: list[str] | None, verified: dict[str, Any]) -> dict[str, Any]:
    """`estimated` are the metrics that a fit shows elsewhere."""
    summary = run.summary
    seconds = {label: summary["seconds"].get(timer, 0.0) for timer, label in _TIMER_LABELS.items()}
    if estimated is None:
        del seconds[_TIMER_LABELS["verdict"]]
    seconds["Other"] = max(summary["seconds"]["total"] - sum(seconds.values()), 0.0)
    names = [name for name in summary["metrics"] if name.removesuffix("_error") not in (estimated or [])]
    return {
        "summary": summary,
        "story": _story(run, verified.get("shape_solves", 0)),
        "metrics": {name: run.spelled(name) or "none" for name in ("objective", *names)},
        "seconds": seconds,
        "design": base64.b64encode(design).decode(),
        "convergence": _embedded(plots.convergence(run)),
        "basis": _embedded(plots.reduced_basis(run)) if len(run.reduced.modes) else None,
        "forecasts": _embedded(plot_forecasts(run)) if run.forecasts else None,
        "equation": _last_equation(run),
        "settings": (run.folder / RESOLVED).read_text("utf-8"),
    }


def _last_equation(run: StoredRun) -> dict[str, Any] | None:
    last = next((one for one in reversed(run.forecasts) if isinstance(one, ScheduledForecast)), None)
    if last is None or np.count_nonzero(last.coefficients) > MAX_SHOWN_TERMS:
        return None
    return {"solve": last.solve, "text": "\n".join(last.equations())}


def _story(run: StoredRun, shape_solves: int) -> str:
    summary, kinds = run.summary, [row.kind for row in run.history]
    ranks = f"{summary['ranks']} rank{'s' * (summary['ranks'] > 1)}"
    return (
        f"The {'layout' if shape_solves else 'optimization'} took {summary['solves']} true solves, and "
        f"{rounded(summary['seconds']['total'], 2)} s on {ranks}. Of the learned flow's forecasts, "
        f"{kinds.count('accepted')} were accepted and {kinds.count('rejected')} rejected. {summary['message']}"
        + f" Shaping the part took {shape_solves} further solves. What follows is of the layout."
        * bool(shape_solves)
    )


def _of_fit(run: StoredRun, traces: Path) -> dict[str, Any]:
    rows = fits.read_estimates(path) if (path := pictures.table_of_fit(run, ESTIMATES)) else []
    maps = [name for name in run.fields.mesh.cell_data if name.endswith("_error")]
    constants, correlations = fits.constants(rows), run.summary.get("correlations", {})

    def number(value: float | None, digits: int = 6) -> str:
        return "none" if value is None or value != value else rounded(value, digits)

    table = [
        [one["name"], number(one["value"]), number(one["error"], 2), number(one["low"]), number(one["high"])]
        for one in constants
    ]
    correlated = [
        [name, *(number(value and round(value, 3)) for value in row.values())] for name, row in correlations.items()
    ]
    return {
        "rows": constants,
        "constants": [["", "value", "standard error", "95% from", "to"], *table],
        "correlations": [["correlation", *correlations], *correlated],
        "estimates": _embedded(fits.estimates(rows)) if rows else None,
        "traces": _embedded(fits.traces(traces)),
        "error_maps": {name: base64.b64encode(_draw_design(run, name)).decode() for name in maps},
    }
