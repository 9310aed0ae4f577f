"""The keys that say how a design may look, whatever its physics: volume, filter, projection and rules."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from lgf_fem.core.ranks import Array
from lgf_fem.core.settings import ONE_OR_MORE, File, NonNegative, Positive, Range, Section, Shorthand, Vector, setting
from lgf_fem.geometry.frame import Frame
from lgf_fem.geometry.images import Images, cyclic_images, mirror_images
from lgf_fem.geometry.settings import DesignSpaceSettings, Plane
from lgf_fem.problems.base import ProblemSettings

# The beta that `projection = true` ends on.
BETA = 64.0
GRADUAL_BETA = 32.0
# A stress needs a softer boundary, since steps in that would falsify it.
STRESS_BETA = 20.0
DEFAULT_RADIUS_CELLS = 2.0

type Axis = Literal["x", "y", "z"]
type Direction = Literal["+x", "-x", "+y", "-y", "+z", "-z"]
DrawDirection = Literal["+x", "-x", "+y", "-y", "+z", "-z", "x", "y", "z"]
_CAPITAL = {"type": "string", "pattern": "^[XYZ]$"}
_ANY_DIRECTION = {"type": "string", "pattern": "^[+-]?[xyzXYZ]$"}


def _from_to(value: Any) -> Any:
    return value if isinstance(value, list) else [value, value]


def _beta(value: Any) -> Any:
    return BETA * value if isinstance(value, bool) else value


def _lower_case(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


def _upwards(value: Any) -> Any:
    return f"+{value.lower()}" if isinstance(value, str) and len(value) == 1 else _lower_case(value)


def _as_table(value: Any) -> Any:
    return {"direction": value} if isinstance(value, str) else value


AnyCaseAxis = Annotated[Axis, Shorthand(_lower_case, _CAPITAL)]


class Cyclic(Section):
    axis: AnyCaseAxis = setting("The axis that the design repeats about.", "z")
    center: Vector = setting("A point on that axis.", ...)
    count: int = setting("How often the design repeats.", ..., ge=2, le=100)


class Overhang(Section):
    direction: Annotated[Direction, Shorthand(_upwards, _ANY_DIRECTION)] = setting(
        "The direction of printing, from a plate under the lowest cells of the design space.", ...
    )
    angle: float = setting("No underside is flatter than this, in degrees from the plate.", 45.0, ge=10, le=90)


class Manufacturing(Section):
    min_size: Positive | None = setting("The design is a union of balls of this diameter. At least two cells.")
    fillet: Positive | None = setting("The least inner radius of the designed surface. The shape stage holds it.")
    mirror: Annotated[list[Plane], ONE_OR_MORE] = setting(
        "Planes that the design is symmetric about, such as `{ x = 0.5 }`. The loads need not be.", []
    )
    cyclic: Cyclic | None = setting("The design repeats about an axis.")
    extrude: AnyCaseAxis | None = setting("One cross-section along this axis, as far as the design space goes.")
    draw: Annotated[DrawDirection, Shorthand(_lower_case, _ANY_DIRECTION)] | None = setting(
        "No undercuts. `+z` is one die that leaves towards +z; `z` is two dies."
    )
    overhang: Annotated[Overhang, Shorthand(_as_table, _ANY_DIRECTION)] | None = setting("Prints without supports.")

    @property
    def reshapes(self) -> bool:
        """Whether a rule adds or takes away material, where symmetries only average it."""
        return bool(self.given("min_size", "draw", "overhang"))

    def symmetries(self, frame: Frame) -> dict[str, Images]:
        """By their keys, for a mesh that has the axes which they name."""
        found: dict[str, Images] = {}
        if (cyclic := self.cyclic) is not None:
            across = [axis for axis, letter in enumerate(frame.letters) if letter != cyclic.axis]
            centre = frame.point(cyclic.center, "problem.manufacturing.cyclic.center")
            found["cyclic"] = partial(cyclic_images, across, centre, cyclic.count)
        if self.mirror:
            found["mirror"] = lambda points: mirror_images([one.among(frame.axes) for one in self.mirror], points)
        return found

    def die_side(self, frame: Frame, mirrors: Sequence[tuple[int, float]], middle: Array) -> int:
        """1 or -1 along the axis of `draw`, or 0 for two dies. Half a model, around this `middle`, has only one."""
        assert self.draw is not None
        axis = frame.letters.index(self.draw[-1])
        for position in (position for across, position in mirrors if across == axis):
            return 1 if position < middle[axis] else -1
        return {"+": 1, "-": -1}.get(self.draw[0], 0)

    @model_validator(mode="after")
    def _compatible(self) -> Self:
        mirrored = [plane.letter for plane in self.mirror]
        if len(set(mirrored)) < len(mirrored):
            raise ValueError("mirror has two planes across one axis. Give at most one for each.")
        directions = {"draw": self.draw, "overhang": self.overhang and self.overhang.direction}
        for key, direction in directions.items():
            if direction and len(direction) == 2 and direction[1] in mirrored:
                fix = f"Write draw = '{direction[1]}' for two dies." if key == "draw" else "Leave one out."
                raise ValueError(f"{key} has a top and a bottom along {direction[1]}, which mirror would swap. {fix}")
        if self.cyclic is not None:
            self._require_along(self.cyclic, directions | {"extrude": self.extrude})
        return self

    def _require_along(self, cyclic: Cyclic, directions: dict[str, Any]) -> None:
        for key, direction in directions.items():
            # Half a turn takes a line across the axis to a parallel one.
            if direction and direction[-1] != cyclic.axis and (cyclic.count > 2 or len(direction) == 2):
                raise ValueError(f"cyclic turns the design about {cyclic.axis}, so {key} must be along that axis too.")


class DesignSettings(DesignSpaceSettings, ProblemSettings):
    volume_fraction: float | None = setting("The material's share of the whole mesh, `solid` included.", gt=0, lt=1)
    penalty: Annotated[Range, Shorthand(_from_to, "number")] = setting(
        "The SIMP exponent, or a range over which it rises. Default: `[1, 3]`; but 3 if grey or gradual.", [3.0, 3.0]
    )
    filter: Literal["cone", "helmholtz"] = setting("`helmholtz` needs less memory for a wide radius.", "cone")
    filter_radius: NonNegative | None = setting("A length, for either filter. Default: two cells. 0 is no filter.")
    projection: Annotated[float, Field(ge=0, le=1024), Shorthand(_beta, "boolean")] = setting(
        "The last beta of the Heaviside projection; 32 if gradual, 20 under stress. `false` leaves it grey.", BETA
    )
    continuation: Literal["staged", "together"] = setting(
        "`together` raises penalty and beta at once, and is the default if projected in stages. `staged`: in turn.",
        "staged",
    )
    manufacturing: Manufacturing = setting("Rules that the design keeps.", Manufacturing())
    start: File | None = setting("A results folder or a VTU file to start from.")

    @property
    def is_gradual(self) -> bool:
        """Whether the continuation is gradual, with the volume as one more constraint."""
        return self.manufacturing.reshapes

    @property
    def limits_stress(self) -> bool:
        return False

    @property
    def thickness(self) -> float:
        """Of a flat part."""
        return 1.0

    def radius_on(self, cell_size: float) -> float:
        return DEFAULT_RADIUS_CELLS * cell_size if self.filter_radius is None else self.filter_radius

    def dependent_defaults(self) -> dict[str, Any]:
        """The defaults that follow from other keys."""
        return {}

    @model_validator(mode="wrap")
    @classmethod
    def _with_dependent_defaults(cls, table: Any, validate: Callable[[Any], Self]) -> Self:
        settings = validate(table)
        if not isinstance(table, dict):
            return settings
        if settings.is_gradual and table.get("projection", True) is True:
            return settings.with_values(projection=STRESS_BETA if settings.limits_stress else GRADUAL_BETA)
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
