"""The verdict on a part, what `run` and `export` make of it, and that a verified part is never lost."""

import errno
import json
import shutil
import zipfile
from contextlib import suppress

import numpy as np
import pytest
import pyvista

import lgf_fem
from benchmarks.shapes import drawing
from benchmarks.verify import write_study
from lgf_fem.cli import commands
from lgf_fem.core.errors import InputError
from lgf_fem.geometry.body_fitted.level_set import Density, LevelSet
from lgf_fem.geometry.serial_mesh import box
from lgf_fem.io.writers import stl
from lgf_fem.solid import finer
from lgf_fem.study.commands import export
from lgf_fem.study.part.design import Design
from tests.study.part.test_verify import run, verified
from tests.support import ROOT, WORLD, summary

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:tests")

# A tie 0.4 wide that the design cannot thin. Its stress is 100, and its end moves by 0.004.
TIE = {
    "objective": "mass",
    "material": {"young": 1e5, "poisson": 0.0},
    "supports": [{"where": {"x": 0.0}}],
    "loads": [{"where": {"x": 4.0, "y": [0.3, 0.7]}, "force": [40.0, 0.0]}],
    "solid": {"y": [0.3, 0.7]},
    "constraints": [{"max_stress": 150.0}],
}
SHEET = {"box": [4.0, 1.0], "cells": [40, 10]}
BEAM = {"mesh__cells": [48, 16], "problem__filter_radius": None, "optimizer": {}}
BEAM |= {f"problem__{key}": None for key in ("projection", "penalty", "continuation")}
BEAM |= {"problem__volume_fraction": 0.3, "problem__material": {"young": 1e6}}


def exit_code(command, *arguments, **options):
    try:
        command(*arguments, **options)
    except SystemExit as stop:
        return stop.code
    return 0


def held(folder):
    return {name: (folder / name).read_bytes() for name in ("part.stl", "verify.json", "verify.vtu")}


@pytest.fixture(scope="module")
def passed_tie(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tie")
    study = write_study(folder / "tie.toml", SHEET, solves=30, **TIE)
    study.write_text(study.read_text() + '[shape]\nmode = "off"\n')
    assert lgf_fem.run(study, folder / "run", progress=False).summary["verdict"] == "passed"
    return folder


@pytest.fixture
def tie(passed_tie, tmp_path):
    return shutil.copytree(passed_tie, tmp_path / "tie") / "run"


def test_a_study_with_limits_is_verified_by_default(tie):
    limit = json.loads((tie / "verify.json").read_text())["limits"][0]
    assert 95 < limit["finer"] <= limit["worst"] < 150 and (tie / "part.stl").exists()


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "verdict"), [(100.01, "passed"), (99.9, "failed")])
def test_a_limit_has_nothing_to_spare(tmp_path, limit, verdict):
    problem = TIE | {"loads": [{"where": {"x": 4.0}, "force": [100.0, 0.0]}], "constraints": [{"max_stress": limit}]}
    found = verified(write_study(tmp_path / "a.toml", SHEET, **problem), output=tmp_path / "out")
    assert [found["limits"][0][key] for key in ("value", "finer")] == pytest.approx([100, 100], rel=1e-6)
    assert (found["verdict"], bool(found["failures"])) == (verdict, verdict == "failed")


@pytest.mark.slow
def test_the_mesh_is_refined_locally_until_the_peak_is_known(tmp_path, monkeypatch):
    """A hole in a strip under tension, whose peak is 3.036 times the mean stress at this width (Howland, 1930)."""
    monkeypatch.setitem(finer.MAX_REFINED_CELLS, 2, 20)
    with drawing(tmp_path / "a.brep") as occ:
        occ.cut([(2, occ.addRectangle(0, 0, 0, 30, 10))], [(2, occ.addDisk(0, 0, 0, 1, 1))])
    problem = {"symmetry": [{"x": 0.0}, {"y": 0.0}], "loads": [{"where": {"x": 30.0}, "traction": [1.0, 0.0]}]}
    problem |= {"held_in_plane": True, "held_on_symmetry": True, "constraints": [{"max_stress": 2.8}]}
    found = verified(
        write_study(tmp_path / "a.toml", {"file": "a.brep"}, **problem), output=tmp_path / "a", cell_size=5.0
    )
    assert found["limits"][0]["value"] < 2.6 and found["limits"][0]["finer"] == pytest.approx(3.036, rel=0.06)
    assert not found["limits_met"] and "on a finer mesh" in found["failures"][0]
    assert found["mesh"]["cells"] < found["mesh"]["finer_cells"] < 8 * found["mesh"]["cells"]


@pytest.mark.slow
def test_a_load_hides_no_stress_in_a_case_without_it(tmp_path):
    """The same hole, with a small force at its crown in another case."""
    with drawing(tmp_path / "a.brep") as occ:
        occ.cut([(2, occ.addRectangle(0, 0, 0, 30, 10))], [(2, occ.addDisk(0, 0, 0, 1, 1))])
    loads = [{"case": "pull", "where": {"x": 30.0}, "traction": [1.0, 0.0]}]
    loads += [{"case": "poke", "where": {"x": 0.0, "y": 1.0}, "force": [0.0, 1e-3]}]
    problem = {"symmetry": [{"x": 0.0}, {"y": 0.0}], "loads": loads, "constraints": [{"max_stress": 2.8}]}
    problem |= {"held_in_plane": True, "held_on_symmetry": True}
    found = verified(write_study(tmp_path / "a.toml", {"file": "a.brep"}, **problem), output=tmp_path / "a")
    assert found["limits"][0]["worst"] == pytest.approx(3.036, rel=0.05) and found["verdict"] == "failed"


@pytest.mark.slow
def test_every_mesh_that_was_tried_still_counts(tie):
    first = json.loads((tie / "verify.json").read_text())
    again = verified(tie)["limits"][0]
    assert (again["finer"], again["worst"]) == (first["limits"][0]["finer"], first["limits"][0]["worst"])
    first["limits"][0]["worst"] = 160.0
    (tie / "verify.json").write_text(json.dumps(first))
    found = verified(tie, cell_size=0.08)
    assert "tried earlier" in found["failures"][0] and summary(tie)["failures"] == found["failures"]


@pytest.mark.slow
@pytest.mark.parallel
def test_stress_under_a_point_load_is_judged_at_a_distance_that_no_mesh_changes(shared_path):
    """Flamant's stress under a force on a half plane is 2 F / (pi r)."""
    loads, supports = [{"where": {"x": 5.0, "y": 10.0}, "force": [0.0, -1.0]}], [{"where": {"y": 0.0}}]
    problem = {"supports": supports, "loads": loads, "constraints": [{"max_stress": 2.0}], "held_in_plane": True}
    path = WORLD.on_root(lambda: write_study(shared_path / "a.toml", {"box": [10.0, 10.0], "cells": [4, 4]}, **problem))
    coarse, fine = (verified(path, WORLD, output=shared_path / str(size), cell_size=size) for size in (0.3, 0.2))
    for found in (coarse, fine):
        assert found["singular_distance"] == 0.4 and found["verdict"] == "passed"
        assert found["limits"][0]["finer"] == pytest.approx(2 / (np.pi * 0.4), rel=0.08)
        assert [place["key"] for place in found["singular_places"]] == ["problem.supports[0]", "problem.loads[0]"]
    assert fine["max_stress"] > 1.2 * coarse["max_stress"] > 2.0
    at_the_load = [("problem.constraints.0.where", {"center": [5.0, 10.0], "radius": 0.2})]
    assert (
        "no value" in verified(path, WORLD, output=shared_path / "c", cell_size=1.0, changes=at_the_load)["failures"][0]
    )


def test_a_part_in_pieces_or_without_its_load_has_failed(tmp_path):
    loads = [{"where": {"y": 1.0, "x": span}, "force": [0.0, 1.0]} for span in ([0.0, 0.5], [3.5, 4.0])]
    problem = {"supports": [{"where": {"y": 0.0}}], "loads": loads, "void": {"x": [1.5, 2.5]}}
    folder = run(write_study(tmp_path / "a.toml", SHEET, solves=45, **problem), tmp_path / "run")
    assert "2 separate pieces" in verified(folder)["failures"][0]
    elsewhere = [("problem.loads.0.where", {"y": 1.0, "x": [1.9, 2.1]})]
    found = verified(folder, output=tmp_path / "b", changes=elsewhere)
    assert found["verdict"] == "failed" and "no material here" in found["failures"][0]


def test_a_missed_rule_fails_the_part(tie):
    content = summary(tie)
    content["metrics"]["breaks_draw"] = 0.02
    (tie / "summary.json").write_text(json.dumps(content))
    assert "manufacturing.draw: 2.0%" in verified(tie)["failures"][0]


@pytest.mark.slow
def test_export_verifies_what_has_not_passed(tie, tmp_path):
    study = tie.parent / "tie.toml"
    assert exit_code(commands.export, tie, tmp_path / "a.stl") == 0
    folder = lgf_fem.run(study, tmp_path / "b", verify=False, progress=False).folder
    assert summary(folder)["verdict"] == "unchecked" and exit_code(commands.export, folder, tmp_path / "b.stl") == 0
    assert summary(folder)["verdict"] == "passed"
    assert pyvista.read(tmp_path / "b.stl").volume == pytest.approx(pyvista.read(folder / "part.stl").volume)
    before = held(folder)
    # Cut at so high a density, the tie is too thin.
    (folder / "resolved.toml").write_text((folder / "resolved.toml").read_text().replace("150.0", "120.0"))
    assert exit_code(commands.export, folder, tmp_path / "c.3mf", level=0.95) == 3 and held(folder) == before


@pytest.mark.slow
def test_export_spares_the_studys_own_file_and_gives_a_brep_no_unit(tmp_path):
    with drawing(tmp_path / "a.brep") as occ:
        occ.addBox(0, 0, 0, 0.02, 0.008, 0.008)
    problem = {"supports": [{"where": {"x": 0.0}}], "loads": [{"where": {"x": 20.0}, "force": [1.0, 0.0, 0.0]}]}
    mesh = {"file": "a.brep", "scale": 1e3, "voxel_size": 2.0}
    design = Design(
        run(write_study(tmp_path / "a.toml", mesh, 2, **problem | {"volume_fraction": 0.9}), tmp_path / "a")
    )
    notes = export.export_surface(design, tmp_path / "a.3mf", None, 20, True)
    assert "has none" in " ".join(note.text for note in notes)
    assert b'unit="millimeter"' in zipfile.ZipFile(tmp_path / "a.3mf").read("3D/3dmodel.model")
    (tmp_path / "link.stl").hardlink_to(tmp_path / "a.brep")
    with pytest.raises(InputError, match="the study reads this file"):
        export.require_no_input(design, tmp_path / "link.stl")


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["resume", "force"])
def test_a_verified_part_stays_until_a_new_one_passes(tie, flag):
    before, study, options = held(tie), tie.parent / "tie.toml", {"progress": False, flag: True}
    longer = {"optimizer.max_solves": 33, "optimizer.tolerance": 0.0}
    assert lgf_fem.run(study, tie, overrides=longer, verify=False, **options).summary["verdict"] == "unchecked"
    assert held(tie / "earlier-part") == before and not (tie / "part.stl").exists()
    assert verified(tie)["verdict"] == "passed" and not (tie / "earlier-part").exists()
    assert lgf_fem.run(study, tie, overrides=longer, verify=False, resume=True).summary["verdict"] == "passed"


@pytest.mark.slow
def test_the_part_of_an_unfinished_run_does_not_displace_a_finished_one(tie):
    before = held(tie)
    study = write_study(tie.parent / "short.toml", SHEET, solves=3, **TIE)
    assert lgf_fem.run(study, tie, progress=False, force=True).summary["verdict"] == "passed"
    assert held(tie / "earlier-part") == before


@pytest.mark.slow
def test_a_full_disk_loses_no_verification(tie, monkeypatch):
    def fail(surface, path):
        raise OSError(errno.ENOSPC, "No space left on device", str(path))

    before, names = held(tie), sorted(tie.iterdir())
    monkeypatch.setattr(stl, "write", fail)
    with pytest.raises(OSError, match=r"part\.stl"):
        verified(tie, cell_size=0.2)
    assert held(tie) == before and sorted(tie.iterdir()) == names


def test_a_part_that_an_earlier_release_grew_is_verified_anew_for_its_export(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "results" / "format-3-grown", tmp_path / "run")
    stored = json.loads((folder / "verify.json").read_text())
    with suppress(SystemExit):
        commands.export(folder, tmp_path / "a.stl")
    found = json.loads((folder / "verify.json").read_text())
    assert (found["format"], found["growth_steps"]) == (2, 1) and summary(folder)["verdict"] == found["verdict"]
    assert pyvista.read(tmp_path / "a.stl").volume == pytest.approx(stored["volume"], rel=0.01)
    assert found["compliance"] == pytest.approx(stored["compliance"], rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("held_at", [0.0, 3.0])
def test_a_default_design_is_crisp_and_its_part_keeps_members_of_one_cell(tmp_path, held_at):
    loads = [{"where": {"x": 3.0 - held_at, "y": [0.37, 0.63]}, "force": [0.0, -1.0]}]
    changes = BEAM | {"problem__supports": [{"where": {"x": held_at}}], "problem__loads": loads}
    folder = run("strip", tmp_path, **changes | {"problem__volume_fraction": 0.35})
    found = verified(folder)
    assert summary(folder)["metrics"]["greyness"] < 0.04 and found["verdict"] == "passed"
    assert found["compliance"] == pytest.approx(found["optimizer"]["compliance"], rel=0.08)


@pytest.mark.parametrize("density", [1.0, 0.4])
@pytest.mark.parametrize("slant", [1, -1])
@pytest.mark.parametrize("turn", [0.0, 0.6])
def test_a_chain_of_cells_that_share_corners_stays_whole(slant, turn, density):
    chain = np.diag([1, 1, 1, 1, 1, density, density, 1, 1, 1, 1, 1])[::slant].ravel()
    squares, rotation = (
        box([12.0, 12.0], [12, 12], False),
        [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]],
    )
    found = Density.of_cells((squares.points @ rotation)[squares.cells], chain, np.ones(144), is_projected=True)
    along = np.linspace(1.5, 10.5, 50)
    depths = LevelSet(found, 0.5, 20)(np.c_[along, along[::slant]] @ rotation)
    assert depths.min() > 0.25 and depths.max() < 0.55


def test_a_design_that_falls_apart_has_failed(tmp_path):
    found = summary(run("strip", tmp_path, problem__volume_fraction=0.15))
    assert found["verdict"] == "failed" and "falls apart" in found["failures"][0]


@pytest.mark.parametrize("changes", [{}, {"flow__mode": "off"}, {"problem__objective": "worst_case"}])
def test_a_short_run_that_is_resumed_ends_as_one_that_never_stopped(tmp_path, changes):
    changes = BEAM | changes | {"mesh__cells": [36, 12], "problem__volume_fraction": 0.5}
    whole = summary(run("strip", tmp_path / "whole", **changes, optimizer__max_solves=100))
    for solves in (5, 9):
        short = summary(run("strip", tmp_path / "cut", resume=True, **changes, optimizer__max_solves=solves))
        assert short["verdict"] != "passed" and short["solves"] == solves
    found = summary(run("strip", tmp_path / "cut", resume=True, **changes, optimizer__max_solves=109))
    assert found["objective"] == pytest.approx(whole["objective"], rel=0.02) and found["verdict"] == "passed"
    assert any("starts again after solve 9" in note for note in found["notes"])


def test_a_member_that_ends_on_one_grey_cell_reaches_its_support():
    density, squares = np.zeros((12, 12)), box([12.0, 12.0], [12, 12], False)
    density[:11, 4:7], density[11, 5] = 1.0, 0.45
    found = Density.of_cells(squares.points[squares.cells], density.ravel(), np.ones(144), is_projected=True)
    top, contact = np.array([[[12.0, 12.0], [0.0, 12.0]]]), np.array([[5.5, 12.0]])
    assert LevelSet(found, 0.5, 20)(contact) < 0 < LevelSet(found.rooted([top]), 0.5, 20)(contact) - 0.2


@pytest.mark.slow
def test_regions_that_are_smaller_than_the_cells_are_measured_or_fail(tmp_path):
    limits = [{"max_volume_fraction": 0.95, "where": {"x": [0.5, 0.73], "y": [0.1, 0.47]}}]
    limits += [{"max_stress": 1.0, "where": {"x": [0.51, 0.52], "y": [0.97, 0.98]}}]
    path = write_study(tmp_path / "a.toml", SHEET, **TIE | {"constraints": limits})
    found = verified(path, output=tmp_path / "out", cell_size=0.5)
    assert found["limits"][0]["value"] == pytest.approx(1) and not found["limits"][0]["met"]
    assert any("holds so little of the part" in text for text in found["failures"])


@pytest.mark.slow
def test_another_mesh_clears_no_failure_and_passes_no_run(tie, tmp_path):
    content = json.loads((tie / "verify.json").read_text())
    (tie / "verify.json").write_text(json.dumps(content | {"failures": ["The part buckles."]}))
    for size in (0.2, 0.2, None):
        assert verified(tie, cell_size=size)["failures"][0].startswith("The part buckles. A mesh that was tried")
    folder = lgf_fem.run(tie.parent / "tie.toml", tmp_path / "b", verify=False, progress=False).folder
    assert verified(folder, cell_size=0.2)["verdict"] == "passed" and summary(folder)["verdict"] == "unchecked"


GREY_AND_COARSE = {"projection": False, "volume_fraction": 0.4, "cells": (30, 10)}
GREY_AND_COARSE["loads"] = [{"where": {"x": 120.0, "y": [16.0, 24.0]}, "force": [0.0, -1000.0]}]


def coarse_beam(folder, held=None, cells=(60, 20), **problem):
    beam = {"volume_fraction": 0.35, "held_in_plane": True, "material": {"young": 7e4, "thickness": 5.0}}
    beam["supports"] = [{"where": {"x": 0.0} | (held or {})}]
    beam["loads"] = [{"where": {"x": 120.0, "y": [16.3, 23.1]}, "force": [0.0, -1000.0]}]
    study = write_study(folder / "beam.toml", {"box": [120.0, 40.0], "cells": list(cells)}, **beam | problem)
    study.write_text(study.read_text() + '[shape]\nmode = "off"\n')
    return lgf_fem.run(study, folder / "run", progress=False, force=True)


@pytest.mark.slow
def test_a_support_that_its_nodes_do_not_stand_for_has_the_part_verified(tmp_path):
    """The nodes span 12 of 15.8, so the optimizer's beam is far softer than the part."""
    (failure,) = coarse_beam(tmp_path, {"y": [12.1, 27.9]}).summary["failures"]
    assert "below the optimizer's" in failure and "its nodes span 12 along y, and its region 15.8" in failure
    disc = coarse_beam(tmp_path, supports=[{"where": {"center": [20.0, 20.0], "radius": 3.9}}])
    assert (disc.folder / "verify.json").exists()
    for held in ({"y": [11.9, 28.5]}, {"x": [-1.0, 0.1]}, {"y": [-100.0, 100.0]}):
        assert not (coarse_beam(tmp_path, held).folder / "verify.json").exists()


def test_a_limit_that_does_not_bind_leaves_the_design_whole(tmp_path):
    done = coarse_beam(tmp_path, constraints=[{"max_compliance": 900.0}])
    assert done.summary["verdict"] == "passed" and done.summary["objective"] < 800


@pytest.mark.slow
@pytest.mark.parametrize(("problem", "level"), [({}, 0.95), (GREY_AND_COARSE, None)])
def test_export_verifies_a_part_that_may_be_weaker_than_its_design(tmp_path, problem, level):
    done = coarse_beam(tmp_path, **problem)
    assert done.summary["verdict"] == "passed"
    assert exit_code(commands.export, done.folder, tmp_path / "part.stl", level=level) == 3


@pytest.mark.slow
def test_a_few_more_solves_do_not_clear_a_part_that_has_failed(tmp_path):
    done = coarse_beam(tmp_path, held_in_plane=False, material={"young": 7e4, "thickness": 0.5})
    assert done.summary["verdict"] == "passed" and verified(done.folder)["buckling_factor"] < 1
    longer = {"optimizer.max_solves": done.summary["solves"] + 2, "optimizer.tolerance": 0.0}
    resumed = lgf_fem.run(tmp_path / "beam.toml", done.folder, overrides=longer, resume=True, progress=False)
    assert resumed.summary["solves"] > done.summary["solves"] and "buckl" in resumed.summary["failures"][0]
