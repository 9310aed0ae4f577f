"""Find the heating that gives a wanted temperature. Run it with: mpirun -n 2 python poisson_control.py"""

import lgf_fem as lgf
import lgf_fem.backend  # loads the DOLFINx wheel, if that is how DOLFINx was installed

# isort: split
import dolfinx
import dolfinx_adjoint
import pyadjoint
import ufl
from mpi4py import MPI

mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 24, 24)
temperatures = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
heating = dolfinx_adjoint.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
ambient = dolfinx_adjoint.Constant(mesh, 0.0)

u, v = ufl.TrialFunction(temperatures), ufl.TestFunction(temperatures)
temperature = dolfinx_adjoint.Function(temperatures)
direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = dolfinx_adjoint.LinearProblem(
    ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + 20 * u * v * ufl.ds,
    heating * v * ufl.dx + 20 * ambient * v * ufl.ds,
    u=temperature,
    petsc_options=direct,
    adjoint_petsc_options=direct,
    tlm_petsc_options=direct,
)
problem.solve()

x, y = ufl.SpatialCoordinate(mesh)
wanted = 1 + ufl.sin(ufl.pi * x) * ufl.sin(ufl.pi * y)
misfit = dolfinx_adjoint.assemble_scalar((temperature - wanted) ** 2 * ufl.dx)
functional = pyadjoint.ReducedFunctional(misfit, [pyadjoint.Control(heating), pyadjoint.Control(ambient)])

result = lgf.minimize(functional, optimizer=lgf.Adam(lr=0.1), bounds=(0, [15, None]), max_solves=40)
best_heating, best_ambient = result.x
if mesh.comm.rank == 0:
    print(f"first misfit {result.history[0].objective:.3g}")
    print(f"last misfit {result.objective:.3g}")
    print(f"solves {result.solves}")
