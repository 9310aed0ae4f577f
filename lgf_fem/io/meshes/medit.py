"""Medit's .mesh and .meshb, as Gmsh, Mmg, FreeFEM and TetGen write them. References are the groups.

meshio's reader fails on keywords that it does not know and on higher orders, and can hang on a wrong count.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry.serial_mesh import SHAPES, Group
from lgf_fem.io.meshes.arrays import by_value, whole
from lgf_fem.io.meshes.parsed_mesh import CellBlock, ParsedMesh
from lgf_fem.io.meshes.stream import NumberStream
from lgf_fem.io.text import decode

_WORDS = {
    "edges": "interval",
    "triangles": "triangle",
    "quadrilaterals": "quadrilateral",
    "tetrahedra": "tetrahedron",
    "pyramids": "pyramid",
    "prisms": "prism",
    "pentahedra": "prism",
    "hexahedra": "hexahedron",
    "hexaedra": "hexahedron",
}
# In binary files: the codes of the elements of each shape, and their numbers of nodes.
_CODES = {
    "interval": {5: 2, 25: 3},
    "triangle": {6: 3, 24: 6},
    "quadrilateral": {7: 4, 27: 9},
    "tetrahedron": {8: 4, 30: 10},
    "pyramid": {49: 5, 87: 14},
    "prism": {9: 6, 86: 18},
    "hexahedron": {10: 8, 33: 27},
}
_ELEMENTS = {code: (shape, nodes) for shape, codes in _CODES.items() for code, nodes in codes.items()}
_DIMENSION = 3
_VERTICES = 4
_END = 54
# For each binary version, the types of its reals, its positions in the file, and its integers.
_NUMBER_TYPES = {1: ("f4", "i4", "i4"), 2: ("f8", "i4", "i4"), 3: ("f8", "i8", "i4"), 4: ("f8", "i8", "i8")}
_CUT_OFF = "the file is cut off or damaged: its {} are not as many as it states. Export it again."

# A shape, or None for the vertices; their nodes or coordinates; and the reference of each.
type Table = tuple[str | None, Array | Indices, Indices]


def parse(data: bytes, path: Path) -> ParsedMesh:
    order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(data[:4])
    parsed = ParsedMesh.of_points(np.zeros((0, 3)))
    for shape, rows, references in _binary(data, order) if order else _text(decode(data)):
        if shape is None:
            parsed.points = rows.astype(rows.dtype.newbyteorder("="))
            parsed.node_numbers = np.arange(len(rows)) + 1
            parsed.add_node_references(references)
            continue
        parsed.blocks.append(block := CellBlock(shape, whole(rows), np.arange(len(rows)) + 1))
        for reference, some in by_value(references):
            parsed.groups.append(Group(None, reference, block.dimension, block.corners[some]))
    return parsed


def _text(text: str) -> Iterator[Table]:
    if text.lstrip().startswith("MFEM"):
        raise InputError("this is an MFEM mesh, not Medit's. Save it as .vtk.")
    text = re.sub(r'#.*|"[^"\n]*"', "", text)
    keywords = list(re.finditer(r"(?<!\S)[A-Za-z]\w+", text))
    if not keywords or keywords[0][0].lower() != "meshversionformatted":
        raise InputError("this is not a Medit mesh: it does not start with MeshVersionFormatted.")
    dimension = 3
    ends = [keyword.start() for keyword in keywords[1:]] + [len(text)]
    for keyword, end in zip(keywords, ends, strict=True):
        word = keyword[0].lower()
        shape = _WORDS.get(re.sub(r"[pq]\d$", "", word))
        if word == "end":
            return
        if shape is None and word not in ("dimension", "vertices"):
            continue
        body = text[keyword.end() : end]
        numbers = NumberStream(body.encode(), None)
        count, values = numbers.one("i8"), numbers.rest("f8")
        if word == "dimension":
            dimension = count
        elif count:
            width, surplus = divmod(len(values), count)
            plain = 1 + (SHAPES[shape][1] if shape else dimension)
            # Gmsh lists the further nodes of higher orders under the plain keywords. A wrong count can look the same.
            higher_order = shape and width > plain and len(body.rstrip().rpartition("\n")[2].split()) == width
            if surplus or not (width == plain or higher_order):
                raise InputError(_CUT_OFF.format(f"{count:,} {word}"))
            rows = values.reshape(count, width)
            yield shape, rows[:, :-1], whole(rows[:, -1])


def _binary(data: bytes, order: str) -> Iterator[Table]:
    numbers = NumberStream(data, order)
    version = numbers.take(2, "i4")[1]
    if version not in _NUMBER_TYPES:
        raise InputError(f"version {version} of Medit's format cannot be read.")
    real, position, integer = _NUMBER_TYPES[version]
    dimension = 3
    while numbers.at < len(data) and (code := numbers.one("i4")) != _END:
        following = numbers.one(position)
        if code == _DIMENSION:
            dimension = numbers.one("i4")
        elif code == _VERTICES or code in _ELEMENTS:
            shape, width = _ELEMENTS.get(code, (None, dimension))
            rows, references = numbers.table(numbers.one(integer), [(integer if shape else real, width), (integer, 1)])
            yield shape, rows, references[:, 0]
        if following == 0:
            return
        if not numbers.at <= following <= len(data):
            raise InputError(_CUT_OFF.format("bytes"))
        numbers.at = following
