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
from lgf_fem.io.meshes.content import CellBlock, ParsedMesh, join, whole
from lgf_fem.io.meshes.files import Files
from lgf_fem.io.meshes.stream import Numbers
from lgf_fem.io.meshes.xml_tree import Node, Tree

# How the names of topologies begin, in lower case.
_SHAPES = {"polyvertex": "point", "polyline": "interval", "edge": "interval", "tri": "triangle"}
_SHAPES |= {
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "hex": "hexahedron",
    "wedge": "prism",
    "pyr": "pyramid",
}
# The codes of a mixed topology: name and number of nodes; 0 if the number follows the code.
_CODES = {
    1: ("polyvertex", 0),
    2: ("polyline", 0),
    4: ("tri", 3),
    5: ("quad", 4),
    6: ("tet", 4),
    7: ("pyr", 5),
}
_CODES |= {8: ("wedge", 6), 9: ("hex", 8), 34: ("edge", 3), 35: ("quad", 9), 36: ("tri", 6), 37: ("quad", 8)}
_CODES |= {
    38: ("tet", 10),
    39: ("pyr", 13),
    40: ("wedge", 15),
    41: ("wedge", 18),
    48: ("hex", 20),
    49: ("hex", 24),
    50: ("hex", 27),
}


def parse(data: bytes, path: Path) -> ParsedMesh:
    files = Files(path)
    reader = _Reader(Tree(data, files), files)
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


class _Reader:
    def __init__(self, tree: Tree, files: Files) -> None:
        self.tree, self.files = tree, files
        self._seen: set[Any] = set()

    def grids(self, parent: Node) -> Iterator[ParsedMesh]:
        for grid in self.tree.children(parent, "Grid"):
            if grid.get("GridType").lower() not in ("collection", "tree"):
                yield from self._uniform(grid)
            elif grid.get("CollectionType").lower() == "temporal":
                # The first step's mesh stands for all.
                yield from self._first_step(grid)
            else:
                yield from _side_by_side(list(self.grids(grid)))

    def _first_step(self, series: Node) -> Iterator[ParsedMesh]:
        step = self.tree.child(series, "Grid")
        if step is not None and step.get("GridType").lower() == "collection":
            yield from _side_by_side(list(self.grids(step)))
        elif step is not None:
            topology = self.tree.child(step, "Topology")
            # A function on a mesh that was already read is no set of tags, even if its values are whole.
            if topology is not None and topology.element not in self._seen:
                yield from self._uniform(step)

    def _uniform(self, grid: Node) -> Iterator[ParsedMesh]:
        topology, geometry = self.tree.child(grid, "Topology"), self.tree.child(grid, "Geometry")
        if topology is None:
            return
        self._seen.add(topology.element)
        if (kind := topology.get("TopologyType", "Type")).lower().endswith("mesh"):
            raise InputError(f"the grid is structured ({kind}). Use mesh.box, or save it as .vtu.")
        points = self._points(geometry)
        content = ParsedMesh(points, np.arange(len(points)))
        blocks = list(_blocks(topology, whole(self._array(self.tree.child(topology, "DataItem")))))
        content.blocks = [block for block, _ in blocks]
        count = sum(len(rows) for _, rows in blocks)
        for attribute in self.tree.children(grid, "Attribute"):
            item = self.tree.child(attribute, "DataItem")
            if attribute.get("Center").lower() == "cell" and item is not None and prod(_dimensions(item)) == count:
                if item.get("ItemType").lower() not in ("", "uniform"):
                    content.source.notes.info(f"The computed array '{attribute.get('Name')}' gives no groups.")
                    continue
                labels = self._array(item).ravel()
                for block, rows in blocks:
                    content.add_labels(attribute.get("Name") or "tags", block, labels[rows])
        yield content

    def _points(self, geometry: Node | None) -> Array:
        """None at all for tags that were written without their mesh."""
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

    def _array(self, item: Node | None) -> NDArray[Any]:
        if item is None:
            raise InputError("a grid has no data. Export the mesh again.")
        if (kind := item.get("ItemType") or "Uniform").lower() != "uniform":
            raise InputError(f"data of the type {kind} cannot be read. Write plain arrays.")
        shape, form, text = _dimensions(item), item.get("Format").upper() or "XML", (item.element.text or "").strip()
        if form == "XML":
            self.files.spend(len(text), "its data")
            return Numbers(text.encode(), None).values.reshape(shape or -1)
        if form == "HDF":
            name, _, dataset = text.rpartition(":")
            with hdf.open_file(self.files.locate(name, item.path, data=True)) as file:
                values = hdf.array(file, dataset, self.files)
            return values.reshape(shape or values.shape)
        if form == "BINARY":
            data = self.files.read(self.files.locate(text, item.path))[int(item.get("Seek") or 0) :]
            letter = {"int": "i", "uint": "u", "char": "i", "uchar": "u"}.get(
                item.get("NumberType", "DataType").lower()
            )
            numbers = Numbers(data, ">" if item.get("Endian").lower() == "big" else "<")
            return numbers.take(prod(shape), (letter or "f") + (item.get("Precision") or "4")).reshape(shape)
        raise InputError(f"data in the format {form} cannot be read. Write the file with HDF5 or XML data.")


def _dimensions(item: Node) -> list[int]:
    return [int(size) for size in item.get("Dimensions").split()]


def _side_by_side(grids: list[ParsedMesh]) -> list[ParsedMesh]:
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


def _blocks(topology: Node, values: Indices) -> Iterator[tuple[CellBlock, Indices]]:
    """Each block, and which of the grid's elements it holds."""
    name = topology.get("TopologyType", "Type")
    base = int(topology.get("BaseOffset") or 0)
    if name.lower() != "mixed":
        if values.size:
            shape = _shape(name)
            if stated := topology.get("NumberOfElements", "Dimensions"):
                values = values.reshape(int(stated.split()[0]), -1)
            elif values.ndim == 1:
                width = topology.get("NodesPerElement") or name.partition("_")[2] or SHAPES[shape][1]
                values = values.reshape(-1, int(width))
            yield CellBlock(shape, values - base), np.arange(len(values))
        return
    found = defaultdict(list)
    listed, at, element = values.ravel().tolist(), 0, 0
    while at < len(listed):
        if listed[at] not in _CODES:
            raise InputError(f"cells of XDMF's type {listed[at]}, such as polygons or polyhedra, cannot be used.")
        name, width = _CODES[listed[at]]
        if width == 0:
            at += 1
            width = max(listed[at], 1)
        if at + width >= len(listed):
            raise ValueError
        found[name, width].append((at + 1, element))
        at, element = at + 1 + width, element + 1
    for (name, width), places in found.items():
        starts, rows = np.array(places).T
        yield CellBlock(_shape(name), values.ravel()[starts[:, None] + np.arange(width)] - base), rows
