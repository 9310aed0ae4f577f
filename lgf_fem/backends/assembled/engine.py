"""The engine for any DOLFINx mesh: assembled matrices, solved by PETSc."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from lgf_fem.backends import GUIDE, Body, Form, Guides, Mirror
from lgf_fem.backends.assembled.assembly import Assembler, CellMatrices, Pattern
from lgf_fem.backends.assembled.cone import cone
from lgf_fem.backends.assembled.forms import MassForm, MeshForm
from lgf_fem.backends.assembled.mesh import Part
from lgf_fem.backends.assembled.patch import Patch
from lgf_fem.backends.assembled.quadrature import corner_count
from lgf_fem.backends.assembled.regions import Regions
from lgf_fem.backends.assembled.solver.linear import LinearSystem
from lgf_fem.backends.forms import laplacian, mass, on_mesh
from lgf_fem.backends.settings import SolverSettings
from lgf_fem.core.ranks import Array, Mask
from lgf_fem.geometry import simplices
from lgf_fem.geometry.settings import Place


class AssembledStiffness:
    def __init__(
        self,
        pattern: Pattern,
        cells: CellMatrices,
        system: LinearSystem,
        springs: Array | None,
        guides: Guides | None = None,
    ) -> None:
        self.cells, self.part, self.system, self.springs, self.guides = cells, cells.part, system, springs, guides
        self.diagonal = pattern.pairs.diagonal()[: cells.part.owned]
        self.assemble = Assembler(pattern, cells)
        if guides is not None:
            # For each cell and node, what a guide there adds for a modulus of 1.
            self._guiding = GUIDE * cells.at_nodes()

    def set_moduli(self, moduli: Array) -> None:
        matrix, self._moduli = self.assemble(moduli), moduli
        if self.springs is not None:
            matrix[self.diagonal, :: self.cells.width + 1] += self.springs
        if self.guides is not None:
            matrix[self.diagonal[self.guides.nodes]] += self._guide_blocks(self.guides).reshape(-1, matrix.shape[1])
        self.system.set_matrix(matrix)

    def _guide_blocks(self, guides: Guides) -> Array:
        strengths = self.part.add_at_nodes(self.part.cells, self._moduli[:, None] * self._guiding)
        return strengths[guides.nodes, None, None] * guides.projectors

    @property
    def tolerance(self) -> float:
        return self.system.tolerance

    def solve(self, load: Array, guess: Array | None = None, ceiling: float = np.inf, slack: float = 1.0) -> Array:
        return self.system.solve(load, guess, slack)

    def multiply_free(self, state: Array) -> Array:
        return self.system.multiply(state)

    def multiply(self, state: Array) -> Array:
        owned = state.reshape(-1, self.cells.width)
        forces = self.part.sum_to_owners(self.cells.forces(self._moduli, self.part.with_ghosts(owned)))
        if self.springs is not None:
            forces += self.springs * owned
        if (guides := self.guides) is not None:
            forces[guides.nodes] += np.einsum("nab,nb->na", self._guide_blocks(guides), owned[guides.nodes])
        return forces.ravel()

    def release(self) -> None:
        self.system.release()

    def energies(self, left: Array, right: Array) -> Array:
        part, width = self.part, self.cells.width
        local = part.with_ghosts(left.reshape(-1, width))
        energies = self.cells.products(local, local if right is left else part.with_ghosts(right.reshape(-1, width)))
        if self.guides is not None:
            energies += np.sum(self._guiding * part.with_ghosts(self.guides.products(left, right))[part.cells], axis=1)
        return energies


class MeshEngine:
    def __init__(self, part: Part, solver: SolverSettings) -> None:
        self.part, self.solver, self.selections = part, solver, Regions(part)

    def nodes(self, where: list[Place], key: str) -> Mask:
        return self.selections.nodes(where, key)[: self.part.owned]

    def cells(self, where: list[Place], key: str) -> Mask:
        return self.selections.cells(where, key)

    def volume(self, where: list[Place], key: str) -> Patch:
        return self.selections.volume(where, key)

    def shares(self, where: list[Place], key: str, *, lumped: bool = False) -> Array:
        return self.selections.anything(where, key, lumped=lumped).shares()

    def areas(self, where: list[Place], key: str) -> Array:
        return self.selections.surface(where, key).weights()

    def normals(self, where: list[Place], key: str) -> Array:
        return self.selections.surface(where, key).normals()

    def end_nodes(self, mirror: Mirror) -> Mask | None:
        part, (axis, position) = self.part, mirror
        nodes, along = part.node_sites.between(axis, position, position), part.points[:, axis]
        below, above = (part.count(~nodes & side) for side in (along < position, along > position))
        return nodes[: part.owned] if part.count(nodes) and not (below and above) else None

    def facets(self, where: list[Place], key: str) -> tuple[Array, float]:
        part, surface = self.part, self.selections.whole_facets(where, key)
        rows = surface.corners[:, : corner_count(part.dimension - 1, surface.corners.shape[1])]
        corners = part.points[simplices.from_entities(rows, part.dimension - 1)]
        behind = np.repeat(part.centres[surface.behind], 2 if rows.shape[1] == 4 else 1, axis=0)
        inwards = np.sum(simplices.area_vectors(corners) * (corners.mean(axis=1) - behind), axis=1) < 0
        corners[inwards] = corners[inwards, ::-1]
        return np.concatenate(part.ranks.collect(corners)), 0.0

    def bodies(self, marked: Mask) -> list[Body]:
        part, ranks, found = self.part, self.part.ranks, []
        for body in range(int(ranks.max(part.bodies)) + 1):
            nodes = part.touched(part.cells[part.bodies == body])
            low, high = (np.array([end(axis) for axis in part.points[nodes].T]) for end in (ranks.min, ranks.max))
            found.append(Body(low, high, np.flatnonzero(nodes[: part.owned] & marked)))
        return found

    def _with_ghosts(self, marks: Mask) -> Mask:
        return self.part.with_ghosts(marks.astype(float)) > 0

    def spread(self, values: Array) -> Array:
        return self.part.add_at_nodes(self.part.cells, self.part.shape_integrals * values[:, None])

    def integrate(self, values: Array) -> Array:
        return np.einsum("ck,ck->c", self.part.with_ghosts(values)[self.part.cells], self.part.shape_integrals)

    def peak_factors(self) -> float:
        return 1.0

    def gradients(self, state: Array, width: int) -> Iterator[Array]:
        yield self.part.gradients(self.part.with_ghosts(state.reshape(-1, width)))

    @cached_property
    def _pattern(self) -> Pattern:
        return Pattern(self.part)

    def stiffness(
        self, form: Form, fixed: Mask, springs: Array | None, tolerance: float, guides: Guides | None = None
    ) -> AssembledStiffness:
        part = self.part
        cells = CellMatrices(part, on_mesh(form, part.mesh, fixed.shape[1]))
        system = LinearSystem(part, self._pattern.pairs, self._with_ghosts(fixed), self.solver, tolerance)
        return AssembledStiffness(self._pattern, cells, system, springs, guides)

    def cell_form(self, form: Form, width: int) -> MeshForm:
        return MeshForm(CellMatrices(self.part, on_mesh(form, self.part.mesh, width)))

    def mass_form(self, width: int) -> MassForm:
        return MassForm(self._pattern, CellMatrices(self.part, on_mesh(mass, self.part.mesh, 1)), width)

    def diffusion(self, length: float) -> Callable[[Array], Array]:
        part, ones = self.part, np.ones(len(self.part.cells))
        free, short = np.zeros((len(part.points), 1), dtype=bool), length < 3.5 * part.cell_size
        system = LinearSystem(part, self._pattern.pairs, free, SolverSettings(), 1e-11, reused=True, mass=short)
        cells = CellMatrices(part, on_mesh(laplacian, part.mesh, 1))
        masses = part.add_at_nodes(part.cells, part.lumps)
        AssembledStiffness(self._pattern, cells, system, masses[:, None]).set_moduli(length**2 * ones)

        def smooth(values: Array) -> Array:
            nodal = system.solve(part.add_at_nodes(part.cells, part.lumps * values[:, None]))
            return np.einsum("ck,ck->c", part.with_ghosts(nodal)[part.cells], part.lumps)

        return smooth

    def cone(self, radius: float, mirrors: list[Mirror], *, flat: bool = False) -> Callable[[Array], Array]:
        return cone(self.part, radius, mirrors, flat=flat)

    def ready(self) -> None:
        vars(self).pop("_pattern", None)
