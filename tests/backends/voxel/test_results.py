"""What a run on voxels writes, on any number of ranks, and what is made of it."""

import shutil

import numpy as np
import pytest
import pyvista

import lgf_fem
from lgf_fem.core.errors import InputError
from lgf_fem.geometry.lattice import Lattice
from lgf_fem.geometry.voxel_surface import grid_surface
from lgf_fem.io.writers import stl
from lgf_fem.results.destination import Destination
from lgf_fem.study.commands.export import export_surface
from lgf_fem.study.part.design import Design
from lgf_fem.study.run.callback import Callback
from lgf_fem.study.run.optimization import run_study
from lgf_fem.view import pictures
from tests.backends.voxel.pairs import assert_alike, whole
from tests.support import ROOT, WORLD, model, mpirun, study

FIXTURE = ROOT / "tests" / "results" / "format-1-box"


def run(folder, name="block", resume=False, **changes):
    return run_study(study(name, **changes), ROOT, Destination(folder, resume), WORLD, Callback())


@pytest.mark.timeout(600)
@pytest.mark.mpi_job
def test_ranks_agree_and_share_the_memory(tmp_path):
    peaks = []
    for ranks in (1, 2, 8):
        done = mpirun(ranks, "-m", "tests.backends.voxel.on_ranks", tmp_path / str(ranks), timeout=280)
        assert done.returncode == 0, done.stderr
        peaks.append(float(done.stdout))
        first, this = (lgf_fem.load(tmp_path / str(count) / "run") for count in (1, ranks))
        assert this.summary["objective"] == pytest.approx(first.summary["objective"], rel=1e-6)
        assert np.array_equal(this.mesh.cells[0].data, first.mesh.cells[0].data)
        assert_alike(this.mesh.point_data["displacement"], first.mesh.point_data["displacement"], 1e-5)
        assert_alike(this.reduced.modes, first.reduced.modes, 1e-4)
        frame = pyvista.read(this.folder / "series" / "frame-000002.pvti")
        assert_alike(frame["density"], first.mesh.cell_data["density"][0], 1e-5)
    assert peaks == sorted(peaks, reverse=True) and peaks[1] < 0.65 * peaks[0] and peaks[2] < 0.3 * peaks[0]


@pytest.mark.parallel
@pytest.mark.parametrize("flow", [{"mode": "auto"}, {"mode": "scheduled", "history": 4, "interval": 6, "rank": 2}])
def test_the_result_is_that_of_the_assembled_path(shared_path, flow):
    changes = {"optimizer": {"kind": "oc", "max_solves": 12}, "flow": flow}
    ours, theirs = (run(shared_path / one, solver__method=one, **changes) for one in ("voxel", "direct"))
    for name in ("volume_fraction", "greyness", "compliance", "thresholded_volume_fraction"):
        assert ours.summary["metrics"][name] == pytest.approx(theirs.summary["metrics"][name], rel=1e-4)
    assert ours.summary["warnings"] == theirs.summary["warnings"]
    assert np.array_equal(ours.mesh.cells[0].data, theirs.mesh.cells[0].data)
    assert ours.mesh.points == pytest.approx(theirs.mesh.points)
    for mine, other in ((ours.mesh.cell_data, theirs.mesh.cell_data), (ours.mesh.point_data, theirs.mesh.point_data)):
        assert list(mine) == list(other)
        for name in mine:
            assert_alike(np.array(mine[name]), np.array(other[name]), 1e-5)


@pytest.mark.parallel
def test_a_box_of_format_1_resumes_on_voxels(shared_path):
    stored = lgf_fem.load(FIXTURE)
    WORLD.on_root(lambda: [shutil.copytree(FIXTURE, shared_path / one) for one in ("voxel", "direct")])
    ours, theirs = (
        run(shared_path / one, FIXTURE / "resolved.toml", True, optimizer__max_solves=20, solver__method=one)
        for one in ("voxel", "direct")
    )
    assert ours.history[:12] == stored.history and "voxels" in ours.summary
    assert stored.summary["objective"] > ours.summary["objective"] == pytest.approx(theirs.summary["objective"])
    series = pyvista.get_reader(ours.folder / "series.pvd")
    for solve in series.time_values:
        series.set_active_time_value(solve)
        assert series.read()[0].volume == pytest.approx(2)


@pytest.mark.parallel
def test_a_finer_grid_starts_from_the_nearest_cells(shared_path):
    design = run(shared_path, optimizer__max_solves=6).mesh.cell_data["design"][0].reshape(4, 5, 9)
    for method in ("voxel", "multigrid"):
        built = model("block", mesh__cells=[18, 5, 12], problem__start=str(shared_path), solver__method=method)
        assert_alike(whole(built.start, built.ids), design.repeat(3, 0).repeat(2, 2).ravel(), 0.02)


@pytest.mark.parametrize("seed", range(6))
def test_the_surface_of_any_density_is_closed_and_faces_outwards(seed):
    random = np.random.default_rng(seed)
    density = random.random((7, 6, 9)).astype(np.float32)
    density = np.round(density) if seed % 2 else density
    surface = grid_surface(density, Lattice((1.0, 2.0, 3.0), (0.5, 1.0, 2.0), (9, 6, 7)), 0.5)
    edges = np.stack([surface.triangles, np.roll(surface.triangles, 1, axis=1)], axis=-1).reshape(-1, 2)
    assert sorted(map(tuple, edges)) == sorted(map(tuple, edges[:, ::-1])) and surface.volume > 0
    assert len(np.unique(surface.points.astype(np.float32), axis=0)) == len(surface.points)
    assert np.all((surface.points >= [1, 2, 3]) & (surface.points <= [5.5, 8, 17]))


def test_a_solid_box_is_its_own_surface():
    assert grid_surface(
        np.ones((2, 3, 4), np.float32), Lattice.of_box([1, 2, 3], [4, 3, 2]), None
    ).volume == pytest.approx(6)


def test_export_mirrors_and_pictures_show_every_field(tmp_path, monkeypatch):
    changes = {"mesh__cells": [20, 10, 10], "problem__filter_radius": 0.15, "problem__symmetry": [{"y": 0.0}]}
    done = run(tmp_path / "a", optimizer__max_solves=25, **changes)
    stl.write(Design(done.folder).rough_surface(None, 20, mirror=True), tmp_path / "a.stl")
    surface = pyvista.read(tmp_path / "a.stl")
    assert surface.n_open_edges == 0 and surface.is_manifold and surface.volume == pytest.approx(1.2, rel=0.02)
    assert surface.bounds[2] == pytest.approx(-surface.bounds[3], abs=1e-3) and surface.bounds[3] > 0.9
    assert pictures.view(done, "displacement", tmp_path / "a.png") == []
    monkeypatch.setattr("sys.executable", "false")
    assert "flat views" in pictures.view(done, "von_mises", tmp_path / "b.png")[0]
    monkeypatch.undo()
    (tmp_path / "a" / "result.vtu").write_bytes((tmp_path / "a" / "result.vtu").read_bytes()[:-5000])
    with pytest.raises(InputError, match="missing or damaged"):
        export_surface(Design(done.folder), tmp_path / "b.stl", None, 0, True)
