"""Places GRIDs that are given in rectangular, cylindrical or spherical systems of their own."""

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.io.meshes.arrays import by_value
from lgf_fem.io.meshes.nastran.cards import BulkCard

MAX_DEPTH = 100


class CoordinateSystems:
    def __init__(self, cards: list[BulkCard], numbers: Indices, systems: Indices, given: Array) -> None:
        """For each GRID: its number, its system, and its coordinates in that."""
        self.numbers, self.systems, self.given = numbers, systems, given
        # For each system: its card, and the field at which it starts. A CORD1 card may define two.
        self.cards = {card.integer(0): (card, 0) for card in cards}
        self.cards |= {card.integer(4): (card, 4) for card in cards if card.name[4] == "1" and card.word(4)}
        self._known: dict[int, tuple[Array, Array]] = {}

    def points(self) -> Array:
        points = self.given.copy()
        for system, rows in by_value(self.systems):
            points[rows] = self._to_basic(system, self.given[rows], 0)
        return points

    def _to_basic(self, system: int, local: Array, depth: int) -> Array:
        if system == 0:
            return local
        if system not in self.cards:
            raise InputError(f"it uses the coordinate system {system}, which no CORD1 or CORD2 card defines.")
        card, start = self.cards[system]
        if depth > MAX_DEPTH:
            raise card.error("is defined by systems that lead in a circle")
        if system not in self._known:
            self._known[system] = self._frame(card, start, depth + 1)
        origin, axes = self._known[system]
        return origin + _cartesian(card.name[-1], local) @ axes

    def _frame(self, card: BulkCard, start: int, depth: int) -> tuple[Array, Array]:
        """The origin, and the axes as rows: from the origin, a point on z, and a point in the xz plane."""
        if card.name[4] == "2":
            given = np.array([card.real(index) for index in range(2, 11)]).reshape(3, 3)
            origin, on_z, in_xz = self._to_basic(card.integer(1), given, depth)
        else:
            origin, on_z, in_xz = (self._grid(card, card.integer(start + index), depth) for index in (1, 2, 3))
        z = on_z - origin
        y = np.cross(z, in_xz - origin)
        if not y.any():
            raise card.error("has its three points on one line")
        axes = np.array([np.cross(y, z), y, z])
        return origin, axes / np.linalg.norm(axes, axis=1, keepdims=True)

    def _grid(self, card: BulkCard, number: int, depth: int) -> Array:
        rows = np.flatnonzero(self.numbers == number)[:1]
        if not len(rows):
            raise card.error(f"uses GRID {number}, which the file does not define")
        return self._to_basic(int(self.systems[rows[0]]), self.given[rows], depth)[0]


def _cartesian(kind: str, local: Array) -> Array:
    """From (r, theta, z) for the kind C, and from (r, theta, phi) for S, where theta is measured from z. In degrees."""
    if kind == "R":
        return local
    radius, theta, phi = local[:, 0], np.radians(local[:, 1]), np.radians(local[:, 2])
    if kind == "C":
        return np.column_stack([radius * np.cos(theta), radius * np.sin(theta), local[:, 2]])
    return radius[:, None] * np.column_stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
