"""VTK's legacy and XML files, through VTK's own readers: meshio's drop pixels, voxels and all pieces but one."""

import re
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from vtkmodules import vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonCore import VTK_CHAR, vtkOutputWindow, vtkStringOutputWindow, vtkVersion
from vtkmodules.vtkFiltersCore import vtkAppendFilter
from vtkmodules.vtkIOLegacy import vtkDataSetReader

from lgf_fem.core.errors import InputError, within
from lgf_fem.io.meshes import isolation
from lgf_fem.io.meshes.files import LinkedFiles
from lgf_fem.io.meshes.parsed_mesh import CellBlock, ParsedMesh, join
from lgf_fem.io.meshes.vtk_cells import GHOST, HIDDEN, parse_cells
from lgf_fem.io.meshes.xml_tree import parse_xml
from lgf_fem.runtime import memory

_KINDS = ("UnstructuredGrid", "PolyData", "StructuredGrid", "RectilinearGrid", "ImageData")
_FLAT_SHAPES = {"vertex": "point", "line": "interval", "curve": "interval", "triangle": "triangle"}
_FLAT_SHAPES |= dict.fromkeys(("quad", "quadrilateral"), "quadrilateral")
# The memory to list the cells of a structured grid, and the least that a problem on it takes.
LISTING_BYTES_PER_NODE = 600
SOLVING_BYTES_PER_NODE = 4_000
# meshio's names for short integers in legacy files, which VTK does not know, and VTK's own.
_SHORT_INTEGER = re.compile(rb" vtktype(u?)int(8|16|32)(?=\r?\n)")
_INTEGERS = {b"8": b"char", b"16": b"short", b"32": b"int"}


def parse(data: bytes, path: Path) -> ParsedMesh:
    files = LinkedFiles(path)
    if re.search(rb"""<Points>\s*<DataArray[^>]*NumberOfComponents\s*=\s*["'][12]["']""", data):
        return _with_two_coordinates(data, path)
    pieces = _pieces(data, path, files, 0)
    if not pieces:
        raise InputError("the file holds no cells. Mesh the geometry before saving it.")
    skip = HIDDEN | GHOST if len(pieces) > 1 else HIDDEN
    meshes = [_from_dataset(piece, skip, in_pieces=len(pieces) > 1) for piece in pieces]
    parsed = meshes[0] if len(meshes) == 1 else join(meshes)
    if len(pieces) == 1 and (_arrays(pieces[0].GetCellData()).get("vtkGhostType", np.zeros(0, int)) & GHOST).any():
        text = "The mesh file has ghost cells, so it may be only one rank's piece. Give the .pvtu or .pvd file."
        parsed.source.omit("truncation", text)
    parsed.source.files = list(files.found)
    return parsed


def _with_two_coordinates(data: bytes, path: Path) -> ParsedMesh:
    """Some scripts write a flat mesh's points with two coordinates. VTK cannot read that, and meshio can."""
    import meshio

    mesh = meshio.vtu.read(path)
    stated = re.findall(rb"""NumberOfCells\s*=\s*["']\s*(\d+)""", data)
    if [int(count) for count in stated] != [sum(map(len, mesh.cells))]:
        raise InputError("it has several pieces or unusual cells. Write its points with three coordinates.")
    parsed = ParsedMesh.of_points(mesh.points.astype(float))
    for index, cells in enumerate(mesh.cells):
        shape = _FLAT_SHAPES[cells.type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")]
        parsed.blocks.append(block := CellBlock(shape, cells.data.astype(np.int64)))
        for name, arrays in mesh.cell_data.items():
            parsed.add_labels(name, block, arrays[index])
    return parsed


def _pieces(data: bytes, path: Path, files: LinkedFiles, depth: int) -> list[Any]:
    """The datasets that a file holds or lists. Of a time series, those of the first step."""
    if data.lstrip()[:20].lower().startswith(b"# vtk datafile"):
        return [_legacy(data, path)]
    markup = data.partition(b"<AppendedData")[0]
    head = re.search(rb"""<VTKFile[^>]*?\btype\s*=\s*["'](\w+)""", markup[:100_000])
    if head is None or depth > 2:
        raise InputError("this is not a VTK file: it starts with neither '# vtk DataFile' nor <VTKFile>.")
    if b"<!ENTITY" in markup:
        raise InputError("it declares XML entities, which can expand to any size. Export it again.")
    if (kind := head[1].decode()) in _KINDS:
        return _xml(kind, markup, path, files)
    if kind == "Collection":
        steps = list(parse_xml(data).iter("DataSet"))
        names = [step.attrib["file"] for step in steps if step.get("timestep") == steps[0].get("timestep")]
    elif kind[1:] in _KINDS:
        names = [piece.attrib["Source"] for piece in parse_xml(data).iter("Piece")]
    else:
        raise InputError(f"it holds a {kind}, not a mesh. In ParaView, apply Merge Blocks and save as .vtu.")
    pieces = []
    for other in dict.fromkeys(files.locate(name, path) for name in names):
        inner = files.read(other)
        with within(other.name):
            pieces += _pieces(inner, other, files, depth + 1)
    return pieces


def _legacy(data: bytes, path: Path) -> Any:
    for word, count in re.findall(rb"(?m)^(POINTS|CELLS|CELL_TYPES) +(\d+)", data):
        if int(count) > len(data):
            raise InputError(f"it states {int(count):,} {word.decode()}, too many for its size. Export it again.")
    if sizes := re.search(rb"(?mi)^DIMENSIONS +(\d+) +(\d+) +(\d+)", data[:10_000]):
        _allow_structured(prod(map(int, sizes.groups())))
    reader = vtkDataSetReader()
    renamed, count = _SHORT_INTEGER.subn(lambda name: b" " + b"unsigned_" * len(name[1]) + _INTEGERS[name[2]], data)
    if count:
        reader.SetInputArray(numpy_to_vtk(np.frombuffer(renamed, np.int8), deep=True, array_type=VTK_CHAR))
        reader.ReadFromInputStringOn()
    else:
        reader.SetFileName(str(path))
    reader.ReadAllScalarsOn()
    reader.ReadAllFieldsOn()
    return _run(reader)


def _xml(kind: str, markup: bytes, path: Path, files: LinkedFiles) -> list[Any]:
    for count in re.findall(rb"""NumberOf(?:Points|Cells|Polys|Tuples)\s*=\s*["']\s*(\d+)""", markup):
        files.spend(24 * int(count), f"its {int(count):,} points or cells")
    if extent := re.search(rb"""WholeExtent\s*=\s*["']([-\d\s]+)""", markup):
        bounds = [int(bound) for bound in extent[1].split()]
        _allow_structured(prod(abs(high - low) + 1 for low, high in zip(bounds[::2], bounds[1::2], strict=True)))
    reader = getattr(vtkIOXML, f"vtkXML{kind}Reader")()
    reader.SetFileName(str(path))
    count = len(re.findall(rb"<Piece\b", markup)) if extent is None else 1
    return [_run(reader, piece, count) for piece in range(count)]


def _allow_structured(nodes: int) -> None:
    """A few numbers describe a structured grid of any size."""
    memory.require(nodes * SOLVING_BYTES_PER_NODE, memory.available(), f"a grid of {nodes:,} nodes", "Use fewer cells.")
    isolation.allow(nodes * LISTING_BYTES_PER_NODE)


def _run(reader: Any, piece: int = 0, count: int = 1) -> Any:
    """VTK goes on after an error, with whatever it has. So any complaint of its own refuses the file."""
    before, complaints = vtkOutputWindow.GetInstance(), vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(complaints)
    try:
        reader.UpdatePiece(piece, count, 0) if count > 1 else reader.Update()
    finally:
        vtkOutputWindow.SetInstance(before)
    output = reader.GetOutputDataObject(0)
    log = complaints.GetOutput() or ""
    log = log.decode(errors="replace") if isinstance(log, bytes) else log
    if "allocate" in log:
        raise MemoryError
    # Entries are set apart by empty lines. A newer version of the format is only remarked on.
    faults = [entry for entry in log.strip().split("\n\n") if entry and "version" not in entry.lower()]
    if faults or output is None:
        reason = re.sub(r"^.*\(0x\w+\): ", "", faults[0].splitlines()[-1])[:200] if faults else "no dataset"
        raise InputError(f"the file is cut off or damaged; VTK says: {reason.strip().rstrip('.')}. Export it again.")
    dataset = output.NewInstance()
    dataset.ShallowCopy(output)
    return dataset


def _from_dataset(dataset: Any, skip: int, in_pieces: bool) -> ParsedMesh:
    if not dataset.GetNumberOfCells():
        return ParsedMesh.of_points(np.zeros((0, 3), dtype=np.float32))
    if not dataset.IsA("vtkUnstructuredGrid"):
        listing = vtkAppendFilter()
        listing.SetOutputPointsPrecision(listing.DEFAULT_PRECISION if dataset.IsA("vtkPointSet") else 1)
        listing.AddInputData(dataset)
        dataset = _run(listing)
    cells = dataset.GetCells()
    # Before VTK 9.6, the array of all types had a name of its own.
    version = vtkVersion.GetVTKMajorVersion(), vtkVersion.GetVTKMinorVersion()
    types = dataset.GetCellTypes() if version >= (9, 6) else dataset.GetCellTypesArray()
    lists = (dataset.GetPoints().GetData(), types, cells.GetOffsetsArray(), cells.GetConnectivityArray())
    points, types, offsets, nodes = (vtk_to_numpy(values).copy() for values in lists)
    parsed = parse_cells(points, types, offsets, nodes, _arrays(dataset.GetCellData()), skip)
    # DOLFINx numbers the nodes of all its pieces, which tells a crack from a cut between ranks.
    numbered = _arrays(dataset.GetPointData())
    if in_pieces and parsed.merge_keys is None and {"vtkOriginalPointIds", "vtkGhostType"} <= numbered.keys():
        parsed.merge_keys = numbered["vtkOriginalPointIds"].astype(np.int64)
    return parsed


def _arrays(data: Any) -> dict[str, NDArray[Any]]:
    arrays = (data.GetArray(index) for index in range(data.GetNumberOfArrays()))
    return {str(array.GetName()): vtk_to_numpy(array) for array in arrays if array and not array.IsA("vtkBitArray")}
