"""The shape stage within a run: its parts against closed forms, its files, and going on after a stop."""

import json
import shutil
from functools import partial

import numpy as np
import pytest
import pyvista

import lgf_fem
from benchmarks.verify import write_study
from lgf_fem.cli import commands
from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.geometry.body_fitted import remeshing
from lgf_fem.problems.shape import start, warp
from lgf_fem.results.destination import Destination
from lgf_fem.runtime.child import KernelFailure
from lgf_fem.study.config.reading import read_study
from lgf_fem.study.part import verify
from lgf_fem.study.part.design import Design
from lgf_fem.study.run.callback import Callback
from lgf_fem.study.run.pipeline import make_first_part, run_pipeline
from tests.study.part.test_verify import verified
from tests.support import ALONE, lgf

# A force of 40 needs a width of 0.4.
TIE = {
    "objective": "mass",
    "volume_fraction": 0.5,
    "material": {"young": 1e5, "poisson": 0.0},
    "supports": [{"where": {"x": 0.0, "y": [0.6, 1.4]}}],
    "loads": [{"where": {"x": 4.0, "y": [0.75, 1.25]}, "force": [40.0, 0.0]}],
    "solid": {"y": [0.87, 1.13]},
    "constraints": [{"max_stress": 100.0}],
}
SHEET = {"box": [4.0, 2.0], "cells": [32, 16]}
BEAM = {
    "volume_fraction": 0.5,
    "material": {"young": 1e5},
    "held_in_plane": True,
    "supports": [{"where": {"x": 0.0}}],
    "loads": [{"where": {"x": 4.0, "y": [0.8, 1.2]}, "force": [0.0, -1.0]}],
}


def made(folder, problem, mesh=SHEET, **overrides):
    folder.mkdir(exist_ok=True)
    study = write_study(folder / "study.toml", mesh, solves=200, **problem)
    lgf_fem.run(study, folder / "run", overrides=overrides, verify=True, progress=False)
    return json.loads((folder / "run" / "verify.json").read_text())


@pytest.fixture(scope="module")
def shaped(tmp_path_factory):
    made(folder := tmp_path_factory.mktemp("tie"), TIE)
    return folder


@pytest.fixture
def tie(shaped, tmp_path):
    return shutil.copytree(shaped, tmp_path / "tie") / "run"


def test_a_tie_is_its_force_over_the_limit_on_any_mesh_and_in_its_export(tie, tmp_path):
    found = json.loads((tie / "verify.json").read_text())
    assert found["verdict"] == "passed" and 1 < found["volume"] / 1.6 < 1.1
    assert found["compliance"] == pytest.approx(found["optimizer"]["compliance"], rel=0.003)
    assert found["shape_solves"] == len((tie / "shape-history.csv").read_text().splitlines()) - 1
    other = verified(tie, output=tmp_path / "other", cell_size=0.03)
    assert other["limits"][0]["worst"] == pytest.approx(found["limits"][0]["worst"], rel=0.03)
    commands.export(tie, tmp_path / "tie.stl")
    for file in (tmp_path / "tie.stl", tie / "part.stl"):
        assert pyvista.read(file).is_manifold and pyvista.read(file).volume == pytest.approx(found["volume"], rel=1e-3)


def test_a_part_is_never_taken_from_the_layout_for_want_of_its_shape(tie):
    (tie / "shape.npz").write_bytes((tie / "shape.npz").read_bytes()[:500])
    with pytest.raises(InputError, match=r"shape\.npz: the file is damaged"):
        verified(tie)
    (tie / "shape.npz").unlink()
    with pytest.raises(InputError, match="is gone or replaced"):
        Design(tie).solid_mesh()
    np.savez(tie / "shape.npz", mine=[1.0])
    with pytest.raises(InputError, match="not one that lgf wrote"):
        lgf_fem.run(tie.parent / "study.toml", tie, resume=True, progress=False)
    assert list(np.load(tie / "shape.npz")) == ["mine"]


def test_the_shape_is_set_aside_with_its_part_when_the_layout_goes_on(tie):
    before, longer = (tie / "shape.npz").read_bytes(), {"optimizer.max_solves": 203, "optimizer.tolerance": 0.0}
    lgf_fem.run(tie.parent / "study.toml", tie, overrides=longer, resume=True, verify=False, progress=False)
    assert not list(tie.glob("shape*")) and (tie / "earlier-part" / "shape.npz").read_bytes() == before


def give_up(*_):
    raise KernelFailure("Mmg gave up.")


def test_a_shape_that_cannot_be_meshed_leaves_an_earlier_one_or_else_the_layouts_cut(tie, monkeypatch):
    monkeypatch.setattr(remeshing, "shaped_part", give_up)
    before, resume = (tie / "part.stl").read_bytes(), partial(lgf_fem.run, resume=True, progress=False)
    with pytest.raises(SolveError, match="its earlier part stays"):
        resume(tie.parent / "study.toml", tie)
    assert (tie / "part.stl").read_bytes() == before
    for name in ("shape.npz", "verify.json"):
        (tie / name).unlink()
    with pytest.warns(RuntimeWarning):
        resume(tie.parent / "study.toml", tie)
    found = json.loads((tie / "verify.json").read_text())
    assert not found["shape_solves"] and any("Mmg gave up" in text for text in found["warnings"])


@pytest.mark.parametrize("cause", ["damage", "other variables", "another first shape"])
def test_a_shape_begins_again_if_its_checkpoint_is_of_no_use(tie, monkeypatch, cause):
    if cause == "damage":
        for path in tie.glob("shape-checkpoint*"):
            path.write_bytes(path.read_bytes()[:300])
    elif cause == "other variables":
        monkeypatch.setitem(warp.WARPING.width, 2, 7.0)
    else:
        monkeypatch.setattr(start, "LEVEL", 0.05)
    study = read_study(tie.parent / "study.toml", [("shape.max_solves", 2)])
    run_pipeline(study, tie.parent / "study.toml", Destination(tie, resume=True), ALONE, Callback(), verify=None)
    assert json.loads((tie / "verify.json").read_text())["shape_solves"] == 2


def test_verifying_a_run_without_a_part_shapes_it_once(tmp_path):
    study, folder = write_study(tmp_path / "a.toml", SHEET, solves=200, **BEAM), tmp_path / "run"
    lgf_fem.run(study, folder, overrides={"shape.max_solves": 3}, progress=False)
    assert make_first_part(folder, False, ALONE, Callback()) and not make_first_part(folder, False, ALONE, Callback())
    assert json.loads((folder / "verify.json").read_text())["shape_solves"] == 3


@pytest.mark.slow
def test_a_bridge_under_its_own_weight_keeps_its_volume(tmp_path):
    problem = BEAM | {"material": {"young": 1e5, "density": 1.0}, "loads": [{"acceleration": [0.0, -1.0]}]}
    problem |= {"supports": [{"where": {"x": x, "y": [0.0, 0.4]}} for x in (0.0, 4.0)], "volume_fraction": 0.3}
    assert made(tmp_path, problem)["volume"] == pytest.approx(0.3 * 8, rel=0.02)


@pytest.mark.slow
def test_the_roofs_of_a_printed_shape_are_steep(tmp_path):
    problem = BEAM | {"loads": [{"where": {"x": 4.0, "y": [0.0, 0.32]}, "force": [0.0, -1.0]}], "volume_fraction": 0.4}
    found = made(tmp_path, problem | {"manufacturing": {"overhang": "+y"}}, SHEET | {"cells": [48, 24]})
    facets = pyvista.read(tmp_path / "run" / "part.stl").compute_cell_sizes()
    areas, upward = facets["Area"], facets.cell_normals[:, 1]
    is_flat_roof = (upward < -np.cos(np.radians(30))) & (facets.cell_centers().points[:, 1] > 0.01)
    # What is left are the tips of its arches.
    assert found["verdict"] == "passed" and areas[is_flat_roof].sum() < 0.1 * areas[upward < -0.5].sum()


class StopInShape(Callback):
    solves = None

    def begin_shape(self, *_):
        self.solves = 7

    def solved(self, record):
        self.stop = record.solve == self.solves


@pytest.mark.slow
def test_a_stopped_shape_goes_on_as_if_it_had_not_stopped(tie, tmp_path):
    path, folder = tie.parent / "study.toml", tmp_path / "cut"
    stopped = run_pipeline(read_study(path), path, Destination(folder), ALONE, StopInShape(), verify=None)
    assert (stopped.summary["status"], stopped.summary["verdict"]) == ("stopped", "unchecked")
    assert not (folder / "part.stl").exists()
    assert lgf_fem.run(path, folder, resume=True, progress=False).summary["verdict"] == "passed"
    assert np.array_equal(*(np.load(one / "shape.npz")["coefficients"] for one in (tie, folder)))


@pytest.mark.slow
def test_the_shape_allows_for_what_only_its_verification_finds(tmp_path, monkeypatch):
    """Verification is made to see a tenth more stress, by a higher load."""
    plain = verify._Subject.__init__

    def loaded_more(self, *arguments):
        plain(self, *arguments)
        self.settings.loads[0] = self.settings.loads[0].model_copy(update={"force": [44.0, 0.0]})

    monkeypatch.setattr(verify._Subject, "__init__", loaded_more)
    found = made(tmp_path, TIE)
    assert found["limits_met"] and 1.1 < found["volume"] / 1.6 < 1.25


@pytest.mark.slow
def test_other_units_give_the_same_part(shaped, tmp_path):
    loads = [{"where": {"x": 0.004, "y": [0.00075, 0.00125]}, "force": [40.0, 0.0]}]
    metres = {"loads": loads, "constraints": [{"max_stress": 1e8}]}
    metres["supports"] = [{"where": {"x": 0.0, "y": [0.0006, 0.0014]}}]
    metres["solid"] = {"y": [0.00087, 0.00113]}
    metres["material"] = {"young": 1e11, "poisson": 0.0, "thickness": 0.001}
    found = made(tmp_path, TIE | metres, SHEET | {"box": [0.004, 0.002]})
    volume = json.loads((shaped / "run" / "verify.json").read_text())["volume"]
    assert 1e9 * found["volume"] == pytest.approx(volume, rel=0.01)


@pytest.mark.slow
def test_the_stiffest_shape_keeps_its_volume_and_rules_and_beats_its_layout(tmp_path):
    problem = BEAM | {
        "manufacturing": {"mirror": {"y": 1.0}, "fillet": 0.05},
    }
    found, cut = made(tmp_path / "a", problem), made(tmp_path / "b", problem, **{"shape.mode": "off"})
    assert found["verdict"] == "passed" and 0.98 < found["volume"] / (0.5 * 8) <= 1.001
    assert set(found["breaks"]) == {"mirror", "fillet"} and found["compliance"] < cut["compliance"]
    assert not cut["shape_solves"] and any("only the shape stage holds" in text for text in cut["failures"])


@pytest.mark.mpi_job
def test_on_two_ranks_the_part_meets_a_limit_that_its_layout_misjudges(tmp_path):
    """Linear triangles are too stiff in bending."""
    mesh, problem = (
        SHEET | {"simplices": True, "order": 1},
        BEAM | {"objective": "mass", "constraints": [{"max_compliance": 0.001}]},
    )
    done = lgf("run", write_study(tmp_path / "a.toml", mesh, solves=60, **problem), "-o", tmp_path / "run", "-n", 2)
    assert done.returncode == 0 and done.stdout.endswith("Verdict: passed.\n"), done.stdout + done.stderr
    limit = json.loads((tmp_path / "run" / "verify.json").read_text())["limits"][0]
    assert 0.97 * 0.001 < limit["worst"] <= 0.001


@pytest.mark.slow
def test_a_resumed_shape_mends_what_another_mesh_has_found(tie):
    before = json.loads((tie / "verify.json").read_text())
    before["limits"][0]["worst"] = 103.0
    (tie / "verify.json").write_text(json.dumps(before))
    assert lgf_fem.run(tie.parent / "study.toml", tie, resume=True, progress=False).summary["verdict"] == "passed"
    assert json.loads((tie / "verify.json").read_text())["volume"] > 1.03 * before["volume"]


@pytest.mark.slow
def test_the_shape_has_the_thickness_of_its_mesh_file_and_may_bear_only_its_weight(tmp_path):
    nodes = [f"{1 + i + 17 * j}, {i / 4}, {j / 4}" for j in range(9) for i in range(17)]
    corners = [1 + i + 17 * j for j in range(8) for i in range(16)]
    cells = [f"{k}, {k}, {k + 1}, {k + 18}, {k + 17}" for k in corners]
    lines = ["*NODE", *nodes, "*ELEMENT, TYPE=CPS4, ELSET=ALL", *cells, "*SOLID SECTION, ELSET=ALL, MATERIAL=A", "5."]
    (tmp_path / "sheet.inp").write_text("\n".join(lines))
    problem = BEAM | {"material": {"young": 1e5, "density": 1.0}, "loads": [{"acceleration": [0.0, -1.0]}]}
    found = made(tmp_path, problem | {"solid": {"x": [3.5, 4.0]}}, {"file": "sheet.inp"}, **{"shape.max_solves": 4})
    assert found["shape_solves"] == 4 and found["volume"] == pytest.approx(found["optimizer"]["volume"], rel=0.01)
    assert found["design_space_volume"] == pytest.approx(40)
