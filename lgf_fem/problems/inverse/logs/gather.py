"""Reads all the logs of a study, holds their times against the run's, and completes the study from them."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lgf_fem.core.errors import Doubt, InputError, within
from lgf_fem.core.ranks import Array, Mask
from lgf_fem.core.settings import Section
from lgf_fem.problems.inverse.logs.log import Log, read_log
from lgf_fem.problems.inverse.logs.timeline import Timeline, describe
from lgf_fem.problems.inverse.logs.traces import read_traces
from lgf_fem.problems.inverse.settings import Column, Inversion, Measurements, Table, Time

# A time may pass an end of the run by this share of it.
SLACK = 1e-6
# A signal is doubted if it has no values over this share of the run.
UNCOVERED, GAP = 0.01, 0.1


@dataclass(frozen=True)
class Readings:
    """In the order of time. `values` has a column for each name, and NaN where there is no reading."""

    times: Array
    values: Array
    # Where in the file each name heads a column.
    places: dict[str, str]
    # Laid out as `values`: the length of the interval up to its time that a reading is the mean of, or 0 for a sample.
    # None if all are samples.
    spans: Array | None = None


@dataclass(frozen=True)
class Gathered[Settings]:
    """`settings` has `time.end`, and pairs of time and value in place of each signal's file."""

    settings: Settings
    readings: Readings | None
    notes: list[str]


def gather[Settings: Inversion](settings: Settings) -> Gathered[Settings]:
    table, time, notes = settings.measurements, settings.time, list[str]()
    signals = dict(_columns_in(settings, "problem")) if time else {}
    log = None if table is None else _read_measurements(settings, table, list(signals.values()))
    if table is not None and log is not None:
        notes += _of_file(table.file, log.notes)
    if time is None:
        return Gathered(settings, Readings(log.clock.values, log.values, log.places) if log else None, notes)
    logs = {}
    for key, signal in signals.items():
        with within(f"{key}: {signal.file}"):
            others = [one.column for one in signals.values() if one.file == signal.file and one is not signal]
            if table is not None and table.file == signal.file:
                signal, others = _saved_like(signal, table), others + _headings(settings.columns, table)
            logs[key] = read_log(signal, [signal.column], end=time.end, others=others, is_signal=True)
        notes += _of_file(signal.file, [note for note in logs[key].notes if not note.endswith("is not used.")])
    leaders = [(log, table.file)] if table and log else [(logs[key], signals[key].file) for key in logs]
    if not leaders:
        return Gathered(settings, None, notes)
    leader, file = leaders[0]
    timeline = Timeline(time, leader.clock, leader.began, Path(file).name)
    readings = None
    if table is not None and log is not None:
        with within(f"problem.measurements: {table.file}"):
            readings, remarks = _within_run(log, table, timeline, time)
        notes += _of_file(table.file, remarks)
        time = time.model_copy(update={"end": time.end or float(readings.times[-1])})
    pairs = {}
    for key, signal in signals.items():
        with within(f"{key}: {signal.file}"):
            pairs[id(signal)], remarks = _over_run(logs[key], timeline, time, Path(signal.file).name)
        notes += _of_file(f"{key}: {Path(signal.file).name}", remarks)
    notes += _mixed_scales([*logs.values(), *[log] * (log is not None)])
    completed = _with_pairs(settings, pairs).model_copy(update={"time": time})
    return Gathered(completed, readings, list(dict.fromkeys(timeline.notes + notes)))


def _of_file(name: str, notes: list[str]) -> list[str]:
    return [type(note)(f"{Path(name).name}: {note}") for note in notes]


def _columns_in(value: Any, key: str) -> Iterator[tuple[str, Column]]:
    if isinstance(value, Column):
        yield key, value
    elif isinstance(value, Section):
        for name, item in value:
            yield from _columns_in(item, f"{key}.{name}")
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from _columns_in(item, f"{key}[{index}]")


def _with_pairs(value: Any, pairs: dict[int, list[list[float]]]) -> Any:
    if isinstance(value, Column):
        return pairs[id(value)]
    if isinstance(value, Section):
        return value.model_copy(update={name: _with_pairs(item, pairs) for name, item in value})
    return [_with_pairs(item, pairs) for item in value] if isinstance(value, list) else value


def _saved_like(signal: Column, table: Measurements) -> Column:
    """What the study says of the file for its readings holds for its signals too."""
    keys = [key for key in table.given(*Table.model_fields) if not signal.given(key)]
    return signal.model_copy(update={key: value for key in keys if not isinstance(value := getattr(table, key), dict)})


def _headings(names: list[str], table: Table) -> list[str]:
    return [table.columns.get(name, name) for name in names] if isinstance(table.columns, dict) else names


def _read_measurements(settings: Inversion, table: Measurements, signals: list[Column]) -> Log:
    with within(f"problem.measurements: {table.file}"):
        if table.holds_traces:
            return read_traces(table, len(settings.shots), len(settings.positions))
        others = [signal.column for signal in signals if signal.file == table.file]
        time = settings.time
        return read_log(table, settings.columns, timed=time is not None, end=time.end if time else None, others=others)


def _span(times: Array) -> str:
    return f"from {times.min():.10g} to {times.max():.10g}"


def _within_run(log: Log, table: Measurements, timeline: Timeline, time: Time) -> tuple[Readings, list[str]]:
    times, end = timeline.times(log.clock, Path(table.file).name), time.end or np.inf
    first, last = 0.0, end
    if table.window is not None:
        ends = timeline.window(table.window)
        first, last = max(first, ends[0]), min(last, ends[1])
    slack = SLACK * min(last, np.abs(times).max())
    inside = (times >= first - slack) & (times <= last + slack)
    mend = "Check problem.time.end, time.unit and time.origin."
    if log.clock.kind == "elapsed" and not time.given("end", "origin") and times.min() > np.ptp(times) > 0:
        raise InputError(
            f"its times go {_span(times)}, and so begin late. Set problem.time.origin to when the run begins, be "
            "that 0; or if they are a spreadsheet's days, set time_format = 'excel'."
        )
    if not np.any(inside & (times > 0)):
        wanted = f"{'window' if table.window else 'run'}, which goes from {first:g}" + f" to {last:g}" * (last < np.inf)
        raise InputError(f"its times go {_span(times)}, and none lies within the {wanted}. {mend}")
    notes: list[str] = []
    if outside := int(np.sum(~inside)):
        text = f"{outside:,} of {len(times):,} rows, the first being row {log.rows[~inside][0]}, are outside"
        is_most = 2 * outside > len(times) and table.window is None and time.origin is None
        doubt = Doubt(f"{text} the run and left out: its times go {_span(times)}. If that is meant, give window.")
        notes.append(doubt if is_most else f"{text} the {'window' if table.window else 'run'}, and are left out.")
    kept = times[inside]
    if table.window is None and (2 * kept.max() < end < np.inf or 0 < np.ptp(kept) < kept.max() / 100):
        run = f"{time.end or kept.max():g}"
        notes.append(Doubt(f"its times go {_span(kept)}, and cover little of the run from 0 to {run}. {mend}"))
    notes += _on_the_clock(log, times, inside)
    order = np.flatnonzero(inside)[np.argsort(kept, kind="stable")]
    places = {name: f"{table.file}: {place}" for name, place in log.places.items()}
    return Readings(np.clip(times[order], 0, end), log.values[order], places), notes


def _on_the_clock(log: Log, times: Array, inside: Mask) -> list[str]:
    """Doubts on the times of the sensor that has the most readings."""
    present = ~np.isnan(log.values[:, np.argmin(np.isnan(log.values).sum(axis=0))])
    steps, rows = np.diff(times[present]), log.rows[present]
    if len(steps) < 10:
        return []
    if log.clock.kind != "elapsed" and np.mean(steps == 0) > 0.2:
        return [Doubt("many rows share their time stamp, so they are fitted too early. Give the time more finely.")]
    back = np.flatnonzero(steps < -5 * abs(np.median(steps)))
    if 0 < len(back) <= 2 and np.any(inside[present][: back[0] + 1]) and np.any(inside[present][back[0] + 1 :]):
        cause = "as if two logs were joined, or a 12-hour clock had no AM and PM"
        return [Doubt(f"at row {rows[back[0] + 1]} the clock goes back, {cause}. The times are taken as they stand.")]
    return []


def _over_run(log: Log, timeline: Timeline, time: Time, name: str) -> tuple[list[list[float]], list[str]]:
    assert time.end is not None
    times, end = timeline.times(log.clock, name), time.end
    order = np.argsort(times, kind="stable")
    times, values, notes = times[order], log.values[order, 0], list[str]()
    if len(twice := np.flatnonzero(np.diff(times) == 0)):
        if log.clock.kind == "elapsed" and np.any(values[twice] != values[twice + 1]):
            row = log.rows[order[twice[np.argmax(values[twice] != values[twice + 1])] + 1]]
            raise InputError(f"row {row}: a time occurs twice, so the signal has two values there.")
        times, group = np.unique(times, return_inverse=True)
        values = np.bincount(group, values) / np.bincount(group)
        notes.append(f"{len(twice):,} times occur more than once, and their values are averaged.")
    dates = f" ({describe(log.clock)} to {describe(log.clock, -1)})" if log.clock.kind != "elapsed" else ""
    spans = f"its times go {_span(times)}{dates}, and the run goes from 0 to {end:g}"
    if len(times) > 1 and (times[0] >= end or times[-1] <= 0):
        raise InputError(f"{spans}. Check problem.time.unit and time.origin.")
    usual = float(np.median(np.diff(times))) if len(times) > 1 else 0.0
    bare = [
        value
        for gap, value in ((times[0], values[0]), (end - times[-1], values[-1]))
        if gap > max(usual * 1.001, UNCOVERED * end)
    ]
    if bare:
        # A pulse that has ended needs no more rows.
        kind = Doubt if np.abs(bare).max() > 1e-3 * np.abs(values).max() else str
        notes.append(kind(f"{spans}. Beyond its ends the signal keeps its first or last value."))
    gaps = np.diff(np.clip(times, 0, end))
    if len(gaps) > 20 and gaps.max() > max(GAP * end, 10 * usual) and np.sort(gaps)[-2] < 5 * usual:
        at = int(gaps.argmax())
        notes.append(Doubt(f"there are no values {_span(times[at : at + 2])}; the signal is a straight line there."))
    return np.c_[times, values].tolist(), notes


def _mixed_scales(logs: list[Log | None]) -> list[str]:
    examples = {scale: name for log in logs if log for name, scale in log.scales.items()}
    listed = " and ".join(f"{name!r} is in {scale}" for scale, name in examples.items())
    return [Doubt(f"Temperatures are not converted, and {listed}.")] * (len(examples) > 1)
