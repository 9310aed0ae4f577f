"""What is verified or exported: a design's part, a study's whole design space, or another part under its loads."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lgf_fem.core.errors import BrokenPart, InputError, within
from lgf_fem.core.notes import Note, Notes
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry import serial_mesh as grids
from lgf_fem.geometry import simplices
from lgf_fem.geometry.body_fitted import fitting, remeshing
from lgf_fem.geometry.body_fitted.cut import BoundaryTag, label
from lgf_fem.geometry.body_fitted.growth import Grower, Growth
from lgf_fem.geometry.body_fitted.level_set import Density
from lgf_fem.geometry.body_fitted.tagged_mesh import FREE, TaggedMesh
from lgf_fem.geometry.cutting import Cutter
from lgf_fem.geometry.design_space import DesignSpace, size_for
from lgf_fem.geometry.design_space.of_mesh import design_space_of_mesh
from lgf_fem.geometry.mesh_counts import MeshCounts
from lgf_fem.geometry.quadratic import elevate
from lgf_fem.geometry.serial_mesh import MeshSource, Midside, SerialMesh
from lgf_fem.geometry.settings import MeshSettings, Selector
from lgf_fem.geometry.slack import extents
from lgf_fem.io import sources
from lgf_fem.physics import mesh_file
from lgf_fem.responses.settings import Requirements
from lgf_fem.solid import regions
from lgf_fem.solid.regions import RegionUse
from lgf_fem.solid.singularities import Singularities, singular_places

# Without a size, a whole design space is meshed as if it were this many cubes or squares, by dimension.
DEFAULT_CUBES = {2: 4_000, 3: 5_000}
# A study's own mesh is used as it is, up to this many nodes at first order.
MOST_NODES = {2: 250_000, 3: 40_000}


@dataclass(frozen=True)
class AnalysisModel:
    """A second-order grid, and the study with regions that hold on it."""

    grid: SerialMesh
    settings: Requirements
    # Its corners' simplices, for the exported surface; and the design space that it was made from.
    points: Array
    cells: Indices
    design_space: DesignSpace
    singularities: Singularities
    # The study's own design space, on which its regions are defined, and the size of its cells.
    study_space: DesignSpace
    cell: float
    # Whether the part is all of that design space.
    is_whole: bool = False

    @property
    def median_edge(self) -> float:
        return float(np.median(simplices.sizes(self.points[simplices.sides_of(self.cells, 2)])))

    def filled_share(self, where: list[Selector], key: str) -> float:
        space = self.study_space
        assert space.cells is not None
        points, cells = (space.points, space.cells) if self.is_whole else (self.points, self.cells)
        return regions.filled_share(where, key, space, points, cells)

    def nodes_in(self, where: list[Selector], key: str) -> Mask:
        return regions.points_in(where, key, self.study_space, self.grid.points, self.cell)


@dataclass(frozen=True)
class SolidMesh:
    """A part with its labels, before its regions are made groups."""

    part: TaggedMesh
    design_space: DesignSpace
    uses: list[RegionUse]
    marks: list[BoundaryTag]
    notes: list[Note]
    # The size of the study's own cells.
    cell: float
    # What has made its cells, unless Gmsh has; and then their curved edges.
    remesher: remeshing.Remesher | None = None
    midside: Midside | None = None
    # If the part was not made from the study's design space.
    study_space: DesignSpace | None = None

    @property
    def has_own_surface(self) -> bool:
        return bool(np.any(self.part.face_of == FREE))

    def grower(self, settings: Requirements) -> Grower:
        choose = regions.chooser(self.design_space)
        void = [choose(place, "problem.void", self.design_space.dimension) for place in settings.void or []]
        return Grower(self.part, self.design_space, self.cell, self.marks, void)

    def grown(self, growth: Growth | None) -> "SolidMesh":
        if growth is None:
            return self
        # The growth has kept its nodes out of the void, but its facets can cut a corner of that. A finer mesh has
        # nodes there, and would get a pit if they were held back.
        part = Grower(self.part, self.design_space, self.cell, self.marks, void=[]).again(growth)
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

    def analysis_model(self, settings: Requirements) -> AnalysisModel:
        part, design_space, study_space = self.part, self.design_space, self.study_space
        try:
            regrouped, groups, notes = regions.as_groups(settings, part, self.uses, self.marks)
        except InputError as error:
            mend = "It must lie on the study's faces." if study_space else "Keep some with problem.solid."
            causes = [note.text for note in self.notes if note.is_warning]
            raise BrokenPart(" ".join([str(error), *(causes or [mend])])) from None
        for number in np.unique(part.face_of[part.face_of > 0]):
            groups.append(
                grids.Group(
                    f"face_{number}", None, design_space.dimension - 1, part.facets.rows[part.face_of == number]
                )
            )
        x, y, z = design_space.frame.origin
        source = MeshSource(
            notes=Notes(design_space.notes + self.notes + notes), axes=design_space.frame.axes, origin=(x, y, z)
        )
        grid = sources.simplex_grid(
            part.points, part.cells, source, self.midside or fitting.midside_on_design_space(part, design_space)
        )
        grid = elevate(replace(grid, groups=groups))
        corners = [_region(part, number, mark) for number, mark in enumerate(self.marks)]
        designed = np.unique(part.facets.rows[part.face_of == FREE])
        singular = singular_places(settings, self.uses, corners, part.points, part.cells, designed, design_space)
        own_space = study_space or design_space
        singularities = Singularities.on(grid, singular, own_space)
        return AnalysisModel(
            grid, regrouped, part.points, part.cells, design_space, singularities, own_space, self.cell
        )


def _region(part: TaggedMesh, number: int, mark: BoundaryTag) -> Array | None:
    """The corners of what a mark holds of the part's surface; or its own, if it lies inside the material."""
    if (rows := part.marked(number)) is not None:
        return part.points[rows]
    return None if mark.piece is None or mark.piece.outer else mark.piece.corners


def mesh_design(
    settings: Requirements | None,
    design_space: DesignSpace,
    density: Density,
    level: float | None,
    rounds: int,
    edge: float | None = None,
) -> SolidMesh:
    """Without `settings`, nothing is known of where it is held or loaded."""
    uses = regions.uses_of(settings) if settings else []
    marks = regions.marks_of(uses, design_space, density.cell)
    held = [number for number, use in enumerate(uses) if use.table in ("supports", "springs")]
    loaded = [
        number for number, use in enumerate(uses) if use.table in ("loads", "masses", "output") and use.need != "cells"
    ]
    choose, solid = regions.chooser(design_space), (settings and settings.solid) or []
    kept = [choose(place, "problem.solid", design_space.dimension) for place in solid]
    roles = remeshing.Roles(held, loaded, kept)
    part, remesher, notes = remeshing.designed_part(design_space, density, marks, roles, level, rounds, edge)
    return SolidMesh(part, design_space, uses, marks, notes, density.cell, remesher)


def whole_part(mesh: MeshSettings, settings: Requirements, other: Path | None, size: float | None) -> AnalysisModel:
    """The study's design space as a solid, or the part in the file `other`."""
    settings, notes = mesh_file.settled(mesh, settings)
    is_as_meshed = other is None and not mesh.is_solid and size is None
    analysis_model = _own_mesh(mesh, settings) if is_as_meshed else None
    analysis_model = analysis_model or _whole_part(mesh, settings, other, size, may_keep_cells=True).analysis_model(
        settings
    )
    analysis_model.grid.source.notes.add(*notes)
    return analysis_model


def remeshed_part(mesh: MeshSettings, settings: Requirements, other: Path | None, size: float | None) -> SolidMesh:
    """As `whole_part`, on cells that can be refined."""
    if size is None and other is None and not mesh.is_solid and (own := _own_grid(mesh)) is not None:
        size = _cell_size(own)
    return _whole_part(mesh, settings, other, size, may_keep_cells=False)


def _whole_part(
    mesh: MeshSettings, settings: Requirements, other: Path | None, size: float | None, *, may_keep_cells: bool
) -> SolidMesh:
    cell = mesh.voxel_size or mesh.cell_size or (mesh.box and mesh.cells and max(np.divide(mesh.box, mesh.cells)))
    study_space = None if other is None else sources.design_space_of(mesh, fill=True)
    if other is not None:
        # An STL has no unit, and one of ours is in the study's.
        scale = None if other.suffix.lower() == ".stl" else mesh.scale
        mesh = MeshSettings.model_construct(file=str(other), scale=scale)
    key, uses = "mesh.file" if other is None else "--part", regions.uses_of(settings)
    design_space = sources.design_space_of(mesh, key=key)
    if study_space is not None:
        _require_same_place(design_space, study_space)
    size = (
        size
        or mesh.cell_size
        or size_for(design_space.volume, DEFAULT_CUBES[design_space.dimension], design_space.dimension)
    )
    if may_keep_cells and design_space.dimension == 3 and mesh.is_cad:
        with within(key):
            meshed = sources.meshed_solid(mesh.model_copy(update={"cell_size": size}), order=2)
        assert meshed.design_space is not None
        marks = regions.marks_of(uses, study_space or meshed.design_space, size / 2, meshed.design_space)
        if _already_conforms(meshed.points, meshed.cells, marks):
            points, cells, midside = sources.compacted(meshed)
            part = label(meshed.design_space, points, cells, marks)
            notes = _pieces(part, study_space)
            return SolidMesh(part, meshed.design_space, uses, marks, notes, cell or size, None, midside, study_space)
    design_space = sources.design_space_of(
        mesh, fill=True, size=size / 3, key=key, smoothness=1 if may_keep_cells else 2
    )
    marks = regions.marks_of(uses, study_space or design_space, size / 2, design_space)
    part, remesher, notes = remeshing.whole_design_space(design_space, marks, size, size / 150)
    doubts = [Note.warning(f"{note.text} Stress in tight fillets can be a tenth off, or more.") for note in notes]
    return SolidMesh(
        part, design_space, uses, marks, doubts + _pieces(part, study_space), cell or size, remesher, None, study_space
    )


def _pieces(part: TaggedMesh, study_space: DesignSpace | None) -> list[Note]:
    return (
        [] if study_space is None else remeshing.in_pieces(int(remeshing.pieces_of(part.cells).max()) + 1, study_space)
    )


def _require_same_place(part: DesignSpace, design_space: DesignSpace) -> None:
    if part.dimension != design_space.dimension:
        raise InputError(f"--part: this part is {part.dimension}D, and the study is {design_space.dimension}D.")
    overlap = np.minimum(part.high, design_space.high) - np.maximum(part.low, design_space.low)
    if overlap.min() <= 0 or not 0.1 < part.size / design_space.size < 10:
        spans = [
            f"({one.frame.spell(one.low, 1e-3 * one.size)}) to ({one.frame.spell(one.high, 1e-3 * one.size)})"
            for one in (part, design_space)
        ]
        raise InputError(
            f"--part: this part spans {spans[0]}, and the study's design space {spans[1]}. Check its unit and position."
        )


def _already_conforms(points: Array, cells: Indices, marks: list[BoundaryTag]) -> bool:
    cutter = Cutter(points, cells)
    for mark in marks:
        mark.imprint(cutter)
    return len(cutter.rows) == len(cells)


def _own_grid(mesh: MeshSettings) -> SerialMesh | None:
    """The study's own cells, unless they are too many."""
    if mesh.box is not None and mesh.cells is not None:
        if MeshCounts.of_box(mesh.cells, mesh.simplices).nodes > MOST_NODES.get(len(mesh.box), 0):
            return None
        return grids.box(mesh.box, mesh.cells, mesh.simplices)
    with within("mesh.file"):
        grid = sources.read_mesh(mesh)
    return grid if len(grid.points) <= MOST_NODES.get(grid.points.shape[1], 0) else None


def _cell_size(grid: SerialMesh) -> float:
    return float(np.median(extents(grid.points, grid.cells).max(axis=1)))


def _own_mesh(mesh: MeshSettings, settings: Requirements) -> AnalysisModel | None:
    if (grid := _own_grid(mesh)) is None:
        return None
    design_space = replace(design_space_of_mesh(grid), scale=mesh.scale or 1.0)
    curved = design_space if grid.midside is None else design_space_of_mesh(grid, curved=True)
    assert design_space.cells is not None and curved.cells is not None
    cell, grid, uses = _cell_size(grid), elevate(grid), regions.uses_of(settings)
    corners = [mark.piece.corners if mark.piece else None for mark in regions.marks_of(uses, design_space, cell)]
    singular = singular_places(
        settings, uses, corners, design_space.points, design_space.cells, np.zeros(0, dtype=int), design_space
    )
    singularities = Singularities.on(grid, singular, design_space)
    return AnalysisModel(
        grid, settings, curved.points, curved.cells, design_space, singularities, design_space, cell, is_whole=True
    )
