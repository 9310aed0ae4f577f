"""How closely a mesh can afford to follow a surface that is curved all over, as an optimized part's STL is."""

import numpy as np

from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry import simplices
from lgf_fem.geometry.room.patches import SHARP

# For each square of the edge that its tolerance allows, Mmg makes about this many facets on a bend.
FACETS_A_SQUARE = 7.0
# The tolerance is not raised above this share of the cells' size.
LOOSEST = 0.1


def affordable_tolerance(points: Array, facets: Indices, size: float, wanted: float, most: int) -> float:
    """`wanted`, doubled until the bends add at most `most` facets to those that edges of `size` make."""
    areas, curvatures = simplices.sizes(points[facets]), _curvatures(points, facets)

    def added(tolerance: float) -> float:
        # A chord of length h strays from an arc by its curvature times h² / 8.
        squares = areas * np.maximum(curvatures / (8 * tolerance) - 1 / size**2, 0)
        return FACETS_A_SQUARE * float(squares.sum())

    tolerance = wanted
    while added(tolerance) > most and tolerance < LOOSEST * size:
        tolerance = min(2 * tolerance, LOOSEST * size)
    return tolerance


def _curvatures(points: Array, facets: Indices) -> Array:
    """Of each triangle: the most that the surface turns across one of its sides, over the width that it takes."""
    left, right, sides, turns = simplices.turns(points, facets)
    areas = simplices.sizes(points[facets])
    widths = (areas[left] + areas[right]) / simplices.sizes(points[sides])
    smooth, found = (turns < SHARP) & (widths > 0), np.zeros(len(facets))
    for owners in (left, right):
        np.maximum.at(found, owners[smooth], np.radians(turns[smooth]) / widths[smooth])
    return found
