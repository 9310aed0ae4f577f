"""One file's readings of some named columns, with its clock as the file has it."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lgf_fem.core.errors import InputError, suggest
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.io.measurements import clock as clocks
from lgf_fem.io.measurements.cells import canonical, is_number, match
from lgf_fem.io.measurements.clock import Clock
from lgf_fem.io.measurements.means import holds_means, spans_before
from lgf_fem.io.measurements.missing import readings_in
from lgf_fem.io.measurements.settings import Table, Time
from lgf_fem.io.measurements.sheet import Sheet, read_sheet
from lgf_fem.io.measurements.stamps import is_stamp
from lgf_fem.io.measurements.units import Unit, unit_of

# A table may end with so many rows of text, such as totals.
MAX_FOOTER_ROWS = 10


@dataclass
class Log:
    """`values` has a column for each name, and NaN where there is no reading. Each row has at least one."""

    clock: Clock
    # The earliest time of any row, with readings or not.
    began: float
    values: Array
    # The number of each row in the file, and where each name heads a column.
    rows: Indices
    locations: dict[str, str] = field(default_factory=dict)
    # For each name whose column states one.
    units: dict[str, Unit] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    # Laid out as `values`, in the clock's unit: how long each mean is, and 0 for a sample. None if all are samples.
    spans: Array | None = None


def read_log(table: Table, names: list[str], time: Time | None, others: list[str], *, is_signal: bool = False) -> Log:
    """`others` are the file's columns that the study reads elsewhere. None of them is unused or a clock."""
    timed = time is not None
    wanted, clock_names = _headings(table, names), _clock_names(table)
    sheet = read_sheet(table, wanted, [name for name in clock_names if name not in wanted])
    columns = _columns(sheet, wanted)
    taken = {*columns.values(), *_named(sheet, set(map(canonical, others)))}

    timing = clocks.clock_columns(sheet, table, taken) if timed else []
    fraction = None if table.time_format else clocks.milliseconds_column(sheet, timing, taken)
    timing = [column for column in timing if column != fraction]
    remarks = _drop_footer(sheet, timing)
    # A steady study has no use for a clock, and need not say so.
    of_the_clock = {*timing, fraction} if timed else _named(sheet, clock_names)
    remarks += _check_unused(sheet, columns, {*taken, *of_the_clock}, names)

    sheet.require_computed([*columns.values(), *timing])
    means = {name: k for name, k in columns.items() if holds_means(sheet, k, name, table)}

    decimal = table.decimal or sheet.decimal_mark([*columns.values(), *timing])
    numbers, on_missing = readings_in(sheet, list(columns.values()), table, decimal, is_signal)
    values = np.full((len(numbers), len(names)), np.nan)
    values[:, [names.index(name) for name in columns]] = numbers
    used = np.flatnonzero(~np.isnan(values).all(axis=1))
    if not len(used):
        raise InputError("every reading is missing.")

    clock = clocks.read_clock(sheet, timing, table, decimal, time.end) if time else Clock(np.zeros(len(sheet.rows)))
    times = clock.values
    if fraction is not None and not np.nansum(times % 1):
        times = times + np.nan_to_num(sheet.numbers([fraction], decimal)[:, 0]) / 1000
    rows = np.array([row for row, _ in sheet.rows])[used]
    if len(untimed := rows[np.isnan(times[used])]):
        raise InputError(f"{sheet.location(untimed[0], timing[0])}: the time is missing.")

    locations = {name: sheet.location(sheet.header, k) for name, k in columns.items()}
    units = {name: unit for name, k in columns.items() if (unit := unit_of(sheet, k))}
    log = Log(replace(clock, values=times[used]), float(np.nanmin(times)), values[used], rows, locations, units)
    log.remarks = remarks + on_missing
    if timed and means:
        log.spans = _spans(sheet, times, [means.get(name) for name in names], table)[used]
        log.remarks.append(f"{', '.join(list(means)[:10])}: each value is the mean over the interval up to its time.")
    return log


def _spans(sheet: Sheet, times: Array, columns: list[int | None], table: Table) -> Array:
    """`columns` has None for samples. An empty cell is in a row of other sensors; a sentinel is a failed interval."""
    spans = np.zeros((len(times), len(columns)))
    for index, column in enumerate(columns):
        if column is not None and (is_own := np.array(list(map(bool, sheet.texts(column)))) & ~np.isnan(times)).any():
            # A stated length is in the study's time, and replaces these ones later.
            spans[is_own, index] = 1.0 if isinstance(table.means, float) else spans_before(times[is_own])
    return spans


def _headings(table: Table, names: list[str]) -> dict[str, str]:
    """From the canonical heading of each name to the name."""
    renamed = table.columns if isinstance(table.columns, dict) else {}
    if strays := [name for name in renamed if name not in names]:
        raise InputError(f"columns: the study has no name {strays[0]!r}. {suggest(strays[0], names[:40], 'names')}")
    return {canonical(renamed.get(name, name)): name for name in names}


def _clock_names(table: Table) -> list[str]:
    given: list[Any] = table.time_column if isinstance(table.time_column, list) else [table.time_column]
    return [canonical(name) for name in given if isinstance(name, str)] or list(clocks.NAMES)


def _named(sheet: Sheet, known: Collection[str]) -> set[int]:
    return {column for column, heading in enumerate(sheet.headings) if match(heading, known)}


def _columns(sheet: Sheet, wanted: dict[str, str]) -> dict[str, int]:
    found: dict[str, int] = {}
    for column, heading in enumerate(sheet.headings):
        if (key := match(heading, wanted)) is not None:
            if (name := wanted[key]) in found:
                location = sheet.location(sheet.header, column)
                raise InputError(f"{location}: column {found[name] + 1} has the same name. Keep one of them.")
            found[name] = column
    return found


def _drop_footer(sheet: Sheet, timing: list[int]) -> list[str]:
    """Last rows that have a word in place of the time."""
    dropped: list[int] = []
    while timing and len(sheet.rows) > 1 and len(dropped) < MAX_FOOTER_ROWS:
        cells = sheet.rows[-1][1]
        time = cells[timing[0]] or cells[0]
        if not re.match(r"[^\w#]*[^\W\d]{3}", time) or is_number(time) or is_stamp(time):
            break
        dropped.append(sheet.rows.pop()[0])
    return [f"from row {dropped[-1]} on there is text in place of times, which is left out."] if dropped else []


def _check_unused(sheet: Sheet, columns: dict[str, int], known: set[int | None], names: list[str]) -> list[str]:
    """A column of no sensor beside a sensor without a column may be a misspelling, and is refused."""
    absent, taken = [name for name in names if name not in columns], known | set(columns.values())
    spare = [k for k in range(len(sheet.headings)) if k not in taken and sheet.first(k)]
    if absent and (named := [k for k in spare if sheet.headings[k]]):
        raise InputError(
            f"{sheet.location(sheet.header, named[0])}: the study has no such name. "
            f"{suggest(sheet.headings[named[0]], absent[:40], 'unused names')} To pair them, give columns."
        )
    if not columns:
        raise InputError(f"row {sheet.header}: no column is named like a sensor, such as {names[0]!r}.")
    remarks = [f"there is no column for {', '.join(absent[:10])}."] * bool(absent)
    return remarks + [f"column {k + 1} ({sheet.headings[k]!r:.40}) is not used." for k in spare[:10]]
