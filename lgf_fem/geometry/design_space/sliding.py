"""The directions in which a frictionless or a pinned support holds the nodes of its faces."""

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry import simplices
from lgf_fem.geometry.design_space.patches import SHARP, fit_cylinder, plane_normal, smooth_patches
from lgf_fem.geometry.nearest import Nearest

# A coarsely meshed bore may turn by this many degrees from facet to facet.
MAX_BORE_TURN = 61.0


def held_directions(facets: Array, points: Array, reach: float, *, pinned: bool, key: str) -> tuple[Array, Mask]:
    """For each point, the sum of  n n^T  over its held directions; and whether it is at the facets at all.

    Points lie within `reach` of their faces. A cylinder's directions come from its fitted axis, so that it can turn.
    """
    size = float(np.ptp(facets, axis=(0, 1)).max())
    corners, rows = simplices.weld(facets, 1e-9 * size)
    patch_of = smooth_patches(corners, rows, MAX_BORE_TURN if pinned else SHARP)
    patches = [rows[patch_of == patch] for patch in range(patch_of.max() + 1)]
    off_faces, nearest, _ = Nearest(facets)(points)
    # A midside node stands off its flat facet.
    on_faces = off_faces <= 2 * reach + 0.2 * np.ptp(facets[nearest], axis=1).max(axis=1)
    sums = np.zeros((len(points), points.shape[1], points.shape[1]))
    for own in patches:
        distances, facet, feet = Nearest(corners[own])(points)
        at = on_faces & (distances <= off_faces + reach + 1e-6 * size)
        cylinder = fit_cylinder(corners[own])
        if cylinder is not None:
            normals = simplices.unit(cylinder.offsets(points[at]))
            sums[at] += pinned * np.outer(cylinder.axis, cylinder.axis)
        elif pinned:
            near = ", ".join(f"{value:.4g}" for value in corners[own].mean(axis=(0, 1)))
            raise InputError(f"{key}: a pinned support needs cylindrical faces, and that around ({near}) is not one.")
        elif (normal := plane_normal(corners[own])) is not None:
            normals = np.tile(normal, (int(at.sum()), 1))
        else:
            normals = _smooth_normals(corners, own, facet[at], feet[at])
        sums[at] += normals[:, :, None] * normals[:, None, :]
    return sums, on_faces


def _smooth_normals(corners: Array, rows: Indices, facet: Indices, feet: Array) -> Array:
    """The normals at the facet's corners, interpolated by inverse distance weighting."""
    distances = np.linalg.norm(corners[rows[facet]] - feet[:, None], axis=2)
    weights = 1 / (distances + 1e-9 * distances.max(axis=1, keepdims=True)) ** 2
    return simplices.unit(np.einsum("pk,pka->pa", weights, simplices.vertex_normals(corners, rows)[rows[facet]]))
