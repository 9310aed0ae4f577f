"""Error bars against closed forms, on coarse meshes and in correlated noise; and the fits that must fail."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

from benchmarks import closed_forms
from benchmarks.common import fit
from benchmarks.coverage import EXPERIMENTS, LAYERS, PLATE
from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.assembled.regions import Regions
from lgf_fem.geometry.serial_mesh import Group, box
from lgf_fem.problems.heat.model import HeatModel
from lgf_fem.problems.inverse.faceting import rounded
from lgf_fem.problems.inverse.fitting import Fitting
from lgf_fem.problems.inverse.forward import RefinementBudget
from lgf_fem.problems.inverse.uncertainty.correlated import NoiseSpectrum
from lgf_fem.study.commands.simulate import simulate
from lgf_fem.study.run.optimization import build_driver
from tests.support import ALONE, ROOT, WORLD, study

SHORT = {"problem__time": {"steps": 60}, "mesh__cells": [10]}


def failures(built):
    return " ".join(built.mesh.notes.failures)


def errors_off(found, truths):
    return max(abs(found[name] - true) / found[f"{name}_error"] for name, true in truths.items())


@pytest.mark.parametrize(
    "changes",
    [
        {},
        # The interface lies between two nodes.
        pytest.param({"mesh__cells": [119], "problem__mass": "lumped"}, marks=pytest.mark.parallel),
        pytest.param({"mesh__cells": [58], "problem__degree": 4}, marks=pytest.mark.parallel),
    ],
)
def test_the_mesh_leaves_no_bias_in_a_wave_fit(tmp_path, changes):
    """The readings are exact, and the error bars are those of the stated noise."""
    built, driver = fit(**closed_forms.layers(tmp_path), problem__measurements__noise=0.3, **changes)
    found = built.metrics()
    assert errors_off(found, LAYERS) < 0.35 and found["speed_left_error"] < 3.2 and not failures(built)
    assert (
        errors_off(found | dict(zip(LAYERS, np.exp(built.unknown.of_few(driver.result.x)), strict=True)), LAYERS) > 0.7
    )
    assert WORLD.min(built.fields().cells["speed"]) == found["speed_left"]
    misses = [measured - fitted for *_, measured, fitted in built.traces()[1:]]
    assert np.sqrt(np.mean(np.square(misses))) == pytest.approx(found["residual_rms"]) and max(misses) < 0.15


@pytest.mark.parallel
@pytest.mark.parametrize("mesh", [{"box": [0.02, 0.004], "cells": [6, 1], "simplices": True}, {"order": 2}])
def test_the_mesh_leaves_no_bias_in_a_heat_fit(tmp_path, mesh):
    tables = closed_forms.cooling(tmp_path)
    tables["mesh"] |= {"cells": [2]} | mesh
    for position in tables["problem"]["sensors"].values():
        position += [0.001] * (len(tables["mesh"]["box"]) - 1)
    found = fit(**tables, problem__measurements__noise=0.3, problem__time={"steps": 60})[0].metrics()
    assert errors_off(found, PLATE) < 0.5 and found["conductivity_steel_error"] < 0.05
    assert found["discretisation_effect"] > 1


def test_a_layer_that_ends_between_nodes_has_its_own_thickness(tmp_path):
    """A steady flux of 1 through 0.37 of conductivity 2, and 0.63 of 5."""
    positions = np.array([0.0, 0.2, 0.6, 0.8])
    exact = np.maximum(0.37 - positions, 0) / 2 + np.minimum(1 - positions, 0.63) / 5
    problem = {
        "kind": "heat",
        "conductivity": {"start": 5.0, "regions": {"a": {"x": [0.0, 0.37]}}},
        "boundaries": [{"where": {"x": 0.0}, "flux": 1.0}, {"where": {"x": 1.0}, "temperature": 0.0}],
        "sensors": {f"T{k}": [float(x)] for k, x in enumerate(positions)},
        "measurements": closed_forms.write(tmp_path, np.zeros(1), **{f"T{k}": exact[k : k + 1] for k in range(4)}),
    }
    found = fit(mesh={"box": [1.0], "cells": [10]}, problem=problem)[0].metrics()
    assert (found["conductivity_a"], found["resistance"]) == pytest.approx((2, 0.311), rel=5e-4)


def test_what_cannot_be_refined_away_is_in_the_error_bar(tmp_path, monkeypatch):
    tables = closed_forms.cooling(tmp_path) | SHORT | {"problem__measurements__noise": 0.01}
    monkeypatch.setattr("lgf_fem.problems.inverse.forward.BUDGET", RefinementBudget(max_work=0))
    built, _ = fit(**tables)
    assert errors_off(built.metrics(), PLATE) < 1 and "is the mesh's" in " ".join(built.mesh.notes.texts)


@pytest.mark.parallel
def test_a_constant_beside_a_field_gets_the_error_of_the_mesh(tmp_path):
    changes = {"problem__conductivity": {"start": 25.0, "where": {"x": [0.0, 0.004]}}, "problem__uncertainty_rank": 4}
    built, _ = fit(**closed_forms.cooling(tmp_path) | SHORT, **changes, problem__measurements__noise=0.01)
    found = built.metrics()
    assert errors_off(found, {"convection_0": 1500}) < 2 and found["convection_0_error"] < 30


@pytest.mark.parallel
@pytest.mark.parametrize("dimension", [2, 3])
def test_the_facets_of_a_round_body_are_in_the_error_bar(tmp_path, dimension):
    """A rod of radius 1 that heats itself, with a film of 2 around it, has  u = (1 - r^2) / (4 k) + 1 / 4."""
    grid = box([2.0, 2.0, 0.5][:dimension], [4, 4, 1][:dimension], simplices=True)
    square = grid.points[:, :2] - 1
    grid.points[:, :2] = square * np.sqrt(1 - square[:, ::-1] ** 2 / 2)
    rim = Group("rim", None, None, np.flatnonzero(np.abs(square).max(axis=1) == 1)[:, None])
    exact = {name: np.array([(1 - x**2) / 4 + 0.25]) for name, x in (("a", 0.0), ("b", 0.5))}
    problem = {
        "kind": "heat",
        "conductivity": {"start": 2.0, "regions": {"rod": {"x": [-1.0, 1.0]}}},
        "sources": [{"value": 1.0}],
        "boundaries": [{"where": "rim", "convection": {"start": 1.0}, "ambient": 0.0}],
        "sensors": {"a": [0.0] * dimension, "b": [0.5, 0.0, 0.0][:dimension]},
        "measurements": {"file": closed_forms.write(tmp_path, np.zeros(1), **exact), "noise": 3e-4},
    }
    settings = study("warm", problem=problem)
    mesh = DistributedMesh(replace(grid, groups=[rim]) if WORLD.rank == 0 else None, WORLD)
    volume = np.pi * (0.5 if dimension == 3 else 1)
    assert abs(WORLD.sum(rounded(Regions(mesh)).mesh.volumes) - volume) < (volume - WORLD.sum(mesh.volumes)) / 5
    built = HeatModel(settings.problem, mesh, settings.solver)
    _, driver = build_driver(settings, built)
    list(driver.run(built))
    built.conclude(driver.result.x)
    assert 0.5 < errors_off(built.metrics(), {"convection_0": 2}) < 1.5 and not failures(built)


def test_every_simulation_is_counted(tmp_path, monkeypatch):
    runs, run = [], Fitting.residuals_of
    monkeypatch.setattr(Fitting, "residuals_of", lambda *arguments: runs.append(1) or run(*arguments))
    built, _ = fit(**closed_forms.cooling(tmp_path, 1.0) | SHORT)
    # One more gives the fields at the corrected point.
    assert built.extra_solves == len(runs) + 1 < 20


@pytest.mark.parametrize(("drift", "common"), [(0.0, 0.0), (0.8, 0.0), (0.0, 0.9)])
def test_intervals_in_correlated_noise_are_those_of_its_true_covariance(drift, common):
    """A straight line is fitted to two sensors."""
    times = np.linspace(0, 1, 200)
    columns = np.array([np.c_[1 + 0 * times, 1 + 0 * times], np.c_[times, 2 * times]])[:, None]
    jacobian = columns.reshape(2, -1).T
    inverse = np.linalg.inv(jacobian.T @ jacobian)
    covariance = np.kron(linalg.toeplitz(drift ** np.arange(200)), [[1, common], [common, 1]])
    true = np.sqrt(np.diag(inverse @ jacobian.T @ covariance @ jacobian @ inverse))
    noises = np.random.default_rng(0).multivariate_normal(np.zeros(400), covariance, 150, method="cholesky")
    held, widths, alarms = [], [], []
    for noise in noises:
        off = inverse @ jacobian.T @ noise
        spectrum = NoiseSpectrum((noise - jacobian @ off).reshape(1, 200, 2), np.ones((1, 200, 2), dtype=bool))
        widths.append(np.sqrt(spectrum.variances(columns.copy(), inverse, inverse)))
        held.append(np.abs(off) < 1.96 * widths[-1])
        alarms.append(spectrum.is_correlated)
    assert np.mean(alarms) == pytest.approx(float(drift + common > 0), abs=0.08)
    assert 0.9 <= np.mean(held) <= 0.99 and np.median(widths, axis=0) / true == pytest.approx(1.15, abs=0.25)


def test_intervals_allow_for_the_drift_that_the_fit_has_absorbed():
    """A line through two traces that are only three times as long as their noise's memory."""
    times = np.linspace(0, 1, 60)
    columns = np.array([np.c_[1 + 0 * times, 1 + 0 * times], np.c_[times, 2 * times]])[:, None]
    jacobian = columns.reshape(2, -1).T
    inverse, held = np.linalg.inv(jacobian.T @ jacobian), []
    covariance = np.kron(linalg.toeplitz(0.95 ** np.arange(60)), np.eye(2))
    for noise in np.random.default_rng(0).multivariate_normal(np.zeros(120), covariance, 400, method="cholesky"):
        off = inverse @ jacobian.T @ noise
        spectrum = NoiseSpectrum((noise - jacobian @ off).reshape(1, 60, 2), np.ones((1, 60, 2), dtype=bool))
        held.append(np.abs(off) < 1.96 * np.sqrt(spectrum.variances(columns.copy(), inverse, inverse)))
    assert 0.9 <= np.mean(held) <= 0.99


def test_intervals_hold_the_truth_in_noise_that_drifts(tmp_path):
    """Those for independent noise would be a third as wide, and hold it half of the time."""
    experiment = replace(EXPERIMENTS[1], changes=SHORT)
    held, failed, _ = zip(*(experiment.draw(tmp_path, seed) for seed in range(10)), strict=True)
    assert np.mean(held) >= 0.85 and not any(failed)


def test_simulated_readings_are_free_of_the_mesh_too(tmp_path):
    tables = closed_forms.layers(tmp_path)
    changes = {"problem__speed__true": [2000.0, {"where": {"x": [500.0, 960.0]}, "value": 2600.0}]}
    changes |= {"problem__time": {"end": 0.6, "steps": 300}, "problem__mass": "lumped", "mesh__cells": [119]}
    simulate(study("echo", **tables, **changes), ROOT / "study.toml", tmp_path / "ours.csv", 0.0, 0, 2, ALONE)
    exact, ours = (np.loadtxt(tmp_path / name, delimiter=",", skiprows=1) for name in ("readings.csv", "ours.csv"))
    assert np.abs(ours[1:] - exact).max() < 1e-3 * np.abs(exact).max()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"problem__conductivity__bounds": [1.0, 20.0]}, "ended at its upper bound"),
        ({"problem__conductivity": {"start": 15.0, "bounds": [1.0, 16.0]}}, "of conductivity ended at its upper bound"),
        ({"optimizer__max_solves": 4}, "not at its best"),
        ({"problem__conductivity": {"start": 15.0}, "optimizer__max_solves": 4}, "not at its best"),
        ({"problem__initial": 20.0}, "worse than none"),
    ],
)
def test_a_heat_fit_that_cannot_be_used_fails(tmp_path, changes, words):
    tables = closed_forms.cooling(tmp_path, 1.0) | SHORT | {"problem__uncertainty_rank": 3}
    assert words in failures(fit(**tables, **{"optimizer__max_solves": 25} | changes)[0])


def test_a_bound_within_the_error_bar_is_harmless(tmp_path):
    changes = {"problem__conductivity__bounds": [1.0, 24.97], "problem__measurements__noise": 1.0}
    built, _ = fit(**closed_forms.cooling(tmp_path) | SHORT, **changes)
    assert "ended at its upper bound" in " ".join(built.mesh.notes.texts) and not failures(built)


def test_a_fit_that_has_no_memory_for_its_check_fails(tmp_path, monkeypatch):
    monkeypatch.setattr("lgf_fem.problems.inverse.forward.memory_estimate", lambda *_: 1e18)
    assert "half the cell size" in failures(fit(**closed_forms.cooling(tmp_path, 1.0) | SHORT)[0])


def test_a_weak_trace_that_skips_a_cycle_fails_the_fit(tmp_path):
    """The far trace counts so little that nearly all of the variance is explained."""
    changes = {"problem__measurements__noise": {"near": 0.1, "far": 2.0}, "problem__mass": "lumped"}
    changes |= {"problem__speed__start__1__value": 1600.0, "problem__speed__regions": {"left": {"x": [0.0, 500.0]}}}
    built, _ = fit(**closed_forms.layers(tmp_path), **changes)
    assert built.metrics()["explained"] > 0.9 and "skipped a cycle" in failures(built)


def test_a_field_on_far_too_coarse_a_mesh_fails(tmp_path):
    changes = {"problem__speed__regions": {}, "problem__uncertainty_rank": 0, "optimizer__max_solves": 15}
    assert "too coarse" in failures(fit(**closed_forms.layers(tmp_path), **changes, mesh__cells=[36])[0])
