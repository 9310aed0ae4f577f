"""The places at which a study itself makes stress unbounded, and the distance from them at which it is judged.

At the edge of a clamp, under a point load or in a sharp inner corner, the stress of linear elasticity grows with every
refinement. A little way off it settles. That distance is a share of the design space's size, so no mesh changes it.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry import simplices
from lgf_fem.geometry.design_space import DesignSpace, patches
from lgf_fem.geometry.nearest import Nearest
from lgf_fem.geometry.serial_mesh import SerialMesh
from lgf_fem.physics.loads.base import Load
from lgf_fem.responses.settings import Requirements
from lgf_fem.solid.regions import RegionUse

INNER_CORNER = "a sharp inner corner"
SHEARING_LOAD = "the end of a shearing load"
POINT_LOAD = "a load on a point or a line"


@dataclass(frozen=True)
class SingularityRules:
    # The distance, as a share of the side of a cube or a square that is as large as the design space.
    distance_share: float = 0.04
    # An edge is a sharp corner if the surface turns inwards by more than this many degrees.
    sharp_degrees: float = 40.0
    # A sliding support is a plane of symmetry to the stress where the surface turns by a right angle, within this.
    right_angle_tolerance: float = 5.0
    # A load shears a facet if the cosine between it and the normal is below this.
    min_normal_cosine: float = 0.999
    # Stress is not interpolated from a node that is nearer to a singular place than this share of the distance.
    min_inner_share: float = 0.25


RULES = SingularityRules()


@dataclass(frozen=True)
class SingularPlace:
    # Of the study's entry, if one causes it.
    key: str | None
    cause: str
    # The corners of points or segments, or of the facets inside the material.
    corners: Array
    # The corners of the facets that it is the edge of, if it is.
    patch: Array | None = None
    # The only load case in which it is singular, if there is one.
    case: str | None = None

    def acts_in(self, case: str) -> bool:
        return self.case in (None, case)


@dataclass(frozen=True)
class Singularities:
    """Its arrays are by the points of a second-order grid."""

    distance: float
    places: list[SingularPlace]
    # For each point: the index of the nearest place, and how far that is. Infinite if there is none.
    nearest: Indices
    distances: Array
    # Pairs of a cell's points on either side of the distance, and the inner one's weight at just that distance.
    outer: Indices
    inner: Indices
    weights: Array

    @classmethod
    def on(cls, grid: SerialMesh, places: list[SingularPlace], study_space: DesignSpace) -> "Singularities":
        distance = float(f"{RULES.distance_share * study_space.volume ** (1 / study_space.dimension):.2g}")
        each = [Nearest(place.corners).distances(grid.points) for place in places]
        each.append(np.full(len(grid.points), np.inf))
        distances = np.min(each, axis=0)
        outer, inner = _pairs_across(grid, distances / distance)
        weights = (distances[outer] - distance) / (distances[outer] - distances[inner])
        return cls(distance, places, np.argmin(each, axis=0), distances, outer, inner, weights)


def _pairs_across(grid: SerialMesh, shares: Array) -> tuple[Indices, Indices]:
    """Each point beyond the distance, with the nearest one of its cells that is within it."""
    is_inner: Mask = (shares >= RULES.min_inner_share) & (shares < 1)
    cells = grid.cells[is_inner[grid.cells].any(axis=1)]
    cell, one, other = np.nonzero((shares >= 1)[cells][:, :, None] & is_inner[cells][:, None, :])
    outer, inner = cells[cell, one], cells[cell, other]
    by_length = np.argsort(np.linalg.norm(grid.points[outer] - grid.points[inner], axis=1), kind="stable")
    shortest = by_length[np.unique(outer[by_length], return_index=True)[1]]
    return outer[shortest], inner[shortest]


def singular_places(
    settings: Requirements,
    regions: Iterable[tuple[RegionUse, Array | None]],
    points: Array,
    cells: Indices,
    designed: Indices,
    design_space: DesignSpace,
) -> list[SingularPlace]:
    """Of the part with these simplices. `regions` has each use with the corners of what it holds of the surface."""
    if settings.is_thermal:
        return []
    facets = simplices.boundary(cells)
    sides, turns = _creases(points, facets)
    right_angles = points[sides[np.abs(turns + 90) < RULES.right_angle_tolerance]]
    places = []
    for use, region in regions:
        if region is None or use.table not in ("supports", "loads", "springs", "masses") or use.need == "cells":
            continue
        entry, key = getattr(settings, use.table)[use.index], f"problem.{use.table}[{use.index}]"
        is_surface, case = region.shape[1] == design_space.dimension, entry.case if use.table == "loads" else None
        if use.table == "supports":
            edge = _rim(region, settings, design_space) if is_surface else region
            if is_surface and len(right_angles) and (entry.kind == "frictionless" or len(entry.components or "") == 1):
                edge = edge[Nearest(right_angles).distances(edge.mean(axis=1)) > 3 * design_space.slack]
            places.append(SingularPlace(key, "a support", edge, region if is_surface else None))
        elif not is_surface:
            places.append(SingularPlace(key, POINT_LOAD, region, case=case))
        elif use.table == "loads" and _shears(entry, region, design_space):
            places.append(SingularPlace(key, SHEARING_LOAD, _rim(region, settings, design_space), region, case))
    places.append(SingularPlace(None, INNER_CORNER, inner_corners(points, facets, designed, design_space)))
    return [place for place in places if len(place.corners)]


def _rim(facets: Array, settings: Requirements, design_space: DesignSpace) -> Array:
    """Where some facets end, other than on a plane of symmetry."""
    points, rows = simplices.weld(facets)
    rim = points[simplices.boundary(rows)]
    for axis, position in (plane.among(design_space.frame.axes) for plane in settings.symmetry):
        rim = rim[np.abs(rim[..., axis] - position).max(axis=1) > design_space.slack]
    return rim


def _shears(load: Load, facets: Array, design_space: DesignSpace) -> bool:
    if load.bearing or load.kind.direction == "normal":
        return False
    if load.given("moment", "at") or load.kind.direction != "value":
        return True
    direction = design_space.frame.vector(load.value, "problem.loads")
    across = np.abs(simplices.unit(simplices.area_vectors(facets)) @ direction)
    return bool(np.any(across < RULES.min_normal_cosine * np.linalg.norm(direction)))


def _creases(points: Array, facets: Indices) -> tuple[Indices, Array]:
    """The sides between facets, and the degrees by which the surface turns inwards there; outwards is negative."""
    left, right, sides, turns = simplices.turns(points, facets)
    normals, centres = simplices.area_vectors(points[facets]), points[facets].mean(axis=1)
    inwards = np.sum((centres[right] - centres[left]) * normals[left], axis=1) > 0
    return sides, np.where(inwards, turns, -turns)


def inner_corners(points: Array, facets: Indices, designed: Indices, design_space: DesignSpace) -> Array:
    """The corners of a surface's sides that lie on the design space's sharp re-entrant edges.

    A crease at the `designed` nodes, or one that only the cells have, is a tight curve, whose stress is real.
    """
    sides, turns = _creases(points, facets)
    corners = points[sides[(turns > RULES.sharp_degrees) & ~np.isin(sides, designed).all(axis=1)]]
    sides, turns = _creases(design_space.points, design_space.facets[design_space.outer])
    of_space = design_space.points[sides[turns > patches.SHARP]]
    if not len(corners) or not len(of_space):
        return corners[:0]
    facet_size = np.median(simplices.sizes(points[facets])) ** (1 / (design_space.dimension - 1))
    return corners[Nearest(of_space).distances(corners.mean(axis=1)) < 0.25 * facet_size]
