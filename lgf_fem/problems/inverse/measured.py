"""Reads all the logs of a study, puts them in its units and on its axis of time, and completes the study from them."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lgf_fem.core.errors import within
from lgf_fem.core.notes import Note
from lgf_fem.core.settings import Section
from lgf_fem.io.measurements.coverage import Readings, readings_in_run, signal_over_run
from lgf_fem.io.measurements.log import read_log
from lgf_fem.io.measurements.settings import Column, Measurements, Table
from lgf_fem.io.measurements.timeline import Timeline
from lgf_fem.io.measurements.traces import read_traces
from lgf_fem.problems.inverse.conversion import ColumnUse, convert_units, quantity_of
from lgf_fem.problems.inverse.settings import Inversion


@dataclass(frozen=True)
class Gathered[Settings]:
    """`settings` has `time.end`, and pairs of time and value in place of each signal's file."""

    settings: Settings
    readings: Readings | None
    notes: list[Note]


def gather[Settings: Inversion](settings: Settings) -> Gathered[Settings]:
    table, time = settings.measurements, settings.time
    signals: dict[str, Column] = {}
    if time is not None:
        _map_columns(settings, "problem", signals.setdefault)
    measured = None if table is None else _read_measurements(settings, table, list(signals.values()))
    driving = [_read_signal(settings, key, signal, list(signals.values())) for key, signal in signals.items()]
    uses = driving if measured is None else [measured, *driving]
    if not uses:
        return Gathered(settings, None, [])
    convert_units(settings, uses)
    texts = [text for use in uses for text in _of_file(use.table.file, use.log.remarks)]
    leader = uses[0].log
    if time is None:
        return Gathered(
            settings, Readings(leader.clock.values, leader.values, leader.locations), list(map(Note, texts))
        )

    is_trusted = all("clock" in use.table.accept for use in uses)
    timeline = Timeline(time, leader.clock, leader.began, Path(uses[0].table.file).name, is_trusted=is_trusted)
    readings = None
    if table is not None:
        with within(uses[0].label):
            readings, remarks = readings_in_run(leader, table, timeline, time)
        texts += _of_file(table.file, remarks)
        time = time.model_copy(update={"end": time.end or float(readings.times[-1])})
    pairs = {}
    for use in driving:
        assert time.end is not None and isinstance(use.table, Column)
        may_be_pulse = use.quantities != ["temperature"]
        with within(use.label):
            pairs[use.key], remarks = signal_over_run(use.log, use.table, timeline, time.end, may_be_pulse=may_be_pulse)
        texts += [f"{use.key}: {text}" for text in _of_file(use.table.file, remarks)]
    completed = _map_columns(settings, "problem", lambda key, _: pairs[key]).model_copy(update={"time": time})
    return Gathered(completed, readings, list(map(Note, dict.fromkeys(timeline.remarks + texts))))


def _of_file(name: str, remarks: list[str]) -> list[str]:
    return [f"{Path(name).name}: {remark}" for remark in remarks]


def _map_columns(value: Any, key: str, change: Callable[[str, Column], Any]) -> Any:
    """A copy of the settings in which each signal from a file is replaced. `change` gets its key and its table."""
    if isinstance(value, Column):
        return change(key, value)
    if isinstance(value, Section):
        return value.model_copy(update={name: _map_columns(item, f"{key}.{name}", change) for name, item in value})
    if isinstance(value, list):
        return [_map_columns(item, f"{key}[{index}]", change) for index, item in enumerate(value)]
    return value


def _saved_like(signal: Column, table: Measurements) -> Column:
    """What the study says of the file for its readings holds for its signals too."""
    keys = [key for key in table.given(*Table.model_fields) if getattr(signal, key) is None]
    inherited = {key: value for key in keys if not isinstance(value := getattr(table, key), dict)}
    return signal.model_copy(update=inherited | {"accept": signal.accept + table.accept})


def _headings(names: list[str], table: Table) -> list[str]:
    return [table.columns.get(name, name) for name in names] if isinstance(table.columns, dict) else names


def _read_measurements(settings: Inversion, table: Measurements, signals: list[Column]) -> ColumnUse:
    key, time = "problem.measurements", settings.time
    with within(f"{key}: {table.file}"):
        if table.holds_traces:
            log = read_traces(table, len(settings.shots), len(settings.probes))
        else:
            others = [signal.column for signal in signals if signal.file == table.file]
            table.require_means_among([*settings.columns, *others])
            log = read_log(table, settings.columns, time, others)
    of_sensors = [quantity_of(settings, "flux" if is_flux else "temperature") for is_flux in settings.is_flux]
    return ColumnUse(key, table, log, settings.columns, of_sensors * len(settings.shots))


def _read_signal(settings: Inversion, key: str, signal: Column, signals: list[Column]) -> ColumnUse:
    table, time = settings.measurements, settings.time
    with within(f"{key}: {signal.file}"):
        others = [one.column for one in signals if one.file == signal.file and one is not signal]
        signal.require_means_among([signal.column, *others])
        if table is not None and table.file == signal.file:
            signal, others = _saved_like(signal, table), others + _headings(settings.columns, table)
        log = read_log(signal, [signal.column], time, others, is_signal=True)
    log.remarks = [remark for remark in log.remarks if not remark.endswith("is not used.")]
    return ColumnUse(key, signal, log, [signal.column], [quantity_of(settings, key)])
