"""The Jacobian of the residuals with respect to the few variables, by differences; and what it says of their errors."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lgf_fem.core.notes import Note
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.problems.inverse.fitting import Fitting
from lgf_fem.problems.inverse.uncertainty.correlated import NoiseSpectrum
from lgf_fem.runtime import memory

# The finite difference, as a share of each value.
DIFFERENCE = 1e-4
# A combination of unknowns is unseen if its singular value is below this share of the largest.
MIN_SINGULAR_VALUE = 1e-5
# It then gets this standard error, in multiples of its value.
UNSEEN_ERROR = 100.0


class Linearised:
    """Columns are in `units`, so that 1 changes a value by its own size. Rows are the readings that are present."""

    def __init__(self, fitting: Fitting, x: Array, residuals: Array | None = None) -> None:
        unknown, present = fitting.unknown, fitting.misfit.present
        self.fitting, self.point, self.units = fitting, unknown.of_few(x), unknown.of_few(unknown.units(x))
        self.residuals = (fitting.residuals(x) if residuals is None else residuals)[present]

        def moved(index: int, distance: float) -> Array:
            shift = unknown.from_few(distance * self.units * (np.arange(len(self.point)) == index))
            return fitting.residuals(x + shift)[present]

        known, ranks = fitting.jacobian, unknown.ranks
        needed = 16.0 * ranks.size * (len(self.residuals) + present.size) * len(self.point)
        memory.require(needed, memory.available_to(ranks), "the Jacobian", "Use fewer knots, regions or readings.")
        self.jacobian = np.empty((len(self.residuals), len(self.point))) if known is None else known
        for block, entries in unknown.among_few.items() if known is None else ():
            for index in range(entries.start, entries.stop):
                step = DIFFERENCE if self.point[index] + DIFFERENCE * self.units[index] <= block.upper else -DIFFERENCE
                # Central differences keep two constants that act alike exactly alike. A history has its smoothing.
                if block.is_history or step < 0 or self.point[index] - step * self.units[index] < block.lower:
                    self.jacobian[:, index] = (moved(index, step) - self.residuals) / step
                else:
                    self.jacobian[:, index] = (moved(index, step) - moved(index, -step)) / (2 * step)
        if fitting.is_linear:
            fitting.jacobian = self.jacobian
        self.normal = self.jacobian.T @ self.jacobian

    def inverse(self, prior: Array) -> tuple[Array, Array]:
        """Of the Gauss-Newton Hessian with a prior's added, on what is seen; and the projector on the rest."""
        values, vectors = np.linalg.eigh(self.normal + prior)
        largest = np.linalg.eigvalsh(self.normal)[-1]
        seen = values > max(MIN_SINGULAR_VALUE**2 * largest, 1e-14 * values[-1], 1e-200)
        return vectors[:, seen] / values[seen] @ vectors[:, seen].T, vectors[:, ~seen] @ vectors[:, ~seen].T

    def in_units(self, matrix: Array) -> Array:
        """A Hessian over the variables."""
        return self.units[:, None] * matrix * self.units


@dataclass(frozen=True)
class Posterior:
    """The covariance of the few variables; and for each field, the deviation of its logarithm on the unknown cells."""

    covariance: Array
    # Of the estimate of the noise; infinite if that is stated.
    freedom: float
    fields: dict[str, Array]
    notes: list[Note]
    # For rows of slopes by the few variables, the variances that correlated noise adds to those figures.
    widening: Callable[[Array], Array] | None = None

    def deviations(self, slopes: Array) -> Array:
        """Of the figures that have these rows of slopes."""
        variances = np.maximum(np.sum(slopes @ self.covariance * slopes, axis=1), 0)
        return np.sqrt(variances + (self.widening(slopes) if self.widening else 0))

    @classmethod
    def unknown(cls, count: int) -> "Posterior":
        note = "There are too few readings to tell their noise, so there are no error bars. State measurements.noise."
        return cls(np.full((count, count), np.nan), 1.0, {}, [Note.warning(note)])


def dense_posterior(linear: Linearised, prior: Array, residuals: Array, shifts: Array) -> Posterior:
    """`prior` is the penalties' Hessian in the scale of the squared residuals. Each of `shifts` counts as a deviation.

    The noise of each group of readings is estimated from its residuals, and is never less than a stated one. The
    groups need not have been weighted by it, so the covariance is a sandwich (White, 1980).
    """
    misfit, jacobian = linear.fitting.misfit, linear.jacobian
    inverse, unseen = linear.inverse(linear.in_units(prior))
    # What is left of each reading's noise in its residual.
    left = np.maximum(1 - np.sum(jacobian @ inverse * jacobian, axis=1), 0)
    groups = _groups(misfit.present, misfit.noise.is_flux)
    freedoms = np.bincount(groups, left)
    variances = np.bincount(groups, residuals[misfit.present] ** 2) / np.where(freedoms > 0.5, freedoms, np.nan)
    if misfit.noise.is_stated:
        variances = np.fmax(variances, 1.0)
    elif np.isnan(variances[groups]).any():
        return Posterior.unknown(len(inverse))
    each = variances[groups]
    of_noise = jacobian.T @ (each[:, None] * jacobian)
    scatter = of_noise + each.mean() * linear.in_units(prior)
    covariance = linear.in_units(inverse @ scatter @ inverse + UNSEEN_ERROR**2 * unseen) + shifts.T @ shifts
    spectrum = NoiseSpectrum(residuals, misfit.present)

    def widening(slopes: Array) -> Array:
        influence = inverse @ (slopes * linear.units).T
        columns = np.zeros((len(inverse), *residuals.shape))
        columns[:, misfit.present] = jacobian.T
        if_independent = np.sum(influence * (of_noise @ influence), axis=0)
        return np.maximum(spectrum.variances(columns, inverse, influence) - if_independent, 0)

    freedom = np.inf if misfit.noise.is_stated else float(left.sum())
    return Posterior(covariance, freedom, {}, [], widening if spectrum.is_correlated else None)


def _groups(present: Mask, is_flux: Mask) -> Indices:
    """For each reading: its sensor if all have enough readings to tell their own noise, and otherwise its kind."""
    counts = present.sum(axis=(0, 1))
    labels = np.arange(len(counts)) if counts[counts > 0].min() >= 30 else is_flux.astype(int)
    return np.broadcast_to(labels, present.shape)[present]
