"""How closely a mesh can afford to follow faces that are curved all over, as those of an optimized part's STL are."""

import numpy as np
import scipy  # its parts load at first use

from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry import simplices
from lgf_fem.geometry.room.patches import SHARP

# For each square of the edge that its tolerance allows, Mmg makes about this many facets on a bend.
FACETS_A_SQUARE = 7.0
# The tolerance is not raised above this share of the cells' size.
LOOSEST = 0.1
# A face is costly if its bends alone take this share of the facets that can be afforded. A bore or a fillet does not.
COSTLY = 0.25


def loosened(
    points: Array, facets: Indices, face_of: Indices, size: float, wanted: float, most: int
) -> tuple[list[int], float]:
    """The faces that cannot be followed to `wanted`, and their tolerance.

    With that, their bends add at most `most` facets to those that edges of `size` make.
    """
    areas, curvatures = simplices.sizes(points[facets]), _curvatures(points, facets)

    def added(tolerance: float) -> Array:
        # A chord of length h strays from an arc by its curvature times h² / 8.
        squares = areas * np.maximum(curvatures / (8 * tolerance) - 1 / size**2, 0)
        return FACETS_A_SQUARE * np.bincount(face_of, squares)

    costly, loosest = np.flatnonzero(added(wanted) > COSTLY * most), LOOSEST * size

    def excess(tolerance: float) -> float:
        return float(added(tolerance)[costly].sum()) - most

    if excess(wanted) <= 0:
        return [], wanted
    if excess(loosest) >= 0:
        return costly.tolist(), loosest
    return costly.tolist(), scipy.optimize.brentq(excess, wanted, loosest, xtol=1e-3 * wanted)


def _curvatures(points: Array, facets: Indices) -> Array:
    """Of each triangle: the most that the surface turns across one of its sides, over the width that it takes."""
    left, right, sides, turns = simplices.turns(points, facets)
    areas = simplices.sizes(points[facets])
    widths = (areas[left] + areas[right]) / simplices.sizes(points[sides])
    smooth, found = (turns < SHARP) & (widths > 0), np.zeros(len(facets))
    for owners in (left, right):
        np.maximum.at(found, owners[smooth], np.radians(turns[smooth]) / widths[smooth])
    return found
