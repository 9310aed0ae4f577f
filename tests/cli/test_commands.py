import csv
import shutil
import sys

import numpy as np
import pytest
import pyvista

import lgf_fem
from lgf_fem.study.config.bundled import catalogue
from tests.support import BIN, ROOT, evaluate, finish, lgf, model, start, study, summary

STRIP, BLOCK = (ROOT / "tests" / "studies" / f"{name}.toml" for name in ("strip", "block"))


def refused(done, words, code=2):
    assert done.returncode == code, done.stdout + done.stderr
    assert done.stderr.count("Error:") == 1 and words in done.stderr and "Traceback" not in done.stderr


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run") / "<b>a & b"
    changes = [
        "output.pictures=true",
        "optimizer.max_solves=40",
        "mesh.cells=[16,8,8]",
        "problem.filter_radius=0.2",
    ]
    done = lgf("run", BLOCK, "-n", 2, "-o", folder, *(f"--set={change}" for change in changes))
    assert done.returncode == 0 and not done.stderr, done.stderr
    assert done.stdout.count("solve    1 ") == 1 and "\x1b" not in done.stdout
    return folder


@pytest.mark.slow
def test_the_results_folder(results):
    found, run = summary(results), lgf_fem.load(results)
    assert (found["format"], found["ranks"], found["solves"]) == (2, 2, len(run.history))
    assert found["objective"] == min(row.objective for row in run.history)
    assert 0 < found["seconds"]["flow"] + found["seconds"]["solve"] < found["seconds"]["total"]
    grid = pyvista.read(results / found["result"])
    assert grid.n_cells == 1024 and grid.volume == pytest.approx(2)
    assert grid["density"].mean() == pytest.approx(0.3) == found["metrics"]["volume_fraction"]
    edge = (grid.points[:, 0] == 2) & (grid.points[:, 2] == 0)
    work = np.trapezoid(grid["displacement"][edge] @ [0, 0.1, -1], grid.points[edge, 1])
    assert work == pytest.approx(found["objective"], rel=1e-3)
    series = pyvista.get_reader(results / "series.pvd")
    series.set_active_time_value(series.time_values[-1])
    assert np.sort(series.read()[0]["density"]) == pytest.approx(np.sort(grid["density"]), abs=1e-6)
    assert "mode_1" in pyvista.read(results / "modes.vtu").cell_data
    assert run.reduced.origin + run.reduced.coordinates[0] @ run.reduced.modes == pytest.approx(0.3)
    assert study(results / "resolved.toml").optimizer.kind == "mma"
    assert all((results / f"{name}.png").read_bytes().startswith(b"\x89PNG") for name in ("design", "convergence"))


@pytest.mark.mpi_job
def test_results_are_not_overwritten_without_force(results, tmp_path):
    shutil.copytree(results, tmp_path / "a")
    (tmp_path / "a" / "notes.txt").write_text("mine")
    refused(lgf("run", STRIP, "-o", tmp_path / "a", "-n", 2), "--force")
    refused(lgf("run", STRIP, "-o", tmp_path / "a", "--force", "--set", "problem.loads.0.force=[0,0]"), "zero")
    assert summary(tmp_path / "a") == summary(results)
    assert lgf("run", STRIP, "-o", tmp_path / "a", "--force").returncode == 0
    assert summary(tmp_path / "a")["solves"] == 30 and (tmp_path / "a" / "notes.txt").read_text() == "mine"


def test_report_is_self_contained_and_keeps_text_as_text(results):
    assert lgf("report", results).returncode == 0
    page = (results / "report.html").read_text()
    assert "&lt;b&gt;a &amp; b" in page and "<b>" not in page
    assert page.count("<img") == page.count('src="data:image/png') == 4 and "://" not in page.split("base64")[0]


@pytest.mark.slow
def test_export_is_watertight_and_keeps_the_volume(results, tmp_path):
    done = lgf("export", results, tmp_path / "a.stl")
    surface = pyvista.read(tmp_path / "a.stl")
    assert surface.n_open_edges == 0 and surface.is_manifold
    assert surface.volume == pytest.approx(0.6, rel=0.02) == float(done.stdout.split("volume ")[1].split(",")[0])
    refused(lgf("export", results, tmp_path / "a.stl"), "--force")


@pytest.mark.slow
def test_view_saves_an_animation_and_survives_without_graphics(results, tmp_path):
    from PIL import Image

    assert lgf("view", results, "-o", tmp_path / "a.gif").returncode == 0
    assert Image.open(tmp_path / "a.gif").n_frames > 5
    (tmp_path / "vtkmodules.py").write_text("import os\nos.abort()\n")
    done = lgf("view", results, "-o", tmp_path / "a.png", PYTHONPATH=str(tmp_path))
    assert done.returncode == 0 and "cannot render" in done.stdout and (tmp_path / "a.png").exists()


def test_a_finer_mesh_starts_from_an_earlier_result(results):
    built = model("block", mesh__cells=[24, 12, 12], problem__filter_radius=0.2, problem__start=str(results))
    assert evaluate(built, built.start).objective == pytest.approx(summary(results)["objective"], rel=0.4)


@pytest.mark.mpi_job
def test_new_check_and_simulate(tmp_path):
    assert all(name in lgf("new").stdout for name in ("cantilever", "paper-ritz-minibatch"))
    assert lgf("new", "wall", cwd=tmp_path).returncode == 0
    refused(lgf("new", "wall", cwd=tmp_path), "exists already")
    assert "rates 2.0" in lgf("check", "wall.toml", cwd=tmp_path).stdout
    refused(lgf("simulate", "wall.toml", cwd=tmp_path), "--force")
    done = lgf("simulate", "wall.toml", "--force", "--noise", 0.02, "-n", 2, cwd=tmp_path)
    built = model(tmp_path / "wall.toml")
    evaluate(built, np.log([8.0, 25.0, 2.0]))
    assert built.metrics()["residual_rms"] == pytest.approx(float(done.stdout.split()[-1].rstrip(".")), rel=0.05)


@pytest.mark.parametrize("name", catalogue())
def test_bundled_studies_are_valid_where_they_are_copied(name, tmp_path):
    from lgf_fem.study.config.bundled import copy

    settings = study(copy(name, tmp_path)[0])
    assert settings.mesh.box or (tmp_path / settings.mesh.file).exists()


def test_compare(tmp_path):
    done = lgf("compare", STRIP, "-o", tmp_path, "--set", "optimizer.max_solves=60", "--set", "optimizer.kind=oc")
    plain, flow = csv.DictReader((tmp_path / "compare.csv").read_text().splitlines())
    assert done.returncode == 0 and int(flow["solves_to_objective"]) < int(plain["solves_to_objective"])
    assert flow["work_without_forecasts"] == plain["work_to_objective"] and "is due to forecasts" in done.stdout


@pytest.mark.mpi_job
def test_a_sweep_survives_a_failed_case_and_resumes(tmp_path):
    command = ("sweep", STRIP, "-n", 2, "-o", tmp_path, "--over", "problem.volume_fraction=0.3,7,0.6")
    command += ("--over", "problem.loads.0.where.x=3,=9")

    def table(*more):
        assert (done := lgf(*command, *more)).returncode == 3, done.stderr
        return list(csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines()))

    rows = table()
    assert [row["status"] == "failed" for row in rows] == [False, True, True, True, False, True]
    assert float(rows[0]["objective"]) > float(rows[4]["objective"]) and (tmp_path / "sweep.png").exists()
    assert rows[1]["problem.loads.0.where.x"] == "'=9" and summary(tmp_path / "case-001")["ranks"] == 1
    assert table("--resume", "--set", "optimizer.max_solves=35")[0]["solves"] == "35"


@pytest.mark.mpi_job
def test_bad_input_ends_all_ranks_with_one_message(tmp_path):
    (tmp_path / "a.msh").write_bytes(b"\x00\x01 no mesh")
    command = (
        BIN / "mpirun",
        "-n",
        2,
        BIN / "lgf",
        "run",
        STRIP,
        "--set",
        f"mesh={{file='{tmp_path}/a.msh'}}",
    )
    refused(finish(start(*command, cwd=tmp_path)), "a.msh")
    assert not (tmp_path / "results").exists()


def test_a_foreign_launcher_is_refused(tmp_path):
    refused(lgf("run", STRIP, cwd=tmp_path, OMPI_COMM_WORLD_SIZE="2", OMPI_COMM_WORLD_RANK="0"), "lgf run -n 2")


def test_help_is_light_and_a_missing_dolfinx_is_named():
    hide = "import sys; sys.modules.update(dict.fromkeys(['dolfinx', 'torch', 'numpy']))"
    hide += "; from lgf_fem.cli import main; main()"
    assert "sweep" in finish(start(sys.executable, "-c", hide, "--help")).stdout
    refused(finish(start(sys.executable, "-c", hide, "run", STRIP)), "fenics")
