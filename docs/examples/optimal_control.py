"""Steer a membrane by a force, on a mesh that is graded towards a corner: mpirun -n 2 python optimal_control.py"""

import sys

import lgf_fem as lgf
import lgf_fem.backend  # loads the DOLFINx wheel, if that is how DOLFINx was installed

# isort: split
import dolfinx_adjoint as da
import numpy as np
import pyadjoint
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import dx, grad, inner

grading = float(sys.argv[1]) if sys.argv[1:] else 2.5
square = mesh.create_unit_square(MPI.COMM_WORLD, 32, 32)
square.geometry.x[:, :2] **= grading
V = fem.functionspace(square, ("Lagrange", 1))
rim = mesh.locate_entities_boundary(square, 1, lambda x: np.isfinite(x[0]))
held = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, rim), V)

force, height = da.Function(V), da.Function(V)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
lu = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
membrane = da.LinearProblem(
    inner(grad(u), grad(v)) * dx, force * v * dx, bcs=[held], u=height, petsc_options=lu, adjoint_petsc_options=lu
)
membrane.solve()

# For this wanted height the best force is known: it is 2 pi^2 sin(pi x) sin(pi y).
x, y = ufl.SpatialCoordinate(square)
price, bump = 1e-4, ufl.sin(np.pi * x) * ufl.sin(np.pi * y)
cost = da.assemble_scalar(((height - (1 + 4 * np.pi**4 * price) * bump) ** 2 + price * force**2) * dx)

# The price is on the square of the force, so its inner product is L2.
control = pyadjoint.Control(force, riesz_map={"riesz_representation": "L2"})
result = lgf.minimize(pyadjoint.ReducedFunctional(cost, control))
error = square.comm.allreduce(fem.assemble_scalar(fem.form((result.x / (2 * np.pi**2) - bump) ** 2 * dx))) ** 0.5
if square.comm.rank == 0:
    print(f"{result.status} after {result.solves} solves, with an error of {2 * error:.2%}")
