"""Stress at the nodes, its peak, and whether that peak is one that no mesh can settle."""

from dataclasses import dataclass, replace

import numpy as np

import lgf_fem.backend  # noqa: F401

# isort: split
import basix
import dolfinx
import ufl

from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.fem.part import Part
from lgf_fem.geometry import quadratic, simplices
from lgf_fem.geometry.nearest import Nearest
from lgf_fem.geometry.room import Room, patches
from lgf_fem.problems.topology.physics import von_mises
from lgf_fem.problems.topology.verification.statics import Statics

# An edge is a sharp corner if the surface turns inwards by more than this many degrees.
SHARP = 40.0


def inner_corners(points: Array, cells: Indices, designed: Indices, room: Room) -> Array:
    """The points on the room's sharp re-entrant edges.

    A crease at the `designed` nodes, or one that only the cells have, is a tight curve, whose stress is real.
    """
    creases = _inner_creases(points, simplices.boundary(cells))
    corners = points[np.setdiff1d(creases, designed)]
    of_room = room.points[_inner_creases(room.points, room.facets[room.outer], patches.SHARP)]
    if not len(corners) or not len(of_room):
        return corners[:0]
    width = np.median(simplices.sizes(points[cells])) ** (1 / room.dimension)
    return corners[Nearest(of_room).distances(corners) < 0.5 * width]


def _inner_creases(points: Array, facets: Indices, sharp: float = SHARP) -> Indices:
    left, right, sides, turns = simplices.turns(points, facets)
    normals, centres = simplices.area_vectors(points[facets]), points[facets].mean(axis=1)
    inwards = np.sum((centres[right] - centres[left]) * normals[left], axis=1) > 0
    return sides[(turns > sharp) & inwards]


@dataclass(frozen=True)
class Peak:
    value: float
    # Along the file's axes.
    point: list[float]
    # What it sits on, if that makes it grow with every refinement.
    cause: str | None
    # The largest stress that is more than a cell from all such places, if any node is.
    clear: float | None
    # The share by which the cells at that node, or else at the peak, disagree.
    scatter: float


class Stresses:
    def __init__(self, statics: Statics, singular: dict[str, Mask]) -> None:
        """`singular` marks owned nodes, by what they are."""
        self.statics, self.part = statics, (part := statics.part)
        # Stress is best at the Gauss points, and is extrapolated from there within each cell.
        gauss = np.asarray(basix.make_quadrature(basix.CellType[part.shape], 2 if part.simplices else 4)[0])
        shapes, nodes = (
            quadratic.element(part.shape, 1 if part.simplices else 2),
            quadratic.element(part.shape, 2).points,
        )
        self._to_nodes = shapes.tabulate(0, nodes)[0, ..., 0] @ np.linalg.pinv(shapes.tabulate(0, gauss)[0, ..., 0])
        self._gradient = dolfinx.fem.Expression(ufl.grad(statics.state), gauss)
        self._volumes = part.add_at_nodes(part.cells, part.volumes)
        self.beside = {cause: _widened(part, nodes) for cause, nodes in singular.items()}
        self.clear = ~np.any(list(self.beside.values()), axis=0)

    def of_state(self) -> tuple[Array, Peak]:
        """The tensors at the owned nodes, as means of the cells around each, for the state that was set."""
        part, width = self.part, self.statics.width
        at_gauss = self._gradient.eval(part.mesh, np.arange(len(part.cells), dtype=np.int32))
        gradients = np.einsum("nq,cqk->cnk", self._to_nodes, at_gauss.reshape(len(part.cells), -1, width**2))
        means = [part.add_at_nodes(part.cells, part.volumes[:, None] * gradients[..., k]) for k in range(width**2)]
        tensors = self.statics.physics.stress_tensors((np.array(means) / self._volumes).T.reshape(-1, width, width))
        values = von_mises(tensors)
        in_cells = von_mises(self.statics.physics.stress_tensors(gradients.reshape(-1, width, width))).reshape(
            part.cells.shape
        )
        departures = part.volumes[:, None] * (in_cells - part.with_ghosts(values)[part.cells]) ** 2
        return tensors, self._peak(values, np.sqrt(part.add_at_nodes(part.cells, departures) / self._volumes))

    def largest(self, values: Array, among: Mask, scatter: Array | None = None) -> Peak:
        """Of some owned nodes. Its value is negative if there are none."""
        part, offer = self.part, Peak(-1.0, [], None, None, 0.0)
        if among.any():
            node = np.flatnonzero(among)[values[among].argmax()]
            cause = next((cause for cause, nodes in self.beside.items() if nodes[node]), None)
            point = part.frame.file_points(part.points[[node]])[0].tolist()
            share = 0.0 if scatter is None else float(scatter[node] / (values[node] or 1.0))
            offer = Peak(float(values[node]), point, cause, None, share)
        return max(part.ranks.collect(offer), key=lambda one: one.value)

    def _peak(self, values: Array, scatter: Array) -> Peak:
        peak, clear = (self.largest(values, among, scatter) for among in (np.ones(len(values), bool), self.clear))
        judged = peak if peak.cause is None else clear
        return replace(peak, clear=None if clear.value < 0 else clear.value, scatter=judged.scatter)


def _widened(part: Part, nodes: Mask) -> Mask:
    """By one layer of cells."""
    marked = part.with_ghosts(1.0 * nodes) > 0
    return part.touched(part.cells[marked[part.cells].any(axis=1)])[: part.owned]
