"""Neither the distance from the origin nor the unit of length changes a study."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import pyvista
from hypothesis import example, given, settings
from hypothesis import strategies as st

from lgf_fem.backends.assembled.congruence import congruent
from lgf_fem.backends.assembled.regions import Regions
from lgf_fem.core.errors import InputError
from lgf_fem.geometry.serial_mesh import box, reorder
from lgf_fem.geometry.settings import Selector
from lgf_fem.geometry.surface import level_surface, mirrored
from lgf_fem.io.writers import stl
from tests.backends.assembled.models import first, model_on, part_of, uneven
from tests.support import ALONE

SITE = np.array([500000.0, 5400000.0, 0.0])


def count(grid, **place):
    mesh = part_of(grid)
    return mesh.count(Regions(mesh).nodes([Selector(**place)], "where"))


def bar(x):
    return {
        "kind": "topology",
        "volume_fraction": 0.5,
        "penalty": 3.0,
        "material": {"young": 1000.0, "poisson": 0.0},
        "supports": [{"where": {"x": x}}],
        "loads": [{"where": {"x": x + 4}, "force": [100.0, 0.0, 0.0]}],
    }


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["direct", "multigrid", "gamg"])
def test_a_bar_at_map_coordinates(method):
    """8 F^2 L / (E A) at half density."""
    grid = box([4.0, 1.0, 1.0], [16, 4, 4], False)
    built = model_on(replace(grid, points=grid.points + SITE), bar(500000.0), method=method, tolerance=1e-8)
    assert list(built.selected.values()) == ["nodes: 25", "faces: 16"]
    assert first(built)[0] == pytest.approx(320, rel=1e-7)


def placed(kind, unit, shift):
    """The selections, objective and gradient of a study whose other data keep them the same in any unit."""

    def at(*point):
        return (unit * (np.array(point) + shift)).tolist()

    def x(*values):
        return {"x": [at(values[0], 0)[0], at(values[-1], 0)[0]]}

    ball = {"center": at(1.0, 0.5), "radius": 0.3 * unit}
    field = {"start": 1.0, "true": [1.0, {"value": 1.3, "where": ball}]}
    sensors = {"inside": at(1.37, 0.41), "node": at(2.0, 0.5), "side": at(0.77, 1.0)}
    problem = {
        "topology": {
            "volume_fraction": 0.5,
            "supports": [{"where": x(0.0)}],
            "symmetry": [{"y": at(0, 1.0)[1]}],
            "loads": [{"where": x(1.5, 2.0), "force": [1.0, -1.0]}],
            "solid": [ball, x(0.0, 0.251)],
        },
        "heat": {
            "conductivity": field,
            "sensors": sensors,
            "time": {"end": unit**2, "steps": 4},
            "capacity": 1.0,
            "boundaries": [{"where": x(0.0), "temperature": 1.0}, {"where": x(2.0), "flux": 1 / unit}],
        },
        "wave": {
            "slowness": field,
            "sensors": sensors,
            "time": {"end": 1.5 * unit, "steps": 70},
            "sources": [{"at": at(0.6, 0.45), "sine": 1 / unit}],
            "absorbing": x(2.0),
        },
    }[kind]
    grid = uneven([2.0, 1.0], [12, 6], simplices=kind == "wave")
    built = model_on(replace(grid, points=unit * (grid.points + shift)), problem | {"kind": kind}, ALONE)
    return built.selected, *first(built)


at_home = cache(lambda kind: placed(kind, 1.0, (0.0, 0.0)))


@pytest.mark.parametrize("kind", ["topology", "heat", "wave"])
@settings(max_examples=8)
@given(power=st.floats(-9, 6), shift=st.tuples(*[st.floats(-1e7, 1e7)] * 2))
@example(power=0.0, shift=(500000.0, 5400000.0))
@example(power=-9.0, shift=(-1e6, 3.0))
def test_a_shifted_and_scaled_mesh_gives_the_same(kind, power, shift):
    selected, objective, gradient = placed(kind, 10**power, shift)
    assert selected == at_home(kind)[0]
    assert objective == pytest.approx(at_home(kind)[1], rel=1e-5)
    assert gradient == pytest.approx(at_home(kind)[2], abs=1e-5 * np.abs(gradient).max())


@pytest.mark.parametrize("cells", [4, 8, 16, 40])
def test_a_range_far_away_ends_where_it_says(cells):
    grid = box([4.0, 4.0], [cells, cells], False)
    far = replace(grid, points=grid.points + SITE[:2])
    assert count(far, y=[5400000.0, 5400000.99999]) == cells // 4 * (cells + 1)
    with pytest.raises(InputError, match="x from 500000 to 500004, y from 5400000 to 5400004"):
        count(far, y=5400000.02)


@pytest.mark.parametrize("shift", [0.0, 7.0, 1000.0, 20000.0])
def test_single_precision_keeps_its_layers(shift):
    grid = box([1.0, 0.3], [10, 3], False)
    rounded = replace(grid, points=(grid.points + shift).astype(np.float32).astype(float))
    assert count(rounded, x=shift + 0.3) == 4
    assert count(rounded, x=[shift + 0.1, shift + 0.7]) == 28
    assert count(rounded, center=[shift, shift], radius=0.3) == 11


def test_seven_digits_name_a_layer():
    grid = box([1.0, 1.0], [3, 3], False)
    assert count(replace(grid, points=grid.points + 10 * np.pi), x=31.41593) == 4
    assert count(replace(grid, points=grid.points.round(7)), x=[1 / 3, 2 / 3]) == 8


@pytest.mark.parallel
@pytest.mark.parametrize("simplices", [False, True])
def test_thin_layers_are_told_apart(simplices):
    grid = box([1.0, 1.0, 1.0], [3, 3, 4], simplices)
    heights = np.array([0, 1e-9, 1e-8, 1e-3, 1])
    graded = replace(grid, points=np.c_[grid.points[:, :2], heights[np.rint(4 * grid.points[:, 2]).astype(int)]])
    assert [count(graded, z=height) for height in heights.tolist()] == [16] * 5
    assert count(replace(grid, points=grid.points * [1, 1, 1e-8]), z=0.0) == 16
    assert count(graded, center=[0.0, 0.0, -1.0], radius=1.0) == 1


def test_cells_share_a_matrix_far_away_and_only_if_they_are_alike():
    grid = box([1.0, 1.0, 1.0], [7, 7, 7], False)
    assert len(congruent(grid.points + SITE, grid.cells)[0]) <= 8
    foil = np.c_[grid.points[:, :2], 1e-11 * grid.points[:, 2] ** 2]
    assert len(congruent(foil, grid.cells)[0]) == 7


def test_a_distant_part_keeps_its_shape_in_an_stl(tmp_path):
    grid = box([2.0, 1.0, 1.0], [10, 5, 5], False)
    density = 1.0 * (grid.points[grid.cells].mean(axis=1)[:, 0] < 1)
    shapes = {}
    for name, shift in (("near", 0.0), ("far", SITE)):
        whole = mirrored(grid.points + shift, reorder(grid.shape, grid.cells), density, [{"z": 0.0}])
        notes = stl.write(level_surface(*whole, 3, 1.0, 0.5), tmp_path / "a.stl")
        shapes[name] = SimpleNamespace(notes=notes, read=pyvista.read(tmp_path / "a.stl"))
    assert shapes["near"].notes == [] and "(500000, 5400000, 0)" in shapes["far"].notes[0].text
    assert shapes["far"].read.n_open_edges == 0 and shapes["far"].read.volume == pytest.approx(2.0, rel=0.02)
    assert shapes["far"].read.bounds == pytest.approx(shapes["near"].read.bounds, abs=1e-6)


def test_deep_ritz_far_away():
    grid, problem = box([1.0, 1.0, 1.0], [3, 3, 3], False), {"kind": "ritz", "body_force": [0.0, 0.0, -1.0]}
    near, far = (model_on(replace(grid, points=grid.points + shift), problem, ALONE) for shift in (0.0, SITE + 300))
    assert first(far)[0] == pytest.approx(first(near)[0], rel=1e-5)


@pytest.mark.parametrize(
    ("digits", "kind", "shift"),
    [(6, float, 0.0), (6, float, 10.0), (7, float, 10.0), (6, np.float32, 0.0), (6, np.float32, 10.0)],
)
def test_a_range_keeps_the_layers_that_short_text_rounded_out_of_it(digits, kind, shift):
    grid = box([1.0, 1.0], [6, 6], False)
    written = np.char.mod(f"%.{digits}g", grid.points + shift).astype(kind)
    rounded = replace(grid, points=written.astype(float))
    assert count(rounded, x=[shift + 1 / 3, shift + 2 / 3]) == 3 * 7
    assert count(rounded, x=shift + 2 / 3) == 7
    assert count(rounded, x=[shift + 0.35, shift + 0.65]) == 7


def test_a_coordinate_names_its_layer_in_six_digits_read_as_single_precision():
    grid = box([4.0, 1.0], [12, 3], False)
    written = np.char.mod("%.6g", grid.points + 1000.123456).astype(np.float32)
    assert count(replace(grid, points=written.astype(float)), x=1004.123456) == 4
