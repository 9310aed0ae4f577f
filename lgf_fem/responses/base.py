"""What a kind of response is: its key in a study, its value on a density, and its value on the solid part."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self

from pydantic import PrivateAttr, model_validator

from lgf_fem.core.ranks import Array, Mask
from lgf_fem.core.settings import Positive, Section, Vector, setting
from lgf_fem.geometry.settings import Selector, Where
from lgf_fem.optim.context import Adaptive
from lgf_fem.optim.serialization import storable
from lgf_fem.physics.response_value import ResponseValue

if TYPE_CHECKING:
    from lgf_fem.physics.base import Physics
    from lgf_fem.physics.equilibrium import Equilibrium, States

# That of the constraint which keeps the lightest part from buckling by default.
GUARD_KEY = "problem.guard_buckling"

type Objective = Callable[[States], ResponseValue]
# A constraint may limit several values, such as one for each load case.
type Constrained = Callable[[States], list[ResponseValue]]


@storable
@dataclass(frozen=True)
class Watched(Adaptive):
    """A constraint may spare itself work while it is far from its limit, unless it owns one of these."""


@dataclass(frozen=True)
class Measurement:
    """The value of a constrained quantity on the solid part."""

    # NaN if its region holds too little of the part, which fails that.
    value: float
    case: str | None = None
    # For a peak: where it is, what singular place it is beside, and the judged value at each owned node.
    at: list[float] | None = None
    on: str | None = None
    field: Array | None = None


class SolidPart(Protocol):
    """The part as verification has solved it. The mesh of its physics is body-fitted, and all material."""

    physics: Physics
    # For each load case.
    states: list[Array]
    compliances: list[float]
    # The lowest, if it is known.
    frequency: float | None
    # For each load case: the lowest, or one up to which there is none. It is 0 if it is unknown.
    buckling_factors: list[float]

    @property
    def temperatures(self) -> list[Array]:
        """Above the study's `datum`, for each load case in conduction; or that of `problem.thermal` alone."""

    def strain_energy(self, case: int) -> float:
        """Of the stress in a load case, with that in any springs."""

    def filled_share(self, where: list[Selector], key: str) -> float:
        """How much of the design space in a region the part fills."""

    def nodes_in(self, where: list[Selector], key: str) -> Mask:
        """Among the nodes of all ranks. A face stands for the layer of cells behind it."""

    def peak_stress(self, case: str | None, nodes: Mask | None, key: str) -> Measurement:
        """The von Mises stress that is judged, in one load case or in all, among `nodes_in` some region or all."""


@dataclass(frozen=True, kw_only=True)
class ResponseKind:
    # In a study; and a sentence for the manual and for editors.
    key: str
    description: str
    needs_loads: bool = True
    # Whether it needs the modes of vibration, and those of buckling.
    needs_modes: bool = False
    needs_buckling: bool = False
    # Such a constraint gives `Measurement.field` and `States.utilisation`, and the shape stage holds it at each point.
    needs_stress: bool = False
    # A peak, or a design that shrinks, needs the gradual continuation.
    is_gradual: bool = False


@dataclass(frozen=True, kw_only=True)
class ObjectiveKind(ResponseKind):
    # Called once. What it returns is called at each solve.
    on_density: Callable[[Equilibrium], Objective]
    # Only if it is none of the figures that every verification gives.
    on_solid: Callable[[SolidPart], float] | None = None
    # The figure that must be the same on the part as on the design.
    figure: str | None = "compliance"
    # Whether the objective is minus that figure.
    is_maximized: bool = False
    # None if it serves both elasticity and conduction.
    is_thermal: bool | None = False


@dataclass(frozen=True, kw_only=True)
class ConstraintKind(ResponseKind):
    """Its key holds the limit, which is positive. It is a lower one if the key begins with `min_`."""

    # Both get the study's table, and that table's name for messages. `on_density` is called once, and what it returns
    # at each solve. `on_solid` gives the same values in the same order.
    on_density: Callable[[Equilibrium, Constraint, str], Constrained]
    on_solid: Callable[[SolidPart, Constraint, str], Iterable[Measurement]]
    type: Any = Positive
    # The further keys of `Constraint` that it needs, and those that it may have.
    required: Sequence[str] = ()
    optional: Sequence[str] = ()
    # If it takes material to meet it: about the factor by which a design can do better than the solid design space.
    max_gain: float | None = None
    # It goes with about this power of the material.
    power: float = -1.0
    advice: str = "Check the units, loosen the limit, or enlarge the design space."
    # Whether the density may misjudge it, so that a run verifies its part by default.
    needs_verification: bool = True
    # Whether `on_solid` hands `where` to the engine, so that the part's mesh must follow that region.
    meshes_region: bool = False
    # Whether its key holds the material's strength over the limit. All code but the output sees only that limit.
    is_safety_factor: bool = False
    # Whether its key holds a temperature. All code but the output sees only how far that is above the study's `datum`.
    is_temperature: bool = False


class Constraint(Section):
    """The keys that all kinds share. A study's table also has the key of each kind."""

    kinds: ClassVar[dict[str, ConstraintKind]]

    where: Where | None = setting("The region in which the constraint holds.")
    excepted: Where | None = setting("A region in which it does not hold.", alias="except")
    case: str | None = setting("The load case in which it holds. Default: each.")
    direction: Vector | None = setting("The direction along which it is measured.")
    _strength: float = PrivateAttr(1.0)
    _datum: float = PrivateAttr(0.0)

    @property
    def kind(self) -> ConstraintKind:
        return self.kinds[self.given(*self.kinds)[0]]

    @property
    def bound(self) -> float:
        """The value of its key."""
        return float(getattr(self, self.kind.key))

    @property
    def limit(self) -> float:
        return self.as_limited(self.bound)

    @property
    def is_lower(self) -> bool:
        return self.kind.key.startswith("min_") and not self.kind.is_safety_factor

    def as_stated(self, value: float) -> float:
        """From a stress to a safety factor, or from a rise to a temperature, if that is what the study states."""
        return self._strength / max(value, 1e-100) if self.kind.is_safety_factor else value + self._datum

    def as_limited(self, value: float) -> float:
        """The way back."""
        return self.as_stated(value) if self.kind.is_safety_factor else value - self._datum

    def against(self, strength: float, datum: float) -> Self:
        own = self.model_copy()
        own._strength, own._datum = strength, datum * self.kind.is_temperature
        return own

    def cases_of(self, physics: Physics) -> list[int]:
        """The places of the load cases in which it holds."""
        return [index for index, case in enumerate(physics.cases) if self.case in (None, case.name)]

    def in_each_case(self, solid: SolidPart, values: Sequence[float]) -> Iterator[Measurement]:
        """From a value for every load case."""
        for index in self.cases_of(solid.physics):
            yield Measurement(values[index], solid.physics.cases[index].name or None)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.require_one(*self.kinds)
        kind = self.kind
        if self.given(*kind.required) != list(kind.required):
            raise ValueError(f"{kind.key} takes {' and '.join(kind.required)}.")
        for name in self.given("where", "excepted", "direction", "case"):
            if name not in (*kind.required, *kind.optional):
                raise ValueError(f"{kind.key} takes no {name.replace('excepted', 'except')}. Leave that out.")
        return self
