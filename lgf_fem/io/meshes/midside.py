"""Finds the edge or face that each further node of a higher-order cell belongs to.

Every format has its own order of these nodes. So the order is read off the geometry, once for each block.
"""

from itertools import product

import numpy as np

from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry.cell_faces import FACETS
from lgf_fem.geometry.serial_mesh import SHAPES, Keys, Midside, fingerprints
from lgf_fem.io.meshes.arrays import find
from lgf_fem.io.meshes.parsed_mesh import CellBlock, ParsedMesh

# About this many cells of a block decide its order of nodes.
SAMPLE_CELLS = 500


def _entities(shape: str) -> list[list[int]]:
    """The corners of each entity that has a node at second order: edges, four-sided faces, a brick's inside."""
    dimension, corners = SHAPES[shape]
    faces = FACETS[shape] if dimension == 3 else [list(range(corners))]
    edges = {frozenset((face[k - 1], face[k])) for face in faces for k in range(len(face))}
    inside = [list(range(corners))] * (shape == "hexahedron")
    return sorted(map(sorted, edges)) + [face for face in faces if len(face) == 4] + inside


def _match(parsed: ParsedMesh, block: CellBlock) -> list[list[int]] | None:
    """The parents of each further node, or None if the cells are not of second order."""
    from scipy.optimize import linear_sum_assignment

    entities, corners = _entities(block.shape), SHAPES[block.shape][1]
    further = block.nodes.shape[1] - corners
    if further not in (len(entities), sum(len(entity) == 2 for entity in entities)):
        return None
    sample = block.nodes[:: len(block.nodes) // SAMPLE_CELLS + 1]
    sample = sample[find(np.unique(parsed.node_numbers), sample)[1].all(axis=1)]
    positions = parsed.positions(sample.ravel()).reshape(*sample.shape, parsed.points.shape[1])
    # Squared distances, whose best matching does not change if a thin cell bulges by more than its thickness.
    costs = np.empty((further, further))
    for node, entity in product(range(further), repeat=2):
        costs[node, entity] = np.sum((positions[:, corners + node] - positions[:, entities[entity]].mean(axis=1)) ** 2)
    return [entities[entity] for entity in linear_sum_assignment(costs)[1]]


def midside_nodes(parsed: ParsedMesh, used: Indices, axes: tuple[int, ...]) -> tuple[Midside | None, Indices]:
    """Also the file's number of each, ascending. `used` is the file's number of each node of the mesh."""
    keys: list[Keys] = []
    numbers: list[Indices] = []
    for block in parsed.cells:
        if block.nodes.shape == block.corners.shape or (parents := _match(parsed, block)) is None:
            continue
        corners = np.searchsorted(used, block.corners)
        for column, own in enumerate(parents, corners.shape[1]):
            keys.append(fingerprints(corners[:, own]))
            numbers.append(block.nodes[:, column])
    if not keys:
        return None, np.zeros(0, dtype=np.int64)
    distinct, first = np.unique(np.concatenate(numbers), return_index=True)
    # A deck may leave out a midside node by naming node 0, or collapse it onto a corner.
    proper = np.isin(distinct, parsed.node_numbers) & ~np.isin(distinct, used)
    points: Array = parsed.positions(distinct[proper])[:, axes]
    return Midside(np.concatenate(keys)[first[proper]], points), distinct[proper]
