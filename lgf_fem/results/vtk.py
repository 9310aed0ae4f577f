"""VTK's XML files, with compressed arrays. The final ones hold each cell once, and are written a piece at a time."""

import base64
import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any
from xml.sax.saxutils import quoteattr

import numpy as np
from numpy.typing import NDArray

from lgf_fem.backends.mesh import Mesh
from lgf_fem.core.streaming import Ordering, Rows, write_streams
from lgf_fem.geometry.serial_mesh import AROUND, SHAPES
from lgf_fem.io.atomic import replacing

type Named = Mapping[str, NDArray[Any]]
# The length of some bytes, and those bytes compressed.
type Packed = tuple[int, bytes]

CELL_TYPES = {"interval": 3, "triangle": 5, "quadrilateral": 9, "tetrahedron": 10, "hexahedron": 12}
SECOND_ORDER_TYPES = {"interval": 21, "triangle": 22, "quadrilateral": 28, "tetrahedron": 24, "hexahedron": 29}
HEAD = (
    '<?xml version="1.0"?>\n<VTKFile type="{}" version="1.0" byte_order="LittleEndian" header_type="UInt64" '
    'compressor="vtkZLibDataCompressor">\n'
)


def cell_layout(mesh: Mesh) -> tuple[int, list[int]]:
    """VTK's type of the cells, and for each node in its order, the index in ours."""
    if mesh.order == 1:
        return CELL_TYPES[mesh.shape], AROUND.get(mesh.shape, list(range(SHAPES[mesh.shape][1])))
    from lgf_fem.geometry.quadratic import to_vtk

    return SECOND_ORDER_TYPES[mesh.shape], to_vtk(mesh.shape)


def attributes(name: str, values: NDArray[Any]) -> str:
    kind = {"f": "Float", "i": "Int", "u": "UInt"}[values.dtype.kind] + str(8 * values.itemsize)
    components = f' NumberOfComponents="{values.shape[1]}"' if values.ndim > 1 else ""
    return f'type="{kind}" Name={quoteattr(name)}{components}'


def pack(values: NDArray[Any], level: int = 1) -> Packed:
    return values.nbytes, zlib.compress(np.ascontiguousarray(values).ravel().view(np.uint8).data, level)


@dataclass(frozen=True)
class DataArray:
    """Its blocks, all but the last of one length, need not exist before they are written."""

    attributes: str
    count: int
    blocks: Iterator[Packed]

    @classmethod
    def of(cls, name: str, values: NDArray[Any]) -> "DataArray":
        return cls(attributes(name, values), 1, iter([pack(values)]))

    def write(self, file: IO[bytes]) -> None:
        file.write(f'<DataArray {self.attributes} format="binary">'.encode())
        # The header lists the blocks' sizes, so it is written as zeros first, and filled in afterwards.
        header_at = file.tell()
        # Base64 takes three bytes at a time, and the rest waits for the next block.
        lengths, sizes, rest = [], [], b""
        file.write(base64.b64encode(bytes(8 * (3 + self.count))))
        for length, packed in self.blocks:
            lengths.append(length)
            sizes.append(len(packed))
            data = rest + packed
            whole = len(data) - len(data) % 3
            file.write(base64.b64encode(memoryview(data)[:whole]))
            rest = data[whole:]
        file.write(base64.b64encode(rest) + b"</DataArray>\n")
        end = file.tell()
        file.seek(header_at)
        file.write(base64.b64encode(np.array([self.count, lengths[0], lengths[-1], *sizes], dtype="<u8").tobytes()))
        file.seek(end)


def write_file(path: Path, kind: str, parts: Iterable[str | DataArray]) -> None:
    with replacing(path) as file:
        for part in (HEAD.format(kind), *parts, "</VTKFile>\n"):
            if isinstance(part, str):
                file.write(part.encode())
            else:
                part.write(file)


def data_section(tag: str, fields: Named, arrays: Iterable[DataArray]) -> list[str | DataArray]:
    shown = next((f" Scalars={quoteattr(name)}" for name, values in fields.items() if values.ndim == 1), "")
    return [f"<{tag}{shown}>\n", *arrays, f"</{tag}>\n"]


def grid_parts(
    counts: tuple[int, int], points: DataArray, cells: list[DataArray], data: list[str | DataArray]
) -> list[str | DataArray]:
    """An unstructured grid with so many points and cells."""
    opening = '<UnstructuredGrid>\n<Piece NumberOfPoints="{}" NumberOfCells="{}">\n<Points>\n'.format(*counts)
    return [opening, points, "</Points>\n<Cells>\n", *cells, "</Cells>\n", *data, "</Piece>\n</UnstructuredGrid>\n"]


def in_file_axes(mesh: Mesh, values: NDArray[Any]) -> NDArray[Any]:
    return mesh.frame.file_vectors(values) if values.ndim > 1 and values.shape[1] < 3 else values


def _streamed(name: str, ordering: Ordering, rows: Rows, *, flat: bool = False, level: int = 1) -> DataArray:
    sample = rows(slice(0, 0))
    described = attributes(name, sample.ravel() if flat else sample)
    return DataArray(described, ordering.piece_count, ordering.pieces(rows, partial(pack, level=level)))


def write_whole(path: Path, mesh: Mesh, cells: Named, nodes: Named) -> None:
    """Cells and nodes are in the order of the mesh as it was read, on any number of ranks."""
    cell_type, layout = cell_layout(mesh)
    ranks, corners, cell_ids = mesh.ranks, len(layout), mesh.cell_ids
    by_node, by_cell = Ordering(mesh.node_ids[: mesh.owned], ranks), Ordering(cell_ids, ranks)
    index = np.int32 if max(corners * by_cell.count, by_node.count) < 2**31 else np.int64

    def field(name: str, ordering: Ordering, values: NDArray[Any]) -> DataArray:
        # Computed numbers hardly compress, and trying is slow.
        return _streamed(name, ordering, lambda rows: in_file_axes(mesh, values[rows]), level=0)

    points = _streamed("Points", by_node, lambda rows: mesh.frame.file_points(mesh.points_at(rows)))
    topology: dict[str, Rows] = {
        "connectivity": lambda rows: mesh.corner_ids(rows)[:, layout].astype(index),
        "offsets": lambda rows: corners * (cell_ids[rows].astype(index) + 1),
        "types": lambda rows: np.full(len(cell_ids[rows]), cell_type, dtype=np.uint8),
    }
    connectivity = [_streamed(name, by_cell, rows, flat=True) for name, rows in topology.items()]
    data = data_section("PointData", nodes, [field(name, by_node, values) for name, values in nodes.items()])
    data += data_section("CellData", cells, [field(name, by_cell, values) for name, values in cells.items()])
    parts = grid_parts((by_node.count, by_cell.count), points, connectivity, data)
    streams = [one.blocks for one in parts if isinstance(one, DataArray)]
    write_streams(ranks, streams, lambda: write_file(path, "UnstructuredGrid", parts))
