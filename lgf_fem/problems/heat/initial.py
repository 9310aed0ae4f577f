"""What a transient heat study may not leave to a default."""

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array
from lgf_fem.problems.heat.settings import Heat
from lgf_fem.problems.inverse.logs.gather import Readings

# A sensor may have started from 0 if its first reading is within the sum of these: multiples of its usual second
# difference, which is its noise; multiples of its first change, carried back to time 0; and a share of its range.
SECOND_DIFFERENCES = 3.0
FIRST_CHANGES = 3.0
SHARE_OF_RANGE = 2e-3


def require_capacity(settings: Heat) -> None:
    if settings.time is not None and settings.capacity is None:
        raise InputError(
            "problem.capacity: a transient study needs the density times the specific heat, such as capacity = 3.6e6 "
            "for steel. To fit it, give it a start; with capacity = 1.0 the conductivity is the diffusivity."
        )


def require_initial(settings: Heat, readings: Readings | None) -> None:
    """Left out, the initial temperature is 0. That stands only if the readings bear it out."""
    if settings.time is None or settings.initial is not None or readings is None:
        return
    temperatures = readings.values[:, [probe.flux is None for _, _, probe in settings.probes]]
    if not any(_starts_from_zero(readings.times, column) for column in temperatures.T):
        raise InputError(
            "problem.initial: this is missing, and no sensor's temperature starts from 0. Give the temperature at "
            'time 0, such as initial = 20.0, or initial = "steady".'
        )


def _starts_from_zero(times: Array, column: Array) -> bool:
    present = ~np.isnan(column)
    times, values = times[present], column[present]
    if len(values) < 2:
        return False
    changes = np.abs(np.diff(values))
    before_first = changes[0] * times[0] / ((times[1] - times[0]) or np.inf)
    scatter = SECOND_DIFFERENCES * np.median(np.abs(np.diff(values, min(len(values) - 1, 2))))
    return bool(abs(values[0]) <= scatter + FIRST_CHANGES * before_first + SHARE_OF_RANGE * np.ptp(values))
