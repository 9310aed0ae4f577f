"""What is verified or exported: a design's part, a study's whole room, or another part under its loads."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lgf_fem.core.errors import BrokenPart, Doubt, InputError, within
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry import serial_mesh as grids
from lgf_fem.geometry.body_fitted import fitting, remeshing
from lgf_fem.geometry.body_fitted.cut import Mark, label
from lgf_fem.geometry.body_fitted.level_set import Density
from lgf_fem.geometry.body_fitted.tagged_mesh import FREE, Labelled
from lgf_fem.geometry.cutting import Cutter
from lgf_fem.geometry.design_space import Room, size_for
from lgf_fem.geometry.design_space.of_mesh import mesh_room
from lgf_fem.geometry.mesh_counts import Census
from lgf_fem.geometry.quadratic import elevate
from lgf_fem.geometry.serial_mesh import Grid, Midside, Source
from lgf_fem.geometry.settings import MeshSettings
from lgf_fem.geometry.slack import extents
from lgf_fem.io import sources
from lgf_fem.physics import mesh_file
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.solid import regions
from lgf_fem.solid.growth.surface import Grower, Growth
from lgf_fem.solid.regions import Use
from lgf_fem.solid.singularities import Singularities, singular_places

# Without a size, a whole room is meshed as if it were this many cubes or squares, by dimension.
ROOM_CUBES = {2: 4_000, 3: 5_000}
# A study's own mesh is used as it is, up to this many nodes at first order.
MOST_NODES = {2: 250_000, 3: 40_000}


@dataclass(frozen=True)
class Specimen:
    """A second-order grid, and the study with regions that hold on it."""

    grid: Grid
    settings: Topology
    # Its corners' simplices, for the exported surface; and the room that it was made from.
    points: Array
    cells: Indices
    room: Room
    # For each of the study's constraints on volume, by its index: the share of its region that the part fills.
    volume_shares: dict[int, float]
    # For each of those on stress: the grid's points that it holds for.
    limited_points: dict[int, Mask]
    singularities: Singularities


@dataclass(frozen=True)
class Carved:
    """A part with its labels, before its regions are made groups."""

    part: Labelled
    room: Room
    uses: list[Use]
    marks: list[Mark]
    notes: list[str]
    # The size of the study's own cells.
    cell: float
    # What has made its cells, unless Gmsh has; and then their curved edges.
    remesher: remeshing.Remesher | None = None
    midside: Midside | None = None
    # If the part was not made from the study's room.
    study_room: Room | None = None

    @property
    def has_own_surface(self) -> bool:
        return bool(np.any(self.part.face_of == FREE))

    def grower(self, settings: Topology) -> Grower:
        choose = regions.chooser(self.room)
        void = [choose(place, "problem.void", self.room.dimension) for place in settings.void or []]
        return Grower(self.part, self.room, self.cell, self.marks, void)

    def grown(self, growth: Growth) -> "Carved":
        # The growth has kept its nodes out of the void, but its facets can cut a corner of that. A finer mesh has
        # nodes there, and would get a pit if they were held back.
        part = Grower(self.part, self.room, self.cell, self.marks, void=[]).again(growth)
        farthest = np.linalg.norm(growth.shifts, axis=1).max()
        note = (
            f"Where its stress was too high, the part has grown beyond the design by up to {farthest:.2g}. "
            f"That adds {part.volume / self.part.volume - 1:.1%} to its volume."
        )
        return replace(self, part=part, notes=[*self.notes, note])

    def refined(self, nodes: Mask, scale: float) -> "Carved":
        """With edges at these nodes that are `scale` times as long."""
        assert self.remesher is not None
        remesher = self.remesher.refining(self.part, nodes, scale)
        return replace(self, part=remesher(self.part), remesher=remesher)

    def specimen(self, settings: Topology) -> Specimen:
        part, room, study_room = self.part, self.room, self.study_room
        try:
            regrouped, groups, notes = regions.as_groups(settings, part, self.uses, self.marks)
        except InputError as error:
            mend = "It must lie on the study's faces." if study_room else "Keep some with problem.solid."
            causes: list[str] = [note for note in self.notes if isinstance(note, Doubt)]
            raise BrokenPart(" ".join([str(error), *(causes or [mend])])) from None
        for number in np.unique(part.face_of[part.face_of > 0]):
            groups.append(
                grids.Group(f"face_{number}", None, room.dimension - 1, part.facets.rows[part.face_of == number])
            )
        x, y, z = room.frame.origin
        source = Source(notes=room.notes + self.notes + notes, axes=room.frame.axes, origin=(x, y, z))
        grid = sources.simplex_grid(
            part.points, part.cells, source, self.midside or fitting.midside_on_room(part, room)
        )
        grid = elevate(replace(grid, groups=groups))
        corners = [_region(part, number, mark) for number, mark in enumerate(self.marks)]
        designed = np.unique(part.facets.rows[part.face_of == FREE])
        singular = singular_places(settings, self.uses, corners, part.points, part.cells, designed, room)
        return Specimen(
            grid,
            regrouped,
            part.points,
            part.cells,
            room,
            regions.volume_shares(settings, part.points, part.cells, study_room or room),
            regions.limited_points(settings, study_room or room, grid.points, self.cell),
            Singularities.on(grid, singular, study_room or room),
        )


def _region(part: Labelled, number: int, mark: Mark) -> Array | None:
    """The corners of what a mark holds of the part's surface; or its own, if it lies inside the material."""
    if (rows := part.marked(number)) is not None:
        return part.points[rows]
    return None if mark.piece is None or mark.piece.outer else mark.piece.corners


def carve_design(
    settings: Topology | None,
    room: Room,
    density: Density,
    level: float | None,
    rounds: int,
    edge: float | None = None,
) -> Carved:
    """Without `settings`, nothing is known of where it is held or loaded."""
    uses = regions.uses_of(settings) if settings else []
    marks = regions.marks_of(uses, room, density.cell)
    held = [number for number, use in enumerate(uses) if use.table in ("supports", "springs")]
    loaded = [
        number for number, use in enumerate(uses) if use.table in ("loads", "masses", "output") and use.need != "cells"
    ]
    choose, solid = regions.chooser(room), (settings and settings.solid) or []
    kept = [choose(place, "problem.solid", room.dimension) for place in solid]
    roles = remeshing.Roles(held, loaded, kept)
    part, remesher, notes = remeshing.designed_part(room, density, marks, roles, level, rounds, edge)
    return Carved(part, room, uses, marks, notes, density.cell, remesher)


def whole_part(mesh: MeshSettings, settings: Topology, other: Path | None, size: float | None) -> Specimen:
    """The study's room as a solid, or the part in the file `other`."""
    settings, notes = mesh_file.settled(mesh, settings)
    is_as_meshed = other is None and not mesh.is_solid and size is None
    specimen = _own_mesh(mesh, settings) if is_as_meshed else None
    specimen = specimen or _whole_part(mesh, settings, other, size, may_keep_cells=True).specimen(settings)
    specimen.grid.source.notes += [note for note in notes if note not in specimen.grid.source.notes]
    return specimen


def remeshed_part(mesh: MeshSettings, settings: Topology, other: Path | None, size: float | None) -> Carved:
    """As `whole_part`, on cells that can be refined."""
    if size is None and other is None and not mesh.is_solid and (own := _own_grid(mesh)) is not None:
        size = _cell_size(own)
    return _whole_part(mesh, settings, other, size, may_keep_cells=False)


def _whole_part(
    mesh: MeshSettings, settings: Topology, other: Path | None, size: float | None, *, may_keep_cells: bool
) -> Carved:
    cell = mesh.voxel_size or mesh.cell_size or (mesh.box and mesh.cells and max(np.divide(mesh.box, mesh.cells)))
    study_room = None if other is None else sources.room_of(mesh, fill=True)
    if other is not None:
        # An STL has no unit, and one of ours is in the study's.
        scale = None if other.suffix.lower() == ".stl" else mesh.scale
        mesh = MeshSettings.model_construct(file=str(other), scale=scale)
    key, uses = "mesh.file" if other is None else "--part", regions.uses_of(settings)
    room = sources.room_of(mesh, key=key)
    if study_room is not None:
        _require_same_place(room, study_room)
    size = size or mesh.cell_size or size_for(room.volume, ROOM_CUBES[room.dimension], room.dimension)
    if may_keep_cells and room.dimension == 3 and mesh.is_cad:
        with within(key):
            meshed = sources.meshed_solid(mesh.model_copy(update={"cell_size": size}), order=2)
        assert meshed.room is not None
        marks = regions.marks_of(uses, study_room or meshed.room, size / 2, meshed.room)
        if _already_conforms(meshed.points, meshed.cells, marks):
            points, cells, midside = sources.compacted(meshed)
            part = label(meshed.room, points, cells, marks)
            notes = _pieces(part, study_room)
            return Carved(part, meshed.room, uses, marks, notes, cell or size, None, midside, study_room)
    room = sources.room_of(mesh, fill=True, size=size / 3, key=key, smoothness=1 if may_keep_cells else 2)
    marks = regions.marks_of(uses, study_room or room, size / 2, room)
    part, remesher, notes = remeshing.whole_room(room, marks, size, size / 150)
    doubts: list[str] = [Doubt(f"{note} Stress in tight fillets can be a tenth off, or more.") for note in notes]
    return Carved(part, room, uses, marks, doubts + _pieces(part, study_room), cell or size, remesher, None, study_room)


def _pieces(part: Labelled, study_room: Room | None) -> list[str]:
    return [] if study_room is None else remeshing.in_pieces(int(remeshing.pieces_of(part.cells).max()) + 1, study_room)


def _require_same_place(part: Room, room: Room) -> None:
    if part.dimension != room.dimension:
        raise InputError(f"--part: this part is {part.dimension}D, and the study is {room.dimension}D.")
    overlap = np.minimum(part.high, room.high) - np.maximum(part.low, room.low)
    if overlap.min() <= 0 or not 0.1 < part.size / room.size < 10:
        spans = [
            f"({one.frame.spell(one.low, 1e-3 * one.size)}) to ({one.frame.spell(one.high, 1e-3 * one.size)})"
            for one in (part, room)
        ]
        raise InputError(
            f"--part: this part spans {spans[0]}, and the study's room {spans[1]}. Check its unit and position."
        )


def _already_conforms(points: Array, cells: Indices, marks: list[Mark]) -> bool:
    cutter = Cutter(points, cells)
    for mark in marks:
        mark.imprint(cutter)
    return len(cutter.rows) == len(cells)


def _own_grid(mesh: MeshSettings) -> Grid | None:
    """The study's own cells, unless they are too many."""
    if mesh.box is not None and mesh.cells is not None:
        if Census.of_box(mesh.cells, mesh.simplices).nodes > MOST_NODES.get(len(mesh.box), 0):
            return None
        return grids.box(mesh.box, mesh.cells, mesh.simplices)
    with within("mesh.file"):
        grid = sources.read_mesh(mesh)
    return grid if len(grid.points) <= MOST_NODES.get(grid.points.shape[1], 0) else None


def _cell_size(grid: Grid) -> float:
    return float(np.median(extents(grid.points, grid.cells).max(axis=1)))


def _own_mesh(mesh: MeshSettings, settings: Topology) -> Specimen | None:
    if (grid := _own_grid(mesh)) is None:
        return None
    room = replace(mesh_room(grid), scale=mesh.scale or 1.0)
    curved = room if grid.midside is None else mesh_room(grid, curved=True)
    assert room.cells is not None and curved.cells is not None
    cell, grid, uses = _cell_size(grid), elevate(grid), regions.uses_of(settings)
    limited = regions.limited_points(settings, room, grid.points, cell)
    corners = [mark.piece.corners if mark.piece else None for mark in regions.marks_of(uses, room, cell)]
    singular = singular_places(settings, uses, corners, room.points, room.cells, np.zeros(0, dtype=int), room)
    shares = regions.volume_shares(settings, room.points, room.cells, room)
    return Specimen(
        grid, settings, curved.points, curved.cells, room, shares, limited, Singularities.on(grid, singular, room)
    )
