"""What each release has stored opens and resumes as it was, whatever today's defaults are."""

import json
import shutil
from dataclasses import dataclass

import numpy as np
import pytest

import lgf_fem
from lgf_fem.core.errors import InputError
from lgf_fem.geometry.settings import MeshSettings
from lgf_fem.optim import serialization
from lgf_fem.optim.optimizers import mma
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.results import checkpoint, migration, verification
from lgf_fem.study.config import settings as study_settings
from lgf_fem.study.config.identity import pinned
from tests.io.meshes.test_abaqus_physics import STRIP
from tests.study.part.test_verify import verified
from tests.study.run.test_continuation import as_first_released, rewrite_checkpoint
from tests.study.run.test_resume import run
from tests.support import ROOT

STORED = ROOT / "tests" / "results"


@pytest.fixture
def copy(tmp_path):
    return lambda name: shutil.copytree(STORED / name, tmp_path / name)


def resumed(folder, solves):
    return run(folder / "resolved.toml", folder, True, optimizer__max_solves=solves)


def test_results_of_format_1_open_and_resume(copy):
    stored = lgf_fem.load(STORED / "format-1")
    assert (stored.summary["solves"], len(stored.history), len(stored.mesh.cell_data["density"][0])) == (20, 20, 192)
    assert stored.reduced.modes.shape == (8, 192)
    assert [stored.summary[key] for key in ("verdict", "failures", "warnings")] == ["passed", [], []]
    found = resumed(copy("format-1"), 30)
    assert found.history[:20] == stored.history and found.summary["objective"] < stored.summary["objective"]


def test_results_of_format_2_open_and_resume(copy):
    stored = lgf_fem.load(STORED / "format-2")
    assert (len(stored.history), len(stored.mesh.cell_data["density"][0])) == (16, 96)
    assert stored.reduced.modes.shape == (8, 96) and any(row.kind == "accepted" for row in stored.history)
    found = resumed(copy("format-2"), 26)
    assert found.history[:16] == stored.history and found.summary["objective"] < stored.summary["objective"]


def test_results_of_format_3_open_and_resume(copy):
    stored = lgf_fem.load(STORED / "format-3")
    assert stored.summary["verdict"] == "unchecked"
    found = resumed(copy("format-3"), 40)
    assert found.history[:20] == stored.history and found.summary["status"] == "max_solves"
    assert found.history[20].objective == pytest.approx(stored.history[-1].objective, rel=0.02)


def test_results_of_format_6_keep_their_forecasts_and_resume(copy):
    (first,) = lgf_fem.load(STORED / "format-6-scheduled").forecasts
    assert first.basis.shape == first.ends.shape == (2, 48) and first.equations()[0].startswith("da1/dt = ")
    found = resumed(copy("format-6-scheduled"), 12)
    assert len(found.forecasts) == 2 and found.forecasts[0].equations() == first.equations()
    stored, found = lgf_fem.load(STORED / "format-6-route"), resumed(copy("format-6-route"), 45)
    assert found.history[:24] == stored.history[:24] and found.history[24].model == "surrogate"


def test_an_old_gradual_run_goes_on_with_its_multipliers(copy):
    """The objectives are those of that release's own resume."""
    found = run(STORED / "format-3-gradual.toml", copy("format-3-gradual"), True)
    assert [row.objective for row in found.history[17:]] == pytest.approx([573.529096, 465.227407, 413.723157])


def test_a_run_whose_limits_were_tightened_keeps_its_design(copy):
    """Its variables said how much was added to a floor. Here that floor is the stored variables themselves."""

    def tightened(content):
        state = content["progress"]["fields"]["state"]["fields"]
        state["learned"]["items"] |= {"floor": state["kept"]["fields"]["x"], "problem.constraints[0].factor": 1.1}

    folder = copy("format-3-gradual")
    ids = np.load(folder / "checkpoint.npz")["ids"]
    x = checkpoint.load(folder).progress(ids).state.current.x
    rewrite_checkpoint(folder, tightened)
    assert checkpoint.load(folder).progress(ids).state.current.x == pytest.approx(x + (1 - x) * x)
    assert len(run(STORED / "format-3-gradual.toml", folder, True).history) == 20


def test_an_old_run_keeps_the_defaults_of_its_release(copy):
    """Its study is silent on the projection and the order. The objectives are those of that release's own resume."""
    folder, source = copy("format-3-grey"), STORED / "format-3-grey.toml"
    with pytest.raises(InputError, match=r"problem\.projection: this was 0\.0 in the run to resume, and is 64"):
        run(source, folder, True, problem__projection=True)
    for solves in (7, 9):
        found = run(source, folder, True, optimizer__max_solves=solves)
    assert [row.objective for row in found.history[6:]] == pytest.approx([328.990354, 306.803994, 294.719115], rel=1e-6)
    assert (found.study["problem"]["projection"], found.study["mesh"]["order"]) == (0, 1)
    assert "ignore" not in found.study["mesh"]


@pytest.mark.parametrize(("file", "ignored"), [("a.inp", ["ties"]), ("a.step", None), ("a.stl", None)])
def test_only_a_mesh_file_inherits_what_is_ignored(file, ignored):
    assert pinned(MeshSettings(file=file), {"mesh.ignore": ["ties"]}, "mesh").ignore == ignored


def test_an_old_deck_warns_of_its_section_once(tmp_path):
    deck, folder = tmp_path / "a.inp", tmp_path / "old"
    deck.write_text(STRIP.deck("CPE4") + "*SOLID SECTION, ELSET=ALL, MATERIAL=STEEL\n5.0\n")
    study = {"mesh": {"file": str(deck)}, "problem__loads": [{"where": {"y": 0.0}, "force": [0.0, -1.0]}]}
    as_then = {"problem__material": {"thickness": 1.0, "plane": "stress"}}
    run("strip", folder, optimizer__max_solves=2, **study, **as_then)
    released = [
        "The mesh file's section is 5 thick, but problem.material.thickness is 1, and that is used.",
        "The mesh file's elements are for plane strain, but problem.material.plane is 'stress', and that is used. "
        "Set plane = 'strain' to follow the file.",
    ]

    def with_old_warnings(content):
        as_first_released(content)
        for key in ("thickness", "plane"):
            del content["progress"]["fields"]["identity"]["items"][f"problem.material.{key}"]
        content["progress"]["fields"] |= {"notes": released, "warnings": released}

    rewrite_checkpoint(folder, with_old_warnings)
    warnings = run("strip", folder, True, optimizer__max_solves=3, problem__material={}, **study).summary["warnings"]
    assert [text for text in warnings if "that is used" in text] == released


def test_an_old_transient_fit_keeps_its_capacity_and_its_time_steps(tmp_path):
    as_then = {"problem__capacity": 1.0, "problem__initial": 0.0, "problem__time": {"end": 1.0, "steps": 8, "order": 1}}
    expected = run("warm", tmp_path / "whole", optimizer__max_solves=4, **as_then)
    run("warm", tmp_path / "old", optimizer__max_solves=2, **as_then)

    def left_out(content):
        settings = content["progress"]["fields"]["settings"]["items"]
        for key in [key for key in settings if key.startswith(("problem.capacity", "problem.initial"))]:
            del settings[key]
        del settings["problem.time.order"]
        as_first_released(content)

    rewrite_checkpoint(tmp_path / "old", left_out)
    silent = {"problem__capacity": None, "problem__initial": None, "problem__time": {"end": 1.0, "steps": 8}}
    with pytest.raises(InputError, match="capacity"):
        run("warm", tmp_path / "old", True, **silent | {"problem__capacity": 2.0})
    found = run("warm", tmp_path / "old", True, optimizer__max_solves=4, **silent)
    assert [row.objective for row in found.history] == pytest.approx([row.objective for row in expected.history])


def test_defaults_that_change_later_leave_a_resumed_run_as_it_was(tmp_path, monkeypatch):
    silent = {"problem__penalty": None, "problem__continuation": None, "solver__method": "direct"}
    expected = run("strip", tmp_path / "whole", optimizer__max_solves=8, **silent)
    run("strip", tmp_path / "cut", optimizer__max_solves=4, **silent)

    @dataclass(frozen=True)
    class Cautious(mma.MMA):
        move: float = 0.01

    monkeypatch.setitem(study_settings.OPTIMIZERS, "mma", Cautious)
    monkeypatch.setattr(Topology, "dependent_defaults", lambda _: {"penalty": [5.0, 5.0]})
    found, anew = (run("strip", tmp_path / name, True, optimizer__max_solves=8, **silent) for name in ("cut", "anew"))
    assert [row.objective for row in found.history] == [row.objective for row in expected.history]
    assert anew.summary["objective"] > 2 * expected.summary["objective"]


def test_state_is_rebuilt_under_its_new_names(monkeypatch):
    monkeypatch.setitem(migration.OLD_CLASSES, "Point", "Iterate")
    monkeypatch.setattr(migration, "OLD_FIELDS", {("Iterate", "place"): "x", ("Iterate", "gone"): None})
    stored = {"items": {"x": [{"class": "Point", "fields": {"place": {"array": 0}, "gone": 1}}]}}
    assert serialization.rebuild(migration.renamed(stored), [np.ones(2)])["x"][0].x.tolist() == [1, 1]


@pytest.mark.parametrize(("finer", "verdict"), [(96.8, "unchecked"), (101.0, "failed")])
def test_an_old_verification_can_only_fail_a_part(copy, finer, verdict):
    path = copy("format-3-grown") / "verify.json"
    content = json.loads(path.read_text())
    content["limits"][0]["finer"] = finer
    path.write_text(json.dumps(content))
    found = verification.load(path.parent)
    assert (found["verdict"], found["limits_met"]) == (verdict, verdict != "failed") and found["growth_steps"] == 1


@pytest.mark.slow
def test_an_old_sheet_resumes_and_is_verified_with_all_its_modes(tmp_path):
    sheet = {"problem__objective": "frequency", "problem__material": {"density": 1.0, "thickness": 0.05}}
    sheet |= {"problem__loads": [], "problem__volume_fraction": 0.9}
    run("strip", tmp_path, problem__held_in_plane=True, optimizer__max_solves=2, **sheet)
    rewrite_checkpoint(tmp_path, as_first_released)
    believed = run("strip", tmp_path, True, optimizer__max_solves=3, **sheet).summary["metrics"]["frequency"]
    found = verified(tmp_path)
    assert found["frequency"] < 0.1 * believed and found["verdict"] == "failed"


def test_an_old_run_resumes_after_it_is_verified(copy):
    folder = copy("format-3-grey")
    verified(folder)
    assert run(STORED / "format-3-grey.toml", folder, True, optimizer__max_solves=7).summary["solves"] == 7


def test_an_old_run_with_a_warning_has_not_passed(copy):
    path = copy("format-3-grey") / "summary.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"warnings": ["The design falls apart."]}))
    assert lgf_fem.load(path.parent).summary["verdict"] == "unchecked"


def test_a_stored_shape_gives_its_part_again_and_goes_on(copy, monkeypatch):
    """Its variables stand for a slightly different shape today, so left to itself the stage would begin again."""
    monkeypatch.setattr("lgf_fem.study.run.shaping._fits", lambda *_: True)
    folder = copy("format-5-shaped")
    stored = json.loads((folder / "verify.json").read_text())
    assert verified(folder)["volume"] == pytest.approx(stored["volume"], rel=1e-3)
    history = (folder / "shape-history.csv").read_text().splitlines()
    lgf_fem.run(folder / "resolved.toml", folder, overrides={"shape.max_solves": 5}, resume=True, progress=False)
    rows = (folder / "shape-history.csv").read_text().splitlines()
    assert [row.rpartition(",")[0] for row in rows[: len(history)]] == history
    assert (stored["shape_solves"], verification.load(folder)["shape_solves"]) == (3, 5)
