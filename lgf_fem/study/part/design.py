"""The design of a finished run, with the study and the design space that it was made in."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lgf_fem.core.errors import InputError, within
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry import simplices
from lgf_fem.geometry.body_fitted.growth import Growth
from lgf_fem.geometry.body_fitted.level_set import Density
from lgf_fem.geometry.design_space import DesignSpace
from lgf_fem.geometry.design_space.of_mesh import design_space_of_mesh
from lgf_fem.geometry.frame import Frame
from lgf_fem.geometry.serial_mesh import SHAPES, MeshSource, SerialMesh, reorder
from lgf_fem.geometry.settings import MeshSettings
from lgf_fem.geometry.simplex_split import cut
from lgf_fem.geometry.surface import Surface, level_surface, mirrored
from lgf_fem.geometry.voxel_surface import grid_surface, mirrored_grid
from lgf_fem.io import sources
from lgf_fem.problems.density.projection import softened
from lgf_fem.problems.density.settings import DesignSettings
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.results import checkpoint, growth, migration, stored
from lgf_fem.results.inventory import Inventory
from lgf_fem.results.voxels import VoxelResult
from lgf_fem.solid.body_fitted import SolidMesh, mesh_design
from lgf_fem.solid.surface import closed_surface
from lgf_fem.study.config.identity import files_by_key, identity, pinned, spell_file
from lgf_fem.study.config.reading import Change, read_study
from lgf_fem.study.config.settings import Study

ROUNDS = 20
# At this sharpness a boundary is spread over about two cells.
SOFT = 4.0
# Up to so many voxels, members of one voxel are usual, and the design is cut on a finer lattice that can hold them.
MAX_COARSE_VOXELS = 20_000
_NO_PART = "only a topology study has a part to export or verify."


def surface_of(
    points: Array, cells: Indices, design_space: DesignSpace, settings: DesignSettings, *, mirror: bool = True
) -> Surface:
    planes = [plane.among(design_space.frame.axes) for plane in settings.symmetry if mirror]
    return closed_surface(points, cells, design_space.frame, planes, settings.thickness, design_space.slack)


def topology_of(study: Study, source: Path) -> Topology:
    if not isinstance(study.problem, Topology):
        raise InputError(f"{source}: {_NO_PART}")
    return study.problem


def is_verifiable(study: Study) -> bool:
    """Whether it has a design that can be analysed without the void."""
    return isinstance(study.problem, Topology) and all(load.source is None for load in study.problem.loads)


def require_verifiable(study: Study, source: Path) -> None:
    topology_of(study, source)
    if not is_verifiable(study):
        raise InputError(
            f"{source}: a source heats the void too, which conducts a little, so the part alone is another problem "
            "than the study's. Only heat and flux can be verified."
        )


def _recorded(run: stored.Run, resolved: Study) -> tuple[dict[str, Any], dict[str, Any]]:
    """The run's settings and its defaults, by dotted key, as far as they are known."""
    with suppress(InputError, OSError):
        if saved := checkpoint.load(run.folder):
            return saved.settings, saved.defaults
    return {}, migration.defaults_of_results(run.summary["format"], identity(resolved))


def _find_files(study: Study, folder: Path, known: dict[str, Any]) -> tuple[list[Change], list[Path]]:
    """Where the study's files are now, by their keys: in their places, or near the results. And those that are not."""
    places: list[Change] = []
    missing, near = [], (folder.resolve(), *folder.resolve().parents[:2], Path.cwd())
    for key, file in files_by_key(study).items():
        candidates = [file, *(place / file.name for place in near)] if key in known else [file]
        same = [path for path in candidates if path.is_file() and known.get(key) in (None, spell_file(path))]
        places += [(key, str(path)) for path in same[:1]]
        missing += [] if same else [file]
    return places, missing


class Design:
    def __init__(self, folder: Path, changes: Sequence[Change] = ()) -> None:
        """`changes` may give it other loads, supports or another material."""
        if fixed := [key for key, _ in changes if key.startswith("mesh")]:
            raise InputError(f"--set {fixed[0]}: a design keeps the mesh that it was made on.")
        if Inventory.of(folder).kind == "verification":
            raise InputError(f"{folder}: this holds a verification, and no design. Its surface is part.stl.")
        self.folder, self.run = folder, stored.load(folder)
        resolved = read_study(folder / stored.RESOLVED, to_run=False)
        known, defaults = _recorded(self.run, resolved)
        places, self.missing = _find_files(resolved, folder, known)
        self.study = pinned(read_study(folder / stored.RESOLVED, [*places, *changes], to_run=False), defaults)
        if not isinstance(self.study.problem, DesignSettings):
            raise InputError(f"{folder}: {_NO_PART}")
        # The physics, which a design from a user's own model does not have here.
        self.topology = self.study.problem if isinstance(self.study.problem, Topology) else None
        self.settings, self.voxels = self.study.problem, VoxelResult.in_folder(folder)
        # An export that verifies its part first cuts it once.
        self._parts: dict[tuple[float | None, int, float | None], SolidMesh] = {}

    @property
    def mesh(self) -> MeshSettings | None:
        """The study's, if it has one, and all of its files are still as they were."""
        return None if self.missing or self.topology is None else self.study.mesh

    @property
    def lost(self) -> str:
        return (
            f"{self.missing[0]} is gone, or has changed since the run. Put the file that the run used into "
            f"{self.folder}, or back in its place."
        )

    def analysable(self) -> Topology:
        """The study's physics, if that can be applied to the part."""
        if self.topology is None:
            raise InputError(
                f"{self.folder}: the loads and supports of this design are in the script that called lgf.design. "
                "Export its surface, and analyse that."
            )
        if self.mesh is None:
            raise InputError(f"{self.folder}: {self.lost}")
        require_verifiable(self.study, self.folder)
        return self.topology

    @cached_property
    def _grid(self) -> SerialMesh:
        """The result's own cells."""
        mesh, block = self.run.mesh, self.run.mesh.cells[0]
        corners, frame = stored.corners_of(block), Frame.around(mesh.points, block.dim)
        shape = next(name for name, facts in SHAPES.items() if facts == (block.dim, corners.shape[1]))
        x, y, z = frame.origin
        points, cells = simplices.compact(mesh.points[:, frame.axes], reorder(shape, corners.astype(np.int64)))
        return SerialMesh(shape, points, cells, source=MeshSource(axes=frame.axes, origin=(x, y, z)))

    @cached_property
    def density(self) -> Density:
        beta, rules = self.settings.projection, self.settings.manufacturing
        is_projected = beta > SOFT
        if self.voxels is not None:
            values, fill = self.voxels.field("density"), self.voxels.fill()
            # Rules that reshape leave steps in the field.
            is_smooth = self.settings.is_gradual and not rules.reshapes and is_projected
            if is_smooth or not is_projected or np.count_nonzero(fill) > MAX_COARSE_VOXELS:
                smooth = softened(values, beta, SOFT) if is_smooth else None
                density = Density.of_voxels(values, fill, self.voxels.lattice, smooth)
                return density.cut_at_half() if is_projected else density
        grid, fields = self._grid, self.run.mesh.cell_data
        pieces = cut(grid.shape, reorder(grid.shape, grid.cells), grid.points)
        volumes = np.bincount(pieces.parents, simplices.sizes(np.r_[grid.points, pieces.centres][pieces.simplices]))
        density = Density.of_cells(grid.points[grid.cells], fields["density"][0], volumes, is_projected=is_projected)
        return replace(density, own_volumes=volumes * fields["fill"][0]) if "fill" in fields else density

    def growth(self) -> Growth | None:
        return growth.load(self.folder, len(self.density.lattice.counts))

    def carved(self, level: float | None = None, rounds: int = ROUNDS, edge: float | None = None) -> SolidMesh:
        """With what the part has grown since."""
        stored_growth = self.growth()
        carved = self.ungrown(level, rounds, edge)
        return carved if stored_growth is None else carved.grown(stored_growth)

    def ungrown(self, level: float | None = None, rounds: int = ROUNDS, edge: float | None = None) -> SolidMesh:
        """If the mesh file is lost, the result's cells stand for the design space."""
        if (level, rounds, edge) not in self._parts:
            with within(self.folder):
                if self.mesh is None:
                    settings, design_space = None, design_space_of_mesh(self._grid)
                else:
                    size = None if self.voxels is not None else min(self.density.cell, self._size / 60)
                    settings, design_space = self.topology, sources.design_space_of(self.mesh, fill=True, size=size)
                self._parts[level, rounds, edge] = mesh_design(
                    settings, design_space, self.density, level, rounds, edge
                )
        return self._parts[level, rounds, edge]

    @property
    def _size(self) -> float:
        return float(np.ptp(self._grid.points, axis=0).max())

    def rough_surface(self, level: float | None, rounds: int, *, mirror: bool) -> Surface:
        """Cut from the cells as they are. It needs no remeshing, and follows the design space only as the cells do."""
        planes = self.run.study["problem"].get("symmetry", []) if mirror else []
        with within(self.folder):
            if self.voxels is not None:
                return grid_surface(
                    *mirrored_grid(self.voxels.material(), self.voxels.lattice, planes), level
                ).smoothed(rounds)
            mesh, block = self.run.mesh, self.run.mesh.cells[0]
            points, cells = simplices.compact(mesh.points, stored.corners_of(block))
            whole = mirrored(points, cells, mesh.cell_data["density"][0], planes)
            return level_surface(*whole, block.dim, self.settings.thickness, level).smoothed(rounds)
