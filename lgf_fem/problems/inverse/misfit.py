"""What a simulation is compared with. A record has a row for each time step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Ranks
from lgf_fem.io.measurements.coverage import Readings
from lgf_fem.problems.inverse.bands import Band
from lgf_fem.problems.inverse.noise import Noise
from lgf_fem.problems.inverse.recording import Recording

# Ridge regression keeps an estimated wavelet from amplifying frequencies that the record hardly has.
RIDGE = 1e-7

type Delays = Array | None


@dataclass(frozen=True)
class Comparison:
    """Of one shot: its share of the misfit, and the derivative of that with respect to the record."""

    value: float
    seeds: Array
    # At the times of the readings; and the estimated factor on each delayed copy of the record.
    fitted: Array = field(default_factory=lambda: np.zeros(0))
    factors: Array = field(default_factory=lambda: np.ones(1))


class FieldMisfit:
    """Half the integral over time of  (u - v) . W (u - v),  for a true state v that is known everywhere."""

    def __init__(self, records: list[Array], weigh: Callable[[Array], Array], step: float, ranks: Ranks) -> None:
        self.records, self.weigh, self.step, self.ranks = records, weigh, step, ranks

    def __call__(self, shot: int, record: Array, band: int | None = None) -> Comparison:
        errors = record - self.records[shot]
        seeds = self.step * self.weigh(errors)
        return Comparison(self.ranks.sum(errors * seeds) / 2, seeds)


class SensorMisfit:
    """Half the sum of the squared residuals, over that of the readings about their mean: it has no unit.

    Both are in units of each sensor's noise. With `delays`, a shot's record is replaced by the combination of its
    delayed copies that fits best. One copy gives a gain, and several a wavelet. Since the combination is a minimum,
    the gradient need not follow its change (variable projection; Golub and Pereyra, 1973).
    """

    def __init__(
        self, readings: Readings, measured: Array, noise: Noise, steps: Array, bands: Sequence[float], delays: Delays
    ) -> None:
        """`measured` is indexed by shot, time and sensor, and has NaN where there is no reading."""
        times, spans = readings.times, readings.spans
        self.readings, self.times, self.noise, self.delays = readings, times, noise, delays
        if delays is not None and delays.min() < 0:
            # An earlier wavelet would need the record beyond its end.
            measured = np.where(times[:, None] > steps[-1] + delays.min(), np.nan, measured)
        self.measured, self.present = measured, ~np.isnan(measured)
        self.count = int(self.present.sum())
        if not self.count:
            raise InputError("problem.estimate: all readings lie in the run's last period, which a wavelet cannot use.")
        self.scale = float(np.sum(self.present * (noise.spreads / noise.deviations) ** 2))
        # By shot, a recording for each delay.
        shifted = [times] if delays is None else [times - delay for delay in delays]
        if spans is None:
            self.recordings = [[Recording(steps, one, None) for one in shifted]] * len(measured)
        else:
            by_shot = np.split(spans, len(measured), axis=1)
            self.recordings = [[Recording(steps, one, lengths) for one in shifted] for lengths in by_shot]
        self.bands = [Band(times, frequency) for frequency in bands]
        self.band_scales = [
            sum(float(np.sum(band(self._whitened(shot, values)) ** 2)) for shot, values in enumerate(measured)) or 1.0
            for band in self.bands
        ]

    def for_steps(self, steps: Array) -> "SensorMisfit":
        return SensorMisfit(self.readings, self.measured, self.noise, steps, [], self.delays)

    def _whitened(self, shot: int, values: Array) -> Array:
        return np.where(self.present[shot], values / self.noise.deviations, 0.0)

    def __call__(self, shot: int, record: Array, band: int | None = None) -> Comparison:
        """`band` is an index into `bands`."""
        low_pass, scale = (None, self.scale) if band is None else (self.bands[band], self.band_scales[band])

        def seen(values: Array) -> Array:
            return low_pass(self._whitened(shot, values)) if low_pass else self._whitened(shot, values)

        copies = np.array([recording(record) for recording in self.recordings[shot]])
        factors, ridge = np.ones(1), 0.0
        if self.delays is not None:
            ridge = RIDGE * (len(copies) > 1)
            columns = np.array([seen(copy).ravel() for copy in copies])
            normal = columns @ columns.T
            normal += ridge * np.sum(self._whitened(shot, copies[len(copies) // 2]) ** 2) * np.eye(len(copies))
            factors = np.linalg.lstsq(normal, columns @ seen(self.measured[shot]).ravel())[0]
        fitted = np.tensordot(factors, copies, 1)
        residuals = seen(fitted - self.measured[shot])
        value = float(np.sum(residuals**2))
        seeds = self.pull(shot, low_pass.transposed(residuals) if low_pass else residuals, factors)
        if ridge:
            middle, penalty = self._whitened(shot, copies[len(copies) // 2]), ridge * float(factors @ factors)
            value += penalty * float(np.sum(middle**2))
            seeds += penalty * self.recordings[shot][len(copies) // 2].transposed(self._whitened(shot, middle))
        return Comparison(value / (2 * scale), seeds / scale, fitted, factors)

    def pull(self, shot: int, whitened: Array, factors: Array) -> Array:
        """From a derivative with respect to the residuals in units of noise, to that with respect to the record."""
        seeds = self._whitened(shot, whitened)
        pulled = (one.transposed(factor * seeds) for factor, one in zip(factors, self.recordings[shot], strict=True))
        return reduce(np.add, pulled)

    def beyond_source(self, shot: int, record: Array, whitened: Array) -> Array:
        """Without the part that a change of the estimated source would explain."""
        if self.delays is None:
            return whitened
        columns = np.array([self._whitened(shot, one(record)).ravel() for one in self.recordings[shot]])
        explained = np.linalg.lstsq(columns @ columns.T, columns @ whitened.ravel(), rcond=RIDGE)[0] @ columns
        return whitened - explained.reshape(whitened.shape)

    def residuals(self, fitted: list[Array]) -> Array:
        """In units of noise, indexed as `measured`, with 0 where there is no reading."""
        return np.array([self._whitened(shot, one - self.measured[shot]) for shot, one in enumerate(fitted)])

    def deviations_off(self, misfit: float) -> float:
        """The root mean square of the residuals, in units of noise."""
        return (2 * misfit * self.scale / self.count) ** 0.5

    def root_mean_squares(self, fitted: list[Array]) -> dict[str, float]:
        """Of the residuals, in the readings' own units. Fluxes have theirs apart if there are temperatures too."""
        squares = np.sum(self.residuals(fitted) ** 2, axis=(0, 1)) * self.noise.deviations**2
        counts, is_flux = self.present.sum(axis=(0, 1)), self.noise.is_flux
        kinds = [kind for kind in (~is_flux, is_flux) if counts[kind].any()]
        names = ("residual_rms", "residual_rms_flux")
        return {name: float(squares[k].sum() / counts[k].sum()) ** 0.5 for name, k in zip(names, kinds, strict=False)}
