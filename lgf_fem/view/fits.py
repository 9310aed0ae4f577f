"""Charts of an inversion: its readings with their residuals, and its unknowns with their error bars."""

import csv
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lgf_fem.view.plots import BLUE, GREY, RED, charts_of, plain

MAX_CONSTANTS = 30
MAX_SENSORS = 9

# A row of estimates.csv: a constant, or a knot of a curve over time or temperature, with its 95% interval.
type Estimate = dict[str, Any]


def read_estimates(path: Path) -> list[Estimate]:
    """NaN stands for an empty cell."""
    with path.open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    return [{key: text if key == "name" else float(text or "nan") for key, text in row.items()} for row in rows]


def constants(rows: list[Estimate]) -> list[Estimate]:
    return [row for row in rows if np.isnan(row["time"]) and np.isnan(row["temperature"])]


def traces(path: Path) -> Figure:
    """Measured and fitted readings over their residuals, for at most `MAX_SENSORS`, picked evenly from the file."""
    series: dict[str, list[list[float]]] = {}
    with path.open(newline="", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            name = f"{row['shot']}: {row['sensor']}" if row["shot"] else row["sensor"]
            series.setdefault(name, []).append([float(row[key]) for key in ("time", "measured", "fitted")])
    tables = {name: np.array(rows).T for name, rows in series.items()}
    times, measured, fitted = np.concatenate(list(tables.values()), axis=1)
    if times.min() == times.max():
        return _steady(measured, fitted)
    names = [list(tables)[k] for k in np.unique(np.linspace(0, len(tables) - 1, MAX_SENSORS).astype(int))]
    columns = min(3, len(names))
    rows = -(-len(names) // columns)
    figure = Figure(figsize=(10, 1.2 + 2.5 * rows), layout="constrained")
    cells = figure.add_gridspec(rows, columns)
    for index, name in enumerate(names):
        pair: Any = cells[index].subgridspec(2, 1, height_ratios=(3, 1.2))
        upper, lower = pair.subplots(sharex=True)
        times, measured, fitted = tables[name]
        upper.plot(times, measured, ".", color=RED, ms=3, label="measured")
        upper.plot(times, fitted, color=BLUE, lw=1.2, label="fitted")
        upper.set_title(plain(name), fontsize=9)
        lower.axhline(0, color=GREY, lw=0.8)
        lower.plot(times, measured - fitted, ".", color=RED, ms=2)
        lower.set_ylabel("residual", fontsize=8)
        for chart in (upper, lower):
            chart.spines[["top", "right"]].set_visible(False)
            chart.tick_params(labelsize=8)
        if not index:
            upper.legend(frameon=False, fontsize=8)
    figure.supxlabel("time")
    return figure


def _steady(measured: Any, fitted: Any) -> Figure:
    figure, (fit, residuals) = charts_of(2, size=(10, 4))
    fit.plot(measured, fitted, "o", color=BLUE)
    fit.axline((measured[0], measured[0]), slope=1, color=GREY, ls=":")
    fit.set(xlabel="measured", ylabel="fitted")
    residuals.axhline(0, color=GREY, lw=0.8)
    residuals.plot(fitted, measured - fitted, "o", color=RED)
    residuals.set(xlabel="fitted", ylabel="residual")
    return figure


def estimates(rows: list[Estimate]) -> Figure:
    """A chart for each curve, with its band; and one for all constants, as shares of their values."""
    curves: dict[tuple[str, str], list[Estimate]] = {}
    for row in rows:
        for axis in ("time", "temperature"):
            if not np.isnan(row[axis]):
                curves.setdefault((row["name"], axis), []).append(row)
    single = constants(rows)[:MAX_CONSTANTS]
    heights = [3.4] * len(curves) + ([0.9 + 0.3 * len(single)] if single else [])
    figure, charts = charts_of(1, len(heights), (8, sum(heights)))
    charts[0].get_gridspec().set_height_ratios(heights)
    for chart, ((name, axis), knots) in zip(charts, curves.items(), strict=False):
        along, value, low, high = (np.array([row[key] for row in knots]) for key in (axis, "value", "low", "high"))
        chart.fill_between(along, low, high, color=BLUE, alpha=0.2, lw=0, label="95% band")
        chart.plot(along, value, ".-", color=BLUE, label="estimate")
        # Where the data say nothing the band is very wide, and must not flatten the rest of the curve.
        margin = np.abs(value).max()
        bottom, top = chart.get_ylim()
        chart.set_ylim(max(bottom, value.min() - margin), min(top, value.max() + margin) if margin else top)
        chart.set(xlabel=axis, ylabel=plain(name))
        chart.legend(frameon=False)
    if single:
        _bars(charts[-1], single)
    return figure


def _bars(chart: Any, rows: list[Estimate]) -> None:
    """An interval that reaches beyond 100% of its value is cut off there, and red."""
    value, low, high = (np.array([row[key] for row in rows]) for key in ("value", "low", "high"))
    sizes, positions = np.where(value == 0, np.nan, np.abs(value)), -np.arange(len(rows))
    ends = np.clip(100 * np.array([low - value, high - value]) / sizes, -100, 100)
    chart.hlines(positions, *ends, color=np.where(np.abs(ends).max(axis=0) == 100, RED, BLUE), lw=3)
    chart.plot(0 * positions, positions, "o", color="black", ms=4)
    chart.set_yticks(positions, [f"{plain(row['name'])} = {row['value']:.5g}" for row in rows])
    chart.set(xlabel="95% interval, in per cent of the value", ylim=(positions[-1] - 0.6, 0.6))
