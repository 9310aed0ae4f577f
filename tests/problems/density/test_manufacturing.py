"""Each rule, judged on the thresholded design by geometry of the test's own."""

import numpy as np
import pytest
from scipy import ndimage

from lgf_fem.core.errors import InputError
from lgf_fem.problems.density.inspection import inspect
from tests.support import ALONE, WORLD, model, optimize

CELLS, SIDE = (24, 12, 12), 1 / 12
BOX = {"mesh__cells": list(CELLS), "problem__filter_radius": 2 * SIDE, "problem__projection": True}
BOX |= {"problem__loads": [{"where": {"x": 2.0, "y": [0.3, 0.7], "z": [0.3, 0.7]}, "force": [0.0, 0.3, -1.0]}]}


def ball(radius):
    offsets = np.indices((2 * int(radius) + 1,) * 3) - int(radius)
    return np.sum(offsets**2, axis=0) <= radius**2


def too_thin(solid):
    """For a size of four cells. The design space's walls count as void, but members go on into the support."""
    longer = np.pad(solid, ((4, 0), (0, 0), (0, 0)), mode="symmetric")
    return solid & ~ndimage.binary_dilation(ndimage.binary_opening(longer, ball(2)), ball(1))[4:]


def undercuts(solid):
    """For a die that leaves towards -y."""
    return solid & np.logical_or.accumulate(~solid[:, ::-1], axis=1)[:, ::-1]


def second_stretches(solid):
    return solid & (np.cumsum(np.diff(solid, axis=2, prepend=False) & solid, axis=2) > 1)


def unsupported(solid):
    cross = ndimage.generate_binary_structure(2, 1)[..., None]
    borne = np.dstack([np.ones(solid.shape[:2], dtype=bool), ndimage.binary_dilation(solid, cross)[..., :-1]])
    return solid & ~borne


def uncut(solid):
    """The void that a ball of two cells does not sweep, as it is lowered from +z or raised from -z."""
    fits = ~ndimage.binary_dilation(np.pad(solid, 2), ball(2))
    centres = np.logical_and.accumulate(fits, axis=2) | np.logical_and.accumulate(fits[..., ::-1], axis=2)[..., ::-1]
    return ~solid & ~ndimage.binary_dilation(centres, ball(2))[2:-2, 2:-2, 2:-2]


RULES = {
    "min_size": ({"min_size": 4 * SIDE}, too_thin),
    "mirror": ({"mirror": [{"y": 0.5}, {"z": 0.5}]}, lambda s: s & ~(s[:, ::-1] & s[..., ::-1] & s[:, ::-1, ::-1])),
    "cyclic": (
        {"cyclic": {"axis": "x", "center": [0.0, 0.5, 0.5], "count": 4}},
        lambda s: s & ~np.all([np.rot90(s, turns, (1, 2)) for turns in range(4)], axis=0),
    ),
    "extrude": ({"extrude": "y"}, lambda s: s & ~s.all(axis=1, keepdims=True)),
    "one die": ({"draw": "-y"}, undercuts),
    "two dies": ({"draw": "z"}, second_stretches),
    "overhang": ({"overhang": {"direction": "+z"}}, unsupported),
}


def as_grid(built, values):
    grid = np.zeros(CELLS)
    grid[tuple((built.mesh.centres // SIDE).astype(int).T)] = values
    return WORLD.add(grid) > 0.5


def on_cells(built, grid):
    return grid[tuple((built.mesh.centres // SIDE).astype(int).T)]


def blobs(seed):
    smooth = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=CELLS), 1.5)
    return smooth > np.quantile(smooth, 0.7)


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["voxel", "multigrid"])
@pytest.mark.parametrize("name", RULES)
def test_any_variables_give_a_design_that_keeps_the_rule(name, method):
    rule, broken = RULES[name]
    built = model("block", problem__manufacturing=rule, solver__method=method, **BOX)
    for seed in range(3):
        field = built.density_map.shape(built.filter.apply(1.0 * on_cells(built, blobs(seed))), 1.0)[0][0]
        level = 0.5 if built.settings.is_gradual else 0.3 + 1e-7
        solid = as_grid(built, built.density_map.carrier.with_passive(field) > level)
        assert 0.02 < solid.mean() < 0.9 and broken(solid).sum() <= 0.005 * solid.sum() * (name == "min_size")


@pytest.mark.parallel
@pytest.mark.parametrize("name", RULES)
def test_the_summary_measures_a_design_that_breaks_the_rule(name):
    rule, broken = RULES[name]
    built, solid = model("block", problem__manufacturing=rule, **BOX), blobs(0)
    found, notes = inspect(built.density_map, on_cells(built, solid))
    share, expected = found[f"breaks_{next(iter(rule))}"], broken(solid).sum() / solid.sum()
    assert expected > 0.01 and f"{share:.1%} of the solid cells" in notes[-1].text
    # Which stretch of a column is the undercut, and how near a ball must come, are conventions.
    assert share == pytest.approx(expected, rel={"two dies": 0.6, "min_size": 0.2}.get(name, 1e-9))
    assert found["pieces"] == ndimage.label(solid, np.ones((3, 3, 3)))[1]


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["voxel", "multigrid"])
def test_any_variables_give_a_design_that_can_be_milled(method):
    rule = {"milling": {"directions": ["+z", "-z"], "tool_radius": 2 * SIDE}}
    built = model("block", problem__manufacturing=rule, solver__method=method, **BOX)
    for seed in range(3):
        solid = as_grid(built, built.density_map.shape(1.0 * on_cells(built, blobs(seed)), 1.0)[0][0])
        assert np.array_equal(solid, blobs(seed) | uncut(blobs(seed))) and uncut(blobs(seed)).mean() > 0.05
    assert inspect(built.density_map, on_cells(built, solid))[0]["breaks_milling"] == 0
    solid = np.ones(CELLS, dtype=bool)
    solid[4:20, 3:9, 3:9] = False
    assert inspect(built.density_map, on_cells(built, solid))[0]["breaks_milling"] > 0.1


def test_a_drafted_rib_widens_by_the_tangent_of_its_angle():
    changes = {"mesh__cells": [60, 40], "mesh__box": [3.0, 2.0], "problem__projection": True}
    built = model("strip", problem__manufacturing={"draw": "+y", "draft": 10.0}, **changes)
    x, y = built.mesh.centres.T
    field = built.density_map.shape(1.0 * (np.abs(x - 1.5) < 0.3), 1.0)[0][0]
    top, foot = (0.05 * field[(np.abs(y - height) < 0.01) & (np.abs(x - 1.5) < 1)].sum() for height in (1.975, 0.025))
    assert (foot - top) / 2 == pytest.approx(1.95 * np.tan(np.radians(10)), rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    "names", [("min_size",), ("one die",), ("two dies", "mirror"), ("overhang",), ("cyclic",), ("extrude", "overhang")]
)
def test_an_optimized_design_keeps_its_rules_and_its_volume(names):
    rules = {key: value for name in names for key, value in RULES[name][0].items()}
    changes = BOX | {"optimizer__max_solves": 100}
    built, driver = optimize("block", problem__manufacturing=rules, **changes)
    solid, found = as_grid(built, built.solved.density), built.metrics()
    assert RULES[names[0]][1](solid).sum() <= 0.005 * solid.sum()
    assert 0.97 < found["volume_fraction"] / 0.3 < 1.001 and found["pieces"] == 1
    assert found["thresholded_compliance"] < 1.15 * driver.result.objective and driver.result.objective < 400


def test_two_dies_part_at_a_plane_and_fill_no_web_between_members():
    built = model("block", problem__manufacturing={"draw": "z", "min_size": 4 * SIDE}, **BOX)
    centres = np.zeros(CELLS)
    centres[4:20, 3, 2] = centres[4:20, 7, 9] = 1.0
    solid = as_grid(built, built.density_map.shape(on_cells(built, centres), 1.0)[0][0])
    # Each member is drawn on to the plane, and has sharp corners there.
    assert set(np.nonzero(too_thin(solid))[2]) == {5, 6} and not second_stretches(solid).any()


def test_two_dies_part_at_the_plane_of_a_symmetric_model():
    built = model("block", problem__manufacturing={"draw": "y"}, problem__symmetry=[{"y": 1.0}], **BOX)
    solid = as_grid(built, built.density_map.shape(1.0 * on_cells(built, blobs(0)), 1.0)[0][0])
    assert solid.any() and not undercuts(solid).any()


def test_a_solid_deck_gets_something_to_be_printed_on():
    changes = {"mesh__cells": [60, 20], "problem__filter_radius": 0.1, "problem__solid": {"y": [0.9, 1.0]}}
    built, _ = optimize("strip", problem__manufacturing={"overhang": "+y"}, optimizer__max_solves=150, **changes)
    assert built.metrics()["breaks_overhang"] < 0.005


@pytest.mark.parallel
@pytest.mark.parametrize("simplices", [False, True])
@pytest.mark.parametrize("symmetry", [[], [{"x": 0.0}]])
def test_enclosed_voids_are_counted(simplices, symmetry):
    built = model("block", mesh__simplices=simplices, problem__symmetry=symmetry, **BOX)
    solid = np.ones(CELLS, dtype=bool)
    solid[4:6, 4:6, 4:6] = solid[11:14, 5:7, 5:7] = solid[:2, 4:6, 4:6] = solid[20, 5, :6] = False
    assert inspect(built.density_map, on_cells(built, solid))[0] == {"pieces": 1, "enclosed_voids": 2 + len(symmetry)}


@pytest.mark.parallel
def test_symmetries_between_the_cells_and_on_triangles():
    changes = {"mesh": {"box": [1.0, 1.0], "cells": [40, 40], "simplices": True}, "problem__filter_radius": 0.08}
    changes |= {"problem__supports": [{"where": {"center": [0.5, 0.5], "radius": 0.1}}], "problem__projection": 8.0}
    changes |= {"problem__loads": [{"where": {"center": [0.9, 0.5], "radius": 0.04}, "force": [0.0, 1.0]}]}
    rules = {"cyclic": {"center": [0.5, 0.5], "count": 5}, "mirror": {"y": 0.5}}
    built, _ = optimize("strip", problem__manufacturing=rules, problem__volume_fraction=0.3, **changes)
    arms, density = (built.mesh.centres - 0.5) @ [1, 1j], built.solved.density
    waves = [
        abs(complex(*WORLD.add([(one := density @ arms**k).real, one.imag]))) / WORLD.dot(density, abs(arms) ** k)
        for k in range(1, 6)
    ]
    assert max(waves[:4]) < 0.01 and waves[4] > 0.2 and not density[abs(arms) > 0.6].any()
    assert built.metrics()["breaks_cyclic"] < 0.005


@pytest.mark.parametrize(
    ("rules", "changes", "words"),
    [
        ({"draft": 3.0}, {}, "needs draw"),
        ({"draw": "z", "draft": 3.0, "extrude": "z"}, {}, "Leave one out"),
        ({"milling": {"directions": "+y", "tool_radius": 0.2}}, {"problem__symmetry": [{"y": 0.0}]}, "Add '-y'"),
        ({"milling": {"directions": "+z", "tool_radius": 0.2}, "mirror": {"z": 0.5}}, {}, "Give both sides"),
        ({"milling": {"directions": "+z", "tool_radius": 200.0}}, {}, "Check its unit"),
        ({"extrude": "z"}, {"mesh__simplices": True}, "regular grid.*voxel_size"),
        ({"overhang": "+z"}, {"mesh__simplices": True}, "regular grid.*voxel_size"),
        ({"overhang": "+y"}, {"problem__symmetry": [{"y": 0.0}]}, "whole part"),
        ({"draw": "+y"}, {"problem__symmetry": [{"y": 0.0}]}, "two dies"),
        ({"min_size": 1.5}, {}, "nowhere thicker"),
        ({"mirror": [{"y": 0.0}]}, {}, "images lie outside"),
        ({"mirror": [{"z": 0.5}], "draw": "+z"}, {}, "two dies"),
        ({"cyclic": {"axis": "x", "center": [0, 0.5, 0.5], "count": 3}, "draw": "z"}, {}, "along that axis"),
        ({"cyclic": {"axis": "x", "center": [0, 0.5, 0.4], "count": 3}, "mirror": {"z": 0.5}}, {}, "must lie in"),
        ({"draw": "+z"}, {"problem__solid": {"z": [0.75, 1.0], "x": [0.0, 1.0]}}, "must lie between 0.[45]"),
    ],
)
def test_refusals(rules, changes, words):
    with pytest.raises(InputError, match=words):
        model("block", ALONE, problem__manufacturing=rules, **changes)
