"""The `[problem]` tables of heat and radiation studies."""

from typing import Annotated, Any, Self

from pydantic import Discriminator, Field, Tag, model_validator

from lgf_fem.core.names import require_unlike
from lgf_fem.core.settings import NonNegative, Positive, Range, Section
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
    where: Where
    temperature: Signal | None = None
    flux: MaybeUnknown | None = None
    convection: MaybeUnknown | None = None
    ambient: Signal | None = None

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
    value: MaybeUnknown
    where: Where | None = None


class Sides(Section):
    """The surface of a rod or a plate that its mesh leaves out."""

    convection: MaybeUnknown
    ambient: Signal
    diameter: Positive | None = None
    thickness: Positive | None = None
    area_per_volume: Positive | None = None
    where: Where | None = None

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

    temperatures: Knots
    values: list[Positive] | None = None
    start: Positive | None = None
    bounds: Range | None = None
    true: list[Positive] | None = None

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


def unknown_signals(
    boundaries: list[Boundary], sources: list[HeatSource], sides: Sides | None = None
) -> dict[str, tuple[str, UnknownSignal]]:
    """By key, the name in the results and the table."""
    signals = [
        (f"boundaries[{index}].{kind}", kind, index, getattr(boundary, kind))
        for index, boundary in enumerate(boundaries)
        for kind in ("flux", "convection")
    ]
    signals += [(f"sources[{index}].value", "source", index, source.value) for index, source in enumerate(sources)]
    return {
        f"problem.{key}": (f"{kind}_{signal.name or label}", signal)
        for key, kind, label, signal in [
            *signals,
            ("sides.convection", "convection", "sides", sides and sides.convection),
        ]
        if isinstance(signal, UnknownSignal)
    }


class Heat(Inversion):
    conductivity: Conductivity
    capacity: Capacity | None = None
    initial: (
        Annotated[
            Annotated[InSpace, Tag("<field>")] | Annotated[str, Tag("<steady>")],
            Discriminator(lambda value: "<steady>" if value == "steady" else "<field>"),
        ]
        | None
    ) = None
    boundaries: list[Boundary] = Field(default_factory=list)
    sources: list[HeatSource] = Field(default_factory=list)
    sides: Sides | None = None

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
    conductivity: Material
    power: Annotated[float, Field(ge=1, le=5)] = 2.0
    emissivity: NonNegative = 0.0
    boundaries: list[Boundary] = Field(default_factory=list)
    sources: list[HeatSource] = Field(default_factory=list)
    initial: InSpace | None = None
    modes: Annotated[int, Field(ge=1, le=1000)] | None = None
    seed: Annotated[int, Field(ge=0)] = 0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if unknown_signals(self.boundaries, self.sources):
            raise ValueError("only a heat study can have an unknown flux, convection or source.")
        if self.modes is not None and (self.boundaries or self.initial is not None):
            raise ValueError("sine modes start at random and are 0 on the sides: leave out boundaries and initial.")
        return self
