"""Heat inversions on readings from closed forms, and the verdicts on them."""

import re
from contextlib import nullcontext

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import closed_forms
from benchmarks.common import fit
from lgf_fem.core.errors import InputError
from lgf_fem.problems.heat.initial import require_initial
from lgf_fem.problems.inverse.signals import Sampling, series_of
from tests.io.measurements.logs import gathered, table
from tests.support import WORLD, evaluate, model

SLAB = (0.05, 15.0, 3.6e6)


def warnings_of(built):
    return " ".join(built.mesh.notes.warnings)


def slab(tmp_path, noise=0.05, seed=0, drift=0.0, **changes):
    """A flux that rises by 100 each second, into a slab of conductivity 15."""
    times, draws = np.linspace(0, 600, 101), closed_forms.draws(seed, 2, 101, drift)
    near, far = (20 + 100 * closed_forms.ramp_response(x, times, *SLAB) for x in (0.01, 0.03))
    problem = {
        "kind": "heat",
        "time": {},
        "capacity": 3.6e6,
        "initial": 20.0,
        "boundaries": [{"where": {"x": 0.0}, "flux": "100 * t"}],
        "sensors": {"near": [0.01], "far": [0.03]},
        "measurements": {
            "file": closed_forms.write(tmp_path, times, near=near + noise * draws[0], far=far + noise * draws[1])
        },
        "conductivity": {"start": 5.0, "regions": {"steel": {"x": [0.0, 0.05]}}},
    }
    return {"mesh": {"box": [0.05], "cells": [50]}, "problem": problem} | changes


def test_a_laser_flash_gives_the_diffusivity(tmp_path):
    built, _ = fit(**closed_forms.flash(tmp_path, noise=0.005))
    found = built.metrics()
    assert found["diffusivity_disc"] == pytest.approx(1e-5, rel=0.01)
    assert found["capacity_disc"] == pytest.approx(3e6, rel=0.01) and not warnings_of(built)


def test_a_flash_in_long_steps_of_first_order_is_corrected(tmp_path):
    built, _ = fit(**closed_forms.flash(tmp_path, noise=0.005), problem__time={"steps": 50, "order": 1})
    found = built.metrics()
    assert abs(found["diffusivity_disc"] - 1e-5) < 2 * found["diffusivity_disc_error"] < 1e-7
    assert found["time_step_effect"] > 1 and not warnings_of(built)


@pytest.mark.parallel
def test_a_triangular_flux_is_recovered_within_its_band(tmp_path):
    built, driver = fit(**closed_forms.triangle(tmp_path))
    assert built.metrics()["relative_error"] < 0.1 and not warnings_of(built)
    assert driver.status == "converged" and len(driver.state.history) + built.extra_solves < 90
    _, times, _, _, _, low, high = zip(*built.findings.estimates, strict=True)
    true = np.interp(times, [6, 24, 42], [0, 1e5, 0])
    assert np.mean((low < true) & (true < high)) > 0.85 and np.median(np.subtract(high, low)) < 2.5e4


@pytest.mark.parallel
def test_two_flux_plates_give_a_walls_resistance_and_capacity(tmp_path):
    found = fit(**closed_forms.wall(tmp_path, noise=0.5))[0].metrics()
    assert (found["resistance"], found["areal_capacity"]) == pytest.approx((0.375, 4.8e5), rel=0.02)


@pytest.mark.parametrize("start", [0.0, 500.0])
def test_a_film_coefficient_and_a_conductivity_together(tmp_path, start):
    built, _ = fit(**closed_forms.cooling(tmp_path, noise=1.0), problem__boundaries__0__convection={"start": start})
    found = built.metrics()
    for name, true in (("convection_0", 1500), ("conductivity_steel", 25)):
        assert abs(found[name] - true) < 3 * found[f"{name}_error"] < 0.01 * true
    assert not warnings_of(built)


def test_a_fins_side_losses_and_its_error_bar_by_hand(tmp_path):
    """A long rod has  u = 80 exp(-x sqrt(4 h / (k d))).  The standard error is that of a straight fit to it."""
    positions, random = np.linspace(0.02, 0.2, 10), np.random.default_rng(1)
    rate = np.sqrt(4 * 12 / (50 * 0.01))
    readings = 20 + 80 * np.exp(-rate * positions) + 0.2 * random.standard_normal(10)
    columns = {f"T{k + 1}": readings[k : k + 1] for k in range(10)}
    problem = {
        "kind": "heat",
        "conductivity": 50.0,
        "boundaries": [{"where": {"x": 0.0}, "temperature": 100.0}],
        "sides": {"convection": {"start": 3.0}, "ambient": 20.0, "diameter": 0.01},
        "sensors": {"T": {"first": [0.02], "last": [0.2], "count": 10}},
        "measurements": {"file": closed_forms.write(tmp_path, np.zeros(1), **columns), "noise": 0.25},
    }
    found = fit(mesh={"box": [1.0], "cells": [500]}, problem=problem)[0].metrics()
    slopes = 80 * np.exp(-rate * positions) * positions * rate / (2 * 12)
    assert found["convection_sides"] == pytest.approx(12, rel=0.01)
    assert found["convection_sides_error"] == pytest.approx(0.25 / np.linalg.norm(slopes), rel=0.02)


@pytest.mark.parallel
def test_a_conductivity_that_rises_with_the_temperature(tmp_path):
    """With k = 10 + u / 10 and a steady flux q,  10 u + u^2 / 20  falls linearly (Kirchhoff)."""
    readings = -100 + np.sqrt(1e4 + 20 * 1e5 * (0.1 - np.linspace(0.0, 0.08, 5)))
    problem = {
        "kind": "heat",
        "conductivity": {"temperatures": [0.0, 400.0], "start": 20.0},
        "boundaries": [{"where": {"x": 0.0}, "flux": 1e5}, {"where": {"x": 0.1}, "temperature": 0.0}],
        "sensors": {"T": {"first": [0.0], "last": [0.08], "count": 5}},
        "measurements": closed_forms.write(
            tmp_path, np.zeros(1), **{f"T{k + 1}": readings[k : k + 1] for k in range(5)}
        ),
    }
    found = fit(mesh={"box": [0.1], "cells": [20]}, problem=problem)[0].metrics()
    assert (found["conductivity_at_0"], found["conductivity_at_400"]) == pytest.approx((10, 50), rel=1e-3)


@pytest.mark.parametrize("conductivity", [15.0, {"temperatures": [0.0, 200.0], "values": [10.0, 30.0]}])
def test_the_second_order_in_time(tmp_path, conductivity):
    def last(steps):
        changes = {"problem__conductivity": conductivity, "problem__time": {"steps": steps, "order": 2}}
        built = model(
            "warm",
            **slab(tmp_path),
            **changes,
            problem__boundaries__0__flux="6e4 * sin(t / 100)^2",
            problem__capacity={"start": 3.6e6},
        )
        return built.forward(built.unknown.first)[0][-1]

    coarse, middle, fine = map(last, (80, 160, 320))
    assert np.log2(np.linalg.norm(coarse - middle) / np.linalg.norm(middle - fine)) == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    "pulse", [[[3.0, 0.0], [3.1, 1e7], [3.2, 0.0]], "5e6 * (3 < t < 3.2)", "(x + 5e6) * (3 < t < 3.2)"]
)
def test_a_pulse_between_two_steps_keeps_its_energy(tmp_path, pulse, order):
    changes = {"problem__boundaries__0__flux": pulse, "problem__time": {"steps": 7, "order": order}}
    built = model("warm", **slab(tmp_path), **changes)
    evaluate(built, built.start)
    mesh, rise = built.mesh, built.fields().nodes["temperature"] - 20
    assert 3.6e6 * mesh.add_at_nodes(mesh.cells, mesh.shape_integrals) @ rise == pytest.approx(1e6, rel=1e-5)


@settings(max_examples=30)
@given(st.lists(st.floats(-5, 5), min_size=2, max_size=9), st.integers(1, 20), st.floats(-0.5, 0.9), st.floats(1e-4, 2))
def test_the_means_of_a_table_add_up_to_its_integral(values, steps, first, length):
    knots, times = np.linspace(first, first + length, len(values)), np.linspace(0, 1, steps + 1)
    means = series_of(np.c_[knots, values].tolist(), Sampling.before(times))[1:]
    cuts = np.union1d([0, 1], np.clip(knots, 0, 1))
    assert means.mean() == pytest.approx(np.trapezoid(np.interp(cuts, knots, values), cuts), abs=1e-9)


@pytest.mark.parallel
def test_a_flux_sensor_on_a_surface_is_of_second_order():
    """u = exp(x) (2 + y)  with k = 1, read along (3, 4)."""

    def error(cells):
        problem = {
            "kind": "heat",
            "conductivity": {"start": 1.0, "true": 1.0},
            "sources": [{"value": "-exp(x) * (2 + y)"}],
            "boundaries": [
                {"where": [{a: end} for a in "xy" for end in (0.0, 1.0)], "temperature": "exp(x) * (2 + y)"}
            ],
            "sensors": {"q": {"at": [0.0, 0.5], "flux": [3.0, 4.0]}},
        }
        built = model("warm", mesh={"box": [1.0, 1.0], "cells": [cells, cells]}, problem=problem)
        return abs(built.misfit.measured.item() + 0.6 * 2.5 + 0.8)

    assert error(16) / error(32) > 3.5 and error(32) < 2e-3


@pytest.mark.slow
def test_intervals_hold_the_truth_as_often_as_they_say(tmp_path):
    """Twelve noisy readings of two layers in a steady flux, with the noise left to be estimated."""
    positions = np.linspace(0.0, 0.9, 12)
    exact = np.maximum(0.5 - positions, 0) / 2 + np.minimum(1 - positions, 0.5) / 5
    problem = {
        "kind": "heat",
        "conductivity": {"start": 3.0, "regions": {"a": {"x": [0.0, 0.5]}, "b": {"x": [0.5, 1.0]}}},
        "boundaries": [{"where": {"x": 0.0}, "flux": 1.0}, {"where": {"x": 1.0}, "temperature": 0.0}],
        "sensors": {"T": {"first": [0.0], "last": [0.9], "count": 12}},
    }
    held = []
    for seed in range(100):
        readings = exact + 0.004 * np.random.default_rng(seed).standard_normal(12)
        file = closed_forms.write(tmp_path, np.zeros(1), **{f"T{k + 1}": readings[k : k + 1] for k in range(12)})
        built, _ = fit(mesh={"box": [1.0], "cells": [2]}, problem=problem | {"measurements": file})
        held.append([row[5] < true < row[6] for row, true in zip(built.findings.estimates, (2, 5, 0.35), strict=True)])
    assert np.all((np.mean(held, axis=0) >= 0.9) & (np.mean(held, axis=0) <= 0.99))


def test_a_good_fit_has_no_warning_and_a_stated_noise_does_not_move_it(tmp_path):
    free, stated = (fit(**slab(tmp_path), **noise)[0] for noise in ({}, {"problem__measurements__noise": 5.0}))
    assert not warnings_of(free) and not warnings_of(stated)
    assert free.metrics()["conductivity_steel"] == pytest.approx(15, rel=2e-3)
    assert stated.metrics()["conductivity_steel"] == pytest.approx(free.metrics()["conductivity_steel"], rel=1e-5)
    assert stated.metrics()["conductivity_steel_error"] > 50 * free.metrics()["conductivity_steel_error"]


def test_a_noisy_sensor_counts_less(tmp_path):
    tables = slab(tmp_path, noise=0.02)
    rows = np.loadtxt(file := tables["problem"]["measurements"]["file"], delimiter=",", skiprows=1)
    closed_forms.write(
        tmp_path, rows[:, 0], near=rows[:, 1] + 5 * np.random.default_rng(3).standard_normal(101), far=rows[:, 2]
    )
    equal, weighted = (
        fit(**tables, problem__measurements={"file": file} | noise)[0].metrics()
        for noise in ({}, {"noise": {"near": 5.0, "temperature": 0.02}})
    )
    assert weighted["conductivity_steel_error"] < equal["conductivity_steel_error"] / 20
    for found in (equal, weighted):
        assert abs(found["conductivity_steel"] - 15) < 3 * found["conductivity_steel_error"] + 0.01


@pytest.mark.parametrize(
    ("noise", "changes", "words"),
    [
        ({}, {"problem__conductivity__bounds": [1.0, 10.0]}, "conductivity_steel ended at its upper bound, 10"),
        ({"noise": 0.5, "drift": 0.9}, {}, "not independent"),
        ({"noise": 0.5}, {"problem__measurements__noise": 0.1}, "times the stated noise"),
        ({}, {"problem__initial": 60.0}, "explains only|worse than none"),
        ({}, {"optimizer__max_solves": 3}, "not at its best"),
        (
            {},
            {"mesh": {"box": [0.5], "cells": [100]}, "problem__conductivity__regions__back": {"x": [0.4, 0.5]}},
            "do not determine conductivity_back:",
        ),
        (
            {},
            {
                "problem__boundaries__0__flux": {"start": 1e4},
                "problem__capacity": {"start": 3e6, "regions": {"steel": {"x": [0.0, 0.05]}}},
            },
            "do not determine conductivity_steel, capacity_steel, flux_0",
        ),
    ],
)
def test_what_is_wrong_with_a_fit_is_said(tmp_path, noise, changes, words):
    assert re.search(words, warnings_of(fit(**slab(tmp_path, **noise) | changes)[0]))


def test_a_field_that_can_fit_all_readings_leaves_no_error_bars(tmp_path):
    problem = {
        "kind": "heat",
        "conductivity": {"start": 1.0},
        "boundaries": [
            {"where": {"x": 0.0}, "flux": 1.0},
            {"where": {"x": 1.0}, "convection": {"start": 1.0}, "ambient": 0.0},
        ],
        "sensors": {"a": [0.0], "b": [1.0]},
        "measurements": closed_forms.write(tmp_path, np.zeros(1), a=np.array([1.2]), b=np.array([0.52])),
    }
    built, _ = fit(mesh={"box": [1.0], "cells": [10]}, problem=problem)
    assert "too few readings" in warnings_of(built) and np.isnan(built.metrics()["convection_1_error"])


def test_a_band_allows_for_what_bends_between_few_knots(tmp_path):
    times, fine = np.linspace(0, 600, 201), np.linspace(0, 600, 121)
    kinks = np.diff(np.diff(1e4 * np.sin(fine * np.pi / 300) ** 2) / 5, prepend=0)
    near = 20 + sum(
        kink * closed_forms.ramp_response(0.002, times - at, *SLAB) for at, kink in zip(fine, kinks, strict=False)
    )
    tables = slab(tmp_path, problem__conductivity=15.0, problem__sensors={"near": [0.002]})
    closed_forms.write(tmp_path, times, near=near + 0.003 * np.random.default_rng(0).standard_normal(201))
    built, _ = fit(**tables, problem__boundaries__0__flux={"start": 0.0, "knots": 21})
    _, knots, _, _, _, low, high = map(np.array, zip(*built.findings.estimates, strict=True))
    true = 1e4 * np.sin(knots * np.pi / 300) ** 2
    assert np.mean((low < true) & (true < high)) > 0.8 and "More knots" in " ".join(built.mesh.notes.texts)


def test_an_outlier_is_named(tmp_path):
    tables = slab(tmp_path)
    rows = np.loadtxt(tables["problem"]["measurements"]["file"], delimiter=",", skiprows=1)
    rows[50, 2] = 0
    closed_forms.write(tmp_path, rows[:, 0], near=rows[:, 1], far=rows[:, 2])
    assert "far at time 300 lies far off" in warnings_of(fit(**tables)[0])


@pytest.mark.parallel
def test_a_fields_error_is_small_only_where_the_heat_has_been(tmp_path):
    changes = {"mesh": {"box": [0.3], "cells": [60]}, "problem__conductivity": {"start": 12.0}}
    built, _ = fit(**slab(tmp_path) | changes, problem__time={"end": 120.0, "steps": 20, "order": 2})
    x, cells = built.mesh.centres[:, 0], built.fields().cells
    shares = cells["conductivity_error"] / cells["conductivity"]
    assert WORLD.max(shares[x < 0.02]) < 0.3 and WORLD.min(shares[x > 0.2]) > 0.65


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"problem__conductivity": 15.0}, "nothing is unknown"),
        ({"problem__boundaries__0": {"where": {"x": 0.0}, "temperature": {"start": 1.0}}}, "cannot be unknown"),
        ({"problem__boundaries__0__flux": {"start": 0.0, "knots": [0.0, 700.0, 800.0]}}, "outside the run"),
        ({"problem__boundaries__0__flux": {"strat": 0.0}}, r"flux\.strat: there is no such key"),
        ({"problem__initial": "steady"}, "a steady state needs"),
        ({"problem__measurements__noise": {"near": 0.1}}, "no entry for 'far'"),
        ({"problem__capacity": None}, "a transient study needs the density"),
        ({"problem__initial": None}, "start from 0 at time 0"),
        ({"problem__sensors__near": {"at": [0.01], "flux": [0.0]}}, "cannot be zero"),
        ({"problem__conductivity": {"temperatures": [0.0, 1.0], "values": [1.0]}}, "one number for each"),
    ],
)
def test_refusals(tmp_path, changes, words):
    with pytest.raises(InputError, match=words):
        model("warm", **slab(tmp_path) | changes)


@pytest.mark.parametrize(
    ("initial", "window", "is_accepted"),
    [(0, [0.0, 400.0], True), (0, [2.0, 400.0], True), (3, [0.0, 400.0], False), (20, [370.0, 400.0], False)],
)
def test_only_readings_of_0_at_time_0_stand_for_a_missing_initial(tmp_path, initial, window, is_accepted):
    times = np.arange(401.0)
    values = initial + 0.1 * times + 0.3 * np.random.default_rng(0).standard_normal(401)
    found = gathered(tmp_path, table(times, values), window=window)
    with nullcontext() if is_accepted else pytest.raises(InputError, match=r"problem\.initial"):
        require_initial(found.settings, found.readings)
