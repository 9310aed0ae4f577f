"""The engine for any DOLFINx mesh: assembled matrices, solved by PETSc."""

from collections.abc import Callable, Iterator
from dataclasses import InitVar, dataclass
from functools import cached_property

import numpy as np

from lgf_fem.backends import (
    SLIDING_PENALTY,
    CellBody,
    Form,
    LumpedMeans,
    Mirror,
    SlidingSupports,
    Stiffness,
    fixed_cell_shares,
    fixed_cells_at,
)
from lgf_fem.backends.assembled.assembly import Assembler, CellMatrices, MassForm, Pattern
from lgf_fem.backends.assembled.cone import cone
from lgf_fem.backends.assembled.gradients import MeshGradients
from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.assembled.quadrature import corner_count
from lgf_fem.backends.assembled.regions import Regions
from lgf_fem.backends.assembled.solver.linear import LinearSystem
from lgf_fem.backends.forms import laplacian, mass, on_mesh
from lgf_fem.backends.settings import SolverSettings
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry import simplices
from lgf_fem.geometry.settings import Selector


@dataclass
class AssembledStiffness(Stiffness):
    pattern: InitVar[Pattern]
    cells: CellMatrices
    system: LinearSystem
    springs: Array | None
    sliding: SlidingSupports | None = None

    def __post_init__(self, pattern: Pattern) -> None:
        self.mesh = self.cells.mesh
        self.diagonal = pattern.pairs.diagonal()[: self.mesh.owned]
        self.assemble = Assembler(pattern, self.cells)
        if self.sliding is not None:
            # For each cell and node, what a sliding support there adds for a modulus of 1.
            self._penalties = SLIDING_PENALTY * self.cells.at_nodes()

    def set_moduli(self, moduli: Array, springs: Array | None = None) -> None:
        self._moduli, self.springs = moduli, self.springs if springs is None else springs
        matrix = self.assemble(moduli)
        if self.springs is not None:
            matrix[self.diagonal, :: self.cells.block_size + 1] += self.springs
        if (sliding := self.sliding) is not None:
            matrix[self.diagonal[sliding.nodes]] += self._sliding_blocks(sliding).reshape(-1, matrix.shape[1])
        self.system.set_matrix(matrix)

    def _sliding_blocks(self, sliding: SlidingSupports) -> Array:
        strengths = self.mesh.add_at_nodes(self.mesh.cells, self._moduli[:, None] * self._penalties)
        return strengths[sliding.nodes, None, None] * sliding.projectors

    @property
    def tolerance(self) -> float:  # type: ignore[override]
        return self.system.tolerance

    def solve(self, load: Array, guess: Array | None = None, ceiling: float = np.inf, slack: float = 1.0) -> Array:
        return self.system.solve(load, guess, slack)

    def multiply_free(self, state: Array) -> Array:
        return self.system.multiply(state)

    def multiply(self, state: Array) -> Array:
        owned = state.reshape(-1, self.cells.block_size)
        forces = self.cells.forces(self._moduli, state)
        if self.springs is not None:
            forces += self.springs * owned
        if (sliding := self.sliding) is not None:
            forces[sliding.nodes] += np.einsum("nab,nb->na", self._sliding_blocks(sliding), owned[sliding.nodes])
        return forces.ravel()

    def release(self) -> None:
        self.system.release()

    def energies(self, left: Array, right: Array) -> Array:
        cells, local = self.cells, self.cells.with_ghosts(left)
        energies = cells.products(local, local if right is left else cells.with_ghosts(right))
        if self.sliding is not None:
            at_nodes = self.mesh.with_ghosts(self.sliding.products(left, right))
            energies += np.sum(self._penalties * at_nodes[self.mesh.cells], axis=1)
        return energies


@dataclass(frozen=True)
class _Lumped:
    """The mesh's volume, with weights that are positive at any order."""

    mesh: DistributedMesh

    def spread(self, values: Array) -> Array:
        return self.mesh.add_at_nodes(self.mesh.cells, self.mesh.lumps * values[:, None])

    def integrate(self, values: Array) -> Array:
        return np.einsum("ck,ck->c", self.mesh.with_ghosts(values)[self.mesh.cells], self.mesh.lumps)


class MeshEngine:
    cell_shares, cells_at = fixed_cell_shares, fixed_cells_at

    def __init__(self, mesh: DistributedMesh, solver: SolverSettings) -> None:
        self.mesh, self.solver = mesh, solver
        self.selections = regions = Regions(mesh)
        self.cells, self.volume, self.shares = regions.cells, regions.volume, regions.shares

    def nodes(self, where: list[Selector], key: str) -> Mask:
        return self.selections.nodes(where, key)[: self.mesh.owned]

    def areas(self, where: list[Selector], key: str, *, lumped: bool = False) -> Array:
        return self.selections.surface(where, key).weights(lumped=lumped)

    def normals(self, where: list[Selector], key: str) -> Array:
        return self.selections.surface(where, key).normals()

    def end_nodes(self, mirror: Mirror) -> Mask | None:
        mesh, (axis, position) = self.mesh, mirror
        nodes, along = mesh.node_sites.between(axis, position, position), mesh.points[:, axis]
        below, above = (mesh.count(~nodes & side) for side in (along < position, along > position))
        return nodes[: mesh.owned] if mesh.count(nodes) and not (below and above) else None

    def facets(self, where: list[Selector], key: str) -> tuple[Array, float]:
        mesh, surface = self.mesh, self.selections.whole_facets(where, key)
        rows = surface.corners[:, : corner_count(mesh.dimension - 1, surface.corners.shape[1])]
        corners = mesh.points[simplices.from_entities(rows, mesh.dimension - 1)]
        behind = np.repeat(mesh.centres[surface.behind], 2 if rows.shape[1] == 4 else 1, axis=0)
        inwards = np.sum(simplices.area_vectors(corners) * (corners.mean(axis=1) - behind), axis=1) < 0
        corners[inwards] = corners[inwards, ::-1]
        return np.concatenate(mesh.ranks.collect(corners)), 0.0

    def pieces_and_voids(self, solid: Mask, mirrors: list[Mirror]) -> None:
        """Rank 0 holds a whole mesh anyway."""

    def bodies(self, marked: Mask) -> list[CellBody]:
        mesh, ranks, found = self.mesh, self.mesh.ranks, []
        for body in range(int(ranks.max(mesh.bodies)) + 1):
            nodes = mesh.touched(mesh.cells[mesh.bodies == body])
            low, high = (np.array([end(axis) for axis in mesh.points[nodes].T]) for end in (ranks.min, ranks.max))
            found.append(CellBody(low, high, np.flatnonzero(nodes[: mesh.owned] & marked)))
        return found

    def spread(self, values: Array) -> Array:
        return self.mesh.add_at_nodes(self.mesh.cells, self.mesh.shape_integrals * values[:, None])

    def integrate(self, values: Array) -> Array:
        return np.einsum("ck,ck->c", self.mesh.with_ghosts(values)[self.mesh.cells], self.mesh.shape_integrals)

    def peak_factors(self) -> float:
        return 1.0

    def gradients(self, state: Array, block_size: int) -> Iterator[Array]:
        yield self.mesh.gradients(self.mesh.with_ghosts(state.reshape(-1, block_size)))

    def cell_gradients(self, block_size: int) -> MeshGradients:
        return MeshGradients(self.mesh, block_size)

    def node_means(self, nodes: Indices) -> LumpedMeans:
        return LumpedMeans(_Lumped(self.mesh), self.mesh, nodes)

    @cached_property
    def _pattern(self) -> Pattern:
        return Pattern(self.mesh)

    def stiffness(
        self, form: Form, fixed: Mask, springs: Array | None, tolerance: float, sliding: SlidingSupports | None
    ) -> AssembledStiffness:
        cells, held = self.cell_form(form, fixed.shape[1]), self.mesh.with_ghosts(fixed.astype(float)) > 0
        # More unknowns than axes are a plate's, on which coarse grids would lock.
        solver = self.solver if fixed.shape[1] <= self.mesh.dimension else SolverSettings(method="direct")
        system = LinearSystem(self.mesh, self._pattern.pairs, held, solver, tolerance)
        return AssembledStiffness(self._pattern, cells, system, springs, sliding)

    def cell_form(self, form: Form, block_size: int) -> CellMatrices:
        return CellMatrices(self.mesh, on_mesh(form, self.mesh.dolfinx_mesh, block_size))

    def mass_form(self, block_size: int) -> MassForm:
        return MassForm(self._pattern, self.cell_form(mass, 1), block_size)

    def diffusion(self, length: float) -> Callable[[Array], Array]:
        mesh, ones = self.mesh, np.ones(len(self.mesh.cells))
        free, short = np.zeros((len(mesh.points), 1), dtype=bool), length < 3.5 * mesh.cell_size
        system = LinearSystem(mesh, self._pattern.pairs, free, SolverSettings(), 1e-11, reused=True, mass=short)
        cells, lumped = self.cell_form(laplacian, 1), _Lumped(mesh)
        AssembledStiffness(self._pattern, cells, system, lumped.spread(ones)[:, None]).set_moduli(length**2 * ones)
        return lambda values: lumped.integrate(system.solve(lumped.spread(values)))

    def cone(self, radius: float, mirrors: list[Mirror], *, flat: bool = False) -> Callable[[Array], Array]:
        return cone(self.mesh, radius, mirrors, flat=flat)

    def ready(self) -> None:
        vars(self).pop("_pattern", None)
