"""The `[solver]` table of a study. Nothing here needs PETSc."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from lgf_fem.backends.petsc_options import LOOSEST_RTOL, harmless
from lgf_fem.core.settings import Section


class SolverSettings(Section):
    method: Literal["auto", "voxel", "multigrid", "gamg", "direct"] = "auto"
    tolerance: Annotated[float, Field(ge=1e-14, le=LOOSEST_RTOL)] | None = None
    petsc: dict[str, str | bool | int | float] = Field(default_factory=dict)

    @field_validator("petsc")
    @classmethod
    def _harmless(cls, options: dict[str, Any]) -> dict[str, Any]:
        return harmless(options)
