"""Compares the unit that a file states for a column with the quantity that the study reads from it.

A study has no units of its own. So a column in SI units is taken as it stands, temperatures are converted to the scale
that the study names, and any other unit needs the study's factor.
"""

import re
from dataclasses import dataclass
from typing import Literal

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array
from lgf_fem.io.measurements.cells import canonical, temperature_scale
from lgf_fem.io.measurements.sheet import Sheet

type Quantity = Literal["temperature", "flux", "convection", "source", "pressure"]

# For each scale: the kelvins in one of its degrees, and its zero in kelvins.
_SCALES = {"K": (1.0, 0.0), "C": (1.0, 273.15), "F": (5 / 9, 459.67 * 5 / 9)}
_SI_NAMES = {"flux": "W/m2", "convection": "W/(m2 K)", "source": "W/m3", "pressure": "Pa"}
# As `_normalized` spells them.
_SI_SPELLINGS = {
    "flux": r"w(/m2|m-2|/sqm)",
    "convection": r"w(/m2/?[kc]|m-2[kc]-1|/[kc]/?m2)",
    "source": r"w(/m3|m-3)",
    "pressure": r"pa|pascals?|v|volts?",
}
# Brackets and the rows under the names also hold positions and serial numbers, so a unit is known by its symbols.
# This is an optional factor and one symbol, in lower case, such as 10^3kw, mbar or degc.
_SYMBOL = (
    r"(?:[\dx\u00d7./e^-]*\d)?"
    r"(?:(?:[kmhg\u03bcu]|kilo|milli|micro|mega)?(?:wh?|watts?|v|volts?|pa|pascals?|bar|ohms?|\u03c9|btu|cal|j(?=[/m]))"
    r"|[km]j|m[ak]|psi[ag]?|amps?|counts?|adc|raw|%|rankine|(?:°|deg(?:rees?)?)[a-z]{1,2})"
)
# A symbol, and any that divide or multiply it, such as kw/m2.
_UNIT = re.compile(
    _SYMBOL
    + r"(?:(?!\d)(?:[/*\u00b7\u22c5.^()\d\u2212\u00d7x-]|per|sq|[mc]?m|meters?|metres?|ft|in|hr?|s|min|d|deg|[°kcf])+)?"
)
# In a label, whatever follows a symbol and a stroke is a unit too, as in MJ/m2/day. But w/ and w/o are words.
_QUOTIENT = re.compile(_SYMBOL + "/.+")
_WITH = re.compile(r"w/(\s|o\b)", re.IGNORECASE)
# A displacement or a speed, which a wave's sensor may give. With a number before it, a length is a sensor's position.
_MOTION = re.compile(r"[n\u03bcum]m|[n\u03bcumc]?m/s(\^?2)?")
# The end of a name is more often a word, as in T_cal or T_F. There a unit has a stroke or a power, or is spelt just so.
_SURE_ENDING = re.compile(r".*[/^°\u02da2].*|\*[CFK]|[kmM\u03bc\u00b5u](W|V|Pa)|(?i:deg.*|celsius|fahrenheit|kelvin)")


@dataclass(frozen=True)
class Unit:
    """Of the column at `location`. `spelling` is the file's."""

    spelling: str
    location: str

    @property
    def scale(self) -> str | None:
        return temperature_scale(canonical(self.spelling))


def unit_of(sheet: Sheet, column: int) -> Unit | None:
    """From where its format keeps the unit, from its labels, or from the end of its name, as in q_kW_m2 or Temp °F."""
    labels = sheet.labels(column)
    texts = [*labels, *(text for heading in sheet.names_of(column) for text in _endings(heading))]
    known = (text for text in texts if _is_unit(canonical(text)) or (text in labels and _is_quotient(text)))
    spelling = sheet.declared_unit(column) or next(known, None)
    return Unit(spelling, sheet.location(sheet.header, column)) if spelling else None


def _endings(heading: str) -> list[str]:
    name = re.split(r"[(\[]", heading)[0].strip()
    endings = (name[gap.end() :].replace("_m", "/m") for gap in re.finditer(r"^|[\s_,]+|(?=°)", name))
    return [*filter(_SURE_ENDING.fullmatch, endings), name.partition("/")[2]]


def _is_unit(text: str) -> bool:
    return bool(temperature_scale(text) or _UNIT.fullmatch(text) or _MOTION.fullmatch(text))


def _is_quotient(label: str) -> bool:
    return bool(_QUOTIENT.fullmatch(canonical(label)) and not _WITH.match(label))


def _normalized(spelling: str) -> str:
    """One spelling for comparisons: "Watts per m^2" becomes "w/m2". The â is left by UTF-8 read as Latin-1."""
    plain = re.sub(r"[*\u00b7\u22c5.^()°â\u030a]|deg", "", canonical(spelling))
    plain = plain.replace("\u2212", "-").replace("per", "/")
    return re.sub("meters?|metres?", "m", re.sub("watts?", "w", plain))


def require_si(unit: Unit, quantity: Quantity) -> None:
    is_si = (
        unit.scale if quantity == "temperature" else re.fullmatch(_SI_SPELLINGS[quantity], _normalized(unit.spelling))
    )
    if not is_si:
        usual = _SI_NAMES.get(quantity, "C, K or F")
        advice = "Set scale to the factor that gives the study's own unit, be that 1."
        raise InputError(f"{unit.location} is in {unit.spelling}, and not in {usual}. {advice}")


def require_alike(units: list[Unit]) -> None:
    """One estimated gain takes up the sensors' unit only if they share it."""
    for unit in units:
        if _normalized(unit.spelling) != _normalized(units[0].spelling):
            conflict = f"{unit.location} is in {unit.spelling}, and {units[0].location} in {units[0].spelling}"
            raise InputError(f"{conflict}. Set scale, by sensor, to the factors that give them one unit.")


def require_one_scale(units: list[Unit]) -> None:
    """For a study that does not name its scale: it is taken to be that of its columns, if that is Celsius or kelvin."""
    advice = "Set convert_to in the file's table to the scale of the study's own temperatures: 'C', 'K' or 'F'."
    for unit in units:
        if unit.scale != units[0].scale:
            raise InputError(
                f"{unit.location} is in {unit.scale}, and {units[0].location} in {units[0].scale}. {advice}"
            )
    if units and units[0].scale == "F":
        raise InputError(f"{units[0].location} is in F. {advice}")


def convert_temperatures(values: Array, source: str, target: str) -> Array:
    (degree, zero), (target_degree, target_zero) = _SCALES[source], _SCALES[target]
    return values if source == target else (values * degree + zero - target_zero) / target_degree
