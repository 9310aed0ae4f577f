"""Solves a solid part with DOLFINx's own assembly, which shares nothing with the optimizer's but the form."""

from typing import Any

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.assembled.solver import garbage
from lgf_fem.backends.forms import constant, space_on
from lgf_fem.core.errors import SolveError
from lgf_fem.core.ranks import Array
from lgf_fem.physics.base import Physics
from lgf_fem.physics.elasticity import Elasticity
from lgf_fem.physics.supports import Restraints
from lgf_fem.solid.system import System, times

# A solve has failed if its residual does more than this share of the load's work.
MAX_UNBALANCED_WORK = 1e-4


class Statics(System):
    def __init__(
        self, physics: Physics, mesh: DistributedMesh, *, direct: bool, held: Restraints | None = None
    ) -> None:
        """A free body is `held` at a few unknowns."""
        self.physics, self.space = physics, space_on(mesh.dolfinx_mesh, physics.block_size)
        if not np.array_equal(self.space.dofmap.list, mesh.cells):
            raise SolveError("DOLFINx numbers the nodes of two spaces differently, which lgf_fem does not expect.")
        self.state, test = dolfinx.fem.Function(self.space), ufl.TestFunction(self.space)
        # Of the temperature, if the part has a strain from heat.
        self.rise = dolfinx.fem.Function(space_on(mesh.dolfinx_mesh, 1)) if physics.settings.is_heated else None
        self._forces = mesh.compile(ufl.inner(self.flux, ufl.grad(test)) * ufl.dx)
        stiffness = physics.form(mesh.dolfinx_mesh, ufl.TrialFunction(self.space), test)
        restraints = held or Restraints(physics.fixed, physics.springs, physics.supports.sliding_supports)
        super().__init__(mesh, stiffness, restraints, direct=direct, prescribed=physics.supports.prescribed)

    @property
    def elasticity(self) -> Elasticity:
        """For stresses and modes, which only this physics has."""
        assert isinstance(self.physics, Elasticity)
        return self.physics

    @property
    def flux(self) -> Any:
        """That of the state that is set, such as its stress, times the thickness."""
        mesh, flux = self.space.mesh, self.physics.flux(self.space.mesh, self.state)
        if self.rise is not None:
            flux -= (
                constant(mesh, self.elasticity.stress_per_kelvin) * self.rise * ufl.Identity(self.physics.block_size)
            )
        return constant(mesh, self.physics.thickness) * flux

    def solve(self, load: Array) -> Array:
        films = self.physics.supports.films
        given = np.where(self.free, load - self.prescribed_forces + (films.load() if films else 0.0), 0.0)
        try:
            state = self.inverse_times(given)
        except PETSc.Error as error:
            raise SolveError(f"the part's solve failed: {str(error).splitlines()[-1].split('] ', 1)[-1]}") from None
        work, unbalanced = (self.mesh.ranks.dot(one, state) for one in (given, given - times(self.matrix, state)))
        if self.solver.getConvergedReason() <= 0 or not abs(unbalanced) <= MAX_UNBALANCED_WORK * work:
            raise SolveError(
                "the part's solve failed. Pieces of it may hang together by next to nothing, or memory ran out. Look "
                "at the design, or try another --cell-size."
            )
        prescribed = self.physics.supports.prescribed
        return self.free * state + (0 if prescribed is None else prescribed.ravel())

    def free_memory(self) -> None:
        self.drop_factors()
        garbage.collect(self.mesh.ranks)
        super().free_memory()

    def set_state(self, state: Array, rise: Array | float = 0.0) -> None:
        for function, values in ((self.state, state), (self.rise, np.broadcast_to(rise, self.mesh.owned))):
            if function is not None:
                function.x.array[: len(values)] = values
                function.x.scatter_forward()

    def cell_rises(self) -> Array | float:
        """The mean over each cell of the rise that was set."""
        if self.rise is None:
            return 0.0
        return self.physics.engine.integrate(self.rise.x.array[: self.mesh.owned]) / self.mesh.volumes

    def held_work(self) -> float:
        """Twice the energy that the rise that was set would give the part, were that held fast."""
        if self.rise is None:
            return 0.0
        squares = dolfinx.fem.assemble_scalar(self.mesh.compile(self.rise**2 * ufl.dx))
        return self.elasticity.held_work * self.mesh.ranks.sum(squares)

    def inner_forces(self) -> Array:
        """Of the material alone in the state that was set. Less the loads, they are the reactions."""
        forces = dolfinx.fem.assemble_vector(self._forces)
        forces.scatter_reverse(dolfinx.la.InsertMode.add)
        return np.array(forces.array[: len(self.free)])
