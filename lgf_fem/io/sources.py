"""What the `[mesh]` table stands for: cells, voxels, or the room that they fill."""

import hashlib
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from lgf_fem.core.errors import InputError, within
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry import serial_mesh as grids
from lgf_fem.geometry import simplices
from lgf_fem.geometry.cutting import edges_of
from lgf_fem.geometry.design_space import Room, size_for
from lgf_fem.geometry.lattice import Lattice
from lgf_fem.geometry.mesh_counts import Census
from lgf_fem.geometry.serial_mesh import Grid, Source
from lgf_fem.geometry.settings import SOLID_FORMATS, MeshSettings
from lgf_fem.io.cad import Drawing, gmsh_meshing
from lgf_fem.io.cad.gmsh_meshing import Fineness, Meshed
from lgf_fem.io.text import read_bytes
from lgf_fem.runtime import child, memory

# Without a size: the voxels that a room gets, and the most that its thin walls can raise that to.
VOXELS, MOST_VOXELS = 150_000, 1_000_000
# The same for simplices, by their order, counted in cubes of their edge. A cube holds about five tetrahedra.
CUBES = {1: 12_000, 2: 2_500}
# The least that a voxel and a cube of tetrahedra take, in bytes.
VOXEL_BYTES, CUBE_BYTES = 500, 20_000
# A flat drawing's curves get so many times the usual edges. Cells that came near their length would feel each corner.
FLAT_SMOOTHNESS = 4

# Sees a mesh file as soon as it is read. It may refuse it, add to its notes, or raise the order that it calls for.
type Review = Callable[[Grid], None]


@lru_cache(maxsize=2)
def _drawing(checksum: bytes, seconds: float, path: str, kind: str) -> Drawing:
    """A file is meshed at several sizes, and translated once."""
    return child.call("lgf_fem.io.cad.reading:read", path, kind, seconds=seconds, doing="reading it")


@lru_cache(maxsize=2)
def _meshed(seconds: float, *arguments: Any) -> Meshed:
    """A check, and a sweep's cases, ask for the same again."""
    return child.call(f"{gmsh_meshing.__name__}:read", *arguments, seconds=seconds, doing="meshing it")


def _read_cad(settings: MeshSettings, fineness: Fineness, *, fill: bool = False, curved: bool = False) -> Meshed:
    """`fineness` is in the study's units here."""
    path, scale = Path(str(settings.file)), settings.scale or 1.0
    data = read_bytes(path, int(memory.available() / 30))
    fineness = replace(fineness, size=fineness.size and fineness.size / scale)
    extra_seconds, kind = 30 * len(data) // 10**6, SOLID_FORMATS[path.suffix.lower()]
    drawing = _drawing(hashlib.sha256(data).digest(), 60 + extra_seconds, str(path.absolute()), kind)
    meshed = _meshed((240 if fill else 60) + extra_seconds, drawing, fineness, fill, curved)
    room = meshed.room and meshed.room.scaled(scale)
    midside = meshed.midside and replace(meshed.midside, points=scale * meshed.midside.points)
    return Meshed(scale * meshed.size, room, scale * meshed.points, meshed.cells, midside)


def read_mesh(settings: MeshSettings, review: Review | None = None) -> Grid:
    from lgf_fem.io.meshes import read_grid

    grid = read_grid(Path(str(settings.file)), [Path(name) for name in settings.tags or []])
    grid = grid if settings.scale is None else grid.scaled(settings.scale)
    if review is not None:
        with within(settings.file):
            review(grid)
    return grid


def _solid_room(settings: MeshSettings, size: float | None, *, fill: bool = False, smoothness: int = 1) -> Room | None:
    """Its facets follow the CAD faces to a twentieth of a cell of this size. None for a flat drawing."""
    with within(settings.file):
        if settings.is_cad:
            fineness = Fineness(
                size, VOXELS, 3.0, 0.4 / smoothness, 48 * smoothness, memory.available() / VOXEL_BYTES * 10
            )
            return _read_cad(settings, fineness, fill=fill).room
        from lgf_fem.io.cad.contacts import joined
        from lgf_fem.io.cad.filling import filled
        from lgf_fem.io.cad.stl import stl_room

        room = joined(stl_room(Path(str(settings.file))).scaled(settings.scale or 1.0))
        return filled(room, 3 * (size or (room.volume / VOXELS) ** (1 / 3))) if fill else room


def room_of(
    settings: MeshSettings,
    *,
    fill: bool = False,
    size: float | None = None,
    key: str | None = "mesh.file",
    smoothness: int = 1,
) -> Room:
    """With `fill` it has cells, and follows curved faces as finely as cells of `size` need, times `smoothness`."""
    from lgf_fem.geometry.design_space.of_mesh import box_room, mesh_room

    if settings.box is not None:
        return box_room(settings.box)
    with within(key) if key else nullcontext():
        if settings.is_solid and (
            room := _solid_room(settings, size or settings.voxel_size, fill=fill, smoothness=smoothness)
        ):
            return room
        grid = _solid_grid(settings, 2, FLAT_SMOOTHNESS if fill else 1)[0] if settings.is_solid else read_mesh(settings)
        return replace(mesh_room(grid, curved=fill), scale=settings.scale or 1.0)


def other_room(scale: float, path: Path) -> Room:
    """Of a region's `inside`."""
    settings = MeshSettings.model_construct(file=str(path), scale=scale)
    if not settings.is_solid:
        raise InputError(f"{path}: give a solid, in a file that ends in one of {', '.join(SOLID_FORMATS)}.")
    if (room := _solid_room(settings, None)) is None:
        raise InputError(f"{path}: this is a flat drawing, and no solid.")
    return room


@dataclass(frozen=True)
class Voxels:
    room: Room
    lattice: Lattice
    # The share of each cell that is inside, indexed [z][y][x].
    fill: Array
    source: Source
    # The share of the surface that is on walls under two voxels thick.
    thin_share: float


def voxels_of(
    settings: MeshSettings, require_room: Callable[[Lattice, float], None], review: Review | None = None
) -> Voxels | None:
    """None for a flat drawing. `require_room` takes the lattice and about how many of its cells are present."""
    from lgf_fem.geometry.design_space import voxelising
    from lgf_fem.geometry.design_space.of_mesh import mesh_room
    from lgf_fem.geometry.design_space.walls import THIN_WALL, Widths

    size, source = settings.voxel_size, Source()
    with within("mesh.file"):
        if settings.is_solid:
            room = _solid_room(settings, size)
        else:
            grid = read_mesh(settings, review)
            source = Source(grid.source.files, grid.source.notes)
            solid = grid.points.shape[1] == 3
            room = replace(mesh_room(grid, curved=True), scale=settings.scale or 1.0) if solid else None
        if room is None:
            return None
        widths = Widths.of(room)
        if size is None:
            count = np.clip(room.volume / (0.95 * widths.resolving()) ** 3, VOXELS, MOST_VOXELS)
            source.chosen["voxel_size"] = size = size_for(room.volume, count)
            source.notes.append(f"The voxel size was chosen as {size:g}. Set mesh.voxel_size for another.")
            room = room if not settings.is_cad else _solid_room(settings, size) or room
    lattice = voxelising.lattice_around(room, size)
    with within("mesh.voxel_size"):
        if np.sort(lattice.counts)[1] < 3:
            spans = " x ".join(f"{side:.4g}" for side in room.high - room.low)
            raise InputError(
                f"{size:g} is too coarse for a part of {spans}. CAD lengths arrive in millimetres, and mesh.scale "
                "changes any file's."
            )
        require_room(lattice, room.volume / np.prod(lattice.spacing))
    source.notes += room.notes + widths.doubts(size)
    thin_share = float(np.mean(widths.walls < 0.999 * THIN_WALL * size))
    return Voxels(room.without_cells(), lattice, voxelising.fill(room.surface, lattice), source, thin_share)


def meshed_solid(settings: MeshSettings, order: int, smoothness: int = 1) -> Meshed:
    """A CAD or STL file's simplices, with midside nodes for this order; and the room with just their facets."""
    most = memory.available() / CUBE_BYTES
    if not settings.is_cad:
        return _mesh_stl(settings, order, most)
    with within(settings.file):
        shortest = (0.1 if order == 2 else 0.2) / smoothness
        fineness = Fineness(settings.cell_size, CUBES[order], 1.0, shortest, 20 * smoothness, most, graded=True)
        return _read_cad(settings, fineness, fill=True, curved=order == 2)


def _solid_grid(settings: MeshSettings, order: int, smoothness: int = 1) -> tuple[Grid, Room | None]:
    from lgf_fem.io.meshes.plane import flatten

    meshed = meshed_solid(settings, order, smoothness)
    source = Source(notes=meshed.room.notes[:] if meshed.room else [], names_on_room=True)
    if settings.cell_size is None:
        source.chosen["cell_size"] = meshed.size
        source.notes.append(f"The cell size was chosen as {meshed.size:g}. Set mesh.cell_size for another.")
    points, cells, midside = compacted(meshed)
    points = flatten(points, cells.shape[1] - 1, 1e-16, source)
    midside = midside and replace(midside, points=midside.points[:, source.axes])
    return simplex_grid(points, cells, source, midside), meshed.room


def _mesh_stl(settings: MeshSettings, order: int, most: float) -> Meshed:
    from lgf_fem.geometry.body_fitted import fitting, remeshing

    room = _solid_room(settings, None)
    assert room is not None
    size = settings.cell_size or size_for(room.volume, CUBES[order])
    if room.volume > most * size**3:
        raise InputError(
            f"a cell_size of {size:g} makes too many cells for the memory: the part is {room.size:.4g} long."
        )
    room = _solid_room(settings, size / 2, fill=True) or room
    with within(settings.file):
        part, _, notes = remeshing.whole_room(room, [], size, size / 25)
    first, outer = len(room.points), np.ones(len(part.face_of), dtype=bool)
    # The bodies keep their own hulls, and so the room its points.
    points = np.r_[room.points, part.points]
    facets = first + part.facets.rows
    own = replace(room, points=points, facets=facets, face_of=part.face_of, outer=outer, notes=room.notes + notes)
    return Meshed(size, own, part.points, part.cells, fitting.midside_on_room(part, room) if order == 2 else None)


def compacted(meshed: Meshed) -> tuple[Array, Indices, grids.Midside | None]:
    """Without the points that no cell uses."""
    points, cells = simplices.compact(meshed.points, meshed.cells)
    if (midside := meshed.midside) is not None:
        # Keys follow the numbers of the nodes, whose order stays.
        old, new, order = grids.fingerprints(edges_of(meshed.cells)), edges_of(cells), np.argsort(midside.keys)
        known = np.isin(old, midside.keys)
        middles = midside.points[order[np.searchsorted(midside.keys[order], old[known])]]
        midside = grids.Midside(grids.fingerprints(new[known]), middles)
    return points, simplices.oriented(points, cells) if cells.shape[1] == 4 else cells, midside


def simplex_grid(points: Array, cells: Indices, source: Source, midside: grids.Midside | None) -> Grid:
    bodies = simplices.components(len(cells), *simplices.neighbours(cells)[:2])
    shape = "triangle" if cells.shape[1] == 3 else "tetrahedron"
    return Grid(shape, points, cells, [], bodies if bodies.any() else None, source, midside)


def cells_of(
    settings: MeshSettings, most_order: int, require_room: Callable[[Census], None], review: Review | None = None
) -> tuple[Grid, Callable[[], Room]]:
    """The grid, with all nodes of its order; and a way to its room."""
    from lgf_fem.geometry.quadratic import elevate

    order, room = settings.order, None
    if settings.box is not None and settings.cells is not None:
        with within("mesh.cells"):
            require_room(Census.of_box(settings.cells, settings.simplices, order or 1))
        grid = grids.box(settings.box, settings.cells, settings.simplices)
    else:
        with within("mesh.file"):
            grid, room = _solid_grid(settings, order or 1) if settings.is_solid else (read_mesh(settings, review), None)
            if order is None and min(grid.source.order, most_order) == 2:
                grid.source.chosen["order"] = order = 2
                grid.source.notes.append("The file's elements call for second order, which is used.")
            require_room(Census.of(grid, order or 1))
    if settings.is_solid and room is None:
        from lgf_fem.geometry.design_space.of_mesh import mesh_room

        room = mesh_room(replace(grid, midside=None))
    return elevate(grid) if order == 2 else grid, partial(room_of, settings) if room is None else room.without_cells
