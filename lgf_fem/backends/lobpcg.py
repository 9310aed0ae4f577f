"""The lowest modes of  K x = value M x,  by Knyazev's LOBPCG (2001), from a warm start.

The preconditioner is a rough solve with K, so whatever makes that solver dependable serves here too. SLEPc's
LOBPCG has one tolerance for all modes, in a norm that void dominates; here each has its own, in energy.
Vectors are rows. M may be singular, so they are orthonormal in K.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lgf_fem.core.errors import SolveError
from lgf_fem.core.ranks import Array, Ranks

MAX_ROUNDS = 200
# A direction is dropped if less than this share of its energy is its own.
MIN_INDEPENDENT_SHARE = 1e-11


@dataclass(frozen=True)
class Pencil:
    stiffness: Callable[[Array], Array]
    mass: Callable[[Array], Array]
    # From a load, and a guess or None, to a state with a fraction of the guess's error.
    roughly_solve: Callable[[Array, Array | None], Array]
    ranks: Ranks


@dataclass(frozen=True)
class Eigenpairs:
    """Ascending. There are fewer than were asked for if M has no more."""

    values: Array
    shapes: Array


def lowest_modes(pencil: Pencil, start: Array, tolerances: Callable[[Array], Array]) -> Eigenpairs:
    """`tolerances` gives, from the values, the error in energy that each mode may have before its last round."""
    count = len(start)
    values, modes, _ = _rayleigh_ritz(_with_images(pencil, start), count, 0, pencil.ranks)
    errors, steps = np.full(len(values), np.inf), modes[:, :0]
    for _ in range(MAX_ROUNDS):
        allowed = tolerances(values)
        active = np.flatnonzero(errors[: len(values)] > allowed)
        if not len(active):
            return Eigenpairs(values, modes[0].copy())
        shapes, _, inertias = modes
        moves = [pencil.roughly_solve(values[one] * inertias[one], shapes[one]) - shapes[one] for one in active]
        corrections = _with_images(pencil, np.array(moves))
        errors[active] = np.sqrt(np.abs(pencil.ranks.add(np.einsum("ij,ij->i", corrections[0], corrections[1]))))
        earlier, basis = values, np.concatenate([modes, corrections, steps], axis=1)
        values, modes, steps = _rayleigh_ritz(basis, len(values), len(values), pencil.ranks)
        steps = steps[:, active[active < len(values)]]
        # A mode that had converged becomes active again if a new direction has lowered its value.
        gains = np.sqrt(np.abs(earlier[: len(values)] / values - 1))
        errors[: len(values)] = np.maximum(errors[: len(values)], gains * (gains > 1e-6))
    raise SolveError(f"the lowest frequencies did not settle in {MAX_ROUNDS} rounds.")


def _with_images(pencil: Pencil, vectors: Array) -> Array:
    """Along the first axis: the vectors, K times each, and M times each."""
    block = np.empty((3, *vectors.shape))
    for index, vector in enumerate(vectors):
        block[0, index], block[1, index], block[2, index] = vector, pencil.stiffness(vector), pencil.mass(vector)
    return block


def _rayleigh_ritz(basis: Array, count: int, old: int, ranks: Ranks) -> tuple[Array, Array, Array]:
    """The Rayleigh-Ritz method: the lowest values, their modes, and what these have beyond the first `old` vectors."""
    stiffness, mass = ranks.add(basis[1:] @ basis[0].T)
    energies = stiffness.diagonal()
    units = np.divide(1, np.sqrt(np.abs(energies)), out=np.zeros(len(energies)), where=energies > 0)
    shares, directions = np.linalg.eigh(units[:, None] * (stiffness + stiffness.T) / 2 * units)
    own = shares > MIN_INDEPENDENT_SHARE
    orthonormal = units[:, None] * directions[:, own] / np.sqrt(shares[own])
    inverses, within = np.linalg.eigh(orthonormal.T @ (mass + mass.T) @ orthonormal / 2)
    if not (len(inverses) and inverses[-1] > 0):
        raise SolveError("nothing that can move has any mass, so there is no frequency.")
    chosen = np.flatnonzero(inverses > 1e-13 * inverses[-1])[::-1][:count]
    mixture = (orthonormal @ within[:, chosen]).T
    # The ranks must agree to the last bit, and LAPACK on different processors need not.
    values, mixture = ranks.on_root(lambda: (1 / inverses[chosen], mixture))
    steps = mixture[:, old:] @ basis[:, old:]
    return values, steps + mixture[:, :old] @ basis[:, :old], steps
