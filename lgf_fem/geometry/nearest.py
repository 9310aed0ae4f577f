"""Distances, ray casts, winding numbers and self-intersections of surfaces, by libigl."""

import atexit
from typing import Any
from weakref import WeakSet

import numpy as np

from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry import simplices


def in_space(points: Array) -> Array:
    return np.ascontiguousarray(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), dtype=float)


_alive: "WeakSet[Nearest]" = WeakSet()


@atexit.register
def _drop_trees() -> None:
    """libigl's bindings would print a page on each tree that an exception still holds at the exit."""
    for nearest in _alive:
        nearest._tree = None


class Nearest:
    """For points, segments or triangles, given by their corners."""

    def __init__(self, corners: Array) -> None:
        import igl

        self.dimension = corners.shape[2]
        self._points = in_space(corners.reshape(-1, self.dimension))
        self._rows = np.arange(len(self._points)).reshape(corners.shape[:2])
        self._tree: Any = igl.AABB()
        self._tree.init(self._points, self._rows)
        _alive.add(self)

    def __call__(self, points: Array) -> tuple[Array, Indices, Array]:
        """For each point: the distance, the nearest simplex, and the nearest point of that."""
        if not len(points):
            return np.zeros(0), np.zeros(0, dtype=int), points
        squares, nearest, feet = self._tree.squared_distance(self._points, self._rows, in_space(points))
        return np.sqrt(squares), nearest, feet[:, : self.dimension]

    def distances(self, points: Array) -> Array:
        return self(points)[0]

    def first_hits(self, starts: Array, directions: Array) -> tuple[Indices, Array]:
        """For rays in 3D: the triangle that each meets first, or -1, and the distance to it."""
        hit, lengths, _ = self._tree.intersect_ray_first(self._points, self._rows, starts, directions)
        return hit, np.where(hit < 0, np.inf, lengths)


def inside(hull: Array, points: Array) -> Mask:
    """Whether points lie within closed facets that face outwards, by their winding numbers."""
    import igl

    low, high = hull.min(axis=(0, 1)), hull.max(axis=(0, 1))
    found = np.all((points >= low) & (points <= high), axis=1)
    if found.any():
        # libigl's fast sums are in single precision.
        own, rows = simplices.weld((hull - low) / (high - low).max())
        winding = igl.fast_winding_number if hull.shape[2] == 3 else igl.winding_number
        found[found] = np.abs(winding(own, rows, (points[found] - low) / (high - low).max())) > 0.5
    return found


def intersects_itself(points: Array, facets: Indices) -> bool:
    from igl.predicates import find_self_intersections

    return bool(find_self_intersections(np.ascontiguousarray(points), facets.astype(np.int64), first_only=True)[0])
