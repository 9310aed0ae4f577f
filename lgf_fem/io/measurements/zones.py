"""From the time on a wall clock to UTC, through the changes of summer time."""

from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array
from lgf_fem.io.measurements.stamps import spell


def zone_named(name: str) -> tzinfo:
    try:
        return (datetime.strptime(name, "%z").tzinfo or UTC) if name.startswith(("+", "-")) else ZoneInfo(name)
    except (ValueError, KeyError, OSError):
        raise InputError(f"{name!r:.40} is no time zone. Write one such as 'Europe/Berlin' or '+01:00'.") from None


def to_utc(seconds: Array, zone: tzinfo) -> Array:
    """The hour that comes twice in autumn is told apart by the order of the rows."""
    if len(seconds) > 2 and np.median(np.diff(seconds)) < 0:
        return to_utc(seconds[::-1], zone)[::-1]
    moments, is_repeated, previous = np.empty(len(seconds)), False, -np.inf
    for index, wall in enumerate(seconds):
        shown = datetime(1970, 1, 1, tzinfo=zone) + timedelta(seconds=wall)
        early, late = shown.timestamp(), shown.replace(fold=1).timestamp()
        if early > late:
            raise InputError(
                f"clocks in {zone} skip {spell(wall)}. If the logger keeps one time all year, set time_zone to its "
                "offset, such as '+01:00'."
            )
        # A log with a row an hour repeats its stamp, and a faster one goes back.
        goes_back = wall < previous or (wall == previous and index > 1 and wall - seconds[index - 2] >= late - early)
        is_repeated = early < late and (is_repeated or goes_back)
        moments[index], previous = late if is_repeated else early, wall
    return moments


def to_wall_clock(seconds: float, zone: tzinfo) -> float:
    return datetime.fromtimestamp(seconds, zone).replace(tzinfo=UTC).timestamp()
