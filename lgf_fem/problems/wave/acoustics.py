"""Pressure waves from point sources, in a medium at rest with an unknown slowness m:

    m^2 d2u/dt2 - Laplace(u) = sources,       du/dn = -m du/dt  on absorbing boundaries.

Central differences, with the lumped boundary matrix C:

    M (u_(n+1) - 2 u_n + u_(n-1)) / dt^2 + C (u_(n+1) - u_(n-1)) / (2 dt) + K u_n = f_n.

The adjoint takes the same steps backwards in time, with the residuals as its sources.
"""

from collections.abc import Iterator

import numpy as np
import ufl

from lgf_fem.backends.assembled.assembly import Assembler, CellMatrices, Pattern
from lgf_fem.backends.assembled.quadrature import shape_integrals
from lgf_fem.backends.assembled.solver.linear import LinearSystem
from lgf_fem.backends.assembled.solver.matrix import Product
from lgf_fem.backends.settings import SolverSettings
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.problems.inverse.products import ProductSum
from lgf_fem.problems.inverse.sensors import observer_for
from lgf_fem.problems.inverse.time_stepping import State, TimeStepper
from lgf_fem.problems.inverse.unknowns.joint import Values
from lgf_fem.problems.wave.survey import Survey, silent_source, source_signals

TOLERANCE = 1e-11


class Acoustics(TimeStepper):
    name = "pressure"
    vectors_per_state = 2

    def __init__(self, survey: Survey, solver: SolverSettings) -> None:
        settings, regions = survey.settings, survey.regions
        self.mesh = mesh = regions.mesh
        ranks = mesh.ranks
        self.lumped = settings.mass == "lumped"
        if self.lumped and ranks.any(mesh.shape_integrals <= 1e-9 * mesh.volumes[:, None]):
            raise InputError(
                "problem.mass: second-order triangles and tetrahedra cannot be lumped. Use quadrilaterals or "
                "hexahedra, the consistent mass, or mesh.order = 1."
            )
        pattern = Pattern(mesh)
        self.pairs, self.diagonal = pattern.pairs, pattern.pairs.diagonal()[: mesh.owned]
        u, v = ufl.TrialFunction(mesh.space), ufl.TestFunction(mesh.space)
        stiffness = CellMatrices(mesh, ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
        mass = CellMatrices(mesh, u * v * ufl.dx)
        self.stiffness = Product.of(self.pairs, Assembler(pattern, stiffness)(np.ones(len(mesh.cells))))
        self.mass = Assembler(pattern, mass)
        self.frequencies = self._frequencies(stiffness, mass)
        highest = ranks.max(self.frequencies / survey.min_slowness)
        self.times = survey.stable_times(highest, ranks.min(survey.min_slowness))
        fixed = np.zeros(len(mesh.points), dtype=bool)
        if settings.fixed is not None:
            fixed = regions.nodes(settings.fixed, "problem.fixed")
        self.free = 1.0 * ~fixed[: mesh.owned]
        if not self.lumped:
            self.system = LinearSystem(mesh, self.pairs, fixed[:, None], solver, TOLERANCE, reused=True, mass=True)
        self.absorbing = settings.absorbing and regions.whole_facets(settings.absorbing, "problem.absorbing")
        if self.absorbing:
            self.areas = shape_integrals(mesh.points, self.absorbing.corners, mesh.dimension - 1)
        self._locate_sources(survey)
        self.observer = observer_for(settings, mesh, survey.labels)
        self.column_count, self.reads_nodes = self.observer.column_count, not settings.sensors
        reads_free = ranks.add(self.observer.read(self.free)) if settings.sensors else np.zeros(0)
        self.is_sensor_fixed = np.abs(reads_free) < 1e-9
        self.allot(settings.memory_limit, survey.share)

    def min_stable_slowness(self, cells: Mask) -> float:
        """The slowness that these cells must stay above."""
        return self.times[1] * self.mesh.ranks.max(self.frequencies[cells]) / 2

    def _frequencies(self, stiffness: CellMatrices, mass: CellMatrices) -> Array:
        """The highest frequency of each cell at slowness 1. None of the whole mesh is higher (Irons, 1970)."""
        masses = mass.matrices
        if self.lumped:
            masses = masses.sum(axis=2)[:, None] * np.eye(masses.shape[1])
        inverse = np.linalg.inv(np.linalg.cholesky(masses))
        squares = np.linalg.eigvalsh(inverse @ stiffness.matrices @ inverse.transpose(0, 2, 1))
        return np.sqrt(squares[:, -1])[stiffness.kinds]

    def _locate_sources(self, survey: Survey) -> None:
        mesh, settings, weights = self.mesh, survey.settings, survey.source_weights()
        self.shots, self.signals = settings.shots, source_signals(settings, mesh, self.times)
        # For each shot and each of its sources: the nodes, their weights, and the signal.
        self.sources: list[list[tuple[Indices, Array, Array]]] = [[] for _ in self.shots]
        for index, shot in enumerate(settings.shot_of_each):
            row = weights[[index]]
            if not mesh.ranks.any(np.abs(row.data * self.free[row.indices]) > 1e-9):
                raise silent_source(index)
            self.sources[self.shots.index(shot)].append((row.indices, row.data, self.signals[:, index]))

    def prepare(self, values: Values) -> None:
        mesh, step = self.mesh, self.times[1]
        self.slowness = field = values["slowness"]
        self.damping = np.zeros(mesh.owned)
        if facets := self.absorbing:
            self.damping = mesh.add_at_nodes(facets.corners, self.areas * field[facets.behind, None]) / step
        if self.lumped:
            masses = mesh.add_at_nodes(mesh.cells, mesh.shape_integrals * (field[:, None] / step) ** 2)
            self.inverse = self.free / (masses + self.damping / 2)
        else:
            matrix = self.mass((field / step) ** 2)
            matrix[self.diagonal, 0] += self.damping / 2
            self.system.set_matrix(matrix)

    def _step(self, state: State, force: Array) -> State:
        """`force` is  f - K u,  and is overwritten."""
        now, before = state
        change = now - before
        if self.absorbing:
            force -= self.damping * change
        change += self.inverse * force if self.lumped else self.system.solve(force)
        change += now
        return change, now

    def first(self) -> State:
        return np.zeros(self.mesh.owned), np.zeros(self.mesh.owned)

    def advance(self, shot: int, step: int, state: State) -> State:
        force = -self.stiffness(state[0])
        for nodes, weights, signal in self.sources[shot]:
            force[nodes] += weights * signal[step]
        return self._step(state, force)

    def read(self, state: State) -> Array:
        return self.observer.read(state[0])

    def gradient(self, states: Iterator[tuple[int, State]], seeds: Array) -> Values:
        """Summed by parts, so that each term needs the change of u in one step only."""
        mesh, step = self.mesh, self.times[1]
        products, inertia, friction = ProductSum(mesh, self.pairs, self.mass), *self.first()
        adjoint = self.first()
        for index, (now, before) in states:
            if index > 0:
                adjoint = self._step(adjoint, self.observer.spread(seeds[index]) - self.stiffness(adjoint[0]))
                change = now - before
                if self.lumped:
                    inertia += (adjoint[0] - adjoint[1]) * change
                else:
                    products.add(adjoint[0] - adjoint[1], change)
                if self.absorbing:
                    friction += (adjoint[0] + adjoint[1]) * change
        if self.lumped:
            by_mass: Array = np.sum(mesh.shape_integrals * mesh.with_ghosts(inertia)[mesh.cells], axis=1)
        else:
            by_mass = products.derivative()
        gradient = -2 * self.slowness * by_mass / step**2
        if self.absorbing:
            on_facets = np.sum(self.areas * mesh.with_ghosts(friction)[self.absorbing.corners], axis=1)
            assert self.absorbing.behind is not None
            gradient -= np.bincount(self.absorbing.behind, on_facets, len(gradient)) / (2 * step)
        return {"slowness": gradient}
