"""Clocks, marks and layouts as loggers save them."""

import datetime as dt

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lgf_fem.core.errors import InputError
from tests.io.measurements import logs
from tests.io.measurements.logs import gathered

# Over a midnight, in steps of 90 seconds.
MOMENTS = [dt.datetime(2024, 3, 13, 23, 57) + dt.timedelta(seconds=90 * k) for k in range(4)]
SECONDS, VALUES = [0, 90, 180, 270], [20.5, 21.0, 23.0, 27.5]
UNIX = [moment.replace(tzinfo=dt.UTC).timestamp() for moment in MOMENTS]


def table(times, head="time,a", values=VALUES):
    return logs.table(times, values, head)


def dated(pattern, head="time,a"):
    return table([moment.strftime(pattern) for moment in MOMENTS], head)


def warnings_of(found):
    return [note for note in found.notes if note.is_warning]


def assert_read(found, times=SECONDS, values=VALUES):
    assert found.readings.times == pytest.approx(times, abs=1e-3)
    np.testing.assert_array_equal(found.readings.values[:, 0], values)
    assert found.settings.time.end == pytest.approx(times[-1]) and not warnings_of(found)


@pytest.mark.parametrize(
    "pattern",
    [
        *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y-%m-%dT%H:%M:%S+01:00", "%Y/%m/%d %H:%M:%S"),
        *("%d.%m.%Y %H:%M:%S", "%d.%m.%y %H:%M:%S", "%d/%m/%Y %H:%M:%S", "%m/%d/%y %I:%M:%S %p", "%y-%m-%d %H:%M:%S"),
        *("%d-%b-%Y %H:%M:%S", '"%b %d, %Y %I:%M:%S %p"', "%a %b %d %H:%M:%S %Y", "%d %B %Y %H:%M:%S UTC"),
        *("%Y%m%d%H%M%S", "%Y%m%d_%H%M%S", "%Y%m%dT%H%M%S", "%Y-%m-%d_%H-%M-%S", "%d.%m.%Y %H.%M.%S"),
        *("%H:%M:%S", "%I:%M:%S %p", "%H:%M:%S.%f", "%H:%M:%S %d/%m/%Y"),
    ],
)
def test_spellings_of_a_moment(tmp_path, pattern):
    assert_read(gathered(tmp_path, dated(pattern)))


LABVIEW = """LabVIEW Measurement\t
Separator\tTab
Decimal_Separator\t,
Date\t2024/03/13
Time\t23:57:00,25
***End_of_Header***\t

Channels\t1\t
Samples\t4\t
Time\t23:57:00,25\t
Y_Unit_Label\tDeg C\t
X0\t0,0E+0\t
Delta_X\t90,000000\t
***End_of_Header***\t\t
X_Value\ta\tComment
"""


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (dated("%d/%m/%Y,%H:%M:%S", "Date,Time,a"), {}),
        (dated("%H:%M:%S,%Y-%m-%d", "Uhrzeit,Datum,a"), {}),
        (dated("%Y%m%d,%H%M%S", "date,time,a"), {}),
        (dated("%Y-%m-%d %H:%M:%S", ",a"), {}),
        (dated("%Y-%m-%d %H:%M:%S", "Scan began,a") + "Average,23\nEnd of file\n", {}),
        (dated("%m/%d/%y %I:%M:%S %p", '"Plot Title: 7"\n"Date Time, GMT+01:00",a'), {}),
        (dated('"%Y-%m-%d %H:%M:%S",7', 'TOA5,rig\nTIMESTAMP,RECORD,a\nTS,RN,Deg C\n"","",Smp'), {}),
        (dated("%Y,%j,%H%M,%S", "y,d,hm,s,a"), {"time_column": [1, 2, 3, 4], "time_format": "%Y %j %H%M %S"}),
        (
            table(["73,2357,0", "73,2358,30", "73,2400,0", "74,1,30"], "d,hm,s,a"),
            {"time_column": [1, 2, 3], "time_format": "%j %H%M %S"},
        ),
        (dated("%y-%b-%d %T"), {"date_order": "ymd"}),
        (dated("%F %T,%S", "TIMESTAMP,seconds,a"), {}),
        (dated("%F %T").replace(" 00:00:00", ""), {}),
        (table([f"{m:%T}" for m in MOMENTS[::-1]], values=VALUES[::-1]), {}),
        (table([f"x,{t}" for t in SECONDS], "id,time,a").replace("x,180", "id,time,a\nx,180"), {}),
        (table([f"{t:.0f}" for t in UNIX], "stamp (s),a"), {}),
        (table([f"{1000 * t:.0f}" for t in UNIX], "timestamp,a"), {}),
        (table([t / 86400 + 25569 for t in UNIX]), {"time_format": "excel"}),
        (table(["0:00:00", "0:01:30", "0:03:00", "0:04:30"]), {}),
        (table(["00:00.0", "01:30.0", "03:00.0", "04:30.0"]), {}),
        (table(["00:00", "01:30", "03:00", "04:30"], "time (mm:ss),a"), {}),
        (table(SECONDS, ",a"), {}),
        (table(SECONDS, "T,a"), {}),
        (table(SECONDS, "rig 7"), {"columns": ["time", "a"]}),
        (table(SECONDS, "t,CH1 (C)"), {"columns": {"a": "CH1"}}),
        (table([f"{t},{19 + t / 90}" for t in SECONDS], "Elapsed (s),T (degC),a"), {}),
        (LABVIEW + table(SECONDS, "").lstrip().replace(",", "\t").replace(".", ","), {}),
        (LABVIEW + table([""] * 4, "").lstrip("\n").replace(",", "\t").replace(".", ","), {}),
    ],
)
def test_layouts(tmp_path, content, keys):
    assert_read(gathered(tmp_path, content, **keys))


@pytest.mark.parametrize(
    "head", ["Time (min),a", "time_min,a", "t (min.),a", "t/min,a", "time,a\n[min],C\n,Smp", "Minutes,a"]
)
def test_a_unit_is_converted_only_to_one_that_the_study_states(tmp_path, head):
    content = table([0, 1.5, 3, 4.5], head)
    assert_read(gathered(tmp_path, content, time={"unit": "s"}))
    assert_read(gathered(tmp_path, content, time={"unit": "min"}), [0, 1.5, 3, 4.5])
    for time in ({}, {"end": 4.5}, {"end": 270.0}):
        with pytest.raises(InputError, match=r"Set problem\.time\.unit"):
            gathered(tmp_path, content, time=time)


def test_dates_are_counted_in_the_studys_unit(tmp_path):
    assert_read(gathered(tmp_path, dated("%F %T"), time={"unit": "min"}), [0, 1.5, 3, 4.5])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (table([f"0{k}/02/2024 10:00" for k in (1, 2, 3, 4)]), "row 2, column 1 .*day or the month first"),
        (table(["00:00", "01:30", "03:00", "04:30"]), "hours and minutes, or minutes and seconds"),
        (dated("%F %T").replace("03-14 00:00", "02-30 00:00"), "row 4, column 1 .*no date"),
        (dated("%F %T").replace("2024-03-14 00:00", "00:00"), "row 4, column 1 .*not a date"),
        (dated("%F %T").replace(" 00:01:30", "").replace("00:00:00", "00:00:10"), "row 5, column 1 .*no time of day"),
        (LABVIEW + "\t1\n" + LABVIEW[LABVIEW.index("Channels") :] + "\t2\n", "Save it with X values"),
        (table([20.5, 22, 25, 31], "T,a"), "no column is named time"),
        (table(SECONDS, "time (weeks),a"), "are not converted"),
        (table(SECONDS, "time (0.1 s),a"), "are not converted"),
        (table(SECONDS, "T (K),a"), "no column is named time"),
        (table([0, 1, 2, 3], ",a"), "no column is named time"),
        (table([t / 86400 + 25569 for t in UNIX]), "time_format = 'excel'"),
    ],
)
def test_what_is_ambiguous_is_refused(tmp_path, content, words):
    with pytest.raises(InputError, match=words):
        gathered(tmp_path, content)


@pytest.mark.parametrize(("order", "last"), [("dmy", 3), ("mdy", 91)])
def test_date_order_settles_the_day(tmp_path, order, last):
    content = table([f"0{k}/02/2024 10:00" for k in (1, 2, 3, 4)])
    assert gathered(tmp_path, content, time={"unit": "d"}, date_order=order).readings.times[-1] == last


@pytest.mark.parametrize(
    "mark",
    ["-9999", "9999", "-6999", "+9.90000E+37", "1.797693e308", "OVER", "-INF", "OL", "#DIV/0!", "-888.88", "****"],
)
def test_marks_are_no_readings_and_are_named(tmp_path, mark):
    found = gathered(tmp_path, table(SECONDS, values=[20.5, mark, 23.0, 27.5]))
    assert_read(found, [0, 180, 270], [20.5, 23.0, 27.5])
    assert f"row 3, column 2 ('a'): {mark} counts as no reading" in found.notes[0].text


def test_a_marks_number_among_its_like_is_a_reading(tmp_path):
    assert_read(gathered(tmp_path, table(SECONDS, values=[700, 999, 1100, 950])), values=[700, 999, 1100, 950])
    assert_read(gathered(tmp_path, table(SECONDS, values=[1, 85, "x", 2]), missing=[85, "x"]), [0, 270], [1, 2])


def test_a_round_height_in_a_signal_must_be_accepted(tmp_path):
    signal = table(SECONDS, "time,face", [200, 999, -9999, 0])
    with pytest.raises(InputError, match="999 is also a logger's mark"):
        gathered(tmp_path, table(SECONDS), signal=signal)
    found = gathered(tmp_path, table(SECONDS), signal=signal, drive={"accept": "outliers"})
    assert found.settings.boundaries[0].temperature == [[0, 200], [90, 999], [270, 0]]


def test_sensors_one_after_the_other_do_not_pass_an_hour(tmp_path):
    found = gathered(tmp_path, "time,a,b\n00:00.0,1,\n40:00.0,2,\n00:00.0,,3\n40:00.0,,4\n", ["a", "b"])
    assert found.readings.times.tolist() == [0, 0, 2400, 2400]


def test_a_window_by_the_clock(tmp_path):
    content = table(["2024-03-01 10:00", "2024-03-01 22:00", "2024-03-02 05:00", "2024-03-02 09:00"])
    assert gathered(tmp_path, content, time={"unit": "h"}, window=["10:00", "06:00"]).readings.times[-1] == 19
    with pytest.raises(InputError, match="none lies within the window"):
        gathered(tmp_path, content, window=["2024-03-05 10:00", "2024-03-06 10:00"])


def test_a_column_of_milliseconds_and_padded_signs(tmp_path):
    rows = [f"2024/03/01 23:58:0{k // 2},{500 * (k % 2)},+  {value}" for k, value in enumerate(VALUES)]
    assert_read(gathered(tmp_path, "\n".join(["Date&Time,ms,a", *rows])), [0, 0.5, 1, 1.5])


def test_zones_in_headings(tmp_path):
    signal = table([f"{moment - dt.timedelta(hours=1)}" for moment in MOMENTS], "Time (UTC),face")
    found = gathered(tmp_path, dated("%F %T", '"Date Time, GMT+01:00",a'), signal=signal)
    assert np.array(found.settings.boundaries[0].temperature)[:, 0].tolist() == SECONDS


@pytest.mark.parametrize(
    ("times", "wild", "words"),
    [
        ([f"14:00:{k // 3 + 10}" for k in range(30)], 20.0, "share their time stamp"),
        ([f"{12 if k < 15 else 1}:{(45 + k) % 60:02}:00" for k in range(30)], 20.0, "at row 17 the clock goes back"),
        (range(30), -555.5, "column 2 .*-555.5 lies far"),
    ],
)
def test_faults_of_a_longer_log_are_refused_until_accepted(tmp_path, times, wild, words):
    values = [wild if k in (9, 20) else 20 + k / 10 for k in range(30)]
    with pytest.raises(InputError, match=words):
        gathered(tmp_path, table(times, values=values))
    assert len(gathered(tmp_path, None, accept=["clock", "outliers"]).readings.times) == 30


def test_a_first_row_without_a_reading_is_still_time_zero(tmp_path):
    assert_read(gathered(tmp_path, dated("%F %T").replace("20.5", "NAN")), SECONDS[1:], VALUES[1:])


def test_a_window_and_an_origin(tmp_path):
    found = gathered(tmp_path, dated("%F %T"), time={"origin": MOMENTS[1]}, window=[0, "2024-03-14 00:00:30"])
    assert_read(found, [0, 90], VALUES[1:3])
    assert_read(gathered(tmp_path, table(SECONDS), time={"origin": 90.0}), [0, 90, 180], VALUES[1:])
    longer = gathered(tmp_path, table(SECONDS), time={"end": 180.0})
    assert_read(longer, SECONDS[:3], VALUES[:3])
    assert "1 of 4 rows" in longer.notes[0].text


@pytest.mark.parametrize("pattern", ["%d.%m.%Y %H:%M:%S", "%H:%M:%S"])
def test_all_files_share_one_origin(tmp_path, pattern):
    earlier = [(moment + dt.timedelta(seconds=30 * k - 45)).strftime(pattern) for k, moment in enumerate(MOMENTS)]
    found = gathered(tmp_path, dated("%F %T"), signal=table(earlier, "time,face"))
    assert np.array(found.settings.boundaries[0].temperature)[:, 0].tolist() == [-45, 75, 195, 315]
    assert not warnings_of(found)


def test_a_signal_must_cover_the_run(tmp_path):
    unix = table([f"{t:.0f}" for t in UNIX], "time,face")
    with pytest.raises(InputError, match=r"signal\.csv: .*2024-03-13 23:57:00 UTC.*problem\.time\.origin"):
        gathered(tmp_path, table(SECONDS), signal=unix)
    assert_read(gathered(tmp_path, table(SECONDS), time={"origin": UNIX[0]}, signal=unix))
    with pytest.raises(InputError, match="from 500 to 530, and the run goes from 0 to 270"):
        gathered(tmp_path, table(SECONDS), signal=table([500, 510, 520, 530], "time,face"))


@pytest.mark.parametrize(
    ("head", "clocks"),
    [
        (["Time"], [[moment] for moment in MOMENTS]),
        (["Date", "Time"], [[moment.date(), moment.time()] for moment in MOMENTS]),
        (["Elapsed"], [[dt.timedelta(seconds=seconds)] for seconds in SECONDS]),
        (["t (s)"], [[seconds] for seconds in SECONDS]),
    ],
)
def test_workbooks(tmp_path, head, clocks):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the time of the test"])
    sheet = book.create_sheet("log")
    for row in [["Rig 7"], [], [*head, "a"], *([*clock, value] for clock, value in zip(clocks, VALUES, strict=True))]:
        sheet.append(row)
    book.save(tmp_path / "log.xlsx")
    assert_read(gathered(tmp_path, None, name="log.xlsx"))
    book.copy_worksheet(sheet)
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(InputError, match="Choose one with sheet"):
        gathered(tmp_path, None, name="log.xlsx")
    assert_read(gathered(tmp_path, None, name="log.xlsx", sheet="log"))


@settings(max_examples=60)
@given(
    st.datetimes(dt.datetime(1980, 1, 1), dt.datetime(2060, 1, 1)),
    st.integers(1, 200_000),
    st.sampled_from(["%F %T", "%d/%m/%Y %T", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%y %T", "%Y%m%d%H%M%S", "%d %b %Y %T"]),
)
def test_a_dated_log_is_read_rightly_or_refused(tmp_path_factory, first, interval, pattern):
    stamps = [(first + dt.timedelta(seconds=interval * k)).strftime(pattern) for k in range(4)]
    try:
        found = gathered(tmp_path_factory.getbasetemp(), table(stamps))
    except InputError as error:
        assert "/" in pattern and "day or the month" in str(error)
    else:
        assert found.readings.times.tolist() == [interval * k for k in range(4)]


@given(st.lists(st.text("0123456789:/-. TZapm+", max_size=22), min_size=4, max_size=4))
def test_any_clock_is_read_or_refused(tmp_path_factory, texts):
    try:
        found = gathered(tmp_path_factory.getbasetemp(), table(texts))
    except InputError:
        return
    assert np.isfinite(found.readings.times).all()
