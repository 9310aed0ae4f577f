"""The keys that say how a design may look, whatever its physics: volume, filter, projection and rules."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from lgf_fem.core.settings import File, NonNegative, Number, Positive, Range, Section, Shorthand, Vector
from lgf_fem.geometry.settings import Where
from lgf_fem.problems.base import ProblemSettings

# The sharpness that `projection = true` ends on.
SHARPNESS = 64.0
# The same on a ramp, and on one with a limit on stress, which steps in the boundary would falsify.
RAMP_SHARPNESS, STRESS_SHARPNESS = 32.0, 20.0

type Axis = Literal["x", "y", "z"]
type Direction = Literal["+x", "-x", "+y", "-y", "+z", "-z"]
_CAPITAL, _ANY_DIRECTION = ({"type": "string", "pattern": one} for one in ("^[XYZ]$", "^[+-]?[xyzXYZ]$"))


def _from_to(value: Any) -> Any:
    return value if isinstance(value, list) else [value, value]


def _sharpness(value: Any) -> Any:
    return SHARPNESS * value if isinstance(value, bool) else value


def _lower_case(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


def _upwards(value: Any) -> Any:
    return f"+{value.lower()}" if isinstance(value, str) and len(value) == 1 else _lower_case(value)


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, dict) else value


def _as_table(value: Any) -> Any:
    return {"direction": value} if isinstance(value, str) else value


class Plane(Section):
    x: Number | None = None
    y: Number | None = None
    z: Number | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.require_one("x", "y", "z")
        return self

    @property
    def letter(self) -> str:
        return self.given("x", "y", "z")[0]

    @property
    def axis(self) -> int:
        return "xyz".index(self.letter)

    @property
    def position(self) -> float:
        return float(getattr(self, self.letter))

    def among(self, axes: Sequence[int]) -> tuple[int, float]:
        """The place of its axis among those of a mesh, and its position."""
        return axes.index(self.axis), self.position


class Cyclic(Section):
    axis: Annotated[Axis, Shorthand(_lower_case, _CAPITAL)] = "z"
    center: Vector
    count: Annotated[int, Field(ge=2, le=100)]


class Overhang(Section):
    direction: Annotated[Direction, Shorthand(_upwards, _ANY_DIRECTION)]
    angle: Annotated[float, Field(ge=10, le=90)] = 45.0


class Manufacturing(Section):
    min_size: Positive | None = None
    mirror: Annotated[list[Plane], Shorthand(_as_list, is_list=True)] = Field(default_factory=list)
    cyclic: Cyclic | None = None
    extrude: Annotated[Axis, Shorthand(_lower_case, _CAPITAL)] | None = None
    draw: (
        Annotated[Literal["+x", "-x", "+y", "-y", "+z", "-z", "x", "y", "z"], Shorthand(_lower_case, _ANY_DIRECTION)]
        | None
    ) = None
    overhang: Annotated[Overhang, Shorthand(_as_table, _ANY_DIRECTION)] | None = None

    @property
    def reshapes(self) -> bool:
        """Whether a rule adds or takes away material, where symmetries only average it."""
        return bool(self.given("min_size", "draw", "overhang"))

    @model_validator(mode="after")
    def _compatible(self) -> Self:
        mirrored = [plane.letter for plane in self.mirror]
        if len(set(mirrored)) < len(mirrored):
            raise ValueError("mirror has two planes across one axis. Give at most one for each.")
        directions = {"draw": self.draw, "overhang": self.overhang and self.overhang.direction}
        for key, direction in directions.items():
            if direction and len(direction) == 2 and direction[1] in mirrored:
                mend = f"Write draw = '{direction[1]}' for two dies." if key == "draw" else "Leave one out."
                raise ValueError(f"{key} has a top and a bottom along {direction[1]}, which mirror would swap. {mend}")
        if self.cyclic is not None:
            self._require_along(self.cyclic, directions | {"extrude": self.extrude})
        return self

    def _require_along(self, cyclic: Cyclic, directions: dict[str, Any]) -> None:
        for key, direction in directions.items():
            # Half a turn takes a line across the axis to a parallel one.
            if direction and direction[-1] != cyclic.axis and (cyclic.count > 2 or len(direction) == 2):
                raise ValueError(f"cyclic turns the design about {cyclic.axis}, so {key} must be along that axis too.")


class DesignSettings(ProblemSettings):
    volume_fraction: Annotated[float, Field(gt=0, lt=1)] | None = None
    penalty: Annotated[Range, Shorthand(_from_to, "number")] = Field(default_factory=lambda: [3.0, 3.0])
    filter: Literal["cone", "helmholtz"] = "cone"
    filter_radius: NonNegative | None = None
    projection: Annotated[float, Field(ge=0, le=1024), Shorthand(_sharpness, "boolean")] = SHARPNESS
    continuation: Literal["staged", "together"] = "staged"
    symmetry: list[Plane] = Field(default_factory=list)
    solid: Where | None = None
    void: Where | None = None
    manufacturing: Manufacturing = Manufacturing()
    start: File | None = None

    @property
    def is_ramped(self) -> bool:
        """Whether the continuation is gradual, with the volume as one more constraint."""
        return self.manufacturing.reshapes

    @property
    def is_lightest(self) -> bool:
        """Whether the objective is the mass."""
        return False

    @property
    def limits_stress(self) -> bool:
        return False

    @property
    def thickness(self) -> float:
        """Of a flat part."""
        return 1.0

    def dependent_defaults(self) -> dict[str, Any]:
        """The defaults that follow from other keys."""
        return {}

    @model_validator(mode="wrap")
    @classmethod
    def _with_dependent_defaults(cls, table: Any, validate: Callable[[Any], Self]) -> Self:
        settings = validate(table)
        if not isinstance(table, dict):
            return settings
        if settings.is_ramped and table.get("projection", True) is True:
            return settings.with_values(projection=STRESS_SHARPNESS if settings.limits_stress else RAMP_SHARPNESS)
        return settings.with_defaults(**settings.dependent_defaults())

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if not 1 <= self.penalty[0] <= self.penalty[1] <= 10:
            raise ValueError("penalty must lie between 1 and 10; 3 is usual.")
        if len({(plane.axis, plane.position) for plane in self.symmetry}) < len(self.symmetry):
            raise ValueError("symmetry lists a plane twice.")
        return self

    def resumed(self) -> Self:
        return self.model_copy(update={"start": None})
