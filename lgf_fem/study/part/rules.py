"""How far a shaped part keeps the manufacturing rules of its study."""

import numpy as np
from scipy.spatial import KDTree

from lgf_fem.core.ranks import Array
from lgf_fem.geometry.body_fitted.tagged_mesh import FREE
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.solid import regions
from lgf_fem.solid.body_fitted import SolidMesh
from lgf_fem.solid.rule_checks import SurfaceSamples


def broken_shares(solid: SolidMesh, settings: Topology) -> dict[str, tuple[float, str]]:
    """By the key of each rule: the share of the designed surface that breaks it as delivered, and where most does."""
    rules, space, shape = settings.manufacturing, solid.design_space, solid.shape
    assert shape is not None
    if not rules.stated or not (solid.part.face_of == FREE).any():
        return {}
    delivered = solid.delivered()
    hull = delivered.points[delivered.facets]
    mirrors = [plane.among(space.frame.axes) for plane in settings.symmetry]
    designed = SurfaceSamples(hull, delivered.face_of == FREE, space, mirrors, shape.cell, _fixed(solid, settings))
    found = {}
    for kind in rules.stated:
        is_broken = kind.on_surface(rules, samples := kind.samples(rules, designed))
        found[kind.key] = float(is_broken.mean()), _densest(samples.points[is_broken], solid)
    return found


def _fixed(solid: SolidMesh, settings: Topology) -> Array:
    """The part's nodes on which something acts, or that are kept solid."""
    part, is_fixed = solid.part, np.zeros(len(solid.part.points), dtype=bool)
    if settings.solid:
        is_fixed = regions.points_in(settings.solid, "problem.solid", solid.design_space, part.points, solid.cell)
    for rows in map(part.rows_of, range(len(solid.tags))):
        is_fixed[[] if rows is None else rows] = True
    return part.points[is_fixed]


def _densest(points: Array, solid: SolidMesh) -> str:
    if not len(points):
        return ""
    neighbours = KDTree(points).query_ball_point(points, 2 * solid.cell, return_length=True)
    return solid.design_space.frame.spell(points[neighbours.argmax()], 0.1 * solid.cell)
