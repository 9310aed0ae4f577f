"""The keys that say how a design may look, whatever its physics: volume, filter, projection and rules."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from lgf_fem.core.settings import File, NonNegative, Range, Shorthand, setting
from lgf_fem.geometry.settings import DesignSpaceSettings
from lgf_fem.problems.base import ProblemSettings
from lgf_fem.problems.density.rules import Manufacturing

# The beta that `projection = true` ends on.
BETA = 64.0
GRADUAL_BETA = 32.0
# A stress needs a softer boundary, since steps in that would falsify it.
STRESS_BETA = 20.0
DEFAULT_RADIUS_CELLS = 2.0


def _from_to(value: Any) -> Any:
    return value if isinstance(value, list) else [value, value]


def _beta(value: Any) -> Any:
    return BETA * value if isinstance(value, bool) else value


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
    def buckles(self) -> bool:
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
