"""Puts the clocks of all of a study's files on the study's own axis of time: one origin, and one unit."""

from dataclasses import replace
from datetime import tzinfo

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array
from lgf_fem.io.measurements.cells import SECONDS
from lgf_fem.io.measurements.clock import Clock
from lgf_fem.io.measurements.settings import Time
from lgf_fem.io.measurements.stamps import DAY, StampError, read_stamps, spell
from lgf_fem.io.measurements.zones import to_utc, to_wall_clock

# A number above this is a Unix time.
MIN_UNIX_TIME = 3e8
# A clock without dates is put on the day on which its middle comes nearest to this long after the origin.
LEAD_DAYS = 0.25
_NAMES = {1e-9: "ns", 1e-6: "us", 1e-3: "ms", 1.0: "s", 60.0: "min", 3600.0: "h", 86400.0: "d"}


def moment(value: str | float, key: str, zone: tzinfo | None) -> Clock:
    """A point in time that the study states: in `zone`, unless it has its own."""
    if not isinstance(value, str):
        return Clock(np.array([value]), "dated", 1.0, True) if value > MIN_UNIX_TIME else Clock(np.array([value]))
    try:
        found = read_stamps([value], None, "hh:mm")
    except StampError:
        raise InputError(f"{key}: write a date and time as 2024-03-01 14:00:00, and not {value!r:.40}.") from None
    if found.dated and zone is not None and not found.zoned:
        return Clock(to_utc(found.seconds, zone), "dated", 1.0, True, zone)
    return Clock(found.seconds, "dated" if found.dated else "daily", 1.0, found.zoned, zone)


def _middle(seconds: Array) -> float:
    """Of a log that lasts over a day, its start."""
    return float(seconds.min() + np.ptp(seconds) / 2 * (np.ptp(seconds) < DAY))


def _on_day_near(clock: Clock, seconds: float, lead: float) -> Clock:
    """Dates for a clock without them, so that its middle comes nearest to `lead` days after a moment."""
    zone = None if clock.zoned else clock.zone
    after = _middle(clock.values) - (seconds if zone is None else to_wall_clock(seconds, zone))
    values = clock.values - DAY * np.round(after / DAY - lead)
    if zone is None:
        return replace(clock, values=values, kind="dated")
    return replace(clock, values=to_utc(values, zone), kind="dated", zoned=True)


class Timeline:
    """Time 0 is `time.origin`, or else the first row of the leading file."""

    origin: Clock

    def __init__(self, time: Time, leading: Clock, began: float, name: str, *, is_trusted: bool) -> None:
        """If the clocks are trusted as they stand, their unit is the study's unless that has its own."""
        self.is_trusted = is_trusted
        self.time, self.zone = time, leading.zone
        self.remarks: list[str] = []
        self.unit = SECONDS[time.unit] if time.unit else None
        if time.origin is not None:
            self.origin = moment(time.origin, "problem.time.origin", self.zone)
        elif leading.kind == "elapsed":
            self.origin = Clock(np.zeros(1))
        else:
            self.origin = Clock(np.array([began]), leading.kind, 1.0, leading.zoned, self.zone)
            self.remarks.append(f"Time 0 is {describe(self.origin)}, the earliest row of {name}.")
        if self.origin.kind == "daily" and leading.kind == "dated":
            self.origin = _on_day_near(self.origin, began, 0.0)

    def times(self, clock: Clock, name: str) -> Array:
        origin = self.origin
        factor = self.factor(clock, name)
        if clock.kind == "elapsed":
            return clock.values * factor - (origin.values if origin.kind == "elapsed" else 0.0)
        if origin.kind == "elapsed":
            if self.time.origin is None:
                raise InputError(
                    f"its times go from {describe(clock)} to {describe(clock, -1)}, and those of the readings count "
                    "from 0. Set problem.time.origin to the moment of that 0."
                )
            raise InputError("its times are dates or clock times, so problem.time.origin must be one too.")
        if clock.kind == "daily":
            # Without any date, a zone's offset is not known, and both count by the same wall clock.
            clock = clock if origin.kind == "dated" else replace(clock, zone=None)
            clock = _on_day_near(clock, float(origin.values[0]), LEAD_DAYS)
        elif origin.kind == "daily":
            origin = _on_day_near(origin, _middle(clock.values), -LEAD_DAYS)
        if clock.zoned != origin.zoned:
            raise InputError(
                f"of the times in {name} and the origin, {describe(origin)}, only one has a time zone. Set time_zone "
                "for each file, such as 'Europe/Berlin' or '+01:00'; the study's own dates are in that of its first."
            )
        return np.round(clock.values - origin.values, 6) * factor

    def window(self, ends: list[str | float]) -> tuple[float, float]:
        """A number is in the study's time already."""
        moments = [moment(end, "window", self.zone) if isinstance(end, str) else None for end in ends]
        first, last = (
            float(end if clock is None else self.times(clock, "measurements.window")[0])
            for end, clock in zip(ends, moments, strict=True)
        )
        if last <= first and moments[1] is not None and moments[1].kind == "daily":
            last += DAY / (self.unit or 1.0)
        return first, last

    def _remark(self, text: str) -> None:
        self.remarks += [text] * (text not in self.remarks)

    def factor(self, clock: Clock, name: str) -> float:
        """From the unit of a clock to the study's."""
        if clock.unit is None:
            return 1.0
        if self.unit is not None:
            if clock.kind == "elapsed" and clock.unit != self.unit:
                self._remark(f"{name}: its times are converted from {_NAMES[clock.unit]} to {self.time.unit}.")
            return clock.unit / self.unit
        if clock.unit != 1 and not self.is_trusted:
            raise InputError(
                f"its times are in {_NAMES[clock.unit]}. Set problem.time.unit to the unit of time of the study's own "
                "numbers."
            )
        return 1.0


def describe(clock: Clock, which: int = 0) -> str:
    """Its earliest moment, or with -1 its latest."""
    seconds = float(np.sort(clock.values)[which])
    return spell(seconds % DAY)[11:] if clock.kind == "daily" else spell(seconds) + " UTC" * clock.zoned
