"""What holds the density that the physics sees: the cells, or the nodes. The variables are always on the cells."""

import numpy as np

from lgf_fem.backends import Engine
from lgf_fem.core.ranks import Array, Mask, Ranks
from lgf_fem.problems.density.filters import Filter


class CellDensity(Filter):
    """As a filter, a carrier takes a field from the cells to itself."""

    def __init__(self, volumes: Array, solid: Mask, free: Mask, ranks: Ranks) -> None:
        """`volumes` are shares of the mesh. They and the masks have an entry for each owned value of the density."""
        self.volumes, self.solid, self.free, self.ranks = volumes, solid, free, ranks
        self.has_passive = ranks.any(~free)

    def share(self, density: Array) -> float:
        """The volume fraction."""
        return self.ranks.dot(self.volumes, density)

    def greyness(self, density: Array) -> float:
        return 4 * self.share(density * (1 - density))

    def with_passive(self, values: Array) -> Array:
        return np.where(self.free, values, self.solid) if self.has_passive else values

    def touching(self, cells: Mask) -> Mask:
        return cells

    def on_cells(self, density: Array) -> Array:
        return density


class NodalDensity(CellDensity):
    """A node has the mean of its cells, by their shares of its volume. So a field keeps its integral.

    The nodes of passive cells are passive, and solid where solid and void meet.
    """

    def __init__(self, engine: Engine, solid: Mask, void: Mask) -> None:
        self.engine, mesh = engine, engine.mesh
        self._lumps = engine.spread(np.ones(len(solid)))
        solid, void = self.touching(solid), self.touching(void)
        super().__init__(self._lumps / mesh.ranks.sum(self._lumps), solid, ~(solid | void), mesh.ranks)

    def apply(self, field: Array) -> Array:
        return self.engine.spread(field) / self._lumps

    def transpose(self, seed: Array) -> Array:
        return self.engine.integrate(seed / self._lumps)

    def touching(self, cells: Mask) -> Mask:
        return self.engine.spread(1.0 * cells) > 0

    def on_cells(self, density: Array) -> Array:
        return self.engine.integrate(density) / self.engine.mesh.volumes
