import copy
import json
import re
import tomllib

import jsonschema
import numpy as np
import pytest

import lgf_fem as lgf
from lgf_fem.study.config.schema import schema
from tests.support import ROOT
from tests.support import lgf as command

STRIP = ROOT / "tests" / "studies" / "strip.toml"
SHORT = {"optimizer.max_solves": np.int64(5), "output.pictures": False, "problem.volume_fraction": 0.3}
pytestmark = pytest.mark.filterwarnings("ignore:.*Cut at a density")


def test_a_dict_runs_as_its_file_does_and_stays_as_it_was(tmp_path, capsys):
    tables = tomllib.loads(STRIP.read_text())
    tables["mesh"] = {"box": tuple(tables["mesh"]["box"]), "cells": np.array(tables["mesh"]["cells"]), "file": None}
    before = copy.deepcopy(tables["problem"])
    runs = [
        lgf.run(one, tmp_path / name, overrides=SHORT, progress=False) for name, one in (("a", STRIP), ("b", tables))
    ]
    assert runs[0].summary["objective"] == runs[1].summary["objective"] and tables["problem"] == before
    assert runs[1].summary["metrics"]["volume_fraction"] == pytest.approx(0.3) and capsys.readouterr().out == ""
    longer = lgf.run(tables, tmp_path / "a", overrides=SHORT | {"optimizer.max_solves": 7}, resume=True)
    assert len(longer.history) == 7 and "Resuming after solve 5" in capsys.readouterr().out
    with pytest.raises(lgf.InputError, match="holds newer results"):
        runs[0].to_pyvista()


@pytest.mark.parametrize(
    ("study", "keys", "text"),
    [
        (STRIP, {"overrides": {"problem.volum_fraction": 0.2}}, "Did you mean 'volume_fraction'"),
        (STRIP, {"overrides": ["problem.penalty=2"]}, "dict of dotted keys"),
        (STRIP, {"resume": True, "force": True}, "^resume=True continues"),
        ({"mesh": {"box": [1], "cells": [2]}}, {}, "^lgf.run: problem: this is missing"),
        ("nowhere.toml", {}, "nowhere.toml"),
        (STRIP, {"overrides": {"problem.typo": None}}, "problem.typo: there is no such key"),
        (STRIP, {"overrides": {"problem.loads.0": None, "problem.solid": None}}, "loads is missing"),
        (STRIP, {"force": "no"}, "True or False"),
        (3, {}, "file's name or a dict"),
    ],
)
def test_bad_input_raises_our_error(tmp_path, study, keys, text):
    with pytest.raises(lgf.InputError, match=text):
        lgf.run(study, tmp_path / "out", **keys)
    assert not (tmp_path / "out").exists()


def test_a_quiet_run_still_warns(tmp_path):
    with pytest.warns(RuntimeWarning, match="falls apart"):
        lgf.run(STRIP, tmp_path, overrides=SHORT | {"optimizer.max_solves": 1}, progress=False)


@pytest.mark.parametrize("name", ["format-1", "format-2"])
def test_results_as_a_mesh_and_a_picture(tmp_path, name):
    run = lgf.load(ROOT / "tests" / "results" / name)
    assert np.array_equal(run.to_pyvista().active_scalars, run.mesh.cell_data["density"][0])
    assert run.plot().images[0].get_array().std() > 0.05
    with pytest.raises(lgf.InputError, match=r"^field: .* Did you mean 'von_mises'"):
        run.plot("von_misses")


def studies():
    files = [path for folder in (".", "tests", "benchmarks") for path in (ROOT / folder / "studies").glob("*.toml")]
    texts = [path.read_text() for path in [*files, *(ROOT / "tests" / "results").glob("*/resolved.toml")]]
    for page in (ROOT / "docs").rglob("*.md"):
        texts += [text for text in re.findall(r"```toml\n(.*?)```", page.read_text(), re.S) if "[mesh]" in text]
    return [tomllib.loads(text) for text in texts if "[problem]" in text]


def test_the_schema_takes_every_study_and_finds_mistakes(tmp_path):
    assert command("schema", "-o", tmp_path / "lgf.json").returncode == 0
    assert command("schema", "-o", tmp_path / "lgf.json", "--force").returncode == 0
    written = json.loads((tmp_path / "lgf.json").read_text())
    jsonschema.Draft7Validator.check_schema(written)
    checker = jsonschema.Draft7Validator(written)
    assert len(studies()) > 30 and [error.message for one in studies() for error in checker.iter_errors(one)] == []
    good = tomllib.loads(STRIP.read_text())
    mistakes = [{"volume_fracton": 0.3}, {"volume_fraction": 2}, {"kind": "topo"}, {"solid": {"q": 1}}, {"sensors": {}}]
    assert not any(checker.is_valid(good | {"problem": good["problem"] | one}) for one in mistakes)
    short = {"penalty": 3, "projection": True, "solid": ["a", 2, {"x": 0}], "manufacturing": {"overhang": "Z"}}
    assert checker.is_valid(good | {"problem": good["problem"] | short})


def test_the_schema_describes_keys_in_the_words_of_the_manual():
    keys = schema()["definitions"]["Topology"]["properties"]
    assert all(len(key["description"]) > 5 and "](" not in key["description"] for key in keys.values())
