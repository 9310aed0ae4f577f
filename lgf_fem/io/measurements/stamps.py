"""Dates and clock times in the usual spellings. A whole column is read at once, since one row may not tell.

dateutil reads only dates with a named month. It would take 00:30.5 for half past twelve, and GMT+01:00 for an hour
behind; and it refuses 24:00:00 and 20240301_140000.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta

import numpy as np
from dateutil import parser

from lgf_fem.core.ranks import Array

DAY = 86400.0
_CLOCK = re.compile(
    r"(?<![\d:])(?P<first>\d{1,5}):(?P<second>[0-5]?\d)(?::(?P<third>[0-5]?\d|60))?(?:[.,:](?P<fraction>\d+))?(?!\d)"
    r"\s*(?P<half>[ap]\.?\s?m\.?)?\s*(?P<zone>z\b|(?:utc|gmt)?\s*[+-][01]\d:?(?:\d\d)?$|utc|gmt)?",
    re.I,
)
_COMPACT = re.compile(r"((?:19|20)\d\d-?\d\d-?\d\d)[T_ -]?(\d\d)(?:[-._]?(\d\d)(?:[-._]?(\d\d)([.,]?\d+)?)?)?(Z?)")
_DOTTED_CLOCK = re.compile(r"(\d+[./-]\d+[./-]\d+,? +\d\d?)[.-](\d\d)(?:[.-](\d\d))?")
_NUMERIC_DATE = re.compile(r"(\d{4}|\d\d?)([./-]) ?(\d\d?)\2 ?(\d{4}|\d\d?)\.?")
_COMPACT_DATE = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)")
_MONTH = re.compile(r"(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)", re.I)
_EPOCH = date(1970, 1, 1).toordinal()
_SPELT = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class StampError(ValueError):
    """`index` is the stamp's row in its column."""

    def __init__(self, index: int, reason: str) -> None:
        super().__init__(reason)
        self.index = index


@dataclass(frozen=True)
class Stamps:
    """Seconds since 1970 if `dated`, and otherwise since midnight. Without a zone, the wall clock stands for UTC."""

    seconds: Array
    dated: bool
    zoned: bool = False


def is_date(text: str) -> bool:
    named = _MONTH.search(text) and len(re.findall(r"\d+", text)) > 1 and len(text) < 40
    return bool(_NUMERIC_DATE.fullmatch(text) or (named and _named_day(text) is not None))


def is_stamp(text: str) -> bool:
    """Whether a cell that is no number is a date, a clock time or both."""
    if len(text) > 60:
        return False
    day, clock = _parts(text)
    return is_date(day) or (clock is not None and (not day or _COMPACT_DATE.fullmatch(day) is not None))


def spell(seconds: float) -> str:
    return (datetime(1970, 1, 1) + timedelta(seconds=round(seconds, 3))).isoformat(" ").removesuffix("000")


def _parts(text: str) -> tuple[str, re.Match[str] | None]:
    """The date as it is written, and the clock."""
    if ":" not in text:
        if compact := _COMPACT.fullmatch(text):
            day, hour, minute, second, fraction, zone = compact.groups()
            text = f"{day} {hour}:{minute or 0}:{second or 0}.{(fraction or '0').lstrip('.,')}{zone}"
        elif dotted := _DOTTED_CLOCK.match(text):
            text = ":".join(filter(None, dotted.groups())) + text[dotted.end() :]
    if (clock := _CLOCK.search(text)) is None:
        return text, None
    before = re.sub(r"(?<=\d)T$", "", text[: clock.start()])
    return f"{before} {text[clock.end() :]}".strip(" ,_'\u00a0").removesuffix("-" * (len(before) > 1)).strip(), clock


def read_stamps(texts: list[str], order: str | None, pair: str | None = None) -> Stamps:
    """`order` is that of day, month and year. `pair` says what two numbers without a date are: 'hh:mm' or 'mm:ss'."""
    days, clocks = zip(*map(_parts, texts), strict=True)
    dated = days[0] not in ("", "-")
    for index, (day, clock) in enumerate(zip(days, clocks, strict=True)):
        if (day not in ("", "-")) != dated or (clock is None and not dated):
            raise StampError(index, f"is not {'a date' if dated else 'a clock time'} like the first row's")
    pair = "hh:mm" if dated else pair or _pair_of([clock for clock in clocks if clock])
    seconds = np.array([_since_midnight(clock, pair, index, dated) for index, clock in enumerate(clocks)])
    zones = [bool(clock and clock["zone"]) for clock in clocks]
    if not dated:
        return Stamps(np.where(np.array(days) == "-", -seconds, seconds), False, zones[0])
    if len(set(zones)) > 1:
        raise StampError(zones.index(not zones[0]), "differs from the first row in having a time zone or not")
    numbers = _day_numbers(days, order)
    seconds += DAY * np.array([numbers[day] for day in days])
    if any(clocks):
        _require_midnights(seconds, [index for index, clock in enumerate(clocks) if clock is None])
    return Stamps(seconds, True, zones[0])


def _require_midnights(seconds: Array, bare: list[int]) -> None:
    """Some programs write midnight as the date alone. Out of its order, a bare date is a row that was cut off."""
    steps = np.diff(seconds) * np.sign(np.median(np.diff(seconds)) or 1) if bare else np.zeros(0)
    for index in bare:
        if np.any(steps[max(index - 1, 0) : index + 1] < 0):
            raise StampError(index, "has no time of day")


def _pair_of(clocks: list[re.Match[str]]) -> str:
    """A fraction belongs to seconds, and a log that begins well after 0:00 has the time of day."""
    pairs = [clock for clock in clocks if clock["third"] is None]
    if any(clock["fraction"] for clock in pairs):
        return "mm:ss"
    is_time_of_day = len(pairs) < len(clocks) or int(pairs[0]["first"]) > 0 or pairs[0]["half"]
    if is_time_of_day and all(int(clock["first"]) <= 24 for clock in pairs):
        return "hh:mm"
    raise StampError(0, "may be hours and minutes, or minutes and seconds. Set time_format to '%H:%M' or '%M:%S'")


def _since_midnight(clock: re.Match[str] | None, pair: str, index: int, dated: bool) -> float:
    if clock is None:
        return 0.0
    hours, minutes, seconds = int(clock["first"]), int(clock["second"]), int(clock["third"] or 0)
    if clock["third"] is None and pair == "mm:ss":
        hours, minutes, seconds = 0, hours, minutes
    if hours > (12 if clock["half"] else 24 if dated else np.inf):
        raise StampError(index, "has no such hour")
    if clock["half"]:
        hours = hours % 12 + 12 * (clock["half"][0] in "pP")
    ahead = 0
    if zone := re.search(r"([+-])(\d\d):?(\d\d)?", clock["zone"] or ""):
        ahead = int(zone[1] + "1") * (60 * int(zone[2]) + int(zone[3] or 0))
    return 3600 * hours + 60 * (minutes - ahead) + seconds + float(f"0.{clock['fraction'] or 0}")


def _named_day(text: str, order: str = "dmy") -> int | None:
    try:
        day = parser.parse(text, default=datetime(2000, 1, 1), ignoretz=True, yearfirst=order == "ymd")
        return day.toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return None


def _day_number(text: str, order: str) -> int | None:
    """Days since 1970, or None if the text is no date in that order."""
    if compact := _COMPACT_DATE.fullmatch(text):
        fields = dict(zip("ymd", compact.groups(), strict=True))
    elif numeric := _NUMERIC_DATE.fullmatch(text):
        fields = dict(zip("ymd" if len(numeric[1]) == 4 else order, numeric.group(1, 3, 4), strict=True))
    else:
        return _named_day(text, order) if is_date(text) else None
    year = int(fields["y"])
    year += 0 if year > 99 else 2000 if year < 70 else 1900
    try:
        return date(year, int(fields["m"]), int(fields["d"])).toordinal() - _EPOCH
    except ValueError:
        return None


def _day_numbers(days: tuple[str, ...], order: str | None) -> dict[str, int]:
    """In the one order of day, month and year that all of the dates allow."""
    distinct = list(dict.fromkeys(days))
    orders = [order] if order else ["dmy"] if "." in days[0] else ["dmy", "mdy", "ymd"]
    readings = {one: [_day_number(day, one) for day in distinct] for one in orders}
    valid = {one: np.array(numbers) for one, numbers in readings.items() if None not in numbers}
    if not valid:
        worst = max(numbers.index(None) for numbers in readings.values())
        raise StampError(days.index(distinct[worst]), "is no date" + f" with the {_SPELT[orders[0]]}" * bool(order))
    # A year of two digits comes last, unless that would make a year of each day.
    if "ymd" in valid and len(valid) > 1:
        if all(np.ptp(valid[one]) > 300 + np.ptp(valid["ymd"]) for one in valid if one != "ymd"):
            return dict(zip(distinct, valid["ymd"].tolist(), strict=True))
        del valid["ymd"]
    first, *others = valid.values()
    if others and np.any(first != others[0]):
        index = days.index(distinct[int(np.argmax(first != others[0]))])
        raise StampError(index, "may have the day or the month first. Set date_order to 'dmy' or 'mdy'")
    return dict(zip(distinct, first.tolist(), strict=True))


def read_formatted(texts: Iterable[str], pattern: str) -> Stamps:
    """By the directives of Python's strptime."""
    moments, pattern = [], pattern.replace("%F", "%Y-%m-%d").replace("%T", "%H:%M:%S")
    for index, text in enumerate(texts):
        try:
            moments.append(_parsed(text, pattern))
        except (ValueError, re.error):
            raise StampError(index, f"does not follow the time_format {pattern!r}") from None
    seconds = np.array([moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() for moment in moments])
    dated = re.search("%[djcx]", pattern) is not None
    return Stamps(seconds if dated else seconds % DAY, dated, moments[0].tzinfo is not None)


def _parsed(text: str, pattern: str) -> datetime:
    """Campbell's loggers write 01:30 as the number 130, and may end a day with 2400."""
    words, wanted, days = text.split(), pattern.split(), 0
    if len(words) != len(wanted):
        return datetime.strptime(text, pattern)
    for index, directives in enumerate(wanted):
        if directives in ("%H%M", "%H%M%S"):
            words[index] = words[index].zfill(len(directives))
            if words[index].rstrip("0") == "24":
                words[index], days = "0" * len(directives), 1
    return datetime.strptime(" ".join(words), pattern) + timedelta(days)
