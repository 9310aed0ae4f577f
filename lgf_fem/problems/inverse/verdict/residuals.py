"""What the residuals of a fit say about it: how much it explains, and whether they look like noise."""

import numpy as np

from lgf_fem.core.errors import Doubt
from lgf_fem.core.ranks import Array
from lgf_fem.problems.inverse.misfit import SensorMisfit

# A fit explains little below the first share of the variance; or the second, if what is left looks like noise.
LITTLE, LITTLE_IN_NOISE = 0.9, 0.5
# Residuals below this share of the readings' spread are those of rounding and of the mesh, and raise no warning.
NEGLIGIBLE = 5e-3
# In stated deviations: the largest root mean square that passes. In the residuals' own: an outlier.
ABOVE_NOISE, OUTLIER = 1.3, 8.0
# The least correlation that is warned of: from one reading to the next, and between two sensors.
IN_TIME, BETWEEN = 0.25, 0.5
# Up to so many traces are searched for outliers, and held against each other.
MOST_COMPARED = 200


class Residuals:
    """`values` are in units of noise, indexed by shot, time and sensor."""

    def __init__(self, misfit: SensorMisfit, values: Array, columns: list[str]) -> None:
        self.misfit, self.values, self.columns = misfit, values, columns
        self.squares = float(np.sum(values**2))
        self.rms = (self.squares / misfit.count) ** 0.5
        self.is_negligible = self.squares < NEGLIGIBLE**2 * misfit.scale
        self.is_transient = bool(np.ptp(misfit.times))
        self.serial, self.pairs = self._serial_correlation() if self.is_transient else (0.0, 0)

    def _traces(self) -> list[tuple[int, Array, Array]]:
        """For each trace with readings: its place in `columns`, their times, and their residuals."""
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
        return self.serial > max(IN_TIME, 3 / np.sqrt(max(self.pairs, 1)))

    @property
    def is_smooth(self) -> bool:
        """Whether they are not noise, or too few to tell."""
        return (
            self.are_serial or not self.is_transient or self.rms < 1e-4 * (self.misfit.scale / self.misfit.count) ** 0.5
        )

    @property
    def scatter(self) -> float:
        """The part of the residuals that changes from each reading to the next, as noise does."""
        return self.rms * max(1 - max(self.serial, 0), 0) ** 0.5

    @property
    def explained(self) -> float:
        """The share of the readings' variance: over time for each sensor, or else over the sensors."""
        misfit = self.misfit
        if not self.is_transient:
            return 1 - self.squares / misfit.scale
        readings = np.where(misfit.present, misfit.measured / misfit.noise.deviations, 0.0)
        means = readings.sum(axis=1, keepdims=True) / np.maximum(misfit.present.sum(axis=1, keepdims=True), 1)
        variation = float(np.sum((misfit.present * (readings - means)) ** 2))
        return 1 - self.squares / (variation if variation > 1e-6 * misfit.scale else misfit.scale)

    def doubts(self, advice: str, *, ended_at_noise: bool) -> list[str]:
        """`advice` says what may be wrong with a fit that is poor. One that is ended early leaves some signal."""
        explained, notes = self.explained, list[str]()
        if explained < (LITTLE if self.are_serial else LITTLE_IN_NOISE) and not self.is_negligible:
            verdict = (
                f"explains only {explained:.0%} of the readings' variance" if explained > 0 else "is worse than none"
            )
            return [Doubt(f"The fit {verdict}, so its values and error bars mean little. {advice}")]
        if self.misfit.noise.is_stated and self.rms > max(ABOVE_NOISE, 1 + 3 / np.sqrt(2 * self.misfit.count)):
            notes.append(
                Doubt(
                    f"The residuals are {self.rms:.3g} times the stated noise: the model misses something, or the "
                    "noise is larger. The error bars are widened to match."
                )
            )
        return notes + self._dependence(ended_at_noise) + self._outliers()

    def _dependence(self, is_expected: bool) -> list[str]:
        is_slight = self.is_negligible or (self.misfit.noise.is_stated and self.rms < 0.5)
        kind = str if is_slight or is_expected else Doubt
        if self.are_serial:
            serial = min(self.serial, 0.999)
            return [
                kind(
                    f"The residuals are not independent: each has a correlation of {serial:.2f} with the next. So the "
                    f"error bars are too small, by a factor of {np.sqrt((1 + serial) / (1 - serial)):.2g} or more. "
                    f"Either the noise drifts, or the values are off since the model or its mesh misses something. "
                    f"The worst trace is {self.columns[int(np.argmax(np.sum(self.values**2, axis=1)))]}."
                )
            ]
        if self.values.shape[2] > MOST_COMPARED:
            return []
        first, counts = self.values[0], self.misfit.present[0].T @ (1.0 * self.misfit.present[0])
        sizes = np.maximum(np.linalg.norm(first, axis=0), 1e-150)
        correlations = np.triu(first.T @ first / np.outer(sizes, sizes), 1)
        strong = np.abs(correlations) * (np.abs(correlations) > np.maximum(BETWEEN, 5 / np.sqrt(np.maximum(counts, 1))))
        if not strong.any():
            return []
        one, other = np.unravel_index(strong.argmax(), strong.shape)
        return [
            kind(
                f"The residuals are not independent: those of {self.columns[one]} and {self.columns[other]} have a "
                f"correlation of {correlations[one, other]:.2f}. So the error bars may be too small."
            )
        ]

    def _outliers(self) -> list[str]:
        """Single readings that stand out from their neighbours, and from the scatter of their trace."""
        found = []
        least = NEGLIGIBLE / 2 * (self.misfit.scale / self.misfit.count) ** 0.5
        for index, times, values in self._traces() if len(self.columns) <= MOST_COMPARED else ():
            if len(values) >= 10:
                sizes = np.abs(np.r_[values[1], values, values[-2]])
                scatter = max(1.5 * np.median(sizes), least)
                limits = np.maximum(OUTLIER * scatter, 3 * np.maximum(sizes[:-2], sizes[2:]))
                found += [(index, time) for time in times[sizes[1:-1] > limits]]
        if not found:
            return []
        more = f", and {len(found) - 1} more," * (len(found) > 1)
        return [
            Doubt(
                f"The reading of {self.columns[found[0][0]]} at time {found[0][1]:g}{more} lies far off the fit. "
                "Either the model cannot follow a sudden change, or the reading is faulty and should be removed."
            )
        ]
