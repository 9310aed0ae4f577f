"""Medit's .mesh and .meshb, as Gmsh, Mmg, FreeFEM and TetGen write them. References are the groups.

meshio's reader fails on keywords that it does not know and on higher orders, and can hang on a wrong count.
"""

import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry.serial_mesh import SHAPES, Group
from lgf_fem.io.meshes.content import CellBlock, ParsedMesh, by_value, whole
from lgf_fem.io.meshes.stream import Numbers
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
_DIMENSION, _VERTICES, _END = 3, 4, 54
_CUT_OFF = "the file is cut off or damaged: its {} are not as many as it states. Export it again."

# A shape, or None for the vertices; their nodes or coordinates; and the reference of each.
type Table = tuple[str | None, Array | Indices, Indices]


def parse(data: bytes, path: Path) -> ParsedMesh:
    order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(data[:4])
    content = ParsedMesh(np.zeros((0, 3)), np.zeros(0, dtype=np.int64))
    for shape, rows, references in _binary(data, order) if order else _text(decode(data)):
        if shape is None:
            content.points, content.node_numbers = rows.astype(rows.dtype.newbyteorder("=")), np.arange(len(rows)) + 1
            content.add_node_references(references)
            continue
        content.blocks.append(block := CellBlock(shape, whole(rows), np.arange(len(rows)) + 1))
        for reference, some in by_value(references):
            content.groups.append(Group(None, reference, block.dimension, block.corners[some]))
    return content


def _text(text: str) -> Iterator[Table]:
    if text.lstrip().startswith("MFEM"):
        raise InputError("this is an MFEM mesh, not Medit's. Save it as .vtk.")
    text = re.sub(r'#.*|"[^"\n]*"', "", text)
    keywords = list(re.finditer(r"(?<!\S)[A-Za-z]\w+", text))
    if not keywords or keywords[0][0].lower() != "meshversionformatted":
        raise InputError("this is not a Medit mesh: it does not start with MeshVersionFormatted.")
    dimension = 3
    for keyword, following in pairwise([*keywords, None]):
        assert keyword is not None
        word = keyword[0].lower()
        shape = _WORDS.get(re.sub(r"[pq]\d$", "", word))
        if word == "end":
            return
        if shape is None and word not in ("dimension", "vertices"):
            continue
        body = text[keyword.end() : following.start() if following else None]
        numbers = Numbers(body.encode(), None)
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
    numbers = Numbers(data, order)
    version, dimension = numbers.take(2, "i4")[1], 3
    if not 1 <= version <= 4:
        raise InputError(f"version {version} of Medit's format cannot be read.")
    real, position, integer = (
        "f4" if version == 1 else "f8",
        "i4" if version < 3 else "i8",
        "i8" if version == 4 else "i4",
    )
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
