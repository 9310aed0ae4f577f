"""Error bars for residuals that are correlated: in time, or between sensors.

A cosine transform along time turns noise of any spectrum into nearly independent numbers. So the covariance between
the sensors is estimated in each octave of frequency, and an estimate gets the noise of the octaves that it rests on.

The lowest band is wider than an octave, and the fit has taken most of its slowest noise out of the residuals. There
the spectrum follows that of a first-order process, which is fitted to what the residuals have kept.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import fft, stats

from lgf_fem.core.ranks import Array, Mask


@dataclass(frozen=True)
class SpectrumTuning:
    # Shorter traces cannot show a correlation.
    min_readings: int = 8
    # The chance that each test takes independent noise for correlated.
    false_alarm: float = 0.02
    # The lowest band holds this many degrees of freedom for each sensor at least.
    min_freedom: float = 3.0
    # It is widened while an F-test at this level does not find the next octave weaker; but to no more than this share
    # of the corner frequency of an AR(1) process with the residuals' serial correlation.
    significance: float = 0.2
    max_share_of_corner: float = 0.5
    # So many frequencies are tried as that corner, from half a period over the trace up.
    corners: int = 40
    # Correlations between sensors are estimated within blocks of so many.
    block_size: int = 200


TUNING = SpectrumTuning()


class NoiseSpectrum:
    """Of residuals that are indexed by shot, time and sensor, and are 0 where there is no reading."""

    def __init__(self, residuals: Array, present: Mask) -> None:
        self.present, self.length = present, residuals.shape[1]
        self.coefficients = fft.dct(residuals, axis=1, norm="ortho")
        self.counts = present.sum(axis=(0, 1))
        sizes = np.sqrt(np.sum(residuals**2, axis=(0, 1)) / np.maximum(self.counts, 1))
        # Each sensor's readings, in units of their own scatter.
        self.sizes = np.where(sizes > 0, sizes, 1.0)
        self.standard = residuals / self.sizes
        self.power = np.sum((self.coefficients / self.sizes) ** 2, axis=(0, 2))
        self.traces = self.counts.sum() / self.length
        self.blocks = [slice(first, first + TUNING.block_size) for first in range(0, len(sizes), TUNING.block_size)]

    @property
    def serial(self) -> float:
        """The correlation of each reading with the next."""
        traces = [self.standard[shot, self.present[shot, :, k], k] for shot, k in np.argwhere(self.present.any(axis=1))]
        return sum(float(trace[1:] @ trace[:-1]) for trace in traces) / float(self.counts.sum())

    @property
    def is_correlated(self) -> bool:
        if self.length < TUNING.min_readings:
            return False
        is_serial = self.serial * np.sqrt(self.counts.sum()) > stats.norm.isf(TUNING.false_alarm)
        return bool(is_serial or self._has_strong_octave() or any(map(self._are_alike, self.blocks)))

    def _has_strong_octave(self) -> bool:
        """A slow drift or a hum can hide under white noise, and still rule an estimate."""
        bands = _octaves(4, self.length)
        powers = np.array([self.power[band].sum() for band in bands])
        freedoms = np.array([self.traces * (band.stop - band.start) for band in bands])
        return bool(stats.chi2.sf(powers, freedoms).min() < TUNING.false_alarm / len(bands))

    def _are_alike(self, sensors: slice) -> bool:
        values, present = _by_sensor(self.standard[..., sensors]), _by_sensor(1.0 * self.present[..., sensors])
        shared = np.triu(present.T @ present, 1)
        pairs = shared > 0
        squares = np.sum((values.T @ values)[pairs] ** 2 / shared[pairs])
        return bool(pairs.any() and stats.chi2.sf(squares, pairs.sum()) < TUNING.false_alarm / len(self.blocks))

    def variances(self, columns: Array, hat: Array, influence: Array) -> Array:
        """Of some estimates, and so widened that 1.96 deviations hold 95%, though the noise is itself estimated.

        `columns` are vectors like the residuals, along the first axis, and are overwritten. With C for them, the fit
        has taken  C hat C'  of the noise, and the estimates are off by  influence' C'  times the noise.
        """
        columns = fft.dct(columns, axis=2, norm="ortho", overwrite_x=True)
        taken = sum(np.sum(np.tensordot(hat, shot, 1) * shot, axis=0) for shot in columns.swapaxes(0, 1))
        # By frequency and sensor, the degrees of freedom that the fit has left.
        left = self.counts / self.length - np.asarray(taken)
        bands, shares, freedoms = self._bands(left[:, self.counts > 0].mean(axis=1)), [], []
        shape = np.ones((self.length, 1))
        shape[bands[0], 0] = np.sqrt(self._first_order(np.maximum(left, 0).sum(axis=1))[bands[0]])
        columns *= shape
        for band in bands:
            of_sensors = np.maximum(left[band].sum(axis=0), 0.5)
            noise = _by_sensor(self.coefficients[:, band] / shape[band]) / np.sqrt(of_sensors)
            shares.append(sum(_variances(columns[:, :, band, one], influence, noise[:, one]) for one in self.blocks))
            freedoms.append(max(of_sensors[self.counts > 0].mean(), 1.0))
        total = np.array(shares).sum(axis=0)
        # The degrees of freedom of a sum of variances (Satterthwaite, 1946).
        fractions = np.array(shares) / np.maximum(total, 1e-300)
        freedom = 1 / np.maximum(np.sum(fractions**2 / np.array(freedoms)[:, None], axis=0), 1e-12)
        return total * (stats.t.isf(0.025, freedom) / stats.norm.isf(0.025)) ** 2

    def _first_order(self, left: Array) -> Array:
        """The likeliest spectrum of an AR(1) process, up to a factor (Whittle's likelihood).

        Each frequency counts by the degrees of freedom that are `left` of it. The residuals' own serial correlation
        ignores what the fit has taken, and so is too low.
        """
        frequencies = 2 * self.length / np.pi * np.sin(np.pi / 2 * np.arange(self.length) / self.length)
        spectra = 1 / (np.geomspace(1, self.length, TUNING.corners)[:, None] ** 2 + frequencies**2)
        levels = np.maximum(1 / spectra @ self.power, 1e-300)
        return spectra[np.argmin(np.log(spectra) @ left + left.sum() * np.log(levels))]

    def _bands(self, left: Array) -> list[slice]:
        """`left` has the degrees of freedom of each frequency, for an average sensor."""
        width = int(np.searchsorted(np.cumsum(np.maximum(left, 0)), TUNING.min_freedom)) + 1
        corner = self.length / np.pi * -np.log(np.clip(self.serial, 0.05, 1))
        sensors = int(np.count_nonzero(self.counts))
        while 2 * width <= TUNING.max_share_of_corner * corner:
            lower, upper = slice(width), slice(width, 2 * width)
            freedoms = [sensors * max(float(left[band].sum()), 1.0) for band in (lower, upper)]
            means = self.power[lower].sum() / freedoms[0], self.power[upper].sum() / freedoms[1]
            if means[0] > stats.f.isf(TUNING.significance, *freedoms) * means[1]:
                break
            width *= 2
        return _octaves(width, self.length)


def _octaves(first: int, length: int) -> list[slice]:
    """The first band has `first` frequencies, and the last takes what would be under half an octave."""
    edges = [0]
    while 1.5 * (edge := max(2 * edges[-1], first)) <= length:
        edges.append(edge)
    return [slice(*ends) for ends in pairwise([*edges, length])]


def _by_sensor(values: Array) -> Array:
    return values.reshape(-1, values.shape[-1])


def _variances(columns: Array, influence: Array, noise: Array) -> Array:
    """The share of one band and one block of sensors. The covariance of those is  noise' noise."""
    covariance, total = noise.T @ noise, np.zeros(influence.shape[1])
    for shot in columns.swapaxes(0, 1):
        weights = np.tensordot(influence.T, shot, 1)
        total += np.sum(weights @ covariance * weights, axis=(1, 2))
    return total
