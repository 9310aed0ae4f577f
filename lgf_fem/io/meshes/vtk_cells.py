"""VTK's lists of cells, as all its formats store them. Integer arrays on the cells are the groups."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry.serial_mesh import SHAPES, reorder
from lgf_fem.io.meshes.arrays import by_value, joined
from lgf_fem.io.meshes.parsed_mesh import CellBlock, ParsedMesh

# VTK's types for each shape: linear, quadratic and cubic, Lagrange and Bezier. All list their corners first.
_TYPES = {
    "point": (1,),
    "interval": (3, 21, 35, 68, 75),
    "triangle": (5, 22, 34, 69, 76),
    "quadrilateral": (8, 9, 23, 28, 30, 70, 77),
    "tetrahedron": (10, 24, 71, 78),
    "hexahedron": (11, 12, 25, 29, 33, 72, 79),
    "prism": (13, 26, 31, 32, 73, 80),
    "pyramid": (14, 27, 37, 74, 81),
}
_SHAPES = {number: shape for shape, numbers in _TYPES.items() for number in numbers}
_EMPTY = 0
_POLYGON = 7
# A poly-vertex, a polyline and a triangle strip are each a chain of cells of one shape.
_CHAINS = {2: "point", 4: "interval", 6: "triangle"}
_PIXEL_AND_VOXEL = (8, 11)
# Bits of the array vtkGhostType.
GHOST = 1
HIDDEN = 32


def parse_cells(
    points: Array, types: Indices, offsets: Indices, nodes: Indices, arrays: dict[str, NDArray[Any]], skip: int
) -> ParsedMesh:
    """Cell i has `nodes[offsets[i]:offsets[i + 1]]`. Cells with one of the ghost bits `skip` are left out."""
    widths = np.diff(offsets)
    if len(widths) != len(types) or (len(types) and (widths.min() < 0 or offsets[0] or offsets[-1] != len(nodes))):
        raise ValueError
    if len(nodes) and not 0 <= nodes.min() <= nodes.max() < len(points):
        raise InputError("a cell uses a node which the file does not define.")
    parsed = ParsedMesh.of_points(points if points.dtype.kind == "f" else points.astype(float))
    arrays = {name: values.ravel() for name, values in arrays.items() if values.size == len(types)}
    ghosts = arrays.get("vtkGhostType", np.zeros(len(types))).astype(np.int64)
    for kind, alike in by_value(np.where(ghosts & skip, _EMPTY, types)):
        for width, rows in by_value(widths[alike]) if kind != _EMPTY else ():
            cells = alike[rows]
            block = _block(kind, nodes[offsets[cells, None] + np.arange(width)].astype(np.int64), cells)
            parsed.blocks.append(block)
            for name, values in arrays.items():
                parsed.add_labels(name, block, values[block.numbers])
    # Discontinuous functions are written with nodes of their own for each cell.
    cell_nodes = joined(block.corners for block in parsed.cells)
    if sum(len(block.nodes) for block in parsed.cells) > 1 and np.bincount(cell_nodes).max() == 1:
        parsed.merge_keys = np.zeros(len(points), dtype=np.int64)
        parsed.source.notes.info("Each cell of the file has nodes of its own; those that coincide were merged.")
    return parsed


def _block(kind: int, nodes: Indices, numbers: Indices) -> CellBlock:
    width = nodes.shape[1]
    if shape := _CHAINS.get(kind):
        links = np.lib.stride_tricks.sliding_window_view(nodes, SHAPES[shape][1], axis=1)
        return CellBlock(shape, links.reshape(-1, links.shape[2]), numbers.repeat(links.shape[1]))
    if kind == _POLYGON and width in (3, 4):
        return CellBlock("triangle" if width == 3 else "quadrilateral", nodes, numbers)
    if kind not in _SHAPES:
        name = {_POLYGON: "polygons", 42: "polyhedra"}.get(kind, f"of VTK's type {kind}")
        raise InputError(f"some cells are {name}, which cannot be used. In ParaView, apply Tetrahedralize.")
    # Pixels and voxels count their corners along the axes.
    return CellBlock(_SHAPES[kind], reorder(_SHAPES[kind], nodes) if kind in _PIXEL_AND_VOXEL else nodes, numbers)
