"""SEG-Y files, through segyio. Messages number the bytes of the headers from 1, as the standard does."""

import struct
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array
from lgf_fem.io.measurements.clock import Clock
from lgf_fem.io.measurements.settings import Measurements

FILE_HEADER_BYTES = 3600
TRACE_HEADER_BYTES = 240
_FLOAT_CODES = {"ibm": 1, "ieee": 5}
_DEAD_CODES = (2, 3)
# IBM's fractions never begin with a zero digit. In IEEE's floats about a tenth of those digits are zero.
MAX_ZERO_SHARE = 0.02
# Among so many different IEEE floats about zero, some have that digit.
MIN_DISTINCT_SAMPLES = 300


@dataclass(frozen=True)
class _Header:
    """The file's headers, and that of its first trace."""

    data: bytes

    @property
    def order(self) -> str:
        """The code of the samples' format is a small number, which gives the order of the bytes away."""
        return "<" if self.data[3224] else ">"

    def field(self, byte: int, kind: str = "H") -> float:
        return struct.unpack_from(self.order + kind, self.data, byte - 1)[0]

    @property
    def extended_interval(self) -> float:
        """In microseconds. It came with revision 2, and overrides the others; before that its bytes were free."""
        interval = self.field(3273, "d")
        return interval if 2 in self.data[3500:3502] and 1e-9 < interval < 1e12 else 0.0


def read_segy(table: Measurements, shots: int, sensors: int) -> tuple[Array, Clock, list[str]]:
    """A row for each trace."""
    path, remarks = Path(table.file), list[str]()
    header = _read_header(path)
    traces, fields = _read_traces(path, header)
    if len(traces) != shots * sensors:
        raise InputError(f"there are {len(traces):,} traces, and the study has {shots} shots of {sensors} sensors.")
    is_dead = np.isin(fields["trid"], _DEAD_CODES)
    if is_dead.all():
        raise InputError("every trace is marked as dead.")
    if header.field(3225) in _FLOAT_CODES.values():
        traces = _as_floats(path, header, traces.shape, table.sample_format)
    else:
        traces = traces.astype(float)
    records = fields["fldr"]
    is_mixed = np.ptp(records.reshape(shots, sensors), axis=1).any() and len(np.unique(records)) < len(records)
    if is_mixed and "order" not in table.accept:
        raise InputError(
            f"by their record numbers (bytes 9-12), the traces do not come as {shots} shots of {sensors}. Sort them by "
            "shot; or if they are so sorted, set accept = ['order']."
        )
    if fields["trwf"].any():
        traces *= 2.0 ** -np.clip(fields["trwf"], -100, 100)[:, None]
        remarks.append("the traces are scaled by their headers' weighting factors.")
    if is_dead.any():
        traces[is_dead] = np.nan
        remarks.append(f"{is_dead.sum()} traces are marked as dead, and are left out.")
    live = {name: values[~is_dead] for name, values in fields.items()}
    return traces, _clock(header, live, traces.shape[1], table), remarks


def _read_header(path: Path) -> _Header:
    if not path.is_file():
        raise InputError("there is no such file.")
    with path.open("rb") as file:
        data = file.read(FILE_HEADER_BYTES + TRACE_HEADER_BYTES)
    if len(data) < FILE_HEADER_BYTES + TRACE_HEADER_BYTES:
        raise InputError("this is no SEG-Y file: it is shorter than the headers.")
    return _Header(data)


def _read_traces(path: Path, header: _Header) -> tuple[Array, dict[str, Array]]:
    """The samples, and some fields of the traces' headers by their names in Seismic Unix."""
    import segyio

    endian = "little" if header.order == "<" else "big"
    names = ("fldr", "trid", "delrt", "sctrh", "dt", "trwf")
    try:
        with warnings.catch_warnings(action="error"), segyio.open(path, ignore_geometry=True, endian=endian) as file:
            return file.trace.raw[:], {name: file.attributes(getattr(segyio.su, name))[:] for name in names}
    except Exception:
        raise InputError(_cause_of_failure(header)) from None


def _cause_of_failure(header: _Header) -> str:
    code, count, extended = header.field(3225), header.field(3221), header.field(3269, "I")
    in_trace = header.field(FILE_HEADER_BYTES + 115)
    if not 1 <= code <= 16:
        return f"this is no SEG-Y file, or its format code (bytes 3225-3226) is damaged: it is {code}."
    if extended not in (0, count, in_trace) and header.data[3500] >= 2:
        return (
            f"the header gives the revision {header.data[3500]} (byte 3501), and so {extended:,} samples a trace "
            f"(bytes 3269-3272) in place of {count:,}. Correct these bytes; in an older file they should be 0."
        )
    if count != in_trace and not header.field(3505):
        return (
            f"the file's header gives {count:,} samples a trace (bytes 3221-3222), and the first trace's gives "
            f"{in_trace:,} (bytes 115-116). Correct the wrong one."
        )
    return (
        f"the file does not divide into traces of {count:,} samples (bytes 3221-3222) in format {code} (bytes "
        "3225-3226). It is cut off, or its traces differ in length, or that format is not read."
    )


def _as_floats(path: Path, header: _Header, shape: tuple[int, ...], stated: str | None) -> Array:
    """Writers often give the wrong one of the two codes for floats, and either kind reads as plausible numbers."""
    import segyio

    width = TRACE_HEADER_BYTES // 4 + shape[1]
    offset = path.stat().st_size - 4 * shape[0] * width
    words = np.fromfile(path, header.order + "u4", offset=offset).reshape(-1, width)[:, -shape[1] :]
    marked = "ibm" if header.field(3225) == _FLOAT_CODES["ibm"] else "ieee"
    if stated is None and (found := _kind_of_floats(words)) not in (None, marked):
        raise InputError(
            f"the format code (bytes 3225-3226) says {marked.upper()} floats, and the samples look like "
            f"{str(found).upper()}. Set sample_format to 'ieee' or 'ibm'."
        )
    if (stated or marked) == "ibm":
        return segyio.tools.native(words.astype(">u4").view("f4"), format=1).astype(float)
    with np.errstate(invalid="ignore"):
        return words.view(header.order + "f4").astype(float)


def _kind_of_floats(words: NDArray[np.uint32]) -> str | None:
    """None if the samples do not tell."""
    distinct = np.unique(words.ravel()[:: 1 + words.size // 100_000])
    # Zeros, and numbers at the bottom of the range, say nothing: writers do not normalise these.
    distinct = distinct[(distinct & 0x00FFFFFF != 0) & (distinct & 0x7F000000 > 0x22000000)]
    zeros = np.sum(distinct & 0x00F00000 == 0)
    if zeros > max(MAX_ZERO_SHARE * len(distinct), 1):
        return "ieee"
    has_both_signs = len(np.unique(distinct >> 31)) == 2
    return "ibm" if not zeros and has_both_signs and len(distinct) >= MIN_DISTINCT_SAMPLES else None


def _clock(header: _Header, fields: dict[str, Array], count: int, table: Measurements) -> Clock:
    # The intervals have no sign, and any may be left at 0.
    own = sorted({int(one) % 2**16 for one in fields["dt"]} - {0})
    # A delay is in milliseconds, times a scalar; a negative one divides.
    scalars = fields["sctrh"].astype(float)
    delays = 1e-3 * fields["delrt"] * np.maximum(scalars, 1) / np.maximum(-scalars, 1)
    if not np.allclose(delays, delays[0], rtol=1e-9, atol=0):
        raise InputError("the traces begin at different times after their shots (bytes 109-110). Shift them to one.")
    if len(own) > 1 and not (table.interval and "clock" in table.accept):
        raise InputError(
            f"the traces have different sample intervals (bytes 117-118), such as {own[0]} and {own[1]} microseconds. "
            "Resample them to one; or if the headers are wrong, give interval and set accept = ['clock']."
        )
    if table.interval is not None:
        if delays[0] and "clock" not in table.accept:
            raise InputError(
                f"with interval, the headers' delay of {delays[0]:g} s (bytes 109-110) would be lost. Leave interval "
                "out; or set accept = ['clock'], and for any delay set problem.time.origin to its negative."
            )
        return Clock(table.interval * np.arange(count))
    intervals = {header.extended_interval} - {0} or {header.field(3217), *own} - {0}
    if len(intervals) != 1:
        raise InputError(
            "the headers have no sample interval, or two that differ (bytes 3217-3218 and 117-118). Give interval."
        )
    return Clock(delays[0] + 1e-6 * intervals.pop() * np.arange(count), unit=1.0)
