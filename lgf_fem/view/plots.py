"""Charts and flat pictures, with Matplotlib. They need no graphics driver."""

import io
from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle, pairwise
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator

from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry.frame import Frame
from lgf_fem.io.atomic import replacing
from lgf_fem.optim.records import Record
from lgf_fem.results.fields import FLAT_VIEWS, StoredFields
from lgf_fem.results.stored import StoredRun, quantity_in

BLUE = "#2a5d9f"
GREEN = "#2e9c5a"
RED = "#d1495b"
GREY = "#8a8f98"


def charts_of(columns: int = 1, rows: int = 1, size: tuple[float, float] = (7.5, 4.2)) -> tuple[Figure, Any]:
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False).ravel()
    for chart in axes:
        chart.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plain(text: object) -> str:
    """Matplotlib reads what stands between dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def as_png(figure: Figure, **options: Any) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130, **options)
    return image.getvalue()


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as file:
        file.write(as_png(figure))


def _scale(chart: Any, kept: Sequence[float]) -> None:
    """Fit the axis to the kept objectives, however far off a rejected one is."""
    low, high = min(kept), max(kept)
    if low > 0 and high > 3 * low:
        chart.set_yscale("log")
        chart.set_ylim(low / (high / low) ** 0.05, high * (high / low) ** 0.05)
        if high < 100 * low:
            chart.yaxis.set_minor_formatter(LogFormatter(labelOnlyBase=False, minor_thresholds=(1.2, 0.5)))
            chart.yaxis.set_major_formatter("{x:g}")
    elif low < 0 and high > -100 * low:
        chart.set_yscale("symlog", linthresh=-low)
        chart.set_ylim(1.2 * low, 2 * high)
    elif high > low:
        chart.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    chart.grid(alpha=0.25)


def convergence(run: StoredRun) -> Figure:
    figure, (chart,) = charts_of()
    quantity = quantity_in(run.study["problem"], "objective")
    history = [replace(row, objective=row.objective * run.units.factor(quantity)) for row in run.history]
    kept = [row for row in history if row.kind != "rejected"]
    chart.plot([row.solve for row in kept], [row.objective for row in kept], color=BLUE, label="kept points")
    _scale(chart, [row.objective for row in kept])
    top = chart.get_ylim()[1]
    size = 5 if len(history) < 300 else 2.5
    for kind, marker, colour in (("accepted", "o", GREEN), ("rejected", "x", RED)):
        if rows := [row for row in history if row.kind == kind]:
            values = np.fmin([row.objective for row in rows], top)
            label = f"forecast {kind} ({len(rows)})"
            chart.plot([row.solve for row in rows], values, marker, color=colour, ms=size, label=label, clip_on=False)
    if coarse := [row.solve for row in history if row.level]:
        chart.axvspan(0.5, coarse[-1] + 0.5, color=GREY, alpha=0.15, lw=0, label="on coarser grids")
    changes = [row.solve for before, row in pairwise(history) if row.stage != before.stage and not before.level]
    for index, solve in enumerate(changes):
        chart.axvline(solve - 0.5, color=GREY, ls=":", lw=1, label=None if index else "continuation")
    chart.set(xlabel="true solves", ylabel=" in ".join(filter(None, ["objective", run.units.symbol(quantity)])))
    chart.xaxis.set_major_locator(MaxNLocator(integer=True))
    chart.legend(frameon=False)
    return figure


def comparison(paths: dict[str, list[Record]], objective: float) -> Figure:
    figure, charts = charts_of(2, size=(10, 4))
    values = [row.objective for path in paths.values() for row in path]
    labels = {"solve": "true solves", "seconds": "seconds after the first solve"}
    for chart, (axis, label) in zip(charts, labels.items(), strict=True):
        for (name, path), colour in zip(paths.items(), (GREY, BLUE, GREEN), strict=False):
            along, objectives = [getattr(row, axis) for row in path], [row.objective for row in path]
            chart.plot(along, objectives, ".-", c=colour, ms=3, label=name)
        chart.axhline(objective, color="black", ls=":", label="same objective")
        _scale(chart, values)
        chart.set(xlabel=label, ylabel="objective in the last stage")
    charts[0].legend(frameon=False)
    return figure


def trade_off(keys: list[str], cases: list[tuple[list[Any], float, str | None]]) -> Figure:
    """The objective against the first key, with a line for each combination of the others.

    A case is its values, its objective, and any fault. Those with a fault are marked apart from the lines.
    """
    figure, (chart,) = charts_of()
    numeric = all(isinstance(values[0], int | float) and not isinstance(values[0], bool) for values, *_ in cases)
    lines: dict[str, list[tuple[Any, float]]] = {}
    faulty: dict[str, list[tuple[Any, float]]] = {}
    for values, objective, fault in cases:
        label = ", ".join(f"{key} = {value}" for key, value in zip(keys[1:], values[1:], strict=True))
        points = faulty.setdefault(fault, []) if fault else lines.setdefault(label, [])
        points.append((values[0] if numeric else plain(values[0]), objective))
    for label, points in lines.items():
        chart.plot(*zip(*(sorted(points) if numeric else points), strict=True), "o-", label=plain(label))
    for (fault, points), marker in zip(faulty.items(), cycle("x+1"), strict=False):
        chart.plot(*zip(*points, strict=True), marker, color=RED, ms=9, label=fault)
    _scale(chart, [objective for _, objective, _ in cases])
    chart.set(xlabel=plain(keys[0]), ylabel="objective")
    if len(keys) > 1 or faulty:
        chart.legend(frameon=False, fontsize=8)
    return figure


def reduced_basis(run: StoredRun) -> Figure:
    figure, (spectrum, paths) = charts_of(2, size=(10, 3.6))
    reduced = run.reduced
    values = reduced.singular_values
    spectrum.semilogy(np.arange(1, len(values) + 1), values, "o-", color=BLUE)
    spectrum.set(xlabel="mode", ylabel="singular value")
    for index, path in enumerate(reduced.coordinates.T[:4], 1):
        paths.plot(reduced.solves, path, label=f"mode {index}")
    paths.set(xlabel="true solves", ylabel="coordinate")
    paths.legend(frameon=False)
    for chart in (spectrum, paths):
        chart.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def flat_field(points: Array, corners: Indices, values: Array, name: str, dimension: int) -> Figure:
    """A field on the cells: as a curve in 1D, and as a map in 2D."""
    frame = Frame.around(points, dimension)
    cells: Any = points[:, frame.axes][corners]
    if dimension == 1:
        figure, (chart,) = charts_of()
        chart.hlines(values, *cells[..., 0].T, color=BLUE, lw=2)
        chart.set(xlabel=frame.letters, ylabel=plain(name))
        return figure
    (left, bottom), (right, top) = cells.min(axis=(0, 1)), cells.max(axis=(0, 1))
    figure, (chart,) = charts_of(size=(8, float(np.clip(6.6 * (top - bottom) / (right - left) + 0.6, 1.8, 6.8))))
    figure.set_layout_engine("compressed")
    shown = chart.add_collection(PolyCollection(cells, array=values, antialiased=False, **_colours(name)))
    chart.set(xlim=(left, right), ylim=(bottom, top), aspect=1)
    if frame.turned:
        chart.set(xlabel=frame.letters[0], ylabel=frame.letters[1])
    figure.colorbar(shown, ax=chart, label=plain(name), shrink=0.85)
    return figure


def flat_views(fields: StoredFields, name: str) -> Figure:
    """A solid's field, averaged along each axis."""
    images, low, high = fields.flat_views(name)
    figure, charts = charts_of(3, size=(11, 3.6))
    for chart, image, (across, up) in zip(charts, images, FLAT_VIEWS, strict=True):
        extent = (low[across], high[across], low[up], high[up])
        shown = chart.imshow(image, origin="lower", extent=extent, **_colours(name))
        chart.set(xlabel="xyz"[across], ylabel="xyz"[up])
    figure.colorbar(shown, ax=chart, label=plain(name), shrink=0.85)
    return figure


def _colours(name: str) -> dict[str, Any]:
    return {"cmap": "Greys", "clim": (0, 1)} if name == "density" else {"cmap": "viridis"}
