"""The largest eigenvalue  m  of  A x = m K x,  by SLEPc's Krylov-Schur method with the factors of K."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from lgf_fem.core.ranks import Array
from lgf_fem.solid.system import System

# Of the residual. An eigenvalue's error is about its square, and no more than it.
TOLERANCE = 1e-3


class NotConverged(Exception):
    """The search has ended without an eigenvalue, which says nothing on whether there is one."""


@dataclass(frozen=True)
class SearchBudget:
    """Convergence is tested at each restart, which keeps half of the vectors."""

    vectors: int
    restarts: int


@dataclass(frozen=True)
class Eigenpair:
    value: float
    # On the owned nodes.
    vector: Array


class _OnFreeUnknowns:
    def __init__(self, system: System, product: Callable[[Array], Array]) -> None:
        self.free, self.product = system.free, product

    def mult(self, matrix: Any, given: Any, image: Any) -> None:
        image.array_w[:] = self.free * self.product(self.free * given.array_r)


class _Inverse:
    def __init__(self, system: System) -> None:
        self.solver, self.has_failed = system.solver, False

    def apply(self, preconditioner: Any, given: Any, image: Any) -> None:
        self.solver.solve(given, image)
        if self.solver.getConvergedReason() <= 0:
            # PETSc marks a failed solve by infinities, on which SLEPc would raise.
            self.has_failed = True
            image.set(0.0)


def largest(
    system: System, product: Callable[[Array], Array], budget: SearchBudget, *, symmetric: bool = True
) -> Eigenpair:
    """`product` multiplies by A. If that is not symmetric, a complex eigenvalue counts as not converged."""
    from slepc4py import SLEPc

    comm, inverse = system.mesh.ranks.comm, _Inverse(system)
    operator = PETSc.Mat().createPython(system.matrix.getSizes(), _OnFreeUnknowns(system, product), comm)
    problem = SLEPc.EPS().create(comm)
    vector = system.start_vector()
    problem.setOperators(operator, system.matrix)
    problem.setProblemType(SLEPc.EPS.ProblemType.GHEP if symmetric else SLEPc.EPS.ProblemType.PGNHEP)
    problem.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    problem.setDimensions(1, budget.vectors)
    problem.setTolerances(TOLERANCE, budget.restarts)
    problem.setPurify(False)
    # SLEPc would drop the factors along with a solver that it was given, so it gets one that only calls ours.
    solver = problem.getST().getKSP()
    solver.setType("preonly")
    solver.getPC().setType("python")
    solver.getPC().setPythonContext(inverse)
    problem.setInitialSpace([vector])
    try:
        problem.solve()
        if inverse.has_failed or not problem.getConverged():
            raise NotConverged
        value = problem.getEigenpair(0, vector)
        if abs(value.imag) > TOLERANCE * abs(value.real):
            raise NotConverged
        return Eigenpair(value.real, vector.array_r.copy())
    finally:
        for handle in (problem, operator, vector):
            handle.destroy()
