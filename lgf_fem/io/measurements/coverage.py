"""Compares a file's times with the run's: which readings lie in it, and whether a signal covers it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Mask
from lgf_fem.io.measurements.log import Log
from lgf_fem.io.measurements.means import table_with_means, usual_steps
from lgf_fem.io.measurements.sequence import ACCEPT_CLOCK, sound_rows
from lgf_fem.io.measurements.settings import Column, Measurements, Table, Time
from lgf_fem.io.measurements.timeline import Timeline, describe


@dataclass(frozen=True)
class CoverageThresholds:
    # A time may lie beyond an end of the run by this share of it.
    slack: float = 1e-6
    # A log and a run whose lengths differ by more than this factor are in different units; a day has 24 hours.
    max_ratio: float = 20
    # Shares of the run. A signal may lack values over `max_uncovered`, and one step of `max_last_step` beyond its ends.
    max_uncovered: float = 0.01
    max_last_step: float = 0.05
    # A signal has a gap where a step is this many times those around it.
    gap_steps: float = 5
    # A pulse is over when it is below this share of its height.
    quiet_share: float = 1e-3


THRESHOLDS = CoverageThresholds()
_CHECK_THE_RUN = "Check problem.time.end, time.unit and time.origin."


@dataclass(frozen=True)
class Readings:
    """In the order of time. `values` has a column for each name, and NaN where there is no reading."""

    times: Array
    values: Array
    # Where in the file each name heads a column.
    locations: dict[str, str]
    # Laid out as `values`: the length of the interval up to its time that a reading is the mean of, or 0 for a sample.
    # None if all are samples.
    spans: Array | None = None


def _extent(times: Array) -> str:
    return f"from {times.min():.10g} to {times.max():.10g}"


def _spans(log: Log, table: Table, timeline: Timeline) -> Array | None:
    """In the study's time."""
    if log.spans is None:
        return None
    if isinstance(table.means, float):
        return table.means * (log.spans > 0)
    return log.spans * timeline.factor(log.clock, Path(table.file).name)


def readings_in_run(log: Log, table: Measurements, timeline: Timeline, time: Time) -> tuple[Readings, list[str]]:
    times, end = timeline.times(log.clock, Path(table.file).name), time.end or np.inf
    first, last = 0.0, end
    if table.window is not None:
        ends = timeline.window(table.window)
        first, last = max(first, ends[0]), min(last, ends[1])
    slack = THRESHOLDS.slack * min(last, np.abs(times).max())
    inside = (times >= first - slack) & (times <= last + slack)
    if log.clock.kind == "elapsed" and not time.given("end", "origin") and times.min() > np.ptp(times) > 0:
        raise InputError(
            f"its times go {_extent(times)}, and so begin late. Set problem.time.origin to when the run begins, be "
            "that 0; or if they are a spreadsheet's days, set time_format = 'excel'."
        )
    fitted = "window" if table.window else "run"
    if not np.any(inside & (times > 0)):
        wanted = f"{fitted}, which goes from {first:g}" + f" to {last:g}" * (last < np.inf)
        raise InputError(f"its times go {_extent(times)}, and none lies within the {wanted}. {_CHECK_THE_RUN}")
    remarks: list[str] = []
    if outside := int(np.sum(~inside)):
        row = log.rows[~inside][0]
        remarks.append(f"{outside:,} of {len(times):,} rows, the first being row {row}, are outside the {fitted}.")
    if "clock" not in table.accept:
        inside, on_rows = sound_rows(log, times, inside)
        remarks += on_rows
        if table.window is None:
            _require_like_lengths(times, times[inside], time, is_unit_known=bool(time.unit and log.clock.unit))
    order = np.flatnonzero(inside)[np.argsort(times[inside], kind="stable")]
    times, values = np.clip(times[order], 0, end), log.values[order]
    locations = {name: f"{table.file}: {location}" for name, location in log.locations.items()}
    if (spans := _spans(log, table, timeline)) is None:
        return Readings(times, values, locations), remarks

    spans = spans[order]
    begins_early = spans > times[:, None] + slack
    values[begins_early], spans[begins_early] = np.nan, 0
    if not np.any((used := ~np.isnan(values).all(axis=1)) & (times > 0)):
        raise InputError(f"each of its means begins before the run. {_CHECK_THE_RUN}")
    remarks += ["means whose interval begins before time 0 are left out."] * bool(begins_early.any())
    return Readings(times[used], values[used], locations, spans[used]), remarks


def _require_like_lengths(times: Array, kept: Array, time: Time, *, is_unit_known: bool) -> None:
    """A wrong unit of time scales the diffusivity, and a wrong origin shifts the readings, so a fit can hide both."""
    end = time.end or kept.max()
    is_long = time.origin is None and times.max() > THRESHOLDS.max_ratio * end
    is_short = end > THRESHOLDS.max_ratio * kept.max()
    is_late = time.origin is None and 0 < np.ptp(times) < times.max() / 100
    if is_late or ((is_long or is_short) and not is_unit_known):
        raise InputError(
            f"its times go {_extent(times)}, and the run from 0 to {end:g}, as if in another unit or from another "
            f"origin. {_CHECK_THE_RUN} {ACCEPT_CLOCK}"
        )


def signal_over_run(
    log: Log, signal: Column, timeline: Timeline, end: float, *, may_be_pulse: bool
) -> tuple[list[list[float]], list[str]]:
    """Pairs of time and value."""
    times, spans = timeline.times(log.clock, Path(signal.file).name), _spans(log, signal, timeline)
    remarks: list[str] = []
    kept = np.ones(len(times), dtype=bool)
    if "clock" not in signal.accept:
        # The rows next to the run count too, since the signal is interpolated between them.
        first, last = times[times <= 0].max(initial=times.min()), times[times >= end].min(initial=times.max())
        inside = (times >= first) & (times <= last)
        sound, remarks = sound_rows(log, times, inside)
        kept = sound | ~inside
    order = np.flatnonzero(kept)[np.argsort(times[kept], kind="stable")]
    times, values = times[order], log.values[order, 0]
    if len(twice := np.flatnonzero(np.diff(times) == 0)):
        if log.clock.kind == "elapsed" and np.any(values[twice] != values[twice + 1]):
            row = log.rows[order[twice[np.argmax(values[twice] != values[twice + 1])] + 1]]
            raise InputError(f"row {row}: a time occurs twice, so the signal has two values there.")
        times, firsts, group = np.unique(times, return_index=True, return_inverse=True)
        values, order = np.bincount(group, values) / np.bincount(group), order[firsts]
        remarks.append(f"{len(twice):,} times occur more than once, and their values are averaged.")
    pairs = np.c_[times, values] if spans is None else table_with_means(times, spans[order, 0], values)

    dates = f" ({describe(log.clock)} to {describe(log.clock, -1)})" if log.clock.kind != "elapsed" else ""
    extents = f"its times go {_extent(times)}{dates}, and the run goes from 0 to {end:g}"
    if len(times) > 1 and (pairs[0, 0] >= end or times[-1] <= 0):
        raise InputError(f"{extents}. Check problem.time.unit and time.origin.")
    if "gaps" not in signal.accept:
        # Dated rows end when the logger stops, whatever the signal does. Rows from 0 were written to describe it.
        is_designed = log.clock.kind == "elapsed"
        is_quiet = (np.abs(values) <= THRESHOLDS.quiet_share * np.abs(values).max()) & (may_be_pulse and is_designed)
        usual = float(np.median(np.diff(times))) if len(times) > 1 else 0.0
        allowed = 1.001 * np.clip(usual, THRESHOLDS.max_uncovered * end, THRESHOLDS.max_last_step * end)
        if (pairs[0, 0] > allowed and not is_quiet[0]) or (end - times[-1] > allowed and not is_quiet[-1]):
            raise InputError(
                f"{extents}. Set problem.time.origin and time.end to a run that the signal covers; or to keep its "
                "first and last value beyond its ends, set accept = ['gaps']."
            )
        # A short table that counts from 0 lists the corners of a curve, however far apart.
        if len(times) > (20 if is_designed else 3):
            is_level = (is_quiet[1:] & is_quiet[:-1]) | (is_designed & (np.diff(values) == 0))
            _require_no_gap(times, is_level, end)
    return pairs.tolist(), remarks


def _require_no_gap(times: Array, is_level: Mask, end: float) -> None:
    steps = np.diff(times)
    is_long = steps > THRESHOLDS.gap_steps * usual_steps(steps)
    is_long &= np.diff(np.clip(times, 0, end)) > THRESHOLDS.max_uncovered * end
    if len(gaps := np.flatnonzero(is_long & ~is_level)):
        raise InputError(
            f"there are no values {_extent(times[gaps[0] : gaps[0] + 2])}. Fill the gap, or run on one side of it; or "
            "for a straight line across it, set accept = ['gaps']."
        )
