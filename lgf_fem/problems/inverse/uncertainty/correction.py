"""Moves a fit of few variables to where it would lie without the errors of the mesh and the time step.

This is defect correction (Stetter, 1978): the difference that finer levels make is added to the study's own
simulation, and Gauss-Newton steps fit that sum.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from lgf_fem.core.ranks import Array
from lgf_fem.problems.inverse.forward import ForwardModel
from lgf_fem.problems.inverse.uncertainty.discretisation import (
    MIN_NOISE,
    SMALL_MOVE,
    Extrapolation,
    extrapolate,
    faceting_error,
)
from lgf_fem.problems.inverse.uncertainty.linearised import Linearised


@dataclass(frozen=True)
class CorrectionTuning:
    # The defect is found at most so often, with at most so many steps after each.
    max_rounds: int = 4
    max_steps: int = 6
    # The Jacobian is found anew once a value has moved by this share.
    max_stale_move: float = 0.03
    # The Jacobian's relative error is taken as this many times that of the simulated readings.
    jacobian_error: float = 5.0


TUNING = CorrectionTuning()


class GaussNewton:
    """Residuals are those of all readings, and moves are in the `units` of the Jacobian's columns."""

    def __init__(self, linear: Linearised, prior: Array) -> None:
        self.linear, self.prior, self.misfit = linear, prior, linear.fitting.misfit
        self.inverse, _ = linear.inverse(linear.in_units(prior))
        blocks = linear.fitting.unknown.among_few.items()
        self.bounds = np.concatenate([[(block.lower, block.upper)] * (at.stop - at.start) for block, at in blocks]).T

    def response(self, change: Array) -> Array:
        """How a change of the residuals moves the fit."""
        return -self.inverse @ (self.linear.jacobian.T @ change[self.misfit.present])

    def noise(self, residuals: Array) -> float:
        """As it would be seen at the minimum."""
        left = residuals[self.misfit.present] + self.linear.jacobian @ self.response(residuals)
        min_noise = 1.0 if self.misfit.noise.is_stated else MIN_NOISE * self.linear.fitting.spread
        return max(float(np.sqrt(np.mean(left**2))), min_noise)

    def errors(self, residuals: Array) -> Array:
        """The standard errors that the fit would have at its minimum, in independent noise."""
        return self.noise(residuals) * np.sqrt(np.maximum(np.diag(self.inverse), 0))

    def errors_in(self, move: Array, residuals: Array) -> float:
        """No estimate moves by more than so many standard errors."""
        return float(np.linalg.norm(self.linear.jacobian @ move)) / self.noise(residuals)

    def is_small(self, residuals: Array, change: Array) -> bool:
        return self.errors_in(self.response(change), residuals) <= SMALL_MOVE

    def step(self, point: Array, residuals: Array, *, bounded: bool = True) -> Array:
        """What the readings hardly see is held back, as if by a prior with a deviation of the value's own size."""
        linear = self.linear
        hessian = linear.normal + linear.in_units(self.prior)
        damping = self.noise(residuals) ** 2 + 1e-13 * np.trace(hessian)
        root = linalg.cholesky(hessian + damping * np.eye(len(point)))
        slope = linear.jacobian.T @ residuals[self.misfit.present] + linear.units * (self.prior @ point)
        bounds = tuple((self.bounds - point) / linear.units) if bounded else (-np.inf, np.inf)
        return optimize.lsq_linear(root, -linalg.solve_triangular(root, slope, trans="T"), bounds, "bvls").x

    def objective(self, point: Array, residuals: Array) -> float:
        return float(np.sum(residuals**2) + point @ self.prior @ point)


@dataclass(frozen=True)
class CorrectedFit:
    x: Array
    # The residuals at x, with the defect added.
    residuals: Array
    defect: Array
    extrapolation: Extrapolation
    linear: Linearised
    # Each row is a move of the variables that the errors which are left may be hiding. The first is the facets'.
    shifts: Array


def correct(model: ForwardModel, newton: GaussNewton, x: Array, residuals: Array) -> CorrectedFit:
    """`newton` is linearised at x, where the study's own simulator has these residuals."""
    fitting, unknown, own = newton.linear.fitting, newton.linear.fitting.unknown, residuals
    for _ in range(TUNING.max_rounds):
        values = fitting.values(x)
        found = extrapolate(model, fitting, values, newton.is_small)
        defect, before = found.residuals - own, unknown.of_few(x)
        x, own = _descend(newton, x, own, defect)
        point = unknown.of_few(x)
        if np.abs((point - newton.linear.point) / newton.linear.units).max() > TUNING.max_stale_move:
            newton = GaussNewton(Linearised(fitting, x, own), newton.prior)
        # The defect was that of the point before. How much that matters depends on the Jacobian's own error.
        of_jacobian = min(TUNING.jacobian_error * fitting.share_of_spread(defect), 1.0)
        lag = of_jacobian * (point - before) / newton.linear.units
        left = newton.step(point, own + defect)
        if newton.errors_in(lag + left, own + defect) <= SMALL_MOVE:
            break
    of_facets = newton.response(faceting_error(model, fitting, values, found))
    shifts = newton.linear.units * np.array([of_facets, newton.response(found.error), lag, left])
    return CorrectedFit(x, own + defect, defect, found, newton.linear, shifts)


def _descend(newton: GaussNewton, x: Array, own: Array, defect: Array) -> tuple[Array, Array]:
    """To the minimum with this defect. Returns the point, and the residuals of the study's own simulator there."""
    fitting, unknown, share = newton.linear.fitting, newton.linear.fitting.unknown, 1.0
    for index in range(TUNING.max_steps):
        point = unknown.of_few(x)
        move = share * newton.step(point, own + defect)
        if index and newton.errors_in(move, own + defect) <= SMALL_MOVE / 10:
            break
        trial = fitting.domain.clip(x + unknown.from_few(newton.linear.units * move))
        there = fitting.residuals(trial)
        if newton.objective(unknown.of_few(trial), there + defect) <= newton.objective(point, own + defect):
            x, own = trial, there
        else:
            share /= 2
    return x, own
