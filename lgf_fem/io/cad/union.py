"""Unites an STL's solids where they touch, by CGAL's exact union.

Rounding leaves them a hair apart or a hair within each other, which that would keep as cracks and slivers. So the
solids are swollen until they overlap, and their union is shrunk back onto the file's own triangles.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy  # its parts load at first use

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry import simplices
from lgf_fem.geometry.cell_faces import repeats_a_node
from lgf_fem.geometry.design_space import DesignSpace
from lgf_fem.geometry.design_space.stitching import open_edges, without_flat_facets
from lgf_fem.geometry.nearest import intersects_itself
from lgf_fem.runtime import child

# Solids swell by twice the design space's slack, but by at most this share of its size.
MAX_SWELLING = 2e-5
# The union's corners are welded if they are this many swellings apart. Edges that cross at a slant need that many.
WELD_SWELLINGS = 50
# Planes fix no line if the square of their angle is under about this.
MIN_SQUARED_ANGLE = 1e-4
_MISFIT = (
    "the file's solids touch, but their triangles do not fit together there, as those of a pin and its bore seldom do. "
    "Unite them in the CAD program, or export them as STEP."
)


def in_child(function: Callable[..., Any], *arguments: Any, facets: Indices, doing: str = "uniting its solids") -> Any:
    """CGAL and Gmsh can crash on an STL. The time that they get grows with its number of triangles."""
    name = f"{function.__module__}:{function.__name__}"
    return child.call(name, *arguments, seconds=60 + len(facets) / 2000, doing=doing)


def exact_union(points: Array, facets: Indices) -> tuple[Array, Indices, Indices]:
    """New points and facets, and the old facet that each lies on."""
    from igl.copyleft.cgal import mesh_boolean

    points, facets = np.ascontiguousarray(points), np.ascontiguousarray(facets, dtype=np.int64)
    try:
        new_points, rows, origins = mesh_boolean(points, facets, points[:0], facets[:0], "union")
    except RuntimeError:
        raise InputError(_MISFIT) from None
    return np.array(new_points), np.array(rows), np.array(origins)


def united(design_space: DesignSpace) -> DesignSpace:
    """The design space as one part, whose surface no longer runs between its bodies and has no flat facets."""
    import igl

    points = design_space.points
    facets, origins = without_flat_facets(points, design_space.outer_facets, design_space.rounding)
    design_space = design_space.with_surface(points, facets, origins)
    facets = facets.astype(np.int64)
    shell_of = igl.bfs_orient(facets)[1].reshape(-1, 1)
    if not shell_of.any() and not intersects_itself(points, facets):
        return design_space
    points, facets = _apart(points, facets, shell_of)
    swelling = min(2 * design_space.slack, MAX_SWELLING * design_space.size)
    normals = igl.per_vertex_normals(points, facets, igl.PER_VERTEX_NORMALS_WEIGHTING_TYPE_ANGLE)
    swollen = points + swelling * np.nan_to_num(normals)
    if not intersects_itself(swollen, facets):
        return design_space
    points, facets, origins = _shrunk(*exact_union(swollen, facets), points, facets, swelling)
    if len(open_edges(facets)):
        raise InputError(_MISFIT)
    # The bodies' hulls keep the old points.
    return design_space.with_surface(np.r_[design_space.points, points], len(design_space.points) + facets, origins)


def _apart(points: Array, facets: Indices, shell_of: Indices) -> tuple[Array, Indices]:
    """Each closed shell gets corners of its own, to swell its own way. Those that close each other share theirs."""
    count = len(points)
    open_shells = open_edges(shell_of * count + facets) // count
    owner = np.where(np.isin(shell_of, open_shells), 0, shell_of + 1)
    corners, facets = np.unique(owner * count + facets, return_inverse=True)
    return points[corners % count], facets


def _shrunk(
    points: Array, facets: Indices, origins: Indices, old_points: Array, old_facets: Indices, swelling: float
) -> tuple[Array, Indices, Indices]:
    """The union without the swelling, and without the narrow steps that this left between flush faces."""
    points = _onto_planes(points, facets, old_points[old_facets[origins]])
    distances, nearest = scipy.spatial.KDTree(old_points).query(points)
    is_old = distances <= WELD_SWELLINGS * swelling
    points[is_old] = old_points[nearest[is_old]]
    points, facets = simplices.weld(points[facets], WELD_SWELLINGS * swelling)
    whole = np.flatnonzero(~repeats_a_node(facets))
    facets, kept = without_flat_facets(points, facets[whole], 2 * swelling)
    return points, facets, origins[whole[kept]]


def _onto_planes(points: Array, facets: Indices, triangles: Array) -> Array:
    """Each point moves as little as it can to lie in the planes of the `triangles` of all its facets."""
    normals = simplices.normals(triangles)[:, None]
    heights = np.sum((points[facets] - triangles[:, :1]) * normals, axis=2, keepdims=True)
    matrices, misses = np.zeros((len(points), 3, 3)), np.zeros((len(points), 3))
    np.add.at(matrices, facets, normals[..., None] * normals[..., None, :])
    np.add.at(misses, facets, heights * normals)
    return np.asarray(points - np.matvec(np.linalg.pinv(matrices, rcond=MIN_SQUARED_ANGLE, hermitian=True), misses))
