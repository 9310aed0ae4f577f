"""Where the variables may lie: within bounds and, for design, on one linear volume constraint."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from math import sinh
from typing import Protocol

import numpy as np

from lgf_fem.core.arrays import namespace
from lgf_fem.core.batches import add_up, assemble, between, of
from lgf_fem.core.ranks import Array, Mask, Ranks
from lgf_fem.core.roots import root

# The search for the volume's multiplier gives up at this size of its logarithm.
MAX_LOG_MULTIPLIER = 256.0


@dataclass(frozen=True)
class VolumeConstraint:
    """The constraint `weights . x = total`, with positive weights: a volume of material."""

    weights: Array
    total: float


class Coupling(Protocol):
    """The matrix of an inner product that joins neighbouring variables, such as that of H1."""

    def times(self, vector: Array) -> Array: ...

    def solve(self, load: Array, free: Mask) -> Array:
        """With only the rows and columns of the `free` variables; the solution is 0 on the others."""

    def pooled(self, sizes: Array) -> Array:
        """Each variable of a field that it joins gets the largest size in that field."""

    def close(self) -> None:
        """On all ranks together. Its factors hold MPI communicators, of which there are few."""


@dataclass(frozen=True)
class Domain:
    ranks: Ranks = field(default_factory=Ranks)
    lower: Array | float = -np.inf
    upper: Array | float = np.inf
    volume: VolumeConstraint | None = None
    # Relative cell sizes. Descent divides by them, so that a step does not depend on the mesh.
    mass: Array | float = 1.0
    # It solves with this too, if there is one.
    coupling: Coupling | None = None
    # Whether the variables lay out material. Their gradient rarely vanishes then, so the objective shows convergence.
    is_layout: bool = False

    @property
    def is_open(self) -> bool:
        """Whether no variable of any rank has a bound, as far as that shows without a look at them."""
        return all(np.ndim(bound) == 0 and np.isinf(bound) for bound in (self.lower, self.upper))

    def riesz(self, x: Array, gradient: Array) -> Array:
        """The direction of steepest ascent in the inner product."""
        if self.coupling is not None:
            return self.coupling.solve(gradient, self.movable(x, gradient)) / self.mass
        return gradient if np.ndim(self.mass) == 0 and self.mass == 1 else gradient / self.mass

    def clip(self, x: Array, batch: slice = slice(None)) -> Array:
        """`x` may be a batch of the variables."""
        return x if self.is_open else between(x, of(self.lower, batch), of(self.upper, batch))

    def project(self, x: Array, mobility: Array | float | None = None) -> Array:
        """The nearest allowed point, in the norm that weighs each entry by 1 / mobility (default: mass)."""
        if self.volume is None:
            return self.clip(x)
        direction = self.volume.weights * (1 / self.mass if mobility is None else mobility)
        direction /= max(self.ranks.max(direction), 1e-300)
        return self.meet_volume(lambda shift, batch: self.clip(x[batch] + sinh(shift) * direction[batch], batch))[0]

    def meet_volume(
        self, design: Callable[[float, slice], Array], guess: float = 0.0, step: float = 0.25
    ) -> tuple[Array, float]:
        """The design that meets the volume constraint, or else the closest; and its parameter.

        `design(t, batch)` must grow with t, which is like a logarithm of the multiplier. The root is bracketed by steps
        from `guess` that grow from `step`, and then found.
        """
        assert self.volume is not None
        weights, total = self.volume.weights, self.volume.total

        @cache
        def excess(t: float) -> float:
            volume = self.ranks.add(add_up(len(weights), lambda batch: weights[batch] @ design(t, batch)))
            # Once it is down to rounding, the root finder need not go on.
            return 0.0 if abs(volume - total) < 1e-13 * total else float(volume) - total

        near, sign = guess, np.sign(excess(guess))
        while abs(sign) == 1 and sign * near > -MAX_LOG_MULTIPLIER:
            far = float(np.clip(guess - sign * step, -MAX_LOG_MULTIPLIER, MAX_LOG_MULTIPLIER))
            if sign * excess(far) <= 0:
                near = root(excess, near, far, 1e-13)
                break
            near, step = far, 4 * step
        return assemble(len(weights), lambda batch: design(near, batch)), near

    def along_volume(self, x: Array, gradient: Array) -> Array:
        """The Lagrangian's gradient, with the volume's multiplier fitted to the variables between their bounds."""
        if self.volume is None:
            return gradient
        weights = self.volume.weights
        free_weights = self.distance_to_bounds(x) * weights / self.mass
        return gradient - self.ranks.dot(free_weights, gradient) / self.ranks.dot(free_weights, weights) * weights

    def distance_to_bounds(self, x: Array) -> Array:
        """For finite bounds: a quarter midway between them, and next to nothing at either."""
        span = np.subtract(self.upper, self.lower)
        return (x - self.lower) * (self.upper - x) / np.where(span > 0, span, 1) ** 2 + 1e-9

    def free_gradient(self, x: Array, gradient: Array) -> Array:
        """The gradient without the entries that only press a variable against its bound."""
        return gradient if self.is_open else gradient * self.movable(x, gradient)

    def movable(self, x: Array, gradient: Array) -> Mask:
        """The variables that are not fixed, and that the gradient does not press against a bound."""
        if self.is_open:
            return namespace(x).ones_like(x, dtype=bool)
        blocked = ((x <= self.lower) & (gradient > 0)) | ((x >= self.upper) & (gradient < 0))
        return ~blocked & (self.lower != self.upper)
