"""The cells of a spline grid that hold material, with their quadrature points and the forms on those."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from math import prod

import numpy as np

import lgf_fem.backend  # noqa: F401

# isort: split
import dolfinx
from mpi4py import MPI

from lgf_fem.backends import Form
from lgf_fem.backends.forms import compile_form, on_mesh
from lgf_fem.core.batches import batches
from lgf_fem.core.ranks import Array, Indices, Ranks
from lgf_fem.geometry.splines import SplineGrid, basis, multi_indices

DEGREE = 2
# So many cells are worked on at once, so that the values at their points stay in the processor's cache.
CELLS_PER_BATCH = 256


@cache
def quadrature_points(dimension: int) -> Array:
    """In the unit cell: two Gauss points in each half of each axis. All have the same weight."""
    along_axis = (np.arange(2)[:, None] + 0.5 + np.array([-1, 1]) / 12**0.5).ravel() / 2
    return along_axis[multi_indices(4, dimension)]


@dataclass(frozen=True)
class CutCells:
    grid: SplineGrid
    # The index of each cell along each axis, in ascending order; and the volume of the design space at each point.
    cells: Indices
    weights: Array

    @cached_property
    def supports(self) -> Indices:
        return self.grid.supports(self.cells, DEGREE)

    def add_up(self, by_cell: Array, cells: Indices | slice = slice(None)) -> Array:
        """From a block for each of some cells, by coefficient and component, to a row for each of the grid's."""
        supports, count = self.supports[cells].ravel(), prod(self.grid.shape(DEGREE))
        columns = by_cell.reshape(len(supports), by_cell.shape[-1]).T
        return np.stack([np.bincount(supports, column, count) for column in columns], axis=1, dtype=float)


def form_root(form: Form, grid: SplineGrid, block_size: int) -> Array:
    """R, such that a form's integrand is  (R j(u)) . (R j(v)),  where j has the value and the slopes by the cell.

    It is indexed by row, entry of j and component. DOLFINx assembles the form on one cell, and the linear fields there
    read off its coefficients.
    """
    dimension = grid.dimension
    make = dolfinx.mesh.create_unit_square if dimension == 2 else dolfinx.mesh.create_unit_cube
    cell_type = dolfinx.mesh.CellType.quadrilateral if dimension == 2 else dolfinx.mesh.CellType.hexahedron
    cell = make(MPI.COMM_SELF, *[1] * dimension, cell_type)
    cell.geometry.x[:] *= grid.spacing
    stated = on_mesh(form, cell, block_size)
    points = stated.arguments()[0].ufl_function_space().tabulate_dof_coordinates()[:, :dimension] / grid.spacing
    linear = np.kron(np.c_[np.ones(len(points)), points - 0.5], np.eye(block_size))
    means = linear.T @ dolfinx.fem.assemble_matrix(compile_form(stated)).to_dense() @ linear / grid.spacing**dimension
    # A field that is linear about the centre also has a value, whose mean square is a twelfth.
    means[block_size:, block_size:] -= np.kron(np.eye(dimension), means[:block_size, :block_size]) / 12
    values, vectors = np.linalg.eigh(means)
    kept = values > 1e-9 * values[-1]
    return (np.sqrt(values[kept]) * vectors[:, kept]).T.reshape(-1, 1 + dimension, block_size)


@cache
def jets(dimension: int) -> Array:
    """Of a cell's splines: the values and then the slopes by the cell, each by quadrature point and spline."""
    points = quadrature_points(dimension)
    return np.array([basis(DEGREE, points), *(basis(DEGREE, points, axis) for axis in range(dimension))])


class PointOperator:
    """A linear map from a cell's coefficients to a few values at each quadrature point, the same in every cell.

    A symmetric form is the product of those values. Coefficients have a row for each spline of the grid.
    """

    def __init__(self, table: Array) -> None:
        """`table` is indexed by the cell's spline, the component, the value and the point."""
        self.table, self._matrix = table, table.reshape(table.shape[0] * table.shape[1], -1)

    @classmethod
    def of_form(cls, form: Form, grid: SplineGrid, block_size: int) -> "PointOperator":
        return cls(np.einsum("rac,aps->scrp", form_root(form, grid, block_size), jets(grid.dimension)))

    @classmethod
    def of_values(cls, grid: SplineGrid, block_size: int) -> "PointOperator":
        return cls(np.einsum("rc,ps->scrp", np.eye(block_size), jets(grid.dimension)[0]))

    def _values(self, coefficients: Array, supports: Indices) -> Array:
        return (coefficients[supports].reshape(len(supports), -1) @ self._matrix).reshape(-1, *self.table.shape[2:])

    def products(self, cut: CutCells, left: Array, right: Array, ranks: Ranks) -> Array:
        """The integrand, by cell and point. The ranks share the work."""
        found = np.zeros(cut.weights.shape)
        for batch in list(batches(len(found), CELLS_PER_BATCH))[ranks.rank :: ranks.size]:
            one = self._values(left, cut.supports[batch])
            other = one if right is left else self._values(right, cut.supports[batch])
            np.einsum("crp,crp->cp", one, other, out=found[batch])
        ranks.add_in_place(found)
        return found

    def weighted(self, cut: CutCells, weights: Array, ranks: Ranks) -> Callable[[Array], Array]:
        """The product with the sum over the points of  weight x the integrand."""
        cells = np.flatnonzero(weights.any(axis=1))[ranks.rank :: ranks.size]

        def multiply(coefficients: Array) -> Array:
            forces = np.empty((len(cells), len(self._matrix)))
            for batch in batches(len(cells), CELLS_PER_BATCH):
                values = self._values(coefficients, cut.supports[cells[batch]]) * weights[cells[batch], None]
                forces[batch] = values.reshape(len(values), -1) @ self._matrix.T
            total = cut.add_up(forces.reshape(-1, *self.table.shape[:2]), cells)
            ranks.add_in_place(total)
            return total

        return multiply

    @cached_property
    def point_matrices(self) -> Array:
        """For each point, its share of the cell's matrix: a block for each pair of splines in the lower triangle."""
        blocks = np.einsum("airp,bjrp->pabij", self.table, self.table)
        return blocks[:, *np.tril_indices(len(self.table))].reshape(len(blocks), -1)
