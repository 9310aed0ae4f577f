"""One axis of a box of spectral elements: its nodes, its derivatives and its absorbing layer."""

from functools import cache

import basix
import numpy as np
from scipy import sparse

from lgf_fem.core.ranks import Array, Indices, Mask

# Without a stated thickness the layer has at least this many nodes, and two elements.
LAYER_NODES = 12
# What the layer would reflect of a wave that meets it squarely, if it were resolved finely.
REFLECTION = 1e-6


@cache
def reference(degree: int) -> tuple[Array, Array]:
    """The Gauss-Lobatto-Legendre points from 0 to 1, and their weights."""
    points, weights = basix.make_quadrature(basix.CellType.interval, 2 * degree - 1, basix.QuadratureType.gll)
    order = np.argsort(np.asarray(points)[:, 0])
    return np.asarray(points)[order, 0], np.asarray(weights)[order]


def shapes(degree: int, points: Array, derivative: int = 0) -> Array:
    """A row for each point between 0 and 1, with the Lagrange polynomials there."""
    legendre = np.polynomial.legendre
    coefficients = np.linalg.inv(legendre.legvander(2 * reference(degree)[0] - 1, degree))
    return legendre.legval(2 * points - 1, legendre.legder(coefficients, derivative, scl=2)).T


class Axis:
    """Elements of about `degree` of the mesh's cells each, and further ones beyond each end that absorbs."""

    def __init__(self, ends: Array, cells: int, degree: int, absorbs: Mask, layer: float | None, pieces: int) -> None:
        """Each element is cut into `pieces`."""
        self.low, self.high = low, high = ends
        self.cells, self.degree = cells, degree
        self.inner = pieces * -(-cells // degree)
        self.size = size = (high - low) / self.inner
        self.layer = max(int(np.ceil(layer / size - 1e-9) if layer else -(-LAYER_NODES // degree)), 2)
        self.before, after = (self.layer * side for side in absorbs)
        self.count = self.before + self.inner + after
        points, weights = reference(degree)
        # Indexed by node of the element, and by element.
        self.positions = low + size * (points[:, None] + np.arange(self.count) - self.before)
        self.nodes: Indices = np.arange(degree + 1)[:, None] + degree * np.arange(self.count)
        self.weights = np.bincount(self.nodes.ravel(), np.repeat(size * weights, self.count))
        # The end nodes get their weight from two elements.
        shared = weights * np.r_[2, np.ones(degree - 1), 2]
        self.first = shapes(degree, points, 1) / size
        self.back = -self.first.T * weights / shared[:, None]
        self.second = self.back @ self.first
        self.highest = float(np.abs(np.linalg.eigvals(self.second * (shared / weights)[:, None])).max())

    def filters(self, step: float, speed: float, frequency: float) -> tuple[Array, Array]:
        """The decay and the gain of the layer's recursive convolution (Komatitsch and Martin, 2007)."""
        thickness = self.layer * self.size
        depth = np.maximum(np.maximum(self.low - self.positions, self.positions - self.high), 0) / thickness
        damping = 1.5 * speed / thickness * np.log(1 / REFLECTION) * depth**2
        # Without this shift, a field that stands still could grow.
        shift = np.pi * frequency * (1 - depth) / 2 + 1e-3 * damping.max(initial=0) + 1e-12 / step
        decay = np.exp(-(damping + shift) * step)
        return decay, damping / (damping + shift) * (decay - 1)

    def interpolation(self, points: Array) -> tuple[Indices, Array]:
        """For each point within the mesh, the nodes of its element and their weights."""
        position = np.clip((points - self.low) / self.size, 0, self.inner)
        element = np.minimum(position.astype(int), self.inner - 1)
        return self.nodes[:, element + self.before].T, shapes(self.degree, position - element)

    def from_cells(self) -> sparse.csr_array:
        """Each node gets the mean of the cells over a stretch as long as its weight. The layer has the end cells.

        Weighting by the shape functions would be a little more accurate, but overshoots beside a sharp contrast.
        """
        ends = self.positions[0, 0] + np.r_[0, np.cumsum(self.weights)]
        faces = np.linspace(self.low, self.high, self.cells + 1)[1:-1]
        cuts = np.union1d(ends, faces)
        middles = (cuts[1:] + cuts[:-1]) / 2
        nodes = np.clip(np.searchsorted(ends, middles) - 1, 0, len(self.weights) - 1)
        entries = (nodes, np.searchsorted(faces, middles))
        return sparse.csr_array((np.diff(cuts) / self.weights[nodes], entries), shape=(len(self.weights), self.cells))
