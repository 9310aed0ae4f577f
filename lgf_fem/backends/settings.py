"""The `[solver]` table of a study. Nothing here needs PETSc."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from lgf_fem.backends.petsc_options import MAX_TOLERANCE, harmless
from lgf_fem.core.errors import InputError
from lgf_fem.core.settings import Section, setting
from lgf_fem.geometry.settings import MeshSettings


class SolverSettings(Section):
    method: Literal["auto", "voxel", "multigrid", "gamg", "direct"] = setting(
        "`auto` takes voxels for topology on a 3D box of bricks or a CAD file. Elsewhere it factors small systems "
        "and those that serve all time steps, and takes multigrid for the rest.",
        "auto",
    )
    tolerance: Annotated[float, Field(ge=1e-14, le=MAX_TOLERANCE)] | None = setting(
        "Of iterative solves, in the energy norm. Default: 1e-3 for topology, 1e-9 for heat, 1e-11 for waves."
    )
    petsc: dict[str, str | bool | int | float] = setting(
        "PETSc options without a prefix, such as `{ mg_levels_ksp_max_it = 3 }`. An unused option is an error.", {}
    )

    @field_validator("petsc")
    @classmethod
    def _harmless(cls, options: dict[str, Any]) -> dict[str, Any]:
        return harmless(options)

    def refuse_voxels(self, mesh: MeshSettings, obstacle: str) -> None:
        """Raise if the study insists on the voxel engine, when `obstacle` says why that cannot serve it."""
        if self.method == "voxel":
            raise InputError(f"solver.method: 'voxel' {obstacle}. Leave method out.")
        if mesh.voxel_size:
            advice = "For tetrahedra, give cell_size in its place."
            raise InputError(f"mesh.voxel_size: the voxel engine {obstacle}. {advice}")
