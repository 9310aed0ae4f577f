"""What a logger would have recorded of a simulation: the value at a reading's time, or the mean that leads up to it."""

import numpy as np

from lgf_fem.core.ranks import Array
from lgf_fem.problems.inverse.averages import interval_means, table_values


class Recording:
    """A linear map from a record, which is linear between the time steps, to the readings."""

    def __init__(self, steps: Array, times: Array, spans: Array | None) -> None:
        """`spans` has, by time and sensor, the length of the interval that a reading is the mean of; 0 for a sample."""
        self.samples, self.means = table_values(steps, times), []
        for sensor, lengths in enumerate(() if spans is None else spans.T):
            if len(rows := np.flatnonzero(lengths)):
                self.means.append((sensor, rows, interval_means(steps, times[rows] - lengths[rows], times[rows])))

    def __call__(self, record: Array) -> Array:
        readings = self.samples @ record
        for sensor, rows, matrix in self.means:
            readings[rows, sensor] = matrix @ record[:, sensor]
        return readings

    def transposed(self, seeds: Array) -> Array:
        of_samples = seeds.copy() if self.means else seeds
        for sensor, rows, _ in self.means:
            of_samples[rows, sensor] = 0
        pulled = self.samples.T @ of_samples
        for sensor, rows, matrix in self.means:
            pulled[:, sensor] += matrix.T @ seeds[rows, sensor]
        return pulled
