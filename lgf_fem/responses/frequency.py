"""The lowest frequency. Its aggregate treats the lowest few alike, and so is smooth where they meet."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from lgf_fem.physics.response_value import ResponseValue
from lgf_fem.responses.base import ConstraintKind, Measurement, ObjectiveKind

if TYPE_CHECKING:
    from lgf_fem.physics.equilibrium import States

# The power p of the aggregate, at the start of the continuation and at its end.
POWERS = (16, 64)


def _lowest(states: States) -> ResponseValue:
    """The aggregate is  (sum of frequency^-p)^(-1/p)."""
    vibration, spectrum = states.equilibrium.vibration, states.spectrum
    assert vibration is not None
    lowest, power = float(spectrum.frequencies[0]), float(np.interp(states.context.progress, (0, 1), POWERS))
    terms = (lowest / spectrum.frequencies) ** power
    aggregate, sensitivity = lowest * terms.sum() ** (-1 / power), np.zeros(len(states.density))
    for mode in np.flatnonzero(terms > 1e-10).tolist():
        of_logarithm = vibration.log_sensitivity(spectrum, mode, states.density, states.moduli.slope)
        sensitivity += aggregate * terms[mode] / terms.sum() * of_logarithm
    return ResponseValue(aggregate, sensitivity, lowest)


KINDS = [
    ObjectiveKind(
        key="frequency",
        description="minus the lowest frequency.",
        on_density=lambda equilibrium: lambda states: _lowest(states).times(-1.0),
        figure="frequency",
        is_maximized=True,
        needs_loads=False,
        needs_modes=True,
        is_gradual=True,
    ),
    ConstraintKind(
        key="min_frequency",
        description="The lowest frequency, in cycles a unit of time.",
        on_density=lambda equilibrium, constraint, key: lambda states: [_lowest(states)],
        on_solid=lambda solid, constraint, key: [Measurement(solid.frequency or 0.0)],
        needs_loads=False,
        needs_modes=True,
        is_gradual=True,
        # A design can lighten the tip that swings.
        max_gain=10.0,
        power=0.5,
    ),
]
