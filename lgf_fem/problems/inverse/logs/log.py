"""One file's readings of some named columns, with its clock as the file has it."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lgf_fem.core.errors import Doubt, InputError, suggest
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.problems.inverse.logs import clock as clocks
from lgf_fem.problems.inverse.logs.cells import canonical, is_number, match, temperature_scale
from lgf_fem.problems.inverse.logs.clock import Clock
from lgf_fem.problems.inverse.logs.sheet import Sheet, read_sheet
from lgf_fem.problems.inverse.logs.stamps import is_stamp
from lgf_fem.problems.inverse.settings import Table

# Loggers' numbers for no reading, apart from their sign. They count so only far from the rest of their column.
_MARKS = {999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 6999, 7999, 8888, 3276.7, 3276.8}
_MARKS |= {888.88, 888.9, 32767, 32768, 65535}
# Instruments report an overload as 9.9e37, or as the largest number that they have.
OVERLOAD = 1e30
# A lone value is doubted if it lies this many times the column's range away from both neighbours.
WILD = 10
_PREFIXED = re.compile(r"[km\u03bc][wv](/.*)?|w/[cm]m.*|btu.*")
# A table may end with so many rows of text, such as totals.
FOOTER = 10


@dataclass
class Log:
    """`values` has a column for each name, and NaN where there is no reading. Each row has at least one."""

    clock: Clock
    # The earliest time of any row, with readings or not.
    began: float
    values: Array
    # The number of each row in the file, and where each name heads a column.
    rows: Indices
    places: dict[str, str] = field(default_factory=dict)
    # C, F or K for each name whose unit is one of temperature.
    scales: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def read_log(
    table: Table,
    names: list[str],
    *,
    timed: bool = True,
    end: float | None = None,
    others: Collection[str] = (),
    is_signal: bool = False,
) -> Log:
    """`others` are the file's columns that the study reads elsewhere. None of them is unused or a clock."""
    renamed = table.columns if isinstance(table.columns, dict) else {}
    if strays := [name for name in renamed if name not in names]:
        raise InputError(f"columns: the study has no name {strays[0]!r}. {suggest(strays[0], names[:40], 'names')}")
    wanted = {canonical(renamed.get(name, name)): name for name in names}
    given: list[Any] = table.time_column if isinstance(table.time_column, list) else [table.time_column]
    clock_names = [canonical(name) for name in given if isinstance(name, str)] or list(clocks.NAMES)
    sheet = read_sheet(table, wanted, [name for name in clock_names if name not in wanted])
    columns = _columns(sheet, wanted)
    elsewhere = {k for k, heading in enumerate(sheet.headings) if match(heading, set(map(canonical, others)))}
    timing = clocks.clock_columns(sheet, table, {*columns.values(), *elsewhere}) if timed else []
    fraction = None if table.time_format else clocks.milliseconds_column(sheet, timing, {*columns.values(), *elsewhere})
    timing = [column for column in timing if column != fraction]
    notes = _drop_footer(sheet, timing)
    idle = {k for k, heading in enumerate(sheet.headings) if match(heading, clock_names) and not timed}
    notes += _match_up(sheet, columns, {*timing, *elsewhere, *idle, fraction}, names)
    mark = table.decimal or sheet.decimal_mark([*columns.values(), *timing])
    numbers = sheet.numbers(list(columns.values()), mark, [one for one in table.missing or [] if isinstance(one, str)])
    notes += _drop_marks(sheet, numbers, list(columns.values()), table, is_signal)
    notes += [
        note
        for values, k in zip(numbers.T, columns.values(), strict=True)
        for note in _remarks(sheet, values, k, is_signal)
    ][:10]
    values = np.full((len(numbers), len(names)), np.nan)
    values[:, [names.index(name) for name in columns]] = numbers
    used = np.flatnonzero(~np.isnan(values).all(axis=1))
    if not len(used):
        raise InputError("every reading is missing.")
    clock = clocks.read_clock(sheet, timing, table, mark, end) if timed else Clock(np.zeros(len(sheet.rows)))
    if fraction is not None and not np.nansum(clock.values % 1):
        clock = replace(clock, values=clock.values + np.nan_to_num(sheet.numbers([fraction], mark)[:, 0]) / 1000)
    rows, began = np.array([row for row, _ in sheet.rows])[used], float(np.nanmin(clock.values, initial=np.inf))
    clock = replace(clock, values=clock.values[used])
    if np.isnan(clock.values).any():
        raise InputError(f"{sheet.place(rows[np.isnan(clock.values)][0], timing[0])}: the time is missing.")
    places = {name: sheet.place(sheet.header, k) for name, k in columns.items()}
    scales = {name: one for name, k in columns.items() for one in filter(None, map(temperature_scale, sheet.units(k)))}
    return Log(clock, began, values[used], rows, places, scales, notes)


def _columns(sheet: Sheet, wanted: dict[str, str]) -> dict[str, int]:
    found: dict[str, int] = {}
    for column, heading in enumerate(sheet.headings):
        if (key := match(heading, wanted)) is not None:
            if (name := wanted[key]) in found:
                place = sheet.place(sheet.header, column)
                raise InputError(f"{place}: column {found[name] + 1} has the same name. Keep one of them.")
            found[name] = column
    return found


def _drop_footer(sheet: Sheet, timing: list[int]) -> list[str]:
    """Last rows that have a word in place of the time."""
    dropped: list[int] = []
    while timing and len(sheet.rows) > 1 and len(dropped) < FOOTER:
        cells = sheet.rows[-1][1]
        time = cells[timing[0]] or cells[0]
        if not re.match(r"[^\w#]*[^\W\d]{3}", time) or is_number(time) or is_stamp(time):
            break
        dropped.append(sheet.rows.pop()[0])
    return [f"from row {dropped[-1]} on there is text in place of times, which is left out."] if dropped else []


def _match_up(sheet: Sheet, columns: dict[str, int], known: set[int | None], names: list[str]) -> list[str]:
    """A column of no sensor beside a sensor without a column may be a misspelling, and is refused."""
    absent, taken = [name for name in names if name not in columns], known | set(columns.values())
    spare = [k for k in range(len(sheet.headings)) if k not in taken and sheet.first(k)]
    if absent and (named := [k for k in spare if sheet.headings[k]]):
        raise InputError(
            f"{sheet.place(sheet.header, named[0])}: the study has no such name. "
            f"{suggest(sheet.headings[named[0]], absent[:40], 'unused names')} To pair them, give columns."
        )
    if not columns:
        raise InputError(f"row {sheet.header}: no column is named like a sensor, such as {names[0]!r}.")
    notes = [f"there is no column for {', '.join(absent[:10])}."] * bool(absent)
    return notes + [f"column {k + 1} ({sheet.headings[k]!r:.40}) is not used." for k in spare[:10]]


def _drop_marks(sheet: Sheet, numbers: Array, columns: list[int], table: Table, is_signal: bool) -> list[str]:
    """Put NaN in place of what stands for no reading, and say where the study has not asked for that."""
    numbers[np.isin(numbers, [one for one in table.missing or [] if not isinstance(one, str)])] = np.nan
    notes: list[str] = []
    for values, column in zip(numbers.T, columns, strict=True):
        marked = np.abs(values) >= OVERLOAD
        if table.missing is None:
            suspect = _are_marks(np.where(marked, np.nan, values))
            # A signal may well jump to a round height.
            if (kept := suspect & (values > 0) & is_signal).any():
                row, cells = sheet.rows[int(kept.argmax())]
                mend = "If it stands for no reading, list it under missing; if not, set missing = []."
                notes.append(Doubt(f"{sheet.place(row, column)}: {cells[column]} is taken as it stands. {mend}"))
            marked |= suspect & ~kept
        if count := int(marked.sum()):
            row, cells = sheet.rows[int(marked.argmax())]
            more = f", as do {count - 1:,} more in that column" * (count > 1)
            notes.append(f"{sheet.place(row, column)}: {cells[column]} counts as no reading{more}.")
            values[marked] = np.nan
    return notes[:10]


def _remarks(sheet: Sheet, values: Array, column: int, is_signal: bool) -> list[str]:
    """On a column's unit, and on a lone value far from all others. In a signal, one above them may be a pulse."""
    notes: list[str] = []
    if any(map(_PREFIXED.fullmatch, sheet.units(column))):
        notes.append(f"{sheet.place(sheet.header, column)} is not in SI units, and is not converted.")
    present = np.flatnonzero(~np.isnan(values))
    if len(present) >= 20:
        series = values[present]
        padded = np.r_[series[1], series, series[-2]]
        below, above = np.minimum(padded[:-2], padded[2:]) - series, series - np.maximum(padded[:-2], padded[2:])
        jumps = below if is_signal else np.maximum(below, above)
        others = np.delete(series, jumps.argmax())
        if jumps.max() > WILD * max(np.ptp(others), 0.01 * np.abs(others).max()) > 0:
            row, cells = sheet.rows[present[jumps.argmax()]]
            mend = "If it stands for no reading, list it under missing."
            notes.append(Doubt(f"{sheet.place(row, column)}: {cells[column]} lies far from all other values. {mend}"))
    return notes


def _are_marks(values: Array) -> Mask:
    suspect = np.isin(np.abs(values), list(_MARKS))
    rest = values[~suspect & ~np.isnan(values)]
    if not len(rest):
        return suspect & (values < 0)
    reach = np.ptp(rest) / 2 if np.ptp(rest) else np.inf if rest[0] == 0 else abs(rest[0])
    is_apart = (values < rest.min() - reach) | (values > rest.max() + reach)
    return suspect & (is_apart | (values < 0) & (rest.min() >= 0))
