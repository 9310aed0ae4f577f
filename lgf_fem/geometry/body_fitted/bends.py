"""How closely a mesh can afford to follow faces that are curved all over, as those of an optimized part's STL are."""

import numpy as np
import scipy  # its parts load at first use

from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry import simplices
from lgf_fem.geometry.design_space.patches import SHARP, fit_cylinder

# For each square of the edge that its tolerance allows, Mmg makes about this many facets on a bend.
FACETS_PER_SQUARE = 7.0
# The tolerance is not raised above this share of the cells' size.
MAX_TOLERANCE = 0.1
# A bore or a pin is spared if the tolerance would be over this share of its radius. Its stress would be too low.
MAX_BORE_TOLERANCE = 0.03


def loosened(
    points: Array, facets: Indices, face_of: Indices, size: float, wanted: float, max_facets: int
) -> tuple[list[int], float]:
    """The faces that cannot be followed to `wanted`, and their tolerance. Small cylinders are never among them."""
    areas, curvatures = simplices.sizes(points[facets]), _curvatures(points, facets)
    tolerance = _affordable(areas, curvatures, size, wanted, max_facets)
    if tolerance == wanted:
        return [], wanted
    faces = []
    for face in np.unique(face_of).tolist():
        cylinder = fit_cylinder(points[facets[face_of == face]])
        if cylinder is None or tolerance <= MAX_BORE_TOLERANCE * cylinder.radius:
            faces.append(face)
    loose = np.isin(face_of, faces)
    tolerance = _affordable(areas[loose], curvatures[loose], size, wanted, max_facets)
    return faces if tolerance > wanted else [], tolerance


def _affordable(areas: Array, curvatures: Array, size: float, wanted: float, max_facets: int) -> float:
    """The tolerance at which the bends add at most `max_facets` facets to those that edges of `size` make."""

    def excess(tolerance: float) -> float:
        # A chord of length h strays from an arc by its curvature times h² / 8.
        squares = areas * np.maximum(curvatures / (8 * tolerance) - 1 / size**2, 0)
        return FACETS_PER_SQUARE * float(squares.sum()) - max_facets

    loosest = MAX_TOLERANCE * size
    if excess(wanted) <= 0:
        return wanted
    return loosest if excess(loosest) >= 0 else scipy.optimize.brentq(excess, wanted, loosest, xtol=1e-3 * wanted)


def _curvatures(points: Array, facets: Indices) -> Array:
    """Of each triangle: the most that the surface turns across one of its sides, over the width that it takes."""
    left, right, sides, turns = simplices.turns(points, facets)
    areas = simplices.sizes(points[facets])
    widths = (areas[left] + areas[right]) / simplices.sizes(points[sides])
    smooth, found = (turns < SHARP) & (widths > 0), np.zeros(len(facets))
    for owners in (left, right):
        np.maximum.at(found, owners[smooth], np.radians(turns[smooth]) / widths[smooth])
    return found
