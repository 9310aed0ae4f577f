"""From a path sampled at equal times to the regression  rates = weights @ library(states) @ coefficients."""

from typing import Literal

import numpy as np

from lgf_fem.core.ranks import Array

type Scheme = Literal["forward", "second", "fourth", "tracked", "weak"]

# The least number of true steps that each scheme needs; a path has one state more.
MIN_STEPS: dict[str, int] = {"forward": 1, "second": 2, "fourth": 4, "tracked": 1, "weak": 4}


def operators(scheme: Scheme, states: int, time_step: float) -> tuple[Array, Array]:
    """Matrices D and W such that  D @ path = W @ (the true rates along the path),  to the scheme's order."""
    identity = np.eye(states)
    if scheme in ("forward", "tracked"):
        return np.diff(identity, axis=0) / time_step, identity[:-1]
    if scheme == "weak":
        return _weak_form(states, time_step)
    return _differences(states, 3 if scheme == "second" else 5) / time_step, identity


def _differences(states: int, stencil: int) -> Array:
    """Centred differences over `stencil` points, one-sided at the ends."""
    matrix = np.zeros((states, states))
    for row in range(states):
        first = min(max(row - stencil // 2, 0), states - stencil)
        powers = np.vander(np.arange(first, first + stencil) - row, increasing=True).T
        matrix[row, first : first + stencil] = np.linalg.solve(powers, np.eye(stencil)[1])
    return matrix


def _weak_form(states: int, time_step: float) -> tuple[Array, Array]:
    """Integrate against sliding bumps (1 - s^2)^3, with the derivative moved onto the bump.

    This is WSINDy (Messenger and Bortz, 2021). Summation by parts takes the place of integration by
    parts, so that a constant path has no rate however few the samples.
    """
    intervals = max(2, (states - 1) // 2)
    bump = (1 - np.linspace(-1, 1, 2 * intervals + 1)[1::2] ** 2) ** 3
    tests = np.array([np.pad(bump, (k, states - 1 - intervals - k)) for k in range(states - intervals)])
    tests /= bump.sum()
    identity = np.eye(states)
    return tests @ np.diff(identity, axis=0) / time_step, tests @ (identity[1:] + identity[:-1]) / 2
