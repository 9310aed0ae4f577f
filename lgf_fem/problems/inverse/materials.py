"""From the numbers, formulas and files of a material to a value on each cell."""

from pathlib import Path

import numpy as np

from lgf_fem.backends.assembled.mesh import Part
from lgf_fem.backends.assembled.regions import Regions
from lgf_fem.core.errors import InputError, within
from lgf_fem.core.formula import Formula
from lgf_fem.core.ranks import Array
from lgf_fem.problems.inverse import grids
from lgf_fem.problems.inverse.settings import Patch


def on_cells(patches: list[Patch], regions: Regions, key: str) -> Array:
    """A positive material property, at the centre of each owned cell. `key` is problem.NAME and any more."""
    part = regions.part
    values, covered = np.zeros(len(part.cells)), np.zeros(len(part.cells), dtype=bool)
    centres = part.frame.file_points(part.centres)
    for index, patch in enumerate(patches):
        inside = np.ones_like(covered) if patch.where is None else regions.cells(patch.where, f"{key}[{index}].where")
        if patch.file is None:
            values[inside] = Formula(str(patch.value))(centres)[inside]
        else:
            with within(f"{key}: {patch.file}"):
                values[inside] = _from_file(patch, part, part.centres[inside], key.split(".")[1])
        covered |= inside
    if part.ranks.any(~covered):
        raise InputError(f"{key}: some cells have no value. Start the list with one for all cells.")
    if part.ranks.any(~((values > 1e-100) & (values < 1e100))):
        raise InputError(f"{key}: this must be positive and finite in every cell.")
    return values


def _from_file(patch: Patch, part: Part, centres: Array, name: str) -> Array:
    ranks, path, scale = part.ranks, Path(str(patch.file)), patch.scale or 1.0
    counts, wanted = ranks.collect(len(centres)), ranks.gather(centres)

    def read() -> Array:
        if path.suffix.lower() != ".npy":
            if patch.axes is not None:
                raise InputError("axes belongs to a .npy file.")
            return grids.from_mesh(path, name, patch.field, scale, wanted, part.frame.axes)
        if patch.field is not None:
            raise InputError("field belongs to a VTU file or a results folder.")
        return scale * grids.from_grid(path, patch.axes, wanted, part.low, part.high)

    values = ranks.on_root(read, slow=True)
    return np.split(values, np.cumsum(counts))[ranks.rank]
