"""Uniform refinement: every edge of a mesh is halved, and its groups and curved sides follow."""

from dataclasses import replace
from functools import cache

import basix
import numpy as np

from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry import quadratic
from lgf_fem.geometry.serial_mesh import SHAPES, Group, SerialMesh, box, fingerprints


def halved(mesh: SerialMesh) -> SerialMesh:
    """Of the same order. The 2^dimension children of each cell follow one another, in the order of the cells."""
    # The nodes of second order are the corners of the children.
    elevated = mesh if mesh.order == 2 else quadratic.elevate(mesh)
    children = _children(mesh.shape)
    cells = elevated.cells[:, children].reshape(-1, children.shape[1])
    groups = [_halved_group(group, elevated) for group in elevated.groups]
    bodies = None if mesh.bodies is None else np.repeat(mesh.bodies, len(children))
    fine = SerialMesh(mesh.shape, elevated.points, cells, groups, bodies, mesh.source)
    return fine if mesh.order == 1 else _curved_like(quadratic.elevate(fine), mesh)


def into_simplex(points: Array) -> Array:
    """From the unit cube to the reference simplex. Evenly spread points stay so."""
    return -np.diff(-np.sort(-points, axis=-1), axis=-1, append=0)


@cache
def _children(shape: str) -> Indices:
    """For each child, the indices of its corners among the nodes of a second-order cell."""
    dimension, corners = SHAPES[shape]
    is_simplex = corners == dimension + 1
    cube = box([1.0] * dimension, [2] * dimension, is_simplex)
    positions = cube.points[cube.cells]
    if is_simplex:
        # One of Kuhn's simplices is filled by those of the cube's eighths (Freudenthal, 1942).
        positions = into_simplex(positions[np.all(np.diff(positions.mean(axis=1), axis=1) < 0, axis=1)])
    nodes = np.asarray(quadratic.element(shape, 2).points)
    return np.linalg.norm(positions[:, :, None] - nodes, axis=-1).argmin(axis=-1)


@cache
def _children_of_entities(shape: str, dimension: int) -> Indices:
    """The same for each of a cell's entities of one dimension."""
    local = basix.topology(basix.CellType[shape])[dimension]
    pieces = _children(shape)[:, local].reshape(-1, len(local[0]))
    pieces = pieces[np.unique(fingerprints(pieces), return_index=True)[1]]
    return np.array([pieces[np.isin(pieces, nodes).all(axis=1)] for nodes in quadratic.entity_nodes(shape, dimension)])


def _halved_group(group: Group, elevated: SerialMesh) -> Group:
    if not group.dimension:
        return replace(group, midside=group.midside[:0])
    near = elevated.cells[np.isin(elevated.cells, group.corners).any(axis=1)]
    entities = quadratic.entity_nodes(elevated.shape, group.dimension)
    keys, first = np.unique(fingerprints(near[:, entities].reshape(-1, entities.shape[1])), return_index=True)
    cell, entity = np.divmod(first[np.isin(keys, fingerprints(group.corners))], len(entities))
    rows = near[cell[:, None, None], _children_of_entities(elevated.shape, group.dimension)[entity]]
    return replace(group, corners=rows.reshape(-1, rows.shape[-1]))


def _curved_like(fine: SerialMesh, coarse: SerialMesh) -> SerialMesh:
    """With each node where the map of its parent cell puts it."""
    linear, curved = (quadratic.element(coarse.shape, order) for order in (1, 2))
    nodes = np.asarray(curved.points)
    in_parent = linear.tabulate(0, nodes)[0, ..., 0] @ nodes[_children(coarse.shape)]
    weights = curved.tabulate(0, in_parent.reshape(-1, nodes.shape[1]))[0, ..., 0]
    points = fine.points.copy()
    points[fine.cells.reshape(len(coarse.cells), -1)] = weights @ coarse.points[coarse.cells]
    return replace(fine, points=points)
