"""Checks the true residual of a solve, since a study's options can make PETSc call it converged too early."""

from typing import Any

import lgf_fem.backend  # noqa: F401

# isort: split
from petsc4py import PETSc

from lgf_fem.core.errors import InputError, SolveError

# A solve that falls short goes on without an absolute tolerance, and with this share of its relative one.
RETRY_FACTOR = 1e-3


def require_solved(ksp: Any, load: Any, solution: Any, tolerance: float, *, first: bool) -> None:
    """If the `first` solve fails, the options are at fault. Later it may be this one matrix."""
    if _is_solved(ksp, load, solution, tolerance):
        return
    if ksp.getType() not in ("preonly", "none"):
        relative, absolute = ksp.getTolerances()[:2]
        ksp.setTolerances(rtol=max(RETRY_FACTOR * relative, 1e-13), atol=0.0)
        ksp.setInitialGuessNonzero(True)
        ksp.solve(load, solution)
        solved = ksp.getConvergedReason() > 0 and _is_solved(ksp, load, solution, tolerance)
        ksp.setTolerances(rtol=relative, atol=absolute)
        if solved:
            return
    raise (InputError if first else SolveError)(
        "solver.petsc: with these options a solve ends before it has converged. Leave out a ksp_type such as "
        "preonly, or whatever else cuts the solver short."
    )


def _is_solved(ksp: Any, load: Any, solution: Any, tolerance: float) -> bool:
    matrix = ksp.getOperators()[0]
    residual, step, image = work = [load.duplicate() for _ in range(3)]
    matrix.mult(solution, residual)
    residual.aypx(-1.0, load)
    matrix.getDiagonal(step)
    relative, absolute = ksp.getTolerances()[:2]
    tolerance = max(tolerance, relative, 1e-6)
    if ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_RTOL and ksp.getResidualNorm() > absolute:
        # A preconditioner may be blind to a part of the residual. The error has at least the energy that one
        # step of Jacobi's method would still gain.
        step.pointwiseDivide(residual, step)
        matrix.mult(step, image)
        stiffness = step.dot(image)
        gain = step.dot(residual) ** 2 / stiffness if stiffness > 0 else 0.0
        solved = gain <= (10 * tolerance) ** 2 * abs(solution.dot(load))
    else:
        # Nothing has compared the residual with the load. An exact solve leaves the rounding of each row's terms.
        step.pointwiseMult(step, solution)
        solved = residual.norm() <= tolerance * load.norm() + 1e-13 * step.norm()
    for vector in work:
        vector.destroy()
    return bool(solved)
