"""The faces of each shape, and the shapes that an element becomes when it repeats nodes."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from lgf_fem.core.ranks import Indices
from lgf_fem.geometry.cell_faces import repeats_a_node

# The corners of the faces S1, S2, ... of each shape, going round the face.
FACES = {
    "interval": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedron": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "pyramid": [[0, 1, 2, 3], [0, 4, 1], [1, 4, 2], [2, 4, 3], [3, 4, 0]],
    "prism": [[0, 1, 2], [3, 5, 4], [0, 3, 4, 1], [1, 4, 5, 2], [2, 5, 3, 0]],
    "hexahedron": [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
}
FACE_SHAPES = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}


def uncollapse(shape: str, corners: Indices) -> Iterator[tuple[str, Indices, Indices]]:
    """Each true shape among the rows, which rows have it, and their corners.

    A brick that repeats nodes is a wedge, a pyramid or a tetrahedron, and a quadrilateral is a triangle. A row that
    is none of these stays as it is, and is refused when the cells are checked.
    """
    collapsed = repeats_a_node(corners)
    if not collapsed.all():
        yield shape, np.flatnonzero(~collapsed), corners[~collapsed]
    rows = np.flatnonzero(collapsed)
    if len(rows):
        # For each corner, the first corner of its row with the same node.
        firsts = (corners[rows, :, None] == corners[rows, None, :]).argmax(axis=2)
        patterns, pattern_of_row = np.unique(firsts, axis=0, return_inverse=True)
        for index, pattern in enumerate(patterns):
            true_shape, kept = _reduce(shape, tuple(pattern.tolist()))
            chosen = rows[pattern_of_row.ravel() == index]
            yield true_shape, chosen, corners[chosen][:, kept]


def _ring(corners: list[int]) -> list[int]:
    return [corner for index, corner in enumerate(corners) if corner != corners[index - 1]]


@cache
def _reduce(shape: str, pattern: tuple[int, ...]) -> tuple[str, list[int]]:
    unchanged = shape, list(range(len(pattern)))
    distinct = set(pattern)
    if shape == "quadrilateral":
        ring = _ring(list(pattern))
        return ("triangle", ring) if len(ring) == len(distinct) == 3 else unchanged
    if shape not in ("hexahedron", "prism", "pyramid"):
        return unchanged
    rings = [_ring([pattern[corner] for corner in face]) for face in FACES[shape]]
    triangles, squares = ([ring for ring in rings if len(ring) == len(set(ring)) == size] for size in (3, 4))
    match len(distinct), len(triangles), len(squares):
        case 4, 4, 0:
            return "tetrahedron", [*triangles[0], *(distinct - set(triangles[0]))]
        case 5, 4, 1:
            return "pyramid", [*squares[0], *(distinct - set(squares[0]))]
        case 6, 2, 3:
            base = triangles[0]
            edges = [(ring[index - 1], ring[index]) for ring in squares for index in range(4)]
            above = {start: end for start, end in edges if start in base and end not in base}
            if len(above) == 3:
                return "prism", base + [above[corner] for corner in base]
    return unchanged
