"""Spectral elements against Green's functions, and wave inversions with bands, unknown sources and files."""

import numpy as np
import pytest
import segyio

from benchmarks.common import fit
from lgf_fem.core.errors import InputError
from lgf_fem.optim.context import Context
from lgf_fem.study.commands.check import taylor_test
from tests.support import ALONE, WORLD, evaluate, lgf, model, summary

TIMES = np.linspace(0, 0.14, 141)


def ricker(times, frequency=30.0, delay=0.04):
    square = (np.pi * frequency * (times - delay)) ** 2
    return (1 - 2 * square) * np.exp(-square)


def green(dimension, distance, times=TIMES, slowness=5e-4, wavelet=ricker):
    """The pressure at a distance from a point source in an endless medium."""
    travel = slowness * distance
    if dimension == 3:
        return wavelet(times - travel) / (4 * np.pi * distance)
    along = (np.arange(4000) + 0.5) * 1e-3
    if dimension == 2:
        return wavelet(times[:, None] - travel * np.cosh(along)).sum(axis=1) * 1e-3 / (2 * np.pi)
    return wavelet(times[:, None] - travel - along / 20).sum(axis=1) * 5e-5 / (2 * slowness)


def survey(tmp_path, dimension=2, wavelet=ricker, **changes):
    """Two sensors 50 and 80 from a source, in a channel whose sides absorb."""
    box, rest = [100.0, 40.0, 30.0][:dimension], [20.5, 14.0][: dimension - 1]
    np.save(tmp_path / "traces.npy", [green(dimension, distance, wavelet=wavelet) for distance in (50, 80)])
    problem = {
        "kind": "wave",
        "time": {},
        "degree": 4,
        "absorbing": [{axis: end} for axis, length in zip("xyz", box, strict=False) for end in (0.0, length)],
        "sources": [{"at": [10.0, *rest], "ricker": 30.0}],
        "sensors": {"a": [60.0, *rest], "b": [90.0, *rest]},
        "measurements": {"file": str(tmp_path / "traces.npy"), "interval": 1e-3},
        "speed": {"start": 2000.0, "bounds": [800.0, 3000.0], "regions": {"rock": {"x": [0.0, 100.0]}}},
    }
    return {"mesh": {"box": box, "cells": [round(length / 3) for length in box]}, "problem": problem} | changes


def trace_error(**tables):
    built = model("echo", **tables)
    return built.misfit.deviations_off(evaluate(built, built.start).objective)


def warnings_of(built):
    return " ".join(built.mesh.notes.warnings)


@pytest.mark.parametrize(("dimension", "degree"), [(1, 4), (2, 4), (2, 3), (3, 4)])
def test_spectral_traces_are_greens_function(tmp_path, dimension, degree):
    assert trace_error(**survey(tmp_path, dimension), problem__degree=degree) < 0.015


def in_the_open(tmp_path, cells, order):
    """The error of lumped elements in a box of 300 x 200, whose echoes come late."""
    tables = survey(tmp_path, mesh={"box": [300.0, 200.0], "cells": cells, "order": order})
    del tables["problem"]["degree"]
    tables["problem"] |= {
        "absorbing": [{"x": 0.0}, {"x": 300.0}, {"y": 0.0}, {"y": 200.0}],
        "sources": [{"at": [110.0, 100.0], "ricker": 30.0}],
        "sensors": {"a": [160.0, 100.0], "b": [190.0, 100.0]},
        "mass": "lumped",
    }
    return trace_error(**tables)


def test_lumped_quadrilaterals_of_second_order_beat_the_first_on_the_same_nodes(tmp_path):
    assert in_the_open(tmp_path, [45, 30], 2) < in_the_open(tmp_path, [90, 60], 1) / 2


@pytest.mark.parametrize("side", ["fixed", "reflecting"])
def test_a_side_that_does_not_absorb_mirrors_the_source(tmp_path, side):
    tables = survey(tmp_path)
    tables["problem"]["absorbing"].remove({"y": 0.0})
    tables["problem"] |= {"fixed": {"y": 0.0}} if side == "fixed" else {}
    sign = -1 if side == "fixed" else 1
    np.save(tmp_path / "traces.npy", [green(2, d) + sign * green(2, np.hypot(d, 41)) for d in (50, 80)])
    assert trace_error(**tables) < 0.02


def test_the_layer_stays_quiet(tmp_path):
    built = model(
        "echo",
        **survey(tmp_path),
        problem__time={"end": 8.0},
        problem__measurements__window=[0.0, 0.14],
        problem__speed={"start": 3000.0, "bounds": [800.0, 3000.0]},
    )
    record = np.abs(built.forward(built.unknown.first)[0])
    assert record[-1000:].max() < 1e-4 * record.max()


@pytest.mark.parametrize("dimension", [1, 3])
def test_the_spectral_gradient_in_other_dimensions(tmp_path, dimension):
    changes = {"problem__speed": {"start": 1900.0, "bounds": [800.0, 2200.0]}, "mesh__cells": [16, 7, 4][:dimension]}
    built = model("echo", **survey(tmp_path, dimension), **changes, solver__tolerance=1e-10)
    assert min(taylor_test(built)[0].rates) > 1.9


def test_quick_gradients_are_near_exact_ones_within_any_memory(tmp_path):
    tables = survey(tmp_path, problem__speed={"start": 1900.0})
    noisy = np.load(tmp_path / "traces.npy")
    np.save(tmp_path / "traces.npy", noisy + 0.1 * noisy.max() * np.random.default_rng(0).standard_normal(noisy.shape))
    exact, quick, tight = (
        model("echo", **tables, **one) for one in ({"solver__tolerance": 1e-10}, {}, {"problem__memory_limit": 0.7})
    )
    assert quick.simulator.inner.every > 4 and len(tight.simulator.inner.segments) > 3
    exact, quick, tight = (evaluate(built, built.start).gradient for built in (exact, quick, tight))
    assert np.linalg.norm(quick - exact) < 5e-3 * np.linalg.norm(exact)
    assert tight == pytest.approx(quick, abs=1e-4 * np.abs(quick).max())


def test_the_gradient_within_a_band_with_a_wavelet(tmp_path):
    built = model("echo", **survey(tmp_path), problem__bands=[20.0], problem__estimate="wavelet")
    built.test_context = lambda x: Context(stage=0)
    assert min(taylor_test(built)[0].rates) > 1.9 and built.solved.band == 0


def test_bands_cure_a_skipped_cycle(tmp_path):
    tables = survey(tmp_path, problem__speed__start=1100.0)
    assert "begin with low bands" in warnings_of(fit(**tables)[0])
    built, driver = fit(**tables, problem__bands=[8.0, 16.0])
    assert built.metrics()["speed_rock"] == pytest.approx(2000, rel=2e-3) and driver.status == "converged"


def test_a_trace_at_its_source_is_left_out_or_warned_of(tmp_path):
    tables = survey(tmp_path, problem__sensors__a=[11.0, 20.5])
    assert trace_error(**tables) < 0.015 < 1 < trace_error(**tables, problem__min_offset=0.0)
    del tables["problem"]["degree"], tables["problem"]["min_offset"]
    assert "so near a source" in warnings_of(model("echo", **tables))


def test_a_step_that_would_bias_a_speed_is_corrected_for(tmp_path):
    tables = survey(tmp_path, problem__speed__bounds=[1900.0, 2050.0])
    exact = np.load(tmp_path / "traces.npy")
    np.save(
        tmp_path / "traces.npy", exact + 0.003 * exact.max() * np.random.default_rng(0).standard_normal(exact.shape)
    )
    built, driver = fit(**tables, problem__time={"steps": 280})
    found = built.metrics()
    assert abs(found["speed_rock"] - 2000) < 2 * found["speed_rock_error"] < abs(np.exp(driver.result.x[0]) - 2000)


def test_a_sensor_on_a_free_surface_gets_a_warning():
    assert "can only read 0: low" in warnings_of(model("echo", problem__sensors__low=[1.3, 0.0]))


def test_an_unknown_gain(tmp_path):
    tables = survey(tmp_path, wavelet=lambda times: 1e-3 * ricker(times), problem__speed__start=1800.0)
    assert "worse than none" in warnings_of(fit(**tables)[0])
    found = fit(**tables, problem__estimate="gain")[0].metrics()
    assert (found["speed_rock"], found["gain"]) == pytest.approx((2000, 1e-3), rel=5e-3)


def test_an_unknown_wavelet(tmp_path):
    tables = survey(
        tmp_path, wavelet=lambda t: ricker(t, 27.0, 0.045) - 0.4 * ricker(t, 30.0, 0.034), problem__speed__start=1800.0
    )
    assert fit(**tables, problem__estimate="wavelet")[0].metrics()["speed_rock"] == pytest.approx(2000, rel=3e-3)
    assert fit(**tables, problem__estimate="gain")[0].metrics()["speed_rock"] < 1900


@pytest.mark.slow
@pytest.mark.parallel
def test_shots_on_different_ranks_give_one_verdict(tmp_path):
    tables = survey(tmp_path, problem__speed__start=1900.0, problem__estimate="gain")
    tables["problem"]["sources"] = [{"at": {"first": [10.0, 20.5], "last": [30.0, 20.5], "count": 3}, "ricker": 30.0}]
    np.save(tmp_path / "traces.npy", [[k * green(2, x - 10 * k) for x in (60, 90)] for k in (1, 2, 3)])
    (built, _), (alone, _) = fit(**tables), fit(ranks=ALONE, **tables)
    assert built.metrics() == pytest.approx(alone.metrics(), rel=1e-3, abs=1e-7)
    assert built.metrics()["gain_shot3"] == pytest.approx(3, rel=0.01)
    assert WORLD.sum(built.fields().nodes["pressure_shot2"] ** 2) == pytest.approx(
        np.sum(alone.fields().nodes["pressure_shot2"] ** 2), rel=1e-3
    )


@pytest.mark.parametrize(("code", "endian"), [(1, "big"), (5, "big"), (5, "little")])
def test_segy(tmp_path, code, endian):
    tables, spec = survey(tmp_path), segyio.spec()
    traces = np.load(tmp_path / "traces.npy")
    spec.format, spec.endian, spec.samples, spec.tracecount = code, endian, np.arange(131.0), 2
    with segyio.create(tmp_path / "line.sgy", spec) as file:
        for index, trace in enumerate(traces):
            file.trace[index] = trace[10:].astype(np.float32)
            file.header[index] = {segyio.su.dt: 1000, segyio.su.delrt: 10, segyio.su.trid: 1 + index}
    misfit = model("echo", **tables, problem__measurements=str(tmp_path / "line.sgy")).misfit
    assert misfit.times == pytest.approx(TIMES[10:]) and not misfit.present[0, :, 1].any()
    assert misfit.measured[0, :, 0] == pytest.approx(traces[0, 10:], abs=1e-6)


@pytest.mark.slow
def test_fields_from_a_grid_and_from_an_earlier_result(tmp_path):
    x, y = np.meshgrid(np.arange(0.5, 100), np.arange(0.5, 40), indexing="ij")
    np.save(tmp_path / "grid.npy", 1.5 + x / 200 + y / 100)
    (tmp_path / "first.toml").write_text(
        "mesh = { box = [100.0, 40.0], cells = [20, 8] }\noptimizer.max_solves = 1\n"
        'output.pictures = false\n[problem]\nkind = "wave"\n'
        "time.end = 0.05\nsources = [{ at = [9.0, 9.0], ricker = 30.0 }]\n"
        'speed = { start = { file = "grid.npy", scale = 1000.0 }, true = 2000.0 }\n'
    )
    assert lgf("run", tmp_path / "first.toml", "-o", tmp_path / "first").returncode == 0
    assert summary(tmp_path / "first")["shown"] == "speed"
    tables = survey(tmp_path, mesh__cells=[20, 8])
    del tables["problem"]["speed"]
    built = model("echo", **tables, problem__slowness={"start": {"file": str(tmp_path / "first")}})
    assert 1 / built.unknown.first == pytest.approx(1500 + built.mesh.centres @ [5, 10])
    np.save(tmp_path / "grid.npy", 1e-3 + 0 * x.T)
    with pytest.raises(InputError, match="may be transposed"):
        model("echo", **tables, problem__slowness={"start": str(tmp_path / "grid.npy")})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"mesh__simplices": True}, "box of equal bricks"),
        ({"problem__absorbing": {"x": 0.0, "y": [0.0, 20.0]}}, "whole sides"),
        ({"problem__slowness": {"start": 1.0}}, "exactly one of slowness, speed"),
        ({"problem__sensors__c": [5.0, 5.0]}, r"shape \(2, 141\), and the study needs \(1, 3, samples\)"),
        ({"problem__bands": [900.0]}, "hold frequencies from"),
        ({"problem__time__steps": 20}, "unstable at the speed 3000"),
    ],
)
def test_refusals(tmp_path, changes, words):
    with pytest.raises(InputError, match=words):
        model("echo", **survey(tmp_path) | changes)


def test_an_array_of_objects_is_not_unpickled(tmp_path):
    tables = survey(tmp_path)
    np.save(tmp_path / "traces.npy", np.array([{}, {}]), allow_pickle=True)
    with pytest.raises(InputError, match="plain numbers"):
        model("echo", **tables)
