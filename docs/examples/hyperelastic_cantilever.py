"""A cantilever that bends far: mpirun -n 2 python hyperelastic_cantilever.py [CELLS]"""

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
from ufl import ds, dx, grad, inner, ln, sym, tr

n = int(sys.argv[1]) if sys.argv[1:] else 40
box = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [4, 1]], [4 * n, n], mesh.CellType.quadrilateral)
V = fem.functionspace(box, ("P", 1, (2,)))
u = da.Function(V, name="displacement")
rho, penalty = da.Function(fem.functionspace(box, ("DG", 0))), fem.Constant(box, 3.0)
rho.x.array[:] = 1.0

# A neo-Hookean solid. Void would fold over, so there gamma blends into linear elasticity (Wang et al., 2014).
mu, lam = 0.385, 0.577
gamma = (ufl.tanh(5) + ufl.tanh(500 * (rho**penalty - 0.01))) / (ufl.tanh(5) + 1)
F, strain = ufl.Identity(2) + gamma * grad(u), sym(grad(u))
large = mu / 2 * (inner(F, F) - 2) - mu * ln(ufl.det(F)) + lam / 2 * ln(ufl.det(F)) ** 2
small = mu * inner(strain, strain) + lam / 2 * tr(strain) ** 2
energy = (1e-6 + rho**penalty) * (large + (1 - gamma**2) * small) * dx(degree=2)

# It is clamped on the left, and pulled down in the middle of the right end.
y = ufl.SpatialCoordinate(box)[1]
work = ufl.conditional(ufl.And(abs(y - 0.5) < 0.1, ufl.FacetNormal(box)[0] > 0.5), -0.008, 0) * u[1] * ds
clamp = fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)

lu = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
newton = lu | {"snes_atol": 1e-9, "snes_max_it": 30}
residual = ufl.derivative(energy - work, u, ufl.TestFunction(V))
equilibrium = da.NonlinearProblem(residual, u, bcs=[clamp], petsc_options=newton, adjoint_petsc_options=lu)
equilibrium.solve()

lgf.design(
    pyadjoint.ReducedFunctional(da.assemble_scalar(work), pyadjoint.Control(rho)),
    volume_fraction=0.5,
    filter_radius=0.1,
    projection=True,
    parameters=[(penalty, 1, 3)],
    solid={"x": [3.85, 4], "y": [0.35, 0.65]},
    output="results/hyperelastic-cantilever",
)
