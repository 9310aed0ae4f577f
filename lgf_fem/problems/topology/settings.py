"""The `[problem]` table of a topology study."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from lgf_fem.core.errors import suggest
from lgf_fem.core.names import require_unlike
from lgf_fem.core.settings import NonNegative, Number, Positive, Section, Vector
from lgf_fem.geometry.settings import Where
from lgf_fem.problems.density.settings import DesignSettings, Manufacturing

Fraction = Annotated[float, Field(gt=0, le=1)]
MECHANICAL = ("force", "traction", "pressure", "body_force", "moment", "acceleration")
THERMAL = ("heat", "flux", "source")


class Material(Section):
    young: Positive = 1.0
    poisson: Annotated[float, Field(gt=-1, lt=0.5)] = 0.3
    plane: Literal["stress", "strain"] = "stress"
    thickness: Positive = 1.0
    conductivity: Positive = 1.0
    density: NonNegative | None = None
    contrast: Annotated[float, Field(ge=1e-12, lt=1)] | None = None


class Support(Section):
    where: Where
    components: Annotated[str, Field(pattern="^[xyzXYZ]{1,3}$")] | None = None
    displacement: Vector | None = None
    kind: Literal["fixed", "frictionless", "pinned"] | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.kind not in (None, "fixed") and (extra := self.given("components", "displacement")):
            raise ValueError(f"a {self.kind} support takes its directions from its faces. Leave out {extra[0]}.")
        return self


class Load(Section):
    where: Where | None = None
    case: str | None = None
    force: Vector | None = None
    traction: Vector | None = None
    pressure: Number | None = None
    body_force: Vector | None = None
    moment: Vector | Number | None = None
    acceleration: Vector | None = None
    at: Vector | None = None
    bearing: bool | None = None
    heat: Number | None = None
    flux: Number | None = None
    source: Number | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.given(*MECHANICAL, *THERMAL) != ["force", "moment"]:
            self.require_one(*MECHANICAL, *THERMAL)
        if self.force is None and (self.at is not None or self.bearing):
            raise ValueError(f"{'bearing' if self.bearing else 'at'} goes with a force.")
        if self.bearing and self.given("at", "moment"):
            raise ValueError("a bearing load acts through its bore's axis. Give at and moment in a load of their own.")
        if self.acceleration is not None and self.where is not None:
            raise ValueError("an acceleration acts on the whole part. Leave out where, or give a body_force.")
        if self.where is None and not self.given("body_force", "source", "acceleration"):
            raise ValueError("where is missing: say where the load acts.")
        return self

    @property
    def kind(self) -> str:
        return self.given(*MECHANICAL, *THERMAL)[0]


class Mass(Section):
    where: Where
    mass: Positive


class Spring(Section):
    where: Where
    stiffness: Annotated[list[NonNegative], Field(min_length=2, max_length=3)]


class Port(Section):
    where: Where
    direction: Vector


# By its limit: the further keys that a constraint needs, and those that it may have.
_KEYS_OF_LIMITS = {
    "max_volume_fraction": (["where"], []),
    "max_displacement": (["where", "direction"], ["case"]),
    "max_compliance": ([], ["case"]),
    "max_stress": ([], ["where", "excepted", "case"]),
    "min_frequency": ([], []),
}


class Constraint(Section):
    where: Where | None = None
    excepted: Where | None = Field(default=None, alias="except")
    case: str | None = None
    direction: Vector | None = None
    max_volume_fraction: Fraction | None = None
    max_displacement: Positive | None = None
    max_compliance: Positive | None = None
    max_stress: Positive | None = None
    min_frequency: Positive | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.require_one(*_KEYS_OF_LIMITS)
        needed, optional = _KEYS_OF_LIMITS[self.kind]
        if self.given(*needed) != needed:
            raise ValueError(f"{self.kind} takes {' and '.join(needed)}.")
        for key in self.given("where", "excepted", "direction", "case"):
            if key not in needed + optional:
                raise ValueError(f"{self.kind} takes no {key.replace('excepted', 'except')}. Leave that out.")
        return self

    @property
    def kind(self) -> str:
        return self.given(*_KEYS_OF_LIMITS)[0]

    @property
    def limit(self) -> float:
        return float(getattr(self, self.kind))

    @property
    def is_lower(self) -> bool:
        return self.kind.startswith("min_")


class Topology(DesignSettings):
    objective: Literal["compliance", "worst_case", "mass", "frequency", "heat", "mechanism"] = "compliance"
    material: Material = Material()
    supports: list[Support] = Field(default_factory=list)
    loads: list[Load] = Field(default_factory=list)
    masses: list[Mass] = Field(default_factory=list)
    case_weights: dict[str, Positive] = Field(default_factory=dict)
    springs: list[Spring] = Field(default_factory=list)
    output: Port | None = None
    constraints: list[Constraint] = Field(default_factory=list)
    volume_penalty: Positive | None = None
    # Guides that no load presses on, but that keep the part from vibrating or buckling out of these planes.
    held_in_plane: bool = False
    held_on_symmetry: bool = False

    @property
    def cases(self) -> list[str]:
        """There is none if the part only vibrates."""
        named = list(dict.fromkeys(load.case for load in self.loads if load.case is not None))
        return named or [""] * bool(self.loads or self.is_displaced)

    @property
    def is_displaced(self) -> bool:
        return any(any(support.displacement or ()) for support in self.supports)

    @property
    def is_thermal(self) -> bool:
        heated = self.objective in ("mass", "worst_case") and bool(self.loads) and self.loads[0].kind in THERMAL
        return self.objective == "heat" or heated

    def has_limit(self, *kinds: str) -> bool:
        return any(constraint.kind in kinds for constraint in self.constraints)

    @property
    def needs_material(self) -> bool:
        """Whether a limit is missed for want of it."""
        return any(constraint.kind != "max_volume_fraction" for constraint in self.constraints)

    @property
    def needs_verification(self) -> bool:
        return self.needs_material

    @property
    def vibrates(self) -> bool:
        return self.objective == "frequency" or self.has_limit("min_frequency")

    @property
    def is_ramped(self) -> bool:
        peaked = self.objective in ("mass", "worst_case") or self.vibrates or self.limits_stress
        return peaked or self.manufacturing.reshapes

    @property
    def is_lightest(self) -> bool:
        return self.objective == "mass"

    @property
    def limits_stress(self) -> bool:
        return self.has_limit("max_stress")

    @property
    def thickness(self) -> float:
        return self.material.thickness

    def dependent_defaults(self) -> dict[str, Any]:
        if self.volume_penalty is not None:
            return {"projection": 0.0}
        if self.is_ramped or not self.projection:
            return {}
        # A full penalty on the filter's grey rim favours stout members, so it rises as the projection removes that.
        return {"penalty": [1.0, 3.0], "continuation": "together"}

    @model_validator(mode="after")
    def _has_a_goal(self) -> Self:
        if self.volume_fraction is None and self.objective != "mass":
            raise ValueError("volume_fraction is missing. Add it, or ask for objective = 'mass' under a limit.")
        if self.objective == "mass" and not self.needs_material:
            raise ValueError(
                "the lightest part is none at all. Add a constraint with max_stress, min_frequency, max_displacement "
                "or max_compliance."
            )
        borne = self.masses or self.solid or any(load.kind not in ("acceleration", "body_force") for load in self.loads)
        if self.objective == "mass" and not borne:
            raise ValueError(
                "the lightest part is none at all, since it has nothing to carry. Add a force, masses or solid."
            )
        statics = any("case" in _KEYS_OF_LIMITS[constraint.kind][1] for constraint in self.constraints)
        if not self.cases and (statics or self.objective not in ("mass", "frequency")):
            raise ValueError("loads is missing. Add a load, or a support with a displacement.")
        if self.vibrates and not self.material.density and not (self.masses and self.material.density == 0):
            raise ValueError("a frequency needs material.density, which may be 0 if only the masses count.")
        if self.is_thermal and (self.vibrates or self.has_limit("max_stress")):
            raise ValueError("a temperature has no stress and no frequency. Limit it with max_compliance.")
        if self.objective == "worst_case" and self.is_displaced:
            raise ValueError("worst_case compares positive compliances, and prescribed displacements give others.")
        if self.volume_penalty is not None and (self.is_ramped or self.manufacturing != Manufacturing()):
            raise ValueError("volume_penalty is the paper's plain form. Leave it out of a study like this one.")
        return self

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.material.density is None and any(load.acceleration for load in self.loads):
            raise ValueError("an acceleration needs material.density, which may be 0 if only the masses count.")
        allowed = THERMAL if self.is_thermal else MECHANICAL
        for index, load in enumerate(self.loads):
            if load.kind not in allowed:
                raise ValueError(
                    f"loads[{index}] gives {load.kind}, but objective = '{self.objective}' takes {', '.join(allowed)}."
                )
        require_unlike(self.cases, "loads: the cases")
        if (self.output is None) == (self.objective == "mechanism"):
            raise ValueError("objective = 'mechanism' and output, the motion that it maximizes, go together.")
        if self.output is not None and not (self.springs or self.constraints):
            raise ValueError("a mechanism would move without limit. Add springs at its input and its output.")
        if self.is_thermal and (self.masses or any(s.displacement or s.kind for s in self.supports)):
            raise ValueError("a temperature does not move: leave out masses, displacement and a support's kind.")
        moving = self.springs or any(s.components for s in self.supports) or any(c.direction for c in self.constraints)
        if self.is_thermal and moving:
            raise ValueError("a temperature has no components: leave out springs, components and direction.")
        for case in [*self.case_weights, *(c.case for c in self.constraints if c.case is not None)]:
            if case not in self.cases:
                raise ValueError(f"no load has the case '{case}'. {suggest(case, self.cases, 'cases')}")
        return self
