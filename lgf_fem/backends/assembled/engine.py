"""The engine for any DOLFINx mesh: assembled matrices, solved by PETSc."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from lgf_fem.backends import GUIDE, CellBody, Form, Mirror, SlidingSupports
from lgf_fem.backends.assembled.assembly import Assembler, CellMatrices, Pattern
from lgf_fem.backends.assembled.cone import cone
from lgf_fem.backends.assembled.forms import MassForm, MeshForm
from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.assembled.patch import Patch
from lgf_fem.backends.assembled.quadrature import corner_count
from lgf_fem.backends.assembled.regions import Regions
from lgf_fem.backends.assembled.solver.linear import LinearSystem
from lgf_fem.backends.forms import laplacian, mass, on_mesh
from lgf_fem.backends.settings import SolverSettings
from lgf_fem.core.ranks import Array, Mask
from lgf_fem.geometry import simplices
from lgf_fem.geometry.settings import Selector


class AssembledStiffness:
    def __init__(
        self,
        pattern: Pattern,
        cells: CellMatrices,
        system: LinearSystem,
        springs: Array | None,
        sliding_supports: SlidingSupports | None = None,
    ) -> None:
        self.cells, self.mesh, self.system, self.springs, self.sliding_supports = (
            cells,
            cells.mesh,
            system,
            springs,
            sliding_supports,
        )
        self.diagonal = pattern.pairs.diagonal()[: cells.mesh.owned]
        self.assemble = Assembler(pattern, cells)
        if sliding_supports is not None:
            # For each cell and node, what a guide there adds for a modulus of 1.
            self._guiding = GUIDE * cells.at_nodes()

    def set_moduli(self, moduli: Array) -> None:
        matrix, self._moduli = self.assemble(moduli), moduli
        if self.springs is not None:
            matrix[self.diagonal, :: self.cells.width + 1] += self.springs
        if self.sliding_supports is not None:
            matrix[self.diagonal[self.sliding_supports.nodes]] += self._guide_blocks(self.sliding_supports).reshape(
                -1, matrix.shape[1]
            )
        self.system.set_matrix(matrix)

    def _guide_blocks(self, sliding_supports: SlidingSupports) -> Array:
        strengths = self.mesh.add_at_nodes(self.mesh.cells, self._moduli[:, None] * self._guiding)
        return strengths[sliding_supports.nodes, None, None] * sliding_supports.projectors

    @property
    def tolerance(self) -> float:
        return self.system.tolerance

    def solve(self, load: Array, guess: Array | None = None, ceiling: float = np.inf, slack: float = 1.0) -> Array:
        return self.system.solve(load, guess, slack)

    def multiply_free(self, state: Array) -> Array:
        return self.system.multiply(state)

    def multiply(self, state: Array) -> Array:
        owned = state.reshape(-1, self.cells.width)
        forces = self.mesh.sum_to_owners(self.cells.forces(self._moduli, self.mesh.with_ghosts(owned)))
        if self.springs is not None:
            forces += self.springs * owned
        if (sliding_supports := self.sliding_supports) is not None:
            forces[sliding_supports.nodes] += np.einsum(
                "nab,nb->na", self._guide_blocks(sliding_supports), owned[sliding_supports.nodes]
            )
        return forces.ravel()

    def release(self) -> None:
        self.system.release()

    def energies(self, left: Array, right: Array) -> Array:
        mesh, width = self.mesh, self.cells.width
        local = mesh.with_ghosts(left.reshape(-1, width))
        energies = self.cells.products(local, local if right is left else mesh.with_ghosts(right.reshape(-1, width)))
        if self.sliding_supports is not None:
            energies += np.sum(
                self._guiding * mesh.with_ghosts(self.sliding_supports.products(left, right))[mesh.cells], axis=1
            )
        return energies


class MeshEngine:
    def __init__(self, mesh: DistributedMesh, solver: SolverSettings) -> None:
        self.mesh, self.solver, self.selections = mesh, solver, Regions(mesh)

    def nodes(self, where: list[Selector], key: str) -> Mask:
        return self.selections.nodes(where, key)[: self.mesh.owned]

    def cells(self, where: list[Selector], key: str) -> Mask:
        return self.selections.cells(where, key)

    def volume(self, where: list[Selector], key: str) -> Patch:
        return self.selections.volume(where, key)

    def shares(self, where: list[Selector], key: str, *, lumped: bool = False) -> Array:
        return self.selections.anything(where, key, lumped=lumped).shares()

    def areas(self, where: list[Selector], key: str) -> Array:
        return self.selections.surface(where, key).weights()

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

    def bodies(self, marked: Mask) -> list[CellBody]:
        mesh, ranks, found = self.mesh, self.mesh.ranks, []
        for body in range(int(ranks.max(mesh.bodies)) + 1):
            nodes = mesh.touched(mesh.cells[mesh.bodies == body])
            low, high = (np.array([end(axis) for axis in mesh.points[nodes].T]) for end in (ranks.min, ranks.max))
            found.append(CellBody(low, high, np.flatnonzero(nodes[: mesh.owned] & marked)))
        return found

    def _with_ghosts(self, marks: Mask) -> Mask:
        return self.mesh.with_ghosts(marks.astype(float)) > 0

    def spread(self, values: Array) -> Array:
        return self.mesh.add_at_nodes(self.mesh.cells, self.mesh.shape_integrals * values[:, None])

    def integrate(self, values: Array) -> Array:
        return np.einsum("ck,ck->c", self.mesh.with_ghosts(values)[self.mesh.cells], self.mesh.shape_integrals)

    def peak_factors(self) -> float:
        return 1.0

    def gradients(self, state: Array, width: int) -> Iterator[Array]:
        yield self.mesh.gradients(self.mesh.with_ghosts(state.reshape(-1, width)))

    @cached_property
    def _pattern(self) -> Pattern:
        return Pattern(self.mesh)

    def stiffness(
        self,
        form: Form,
        fixed: Mask,
        springs: Array | None,
        tolerance: float,
        sliding_supports: SlidingSupports | None = None,
    ) -> AssembledStiffness:
        mesh = self.mesh
        cells = CellMatrices(mesh, on_mesh(form, mesh.dolfinx_mesh, fixed.shape[1]))
        system = LinearSystem(mesh, self._pattern.pairs, self._with_ghosts(fixed), self.solver, tolerance)
        return AssembledStiffness(self._pattern, cells, system, springs, sliding_supports)

    def cell_form(self, form: Form, width: int) -> MeshForm:
        return MeshForm(CellMatrices(self.mesh, on_mesh(form, self.mesh.dolfinx_mesh, width)))

    def mass_form(self, width: int) -> MassForm:
        return MassForm(self._pattern, CellMatrices(self.mesh, on_mesh(mass, self.mesh.dolfinx_mesh, 1)), width)

    def diffusion(self, length: float) -> Callable[[Array], Array]:
        mesh, ones = self.mesh, np.ones(len(self.mesh.cells))
        free, short = np.zeros((len(mesh.points), 1), dtype=bool), length < 3.5 * mesh.cell_size
        system = LinearSystem(mesh, self._pattern.pairs, free, SolverSettings(), 1e-11, reused=True, mass=short)
        cells = CellMatrices(mesh, on_mesh(laplacian, mesh.dolfinx_mesh, 1))
        masses = mesh.add_at_nodes(mesh.cells, mesh.lumps)
        AssembledStiffness(self._pattern, cells, system, masses[:, None]).set_moduli(length**2 * ones)

        def smooth(values: Array) -> Array:
            nodal = system.solve(mesh.add_at_nodes(mesh.cells, mesh.lumps * values[:, None]))
            return np.einsum("ck,ck->c", mesh.with_ghosts(nodal)[mesh.cells], mesh.lumps)

        return smooth

    def cone(self, radius: float, mirrors: list[Mirror], *, flat: bool = False) -> Callable[[Array], Array]:
        return cone(self.mesh, radius, mirrors, flat=flat)

    def ready(self) -> None:
        vars(self).pop("_pattern", None)
