"""What a simulator records: its state at some points, or at every node."""

from typing import Any

import numpy as np

from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.assembled.points import interpolation
from lgf_fem.core.ranks import Array
from lgf_fem.problems.inverse.settings import Inversion

# Below this size a dense matrix is faster to apply.
MAX_DENSE_ENTRIES = 20_000


class Sensors:
    def __init__(self, settings: Inversion, mesh: DistributedMesh, labels: list[str]) -> None:
        """`labels` start the message about each sensor."""
        self.matrix = matrix = interpolation(mesh, settings.sensor_points, labels)
        self.column_count, self.owned = matrix.shape
        self.nodes = np.unique(matrix.indices)
        self.weights: Any = matrix[:, self.nodes]
        if self.column_count * len(self.nodes) < MAX_DENSE_ENTRIES:
            self.weights = self.weights.toarray()
        self.transposed = self.weights.T

    def read(self, state: Array) -> Array:
        """This rank's share of a row of the record."""
        return self.weights @ state[self.nodes]

    def spread(self, row: Array) -> Array:
        """The transpose of `read`."""
        load = np.zeros(self.owned)
        load[self.nodes] = self.transposed @ row
        return load


class AllNodes:
    def __init__(self, mesh: DistributedMesh) -> None:
        self.column_count = mesh.owned

    def read(self, state: Array) -> Array:
        return state

    def spread(self, row: Array) -> Array:
        return row


def observer_for(settings: Inversion, mesh: DistributedMesh, labels: list[str]) -> Sensors | AllNodes:
    return Sensors(settings, mesh, labels) if settings.sensors else AllNodes(mesh)
