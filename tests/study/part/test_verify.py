"""From a design to a part, and its verification: against NAFEMS, beam theory and CalculiX."""

import json
import re
import shutil
import subprocess
import zipfile
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import pyvista

from benchmarks import verify as cases
from benchmarks.shapes import drawing, link
from benchmarks.sweep import spare_communicators
from lgf_fem.backends.assembled.solver import garbage
from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.geometry.design_space.of_mesh import design_space_of_mesh
from lgf_fem.geometry.serial_mesh import box
from lgf_fem.geometry.simplices import boundary, enclosed, oriented, qualities
from lgf_fem.results.destination import Destination
from lgf_fem.solid import memory_estimate, statics
from lgf_fem.solid.singularities import inner_corners
from lgf_fem.study.commands.export import export_deck, export_surface
from lgf_fem.study.part.design import Design
from lgf_fem.study.part.verify import Request, verify
from lgf_fem.study.run.callback import Callback
from lgf_fem.study.run.optimization import run_study
from tests.support import ALONE, ROOT, WORLD, lgf, model, study

needs_calculix = pytest.mark.skipif(shutil.which("ccx") is None, reason="CalculiX is not installed")


def verified(source, ranks=ALONE, **options):
    return verify(Request(source, **options), ranks, lambda _: None)


def run(path, folder, *, resume=False, **changes):
    return run_study(study(path, **changes), folder, Destination(folder, resume), ALONE, Callback()).folder


def closed_surface(path):
    surface = pyvista.read(path)
    corners = surface.points[surface.regular_faces].astype(float)
    assert surface.is_manifold and np.mean(qualities(corners) < 0.3) < 0.01
    return surface, corners


def calculix(folder):
    """The work of each step's forces, the largest displacement, and the first frequency."""
    export_deck(Design(folder), folder / "deck.inp", None, 20, ALONE)
    # The buckling steps are slow, and have tests of their own.
    (folder / "deck.inp").write_text(deck := (folder / "deck.inp").read_text().partition("** This step takes")[0])
    subprocess.run(["ccx", "deck"], cwd=folder, check=True, capture_output=True, timeout=120)
    printed = (folder / "deck.dat").read_text()
    works, largest = [], 0.0
    tables = re.findall(r"(?:displacements|temperatures) .*NALL.*\n\n((?: +\d+ .*\n)+)", printed)
    for table, loads in zip(tables, re.findall(r"\*C(?:LOAD|FLUX), OP=NEW\n([^*]*)", deck), strict=False):
        moved = np.loadtxt(table.splitlines())[:, 1:]
        rows = [line.split(",") for line in loads.splitlines()]
        works.append(sum(float(value) * moved[int(node) - 1, (int(axis) - 1) % 10] for node, axis, value in rows))
        largest = max(largest, np.linalg.norm(moved, axis=1).max())
    frequency = re.search(r"E I G E N V A L U E   O U T P U T.*?\n +1 +\S+ +\S+ +(\S+)", printed, re.S)
    return works, largest, frequency and float(frequency[1])


@pytest.mark.slow
def test_nafems_le1(tmp_path):
    verified(cases.membrane(tmp_path), output=tmp_path / "out")
    assert cases.stress_yy(tmp_path / "out", [2000, 0, 0]) == pytest.approx(92.7, rel=0.02)
    surface, corners = closed_surface(tmp_path / "out" / "part.stl")
    assert (
        enclosed(corners) == pytest.approx(100 * np.pi * (3250 * 2750 - 2000 * 1000), rel=1e-3)
        and surface.bounds[0] == -3250
    )


@pytest.mark.slow
def test_nafems_le10(tmp_path):
    found = verified(cases.thick_plate(tmp_path), output=tmp_path / "out", cell_size=190.0)
    assert cases.stress_yy(tmp_path / "out", [2000, 0, 600]) == pytest.approx(-5.38, rel=0.02)
    assert found["max_stress_on"] == "a support" and found["max_stress_clear"] < found["max_stress"]


@pytest.mark.parametrize(
    "factored, iterated, free, expected",
    [(6, 2, 8, True), (9, 3, 16, True), (9, 3, 12, False), (6, 2, 6.5, False), (6, 6.2, 6.5, True)],
)
def test_the_matrix_is_factored_where_memory_allows(factored, iterated, free, expected):
    assert memory_estimate.should_factor(factored * 1e9, iterated * 1e9, free * 1e9) is expected


def test_only_the_design_spaces_own_corners_are_singular():
    """A square with a hole, whose cells have four sides of it."""
    grid = box([5.0, 5.0], [5, 5], True)
    cells = grid.cells[np.abs(grid.points[grid.cells].mean(axis=1) - 2.5).max(axis=1) > 0.5]
    cells, none = oriented(grid.points, cells), np.zeros(0, dtype=int)
    square = design_space_of_mesh(replace(grid, cells=cells))
    assert sorted(inner_corners(grid.points, boundary(cells), none, square)[:, 0].tolist()) == [
        [2, 2],
        [2, 3],
        [3, 2],
        [3, 3],
    ]
    angles, ring = np.linspace(0, -2 * np.pi, 24, endpoint=False), np.c_[np.arange(24), np.roll(np.arange(24), -1)]
    bore = 2.5 + 0.5**0.5 * np.c_[np.cos(angles), np.sin(angles)]
    round_hole = replace(square, points=bore, facets=ring, outer=np.ones(24, dtype=bool))
    assert not len(inner_corners(grid.points, boundary(cells), none, round_hole))


@pytest.mark.parallel
def test_a_solve_that_fails_frees_its_factors(shared_path, monkeypatch):
    monkeypatch.setattr(statics, "MAX_UNBALANCED_WORK", -1.0)
    mesh, supports = {"box": [4.0, 1.0], "cells": [8, 2]}, [{"where": {"x": 0.0}}]
    loads = [{"where": {"x": 4.0}, "force": [0.0, 1.0]}]
    path = WORLD.on_root(lambda: cases.write_study(shared_path / "a.toml", mesh, supports=supports, loads=loads))
    garbage.collect(WORLD)
    spare = spare_communicators()
    with pytest.raises(SolveError):
        verified(path, WORLD, output=shared_path / "out")
    garbage.collect(WORLD)
    assert spare_communicators() >= spare


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("direct_up_to", [1e12, 0])
def test_a_cantilevers_frequency_and_eulers_column(shared_path, monkeypatch, direct_up_to):
    monkeypatch.setattr(memory_estimate, "MAX_FACTORED_BYTES", direct_up_to)
    monkeypatch.setattr(memory_estimate, "MAX_FACTORED_SHARE", 0.0)
    loads = [
        {"case": "push", "where": {"x": 200.0}, "force": [-50.0, 0.0, 0.0]},
        {"case": "bend", "where": {"x": 200.0}, "force": [0.0, 1.0, 0.0]},
    ]
    limits = [{"case": "bend", "where": {"x": 200.0}, "direction": [0.0, 1.0, 0.0], "max_displacement": 0.05}]
    mesh, supports = {"box": [200.0, 8.0, 5.0], "cells": [30, 2, 1]}, [{"where": {"x": 0.0}}]
    path = WORLD.on_root(
        lambda: cases.write_study(shared_path / "a.toml", mesh, supports=supports, loads=loads, constraints=limits)
    )
    spare = spare_communicators()
    found = verified(path, WORLD, output=shared_path / "out")
    garbage.collect(WORLD)
    # A matrix that is left behind would hold some, and with them its factors.
    assert spare_communicators() >= spare
    weak, strong = 210e3 * 8 * 5**3 / 12, 210e3 * 5 * 8**3 / 12
    assert found["frequency"] == pytest.approx(
        1.8751**2 / (2 * np.pi * 200**2) * (weak / (7.85e-9 * 40)) ** 0.5, rel=0.01
    )
    assert found["buckling_factor"] == pytest.approx(np.pi**2 * weak / 400**2 / 50, rel=0.01)
    assert found["limits"][0]["value"] == pytest.approx(200**3 / (3 * strong), rel=0.01)
    assert [found["limits_met"], *(case["limits_met"] for case in found["cases"].values())] == [False, True, False]
    assert found["cases"]["bend"]["reaction"] == pytest.approx([0, -1, 0], abs=1e-4)
    assert found["cases"]["bend"]["reaction_moment"] == pytest.approx([2.5, 0, -200], abs=0.02)
    assert found["mass"] == pytest.approx(8000 * 7.85e-9)


@pytest.mark.slow
@needs_calculix
def test_a_cad_part_on_voxels(tmp_path):
    with drawing(tmp_path / "link.step") as occ:
        (held,), loaded = link(occ, 0.7, 0.7)
    bores = [{"face_at": held}, {"face_at": loaded}]
    path = cases.write_study(
        tmp_path / "a.toml",
        {"file": "link.step", "voxel_size": 1.8},
        solves=60,
        volume_fraction=0.45,
        solid={"around": bores, "depth": 2.5},
        supports=[
            {"where": bores[0], "kind": "pinned"},
            {"where": {"face_at": [-22.0, 1.0, 6.0], "y": [-5.0, 5.0]}, "components": "y"},
        ],
        masses=[{"where": bores[1], "mass": 1e-4}],
        loads=[
            {"case": "pull", "where": bores[1], "force": [900.0, 300.0, 0.0], "bearing": True},
            {"case": "shake\n*END", "acceleration": [0.0, 0.0, 1e6]},
        ],
    )
    folder = run(path, tmp_path / "run")
    found = verified(folder)
    assert found["volume"] == pytest.approx(found["optimizer"]["volume"], rel=0.01)
    assert found["compliance"] == pytest.approx(found["optimizer"]["compliance"], rel=0.08)
    surface, corners = closed_surface(folder / "part.stl")
    assert surface.connectivity()["RegionId"].max() == 0
    assert surface.bounds[4] > -1e-4 and surface.bounds[5] < 12.6001 and np.abs(surface.points[:, 1]).max() < 22.001
    samples = np.r_[surface.points, corners.mean(axis=1), corners[:, :2].mean(axis=1)]
    for centre, radius in ((0, 10), (63, 7)):
        distances = np.hypot(samples[:, 0] - centre, samples[:, 1])[np.abs(samples[:, 2] - 6.3) < 6.2]
        assert np.abs(distances[distances < radius + 1] - radius).max() < 0.18
    works, largest, frequency = calculix(folder)
    assert works == pytest.approx([case["compliance"] for case in found["cases"].values()], rel=0.01)
    assert [largest, frequency] == pytest.approx([found["max_displacement"], found["frequency"]], rel=0.01)


@pytest.mark.slow
def test_a_design_on_tetrahedra_and_its_stl_as_another_part(tmp_path):
    loads = [{"where": {"x": 2.0, "z": [0.0, 0.25]}, "force": [0.0, 0.0, -1.0]}]
    changes = {
        "mesh__cells": [16, 4, 8],
        "mesh__order": 1,
        "mesh__simplices": True,
        "problem__filter_radius": 0.2,
        "problem__projection": True,
    }
    folder = run(
        "block",
        tmp_path / "run",
        optimizer__max_solves=50,
        problem__loads=loads,
        problem__volume_fraction=0.4,
        **changes,
    )
    found = verified(folder)
    assert (
        found["volume"] == pytest.approx(0.8, rel=0.01)
        and 1 < found["compliance"] / found["optimizer"]["compliance"] < 1.5
    )
    again = verified(folder, part=folder / "part.stl", output=tmp_path / "again", cell_size=0.15)
    assert again["compliance"] == pytest.approx(found["compliance"], rel=0.02) and again["optimizer"] is None


@pytest.fixture
def flat(tmp_path):
    changes = {
        "mesh__cells": [60, 20],
        "problem__filter_radius": 0.12,
        "problem__projection": True,
        "optimizer__max_solves": 60,
    }
    changes |= {"problem__material": {"thickness": 0.2, "density": 1.0}, "problem__symmetry": [{"x": 0.0}]}
    changes |= {"problem__supports": [{"where": {"x": [2.8, 3.0], "y": 0.0}, "components": "y"}]}
    changes |= {"problem__springs": [{"where": {"x": [2.8, 3.0], "y": 0.0}, "stiffness": [0.01, 0.0]}]}
    return run(
        "strip", tmp_path / "run", problem__loads=[{"where": {"y": 1.0, "x": [0.0, 0.3]}, "pressure": 1.0}], **changes
    )


@pytest.mark.slow
@needs_calculix
def test_a_flat_design(flat):
    found = verified(flat)
    assert found["compliance"] == pytest.approx(found["optimizer"]["compliance"], rel=0.05)
    assert enclosed(closed_surface(flat / "part.stl")[1]) == pytest.approx(2 * found["optimizer"]["volume"], rel=0.005)
    assert calculix(flat)[0] == pytest.approx([found["compliance"]], rel=0.01)
    export_surface(Design(flat), flat / "a.3mf", None, 20, False)
    content = ElementTree.fromstring(zipfile.ZipFile(flat / "a.3mf").read("3D/3dmodel.model"))
    points, triangles = (
        [list(one.attrib.values()) for one in content.findall(f".//{{*}}{tag}")] for tag in ("vertex", "triangle")
    )
    assert enclosed(np.array(points, dtype=float)[np.array(triangles, dtype=int)]) == pytest.approx(
        found["volume"], rel=1e-6
    )


@pytest.mark.slow
def test_a_verification_replaces_only_its_own(flat, tmp_path):
    (flat / "part.stl").write_text("solid mine")
    for force in (False, True):
        with pytest.raises(InputError, match=r"part\.stl"):
            verified(flat, force=force)
    assert (flat / "part.stl").read_text() == "solid mine"
    (flat / "part.stl").unlink()
    with pytest.raises(InputError, match="holds a run"):
        verified(flat, output=flat, changes=[("problem.material.young", 2.0)])
    first, stiffer = verified(flat), verified(flat, output=tmp_path / "b", changes=[("problem.loads.0.pressure", 2.0)])
    assert stiffer["compliance"] == pytest.approx(4 * first["compliance"])
    assert lgf("report", tmp_path / "b").returncode == 0
    assert (tmp_path / "b" / "report.html").read_text().count("<canvas") == 1


def test_a_changed_file_is_not_taken_for_the_designs_design_space(tmp_path):
    with drawing(tmp_path / "a.stl") as occ:
        occ.addBox(0, 0, 0, 20, 8, 8)
    assert lgf("new", "a.stl", cwd=tmp_path).returncode == 0
    folder = run(
        tmp_path / "a.toml", tmp_path / "run", mesh__voxel_size=1.0, optimizer__max_solves=30, output__pictures=False
    )
    shutil.move(tmp_path / "a.stl", folder)
    assert Design(folder).mesh.file == str(folder / "a.stl")
    (folder / "a.stl").write_bytes(b"x" + (folder / "a.stl").read_bytes()[1:])
    with pytest.raises(InputError, match="gone, or has changed"):
        verified(folder)
    assert "cut from the voxels" in export_surface(Design(folder), tmp_path / "b.stl", None, 20, True)[0].text


@pytest.mark.slow
def test_results_of_the_first_release_verify(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "results" / "format-1-box", tmp_path / "run")
    found = verified(folder)
    assert (
        found["optimizer"]["compliance"] == json.loads((folder / "summary.json").read_text())["metrics"]["compliance"]
    )
    assert enclosed(closed_surface(folder / "part.stl")[1]) == pytest.approx(found["volume"], rel=1e-3)


@pytest.mark.slow
def test_masses_bodies_and_reactions(tmp_path):
    with drawing(tmp_path / "a.brep") as occ:
        occ.addBox(0, 0, 0, 40, 10, 10)
        occ.addBox(40, 0, 0, 20, 10, 10)
    tip, loads = {"where": {"x": 60.0}, "mass": 1e-3}, [{"where": {"body": 2}, "force": [0.0, 0.0, -10.0]}]
    supports = [{"where": {"x": 0.0}}, {"where": {"x": 60.0}, "components": "x", "displacement": [0.006, 0.0, 0.0]}]
    path = cases.write_study(
        tmp_path / "a.toml", {"file": "a.brep", "cell_size": 5.0}, supports=supports, loads=loads, masses=[tip]
    )
    found = verified(path, output=tmp_path / "a")
    case, on_voxels = found["cases"]["default"], model(path, ALONE, mesh={"file": "a.brep", "voxel_size": 2.0})
    for moment in (case["moment"], on_voxels.totals()[0][2], model(path, ALONE).totals()[0][2]):
        assert moment == pytest.approx([-50, 500, 0], abs=0.01)
    assert [one["force"][0] for one in case["supports"]] == pytest.approx([-2100, 2100], rel=0.02)
    heavier = verified(
        path, output=tmp_path / "b", changes=[("problem.masses", [tip, {"where": {"body": 1}, "mass": 1e-3}])]
    )
    assert heavier["frequency"] < found["frequency"]
    with pytest.raises(InputError, match="cells"):
        verified(path, output=tmp_path / "c", cell_size=0.001)


@pytest.mark.slow
def test_another_part_is_held_against_the_studys_design_space(tmp_path):
    for name, size in (("room", (40, 20, 10)), ("half", (0.04, 0.01, 0.01)), ("end", (4, 30, 30))):
        with drawing(tmp_path / f"{name}.stl", facet=size[1] / 2) as occ:
            occ.addBox(0, 0, 0, *size)
    path = cases.write_study(
        tmp_path / "a.toml",
        {"file": "room.stl", "scale": 1e-3},
        supports=[{"where": {"inside": "end.stl"}}],
        loads=[
            {"where": {"x": 0.04}, "force": [0.0, 0.0, -1.0]},
            {"where": {"y": [0.015, 0.02]}, "body_force": [0.0, 0.0, 1.0]},
        ],
        constraints=[{"where": {"x": [0.0, 0.04]}, "max_volume_fraction": 0.6}],
    )
    found = verified(path, part=tmp_path / "half.stl", output=tmp_path / "out", cell_size=0.005)
    assert found["limits"][0]["value"] == pytest.approx(0.5, rel=0.01) and found["limits_met"]
    assert any("this load is left out" in warning for warning in found["warnings"])
