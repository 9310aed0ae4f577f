"""The peak memory of a problem on the assembled engine, summed over the ranks. Figures are measured, and rounded up."""

from math import log2

from lgf_fem.backends.settings import SolverSettings
from lgf_fem.geometry.mesh_counts import MeshCounts
from lgf_fem.geometry.serial_mesh import SHAPES
from lgf_fem.problems.base import ProblemSettings

# By the cells' shape: kilobytes a cell with the default solver, on even and on uneven cells. Uneven cells each have
# their own matrix, and their nodes lie between those of multigrid's background grids.
type Kilobytes = dict[str, tuple[float, float]]

_HEAT = {"hexahedron": (9.0, 19.0), "tetrahedron": (2.7, 2.8), "quadrilateral": (3.6, 4.7), "triangle": (2.1, 2.2)}
_WAVE = {"hexahedron": (7.5, 8.0), "tetrahedron": (3.1, 3.1), "quadrilateral": (3.3, 3.4), "triangle": (2.1, 2.1)}
_INTERVAL_KILOBYTES = 1.5
# Second order takes this many times as much. The factors for 2D are estimates.
_SECOND_ORDER = {"hexahedron": 14, "tetrahedron": 4, "quadrilateral": 5, "triangle": 4}
# What GAMG adds for elasticity, in kilobytes a cell.
_GAMG_KILOBYTES = {"hexahedron": 11.0, "tetrahedron": 0.7, "quadrilateral": 1.6, "triangle": 0.6}


def memory_estimate(problem: ProblemSettings, solver: SolverSettings, mesh: MeshCounts) -> float:
    """In bytes. Sine modes and the states of time stepping are counted where they are made."""
    return assembled_bytes(_WAVE if problem.kind in ("wave", "ritz") else _HEAT, solver, mesh)


def assembled_bytes(kilobytes: Kilobytes, solver: SolverSettings, mesh: MeshCounts, block_size: int = 1) -> float:
    if (dimension := SHAPES[mesh.shape][0]) == 1:
        return 1e3 * _INTERVAL_KILOBYTES * mesh.cells
    even, uneven = kilobytes[mesh.shape]
    total = 1e3 * (even if mesh.even else uneven) * mesh.cells * (_SECOND_ORDER[mesh.shape] if mesh.order == 2 else 1)
    preconditioner = solver.petsc.get("pc_type", "mg")
    if solver.method == "direct" or preconditioner in ("lu", "cholesky"):
        # Nested dissection couples each node to a number of others that grows with the cuts through the mesh.
        nodes, thickness = mesh.nodes * mesh.order**dimension, mesh.thickness * mesh.order
        total += nodes * block_size**2 * (150 * thickness if dimension == 3 else 48 * log2(nodes))
    elif block_size > 1 and (solver.method == "gamg" or preconditioner != "mg"):
        total += 1e3 * _GAMG_KILOBYTES[mesh.shape] * mesh.cells * mesh.order ** (dimension + 1)
    return total
