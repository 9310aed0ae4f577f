"""What the residuals of a fit say about it: how much it explains, and whether they look like noise."""

from dataclasses import dataclass

import numpy as np

from lgf_fem.core.notes import Note, Notes
from lgf_fem.core.ranks import Array
from lgf_fem.problems.inverse.misfit import SensorMisfit
from lgf_fem.problems.inverse.settings import Inversion
from lgf_fem.problems.inverse.uncertainty.cycles import skipped_traces

# Residuals below this share of the readings' spread are those of rounding and of the mesh, and raise no warning.
NEGLIGIBLE = 5e-3


@dataclass(frozen=True)
class ResidualThresholds:
    # The share of the readings' variance that a fit must explain: if its residuals are correlated; if they are so, but
    # no larger than the stated noise; and if they are independent.
    min_explained: float = 0.9
    min_at_noise: float = 0.5
    min_if_independent: float = 0.1
    # A wave fit fails if this share of its traces have skipped a cycle.
    max_skipped: float = 0.05
    # The root mean square, in stated deviations; and a single residual, in those of its trace.
    max_rms: float = 1.3
    max_outlier: float = 8.0
    # Correlations above these get a warning: from one reading to the next, and between two sensors.
    max_serial: float = 0.25
    max_between: float = 0.5
    # Up to so many traces are searched for outliers, and compared with each other.
    max_compared: int = 200


THRESHOLDS = ResidualThresholds()


class Residuals:
    """`values` are in units of noise, indexed by shot, time and sensor."""

    def __init__(self, misfit: SensorMisfit, values: Array, settings: Inversion) -> None:
        self.misfit, self.values, self.columns = misfit, values, settings.columns
        self.are_waves = settings.kind == "wave"
        self.squares = float(np.sum(values**2))
        self.rms = (self.squares / misfit.count) ** 0.5
        self.is_negligible = self.squares < NEGLIGIBLE**2 * misfit.scale
        self.is_transient = bool(np.ptp(misfit.times))
        self.serial, self.pairs = self._serial_correlation() if self.is_transient else (0.0, 0)

    def _traces(self) -> list[tuple[int, Array, Array]]:
        """For each trace with readings: its index in `columns`, their times, and their residuals."""
        present, sensors = self.misfit.present, self.values.shape[2]
        return [
            (shot * sensors + sensor, self.misfit.times[rows], self.values[shot, rows, sensor])
            for shot, sensor in zip(*np.nonzero(present.any(axis=1)), strict=True)
            for rows in [present[shot, :, sensor]]
        ]

    def _serial_correlation(self) -> tuple[float, int]:
        traces = [values for _, _, values in self._traces()]
        products = sum(float(values[1:] @ values[:-1]) for values in traces)
        return products / (self.squares or 1.0), sum(len(values) - 1 for values in traces)

    @property
    def are_serial(self) -> bool:
        return self.serial > max(THRESHOLDS.max_serial, 3 / np.sqrt(max(self.pairs, 1)))

    @property
    def has_noise(self) -> bool:
        """Whether the readings have any to speak of."""
        return self.misfit.noise.is_stated or not (self.is_negligible and (self.are_serial or not self.is_transient))

    @property
    def _is_above_noise(self) -> bool:
        return self.rms > max(THRESHOLDS.max_rms, 1 + 3 / np.sqrt(2 * self.misfit.count))

    @property
    def _is_at_known_noise(self) -> bool:
        """That which is stated; or else, in a steady state, that of each sensor's repeated readings."""
        if self.misfit.noise.is_stated:
            return not self._is_above_noise
        return not self.is_transient and self.squares <= THRESHOLDS.max_rms**2 * self._variation

    @property
    def are_noise(self) -> bool:
        """Whether nothing is left for a better fit to explain."""
        is_independent = self.is_transient and not self.are_serial and not self.misfit.noise.is_stated
        return self.is_negligible or self._is_at_known_noise or is_independent

    @property
    def _is_poor(self) -> bool:
        if self.is_negligible:
            return False
        if not self.is_transient:
            return self.explained < THRESHOLDS.min_at_noise and not self._is_at_known_noise
        if self.are_serial:
            return self.explained < (THRESHOLDS.min_at_noise if self._is_at_known_noise else THRESHOLDS.min_explained)
        # A body near its steady state has its signal in the differences between the sensors.
        return max(self.explained, 1 - self.squares / self.misfit.scale) < THRESHOLDS.min_if_independent

    @property
    def is_hopeless(self) -> bool:
        """So poor that no correction would mend it."""
        return self._is_poor and self.explained < THRESHOLDS.min_at_noise

    @property
    def scatter(self) -> float:
        """The part of the residuals that changes from each reading to the next, as noise does."""
        return self.rms * max(1 - max(self.serial, 0), 0) ** 0.5

    @property
    def _readings(self) -> Array:
        misfit = self.misfit
        return np.where(misfit.present, misfit.measured / misfit.noise.deviations, 0.0)

    @property
    def _variation(self) -> float:
        """The sum of the squares of the readings about the mean of their trace."""
        present, readings = self.misfit.present, self._readings
        means = readings.sum(axis=1, keepdims=True) / np.maximum(present.sum(axis=1, keepdims=True), 1)
        return float(np.sum((present * (readings - means)) ** 2))

    @property
    def explained(self) -> float:
        """The share of the readings' variance: over time for each sensor, or else over the sensors."""
        variation, scale = self._variation if self.is_transient else 0.0, self.misfit.scale
        return 1 - self.squares / (variation if variation > 1e-6 * scale else scale)

    def notes(self, advice: str, *, ended_at_noise: bool) -> list[Note]:
        """`advice` says what may be wrong with a fit that is poor. One that is ended early leaves some signal."""
        explained, notes = self.explained, Notes(self._skipped_cycles(advice))
        if self._is_poor:
            poor = f"explains only {explained:.0%} of the readings' variance" if explained > 0 else "is worse than none"
            hint = "" if self.misfit.noise.is_stated else " If the rest is all noise, state measurements.noise."
            return [Note.failure(f"The fit {poor}, so its values and error bars mean little. {advice}{hint}")]
        if self.misfit.noise.is_stated and self._is_above_noise:
            notes.warn(
                f"The residuals are {self.rms:.3g} times the stated noise: the model misses something, or the "
                "noise is larger. The error bars are widened to match."
            )
        return notes + self._dependence(ended_at_noise) + self._outliers()

    def _skipped_cycles(self, advice: str) -> list[Note]:
        if not self.are_waves:
            return []
        shots = zip(self._readings, self.values, strict=True)
        skipped = np.flatnonzero([skipped_traces(readings, readings + residuals) for readings, residuals in shots])
        if len(skipped) < THRESHOLDS.max_skipped * (traces := self.misfit.present.any(axis=1).sum()):
            return []
        some = f"{len(skipped):,} of the {traces:,} traces, such as {self.columns[skipped[0]]}"
        return [Note.failure(f"The fit has skipped a cycle: its arrivals are at the wrong time in {some}. {advice}")]

    def _dependence(self, is_expected: bool) -> list[Note]:
        is_slight = self.is_negligible or (self.misfit.noise.is_stated and self.rms < 0.5)
        kind = Note if is_slight or is_expected else Note.warning
        if self.are_serial:
            text = (
                f"The residuals are not independent: each has a correlation of {self.serial:.2f} with the next. "
                "The error bars are widened for noise that drifts, but cannot hold what the model misses. "
                f"The worst trace is {self.columns[int(np.argmax(np.sum(self.values**2, axis=1)))]}."
            )
            return [kind(text)]
        if self.values.shape[2] > THRESHOLDS.max_compared:
            return []
        first, counts = self.values[0], self.misfit.present[0].T @ (1.0 * self.misfit.present[0])
        sizes = np.maximum(np.linalg.norm(first, axis=0), 1e-150)
        correlations = np.triu(first.T @ first / np.outer(sizes, sizes), 1)
        significant = np.maximum(THRESHOLDS.max_between, 5 / np.sqrt(np.maximum(counts, 1)))
        strong = np.abs(correlations) * (np.abs(correlations) > significant)
        if not strong.any():
            return []
        one, other = np.unravel_index(strong.argmax(), strong.shape)
        pair = f"{self.columns[one]} and {self.columns[other]} have a correlation of {correlations[one, other]:.2f}"
        return [kind(f"The residuals are not independent: those of {pair}. The error bars are widened for that.")]

    def _outliers(self) -> list[Note]:
        """Single readings that stand out from their neighbours, and from the scatter of their trace."""
        found = []
        min_scatter = NEGLIGIBLE / 2 * (self.misfit.scale / self.misfit.count) ** 0.5
        for index, times, values in self._traces() if len(self.columns) <= THRESHOLDS.max_compared else ():
            if len(values) >= 10:
                sizes = np.abs(np.r_[values[1], values, values[-2]])
                scatter = max(1.5 * np.median(sizes), min_scatter)
                limits = np.maximum(THRESHOLDS.max_outlier * scatter, 3 * np.maximum(sizes[:-2], sizes[2:]))
                found += [(index, time) for time in times[sizes[1:-1] > limits]]
        if not found:
            return []
        more = f", and {len(found) - 1} more," * (len(found) > 1)
        reading = f"The reading of {self.columns[found[0][0]]} at time {found[0][1]:g}{more}"
        causes = "Either the model cannot follow a sudden change, or the reading is faulty and should be removed."
        return [Note.warning(f"{reading} lies far off the fit. {causes}")]
