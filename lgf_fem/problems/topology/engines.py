"""Which engine solves a topology study, and at which order. Voxels are preferred, unless they would lock."""

from collections.abc import Sequence
from functools import partial
from math import prod
from typing import TYPE_CHECKING

import numpy as np

from lgf_fem.backends import Engine
from lgf_fem.backends.settings import SolverSettings
from lgf_fem.backends.voxel.blocks import arrange
from lgf_fem.backends.voxel.engine import VoxelEngine
from lgf_fem.backends.voxel.kernels import kernels
from lgf_fem.backends.voxel.mesh import VoxelMesh
from lgf_fem.core.errors import InputError, within
from lgf_fem.core.notes import Note, Notes
from lgf_fem.core.ranks import Ranks
from lgf_fem.geometry.lattice import Lattice
from lgf_fem.geometry.serial_mesh import SerialMesh
from lgf_fem.geometry.settings import MeshSettings
from lgf_fem.physics import mesh_file
from lgf_fem.problems.topology import locking
from lgf_fem.problems.topology.memory_estimate import memory_estimate, voxel_memory_estimate
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.runtime import memory
from lgf_fem.runtime.compiler import failure_on_any

if TYPE_CHECKING:
    from lgf_fem.backends.assembled.mesh import DistributedMesh


type EitherMesh = DistributedMesh | VoxelMesh

_COMPILER = "Install a C compiler, or check CC and LGF_CFLAGS."


def load_mesh(settings: MeshSettings, problem: Topology, solver: SolverSettings, ranks: Ranks) -> EitherMesh:
    locks, notes = locking.of_study(settings, problem), Notes()
    if _may_be_voxels(settings, solver, locks) and (voxels := _on_voxels(settings, problem, solver, ranks, notes)):
        voxels.notes.add(*[locking.warning(locks)] * bool(locks))
        return voxels
    # Studies on voxels do not wait for this import.
    from lgf_fem.backends.assembled.mesh import load_distributed_mesh

    if settings.is_solid and not problem.is_thermal:
        locks = locking.SIMPLICES
    raised = {"order": 2} if locks and settings.order is None else {}
    needs, review = partial(memory_estimate, problem, solver), partial(_review_cells, settings, problem)
    try:
        mesh = load_distributed_mesh(settings.model_copy(update=raised), ranks, needs, 2, review)
    except InputError as error:
        raise InputError(" ".join([str(error), *notes.texts])) from None
    mesh.source.chosen |= raised
    if locks and settings.order != 2:
        notes.add(Note(f"Second order is used, since {locks}.") if raised else locking.warning(locks))
    mesh.notes.add(*notes)
    return mesh


def _may_be_voxels(mesh: MeshSettings, solver: SolverSettings, locks: str) -> bool:
    """Voxels that lock are used only if the study asks for first order, or for that solver."""
    if not locks or mesh.order is not None or solver.method == "voxel":
        return True
    if mesh.voxel_size:
        raise InputError(
            f"mesh.voxel_size: voxels would lock, since {locks}. Leave it out, or accept that with mesh.order = 1."
        )
    return False


def _review_cells(mesh: MeshSettings, problem: Topology, serial: SerialMesh) -> None:
    source = serial.source
    mesh_file.review(mesh, problem, source)
    if problem.is_thermal or mesh.order == 2:
        return
    if locks := locking.of_mesh(serial, mesh_file.with_section(problem, source).material):
        source.order = 2
        source.notes += [Note(f"On this mesh, {locks}.")] * (mesh.order is None)
    if mesh.order == 1:
        source.notes += source.first_order_elastic_notes or [locking.warning(locks)] * bool(locks)


def _on_voxels(
    mesh: MeshSettings, problem: Topology, solver: SolverSettings, ranks: Ranks, notes: Notes
) -> VoxelMesh | None:
    """None if the study is for the assembled engine."""
    if obstacle := _obstacle_to_voxels(mesh, solver, ranks):
        solver.refuse_voxels(mesh, obstacle)
        return None
    if mesh.cells is not None:
        with within("mesh.cells"):
            _require_memory(problem, mesh.cells, None, memory.available_to(ranks), ranks.size)
    if (failure := _compile_kernels(problem, ranks)) is None:
        return _voxels(mesh, problem, solver, ranks)
    if mesh.voxel_size:
        raise InputError(f"mesh.voxel_size: the kernels cannot be compiled ({failure}). {_COMPILER}")
    slower = "so the assembled solver is used, which is far slower and larger"
    notes.warn(f"The voxel kernels cannot be compiled ({failure}), {slower}. {_COMPILER}")
    return None


def _require_memory(problem: Topology, counts: Sequence[int], present: float | None, free: float, ranks: int) -> None:
    what = f"a grid of {min(prod(counts), 10**30):,} cells"
    needed = voxel_memory_estimate(problem, counts, ranks, present)
    memory.require(needed, free, what, "Use fewer cells, or more memory or machines.")


def _voxels(mesh: MeshSettings, problem: Topology, solver: SolverSettings, ranks: Ranks) -> VoxelMesh | None:
    """None for a flat drawing, which gets triangles, and for walls that are too thin, which get tetrahedra."""
    if mesh.box and mesh.cells:
        return VoxelMesh(Lattice.of_box(mesh.box, mesh.cells), ranks)
    from lgf_fem.io.sources import voxels_of

    free = memory.available_to(ranks)

    def require_memory(lattice: Lattice, present: float) -> None:
        _require_memory(problem, lattice.counts, present, free, ranks.size)

    def review(serial: SerialMesh) -> None:
        mesh_file.review(mesh, problem, serial.source)

    voxels = ranks.on_root(lambda: voxels_of(mesh, require_memory, review), slow=True)
    if voxels is None and mesh.voxel_size:
        raise InputError("mesh.voxel_size: voxels need a 3D part, and this one is flat. Leave it out.")
    if voxels is None:
        return None
    locks = "" if problem.is_thermal else locking.of_voxels(voxels.lattice, voxels.thin_share, problem)
    if not _may_be_voxels(mesh, solver, locks):
        return None
    return VoxelMesh(voxels.lattice, ranks, voxels.fill.__getitem__, voxels.design_space, voxels.source)


def engine_for(mesh: EitherMesh, solver: SolverSettings) -> Engine:
    if isinstance(mesh, VoxelMesh):
        return VoxelEngine(mesh, solver)
    from lgf_fem.backends.assembled.engine import MeshEngine

    return MeshEngine(mesh, solver.model_copy(update={"method": solver.method.replace("voxel", "auto")}))


def _obstacle_to_voxels(mesh: MeshSettings, solver: SolverSettings, ranks: Ranks) -> str:
    if solver.method not in ("auto", "voxel"):
        return f"is not solver.method = '{solver.method}'"
    if mesh.order == 2:
        return "is of first order"
    if solver.petsc:
        return "takes no PETSc options"
    if mesh.voxel_size or (mesh.is_solid and not mesh.cell_size):
        return ""
    if mesh.cells is None or len(mesh.cells) != 3 or mesh.simplices:
        return "needs a 3D box of bricks, or mesh.voxel_size"
    if arrange(tuple(min(count, 10**9) for count in mesh.cells[::-1]), ranks.size) is None:
        return f"cannot cut these cells into {ranks.size} blocks"
    return ""


def _compile_kernels(problem: Topology, ranks: Ranks) -> str | None:
    """What went wrong, on whichever rank."""
    block_sizes = {1 if problem.is_thermal else 3} | (
        {1} if problem.filter == "helmholtz" or problem.thermal else set()
    )
    needed = [(np.dtype(dtype), size) for size in sorted(block_sizes) for dtype in (np.float32, np.float64)]
    turn = ranks.rank % len(needed)

    def build() -> None:
        # Ranks begin with different libraries, and then find the others in the cache.
        for dtype, block_size in needed[turn:] + needed[:turn]:
            kernels(dtype, block_size, shifts=False)
        if problem.vibrates or problem.inertia_relief or (problem.symmetry and (problem.buckles or problem.is_guarded)):
            kernels(np.dtype(np.float64), 3, shifts=True)

    return failure_on_any(ranks, build)
