"""Which column of a table tells the time, and what it says."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import tzinfo
from typing import Literal

import numpy as np

from lgf_fem.core.errors import InputError, suggest
from lgf_fem.core.ranks import Array
from lgf_fem.io.measurements import stamps
from lgf_fem.io.measurements.cells import (
    EMPTY,
    SECONDS,
    canonical,
    is_number,
    match,
    number,
    temperature_scale,
    without_unit,
)
from lgf_fem.io.measurements.settings import Table
from lgf_fem.io.measurements.sheet import Sheet
from lgf_fem.io.measurements.stamps import DAY, StampError, Stamps
from lgf_fem.io.measurements.time_units import plain_unit_of_time, unit_of_clock
from lgf_fem.io.measurements.zones import to_utc, zone_named

_DURATIONS = ("elapsed", "elapsedtime", "timeelapsed", "runtime", "testtime", "duration", "relativetime")
_STAMPS = ("timestamp", "datetime", "date/time", "zeitstempel")
_DATES = ("date", "datum", "fecha", "data")
# Headings of a clock, the likeliest first.
NAMES = (
    *("time", "times", "t", "seconds", "zeit", "temps", "tiempo", "tempo", "tijd", "uhrzeit", "heure", "hora"),
    *(*_STAMPS, "unixtime", "unix", "epoch", "xvalue"),
    *_DURATIONS,
    *("minutes", "hours", *_DATES),
)
# Unix times from 1979 to 2103, in seconds.
_UNIX = (3e8, 4.2e9)
# Spreadsheets count days, and 1970 begins on this one.
_EXCEL_1970 = 25569
_PAIRS = {"hh:mm": "hh:mm", "h:mm": "hh:mm", "%H:%M": "hh:mm", "mm:ss": "mm:ss", "m:ss": "mm:ss", "%M:%S": "mm:ss"}


@dataclass(frozen=True)
class Clock:
    """A value for each row; NaN where it has none.

    `elapsed` values count from the study's start, `dated` ones are seconds since 1970, and `daily` ones are seconds
    since a midnight.
    """

    values: Array
    kind: Literal["elapsed", "dated", "daily"] = "elapsed"
    # The seconds in a unit of the values, if the file tells.
    unit: float | None = None
    # Whether the values are in UTC, and the zone that the study gives the file.
    zoned: bool = False
    zone: tzinfo | None = None


def clock_columns(sheet: Sheet, table: Table, taken: set[int]) -> list[int]:
    """The column of the time, or those that spell it together. `taken` are the columns of readings."""
    if table.time_column is not None:
        given = table.time_column if isinstance(table.time_column, list) else [table.time_column]
        return [_column(sheet, one) for one in given]
    free = [k for k in range(len(sheet.headings)) if k not in taken and not _is_temperature(sheet, k)]
    if "TOA5" in sheet.titles and (campbell := [k for k in free if sheet.captions_of(k)[:1] == ["TS"]]):
        return campbell[:1]
    # The candidates, by falling rank: a heading of a clock, stamps, a unit of time, and an unnamed first column.
    names = {k: _name(sheet.headings[k]) for k in free}
    named = sorted((k for k in free if names[k] in NAMES), key=lambda k: NAMES.index(names[k] or ""))
    stamped = [k for k in free if not is_number(sheet.first(k)) and stamps.is_stamp(sheet.first(k))]
    counted = [k for k in free if plain_unit_of_time(sheet, k) and is_number(sheet.first(k))]
    unnamed = [k for k in free[:1] if k == 0 and not sheet.headings[0] and _runs_on(sheet, 0)]
    dates = [k for k in free if stamps.is_date(sheet.first(k)) or _holds_days(sheet, k, names[k])]
    # A lone T is the last resort, since it is the usual name of a temperature.
    lone_t = [k for k in named if without_unit(sheet.headings[k]) == "T" and k not in counted + stamped]
    likely = [k for k in (*named, *stamped, *counted[: len(counted) == 1], *unnamed) if k not in lone_t + dates]
    # Beside a named date that tells each row apart, other stamps are readings, such as the time of a minimum.
    whole = [k for k in named if k in dates and len(set(sheet.texts(k))) == len(sheet.rows)]
    if whole:
        is_complete = names[whole[0]] in _STAMPS
        likely = [k for k in likely if k in named or (_is_time_of_day(sheet, k) and not is_complete)]
        likely = [k for k in likely if not (is_complete and names[k] in _DURATIONS)]
    candidates = likely + whole + dates + [k for k in lone_t if _ticks(sheet, k)]
    if not candidates:
        raise InputError(f"row {sheet.header}: no column is named time. Set time_column to its name or its number.")
    column = candidates[0]
    if stamped and is_number(sheet.first(column)) and np.any(np.diff(_plain_numbers(sheet, column)) < 0):
        # Numbers that fall back, such as the seconds of each minute, give way to stamps.
        column = next((k for k in stamped if k not in dates), column)
    _require_unambiguous(sheet, column, named, [k for k in stamped if k not in named + dates])
    is_time_of_day = _is_time_of_day(sheet, column) and names[column] not in _DURATIONS
    is_compact = re.fullmatch(r"\d{6}", sheet.first(column)) and dates and sheet.first(dates[0]).isdecimal()
    return [dates[0], column] if dates and column not in dates and (is_time_of_day or is_compact) else [column]


def _require_unambiguous(sheet: Sheet, column: int, named: list[int], stamped: list[int]) -> None:
    """`named` columns have the heading of a clock, and `stamped` ones only its stamps."""
    twins = [k for k in named if k != column and sheet.headings[k] == sheet.headings[column]]
    if any(sheet.texts(k) != sheet.texts(column) for k in twins):
        raise InputError(
            f"{sheet.location(sheet.header, twins[0])}: column {column + 1} has the same name and other times. Choose "
            "one with time_column, by its number."
        )
    rivals = [k for k in stamped if _is_time_of_day(sheet, k) == _is_time_of_day(sheet, column)]
    if column in rivals and (others := [k for k in rivals if sheet.texts(k) != sheet.texts(column)]):
        raise InputError(
            f"{sheet.location(sheet.header, others[0])} holds times, and so does column {column + 1}. Choose one with "
            "time_column; for means, that of each interval's end."
        )


def _is_time_of_day(sheet: Sheet, column: int) -> bool:
    return re.match(r"\d\d?:\d", sheet.first(column)) is not None


def _name(heading: str) -> str | None:
    """Also of a heading such as time_s, or Date Time, GMT+01:00."""
    *words, last = re.split(r"[\s_.-]+", heading.partition(",")[0].strip())
    return match(heading, NAMES) or match("".join(words) + last * (canonical(last) not in SECONDS), NAMES)


def _column(sheet: Sheet, given: str | int) -> int:
    if isinstance(given, int):
        if given > len(sheet.headings):
            raise InputError(f"time_column is {given}, and there are only {len(sheet.headings)} columns.")
        return given - 1
    for column, heading in enumerate(sheet.headings):
        if match(heading, {canonical(given)}):
            return column
    hint = suggest(given, sheet.headings[:30], "names")
    raise InputError(f"row {sheet.header}: no column is named {given!r}. {hint}")


def _is_temperature(sheet: Sheet, column: int) -> bool:
    return any(map(temperature_scale, sheet.units(column)))


def _holds_days(sheet: Sheet, column: int, name: str | None) -> bool:
    """Dates as eight digits, or a workbook's dates, which all have a time of 00:00."""
    if name in _DATES and re.fullmatch(r"(19|20)\d{6}", sheet.first(column)):
        return True
    return all(text.endswith(" 00:00:00") for text in sheet.texts(column) if text) and bool(sheet.first(column))


def _plain_numbers(sheet: Sheet, column: int) -> Array:
    found = (number(text.replace(",", "."), ".") for text in sheet.texts(column))
    return np.array([value for value in found if value is not None])


def _runs_on(sheet: Sheet, column: int) -> bool:
    """Whether numbers rise, and do not just count the rows."""
    values = _plain_numbers(sheet, column)
    steps = np.diff(values)
    return len(steps) > 0 and bool(np.all(steps >= 0) and not (values[0] in (0, 1) and np.all(steps == 1)))


def _ticks(sheet: Sheet, column: int) -> bool:
    """Whether numbers rise from zero or in equal steps, as a clock does and a temperature hardly can."""
    values = _plain_numbers(sheet, column)
    steps = np.diff(values)
    return (len(steps) > 0 and bool(values[0] == 0 and steps.min() >= 0 < steps.max())) or _is_even(values, steps)


def _is_even(values: Array, steps: Array) -> bool:
    """From no later than its second step."""
    return len(steps) > 0 and bool(np.ptp(steps) < 1e-3 * steps[0] and 0 <= values[0] <= 2.001 * steps[0])


def read_clock(sheet: Sheet, columns: list[int], table: Table, decimal: str, end: float | None) -> Clock:
    """Plain numbers that lie within a run that goes to `end` are never taken for dates."""
    clock = _as_written(sheet, columns, table, decimal, end)
    if table.time_zone is None:
        return clock
    zone, values = zone_named(table.time_zone), clock.values.copy()
    if clock.kind != "dated" or clock.zoned:
        return replace(clock, zone=zone)
    values[~np.isnan(values)] = to_utc(values[~np.isnan(values)], zone)
    return replace(clock, values=values, zoned=True, zone=zone)


def _as_written(sheet: Sheet, columns: list[int], table: Table, decimal: str, end: float | None) -> Clock:
    texts = [" ".join(cells[k].removesuffix(" 00:00:00") for k in columns[:-1]) for _, cells in sheet.rows]
    texts = [f"{day} {time}".strip() for day, time in zip(texts, sheet.texts(columns[-1]), strict=True)]
    present = np.flatnonzero([text.lower() not in EMPTY for text in sheet.texts(columns[-1])])
    if not len(present):
        return _counted(sheet, decimal, is_trusted="clock" in table.accept)
    texts = [texts[index] for index in present]
    try:
        if table.time_format in (None, "unix", "excel") and not _are_stamps(texts, table, end):
            return _numeric(sheet, columns[0], table.time_format, decimal, end)
        found = _stamps(texts, table, sheet.units(columns[-1]))
    except StampError as error:
        row = sheet.rows[present[error.index]][0]
        raise InputError(f"{sheet.location(row, columns[0])}: {texts[error.index]!r:.50} {error}.") from None
    values = np.full(len(sheet.rows), np.nan)
    ahead = None if found.zoned else _zone_of(sheet, columns)
    is_zoned = found.zoned or ahead is not None
    if found.dated:
        values[present] = found.seconds
        return Clock(values - (ahead or 0), "dated", 1.0, is_zoned)
    seconds, is_duration = found.seconds, any(_name(name) in _DURATIONS for name in sheet.names_of(columns[0]))
    from_zero = is_duration or seconds[0] <= 0 or _is_even(seconds[:3], np.diff(seconds[:3]))
    # The clock begins anew at midnight; or each hour, if it shows only minutes and seconds.
    period = 3600.0 if seconds.max() < 3600 and all(text.count(":") == 1 for text in texts) else DAY
    if seconds.max() <= period and not (is_duration and period == DAY):
        seconds = np.unwrap(seconds, period=period, discont=period * (0.8 if from_zero else 0.5))
    values[present] = seconds
    return Clock(values, "elapsed", 1.0) if from_zero else Clock(values - (ahead or 0), "daily", 1.0, is_zoned)


def _zone_of(sheet: Sheet, columns: list[int]) -> int | None:
    """The seconds ahead of UTC that a heading or a unit states, as in Date Time, GMT+01:00."""
    texts = [text for k in columns for text in (*sheet.names_of(k), *sheet.units(k))]
    found = re.search(r"(?<![a-z])(?:gmt|utc)(?:\s*([+-])\s*(\d\d?):?(\d\d)?)?(?![a-z])", " ".join(texts), re.I)
    if found is None:
        return None
    return int((found[1] or "") + "1") * (3600 * int(found[2] or 0) + 60 * int(found[3] or 0))


def milliseconds_column(sheet: Sheet, timing: list[int], taken: set[int]) -> int | None:
    """Graphtec's loggers give the fraction of a stamp's second in a column of its own."""
    if not timing or is_number(sheet.first(timing[0])):
        return None
    for column, heading in enumerate(sheet.headings):
        if column not in taken and SECONDS.get(canonical(heading)) == 1e-3:
            values = _plain_numbers(sheet, column)
            return column if len(values) and 0 <= values.min() <= values.max() < 1000 else None
    return None


def _are_stamps(texts: list[str], table: Table, end: float | None) -> bool:
    if not is_number(texts[0]):
        return stamps.is_stamp(texts[0])
    if table.time_format or not re.fullmatch(r"(19|20)\d{6}(\d\d){0,3}|\d{14}(\.\d+|\d{3})", texts[0]):
        return False
    with suppress(StampError):
        stamps.read_stamps(texts, None)
        return end is None or float(texts[0]) > end
    return False


def _stamps(texts: list[str], table: Table, units: list[str]) -> Stamps:
    if table.time_format is not None and table.time_format not in _PAIRS:
        return stamps.read_formatted(texts, table.time_format)
    pair = next((_PAIRS[word] for word in (table.time_format, *units) if word in _PAIRS), None)
    return stamps.read_stamps(texts, table.date_order, pair)


def _numeric(sheet: Sheet, column: int, stated: str | None, decimal: str, end: float | None) -> Clock:
    values = sheet.numbers([column], decimal)[:, 0]
    values[np.isinf(values)] = np.nan
    first, unit = np.nanmin(values, initial=np.inf), None if stated == "excel" else unit_of_clock(sheet, column)
    if stated == "excel":
        if not 0 < first <= np.nanmax(values) < 1e6:
            raise InputError(f"{sheet.location(sheet.rows[0][0], column)}: these are not a spreadsheet's days.")
        return Clock(np.round((values - _EXCEL_1970) * DAY, 3), "dated", 1.0)
    if stated == "unix" or end is None or first > end:
        for seconds in [unit] if unit else (1.0, 1e-3, 1e-6, 1e-9):
            if _UNIX[0] < first * seconds < _UNIX[1]:
                return Clock(values * seconds, "dated", 1.0, zoned=True)
    if stated == "unix":
        raise InputError(f"{sheet.location(sheet.rows[0][0], column)}: {first:g} is no Unix time after 1979.")
    return Clock(values, unit=unit)


def _counted(sheet: Sheet, decimal: str, *, is_trusted: bool) -> Clock:
    """LabVIEW may leave the time column empty, and give its start and its step above."""
    start, step = (number(sheet.titles.get(key, ["", ""])[1], decimal) for key in ("X0", "Delta_X"))
    if start is None or not step:
        return Clock(np.full(len(sheet.rows), np.nan))
    own = {key: {number(text, decimal) for text in sheet.titles[key][1:] if text} for key in ("X0", "Delta_X")}
    if sheet.has_segments or any(len(values) > 1 for values in own.values()):
        raise InputError("there is no column of times, and segments or channels have their own. Save it with X values.")
    # Each write is a segment of so many samples, and only the first need have a header.
    samples = max((int(text) for text in sheet.titles.get("Samples", [])[1:] if text.isdecimal()), default=0)
    if 0 < samples < len(sheet.rows) and not is_trusted:
        raise InputError(
            f"there is no column of times, and its {len(sheet.rows):,} rows were written in segments of {samples:,}, "
            f"at times that the file does not give. Save it with X values; or if rows are Delta_X = {step:g} apart, "
            "set accept = ['clock']."
        )
    return Clock(start + step * np.arange(len(sheet.rows)), unit=1.0)
