"""The faces and edges of each shape, in the corner order of the files: round a face, as Gmsh and VTK count."""

from itertools import combinations

import numpy as np

from lgf_fem.core.ranks import Indices, Mask
from lgf_fem.geometry.serial_mesh import fingerprints

# The facets of a cell of positive volume, each anticlockwise as seen from outside.
FACETS = {
    "interval": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedron": [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
    "pyramid": [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4], [0, 3, 2, 1]],
    "prism": [[0, 1, 4, 3], [1, 2, 5, 4], [0, 3, 5, 2], [0, 2, 1], [3, 4, 5]],
    "hexahedron": [[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]],
}
_EDGES = {
    "tetrahedron": [list(pair) for pair in combinations(range(4), 2)],
    "hexahedron": [[0, 1], [1, 2], [2, 3], [3, 0], [4, 5], [5, 6], [6, 7], [7, 4], [0, 4], [1, 5], [2, 6], [3, 7]],
}


def repeats_a_node(rows: Indices) -> Mask:
    return (np.diff(np.sort(rows, axis=1), axis=1) == 0).any(axis=1)


class Entities:
    """Tells which rows of corners are edges, or facets, of a mesh's cells."""

    def __init__(self, shape: str, cells: Indices, among: Indices) -> None:
        """Only the cells that have two of the nodes `among` are looked at."""
        near = cells[np.isin(cells, among).sum(axis=1) > 1]
        tables = [np.array(table[shape]) for table in (FACETS, _EDGES) if shape in table]
        keys = [fingerprints(near[:, table].reshape(-1, table.shape[1])) for table in tables]
        # The largest number closes the list, so that every search ends on an entry.
        self._keys = np.sort(np.concatenate([*keys, np.array([2**64 - 1], dtype=np.uint64)]))

    def holds(self, rows: Indices) -> Mask:
        keys = fingerprints(rows)
        return self._keys[np.searchsorted(self._keys, keys)] == keys
