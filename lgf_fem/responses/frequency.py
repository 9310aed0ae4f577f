"""The lowest frequency. Its stand-in treats the lowest few alike, and so is smooth where they meet."""

import numpy as np

from lgf_fem.physics.equilibrium import Equilibrium, States
from lgf_fem.physics.response_value import ResponseValue
from lgf_fem.problems.topology.settings import Constraint
from lgf_fem.responses.base import Limited, Objective

# p, at the start of the ramp, and at its end.
POWERS = (16, 64)


def objective(equilibrium: Equilibrium) -> Objective:
    """Minus the frequency, since objectives are minimized."""
    return lambda states: _lowest(states).times(-1.0)


def limited(equilibrium: Equilibrium, constraint: Constraint, key: str) -> Limited:
    return lambda states: [_lowest(states)]


def _lowest(states: States) -> ResponseValue:
    """The stand-in is  (sum of frequency^-p)^(-1/p)."""
    vibration, spectrum = states.equilibrium.vibration, states.spectrum
    assert vibration is not None
    lowest, power = float(spectrum.frequencies[0]), float(np.interp(states.progress, (0, 1), POWERS))
    terms = (lowest / spectrum.frequencies) ** power
    value, gradient = lowest * terms.sum() ** (-1 / power), np.zeros(len(states.density))
    for mode in np.flatnonzero(terms > 1e-10).tolist():
        gradient += (
            value * terms[mode] / terms.sum() * vibration.slope(spectrum, mode, states.density, states.moduli.slope)
        )
    return ResponseValue(value, gradient, lowest)
