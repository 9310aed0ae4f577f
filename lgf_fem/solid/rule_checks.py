"""Measures the manufacturing rules on a part's own surface. This uses nothing of how a rule was imposed."""

from dataclasses import dataclass
from functools import cached_property
from math import radians, tan
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from lgf_fem.core.ranks import Array, Mask
from lgf_fem.geometry import simplices
from lgf_fem.geometry.design_space import DesignSpace
from lgf_fem.geometry.images import Images, folded
from lgf_fem.geometry.nearest import Nearest, in_space, inside

if TYPE_CHECKING:
    from lgf_fem.backends import Mirror


@dataclass(frozen=True)
class Tolerances:
    """Lengths are in cells of the shape's grid."""

    # A surface may stray by this much from one that keeps the rule.
    stray: float = 0.15
    # And by this much from one that has its draft, which is itself only a small offset.
    draft_stray: float = 0.05
    # A smooth surface rounds the ridge at which two dies part, and so lacks its draft over this height.
    parting: float = 0.4
    # Material is borne by a ring at this distance below it, of so many points in 3D.
    ring_distance: float = 2.0
    ring_points: int = 12
    # A wall or a fillet may be smaller than its rule by this share, and a wall by no more than this length.
    size: float = 0.1
    wall: float = 0.25
    # A wall may keep the design space's slope within this distance of what is fixed.
    around_fixed: float = 2.0
    # So many points of the surface are looked at.
    samples: int = 4_000


TOLERANCES = Tolerances()


def bearing_ring(axis: int, sign: int, degrees: float, dimension: int) -> Array:
    """The offsets, in cells, of the points that can bear one which is printed along this axis."""
    turns = np.linspace(0, 2 * np.pi, TOLERANCES.ring_points if dimension == 3 else 2, endpoint=False)
    across = np.c_[np.cos(turns), np.sin(turns)][:, : dimension - 1] / tan(radians(degrees))
    return TOLERANCES.ring_distance * simplices.unit(np.insert(across, axis, -sign, axis=1))


class SurfaceSamples:
    """Points that are spread evenly over the designed surface of a part. Each check says which of them break a rule."""

    def __init__(
        self,
        hull: Array,
        is_designed: Mask,
        design_space: DesignSpace,
        mirrors: "list[Mirror]",
        cell: float,
        fixed: Array | None = None,
    ) -> None:
        """`hull` has the corners of all its facets. `fixed` are points of the part that the study prescribes."""
        self.hull, self.is_designed, self.design_space = hull, is_designed, design_space
        self.mirrors, self.cell, self.fixed = mirrors, cell, hull[:0, 0] if fixed is None else fixed
        self.designed = designed = hull[is_designed]
        self.middle, self.stray = (design_space.low + design_space.high) / 2, TOLERANCES.stray * cell
        facets, self.points = simplices.spread_over(designed, TOLERANCES.samples)
        self.normals, self.nearest = simplices.normals(designed)[facets], Nearest(hull)

    def _is_material(self, points: Array) -> Mask:
        return inside(self.hull, folded(points, self.mirrors, self.middle))

    def _is_in_space(self, points: Array) -> Mask:
        return inside(self.design_space.surface, folded(points, self.mirrors, self.middle))

    def _is_near_material(self, points: Array) -> Mask:
        return self._is_material(points) | (
            self.nearest.distances(folded(points, self.mirrors, self.middle)) < self.stray
        )

    def with_walls(self, axis: int, degrees: float) -> "SurfaceSamples":
        """Also on the design space's faces that are steeper than this, unless they are in line with what is fixed."""
        across, centres = np.arange(self.hull.shape[2]) != axis, self.hull.mean(axis=1)
        is_wall = np.abs(simplices.normals(self.hull)[:, axis]) < np.sin(radians(degrees))
        reach = TOLERANCES.around_fixed * self.cell + tan(radians(degrees)) * np.ptp(centres[:, axis])
        is_wall &= KDTree(self.fixed[:, across]).query(centres[:, across])[0] > reach
        for mirror_axis, position in self.mirrors:
            is_wall &= np.abs(centres[:, mirror_axis] - position) > self.stray / 10
        return SurfaceSamples(self.hull, self.is_designed | is_wall, self.design_space, self.mirrors, self.cell)

    def axis_of(self, direction: str) -> int:
        return self.design_space.frame.letters.index(direction[-1])

    @cached_property
    def _whole(self) -> Nearest:
        """With its mirror images, about the `middle`. A flat part is a slab, since rays are cast in 3D."""
        hull = self.hull - self.middle
        for axis, position in self.mirrors:
            image = hull.copy()
            image[..., axis] = 2 * (position - self.middle[axis]) - image[..., axis]
            hull = np.r_[hull, image]
        if hull.shape[2] == 2:
            low, high = (np.pad(hull, ((0, 0), (0, 0), (0, 1)), constant_values=z) for z in (-self.cell, 2 * self.cell))
            hull = np.r_[np.hstack([low, high[:, :1]]), np.hstack([high, low[:, 1:]])]
        return Nearest(hull)

    def is_hidden(self, axis: int, sign: int, degrees: float = 0.0) -> Mask:
        """Whether a ray in this direction meets material, from a little way off the surface. It leans towards that."""
        along, lean = sign * np.eye(self.points.shape[1])[axis], tan(radians(degrees))
        rays = along - lean * simplices.unit(self.normals * (along == 0))
        stray = (TOLERANCES.draft_stray + TOLERANCES.parting * lean) * self.cell if degrees else self.stray
        starts = self.points - self.middle + stray * self.normals
        return self._whole.first_hits(in_space(starts), in_space(rays))[0] >= 0

    def bars_ball(self, among: Mask, radius: float, axis: int, sign: int) -> Mask:
        """For some points: whether a ball that touches there meets material as it is drawn away in this direction.

        With a sign of 0 it stays.
        """
        centres = in_space((self.points - self.middle + (radius + self.stray) * self.normals)[among])
        is_barred, moving = np.zeros(len(centres), dtype=bool), np.arange(len(centres))
        end = 2 ** len(self.mirrors) * np.ptp(self.hull[..., axis]) + radius
        while len(moving):
            play = self._whole.distances(centres[moving]) - max(radius - self.stray, radius / 2)
            is_barred[moving] = play < 0
            centres[moving, axis] += sign * np.maximum(play, min(radius, self.cell) / 3)
            moving = moving[(play >= 0) & (sign != 0) & (sign * centres[moving, axis] < end)]
        return is_barred

    def without_image(self, images: Images) -> Mask:
        return ~np.all([self._is_near_material(image) for image in images(self.points)], axis=0)

    def not_extruded(self, axis: int) -> Mask:
        return self.is_hidden(axis, 1) | self.is_hidden(axis, -1)

    def unborne(self, axis: int, sign: int, degrees: float) -> Mask:
        ring = self.cell * bearing_ring(axis, sign, degrees, self.points.shape[1])
        plate = (self.design_space.low if sign > 0 else self.design_space.high)[axis]
        is_on_plate = sign * (self.points[:, axis] + ring[0, axis] - plate) < self.cell
        return ~(is_on_plate | np.any([self._is_near_material(self.points + offset) for offset in ring], axis=0))

    def thinner_than(self, size: float) -> Mask:
        """A face of the design space may cut a wall off near its rim, and where it leaves no room for a thicker one."""
        least = size - min(TOLERANCES.size * size, TOLERANCES.wall * self.cell)
        ends, beyond = (self.points + length * self.normals for length in (-least, size))
        corners = self.designed.reshape(-1, self.points.shape[1])
        rim = corners[Nearest(self.design_space.surface).distances(corners) < self.stray / 10]
        is_off_rim = KDTree(rim).query(self.points)[0] > size
        return ~self._is_material(ends) & (self._is_in_space(ends) | (is_off_rim & self._is_in_space(beyond)))

    def tighter_than(self, radius: float) -> Mask:
        """A ball of that radius must fit against the surface."""
        radius *= 1 - TOLERANCES.size
        centres = folded(self.points + radius * self.normals, self.mirrors, self.middle)
        return self.nearest.distances(centres) < radius - self.stray
