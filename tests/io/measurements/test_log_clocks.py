"""Summer time, clocks that go back, and signals that do not cover the run."""

import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from lgf_fem.core.errors import InputError
from tests.io.measurements.logs import gathered, table

BERLIN = ZoneInfo("Europe/Berlin")


def ramp(times, head="time,a"):
    return table(times, 20 + np.arange(len(times)) / 10, head)


def moments(day, step, count):
    """From 20:00 UTC on the evening before."""
    first = dt.datetime.fromisoformat(day).replace(tzinfo=dt.UTC) - dt.timedelta(hours=4)
    return [first + dt.timedelta(seconds=step * k) for k in range(count)]


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize("step", [600, 3600, 21600])
def test_summer_time_is_refused_without_a_zone_and_right_with_one(tmp_path, day, step):
    content = ramp([f"{one.astimezone(BERLIN):%F %T}" for one in moments(day, step, 60)])
    with pytest.raises(InputError, match=r"as for summer time. Set time_zone"):
        gathered(tmp_path, content)
    found = gathered(tmp_path, content, time_zone="Europe/Berlin").readings
    assert found.times.tolist() == [step * k for k in range(60)] and np.all(np.diff(found.values[:, 0]) > 0)


@pytest.mark.parametrize(("day", "first"), [("2024-03-31", 7), ("2024-10-27", 8)])
def test_a_window_does_not_hide_summer_time_since_the_origin(tmp_path, day, first):
    content = ramp([f"{one.astimezone(BERLIN):%F %T}" for one in moments(day, 600, 80)])
    window = [f"{day} 05:00:00", f"{day} 08:00:00"]
    with pytest.raises(InputError, match="as for summer time"):
        gathered(tmp_path, content, window=window)
    assert gathered(tmp_path, content, window=window, time_zone="Europe/Berlin").readings.times[0] == first * 3600
    assert gathered(tmp_path, content, window=window, time={"origin": f"{day} 04:00:00"}).readings.times[0] == 3600


def test_a_logger_on_standard_time_is_not_in_its_towns_zone(tmp_path):
    content = ramp([f"{one:%F %T}" for one in moments("2024-03-31", 600, 60)])
    with pytest.raises(InputError, match="skip 2024-03-31 02:00"):
        gathered(tmp_path, content, time_zone="Europe/Berlin")
    with pytest.raises(InputError, match="is no time zone"):
        gathered(tmp_path, content, time_zone="Berlin")


@pytest.mark.parametrize("origin", ["2024-06-01 22:10", "22:10"])
def test_times_with_and_without_a_zone_need_one(tmp_path, origin):
    stamps = moments("2024-06-02", 600, 5)
    content, time = ramp([one.isoformat() for one in stamps]), {"origin": origin}
    with pytest.raises(InputError, match="only one has a time zone"):
        gathered(tmp_path, content, time=time)
    for pattern in ("%F %T", "%T"):
        signal = ramp([one.astimezone(BERLIN).strftime(pattern) for one in stamps], "time,face")
        with pytest.raises(InputError, match="only one has a time zone"):
            gathered(tmp_path, content, signal=signal)
        found = gathered(tmp_path, content, time=time, signal=signal, time_zone="+02:00", drive={"time_zone": "CET"})
        assert found.readings.times.tolist() == [0, 600, 1200, 1800]
        assert [pair[0] for pair in found.settings.boundaries[0].temperature] == [-600, 0, 600, 1200, 1800]


@pytest.mark.parametrize(
    "times",
    [
        [*range(20), *range(10)],
        [*range(10)] * 6,
        [*range(20), *np.arange(17.5, 30)],
        [f"{year}-01-01 00:00:{k:02}" for year in (2024, 2000) for k in range(10)],
    ],
)
def test_a_clock_that_was_set_back_is_refused(tmp_path, times):
    with pytest.raises(InputError, match="the clock goes back"):
        gathered(tmp_path, ramp(times))


@pytest.mark.parametrize(
    "times",
    [
        [*range(10, 20), *range(10)],
        [*range(15), *range(10, 20)],
        [*range(19, -1, -1)],
        [0, 1, 3, 2, *range(4, 20)],
        np.random.default_rng(0).permutation(20),
    ],
)
def test_rows_out_of_order_or_copied_are_the_same_readings(tmp_path, times):
    found = gathered(tmp_path, table(times, times)).readings
    assert found.times.tolist() == found.values[:, 0].tolist() == list(range(20))


def test_a_log_and_a_run_of_unlike_lengths(tmp_path):
    content = ramp(range(601))
    assert gathered(tmp_path, content, time={"end": 100.0}).readings.times[-1] == 100
    for end in (10.0, 36000.0):
        with pytest.raises(InputError, match="as if in another unit"):
            gathered(tmp_path, content, time={"end": end})
    assert gathered(tmp_path, ramp(range(601), "time (s),a"), time={"end": 10.0, "unit": "s"}).readings.times[-1] == 10


@pytest.mark.parametrize(
    ("times", "words"),
    [
        (range(80), "beyond its ends"),
        (range(20, 101), "beyond its ends"),
        ([0, 50], "beyond its ends"),
        ([*range(30), *range(40, 60), *range(70, 101)], "no values from 29 to 40"),
    ],
)
def test_a_signal_is_not_made_up_where_it_has_no_values(tmp_path, times, words):
    content, signal = ramp(range(101)), ramp(times, "time,face")
    with pytest.raises(InputError, match=words):
        gathered(tmp_path, content, signal=signal)
    found = gathered(tmp_path, content, signal=signal, drive={"accept": "gaps"})
    assert len(found.settings.boundaries[0].temperature) == len(times)


def test_a_pulse_that_is_over_needs_no_more_rows(tmp_path):
    signal = table([0, 1, 2], [0, 500, 0], "time,face")
    found = gathered(tmp_path, ramp(range(101)), signal=signal, drive={"key": "flux"})
    assert found.settings.boundaries[0].flux == [[0, 0], [1, 500], [2, 0]]
    with pytest.raises(InputError, match="beyond its ends"):
        gathered(tmp_path, ramp(range(101)), signal=signal)


@pytest.mark.parametrize(
    ("head", "clock"),
    [
        ("TOA5,rig\nTIMESTAMP,BattV_TMn,a\nTS,,C\n,TMn,Smp", "%F %T"),
        ("TIMESTAMP,BattV_TMn,a", "%F %T"),
        ("Date,lowest at,a", "%F"),
    ],
)
def test_a_daily_table_is_not_timed_by_another_column_of_stamps(tmp_path, head, clock):
    days = [dt.datetime(2024, 5, 1 + k) for k in range(4)]
    rows = [f"{day:{clock}},{day - dt.timedelta(hours=k * k + 1)}" for k, day in enumerate(days)]
    assert gathered(tmp_path, ramp(rows, head), time={"unit": "d"}).readings.times == pytest.approx([0, 1, 2, 3])


def test_two_unnamed_columns_of_stamps_are_refused(tmp_path):
    with pytest.raises(InputError, match="Choose one with time_column"):
        gathered(tmp_path, ramp([f"2024-05-01 0{k}:00,2024-05-01 0{k + 1}:00" for k in range(4)], "from,to,a"))
