"""The body-fitted mesh of a part: of a design's level set, of a study's whole design space, or of another file."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from lgf_fem.core.errors import InputError, within
from lgf_fem.core.notes import Note
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry import simplices
from lgf_fem.geometry.body_fitted import fitting, remeshing
from lgf_fem.geometry.body_fitted.boundary_tags import BoundaryTag, label
from lgf_fem.geometry.body_fitted.growth import Grower, Growth
from lgf_fem.geometry.body_fitted.level_set import Density
from lgf_fem.geometry.body_fitted.tagged_mesh import TaggedMesh
from lgf_fem.geometry.cutting import Cutter, split
from lgf_fem.geometry.design_space import DesignSpace, size_for
from lgf_fem.geometry.design_space.resolved_region import ResolvedRegion
from lgf_fem.geometry.serial_mesh import Midside
from lgf_fem.geometry.settings import MeshSettings, Selector, has_unit
from lgf_fem.geometry.splines import SplineLevelSet, TrimmedLevelSet
from lgf_fem.io import sources
from lgf_fem.responses.settings import Requirements
from lgf_fem.solid import regions
from lgf_fem.solid.regions import RegionUse

# Without a size, a whole design space is meshed as if it were this many cubes or squares, by dimension.
DEFAULT_CUBES = {2: 4_000, 3: 5_000}
# Of the surface of a part that counts as designed.
MIN_FREE_FORM_SHARE = 0.25


@dataclass(frozen=True)
class Delivered:
    """The simplices whose surface is exported; its facets, and the design space's face that each lies on."""

    points: Array
    cells: Indices
    facets: Indices
    face_of: Indices


@dataclass(frozen=True)
class SolidMesh:
    """A part's first-order simplices, whose surface is tagged with the regions of its study."""

    part: TaggedMesh
    design_space: DesignSpace
    uses: list[RegionUse]
    # One for each use.
    tags: list[BoundaryTag]
    notes: list[Note]
    # The size of the study's own cells.
    cell: float
    # What has made its cells. If Gmsh has, there is none, and `midside` gives their curved edges.
    remesher: remeshing.Remesher | None = None
    midside: Midside | None = None
    # Only if the part was not made from the study's design space.
    study_space: DesignSpace | None = None

    @property
    def shape(self) -> TrimmedLevelSet | None:
        """The smooth surface that its own facets follow, if the shape stage has made it."""
        level_set = self.remesher and self.remesher.level_set
        return level_set if isinstance(level_set, TrimmedLevelSet) else None

    def curved_edges(self) -> Midside:
        return self.midside or fitting.midside(self.part, self.design_space, self.shape)

    def delivered(self) -> Delivered:
        """A shape's facets are halved, so as to follow its bends."""
        part = self.part
        if self.shape is None:
            return Delivered(part.points, part.cells, part.facets.rows, part.face_of)
        edges, middles = fitting.surface_middles(part, self.design_space, self.shape)
        cutter = Cutter(part.points, part.cells)
        order = np.argsort(-cutter.lengths(edges), kind="stable")
        cutter.split(edges[order], part.points[edges[order]].mean(axis=1))
        points = fitting.safely_moved(cutter.points, cutter.rows, np.r_[part.points, middles[order]])
        facets, origins = split(part.facets.rows, edges[order], len(part.points))
        return Delivered(points, cutter.rows, facets, part.face_of[origins])

    def grown(self, growth: Growth | None) -> "SolidMesh":
        if growth is None:
            return self
        part = Grower(self.part, self.design_space, self.cell, self.tags).again(growth)
        farthest = np.linalg.norm(growth.shifts, axis=1).max()
        note = Note(
            f"Where its stress was too high, the part has grown beyond the design by up to {farthest:.2g}. "
            f"That adds {part.volume / self.part.volume - 1:.1%} to its volume."
        )
        return replace(self, part=part, notes=[*self.notes, note])

    def refined(self, nodes: Mask, scale: float) -> "SolidMesh":
        """With edges at these nodes that are `scale` times as long."""
        assert self.remesher is not None
        remesher = self.remesher.refining(self.part, nodes, scale)
        return replace(self, part=remesher(self.part), remesher=remesher)


def _resolved(where: list[Selector] | None, key: str, design_space: DesignSpace) -> list[ResolvedRegion]:
    resolve = regions.chooser(design_space)
    return [resolve(selector, key, design_space.dimension) for selector in where or []]


def mesh_design(
    settings: Requirements | None,
    design_space: DesignSpace,
    density: Density,
    level: float | None,
    rounds: int,
    edge: float | None = None,
) -> SolidMesh:
    """Cuts along the density's level set, and remeshes. Without `settings`, no support or load is known."""
    uses, tags, roles = _tags_and_roles(settings, design_space, density.cell)
    part, remesher, notes = remeshing.designed_part(design_space, density, tags, roles, level, rounds, edge)
    return SolidMesh(part, design_space, uses, tags, notes, density.cell, remesher)


def mesh_shape(
    settings: Requirements, design_space: DesignSpace, density: Density, shape: SplineLevelSet, edge: float | None
) -> SolidMesh:
    """Cuts along the surface that the shape stage has made of this density, and remeshes."""
    uses, tags, roles = _tags_and_roles(settings, design_space, shape.grid.spacing)
    voids = regions.with_layers(settings.void or [], "problem.void", design_space, density.cell)
    trimmed = TrimmedLevelSet(shape, [one.margins for one in voids])
    part, remesher, notes = remeshing.shaped_part(design_space, trimmed, density.volume, tags, roles, edge)
    return SolidMesh(part, design_space, uses, tags, notes, density.cell, remesher)


def _tags_and_roles(
    settings: Requirements | None, design_space: DesignSpace, cell: float
) -> tuple[list[RegionUse], list[BoundaryTag], remeshing.Roles]:
    uses = regions.uses_of(settings) if settings else []
    held = [k for k, use in enumerate(uses) if use.table in ("supports", "springs")]
    loaded = [k for k, use in enumerate(uses) if use.role in ("loads", "masses", "output") and use.need != "cells"]
    kept = _resolved(settings.solid if settings else None, "problem.solid", design_space)
    return uses, regions.boundary_tags(uses, design_space, cell), remeshing.Roles(held, loaded, kept)


def mesh_whole(
    mesh: MeshSettings, settings: Requirements, other: Path | None, size: float | None, *, refinable: bool
) -> SolidMesh:
    """The study's design space, or the part in the file `other`. Gmsh's cells fit CAD best, but are not refinable."""
    cell = mesh.voxel_size or mesh.cell_size or (mesh.box and mesh.cells and max(np.divide(mesh.box, mesh.cells)))
    key, study_space = "mesh.file", None
    if other is not None:
        key, study_space = "--part", sources.design_space_of(mesh, fill=True)
        # An STL has no unit, and one of ours is in the study's.
        scale = 1 / mesh.millimetres(settings.unit_system) if has_unit(other) else mesh.scale
        scale = None if other.suffix.lower() == ".stl" else scale
        mesh = MeshSettings.model_construct(file=str(other), scale=scale)
    uses = regions.uses_of(settings)
    space = sources.design_space_of(mesh, key=key, size=study_space.size / 50 if study_space else None)
    if study_space is not None:
        _require_same_place(space, study_space)
    is_designed = other is not None and mesh.is_cad and _is_free_form(space)
    size = size or mesh.cell_size or size_for(space.volume, DEFAULT_CUBES[space.dimension], space.dimension)
    solid_mesh = partial(SolidMesh, cell=cell or size, study_space=study_space)
    if not refinable and space.dimension == 3 and mesh.is_cad:
        with within(key):
            meshed = sources.meshed_solid(mesh.model_copy(update={"cell_size": size}), order=2, is_designed=is_designed)
        assert meshed.design_space is not None
        space = meshed.design_space
        tags = regions.boundary_tags(uses, study_space or space, size / 2, space)
        if _already_conforms(meshed.points, meshed.cells, tags):
            points, cells, midside = sources.compacted(meshed)
            part = label(space, points, cells, tags)
            return solid_mesh(part, space, uses, tags, _notes_on_pieces(part, study_space), midside=midside)
    smoothness = 0.7 if is_designed else 2 if refinable else 1
    space = sources.design_space_of(mesh, fill=True, size=size / 3, key=key, smoothness=smoothness)
    tags = regions.boundary_tags(uses, study_space or space, size / 2, space)
    part, remesher, notes = remeshing.whole_design_space(space, tags, size, size / 150)
    warnings = [Note.warning(f"{note.text} Stress in tight fillets can be a tenth off, or more.") for note in notes]
    return solid_mesh(part, space, uses, tags, warnings + _notes_on_pieces(part, study_space), remesher=remesher)


def _is_free_form(space: DesignSpace) -> bool:
    """As an optimized part is. It bends all over, so the cells that a single fillet gets would be far too many."""
    is_curved = np.isin(space.face_of[space.outer], [face.number for face in space.faces if face.kind == "curved"])
    return bool(np.average(is_curved, weights=simplices.sizes(space.surface)) > MIN_FREE_FORM_SHARE)


def _notes_on_pieces(part: TaggedMesh, study_space: DesignSpace | None) -> list[Note]:
    if study_space is None:
        return []
    return remeshing.in_pieces(int(remeshing.pieces_of(part.cells).max()) + 1, study_space)


def _require_same_place(part: DesignSpace, design_space: DesignSpace) -> None:
    def span(one: DesignSpace) -> str:
        return " to ".join(f"({one.frame.spell(end, 1e-3 * one.size)})" for end in (one.low, one.high))

    if part.dimension != design_space.dimension:
        raise InputError(f"--part: this part is {part.dimension}D, and the study is {design_space.dimension}D.")
    overlap = np.minimum(part.high, design_space.high) - np.maximum(part.low, design_space.low)
    if overlap.min() <= 0 or not 0.1 < part.size / design_space.size < 10:
        spans = f"this part spans {span(part)}, and the study's design space {span(design_space)}"
        raise InputError(f"--part: {spans}. Check its unit and position.")


def _already_conforms(points: Array, cells: Indices, tags: list[BoundaryTag]) -> bool:
    """Whether the borders of the regions cut no cell."""
    cutter = Cutter(points, cells)
    for tag in tags:
        tag.imprint(cutter)
    return len(cutter.rows) == len(cells)
