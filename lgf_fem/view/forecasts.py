"""Forecasts against the truth: in the leading modes of the path, and in the objective."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array
from lgf_fem.optim.flow.forecasts import CheckedForecast, ScheduledForecast
from lgf_fem.results.stored import StoredRun
from lgf_fem.view.plots import BLUE, GREEN, GREY, RED, charts_of

MAX_MODES = 3

# Epochs, and a row of coordinates for each.
type Curve = tuple[Array, Array]


@dataclass(frozen=True)
class Paths:
    """In the coordinates  modes @ (x - origin)."""

    modes: Array
    origin: Array
    steps: list[Curve]
    forecasts: list[Curve]
    # The ends of forecasts that the check has turned down.
    rejected: list[Curve] = field(default_factory=list)


def _of_equations(forecasts: list[ScheduledForecast]) -> Paths:
    """In the leading modes of all that they were fitted to. Each is known in its own basis, and whole at its ends."""
    ends, bases = np.array([one.ends for one in forecasts]), [np.asarray(one.basis) for one in forecasts]
    origin = ends[0, 0] + (forecasts[0].fitted[0] - forecasts[0].fitted[-1]) @ bases[0]
    span = np.linalg.qr(np.concatenate([*bases, *(ends - origin)]).T)[0]
    steps, curves = [], []
    for one, basis, (first, last) in zip(forecasts, bases, (ends - origin) @ span, strict=True):
        fitted, path = (first + (points - one.fitted[-1]) @ (basis @ span) for points in (one.fitted, one.trajectory))
        # Adam, the bounds and the volume also move a forecast out of its basis. That part is drawn as steady.
        shares = (one.epochs - one.epochs[0]) / np.ptp(one.epochs)
        steps.append(fitted)
        curves.append(path + np.outer(shares, last - path[-1]))
    leading = np.linalg.svd(np.concatenate(steps), full_matrices=False)[2][:MAX_MODES].T
    paths = Paths((span @ leading).T, origin, [], [])
    for one, fitted, curve in zip(forecasts, steps, curves, strict=True):
        paths.steps.append((one.epochs[0] - np.arange(len(fitted))[::-1], fitted @ leading))
        (paths.forecasts if one.accepted else paths.rejected).append((one.epochs, curve @ leading))
    return paths


def _has_whole_basis(forecast: ScheduledForecast) -> bool:
    """Under MPI, a result of `minimize` has only the rank's own columns."""
    return forecast.basis is not None and forecast.basis.shape[1] == forecast.variables


def _of_run(run: StoredRun) -> Paths:
    """A forecast is a jump from the point before it."""
    reduced = run.reduced
    rows, coordinates = [run.history[solve - 1] for solve in reduced.solves], reduced.coordinates[:, :MAX_MODES]
    epochs, is_step = np.array([row.epoch for row in rows]), np.array([row.kind != "accepted" for row in rows])
    jumps = [(epochs[k - 1 : k + 1], coordinates[k - 1 : k + 1]) for k in np.flatnonzero(~is_step) if k]
    return Paths(reduced.modes[:MAX_MODES], reduced.origin, [(epochs[is_step], coordinates[is_step])], jumps)


def _truth_in(paths: Paths, truth: Any) -> Curve:
    if isinstance(truth, StoredRun):
        reduced = truth.reduced
        epochs = np.array([truth.history[solve - 1].epoch for solve in reduced.solves])
        coordinates, rows = np.c_[np.ones(len(epochs)), reduced.coordinates], np.r_[[reduced.origin], reduced.modes]
    else:
        rows = np.array([np.ravel(x) for x in truth] if isinstance(truth, Iterable) else [], dtype=float)
        epochs, coordinates = np.arange(len(rows)), None
    if rows.shape[1:] != paths.origin.shape:
        raise InputError("truth must be a stored plain run of the same problem, or a list of its point at each epoch.")
    in_modes = rows @ paths.modes.T
    return epochs, (in_modes if coordinates is None else coordinates @ in_modes) - paths.modes @ paths.origin


def _draw_mode(chart: Any, paths: Paths, truth: Curve | None, mode: int) -> None:
    kinds = (
        ("the plain run", [truth] if truth else [], {"color": GREY, "lw": 4, "alpha": 0.4}),
        ("true steps", paths.steps, {"color": BLUE, "ls": "", "marker": "."}),
        ("forecasts", paths.forecasts, {"color": GREEN, "marker": "o", "ms": 3, "markevery": [-1]}),
        ("rejected", paths.rejected, {"color": RED, "ls": ":"}),
    )
    for label, curves, style in kinds:
        for index, (epochs, coordinates) in enumerate(curves):
            chart.plot(epochs, coordinates[:, mode], label=None if index else label, **style)
    chart.set(xlabel="epoch", ylabel=f"mode {mode + 1}")
    chart.xaxis.set_major_locator(MaxNLocator(5, integer=True))


def _draw_gains(chart: Any, forecasts: Sequence[CheckedForecast]) -> None:
    """How far the objective fell at each forecast."""
    ends = np.array([[one.expected, one.found] for one in forecasts], dtype=float)
    gains = np.array([[one.before] for one in forecasts]) - ends
    solves, is_accepted = np.array([one.solve for one in forecasts]), np.array([one.accepted for one in forecasts])
    if np.isfinite(gains[:, 0]).any():
        chart.plot(solves, gains[:, 0], "o", color=GREY, mfc="none", label="expected")
    for among, marker, colour, label in ((is_accepted, ".", GREEN, "found"), (~is_accepted, "x", RED, "rejected")):
        if among.any():
            chart.plot(solves[among], gains[among, 1], marker, color=colour, label=label)
    sizes = np.abs(gains[np.isfinite(gains) & (gains != 0)])
    if len(sizes) and sizes.max() > 100 * sizes.min():
        chart.set_yscale("symlog", linthresh=max(sizes.min(), 1e-4 * sizes.max()), linscale=3)
        chart.yaxis.get_major_locator().set_params(numticks=7)
    chart.set(xlabel="true solves", ylabel="fall of the objective")
    chart.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    chart.legend()


def plot_forecasts(result: Any, truth: Any = None, *, output: str | PathLike[str] | None = None) -> Figure:
    """Draw the forecasts of a run, or of a result of `minimize`. Returns Matplotlib's figure.

    Args:
        truth: the plain run of the same study, or the plain optimizer's point at each epoch.
        output: a file to save the picture in.
    """
    if not (forecasts := getattr(result, "forecasts", None)):
        raise InputError("There are no forecasts to plot. Give a run or a result in which the flow has made some.")
    paths = None
    if equations := [one for one in forecasts if isinstance(one, ScheduledForecast) and _has_whole_basis(one)]:
        paths = _of_equations(equations)
    elif isinstance(result, StoredRun):
        paths = _of_run(result)
    elif truth is not None:
        raise InputError(
            "This result has no basis to show the truth in. Only a run, or lgf.Scheduled on one rank, keeps one."
        )
    count = len(paths.modes) if paths else 0
    figure, charts = charts_of(min(count + 1, 2), count // 2 + 1, size=(10 if count else 7.5, 3.4 * (count // 2 + 1)))
    if paths and count:
        true_path = None if truth is None else _truth_in(paths, truth)
        for mode in range(count):
            _draw_mode(charts[mode], paths, true_path, mode)
        charts[0].legend(frameon=False)
    _draw_gains(charts[count], forecasts)
    for spare in charts[count + 1 :]:
        spare.set_axis_off()
    if output is not None:
        figure.savefig(output, dpi=130)
    return figure
