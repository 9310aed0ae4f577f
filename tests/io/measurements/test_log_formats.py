"""LabVIEW's files, workbooks, SEG-Y and grids, with the flaws that their writers leave."""

import re
import struct
import zipfile

import numpy as np
import openpyxl
import pytest

from lgf_fem.core.errors import InputError
from lgf_fem.io.measurements.fields import from_grid
from lgf_fem.io.measurements.settings import Measurements
from lgf_fem.io.measurements.traces import read_traces
from tests.io.measurements.logs import gathered


def labview(times, samples=3, name="a", unit="Celsius"):
    rows = ["LabVIEW Measurement", "Time\t10:00:00.5", "***End_of_Header***", "Channels\t1", f"Samples\t{samples}"]
    rows += [f"Y_Unit_Label\t{unit}", "X0\t0", "Delta_X\t2", "***End_of_Header***", f"X_Value\t{name}\tComment"]
    return "\n".join(rows + [f"{time}\t{20 + k}" for k, time in enumerate(times)])


@pytest.mark.parametrize("name", ["Celsius", "1"])
def test_labviews_names_follow_its_header(tmp_path, name):
    for keys in ({}, {"columns": ["time", name]}):
        found = gathered(tmp_path, labview([0, 5, 10], name=name), [name], **keys).readings
        assert np.c_[found.times, found.values].tolist() == [[0, 20], [5, 21], [10, 22]]


def test_labviews_segments_without_headers_have_no_times(tmp_path):
    assert gathered(tmp_path, labview([""] * 3)).readings.times.tolist() == [0, 2, 4]
    with pytest.raises(InputError, match=r"segments of 1, .*Save it with X values"):
        gathered(tmp_path, labview([""] * 3, samples=1))


def test_labviews_unit_counts(tmp_path):
    found = gathered(tmp_path, labview([0, 1, 2], unit="Deg C"), convert_to="K")
    assert found.readings.values[0, 0] == pytest.approx(293.15)


def test_a_column_without_readings_is_named(tmp_path):
    notes = gathered(tmp_path, "time,a,b\n0,1,\n1,2,\n", "ab").notes
    assert "('b') has no readings" in " ".join(note.text for note in notes)


def workbook(folder, cells, saved=None, is_stale=True):
    """`saved` is what the writer stores as the value of each formula."""
    book = openpyxl.Workbook()
    for row in [["time", "a", "spare"], *([k / 8, cell, "=1+1"] for k, cell in enumerate(cells))]:
        book.active.append(row)
    book.calculation.fullCalcOnLoad = is_stale or None
    book.save(folder / "plain.xlsx")
    with zipfile.ZipFile(folder / "plain.xlsx") as plain, zipfile.ZipFile(folder / "log.xlsx", "w") as changed:
        for name in plain.namelist():
            text = plain.read(name).decode()
            changed.writestr(name, text if saved is None else re.sub("<v ?/>|<v></v>", f"<v>{saved}</v>", text))
    return {"content": None, "name": "log.xlsx"}


@pytest.mark.parametrize("keys", [{}, {"decimal": ","}])
def test_a_decimal_mark_belongs_only_to_cells_of_text(tmp_path, keys):
    found = gathered(tmp_path, **workbook(tmp_path, [20.125, "21,5", 51.2]), **keys).readings
    assert np.c_[found.times, found.values].tolist() == [[0, 20.125], [0.125, 21.5], [0.25, 51.2]]


@pytest.mark.parametrize(("saved", "is_stale"), [(None, True), (None, False), (0, True)])
def test_formulas_that_were_never_computed_are_refused(tmp_path, saved, is_stale):
    with pytest.raises(InputError, match=r"row 3, column 2 .*no saved value"):
        gathered(tmp_path, **workbook(tmp_path, [1.0, "=B2+1", "=B3+1"], saved, is_stale))


@pytest.mark.parametrize(("saved", "is_stale"), [(0, False), (7, True)])
def test_formulas_count_with_their_saved_values(tmp_path, saved, is_stale):
    found = gathered(tmp_path, **workbook(tmp_path, [1.0, "=B2+1"], saved, is_stale))
    assert found.readings.values[:, 0].tolist() == [1, saved]


TRACE = (np.sin(np.arange(500) / 7) * np.exp(-np.arange(500) / 100)).astype("f4")


def as_ibm(values):
    exponents = np.ceil(np.log2(np.maximum(np.abs(values), 1e-30)) / 4 + 1e-9).astype(int)
    fractions = (np.abs(values) / 16.0**exponents * 2**24).astype(int)
    return (values < 0) << 31 | (exponents + 64) << 24 | fractions


def segy(folder, top=(), traces=((), ()), order=">", is_ibm=False, **keys):
    """Fields are (byte, format, value), in the file's header and in that of each trace."""

    def header(size, fields):
        data = bytearray(size)
        for byte, kind, value in fields:
            struct.pack_into(order + kind, data, byte - 1, value)
        return bytes(data)

    samples = (as_ibm(TRACE).astype(order + "u4") if is_ibm else TRACE.astype(order + "f4")).tobytes()
    parts = [header(3600, [(3217, "H", 12), (3221, "H", 500), (3225, "H", 1 if is_ibm else 5), *top])]
    parts += [header(240, [(115, "H", 500), (117, "H", 12), *own]) + samples for own in traces]
    (folder / "line.sgy").write_bytes(b"".join(parts))
    return read_traces(Measurements(file=str(folder / "line.sgy"), **keys), len(traces) // 2, 2)


@pytest.mark.parametrize(("revision", "interval"), [(2, 12.5e-6), (1, 12e-6)])
def test_segys_extended_interval_counts_from_revision_2(tmp_path, revision, interval):
    assert segy(tmp_path, [(3273, "d", 12.5), (3501, "B", revision)]).clock.values[1] == pytest.approx(interval)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("is_ibm", "wrong_code"), [(True, 5), (False, 1)])
def test_segys_floats_are_held_against_their_code(tmp_path, order, is_ibm, wrong_code):
    file = {"order": order, "is_ibm": is_ibm}
    assert segy(tmp_path, **file).values[:, 1] == pytest.approx(TRACE, abs=1e-6)
    with pytest.raises(InputError, match=r"bytes 3225-3226.*Set sample_format"):
        segy(tmp_path, [(3225, "H", wrong_code)], **file)
    found = segy(tmp_path, [(3225, "H", wrong_code)], sample_format="ibm" if is_ibm else "ieee", **file)
    assert found.values[:, 1] == pytest.approx(TRACE, abs=1e-6)


def test_segys_integers_may_be_weighted_or_dead(tmp_path):
    found = segy(tmp_path, [(3225, "H", 2)], [[(169, "h", 3)], [(29, "h", 2)]]).values
    assert found[:, 0].tolist() == (TRACE.astype("f4").view("i4") / 8).tolist() and np.isnan(found[:, 1]).all()


@pytest.mark.parametrize(
    ("flaw", "words"),
    [
        ({"traces": [[], [(117, "H", 13)]]}, "different sample intervals"),
        ({"traces": [[(109, "h", 5)], [(109, "h", 5), (215, "h", 10)]]}, "begin at different times"),
        ({"traces": [[(109, "h", 5)]] * 2, "interval": 1e-5}, "delay of 0.005 s"),
        ({"traces": [[(9, "i", record)] for record in (1, 2, 1, 2)]}, "Sort them by shot"),
        ({"top": [(3221, "H", 0)]}, "bytes 3221-3222.*bytes 115-116"),
        ({"top": [(3501, "B", 16), (3269, "I", 4660)]}, "bytes 3269-3272"),
    ],
)
def test_segys_flawed_headers_are_named(tmp_path, flaw, words):
    with pytest.raises(InputError, match=words):
        segy(tmp_path, **flaw)


@pytest.mark.parametrize("axes", ["yxz", "zxy", "zyx", "xzy"])
def test_a_grid_in_another_order_needs_its_axes(tmp_path, axes):
    high, point = np.array([8.0, 4.0, 2.0]), np.array([[3.0, 1.0, 0.75]])
    x, y, z = np.meshgrid(*(np.arange(0.5, length) for length in high), indexing="ij")
    np.save(tmp_path / "grid.npy", np.einsum(f"xyz->{axes}", x + 10 * y + 100 * z))
    with pytest.raises(InputError, match=f"may be transposed.*axes = '{axes}'"):
        from_grid(tmp_path / "grid.npy", None, point, 0 * high, high)
    assert from_grid(tmp_path / "grid.npy", axes, point, 0 * high, high) == pytest.approx([88])
