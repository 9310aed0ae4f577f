"""The `material` of a study: by value, or by a name from the library; and whether its values fit the study's units."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import field_validator

from lgf_fem.core.errors import suggest
from lgf_fem.core.settings import NonNegative, Number, Positive, Section, Shorthand, setting
from lgf_fem.core.units import Units
from lgf_fem.physics.library import LIBRARY, PROPERTIES

# In MPa, g/cm³ and W/(m K): what solids have, from gels and foams to diamond and osmium.
MODULI = (0.01, 1.3e6)
DENSITIES = (0.01, 25.0)
CONDUCTIVITIES = (0.005, 3000.0)
# For each kelvin.
MAX_EXPANSION = 2e-3
# No solid carries sound faster, in m/s.
MAX_SOUND_SPEED = 20_000.0
# A solid that is softer than this many MPa is a rubber or soft plastic, with a high Poisson's ratio; or a light foam.
SOFT = 450.0
MIN_POISSON_OF_SOFT = 0.42
MAX_DENSITY_OF_FOAM = 0.6
MAX_DENSITY_OF_SOFT = 2.4
# The range of a strength over the modulus.
YIELD_STRAINS = (2e-5, 0.5)
_WAY_OUT = 'For a study in other units, write units = "none".'


class Material(Section):
    name: str | None = setting(
        "One from the library, which needs `units`. Values that are given replace its own.",
        json_schema_extra={"examples": list(LIBRARY)},
    )
    young: Positive = setting("Young's modulus.", 1.0)
    poisson: float = setting("Poisson's ratio.", 0.3, gt=-1, lt=0.5)
    plane: Literal["stress", "strain"] = setting("In 2D: plane stress or plane strain.", "stress")
    thickness: Positive = setting("The thickness of a 2D part.", 1.0)
    conductivity: Positive = setting("The thermal conductivity.", 1.0)
    density: NonNegative | None = setting("Mass for each volume. A frequency and an `acceleration` need it.")
    yield_strength: Positive | None = setting("The stress that a safety factor is measured against.")
    expansion: Number | None = setting("The thermal strain for each kelvin.")
    contrast: float | None = setting("E_min / E_0, void over solid. Default: 1e-9, for heat 1e-3.", ge=1e-12, lt=1)

    @field_validator("name")
    @classmethod
    def _known(cls, name: str) -> str:
        if (usual := name.lower().replace("aluminum", "aluminium")) not in LIBRARY:
            raise ValueError(f"the library has no material {name!r:.60}. {suggest(usual, LIBRARY, 'materials')}")
        return usual

    def completed(self, units: Units, *, conducts: bool) -> Self:
        """With the library's values for those that are not given."""
        if self.name is not None and not units.is_known:
            raise ValueError(f'material \'{self.name}\' needs to know the study\'s units. Add units = "mm-N" or "SI".')
        values = {} if self.name is None else LIBRARY[self.name].in_units(units)
        values |= {key: getattr(self, key) for key in self.model_fields_set}
        if conducts and units.is_known and "conductivity" not in values:
            source = f"which the library lacks for '{self.name}'" if self.name else "or a material from the library"
            raise ValueError(f"a solved temperature needs material.conductivity, {source}.")
        return self.model_copy(update=values)

    def misfits(self, units: Units, *, conducts: bool) -> Iterator[str]:
        """What shows that a value is in other units, such as GPa or kg/m³. A modulus of 1 stands for any."""
        young, density = self.young * units.factor("stress"), (self.density or 0.0) * units.factor("density")
        is_foam = 0 < density < MAX_DENSITY_OF_FOAM
        if density and not DENSITIES[0] <= density <= DENSITIES[1]:
            yield self._misfit("density", units, "which no solid has")
        if abs(self.expansion or 0.0) > MAX_EXPANSION:
            yield self._misfit("expansion", units, "which no solid has")
        if conducts and not CONDUCTIVITIES[0] <= self.conductivity * units.factor("conductivity") <= CONDUCTIVITIES[1]:
            yield self._misfit("conductivity", units, "which no solid has")
        if self.young == 1:
            return
        if not MODULI[0] <= young <= MODULI[1]:
            yield self._misfit("young", units, "which no solid has")
        if young < SOFT and not is_foam and (self.poisson < MIN_POISSON_OF_SOFT or density > MAX_DENSITY_OF_SOFT):
            text = f"which fits only a light foam, or a rubber with a Poisson's ratio of {MIN_POISSON_OF_SOFT} or more"
            yield self._misfit("young", units, text)
        if density and (1e3 * young / density) ** 0.5 > MAX_SOUND_SPEED:
            yield self._misfit("density", units, "which is too light for any solid of this modulus")
        if self.yield_strength and not YIELD_STRAINS[0] < self.yield_strength / self.young < YIELD_STRAINS[1]:
            yield self._misfit("yield_strength", units, f"against a modulus of {units.spell(self.young, 'stress')}")

    def _misfit(self, key: str, units: Units, why: str) -> str:
        value, of_steel = getattr(self, key), LIBRARY["steel-s235"].in_units(units)[key]
        found = f"material.{key} = {value:g} is {units.spell(value, PROPERTIES[key])} in these units, {why}"
        return f"{found}. Mild steel has {of_steel:g}. {_WAY_OUT}"


def is_placeholder(table: Any) -> bool:
    """Whether a study's `material` has no real stiffness or conductivity, so that its figures could have no units."""
    return isinstance(table, dict) and all(table.get(key, 1) == 1 for key in ("name", "young", "conductivity"))


def _as_table(value: Any) -> Any:
    return {"name": value} if isinstance(value, str) else value


NamedMaterial = Annotated[Material, Shorthand(_as_table, {"type": "string", "examples": list(LIBRARY)})]
