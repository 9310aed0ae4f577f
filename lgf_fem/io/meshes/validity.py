"""Whether cells fill their volume once: none is flat or twisted, and none is folded over its neighbour.

Only geometry counts. A cell may list its corners in either sense, as DOLFINx's own simplices do.
"""

from dataclasses import dataclass

import basix
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry.cell_faces import FACETS, repeats_a_node
from lgf_fem.geometry.serial_mesh import MeshSource, fingerprints, reorder
from lgf_fem.io.meshes.plane import format_point


@dataclass(frozen=True)
class Cells:
    """Cells of one shape, with their corners in the files' order."""

    shape: str
    points: Array
    corners: Indices
    # What the file calls each cell.
    numbers: Indices
    source: MeshSource

    def name(self, cell: int) -> str:
        centre = self.points[self.corners[cell]].mean(axis=0)
        return f"number {self.numbers[cell]}, near {format_point(centre, self.source)}"


@dataclass(frozen=True)
class CellTopology:
    # For each cell: the sign of its volume in the order that it lists its corners, and its face-connected body.
    signs: Array
    bodies: Indices
    # For each cell and each of its facets: whether no other cell has that facet.
    exposed: Mask


def check_cells(cells: Cells) -> CellTopology:
    signs, misshapen = _orientations(cells)
    _refuse(cells, misshapen, "flat or twisted")

    local = np.array(FACETS[cells.shape])
    # Row i of `facets` belongs to the cell i // len(local). Sorting brings equal facets side by side.
    facets = cells.corners[:, local].reshape(-1, local.shape[1])
    keys = fingerprints(facets)
    order = np.argsort(keys)
    equals_next = np.flatnonzero(np.diff(keys[order]) == 0)
    first, second = order[equals_next], order[equals_next + 1]
    left, right = first // len(local), second // len(local)
    if (crowded := np.flatnonzero(np.diff(equals_next) == 1)).size:
        raise InputError(f"cell {cells.name(left[crowded[0]])}, overlaps another: three cells share one face.")

    # Two cells on opposite sides of a facet see it turn in opposite senses.
    folded = _senses(facets, first) * signs[left] == _senses(facets, second) * signs[right]
    folds = np.bincount(np.r_[left[folded], right[folded]], minlength=len(signs))
    # A cell that is turned inside out folds at all its facets, and each of its neighbours at one.
    culprits = np.where(folds[left] > folds[right], left, right)[folded]
    _refuse(cells, np.isin(np.arange(len(signs)), culprits), "inverted, so that they overlap their neighbours")

    exposed = np.ones(len(facets), dtype=bool)
    exposed[first] = exposed[second] = False
    links = sparse.coo_array((np.ones(len(left)), (left, right)), shape=(len(signs), len(signs)))
    return CellTopology(signs, connected_components(links, directed=False)[1], exposed.reshape(len(signs), -1))


def _refuse(cells: Cells, bad: Mask, fault: str) -> None:
    if bad.any():
        first = cells.name(int(bad.argmax()))
        raise InputError(f"{bad.sum()} of the cells are {fault}; the first is {first}. Mend or remesh them.")


def _orientations(cells: Cells) -> tuple[Array, Mask]:
    """For each cell: the sign of its volume, and whether it is flat or twisted, from the Jacobians at its corners."""
    kind = basix.CellType[cells.shape]
    dimension = cells.points.shape[1]
    element = basix.create_element(basix.ElementFamily.P, kind, 1)
    # The gradient of each shape function at each corner, indexed by axis, corner and function.
    gradients = element.tabulate(1, np.asarray(basix.geometry(kind)))[1:, :, :, 0]
    nodes = reorder(cells.shape, cells.corners)
    offsets = cells.points[nodes] - cells.points[nodes[:, :1]]
    is_simplex = nodes.shape[1] == dimension + 1
    corners = [0] if is_simplex else range(nodes.shape[1])
    jacobians = np.stack([np.linalg.det(gradients[:, corner] @ offsets) for corner in corners], axis=1)
    size = np.abs(offsets).max(axis=(1, 2))[:, None]
    # Far from the origin, the last digit of a coordinate is a larger share of a cell.
    last_digit = np.spacing(np.abs(cells.points).max())
    tiny = (1e-12 * size + 4 * last_digit) * size ** (dimension - 1)
    signs = np.sign(jacobians.sum(axis=1))
    # One straight angle, as recombined quadrilaterals have, does no harm.
    twisted = (jacobians * signs[:, None] < -1e-8 * size**dimension - tiny).any(axis=1)
    flat = (np.abs(jacobians) <= tiny).all(axis=1) | (signs == 0)
    return signs, twisted | flat | repeats_a_node(nodes)


def _senses(facets: Indices, rows: Indices) -> Indices:
    """1 or -1 for each of these rows: which way it runs round its nodes, wherever it starts."""
    chosen = facets[rows]
    corner_count = chosen.shape[1]
    if corner_count == 1:
        rising = rows % 2 == 1  # the end of an interval, not its start
    elif corner_count == 2:
        rising = chosen[:, 0] < chosen[:, 1]
    else:
        each, lowest = np.arange(len(chosen)), chosen.argmin(axis=1)
        rising = chosen[each, (lowest + 1) % corner_count] < chosen[each, lowest - 1]
    return np.where(rising, 1, -1)
