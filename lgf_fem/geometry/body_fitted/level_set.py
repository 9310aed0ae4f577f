"""The level set of a density: its smoothed surface, as a signed distance that extends beyond the design space.

The density is put on a lattice and cut at one level, and that surface is smoothed. Smoothing the surface, and not
the density, removes the lattice's terraces and leaves thin members their thickness.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from lgf_fem.core.errors import BrokenPart
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.core.roots import root
from lgf_fem.geometry import simplices
from lgf_fem.geometry.body_fitted.members import Members
from lgf_fem.geometry.cutting import Cutter, edges_of
from lgf_fem.geometry.design_space.conditions import near
from lgf_fem.geometry.lattice import Lattice
from lgf_fem.geometry.nearest import Nearest
from lgf_fem.geometry.serial_mesh import box
from lgf_fem.geometry.surface import Surface
from lgf_fem.geometry.tolerances import extents
from lgf_fem.geometry.voxel_surface import contour

# The design carries on for this many cells beyond the design space, so that the faces of that cut it off.
MARGIN = 3
# Skins and struts are added only where the blurred density is above this, which is to say near material.
MIN_DENSITY = 1e-6
# The size of the lattice for a design on an unstructured mesh.
MAX_POINTS = 6e6


@dataclass(frozen=True)
class Smoothing:
    """Lengths are in cells of the design. Pairs are for 2D and 3D."""

    # The width of the Gaussian blur before the cut. It decides how cells that share only an edge are joined.
    blur: float = 0.45
    # For a projected design on a finer lattice: the width of its blur, and the smallest feature that its cut keeps.
    projected_blur: float = 0.3
    projected_detail: tuple[float, float] = (0.5, 0.65)
    # Each round of smoothing has so many steps against ripples, which move a point by at most `max_shift` in all.
    ripple_steps: int = 6
    max_shift: float = 0.3
    # A field without terraces gets only this share of the rounds.
    smooth_field_share: float = 0.2
    # An enclosed void of fewer cells than this is filled.
    min_void: tuple[float, float] = (1.5, 8)
    # The skin under a load is made at least this deep, so that smoothing leaves all of the load on the part.
    skin_depth: float = 0.8
    # A factor on the density of the cells on a support, since a member may end there on a grey one.
    support_gain: float = 1.4
    # Two cells of a member are joined by a strut if the blurred density between them is below this.
    weak_link: float = 0.65
    # A chain of cells that share corners has about the area of such a strut, once both are smoothed.
    strut_radius: float = 0.42


SMOOTHING = Smoothing()


@dataclass(frozen=True)
class Density:
    """At the centres of a lattice's cells, indexed with x last. It is 0 along the lattice's rim."""

    values: Array
    lattice: Lattice
    # The size of the design's own cells, and the density and the volume of each.
    cell: float
    own_values: Array
    own_volumes: Array
    # Whether the values have no terraces.
    is_smooth: bool = False
    # Where it is meant to be cut, if that is known.
    level: float | None = None
    # The size of the smallest feature that the part must keep, in cells.
    detail: float = 1.0

    @property
    def volume(self) -> float:
        return float(np.sum(self.own_values * self.own_volumes, dtype=float))

    @classmethod
    def of_voxels(cls, density: Array, fill: Array, lattice: Lattice, smooth: Array | None = None) -> "Density":
        """`smooth` is a field that crosses 1/2 where the density does, and tells where within a cell that is."""
        values = np.pad(density if smooth is None else smooth, MARGIN + 1)
        absent = np.pad(fill == 0, MARGIN + 1, constant_values=True)
        for _ in range(MARGIN):
            # Each layer takes the mean of the cells that it touches, by a face if there are any.
            known = (~absent).astype(np.float32)
            weights, sums = (_blur(one, 0.4) for one in (known, values * known))
            reached = absent & (weights > 0)
            values[reached], absent[reached] = sums[reached] / weights[reached], False
        spacing = np.array(lattice.spacing)
        wider = Lattice(tuple(lattice.origin - (MARGIN + 1) * spacing), lattice.spacing, values.shape[::-1])
        cell = float(spacing.prod() ** (1 / 3))
        if smooth is None:
            values = np.maximum(_blur(values, SMOOTHING.blur), _thin_walls(values > 0.5))
        return cls(values, wider, cell, density[fill > 0], fill[fill > 0] * spacing.prod(), smooth is not None)

    @classmethod
    def of_cells(cls, corners: Array, density: Array, volumes: Array, *, is_projected: bool = False) -> "Density":
        """Each point of the lattice takes a Gaussian-weighted mean of the cells near it.

        A projected design is cut at 1/2, and keeps its members of one cell whole, whichever way they lean.
        """
        dimension, low, high = corners.shape[2], corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
        sides = extents(corners.reshape(-1, dimension), np.arange(corners[..., 0].size).reshape(corners.shape[:2]))
        are_simplices = corners.shape[1] == dimension + 1
        typical = np.quantile(sides, 0.3, axis=0)
        if not are_simplices:
            # A cell that is turned against the axes is smaller than its bounding box.
            sides = sides * ((volumes / sides.prod(axis=1)) ** (1 / dimension))[:, None]
        is_lattice = not are_simplices and np.allclose(sides, typical, rtol=1e-4, atol=0)
        typical = np.quantile(sides, 0.3, axis=0)
        spacing = typical if is_lattice and not is_projected else 0.5 * typical
        spacing = spacing * max((np.prod((high - low) / spacing + 4 * MARGIN) / MAX_POINTS) ** (1 / dimension), 1)
        sizes = (sides / typical).prod(axis=1) ** (1 / dimension)
        reach = (MARGIN - 1) * max(np.quantile(sizes, 0.9), 1.0) + 0.5 * sizes.max()
        margin = np.ceil(reach * typical / spacing) + 1
        counts = (np.ceil((high - low) / spacing - 1e-6) + 2 * margin).astype(int)
        lattice = Lattice(tuple(low - margin * spacing), tuple(spacing), tuple(counts.tolist()))
        tree, values = KDTree(corners.mean(axis=1) / typical), np.zeros(counts[::-1], dtype=np.float32)
        within_layer = np.indices(counts[-2::-1]).reshape(dimension - 1, -1)[::-1].T
        width = (SMOOTHING.projected_blur if is_projected else 0.4 if are_simplices else SMOOTHING.blur) * sizes
        count = min(6 * dimension, len(density))
        for index, layer in enumerate(values.reshape(len(values), -1)):
            steps = np.c_[within_layer, np.full(len(within_layer), index)]
            points = (lattice.origin + (steps + 0.5) * spacing) / typical
            near_cells = np.flatnonzero(np.isfinite(tree.query(points, distance_upper_bound=reach)[0]))
            distances, cells = tree.query(points[near_cells], list(range(1, count + 1)))
            weights = volumes[cells] * np.exp((distances[:, :1] ** 2 - distances**2) / (2 * width[cells[:, :1]] ** 2))
            layer[near_cells] = np.sum(weights * density[cells], axis=1) / weights.sum(axis=1)
        found = cls(values, lattice, float(typical.prod() ** (1 / dimension)), density, volumes)
        if not is_projected or density.max() <= 0.5:
            return found
        detail = SMOOTHING.projected_detail[dimension - 2]
        return replace(found._with_struts(Members(corners, density)), level=0.5, detail=detail)

    def _with_struts(self, members: Members) -> "Density":
        weak = np.flatnonzero(self.at(members.middles) < SMOOTHING.weak_link)
        if not len(weak) or not len(struts := members.struts(weak)):
            return self
        values = self.values.copy()
        grey, points = self._grey()
        depths = SMOOTHING.strut_radius - Nearest(struts).distances(points) / self.cell
        values[grey] = np.maximum(values[grey], 0.5 + depths)
        return replace(self, values=values)

    def at(self, points: Array) -> Array:
        steps = (points - self.lattice.origin) / self.lattice.spacing - 0.5
        return np.asarray(ndimage.map_coordinates(self.values, steps.T[::-1], order=1), dtype=float)

    def _grey(self) -> tuple[tuple[Indices, ...], Array]:
        """The indices and the positions of the lattice's points that are near material, but not solid."""
        grey = np.nonzero((self.values > MIN_DENSITY) & (self.values < 1))
        return grey, (np.transpose(grey[::-1]) + 0.5) * self.lattice.spacing + self.lattice.origin

    def with_skin_under(self, loaded: list[Array]) -> "Density":
        """Solid under these simplices. The thin or grey skin that carries a load must not be smoothed away."""
        values = self.values.copy()
        grey, points = self._grey()
        for corners in loaded:
            depths = 2 - near(corners, 2 * self.cell).level(points).clip(min=0) / self.cell
            gains = 1 + 2 * (2 - depths).clip(0, 1) * (self.values[grey] > 0.1)
            firm = np.maximum(gains * self.values[grey], 0.5 + SMOOTHING.skin_depth - depths)
            values[grey] = np.maximum(values[grey], np.minimum(firm, 1))
        return replace(self, values=values)

    def rooted(self, held: list[Array]) -> "Density":
        """Extruded through these facets of the design space, so that a member that ends on a support reaches it."""
        values = self.values.copy()
        grey, points = self._grey()
        for facets in held:
            close = np.flatnonzero(near(facets, 2 * self.cell).level(points) > 0)
            distances, facet, feet = Nearest(facets)(points[close])
            normals = simplices.normals(facets)[facet]
            heights = np.sum((points[close] - feet) * normals, axis=1)
            is_across = (heights > -self.cell) & (distances < np.abs(heights) + 0.1 * self.cell)
            chosen = tuple(index[close[is_across]] for index in grey)
            first_cells = self.at((feet - 0.5 * self.cell * normals)[is_across])
            values[chosen] = np.maximum(values[chosen], np.minimum(SMOOTHING.support_gain * first_cells, 1))
        return replace(self, values=values)

    def cut_at_half(self) -> "Density":
        """For voxels that were projected there. Members of one voxel are kept whole."""
        solid = self.values > 0.5
        values = np.maximum(self.values, np.maximum(_thin_walls(solid), _beside_hinges(solid)))
        return replace(self, values=values, level=0.5)

    def level_for_volume(self) -> float:
        """Cut here, the design's cells have about its volume. Any level will do for a crisp one, which gets 0.5."""
        if self.level is not None and self.own_values.max() > self.level:
            return self.level
        low, high = 0.2, min(0.8, float(self.own_values.max()) - 1e-6)

        def excess(level: float) -> float:
            return float(np.sum(self.own_volumes[self.own_values > level], dtype=float)) / self.volume - 1

        if abs(excess(0.5)) < 0.03 or not low < high:
            return 0.5
        return low if excess(low) < 0 else high if excess(high) > 0 else root(excess, low, high, 1e-3)


def _thin_walls(solid: Mask) -> Array:
    """A density that closes walls of one voxel. At a slant their cells share only edges, and would be cut to lace."""
    stout = ndimage.binary_opening(solid, np.ones((2,) * solid.ndim))
    thin = solid & ~ndimage.binary_dilation(stout)
    return np.minimum(1.6 * _blur(thin.astype(np.float32), 0.7), np.float32(1))


def _beside_hinges(solid: Mask) -> Array:
    """A density on the two void cells beside a pair of solid ones that touch only diagonally."""
    found = np.zeros(solid.shape, dtype=np.float32)
    low, high = slice(None, -1), slice(1, None)
    for axes in combinations(range(solid.ndim), 2):
        cells, beside = np.moveaxis(solid, axes, (0, 1)), np.moveaxis(found, axes, (0, 1))
        for one, other in ((low, high), (high, low)):
            hinge = cells[low, one] & cells[high, other] & ~cells[low, other] & ~cells[high, one]
            beside[low, other][hinge] = beside[high, one][hinge] = 0.55
    return found


def _blur(values: Array, width: float) -> Array:
    return np.asarray(ndimage.gaussian_filter(values, width, mode="constant", radius=1))


class LevelSet:
    """The signed distance to the smoothed surface, positive in the material."""

    def __init__(self, density: Density, level: float, rounds: int) -> None:
        if not density.values.max() > level:
            raise BrokenPart(f"no part of the design is denser than {level:g}. Run longer, or lower --level.")
        spacing = np.array(density.lattice.spacing)
        points_in_a_cell = density.cell / spacing.prod() ** (1 / len(spacing))
        min_void = SMOOTHING.min_void[len(spacing) - 2] * points_in_a_cell ** len(spacing)
        values = _without_bubbles(density.values, level, min_void)
        self.density, self.level = replace(density, values=values), level
        points, facets = _cut(self.density, level)
        # A finer lattice needs more rounds to smooth over the same length.
        rounds = round((SMOOTHING.smooth_field_share if density.is_smooth else 1.0) * rounds * points_in_a_cell**2)
        points = _smoothed(points, facets, rounds, SMOOTHING.max_shift * density.cell)
        self.nearest = Nearest(points[facets])
        self.normals = simplices.unit(simplices.vertex_normals(points, facets)[facets].sum(axis=1))
        self._sure_beyond = 1.2 * max(float(spacing.max()), density.cell)

    def __call__(self, points: Array) -> Array:
        return self.with_normals(points)[0]

    def with_normals(self, points: Array) -> tuple[Array, Array]:
        """Also the outward normal of the surface near each point."""
        distances, facet, feet = self.nearest(points)
        normals = self.normals[facet]
        inside = np.sum((feet - points) * normals, axis=1) > 0
        # Smoothing may fold the surface at a sharp tip. That must not turn the sign of all that lies before the tip.
        far = distances > self._sure_beyond
        inside[far] = self.density.at(points[far]) > self.level
        return np.where(inside, distances, -distances), normals


def _smoothed(points: Array, facets: Indices, rounds: int, max_shift: float) -> Array:
    """Taubin smoothing against the lattice's corners; then bi-Laplacian steps against ripples.

    Those would shrink thin members, so they move no point by more than `max_shift`.
    """
    rough = Surface(points, facets, np.zeros(len(points), dtype=bool))
    base, links = rough.smoothed(rounds // 2).points, rough.links()
    means = (links / links.sum(axis=1)[:, None]).tocsr()
    points = base
    for _ in range(SMOOTHING.ripple_steps * rounds):
        bends = means @ points - points
        shifts = points - 0.4 * (means @ bends - bends) - base
        points = base + shifts / np.maximum(np.linalg.norm(shifts, axis=1, keepdims=True) / max_shift, 1)
    return points


def _without_bubbles(values: Array, level: float, min_points: float) -> Array:
    void, _ = ndimage.label(values <= level, np.ones((3,) * values.ndim))
    small = np.bincount(void.ravel()) < min_points
    small[0] = False
    return np.where(small[void], np.float32(1), values) if small.any() else values


def _cut(density: Density, level: float) -> tuple[Array, Indices]:
    """The closed surface between the lattice's centres, facing outwards."""
    lattice = density.lattice
    first, counts = np.add(lattice.origin, np.divide(lattice.spacing, 2)), np.subtract(lattice.counts, 1)
    if len(counts) == 3:
        surface = contour(density.values, Lattice(tuple(first), lattice.spacing, tuple(counts)), level)
        return surface.points, surface.triangles
    plane = box((counts * lattice.spacing).tolist(), counts.tolist(), simplices=True)
    heights = density.values.ravel().astype(float) - level
    heights[heights == 0] = -1e-9
    cutter = Cutter(plane.points + first, plane.cells[(heights[plane.cells] > 0).any(axis=1)])
    cutter.cut(lambda points: density.at(points) - level, heights, edges_of(cutter.rows), clearance=0.05)
    heights = np.pad(heights, (0, len(cutter.points) - len(heights)))
    return simplices.compact(cutter.points, simplices.boundary(cutter.rows[(heights[cutter.rows] > 0).any(axis=1)]))
