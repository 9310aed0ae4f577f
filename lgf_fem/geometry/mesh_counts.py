"""The counts of a mesh that decide how much memory a problem on it takes."""

from dataclasses import dataclass
from math import factorial, prod

import numpy as np

from lgf_fem.geometry.serial_mesh import SHAPES, SerialMesh
from lgf_fem.geometry.tolerances import extents


@dataclass(frozen=True)
class MeshCounts:
    shape: str
    cells: int
    nodes: int
    # Whether all cells have one size, as those of a box do.
    even: bool
    # Of the elements. `nodes` counts only the corners.
    order: int = 1

    @classmethod
    def of(cls, mesh: SerialMesh, order: int = 1) -> "MeshCounts":
        sides = extents(mesh.points, mesh.cells)
        even = np.allclose(sides, sides[0], rtol=1e-8, atol=0)
        return cls(mesh.shape, len(mesh.cells), len(mesh.points), even, order)

    @classmethod
    def of_box(cls, counts: list[int], simplices: bool, order: int = 1) -> "MeshCounts":
        """Before the box is made."""
        dimension = len(counts)
        corners = dimension + 1 if simplices else 2**dimension
        shape = next(name for name, facts in SHAPES.items() if facts == (dimension, corners))
        cells, nodes = prod(counts) * (factorial(dimension) if simplices else 1), prod(count + 1 for count in counts)
        return cls(shape, min(cells, 10**30), min(nodes, 10**30), even=True, order=order)

    @property
    def thickness(self) -> float:
        """Of a solid, in nodes: the side of a cube, or three times the thickness of a plate."""
        bricks = self.cells / (6 if self.shape == "tetrahedron" else 1)
        # A mesh has more nodes than bricks by about half of those on its surface.
        surplus = max(self.nodes / bricks - 1, 1e-30)
        return float(min(1 + 3 / surplus, self.nodes ** (1 / 3)))
