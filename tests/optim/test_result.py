"""A run ends on the best point that it has solved, unless noise was declared or has been measured."""

import numpy as np
import pytest
from scipy.optimize import minimize

import lgf_fem as lgf
from tests.support import optimize

START = np.random.default_rng(7).uniform(-3, 3, 5)
FLOWS = [None, lgf.Auto(), lgf.Scheduled(6, 9, rank=2)]
pytestmark = pytest.mark.filterwarnings("ignore::lgf_fem.ForecastWarning")


class Rastrigin:
    """Smooth, with many valleys. It remembers its values."""

    def __init__(self, noise=0.0):
        self.values, self.noise, self.random = [], noise, np.random.default_rng(0)

    def __call__(self, x):
        self.values.append(np.sum(x * x + 10 - 10 * np.cos(2 * np.pi * x)) + self.noise * self.random.normal())
        hessian = np.diag(2 + 40 * np.pi**2 * np.cos(2 * np.pi * x))
        return self.values[-1], 2 * x + 20 * np.pi * np.sin(2 * np.pi * x), hessian


@pytest.mark.parametrize("flow", FLOWS)
@pytest.mark.parametrize("optimizer", [lgf.Adam(1.0), lgf.GradientDescent(0.05), lgf.Newton(), lgf.MMA(1.0)])
@pytest.mark.parametrize("budget", [{"max_solves": 40}, {"max_epochs": 25}])
def test_steps_that_are_too_long_are_not_taken_for_noise(flow, optimizer, budget):
    f = Rastrigin()
    found = lgf.minimize(f, START, optimizer=optimizer, flow=flow, bounds=(-20, 20), **budget)
    assert found.solves == len(f.values) == len(found.history) <= budget.get("max_solves", np.inf)
    assert found.objective == pytest.approx(min(f.values), rel=1e-12) == f(found.x)[0]
    assert [row.kind for row in found.history].count("repeat") <= 1


@pytest.mark.parametrize("flow", FLOWS[:2])
def test_a_little_noise_does_not_excuse_a_bad_end(flow):
    f = Rastrigin(noise=1e-6)
    found = lgf.minimize(f, START, optimizer=lgf.Adam(1.0), flow=flow, max_solves=40)
    assert found.objective < min(f.values) + 1e-3


def test_through_scipy():
    f = Rastrigin()
    options = {"optimizer": lgf.Adam(1.0), "maxiter": 40}
    found = minimize(lambda x: f(x)[:2], START, jac=True, method=lgf.scipy_method, options=options)
    assert found.fun == min(f.values) and found.jac == pytest.approx(f(found.x)[1])


@pytest.mark.parametrize("flow", FLOWS[:2])
@pytest.mark.parametrize("noisy", [None, True, False])
def test_a_noisy_run_ends_on_its_last_point_and_not_its_luckiest(flow, noisy):
    random = np.random.default_rng(0)

    def sampled(x):
        return x @ x + random.normal(), 2 * x + 0.1 * random.normal(size=3)

    found = lgf.minimize(sampled, np.ones(3), optimizer=lgf.Adam(0.02), flow=flow, max_solves=200, noisy=noisy)
    kept = [row.objective for row in found.history if row.kind in ("step", "accepted")]
    assert kept[-1] > min(kept) and found.objective == (min(kept) if noisy is False else kept[-1])
    assert found.solves == 200 and any(row.kind == "repeat" for row in found.history) == (noisy is None)


def test_settling_in_a_worse_valley_is_no_success():
    def well_beside_a_bowl(x):
        well = 5 * np.exp(-50 * x**2)
        return np.sum((x + 2) ** 2 / 4 - well), (x + 2) / 2 + 100 * x * well

    found = lgf.minimize(well_beside_a_bowl, [0.05], optimizer=lgf.GradientDescent(0.1), flow=None)
    assert found.history[-2].objective == pytest.approx(0, abs=1e-9) and found.objective < -3
    assert found.x.tolist() == [0.05] and found.status == "strayed" and not found.success


@pytest.mark.parallel
def test_a_study_without_a_flow_holds_its_best_point():
    changes = {"mesh__cells": [10], "problem__time__steps": 4, "optimizer__kind": "adam", "optimizer__lr": 0.25}
    built, driver = optimize("paper-heat", flow__mode="off", optimizer__max_epochs=9, **changes)
    objectives = [row.objective for row in driver.state.history]
    assert objectives[-1] > 1.5 * min(objectives)
    assert driver.result.objective == min(objectives) == pytest.approx(built.metrics()["misfit"])


def test_a_study_on_batches_ends_on_its_last_point():
    changes = {"mesh__cells": [4, 4, 4], "problem__batch": 4, "optimizer__max_epochs": 20}
    _, driver = optimize("paper-ritz-minibatch", flow__mode="off", **changes)
    objectives = [row.objective for row in driver.state.history]
    assert driver.result.objective == objectives[-1] > min(objectives)
