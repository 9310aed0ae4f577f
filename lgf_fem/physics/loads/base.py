"""What a kind of load is: its key in a study, and a function that puts it on the nodes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Protocol, Self

from pydantic import model_validator

from lgf_fem.core.ranks import Array
from lgf_fem.core.settings import Section, Vector, setting
from lgf_fem.geometry.settings import Plane, Where

if TYPE_CHECKING:
    from lgf_fem.backends import Engine
    from lgf_fem.physics.exposed import Measure


class DensityLoad(Protocol):
    """A load that acts on the material, and so changes with the design. It is linear in that material."""

    def vector(self, material: Array) -> Array:
        """From the share of each owned cell that is material to a row for each owned node."""

    def pullback(self, adjoint: Array) -> Array:
        """The transpose of `vector`: from a row for each owned node to the work on each owned cell, were it solid."""


@dataclass(frozen=True)
class AppliedLoad:
    # The part that is the same for any design, with a row for each owned node.
    nodal: Array | float = 0.0
    on_material: Sequence[DensityLoad] = ()
    # Each gives the integral of a rise of temperature over each owned cell. It is a function, as a shape's change.
    heating: Sequence[Callable[[], Array]] = ()


@dataclass(frozen=True)
class LoadSite:
    """What a load is put on."""

    engine: "Engine"
    # 1 in 3D.
    thickness: float
    # The material's mass for each volume, and the study's `masses` at each owned node.
    mass_density: float
    point_masses: Array
    symmetry: list[Plane]

    def on_surface(self, measure: "Measure", load: "Load", key: str) -> Array:
        """The engine's `areas` or `normals` of the part's true surface in a load's region."""
        from lgf_fem.physics.exposed import exposed

        return self.thickness * exposed(self.engine, measure, load.where or [], f"{key}.where", self.symmetry)

    def areas(self, load: "Load", key: str) -> Array:
        """As a column."""
        return self.on_surface(self.engine.areas, load, key)[:, None]


@dataclass(frozen=True, kw_only=True)
class LoadKind:
    # In a study: the key, the type of its value, and a sentence for the manual and for editors.
    key: str
    type: Any
    description: str
    # Of its value, as `core/units.py` names them.
    quantity: str
    # It gets the site, the study's table, and that table's name for messages.
    apply: Callable[[LoadSite, "Load", str], AppliedLoad]
    # Whether the value is a total that is spread over its region, or is for each area or each volume of that.
    region: Literal["total", "surface", "cells"]
    where: Literal["required", "optional", "none"] = "required"
    # Whether it points along its value or the surface's normal. Where a shearing load ends, stress is singular.
    direction: Literal["value", "normal", "other"] = "other"
    # Whether its value is a pressure that turns with the surface, which changes the buckling factor.
    follows_surface: bool = False
    # Whether it acts where there is no material too, so that the part alone cannot be verified under it.
    acts_on_void: bool = False
    is_thermal: bool = False
    # Whether it acts on the material, so that a lighter part has less of it.
    acts_on_material: bool = False
    needs_density: bool = False
    # Whether it has `heating`.
    heats: bool = False


class Load(Section):
    """The keys that all kinds share. A study's table also has the key of each kind."""

    kinds: ClassVar[dict[str, LoadKind]]

    where: Where | None = setting(
        "The region. A `body_force`, `source` or `temperature_rise` without one is everywhere."
    )
    case: str | None = setting("The name of its load case. A load without one acts in every case.")
    at: Vector | None = setting("The point through which a `force` acts, however far away.")
    bearing: bool | None = setting("A `force` presses as a pin does, on the half of a bore that it points into.")

    if TYPE_CHECKING:

        def __getattr__(self, kind: str) -> Any: ...

    @property
    def kind(self) -> LoadKind:
        return self.kinds[self.given(*self.kinds)[0]]

    @property
    def value(self) -> Any:
        return getattr(self, self.kind.key)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.given(*self.kinds) != ["force", "moment"]:
            self.require_one(*self.kinds)
        if self.force is None and (self.at is not None or self.bearing):
            raise ValueError(f"{'bearing' if self.bearing else 'at'} goes with a force.")
        if self.bearing and self.given("at", "moment"):
            raise ValueError("a bearing load acts through its bore's axis. Give at and moment in a load of their own.")
        if self.where is not None and self.kind.where == "none":
            raise ValueError(f"{self.kind.key} acts on the whole part. Leave out where, or give a body_force.")
        if self.where is None and self.kind.where == "required":
            raise ValueError("where is missing: say where the load acts.")
        return self
