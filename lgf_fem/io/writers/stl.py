"""A surface as a binary STL file."""

from pathlib import Path

import numpy as np

from lgf_fem.core.notes import Note, Notes
from lgf_fem.core.ranks import Array
from lgf_fem.geometry import simplices
from lgf_fem.geometry.surface import Surface
from lgf_fem.io.atomic import replacing

RECORD = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")])
# Single precision may move a point by this share of a typical edge. Points can be a hundredth of one apart.
MAX_ROUNDING = 1e-3


def _offset(shape: Surface) -> Array:
    """A round point near a part that lies too far out for single precision to keep its shape; or else zero."""
    ends = shape.points[shape.triangles[:, :2]]
    edge = np.median(np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1))
    low, size = shape.points.min(axis=0), np.ptp(shape.points, axis=0).max()
    blurred = np.finfo(np.float32).eps * np.abs(low) > MAX_ROUNDING * edge
    unit = 10.0 ** np.ceil(np.log10(size))
    return np.where(blurred, np.rint(low / unit) * unit, 0.0)


def write(shape: Surface, path: Path) -> list[Note]:
    """Returns what the user should know."""
    offset, header, notes = _offset(shape), "lgf_fem design", Notes()
    if offset.any():
        spelt = ", ".join(f"{value:.12g}" for value in offset)
        header += f" from ({spelt})"
        notes.info(
            f"STL has too few digits for a part so far from the origin. Its coordinates count from ({spelt}); "
            "move it by that to lay it over the mesh."
        )
    corners = shape.points[shape.triangles] - offset
    records = np.zeros(len(corners), RECORD)
    records["normal"] = simplices.normals(corners)
    records["corners"] = corners
    with replacing(path) as file:
        file.write(header.encode().ljust(80) + np.array(len(records), dtype="<u4").tobytes() + records.tobytes())
    return notes
