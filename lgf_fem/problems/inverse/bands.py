"""A low-pass filter for traces, which lets an inversion begin with the long waves."""

import numpy as np
from scipy import fft

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array

# A Butterworth filter of this order, run forwards and backwards.
ORDER = 4


class Band:
    """Halves the amplitude at `frequency`. Traces fade out first, since a cut-off end has all frequencies."""

    def __init__(self, times: Array, frequency: float) -> None:
        steps = np.diff(times)
        if not len(steps) or np.ptp(steps) > 0.02 * steps.mean():
            raise InputError("problem.bands: bands need readings at evenly spaced times.")
        span, interval = times[-1] - times[0], steps.mean()
        if not 0.5 / span <= frequency < 0.5 / interval:
            raise InputError(
                f"problem.bands: the readings hold frequencies from {0.5 / span:.3g} to {0.5 / interval:.3g}, and "
                f"not {frequency:g}."
            )
        fading = np.minimum((times[-1] - times) / min(1 / frequency, span / 4), 1)
        self.taper = np.sin(np.pi / 2 * fading)[:, None] ** 2
        self.length = fft.next_fast_len(len(times) + int(3 / (frequency * interval)), real=True)
        self.gains = 1 / (1 + (fft.rfftfreq(self.length, interval)[:, None] / frequency) ** (2 * ORDER))

    def _filtered(self, traces: Array) -> Array:
        return fft.irfft(self.gains * fft.rfft(traces, self.length, axis=0), self.length, axis=0)[: len(traces)]

    def __call__(self, traces: Array) -> Array:
        """A column for each sensor."""
        return self._filtered(self.taper * traces)

    def transposed(self, traces: Array) -> Array:
        return self.taper * self._filtered(traces)
