"""The ways in which a part can move, each with the forms and supports that its modes need.

A mesh moves along its own axes. A sheet in plane stress also bends out of its plane, and by its symmetry about that
plane the two do not interact.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl

from lgf_fem.backends import SlidingSupports
from lgf_fem.backends.assembled.engine import MeshEngine
from lgf_fem.backends.forms import constant, space_on
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry.motions import rigid_motions
from lgf_fem.physics.loads.base import Load
from lgf_fem.physics.settings import Support
from lgf_fem.solid.statics import Statics
from lgf_fem.solid.system import Restraints

SHEAR_CORRECTION = 5 / 6
# A cell that is far wider than thick would lock in shear. So it shears as if this share of its area were added to the
# square of the thickness, which changes a mode by less than the cells' own error does.
STABILIZATION = 0.08


@dataclass(frozen=True)
class _Pressure:
    case: str | None
    # Times the thickness, on the cells behind its facets.
    value: Any
    # As DOLFINx integrates over them.
    facets: Indices


class Continuum:
    """The unknowns are the displacements along the mesh's axes."""

    is_out_of_plane = False

    def __init__(self, statics: Statics) -> None:
        self.statics, self.physics, self.mesh = statics, statics.elasticity, statics.mesh
        self.dolfinx_mesh = self.mesh.dolfinx_mesh
        self.block_size = self.physics.block_size + self.is_out_of_plane
        space = space_on(self.dolfinx_mesh, self.block_size)
        self.u, self.v = ufl.TrialFunction(space), ufl.TestFunction(space)

    def stiffness(self) -> Any:
        return self.physics.form(self.dolfinx_mesh, self.u, self.v)

    def mass(self) -> Any:
        per_area = self.physics.thickness * (self.physics.settings.material.density or 0.0)
        return constant(self.dolfinx_mesh, per_area) * ufl.inner(self.u, self.v) * ufl.dx

    def stress_stiffness(self) -> Any:
        """Of the state that `statics` is set to."""
        mesh = self.dolfinx_mesh
        stress = constant(mesh, self.physics.thickness) * self.physics.flux(mesh, self.statics.state)
        return ufl.inner(ufl.grad(self.u) * stress, ufl.grad(self.v)) * ufl.dx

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

    def restraints(self) -> Restraints:
        """Without the planes of symmetry."""
        supports = self.physics.supports
        return Restraints(supports.fixed_by_supports, supports.springs, supports.sliding_supports)

    def rigid_motions(self, points: Array) -> Array:
        """Indexed by motion, node and unknown. None of them depends on the unit of length, until it is `scaled`."""
        return rigid_motions(points, self.block_size)

    def scaled(self, motions: Array, size: float) -> Array:
        """Rigid motions as values of the unknowns, if their points were given as shares of a `size`."""
        return motions

    def displacements(self, unknowns: Array) -> Array:
        """A row for each node, along the file's axes."""
        return self.mesh.frame.file_vectors(unknowns.reshape(-1, self.block_size))


class Plate(Continuum):
    """Reissner and Mindlin's plate: at a height z the sheet moves by  z b / r  in its plane, and by w across it.

    The unknowns are b and w. With the radius of gyration  r = thickness / sqrt(12),  b has the same stiffness, mass,
    stress stiffness and supports as a displacement in the plane. The theory includes shear and rotary inertia, so it
    also serves a part that is thicker than wide, whose lowest modes tend to those in the plane and to pure shear.
    """

    is_out_of_plane = True

    @property
    def _gyration(self) -> float:
        return self.physics.thickness / 12**0.5

    def stiffness(self) -> Any:
        mesh, physics = self.dolfinx_mesh, self.physics
        bending = physics.form(mesh, _in_plane(self.u), _in_plane(self.v))
        gyration = constant(mesh, self._gyration)
        strains = [ufl.grad(one[2]) + _in_plane(one) / gyration for one in (self.u, self.v)]
        rigidity = constant(mesh, SHEAR_CORRECTION * physics.lame()[1] * physics.thickness)
        slenderness = abs(ufl.JacobianDeterminant(mesh)) / constant(mesh, physics.thickness**2)
        return bending + rigidity / (1 + STABILIZATION * slenderness) * ufl.inner(*strains) * ufl.dx

    def _change_of_area(self, u: Any) -> Any:
        along = super()._change_of_area(_in_plane(u))
        tilt = ufl.dot(_in_plane(u), ufl.FacetNormal(self.dolfinx_mesh)) / constant(self.dolfinx_mesh, self._gyration)
        return ufl.as_vector([along[0], along[1], -tilt])

    def restraints(self) -> Restraints:
        """Supports and springs act through the whole thickness, as they would on the extruded part."""
        flat, supports = super().restraints(), self.physics.supports
        across = [index for index in supports.each if self._holds_across(self.physics.settings.supports[index])]
        fixed = np.pad(flat.fixed, ((0, 0), (0, 1)))
        # A part on rollers alone must be held across its plane somewhere, so those do it.
        for index in across or supports.each:
            fixed[supports.each[index][0], 2] = True
        springs = None if flat.springs is None else np.pad(flat.springs, ((0, 0), (0, 1)))
        if (sliding := flat.sliding_supports) is not None:
            sliding = SlidingSupports(sliding.nodes, np.pad(sliding.projectors, ((0, 0), (0, 1), (0, 1))))
        return Restraints(fixed, springs, sliding)

    def _holds_across(self, support: Support) -> bool:
        """A clamp and a pin do. A roller does not, unless its components name the axis across the plane."""
        if support.components is None:
            return support.kind != "frictionless"
        return not set(support.components.lower()) < set(self.mesh.frame.letters)

    def rigid_motions(self, points: Array) -> Array:
        motions = np.zeros((3, len(points), 3))
        motions[0, :, 2] = 1.0
        for axis in range(2):
            motions[1 + axis, :, axis], motions[1 + axis, :, 2] = -1.0, points[:, axis]
        return motions

    def scaled(self, motions: Array, size: float) -> Array:
        return motions * [self._gyration / size, self._gyration / size, 1.0]

    def displacements(self, unknowns: Array) -> Array:
        """Those of the sheet's upper face."""
        frame, rows = self.mesh.frame, unknowns.reshape(-1, self.block_size)
        moved = frame.file_vectors(3**0.5 * rows[:, :2])
        moved[:, frame.across[0]] = rows[:, 2]
        return moved


def _in_plane(unknowns: Any) -> Any:
    return ufl.as_vector([unknowns[0], unknowns[1]])
