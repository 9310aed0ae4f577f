"""The memory that a problem takes at its peak, summed over the ranks. The figures are measured, and rounded up."""

from math import log2

from lgf_fem.backends.settings import SolverSettings
from lgf_fem.geometry.mesh_counts import MeshCounts
from lgf_fem.geometry.serial_mesh import SHAPES
from lgf_fem.problems.base import ProblemSettings
from lgf_fem.problems.topology.settings import Topology

# Kilobytes a cell with the default solver, on even and on uneven cells. Uneven cells each have their own
# matrix, and their nodes lie between those of multigrid's background grids.
_SHAPES = ("hexahedron", "tetrahedron", "quadrilateral", "triangle")
_KILOBYTES = {
    "elasticity": [(7.5, 21.5), (5.2, 7.6), (2.8, 4.7), (2.1, 2.8)],
    "cooling": [(7.0, 16.5), (5.2, 5.4), (2.5, 4.3), (1.9, 2.3)],
    "heat": [(9.0, 19.0), (2.7, 2.8), (3.6, 4.7), (2.1, 2.2)],
    "wave": [(7.5, 8.0), (3.1, 3.1), (3.3, 3.4), (2.1, 2.1)],
}
_INTERVAL_KILOBYTES = 1.5
# Second order takes this many times as much. The factors for 2D are estimates.
_SECOND_ORDER = {"hexahedron": 14, "tetrahedron": 4, "quadrilateral": 5, "triangle": 4}
# What GAMG adds for elasticity, in kilobytes a cell.
_GAMG_KILOBYTES = {"hexahedron": 11.0, "tetrahedron": 0.7, "quadrilateral": 1.6, "triangle": 0.6}
# On voxels, in bytes. For a cell: the design side with the optimizer, the flow and the output, and a constraint.
_VOXEL_DESIGN, _VOXEL_CONSTRAINT = 380, 60
# For a place of the solver's arrays, by the number of components; and for a rank, whatever the grid.
_VOXEL_SOLVER = {1: 80, 3: 190}
_VOXEL_RANK = 5e7
# Counted from the arrays, and not measured: for a place, a form beside the stiffness, and the rules' grids.
_VOXEL_FORM, _VOXEL_RULES = 64, 80
# The vectors that the search for the lowest modes holds at its peak.
_MODE_VECTORS = 140


def _stress_limits(problem: Topology) -> int:
    return sum(one.kind.needs_stress for one in problem.constraints)


def _for_responses(problem: Topology, nodes: float, dimension: int) -> float:
    """Adjoint states, three of each as for the states themselves, and modes."""
    return 8 * dimension * nodes * (3 * _stress_limits(problem) * len(problem.cases) + _MODE_VECTORS * problem.vibrates)


def memory_estimate(problem: ProblemSettings, solver: SolverSettings, mesh: MeshCounts) -> float:
    """In bytes. A wide filter, sine modes and the states of a march are counted where they are made."""
    dimension = SHAPES[mesh.shape][0]
    if dimension == 1:
        return 1e3 * _INTERVAL_KILOBYTES * mesh.cells
    physics = "wave" if problem.kind in ("wave", "ritz") else "heat"
    if isinstance(problem, Topology):
        physics = "cooling" if problem.is_thermal else "elasticity"
    even, uneven = _KILOBYTES[physics][_SHAPES.index(mesh.shape)]
    total = 1e3 * (even if mesh.even else uneven) * mesh.cells
    if mesh.order == 2:
        total *= _SECOND_ORDER[mesh.shape]
    if isinstance(problem, Topology):
        total += _for_responses(problem, mesh.nodes * mesh.order**dimension, dimension)
        # Each limit on stress has two more matrices for each kind of cell.
        unknowns = dimension * SHAPES[mesh.shape][1] * (1 if mesh.order == 1 else dimension)
        total += 16 * unknowns**2 * mesh.cells * _stress_limits(problem) * (not mesh.even)
    preconditioner = solver.petsc.get("pc_type", "mg")
    if solver.method == "direct" or preconditioner in ("lu", "cholesky"):
        width = dimension if physics == "elasticity" else 1
        # Nested dissection couples each node to a number of others that grows with the cuts through the mesh.
        nodes, thickness = mesh.nodes * mesh.order**dimension, mesh.thickness * mesh.order
        total += nodes * width**2 * (150 * thickness if dimension == 3 else 48 * log2(nodes))
    elif physics == "elasticity" and (solver.method == "gamg" or preconditioner != "mg"):
        total += 1e3 * _GAMG_KILOBYTES[mesh.shape] * mesh.cells * mesh.order ** (dimension + 1)
    return total


def voxel_memory_estimate(problem: Topology, counts: list[int], ranks: int, present: float | None = None) -> float:
    """In bytes, for a box with these counts along x, y and z, of whose cells all or so many are `present`."""
    x, y, z = (min(count, 10**30) for count in counts)
    cells, nodes = float(x * y * z), float((x + 1) * (y + 1) * (z + 1))
    if present is not None:
        # Cells at the surface add to these. Each rank also holds the fill of the whole box.
        cells, nodes = 1.2 * present + cells * 4 * (ranks + 4) / _VOXEL_DESIGN, 1.3 * present
    # The solver's arrays have ghosts all round, and rows that are padded to sixteens.
    places = float(-(-(x + 3) // 16) * 16 * (y + 3) * (z + 3))
    width = 1 if problem.is_thermal else 3
    # Each has its load, and its state now, at the last point and at the best one.
    states = len(problem.cases) + sum(one.direction is not None for one in problem.constraints) + bool(problem.output)
    design = _VOXEL_DESIGN + _VOXEL_CONSTRAINT * len(problem.constraints) * len(problem.cases)
    solver = _VOXEL_SOLVER[width] + _VOXEL_SOLVER[1] * (problem.filter == "helmholtz")
    solver += (
        _VOXEL_FORM * (2 * _stress_limits(problem) + problem.vibrates) + _VOXEL_RULES * problem.manufacturing.reshapes
    )
    return (
        _for_responses(problem, nodes, 3)
        + cells * design
        + places * solver
        + nodes * width * 32 * states
        + ranks * _VOXEL_RANK
    )
