"""A loaded bridge between cold walls, heated at its load: mpirun -n 2 python thermoelastic_bridge.py [CELLS]"""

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
from ufl import div, ds, dx, grad, inner, sym

n = int(sys.argv[1]) if sys.argv[1:] else 60
box = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [2 * n, n], mesh.CellType.quadrilateral)
Q, V = fem.functionspace(box, ("P", 1)), fem.functionspace(box, ("P", 1, (2,)))
x, y = ufl.SpatialCoordinate(box)
pad = ufl.conditional(ufl.And(abs(x - 1) < 0.1, y < 0.5), 5.0, 0.0)
walls = mesh.locate_entities_boundary(box, 1, lambda x: np.isclose(abs(x[0] - 1), 1))
lu = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}

# Stolpe and Svanberg's interpolation, whose slope does not vanish in the void. That suits loads that follow the design.
rho, q = da.Function(fem.functionspace(box, ("DG", 0))), fem.Constant(box, 8.0)
material = 1e-4 + rho / (1 + q * (1 - rho))

# -div(k grad T) = 0, with heat entering at the pad.
T, t, s = da.Function(Q, name="temperature"), ufl.TrialFunction(Q), ufl.TestFunction(Q)
cold = fem.dirichletbc(0.0, fem.locate_dofs_topological(Q, 1, walls), Q)
a, L = material * inner(grad(t), grad(s)) * dx, pad * s * ds
conduction = da.LinearProblem(a, L, bcs=[cold], u=T, petsc_options=lu, adjoint_petsc_options=lu)
conduction.solve()

# -div(2 mu strain + (lam div u - beta T) I) = 0, with a weight on the pad.
mu, lam, beta = 0.385, 0.33, 0.5
u, w, v = da.Function(V, name="displacement"), ufl.TrialFunction(V), ufl.TestFunction(V)
clamp = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, walls), V)
a = material * (2 * mu * inner(sym(grad(w)), sym(grad(v))) + lam * div(w) * div(v)) * dx
L = material * beta * T * div(v) * dx - pad * v[1] * ds
elasticity = da.LinearProblem(a, L, bcs=[clamp], u=u, petsc_options=lu, adjoint_petsc_options=lu)
elasticity.solve()

lgf.design(
    pyadjoint.ReducedFunctional(da.assemble_scalar(ufl.action(L, u)), pyadjoint.Control(rho)),
    volume_fraction=0.3,
    filter_radius=0.06,
    projection=True,
    parameters=[(q, 0, 8)],
    solid={"x": [0.85, 1.15], "y": [0, 0.08]},
    output="results/thermoelastic-bridge",
)
