"""The solves of a topology run by other means: a stock DOLFINx loop, and pyMOTO with its multigrid.

Each takes the densities of our own run, so that all solve the same systems, and yields for each the
compliance  f . u  and its gradient with respect to the densities.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

import lgf_fem.backend  # noqa: F401

# isort: split
import dolfinx
import dolfinx.fem.petsc
import ufl
from petsc4py import PETSc

from lgf_fem.geometry.motions import rigid_motions


def stock(model: Any, densities: list[np.ndarray], tolerance: float) -> Iterator[tuple[float, np.ndarray]]:
    """Assemble, CG with GAMG and rigid-body modes from a warm start, assemble the gradient. No filter.

    The tolerance is in energy, as ours is.
    """
    mesh, physics, material = model.mesh, model.physics, model.settings.material
    space, cells = (
        dolfinx.fem.functionspace(mesh.dolfinx_mesh, ("Lagrange", 1, (3,))),
        dolfinx.fem.functionspace(mesh.dolfinx_mesh, ("DG", 0)),
    )
    rho, state, young, nu = (
        dolfinx.fem.Function(cells),
        dolfinx.fem.Function(space),
        material.young,
        material.poisson,
    )

    def energy(u: Any, v: Any) -> Any:
        strain = ufl.sym(ufl.grad(u))
        stress = young / (1 + nu) * (nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(3) + strain)
        return (1e-9 + (1 - 1e-9) * rho**3) * ufl.inner(stress, ufl.grad(v)) * ufl.dx(degree=2)

    form = dolfinx.fem.form(energy(ufl.TrialFunction(space), ufl.TestFunction(space)))
    slope = dolfinx.fem.form(ufl.derivative(energy(state, state), rho))
    fixed = mesh.with_ghosts(physics.fixed[:, 0].astype(float))
    held = [dolfinx.fem.dirichletbc(np.zeros(3), np.flatnonzero(fixed).astype(np.int32), space)]
    matrix = dolfinx.fem.petsc.create_matrix(form)
    modes = [dolfinx.la.vector(mesh.node_map, 3) for _ in range(6)]
    for mode, motion in zip(modes, rigid_motions(mesh.points, 3), strict=True):
        mode.array[:] = motion.ravel()
    dolfinx.la.orthonormalize(modes)
    matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=[mode.petsc_vec for mode in modes], comm=mesh.ranks.comm))
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    solver = PETSc.KSP().create(mesh.ranks.comm)
    solver.setOperators(matrix)
    solver.setType("cg")
    solver.getPC().setType("gamg")
    solver.setInitialGuessNonzero(True)
    solver.setNormType(PETSc.KSP.NormType.NATURAL)
    solver.setTolerances(rtol=tolerance)
    # The smoothers' bounds must follow the densities. Those of the first matrix make CG break down later.
    solver.setOptionsPrefix("stock_")
    PETSc.Options().insertString("-stock_pc_gamg_use_sa_esteig false -stock_mg_levels_ksp_chebyshev_esteig 0,0.1,0,1.2")
    solver.setFromOptions()
    load, solutions = matrix.createVecLeft(), [matrix.createVecRight() for _ in physics.cases]
    for density in densities:
        rho.x.array[cells.dofmap.list[:, 0]] = density
        matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(matrix, form, bcs=held)
        matrix.assemble()
        total, gradient = 0.0, 0.0
        for case, solution in zip(physics.cases, solutions, strict=True):
            load.array[:] = case.load
            solver.solve(load, solution)
            if solver.getConvergedReason() <= 0:
                raise RuntimeError(f"The stock solve failed, for PETSc's reason {solver.getConvergedReason()}.")
            state.x.array[: len(case.load)] = solution.array_r
            state.x.scatter_forward()
            gradient -= case.weight * dolfinx.fem.assemble_vector(slope).array[cells.dofmap.list[:, 0]]
            total += case.weight * load.dot(solution)
        yield total, gradient


def pymoto(densities: np.ndarray, tolerance: float, sweeps: int) -> Iterator[tuple[float, np.ndarray]]:
    """The reference cantilever: assembly, CG with four levels of multigrid, and the gradient. No filter."""
    import pymoto as pym

    domain = pym.VoxelDomain(48, 24, 24, *[1 / 24] * 3)
    held = (3 * domain.nodes[0].ravel()[:, None] + np.arange(3)).ravel()
    force = np.zeros(3 * domain.nnodes)
    force[3 * domain.nodes[-1, :, 0] + 2] = -1e-3 * np.r_[0.5, np.ones(23), 0.5]
    levels = [pym.solvers.GeometricMultigrid(domain, smooth_steps=sweeps)]
    for _ in range(2):
        levels.append(pym.solvers.GeometricMultigrid(levels[-1].sub_domain, smooth_steps=sweeps))
        levels[-2].inner_level = levels[-1]
    solver = pym.solvers.CG(preconditioner=levels[0], tol=tolerance)
    moduli = pym.Signal("moduli", state=densities[0] ** 3)
    with pym.Network() as network:
        matrix = pym.AssembleStiffness(domain, bc=held)(moduli)
        state = pym.LinSolve(symmetric=True, positive_definite=True, solver=solver)(matrix, force)
        compliance = pym.EinSum("i,i->")(state, force)
    for density in densities:
        moduli.state = 1e-9 + (1 - 1e-9) * density**3
        network.reset()
        network.response()
        compliance.sensitivity = 1.0
        network.sensitivity()
        yield float(compliance.state), 3 * (1 - 1e-9) * density**2 * moduli.sensitivity
