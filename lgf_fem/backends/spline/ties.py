"""Springs at the nodes of a mesh, as matrices of the grid's cells that those nodes lie in."""

import numpy as np

from lgf_fem.backends.spline.cells import DEGREE
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry.splines import SplineGrid, basis


class Ties:
    def __init__(self, grid: SplineGrid, in_cells: Array) -> None:
        """`in_cells` are the nodes' positions."""
        cells = grid.cells_of(in_cells)
        self.cells, self.cell_of_node, counts = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
        # For each node, how many nodes its cell has.
        self.sharing = counts[self.cell_of_node]
        self._nodes = np.split(np.argsort(self.cell_of_node, kind="stable"), np.cumsum(counts)[:-1])
        self._values = basis(DEGREE, in_cells - cells)
        self._pairs = np.tril_indices(self._values.shape[1])

    def matrix(self, cell: Indices, springs: Array) -> Array:
        """As `PointOperator.point_matrices` has them. `springs` has a block for each node."""
        nodes, (rows, columns) = self._nodes[cell], self._pairs
        values = self._values[nodes]
        by_column = (values[:, :, None] * springs[nodes].reshape(len(nodes), 1, -1)).reshape(len(nodes), -1)
        return (values.T @ by_column).reshape(values.shape[1], values.shape[1], -1)[rows, columns].ravel()
