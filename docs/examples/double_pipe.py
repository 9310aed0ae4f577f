"""Borrvall and Petersson's double pipe: mpirun -n 2 python double_pipe.py [CELLS [LENGTH]]"""

import sys

import lgf_fem as lgf
import lgf_fem.backend  # loads the DOLFINx wheel, if that is how DOLFINx was installed

# isort: split
import basix.ufl
import dolfinx_adjoint as da
import numpy as np
import pyadjoint
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import div, dx, grad, inner

n = int(sys.argv[1]) if sys.argv[1:] else 48
length = float(sys.argv[2]) if sys.argv[2:] else 1.5
box = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [length, 1]], [round(length * n), n], mesh.CellType.quadrilateral)
taylor_hood = [basix.ufl.element("P", "quadrilateral", 2, shape=(2,)), basix.ufl.element("P", "quadrilateral", 1)]
W = fem.functionspace(box, basix.ufl.mixed_element(taylor_hood))

# The density is 1 in the fluid. Elsewhere a friction alpha stops the flow, the more abruptly the larger q is.
rho, q = da.Function(fem.functionspace(box, ("DG", 0))), fem.Constant(box, 1.0)
alpha = 2.5e4 * (1 - rho * (1 + q) / (rho + q))

# Two parabolic streams enter on the left and leave on the right.
V = W.sub(0).collapse()[0]
streams = fem.Function(V)
streams.interpolate(lambda x: [np.maximum(1 - (12 * (x[1] % 0.5) - 3) ** 2, 0), 0 * x[0]])
rim = mesh.locate_entities_boundary(box, 1, lambda x: np.isfinite(x[0]))
bc = fem.dirichletbc(streams, fem.locate_dofs_topological((W.sub(0), V), 1, rim), W.sub(0))

# Stokes' equations with that friction. The last term fixes the level of the pressure.
(u, p), (v, r) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
a = (alpha * inner(u, v) + inner(grad(u), grad(v)) - p * div(v) - r * div(u) - 1e-9 * p * r) * dx
L = inner(fem.Constant(box, (0.0, 0.0)), v) * dx
w, lu = da.Function(W, name="flow"), {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
stokes = da.LinearProblem(a, L, bcs=[bc], u=w, petsc_options=lu, adjoint_petsc_options=lu)
stokes.solve()

u, p = ufl.split(w)
power = da.assemble_scalar((alpha * inner(u, u) + inner(grad(u), grad(u))) / 2 * dx)
lgf.design(
    pyadjoint.ReducedFunctional(power, pyadjoint.Control(rho)),
    volume_fraction=1 / 3,
    filter_radius=0.05,
    projection=True,
    parameters=[(q, 0.01, 1)],  # the pipes merge only while q is small
    fields={"velocity": u, "pressure": p},
    output=f"results/double-pipe-{length:g}",
)
