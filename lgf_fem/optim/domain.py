"""Where the variables may lie: within bounds and, for design, on one linear budget."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from math import sinh

import numpy as np

from lgf_fem.core.batches import add_up, assemble, between, of
from lgf_fem.core.ranks import Array, Ranks
from lgf_fem.core.roots import root

FARTHEST = 256.0


@dataclass(frozen=True)
class VolumeConstraint:
    """The constraint `weights . x = total`, with positive weights: a volume of material."""

    weights: Array
    total: float


@dataclass(frozen=True)
class Domain:
    ranks: Ranks = field(default_factory=Ranks)
    lower: Array | float = -np.inf
    upper: Array | float = np.inf
    volume: VolumeConstraint | None = None
    # Relative cell sizes. Descent divides by them, so that a step does not depend on the mesh.
    mass: Array | float = 1.0

    def clip(self, x: Array, batch: slice = slice(None)) -> Array:
        """`x` may be a batch of the variables."""
        return between(x, of(self.lower, batch), of(self.upper, batch))

    def project(self, x: Array, mobility: Array | float | None = None) -> Array:
        """The nearest allowed point, in the norm that weighs each entry by 1 / mobility (default: mass)."""
        if self.volume is None:
            return self.clip(x)
        direction = self.volume.weights * (1 / self.mass if mobility is None else mobility)
        direction /= max(self.ranks.max(direction), 1e-300)
        return self.meet_volume(lambda shift, batch: self.clip(x[batch] + sinh(shift) * direction[batch], batch))[0]

    def meet_volume(
        self, design: Callable[[float, slice], Array], guess: float = 0.0, width: float = 0.25
    ) -> tuple[Array, float]:
        """The member of a rising family of designs that spends the budget, or else the closest; and its parameter.

        `design` gives a batch of a member. The parameter is logarithmic: the search starts at `guess`, with steps
        that grow from `width`, and gives up at plus or minus 256.
        """
        assert self.volume is not None
        weights, total = self.volume.weights, self.volume.total

        @cache
        def excess(parameter: float) -> float:
            spent = self.ranks.add(add_up(len(weights), lambda batch: weights[batch] @ design(parameter, batch)))
            # Once it is down to rounding, the root finder need not go on.
            return 0.0 if abs(spent - total) < 1e-13 * total else float(spent) - total

        near, sign = guess, np.sign(excess(guess))
        while abs(sign) == 1 and sign * near > -FARTHEST:
            far, width = float(np.clip(guess - sign * width, -FARTHEST, FARTHEST)), 4 * width
            if sign * excess(far) <= 0:
                near = root(excess, near, far, 1e-13)
                break
            near = far
        return assemble(len(weights), lambda batch: design(near, batch)), near

    def along_volume(self, x: Array, gradient: Array) -> Array:
        """The gradient less the price of the material, as the variables between their bounds set it."""
        if self.volume is None:
            return gradient
        weights = self.volume.weights
        voters = self.distance_to_bounds(x) * weights / self.mass
        return gradient - self.ranks.dot(voters, gradient) / self.ranks.dot(voters, weights) * weights

    def distance_to_bounds(self, x: Array) -> Array:
        """For finite bounds: a quarter midway between them, and next to nothing at either."""
        span = np.subtract(self.upper, self.lower)
        return (x - self.lower) * (self.upper - x) / np.where(span > 0, span, 1) ** 2 + 1e-9

    def free_gradient(self, x: Array, gradient: Array) -> Array:
        """The gradient without the entries that only press a variable against its bound."""
        blocked = ((x <= self.lower) & (gradient > 0)) | ((x >= self.upper) & (gradient < 0))
        return gradient * ~blocked
