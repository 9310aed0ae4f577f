"""What is verified or exported: a design's part, a study's whole room, or another part under its loads."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from lgf_fem.core.errors import Doubt, InputError, within
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry import grid as grids
from lgf_fem.geometry import simplices, sources
from lgf_fem.geometry.carving import fitting, shaping
from lgf_fem.geometry.carving.carve import Mark, label
from lgf_fem.geometry.carving.growth import Grower, Growth
from lgf_fem.geometry.carving.labelled import FREE, Labelled
from lgf_fem.geometry.carving.outline import Density
from lgf_fem.geometry.census import Census
from lgf_fem.geometry.cutting import Cutter
from lgf_fem.geometry.grid import Grid, Midside, Source
from lgf_fem.geometry.quadratic import elevate
from lgf_fem.geometry.room import Room, size_for
from lgf_fem.geometry.room.meshed import mesh_room
from lgf_fem.geometry.settings import MeshSettings
from lgf_fem.geometry.slack import extents
from lgf_fem.problems import mesh_file
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.problems.topology.verification import places
from lgf_fem.problems.topology.verification.places import Use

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
    # For each of the study's constraints on volume, by its index: the volume of its region in the whole room.
    region_volumes: dict[int, float]
    # For each of those on stress: the grid's points that it holds for.
    limited_points: dict[int, Mask]
    # The points of the design's own surface.
    designed: Indices = field(default_factory=lambda: np.zeros(0, dtype=int))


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
    midside: Midside | None = None
    growth_steps: int = 0

    @property
    def has_own_surface(self) -> bool:
        return bool(np.any(self.part.face_of == FREE))

    def grower(self, settings: Topology) -> Grower:
        choose = places.chooser(self.room)
        regions = [choose(place, "problem.void", self.room.dimension) for place in settings.void or []]
        return Grower(self.part, self.room, self.cell, self.marks, regions)

    def grown(self, growth: Growth) -> "Carved":
        # The growth has kept its nodes out of the void, but its facets can cut a corner of that. A finer mesh has
        # nodes there, and would get a pit if they were held back.
        part = Grower(self.part, self.room, self.cell, self.marks, void=[]).again(growth)
        farthest = np.linalg.norm(growth.shifts, axis=1).max()
        note = (
            f"Where its stress was too high, the part has grown beyond the design by up to {farthest:.2g}. "
            f"That adds {part.volume / self.part.volume - 1:.1%} to its volume."
        )
        return replace(self, part=part, notes=[*self.notes, note], growth_steps=growth.steps)

    def specimen(self, settings: Topology, study_room: Room | None = None) -> Specimen:
        """`study_room` is given if the part was not made from it."""
        part, room = self.part, self.room
        try:
            regrouped, groups, notes = places.as_groups(settings, part, self.uses, self.marks)
        except InputError as error:
            mend = (
                "It must lie on the study's faces."
                if study_room
                else "Keep some with problem.solid, or use projection."
            )
            causes: list[str] = [note for note in self.notes if isinstance(note, Doubt)]
            raise InputError(" ".join([str(error), *(causes or [mend])])) from None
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
        return Specimen(
            grid,
            regrouped,
            part.points,
            part.cells,
            room,
            region_volumes(settings, study_room or room),
            places.limited_points(settings, study_room or room, grid.points, self.cell),
            np.unique(part.facets.rows[part.face_of == FREE]),
        )


def region_volumes(settings: Topology, room: Room) -> dict[int, float]:
    """For each constraint on volume, by its index: the volume of its region in the room, by a seeded sample."""
    volumes, choose = {}, places.chooser(room)
    for index, constraint in enumerate(settings.constraints):
        if constraint.max_volume_fraction is not None:
            assert room.cells is not None and constraint.where is not None
            key, points = (
                f"problem.constraints[{index}].where",
                simplices.spread_over(room.points[room.cells], 400_000)[1],
            )
            inside = np.any([choose(place, key, room.dimension).holds(points) for place in constraint.where], axis=0)
            if not inside.any():
                raise InputError(f"{key}: the region holds nothing of the room.")
            volumes[index] = float(inside.mean() * room.volume)
    return volumes


def carve_design(
    settings: Topology | None,
    room: Room,
    density: Density,
    level: float | None,
    rounds: int,
    edge: float | None = None,
    scale: float = 1.0,
) -> Carved:
    """Without `settings`, nothing is known of where it is held or loaded."""
    uses = places.uses_of(settings) if settings else []
    marks = places.marks_of(uses, room, density.cell)
    held = [number for number, use in enumerate(uses) if use.table in ("supports", "springs")]
    loaded = [
        number for number, use in enumerate(uses) if use.table in ("loads", "masses", "output") and use.need != "cells"
    ]
    choose, solid = places.chooser(room), (settings and settings.solid) or []
    kept = [choose(place, "problem.solid", room.dimension) for place in solid]
    roles = shaping.Roles(held, loaded, kept)
    part, notes = shaping.designed_part(room, density, marks, roles, level, rounds, edge, scale)
    return Carved(part, room, uses, marks, notes, density.cell)


def whole_part(mesh: MeshSettings, settings: Topology, other: Path | None, size: float | None) -> Specimen:
    """The study's room as a solid, or the part in the file `other`."""
    settings, notes = mesh_file.settled(mesh, settings)
    specimen = _whole_part(mesh, settings, other, size)
    specimen.grid.source.notes += [note for note in notes if note not in specimen.grid.source.notes]
    return specimen


def _whole_part(mesh: MeshSettings, settings: Topology, other: Path | None, size: float | None) -> Specimen:
    if other is None and not mesh.is_solid and size is None and (own := _own_mesh(mesh, settings)) is not None:
        return own
    cell = mesh.voxel_size or mesh.cell_size or (mesh.box and mesh.cells and max(np.divide(mesh.box, mesh.cells)))
    study_room = None if other is None else sources.room_of(mesh, fill=bool(settings.constraints))
    if other is not None:
        # An STL has no unit, and one of ours is in the study's.
        scale = None if other.suffix.lower() == ".stl" else mesh.scale
        mesh = MeshSettings.model_construct(file=str(other), scale=scale)
    key, uses = "mesh.file" if other is None else "--part", places.uses_of(settings)
    room = sources.room_of(mesh, key=key)
    if study_room is not None:
        _require_same_place(room, study_room)
    size = size or mesh.cell_size or size_for(room.volume, ROOM_CUBES[room.dimension], room.dimension)
    if room.dimension == 3 and mesh.is_cad:
        with within(key):
            meshed = sources.meshed_solid(mesh.model_copy(update={"cell_size": size}), order=2)
        assert meshed.room is not None
        marks = places.marks_of(uses, study_room or meshed.room, size / 2, meshed.room)
        if _already_conforms(meshed.points, meshed.cells, marks):
            points, cells, midside = sources.compacted(meshed)
            return Carved(
                label(meshed.room, points, cells, marks), meshed.room, uses, marks, [], cell or size, midside
            ).specimen(settings, study_room)
    room = sources.room_of(mesh, fill=True, size=size / 3, key=key)
    marks = places.marks_of(uses, study_room or room, size / 2, room)
    part, notes = shaping.whole_room(room, marks, size, size / 150)
    doubts: list[str] = [Doubt(f"{note} Stress in tight fillets can be a tenth off, or more.") for note in notes]
    return Carved(part, room, uses, marks, doubts, cell or size).specimen(settings, study_room)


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


def _own_mesh(mesh: MeshSettings, settings: Topology) -> Specimen | None:
    if mesh.box is not None and mesh.cells is not None:
        if Census.of_box(mesh.cells, mesh.simplices).nodes > MOST_NODES.get(len(mesh.box), 0):
            return None
        grid = grids.box(mesh.box, mesh.cells, mesh.simplices)
    else:
        with within("mesh.file"):
            grid = sources.read_mesh(mesh)
        if len(grid.points) > MOST_NODES.get(grid.points.shape[1], 0):
            return None
    room = replace(mesh_room(grid), scale=mesh.scale or 1.0)
    curved = room if grid.midside is None else mesh_room(grid, curved=True)
    assert curved.cells is not None
    cell, grid = float(np.median(extents(grid.points, grid.cells).max(axis=1))), elevate(grid)
    limited = places.limited_points(settings, room, grid.points, cell)
    return Specimen(grid, settings, curved.points, curved.cells, room, {}, limited)
