"""Refuses a clock whose stamps cannot be the times of their readings."""

from datetime import UTC, datetime

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.io.measurements.log import Log
from lgf_fem.io.measurements.stamps import DAY, spell

ACCEPT_CLOCK = "If the times are right as they stand, set accept = ['clock']."
HOUR = 3600.0
# Rows are in order if this share of their steps go one way. Otherwise their order says nothing of the clock.
MIN_ORDERED_SHARE = 0.7
# Stamps are too coarse if more than this share of them repeat the one before.
MAX_REPEATED_SHARE = 0.2
# Rows that are out of order leave a hole if, once sorted, they lie this many usual steps apart.
HOLE_STEPS = 10


def sound_rows(log: Log, times: Array, inside: Mask) -> tuple[Mask, list[str]]:
    """Of the rows `inside` the run, those that are no copy of an earlier one, as overlapping downloads leave them.

    `times` are the study's, which count from the origin.
    """
    clock, rows = log.clock, np.flatnonzero(inside)
    if clock.kind == "dated" and not clock.zoned:
        # A jump before the first row that is used still shifts that row, unless it also lies before the origin.
        earliest, latest = clock.values[inside | (times >= 0)].min(), clock.values[inside].max()
        _require_no_summer_time(clock.values, float(earliest), float(latest))
    steps = np.diff(clock.values[rows])
    if np.all(steps > 0):
        return inside, []
    columns = [rows[present] for present in np.unique(~np.isnan(log.values[rows]), axis=1).T]
    for present in columns if clock.kind != "elapsed" else ():
        if len(present) > 10 and np.mean(np.diff(clock.values[present]) == 0) > MAX_REPEATED_SHARE:
            raise InputError(
                f"many rows share their time stamp, so they would count too early. Save the time more finely, or "
                f"choose a finer time_column. {ACCEPT_CLOCK}"
            )
    kept = np.zeros(len(inside), dtype=bool)
    content = np.nan_to_num(np.c_[clock.values, log.values][rows], nan=np.inf)
    kept[rows[np.unique(content, axis=0, return_index=True)[1]]] = True
    for present in columns:
        _require_one_pass(clock.values[present[kept[present]]], log.rows[present[kept[present]]], clock.kind)
    copies = log.rows[inside & ~kept]
    if not len(copies):
        return kept, []
    return kept, [f"{len(copies):,} rows, the first being row {copies[0]}, are copies and count once."]


def _require_no_summer_time(seconds: Array, earliest: float, latest: float) -> None:
    """Clocks are changed by an hour, in the small hours of a Sunday in spring or autumn."""
    steps = np.diff(seconds)
    usual = float(np.median(steps)) if len(steps) else 0.0
    jumps = np.abs(np.abs(steps - usual) - HOUR) <= min(abs(usual), 60) / 2
    for index in np.flatnonzero(jumps & (np.maximum(seconds[:-1], seconds[1:]) <= latest)):
        first, last = sorted(seconds[index : index + 2])
        day = datetime.fromtimestamp(last, UTC)
        is_in_the_night = first < last - last % DAY + 4 * HOUR
        if day.weekday() == 6 and day.month in (3, 4, 9, 10, 11) and is_in_the_night and last >= earliest:
            raise InputError(
                f"the clock jumps by an hour after {spell(seconds[index])}, as for summer time. Set time_zone, such as "
                "'Europe/Berlin'; or if the logger keeps one time all year, to its offset, such as '+01:00'."
            )


def _require_one_pass(times: Array, rows: Indices, kind: str) -> None:
    """Rows may be out of order. But a clock that was set back repeats some times, or lands far from the rest."""
    steps = np.diff(times)
    if np.sum(steps < 0) > np.sum(steps > 0):
        times, rows, steps = times[::-1], rows[::-1], -steps[::-1]
    backs = np.flatnonzero(steps < 0)
    if not len(backs) or len(backs) > (1 - MIN_ORDERED_SHARE) * np.count_nonzero(steps):
        return
    usual, order = np.median(steps[steps > 0]), np.argsort(times, kind="stable")
    has_hole = np.any((np.diff(times[order]) > HOLE_STEPS * usual) & (np.diff(order) != 1))
    stretches = np.split(times, backs + 1)
    for back, before, after in zip(backs, stretches, stretches[1:], strict=False):
        overlaps = min(_count_within(before, after), _count_within(after, before)) > 1
        lacks_pm = kind != "elapsed" and abs(steps[back] + DAY / 2 - usual) < usual / 2
        if overlaps or lacks_pm or has_hole:
            raise InputError(
                f"at row {rows[back + 1]} the clock goes back, as if it was reset, two logs were joined, or a 12-hour "
                f"clock had no AM and PM. Correct the times, or keep one stretch. {ACCEPT_CLOCK}"
            )


def _count_within(times: Array, others: Array) -> int:
    return int(np.sum((times >= others[0]) & (times <= others[-1])))
