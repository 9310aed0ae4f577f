"""A singular place excuses the peak at its edge, but not the stress that statics puts through a small section."""

from itertools import pairwise

import meshio
import numpy as np
import pytest

from benchmarks.shapes import drawing
from benchmarks.verify import write_study
from lgf_fem.geometry import serial_mesh
from tests.study.part.test_verify import verified
from tests.support import WORLD

SHEET = {"young": 7e4, "thickness": 5.0}


def limit_of(folder, mesh, load, *, held=None, material=SHEET, limit=None, **more):
    problem = {"supports": [{"where": {"x": 0.0} | (held or {})}], "loads": [load], "material": material} | more
    problem |= {"held_in_plane": True} if material is SHEET else {}
    constraints = [{"max_stress": 150.0} | (limit or {})]
    WORLD.on_root(lambda: write_study(folder / "s.toml", mesh, constraints=constraints, **problem))
    return verified(folder / "s.toml", WORLD, output=folder / "out")["limits"][0]


def necked(folder, dimension):
    """Two blocks with a neck between them that is 4 long, 8 wide and 5 thick."""

    def draw():
        with drawing(folder / "neck.step") as occ:
            boxes = [
                occ.addBox(x, -y, -z, length, 2 * y, 2 * z)
                if dimension == 3
                else occ.addRectangle(x, -y, 0, length, 2 * y)
                for x, length, y, z in ((0, 98, 50, 25), (98, 4, 4, 2.5), (102, 98, 50, 25))
            ]
            occ.fuse([(dimension, boxes[0])], [(dimension, tag) for tag in boxes[1:]])

    WORLD.on_root(draw)
    return {"file": "neck.step", "cell_size": 6.0 if dimension == 2 else 25.0}


@pytest.fixture
def folder(tmp_path):
    return WORLD.on_root(lambda: tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("load", "stress"),
    [
        ({"force": [9000.0, 0.0]}, 9000 / (8 * 5)),
        pytest.param({"moment": [0.0, 0.0, 16000.0]}, 6 * 16000 / (5 * 8**2), marks=pytest.mark.parallel),
    ],
)
def test_a_neck_between_sharp_corners_has_the_stress_of_a_beam(folder, load, stress):
    limit = limit_of(folder, necked(folder, 2), {"where": {"x": 200.0}} | load)
    assert not limit["met"] and "neck" in limit["on"] and limit["finer"] == pytest.approx(stress, rel=0.02)


@pytest.mark.slow
def test_so_has_one_in_a_solid(folder):
    limit = limit_of(
        folder, necked(folder, 3), {"where": {"x": 200.0}, "force": [9000.0, 0, 0]}, material={"young": 7e4}
    )
    assert not limit["met"] and limit["finer"] == pytest.approx(9000 / (8 * 5), rel=0.02)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_small_patch_has_its_mean_stress_unless_the_limit_excepts_it(folder):
    mesh, load = {"box": [200.0, 200.0], "cells": [20, 20]}, {"where": {"x": 200.0, "y": [98, 102]}, "force": [0, -3e3]}
    limit = limit_of(folder, mesh, load)
    assert not limit["met"] and limit["finer"] == pytest.approx(np.sqrt(3) * 3000 / (4 * 5), rel=0.01)
    WORLD.on_root(lambda: (folder / "other").mkdir())
    assert limit_of(folder / "other", mesh, load, limit={"except": {"x": [190, 200]}})["met"]


@pytest.mark.slow
def test_a_small_clamp_has_its_mean_stress(folder):
    mesh, load = {"box": [200.0, 200.0], "cells": [20, 20]}, {"where": {"x": 200.0}, "force": [1e4, 0]}
    limit = limit_of(folder, mesh, load, held={"y": [95, 105]})
    assert not limit["met"] and limit["finer"] == pytest.approx(1e4 / (10 * 5), rel=0.03)


def slit(folder, outline):
    """A sheet 100 long with this outline's corners."""
    with drawing(folder / "slit.step") as occ:
        ends = [occ.addPoint(x, y, 0) for x, y in outline]
        occ.addPlaneSurface([occ.addCurveLoop([occ.addLine(*pair) for pair in pairwise([*ends, ends[0]])])])
    return {"file": "slit.step", "cell_size": 3.0}


# The lower half of a sheet 40 wide, whose notches leave a neck of 2.
NOTCHED = [(0, -20), (49, -20), (50, -1), (51, -20), (100, -20)]


@pytest.mark.slow
def test_a_neck_between_slits_is_cut_at_its_root(folder):
    mesh = slit(folder, NOTCHED + [(x, -y) for x, y in reversed(NOTCHED)])
    limit = limit_of(folder, mesh, {"where": {"x": 100.0}, "moment": [0.0, 0.0, 1000.0]})
    assert limit["finer"] == pytest.approx(6 * 1000 / (5 * 2**2), rel=0.02)


@pytest.mark.slow
def test_a_neck_that_symmetry_halves_is_judged_whole(folder):
    mesh, load = slit(folder, [*NOTCHED, (100, 0), (0, 0)]), {"where": {"x": 100.0}, "force": [600.0, 0.0]}
    limit = limit_of(folder, mesh, load, symmetry=[{"y": 0.0}], held_on_symmetry=True)
    assert limit["met"] and limit["finer"] == pytest.approx(600 / 5, rel=0.02)


@pytest.mark.slow
def test_a_neck_of_quadrilaterals_is_judged_too(folder):
    sheet = serial_mesh.box([200.0, 100.0], [50, 50], False)
    points, cells = sheet.points, sheet.cells
    x, y = points[cells].mean(axis=1).T
    kept = cells[(np.abs(x - 102) > 2) | (np.abs(y - 50) < 4)]
    used, rows = np.unique(kept[:, [0, 1, 3, 2]], return_inverse=True)
    meshio.write_points_cells(folder / "neck.vtu", np.c_[points[used], 0 * used], [("quad", rows.reshape(-1, 4))])
    limit = limit_of(folder, {"file": "neck.vtu"}, {"where": {"x": 200.0}, "force": [9000.0, 0.0]})
    assert limit["value"] == pytest.approx(9000 / (8 * 5), rel=0.1)
