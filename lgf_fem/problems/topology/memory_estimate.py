"""The peak memory of a topology study on either engine, in bytes and summed over the ranks."""

from collections.abc import Sequence

from lgf_fem.backends.settings import SolverSettings
from lgf_fem.backends.voxel.active import team_count
from lgf_fem.backends.voxel.blocks import padded
from lgf_fem.geometry.mesh_counts import MeshCounts
from lgf_fem.geometry.serial_mesh import SHAPES
from lgf_fem.problems.memory_estimate import assembled_bytes
from lgf_fem.problems.topology.settings import Topology

# As `memory_estimate.Kilobytes`.
_ELASTIC = {"hexahedron": (7.5, 21.5), "tetrahedron": (5.2, 7.6), "quadrilateral": (2.8, 4.7), "triangle": (2.1, 2.8)}
_THERMAL = {"hexahedron": (7.0, 16.5), "tetrahedron": (5.2, 5.4), "quadrilateral": (2.5, 4.3), "triangle": (1.9, 2.3)}
# The vectors that the search for the lowest modes holds at its peak.
_MODE_VECTORS = 140
# Counted from the arrays. For buckling: the search, with its tensors; and what each load case and family keeps. The
# guard counts as far from its limit. Then the rigid motions and momenta of a free body, and the strain of heat.
_BUCKLING_VECTORS = (150, 20)
_GUARD_VECTORS = (55, 6)
_FREE_BODY_VECTORS = 25
_HEAT_VECTORS = 12
# Measured on voxels. For a cell: the design with the optimizer, the flow and the output; and each constraint.
_DESIGN_BYTES = 380
_CONSTRAINT_BYTES = 60
# For an entry of the solver's arrays, by the block size; and for a rank, whatever the grid.
_SOLVER_BYTES = {1: 80, 3: 190}
_RANK_BYTES = 5e7
# Counted from the arrays, and not measured. For such an entry: a form beside the stiffness, and the rules' grids.
_FORM_BYTES = 64
_RULES_BYTES = 80


def _stress_constraints(problem: Topology) -> int:
    return sum(one.kind.needs_stress for one in problem.constraints)


def _families(problem: Topology) -> int:
    """Those of the symmetries, which each have a stiffness of their own."""
    is_sought = (problem.buckles or problem.is_guarded) and not problem.held_on_symmetry
    return 2 ** len(problem.symmetry) if is_sought else 1


def _for_responses(problem: Topology, unknowns: float) -> float:
    """Adjoint states, three of each as for the states themselves, and modes."""
    vectors = 3 * _stress_constraints(problem) * len(problem.cases) + _MODE_VECTORS * problem.vibrates
    search, kept = _BUCKLING_VECTORS if problem.buckles else _GUARD_VECTORS if problem.is_guarded else (0, 0)
    vectors += search + kept * len(problem.cases) * _families(problem)
    return 8 * unknowns * (vectors + _FREE_BODY_VECTORS * problem.inertia_relief + _HEAT_VECTORS * problem.is_heated)


def memory_estimate(problem: Topology, solver: SolverSettings, mesh: MeshCounts) -> float:
    """On the assembled engine. A wide filter is counted where it is made."""
    dimension, corners = SHAPES[mesh.shape]
    kilobytes, block_size = (_THERMAL, 1) if problem.is_thermal else (_ELASTIC, dimension)
    # Each constraint on stress has two more matrices for each kind of cell.
    in_a_cell = dimension * corners * (1 if mesh.order == 1 else dimension)
    matrices = 16 * in_a_cell**2 * mesh.cells * _stress_constraints(problem) * (not mesh.even)
    responses = _for_responses(problem, dimension * mesh.nodes * mesh.order**dimension) + matrices
    systems = assembled_bytes(kilobytes, solver, mesh, block_size)
    leaves_plane = dimension == 2 and problem.material.plane == "stress" and not problem.held_in_plane
    if leaves_plane and (problem.buckles or problem.is_guarded):
        # A plate has a third unknown at each node, and is factored.
        systems += 1.5**2 * assembled_bytes(kilobytes, SolverSettings(method="direct"), mesh, block_size)
    conduction = assembled_bytes(_THERMAL, solver, mesh, 1) if problem.thermal else 0.0
    return systems * _families(problem) + conduction + responses * (dimension > 1)


def voxel_memory_estimate(problem: Topology, counts: Sequence[int], ranks: int, present: float | None) -> float:
    """For a box with these counts along x, y and z, of whose cells all or so many are `present`."""
    x, y, z = (min(count, 10**30) for count in counts)
    cells, nodes = float(x * y * z), float((x + 1) * (y + 1) * (z + 1))
    if present is not None:
        # Cells at the surface add to these. Each rank also holds the fill of the whole box.
        cells, nodes = 1.2 * present + cells * 4 * (ranks + 4) / _DESIGN_BYTES, 1.3 * present
    # The solver's arrays have ghosts all round.
    entries = float(padded(x + 3) * (y + 3) * (z + 3))
    block_size = 1 if problem.is_thermal else 3
    # Each has its load, and its state now, at the last point and at the best one.
    states = len(problem.cases) + sum(one.direction is not None for one in problem.constraints) + bool(problem.output)
    on_nodes = _for_responses(problem, 3 * nodes) + nodes * block_size * 32 * states
    design = _DESIGN_BYTES + _CONSTRAINT_BYTES * len(problem.constraints) * len(problem.cases)
    solver = _SOLVER_BYTES[block_size] * _families(problem)
    solver += _SOLVER_BYTES[1] * ((problem.filter == "helmholtz") + (problem.thermal is not None))
    solver += _FORM_BYTES * (2 * _stress_constraints(problem) + problem.vibrates)
    solver += _RULES_BYTES * problem.manufacturing.reshapes
    # Each further team of ranks has a solver of its own.
    solver += _SOLVER_BYTES[block_size] * (team_count([z, y, x], ranks, max(states, 1)) - 1)
    return on_nodes + cells * design + entries * solver + ranks * _RANK_BYTES
