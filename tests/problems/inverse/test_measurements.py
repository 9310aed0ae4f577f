import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lgf_fem.core.errors import InputError
from lgf_fem.core.formula import Formula
from tests.io.measurements.logs import gathered

CLEAN = "time,T1,Fühler 2\n0,20.5,-1e-2\n0.25,,1250.75\n1,21,3\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(folder, content, **options):
    return gathered(folder, content, ["T1", "Fühler 2"], {"end": 1.0}, **options).readings


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\n\n,,\n"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",,", ",NaN,").replace("-", "\u2212"),
        CLEAN.replace("1250.75", '"1,250.75"'),
        CLEAN.replace("ü", "u\u0308"),
        GERMAN,
        GERMAN.replace("1250", "1.250"),
        GERMAN.replace(";", "\t").encode("utf-16"),
        "sep=;\nVersuch 3, T1 defekt\n\n" + GERMAN,
        'Run "7\n2026-01-05,rig 2\n# time in s\n' + CLEAN,
        CLEAN.replace("time,T1,Fühler 2", '" TIME (s)",t1 [°C],FÜHLER_2'),
        CLEAN.replace("2\n", "2\ns,°C,°C\n", 1),
        CLEAN.replace("2\n", "2\ns,K,Kelvin\n", 1),
        CLEAN + "#0.5,1,2\n####\n# broken, left out\n",
        "Fühler 2,note,T1,time\n3,,21,1\n-1e-2,start,20.5,0\n1250.75,,,0.25\n",
        'time,T1,Fühler 2\n0,"20,5",-1e-2\n"0,25",,"1250,75"\n1,21,3',
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    found = read(tmp_path, content)
    assert found.times.tolist() == [0, 0.25, 1]
    np.testing.assert_array_equal(found.values, [[20.5, -0.01], [np.nan, 1250.75], [21, 3]])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (CLEAN.replace("21", "2l"), r"row 4, column 2 \('T1'\).*not a number"),
        (CLEAN.replace("\n1,", "\n,"), "row 4, column 1 .*missing"),
        *((CLEAN.replace("\n1,", f"\n{x},"), "row 4, column 1") for x in ("#DIV/0!", "#NAME?", "#NV", "#N/A", "###")),
        (CLEAN.replace("T1", "T11"), "row 1, column 2 .*no such name"),
        (CLEAN.replace("Fühler 2", "t1"), "row 1, column 3 .*same name"),
        (CLEAN.replace("time", "index"), "row 1: no column is named time"),
        (CLEAN.replace(".", ","), "row 2, column 4.*more cells"),
        (GERMAN.replace("20,5", "20.5"), "row 3, column 3.*decimal mark"),
        ("time\tT1\n0\t1,250\n1\t2,500\n", "row 2, column 2 .*thousands"),
        ("0,1,2\n1,2,3\n", "no row names the columns"),
        ("time,T1\n", "no numbers"),
        ("time,T1\n0,\n", "every reading is missing"),
        (b"PK\x03\x04 and so on", "workbook"),
        ("", "empty"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, content, words):
    with pytest.raises(InputError, match=rf"data\.csv: .*{words}"):
        read(tmp_path, content)


def test_keys_settle_what_the_file_cannot(tmp_path):
    assert read(tmp_path, "clock\tT1\n1\t1,250\n", decimal=",", time_column="clock").values[0, 0] == 1.25


@given(st.text('tT1ime,;\t\n" .0-#e', max_size=60))
def test_any_text_is_read_or_refused(tmp_path_factory, text):
    try:
        found = read(tmp_path_factory.getbasetemp(), "time,T1\n" + text)
    except InputError:
        return
    assert np.all((found.times >= 0) & (found.times <= 1)) and np.isfinite(found.values).any()


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2*x^2", 9),
        ("-x**2", -4),
        ("2^-1 * t", 2.5),
        ("1 < x <= 2 < y", 1),
        ("max(sin(pi/2), z) - (y < 0)", 1),
    ],
)
def test_formulas(text, value):
    assert Formula(text)(np.array([[2.0, 3.0]]), 5.0) == pytest.approx([value])


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "x.real",
        "[x]",
        "x if y else z",
        "open('f')",
        "'a'",
        "lambda: 1",
        "sin(x, y)",
        "2 x",
        "w",
        "1j",
        "-" * 3000 + "1",
        "1,5",
        "",
    ],
)
def test_anything_else_is_not_a_formula(text):
    with pytest.raises(InputError):
        Formula(text)


def test_a_tower_of_powers_overflows_at_once():
    assert np.isinf(Formula("9^9^9^9")(np.zeros((1, 1))))
