"""The final fields of a run, read back from result.vtu, and the design that they describe.

This class serves any mesh. `voxels.VoxelFields` gives the same answers for a run on voxels, in a tenth of the memory.
Heavy libraries are imported where they are used, since every run loads this module to draw its picture.
"""

from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lgf_fem.core.errors import InputError, within
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry import simplices
from lgf_fem.geometry.frame import Frame
from lgf_fem.geometry.serial_mesh import SHAPES, MeshSource, SerialMesh, reorder
from lgf_fem.geometry.surface import Surface, level_surface, mirrored

if TYPE_CHECKING:
    from lgf_fem.backends.mesh import Mesh
    from lgf_fem.geometry.body_fitted.level_set import Density
    from lgf_fem.problems.density.settings import DesignSettings

# A Heaviside projection with this beta spreads a boundary over about two cells.
SOFT_BETA = 4.0
# The cells that are looked up at once.
BATCH_SIZE = 2**16
# The axes across and up in the three flat views of a solid.
FLAT_VIEWS = ((0, 2), (0, 1), (1, 2))


class StoredFields:
    # Whether the cells can stand for the design space, should the study's mesh file be lost.
    fits_design_space = True
    # The module of `lgf_fem.view` that draws the density fastest.
    renderer = "scene"

    def __init__(self, path: Path) -> None:
        self.path = path

    @cached_property
    def mesh(self) -> Any:
        """All fields, as a `meshio.Mesh`."""
        import meshio

        try:
            return meshio.vtu.read(self.path)
        except Exception:
            raise InputError(f"{self.path}: the file is missing or damaged.") from None

    @property
    def names(self) -> list[str]:
        return [*self.mesh.cell_data, *self.mesh.point_data]

    @property
    def dimension(self) -> int:
        return int(self.mesh.cells[0].dim)

    @property
    def corners(self) -> Indices:
        """Of each cell, without the further nodes of second order."""
        counts = {"line": 2, "triangle": 3, "quad": 4, "tetra": 4, "hexahedron": 8}
        block = self.mesh.cells[0]
        return np.asarray(block.data[:, : counts[block.type.rstrip("0123456789")]])

    @cached_property
    def grid(self) -> SerialMesh:
        """The cells, at first order."""
        corners, frame = self.corners, Frame.around(self.mesh.points, self.dimension)
        shape = next(name for name, facts in SHAPES.items() if facts == (self.dimension, corners.shape[1]))
        x, y, z = frame.origin
        points, cells = simplices.compact(self.mesh.points[:, frame.axes], reorder(shape, corners.astype(np.int64)))
        return SerialMesh(shape, points, cells, source=MeshSource(axes=frame.axes, origin=(x, y, z)))

    def cell_values(self, name: str) -> Array:
        """A field of the nodes gives its mean over each cell, and a vector its length."""
        mesh, cells = self.mesh, self.mesh.cells[0].data
        values = mesh.cell_data[name][0] if name in mesh.cell_data else mesh.point_data[name][cells].mean(axis=1)
        return np.linalg.norm(values, axis=1) if values.ndim > 1 else values

    def flat_views(self, name: str) -> tuple[list[Array], Array, Array]:
        """For each of `FLAT_VIEWS` a solid's field, averaged along the line of sight; and the corners of its box."""
        points, corners, values = self.mesh.points, self.corners, self.cell_values(name)
        centres, extents = points[corners].mean(axis=1), np.ptp(points, axis=0)
        pixel = 1.3 * (extents.prod() / len(corners)) ** (1 / 3) * (2 if corners.shape[1] == 4 else 1)
        images: list[Any] = []
        for across, up in FLAT_VIEWS:
            bins = [max(int(extents[axis] / pixel), 1) for axis in (up, across)]
            sums, counts = (np.histogramdd(centres[:, [up, across]], bins, weights=one)[0] for one in (values, None))
            images.append(sums / np.where(counts, counts, np.nan))
        return images, points.min(axis=0), points.max(axis=0)

    def to_pyvista(self, name: str) -> Any:
        """A data set that has at least this field, and any density."""
        import pyvista

        return pyvista.read(self.path)

    def density(self, settings: "DesignSettings") -> "Density":
        """As body-fitted meshing takes it."""
        from lgf_fem.geometry.body_fitted.level_set import Density
        from lgf_fem.geometry.simplex_split import cut

        grid, fields = self.grid, self.mesh.cell_data
        pieces = cut(grid.shape, reorder(grid.shape, grid.cells), grid.points)
        volumes = np.bincount(pieces.parents, simplices.sizes(np.r_[grid.points, pieces.centres][pieces.simplices]))
        is_projected = settings.projection > SOFT_BETA
        density = Density.of_cells(grid.points[grid.cells], fields["density"][0], volumes, is_projected=is_projected)
        return replace(density, own_volumes=volumes * fields["fill"][0]) if "fill" in fields else density

    def facet_size(self, density: "Density") -> float | None:
        """Of the design space's surface, for body-fitted meshing. None leaves the choice to the study."""
        return min(density.cell, float(np.ptp(self.grid.points, axis=0).max()) / 60)

    def is_too_fine_to_remesh(self) -> bool:
        return False

    def rough_surface(self, planes: list[dict[str, float]], thickness: float, level: float | None) -> Surface:
        """The level set of the density, cut from the cells as they are, and mirrored in the `planes`."""
        points, cells = simplices.compact(self.mesh.points, self.corners)
        whole = mirrored(points, cells, self.mesh.cell_data["density"][0], planes)
        return level_surface(*whole, self.dimension, thickness, level)

    def design_on(self, mesh: "Mesh") -> Array:
        """For each owned cell of another mesh of the same part, the design variable of the nearest cell here."""
        from scipy.spatial import KDTree

        centres, design, low, high = mesh.ranks.on_root(lambda: self._read_design(mesh.frame.axes))
        self._require_same_box(mesh, low, high)
        tree = KDTree(centres)
        return np.concatenate([design[tree.query(mesh.centres_at(batch))[1]] for batch in batches_of(mesh)])

    def _read_design(self, axes: tuple[int, ...]) -> tuple[Array, Array, Array, Array]:
        with within(self.path):
            if not self.path.is_file():
                raise InputError("there is no such file. Give the folder of a finished run, or a VTU file.")
            try:
                points, cells, fields = self.mesh.points[:, axes].astype(float), self.corners, self.mesh.cell_data
                design = np.asarray(fields.get("design", fields["density"])[0], dtype=float).reshape(len(cells))
            except Exception:
                raise InputError("this is not a VTU file with a cell field named density.") from None
            if self.mesh.cells[0].dim != len(axes) or not np.all(np.abs(design - 0.5) < 0.501):
                raise InputError(f"this is not a {len(axes)}D design with densities between 0 and 1.")
        return points[cells].mean(axis=1), design, points.min(axis=0), points.max(axis=0)

    def _require_same_box(self, mesh: "Mesh", low: Array, high: Array) -> None:
        if np.abs([low - mesh.low, high - mesh.high]).max() > 0.1 * (mesh.high - mesh.low).max():
            raise InputError(f"{self.path}: that design has another size or position than this mesh. Check the units.")


def batches_of(mesh: "Mesh") -> list[slice]:
    return [slice(first, first + BATCH_SIZE) for first in range(0, max(len(mesh.cell_ids), 1), BATCH_SIZE)]
