"""The `[problem.manufacturing]` table of a study."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from lgf_fem.core.settings import Number, Positive, Section, Vector

type Axis = Literal["x", "y", "z"]
type Direction = Literal["+x", "-x", "+y", "-y", "+z", "-z"]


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


class Cyclic(Section):
    axis: Annotated[Axis, BeforeValidator(_lower_case)] = "z"
    center: Vector
    count: Annotated[int, Field(ge=2, le=100)]


class Overhang(Section):
    direction: Annotated[Direction, BeforeValidator(_upwards)]
    angle: Annotated[float, Field(ge=10, le=90)] = 45.0


class Manufacturing(Section):
    min_size: Positive | None = None
    mirror: Annotated[list[Plane], BeforeValidator(_as_list)] = Field(default_factory=list)
    cyclic: Cyclic | None = None
    extrude: Annotated[Axis, BeforeValidator(_lower_case)] | None = None
    draw: Annotated[Literal["+x", "-x", "+y", "-y", "+z", "-z", "x", "y", "z"], BeforeValidator(_lower_case)] | None = (
        None
    )
    overhang: Annotated[Overhang, BeforeValidator(_as_table)] | None = None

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
