"""The steps from a design space, and a design in it, to a part of well-shaped simplices."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from lgf_fem.core.notes import Note, Notes
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry import simplices
from lgf_fem.geometry.body_fitted import bends, fitting, mmg
from lgf_fem.geometry.body_fitted.cut import BoundaryTag, Caution, cut_out, label
from lgf_fem.geometry.body_fitted.level_set import Density, LevelSet
from lgf_fem.geometry.body_fitted.mmg import Sizes
from lgf_fem.geometry.body_fitted.tagged_mesh import FREE, TaggedMesh
from lgf_fem.geometry.cutting import Cutter, edges_of
from lgf_fem.geometry.design_space import DesignSpace
from lgf_fem.geometry.design_space.resolved_region import ResolvedRegion
from lgf_fem.geometry.design_space.union import meets_itself
from lgf_fem.runtime import child, memory

# By dimension: edges are up to this many of the design's cells long; longer, if that gives more facets than the second.
EDGE, MOST_FACETS = {2: 1.0, 3: 4.0}, 30_000
# In cells, how far a facet may stray from the design space's faces, and from the design's surface. Most stay within a third.
OFF_SPACE, OFF_DESIGN = 0.08, 0.2
# A piece that nothing loads is a crumb unless it has this share of the volume. To lose that much is a failure.
CRUMB = 0.02
# By dimension: the cells that Mmg makes in a cube of the longest edge, and the least that each takes to solve on.
CELLS_A_CUBE, CELL_BYTES = {2: 2.5, 3: 9.0}, {2: 8_000, 3: 20_000}
# A factor on the sizes, and Mmg's switches. `nofem` lets one cell span a thin wall, which is enough at second order
# and takes far fewer, but can make Mmg lose its way there.
ATTEMPTS: list[tuple[float, dict[str, int]]] = [(1.0, {"nofem": 1}), (0.9, {})]
# At first, and after each time that Mmg has failed. Its failures come from needles and slivers.
CAUTIONS = (Caution(0.25, 0.08), Caution(0.25, 0.25), Caution(0.4, 0.2), Caution(0.1, 0.35))
# Remeshing can push the two sides of a slit through each other. Up to so many cells, the part is then cut again.
MAX_CELLS_TO_REDO = 40_000


@dataclass(frozen=True)
class Roles:
    """Places in the list of marks, and the regions that must stay in the part."""

    held: Sequence[int]
    loaded: Sequence[int]
    kept: Sequence[ResolvedRegion]


@dataclass(frozen=True)
class Remesher:
    """Gives a part well-shaped cells, with nodes on the design space's faces and on the design's outline, if it has one."""

    design_space: DesignSpace
    sizes: Sizes
    outline: LevelSet | None = None
    # As in `fitting.onto_outline`.
    offset: float = 0.0
    volume: float | None = None

    def __call__(self, part: TaggedMesh) -> TaggedMesh:
        normals, nodes = np.zeros_like(part.points), np.unique(part.facets.rows[part.face_of == FREE])
        if self.outline is not None:
            normals[nodes] = self.outline.with_normals(part.points[nodes])[1]
        part = fitting.onto_space(_remeshed(part, self.sizes, normals), self.design_space)
        if self.outline is None:
            return part
        return fitting.onto_outline(part, self.design_space, self.outline, self.offset, self.volume)

    def refining(self, part: TaggedMesh, nodes: Mask, scale: float) -> "Remesher":
        """One that makes the edges at these nodes of its part `scale` times as long."""
        edges = edges_of(part.cells)
        lengths = np.repeat(simplices.sizes(part.points[edges]), 2)
        means = np.bincount(edges.ravel(), lengths) / np.bincount(edges.ravel())
        shortest = scale * self.sizes.shortest
        wanted = np.where(nodes, scale * means, self.sizes.longest).clip(shortest, self.sizes.longest)
        return replace(self, sizes=replace(self.sizes, shortest=shortest, local=(part.points, wanted)))


def _require_memory(volume: float, size: float, dimension: int) -> None:
    cells = CELLS_A_CUBE[dimension] * volume / size**dimension
    memory.require(
        cells * CELL_BYTES[dimension],
        memory.available(),
        f"about {cells:.2g} cells of {size:.3g}",
        "Give a larger size.",
    )


def whole_design_space(
    design_space: DesignSpace, marks: Sequence[BoundaryTag], size: float, off_space: float
) -> tuple[TaggedMesh, Remesher, list[Note]]:
    """Also what the user should know."""
    assert design_space.cells is not None
    _require_memory(design_space.volume, size, design_space.dimension)
    cutter = Cutter(*simplices.compact(design_space.points, design_space.cells))
    # Mmg takes a surface for smooth between its nodes, and would bulge an STL's long triangles.
    cutter.refine(lambda points: np.zeros(len(points)), 1.5 * size, simplices.boundary)
    part, sizes, notes = _imprinted(design_space, cutter, marks), Sizes(size / 6, size, off_space, off_space), Notes()
    if design_space.dimension == 3:
        faces, tolerance = bends.loosened(part.points, part.facets.rows, part.face_of, size, off_space, MOST_FACETS)
        if faces:
            sizes = replace(sizes, off_design=tolerance, design_faces=faces)
            notes.info(f"The surface has so many bends that the cells follow it only to {tolerance:.2g}.")
    remesher = Remesher(design_space, sizes)
    return remesher(part), remesher, notes


def designed_part(
    design_space: DesignSpace,
    density: Density,
    marks: Sequence[BoundaryTag],
    roles: Roles,
    level: float | None,
    rounds: int,
    edge: float | None,
) -> tuple[TaggedMesh, Remesher, list[Note]]:
    """Also what the user should know. Without a `level`, the part has the design's volume.

    `edge` is the size of its cells, if that is not to follow the design's.
    """
    if edge is not None:
        _require_memory(density.volume, edge, design_space.dimension)
    loaded = [piece.corners for mark in roles.loaded if (piece := marks[mark].piece) is not None]
    held = [piece.corners for mark in roles.held if (piece := marks[mark].piece) is not None and piece.outer]
    outline = LevelSet(density.rooted(held).firmed(loaded), level or density.level_for_volume(), rounds)
    volume = density.volume if level is None else None
    first = None
    for caution in CAUTIONS:
        try:
            shaped = _shaped(design_space, outline, marks, roles, volume, edge, caution)
        except child.KernelFailure:
            if first is None and caution is CAUTIONS[-1]:
                raise
            continue
        part, first = shaped[0], first or shaped
        if (
            design_space.dimension == 2
            or len(part.cells) > MAX_CELLS_TO_REDO
            or not meets_itself(part.points, part.facets.rows)
        ):
            return shaped
    assert first is not None
    return first


def _shaped(
    design_space: DesignSpace,
    outline: LevelSet,
    marks: Sequence[BoundaryTag],
    roles: Roles,
    volume: float | None,
    edge: float | None,
    caution: Caution,
) -> tuple[TaggedMesh, Remesher, list[Note]]:
    cell = outline.density.cell
    cutter, offset = cut_out(design_space, outline, outline.density.detail * cell, volume, caution)
    rough = _imprinted(design_space, cutter, marks)
    part, notes = _without_crumbs(rough, design_space, marks, roles)
    volume = volume and volume - (rough.volume - part.volume)
    area = simplices.sizes(part.points[part.facets.rows]).sum()
    affordable = float(area / MOST_FACETS / 0.12) ** 0.5 if design_space.dimension == 3 else 0.0
    edge = edge or max(min(EDGE[design_space.dimension] * cell, design_space.size / 20), affordable)
    # A design of few cells still gets round bores and a smooth surface.
    fine = min(cell, design_space.size / 60, edge)
    sizes = Sizes(0.65 * fine, edge, OFF_SPACE * fine, OFF_DESIGN * min(cell, edge))
    remesher = Remesher(design_space, sizes, outline, offset, volume)
    return remesher(part), remesher, notes


def _imprinted(design_space: DesignSpace, cutter: Cutter, marks: Sequence[BoundaryTag]) -> TaggedMesh:
    for mark in marks:
        mark.imprint(cutter)
    return label(design_space, cutter.points, cutter.rows, marks)


def _remeshed(part: TaggedMesh, sizes: Sizes, normals: Array) -> TaggedMesh:
    seconds = 120 + len(part.cells) / 1000 + part.volume / sizes.longest ** part.points.shape[1] / 100

    def attempt(factor: float, switches: dict[str, int]) -> TaggedMesh:
        arguments = (
            part,
            replace(sizes, longest=factor * sizes.longest, off_design=factor * sizes.off_design),
            normals,
            switches,
        )
        return child.call(f"{mmg.__name__}:remesh", *arguments, seconds=seconds, doing="remeshing the part")

    for factor, switches in ATTEMPTS[:-1]:
        with suppress(child.KernelFailure):
            return attempt(factor, switches)
    return attempt(*ATTEMPTS[-1])


def pieces_of(cells: Indices) -> Indices:
    """For each point, the number of its piece."""
    return simplices.components(cells.max() + 1, np.repeat(cells[:, 0], cells.shape[1] - 1), cells[:, 1:].ravel())


def in_pieces(count: int, design_space: DesignSpace) -> list[Note]:
    """A part may have as many as its design space has."""
    assert design_space.cells is not None
    if count <= len(np.unique(pieces_of(design_space.cells)[design_space.cells[:, 0]])):
        return []
    return [Note.failure(f"The part is {count} separate pieces. Join them with problem.solid, or allow more volume.")]


def _without_crumbs(
    part: TaggedMesh, design_space: DesignSpace, marks: Sequence[BoundaryTag], roles: Roles
) -> tuple[TaggedMesh, list[Note]]:
    piece_of = pieces_of(part.cells)
    if not piece_of.any():
        return part, []
    shares = np.bincount(piece_of[part.cells[:, 0]], simplices.volumes(part.points[part.cells])) / part.volume

    def touching(chosen: Sequence[int]) -> Mask:
        touched = np.zeros(len(shares), dtype=bool)
        for mark in chosen:
            if not marks[mark].choice.is_thin:
                touched[piece_of[marks[mark].choice.holds(part.points)]] = True
            elif (rows := part.marked(mark)) is not None:
                touched[piece_of[rows]] = True
        return touched

    wanted = touching(roles.loaded) | (shares > CRUMB)
    for choice in roles.kept:
        wanted[piece_of[choice.holds(part.points)]] = True
    # What no support holds cannot carry anything, even if it is loaded.
    kept = wanted & touching(roles.held) if roles.held else wanted
    kept[shares.argmax()] = True
    notes = Notes()
    if not kept.all():
        count, share = np.count_nonzero(~kept), shares[~kept].sum()
        pieces, verb = ("piece", "was") if count == 1 else ("pieces", "were")
        text = f"{count} loose {pieces}, with {share:.2%} of the volume, {verb} left out."
        serious = (wanted & ~kept).any() or share > CRUMB
        cause = " One of them is loaded, but not joined to any support." * bool((touching(roles.loaded) & ~kept).any())
        mend = "Check that the design space is one body; then run longer, or use more volume or smaller cells."
        notes.add(Note.failure(f"{text}{cause} {mend}") if serious else Note(text))
    notes += in_pieces(int(kept.sum()), design_space) if kept.sum() > 1 else []
    return part.only(kept[piece_of[part.cells[:, 0]]]), notes
