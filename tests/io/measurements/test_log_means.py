"""A logger's means, of sensors and of the signals that drive the model."""

import datetime as dt

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erfc

from lgf_fem.core.errors import InputError
from lgf_fem.io.measurements.means import table_with_means
from lgf_fem.problems.inverse.recording import Recording
from tests.io.measurements.logs import gathered, table
from tests.support import WORLD, evaluate, model


def toa5(seconds, processing, **columns):
    head = f"TOA5,rig\nTIMESTAMP,{','.join(columns)}\nTS{',Deg C' * len(columns)}\n,{processing}"
    stamps = [dt.datetime(2024, 3, 1, 14) + dt.timedelta(seconds=float(one)) for one in seconds]
    return table(stamps, [",".join(map(str, row)) for row in zip(*columns.values(), strict=True)], head)


def mean_of(function, ends, span):
    return function(np.asarray(ends)[:, None] - span * (np.arange(400) + 0.5) / 400).mean(axis=1)


def integrals(pairs, edges):
    cuts = np.union1d(pairs[:, 0], edges)
    values = np.interp(cuts, *pairs.T)
    return np.diff(np.interp(edges, cuts, np.r_[0, np.cumsum(np.diff(cuts) * (values[1:] + values[:-1]) / 2)]))


def slab(tmp_path, content, face, steps, initial=20.0):
    """Its diffusivity is 1e-6 at the start of the unknown."""
    WORLD.on_root(lambda: (tmp_path / "log.dat").write_text(content))
    file = WORLD.on_root(lambda: str(tmp_path / "log.dat"))
    problem = {
        "kind": "heat",
        "time": {"steps": steps, "order": 2},
        "capacity": 1e6,
        "initial": initial,
        "boundaries": [{"where": {"x": 0.0}, "temperature": face or {"file": file, "column": "face"}}],
        "sensors": {"a": [0.02], "b": [0.03]},
        "measurements": file,
        "conductivity": {"start": 1.0, "regions": {"all": {"x": [0.0, 0.2]}}},
    }
    return model("warm", mesh={"box": [0.2], "cells": [100]}, problem=problem)


def largest_residual(built):
    evaluate(built, built.start)
    return np.nanmax(np.abs(built.solved.compared[0].fitted - built.misfit.measured[0]))


def after_a_jump(x):
    return lambda t: 20 + 80 * erfc(x / np.sqrt(4e-6 * np.maximum(t, 1e-9)))


@pytest.mark.parallel
@pytest.mark.parametrize("steps", [97, 200])
def test_means_beside_samples_follow_the_closed_form_and_pass_a_taylor_test(tmp_path, steps):
    ends = np.delete(120.0 * np.arange(11), 6)
    content = toa5(ends, "Avg,Smp", a=mean_of(after_a_jump(0.02), ends, 120), b=after_a_jump(0.03)(ends))
    built = slab(tmp_path, content, 100.0, steps)
    # As samples, the means would be off by several degrees.
    assert largest_residual(built) < 0.3
    x = built.start + 0.3
    at = evaluate(built, x)
    slope = WORLD.sum(at.gradient)
    far, near = (abs(evaluate(built, x + h).objective - at.objective - h * slope) for h in (2e-3, 1e-3))
    assert far / near == pytest.approx(4, abs=0.1)


def test_a_boundary_of_means_drives_the_model_without_a_lag(tmp_path):
    rate = 2 * np.pi / 1200
    decay = np.sqrt(rate / 2e-6)

    def at(x):
        return lambda t: 20 + 10 * np.exp(-decay * x) * np.sin(rate * t - decay * x)

    ends = 150.0 * np.arange(17)
    content = toa5(ends, "Avg,Smp,Smp", face=mean_of(at(0), ends, 150), a=at(0.02)(ends), b=at(0.03)(ends))
    built = slab(tmp_path, content, None, 200, f"20 - 10 * exp(-{decay} * x) * sin({decay} * x)")
    # Means at their stamps would be off by over a degree, and in the middles of their intervals by over 0.2.
    assert largest_residual(built) < 0.03


def test_a_recording_is_exact_for_a_line_and_has_its_transpose():
    random = np.random.default_rng(0)
    steps, times = np.linspace(0, 10, 8), np.array([2.0, 2.5, 7.0, 10.0])
    spans = np.array([[2.0, 0.0], [2.0, 0.1], [0.0, 4.0], [1.0, 0.0]])
    recording = Recording(steps, times, spans)
    assert recording(np.c_[steps, steps]) == pytest.approx(times[:, None] - spans / 2)
    record, seeds = random.random((8, 2)), random.random((4, 2))
    assert np.vdot(recording(record), seeds) == pytest.approx(np.vdot(record, recording.transposed(seeds)))


@settings(max_examples=40)
@given(st.lists(st.integers(-20, 100), min_size=1, max_size=12), st.booleans())
def test_a_signal_has_the_means_that_were_logged(values, is_positive):
    means = np.abs(values) / 1.0 if is_positive else np.array(values) / 1.0
    edges = np.cumsum(1.0 + np.arange(len(means) + 1) % 3)
    pairs = table_with_means(edges[1:], np.diff(edges), means)
    assert integrals(pairs, edges) / np.diff(edges) == pytest.approx(means, abs=1e-3)
    assert np.all(np.diff(pairs[:, 0]) > 0) and (pairs[:, 1].min() >= 0 or means.min() < 0)


def test_a_heater_that_is_switched_does_not_ring():
    pairs = table_with_means(np.arange(1.0, 10), np.ones(9), np.repeat([0.0, 500.0, 0.0], 3))
    assert np.interp([2.5, 2.99, 3.01, 4.5, 5.99, 6.01], *pairs.T) == pytest.approx([0, 0, 500, 500, 500, 0])


def test_a_study_says_that_a_plain_file_holds_means(tmp_path):
    content = "time,a,b\n" + "".join(f"{t},{t},{t if t % 20 == 0 else ''}\n" for t in (10, 20, 30, 40, 50, 60))
    assert gathered(tmp_path, content, "ab").readings.spans is None
    assert gathered(tmp_path, content, "ab", means=True).readings.spans[1::2].tolist() == [[10, 20]] * 3
    assert gathered(tmp_path, content, "ab", means=["b"]).readings.spans[1::2].tolist() == [[0, 20]] * 3
    assert gathered(tmp_path, content, "ab", means=4).readings.spans[1::2].tolist() == [[4, 4]] * 3
    with pytest.raises(InputError, match="reads no column 'c'"):
        gathered(tmp_path, content, "ab", means=["c"])


def test_the_interval_follows_the_loggers_rate_and_not_its_gaps(tmp_path):
    minutes = np.array([0, 1, 2, 3, 9, 10, 11, 12, 17, 22, 27, 32])
    found = gathered(tmp_path, toa5(60 * minutes, "Avg", a=minutes), time={"unit": "min"}).readings
    assert found.times == pytest.approx(minutes[1:]) and found.spans[:, 0] == pytest.approx([1] * 7 + [5] * 4)


@pytest.mark.parametrize("processing", ["Max", "Min", "Tot", "Std", "WVc", "SMM"])
def test_other_statistics_are_refused(tmp_path, processing):
    content = toa5([0, 60, 120], processing, a=[1, 2, 3])
    with pytest.raises(InputError, match="of each interval, and only samples and means"):
        gathered(tmp_path, content, means=True)
    assert gathered(tmp_path, content, means=False).readings.spans is None


@pytest.mark.parametrize("heading", ["T_Avg", "T_Max", "T (mean)"])
def test_a_name_that_hints_at_a_statistic_needs_the_studys_word(tmp_path, heading):
    with pytest.raises(InputError, match="Set means = true"):
        gathered(tmp_path, table([0, 1], [1, 2], f"time,{heading}"), columns={"a": heading})
