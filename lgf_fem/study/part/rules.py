"""How far a shaped part keeps the manufacturing rules of its study."""

from scipy.spatial import KDTree

from lgf_fem.core.ranks import Array
from lgf_fem.geometry.body_fitted.tagged_mesh import FREE
from lgf_fem.problems.topology.settings import Topology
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
    samples = SurfaceSamples(hull, hull[delivered.face_of == FREE], space, mirrors, shape.cell)
    broken = {kind.key: kind.on_surface(rules, samples) for kind in rules.stated}
    return {key: (float(one.mean()), _densest(samples.points[one], solid)) for key, one in broken.items()}


def _densest(points: Array, solid: SolidMesh) -> str:
    if not len(points):
        return ""
    neighbours = KDTree(points).query_ball_point(points, 2 * solid.cell, return_length=True)
    return solid.design_space.frame.spell(points[neighbours.argmax()], 0.1 * solid.cell)
