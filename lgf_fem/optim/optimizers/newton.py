"""Damped Newton's method:  x <- x - lr H^-1 g.

Under bounds the step d minimizes the same model,  g . d + d . H d / (2 lr),  within them. Clipping the
free step would not do: the other variables have to move otherwise once one of them is held.
"""

from dataclasses import dataclass

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.optimizers.base import Optimizer, require_range
from lgf_fem.optim.records import Evaluation, Hessian, Iterate

# In one step. What is then left to gain waits for the next.
MAX_HESSIAN_SOLVES = 50


@dataclass(frozen=True)
class Newton(Optimizer):
    """Newton's method with the damping `lr`; 1 is the full step."""

    lr: float = 1.0
    family = "newton"

    def __post_init__(self) -> None:
        require_range("lr", self.lr, 0)

    def check(self, domain: Domain) -> None:
        if domain.volume is not None:
            raise InputError("Newton's method cannot hold a volume constraint. Use MMA or OC.")

    def step(self, at: Iterate, evaluation: Evaluation, domain: Domain) -> Iterate:
        if evaluation.solve_hessian is None:
            raise InputError("Newton's method needs a Hessian: f must return (value, gradient, hessian).")
        gradient, ranks = evaluation.gradient, domain.ranks
        if not ranks.any(domain.free_gradient(at.x, gradient)):
            return Iterate(at.x, at.epoch + 1)
        if ranks.any(np.isfinite(domain.lower) | np.isfinite(domain.upper)):
            assert evaluation.hessian is not None
            return Iterate(self._within_bounds(at.x, gradient, evaluation.hessian, domain), at.epoch + 1)
        return Iterate(at.x + self._downhill(evaluation.solve_hessian(gradient), gradient, domain), at.epoch + 1)

    def _downhill(self, solution: Array, slope: Array, domain: Domain) -> Array:
        """Where the curvature is negative, Newton's step leads up to a maximum, and the opposite one down."""
        return self.lr * (solution if domain.ranks.dot(solution, slope) < 0 else -solution)

    def _within_bounds(self, start: Array, gradient: Array, hessian: Hessian, domain: Domain) -> Array:
        """An active-set method on the model: hold each variable that meets a bound, and free it when it pulls away."""
        ranks = domain.ranks
        x, slope = start, gradient
        free = domain.free_gradient(x, slope) == slope
        for _ in range(MAX_HESSIAN_SOLVES):
            move = np.zeros_like(x)
            if ranks.any(slope * free):
                move = self._downhill(hessian.solve(slope, free if ranks.any(~free) else None), slope, domain)
            with np.errstate(divide="ignore", invalid="ignore"):
                to_bound = np.where(move == 0, np.inf, (np.where(move > 0, domain.upper, domain.lower) - x) / move)
            unhindered = ranks.min(to_bound) >= 1
            if unhindered and not ranks.any(~free):
                return domain.clip(x + move)
            x, slope, share = self._projected_search(x, slope, move, to_bound, hessian, domain)
            if not unhindered:
                free = free & (to_bound > share)
                continue
            pulling = ~free & (domain.free_gradient(x, slope) != 0)
            if not ranks.any(pulling):
                break
            free = free | pulling
        return x

    def _projected_search(
        self, x: Array, slope: Array, move: Array, to_bound: Array, hessian: Hessian, domain: Domain
    ) -> tuple[Array, Array, float]:
        """The point reached, the model's slope there, and the share of the move that was taken.

        `to_bound` is the share at which each variable meets its bound. Up to the first of them the model is sure to
        fall. Longer moves, bent along the bounds, are tried first: they can settle many variables at once.
        """
        ranks = domain.ranks
        safe, bound = min(ranks.min(to_bound), 1.0), np.where(move > 0, domain.upper, domain.lower)
        for share in [*(longer for longer in (1.0, 0.5, 0.25, 0.1) if longer > safe), safe]:
            reached = domain.clip(np.where(to_bound <= share, bound, x + share * move))
            change = hessian.times(reached - x) / self.lr
            if ranks.dot(slope + change / 2, reached - x) < 0:
                break
        return reached, slope + change, share
