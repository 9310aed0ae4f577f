"""Decks for the tests of the Abaqus reader: a bar of bricks, and ways to look at what was read."""

import numpy as np

from lgf_fem.io.meshes import read_mesh_file

BRICK = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])


def lines(rows):
    return "".join(", ".join(map(str, row)) + "\n" for row in rows)


def listing(numbers):
    return lines(numbers[start : start + 16] for start in range(0, len(numbers), 16))


class Bar:
    """A block of bricks, or of quadrilaterals. Nodes and elements count from `first`, fastest along x."""

    def __init__(self, counts=(8, 2, 2), size=5.0, origin=0.0, first=1):
        dimension, counts = len(counts), np.array(counts)
        self.points = np.indices(counts[::-1] + 1).reshape(dimension, -1)[::-1].T * np.array(size) + origin
        strides = np.cumprod([1, *(counts[:-1] + 1)])
        lowest = np.indices(counts[::-1]).reshape(dimension, -1)[::-1].T @ strides
        self.cells = lowest[:, None] + BRICK[: 2**dimension, :dimension] @ strides
        self.first = first

    def nodes(self, points=None):
        points = self.points if points is None else points
        return lines([number, *point] for number, point in enumerate(points.tolist(), self.first))

    def elements(self):
        return lines([number, *cell] for number, cell in enumerate((self.cells + self.first).tolist(), self.first))

    def mesh(self, kind="C3D8"):
        return f"*NODE\n{self.nodes()}*ELEMENT, TYPE={kind}, ELSET=ALL\n{self.elements()}"

    def at(self, x):
        return (np.flatnonzero(self.points[:, 0] == x) + self.first).tolist()

    def nset(self, name, x):
        return f"*NSET, NSET={name}\n{listing(self.at(x))}"

    def deck(self, kind="C3D8"):
        return self.mesh(kind) + self.nset("ROOT", self.points[0, 0]) + self.nset("TIP", self.points[-1, 0])


def part(name, body):
    return f"*PART, NAME={name}\n{body}*END PART\n"


def instance(name, of, body=""):
    return f"*INSTANCE, NAME={name}, PART={of}\n{body}*END INSTANCE\n"


def assembly(*bodies):
    return f"*ASSEMBLY, NAME=Assembly\n{''.join(bodies)}*END ASSEMBLY\n"


def read(folder, text):
    (folder / "deck.inp").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_mesh_file(folder / "deck.inp")


def centres(grid, name, dimension=None):
    """Where the entities of a group are, in a fixed order."""
    pieces = [group for group in grid.groups if group.name == name and group.dimension == dimension]
    assert pieces, f"no group {name} of dimension {dimension}"
    return ordered(np.concatenate([grid.points[group.corners].mean(axis=1) for group in pieces]))


def ordered(points):
    return sorted(map(tuple, np.round(points, 6).tolist()))


def names(grid):
    return {group.name for group in grid.groups}
