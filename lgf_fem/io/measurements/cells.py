"""What one cell of a log says: a name, a unit, a number, or that there is no reading."""

import re
import unicodedata
from collections.abc import Collection

# Without a reading. Loggers write the second kind when a channel is open or out of range.
EMPTY = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--"}
_FAULT = re.compile(
    r"[+-]?(inf(inity)?|1\.#(inf|qnan|ind)\d*|nan|o\.?l|over|under|(over|under) ?(range|flow|load)|ovld|ovf|open"
    r"|\d([.,]\d*)?e\+?[1-3]\d\d"
    r"|#\S+[!?]|#[a-z/]{2,3}"
    r"|burn ?out|err(or)?|missing|invalid|no data|n\.a\.|\?+|\*{2,}|-{3,}|\+{3,}|[\u2013\u2014])"
)
_PLAIN = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_GROUPED = {
    decimal: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}([{group} ][0-9]{{3}})+(\{decimal}[0-9]*)?")
    for decimal, group in ((".", ",'\u2019"), (",", ".'\u2019"))
}
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\]|/.*)\s*$")
_WORDS_OF_TIME = {
    1e-9: "ns nsec nanosecond nanoseconds",
    1e-6: "us \u03bcs usec microsecond microseconds",
    1e-3: "ms msec millis millisecond milliseconds",
    1.0: "s sec secs second seconds sek sekunden secondes secondi segundos",
    60.0: "min mins minute minutes minuten minuti minutos",
    3600.0: "h hr hrs hour hours std stunden heures horas",
    86400.0: "d day days tage jours dias d\u00edas",
}
# The seconds in each unit.
SECONDS = {word: seconds for seconds, words in _WORDS_OF_TIME.items() for word in words.split()}
# A degree sign may be typed as a star, an apostrophe or a ring, and gains an Â where UTF-8 was read as Latin-1.
_DEGREES = re.compile(r"(?:â?[°o]|[*'\u030a]|deg(?:rees?)?\.?|grad)?(c|f|k|celsius|fahrenheit|kelvin)")


class Numeric(str):
    """A workbook's cell that holds a number, as Python spells it. No decimal mark applies to it."""


class Unsaved(Numeric):
    """A workbook's formula that no spreadsheet has computed yet."""


def plain(text: str) -> str:
    """Without full-width brackets, superscripts and the like."""
    return unicodedata.normalize("NFKC", text)


def canonical(name: str) -> str:
    """Names are the same if only letter case, spaces and underscores tell them apart."""
    return re.sub(r"[\s_\u200b]", "", plain(name).casefold())


def without_unit(heading: str) -> str:
    return _UNIT.sub("", plain(heading).strip().lstrip("#%'"))


def match(heading: str, known: Collection[str]) -> str | None:
    """The canonical name that a heading stands for, with or without a unit such as (K) after it."""
    spellings = (heading.strip().lstrip("#%'"), without_unit(heading))
    return next((name for name in map(canonical, spellings) if name in known), None)


def unit_in(heading: str) -> str:
    """Canonical, from brackets or after a stroke; empty if there is none."""
    found = _UNIT.search(plain(heading))
    return canonical(found[1]).strip("()[]/.") if found else ""


def temperature_scale(unit: str) -> str | None:
    """C, F or K."""
    found = _DEGREES.fullmatch(unit)
    return found[1][0].upper() if found else None


def is_fault(text: str) -> bool:
    return _FAULT.fullmatch(text.lower()) is not None


def number(text: str, decimal: str) -> float | None:
    if isinstance(text, Numeric):
        decimal = "."
    if not text.isascii():
        text = re.sub("[\u00a0\u202f]", " ", text.replace("\u2212", "-"))
    if text[1:2] == " " and text[0] in "+-":
        text = text[0] + text[1:].lstrip()
    if len(text) > 4 and _GROUPED[decimal].fullmatch(text):
        text = re.sub(rf"[^0-9+\-{decimal}]", "", text)
    if decimal == ",":
        text = "?" if "." in text else text.replace(",", ".")
    return value if _PLAIN.fullmatch(text) and abs(value := float(text)) < 1e100 else None


def is_number(text: str) -> bool:
    return number(text, ".") is not None or number(text, ",") is not None
