"""Sequentially thresholded least squares (Brunton, Proctor and Kutz, 2016), as PySINDy defines it."""

from functools import cached_property

import numpy as np

from lgf_fem.core.ranks import Array, Mask

# Numbers in one temporary array of the batched solver.
MAX_BATCH_ENTRIES = 2_000_000


def stlsq(
    library: Array, targets: Array, *, alpha: float, threshold: float, normalize: bool, max_iter: int, unbias: bool
) -> Array:
    """Coefficients, a row for each column of `targets`, such that  targets = library @ coefficients.T.

    Each round is a ridge regression on the terms that a target still has, after which it loses those
    below the threshold. With `normalize`, weight and threshold apply to columns of unit length.
    """
    lengths = np.linalg.norm(library, axis=0) if normalize else np.ones(library.shape[1])
    lengths[lengths == 0] = 1.0
    solver = _SupportSolver(library / lengths)
    support = np.ones((targets.shape[1], library.shape[1]), dtype=bool)
    coefficients = np.zeros(support.shape)
    changing = np.ones(len(support), dtype=bool)
    for _ in range(max_iter):
        fit = solver.solve(targets[:, changing], support[changing], alpha)
        large = support[changing] & (np.abs(fit) >= threshold)
        lost = (large != support[changing]).any(axis=1)
        coefficients[changing], support[changing] = fit * large, large
        changing[changing] = lost
        if not changing.any():
            break
    # Without a ridge weight, a target whose terms have settled already has its unbiased fit.
    biased = changing | (alpha > 0)
    if unbias and biased.any():
        coefficients[biased] = solver.solve(targets[:, biased], support[biased], 0.0)
    coefficients /= lengths
    return coefficients


class _SupportSolver:
    """Ridge regression, or the shortest least-squares solution, of many targets each on its own terms.

    With the thin SVD  library = W S Q  and a support m, the solution is  m * (z Q)  for a vector z no
    longer than the history. Nothing of size terms by terms is formed.
    """

    def __init__(self, library: Array) -> None:
        self.library = library
        left, values, right = np.linalg.svd(library, full_matrices=False)
        nonzero = values > _cutoff(library) * values[0]
        self.left, self.values, self.right = left[:, nonzero], values[nonzero], right[nonzero]

    @cached_property
    def _pairs(self) -> Array:
        rows, columns = np.triu_indices(len(self.values))
        return self.right[rows] * self.right[columns]

    def solve(self, targets: Array, support: Mask, alpha: float) -> Array:
        values, size = self.values, len(self.values)
        loads = targets.T @ self.left
        if support.all():
            return (loads * values / (values**2 + alpha)) @ self.right
        fit = np.empty(support.shape)
        singly = np.ones(len(support), dtype=bool)
        if size**2 * support.shape[1] <= 50 * MAX_BATCH_ENTRIES:
            rows, columns = np.triu_indices(size)
            step = max(1, MAX_BATCH_ENTRIES // max(support.shape[1], size**2))
            for first in range(0, len(support), step):
                batch = slice(first, first + step)
                gram = np.empty((len(support[batch]), size, size))
                gram[:, rows, columns] = gram[:, columns, rows] = support[batch].astype(float) @ self._pairs.T
                # Q is orthonormal, so this Gram matrix is near the identity unless most terms are gone.
                singly[batch] = np.linalg.eigvalsh(gram)[:, 0] < 1e-6
                gram[singly[batch]] = np.eye(size)
                z = np.linalg.solve(gram + np.diag(alpha / values**2), (loads[batch] / values)[..., None])
                fit[batch] = (z[..., 0] @ self.right) * support[batch]
        for target in np.flatnonzero(singly):
            fit[target] = 0.0
            if support[target].any():
                terms = self.library[:, support[target]]
                fit[target, support[target]] = _ridge(terms, targets[:, target], alpha)
        return fit


def _cutoff(matrix: Array) -> float:
    return float(np.finfo(float).eps * max(matrix.shape))


def _ridge(matrix: Array, target: Array, alpha: float) -> Array:
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    nonzero = values > _cutoff(matrix) * values[0]
    return (target @ left[:, nonzero] * values[nonzero] / (values[nonzero] ** 2 + alpha)) @ right[nonzero]
