"""The nominal stress of sections so small that singular places hide them: a neck, or the patch of a support or a load.

It is the section's force and moment, spread as in a beam. Statics bounds these, whatever the peak at its edges does.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.interpolate import NearestNDInterpolator
from scipy.spatial import KDTree

from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry import simplices
from lgf_fem.geometry.motions import rigid_motions
from lgf_fem.geometry.nearest import Nearest
from lgf_fem.physics.elasticity import von_mises
from lgf_fem.solid.analysis_model import AnalysisModel
from lgf_fem.solid.singularities import INNER_CORNER


@dataclass(frozen=True)
class SectionSearch:
    # A section is hidden if all of it is within so many times the distance at which stress is judged.
    max_distances: float = 2.0
    # Necks are sought at so many of the most stressed points of inner corners, on so many planes around each edge.
    max_corner_points: int = 16
    planes: int = 18
    # Further planes aim at so many of the nearest other corners, since any other misses a neck between two slits.
    max_aims: int = 4
    # The planes pass the corner on either side, by this share of the distance.
    offset: float = 1e-4


SEARCH = SectionSearch()


@dataclass(frozen=True)
class Nominal:
    stress: float
    area: float
    # The section's centre, and what it is.
    centre: Array
    what: str
    # The points of the grid that stand for it.
    points: Indices


def beam_stress(section: Array, points: Array, forces: Array) -> tuple[float, float, Array]:
    """The equivalent stress of a section with these facets under forces at points, and its area and centre.

    The fibres at its edge take the tension and the bending. The shear and the torsion add to the mean tension.
    """
    count, areas = section.shape[1], simplices.sizes(section)
    centre = np.average(section.mean(axis=1), axis=0, weights=areas)
    # The linear field of tractions that has the same force and moment.
    motions = rigid_motions(section.reshape(-1, count) - centre, count).reshape(-1, *section.shape)
    products = (1 + np.eye(count)) / (count * (count + 1))
    inertia = np.einsum("f,ij,mfia,nfja->mn", areas, products, motions, motions, optimize=True)
    totals = np.einsum("mpa,pa->m", rigid_motions(points - centre, count), forces)
    tractions = np.tensordot(np.linalg.solve(inertia, totals), motions, 1)
    normals = simplices.unit(simplices.area_vectors(section))[:, None]
    tension = np.sum(tractions * normals, axis=2)
    shear = np.linalg.norm(tractions - tension[..., None] * normals, axis=2)
    mean_tension = np.sum(totals[:count] / areas.sum() * normals, axis=2)
    stress = max(np.abs(tension).max(), np.sqrt(mean_tension**2 + 3 * shear**2).max())
    return float(stress), float(areas.sum()), centre


class Sections:
    """On one rank. Forces are by the points of the model's grid."""

    def __init__(self, model: AnalysisModel, thickness: float) -> None:
        self.model, self.thickness, self.singularities = model, thickness, model.singularities
        self.tree = KDTree(model.grid.points)
        self.reach = SEARCH.max_distances * self.singularities.distance

    def nominal(self, section: Array, points: Array, forces: Array) -> tuple[float, float, Array]:
        """As `beam_stress`, for the whole of a section that a plane of symmetry halves."""
        design_space = self.model.design_space
        for axis, position in (plane.among(design_space.frame.axes) for plane in self.model.settings.symmetry):
            gaps = np.abs(section[..., axis] - position)
            if gaps.min() <= design_space.slack < gaps.max():
                flip = 1 - 2 * np.eye(design_space.dimension)[axis]
                section, points = (np.r_[one, flip * one + (1 - flip) * position] for one in (section, points))
                forces = np.r_[forces, flip * forces]
        return beam_stress(section, points, forces)

    def at_patches(self, forces: Array) -> Iterator[Nominal]:
        """From the forces by which the part answers its loads and supports."""
        points = self.model.grid.points
        for place in self.singularities.places:
            if place.patch is None:
                continue
            corners, rows = simplices.weld(place.patch)
            pieces = simplices.components(len(rows), *simplices.neighbours(rows)[:2])
            is_far = Nearest(place.corners).distances(place.patch.mean(axis=1)) > self.reach
            for piece in np.setdiff1d(pieces, pieces[is_far]):
                facets = rows[pieces == piece]
                nodes = self._points_on(corners[facets])
                figures = self.nominal(corners[facets], points[nodes], forces[nodes] / self.thickness)
                yield Nominal(*figures, f"the section under {place.key}", nodes)

    def _points_on(self, facets: Array) -> Indices:
        """With those on curved edges, and in the middle of a brick's face."""
        nearby = np.flatnonzero(self.singularities.distances <= 2 * self.reach)
        distances, nearest, _ = Nearest(facets)(self.model.grid.points[nearby])
        widths = simplices.sizes(facets) ** (1 / (facets.shape[1] - 1))
        return nearby[distances < 0.1 * widths[nearest]]

    def at_necks(self, points: Array, tensors: Array) -> Iterator[Nominal]:
        """The narrowest beside each of the most stressed inner corners, from samples of the stress."""
        offset = SEARCH.offset * self.singularities.distance
        for edges in (place.corners for place in self.singularities.places if place.cause == INNER_CORNER):
            stress_at = NearestNDInterpolator(points, tensors)
            cells = _CellsNearCorners(self, Nearest(edges), stress_at)
            for edge in self._hottest(edges, von_mises(stress_at(edges.mean(axis=1)))):
                normals = _normals_around(edge, edges.mean(axis=1), self.reach)
                necks = [cells.neck(edge.mean(axis=0) + offset * one, one) for one in np.r_[normals, -normals]]
                if any(necks):
                    yield min(filter(None, necks), key=lambda one: one.area)

    def _hottest(self, edges: Array, stresses: Array) -> list[Array]:
        """No two are within the distance of each other."""
        centres = edges.mean(axis=1)
        left = stresses.copy()
        chosen: list[Array] = []
        while len(chosen) < SEARCH.max_corner_points and left.max() > 0:
            chosen.append(edges[hottest := left.argmax()])
            left[np.linalg.norm(centres - centres[hottest], axis=1) < self.singularities.distance] = 0
        return chosen


def _normals_around(edge: Array, others: Array, reach: float) -> Array:
    """Of planes that hold an edge, or in 2D a point. Some pass through `others`, which are points of corners."""
    across = np.linalg.svd(edge[-1:] - edge[:1])[2][-2:]
    ways = others - edge.mean(axis=0)
    lengths, aims = np.linalg.norm(ways, axis=1), ways @ across.T
    is_opposite = (lengths < 2 * reach) & (np.linalg.norm(aims, axis=1) > 0.9 * lengths)
    aims = aims[is_opposite][np.argsort(lengths[is_opposite])[: SEARCH.max_aims]]
    angles = np.r_[np.pi * np.arange(SEARCH.planes) / SEARCH.planes, np.arctan2(aims[:, 0], -aims[:, 1])]
    return np.c_[np.cos(angles), np.sin(angles)] @ across


class _CellsNearCorners:
    """The part's simplices that may reach near an inner corner, and the forces that each exerts on its corners."""

    def __init__(self, sections: Sections, corners: Nearest, stress_at: Callable[[Array], Array]) -> None:
        model = sections.model
        self.sections, self.corners, self.reach = sections, corners, sections.reach
        self.points, self.cells = simplices.compact(model.points, self._near(model.points, model.cells))
        self.in_grid = sections.tree.query(self.points)[1]
        self.is_held = np.zeros(len(self.points), dtype=bool)
        for place in sections.singularities.places:
            if place.cause != INNER_CORNER:
                region = Nearest(place.corners if place.patch is None else place.patch)
                self.is_held |= region.distances(self.points) <= model.design_space.slack
        dimension = self.points.shape[1]
        self.edges = np.array(list(combinations(range(dimension + 1), 2)))
        ends = self.points[self.cells]
        # A simplex of a brick has the mean stress of the middles of its edges.
        is_own_cell = model.grid.shape in ("triangle", "tetrahedron")
        places = ends.mean(axis=1, keepdims=True) if is_own_cell else ends[:, self.edges].mean(axis=2)
        stresses = stress_at(places)[..., :dimension, :dimension]
        # The gradients of the linear shape functions.
        slopes = np.linalg.inv(np.dstack([ends - ends[:, :1], np.ones(self.cells.shape)]))[:, :dimension]
        self.forces = np.einsum("c,cab,cbi->cia", simplices.sizes(ends), stresses.mean(axis=1), slopes)

    def _near(self, points: Array, cells: Indices) -> Indices:
        centres = points[cells].mean(axis=1)
        radii = np.linalg.norm(points[cells] - centres[:, None], axis=2).max(axis=1)
        return cells[self.corners.distances(centres) <= 1.01 * self.reach + radii]

    def neck(self, point: Array, normal: Array) -> Nominal | None:
        """The piece of a plane's section that is next to the point, if it is hidden and meets no support or load."""
        heights = (self.points - point) @ normal
        is_above: Mask = heights > 0
        cut = np.flatnonzero(is_above[self.cells].sum(axis=1) % self.cells.shape[1])
        if not len(cut):
            return None
        left, right, shared = simplices.neighbours(self.cells[cut])
        is_cut = is_above[shared].sum(axis=1) % shared.shape[1] > 0
        pieces = simplices.components(len(cut), left[is_cut], right[is_cut])
        nearest = np.linalg.norm(self.points[self.cells[cut]] - point, axis=2).mean(axis=1).argmin()
        cut = cut[pieces == pieces[nearest]]
        cells = self.cells[cut]
        if self.is_held[cells].any():
            return None
        section = self._section(cells, heights)
        if self.corners.distances(section.reshape(-1, section.shape[2])).max() > self.reach:
            return None
        above = is_above[cells]
        figures = self.sections.nominal(section, self.points[cells[above]], self.forces[cut][above])
        return Nominal(*figures, "a neck", self.in_grid[np.unique(cells)])

    def _section(self, cells: Indices, heights: Array) -> Array:
        """The facets in which these cells meet the height 0."""
        ends = cells[:, self.edges]
        is_cut = (heights[ends] > 0).sum(axis=2) == 1
        facets, count = [], self.points.shape[1]
        # A tetrahedron may have four cut edges. In their order, the first and the last are opposite.
        for cut_edges in (count, count + 1):
            among = is_cut.sum(axis=1) == cut_edges
            one, other = ends[among][is_cut[among]].reshape(-1, cut_edges, 2).transpose(2, 0, 1)
            shares = (heights[one] / (heights[one] - heights[other]))[..., None]
            crossings = self.points[one] + shares * (self.points[other] - self.points[one])
            facets += [crossings[:, first : first + count] for first in range(cut_edges - count + 1)]
        section = np.concatenate(facets)
        return section[simplices.sizes(section) > 1e-9 * simplices.sizes(section).max()]
