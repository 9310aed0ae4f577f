"""The multifrontal factors of cut cells, against SciPy's solve of the assembled matrix."""

import numpy as np
import pytest
import scipy

from lgf_fem.backends.spline.factors import Factors
from lgf_fem.core.errors import SolveError
from lgf_fem.geometry.splines import SplineGrid
from tests.support import WORLD


def random_cells(rng, counts, block_size):
    """Blobs, which may be apart, and some cells twice."""
    grid = SplineGrid((0.0,) * len(counts), 1.0, counts)
    blurred = scipy.ndimage.gaussian_filter(rng.normal(size=counts), 1.5)
    cells = np.argwhere(blurred >= np.quantile(blurred, 0.6))
    cells = np.r_[cells, cells[::7]]
    side = block_size * 3 ** len(counts)
    roots = rng.normal(size=(len(cells), side, side))
    return grid, cells, roots @ roots.transpose(0, 2, 1)


def packed(matrices, block_size):
    splines = matrices.shape[1] // block_size
    blocks = matrices.reshape(-1, splines, block_size, splines, block_size).transpose(0, 1, 3, 2, 4)
    return blocks[:, *np.tril_indices(splines)].reshape(len(matrices), -1)


@pytest.mark.parallel
@pytest.mark.parametrize(("counts", "block_size"), [((1, 1), 2), ((50, 37), 2), ((60, 3), 1), ((11, 9, 7), 3)])
def test_the_factors_solve_the_sum_of_the_cell_matrices(counts, block_size):
    rng, factors = np.random.default_rng(1), None
    # The second shape takes the memory of the first.
    for _ in range(2):
        grid, cells, matrices = random_cells(rng, counts, block_size)
        factors = factors or Factors(grid, block_size, WORLD)
        factors.factor(cells, packed(matrices, block_size).__getitem__, 0.5)
        unknowns = (block_size * grid.supports(cells, 2)[:, :, None] + np.arange(block_size)).reshape(len(cells), -1)
        rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None])
        used = np.unique(unknowns)
        matrix = scipy.sparse.csc_array((matrices.ravel(), (rows.ravel(), columns.ravel())))[used][:, used]
        forces = rng.normal(size=(np.prod(grid.shape(2)), block_size, 3))
        expected = np.zeros(forces.shape).reshape(-1, 3)
        matrix += 0.5 * scipy.sparse.eye_array(len(used))
        expected[used] = scipy.sparse.linalg.spsolve(matrix.tocsc(), forces.reshape(-1, 3)[used])
        order = factors.dissection.order
        assert factors.solve(forces[order]) == pytest.approx(expected.reshape(forces.shape)[order], abs=1e-10)


@pytest.mark.parallel
def test_every_rank_hears_of_a_matrix_that_is_not_positive():
    grid, cells, matrices = random_cells(np.random.default_rng(2), (50, 37), 2)
    matrices[-1] *= -1e3
    with pytest.raises(SolveError, match="factored"):
        Factors(grid, 2, WORLD).factor(cells, packed(matrices, 2).__getitem__, 0.0)
