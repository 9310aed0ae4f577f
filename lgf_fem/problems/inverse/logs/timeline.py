"""Puts the clocks of all of a study's files on the study's own axis of time: one origin, and one unit."""

from datetime import UTC, datetime

import numpy as np

from lgf_fem.core.errors import Doubt, InputError
from lgf_fem.core.ranks import Array
from lgf_fem.problems.inverse.logs.cells import SECONDS
from lgf_fem.problems.inverse.logs.clock import Clock
from lgf_fem.problems.inverse.logs.stamps import DAY, StampError, read_stamps, spell
from lgf_fem.problems.inverse.settings import Time

# A number above this is a Unix time.
UNIX_FROM = 3e8
_NAMES = {1e-9: "ns", 1e-6: "us", 1e-3: "ms", 1.0: "s", 60.0: "min", 3600.0: "h", 86400.0: "d"}


def moment(value: str | float, key: str) -> Clock:
    """A point in time that the study states."""
    if not isinstance(value, str):
        return Clock(np.array([value]), "dated", 1.0, True) if value > UNIX_FROM else Clock(np.array([value]))
    try:
        found = read_stamps([value], None, "hh:mm")
    except StampError:
        raise InputError(f"{key}: write a date and time as 2024-03-01 14:00:00, and not {value!r:.40}.") from None
    return Clock(found.seconds, "dated" if found.dated else "daily", 1.0, found.zoned)


class Timeline:
    """Time 0 is `time.origin`, or else the first row of the leading file."""

    origin: Clock

    def __init__(self, time: Time, leading: Clock, began: float, name: str) -> None:
        self.time, self.notes = time, list[str]()
        self.unit = SECONDS[time.unit] if time.unit else None
        # Without `time.unit`, the first file that tells its unit sets it.
        self.first_unit: tuple[float, str] | None = None
        if time.origin is not None:
            self.origin = moment(time.origin, "problem.time.origin")
        elif leading.kind == "elapsed":
            self.origin = Clock(np.zeros(1))
        else:
            self.origin = Clock(np.array([began]), leading.kind, 1.0, leading.zoned)
            self.notes.append(f"Time 0 is {describe(self.origin)}, the earliest row of {name}.")
        if self.origin.kind == "daily" and leading.kind == "dated":
            seconds = self.origin.values + DAY * np.round((began - self.origin.values) / DAY)
            self.origin = Clock(seconds, "dated", 1.0, leading.zoned)

    def times(self, clock: Clock, name: str) -> Array:
        origin = self.origin
        factor = self._factor(clock, name)
        if clock.kind == "elapsed":
            return clock.values * factor - (origin.values if origin.kind == "elapsed" else 0.0)
        if origin.kind == "elapsed":
            if self.time.origin is None:
                raise InputError(
                    f"its times go from {describe(clock)} to {describe(clock, -1)}, and those of the readings count "
                    "from 0. Set problem.time.origin to the moment of that 0."
                )
            raise InputError("its times are dates or clock times, so problem.time.origin must be one too.")
        seconds = clock.values - origin.values
        if clock.kind != origin.kind or clock.kind == "daily":
            # A clock without dates began on the day that puts it nearest the origin.
            seconds -= DAY * np.round((seconds.min() + np.ptp(seconds) / 2 * (np.ptp(seconds) < DAY)) / DAY - 0.25)
        elif clock.zoned != origin.zoned:
            self._note(Doubt(f"{name}: of its times and the origin only one has a time zone; the other counts as UTC."))
        if clock.kind == "dated" and not clock.zoned:
            self._look_for_summer_time(clock.values, name)
        return np.round(seconds, 6) * factor

    def window(self, ends: list[str | float]) -> tuple[float, float]:
        """A number is in the study's time already."""
        moments = [moment(end, "window") if isinstance(end, str) else None for end in ends]
        first, last = (
            float(end if clock is None else self.times(clock, "measurements.window")[0])
            for end, clock in zip(ends, moments, strict=True)
        )
        if last <= first and moments[1] is not None and moments[1].kind == "daily":
            last += DAY / (self.unit or 1.0)
        return first, last

    def _note(self, text: str) -> None:
        self.notes += [text] * (text not in self.notes)

    def _factor(self, clock: Clock, name: str) -> float:
        """From the unit of a clock to the study's."""
        if clock.unit is None:
            return 1.0
        if self.unit is not None:
            if clock.kind == "elapsed" and clock.unit != self.unit:
                self._note(f"{name}: its times are converted from {_NAMES[clock.unit]} to {self.time.unit}.")
            return clock.unit / self.unit
        unit, mend = _NAMES[clock.unit], "Set problem.time.unit to the unit of time of the study's own numbers."
        self.first_unit = self.first_unit or (clock.unit, name)
        if self.first_unit[0] != clock.unit:
            raise InputError(
                f"its times are in {unit}, and those of {self.first_unit[1]} in {_NAMES[self.first_unit[0]]}. {mend}"
            )
        if clock.unit != 1:
            if self.time.end is None:
                raise InputError(f"its times are in {unit}. {mend}")
            self._note(
                f"{name}: its times are in {unit}, and so the study's are taken to be. To convert them, set time.unit."
            )
        return 1.0

    def _look_for_summer_time(self, seconds: Array, name: str) -> None:
        """Clocks are changed by an hour, in the small hours of a Sunday in spring or autumn."""
        steps = np.diff(seconds)
        usual = float(np.median(steps)) if len(steps) else 0.0
        for index in np.flatnonzero(np.abs(np.abs(steps - usual) - 3600) <= min(abs(usual), 60) / 2):
            when = datetime.fromtimestamp(seconds[index], UTC)
            if when.weekday() == 6 and when.month in (3, 4, 9, 10, 11) and when.hour < 4:
                self._note(
                    Doubt(
                        f"{name}: the clock jumps by an hour after {spell(seconds[index])}, as for summer time. The "
                        "times are taken as they stand; give them a zone, or fit one side of the jump."
                    )
                )
                return


def describe(clock: Clock, which: int = 0) -> str:
    """Its earliest moment, or with -1 its latest."""
    seconds = float(np.sort(clock.values)[which])
    return spell(seconds % DAY)[11:] if clock.kind == "daily" else spell(seconds) + " UTC" * clock.zoned
