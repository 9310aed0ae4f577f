"""The keys of a study that say how heat enters and leaves a part."""

from dataclasses import replace
from typing import Self

import numpy as np
from pydantic import model_validator

from lgf_fem.core.settings import Number, Positive, Section, setting
from lgf_fem.geometry.settings import Where
from lgf_fem.physics.loads import Load
from lgf_fem.physics.loads.base import AppliedLoad, LoadKind, LoadSite
from lgf_fem.physics.loads.weight import on_material

# In W/(m² K). Boiling and condensing stay below it.
MAX_FILM_COEFFICIENT = 5e5
ABSOLUTE_ZERO = -273.15


class Sink(Section):
    """What ties the temperature of a region to that of its surroundings."""

    temperature: Number | None = setting("A fixed temperature.")
    convection: Positive | None = setting("The film coefficient, where the part reaches this surface.")
    ambient: Number | None = setting("The temperature of the fluid.")

    @property
    def surroundings(self) -> float:
        return self.temperature or self.ambient or 0.0

    @model_validator(mode="after")
    def _has_one_kind(self) -> Self:
        if len(self.given("convection", "ambient")) == 1:
            raise ValueError("convection, the film coefficient, and ambient, its temperature, go together.")
        if len(self.given("temperature", "convection")) == 2:
            raise ValueError("give temperature or convection, and not both.")
        return self


class ThermalBoundary(Sink):
    where: Where = setting("The region.", ...)
    flux: Number | None = setting("Heat into the part for each area.")

    @property
    def load(self) -> Load | None:
        return None if self.flux is None else Load.model_construct(where=self.where, flux=self.flux)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.require_one("temperature", "flux", "convection")
        return self


def _heat_of_material(site: LoadSite, load: Load, key: str) -> AppliedLoad:
    return AppliedLoad() if load.where == [] else on_material(site, load, key, np.array([load.source]))


class _SourceInMaterial(Load):
    @property
    def kind(self) -> LoadKind:
        return replace(super().kind, apply=_heat_of_material, acts_on_void=False, acts_on_material=True)


class ThermalSource(Section):
    value: Number = setting("Heat for each volume of material.", ...)
    where: Where | None = setting("The heated region. Default: all.")

    @property
    def load(self) -> Load:
        return _SourceInMaterial.model_construct(where=self.where, source=self.value)


class Thermal(Section):
    reference: Number = setting("The temperature at which the part has no strain.", ...)
    boundaries: list[ThermalBoundary] = setting("The rest of the surface is insulated.", [])
    sources: list[ThermalSource] = setting("Heat that arises within the material.", [])
    case: str | None = setting("The load case in which the part is hot. Default: each.")

    @model_validator(mode="after")
    def _has_a_sink(self) -> Self:
        if all(boundary.flux is not None for boundary in self.boundaries):
            raise ValueError("nothing sets the temperature. Add to boundaries a temperature or a convection.")
        return self
