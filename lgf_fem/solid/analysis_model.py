"""The analysis model of a part: its mesh at second order, and its study with regions that hold on that mesh."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lgf_fem.core.errors import BrokenPart, InputError, within
from lgf_fem.core.notes import Notes
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry import simplices
from lgf_fem.geometry.body_fitted.boundary_tags import BoundaryTag
from lgf_fem.geometry.body_fitted.tagged_mesh import FREE, TaggedMesh
from lgf_fem.geometry.design_space import DesignSpace
from lgf_fem.geometry.design_space.of_mesh import design_space_of_mesh
from lgf_fem.geometry.mesh_counts import MeshCounts
from lgf_fem.geometry.quadratic import elevate
from lgf_fem.geometry.serial_mesh import SHAPES, Group, MeshSource, SerialMesh, box
from lgf_fem.geometry.settings import MeshSettings, Selector
from lgf_fem.geometry.tolerances import extents
from lgf_fem.io import sources
from lgf_fem.physics import mesh_file
from lgf_fem.responses.settings import Requirements
from lgf_fem.solid import regions
from lgf_fem.solid.body_fitted import SolidMesh, mesh_whole
from lgf_fem.solid.singularities import Singularities, singular_places

# A study's own mesh is used as it is, up to this many nodes at first order, by dimension.
MAX_OWN_NODES = {2: 250_000, 3: 40_000}


@dataclass(frozen=True)
class AnalysisModel:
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

    @classmethod
    def of(cls, solid: SolidMesh, settings: Requirements) -> "AnalysisModel":
        part, space = solid.part, solid.design_space
        try:
            regrouped, groups, notes = regions.as_groups(settings, part, solid.uses, solid.tags)
        except InputError as error:
            advice = "It must lie on the study's faces." if solid.study_space else "Keep some with problem.solid."
            causes = [note.text for note in solid.notes if note.is_warning]
            raise BrokenPart(" ".join([str(error), *(causes or [advice])])) from None
        for number in np.unique(part.face_of[part.face_of > 0]):
            groups.append(Group(f"face_{number}", None, space.dimension - 1, part.facets.rows[part.face_of == number]))
        x, y, z = space.frame.origin
        source = MeshSource(notes=Notes(space.notes + solid.notes + notes), axes=space.frame.axes, origin=(x, y, z))
        midside = solid.curved_edges()
        grid = elevate(replace(sources.simplex_grid(part.points, part.cells, source, midside), groups=groups))
        corners = [(use, _corners(part, number, solid.tags[number])) for number, use in enumerate(solid.uses)]
        designed = np.unique(part.facets.rows[part.face_of == FREE])
        singular = singular_places(settings, corners, part.points, part.cells, designed, space)
        study_space = solid.study_space or space
        singularities = Singularities.on(grid, singular, study_space)
        return cls(grid, regrouped, part.points, part.cells, space, singularities, study_space, solid.cell)

    def singularities_in(self, case: str) -> Singularities:
        """A load hides no stress in a case that does not have it."""
        places = [place for place in self.singularities.places if place.acts_in(case)]
        is_same = len(places) == len(self.singularities.places)
        return self.singularities if is_same else Singularities.on(self.grid, places, self.study_space)

    @property
    def counts(self) -> MeshCounts:
        corners = np.unique(self.grid.cells[:, : SHAPES[self.grid.shape][1]])
        return MeshCounts(self.grid.shape, len(self.grid.cells), len(corners), even=False, order=2)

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


def _corners(part: TaggedMesh, number: int, tag: BoundaryTag) -> Array | None:
    """Of what a tag holds of the part's surface; or of its own region, if that lies inside the material."""
    if (rows := part.rows_of(number)) is not None:
        return part.points[rows]
    return None if tag.piece is None or tag.piece.outer else tag.piece.corners


def whole_part(mesh: MeshSettings, settings: Requirements, other: Path | None, size: float | None) -> AnalysisModel:
    """The study's design space as a solid, or the part in the file `other`."""
    settings, notes = mesh_file.settled(mesh, settings)
    if (grid := _own_grid(mesh, other, size)) is not None:
        model = _on_own_grid(grid, mesh.scale or 1.0, settings)
    else:
        model = AnalysisModel.of(mesh_whole(mesh, settings, other, size, refinable=False), settings)
    model.grid.source.notes.add(*notes)
    return model


def remeshed_part(mesh: MeshSettings, settings: Requirements, other: Path | None, size: float | None) -> SolidMesh:
    """As `whole_part`, on cells that can be refined."""
    grid = _own_grid(mesh, other, size)
    return mesh_whole(mesh, settings, other, size if grid is None else _cell_size(grid), refinable=True)


def _own_grid(mesh: MeshSettings, other: Path | None, size: float | None) -> SerialMesh | None:
    """The study's own cells, if it has some and not too many, and no other part or size is asked for."""
    if other is not None or size is not None or mesh.is_solid:
        return None
    if mesh.box is not None and mesh.cells is not None:
        fits = MeshCounts.of_box(mesh.cells, mesh.simplices).nodes <= MAX_OWN_NODES.get(len(mesh.box), 0)
        return box(mesh.box, mesh.cells, mesh.simplices) if fits else None
    with within("mesh.file"):
        grid = sources.read_mesh(mesh)
    return grid if len(grid.points) <= MAX_OWN_NODES.get(grid.points.shape[1], 0) else None


def _cell_size(grid: SerialMesh) -> float:
    return float(np.median(extents(grid.points, grid.cells).max(axis=1)))


def _on_own_grid(grid: SerialMesh, scale: float, settings: Requirements) -> AnalysisModel:
    space = replace(design_space_of_mesh(grid), scale=scale)
    curved = space if grid.midside is None else design_space_of_mesh(grid, curved=True)
    assert space.cells is not None and curved.cells is not None
    cell, uses = _cell_size(grid), regions.uses_of(settings)
    corners = [tag.piece.corners if tag.piece else None for tag in regions.boundary_tags(uses, space, cell)]
    designed = np.zeros(0, dtype=int)
    singular = singular_places(settings, zip(uses, corners, strict=True), space.points, space.cells, designed, space)
    grid = elevate(grid)
    singularities = Singularities.on(grid, singular, space)
    return AnalysisModel(grid, settings, curved.points, curved.cells, space, singularities, space, cell, is_whole=True)
