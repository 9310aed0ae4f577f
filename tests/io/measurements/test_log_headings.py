"""What a file's headings say of a column holds, however they put it and whatever the study calls the column."""

import pytest

from lgf_fem.core.errors import InputError
from tests.io.measurements.logs import gathered, table

TIMES, VALUES = [0, 10, 20], [32.0, 50.0, 212.0]
LISTED = {"columns": ["time", "a"]}


@pytest.mark.parametrize(
    ("head", "words"),
    [
        ("Time (min),TC1", "times are in min"),
        ("Rig 7,\n# Time (ms),TC1\n[Data]", "times are in ms"),
        ("Time (min),101", "times are in min"),
        ("Time,TC1\nh,C", "times are in h"),
        ("Time,TC1\nmin,", "times are in min"),
        ("Owner,lab\nTime (min),TC1", "times are in min"),
        ("Time,TC1 (°F)", "is in F"),
        ("s,F", "is in F"),
        ("Time,TC1_mV", "is in mV"),
        ("Time,TC1_Max", "may be a statistic"),
        ("Time,TC1_Avg", "may be a statistic"),
        ("TOA5,rig\nTime,TC1\ns,C\n,Max", "holds the Max"),
    ],
)
def test_a_list_of_columns_keeps_the_files_headings(tmp_path, head, words):
    with pytest.raises(InputError, match=words):
        gathered(tmp_path, table(TIMES, VALUES, head), **LISTED)


@pytest.mark.parametrize("delimiter", ",;\t ")
def test_listed_columns_are_converted(tmp_path, delimiter):
    content = table(TIMES, VALUES, "Time (min),TC1 (°F)").replace(",", delimiter)
    found = gathered(tmp_path, content, time={"unit": "s"}, convert_to="C", **LISTED).readings
    assert found.times == pytest.approx([0, 600, 1200]) and found.values[:, 0] == pytest.approx([0, 10, 100])


@pytest.mark.parametrize("head", ["", "t,F", "Logged every 5 min", "Run of 5 min,\nTime,TC1", "Step (min),5\nTime,TC1"])
def test_a_title_or_a_name_gives_listed_columns_no_unit(tmp_path, head):
    assert gathered(tmp_path, table(TIMES, VALUES, head), **LISTED).readings.times.tolist() == TIMES


@pytest.mark.parametrize(
    ("heading", "seconds"),
    [
        ("Time (min since start)", 60),
        ("ElapsedMinutes", 60),
        ("ELAPSEDMINUTES", 60),
        ("tmin", 60),
        ("min", 60),
        ("Time (decimal hours)", 3600),
        ("Hours since start", 3600),
        ("Time (h of day)", 3600),
        ("TimeMilliSeconds", 1e-3),
        ("Time mSec", 1e-3),
        ("Time of day", 1),
        ("Sample time", 1),
        ("dTime", 1),
        ("Terminal time", 1),
        ("Time at 5 min steps (s)", 1),
    ],
)
def test_the_unit_of_time_may_stand_anywhere_in_its_heading(tmp_path, heading, seconds):
    content = table(TIMES, VALUES, f"{heading},a")
    found = gathered(tmp_path, content, time={"unit": "s"}, time_column=1).readings
    assert found.times == pytest.approx([seconds * time for time in TIMES])
    if seconds != 1:
        with pytest.raises(InputError, match=r"Set problem.time.unit"):
            gathered(tmp_path, content, time_column=1)


@pytest.mark.parametrize("heading", ["ElapsedWeeks", "t_10min", "Time (m)", "Time (min.sec)", "Tenths of a second"])
def test_a_unit_of_time_that_is_ambiguous_is_refused(tmp_path, heading):
    with pytest.raises(InputError, match=r"not converted|one unit"):
        gathered(tmp_path, table(TIMES, VALUES, f"{heading},a"), time={"unit": "s"}, time_column=1)
