"""Deep nesting is refused by name, before any work that grows with its square."""

import tomllib
from functools import reduce

import pytest

import lgf_fem as lgf
from lgf_fem.core.nesting import parse_toml
from lgf_fem.study.commands.sweep import parse_axes
from lgf_fem.study.config.reading import parse_changes, read_study
from tests.support import ROOT

STRIP = ROOT / "tests" / "studies" / "strip.toml"
DEPTH = 20_000
KEYS = [".".join([part] * DEPTH) for part in ("a", ' "a#" ', "'.'", "1")]
VALUES = ["[" * 40 + "]" * 40, "[" * DEPTH + "]" * DEPTH, "{a=" * DEPTH + "1" + "}" * DEPTH, f"{{{KEYS[0]}=1}}"]
LINES = [
    *(f"{key} = 1" for key in KEYS),
    *(f"a = {value}" for value in VALUES),
    f"[{KEYS[0]}]",
    f"[[{KEYS[0]}]]",
    f'a = """x""""\n{KEYS[0]} = 1',
]


@pytest.mark.parametrize("line", LINES, ids=range(len(LINES)))
def test_in_a_file(tmp_path, line):
    (tmp_path / "deep.toml").write_text(f"{STRIP.read_text()}\n{line}\n")
    with pytest.raises(lgf.InputError, match=r"deep.toml: .*nested over 24 deep"):
        read_study(tmp_path / "deep.toml")


def test_a_long_key_never_reaches_the_parser(monkeypatch):
    monkeypatch.setattr(tomllib, "loads", pytest.fail)
    for key in KEYS:
        with pytest.raises(lgf.InputError, match="nested"):
            parse_toml(f"{key} = 1")


def test_in_options():
    for option in (f"{KEYS[0]}=1", "a" + "[0]" * DEPTH + "=1", *(f"problem.loads={value}" for value in VALUES)):
        with pytest.raises(lgf.InputError, match=r"^.{,200}nested over 24 deep"):
            read_study(STRIP, parse_changes([option]))
    with pytest.raises(lgf.InputError, match="nested"):
        parse_axes([f"problem.loads={VALUES[1]}"])


def test_in_pythons_values(tmp_path):
    endless = {}
    endless["a"] = endless["b"] = [endless]
    for deep in (reduce(lambda inner, _: {"a": inner}, range(DEPTH), 1), endless):
        for study, overrides in (({"problem": deep}, None), (STRIP, {"problem.loads": deep})):
            with pytest.raises(lgf.InputError, match="nested over 24 deep"):
                lgf.run(study, tmp_path / "out", overrides=overrides)


def test_dots_and_brackets_in_text_and_numbers_are_no_nesting():
    dots = "a." * 50 + "[" * 50
    text = (
        f'# {dots}\na = "\\"{dots}"\nb = \'{dots}\'\nc = \'\'\'\n\'{dots}\'\'\'\nd = """\n"{dots}"""\ne = {[0.5] * 50}'
    )
    assert parse_toml(text) == tomllib.loads(text)
