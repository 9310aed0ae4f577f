"""Moves a part's surface as its stored growth says. Release 1b9b1c0 thickened overloaded parts in that way.

Such a part is its layout's cut plus this growth, and must export and verify as it was.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import permutations

import numpy as np
import scipy  # its parts load at first use
from scipy import sparse
from scipy.spatial import KDTree

from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry import simplices
from lgf_fem.geometry.body_fitted import fitting
from lgf_fem.geometry.body_fitted.boundary_tags import WITHIN_SPACE, BoundaryTag, Faces
from lgf_fem.geometry.body_fitted.tagged_mesh import FREE, TaggedMesh
from lgf_fem.geometry.design_space import DesignSpace
from lgf_fem.geometry.nearest import Nearest, inside


@dataclass(frozen=True)
class GrowthMethod:
    """Lengths are in cells of the design."""

    # Sweeps of averaging over neighbours, for the inner nodes' moves.
    interior_sweeps: int = 12
    # Between two walls whose normals' product is below `opposite_cosine`.
    min_gap: float = 0.25
    opposite_cosine: float = -0.7
    # Between its points, a growth is interpolated from so many of them.
    spline_points: int = 32


METHOD = GrowthMethod()


@dataclass(frozen=True)
class Growth:
    """How far each point of a part has moved, in so many steps."""

    points: Array
    shifts: Array
    steps: int

    def shifts_at(self, points: Array) -> Array:
        """By thin-plate splines. A rougher fit leaves ripples, whose stress grows with every refinement."""
        shifts = self.shifts[KDTree(self.points).query(points)[1]]
        moved = np.flatnonzero(shifts.any(axis=1))
        spline = scipy.interpolate.RBFInterpolator(self.points, self.shifts, neighbors=METHOD.spline_points)
        for few in np.array_split(moved, len(moved) // 20 + 1):
            # Points in one plane determine no spline. The nearest one's shift stands then.
            with suppress(np.linalg.LinAlgError):
                shifts[few] = spline(points[few])
        return shifts.clip(self.shifts.min(axis=0), self.shifts.max(axis=0))


def means(rows: Indices, count: int) -> sparse.csr_array:
    """From values at the nodes to the means over each one's neighbours. Nodes outside the rows get 0."""
    pairs = np.concatenate([rows[:, pair] for pair in permutations(range(rows.shape[1]), 2)])
    links = sparse.csr_array((np.ones(len(pairs), dtype=bool), tuple(pairs.T)), shape=(count, count))
    return sparse.csr_array(sparse.diags_array(1 / np.maximum(links.sum(axis=1), 1)) @ links)


def _borders_of_marks(part: TaggedMesh) -> Mask:
    """The nodes at which a load or a support ends within a face, and those of its lines and points."""
    found, on_space = np.zeros(len(part.points), dtype=bool), part.face_of != FREE
    for held in part.meanings[part.facets.tags, 1:].T > 0:
        found[np.intersect1d(part.facets.rows[held], part.facets.rows[on_space & ~held])] = True
    found[part.edges.rows] = found[part.nodes.rows] = True
    return found


class Grower:
    def __init__(
        self,
        part: TaggedMesh,
        design_space: DesignSpace,
        cell: float,
        marks: Sequence[BoundaryTag],
    ) -> None:
        self.start, self.design_space, self.cell = part, design_space, cell
        self.faces = Faces(design_space)
        count, facets, free = len(part.points), part.facets.rows, part.face_of == FREE
        self.free_facets, self.fixed = facets[free], _borders_of_marks(part)
        self.over_cells = means(part.cells, count)
        self.on_design, self.on_space = np.zeros((2, count), dtype=bool)
        self.on_design[self.free_facets], self.on_space[facets[~free]] = True, True
        self.patches = [Nearest(mark.piece.corners) for mark in marks if mark.piece is not None]

    def again(self, growth: Growth) -> TaggedMesh:
        """On the same mesh exactly. On another one of the same design, as nearly as that allows."""
        part = self.start
        if part.points.shape == growth.points.shape and np.abs(part.points - growth.points).max() < 1e-6 * self.cell:
            return part.moved(part.points + growth.shifts)
        shifts = np.zeros_like(part.points)
        shifts[self.on_design] = growth.shifts_at(part.points[self.on_design])
        shifts = self._followed(shifts)
        for _ in range(growth.steps):
            part = self._moved(part, shifts / growth.steps)
        return part

    def _followed(self, shifts: Array) -> Array:
        """From the shifts of the design's surface, those of all nodes."""
        for _ in range(METHOD.interior_sweeps):
            shifts = np.where(self.on_design[:, None], shifts, self.over_cells @ shifts) * ~self.fixed[:, None]
        return shifts

    def _moved(self, part: TaggedMesh, shifts: Array) -> TaggedMesh:
        """A move that goes too far is halved, and at last dropped."""
        targets = fitting.onto_faces(self.design_space, part.points + shifts, part.facets.rows, part.face_of)
        shifts = (targets - part.points) * shifts.any(axis=1, keepdims=True)
        for factor in (0.5, 0.5, 0.0):
            shifts[self._out_of_bounds(part, shifts)] *= factor
        for factor in (0.5, 0.0):
            shifts[self._near_other_walls(part, shifts)] *= factor
        return fitting.as_far_as_is_safe(part, part.points + shifts)

    def _out_of_bounds(self, part: TaggedMesh, shifts: Array) -> Indices:
        """The nodes that would leave the design space, or slide onto or off a load or a support."""
        nodes = np.flatnonzero(shifts.any(axis=1) & self.on_design)
        before, after, on_space = part.points[nodes], (part.points + shifts)[nodes], self.on_space[nodes]
        out = ~on_space & self.faces.would_pinch(after, self.cell)
        for patch in self.patches:
            was_on, is_on = (patch.distances(points) < WITHIN_SPACE * self.cell for points in (before, after))
            out |= on_space & (was_on != is_on)
        return nodes[out]

    def _near_other_walls(self, part: TaggedMesh, shifts: Array) -> Indices:
        """The nodes of facets that would come too near to the part's surface opposite them."""
        points, gap = part.points + shifts, METHOD.min_gap * self.cell
        rows, hull = self.free_facets[shifts.any(axis=1)[self.free_facets].any(axis=1)], points[part.facets.rows]
        corners = points[rows]
        normals, centres = simplices.unit(simplices.area_vectors(corners)), corners.mean(axis=1, keepdims=True)
        # A little before each facet, at its centre and towards each corner.
        probes = np.concatenate([centres, 0.6 * corners + 0.4 * centres], axis=1) + gap * normals[:, None]
        flat = probes.reshape(-1, points.shape[1])
        distances, other, _ = Nearest(hull)(flat)
        facing = np.sum(normals.repeat(probes.shape[1], 0) * simplices.unit(simplices.area_vectors(hull))[other], 1)
        close = ((distances < 0.5 * gap) & (facing < METHOD.opposite_cosine)) | inside(hull, flat)
        return rows[close.reshape(probes.shape[:2]).any(axis=1)].ravel()
