"""The largest eigenvalues of  A x = value K x,  by Knyazev's LOBPCG (2001), from a warm start.

A is a mass or the softening by stress, so these are the lowest modes. It may be singular or indefinite. The
preconditioner is a rough solve with K, so whatever makes that solver dependable serves here too. SLEPc's LOBPCG has
one tolerance for all modes, in a norm that void dominates; here each has its own, in energy. Vectors are rows, and
are orthonormal in K.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lgf_fem.core.ranks import Array, Ranks

# A direction is dropped if less than this share of its energy is its own.
MIN_INDEPENDENT_SHARE = 1e-11


@dataclass(frozen=True)
class Pencil:
    # The products with K and with A.
    stiffness: Callable[[Array], Array]
    other: Callable[[Array], Array]
    roughly_solve: Callable[[list[Array]], list[Array]]
    ranks: Ranks


@dataclass(frozen=True)
class Eigenpairs:
    """Descending. There are fewer than were asked for if the start has no more independent vectors."""

    values: Array
    shapes: Array
    has_settled: bool


def largest(pencil: Pencil, start: list[Array], tolerances: Callable[[Array], Array], max_rounds: int) -> Eigenpairs:
    """`tolerances` gives from the values, and in their unit, each mode's largest residual before its last round."""
    count = len(start)
    # Along the first axis: the vectors, K times each, and A times each. The modes come first, then their last steps.
    basis = np.empty((3, 3 * count, len(start[0])))
    _set_images(pencil, start, basis[:, :count])
    values, mixture = _rayleigh_ritz(basis[:, :count], count, pencil.ranks)
    basis[:, : len(values)] = mixture @ basis[:, :count]
    errors, steps = np.full(len(values), np.inf), 0
    for _ in range(max_rounds):
        count = len(values)
        if not count or not len(active := np.flatnonzero(errors > tolerances(values))):
            return Eigenpairs(values, basis[0, :count].copy(), has_settled=True)
        end = count + steps + len(active)
        corrections, residuals = basis[:, count + steps : end], [basis[2, k] - values[k] * basis[1, k] for k in active]
        _set_images(pencil, pencil.roughly_solve(residuals), corrections)
        errors[active] = np.sqrt(np.abs(pencil.ranks.add(np.einsum("ij,ij->i", corrections[0], corrections[1]))))
        earlier, (values, mixture) = values, _rayleigh_ritz(basis[:, :end], count, pencil.ranks)
        of_steps = mixture[active[active < len(values)]] * (np.arange(end) >= count)
        for vectors in basis:
            vectors[: len(values) + len(of_steps)] = np.r_[mixture, of_steps] @ vectors[:end]
        # A mode that had converged becomes active again if a new direction has raised its value.
        gains, steps = np.sqrt(np.abs((values - earlier[: len(values)]) * values)), len(of_steps)
        errors = np.maximum(errors[: len(values)], gains * (gains > 1e-6 * np.abs(values)))
    return Eigenpairs(values, basis[0, : len(values)].copy(), has_settled=False)


def _set_images(pencil: Pencil, vectors: list[Array], out: Array) -> None:
    for index, vector in enumerate(vectors):
        out[0, index], out[1, index], out[2, index] = vector, pencil.stiffness(vector), pencil.other(vector)


def _rayleigh_ritz(basis: Array, count: int, ranks: Ranks) -> tuple[Array, Array]:
    """The Rayleigh-Ritz method: the largest values, and for each the mixture of the basis that is its mode."""
    stiffness, other = ranks.add(basis[1:] @ basis[0].T)
    energies = stiffness.diagonal()
    units = np.divide(1, np.sqrt(np.abs(energies)), out=np.zeros(len(energies)), where=energies > 0)
    shares, directions = np.linalg.eigh(units[:, None] * (stiffness + stiffness.T) / 2 * units)
    own = shares > MIN_INDEPENDENT_SHARE
    orthonormal = units[:, None] * directions[:, own] / np.sqrt(shares[own])
    values, within = np.linalg.eigh(orthonormal.T @ (other + other.T) @ orthonormal / 2)
    # The ranks must agree to the last bit, and LAPACK on different processors need not.
    return ranks.on_root(lambda: (values[::-1][:count], (orthonormal @ within[:, ::-1][:, :count]).T))
