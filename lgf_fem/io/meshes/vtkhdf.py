"""VTKHDF unstructured grids, as DOLFINx and ParaView write them. Of a time series, the first step is read.

VTK's own reader follows HDF5 links into other files, which `hdf` refuses.
"""

from pathlib import Path

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.io.meshes import hdf
from lgf_fem.io.meshes.arrays import whole
from lgf_fem.io.meshes.files import LinkedFiles
from lgf_fem.io.meshes.parsed_mesh import ParsedMesh, join
from lgf_fem.io.meshes.vtk_cells import GHOST, HIDDEN, parse_cells


def parse(data: bytes, path: Path) -> ParsedMesh:
    files = LinkedFiles(path)
    with hdf.open_file(path) as file:
        root = hdf.member(file, "VTKHDF")
        if (kind := hdf.text(root.attrs.get("Type", "UnstructuredGrid"))) != "UnstructuredGrid":
            raise InputError(f"it holds a {kind}, not an unstructured grid. Save it as .vtu.")
        counts = [hdf.array(root, f"NumberOf{name}", files) for name in ("Points", "Cells", "ConnectivityIds")]
        if "Steps" in root:
            steps = hdf.member(root, "Steps")
            parts = hdf.array(steps, "NumberOfParts", files)[0] if "NumberOfParts" in steps else 1
            counts = [count[:parts] for count in counts]
        points = hdf.array(root, "Points", files)
        types, offsets, nodes = (whole(hdf.array(root, name, files)) for name in ("Types", "Offsets", "Connectivity"))
        names = list(hdf.member(root, "CellData")) if "CellData" in root else []
        arrays = {name: hdf.array(root, f"CellData/{name}", files) for name in names}
    # Where each piece starts and ends among the points, the cells and the cells' nodes.
    point_ends, cell_ends, node_ends = (np.cumsum([0, *count]) for count in counts)
    pieces = []
    for index in range(len(point_ends) - 1):
        cells = slice(*cell_ends[index : index + 2])
        own_points = points[slice(*point_ends[index : index + 2])]
        own_nodes = nodes[slice(*node_ends[index : index + 2])]
        # Each piece has one more offset than it has cells.
        own_offsets = offsets[cells.start + index : cells.stop + index + 1]
        labels = {name: values[cells] for name, values in arrays.items()}
        pieces.append(parse_cells(own_points, types[cells], own_offsets, own_nodes, labels, GHOST | HIDDEN))
    return pieces[0] if len(pieces) == 1 else join(pieces)
