"""The space that a part may take: a closed surface of numbered faces, whether it came from CAD, an STL or a mesh.

In 2D its facets are segments, and its faces are curves.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from lgf_fem.core.notes import Note
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry import simplices
from lgf_fem.geometry.frame import Frame
from lgf_fem.geometry.serial_mesh import Group


def size_for(volume: float, cubes: float, dimension: int = 3) -> float:
    """The side of a cube such that `cubes` of them fill the volume, rounded to two digits."""
    return float(f"{(volume / cubes) ** (1 / dimension):.2g}")


@dataclass(frozen=True)
class Face:
    number: int
    # Such as "plane" or "cylinder".
    kind: str
    color: str | None = None
    name: str | None = None


@dataclass(frozen=True)
class Body:
    number: int
    # Its closed surface, facing outwards; and the faces that this is made of.
    hull: Indices
    faces: tuple[int, ...]
    color: str | None = None
    name: str | None = None
    # Those of its part, of that part's occurrence, and of the assemblies that hold it.
    other_names: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name, *self.other_names) if self.name else ()


def numbered_bodies(facets: Indices, face_of: Indices, body_of: Indices) -> list[Body]:
    """`body_of` counts from 0, and the bodies' numbers from 1."""
    members = (body_of == body for body in range(body_of.max() + 1))
    return [Body(number, facets[own], tuple(np.unique(face_of[own]).tolist())) for number, own in enumerate(members, 1)]


@dataclass(frozen=True)
class DesignSpace:
    points: Array
    # They face outwards. A facet between two touching bodies is not `outer`, and is listed for each of its faces.
    facets: Indices
    face_of: Indices
    outer: Mask
    faces: list[Face]
    bodies: list[Body]
    frame: Frame = field(default_factory=lambda: Frame((0, 1, 2)))
    # A mesh file's, as simplices. Those of the design space's own dimension are given by their hulls.
    groups: list[Group] = field(default_factory=list)
    # Simplices of positive volume that fill it, if it came with any.
    cells: Indices | None = None
    # How far a point may miss a coordinate of the study, for the digits of the file.
    rounding: float = 0.0
    # The factor on the coordinates of the study's files.
    scale: float = 1.0
    notes: list[Note] = field(default_factory=list)

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    @property
    def outer_facets(self) -> Indices:
        return self.facets[self.outer]

    @cached_property
    def surface(self) -> Array:
        """The corners of the outer facets."""
        return self.points[self.outer_facets]

    @cached_property
    def low(self) -> Array:
        return np.asarray(self.surface.min(axis=(0, 1)))

    @cached_property
    def high(self) -> Array:
        return np.asarray(self.surface.max(axis=(0, 1)))

    @property
    def size(self) -> float:
        return float((self.high - self.low).max())

    @property
    def slack(self) -> float:
        """How far a point may miss a coordinate or a face, and still count as on it."""
        return max(1e-6 * self.size, self.rounding)

    @cached_property
    def volume(self) -> float:
        return simplices.enclosed(self.surface)

    def without_cells(self) -> "DesignSpace":
        return replace(self, cells=None)

    def with_surface(self, points: Array, facets: Indices, origins: Indices) -> "DesignSpace":
        """Each new facet lies on one of the outer facets. A face that gets none stays, as an inner face.

        The points begin with the design space's own.
        """
        face_of = self.face_of[self.outer][origins]
        inner = ~np.isin(self.face_of, face_of)
        outer = np.arange(len(facets) + inner.sum()) < len(facets)
        facets, face_of = np.r_[facets, self.facets[inner]], np.r_[face_of, self.face_of[inner]]
        return replace(self, points=points, facets=facets, face_of=face_of, outer=outer)

    def scaled(self, factor: float) -> "DesignSpace":
        return replace(self, points=factor * self.points, rounding=factor * self.rounding, scale=factor)
