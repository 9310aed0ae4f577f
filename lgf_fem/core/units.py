"""The systems of units that a study can be in, and how a figure is shown to an engineer in any of them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

SystemName = Literal["mm-N", "SI", "none"]


@dataclass(frozen=True)
class Quantity:
    """It is shown in `symbol`, which is `size` of SI's units. Its powers are those of the metre and the kilogram."""

    symbol: str
    size: float = 1.0
    metres: int = 0
    kilograms: int = 0


# Heat is in watts in every system, and so has no power of the kilogram.
QUANTITIES = {
    "ratio": Quantity(""),
    "length": Quantity("mm", 1e-3, 1),
    "volume": Quantity("mm³", 1e-9, 3),
    "mass": Quantity("g", 1e-3, 0, 1),
    "density": Quantity("g/cm³", 1e3, -3, 1),
    "force": Quantity("N", 1.0, 1, 1),
    "moment": Quantity("N mm", 1e-3, 2, 1),
    "compliance": Quantity("N mm", 1e-3, 2, 1),
    "stress": Quantity("MPa", 1e6, -1, 1),
    "force per volume": Quantity("N/mm³", 1e9, -2, 1),
    "stiffness": Quantity("N/mm", 1e3, 0, 1),
    "acceleration": Quantity("m/s²", 1.0, 1),
    "frequency": Quantity("Hz"),
    "temperature": Quantity("°C"),
    "temperature rise": Quantity("K"),
    "film coefficient": Quantity("W/(m² K)", 1.0, -2),
    "expansion": Quantity("µm/(m K)", 1e-6),
    "heat": Quantity("W"),
    "heat per area": Quantity("W/mm²", 1e6, -2),
    "heat per volume": Quantity("W/mm³", 1e9, -3),
    "thermal compliance": Quantity("W K"),
    "conductivity": Quantity("W/(m K)", 1.0, -1),
}


def rounded(value: float, digits: int = 4) -> str:
    """Without an exponent, unless it would take many zeros."""
    if value and not 1e-4 <= abs(value) < 1e7:
        return f"{value:.{digits}g}"
    digits = max(digits, len(f"{abs(value):.0f}"))
    return np.format_float_positional(value + 0.0, digits, fractional=False, trim="-")


@dataclass(frozen=True)
class Units:
    """A system has the second, and units of length and mass of so many metres and kilograms, if those are known."""

    metre: float | None = None
    kilogram: float = 1.0

    @property
    def is_known(self) -> bool:
        return self.metre is not None

    def in_si(self, quantity: str) -> float:
        """The size of the system's own unit."""
        assert self.metre is not None
        return self.metre ** QUANTITIES[quantity].metres * self.kilogram ** QUANTITIES[quantity].kilograms

    def factor(self, quantity: str) -> float:
        """From a study's value to the one that is shown."""
        return self.in_si(quantity) / QUANTITIES[quantity].size if self.is_known else 1.0

    def symbol(self, quantity: str) -> str:
        return QUANTITIES[quantity].symbol if self.is_known else ""

    def spell(self, value: float | None, quantity: str, digits: int = 4) -> str:
        if value is None:
            return ""
        return f"{rounded(value * self.factor(quantity), digits)} {self.symbol(quantity)}".rstrip()

    def spell_all(self, values: list[float], quantity: str, digits: int = 4) -> str:
        """A point or a vector. A component that is only rounding beside the largest is 0."""
        noise, factor = 1e-9 * max(map(abs, values)), self.factor(quantity)
        components = ", ".join(rounded(factor * value * (abs(value) > noise), digits) for value in values)
        return f"({components}) {self.symbol(quantity)}".rstrip()


# By the value of `problem.units`.
SYSTEMS: dict[str | None, Units] = {"mm-N": Units(1e-3, 1e3), "SI": Units(1.0), "none": Units(), None: Units()}


def quantity_of(figure: str, *, is_thermal: bool) -> str:
    """Of a metric, a verified figure or the key of a limit, by the first word of its name that tells."""
    named = {"displacement": "length", "motion": "length", "energy": "compliance"}
    named["compliance"] = "thermal compliance" if is_thermal else "compliance"
    words = [] if figure.endswith("_fraction") and not figure.startswith("compliance") else figure.split("_")
    return next((named.get(word, word) for word in words if word in named or word in QUANTITIES), "ratio")
