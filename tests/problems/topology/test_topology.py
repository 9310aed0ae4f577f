import numpy as np
import pytest

from lgf_fem.problems.density.projection import project
from tests.support import ALONE, WORLD, evaluate, model, optimize, reaching


@pytest.mark.parallel
@pytest.mark.parametrize(("name", "compliance"), [("grey-cantilever", 14.47577), ("grey-mbb", 1026.843)])
def test_reference_compliance_at_the_start(name, compliance):
    built = model(name)
    assert evaluate(built, built.start).objective == pytest.approx(compliance, rel=1e-5)


def test_auto_reaches_100_oc_steps_on_the_beam_within_70_solves():
    optimizer = {"kind": "oc", "max_solves": 101, "tolerance": 0.0}
    target = optimize("grey-mbb", optimizer=optimizer, flow__mode="off")[1].result.objective
    assert target == pytest.approx(219.7, abs=0.1)
    built, driver = optimize("grey-mbb", target=target, optimizer=optimizer)
    assert reaching(driver, target)[0] <= 70
    assert built.metrics()["volume_fraction"] == pytest.approx(0.5, abs=1e-9)


def test_the_cantilever_passes_its_reference_within_50_solves():
    built, driver = optimize("grey-cantilever", target=0.3209, optimizer__max_solves=50)
    assert driver.result.objective <= 0.3209
    assert built.volumes @ built.solved.density == pytest.approx(0.12, abs=1e-9)


def test_fenitops_beam():
    built, driver = optimize("beam")
    assert len(driver.state.history) <= 200 and driver.result.objective <= 0.725
    assert built.metrics()["greyness"] < 0.03


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["multigrid", "gamg", "direct"])
@pytest.mark.parametrize("simplices", [False, True])
@pytest.mark.parametrize("load", [{"force": [6.0, 0, 0]}, {"traction": [6.0, 0, 0]}, {"pressure": -6.0}])
def test_a_bar_in_tension(method, simplices, load):
    """F^2 L / (E A), on a box of odd cell counts."""
    built = model(
        "block",
        mesh={"box": [2.0, 1.0, 1.0], "cells": [11, 7, 5], "simplices": simplices, "order": 1},
        problem__supports=[],
        problem__symmetry=[{"x": 0.0}, {"y": 0.0}, {"z": 0.0}],
        problem__loads=[{"where": {"x": 2.0}} | load],
        problem__material={"young": 4.0},
        solver={"method": method, "tolerance": 1e-8},
    )
    assert evaluate(built, np.ones(len(built.start))).objective == pytest.approx(36 * 2 / 4, rel=1e-9)
    assert built.fields().cells["von_mises"] == pytest.approx(6.0, rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"problem__loads": [{"body_force": [2.0, 0.0]}], "problem__material": {"poisson": 0.0}}, 4 * 27 / 3),
        ({"problem__loads": [{"source": 2.0}], "problem__objective": "heat"}, 4 * 27 / 3),
        ({"problem__loads": [{"where": {"x": 3.0}, "flux": 2.0}], "problem__objective": "heat"}, 4 * 3),
    ],
)
def test_weight_and_heat_in_a_strip(changes, expected):
    built = model("strip", **changes)
    assert evaluate(built, np.ones(len(built.start))).objective == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
@pytest.mark.three_ranks
def test_the_cone_filter_on_uneven_cells_is_its_definition():
    built, whole = (
        model("bracket", problem__filter_radius=5.0),
        model("bracket", ALONE, problem__filter_radius=0.0).mesh,
    )
    mesh = built.mesh
    values = np.random.default_rng(0).random(whole.cell_count)
    found = built.filter.apply(values[mesh.cell_ids])
    for cell in range(0, len(found), 97):
        weights = whole.volumes * np.maximum(5.0 - np.linalg.norm(whole.centres - mesh.centres[cell], axis=1), 0)
        assert found[cell] == pytest.approx(weights @ values[whole.cell_ids] / weights.sum())


def test_both_filters_spread_a_line_about_as_far():
    spreads = []
    for kind in ("cone", "helmholtz"):
        built = model("strip", mesh__cells=[121, 40], problem__filter=kind, problem__filter_radius=0.3)
        offsets = built.mesh.centres[:, 0] - 1.5
        smooth = built.filter.apply(1.0 * (np.abs(offsets) < 1e-3))
        spreads.append(np.sqrt(smooth @ offsets**2 / smooth.sum()))
    assert spreads[0] == pytest.approx(spreads[1], rel=0.1)


@pytest.mark.parametrize("beta", [1.0, 8.0, 512.0])
def test_projection_keeps_the_volume(beta):
    x, volumes = np.random.default_rng(0).random((2, 300))
    y, _ = project(x**3, beta, volumes, ALONE)
    assert volumes @ y == pytest.approx(volumes @ x**3) and y.min() >= 0 and y.max() <= 1


@pytest.mark.parallel
@pytest.mark.parametrize("optimizer", ["oc", "mma", "descent", "adam"])
def test_passive_regions_and_the_volume_hold(optimizer):
    solid, void = {"x": [2.75, 3.0]}, {"x": [1.0, 1.5], "y": [0.3, 0.7]}
    built, driver = optimize(
        "strip", optimizer__kind=optimizer, problem__solid=solid, problem__void=void, problem__projection=4.0
    )
    density, (x, y) = built.solved.density, built.mesh.centres.T
    assert np.all(density[x > 2.75] == 1) and np.all(density[(abs(x - 1.25) < 0.25) & (abs(y - 0.5) < 0.2)] == 0)
    assert WORLD.dot(built.volumes, density) == pytest.approx(0.5, abs=1e-8)
    assert driver.result.objective < driver.state.history[0].objective / 2


@pytest.mark.parallel
def test_several_constraints_hold():
    constraints = [
        {"where": {"x": [0.0, 1.0]}, "max_volume_fraction": 0.45},
        {"where": {"x": [2.0, 3.0]}, "max_volume_fraction": 0.4},
    ]
    built, _ = optimize("strip", problem__constraints=constraints, optimizer__max_solves=60)
    assert max(built.violations()) == pytest.approx(0, abs=2e-3)


@pytest.mark.parametrize("kind", ["cone", "helmholtz"])
def test_units_leave_the_design_unchanged(kind):
    def design(metre, pascal):
        return optimize(
            "strip",
            mesh__box=[3 * metre, metre],
            problem__filter=kind,
            problem__filter_radius=0.2 * metre,
            problem__material={"young": 2.1e11 * pascal},
            problem__loads=[{"where": {"x": 3 * metre}, "force": [0.0, -500.0]}],
        )[0].solved.density

    assert design(1.0, 1.0) == pytest.approx(design(1000.0, 1e-6), abs=1e-4)


def test_the_inverter_inverts():
    built, driver = optimize(
        "inverter",
        mesh__cells=[40, 50],
        problem__projection=False,
        problem__filter_radius=5.0,
        optimizer__max_solves=60,
    )
    tip = np.all(built.mesh.points == [100, 0], axis=1)
    assert built.fields().nodes["displacement"][tip, 0] < -1 and driver.result.objective < -1


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, []),
        ({"problem__constraints": [{"max_compliance": 1.0}]}, ["exceeds a limit"]),
        ({"problem__volume_fraction": 0.1}, ["falls apart"]),
    ],
)
def test_the_summary_warns_of_a_design_that_cannot_be_used(changes, words):
    built, _ = optimize("strip", **{"problem__volume_fraction": 0.8} | changes)
    built.metrics()
    assert len(built.mesh.notes) == len(words)
    assert all(word in note for word, note in zip(words, built.mesh.notes.texts, strict=True))
