"""The candidate functions of the regression: all monomials up to a total order, cross terms included."""

from collections import Counter
from math import comb

import numpy as np

from lgf_fem.core.ranks import Array


def count_terms(variables: int, order: int) -> int:
    return comb(variables + order, order)


class Polynomials:
    """1, a1, ..., an, a1 a1, a1 a2, ...: the order of PySINDy's `PolynomialLibrary`."""

    def __init__(self, variables: int, order: int) -> None:
        # Each monomial is one of the degree below, times a variable not before its own last one.
        self._factors = []
        last = np.zeros(1, dtype=int)
        for _ in range(order):
            parents, last = np.nonzero(np.arange(variables) >= last[:, None])
            self._factors.append((parents, last))

    def names(self) -> list[str]:
        """Such as `a1^2 a3`."""
        degrees: list[list[tuple[int, ...]]] = [[()]]
        for parents, variable in self._factors:
            degrees.append([(*degrees[-1][parent], int(one)) for parent, one in zip(parents, variable, strict=True)])
        counts = (Counter(factors).items() for degree in degrees for factors in degree)
        return [" ".join(f"a{k + 1}" + f"^{power}" * (power > 1) for k, power in one) or "1" for one in counts]

    def __call__(self, states: Array) -> Array:
        """The terms of a state, or of each row of states."""
        degrees = [np.ones((*states.shape[:-1], 1))]
        for parents, variable in self._factors:
            degrees.append(degrees[-1][..., parents] * states[..., variable])
        return np.concatenate(degrees, axis=-1)
