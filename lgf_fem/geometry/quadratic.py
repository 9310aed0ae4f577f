"""Second-order cells: a node on each edge, and for quadrilaterals and hexahedra on each face and inside too.

Nodes are in DOLFINx's order: the corners, then those of the edges, the faces and the cell. A node is known by the
fingerprint of its parents, which are the corners of the entity that it lies in.
"""

from dataclasses import replace
from functools import cache
from itertools import chain

import basix
import numpy as np

from lgf_fem.core.notes import Note, Notes
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry import simplices
from lgf_fem.geometry.serial_mesh import SHAPES, Group, Keys, SerialMesh, fingerprints
from lgf_fem.geometry.simplices import unshared

# A curved cell is straightened if its Jacobian falls below this share of the straight cell's anywhere.
MIN_JACOBIAN_RATIO = 0.05
# VTK's and Abaqus's further nodes, by their parents in DOLFINx's order. Abaqus stops after the edges.
_VTK_PARENTS = {
    "interval": "0 1 01",
    "triangle": "0 1 2 01 12 02",
    "quadrilateral": "0 1 3 2 01 13 23 02 0123",
    "tetrahedron": "0 1 2 3 01 12 02 03 13 23",
    "hexahedron": "0 1 3 2 4 5 7 6 01 13 23 02 45 57 67 46 04 15 37 26 0246 1357 0145 2367 0123 4567 01234567",
}


@cache
def element(shape: str, order: int) -> basix.finite_element.FiniteElement:
    return basix.create_element(basix.ElementFamily.P, basix.CellType[shape], order, basix.LagrangeVariant.equispaced)


@cache
def parents(shape: str) -> list[list[int]]:
    """For each node of a cell, the corners of the entity that it lies in."""
    entities = chain(*basix.topology(basix.CellType[shape]))
    return [corners for corners, nodes in zip(entities, chain(*element(shape, 2).entity_dofs), strict=True) if nodes]


def to_vtk(shape: str) -> list[int]:
    """For each node in VTK's order, its index in DOLFINx's."""
    names = ["".join(map(str, sorted(corners))) for corners in parents(shape)]
    return [names.index(name) for name in _VTK_PARENTS[shape].split()]


def entity_nodes(shape: str, dimension: int) -> Indices:
    """A row for each of a cell's entities of one dimension, with the indices of its nodes in the cell."""
    return np.array(element(shape, 2).entity_closure_dofs[dimension])


def elevate(mesh: SerialMesh) -> SerialMesh:
    """The mesh at second order. Its corners keep their numbers, and edges bend where the file has them bent."""
    further = parents(mesh.shape)[mesh.cells.shape[1] :]
    keys_in_cells = np.stack([fingerprints(mesh.cells[:, corners]) for corners in further], axis=1)
    keys, numbers = np.unique(keys_in_cells, return_inverse=True)
    cells = np.c_[mesh.cells, len(mesh.points) + numbers.reshape(keys_in_cells.shape)]
    straight = np.r_[mesh.points, np.zeros((len(keys), mesh.points.shape[1]))]
    for node, corners in enumerate(further, mesh.cells.shape[1]):
        straight[cells[:, node]] = mesh.points[mesh.cells[:, corners]].mean(axis=1)
    points, source = straight, mesh.source
    if mesh.midside is not None:
        points, straightened = _bend(mesh, cells, straight, keys)
        if straightened:
            text = f"Curved cells that would fold over were straightened: {straightened:,}."
            note = Note.warning(text) if straightened > len(cells) / 100 else Note(text)
            source = replace(source, notes=Notes([*source.notes, note]))
    groups = _GroupElevator(mesh, cells, keys)
    return SerialMesh(mesh.shape, points, cells, [groups.elevated(group) for group in mesh.groups], mesh.bodies, source)


def _bend(mesh: SerialMesh, cells: Indices, straight: Array, keys: Keys) -> tuple[Array, int]:
    assert mesh.midside is not None
    known = np.isin(mesh.midside.keys, keys)
    nodes = len(mesh.points) + np.searchsorted(keys, mesh.midside.keys[known])
    shifts, given = np.zeros_like(straight), np.zeros(len(straight), dtype=bool)
    shifts[nodes], given[nodes] = mesh.midside.points[known] - straight[nodes], True
    # Faces and cells that the file gives no node follow their edges, as a serendipity element's do.
    all_parents = parents(mesh.shape)
    for node, corners in enumerate(all_parents):
        if len(corners) > 2:
            edges = [k for k, pair in enumerate(all_parents) if len(pair) == 2 and set(pair) <= set(corners)]
            missing = cells[~given[cells[:, node]]]
            shifts[missing[:, node]] = shifts[missing[:, edges]].sum(axis=1) * 2 / len(corners)
    return unfolded(mesh.shape, cells, straight, shifts)


def unfolded(shape: str, cells: Indices, straight: Array, shifts: Array) -> tuple[Array, int]:
    """The shifted points, with the shifts cut back where a cell would fold; and the number of such cells."""
    shifts, touched = shifts.copy(), np.zeros(len(cells), dtype=bool)
    for factor in (0.5, 0.5, *[0.0] * 20):
        bent = np.flatnonzero(shifts.any(axis=1)[cells].any(axis=1))
        folded = bent[_folds(shape, cells[bent], straight, straight + shifts)]
        if not len(folded):
            return straight + shifts, int(touched.sum())
        touched[folded] = True
        shifts[np.unique(cells[folded])] *= factor
    return straight, len(cells)


def _folds(shape: str, cells: Indices, straight: Array, bent: Array) -> Mask:
    # Indexed by axis, sample and node.
    gradients = element(shape, 2).tabulate(1, np.asarray(element(shape, 3).points))[1:, :, :, 0]
    flat, curved = (points[cells] - points[cells[:, :1]] for points in (straight, bent))
    folds = np.zeros(len(cells), dtype=bool)
    for sample in gradients.transpose(1, 0, 2):
        before, after = simplices.determinants(sample @ flat), simplices.determinants(sample @ curved)
        # A quarter-point element's Jacobian vanishes at its tip, and it is straightened in part like any other.
        rounding = 1e-12 * np.abs(before).max(initial=0)
        folds |= after * np.sign(before) < MIN_JACOBIAN_RATIO * np.abs(before) - rounding
    return folds


class _GroupElevator:
    """Gives groups the nodes between their corners."""

    def __init__(self, mesh: SerialMesh, cells: Indices, keys: Keys) -> None:
        self.shape, self.cells, self.keys, self.corner_count = mesh.shape, cells, keys, len(mesh.points)
        self.dimension, self.corners = SHAPES[mesh.shape]
        in_file = np.isin(keys, mesh.midside.keys) if mesh.midside else np.zeros(len(keys), dtype=bool)
        self.not_in_file = np.r_[np.zeros(self.corner_count, dtype=bool), ~in_file]

    def _entities(self, dimension: int, marked: Mask) -> tuple[Indices, int]:
        """With repeats, those whose corners are all marked; and how many of a row's nodes are corners."""
        table = entity_nodes(self.shape, dimension)
        corners = int((table[0] < self.corners).sum())
        near = self.cells[marked[self.cells[:, : self.corners]].sum(axis=1) >= corners]
        rows = near[:, table].reshape(-1, table.shape[1])
        return rows[marked[rows[:, :corners]].all(axis=1)], corners

    def elevated(self, group: Group) -> Group:
        if group.dimension == 0:
            return group
        marked = np.zeros(self.corner_count + len(self.keys), dtype=bool)
        marked[group.corners] = True
        if group.dimension is None:
            return replace(group, corners=np.union1d(group.corners, self._between(group, marked))[:, None])
        rows, corners = self._entities(group.dimension, marked)
        keys, once = np.unique(fingerprints(rows[:, :corners]), return_index=True)
        return replace(group, corners=rows[once[np.isin(keys, fingerprints(group.corners))]])

    def _between(self, group: Group, marked: Mask) -> Indices:
        """The further nodes of a node set."""
        spanned = [self._entities(dimension, marked)[0] for dimension in range(1, self.dimension + 1)]
        if len(group.midside):
            # The file decides on its own nodes. Those that it has not, such as on diagonals, follow their entities.
            marked[self.corner_count :] = np.isin(self.keys, group.midside)
            spanned = [rows[(marked | self.not_in_file)[rows].all(axis=1)] for rows in spanned]
        if self.dimension > 1:
            facets = spanned[-2]
            outer = facets[unshared(facets)]
            # A set of the surface leaves out the edges that cut through the material between two of its nodes.
            if np.isin(group.corners, outer).all() and not np.isin(group.corners, spanned[-1]).all():
                return np.r_[outer.ravel(), np.flatnonzero(marked)]
        return np.concatenate([np.flatnonzero(marked), *(rows.ravel() for rows in spanned)])
