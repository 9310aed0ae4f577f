"""Puts the columns of all of a study's files in the study's units, or refuses them."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lgf_fem.core.errors import InputError, suggest, within
from lgf_fem.io.measurements import units
from lgf_fem.io.measurements.log import Log
from lgf_fem.io.measurements.settings import Column, Measurements
from lgf_fem.io.measurements.units import Quantity, Unit
from lgf_fem.problems.inverse.settings import Inversion

# By the last word of a signal's key.
_QUANTITIES: dict[str, Quantity] = {"flux": "flux", "convection": "convection", "value": "source"}
# The first readings are in the other one of Celsius and kelvin if they lie 273 from the start, within this much.
OFFSET_TOLERANCE = 25.0


@dataclass(frozen=True)
class ColumnUse:
    """A log as the study's `key` reads it. Each of its columns has a name and a quantity."""

    key: str
    table: Measurements | Column
    log: Log
    names: list[str]
    quantities: list[Quantity]

    @property
    def label(self) -> str:
        return f"{self.key}: {self.table.file}"


def quantity_of(settings: Inversion, key: str) -> Quantity:
    word = key.removesuffix(".true").rpartition(".")[2]
    return "pressure" if settings.kind == "wave" else _QUANTITIES.get(word, "temperature")


def convert_units(settings: Inversion, uses: list[ColumnUse]) -> None:
    """Changes the values of each log. A column with a `scale` is multiplied by it, and its unit is not checked."""
    targets = {use.table.convert_to for use in uses if use.table.convert_to}
    if len(targets) > 1:
        raise InputError(f"convert_to is {' and '.join(sorted(targets))}, and a study has one scale of temperature.")
    target, temperatures = next(iter(targets), None), list[Unit]()
    for use in uses:
        with within(use.label):
            stated = _apply_scales(use)
            # An estimated source takes up any unit that the sensors share.
            for column, unit in () if getattr(settings, "estimate", None) else stated.items():
                units.require_si(unit, use.quantities[column])
            if settings.kind == "wave":
                units.require_alike(list(stated.values()))
        for column, unit in stated.items():
            if unit.scale is None or use.quantities[column] != "temperature":
                continue
            temperatures.append(replace(unit, location=f"{Path(use.table.file).name}: {unit.location}"))
            if target not in (None, unit.scale):
                values = use.log.values
                values[:, column] = units.convert_temperatures(values[:, column], unit.scale, str(target))
                use.log.remarks.append(f"{unit.location} is converted from {unit.scale} to {target}.")
    if target is None:
        units.require_one_scale(temperatures)
        if temperatures and isinstance(uses[0].table, Measurements):
            _require_scale_of_start(settings, uses[0], temperatures[0])


def _apply_scales(use: ColumnUse) -> dict[int, Unit]:
    """Returns, by column, the unit of each that has one and no scale."""
    scale = use.table.scale
    factors = scale if isinstance(scale, dict) else {} if scale is None else dict.fromkeys(use.names, scale)
    known = list(dict.fromkeys([*use.names, *use.quantities]))
    if strays := [name for name in factors if name not in known]:
        raise InputError(f"scale: there is no sensor or kind {strays[0]!r}. {suggest(strays[0], known[:40], 'names')}")
    stated = {}
    for column, (name, quantity) in enumerate(zip(use.names, use.quantities, strict=True)):
        if (factor := factors.get(name, factors.get(quantity))) is not None:
            use.log.values[:, column] *= factor
        elif name in use.log.units:
            stated[column] = use.log.units[name]
    return stated


def _require_scale_of_start(settings: Inversion, use: ColumnUse, unit: Unit) -> None:
    """An unknown flux could make up for a start that is 273 degrees off."""
    initial, log = getattr(settings, "initial", None), use.log
    first = log.values[np.argmin(log.clock.values), np.array(use.quantities) == "temperature"]
    if not isinstance(initial, float) or not len(first := first[~np.isnan(first)]):
        return
    other = "C" if unit.scale == "K" else "K"
    if np.all(np.abs(units.convert_temperatures(first, str(unit.scale), other) - initial) < OFFSET_TOLERANCE):
        raise InputError(
            f"{unit.location} is in {unit.scale}, and the readings begin at {first[0]:g}, so problem.initial = "
            f"{initial:g} seems to be in {other}. Set measurements.convert_to to the study's own scale: 'C' or 'K'."
        )
