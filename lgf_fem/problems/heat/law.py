"""A conductivity that depends on the temperature, which is taken as the mean over each cell."""

import numpy as np

from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.core.ranks import Array


class ConductivityLaw:
    """Linear between `knots` of temperature, at which it has `values`, and constant beyond them."""

    values: Array

    def __init__(self, mesh: DistributedMesh, knots: list[float]) -> None:
        self.mesh, self.knots = mesh, np.array(knots)
        self.shares = mesh.shape_integrals / mesh.volumes[:, None]

    def means(self, owned: Array) -> Array:
        return np.sum(self.shares * self.mesh.with_ghosts(owned)[self.mesh.cells], axis=1)

    def __call__(self, means: Array) -> Array:
        return np.interp(means, self.knots, self.values)

    def to_nodes(self, means: Array, seeds: Array) -> Array:
        """From a derivative with respect to each cell's conductivity, to that with respect to the temperatures."""
        slopes = np.r_[0, np.diff(self.values) / np.diff(self.knots), 0][np.searchsorted(self.knots, means)]
        return self.mesh.add_at_nodes(self.mesh.cells, self.shares * (slopes * seeds)[:, None])

    def to_knots(self, means: Array, seeds: Array) -> Array:
        """The same, to that with respect to `values`, as far as this rank's cells go."""
        count = len(self.knots)
        position = np.interp(means, self.knots, np.arange(count))
        before = np.minimum(position.astype(int), count - 2)
        later = (position - before) * seeds
        return np.bincount(before, seeds - later, count) + np.bincount(before + 1, later, count)
