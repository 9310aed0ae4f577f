"""XDMF as DOLFINx, legacy FEniCS and meshio write it. Integer arrays on cells, and mesh tags, are the groups.

meshio's reader stops at a second grid, and DOLFINx writes each set of tags as one.
"""

from collections import defaultdict
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry.serial_mesh import SHAPES
from lgf_fem.io.meshes import hdf
from lgf_fem.io.meshes.arrays import whole
from lgf_fem.io.meshes.files import LinkedFiles
from lgf_fem.io.meshes.parsed_mesh import CellBlock, ParsedMesh, join
from lgf_fem.io.meshes.stream import NumberStream
from lgf_fem.io.meshes.xml_tree import XmlNode, XmlTree

# How the names of topologies begin, in lower case.
_SHAPES = {"polyvertex": "point", "polyline": "interval", "edge": "interval", "tri": "triangle"}
_SHAPES |= {"quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron", "wedge": "prism", "pyr": "pyramid"}
# For each shape, its codes in a mixed topology and their numbers of nodes; 0 if the number follows the code.
_NODES = {
    "point": {1: 0},
    "interval": {2: 0, 34: 3},
    "triangle": {4: 3, 36: 6},
    "quadrilateral": {5: 4, 35: 9, 37: 8},
    "tetrahedron": {6: 4, 38: 10},
    "pyramid": {7: 5, 39: 13},
    "prism": {8: 6, 40: 15, 41: 18},
    "hexahedron": {9: 8, 48: 20, 49: 24, 50: 27},
}
_CODES = {code: (shape, nodes) for shape, codes in _NODES.items() for code, nodes in codes.items()}
# NumPy's letters for the types of binary integers.
_INTEGERS = {"int": "i", "uint": "u", "char": "i", "uchar": "u"}


def parse(data: bytes, path: Path) -> ParsedMesh:
    files = LinkedFiles(path)
    reader = _XdmfReader(XmlTree(data, files), files)
    grids = [grid for domain in reader.tree.children(reader.tree.root, "Domain") for grid in reader.grids(domain)]
    if not grids:
        raise InputError("the file holds no unstructured mesh.")
    # The mesh is the first grid of the highest dimension that has nodes. The others are its tags.
    mesh = max(grids, key=lambda grid: (len(grid.points) > 0, grid.dimension))
    for grid in grids:
        if grid is mesh:
            continue
        if not len(grid.points) or np.array_equal(grid.points, mesh.points):
            mesh.blocks += grid.blocks
            mesh.groups += grid.groups
        else:
            mesh.tags.append(grid)
    mesh.source.files = list(files.found)
    return mesh


class _XdmfReader:
    def __init__(self, tree: XmlTree, files: LinkedFiles) -> None:
        self.tree, self.files = tree, files
        self._seen: set[Any] = set()

    def grids(self, parent: XmlNode) -> Iterator[ParsedMesh]:
        for grid in self.tree.children(parent, "Grid"):
            if grid.get("GridType").lower() not in ("collection", "tree"):
                yield from self._uniform(grid)
            elif grid.get("CollectionType").lower() == "temporal":
                yield from self._first_step(grid)
            else:
                yield from _join_pieces(list(self.grids(grid)))

    def _first_step(self, series: XmlNode) -> Iterator[ParsedMesh]:
        step = self.tree.child(series, "Grid")
        if step is not None and step.get("GridType").lower() == "collection":
            yield from _join_pieces(list(self.grids(step)))
        elif step is not None:
            topology = self.tree.child(step, "Topology")
            # A function on a mesh that was already read is no set of tags, even if its values are whole.
            if topology is not None and topology.element not in self._seen:
                yield from self._uniform(step)

    def _uniform(self, grid: XmlNode) -> Iterator[ParsedMesh]:
        topology, geometry = self.tree.child(grid, "Topology"), self.tree.child(grid, "Geometry")
        if topology is None:
            return
        self._seen.add(topology.element)
        if (kind := topology.get("TopologyType", "Type")).lower().endswith("mesh"):
            raise InputError(f"the grid is structured ({kind}). Use mesh.box, or save it as .vtu.")
        points = self._points(geometry)
        parsed = ParsedMesh.of_points(points)
        blocks = list(_blocks(topology, whole(self._array(self.tree.child(topology, "DataItem")))))
        parsed.blocks = [block for block, _ in blocks]
        count = sum(len(rows) for _, rows in blocks)
        for attribute in self.tree.children(grid, "Attribute"):
            item = self.tree.child(attribute, "DataItem")
            if attribute.get("Center").lower() == "cell" and item is not None and prod(_dimensions(item)) == count:
                if item.get("ItemType").lower() not in ("", "uniform"):
                    parsed.source.notes.info(f"The computed array '{attribute.get('Name')}' gives no groups.")
                    continue
                labels = self._array(item).ravel()
                for block, rows in blocks:
                    parsed.add_labels(attribute.get("Name") or "tags", block, labels[rows])
        yield parsed

    def _points(self, geometry: XmlNode | None) -> Array:
        """There are none for tags that were written without their mesh."""
        items = [] if geometry is None else list(self.tree.children(geometry, "DataItem"))
        if geometry is None or not items:
            return np.zeros((0, 3))
        kind = geometry.get("GeometryType", "Type").upper() or "XYZ"
        if kind in ("X_Y_Z", "X_Y"):
            points = np.column_stack([self._array(item).ravel() for item in items])
        elif kind in ("XYZ", "XY", "X"):
            points = self._array(items[0])
            points = points.reshape(-1, len(kind)) if points.ndim == 1 else points.reshape(-1, points.shape[-1])
        else:
            raise InputError("the file holds no unstructured mesh.")
        return points if points.dtype.kind == "f" else points.astype(float)

    def _array(self, item: XmlNode | None) -> NDArray[Any]:
        if item is None:
            raise InputError("a grid has no data. Export the mesh again.")
        if (kind := item.get("ItemType") or "Uniform").lower() != "uniform":
            raise InputError(f"data of the type {kind} cannot be read. Write plain arrays.")
        shape = _dimensions(item)
        text = (item.element.text or "").strip()
        if (form := item.get("Format").upper() or "XML") == "XML":
            self.files.spend(len(text), "its data")
            return NumberStream(text.encode(), None).values.reshape(shape or -1)
        if form == "HDF":
            name, _, dataset = text.rpartition(":")
            with hdf.open_file(self.files.locate(name, item.path, data=True)) as file:
                values = hdf.array(file, dataset, self.files)
            return values.reshape(shape or values.shape)
        if form == "BINARY":
            data = self.files.read(self.files.locate(text, item.path))[int(item.get("Seek") or 0) :]
            letter = _INTEGERS.get(item.get("NumberType", "DataType").lower(), "f")
            numbers = NumberStream(data, ">" if item.get("Endian").lower() == "big" else "<")
            return numbers.take(prod(shape), letter + (item.get("Precision") or "4")).reshape(shape)
        raise InputError(f"data in the format {form} cannot be read. Write the file with HDF5 or XML data.")


def _dimensions(item: XmlNode) -> list[int]:
    return [int(size) for size in item.get("Dimensions").split()]


def _join_pieces(grids: list[ParsedMesh]) -> list[ParsedMesh]:
    """Grids of a collection that have nodes of their own are pieces of one mesh."""
    dimension = max((grid.dimension for grid in grids), default=0)
    pieces = [grid for grid in grids if grid.dimension == dimension and len(grid.points)]
    if all(np.array_equal(piece.points, pieces[0].points) for piece in pieces):
        return grids
    return [join(pieces), *(grid for grid in grids if grid.dimension < dimension or not len(grid.points))]


def _shape(name: str) -> str:
    for start, shape in _SHAPES.items():
        if name.lower().startswith(start):
            return shape
    raise InputError(f"cells of type {name} cannot be used. Mesh with simplices, quadrilaterals or hexahedra.")


def _blocks(topology: XmlNode, values: Indices) -> Iterator[tuple[CellBlock, Indices]]:
    """Each block, and which of the grid's elements it holds."""
    name = topology.get("TopologyType", "Type")
    base = int(topology.get("BaseOffset") or 0)
    if name.lower() == "mixed":
        yield from _mixed_blocks(values.ravel(), base)
    elif values.size:
        shape = _shape(name)
        if stated := topology.get("NumberOfElements", "Dimensions"):
            values = values.reshape(int(stated.split()[0]), -1)
        elif values.ndim == 1:
            width = topology.get("NodesPerElement") or name.partition("_")[2] or SHAPES[shape][1]
            values = values.reshape(-1, int(width))
        yield CellBlock(shape, values - base), np.arange(len(values))


def _mixed_blocks(values: Indices, base: int) -> Iterator[tuple[CellBlock, Indices]]:
    found = defaultdict(list)
    listed = values.tolist()
    at = element = 0
    while at < len(listed):
        if listed[at] not in _CODES:
            raise InputError(f"cells of XDMF's type {listed[at]}, such as polygons or polyhedra, cannot be used.")
        shape, width = _CODES[listed[at]]
        if width == 0:
            at += 1
            width = max(listed[at], 1)
        if at + width >= len(listed):
            raise ValueError
        found[shape, width].append((at + 1, element))
        at, element = at + 1 + width, element + 1
    for (shape, width), offsets in found.items():
        starts, rows = np.array(offsets).T
        yield CellBlock(shape, values[starts[:, None] + np.arange(width)] - base), rows
