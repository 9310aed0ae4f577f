"""The built-in problems, written the usual way and taped step by step by dolfinx-adjoint.

Each function takes the built-in model, for its mesh and data, and a field on its cells. It returns the
objective and its gradient with respect to that field.
"""

from typing import Any

import numpy as np

import lgf_fem.backend  # noqa: F401

# isort: split
import dolfinx
import dolfinx.fem.petsc
import dolfinx_adjoint as adjoint
import pyadjoint
import ufl


def _options(model: Any) -> dict[str, Any]:
    """PETSc's own factorization is the quicker on one rank."""
    package = "petsc" if model.mesh.ranks.size == 1 else "mumps"
    direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": package}
    return {"petsc_options": direct, "adjoint_petsc_options": direct}


def _control(model: Any, field: np.ndarray) -> Any:
    pyadjoint.set_working_tape(pyadjoint.Tape())
    control = adjoint.Function(dolfinx.fem.functionspace(model.mesh.dolfinx_mesh, ("DG", 0)))
    control.x.array[control.function_space.dofmap.list[:, 0]] = field
    return control


def _function(model: Any, owned: np.ndarray, space: Any = None) -> Any:
    function = adjoint.Function(space or model.mesh.space)
    function.x.array[: len(owned)] = owned
    function.x.scatter_forward()
    return function


def _held(space: Any, nodes: np.ndarray) -> list[Any]:
    return [dolfinx.fem.dirichletbc(dolfinx.fem.Function(space), np.flatnonzero(nodes).astype(np.int32))]


def _derive(objective: Any, control: Any) -> tuple[float, np.ndarray]:
    gradient = pyadjoint.ReducedFunctional(objective, pyadjoint.Control(control)).derivative()
    return float(objective), gradient.x.array[control.function_space.dofmap.list[:, 0]]


def compliance(model: Any, density: np.ndarray) -> tuple[float, np.ndarray]:
    """A 3D part of E = 1 and Poisson 0.3 that is clamped at x = 0, under a unit pressure on its whole top."""
    mesh, rho = model.mesh, _control(model, density)
    space = dolfinx.fem.functionspace(mesh.dolfinx_mesh, ("Lagrange", 1, (3,)))
    u, v, state = ufl.TrialFunction(space), ufl.TestFunction(space), adjoint.Function(space)
    strain, top = ufl.sym(ufl.grad(u)), ufl.conditional(ufl.FacetNormal(mesh.dolfinx_mesh)[2] > 0.5, 1, 0)
    stress = 0.3 / (1.3 * 0.4) * ufl.tr(strain) * ufl.Identity(3) + strain / 1.3
    stiffness = (1e-9 + (1 - 1e-9) * rho**3) * ufl.inner(stress, ufl.grad(v)) * ufl.dx
    held = _held(space, mesh.points[:, 0] == 0)
    problem = adjoint.LinearProblem(stiffness, -top * v[2] * ufl.ds, u=state, bcs=held, **_options(model))
    problem.solve()
    return _derive(adjoint.assemble_scalar(-top * state[2] * ufl.ds), rho)


def heat(model: Any, conductivity: np.ndarray) -> tuple[float, np.ndarray]:
    """The paper's bar."""
    mesh, simulator, k = model.mesh, model.simulator, _control(model, conductivity)
    step, u, v = simulator.times[1], ufl.TrialFunction(mesh.space), ufl.TestFunction(mesh.space)
    now, before, source, wanted = (adjoint.Function(mesh.space) for _ in range(4))
    nodal = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    matrix = (u * v / step + k * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    held, x = _held(mesh.space, simulator.conditions.fixed[:, 0]), mesh.points[: mesh.owned, 0]
    load = before * v / step * ufl.dx + source * v * nodal
    problem, total = adjoint.LinearProblem(matrix, load, u=now, bcs=held, **_options(model)), 0.0
    for time, true in zip(simulator.times[1:], model.misfit.records[0][1:], strict=True):
        adjoint.assign(_function(model, 2000 * np.sin(2 * np.pi * x) * np.sin(2 * np.pi * time)), source)
        adjoint.assign(_function(model, true), wanted)
        problem.solve()
        adjoint.assign(now, before)
        total += adjoint.assemble_scalar(step / 2 * (now - wanted) ** 2 * ufl.dx)
    return _derive(total, k)


def wave(model: Any, slowness: np.ndarray) -> tuple[float, np.ndarray]:
    """The paper's wave problem. Quadrature at the nodes, over their weights, gives its point source and its norm."""
    mesh, simulator, m = model.mesh, model.simulator, _control(model, slowness)
    step, u, v = simulator.times[1], ufl.TrialFunction(mesh.space), ufl.TestFunction(mesh.space)
    after, now, before, source, wanted = (adjoint.Function(mesh.space) for _ in range(5))
    weights = _function(model, 1 / mesh.add_at_nodes(mesh.cells, mesh.shape_integrals))
    nodal = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    inertia, held = (m / step) ** 2, _held(mesh.space, mesh.with_ghosts(simulator.free) == 0)
    load = (inertia * (2 * now - before) * v - ufl.inner(ufl.grad(now), ufl.grad(v))) * ufl.dx
    problem = adjoint.LinearProblem(
        inertia * u * v * ufl.dx, load + weights * source * v * nodal, u=after, bcs=held, **_options(model)
    )
    (nodes, shares, _), total = simulator.sources[0][0], 0.0
    point = np.bincount(nodes, shares, mesh.owned)
    for time, true in zip(simulator.times, model.misfit.records[0][1:], strict=False):
        adjoint.assign(_function(model, 10 * np.sin(4 * np.pi * time) * point), source)
        adjoint.assign(_function(model, true), wanted)
        problem.solve()
        adjoint.assign(now, before)
        adjoint.assign(after, now)
        total += adjoint.assemble_scalar(step / 2 * weights * (after - wanted) ** 2 * nodal)
    return _derive(total, m)
