"""What users can see of the forecasts."""

import numpy as np
import pytest
import pyvista
from scipy.linalg import expm

import lgf_fem as lgf
from lgf_fem.optim import equations
from lgf_fem.results.destination import Destination
from lgf_fem.study.config.reading import read_study
from lgf_fem.study.run.optimization import run_study
from lgf_fem.view.pages.report import write_report
from tests.support import ALONE, ROOT, WORLD, StopAfter

CURVATURE = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, 0.0], [0.0, 0.0, 0.3]])
EXACT = {"derivative": "tracked", "alpha": 0.0, "threshold": 1e-6}
STRIP = ROOT / "tests" / "studies" / "strip.toml"
SCHEDULED = {"mode": "scheduled", "history": 5, "interval": 9, "rank": 2}


def bowl(x):
    return x @ CURVATURE @ x / 2 - x[0], CURVATURE @ x - [1, 0, 0]


def test_the_equation_of_a_quadratic_is_its_gradient_flow():
    flow = lgf.Scheduled(8, 30, **EXACT)
    (one,) = lgf.minimize(bowl, np.ones(3), optimizer=lgf.GradientDescent(0.1), flow=flow, max_epochs=30).forecasts
    assert one.equations() == ["da1/dt = 1 - 2 a1 - 0.5 a2", "da2/dt = -0.5 a1 - 1 a2", "da3/dt = -0.3 a3"]
    assert one.terms == ["1", "a1", "a2", "a3"] and np.array_equal(one.basis, np.eye(3))
    best = np.linalg.solve(CURVATURE, [1, 0, 0])
    exact = [best + expm(-0.1 * (epoch - 8) * CURVATURE) @ (one.fitted[-1] - best) for epoch in one.epochs]
    assert one.epochs.tolist() == list(range(8, 31)) and one.trajectory == pytest.approx(np.array(exact), abs=1e-6)
    assert (one.model, one.solve, one.accepted) == ("scheduled", 9, True)
    assert (one.before, one.found) == pytest.approx([bowl(x)[0] for x in (one.fitted[-2], one.trajectory[-1])])


def test_for_adam_the_equation_is_of_the_gradient():
    flow = lgf.Scheduled(10, 15, order=2, rank=3, **EXACT)
    one = lgf.minimize(bowl, np.ones(3), optimizer=lgf.Adam(0.1), flow=flow, max_epochs=15).forecasts[0]
    a = one.fitted[3]
    terms = [
        eval(term.replace("^", "**").replace(" ", "*"), {f"a{k + 1}": a[k] for k in range(3)}) for term in one.terms
    ]
    assert one.coefficients @ terms @ one.basis == pytest.approx(bowl(a @ one.basis)[1], abs=1e-5)
    assert one.equations()[0].startswith("df/da1 = ") and one.terms[4:7] == ["a1^2", "a1 a2", "a1 a3"]


@pytest.mark.parametrize(("optimizer", "model"), [(lgf.GradientDescent(0.1), "secant"), (lgf.Newton(0.2), "line")])
def test_on_a_quadratic_the_check_finds_what_was_expected(optimizer, model):
    result = lgf.minimize(lambda x: (*bowl(x), CURVATURE), np.ones(3), optimizer=optimizer, max_solves=8)
    assert {one.model for one in result.forecasts} == {model}
    assert result.forecasts[-1].expected == pytest.approx(result.forecasts[-1].found, abs=1e-6)
    assert len(lgf.plot_forecasts(result).axes) == 1


def test_the_oldest_bases_and_then_equations_give_way(monkeypatch):
    monkeypatch.setattr(equations, "MAX_NUMBERS", 3 * equations.MIN_NUMBERS + 1300)
    scales, flow = np.linspace(0.1, 1, 300), lgf.Scheduled(4, 6, rank=2)
    result = lgf.minimize(lambda x: (scales @ x**2 / 2, scales * x), np.ones(300), flow=flow, max_epochs=30)
    assert [hasattr(one, "coefficients") for one in result.forecasts] == [False, False, True, True, True]
    assert [one.basis is None for one in result.forecasts[2:]] == [True, True, False]


@pytest.mark.parallel
def test_a_run_stores_its_equations_whatever_the_ranks_and_the_stops(shared_path):
    changes = [("flow", SCHEDULED), ("optimizer", {"kind": "descent", "max_solves": 17}), ("solver.method", "direct")]
    study = read_study(STRIP, [*changes, ("output.pictures", False)])
    WORLD.on_root(lambda: run_study(study, STRIP, Destination(shared_path / "whole"), ALONE, StopAfter(99)))
    run_study(study, STRIP, Destination(shared_path / "cut"), WORLD, StopAfter(8))
    run_study(study, STRIP, Destination(shared_path / "cut", resume=True), WORLD, StopAfter(99))
    whole, cut = (lgf.load(shared_path / name) for name in ("whole", "cut"))
    assert [one.solve for one in cut.forecasts] == [6, 11, 16]
    for ours, theirs in zip(cut.forecasts, whole.forecasts, strict=True):
        assert ours.trajectory @ ours.basis == pytest.approx(theirs.trajectory @ theirs.basis, abs=1e-6)
    first = cut.forecasts[0]
    assert first.fitted[0] == pytest.approx(first.basis @ cut.reduced.origin)
    shown = pyvista.read(cut.folder / "modes.vtu")["forecast_6_mode_2"]
    assert np.sort(shown) == pytest.approx(np.sort(first.basis[1]), abs=1e-6)
    if WORLD.size == 1:
        assert first.equations()[0].partition("=")[0] in write_report(cut.folder).read_text()


def test_the_plot_puts_a_good_forecast_on_the_true_path():
    path, descent = [np.ones(3)], lgf.GradientDescent(0.01)
    for _ in range(60):
        path.append(path[-1] - 0.01 * bowl(path[-1])[1])
    result = lgf.minimize(bowl, path[0], optimizer=descent, flow=lgf.Scheduled(8, 30, rank=3, **EXACT), max_epochs=60)
    truth, *others = lgf.plot_forecasts(result, path).axes[1].lines
    assert len(others) == 4 and np.ptp(truth.get_ydata()) > 0.01
    for line in others:
        assert line.get_ydata() == pytest.approx(truth.get_ydata()[line.get_xdata()], abs=0.002)
    with pytest.raises(lgf.InputError, match="same problem"):
        lgf.plot_forecasts(result, np.ones((5, 4)))
    with pytest.raises(lgf.InputError, match="same problem"):
        lgf.plot_forecasts(result, result)


def test_in_few_modes_the_forecasts_of_adam_still_join_the_true_steps():
    scales, flow = np.linspace(0.1, 2, 40), lgf.Scheduled(15, 40, rank=3)
    start = np.random.default_rng(0).normal(size=40)
    result = lgf.minimize(lambda x: (scales @ x**2 / 2, scales * x), start, flow=flow, max_epochs=120)
    for chart in lgf.plot_forecasts(result).axes[:3]:
        steps, forecasts = np.split(np.array([line.get_ydata()[[0, -1]] for line in chart.lines]), 2)
        assert forecasts[:, 0] == pytest.approx(steps[:, 1])
        assert forecasts[:-1, 1] == pytest.approx(steps[1:, 0], abs=0.03 * np.ptp(steps))
