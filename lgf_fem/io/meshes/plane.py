"""Finds the coordinate plane or axis that a mesh of surface or line cells lies along."""

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array
from lgf_fem.geometry.serial_mesh import MeshSource

# A mesh is flat if it is thinner than this share of its length: text files often keep only six or seven digits.
MAX_FLAT_THICKNESS = 2e-6


def flatten(points: Array, dimension: int, rounding: float, source: MeshSource) -> Array:
    """The columns of `points` that vary. `source` learns which they are, and the values of the others.

    `rounding` is the relative precision of the file's numbers.
    """
    if points.shape[1] < dimension:
        raise InputError(f"the cells are {dimension}D, but the nodes have only {points.shape[1]} coordinates.")
    extent = np.ptp(points, axis=0)
    noise = MAX_FLAT_THICKNESS * extent.max() + 2 * rounding * np.abs(points).max(axis=0)
    by_extent = np.argsort(-extent, kind="stable")
    kept, dropped = np.sort(by_extent[:dimension]), by_extent[dimension:]
    if np.any(extent[dropped] > noise[dropped]):
        raise InputError(_why_not_flat(points, dimension, float(noise.max())))
    origin = np.zeros(3)
    origin[dropped] = np.median(points[:, dropped], axis=0)
    # A mesh that was turned by 90 degrees keeps a rounding error here, which is not an offset.
    origin[np.abs(origin) < 1e-12 * extent.max()] = 0.0
    source.axes = tuple(kept.tolist())
    source.origin = (float(origin[0]), float(origin[1]), float(origin[2]))
    return np.ascontiguousarray(points[:, kept])


def _why_not_flat(points: Array, dimension: int, noise: float) -> str:
    centred = points - points.mean(axis=0)
    # The columns are the mesh's principal directions, the thinnest first.
    directions = np.linalg.eigh(centred.T @ centred)[1]
    across = directions[:, : points.shape[1] - dimension]
    if np.ptp(centred @ across, axis=0).max() <= 10 * noise:
        if dimension == 1:
            return "the mesh is a straight line, but tilted against the axes. Turn it to lie along x, y or z."
        normal = ", ".join(f"{value:.3g}" for value in across[:, 0].round(6) + 0.0)
        return f"the mesh is flat, but tilted: its normal is ({normal}). Turn it parallel to the xy, xz or yz plane."
    kind, inside = ("surface", "Volume") if dimension == 2 else ("line", "Surface")
    fault = "one plane: shells" if dimension == 2 else "one line: frames"
    return (
        f"the file holds only {kind} cells, and they do not lie in {fault} cannot be solved. Mesh the inside too; "
        f"Gmsh saves it only if it is in a Physical {inside}, or if there are no groups."
    )


def format_point(point: Array, source: MeshSource) -> str:
    """A point of the mesh, in the file's own coordinates."""
    axes = source.axes or tuple(range(len(point)))
    full = np.array(source.origin)
    full[list(axes)] = point
    shown = full if full[len(point) :].any() or max(axes) >= len(point) else point
    return f"({', '.join(f'{value:.8g}' for value in shown)})"
