"""A logger's means: which columns hold them, over what intervals, and a signal that has those means."""

import re

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array
from lgf_fem.io.measurements.cells import canonical
from lgf_fem.io.measurements.settings import Table
from lgf_fem.io.measurements.sheet import Sheet

_MEANS = ("avg", "average", "mean", "mittelwert")
_SAMPLES = ("smp", "sample")
_STATISTICS = ("max", "maximum", "min", "minimum", "tot", "total", "sum", "std", "stddev", "sd", "med", "median", "rms")
# Campbell's programs end a field's name with its processing. Such a name may also mean a mean over several sensors.
_IN_A_NAME = re.compile(r"_(Max|Min|Tot|Std)\b|(?i:(?<![a-z])(avg|average|mean)(?![a-z]))")
# A step between two rows is a gap if it exceeds the steps around it by this factor.
GAP_FACTOR = 1.5
# A signal is a parabola in each interval, and is given in this many straight pieces.
PIECES = 4
# A jump of the signal takes this share of an interval.
JUMP_SHARE = 1e-6
# A peak is smooth if the curvatures around it differ by less than this factor.
SMOOTH_FACTOR = 4


def holds_means(sheet: Sheet, column: int, name: str, table: Table) -> bool:
    """Refuses a statistic that the model's record does not give, unless the study says that it is a sample."""
    if table.means is False:
        return False
    location, stated = sheet.location(sheet.header, column), sheet.processing(column)
    words = [canonical(text) for text in ([stated] if stated else sheet.captions_of(column))]
    is_mean, is_sample = (any(word in kind for word in words) for kind in (_MEANS, _SAMPLES))
    others = [word for word in words if word in _STATISTICS or (stated and not is_mean and not is_sample)]
    if others:
        raise InputError(
            f"{location} holds the {others[0].title()} of each interval, and only samples and means can be used. "
            "Choose a column of Smp or Avg; or if the intervals are too short to matter, set means = false."
        )
    if isinstance(table.means, list):
        return is_mean or name in table.means
    if table.means is None and not (is_mean or is_sample) and any(map(_IN_A_NAME.search, sheet.names_of(column))):
        raise InputError(
            f"{location}: by its name, this may be a statistic over time. Set means = true if each value is the mean "
            "over the interval that ends at its time, or means = false if it is a sample."
        )
    return is_mean or (table.means is not None and not is_sample)


def usual_steps(steps: Array) -> Array:
    """The median of the five around each, which follows a change of the logger's rate and passes over a gap."""
    return np.median(np.lib.stride_tricks.sliding_window_view(np.pad(steps, 2, "reflect"), 5), axis=1)


def spans_before(times: Array) -> Array:
    """The length of the interval that ends at each time: since the row before, unless rows are missing there."""
    distinct, index = np.unique(times, return_inverse=True)
    if len(distinct) < 2:
        raise InputError("a single row does not tell how long its mean is. Set means to that length.")
    steps = np.diff(distinct)
    usual = usual_steps(steps) if len(steps) > 2 else np.full(len(steps), steps.min())
    spans = np.where(steps > GAP_FACTOR * usual, usual, steps)
    return np.r_[spans[0], spans][index]


def table_with_means(ends: Array, spans: Array, means: Array) -> Array:
    """Pairs of time and value, whose mean over each interval is the given one. The `ends` rise."""
    apart = np.diff(ends) / spans[1:] - 1
    if np.any(apart < -0.01):
        raise InputError("the intervals of its means overlap. Set means = true, for the time from row to row.")
    runs = np.split(np.arange(len(ends)), 1 + np.flatnonzero(apart > 0.01))
    return np.vstack([_without_gaps(np.r_[ends[run[0]] - spans[run[0]], ends[run]], means[run]) for run in runs])


def _without_gaps(edges: Array, means: Array) -> Array:
    first, last = _ends_of_parabolas(edges, means)
    shares = np.linspace(0, 1, PIECES + 1)
    # The arch is scaled so that its straight pieces have the mean 1.
    arch = shares * (1 - shares) / np.trapezoid(shares * (1 - shares), shares)
    values = np.outer(first, 1 - shares) + np.outer(last, shares) + np.outer(means - (first + last) / 2, arch)
    times = edges[:-1, None] + np.outer(np.diff(edges), shares)
    times[1:, 0] += JUMP_SHARE * np.diff(edges)[1:]
    needed = np.ones(times.shape, dtype=bool)
    needed[1:, 0] = np.abs(first[1:] - last[:-1]) > 1e-9 * np.ptp(means)
    # The longer pieces' extra arch must not take a film coefficient below zero.
    return np.c_[times[needed], np.maximum(values[needed], 0) if means.min() >= 0 else values[needed]]


def _ends_of_parabolas(edges: Array, means: Array) -> tuple[Array, Array]:
    """The piecewise parabolic method (Colella and Woodward, 1984), with the slopes of a spline through the integral.

    Its limiter keeps a heater that is switched from ringing, and is left off at a smooth peak.
    """
    from scipy.interpolate import CubicSpline

    integral = np.r_[0, np.cumsum((means - means[0]) * np.diff(edges))]
    at_edges = means[0] + CubicSpline(edges, integral)(edges, 1)
    rise_to, rise_from = means - at_edges[:-1], at_edges[1:] - means
    padded = np.pad(means, 2, "reflect", reflect_type="odd")
    is_positive = means.min() >= 0
    changes = np.diff(np.maximum(padded, 0) if is_positive else padded)
    before, after = _lesser(rise_to, changes[1:-2]), _lesser(rise_from, changes[2:-1])
    before, after = _lesser(before, 2 * after), _lesser(after, 2 * before)

    bends = np.diff(means, 2) if len(means) > 4 else np.zeros(max(len(means) - 2, 1))
    around = np.lib.stride_tricks.sliding_window_view(np.pad(bends, 2, "edge"), 3)[: len(means)]
    is_smooth = np.ptp(np.sign(around), axis=1) == 0
    is_smooth &= np.abs(around).max(axis=1) < SMOOTH_FACTOR * np.abs(around).min(axis=1)
    if is_positive:
        is_smooth &= means >= np.maximum(np.abs(rise_to), np.abs(rise_from))
    return means - np.where(is_smooth, rise_to, before), means + np.where(is_smooth, rise_from, after)


def _lesser(first: Array, second: Array) -> Array:
    """The one nearer to zero; or zero, if their signs differ."""
    return np.clip(first, np.minimum(second, 0), np.maximum(second, 0))
