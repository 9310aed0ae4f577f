"""The inner product of each control, in which steps and forecasts do not depend on the mesh.

That of L2 is its lumped mass matrix. That of H1 is the mass matrix plus the Laplacian's, which is factored once.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Mask, Ranks
from lgf_fem.optim.adapters.hessians import PetscHessian
from lgf_fem.optim.domain import Domain

NAMES = ("l2", "L2", "H1")


def inner_product_of(control: Any) -> str | None:
    """The name of its Riesz map, if it has one."""
    chosen = control.riesz_map
    if isinstance(chosen, dict):
        chosen = chosen.get("riesz_representation", "l2")
    if chosen is not None and chosen not in NAMES:
        raise InputError(f"A Control has the riesz_map {chosen!r:.60}. Give one of {', '.join(map(repr, NAMES))}.")
    return chosen


@dataclass
class _H1Field:
    entries: slice
    matrix: PetscHessian
    # The factors of the last solve, and the variables that were free in it.
    solver: Any = None
    free: Mask | None = None

    def solve(self, load: Array, free: Mask) -> Array:
        if self.matrix.ranks.any(self.free is None or not np.array_equal(free, self.free)):
            if self.solver is not None:
                self.solver.destroy()
            self.solver, self.free = self.matrix.factored(free), free
        return self.matrix.solve_by(self.solver, load, free)


@dataclass(frozen=True)
class H1Coupling:
    """It is the identity on the variables of other controls."""

    fields: list[_H1Field]
    ranks: Ranks

    def times(self, vector: Array) -> Array:
        image = vector.copy()
        for one in self.fields:
            image[one.entries] = one.matrix.times(vector[one.entries])
        return image

    def solve(self, load: Array, free: Mask) -> Array:
        solution = load * free
        for one in self.fields:
            solution[one.entries] = one.solve(load[one.entries], free[one.entries])
        return solution

    def pooled(self, sizes: Array) -> Array:
        pooled = sizes.copy()
        for one in self.fields:
            pooled[one.entries] = self.ranks.max(sizes[one.entries])
        return pooled

    def close(self) -> None:
        for one in self.fields:
            for handle in filter(None, (one.solver, one.matrix.matrix)):
                handle.destroy()


def _moves_the_mesh(field: Any, tape: Any) -> bool:
    """Whether it is a continuous vector whose gradient is in a determinant or an inverse, as in a pull-back."""
    import ufl
    from ufl.algorithms.analysis import extract_coefficients, extract_type

    if field.ufl_shape != (field.function_space.mesh.geometry.dim,) or not field.ufl_element().sobolev_space <= ufl.H1:
        return False
    forms = [one for block in tape.get_blocks() for one in vars(block).values() if isinstance(one, ufl.Form)]
    pull_backs = [one for form in forms for one in extract_type(form, (ufl.classes.Determinant, ufl.classes.Inverse))]
    return any(
        field in extract_coefficients(one) for part in pull_backs for one in extract_type(part, ufl.classes.Grad)
    )


def with_inner_products(domain: Domain, functional: Any, entries: list[slice], *, may_couple: bool) -> Domain:
    """Without a Riesz map, a field that moves the mesh gets H1 if the optimizer takes that.

    Any other gets L2, scaled so that its steps on even cells are those of the plain derivative.
    """
    ranks, mass, fields = domain.ranks, np.ones(entries[-1].stop), []
    for control, own in zip(functional.controls, entries, strict=True):
        name, space = inner_product_of(control), getattr(control.control, "function_space", None)
        if name == "l2" or space is None or (name is None and space.ufl_element().is_real):
            continue
        if name is None and may_couple and _moves_the_mesh(control.control, functional.tape):
            name = "H1"
        if name == "H1" and not may_couple:
            raise InputError("MMA, OC and a volume move each variable by itself, and so take no riesz_map 'H1'.")
        if name == "H1":
            fields.append(_H1Field(own, PetscHessian(_h1_matrix(space), ranks)))
        else:
            mass[own] = _lumped_mass(space, ranks) if name else _relative_cell_sizes(space, ranks)
    return replace(domain, mass=mass, coupling=H1Coupling(fields, ranks) if fields else None)


def _assembled(space: Any, weight: Any = 1, *, with_slopes: bool = False) -> Any:
    import dolfinx.fem.petsc
    import ufl

    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    product = weight * ufl.inner(u, v) + (ufl.inner(ufl.grad(u), ufl.grad(v)) if with_slopes else 0)
    matrix = dolfinx.fem.petsc.assemble_matrix(dolfinx.fem.form(product * ufl.dx))
    matrix.assemble()
    return matrix


def _h1_matrix(space: Any) -> Any:
    import ufl

    if not space.ufl_element().sobolev_space <= ufl.H1:
        raise InputError(
            "A Control has the riesz_map 'H1', and is not continuous. Give 'L2', or use Lagrange elements."
        )
    return _assembled(space, with_slopes=True)


def _diagonal_and_row_sums(matrix: Any) -> tuple[Array, Array]:
    """The matrix is freed."""
    diagonal, sums = matrix.getDiagonal(), matrix.getRowSum()
    found = diagonal.array_r.copy(), sums.array_r.copy()
    for handle in (diagonal, sums, matrix):
        handle.destroy()
    return found


def _lumped_mass(space: Any, ranks: Ranks) -> Array:
    """The rows of higher orders can add up to 0, so the diagonal is scaled instead."""
    diagonal, sums = _diagonal_and_row_sums(_assembled(space))
    return diagonal * ranks.sum(sums) / ranks.sum(diagonal)


def _relative_cell_sizes(space: Any, ranks: Ranks) -> Array:
    """For each unknown: the mean size of its cells, over the mean of that."""
    import ufl

    per_size = 1 / abs(ufl.JacobianDeterminant(space.mesh))
    whole, on_unit_cells = (_diagonal_and_row_sums(_assembled(space, weight))[0] for weight in (1, per_size))
    sizes = whole / on_unit_cells
    return sizes * ranks.sum(len(sizes)) / ranks.sum(sizes)
