"""Traces that are evenly sampled and have no names: NumPy arrays and SEG-Y files."""

import warnings
from pathlib import Path

import numpy as np

from lgf_fem.core.errors import Doubt, InputError
from lgf_fem.core.ranks import Array
from lgf_fem.problems.inverse.grids import read_array
from lgf_fem.problems.inverse.logs.clock import Clock
from lgf_fem.problems.inverse.logs.log import Log
from lgf_fem.problems.inverse.logs.marks import OVERLOAD
from lgf_fem.problems.inverse.settings import Measurements


def read_traces(table: Measurements, shots: int, sensors: int) -> Log:
    """The traces come shot by shot, and within a shot in the order of the study's sensors."""
    path, notes = Path(table.file), list[str]()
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
        traces, clock, notes = _read_segy(path, table.interval, shots, sensors)
    values = traces.reshape(shots * sensors, -1).T.astype(float)
    values[
        (np.abs(values) >= OVERLOAD) | np.isin(values, [n for n in table.missing or [] if not isinstance(n, str)])
    ] = np.nan
    if np.isnan(values).all() or not np.nan_to_num(values).any():
        raise InputError("every reading is missing, or zero.")
    return Log(clock, float(clock.values[0]), values, np.arange(1, len(values) + 1), notes=notes)


def _read_segy(path: Path, interval: float | None, shots: int, sensors: int) -> tuple[Array, Clock, list[str]]:
    import segyio

    if not path.is_file():
        raise InputError("there is no such file.")
    with path.open("rb") as raw:
        code = raw.read(3226)[3224:]
    # The code of the samples' format is a small number, which gives the order of the bytes away.
    endian = "little" if code[:1] != b"\0" else "big"
    fields = segyio.TraceField
    try:
        with warnings.catch_warnings(action="error"), segyio.open(path, ignore_geometry=True, endian=endian) as file:
            traces, weighting = file.trace.raw[:].astype(float), file.attributes(fields.TraceWeightingFactor)[:]
            # The headers' intervals have no sign, and either may be left at 0.
            stated = (file.bin[segyio.BinField.Interval], file.header[0][fields.TRACE_SAMPLE_INTERVAL])
            intervals = {int(one) % 2**16 for one in stated} - {0}
            records, states, delays, scalars = (
                file.attributes(key)[:]
                for key in (
                    fields.FieldRecord,
                    fields.TraceIdentificationCode,
                    fields.DelayRecordingTime,
                    fields.ScalarTraceHeader,
                )
            )
    except Exception:
        raise InputError("this is no SEG-Y file with traces of one length, or a damaged one.") from None
    if len(traces) != shots * sensors:
        raise InputError(f"there are {len(traces):,} traces, and the study has {shots} shots of {sensors} sensors.")
    if interval is None and len(intervals) != 1:
        raise InputError("the headers have no sample interval, or two that differ. Give interval.")
    if np.ptp(delays):
        raise InputError("the traces begin at different times after their shots. Shift them to one delay.")
    notes: list[str] = []
    if np.ptp(records.reshape(shots, sensors), axis=1).any() and len(np.unique(records)) < len(records):
        notes.append(
            Doubt(f"by their headers, the traces do not come as {shots} shots of {sensors}. Sort them by shot.")
        )
    if weighting.any():
        traces *= 2.0 ** -np.clip(weighting, -100, 100)[:, None]
        notes.append("the traces are scaled by their headers' weighting factors.")
    if dead := int(np.sum(is_dead := np.isin(states, (2, 3)))):
        traces[is_dead] = np.nan
        notes.append(f"{dead} traces are marked as dead, and are left out.")
    # The delay is in milliseconds, times a scalar; a negative one divides.
    delay = 1e-3 * delays[0] * (max(scalars[0], 1) if scalars[0] >= 0 else -1 / scalars[0])
    samples = np.arange(traces.shape[1])
    if interval is not None:
        notes += [f"with interval, the headers' delay of {delay:g} s is not used."] * bool(delay)
        return traces, Clock(interval * samples), notes
    return traces, Clock(delay + 1e-6 * intervals.pop() * samples, unit=1.0), notes
