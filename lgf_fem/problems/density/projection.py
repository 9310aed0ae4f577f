"""Heaviside projection that keeps the volume (Xu, Cai and Cheng, 2010, with the tanh of Wang et al., 2011).

    y = (tanh(b t) + tanh(b (x - t))) / (tanh(b t) + tanh(b (1 - t)))

The threshold t is whatever leaves the volume unchanged. So the volume constraint stays linear in the
design, and no rise of beta, b, breaks it.
"""

from functools import cache
from math import tanh

import numpy as np

from lgf_fem.core.batches import add_up, assemble, batches, between
from lgf_fem.core.ranks import Array, Ranks
from lgf_fem.core.roots import root
from lgf_fem.optim.stages import Pullback


def project(x: Array, beta: float, volumes: Array, ranks: Ranks) -> tuple[Array, Pullback]:
    """Cells that are not part of the design have volume 0. A beta of 0 changes nothing."""
    if beta == 0:
        return x, lambda seed: seed
    whole, material = ranks.sum(volumes), ranks.dot(volumes, x)

    def ends(threshold: float) -> tuple[float, float]:
        return tanh(beta * threshold), tanh(beta * (1 - threshold))

    @cache
    def excess(threshold: float) -> float:
        low, high = ends(threshold)
        middle = ranks.sum(add_up(len(x), lambda batch: volumes[batch] @ np.tanh(beta * (x[batch] - threshold))))
        return (low * whole + middle) / (low + high) - material

    crossing = excess(0.0) > 1e-14 * whole and excess(1.0) < -1e-14 * whole
    threshold = root(excess, 0.0, 1.0, 1e-14) if crossing else 0.5
    low, high = ends(threshold)
    # The result, and its derivatives with respect to x and to the threshold.
    y, slope, drift = (np.empty(len(x)) for _ in range(3))
    for batch in batches(len(x)):
        middle = np.tanh(beta * (x[batch] - threshold))
        y[batch] = (low + middle) / (low + high)
        slope[batch] = beta / (low + high) * (1 - middle**2)
        drift[batch] = beta / (low + high) * (middle**2 - low**2 - y[batch] * (high**2 - low**2))
    # The threshold moves with x so that the volume stays, by the implicit function theorem.
    volume_drift = ranks.dot(volumes, drift)

    def pullback(seed: Array) -> Array:
        multiplier = ranks.dot(seed, drift) / volume_drift if crossing and volume_drift else 0.0
        return assemble(len(x), lambda at: slope[at] * seed[at] + multiplier * volumes[at] * (1 - slope[at]))

    return y, pullback


def project_at(x: Array, beta: float, threshold: float = 0.5) -> tuple[Array, Pullback]:
    """With a fixed threshold, which changes the volume. Soft maxima can leave x a little beyond 0 and 1."""
    within = between(x, 0.0, 1.0)
    # Rounding must not decide whether a cell at a bound can move.
    inside = np.abs(x - within) < 1e-9
    if beta == 0:
        return within, lambda seed: seed * inside
    low, high = tanh(beta * threshold), tanh(beta * (1 - threshold))
    middle = np.tanh(beta * (within - threshold))
    slope = inside * (beta / (low + high)) * (1 - middle**2)
    return between((low + middle) / (low + high), 0.0, 1.0), lambda seed: seed * slope


def softened(density: Array, beta: float, softer: float) -> Array:
    """What `project_at` would have given at a lower beta. Passive cells keep their 0 or 1."""
    middle = ((2 * density.astype(float) - 1) * tanh(beta / 2)).clip(-1 + 1e-9, 1 - 1e-9)
    soft = project_at(0.5 + np.arctanh(middle) / beta, softer)[0]
    return np.where((density == 0) | (density == 1), density, soft).astype(density.dtype)
