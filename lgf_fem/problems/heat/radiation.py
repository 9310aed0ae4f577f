"""The temperature of a radiating body with nonlinear conduction (the P-Laplacian), as the minimum of

    integral of  k (grad u . grad u)^power + emissivity u^5 / 5 - source u,

with fluxes and convection on the surface. The variables are the free nodes, or sine modes of a box.
"""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import ufl
from scipy import sparse

from lgf_fem.backends.assembled.assembly import Pattern
from lgf_fem.backends.assembled.mesh import DistributedMesh, dolfinx
from lgf_fem.backends.assembled.regions import Regions
from lgf_fem.backends.assembled.solver.linear import LinearSystem
from lgf_fem.backends.settings import SolverSettings
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Ranks
from lgf_fem.optim.adapters.hessians import MatrixHessian
from lgf_fem.optim.context import Context
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.records import Evaluation
from lgf_fem.optim.stages import Pullback, in_any_context
from lgf_fem.optim.tape import record
from lgf_fem.problems.base import Defaults, Fields
from lgf_fem.problems.heat.conditions import Conditions
from lgf_fem.problems.heat.settings import Radiation
from lgf_fem.problems.inverse.materials import on_cells
from lgf_fem.problems.inverse.signals import at_start
from lgf_fem.problems.taped import TapedModel
from lgf_fem.runtime import memory

# Where the temperature is level the Hessian vanishes; this share of its mean conductance is added.
HESSIAN_SHIFT = 1e-8
# The amplitudes of sine modes start at random within this.
MAX_AMPLITUDE = 3.0


class RadiationModel(TapedModel[Array]):
    mesh: DistributedMesh
    shown = "temperature"
    has_hessian = True

    def __init__(self, settings: Radiation, mesh: DistributedMesh, solver: SolverSettings) -> None:
        self.settings, self.mesh = settings, mesh
        ranks, regions = mesh.ranks, Regions(mesh)
        self.selected = regions.selected
        self.conductivity = on_cells(settings.conductivity, regions, "problem.conductivity")
        conditions = Conditions(settings.boundaries, settings.sources, regions, np.zeros(1))
        self.load, self.exchange = conditions.load(0), conditions.exchange(0)
        self.lifting = conditions.temperatures(0)
        self._compile()
        self.modes = None
        if settings.modes is None:
            conditions.require_anchored()
            self.free = np.flatnonzero(~conditions.fixed[: mesh.owned, 0])
            if not ranks.sum(len(self.free)):
                raise InputError("problem.boundaries fix the temperature of every node.")
            self.pairs, self.ids = Pattern(mesh).pairs, mesh.node_ids[self.free]
            self.system = LinearSystem(mesh, self.pairs, conditions.fixed, solver, 1e-9, reused=True)
            self.start = self._first_guess()[self.free]
        else:
            self.modes = self._sines(settings.modes)
            self.ids = np.arange(self.modes.shape[1] * (ranks.rank == 0))
            self.start = np.random.default_rng(settings.seed).uniform(-MAX_AMPLITUDE, MAX_AMPLITUDE, len(self.ids))
        self.domain = Domain(ranks)
        self.defaults = Defaults("newton", 200, 1e-10, 0.05 * ranks.max(np.abs(self.start)) or 1.0)
        self.functional = record(self.start, ranks, in_any_context(self._to_nodes), in_any_context(self._energy))

    def _compile(self) -> None:
        mesh, settings = self.mesh, self.settings
        self.u = u = dolfinx.fem.Function(mesh.space)
        cells = dolfinx.fem.functionspace(mesh.dolfinx_mesh, ("DG", 0))
        k = dolfinx.fem.Function(cells)
        k.x.array[cells.dofmap.list[:, 0]] = self.conductivity
        emissivity, tiny = (dolfinx.fem.Constant(mesh.dolfinx_mesh, value) for value in (settings.emissivity, 1e-100))
        power = int(settings.power) if settings.power.is_integer() else settings.power
        dx = ufl.dx(metadata={"quadrature_degree": 5})
        energy = (k * (ufl.inner(ufl.grad(u), ufl.grad(u)) + tiny) ** power + emissivity * u**5 / 5) * dx
        residual = ufl.derivative(energy, u)
        self.energy, self.residual, self.tangent = map(mesh.compile, (energy, residual, ufl.derivative(residual, u)))
        linear = k * ufl.inner(ufl.grad(ufl.TrialFunction(mesh.space)), ufl.grad(ufl.TestFunction(mesh.space)))
        self.linear = self._assemble(mesh.compile(linear * ufl.dx))

    def _assemble(self, form: object) -> sparse.csr_array:
        """Over this rank's cells only, on all of its nodes."""
        size = len(self.mesh.points)
        return sparse.csr_array(dolfinx.fem.assemble_matrix(form).to_scipy(ghosted=True))[:size, :size]

    def _sines(self, count: int) -> Array:
        mesh = self.mesh
        volume, extent = mesh.ranks.sum(mesh.volumes), mesh.high - mesh.low
        if not np.isclose(volume, extent.prod(), rtol=1e-6, atol=0) or 2 * count > extent.min() / mesh.cell_size:
            raise InputError("problem.modes: sine modes need a box, with at least two cells for each mode.")
        size = count**mesh.dimension
        needed = 24.0 * size * (mesh.ranks.sum(len(mesh.points)) + size * mesh.ranks.size)
        memory.require(needed, memory.available_to(mesh.ranks), "problem.modes: the modes", "Use fewer.")
        angles = np.pi * (mesh.points - mesh.low) / extent
        numbers = product(range(1, count + 1), repeat=mesh.dimension)
        return np.stack([np.sin(angles * wave).prod(axis=1) for wave in numbers], axis=1)

    def _first_guess(self) -> Array:
        """The solution for linear conduction, with the rise that sources cause scaled to the true law."""
        mesh, ranks, power = self.mesh, self.mesh.ranks, self.settings.power
        if self.settings.initial is not None:
            return at_start(self.settings.initial, mesh.points[: mesh.owned], mesh, "problem.initial")
        self.extra_solves += 1
        self._set_matrix(self.linear)
        level = self.lifting - self.system.solve(mesh.sum_to_owners(self.linear @ mesh.with_ghosts(self.lifting)))
        rise = self.system.solve(self.load)
        slopes = np.sum(mesh.gradients(mesh.with_ghosts(rise)[:, None]) ** 2, axis=(1, 2))
        weights = self.conductivity * mesh.volumes
        if not ranks.any(slopes):
            return level + rise
        scale = (ranks.dot(weights, slopes) / (2 * power * ranks.dot(weights, slopes**power))) ** (1 / (2 * power - 1))
        # Convection sets a level too, and only the variation about it is scaled.
        mean = ranks.dot(self.exchange, rise) / ranks.sum(self.exchange) if ranks.any(self.exchange) else 0.0
        return level + mean + scale * (rise - mean)

    def _set_matrix(self, matrix: sparse.csr_array) -> None:
        values = matrix[self.pairs.rows, self.pairs.columns][:, None]
        values[self.pairs.diagonal()[: self.mesh.owned], 0] += self.exchange
        self.system.set_matrix(values)

    def _lift(self, x: Array) -> Array:
        if self.modes is not None:
            return self.modes[: self.mesh.owned] @ self.mesh.ranks.collect(x)[0]
        values = np.zeros(self.mesh.owned)
        values[self.free] = x
        return values

    def _to_nodes(self, x: Array) -> tuple[Array, Pullback]:
        modes, mesh = self.modes, self.mesh
        if modes is None:
            return self._lift(x) + self.lifting, lambda seed: seed[self.free]
        return self._lift(x), lambda seed: mesh.ranks.add(seed @ modes[: mesh.owned])[self.ids]

    def _energy(self, u: Array) -> tuple[Array, Pullback]:
        mesh = self.mesh
        self.solution = u
        self.u.x.array[:] = mesh.with_ghosts(u)
        value = mesh.ranks.sum(dolfinx.fem.assemble_scalar(self.energy) + (self.exchange * u / 2 - self.load) @ u)
        gradient = mesh.sum_to_owners(dolfinx.fem.assemble_vector(self.residual).array) + self.exchange * u - self.load
        return np.array([value]), lambda seed: seed * gradient

    def evaluate(self, x: Array, context: Context) -> Evaluation:
        return replace(super().evaluate(x, context), solve_hessian=partial(self._solve_hessian, self.solved))

    def _solve_hessian(self, u: Array, load: Array) -> Array:
        ranks = self.mesh.ranks
        self.u.x.array[:] = self.mesh.with_ghosts(u)
        tangent = self._assemble(self.tangent)
        if self.modes is not None:
            hessian = ranks.add(self.modes.T @ (tangent @ self.modes))
            return MatrixHessian(hessian, Ranks()).solve(ranks.collect(load)[0])[self.ids]
        share = HESSIAN_SHIFT * abs(ranks.sum(tangent.diagonal())) / ranks.sum(self.linear.diagonal())
        self._set_matrix(tangent + share * self.linear)
        return self.system.solve(self._lift(load))[self.free]

    def fields(self) -> Fields:
        return Fields({"conductivity": self.conductivity}, {"temperature": self.solved})

    def spread(self, name: str, vector: Array) -> Fields:
        return Fields(nodes={name: self._lift(vector)})
