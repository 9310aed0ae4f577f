"""Exodus II, as Cubit and MOOSE write it, in classic netCDF or in netCDF-4.

meshio's reader drops blocks' names and all side sets, and fails on TETRA4, WEDGE6 and other usual names.
"""

import io
import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.io import netcdf_file

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Indices
from lgf_fem.geometry.cell_faces import FACETS
from lgf_fem.geometry.serial_mesh import Group, fingerprints
from lgf_fem.io.meshes import hdf
from lgf_fem.io.meshes.arrays import by_value, whole
from lgf_fem.io.meshes.files import LinkedFiles
from lgf_fem.io.meshes.parsed_mesh import CellBlock, FileNumbering, ParsedMesh, omit_structural

# How the names of element types begin. The sides of each shape are numbered from 1, in the order of `FACETS`.
_PREFIXES = {
    "point": ("SPHERE", "CIRCLE", "NODE"),
    "interval": ("BAR", "BEAM", "TRUSS", "EDGE", "ROD", "LINE"),
    "triangle": ("TRI",),
    "quadrilateral": ("QUAD", "SHELL"),
    "tetrahedron": ("TET",),
    "pyramid": ("PYR",),
    "prism": ("WEDGE",),
    "hexahedron": ("HEX",),
}
_STRUCTURAL = ("SHELL", "TRISHELL", "BEAM", "TRUSS", "BAR", "SPHERE")


@dataclass(frozen=True)
class _Variables:
    """A netCDF file's variables, in either of its two containers."""

    names: set[str]
    values: Callable[[str], NDArray[Any]]
    element_type: Callable[[str], Any]
    title: Any

    def numbered(self, stem: str) -> list[int]:
        """The n of each variable that is called stem + n. Empty blocks and sets have none."""
        return sorted(int(name[len(stem) :]) for name in self.names if re.fullmatch(rf"{stem}\d+", name))

    def label(self, prefix: str, index: int, noun: str) -> tuple[str, int]:
        """The name and the id of a block or a set."""
        tag = int(self.values(f"{prefix}_prop1")[index - 1]) if f"{prefix}_prop1" in self.names else index
        name = hdf.text(self.values(f"{prefix}_names")[index - 1]) if f"{prefix}_names" in self.names else ""
        return name or f"{noun}:{tag}", tag


def parse(data: bytes, path: Path) -> ParsedMesh:
    if data.startswith(b"CDF\x05"):
        raise InputError("it is in netCDF's 64-bit data format. Convert it with: nccopy -k nc4 OLD NEW.")
    if data.startswith(b"CDF"):
        with netcdf_file(io.BytesIO(data)) as classic:
            found = classic.variables
            title = getattr(classic, "title", "")
            return _read(_Variables(set(found), lambda key: found[key].data, lambda key: found[key].elem_type, title))
    if not data.startswith(b"\x89HDF"):
        raise InputError("this is not an Exodus file: it is neither netCDF nor HDF5.")
    files = LinkedFiles(path)
    with hdf.open_file(path) as file:
        values = partial(hdf.array, file, files=files)
        title = file.attrs.get("title", "")
        return _read(_Variables(set(file), values, lambda key: hdf.member(file, key).attrs["elem_type"], title))


def _read(file: _Variables) -> ParsedMesh:
    if "coord" in file.names:
        points = file.values("coord").T
    else:
        points = np.column_stack([file.values(f"coord{axis}") for axis in "xyz" if f"coord{axis}" in file.names])
    parsed = ParsedMesh.of_points(points, first=1)
    # Elements are counted from 1 through all blocks.
    first = 1
    kinds = []
    for index in file.numbered("connect"):
        nodes = whole(file.values(f"connect{index}"))
        kinds.append(kind := hdf.text(file.element_type(f"connect{index}")).upper())
        block = CellBlock(_shape(kind, nodes.shape[1], points.shape[1]), nodes, first + np.arange(len(nodes)))
        parsed.blocks.append(block)
        parsed.groups.append(Group(*file.label("eb", index, "block"), block.dimension, block.corners))
        first += len(nodes)
    for index in file.numbered("node_ns"):
        parsed.add_nodes(*file.label("ns", index, "nodeset"), whole(file.values(f"node_ns{index}")))
    numbering = FileNumbering(parsed.blocks)
    for index in file.numbered("elem_els"):
        parsed.groups += numbering.groups(*file.label("els", index, "elemset"), whole(file.values(f"elem_els{index}")))
    _add_side_sets(file, kinds, parsed)
    # meshio names every line a BAR, so its types do not mean that there are beams.
    if "meshio" not in hdf.text(file.title):
        lower = [one for one in zip(kinds, parsed.blocks, strict=True) if one[1].dimension < parsed.dimension]
        omit_structural([(kind, block) for kind, block in lower if kind.startswith(_STRUCTURAL)], parsed.source)
    return parsed


def _add_side_sets(file: _Variables, kinds: list[str], parsed: ParsedMesh) -> None:
    # The number of each block's first element, and the end.
    starts = np.cumsum([1, *(len(block.nodes) for block in parsed.blocks)])
    # For each block, the sets that have sides of it: their name and id, the block's rows, and the side of each row.
    by_block: dict[int, list[tuple[str, int, Indices, Indices]]] = defaultdict(list)
    for index in file.numbered("elem_ss"):
        name, tag = file.label("ss", index, "sideset")
        elements, sides = whole(file.values(f"elem_ss{index}")), whole(file.values(f"side_ss{index}"))
        if len(elements) and not 1 <= elements.min() <= elements.max() < starts[-1]:
            raise InputError(f"the side set {name} names an element which the file does not define.")
        for which, entries in by_value(np.searchsorted(starts, elements, side="right") - 1):
            by_block[which].append((name, tag, elements[entries] - starts[which], sides[entries]))
    for which, sets in by_block.items():
        block = parsed.blocks[which]
        is_shell = "SHELL" in kinds[which] and block.dimension < 3
        if not is_shell and block.shape == "triangle" and parsed.points.shape[1] == 3:
            _, _, all_rows, all_sides = zip(*sets, strict=True)
            is_shell = not _counts_only_edges(block, np.concatenate(all_rows), np.concatenate(all_sides))
        # A shell's first two sides are its top and bottom.
        table = [list(range(block.corners.shape[1]))] * 2 * is_shell + FACETS.get(block.shape, [])
        for name, tag, rows, sides in sets:
            for side, entries in by_value(sides):
                if not 1 <= side <= len(table):
                    raise InputError(f"the side set {name} names side {side}, which a {block.shape} lacks.")
                corners = block.corners[rows[entries]][:, table[side - 1]]
                parsed.groups.append(Group(name, tag, min(corners.shape[1] - 1, 2), corners))


def _counts_only_edges(triangles: CellBlock, rows: Indices, sides: Indices) -> bool:
    """By the format, a triangle in space has a shell's five sides. But libMesh and others count only its edges.

    The sides of a file that does so are mostly on the rim of the block when they are counted that way.
    """
    if not np.isin(sides, (1, 2, 3)).all():
        return False
    edges = fingerprints(triangles.corners[:, FACETS["triangle"]].reshape(-1, 2))
    _, distinct, uses = np.unique(edges, return_inverse=True, return_counts=True)
    on_rim = (uses[distinct] == 1).reshape(-1, 3)
    as_edges, as_shell = on_rim[rows, sides - 1].sum(), on_rim[rows[sides == 3], 0].sum()
    return bool(as_edges > max(as_shell, len(rows) / 2))


def _shape(kind: str, nodes: int, space: int) -> str:
    if kind.startswith("SHELL") and nodes < 4:
        return "triangle" if (nodes, space) == (3, 3) else "interval"
    for shape, prefixes in _PREFIXES.items():
        if kind.startswith(prefixes):
            return shape
    raise InputError(f"cells of type {kind} cannot be used. Mesh with simplices, quadrilaterals or hexahedra.")
