"""A user's models, as they would write them. Importing this switches taping on, so it is for jobs of their own."""

import gc
from types import SimpleNamespace

import lgf_fem.backend  # noqa: F401

# isort: split
import dolfinx_adjoint as da
import numpy as np
import pyadjoint
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def square(n=16, cells="quadrilateral", comm=MPI.COMM_WORLD):
    return mesh.create_unit_square(comm, n, n, mesh.CellType[cells], ghost_mode=mesh.GhostMode.shared_facet)


def heat(box=None, element=("DG", 0), source=1.0, options=LU, adjoint_options=LU, constant=fem.Constant):
    """The bundled heat sink."""
    gc.collect()  # earlier models must go on all ranks at once
    box = box or square()
    V = fem.functionspace(box, ("P", 1))
    rho, penalty = da.Function(fem.functionspace(box, element)), constant(box, 3.0)
    rho.x.array[:] = 0.5
    t, s, T = ufl.TrialFunction(V), ufl.TestFunction(V), da.Function(V, name="temperature")
    sink = fem.locate_dofs_geometrical(V, lambda x: (x[1] < 1e-9) & (abs(x[0] - 0.5) < 0.0626))
    a = (1e-3 + 0.999 * rho**penalty) * ufl.inner(ufl.grad(t), ufl.grad(s)) * ufl.dx(degree=2)
    load = fem.Constant(box, source)
    bcs = [fem.dirichletbc(0.0, sink, V)]
    problem = da.LinearProblem(
        a, load * s * ufl.dx, bcs=bcs, u=T, petsc_options=options, adjoint_petsc_options=adjoint_options
    )
    problem.solve()
    compliance = da.assemble_scalar(load * T * ufl.dx)
    functional = pyadjoint.ReducedFunctional(compliance, pyadjoint.Control(rho))
    return SimpleNamespace(**locals())


def integral(form):
    """By stock DOLFINx."""
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(form)))


def solved_anew(model):
    """The compliance at the density that the model's own function holds."""
    model.problem.solve(annotate=False)
    assert np.isfinite(model.T.x.array).all()
    return integral(model.load * model.T * ufl.dx)
