"""What a transient heat study may not leave to a default."""

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array
from lgf_fem.problems.heat.settings import Heat
from lgf_fem.problems.inverse.measured import Readings

# A reading tells of time 0 if it comes within this many of the sensor's usual steps.
MAX_STEPS_LATE = 2
# A reading is 0 if it is within this many of the sensor's usual second differences, which measure its noise.
SECOND_DIFFERENCES = 3.0
# Among fewer readings, second differences show the curve and not the noise.
MIN_READINGS_FOR_NOISE = 10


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
    temperatures = readings.values[:, ~settings.is_flux]
    if not any(_starts_from_zero(readings.times, column) for column in temperatures.T):
        raise InputError(
            "problem.initial: this is missing, and no sensor's fitted readings start from 0 at time 0. Give the "
            'temperature at time 0, such as initial = 20.0, or initial = "steady".'
        )


def _starts_from_zero(times: Array, column: Array) -> bool:
    present = ~np.isnan(column)
    times, values = times[present], column[present]
    if len(values) < 2 or times[0] > MAX_STEPS_LATE * np.median(np.diff(times)):
        return False
    scatter = np.median(np.abs(np.diff(values, 2))) if len(values) >= MIN_READINGS_FOR_NOISE else 0.0
    return bool(abs(values[0]) <= SECOND_DIFFERENCES * scatter)
