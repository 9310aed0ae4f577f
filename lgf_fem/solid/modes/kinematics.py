"""The forms that the modes of a family need: along the mesh's own axes, or out of a sheet's plane."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl

from lgf_fem.backends.assembled.engine import MeshEngine
from lgf_fem.backends.forms import constant, space_on
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.physics import plate
from lgf_fem.physics.families import Family
from lgf_fem.physics.loads.base import Load
from lgf_fem.solid.statics import Statics


@dataclass(frozen=True)
class _Pressure:
    case: str | None
    # Times the thickness, on the cells behind its facets.
    value: Any
    # As DOLFINx integrates over them.
    facets: Indices


class Continuum:
    """The unknowns are the displacements along the mesh's axes."""

    def __init__(self, statics: Statics, family: Family) -> None:
        self.statics, self.family, self.physics, self.mesh = statics, family, statics.elasticity, statics.mesh
        self.dolfinx_mesh, self.block_size = self.mesh.dolfinx_mesh, family.block_size
        space = space_on(self.dolfinx_mesh, self.block_size)
        self.u, self.v = ufl.TrialFunction(space), ufl.TestFunction(space)

    def stiffness(self) -> Any:
        return self.family.form(self.dolfinx_mesh, self.u, self.v)

    def mass(self) -> Any:
        per_area = self.physics.thickness * (self.physics.settings.material.density or 0.0)
        return constant(self.dolfinx_mesh, per_area) * ufl.inner(self.u, self.v) * ufl.dx

    def stress_stiffness(self) -> Any:
        """Of the state that `statics` is set to."""
        return ufl.inner(ufl.grad(self.u) * self.statics.flux, ufl.grad(self.v)) * ufl.dx

    def load_stiffness(self, case: str) -> tuple[Any, Any] | None:
        """Of a case's pressures, which turn and grow with their surface: its symmetric part, and its skew part."""
        pressures = [load for load in self._pressures if load.case in (None, case)]
        if not pressures:
            return None
        ds = ufl.Measure("ds", self.dolfinx_mesh, subdomain_data=list(enumerate(load.facets for load in pressures)))
        one, other = (ufl.inner(self._change_of_area(u), v) / 2 for u, v in ((self.u, self.v), (self.v, self.u)))
        return (
            sum(load.value * (one + other) * ds(number) for number, load in enumerate(pressures)),
            sum(load.value * (one - other) * ds(number) for number, load in enumerate(pressures)),
        )

    def _change_of_area(self, u: Any) -> Any:
        """Of the surface's area vector, by Nanson's formula."""
        normal = ufl.FacetNormal(self.dolfinx_mesh)
        return ufl.div(u) * normal - ufl.grad(u).T * normal

    @cached_property
    def _pressures(self) -> list[_Pressure]:
        loads = enumerate(self.physics.settings.loads)
        following = [(index, load) for index, load in loads if load.kind.follows_surface and load.value]
        return [self._pressure(load, f"problem.loads[{index}].where") for index, load in following]

    def _pressure(self, load: Load, key: str) -> _Pressure:
        """On a facet that its region cuts, it is spread over the whole facet."""
        engine, topology, cells = self.physics.engine, self.dolfinx_mesh.topology, len(self.mesh.cells)
        assert isinstance(engine, MeshEngine) and load.where is not None
        patch = engine.selections.surface(load.where, key)
        shares = np.bincount(patch.behind, patch.held_shares, cells) / np.bincount(patch.behind, None, cells).clip(1)
        value = dolfinx.fem.Function(dolfinx.fem.functionspace(self.dolfinx_mesh, ("DG", 0)))
        value.x.array[value.function_space.dofmap.list[:, 0]] = self.physics.thickness * load.value * shares
        topology.create_connectivity(topology.dim, topology.dim - 1)
        facets = dolfinx.mesh.exterior_facet_indices(topology)[np.sort(patch.entities)]
        domain = dolfinx.fem.compute_integration_domains(dolfinx.fem.IntegralType.exterior_facet, topology, facets)
        return _Pressure(load.case, value, domain)

    def displacements(self, unknowns: Array) -> Array:
        """A row for each node, along the file's axes."""
        return self.mesh.frame.file_vectors(unknowns.reshape(-1, self.block_size))


class Plate(Continuum):
    """The unknowns are those of `physics.plate`."""

    def _change_of_area(self, u: Any) -> Any:
        along = super()._change_of_area(plate.in_plane(u))
        tilt = ufl.dot(plate.in_plane(u), ufl.FacetNormal(self.dolfinx_mesh)) / constant(
            self.dolfinx_mesh, plate.gyration(self.physics)
        )
        return ufl.as_vector([along[0], along[1], -tilt])

    def displacements(self, unknowns: Array) -> Array:
        """Those of the sheet's upper face."""
        frame, rows = self.mesh.frame, unknowns.reshape(-1, self.block_size)
        moved = frame.file_vectors(3**0.5 * rows[:, :2])
        moved[:, frame.across[0]] = rows[:, 2]
        return moved


def kinematics_of(statics: Statics, family: Family) -> Continuum:
    return (Plate if family.is_out_of_plane else Continuum)(statics, family)
