"""Cuts a design out of the design space's cells, imprints the places where it is held and loaded, and labels its surface."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lgf_fem.core.errors import BrokenPart
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry import simplices
from lgf_fem.geometry.body_fitted.tagged_mesh import FREE, TaggedEntities, TaggedMesh
from lgf_fem.geometry.cutting import Cutter, Level, edges_of
from lgf_fem.geometry.design_space import DesignSpace
from lgf_fem.geometry.design_space.resolved_region import Piece, ResolvedRegion
from lgf_fem.geometry.nearest import Nearest

# In cells of the design. Near its surface no edge is longer than the first, and one is halved down to the second
# while the level departs from a straight line along it by more than the third.
COARSE, FINE, BENT = 3.5, 0.9, 0.2
# An edge pierces the surface if its middle is this many cells deep on the other side.
PIERCED = 0.12
# To keep the volume, the surface moves by at most this many cells.
MOST_OFFSET = 0.4
# A design's surface stays this many cells from the design space's faces.
WITHIN_SPACE = 0.02


@dataclass(frozen=True)
class Caution:
    # Hairs, pinholes and bubbles go if their radius is under this many cells.
    least: float
    # A cut keeps this share of an edge away from its ends.
    clearance: float


def cut_out(
    design_space: DesignSpace, level: Level, cell: float, volume: float | None, caution: Caution
) -> tuple[Cutter, float]:
    """The cells in which the level is above the second result. That is 0, or whatever gives the `volume`."""
    assert design_space.cells is not None
    cutter = Cutter(*simplices.compact(design_space.points, design_space.cells))
    values = _follow(cutter, level, cutter.refine(level, COARSE * cell), cell)
    offset = 0.0 if volume is None else _offset(cutter, values, volume, cell)

    def shifted(points: Array) -> Array:
        return level(points) - offset

    values = _unpierced(cutter, shifted, _without_specks(cutter.rows, values - offset, caution.least * cell), cell)
    return _above(cutter, shifted, values, caution.clearance), offset


def _unpierced(cutter: Cutter, level: Level, values: Array, cell: float) -> Array:
    """An edge that crosses a wall or a gap between two nodes on one side would leave a needle through it."""
    looked_at = 0
    for _ in range(12):
        edges = edges_of(cutter.rows[cutter.rows.max(axis=1) >= looked_at])
        ends, is_new, looked_at = values[edges], edges[:, 1] >= looked_at, len(values)
        edges = edges[is_new & (ends.prod(axis=1) > 0) & (np.abs(ends).sum(axis=1) < cutter.lengths(edges))]
        middles = cutter.points[edges].mean(axis=1)
        heights = level(middles)
        pierced = heights * np.sign(values[edges[:, 0]]) < -PIERCED * cell
        if not pierced.any():
            break
        cutter.split(edges[pierced], middles[pierced])
        values = np.r_[values, heights[pierced]]
    return values


def _follow(cutter: Cutter, level: Level, values: Array, cell: float) -> Array:
    """Refine where a thin member or a tight curve could pass between the nodes."""
    reach, looked_at = MOST_OFFSET * cell, 0
    for _ in range(4):
        longest = np.ptp(cutter.points[cutter.rows], axis=1).max(axis=1)
        cutter.keep(values[cutter.rows].max(axis=1) > -0.7 * longest - reach)
        edges = edges_of(cutter.rows[cutter.rows.max(axis=1) >= looked_at])
        lengths = cutter.lengths(edges)
        near = np.abs(values[edges]).min(axis=1) < 0.5 * lengths
        fresh = near & (lengths > FINE * cell) & (edges[:, 1] >= looked_at)
        edges, lengths, looked_at = edges[fresh], lengths[fresh], len(values)
        middles, ends = level(cutter.points[edges].mean(axis=1)), values[edges]
        crossing = np.minimum(ends.min(axis=1), middles) * np.maximum(ends.max(axis=1), middles) < 0
        bent = (np.abs(middles - ends.mean(axis=1)) > BENT * cell) & (crossing | (np.abs(middles) < 0.25 * lengths))
        order = np.flatnonzero(bent)[np.argsort(-lengths[bent], kind="stable")]
        cutter.split(edges[order], cutter.points[edges[order]].mean(axis=1))
        values = np.r_[values, middles[order]]
    return values


def _without_specks(cells: Indices, values: Array, least: float) -> Array:
    """A node changes sides unless it, or a neighbour, lies this deep on its own side. Mmg fails on such specks."""
    values = values.copy()
    for side in (-1, 1):
        backed = np.zeros(len(values), dtype=bool)
        backed[cells[(side * values > least)[cells].any(axis=1)]] = True
        values[(side * values > 0) & ~backed] = -side * least / 4
    return values


def _above(whole: Cutter, level: Level, values: Array, clearance: float) -> Cutter:
    values = np.where(values == 0, 1e-300, values)
    cutter = Cutter(whole.points, whole.rows[(values[whole.rows] > 0).any(axis=1)])
    if not len(cutter.rows):
        raise BrokenPart("no material is left of the design once it is cut and smoothed. Run longer, or lower --level.")
    cutter.cut(level, values, edges_of(cutter.rows[(values[cutter.rows] < 0).any(axis=1)]), clearance)
    cutter.keep((np.pad(values, (0, len(cutter.points) - len(values)))[cutter.rows] > 0).any(axis=1))
    return Cutter(*simplices.compact(cutter.points, cutter.rows))


def _offset(cutter: Cutter, values: Array, volume: float, cell: float) -> float:
    """Each cell counts by the share of some points in it at which the interpolated level is above the offset."""
    sizes, corners = simplices.volumes(cutter.points[cutter.rows]), values[cutter.rows]
    reach = MOST_OFFSET * cell
    full, rim = corners.min(axis=1) > reach, (corners.min(axis=1) <= reach) & (corners.max(axis=1) > -reach)
    weights = np.random.default_rng(0).dirichlet(np.ones(corners.shape[1]), (4, int(rim.sum())))
    samples = np.sum(weights * corners[rim], axis=2).ravel()
    order = np.argsort(-samples)
    above = sizes[full].sum() + np.cumsum(np.tile(sizes[rim] / 4, 4)[order])
    return float(np.clip(np.interp(volume, above, samples[order]), -reach, reach)) if rim.any() else 0.0


class BoundaryTag:
    """A place whose part of the surface must stay known."""

    def __init__(self, choice: ResolvedRegion, fineness: float, *, on_surface: bool = True) -> None:
        self.choice, self.design_space, self.fineness = choice, choice.design_space, fineness
        self.piece: Piece | None = choice.piece(fineness) if on_surface else None

    def imprint(self, cutter: Cutter) -> None:
        if self.piece is None:
            return
        pad = self.design_space.slack + (self.fineness if any(one.curved for one in self.choice.conditions) else 0)
        low, high = self.piece.corners.min(axis=(0, 1)) - pad, self.piece.corners.max(axis=(0, 1)) + pad

        def near(cells: Indices) -> Indices:
            before, beyond = (cutter.points < low)[cells].all(axis=1), (cutter.points > high)[cells].all(axis=1)
            return simplices.boundary(cells[~(before | beyond).any(axis=1)])

        for condition in self.choice.conditions:
            if condition.imprinted:
                if condition.curved:
                    cutter.refine(condition.level, min(self.fineness, condition.fineness), near)
                cutter.imprint(condition.level, self.design_space.slack, near)

    def holds_facets(self, centres: Array, off_space: Array, face_of: Indices, faces: "Faces") -> Mask:
        """For facets whose centres are this far from the design space's surface."""
        piece, named, held = self.piece, self.choice.named, np.zeros(len(centres), dtype=bool)
        if piece is None or piece.dimension != self.design_space.dimension - 1:
            return held
        some = np.flatnonzero(np.isin(face_of, faces.at(piece.corners.mean(axis=1))[0]))
        some = some[self.choice.holds(centres[some])]
        if named is not None:
            some = some[
                Nearest(self.design_space.points[named]).distances(centres[some]) <= off_space[some] + faces.touching
            ]
        held[some] = True
        return held

    def nearly_holds(self, corners: Array) -> Mask:
        """For the facets of another part: whether they lie on the design space's surface, nearly, where it holds that."""
        faces, centres = Faces(self.design_space), corners.mean(axis=1)
        distances, facet, feet = faces.nearest(centres)
        longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
        aligned = np.sum(simplices.unit(simplices.area_vectors(corners)) * faces.normals[facet], axis=1) > 0.8
        near = aligned & (distances <= 0.08 * longest + 1e-3 * self.design_space.size)
        return near & self.holds_facets(feet, 0 * distances, faces.face_of[facet], faces)

    def rows_on(self, points: Array, facets: Indices, width: int) -> Indices:
        """The edges or nodes of a surface that make up a piece of lines or points."""
        if self.piece is None or self.piece.dimension != width - 1 or width >= self.design_space.dimension:
            return np.zeros((0, width), dtype=int)
        nearest, slack = Nearest(self.piece.corners), 3 * self.design_space.slack
        nodes, on = np.unique(facets), np.zeros(len(points), dtype=bool)
        on[nodes] = nearest.distances(points[nodes]) <= slack
        rows = simplices.sides_of(facets[on[facets].any(axis=1)], width)
        rows = rows[on[rows].all(axis=1)]
        return rows[nearest.distances(points[rows].mean(axis=1)) <= slack]


class Faces:
    """Finds the design space's face at points."""

    def __init__(self, design_space: DesignSpace) -> None:
        self.nearest, self.face_of = Nearest(design_space.surface), design_space.face_of[design_space.outer]
        self.normals = simplices.unit(simplices.area_vectors(design_space.surface))
        # Nearer than this is on it, for a mesh that was cut from the design space's own.
        self.touching = 1e-9 * design_space.size + 64 * float(np.spacing(np.abs(design_space.surface).max()))

    def at(self, points: Array) -> tuple[Indices, Array]:
        """The nearest face, and the distance to it."""
        distances, facet, _ = self.nearest(points)
        return self.face_of[facet], distances

    def would_pinch(self, points: Array, cell: float) -> Mask:
        """Whether points of a design's surface lie outside the design space, or all but on its faces."""
        _, facet, feet = self.nearest(points)
        return np.sum((points - feet) * self.normals[facet], axis=1) > -WITHIN_SPACE * cell


def label(design_space: DesignSpace, points: Array, cells: Indices, marks: Sequence[BoundaryTag]) -> TaggedMesh:
    """For cells that were cut from the design space's own. Marks may be of another design space, whose faces they only come near."""
    facets, faces = simplices.boundary(cells), Faces(design_space)
    corners = points[facets]
    centres = corners.mean(axis=1)
    face_of, distances = faces.at(centres)
    on_space = distances <= faces.touching
    face_of = np.where(on_space, face_of, FREE)
    held = [
        mark.holds_facets(centres, distances, face_of, faces)
        if mark.design_space is design_space
        else mark.nearly_holds(corners)
        for mark in marks
    ]
    meant = [np.stack([face_of, *held], axis=1)]
    rows = [facets]
    for width in (2, 1):
        own = [mark.rows_on(points, facets[on_space], width) for mark in marks]
        distinct, same = np.unique(np.concatenate([np.zeros((0, width), dtype=int), *own]), axis=0, return_inverse=True)
        meant.append(np.zeros((len(distinct), 1 + len(marks)), dtype=int))
        meant[-1][same.ravel(), 1 + np.repeat(np.arange(len(marks)), [len(some) for some in own]).astype(int)] = 1
        rows.append(distinct)
    meanings, tags = np.unique(np.concatenate(meant), axis=0, return_inverse=True)
    tags_by_width = np.split(tags.ravel(), np.cumsum([len(some) for some in rows])[:-1])
    on_facets, on_edges, on_nodes = (TaggedEntities(*pair) for pair in zip(rows, tags_by_width, strict=True))
    return TaggedMesh(points, cells, on_facets, on_edges, on_nodes, meanings)
