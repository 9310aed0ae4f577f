"""A study on a coarser grid, and the way from a design there to a finer mesh."""

from dataclasses import dataclass

import numpy as np
import scipy

from lgf_fem.backends.mesh import Mesh
from lgf_fem.core.batches import batches
from lgf_fem.core.ranks import Array
from lgf_fem.geometry.settings import MeshSettings
from lgf_fem.problems.density.whole import WholeDesign
from lgf_fem.problems.topology.settings import Topology


@dataclass(frozen=True)
class CoarseGridRules:
    # Of a coarse grid: along each axis; and in all, in 2D and in 3D.
    min_cells_across: int = 8
    min_cells: tuple[int, int] = (600, 2_500)
    # In its own cells: the filter's radius that it gets, and that which the study must have.
    min_radius: float = 1.3
    min_study_radius: float = 0.74
    # If the study's cells were stacked as a cube, its material would fill at least so many layers. With less, the best
    # design has webs that coarse cells cannot hold, and they form a truss.
    min_layers: float = 6.0


RULES = CoarseGridRules()


def coarser(
    mesh_settings: MeshSettings, settings: Topology, mesh: Mesh, level: int
) -> tuple[MeshSettings, Topology] | None:
    """With cells that are 2^level times as long as those of `mesh`. None if these could not hold its layout."""
    dimension, extents = mesh.dimension, mesh.high - mesh.low
    if (settings.volume_fraction or 1.0) * mesh.cell_count ** (1 / dimension) < RULES.min_layers:
        return None
    side = 2**level * (mesh.ranks.sum(mesh.volumes) / mesh.cell_count) ** (1 / dimension)
    radius = settings.radius_on(mesh.cell_size)
    coarse_cells = mesh.cell_count / 2 ** (level * dimension)
    if coarse_cells < RULES.min_cells[dimension - 2] or radius < RULES.min_study_radius * side:
        return None
    if mesh_settings.box is not None and mesh_settings.cells is not None:
        spacing = extents / mesh_settings.cells
        counts = np.ceil(extents / (side * spacing / spacing.prod() ** (1 / dimension)) - 1e-6).astype(int)
        grid = MeshSettings(box=mesh_settings.box, cells=counts.tolist(), order=1)
    elif dimension == 3:
        counts = extents / side
        grid = mesh_settings.model_copy(update={"voxel_size": side, "cell_size": None, "order": 1})
    else:
        return None
    if counts.min() < RULES.min_cells_across:
        return None
    return grid, settings.model_copy(update={"filter_radius": max(radius, RULES.min_radius * side)})


def prolong(whole: WholeDesign, values: Array, finer: Mesh) -> Array:
    """From the owned cells of a regular grid to those of a finer mesh, linearly between the centres."""
    lattice = whole.lattice
    assert lattice is not None
    indices, values = whole.indices, whole.gather(values)

    def on_lattice() -> Array:
        grid = np.full(lattice.counts[::-1], np.nan, dtype=np.float32)
        grid.ravel()[indices] = values
        # A voxel outside the design space takes the value of the nearest cell.
        nearest = scipy.ndimage.distance_transform_edt(np.isnan(grid), return_distances=False, return_indices=True)
        return grid[tuple(nearest)]

    grid = whole.ranks.on_root(on_lattice)
    found = np.empty(len(finer.cell_ids))
    for batch in batches(len(found)):
        steps = (finer.centres_at(batch) - lattice.origin) / lattice.spacing - 0.5
        found[batch] = scipy.ndimage.map_coordinates(grid, steps.T[::-1], order=1, mode="nearest")
    return found
