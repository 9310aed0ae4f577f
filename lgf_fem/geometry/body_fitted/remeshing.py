"""The steps from a design space, and a design in it, to a part of well-shaped simplices."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from lgf_fem.core.notes import Note, Notes
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry import simplices
from lgf_fem.geometry.body_fitted import bends, fitting, mmg
from lgf_fem.geometry.body_fitted.boundary_tags import BoundaryTag, label
from lgf_fem.geometry.body_fitted.extraction import CutSettings, cut_out
from lgf_fem.geometry.body_fitted.level_set import Density, LevelSet
from lgf_fem.geometry.body_fitted.mmg import Sizes
from lgf_fem.geometry.body_fitted.tagged_mesh import FREE, TaggedMesh
from lgf_fem.geometry.cutting import Cutter, edges_of
from lgf_fem.geometry.design_space import DesignSpace
from lgf_fem.geometry.design_space.resolved_region import ResolvedRegion
from lgf_fem.geometry.nearest import intersects_itself
from lgf_fem.geometry.splines import TrimmedLevelSet
from lgf_fem.runtime import child, memory

# Edges are made longer if the surface would have more facets.
MAX_FACETS = 30_000
# An unloaded piece with less than this share of the volume is dropped. To lose more in all is a failure.
MIN_PIECE_SHARE = 0.02
# By dimension: the cells that Mmg makes in a cube of the longest edge, and the least memory to solve on each.
CELLS_PER_CUBE = {2: 2.5, 3: 9.0}
BYTES_PER_CELL = {2: 8_000, 3: 20_000}
# A factor on the sizes, and Mmg's switches. `nofem` lets one cell span a thin wall, which is enough at second order
# and takes far fewer, but can make Mmg lose its way there.
ATTEMPTS: list[tuple[float, dict[str, int]]] = [(1.0, {"nofem": 1}), (0.9, {})]
# The next way to cut is tried each time that Mmg has failed. Its failures come from needles and slivers.
CUTS = (CutSettings(0.25, 0.08), CutSettings(0.25, 0.25), CutSettings(0.4, 0.2), CutSettings(0.1, 0.35))
# Remeshing can push the two sides of a slit through each other. Up to so many cells, the part is then cut again.
MAX_CELLS_TO_REDO = 40_000
# A shape is cut as finely as a design whose cells are this share of its own.
SHAPE_DETAIL = 0.7


@dataclass(frozen=True)
class PartSizing:
    """The sizes of a designed part's mesh, in cells of the design."""

    max_edge_2d: float = 1.0
    max_edge_3d: float = 4.0
    min_edge: float = 0.65
    # How far a facet may stray from the design space's faces, and from the design's surface. Most stay within a third.
    off_space: float = 0.08
    off_design: float = 0.2

    def sizes(self, part: TaggedMesh, design_space: DesignSpace, cell: float, edge: float | None) -> Sizes:
        area, is_3d = simplices.sizes(part.points[part.facets.rows]).sum(), design_space.dimension == 3
        affordable = float(area / MAX_FACETS / 0.12) ** 0.5 if is_3d else 0.0
        usual = (self.max_edge_3d if is_3d else self.max_edge_2d) * cell
        edge = edge or max(min(usual, design_space.size / 20), affordable)
        # A design of few cells still gets round bores and a smooth surface.
        fine = min(cell, design_space.size / 60, edge)
        return Sizes(self.min_edge * fine, edge, self.off_space * fine, self.off_design * min(cell, edge))


# In cells of a shape's grid. Its facets bend, and must follow a fillet closely enough to give its stress.
SHAPE_SIZING = PartSizing(max_edge_2d=0.8, max_edge_3d=2.5, min_edge=0.5, off_design=0.08)


@dataclass(frozen=True)
class Roles:
    """The indices of the boundary tags that are held and loaded, and the regions that must stay in the part."""

    held: Sequence[int]
    loaded: Sequence[int]
    kept: Sequence[ResolvedRegion]


@dataclass(frozen=True)
class Remesher:
    """Gives a part well-shaped cells, with nodes on the design space's faces and on the level set, if it has one."""

    design_space: DesignSpace
    sizes: Sizes
    level_set: LevelSet | TrimmedLevelSet | None = None
    # As in `fitting.onto_level_set`.
    offset: float = 0.0
    volume: float | None = None

    def __call__(self, part: TaggedMesh) -> TaggedMesh:
        normals, nodes = np.zeros_like(part.points), np.unique(part.facets.rows[part.face_of == FREE])
        if self.level_set is not None:
            normals[nodes] = self.level_set.with_normals(part.points[nodes])[1]
        part = fitting.onto_space(_remeshed(part, self.sizes, normals), self.design_space)
        if self.level_set is None:
            return part
        if isinstance(self.level_set, TrimmedLevelSet):
            return fitting.fitted_to_shape(part, self.design_space, self.level_set)
        return fitting.onto_level_set(part, self.design_space, self.level_set, self.offset, self.volume)

    def refining(self, part: TaggedMesh, nodes: Mask, scale: float) -> "Remesher":
        """One that makes the edges at these nodes of its part `scale` times as long."""
        edges = edges_of(part.cells)
        lengths = np.repeat(simplices.sizes(part.points[edges]), 2)
        means = np.bincount(edges.ravel(), lengths) / np.bincount(edges.ravel())
        shortest = scale * self.sizes.shortest
        wanted = np.where(nodes, scale * means, self.sizes.longest).clip(shortest, self.sizes.longest)
        return replace(self, sizes=replace(self.sizes, shortest=shortest, local=(part.points, wanted)))


# A part, the remesher that made it, and notes for the user.
type Meshed = tuple[TaggedMesh, Remesher, list[Note]]


def _require_memory(volume: float, size: float, dimension: int) -> None:
    cells = CELLS_PER_CUBE[dimension] * volume / size**dimension
    what = f"about {cells:.2g} cells of {size:.3g}"
    memory.require(cells * BYTES_PER_CELL[dimension], memory.available(), what, "Give a larger size.")


def whole_design_space(design_space: DesignSpace, tags: Sequence[BoundaryTag], size: float, off_space: float) -> Meshed:
    """The design space itself as a part, with the remesher that made it and notes for the user."""
    assert design_space.cells is not None
    _require_memory(design_space.volume, size, design_space.dimension)
    cutter = Cutter(*simplices.compact(design_space.points, design_space.cells))
    # Mmg takes a surface for smooth between its nodes, and would bulge an STL's long triangles.
    cutter.refine(lambda points: np.zeros(len(points)), 1.5 * size, simplices.boundary)
    part = imprinted(design_space, cutter, tags)
    sizes, notes = Sizes(size / 6, size, off_space, off_space), Notes()
    if design_space.dimension == 3:
        faces, tolerance = bends.loosened(part.points, part.facets.rows, part.face_of, size, off_space, MAX_FACETS)
        if faces:
            sizes = replace(sizes, off_design=tolerance, design_faces=faces)
            notes.info(f"The surface has so many bends that the cells follow it only to {tolerance:.2g}.")
    remesher = Remesher(design_space, sizes)
    return remesher(part), remesher, notes


def designed_part(
    design_space: DesignSpace,
    density: Density,
    tags: Sequence[BoundaryTag],
    roles: Roles,
    level: float | None,
    rounds: int,
    edge: float | None,
) -> Meshed:
    """The part, the remesher that made it, and notes for the user.

    Without a `level` the part has the design's volume, and without an `edge` its cells' size follows the design's.
    """
    if edge is not None:
        _require_memory(density.volume, edge, design_space.dimension)
    loaded = [piece.corners for index in roles.loaded if (piece := tags[index].piece) is not None]
    held = [piece.corners for index in roles.held if (piece := tags[index].piece) is not None and piece.outer]
    level_set = LevelSet(density.rooted(held).with_skin_under(loaded), level or density.level_for_volume(), rounds)
    target = density.volume if level is None else None

    def shaped(settings: CutSettings) -> Meshed:
        cutter, offset = cut_out(design_space, level_set, density.detail * density.cell, target, settings)
        rough = imprinted(design_space, cutter, tags)
        part, notes = _without_loose_pieces(rough, design_space, tags, roles)
        volume = target and target - (rough.volume - part.volume)
        sizes = PartSizing().sizes(part, design_space, density.cell, edge)
        remesher = Remesher(design_space, sizes, level_set, offset, volume)
        return remesher(part), remesher, notes

    return _first_sound(shaped, design_space)


def shaped_part(
    design_space: DesignSpace,
    shape: TrimmedLevelSet,
    volume: float,
    tags: Sequence[BoundaryTag],
    roles: Roles,
    edge: float | None,
) -> Meshed:
    """As `designed_part`, for the surface that the shape stage has made around about this volume."""
    if edge is not None:
        _require_memory(volume, edge, design_space.dimension)

    def shaped(settings: CutSettings) -> Meshed:
        cutter, _ = cut_out(design_space, shape, SHAPE_DETAIL * shape.cell, None, settings)
        part, notes = _without_loose_pieces(imprinted(design_space, cutter, tags), design_space, tags, roles)
        remesher = Remesher(design_space, SHAPE_SIZING.sizes(part, design_space, shape.cell, edge), shape)
        return remesher(part), remesher, notes

    return _first_sound(shaped, design_space)


def _first_sound(shaped: Callable[[CutSettings], Meshed], design_space: DesignSpace) -> Meshed:
    """Tries the ways to cut until one can be remeshed, and does not cut through itself."""
    results = []
    for settings in CUTS:
        try:
            results.append(shaped(settings))
        except child.KernelFailure:
            if not results and settings is CUTS[-1]:
                raise
            continue
        part = results[-1][0]
        can_redo = design_space.dimension == 3 and len(part.cells) <= MAX_CELLS_TO_REDO
        if not (can_redo and intersects_itself(part.points, part.facets.rows)):
            return results[-1]
    return results[0]


def imprinted(design_space: DesignSpace, cutter: Cutter, tags: Sequence[BoundaryTag]) -> TaggedMesh:
    for tag in tags:
        tag.imprint(cutter)
    return label(design_space, cutter.points, cutter.rows, tags)


def _remeshed(part: TaggedMesh, sizes: Sizes, normals: Array) -> TaggedMesh:
    seconds = 120 + len(part.cells) / 1000 + part.volume / sizes.longest ** part.points.shape[1] / 100

    def attempt(factor: float, switches: dict[str, int]) -> TaggedMesh:
        scaled = replace(sizes, longest=factor * sizes.longest, off_design=factor * sizes.off_design)
        arguments = part, scaled, normals, switches
        return child.call(f"{mmg.__name__}:remesh", *arguments, seconds=seconds, doing="remeshing the part")

    for factor, switches in ATTEMPTS[:-1]:
        with suppress(child.KernelFailure):
            return attempt(factor, switches)
    return attempt(*ATTEMPTS[-1])


def pieces_of(cells: Indices) -> Indices:
    """For each point, the number of its piece."""
    return simplices.components(cells.max() + 1, np.repeat(cells[:, 0], cells.shape[1] - 1), cells[:, 1:].ravel())


def in_pieces(count: int, design_space: DesignSpace) -> list[Note]:
    """A failure if a part has more separate pieces than its design space."""
    assert design_space.cells is not None
    if count <= len(np.unique(pieces_of(design_space.cells)[design_space.cells[:, 0]])):
        return []
    return [Note.failure(f"The part is {count} separate pieces. Join them with problem.solid, or allow more volume.")]


def _without_loose_pieces(
    part: TaggedMesh, design_space: DesignSpace, tags: Sequence[BoundaryTag], roles: Roles
) -> tuple[TaggedMesh, list[Note]]:
    piece_of = pieces_of(part.cells)
    if not piece_of.any():
        return part, []
    shares = np.bincount(piece_of[part.cells[:, 0]], simplices.volumes(part.points[part.cells])) / part.volume

    def touching(chosen: Sequence[int]) -> Mask:
        touched = np.zeros(len(shares), dtype=bool)
        for index in chosen:
            if not tags[index].region.is_thin:
                touched[piece_of[tags[index].region.holds(part.points)]] = True
            elif (rows := part.rows_of(index)) is not None:
                touched[piece_of[rows]] = True
        return touched

    wanted = touching(roles.loaded) | (shares > MIN_PIECE_SHARE)
    for region in roles.kept:
        wanted[piece_of[region.holds(part.points)]] = True
    # What no support holds cannot carry anything, even if it is loaded.
    kept = wanted & touching(roles.held) if roles.held else wanted
    kept[shares.argmax()] = True
    notes = Notes()
    if not kept.all():
        count, share = np.count_nonzero(~kept), shares[~kept].sum()
        pieces, verb = ("piece", "was") if count == 1 else ("pieces", "were")
        text = f"{count} loose {pieces}, with {share:.2%} of the volume, {verb} left out."
        serious = (wanted & ~kept).any() or share > MIN_PIECE_SHARE
        cause = " One of them is loaded, but not joined to any support." * bool((touching(roles.loaded) & ~kept).any())
        advice = "Check that the design space is one body; then run longer, or use more volume or smaller cells."
        notes.add(Note.failure(f"{text}{cause} {advice}") if serious else Note(text))
    notes += in_pieces(int(kept.sum()), design_space) if kept.sum() > 1 else []
    return part.only(kept[piece_of[part.cells[:, 0]]]), notes
