"""The section that resists torsion best is a disc (Saint-Venant): mpirun -n 2 python torsion_shape.py

The control moves the nodes of a square. The forms are pulled back to that square, so the mesh itself stays.
"""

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

square = mesh.create_unit_square(MPI.COMM_WORLD, 24, 24, diagonal=mesh.DiagonalType.crossed)
V = fem.functionspace(square, ("Lagrange", 1))
rim = mesh.locate_entities_boundary(square, 1, lambda x: np.isfinite(x[0]))
held = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, rim), V)

motion = da.Function(fem.functionspace(square, ("Lagrange", 1, (2,))))
F = ufl.Identity(2) + grad(motion)
u, v, stress_function = ufl.TrialFunction(V), ufl.TestFunction(V), da.Function(V)
a = inner(ufl.inv(F).T * grad(u), ufl.inv(F).T * grad(v)) * ufl.det(F) * dx
lu = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
prandtl = da.LinearProblem(
    a, v * ufl.det(F) * dx, bcs=[held], u=stress_function, petsc_options=lu, adjoint_petsc_options=lu
)
prandtl.solve()

# The rigidity over that of a disc of the same area. The second term keeps that area near 1.
area = da.assemble_scalar(ufl.det(F) * dx)
objective = -8 * np.pi * da.assemble_scalar(stress_function * ufl.det(F) * dx) / area**2 + (area - 1) ** 2

tried = fem.Function(motion.function_space)
stretches = fem.Expression(ufl.det(ufl.Identity(2) + grad(tried)), np.array([[1 / 3, 1 / 3]]))
cells = np.arange(square.topology.index_map(2).size_local, dtype=np.int32)


def reject_inverted_cells(values: fem.Function) -> None:
    tried.x.array[:] = values.x.array
    if square.comm.allreduce(stretches.eval(square, cells).min(initial=1), MPI.MIN) <= 0:
        raise lgf.SolveError("a cell is inverted.")


control = pyadjoint.Control(motion, riesz_map={"riesz_representation": "H1"})
result = lgf.minimize(pyadjoint.ReducedFunctional(objective, control, eval_cb_pre=reject_inverted_cells), max_solves=15)
if square.comm.rank == 0:
    print(f"square {-result.history[0].objective:.4f}, result {-result.objective:.4f} of a disc's rigidity")
