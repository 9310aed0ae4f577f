"""A selector as the bounds that `geometry.clipping` cuts along."""

import numpy as np

from lgf_fem.core.ranks import Array
from lgf_fem.geometry.clipping import Bound, Extent
from lgf_fem.geometry.design_space.conditions import Condition
from lgf_fem.geometry.design_space.resolved_region import Piece, ResolvedRegion
from lgf_fem.geometry.frame import Frame
from lgf_fem.geometry.point_selection import Sites
from lgf_fem.geometry.settings import Selector


def single_coordinates(selector: Selector, frame: Frame) -> tuple[tuple[int, float], ...]:
    """Each with the mesh's axis that it is along."""
    spans = [(selector.x, selector.y, selector.z)[axis] for axis in frame.axes]
    return tuple((axis, span[0]) for axis, span in enumerate(spans) if span is not None and span[0] == span[1])


def passes_inside(region: ResolvedRegion, piece: Piece) -> bool:
    """Whether a region is a plane or a line through the design space, whose piece is only its rim on the surface."""
    planes = single_coordinates(region.selector, region.design_space.frame)
    return region.named is None and bool(planes) and piece.dimension < region.design_space.dimension - len(planes)


def without_coordinates(selector: Selector) -> Selector:
    """What is left for a design space to answer."""
    ball = {"center": None, "radius": None} if selector.center is not None else {}
    return selector.model_copy(update={"x": None, "y": None, "z": None} | ball)


def extent_of(selector: Selector, sites: Sites, key: str, further: list[Bound]) -> Extent:
    """The selector's coordinates, with the tolerance by which they select nodes."""
    bounds, planes = [], []
    for axis, span in enumerate((selector.x, selector.y, selector.z)[axis] for axis in sites.frame.axes):
        if span is None:
            continue
        along, slack = sites.points[:, axis], sites.precision.slack(sites.layers[:, axis], typed=span[0] == span[1])
        if span[0] == span[1]:
            planes.append(_snapped(along - span[0], slack))
        else:
            depths = along - span[0], span[1] - along
            bounds += [Bound(_snapped(one, slack), radius=span[1] - span[0]) for one in depths]
    if selector.center is not None and selector.radius is not None:
        centre, radius = sites.frame.point(selector.center, f"{key}.center"), selector.radius

        def in_ball(points: Array) -> Array:
            return radius - np.linalg.norm(points - centre, axis=1)

        slack = np.linalg.norm(sites.precision.slack(sites.layers), axis=1)
        bounds.append(Bound(_snapped(in_ball(sites.points), slack), in_ball, radius, 1e-6 * radius))
    return Extent(bounds + further, planes)


def bound_of(condition: Condition, points: Array, slack: float, size: float) -> Bound:
    """`slack` and `size` are those of its design space."""
    at_nodes = _snapped(condition.level(points), slack)
    if condition.imprinted and not condition.curved:
        return Bound(at_nodes)
    return Bound(at_nodes, condition.level, 2 * condition.fineness if condition.curved else size / 10, slack)


def _snapped(distances: Array, slack: Array | float) -> Array:
    return np.where(np.abs(distances) <= slack, 0.0, distances)
