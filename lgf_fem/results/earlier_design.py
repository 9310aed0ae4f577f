"""A start from an earlier result, which may be on another mesh of the same part."""

from math import prod
from pathlib import Path

import numpy as np

from lgf_fem.backends.mesh import Mesh
from lgf_fem.core.errors import InputError, within
from lgf_fem.core.ranks import Array
from lgf_fem.results import archive
from lgf_fem.results.stored import RESULT, corners_of
from lgf_fem.results.voxels import VoxelResult

# The cells that are looked up at once.
BATCH = 2**16


def earlier_design(path: Path, mesh: Mesh) -> Array:
    """For each owned cell, the density of the nearest cell of a results folder or a VTU file."""
    file = path / RESULT if path.is_dir() else path
    batches = [slice(first, first + BATCH) for first in range(0, max(len(mesh.cell_ids), 1), BATCH)]
    voxels = VoxelResult.in_folder(file.parent) if file.name == RESULT and mesh.dimension == 3 else None
    if voxels is not None:
        lattice = voxels.lattice
        _require_same_place(file, mesh, *lattice.bounds())
        places = np.concatenate([lattice.nearest_cells(mesh.centres_at(batch)) for batch in batches])
        if mesh.ranks.on_root(lambda: sum(map(len, voxels.pieces("CellData", "design")))) == prod(lattice.counts):
            return archive.take(voxels.pieces("CellData", "design"), places)
    from scipy.spatial import KDTree

    centres, density, low, high = mesh.ranks.on_root(lambda: _read(file, mesh.frame.axes))
    _require_same_place(file, mesh, low, high)
    tree = KDTree(centres)
    return np.concatenate([density[tree.query(mesh.centres_at(batch))[1]] for batch in batches])


def _require_same_place(file: Path, mesh: Mesh, low: Array, high: Array) -> None:
    if np.abs([low - mesh.low, high - mesh.high]).max() > 0.1 * (mesh.high - mesh.low).max():
        raise InputError(f"{file}: that design has another size or position than this mesh. Check the units.")


def _read(file: Path, axes: tuple[int, ...]) -> tuple[Array, Array, Array, Array]:
    import meshio

    dimension = len(axes)
    with within(file):
        if not file.is_file():
            raise InputError("there is no such file. Give the folder of a finished run, or a VTU file.")
        try:
            mesh = meshio.vtu.read(file)
            points, cells = mesh.points[:, axes].astype(float), corners_of(mesh.cells[0])
            density = np.asarray(mesh.cell_data.get("design", mesh.cell_data["density"])[0], dtype=float)
            density = density.reshape(len(cells))
        except Exception:
            raise InputError("this is not a VTU file with a cell field named density.") from None
        if mesh.cells[0].dim != dimension or not np.all(np.abs(density - 0.5) < 0.501):
            raise InputError(f"this is not a {dimension}D design with densities between 0 and 1.")
    return points[cells].mean(axis=1), density, points.min(axis=0), points.max(axis=0)
