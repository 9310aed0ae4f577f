"""Relief grooves: a part stays within its design space, so it can round a sharp inner corner only by undercutting it.

No gradient leads there, since the corner is no part of the shape's own surface. So the smallest such groove is made
void wherever the layout has a high stress, and the optimizer widens it from there.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from lgf_fem.core.ranks import Array, Mask
from lgf_fem.geometry.design_space import conditions
from lgf_fem.geometry.splines import multi_indices
from lgf_fem.problems.shape.places import Places, regions_of
from lgf_fem.responses.settings import Requirements
from lgf_fem.solid.singularities import INNER_CORNER


@dataclass(frozen=True)
class Relief:
    # A corner gets a groove within so many of the layout's cells from one with this share of its limit.
    reach: float = 1.5
    utilisation: float = 0.6
    # How far the groove goes beyond the corner, in cells of the shape.
    depth: float = 0.1


RELIEF = Relief()


@dataclass(frozen=True)
class LayoutStress:
    """The centres of the layout's cells, and their von Mises stresses."""

    centres: Array
    values: Array


def relieved(places: Places, settings: Requirements, stress: LayoutStress, spacing: float, radius: float) -> Places:
    """With grooves of this radius as a further void. They leave alone what is kept or held."""
    model = places.model
    edges = [place.corners for place in model.singularities.places if place.cause == INNER_CORNER]
    if not edges:
        return places
    points = _points_along(edges[0], spacing / 4)
    points = points[_is_stressed(points, places, settings, stress)]
    held = [place.corners for place in model.singularities.places if place.cause != INNER_CORNER]
    for region in (*places.kept, *(conditions.near(corners, 0.0, exact_to=np.inf).level for corners in held)):
        points = points[region(points) < -radius] if len(points) else points
    if not len(points):
        return places
    depth = conditions.within([model.design_space.surface], model.design_space).level
    around = spacing / 2 * (multi_indices(3, points.shape[1]) - 1)
    outward = -depth((points[:, None] + around).reshape(-1, points.shape[1])).reshape(len(points), -1) @ around
    outward /= np.linalg.norm(outward, axis=1, keepdims=True).clip(1e-9 * spacing**2)
    centres = KDTree(points + (radius - RELIEF.depth * spacing) * outward)
    return replace(places, void=[*places.void, lambda at: radius - centres.query(at)[0]])


def _points_along(edges: Array, step: float) -> Array:
    """`edges` are the ends of segments, or in 2D single points."""
    counts = np.ceil(np.linalg.norm(edges[:, -1] - edges[:, 0], axis=1) / step).astype(int) + 1
    return np.concatenate([np.linspace(edge[0], edge[-1], count) for edge, count in zip(edges, counts, strict=True)])


def _is_stressed(points: Array, places: Places, settings: Requirements, stress: LayoutStress) -> Mask:
    model, found = places.model, np.zeros(len(points), dtype=bool)
    for index, constraint in enumerate(settings.constraints):
        if not constraint.kind.needs_stress:
            continue
        hot = KDTree(stress.centres[stress.values > RELIEF.utilisation * constraint.limit])
        is_stressed, key = hot.query(points)[0] < RELIEF.reach * model.cell, f"problem.constraints[{index}]"
        if where := regions_of(constraint.where, f"{key}.where", model):
            is_stressed &= np.any([region(points) > 0 for region in where], axis=0)
        for region in regions_of(constraint.excepted, f"{key}.except", model):
            is_stressed &= region(points) < 0
        found |= is_stressed
    return found
