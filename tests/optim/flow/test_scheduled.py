"""The published method, against PySINDy, closed forms and the base optimizers."""

import numpy as np
import pysindy
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import rosen, rosen_der

import lgf_fem as lgf
from lgf_fem.core.ranks import Ranks
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.flow import basis
from lgf_fem.optim.flow.library import Polynomials, count_terms
from lgf_fem.optim.flow.scheduled import derivatives
from lgf_fem.optim.flow.scheduled.integrate import Dropped, integrate
from lgf_fem.optim.flow.scheduled.regression import stlsq
from tests.support import WORLD

RATES = np.array([1.0, 0.3, 0.1])
PAPER = {"alpha": 1e-6, "threshold": 1e-8, "normalize": True, "max_iter": 20, "unbias": True}


def bowl(x):
    return RATES @ (x - 1) ** 2 / 2, RATES * (x - 1), np.diag(RATES)


def run(optimizer, flow, epochs=90, f=bowl):
    return lgf.minimize(f, np.array([3.0, -2.0, 4.0]), optimizer=optimizer, flow=flow, max_epochs=epochs, tolerance=0)


@given(st.integers(1, 4), st.integers(1, 4))
def test_library_is_pysindys(variables, order):
    states = np.random.default_rng(0).normal(size=(5, variables))
    expected = np.asarray(pysindy.PolynomialLibrary(order).fit_transform(states))
    assert Polynomials(variables, order)(states) == pytest.approx(expected)
    assert count_terms(variables, order) == expected.shape[1]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("samples", [60, 8])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"threshold": 0.3, "alpha": 0.05},
        {"threshold": 0.2, "normalize": False, "unbias": False},
        {"threshold": 0.5, "max_iter": 1},
    ],
)
def test_stlsq_is_pysindys(samples, changes):
    random, options = np.random.default_rng(3), PAPER | changes
    library = Polynomials(3, 2)(random.normal(size=(samples, 3)))
    targets = library @ (random.normal(size=(10, 3)) * (random.random((10, 3)) < 0.5))
    targets += 0.02 * random.normal(size=targets.shape)
    theirs = {"normalize_columns" if key == "normalize" else key: value for key, value in options.items()}
    expected = pysindy.STLSQ(**theirs).fit(library, targets).coef_
    assert stlsq(library, targets, **options) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(("scheme", "order"), [("forward", 1), ("second", 2), ("fourth", 4), ("weak", 2)])
def test_derivatives_converge_at_their_order(scheme, order):
    errors = []
    for step in (0.02, 0.01):
        path = np.exp(step * np.arange(9))
        differences, weights = derivatives.operators(scheme, 9, step)
        errors.append(np.abs(differences @ path - weights @ path).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.2)


def test_a_known_polynomial_flow_is_recovered():
    times = np.linspace(0, 4, 200)
    path = (1 / (1 + 4 * np.exp(-times)))[:, None]  # da/dt = a - a^2
    differences, _ = derivatives.operators("fourth", len(times), times[1])
    found = stlsq(Polynomials(1, 3)(path), differences @ path, **PAPER | {"threshold": 1e-2})
    assert found[0] == pytest.approx([0, 1, -1, 0], abs=1e-6)


@pytest.mark.parametrize("optimizer", [lgf.GradientDescent(0.1), lgf.Adam(0.1), lgf.Newton(0.1)])
def test_interval_equal_to_history_is_the_base_optimizer(optimizer):
    assert np.array_equal(run(optimizer, lgf.Scheduled(5, 5)).x, run(optimizer, None).x)


@pytest.mark.parametrize("derivative", ["forward", "second", "fourth", "tracked", "weak"])
@pytest.mark.parametrize("rank", [None, 3])
def test_forecasts_follow_descent(derivative, rank):
    found = run(lgf.GradientDescent(0.05), lgf.Scheduled(12, 30, rank=rank, derivative=derivative))
    assert (found.solves, found.epochs) == (37, 90)
    assert found.x == pytest.approx(1 + np.array([2, -3, 3]) * (1 - 0.05 * RATES) ** 90, abs=2e-2)


@pytest.mark.parametrize("optimizer", [lgf.Adam(0.02), lgf.Newton(0.05)])
def test_forecasts_follow_adam_and_newton(optimizer):
    assert run(optimizer, lgf.Scheduled(12, 30)).x == pytest.approx(run(optimizer, None).x, abs=2e-2)


def test_the_adam_equation_discretised_is_adam():
    import torch

    adam, x, mean, square = lgf.Adam(0.05), np.array([3.0, -2.0, 4.0]), 0.0, 0.0
    weights = torch.tensor(x, requires_grad=True)
    theirs = torch.optim.Adam([weights], lr=0.05)
    for epoch in range(1, 40):
        rates = adam.moment_rates(bowl(x)[1], mean, square, Domain())
        mean, square = mean + rates[0], square + rates[1]
        x = x + adam.velocity(mean, square, epoch)
        weights.grad = torch.tensor(bowl(weights.detach().numpy())[1])
        theirs.step()
    assert x == pytest.approx(weights.detach().numpy(), rel=1e-13)


@pytest.mark.parametrize("rate", [lambda _, y: y**2, lambda _, y: -1e9 * (y - 2)], ids=["blows up", "stiff"])
def test_the_integrator_gives_up(rate):
    with pytest.raises(Dropped):
        integrate(rate, np.ones(1), np.ones(1), 10, "dopri5", Ranks())


def test_a_forecast_outside_the_domain_is_dropped_with_a_warning():
    def wall(x):
        return (np.nan if x[0] < -20 else np.logaddexp(x[0], -x[0])), np.r_[np.tanh(x[0] * 50), 0, 0]

    with pytest.warns(lgf.ForecastWarning, match="left the problem's domain"):
        found = run(lgf.GradientDescent(0.1), lgf.Scheduled(5, 400, order=0), epochs=400, f=wall)
    assert found.history[5].kind == "rejected" and found.history[6].epoch == 5


def test_a_learned_gradient_that_runs_away_does_not_stall_adam():
    def valley(x):
        # Concave at the start, so the fitted gradient grows without end, while the true one stays below 1.
        return -np.cos(x).sum(), np.sin(x)

    options = {"optimizer": lgf.Adam(0.02), "max_epochs": 400, "tolerance": 0}
    with pytest.warns(lgf.ForecastWarning, match="ran away from the gradients"):
        found = lgf.minimize(valley, np.array([3.1]), flow=lgf.Scheduled(10, 300), **options)
    assert found.history[10].kind == "step" and found.history[10].epoch == 10


def test_a_huge_library_is_refused_before_any_solve():
    with pytest.raises(lgf.InputError, match="Set rank"):
        lgf.minimize(pytest.fail, np.zeros(5000), flow=lgf.Scheduled(10, 20, order=2))


@pytest.mark.three_ranks
def test_distributed_basis_keeps_faint_modes():
    random = np.random.default_rng(0)
    left, right = (np.linalg.qr(random.normal(size=(size, 4)))[0] for size in (6, 50))
    values = np.array([1, 1e-4, 1e-8, 1e-11])
    mine = np.split(left * values @ right.T, [0, 20][: WORLD.size - 1], axis=1)[WORLD.rank]
    found = basis.reduce(mine, WORLD)
    assert found.singular_values == pytest.approx(values, rel=1e-4)
    assert found.coordinates @ found.modes == pytest.approx(mine, abs=1e-14)


def test_a_stiff_forecast_is_dropped_after_work_that_its_length_does_not_change():
    calls = []

    def rate(_, y):
        calls.append(1)
        return -(y - 2)

    with pytest.raises(Dropped):
        integrate(rate, np.ones(1), np.ones(1), 10**9, "dopri5", Ranks())
    assert len(calls) <= 3000


def test_a_run_goes_on_past_stiff_forecasts():
    options = {"optimizer": lgf.GradientDescent(1e-3), "flow": lgf.Scheduled(10, 2000, order=2), "max_solves": 25}
    with pytest.warns(lgf.ForecastWarning, match="stalled"):
        assert lgf.minimize(lambda x: (rosen(x), rosen_der(x)), [-1.2, 1.0], **options).solves == 25
