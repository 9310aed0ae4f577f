"""Finds instances that touch, whether or not their nodes meet."""

import numpy as np
from scipy.spatial import KDTree

from lgf_fem.core.ranks import Array, Indices
from lgf_fem.io.meshes.abaqus.mesh import AssembledInstances
from lgf_fem.io.meshes.abaqus.tables import MAX_LABEL

# Each cell is compared with this many of the nearest cells of other instances.
_NEIGHBOURS = 4
_CELLS_AT_ONCE = 20_000


def touching(mesh: AssembledInstances) -> tuple[str, str] | None:
    """The names of two instances with cells whose bounding boxes meet, if there are any."""
    rows = np.flatnonzero(mesh.is_cell)
    placed, owners = np.unique(mesh.keys[rows] // MAX_LABEL, return_inverse=True)
    if len(placed) < 2:
        return None
    low, high = (box[rows] for box in _boxes(mesh, rows))
    # Any two instances differ in some bit of their index, so halving by each bit in turn tries all pairs.
    for bit in range((len(placed) - 1).bit_length()):
        in_second_half = (owners >> bit) % 2 == 1
        if pair := _meeting(low, high, np.flatnonzero(~in_second_half), np.flatnonzero(in_second_half)):
            first, second = sorted(placed[owners[cell]] for cell in pair)
            return mesh.instances[first].name or "the assembly's own mesh", mesh.instances[second].name
    return None


def _boxes(mesh: AssembledInstances, rows: Indices) -> tuple[Array, Array]:
    """The lowest and highest coordinates of each cell, with a margin for the digits that a deck drops."""
    low, high = np.zeros((2, len(mesh.keys), 3))
    for kind, chosen in mesh.by_type(rows):
        corners = mesh.positions(mesh.nodes[chosen, : kind.corners])
        low[chosen], high[chosen] = corners.min(axis=1), corners.max(axis=1)
    margin = 1e-3 * (high - low).max(axis=1, keepdims=True)
    return low - margin, high + margin


def _meeting(low: Array, high: Array, these: Indices, those: Indices) -> tuple[int, int] | None:
    def reaching(cells: Indices, others: Indices) -> Indices:
        bottom, top = low[others].min(axis=0, initial=np.inf), high[others].max(axis=0, initial=-np.inf)
        return cells[((low[cells] <= top) & (high[cells] >= bottom)).all(axis=1)]

    these = reaching(these, those)
    those = reaching(those, these)
    if not len(those):
        return None
    centres = (low + high) / 2
    radius = np.linalg.norm(high - low, axis=1).max()
    tree = KDTree(centres[those], balanced_tree=False)
    for start in range(0, len(these), _CELLS_AT_ONCE):
        cells = these[start : start + _CELLS_AT_ONCE]
        distances, nearest = tree.query(centres[cells], _NEIGHBOURS, distance_upper_bound=radius)
        asked, rank = np.nonzero(np.isfinite(distances))
        a, b = cells[asked], those[nearest[asked, rank]]
        if (met := np.flatnonzero(((low[a] <= high[b]) & (low[b] <= high[a])).all(axis=1))).size:
            return int(a[met[0]]), int(b[met[0]])
    return None
