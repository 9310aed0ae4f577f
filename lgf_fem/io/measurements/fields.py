"""NumPy arrays and VTU files, and the fields in them at the centres of a mesh's cells."""

from itertools import permutations
from pathlib import Path

import numpy as np

from lgf_fem.core.errors import InputError, suggest
from lgf_fem.core.ranks import Array
from lgf_fem.runtime import child

_RECIPROCALS = {"speed": "slowness", "slowness": "speed"}
MAX_READ_SECONDS = 300
# A VTU file's mesh may end this share short of the study's.
MAX_SHORTFALL = 0.05
# Two orders of an array's axes are as likely if the logarithms of their cells' aspect ratios differ by less than this.
STRETCH_TOLERANCE = 0.1


def read_array(path: Path) -> Array:
    if not path.is_file():
        raise InputError("there is no such file.")
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except Exception:
        raise InputError("this is no .npy file of plain numbers, or a damaged one.") from None
    if array.dtype.kind not in "fiu" or not array.size or not array.ndim:
        raise InputError(f"this is not an array of real numbers; it holds {array.size} of type {array.dtype}.")
    return np.array(array, dtype=float)


def from_grid(path: Path, axes: str | None, centres: Array, low: Array, high: Array) -> Array:
    """The array's cells fill the box from `low` to `high`. Its `axes` are by default x, y and z in that order."""
    from scipy.ndimage import map_coordinates

    grid, extent = read_array(path), high - low
    if grid.ndim != len(extent):
        raise InputError(f"the array has the shape {grid.shape}, and the mesh needs one with {len(extent)} axes.")
    if axes is None:
        _require_upright(grid.shape, extent)
    elif len(axes) != grid.ndim:
        raise InputError(f"axes is {axes!r}, and the array has {grid.ndim} axes.")
    else:
        grid = grid.transpose(np.argsort(list(axes)))
    indices = (centres - low) / extent * grid.shape - 0.5
    return map_coordinates(grid, indices.T, order=1, mode="nearest")


def _require_upright(shape: tuple[int, ...], extent: Array) -> None:
    """Refuses an array whose cells would be more nearly square with its axes in another order."""
    stretches = {order: np.ptp(np.log(extent / np.take(shape, order))) for order in permutations(range(len(shape)))}
    best = min(stretches, key=stretches.__getitem__)
    if stretches[tuple(range(len(shape)))] > stretches[best] + STRETCH_TOLERANCE:
        likely = "".join("xyz"[axis] for axis in np.argsort(best))
        raise InputError(
            f"by its shape {shape}, the array may be transposed. Give the order of its axes, as in "
            f"{{ file = ..., axes = '{likely}' }}, be that '{'xyz'[: len(shape)]}'."
        )


def from_mesh(path: Path, name: str, field: str | None, scale: float, centres: Array, axes: tuple[int, ...]) -> Array:
    """The property `name`, from the nearest cell or node. A speed, once scaled, serves for a slowness."""
    from scipy.spatial import KDTree

    file = path / "result.vtu" if path.is_dir() else path
    if not file.is_file():
        raise InputError("there is no such file. Give a .npy or .vtu file, or the folder of a finished run.")
    points, fields = child.call(f"{__name__}:read_fields", file.resolve(), seconds=MAX_READ_SECONDS, doing="reading")
    reciprocal = _RECIPROCALS.get(name)
    field = field or (reciprocal if reciprocal in fields and name not in fields else None) or name
    if field not in fields:
        raise InputError(f"there is no field {field!r}; choose one with field. {suggest(field, fields, 'fields')}")
    sites, values = fields[field][0], scale * fields[field][1]
    if field.removeprefix("true_") == reciprocal:
        values = 1 / np.where(values > 0, values, np.nan)
    low, high = points[:, axes].min(axis=0), points[:, axes].max(axis=0)
    shortfall = np.maximum(low - centres.min(axis=0), centres.max(axis=0) - high)
    if np.any(shortfall > MAX_SHORTFALL * np.ptp(centres, axis=0).max()):
        raise InputError(f"its mesh lies between {low.tolist()} and {high.tolist()}, and does not cover this one.")
    return values[KDTree(sites[:, axes]).query(centres)[1]]


def read_fields(file: Path) -> tuple[Array, dict[str, tuple[Array, Array]]]:
    """The points; and for each scalar field, where its values are and what they are. Runs in a child process."""
    import pyvista

    try:
        mesh = pyvista.XMLUnstructuredGridReader(str(file)).read()
        points, centres = np.array(mesh.points, dtype=float), np.array(mesh.cell_centers().points, dtype=float)
    except Exception:
        points = np.zeros((0, 3))
    if not len(points):
        raise InputError("this is no VTU file, or a damaged one.")
    return points, {
        name: (sites, np.array(values, dtype=float))
        for sites, data in ((points, mesh.point_data), (centres, mesh.cell_data))
        for name, values in data.items()
        if values.shape == (len(sites),) and values.dtype.kind in "fiu"
    }
