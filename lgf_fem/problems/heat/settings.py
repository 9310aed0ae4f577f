"""The `[problem]` tables of heat and radiation studies."""

from typing import Annotated, Any, Self

from pydantic import Discriminator, Tag, model_validator

from lgf_fem.core.names import require_unlike
from lgf_fem.core.settings import NonNegative, Positive, Range, Section, setting
from lgf_fem.geometry.settings import Where
from lgf_fem.problems.base import ProblemSettings
from lgf_fem.problems.inverse.settings import (
    InSpace,
    Inversion,
    Knots,
    Material,
    MaybeUnknown,
    Signal,
    Unknown,
    UnknownSignal,
    keys_of,
)


class Boundary(Section):
    where: Where = setting("The part of the surface.", ...)
    temperature: Signal | None = setting("A prescribed temperature: a signal.")
    flux: MaybeUnknown | None = setting("Heat into the body for each area: a signal or an unknown.")
    convection: MaybeUnknown | None = setting("The film coefficient: a signal or an unknown. It needs `ambient`.")
    ambient: Signal | None = setting("The fluid's temperature: a signal.")

    @model_validator(mode="before")
    @classmethod
    def _may_be_unknown(cls, table: Any) -> Any:
        for key in ("temperature", "ambient") if isinstance(table, dict) else ():
            if isinstance(table.get(key), dict) and "start" in table[key]:
                raise ValueError(f"{key} cannot be unknown; a flux or a convection can.")
        return table

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.require_one("temperature", "flux", "convection")
        if len(self.given("convection", "ambient")) == 1:
            raise ValueError("convection, the film coefficient, and ambient, its temperature, go together.")
        return self


class HeatSource(Section):
    value: MaybeUnknown = setting("Heat for each volume: a signal or an unknown.", ...)
    where: Where | None = setting("The heated cells. Default: all.")


class Sides(Section):
    """The surface of a rod or a plate that its mesh leaves out."""

    convection: MaybeUnknown = setting("The film coefficient: a signal or an unknown.", ...)
    ambient: Signal = setting("The fluid's temperature: a signal.", ...)
    diameter: Positive | None = setting("Of a round rod in 1D. Give this, `thickness` or `area_per_volume`.")
    thickness: Positive | None = setting("Of a plate or a strip that loses heat from both faces.")
    area_per_volume: Positive | None = setting("The perimeter over the cross-section.")
    where: Where | None = setting("The cells that lose heat. Default: all.")

    @property
    def area(self) -> float:
        """For each volume. A plate loses heat from both faces."""
        return self.area_per_volume or (4 / self.diameter if self.diameter else 2 / (self.thickness or 1))

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.require_one("diameter", "thickness", "area_per_volume")
        return self


class ByTemperature(Section):
    """A conductivity that is linear between some temperatures, and constant beyond. With `start` it is unknown."""

    temperatures: Knots = setting("The knots of the curve, rising.", ...)
    values: list[Positive] | None = setting("The known conductivity at each.")
    start: Positive | None = setting("In place of `values`: the first guess of one unknown at each.")
    bounds: Range | None = setting("`[low, high]` for the unknowns.")
    true: list[Positive] | None = setting("The conductivity at each, for `lgf simulate`.")

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.require_one("values", "start")
        for key in self.given("values", "true"):
            if len(getattr(self, key)) != len(self.temperatures):
                raise ValueError(f"{key} needs one number for each of the {len(self.temperatures)} temperatures.")
        if self.start is None and (keys := self.given("bounds", "true")):
            raise ValueError(f"{keys[0]} belongs to an unknown, which has a start in place of values.")
        if self.bounds and self.start and not 0 < self.bounds[0] <= self.start <= self.bounds[1] > self.bounds[0]:
            raise ValueError("the bounds must be positive and differ, and start must lie within them.")
        return self


def _property_form(value: Any) -> str:
    if not isinstance(value, dict | Section) or keys_of(value) & {"value", "file"}:
        return "<known>"
    return "<curve>" if "temperatures" in keys_of(value) else "<unknown>"


_Known = Annotated[Material, Tag("<known>")]
_Unknown = Annotated[Unknown, Tag("<unknown>")]
Conductivity = Annotated[_Known | _Unknown | Annotated[ByTemperature, Tag("<curve>")], Discriminator(_property_form)]
Capacity = Annotated[
    _Known | _Unknown,
    Discriminator(_property_form, custom_error_type="form", custom_error_message="It cannot depend on the temperature"),
]
Initial = Annotated[
    Annotated[InSpace, Tag("<field>")] | Annotated[str, Tag("<steady>")],
    Discriminator(lambda value: "<steady>" if value == "steady" else "<field>"),
]


def unknown_signals(
    boundaries: list[Boundary], sources: list[HeatSource], sides: Sides | None = None
) -> dict[str, tuple[str, UnknownSignal]]:
    """By key, the name in the results and the table."""
    signals: list[tuple[str, str, int | str, Any]] = [
        (f"boundaries[{index}].{kind}", kind, index, getattr(boundary, kind))
        for index, boundary in enumerate(boundaries)
        for kind in ("flux", "convection")
    ]
    signals += [(f"sources[{index}].value", "source", index, source.value) for index, source in enumerate(sources)]
    signals.append(("sides.convection", "convection", "sides", sides and sides.convection))
    return {
        f"problem.{key}": (f"{kind}_{signal.name or label}", signal)
        for key, kind, label, signal in signals
        if isinstance(signal, UnknownSignal)
    }


class Heat(Inversion):
    conductivity: Conductivity = setting("A material, an unknown field, or a function of temperature.", ...)
    capacity: Capacity | None = setting("Density times specific heat: a material or an unknown. `time` needs it.")
    initial: Initial | None = setting("A number, a formula, or `steady`. Default: 0, if the first readings agree.")
    boundaries: list[Boundary] = setting("The rest of the surface is insulated.", [])
    sources: list[HeatSource] = setting("Heat that arises within the body.", [])
    sides: Sides | None = setting("Losses from the surface that the mesh of a rod or a plate leaves out.")

    @property
    def signals(self) -> dict[str, tuple[str, UnknownSignal]]:
        return unknown_signals(self.boundaries, self.sources, self.sides)

    @property
    def unknowns(self) -> dict[str, Any]:
        materials = {"problem.conductivity": self.conductivity, "problem.capacity": self.capacity}
        found = {key: one for key, one in materials.items() if getattr(one, "start", None) is not None}
        return found | {key: signal for key, (_, signal) in self.signals.items()}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.time is None and (keys := self.given("capacity", "initial")):
            raise ValueError(f"{keys[0]} belongs to a transient problem. Add time = {{ end = ... }}.")
        names = [name for name, _ in self.signals.values()]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"two unknowns would both be called {twice[0]}. Give them different names.")
        require_unlike(names, "the unknowns")
        if self.time is None and any(signal.knots for _, signal in self.signals.values()):
            raise ValueError("knots belong to a transient problem. Add time = { end = ... }.")
        return self


class Radiation(ProblemSettings):
    conductivity: Material = setting("A known material.", ...)
    power: float = setting("The exponent of grad u . grad u in the energy.", 2.0, ge=1, le=5)
    emissivity: NonNegative = setting("The factor of u⁵ / 5 in the energy.", 0.0)
    boundaries: list[Boundary] = setting("As for heat, and all known.", [])
    sources: list[HeatSource] = setting("As for heat, and all known.", [])
    initial: InSpace | None = setting("The first guess. Default: a scaled solution of the linear problem.")
    modes: int | None = setting("On a box: restricts u to this many sine modes along each axis.", ge=1, le=1000)
    seed: int = setting("The seed of the modes' random start.", 0, ge=0)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if unknown_signals(self.boundaries, self.sources):
            raise ValueError("only a heat study can have an unknown flux, convection or source.")
        if self.modes is not None and (self.boundaries or self.initial is not None):
            raise ValueError("sine modes start at random and are 0 on the sides: leave out boundaries and initial.")
        return self
