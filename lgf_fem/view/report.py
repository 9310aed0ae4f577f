"""One self-contained HTML page on a run, and on the verification of a part."""

import base64
import os
import tempfile
from contextlib import closing
from pathlib import Path
from typing import Any

import jinja2

from lgf_fem.core.errors import InputError
from lgf_fem.io.atomic import replacing
from lgf_fem.results import verification
from lgf_fem.results.folder import FolderLock, write_text
from lgf_fem.results.inventory import REPORT, Inventory
from lgf_fem.results.stored import RESOLVED, StoredRun, load
from lgf_fem.results.tables import ESTIMATES
from lgf_fem.runtime import child
from lgf_fem.view import fits, pictures, plots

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
        page = _page(folder, **(_of_run(run, design) if run else {}), **_of_verification(folder, found))
        is_missing = run is not None and not os.path.lexists(picture)
        found.enter(found.kind or "run", [REPORT, *[picture.name] * is_missing])
        write_text(folder / REPORT, page)
        if is_missing:
            with replacing(picture) as file:
                file.write(design)
    return folder / REPORT


def _page(folder: Path, **contents: Any) -> str:
    environment = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True)
    environment.filters["number"] = lambda value: "none" if value is None or value != value else f"{value:.6g}"
    environment.filters["verdict"] = verification.verdict_in_words
    return environment.get_template("report.html.jinja").render(name=folder.resolve().name, **contents)


def _of_run(run: StoredRun, design: bytes) -> dict[str, Any]:
    traces, summary = pictures.table_of_fit(run, "traces.csv"), run.summary
    seconds = {label: summary["seconds"].get(timer, 0.0) for timer, label in _TIMER_LABELS.items()}
    if not traces:
        del seconds[_TIMER_LABELS["verdict"]]
    seconds["Other"] = max(summary["seconds"]["total"] - sum(seconds.values()), 0.0)
    return {
        "summary": summary,
        "kinds": [row.kind for row in run.history],
        "seconds": seconds,
        "design": base64.b64encode(design).decode(),
        "convergence": _embedded(plots.convergence(run.history)),
        "traces": _embedded(fits.traces(traces)) if traces else None,
        "basis": _embedded(plots.reduced_basis(run)) if len(run.reduced.modes) else None,
        **(_of_fit(run) if traces else {}),
        "settings": (run.folder / RESOLVED).read_text("utf-8"),
    }


def _of_fit(run: StoredRun) -> dict[str, Any]:
    rows = fits.read_estimates(path) if (path := pictures.table_of_fit(run, ESTIMATES)) else []
    maps = [name for name in run.fields.mesh.cell_data if name.endswith("_error")]
    return {
        "constants": fits.constants(rows),
        "estimates": _embedded(fits.estimates(rows)) if rows else None,
        "error_maps": {name: base64.b64encode(_draw_design(run, name)).decode() for name in maps},
    }


def _of_verification(folder: Path, found: Inventory) -> dict[str, Any]:
    if "verify.json" not in found.names or (verified := verification.load(folder)) is None:
        return {}
    if not verified["mesh"]:
        return {"judged": verified}
    top = verified["max_stress_clear"] if verified.get("max_stress_on") else None
    try:
        arguments = (folder / "verify.vtu").resolve(), top
        images = child.call("lgf_fem.view.stressed:draw", *arguments, seconds=pictures.MAX_CPU_SECONDS, doing="drawing")
    except InputError:
        images = []
    return {
        "judged": verified,
        "verified": verified,
        "tables": verification.tables(verified),
        "stressed": [base64.b64encode(image).decode() for image in images],
        "no_graphics": pictures.NO_GRAPHICS,
    }
