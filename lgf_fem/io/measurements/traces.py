"""Traces that are evenly sampled and have no names: NumPy arrays and SEG-Y files."""

from pathlib import Path

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.io.measurements.clock import Clock
from lgf_fem.io.measurements.fields import read_array
from lgf_fem.io.measurements.log import Log
from lgf_fem.io.measurements.missing import OVERLOAD
from lgf_fem.io.measurements.segy import read_segy
from lgf_fem.io.measurements.settings import Measurements


def read_traces(table: Measurements, shots: int, sensors: int) -> Log:
    """The traces come shot by shot, and within a shot in the order of the study's sensors."""
    path, remarks = Path(table.file), list[str]()
    if path.suffix.lower() == ".npy":
        if table.interval is None:
            raise InputError("an array has no times. Give interval, the time from one sample to the next.")
        traces = read_array(path)
        if traces.shape[:-1] not in ((shots, sensors), (shots * sensors,), *[()] * (shots * sensors == 1)):
            raise InputError(
                f"the array has the shape {traces.shape}, and the study needs ({shots}, {sensors}, samples): by "
                "shot, sensor and time."
            )
        clock = Clock(table.interval * np.arange(traces.shape[-1]))
    else:
        traces, clock, remarks = read_segy(table, shots, sensors)
    values = traces.reshape(shots * sensors, -1).T.astype(float)
    values[(np.abs(values) >= OVERLOAD) | np.isin(values, table.missing_numbers)] = np.nan
    if not np.any(np.abs(values) > 0):
        raise InputError("every reading is missing, or zero.")
    return Log(clock, float(clock.values[0]), values, np.arange(1, len(values) + 1), remarks=remarks)
