"""I-DEAS universal files, as Gmsh, Salome and NX write them: nodes, elements and permanent groups."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import batched
from pathlib import Path

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Indices
from lgf_fem.io.meshes.arrays import find, joined
from lgf_fem.io.meshes.parsed_mesh import CellBlock, FileNumbering, ParsedMesh
from lgf_fem.io.meshes.stream import NumberStream
from lgf_fem.io.text import decode

_BEAMS = (11, 21, 22, 23, 24, 25, 31, 32)
# For each descriptor: the shape, and where its corners stand. Mid-side nodes come between them.
_TYPES = {111: ("tetrahedron", [0, 1, 2, 3]), 118: ("tetrahedron", [0, 2, 4, 9])}
_TYPES |= {112: ("prism", [0, 1, 2, 3, 4, 5]), 113: ("prism", [0, 2, 4, 9, 11, 13])}
_TYPES |= {115: ("hexahedron", list(range(8))), 116: ("hexahedron", [0, 2, 4, 6, 12, 14, 16, 18])}
# Salome writes its pyramid of 13 nodes with the descriptor of a cubic wedge.
_TYPES |= {312: ("pyramid", list(range(5))), 114: ("pyramid", [0, 2, 4, 6, 12])}
# Plane stress, plane strain, plates, membranes and shells.
for _family in (40, 50, 60, 70, 90):
    _TYPES |= {_family + 1: ("triangle", [0, 1, 2]), _family + 2: ("triangle", [0, 2, 4])}
    _TYPES |= {_family + 4: ("quadrilateral", [0, 1, 2, 3]), _family + 5: ("quadrilateral", [0, 2, 4, 6])}
# The membranes alone are numbered the other way round.
_TYPES |= {71: _TYPES[44], 74: _TYPES[41]}
# The datasets of groups, and how many numbers each gives to a member. The first two are its kind and its number.
_GROUPS = dict.fromkeys((2417, 2429, 2430, 2432), 2) | dict.fromkeys((2435, 2452, 2467, 2477), 4)
_NODE = 7
_ELEMENT = 8


def parse(data: bytes, path: Path) -> ParsedMesh:
    datasets = defaultdict(list)
    for number, body in _datasets(decode(data)):
        datasets[number].append(body)
    if not datasets[2411]:
        raise InputError("this is not a universal file with a mesh: it has no dataset 2411 of nodes.")
    table = _reals("\n".join(datasets[2411]))
    heads, points = table.table(len(table.values) // 7, [("i8", 4), ("f8", 3)])
    table.finish()
    parsed = ParsedMesh(points, heads[:, 0])
    local = {label for body in datasets[2420] for label in _local_systems(body)}
    if np.isin(heads[:, 1], list(local)).any():
        parsed.source.omit("positions", "Some nodes name a local coordinate system, but all are read as global.")
    _elements(NumberStream("\n".join(datasets[2412]).encode(), None).rest("i8").tolist(), parsed)
    _add_groups(datasets, parsed)
    return parsed


def _reals(text: str) -> NumberStream:
    return NumberStream(text.upper().replace("D", "E").encode(), None)


def _local_systems(body: str) -> Iterator[int]:
    """After the part's two lines, each system has its label and type, a name, three axes and an origin."""
    for head, _, *matrix in batched(body.rstrip().splitlines()[2:], 6):
        label, kind = map(int, head.split()[:2])
        if kind != 0 or not np.allclose(_reals(" ".join(matrix)).values, np.eye(4, 3).ravel(), atol=1e-12):
            yield label


def _add_groups(datasets: dict[int, list[str]], parsed: ParsedMesh) -> None:
    elements = FileNumbering(parsed.blocks)
    corners = np.unique(joined(block.corners for block in parsed.blocks))
    for number, width in _GROUPS.items():
        for name, tag, members in (group for body in datasets[number] for group in _groups(body.splitlines(), width)):
            pieces = elements.groups(name, tag, members[members[:, 0] == _ELEMENT, 1])
            parsed.groups += pieces
            nodes = members[members[:, 0] == _NODE, 1]
            # Gmsh can list the nodes of a group's elements beside them, which adds nothing.
            of_pieces = {node for piece in pieces for node in piece.corners.ravel().tolist()} if len(nodes) else set()
            if not pieces or (len(nodes) and set(nodes[find(corners, nodes)[1]].tolist()) != of_pieces):
                parsed.add_nodes(name, tag, nodes)


def _datasets(text: str) -> Iterator[tuple[int, str]]:
    delimiters = list(re.finditer(r"(?m)^ {0,5}-1 *$", text))
    if len(delimiters) % 2:
        raise InputError("the file is cut off: its last dataset does not end. Export or copy it again.")
    for start, end in batched(delimiters, 2):
        number, _, body = text[start.end() : end.start()].lstrip().partition("\n")
        yield int(number.split()[0].rstrip("b")), body


def _elements(values: list[int], parsed: ParsedMesh) -> None:
    found = defaultdict(list)
    at = 0
    while at < len(values):
        number, kind, _, _, _, width = values[at : at + 6]
        at += 9 if kind in _BEAMS else 6
        if not 0 < width <= len(values) - at:
            raise ValueError
        found[kind, width].append([number, *values[at : at + width]])
        at += width
    left_out = set()
    for (kind, width), listed in found.items():
        rows = np.array(listed)
        if kind in _BEAMS:
            shape, corners = "interval", [0, width - 1]
        elif kind in _TYPES and (kind != 114 or width == 13):
            shape, corners = _TYPES[kind]
        elif 120 < kind < 200:  # rigid elements, springs and masses
            left_out.add(kind)
            continue
        elif 80 < kind < 90:
            raise InputError("its elements are axisymmetric, which cannot be solved. Mesh the solid in 3D.")
        else:
            raise InputError(f"elements with the descriptor {kind} cannot be read. Use plane or solid elements.")
        others = [column for column in range(width) if column not in corners]
        parsed.blocks.append(CellBlock(shape, rows[:, 1:][:, corners + others], rows[:, 0]))
        if 50 < kind < 60:  # the family of plane strain
            parsed.source.plane = "strain"
    if left_out:
        kinds = ", ".join(map(str, sorted(left_out)))
        parsed.source.omit("elements", f"Rigid elements, springs and masses (descriptors {kinds}) are left out.")


def _groups(lines: list[str], width: int) -> Iterator[tuple[str | None, int, Indices]]:
    """Each group's name and number, and a row for each member. A line holds eight numbers."""
    at = 0
    while at < len(lines):
        tag, *_, count = map(int, lines[at].split())
        end = at + 2 + (max(count, 0) * width + 7) // 8
        members = np.array(" ".join(lines[at + 2 : end]).split(), dtype=np.int64).reshape(count, width)
        yield lines[at + 1].strip() or None, tag, members
        at = end
