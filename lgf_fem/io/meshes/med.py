"""Salome's MED. Its families say which named groups each element and node is in.

meshio's reader fails on families without groups, on blocks without families, and on hex27 and wedge18.
MED lists the corners of solids in the opposite sense to VTK, which does not matter here.
"""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Indices
from lgf_fem.geometry.serial_mesh import Group
from lgf_fem.io.meshes import hdf
from lgf_fem.io.meshes.arrays import by_value, whole
from lgf_fem.io.meshes.files import LinkedFiles
from lgf_fem.io.meshes.parsed_mesh import CellBlock, ParsedMesh

_TYPES = {
    "point": "PO1",
    "interval": "SE2 SE3 SE4",
    "triangle": "TR3 TR6 TR7",
    "quadrilateral": "QU4 QU8 QU9",
    "tetrahedron": "TE4 T10",
    "pyramid": "PY5 P13",
    "prism": "PE6 P15 P18",
    "hexahedron": "HE8 H20 H27",
}
_SHAPES = {name: shape for shape, names in _TYPES.items() for name in names.split()}
_NAME_LENGTH = 80


def parse(data: bytes, path: Path) -> ParsedMesh:
    files = LinkedFiles(path)
    with hdf.open_file(path) as file:
        names = list(hdf.member(file, "ENS_MAA"))
        if len(names) != 1:
            raise InputError(f"the file holds {len(names)} meshes ({', '.join(names)}). Export one mesh to a file.")
        mesh = hdf.member(file, f"ENS_MAA/{names[0]}")
        if mesh.attrs.get("TYP", 0) or mesh.attrs.get("REP", 0):
            raise InputError("the mesh is structured, or not in Cartesian coordinates. Export it as unstructured.")
        # From version 3 on, a mesh has steps in time, and its families lie apart.
        step = mesh if "NOE" in mesh else hdf.member(mesh, min(mesh))
        home = f"/ENS_MAA/{names[0]}/FAS" if "FAS" in mesh else f"/FAS/{names[0]}"
        families = hdf.member(file, home) if "FAS" in mesh or "FAS" in file else {}
        parsed = _nodes(hdf.member(step, "NOE"), _families(families, "NOEUD", files), files)
        # With meshio it is the user who numbers the families.
        by_meshio = "meshio" in hdf.text(mesh.attrs.get("DES", ""))
        element_families = _families(families, "ELEME", files)
        for kind in hdf.member(step, "MAI") if "MAI" in step else ():
            elements = hdf.member(step, f"MAI/{kind}")
            parsed.blocks.append(block := _block(elements, kind, files))
            for family, rows in _members(elements, len(block.nodes), files):
                corners = block.corners[rows]
                named = element_families.get(family, [])
                parsed.groups += [Group(name, None, block.dimension, corners) for name in named]
                if by_meshio or (family and not named):
                    parsed.groups.append(Group(f"family:{family}", family, block.dimension, corners))
            for name, labels in _whole_fields(file, kind, files):
                parsed.add_labels(name, block, labels)
    return parsed


def _nodes(nodes: Any, families: dict[int, list[str]], files: LinkedFiles) -> ParsedMesh:
    """Arrays are stored column by column, and elements name nodes by position, from 1."""
    count = int(hdf.member(nodes, "COO").attrs["NBR"])
    parsed = ParsedMesh.of_points(hdf.array(nodes, "COO", files).reshape(-1, count).T, first=1)
    for family, rows in _members(nodes, count, files):
        for name in families.get(family) or ([f"family:{family}"] if family else []):
            parsed.add_nodes(name, None, rows + 1)
    return parsed


def _block(elements: Any, kind: str, files: LinkedFiles) -> CellBlock:
    if kind not in _SHAPES:
        raise InputError(f"cells of MED's type {kind}, such as polygons or polyhedra, cannot be used.")
    node_count = int(re.sub(r"\D", "", kind))
    nodes = whole(hdf.array(elements, "NOD", files)).reshape(node_count, -1).T
    numbers = whole(hdf.array(elements, "NUM", files)).reshape(len(nodes)) if "NUM" in elements else None
    return CellBlock(_SHAPES[kind], nodes, numbers)


def _families(home: Any, kind: str, files: LinkedFiles) -> dict[int, list[str]]:
    """The groups' names for each family's number. meshio lets nodes and elements use the same numbers."""
    families = {}
    for name in hdf.member(home, kind) if kind in home else ():
        family = hdf.member(home, f"{kind}/{name}")
        if "GRO" in family:
            letters = hdf.array(family, "GRO/NOM", files).tobytes()
            names = [letters[at : at + _NAME_LENGTH] for at in range(0, len(letters), _NAME_LENGTH)]
            families[int(family.attrs["NUM"])] = list(filter(None, map(hdf.text, names)))
    return families


def _members(entities: Any, count: int, files: LinkedFiles) -> Iterable[tuple[int, Indices]]:
    """Each family's number, and the rows that are in it."""
    return by_value(whole(hdf.array(entities, "FAM", files)).reshape(count)) if "FAM" in entities else ()


def _whole_fields(file: Any, kind: str, files: LinkedFiles) -> Iterator[tuple[str, Indices]]:
    """The fields of whole numbers on all elements of a kind, at their first step. meshio stores cell data so."""
    for name in hdf.member(file, "CHA") if "CHA" in file else ():
        field = hdf.member(file, f"CHA/{name}")
        path = f"{min(field, default='')}/MAI.{kind}/MED_NO_PROFILE_INTERNAL/CO"
        try:
            is_whole = hdf.member(field, path).dtype.kind in "iu"
        except InputError:  # the field lies on other entities
            continue
        if is_whole:
            yield name, hdf.array(field, path, files)
