"""Integrals of shape functions over the part of each edge, face or cell that lies in a region.

An entity that the region's boundary crosses is divided into simplices, in its reference coordinates. These are
bisected until the boundary is nearly flat in each, and are then cut along it. That is exact for coordinate ranges on
straight entities. No step depends on the order of an entity's nodes, so neither the partition nor the engine matters.
"""

from dataclasses import dataclass
from itertools import combinations
from math import prod

import basix
import numpy as np
import scipy  # its parts load at first use

from lgf_fem.core.batches import batches
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry.cutting import SignedDistance
from lgf_fem.geometry.tolerances import extents

type Element = basix.finite_element.FiniteElement


@dataclass(frozen=True)
class ClipTolerances:
    # How far a boundary may sag within a simplex of 1, 2 or 3 dimensions, as a share of its radius of curvature.
    sag: tuple[float, ...] = (1e-7, 1e-4, 2e-3)
    # No point of an entity is further from its nearest node than this share of its bounding box's diagonal.
    node_reach: float = 0.65
    # A section is integrated as a slab that reaches this share of a cell to either side.
    slab: float = 1e-7
    # An entity is left out if the region holds less than this share of it. Such shares come from rounding.
    min_share: float = 1e-12
    # The same for a section, since a slab gives a little even to an entity that it only touches.
    min_section_share: float = 1e-6


TOLERANCES = ClipTolerances()
# The entities that are cut at once.
BATCH_SIZE = 500
# Breaks ties between edges, which would else depend on the order of the nodes.
_SLANT = np.array([1.0, 0.6180339887, 0.4142135624])


@dataclass(frozen=True)
class Bound:
    """One side of a region, as a signed distance that is positive inside. Nodes that lie on it have exactly 0."""

    at_nodes: Array
    # Unless it is a plane, the distance at any points.
    level: SignedDistance | None = None
    # About its least radius of curvature; for a plane, the width of its range.
    radius: float = np.inf
    # How far a point may miss it.
    slack: float = 0.0


@dataclass(frozen=True)
class Extent:
    """What lies within all of the bounds and on all of the planes, which are given by the nodes' signed distances."""

    bounds: list[Bound]
    planes: list[Array]

    def sort(self, points: Array, rows: Indices, *, section: bool = False) -> tuple[Mask, Mask]:
        """The entities that it may reach, and those that it holds whole. Only a `section` cuts them by its planes."""
        reached, whole = np.ones((2, len(rows)), dtype=bool)
        for plane in self.planes:
            whole &= (plane == 0)[rows].all(axis=1)
            reached &= (plane >= 0)[rows].any(axis=1) & (plane <= 0)[rows].any(axis=1) if section else whole
        for bound in self.bounds:
            whole &= (inside := (bound.at_nodes >= 0)[rows].all(axis=1))
            if bound.level is None:
                reached &= inside | (bound.at_nodes > 0)[rows].any(axis=1)
            elif rows.shape[1] == 1:
                reached &= inside
            else:
                reach = TOLERANCES.node_reach * np.linalg.norm(extents(points, rows[reached]), axis=1)
                reached[reached] = bound.at_nodes[rows[reached]].max(axis=1) > -reach
        return reached, whole

    def is_on_a_plane(self, rows: Indices) -> Mask:
        return np.any([(plane == 0)[rows].all(axis=1) for plane in self.planes], axis=0)

    def crosses(self, points: Array, rows: Indices) -> Mask:
        """The entities that it may reach, and that one of its planes passes through."""
        crossed = np.zeros(len(rows), dtype=bool)
        for plane in self.planes:
            crossed |= (plane > 0)[rows].any(axis=1) & (plane < 0)[rows].any(axis=1)
        return crossed & self.sort(points, rows, section=True)[0]


@dataclass(frozen=True)
class Clipped:
    """Integrals over the held part of some entities, indexed by entity and node."""

    # Their indices among the rows.
    entities: Indices
    # Of the node's shape function; and of that times the position as seen from the node.
    weights: Array
    moments: Array
    # For facets, of the shape function times the normal that the order of their nodes gives.
    normals: Array


def sort_entities(
    points: Array, rows: Indices, region: list[tuple[Extent, Mask]], *, section: bool = False
) -> tuple[Mask, list[tuple[Extent, Mask]]]:
    """A region is a union of extents, each among some of the rows. Returns those held whole, and the rest of it."""
    whole, rest = np.zeros(len(rows), dtype=bool), []
    for extent, among in region:
        reached, held = extent.sort(points, rows, section=section)
        whole |= held & among
        rest.append((extent, reached & among))
    return whole, [(extent, reached & ~whole) for extent, reached in rest]


def clip(points: Array, rows: Indices, element: Element, region: list[tuple[Extent, Mask]], cell: float) -> Clipped:
    """For the rest that `sort_entities` leaves. `cell` is the mesh's cell size.

    The extents of a section all have the same planes.
    """
    chosen = np.flatnonzero(np.any([among for _, among in region], axis=0))
    region = [(extent, among[chosen]) for extent, among in region]
    clipper = _Clipper(points, rows[chosen], element, region, TOLERANCES.slab * cell)
    distinct, same = clipper.distinct()
    integrals = np.zeros((len(distinct), rows.shape[1], 1 + 2 * points.shape[1]))
    for batch in batches(len(distinct), BATCH_SIZE):
        integrals[batch] = clipper.integrals(distinct[batch])
    held = integrals[same, :, 0].sum(axis=1) > 0
    weights, moments, normals = np.split(integrals[same[held]], [1, 1 + points.shape[1]], axis=2)
    return Clipped(chosen[held], weights[..., 0], moments, normals)


@dataclass(frozen=True)
class _Simplices:
    """Each corner has its reference coordinates, and then its signed distance from each bound."""

    corners: Array
    owners: Indices

    def __getitem__(self, chosen: Mask) -> "_Simplices":
        return _Simplices(self.corners[chosen], self.owners[chosen])

    @staticmethod
    def joined(some: list["_Simplices"]) -> "_Simplices":
        return _Simplices(np.concatenate([one.corners for one in some]), np.concatenate([one.owners for one in some]))

    def split(self, first: Indices, second: Indices, between: Array) -> "_Simplices":
        """Each in two, at a point `between` two of its corners."""
        halves, each = np.stack([self.corners, self.corners]), np.arange(len(self.owners))
        halves[0, each, first] = halves[1, each, second] = between
        return _Simplices(np.concatenate(halves), np.tile(self.owners, 2))

    def cut(self, column: int) -> tuple["_Simplices", "_Simplices"]:
        """Where the values in a column are not negative, and where they are."""
        done, rest = [], self
        while True:
            values = rest.corners[..., column]
            crossed = (values.max(axis=1) > 0) & (values.min(axis=1) < 0)
            done.append(rest[~crossed])
            if not crossed.any():
                break
            rest, first, second = rest[crossed], values[crossed].argmax(axis=1), values[crossed].argmin(axis=1)
            above, below = (rest.corners[np.arange(len(first)), corner] for corner in (first, second))
            zero = above + (below - above) * (above[:, column] / (above[:, column] - below[:, column]))[:, None]
            zero[:, column] = 0
            rest = rest.split(first, second, zero)
        pieces = _Simplices.joined(done)
        inside = pieces.corners[..., column].min(axis=1) >= 0
        return pieces[inside], pieces[~inside]


class _Clipper:
    """Some entities, with a column of signed distances for each side of each extent."""

    def __init__(
        self, points: Array, rows: Indices, element: Element, region: list[tuple[Extent, Mask]], slab: float
    ) -> None:
        self.element, self.slab = element, slab
        self.dimension = basix.geometry(element.cell_type).shape[1]
        # Far from the origin, products of positions would lose their digits.
        self.origins = points[rows[:, 0]]
        self.nodes = points[rows] - self.origins[:, None]
        self.sizes = np.linalg.norm(extents(points, rows), axis=1)
        # For each column: its bound, or None for the side of a slab; and its values at each entity's nodes.
        self.bounds: list[Bound | None] = []
        columns: list[Array] = []
        # For each extent: its columns, and the entities that it reaches.
        self.extents: list[tuple[range, Mask]] = []
        # For each entity and node, the signed distances from the planes that slice it.
        self.offsets = np.zeros(self.nodes.shape)
        for extent, among in region:
            first = len(columns)
            columns += [bound.at_nodes[rows] for bound in extent.bounds]
            columns += [slab + side * plane[rows] for plane in extent.planes for side in (1, -1)]
            self.bounds += [*extent.bounds, *[None] * (2 * len(extent.planes))]
            self.extents.append((range(first, len(columns)), among))
            for number, plane in enumerate(extent.planes):
                self.offsets[among, :, number] = plane[rows[among]]
        self.at_nodes = np.stack(columns, axis=2) if columns else np.zeros((*rows.shape, 0))
        # An entity whose nodes are all within a bound is wholly within it.
        self.cuts = (self.at_nodes < 0).any(axis=1)
        for own, among in self.extents:
            self.cuts[:, own] &= among[:, None]
        self.at_nodes = np.where(self.cuts[:, None], self.at_nodes, self.sizes[:, None, None])

    def distinct(self) -> tuple[Indices, Indices]:
        """On a grid, planes cut most cells alike. Returns one of each kind, and the kind of each entity."""
        each = np.arange(len(self.nodes))
        if not len(each) or any(bound is not None and bound.level is not None for bound in self.bounds):
            return each, each
        lengths = np.concatenate([self.nodes, self.at_nodes, self.offsets], axis=2).reshape(len(each), -1)
        keys = np.c_[np.rint(1e11 * lengths / self.sizes.min()), np.stack([among for _, among in self.extents], axis=1)]
        _, first, same = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return first, same.ravel()

    def integrals(self, entities: Indices) -> Array:
        """Indexed by entity, node, and the columns of `Clipped`."""
        reference = _reference_simplices(self.element.cell_type)
        owners, corners = np.repeat(entities, len(reference)), np.tile(reference, (len(entities), 1, 1))
        distances = self._shapes(corners)[0] @ self.at_nodes[owners]
        rest, held = self._refined(_Simplices(np.concatenate([corners, distances], axis=2), owners)), []
        for columns, among in self.extents:
            inside, outside = rest[among[rest.owners]], [rest[~among[rest.owners]]]
            for column in columns:
                inside, beyond = inside.cut(self.dimension + column)
                outside.append(beyond)
            held.append(inside)
            rest = _Simplices.joined(outside)
        pieces = _Simplices.joined(held)
        of_pieces, count = self._integrate(pieces), len(pieces.owners)
        summing = scipy.sparse.csr_array((np.ones(count), (pieces.owners, np.arange(count))), (len(self.nodes), count))
        totals = summing[entities] @ of_pieces.reshape(count, prod(of_pieces.shape[1:]))
        totals = totals.reshape(len(entities), *of_pieces.shape[1:])
        slices = self.offsets[entities].any(axis=1).sum(axis=1)
        totals /= (2 * self.slab) ** slices[:, None, None]
        min_shares = np.where(slices, TOLERANCES.min_section_share, TOLERANCES.min_share)
        min_size = min_shares * self.sizes[entities] ** (self.dimension - slices)
        totals[totals[..., 0].sum(axis=1) < min_size] = 0
        # A slab gives a trace to the nodes next to a plane of nodes, too.
        totals[(slices > 0)[:, None] & (np.abs(totals[..., 0]) < min_size[:, None] / 10)] = 0
        return totals

    def _shapes(self, reference: Array, derivatives: int = 0) -> Array:
        """At reference points, indexed by derivative, simplex, point and node."""
        table = self.element.tabulate(derivatives, np.ascontiguousarray(reference.reshape(-1, self.dimension)))
        return np.asarray(table).reshape(len(table), *reference.shape[:2], self.nodes.shape[1])

    def _refined(self, simplices: _Simplices) -> _Simplices:
        """Bisect where a boundary sags. In the end each has the linear distances that fit the true ones best."""
        dimension, done = self.dimension, []
        max_sag = TOLERANCES.sag[dimension - 1]
        pairs = np.array(list(combinations(range(dimension + 1), 2)))
        # Slabs stay as they are: they are too thin for the gaps between simplices that were refined unevenly.
        columns = [column for column, bound in enumerate(self.bounds) if bound is not None]
        bounds = [bound for bound in self.bounds if bound is not None]
        radii, slacks = np.array([bound.radius for bound in bounds]), np.array([bound.slack for bound in bounds])
        are_planes = np.array([bound.level is None for bound in bounds])
        while len(simplices.owners) and columns:
            corners, owners = simplices.corners, simplices.owners
            middles = corners[:, pairs].mean(axis=2)
            shapes = self._shapes(np.concatenate([corners, middles], axis=1)[..., :dimension])[0]
            positions, distances = shapes @ self.nodes[owners], shapes @ self.at_nodes[owners][..., columns]
            for index, (column, bound) in enumerate(zip(columns, bounds, strict=True)):
                if bound.level is not None and (some := self.cuts[owners, column]).any():
                    samples = positions[some] + self.origins[owners[some], None]
                    distances[some, :, index] = bound.level(np.concatenate(samples)).reshape(samples.shape[:2])
            lowest, highest = distances.min(axis=1), distances.max(axis=1)
            sags = distances[:, dimension + 1 :] - distances[:, pairs].mean(axis=2)

            # A plane is curved in the reference coordinates of a distorted entity, by about its size. A narrow range
            # needs more care.
            sizes, sag = self.sizes[owners, None], np.abs(sags).max(axis=1)
            scales = np.where(are_planes, radii.clip(sizes / 10, sizes), radii)
            near = (lowest < 4 * sag) & (highest > -4 * sag)
            lengths = np.linalg.norm(positions[:, pairs[:, 0]] - positions[:, pairs[:, 1]], axis=2)
            # At a crease of the boundary, shorter edges would go on sagging.
            long = lengths.max(axis=1)[:, None] > 2 * scales * max_sag**0.5
            rough = (near & long & (sag > max_sag * scales)).any(axis=1)

            fitted = distances[:, : dimension + 1] + (sags.sum(axis=1) * 4 / (dimension + 1) / (dimension + 2))[:, None]
            # What lies on a boundary is inside, and what only touches it is not.
            fitted = np.where((highest <= slacks)[:, None], -1.0, fitted)
            corners[..., dimension + np.array(columns)] = np.where((lowest >= -slacks)[:, None], 1.0, fitted)
            done.append(simplices[~rough])
            offsets = positions[rough, dimension + 1 :] - positions[rough].mean(axis=1, keepdims=True)
            edges = (lengths[rough] + 0.01 * offsets @ _SLANT[: offsets.shape[2]]).argmax(axis=1)
            simplices = simplices[rough].split(pairs[edges, 0], pairs[edges, 1], middles[rough, edges])
        return _Simplices.joined([*done, simplices])

    def _integrate(self, pieces: _Simplices) -> Array:
        dimension, element, nodes = self.dimension, self.element, self.nodes[pieces.owners]
        simplex = (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)[dimension - 1]
        degree = element.degree * (2 if element.cell_type == simplex else dimension) + 1
        rule, weights = (np.asarray(one) for one in basix.make_quadrature(simplex, degree))
        corners = pieces.corners[..., :dimension]
        sides = corners[:, 1:] - corners[:, :1]
        weights = np.abs(np.linalg.det(sides))[:, None] * weights
        table = self._shapes(self._onto_planes(corners[:, :1] + rule @ sides, pieces), derivatives=1)
        tangents = np.moveaxis(table[1:] @ nodes, 0, 2)
        measures = np.sqrt(np.abs(np.linalg.det(tangents @ tangents.swapaxes(2, 3))))[..., None]
        positions = table[0] @ nodes
        normals = np.zeros(positions.shape)
        if nodes.shape[2] == dimension + 1:
            along = tangents[:, :, 0]
            normals = np.cross(along, tangents[:, :, 1]) if dimension == 2 else along[..., ::-1] * [1, -1]
        integrands = np.concatenate([measures, measures * positions, normals], axis=2) * weights[..., None]
        integrals = table[0].swapaxes(1, 2) @ integrands
        integrals[..., 1 : 1 + nodes.shape[2]] -= integrals[..., :1] * nodes
        return np.asarray(integrals)

    def _onto_planes(self, reference: Array, pieces: _Simplices) -> Array:
        """In a distorted entity a slab is a little off its plane. Newton's method moves reference points back."""
        offsets = self.offsets[pieces.owners]
        for _ in range(3 if offsets.any() else 0):
            found = self._shapes(reference, derivatives=1) @ offsets
            if np.abs(found[0]).max() <= 2 * self.slab:
                break
            reference = reference - (np.linalg.pinv(np.moveaxis(found[1:], 0, 3)) @ found[0][..., None])[..., 0]
        return reference


def _reference_simplices(cell_type: basix.CellType) -> Array:
    """Their corners. In a quadrilateral or hexahedron, each joins an edge to the centres of what that lies in."""
    corners, (_, edges, *higher) = np.asarray(basix.geometry(cell_type)), basix.topology(cell_type)
    if len(corners) == corners.shape[1] + 1:
        return corners[None]
    centre = [corners.mean(axis=0)] * (corners.shape[1] == 3)
    pairs = [(edge, face) for face in higher[0] for edge in edges if set(edge) <= set(face)]
    return np.array([[*corners[edge], corners[face].mean(axis=0), *centre] for edge, face in pairs])
