"""The Hessians that users give: dense, SciPy sparse, a distributed PETSc matrix, or only products."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.ranks import Array, Mask, Ranks
from lgf_fem.optim.adapters.vectors import real_numbers

SINGULAR = "the Hessian is singular or not finite."


@dataclass(frozen=True)
class MatrixHessian:
    """A dense or SciPy sparse matrix. It is checked when it is used, as only Newton's method needs it."""

    given: Any
    ranks: Ranks

    def _matrix(self, size: int) -> Any:
        from scipy import sparse

        if self.ranks.size > 1:
            raise InputError("On several ranks the Hessian must be a PETSc Mat.")
        if sparse.issparse(self.given):
            matrix = sparse.csc_array(self.given, dtype=float)
        else:
            matrix = np.atleast_2d(real_numbers(self.given, "The Hessian"))
        if matrix.shape != (size, size):
            raise InputError(f"The Hessian has shape {matrix.shape}, but there are {size} variables.")
        return matrix

    def times(self, vector: Array) -> Array:
        return self._matrix(len(vector)) @ vector

    def solve(self, load: Array, free: Mask | None = None) -> Array:
        from scipy.sparse.linalg import MatrixRankWarning, spsolve

        matrix, solution = self._matrix(len(load)), np.zeros(len(load))
        chosen = slice(None) if free is None else np.flatnonzero(free)
        matrix = matrix[chosen][:, chosen]
        dense = isinstance(matrix, np.ndarray)
        # An infinite curvature would give a step of 0, which looks like the end.
        if not np.isfinite(matrix if dense else matrix.data).all():
            raise SolveError(SINGULAR)
        try:
            with warnings.catch_warnings(action="error", category=MatrixRankWarning):
                solution[chosen] = (np.linalg.solve if dense else spsolve)(matrix, load[chosen])
        except (np.linalg.LinAlgError, MatrixRankWarning):
            raise SolveError(SINGULAR) from None
        return solution


@dataclass(frozen=True)
class PetscHessian:
    matrix: Any
    ranks: Ranks

    def _vectors(self, given: Array) -> tuple[Any, Any]:
        """One that holds the given entries, and one for the answer."""
        if self.ranks.any(self.matrix.getLocalSize() != (len(given), len(given))):
            raise InputError("The Hessian's rows and columns must be distributed like the variables.")
        filled, empty = self.matrix.createVecs()
        filled.array_w[:] = given
        return filled, empty

    def times(self, vector: Array) -> Array:
        given, image = self._vectors(vector)
        self.matrix.mult(given, image)
        product = image.array_r.copy()
        given.destroy()
        image.destroy()
        return product

    def solve(self, load: Array, free: Mask | None = None) -> Array:
        solver = self.factored(free)
        try:
            return self.solve_by(solver, load, free)
        finally:
            solver.destroy()

    def factored(self, free: Mask | None) -> Any:
        """A solver with only the rows and columns of the `free` variables."""
        from petsc4py import PETSc

        matrix = self.matrix if free is None else self._without(~free)
        solver = PETSc.KSP().create(matrix.comm)
        solver.setOptionsPrefix("lgf_newton_")
        solver.setOperators(matrix)
        solver.setType("preonly")
        solver.getPC().setType("lu")
        if PETSc.Sys.hasExternalPackage("mumps") and "dense" not in matrix.getType():
            solver.getPC().setFactorSolverType("mumps")
        solver.setFromOptions()
        if free is not None:
            # The solver keeps its own reference.
            matrix.destroy()
        return solver

    def solve_by(self, solver: Any, load: Array, free: Mask | None) -> Array:
        right, solution = self._vectors(load if free is None else load * free)
        try:
            solver.solve(right, solution)
            if solver.getConvergedReason() <= 0:
                raise SolveError(SINGULAR)
            return solution.array_r.copy() if free is None else solution.array_r * free
        finally:
            solution.destroy()
            right.destroy()

    def _without(self, held: Mask) -> Any:
        """A copy with the rows and columns of the identity for the held variables."""
        from petsc4py import PETSc

        matrix = self.matrix.convert("aij", PETSc.Mat())
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        free, ones = self._vectors(1.0 * ~held)
        matrix.diagonalScale(free, free)
        ones.array_w[:] = held
        matrix.setDiagonal(ones, addv=PETSc.InsertMode.ADD_VALUES)
        free.destroy()
        ones.destroy()
        return matrix


@dataclass(frozen=True)
class ProductHessian:
    """Known only by its products, as a tape gives them."""

    times: Callable[[Array], Array]
    ranks: Ranks

    def solve(self, load: Array, free: Mask | None = None) -> Array:
        """Conjugate gradients, stopped where the curvature is not positive."""
        ranks, mask = self.ranks, True if free is None else free
        solution, residual, direction = np.zeros_like(load), load * mask, load * mask
        first = size = ranks.dot(residual, residual)
        for _ in range(min(200, 2 * int(ranks.sum(len(load))))):
            image = self.times(direction) * mask
            curvature = ranks.dot(direction, image)
            if not curvature > 0:
                if not ranks.any(solution):
                    raise SolveError("the Hessian is not positive along the gradient.")
                break
            solution, residual = solution + size / curvature * direction, residual - size / curvature * image
            previous, size = size, ranks.dot(residual, residual)
            if size <= 1e-16 * first:
                break
            direction = residual + size / previous * direction
        return solution
