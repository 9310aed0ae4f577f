"""The design along the way. Each rank writes its piece of a frame: as image data for voxels, or else as a grid."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from lgf_fem.backends.mesh import Mesh
from lgf_fem.results import vtk
from lgf_fem.results.vtk import DataArray, Named

if TYPE_CHECKING:
    from lgf_fem.backends.assembled.mesh import DistributedMesh
    from lgf_fem.backends.voxel.mesh import VoxelMesh

# Densities in image data are multiples of this, so that void and solid compress to nothing.
DENSITY_QUANTUM = 2.0**-20


def write_collection(folder: Path, solves: list[int]) -> None:
    """`series.pvd` lists the frames in `series/`. Its time is the number of the solve."""
    rows = []
    for solve in solves:
        name = f"series/frame-{solve:06}"
        name += ".pvti" if (folder / f"{name}.pvti").exists() else ".pvtu"
        rows.append(f'<DataSet timestep="{solve}" part="0" file="{name}"/>\n')
    vtk.write_file(folder / "series.pvd", "Collection", ["<Collection>\n", *rows, "</Collection>\n"])


class Series:
    def __init__(self, folder: Path, mesh: Mesh, solves: list[int]) -> None:
        self.folder, self.mesh, self.solves = folder, mesh, solves
        self.frames = folder / "series"

    def add(self, solve: int, cells: Named, nodes: Named) -> None:
        mesh, stem = self.mesh, f"frame-{solve:06}"
        mesh.ranks.on_each(lambda: self.frames.mkdir(exist_ok=True))
        cells = {name: values.astype(np.float32) for name, values in cells.items()}
        if mesh.lattice is None:
            self._add_grids(stem, cells, nodes)
        elif mesh.ranks.on_root(lambda: any(self.frames.glob("frame-*.pvtu"))):
            # A series that began on the other engine keeps its kind of file, as ParaView needs.
            vtk.write_whole(self.frames / f"{stem}-0.vtu", mesh, cells, {})
            mesh.ranks.on_root(lambda: self._index_grids(stem, cells, {}, pieces=1))
        else:
            self._add_images(stem, cells)
        self.solves.append(solve)
        mesh.ranks.on_root(lambda: write_collection(self.folder, self.solves))

    @cached_property
    def _geometry(self) -> dict[str, tuple[str, vtk.Packed]]:
        mesh = cast("DistributedMesh", self.mesh)
        (count, corners), (cell_type, layout) = mesh.cells.shape, vtk.cell_layout(mesh)
        arrays = {
            "Points": mesh.frame.file_points(mesh.points),
            "connectivity": mesh.cells[:, layout].ravel(),
            "offsets": corners * np.arange(1, count + 1),
            "types": np.full(count, cell_type, dtype=np.uint8),
        }
        return {name: (vtk.attributes(name, values), vtk.pack(values)) for name, values in arrays.items()}

    def _add_grids(self, stem: str, cells: Named, nodes: Named) -> None:
        mesh, ranks = cast("DistributedMesh", self.mesh), self.mesh.ranks
        cells = {name: vtk.in_file_axes(mesh, values) for name, values in cells.items()}
        nodes = {name: vtk.in_file_axes(mesh, mesh.with_ghosts(one).astype(np.float32)) for name, one in nodes.items()}
        points, *topology = (DataArray(text, 1, iter([packed])) for text, packed in self._geometry.values())
        data = _section("PointData", nodes) + _section("CellData", cells)
        parts = vtk.grid_parts((len(mesh.points), len(mesh.cells)), points, topology, data)
        ranks.on_each(lambda: vtk.write_file(self.frames / f"{stem}-{ranks.rank}.vtu", "UnstructuredGrid", parts))
        ranks.on_root(lambda: self._index_grids(stem, cells, nodes, ranks.size))

    def _index_grids(self, stem: str, cells: Named, nodes: Named, pieces: int) -> None:
        declared = _declare("PPoints", {"Points": np.zeros((0, 3))}), _declare("PPointData", nodes)
        sources = (f'<Piece Source="{stem}-{rank}.vtu"/>\n' for rank in range(pieces))
        body = ['<PUnstructuredGrid GhostLevel="0">\n', *declared, _declare("PCellData", cells), *sources]
        vtk.write_file(self.frames / f"{stem}.pvtu", "PUnstructuredGrid", [*body, "</PUnstructuredGrid>\n"])

    def _add_images(self, stem: str, cells: Named) -> None:
        """Absent cells are 0."""
        mesh, ranks = cast("VoxelMesh", self.mesh), self.mesh.ranks
        block, lattice = mesh.block, mesh.lattice
        extent = _extent(*block.owned_by(block.place, nodes=False))
        placed = 'Origin="{} {} {}" Spacing="{} {} {}"'.format(*lattice.origin, *lattice.spacing)
        rounded = {name: np.rint(values / DENSITY_QUANTUM) * DENSITY_QUANTUM for name, values in cells.items()}
        dense = {name: mesh.on_block(values, nodes=False) for name, values in rounded.items()}
        data = _section("CellData", {name: values[block.cells].ravel() for name, values in dense.items()})
        opening = f'<ImageData WholeExtent="{extent}" {placed}>\n<Piece Extent="{extent}">\n'
        parts = [opening, *data, "</Piece>\n</ImageData>\n"]
        ranks.on_each(lambda: vtk.write_file(self.frames / f"{stem}-{ranks.rank}.vti", "ImageData", parts))
        whole = f'<PImageData WholeExtent="{_extent((0, 0, 0), block.counts)}" GhostLevel="0" {placed}>\n'
        pieces = [f'<Piece Extent="{one}" Source="{stem}-{k}.vti"/>\n' for k, one in enumerate(ranks.collect(extent))]
        index = [whole, _declare("PCellData", cells), *pieces, "</PImageData>\n"]
        ranks.on_root(lambda: vtk.write_file(self.frames / f"{stem}.pvti", "PImageData", index))


def _extent(low: Any, high: Any) -> str:
    return " ".join(f"{low[axis]} {high[axis]}" for axis in (2, 1, 0))


def _section(tag: str, fields: Named) -> list[str | DataArray]:
    return vtk.data_section(tag, fields, [DataArray.of(*item) for item in fields.items()])


def _declare(tag: str, fields: Named) -> str:
    return f"<{tag}>{''.join(f'<PDataArray {vtk.attributes(*item)}/>' for item in fields.items())}</{tag}>\n"
