"""Finds the traces that a wave fit has matched to the wrong cycle."""

import numpy as np
from scipy import fft

from lgf_fem.core.ranks import Array

# A trace has skipped a cycle if moving it by over a quarter of its period would leave under this share of its misfit,
# and under this share of the measured trace's energy.
MAX_MISFIT_LEFT = 0.5
MAX_ENERGY_LEFT = 0.5


def skipped_traces(measured: Array, fitted: Array) -> Array:
    """Of one shot. Both have a column for each sensor, and 0 where there is no reading."""
    length = len(measured)
    spectra = [fft.rfft(traces, 2 * length, axis=0) for traces in (measured, fitted)]
    # By lag: first those from 0 up, and then the negative ones.
    with_measured, with_itself = (fft.irfft(one * spectra[1].conj(), 2 * length, axis=0) for one in spectra)
    has_swung = np.cumsum(with_itself[: length + 1] < -0.05 * with_itself[0], axis=0) > 0
    is_far = np.r_[has_swung, has_swung[-2:0:-1]]
    energy = np.sum(measured**2, axis=0)
    moved = energy + with_itself[0] - 2 * np.max(with_measured, axis=0, where=is_far, initial=-np.inf)
    return moved < np.minimum(MAX_MISFIT_LEFT * np.sum((fitted - measured) ** 2, axis=0), MAX_ENERGY_LEFT * energy)
