"""The mesh of a problem that only the assembled engine solves, which is every kind but topology."""

from functools import partial

from lgf_fem.backends.assembled.mesh import DistributedMesh, load_distributed_mesh
from lgf_fem.backends.settings import SolverSettings
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Ranks
from lgf_fem.geometry.settings import MeshSettings
from lgf_fem.physics import mesh_file
from lgf_fem.problems.base import ProblemSettings
from lgf_fem.problems.memory_estimate import memory_estimate


def load_mesh(mesh: MeshSettings, problem: ProblemSettings, solver: SolverSettings, ranks: Ranks) -> DistributedMesh:
    # For waves second order shortens the step, and cannot always be lumped. So a file's own order does not choose it.
    max_order = {"heat": 2, "wave": mesh.order or 1}.get(problem.kind, 1)
    if (mesh.order or 1) > max_order:
        raise InputError("mesh.order: second order is for topology, heat and wave studies. Leave it out.")
    solver.refuse_voxels(mesh, "is for topology studies")
    needs = partial(memory_estimate, problem, solver)
    return load_distributed_mesh(mesh, ranks, needs, max_order, lambda one: mesh_file.review(mesh, problem, one.source))
