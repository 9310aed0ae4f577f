"""The smooth patches of a surface, and the planes and cylinders among them."""

from dataclasses import dataclass

import numpy as np

from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry import simplices
from lgf_fem.geometry.design_space import Face

# Facets that turn by more than this many degrees have a sharp edge between them.
SHARP = 35.0
# The corners of a cylinder miss it by at most this share of its radius, in the mean.
MAX_OUT_OF_ROUND = 5e-3


def smooth_patches(points: Array, facets: Indices, sharp: float = SHARP) -> Indices:
    """For each facet its patch, from 0."""
    left, right, _, turns = simplices.turns(points, facets)
    smooth = turns < sharp
    return simplices.components(len(facets), left[smooth], right[smooth])


def numbered_faces(points: Array, facets: Indices) -> tuple[Indices, list[Face]]:
    """The face of each facet, and the faces. They count from 1, in the order of their centres along x, y and z."""
    patch, corners = smooth_patches(points, facets), points[facets]
    areas = simplices.sizes(corners)
    centres = np.stack([np.bincount(patch, areas * along) for along in corners.mean(axis=1).T], axis=1)
    centres = centres / np.maximum(np.bincount(patch, areas), 1e-300)[:, None] - points.min(axis=0)
    # Rounded, so that the order holds whatever the facets and the unit are.
    rounded = np.rint(centres / np.ptp(points, axis=0).max() * 997.3)
    order = np.lexsort((np.bincount(patch, areas), *rounded.T[::-1]))
    face_of = np.argsort(order)[patch] + 1
    normals, totals = simplices.area_vectors(corners), np.bincount(face_of, areas)
    flatness = np.linalg.norm([np.bincount(face_of, along) for along in normals.T], axis=0)
    flat, curved = ("plane", "curved") if points.shape[1] == 3 else ("line", "curve")
    kinds = np.where(flatness > (1 - 1e-6) * totals, flat, curved)
    return face_of, [Face(number, str(kinds[number])) for number in range(1, len(order) + 1)]


@dataclass(frozen=True)
class Cylinder:
    """In 2D a circle, whose `axis` is zero."""

    centre: Array
    axis: Array
    radius: float

    def offsets(self, points: Array) -> Array:
        """From the axis, at right angles."""
        offsets = points - self.centre
        return offsets - np.outer(offsets @ self.axis, self.axis)


def plane_normal(corners: Array) -> Array | None:
    """None unless the facets are parallel."""
    vectors = simplices.area_vectors(corners)
    total = vectors.sum(axis=0)
    flat = np.linalg.norm(total) > (1 - 1e-6) * np.linalg.norm(vectors, axis=1).sum()
    return simplices.unit(total) if flat else None


def fit_cylinder(corners: Array) -> Cylinder | None:
    """By least squares. None unless the facets' corners lie on one."""
    from scipy.optimize import least_squares

    dimension, points = corners.shape[2], simplices.weld(corners)[0]
    if plane_normal(corners) is not None or len(points) < 2 * dimension - 1:
        return None
    origin, size = points.mean(axis=0), np.ptp(points, axis=0).max()
    points = (points[:: len(points) // 2000 + 1] - origin) / size
    # The first guess takes the axis from the direction that the normals avoid, and the circle from Kåsa's linear fit.
    vectors = simplices.area_vectors(corners)
    directions = np.linalg.eigh(simplices.unit(vectors).T @ vectors)[1].T
    along, across = (directions[0], directions[1:]) if dimension == 3 else (np.zeros(2), directions)
    flat = points @ across.T
    centre = np.linalg.lstsq(np.c_[2 * flat, np.ones(len(flat))], np.sum(flat**2, axis=1))[0][:2]

    def cylinder(unknowns: Array) -> Cylinder:
        axis = simplices.unit(along + unknowns[3:] @ across) if dimension == 3 else along
        return Cylinder(unknowns[:2] @ across, axis, float(unknowns[2]))

    def residuals(unknowns: Array) -> Array:
        return np.linalg.norm(cylinder(unknowns).offsets(points), axis=1) - unknowns[2]

    first = np.r_[centre, np.linalg.norm(flat - centre, axis=1).mean(), np.zeros(2 * (dimension - 2))]
    best = least_squares(residuals, first, method="lm")
    found = cylinder(best.x)
    if not np.sqrt(np.mean(best.fun**2)) < MAX_OUT_OF_ROUND * min(found.radius, 1.0):
        return None
    return Cylinder(origin + size * found.centre, found.axis, float(size * found.radius))
