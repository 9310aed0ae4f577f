"""Integrals of the shape functions over points, edges, faces and cells."""

from collections.abc import Iterator
from functools import cache

import basix
import numpy as np

from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry import quadratic
from lgf_fem.geometry.serial_mesh import SHAPES


@cache
def element(dimension: int, nodes: int) -> basix.finite_element.FiniteElement:
    shapes = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
    known = (quadratic.element(shape, order) for shape in shapes if SHAPES[shape][0] == dimension for order in (1, 2))
    return next(one for one in known if one.dim == nodes)


def corner_count(dimension: int, nodes: int) -> int:
    """How many of an entity's nodes, the first ones, are its corners."""
    return len(basix.geometry(element(dimension, nodes).cell_type)) if dimension else 1


def from_corners(shapes: basix.finite_element.FiniteElement) -> Array:
    """For each of an element's nodes, the weights of its corners in first-order interpolation."""
    return quadratic.element(shapes.cell_type.name, 1).tabulate(0, shapes.points)[0, ..., 0]


def from_first_corner(points: Array, corners: Indices) -> Array:
    """For each entity, its corners as seen from the first. Far from the origin, products would lose their digits."""
    positions = points[corners]
    positions -= positions[:, :1].copy()
    return positions


def centre_gradients(points: Array, cells: Indices, values: Array) -> Array:
    """At each cell's centre, indexed by cell, axis and component. `values` has a row for each node of a cell."""
    shapes = element(points.shape[1], cells.shape[1])
    slopes = shapes.tabulate(1, shapes.points.mean(axis=0, keepdims=True))[1:, 0, :, 0]
    return np.linalg.solve(slopes @ from_first_corner(points, cells), slopes @ values)


def gradient_integrals(points: Array, cells: Indices) -> Array:
    """Of the shape functions, indexed by cell, axis and node."""
    shapes, positions = element(points.shape[1], cells.shape[1]), from_first_corner(points, cells)
    nodes, weights = basix.make_quadrature(shapes.cell_type, 2 * shapes.degree)
    total = np.zeros((len(cells), points.shape[1], cells.shape[1]))
    for index, slopes in enumerate(shapes.tabulate(1, np.asarray(nodes))[1:, ..., 0].transpose(1, 0, 2)):
        tangents = slopes @ positions
        total += (weights[index] * _measure(tangents))[:, None, None] * (np.linalg.inv(tangents) @ slopes)
    return total


def _samples(points: Array, corners: Indices, dimension: int) -> Iterator[tuple[float, Array, Array]]:
    """For each quadrature point: its weight, the shape functions, and each entity's tangent vectors."""
    if dimension == 0:
        yield 1.0, np.ones(1), np.zeros((len(corners), 0, points.shape[1]))
        return
    shapes = element(dimension, corners.shape[1])
    nodes, weights = basix.make_quadrature(shapes.cell_type, 2 * shapes.degree)
    table = shapes.tabulate(1, np.asarray(nodes))[..., 0]
    positions = from_first_corner(points, corners)
    for index, weight in enumerate(np.asarray(weights)):
        yield weight, table[0, index], table[1:, index] @ positions


def _measure(tangents: Array) -> Array:
    if tangents.shape[1] == tangents.shape[2]:
        return np.abs(np.linalg.det(tangents))
    return np.sqrt(np.linalg.det(tangents @ tangents.transpose(0, 2, 1)))


def shape_integrals(points: Array, corners: Indices, dimension: int) -> Array:
    """For each entity and corner, the integral of that corner's shape function. Rows sum to the sizes."""
    total = np.zeros(corners.shape)
    for weight, values, tangents in _samples(points, corners, dimension):
        total += weight * _measure(tangents)[:, None] * values
    return total


def normal_integrals(points: Array, corners: Indices, inside: Array) -> Array:
    """For each facet and corner, the integral of shape function times the normal away from `inside`."""
    dimension = points.shape[1]
    total = np.zeros((*corners.shape, dimension))
    for weight, values, tangents in _samples(points, corners, dimension - 1):
        normals = np.cross(tangents[:, 0], tangents[:, 1]) if dimension == 3 else tangents[:, 0, ::-1] * [1, -1]
        total += weight * values[:, None] * normals[:, None]
    away = points[corners[:, : corner_count(dimension - 1, corners.shape[1])]].mean(axis=1) - inside
    return total * np.sign(np.sum(total.sum(axis=1) * away, axis=1))[:, None, None]
