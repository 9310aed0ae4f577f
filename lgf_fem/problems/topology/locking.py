"""Whether first-order elements would lock: be far too stiff in bending, or in a nearly incompressible material.

Each function says why they would, or returns an empty text. A brick cannot curve. So in a wall of thickness h that is
bent, one of length a and thickness t is sheared and squeezed, and has too much energy by the share

    (a / h)^2 / (2 + 2 nu)  +  (t / h)^2 nu^2 / (1 - 2 nu),        with 1 - nu^2 for 1 - 2 nu in plane stress.
"""

from dataclasses import dataclass

import numpy as np

from lgf_fem.core.notes import Note
from lgf_fem.core.ranks import Array, Mask
from lgf_fem.geometry.lattice import Lattice
from lgf_fem.geometry.serial_mesh import SerialMesh
from lgf_fem.geometry.settings import MeshSettings, Selector
from lgf_fem.geometry.wall_thickness import spans_and_stacks
from lgf_fem.physics.material import Material
from lgf_fem.problems.topology.settings import Topology


@dataclass(frozen=True)
class LockingThresholds:
    # Cells lock if they add more than this share to the stiffness in bending. Two cubes through a wall add 13%.
    max_excess: float = 0.1
    # A design's members bend too, so no wall counts as thicker than this many cells of the mean size.
    member_cells: int = 5
    # A mesh file may have this share of cells that lock, as a mesher leaves some in sharp corners.
    max_stray_share: float = 0.01
    # Voxels may have this share of a part's surface on walls that are too thin for them, such as ribs and lips.
    max_thin_share: float = 0.1


THRESHOLDS = LockingThresholds()
SIMPLICES = "first-order triangles and tetrahedra are too stiff in bending"
_THIN = "first-order cells this long, or this few through a wall, are too stiff in bending"


def warning(reason: str) -> Note:
    """For a study that asks for first order even so."""
    return Note.warning(
        f"The study asks for first order, but {reason}. The part may be far softer than these results say."
    )


def of_study(mesh: MeshSettings, problem: Topology) -> str:
    """As far as the study alone shows it. A mesh file's own cells are judged once it is read."""
    if problem.is_thermal:
        return ""
    if mesh.box is not None:
        return of_box(mesh, problem)
    return of_material(problem.material, 3) if mesh.is_solid or mesh.voxel_size else ""


def of_material(material: Material, dimension: int) -> str:
    if not _lock(np.ones((1, dimension)), np.full((1, dimension), np.inf), material, dimension).any():
        return ""
    return f"first-order cells are too stiff at a Poisson's ratio of {material.poisson:g}"


def of_box(mesh: MeshSettings, problem: Topology) -> str:
    assert mesh.box is not None and mesh.cells is not None
    dimension = len(mesh.box)
    if dimension == 1:
        return ""
    if mesh.simplices:
        return SIMPLICES
    bent = [axis for axis in range(dimension) if not _is_uniform(problem, axis, mesh.box[axis])]
    walls = np.array([[mesh.box[axis] for axis in bent]])
    spans = walls / [min(mesh.cells[axis], 10**30) * 1.0 for axis in bent]
    is_thin = len(bent) > 1 and _lock(spans, walls, problem.material, dimension).any()
    return of_material(problem.material, dimension) or _THIN * bool(is_thin)


def of_mesh(mesh: SerialMesh, material: Material) -> str:
    if mesh.shape in ("triangle", "tetrahedron"):
        return SIMPLICES
    if (dimension := mesh.points.shape[1]) == 1:
        return ""
    is_thin = _lock(*spans_and_stacks(mesh), material, dimension).mean() > THRESHOLDS.max_stray_share
    return of_material(material, dimension) or _THIN * bool(is_thin)


def of_voxels(lattice: Lattice, thin_share: float, problem: Topology) -> str:
    """Of a shape in a file. A flat plate may be thin, as long as nothing pushes across it."""
    across = int(np.argmin(lattice.counts))
    is_pressed = any(load.pressure is not None for load in problem.loads)
    is_sheet = lattice.counts[across] <= 2 and not (is_pressed or _pushes_along(problem, across))
    if thin_share <= THRESHOLDS.max_thin_share or is_sheet:
        return ""
    return f"{thin_share:.0%} of the surface is on walls under two voxels thick, which are too stiff in bending"


def _lock(spans: Array, walls: Array, material: Material, dimension: int) -> Mask:
    """For each cell, from its length and its wall's thickness along each axis that takes part in bending."""
    poisson = material.poisson
    free_sides = dimension == 2 and material.plane == "stress"
    squeezing = poisson**2 / (1 - poisson**2 if free_sides else 1 - 2 * poisson)
    mean_span = np.exp(np.log(spans).mean(axis=1, keepdims=True))
    walls = np.minimum(walls, THRESHOLDS.member_cells * mean_span)
    lengths = np.stack([np.delete(spans, axis, axis=1).max(axis=1) for axis in range(spans.shape[1])], axis=1)
    excess = (lengths / walls) ** 2 / (2 + 2 * poisson) + squeezing * (spans / walls) ** 2
    return (excess > THRESHOLDS.max_excess).any(axis=1)


def _pushes_along(problem: Topology, axis: int) -> bool:
    """Whether a load other than a pressure, a motion or a mode may act along this axis."""
    has_modes = problem.vibrates or problem.buckles
    if has_modes or problem.is_heated or any(load.given("moment", "at") for load in problem.loads):
        return True
    vectors = [load.value for load in problem.loads if load.pressure is None]
    vectors += [support.displacement for support in problem.supports]
    vectors += [problem.output.direction] if problem.output else []
    return any(vector and (not isinstance(vector, list) or any(vector[axis : axis + 1])) for vector in vectors)


def _is_uniform(problem: Topology, axis: int, length: float) -> bool:
    """Whether nothing in a box's study pushes along this axis, or varies along it. Then nothing bends that way."""
    if _pushes_along(problem, axis):
        return False
    regions = [problem.solid, problem.void, problem.output.where if problem.output else None]
    for tables in (problem.supports, problem.loads, problem.masses, problem.springs):
        regions += [table.where for table in tables]
    return all(_goes_through(selector, axis, length) for region in regions for selector in region or [])


def _goes_through(selector: Selector, axis: int, length: float) -> bool:
    low, high = (selector.x, selector.y, selector.z)[axis] or (0.0, length)
    return not selector.needs_design_space and selector.center is None and low <= 0 and high >= length
