"""Chooses how smooth a history is to be: the weight under which the readings are the most probable (MacKay, 1992).

Unlike a residual that must equal the noise, this does not fail when the noise drawn is a little above that stated.
"""

import numpy as np

from lgf_fem.problems.inverse.regularisation import Penalties, SmoothingWeight
from lgf_fem.problems.inverse.uncertainty.discretisation import MIN_NOISE
from lgf_fem.problems.inverse.uncertainty.linearised import Linearised

MAX_ROUNDS = 100
# A history that is best constant gets a penalty this much stiffer than the misfit, and no more.
MAX_STIFFNESS = 1.0
# Real histories are smoother than the random walk that the penalty stands for. On triangles, steps, sines and slopes
# this many times the most probable weight has the least error.
WEIGHT_FACTOR = 4.0


def choose_smoothing(linear: Linearised, penalties: Penalties) -> list[SmoothingWeight]:
    """On the linearised problem, which is solved anew for each weight."""
    misfit, slices = linear.fitting.misfit, penalties.unknown.among_few
    weights = {block: weight * misfit.scale for block, weight in penalties.weights.items()}
    min_variance = 1.0 if misfit.noise.is_stated else MIN_NOISE**2
    weights |= dict.fromkeys(penalties.to_choose, min_variance)
    slope = linear.jacobian.T @ linear.residuals
    for _ in range(MAX_ROUNDS):
        prior = penalties.curvature(weights)
        inverse, _ = linear.inverse(linear.in_units(prior))
        move = -inverse @ (slope + linear.units * (prior @ linear.point))
        # For each variable, the share to which the readings and not the penalty decide it.
        decided = np.sum(inverse * linear.normal, axis=1)
        squares = float(np.sum((linear.residuals + linear.jacobian @ move) ** 2))
        variance = max(squares / max(len(linear.residuals) - decided.sum(), 1), min_variance)
        best, before = linear.point + linear.units * move, dict(weights)
        for block in penalties.to_choose:
            entries = slices[block]
            roughness = max(float(best[entries] @ block.roughness() @ best[entries]), 1e-12)
            # The level of a history is free of the penalty.
            wanted = variance * max(decided[entries].sum() - 1, 0.1) / roughness
            weights[block] = min(wanted, MAX_STIFFNESS * max(linear.normal[entries, entries].sum(), min_variance))
        if all(abs(np.log(weights[block] / before[block])) < 1e-3 for block in penalties.to_choose):
            break
    chosen = {block.name: float(WEIGHT_FACTOR * weights[block] / misfit.scale) for block in penalties.to_choose}
    return [SmoothingWeight(weight, owner=name) for name, weight in chosen.items()]
