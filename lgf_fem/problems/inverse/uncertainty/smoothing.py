"""Chooses how smooth a history is to be: the weight under which the readings are the most probable (MacKay, 1992).

Unlike a residual that must equal the noise, this does not fail when the noise drawn is a little above that stated.
"""

import numpy as np

from lgf_fem.problems.inverse.regularisation import Penalties, SmoothingWeight
from lgf_fem.problems.inverse.uncertainty.linearised import Linearised

# Without a stated noise, it is taken to be at least this share of the readings' spread.
LEAST_NOISE = 1e-3
ROUNDS = 100
# A history that is best constant gets a penalty this much stiffer than the misfit, and no more.
STIFFEST = 1.0
# Real histories are smoother than the random walk that the penalty stands for. On triangles, steps, sines and ramps
# this many times the most probable weight has the least error.
SMOOTHER = 4.0


def choose_smoothing(linear: Linearised, penalties: Penalties) -> list[SmoothingWeight]:
    """On the linearised problem, which is solved anew for each weight."""
    misfit, places = linear.fitting.misfit, penalties.unknown.among_few
    weights = {block: weight * misfit.scale for block, weight in penalties.weights.items()}
    least = 1.0 if misfit.noise.is_stated else LEAST_NOISE**2
    weights |= dict.fromkeys(penalties.open, least)
    slope = linear.jacobian.T @ linear.residuals
    for _ in range(ROUNDS):
        prior = penalties.curvature(weights)
        inverse, _ = linear.inverse(linear.in_units(prior))
        move = -inverse @ (slope + linear.units * (prior @ linear.point))
        # For each variable, the share to which the readings and not the penalty decide it.
        decided = np.sum(inverse * linear.normal, axis=1)
        squares = float(np.sum((linear.residuals + linear.jacobian @ move) ** 2))
        variance = max(squares / max(len(linear.residuals) - decided.sum(), 1), least)
        best, before = linear.point + linear.units * move, dict(weights)
        for block in penalties.open:
            place = places[block]
            roughness = max(float(best[place] @ block.roughness() @ best[place]), 1e-12)
            # The level of a history is free of the penalty.
            wanted = variance * max(decided[place].sum() - 1, 0.1) / roughness
            weights[block] = min(wanted, STIFFEST * max(linear.normal[place, place].sum(), least))
        if all(abs(np.log(weights[block] / before[block])) < 1e-3 for block in penalties.open):
            break
    return [SmoothingWeight(float(SMOOTHER * weights[one] / misfit.scale), owner=one.name) for one in penalties.open]
