"""Convection on the design space's faces: each node gives off  conductance x (its temperature - the ambient one)."""

from dataclasses import dataclass

import numpy as np

from lgf_fem.core.ranks import Array, Indices


@dataclass(frozen=True)
class Films:
    """An entry for each owned node of each support with convection. `shares` say how far material is at each."""

    nodes: Indices
    conductances: Array
    ambients: Array
    owned: int

    def springs(self, shares: Array | float = 1.0) -> Array:
        return np.bincount(self.nodes, shares * self.conductances, self.owned).astype(float)[:, None]

    def load(self, shares: Array | float = 1.0) -> Array:
        return self.springs(shares * self.ambients).ravel()

    def products(self, left: Array, state: Array) -> Array:
        """For each entry, were it on solid. `left` is that state itself, or an adjoint one, whose ambient is 0."""
        excess = state[self.nodes] - self.ambients
        return self.conductances * excess * (excess if left is state else left[self.nodes])
