"""From the numbers, formulas and files of a material to a value on each cell."""

from pathlib import Path

import numpy as np

from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.assembled.regions import Regions
from lgf_fem.core.errors import InputError, within
from lgf_fem.core.formula import Formula
from lgf_fem.core.ranks import Array
from lgf_fem.io.measurements import fields
from lgf_fem.problems.inverse.settings import MaterialPatch


def on_cells(patches: list[MaterialPatch], regions: Regions, key: str) -> Array:
    """A positive material property, at the centre of each owned cell. `key` is problem.NAME and any more."""
    mesh = regions.mesh
    values, covered = np.zeros(len(mesh.cells)), np.zeros(len(mesh.cells), dtype=bool)
    centres = mesh.frame.file_points(mesh.centres)
    for index, patch in enumerate(patches):
        inside = np.ones_like(covered) if patch.where is None else regions.cells(patch.where, f"{key}[{index}].where")
        if patch.file is None:
            values[inside] = Formula(str(patch.value))(centres)[inside]
        else:
            with within(f"{key}: {patch.file}"):
                values[inside] = _from_file(patch, mesh, mesh.centres[inside], key.split(".")[1])
        covered |= inside
    if mesh.ranks.any(~covered):
        raise InputError(f"{key}: some cells have no value. Start the list with one for all cells.")
    if mesh.ranks.any(~((values > 1e-100) & (values < 1e100))):
        raise InputError(f"{key}: this must be positive and finite in every cell.")
    return values


def _from_file(patch: MaterialPatch, mesh: DistributedMesh, centres: Array, name: str) -> Array:
    ranks, path, scale = mesh.ranks, Path(str(patch.file)), patch.scale or 1.0
    counts, wanted = ranks.collect(len(centres)), ranks.gather(centres)

    def read() -> Array:
        if path.suffix.lower() != ".npy":
            if patch.axes is not None:
                raise InputError("axes belongs to a .npy file.")
            return fields.from_mesh(path, name, patch.field, scale, wanted, mesh.frame.axes)
        if patch.field is not None:
            raise InputError("field belongs to a VTU file or a results folder.")
        return scale * fields.from_grid(path, patch.axes, wanted, mesh.low, mesh.high)

    values = ranks.on_root(read, slow=True)
    return np.split(values, np.cumsum(counts))[ranks.rank]
