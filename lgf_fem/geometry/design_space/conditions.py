"""The conditions of a selector, each as a function of points that is positive where it holds."""

from dataclasses import dataclass

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array
from lgf_fem.geometry.cutting import Cutter, RowFilter, SignedDistance
from lgf_fem.geometry.design_space import DesignSpace
from lgf_fem.geometry.nearest import Nearest, inside
from lgf_fem.geometry.settings import Selector


@dataclass(frozen=True)
class Condition:
    level: SignedDistance
    # Edges of this length follow its rim well enough. A plane needs none.
    fineness: float = np.inf
    # Whether its rim has to be cut into a surface. That of one of the design space's own bodies is there already.
    imprinted: bool = True

    @property
    def curved(self) -> bool:
        return self.fineness < np.inf

    def imprint(self, cutter: Cutter, fineness: float, slack: float, among: RowFilter = lambda rows: rows) -> None:
        """Cut a mesh along its rim. If that is curved, the edges there become at most `fineness` long."""
        if self.curved:
            cutter.refine(self.level, min(fineness, self.fineness), among)
        if self.imprinted:
            cutter.imprint(self.level, slack, among)


def _half_space(normal: Array, through: Array) -> Condition:
    return Condition(lambda points: (points - through) @ normal)


def of_coordinates(selector: Selector, design_space: DesignSpace, key: str) -> list[Condition]:
    frame, found, radius = design_space.frame, [], selector.radius or 0.0
    for axis, low, high in frame.ranges(selector.spans, key):
        along = np.eye(design_space.dimension)[axis]
        found += [_half_space(along, low * along), _half_space(-along, high * along)]
    if selector.center is not None:
        centre = frame.point(selector.center, f"{key}.center")
        found.append(Condition(lambda points: radius - np.linalg.norm(points - centre, axis=1), radius / 2))
    if selector.axis is not None:
        if design_space.dimension != 3:
            raise InputError(f"{key}.axis: a cylinder needs a 3D mesh. For a disc, give center and radius.")
        start, end = (frame.point(point, f"{key}.axis") for point in selector.axis)
        along = (end - start) / np.linalg.norm(end - start)
        round_side = Condition(lambda at: radius - np.linalg.norm(np.cross(at - start, along), axis=1), radius / 2)
        found += [_half_space(along, start), _half_space(-along, end), round_side]
    return found


def within(hulls: list[Array], design_space: DesignSpace, *, imprinted: bool = True) -> Condition:
    """In any of some closed surfaces, which are given by their corners."""
    nearest = Nearest(np.concatenate(hulls))

    def level(points: Array) -> Array:
        return np.where(np.any([inside(hull, points) for hull in hulls], axis=0), 1, -1) * nearest.distances(points)

    return Condition(level, design_space.size / 20 if imprinted else np.inf, imprinted)


def near(corners: Array, depth: float, exact_to: float = 0.0) -> Condition:
    """Within a depth of some simplices. Beyond twice that and `exact_to`, their bounding box stands for them."""
    nearest, low, high = Nearest(corners), corners.min(axis=(0, 1)), corners.max(axis=(0, 1))

    def level(points: Array) -> Array:
        distances = np.linalg.norm(points - points.clip(low, high), axis=1)
        close = distances < max(2 * depth, exact_to)
        distances[close] = nearest.distances(points[close])
        return depth - distances

    return Condition(level, depth / 2)


def grown(conditions: list[Condition], depth: float) -> Condition:
    """Within a depth of what meets them all. That is exact where their rims meet at right angles."""

    def level(points: Array) -> Array:
        margins = np.array([one.level(points) for one in conditions] or [np.full(len(points), depth)])
        return depth + margins.min(axis=0).clip(min=0) - np.linalg.norm(margins.clip(max=0), axis=0)

    return Condition(level, depth / 2)


def union(conditions: list[Condition]) -> Condition:
    fineness = min(one.fineness for one in conditions)
    return Condition(lambda points: np.stack([one.level(points) for one in conditions]).max(axis=0), fineness)
