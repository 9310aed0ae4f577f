"""The unit that a column of times states, wherever in its headings that stands."""

import re

from lgf_fem.core.errors import InputError
from lgf_fem.io.measurements.cells import SECONDS, canonical, plain
from lgf_fem.io.measurements.sheet import Sheet

# Units of a clock that have no fixed length, or none that is converted here. An m may be a minute or a month.
_OTHER_WORDS = re.compile(r"(wk|week|month|yr|year|tick|tenth|hundredth|thousandth|(deci|centi|kilo)(second)?)s?")
# These are units only where nothing else can stand. In a name, as in Sample time, they are words.
_OTHER_UNITS = re.compile(r"(w|a|y|m|sample|scan|frame|p|c|d)s?")
_MULTIPLE = re.compile(r"[\d./e^x*-]*\d(m?s|sec|min|h)")
# Such words say where the count begins, and not in what it counts.
_ORIGIN = re.compile(r"\b(of|since|from) (the )?(day|week|month|year)\b")
# Words that are run together, as in elapsedminutes or tmin.
_JOINED = re.compile(r"(?:elapsed|decimal|run|test|total|time|zeit)+(\w\w+)|t(ms|sec|min|hrs?)")


def plain_unit_of_time(sheet: Sheet, column: int) -> float | None:
    """From the brackets of a heading, a row of units, or a heading such as time_min or minutes.

    Such a unit is enough to make a column a clock.
    """
    *name, last = re.split(r"[\s_,.-]+", sheet.headings[column].strip())
    # A single letter alone is more likely a name.
    words = [*sheet.units(column), *[canonical(last)] * bool(name or len(last) > 3)]
    return next((SECONDS[word] for word in words if word in SECONDS), None)


def unit_of_clock(sheet: Sheet, column: int) -> float | None:
    """The seconds in a unit of the column that is the clock. One that is not converted, or is ambiguous, is refused."""
    units = sheet.units(column)
    found = {unit: SECONDS[unit] for unit in units if unit in SECONDS}
    others = [] if found else list(filter(_MULTIPLE.fullmatch, units))
    for heading in () if found else (*sheet.names_of(column), *sheet.captions_of(column)):
        words = _words(heading)
        others += filter(_OTHER_WORDS.fullmatch, words)
        for before, word in zip(["", *words], words, strict=False):
            # A single letter at the start is more likely a name.
            if word in SECONDS and (before or len(word) > 1):
                found[word] = SECONDS[word]
                others += [f"{before} {word}"] * (before[:1].isdecimal() and before != "1")
    if not found:
        others += filter(_OTHER_UNITS.fullmatch, units)
    location = sheet.location(sheet.header, column)
    if others:
        raise InputError(
            f"{location}: times in {others[0]!r} are not converted. Give them in one of ns, us, ms, s, min, h and d; "
            "or if that is the study's own unit, take it out of the heading."
        )
    if len(set(found.values())) > 1:
        raise InputError(f"{location}: its times may be in {' or '.join(found)}. Leave one unit in its heading.")
    return next(iter(found.values()), None)


def _words(heading: str) -> list[str]:
    """In lower case; split also where a capital begins one, as in ElapsedMinutes."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})|['\u2019]s\b", " ", plain(heading)).casefold()
    # The digit in t2_min numbers a channel, and that in t_10min is a factor.
    text = " ".join(re.findall(r"[^\W\d_]+\d*|\d+(?:[.,/]\d+)?", spaced))
    text = re.sub(r"\b(m|u|\u03bc|n|milli|micro|nano) (s|sec|seconds?)\b", r"\1\2", _ORIGIN.sub("", text))
    words = [word if word[0].isdecimal() else word.rstrip("0123456789") for word in text.split()]
    return [joined[1] or joined[2] if (joined := _JOINED.fullmatch(word)) else word for word in words]
