"""The lowest frequency and the buckling factor, by SLEPc's Krylov-Schur method.

Both are the largest eigenvalue  m  of  A x = m K x,  so both use the factors of K:

    frequency = 1 / (2 pi sqrt(m))   for the mass matrix A,
    buckling factor = 1 / m          for  A(u, v) = - integral of  grad(u) stress grad(v)^T.

Each A is the same scalar matrix for every component.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

import lgf_fem.backend  # noqa: F401

# isort: split
import ufl
from petsc4py import PETSc

from lgf_fem.core.ranks import Array
from lgf_fem.engine.forms import constant
from lgf_fem.problems.topology.verification.statics import Statics

# Of the residual; an eigenvalue's error is about its square. And the vectors between restarts, and the restarts.
TOLERANCE, VECTORS, RESTARTS = 1e-2, 10, 12


@dataclass(frozen=True)
class Mode:
    value: float
    # A row for each owned node, scaled to a largest length of 1.
    shape: Array


class _EachComponent:
    """A scalar matrix and a diagonal, applied to the free unknowns."""

    def __init__(self, statics: Statics, scalar: Any, diagonal: Array | float) -> None:
        self.statics, self.scalar, self.diagonal = statics, scalar, diagonal

    def mult(self, matrix: Any, given: Any, image: Any) -> None:
        statics = self.statics
        columns = (statics.free * given.array_r).reshape(-1, statics.width).T
        products = [statics.times(self.scalar, column) + self.diagonal * column for column in columns]
        image.array_w[:] = statics.free * np.stack(products, axis=1).ravel()


class _Inverse:
    def __init__(self, statics: Statics) -> None:
        self.solver = statics.solver

    def apply(self, preconditioner: Any, given: Any, image: Any) -> None:
        self.solver.solve(given, image)


def _largest(statics: Statics, form: Any, diagonal: Array | float = 0.0) -> Mode | None:
    """None if it is not found."""
    from slepc4py import SLEPc

    part, scalar = statics.part, statics.assemble(form)
    operator = PETSc.Mat().createPython(
        statics.matrix.getSizes(), _EachComponent(statics, scalar, diagonal), part.ranks.comm
    )
    problem, vector = SLEPc.EPS().create(part.ranks.comm), statics.matrix.createVecRight()
    problem.setOperators(operator, statics.matrix)
    problem.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    problem.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    problem.setDimensions(1, VECTORS)
    problem.setTolerances(TOLERANCE, RESTARTS)
    problem.setPurify(False)
    # SLEPc would drop the factors along with a solver that it was given, so it gets one that only calls ours.
    inverse = problem.getST().getKSP()
    inverse.setType("preonly")
    inverse.getPC().setType("python")
    inverse.getPC().setPythonContext(_Inverse(statics))
    # A start with a share of every mode, and the same on any number of ranks.
    unknowns = (statics.width * part.node_ids[: part.owned, None] + np.arange(statics.width)).ravel()
    vector.array_w[:] = statics.free * np.sin(1.0 + unknowns.astype(float) ** 1.5)
    problem.setInitialSpace([vector])
    problem.solve()
    mode = None
    if problem.getConverged():
        value = problem.getEigenpair(0, vector).real
        shape = vector.array_r.reshape(-1, statics.width)
        mode = Mode(value, shape / part.ranks.max(np.linalg.norm(shape, axis=1)))
    for thing in (problem, operator, scalar, vector):
        thing.destroy()
    return mode


def lowest_frequency(statics: Statics) -> Mode | None:
    """In cycles a unit of time."""
    physics, part = statics.physics, statics.part
    density = constant(part.mesh, physics.thickness * (physics.settings.material.density or 0.0))
    form = density * ufl.TrialFunction(part.space) * ufl.TestFunction(part.space) * ufl.dx
    mode = _largest(statics, form, physics.loads.point_masses())
    return Mode(1 / (2 * np.pi * mode.value**0.5), mode.shape) if mode and mode.value > 0 else None


def buckling_factor(statics: Statics) -> Mode | None:
    """For the state that was set. None if no multiple of it is found to buckle the part."""
    physics, part = statics.physics, statics.part
    u, v = (ufl.grad(function(part.space)) for function in (ufl.TrialFunction, ufl.TestFunction))
    stress = constant(part.mesh, physics.thickness) * physics.stress(part.mesh, statics.state)
    mode = _largest(statics, -ufl.inner(stress * u, v) * ufl.dx)
    return Mode(1 / mode.value, mode.shape) if mode and mode.value > 0 else None
