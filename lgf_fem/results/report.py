"""One self-contained HTML page on a run."""

import base64
import io
from pathlib import Path
from typing import Any

import jinja2

from lgf_fem.results import pictures, plots
from lgf_fem.results.folder import write_text
from lgf_fem.results.stored import RESOLVED, Run

_PARTS = {
    "setup": "Set-up: mesh, forms, solver",
    "solve": "True solves",
    "update": "Optimizer",
    "flow": "Learned flow",
    "output": "Writing results",
    "checkpoint": "Checkpoints",
}


def _embedded(figure: Any) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130)
    return base64.b64encode(image.getvalue()).decode()


def write_report(run: Run, path: Path) -> None:
    design, traces, summary = run.folder / "design.png", run.folder / "traces.csv", run.summary
    if not design.exists():
        pictures.draw_field(run, summary["shown"], design)
    seconds = {label: summary["seconds"].get(part, 0.0) for part, label in _PARTS.items()}
    seconds["Other"] = max(summary["seconds"]["total"] - sum(seconds.values()), 0.0)
    environment = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True)
    environment.filters["number"] = lambda value: "none" if value is None else f"{value:.6g}"
    page = environment.get_template("report.html.jinja").render(
        name=run.folder.resolve().name,
        summary=summary,
        kinds=[row.kind for row in run.history],
        seconds=seconds,
        design=base64.b64encode(design.read_bytes()).decode(),
        convergence=_embedded(plots.convergence(run.history)),
        traces=_embedded(plots.traces(traces)) if traces.exists() else None,
        basis=_embedded(plots.reduced_basis(run)) if len(run.reduced.modes) else None,
        settings=(run.folder / RESOLVED).read_text("utf-8"),
    )
    write_text(path, page)
