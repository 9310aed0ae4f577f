"""The keys of a study that say what a part is made of, how it is held, and what loads it."""

from typing import Any, Literal, Self

from pydantic import model_validator

from lgf_fem.core.errors import suggest
from lgf_fem.core.names import require_unlike
from lgf_fem.core.settings import NonNegative, Positive, Section, Vector, setting
from lgf_fem.core.units import SYSTEMS, SystemName, Units
from lgf_fem.geometry.settings import DesignSpaceSettings, Where
from lgf_fem.physics.loads import Load
from lgf_fem.physics.material import Material, NamedMaterial
from lgf_fem.physics.thermal import ABSOLUTE_ZERO, MAX_FILM_COEFFICIENT, Sink, Thermal


class Support(Sink):
    where: Where = setting("The nodes that are held. In conduction their `temperature` is 0 by default.", ...)
    components: str | None = setting("The axes that are held, such as `xz`. Default: all.", pattern="^[xyzXYZ]{1,3}$")
    displacement: Vector | None = setting("Prescribes the held components, in every load case.")
    kind: Literal["fixed", "frictionless", "pinned"] | None = setting(
        "`fixed` by default. `frictionless` holds faces along their normals; `pinned` lets a cylinder only turn."
    )

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.kind not in (None, "fixed") and (extra := self.given("components", "displacement")):
            raise ValueError(f"a {self.kind} support takes its directions from its faces. Leave out {extra[0]}.")
        return self


class Mass(Section):
    where: Where = setting("The region that it is spread over, like a force.", ...)
    mass: Positive = setting("The total. It counts under an `acceleration`, and in every frequency.", ...)


class Spring(Section):
    where: Where = setting("The region that is tied to the ground.", ...)
    stiffness: list[NonNegative] = setting("The total along each axis.", ..., min_length=2, max_length=3)


class Port(Section):
    where: Where = setting("The region whose mean motion counts.", ...)
    direction: Vector = setting("The direction in which it should move.", ...)


class Structure(DesignSpaceSettings):
    units: SystemName | None = setting(
        "`mm-N` has millimetres, newtons, megapascals and tonnes. It is the default for STEP and IGES without `scale`."
    )
    material: NamedMaterial = setting("The solid material, or the name of one from the library.", Material())
    supports: list[Support] = setting("Where the part is held.", [])
    loads: list[Load] = setting("Forces or heat, in one or more load cases.", [])
    masses: list[Mass] = setting("Masses that the part carries.", [])
    springs: list[Spring] = setting("Springs to the ground.", [])
    inertia_relief: bool = setting("Whether the part flies free, so that its own inertia balances the loads.", False)
    thermal: Thermal | None = setting("A temperature that is solved for on the design, and strains it.")
    output: Port | None = setting("The motion that a mechanism maximizes. `springs` or `constraints` must bound it.")
    case_weights: dict[str, Positive] = setting("The weight of each load case in the objective. Default: 1.", {})
    held_in_plane: bool = setting("Whether a sheet is held against vibrating or buckling out of plane.", False)
    held_on_symmetry: bool = setting("Whether the part is held against crossing its planes of `symmetry`.", False)

    @property
    def cases(self) -> list[str]:
        """There is none if the part only vibrates."""
        tables: list[Load | Thermal] = [*self.loads, *filter(None, [self.thermal])]
        named = list(dict.fromkeys(table.case for table in tables if table.case is not None))
        return named or [""] * bool(tables or self.is_displaced)

    @property
    def is_displaced(self) -> bool:
        """Whether the supports drive the state, by a motion or by temperatures that differ."""
        is_moved = any(any(support.displacement or ()) for support in self.supports)
        return is_moved or len({support.surroundings for support in self.supports}) > 1

    @property
    def is_heated(self) -> bool:
        """Whether the part has a strain from heat."""
        return self.thermal is not None or any(load.kind.heats for load in self.loads)

    @property
    def datum(self) -> float:
        """The temperature of the coolest surroundings, from which a solved one counts."""
        sinks = self.supports if self.thermal is None else [one for one in self.thermal.boundaries if one.flux is None]
        return min((sink.surroundings for sink in sinks), default=0.0)

    @property
    def conduction(self) -> "Structure | None":
        """What `thermal` stands for."""
        return None if self.thermal is None else _ThermalField.of(self, self.thermal)

    def key(self, table: Literal["supports", "loads"], index: int | None = None) -> str:
        """For messages."""
        return f"problem.{table}" + f"[{index}]" * (index is not None)

    @property
    def is_thermal(self) -> bool:
        """Whether the state is a temperature, and not a displacement."""
        return bool(self.loads) and self.loads[0].kind.is_thermal

    @property
    def thickness(self) -> float:
        return self.material.thickness

    @property
    def unit_system(self) -> Units:
        return SYSTEMS[self.units]

    @model_validator(mode="after")
    def _with_whole_material(self) -> Self:
        units, conducts = self.unit_system, self.is_thermal or self.thermal is not None
        material = self.material.completed(units, conducts=conducts)
        if units.is_known and (misfit := next(material.misfits(units, conducts=conducts), None)):
            raise ValueError(misfit)
        if self.is_heated and not self.is_thermal and material.expansion is None:
            raise ValueError("a part that gets warm needs material.expansion, its strain for each kelvin.")
        return self.with_values(material=material)

    @model_validator(mode="after")
    def _sinks_fit(self) -> Self:
        if not self.is_thermal and any(one.given("temperature", "convection") for one in self.supports):
            raise ValueError("only in conduction has a support a temperature. To heat a part, use [problem.thermal].")
        units, sinks = self.unit_system, self.thermal.boundaries if self.thermal else self.supports
        coldest = min(self.datum, self.thermal.reference if self.thermal else 0.0)
        if units.is_known and coldest < ABSOLUTE_ZERO:
            raise ValueError(f"a temperature of {coldest:g} °C is below absolute zero.")
        for film in (sink.convection or 0.0 for sink in sinks if units.is_known):
            if film * units.factor("film coefficient") > MAX_FILM_COEFFICIENT:
                found, of_air = units.spell(film, "film coefficient"), 10 / units.factor("film coefficient")
                raise ValueError(f"convection = {film:g} is {found} in these units. Still air has about {of_air:g}.")
        return self

    @model_validator(mode="after")
    def _may_fly(self) -> Self:
        if self.inertia_relief and (self.supports or self.springs):
            raise ValueError("inertia_relief is for a part that nothing holds. Leave it out, or supports and springs.")
        if self.inertia_relief and (self.masses or self.material.density == 0) and not self.material.density:
            raise ValueError("inertia_relief needs a material.density above 0 here.")
        return self

    @model_validator(mode="after")
    def _loads_are_complete(self) -> Self:
        for load in self.loads:
            if load.kind.needs_density and self.material.density is None:
                noun = f"a{'n' * (load.kind.key[0] in 'aeiou')} {load.kind.key}"
                raise ValueError(f"{noun} needs material.density, which may be 0 if only the masses count.")
        require_unlike(self.cases, "loads: the cases")
        named, hot = [load.case for load in self.loads if load.case is not None], self.thermal and self.thermal.case
        if named and hot and hot not in named:
            way_out = f'For a case of heat alone, add the load {{ case = "{hot}", temperature_rise = 0.0 }}.'
            raise ValueError(f"thermal.case: no load has the case '{hot}'. {suggest(hot, named, 'cases')} {way_out}")
        return self


class _ThermalField(Structure):
    """A `thermal` table as a study of conduction, with one load case."""

    keys: dict[str, list[str]]

    @classmethod
    def of(cls, whole: Structure, thermal: Thermal) -> Self:
        entries: dict[str, dict[str, Support | Load]] = {"supports": {}, "loads": {}}
        for index, boundary in enumerate(thermal.boundaries):
            entry = boundary.load or Support.model_construct(**dict(boundary))
            entries["loads" if boundary.load else "supports"][f"problem.thermal.boundaries[{index}]"] = entry
        entries["loads"] |= {f"problem.thermal.sources[{k}]": one.load for k, one in enumerate(thermal.sources)}
        tables: dict[str, Any] = {table: list(by_key.values()) for table, by_key in entries.items()}
        keys = {table: list(by_key) for table, by_key in entries.items()}
        shared: dict[str, Any] = {name: getattr(whole, name) for name in ("units", "material", "symmetry")}
        return cls.model_construct(**shared, **tables, keys=keys)

    @property
    def is_thermal(self) -> bool:
        return True

    @property
    def is_displaced(self) -> bool:
        """Also if all is at one temperature, which is a solution."""
        return True

    def key(self, table: Literal["supports", "loads"], index: int | None = None) -> str:
        return "problem.thermal.boundaries" if index is None else self.keys[table][index]
