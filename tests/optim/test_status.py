"""`converged` means feasible and stationary, whatever the start, the units or a shift."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds, rosen, rosen_der

import lgf_fem as lgf

TIMES = np.linspace(0, 10, 30)
FLOWS = [None, lgf.Auto()]


def growth(p):
    model = np.exp(p[1] * TIMES)
    residual = p[0] * model - 2 * np.exp(0.3 * TIMES)
    return residual @ residual / 2, np.array([residual @ model, residual @ (p[0] * TIMES * model)])


def around(centre, weights=1.0):
    return lambda x: (np.sum(weights * (x - centre) ** 2), 2 * weights * (x - centre))


def changed(f, unit, shift):
    return lambda x: (unit * f(x)[0] + shift, unit * f(x)[1])


HARD = {
    "a fit from a poor start": (growth, [1.0, 1.5], [2, 0.3]),
    "a fit from a worse one": (growth, [1.0, 2.0], [2, 0.3]),
    "a steep wall": (lambda x: (np.cosh(x - 1).sum(), np.sinh(x - 1)), [40.0, 3.0], [1, 1]),
    "a valley from afar": (lambda x: (rosen(x), rosen_der(x)), [-500.0, 300.0], [1, 1]),
    "a start at the minimum": (lambda x: (rosen(x), rosen_der(x)), [1 + 1e-9, 1.0], [1, 1]),
    "a soft variable behind a stiff one": (around(1.0, np.array([1e14, 1])), [0.0, 0.0], [1, 1]),
    "a minimum at the origin": (around(0.0), [1.0, 2.0], [0, 0]),
    "a minimum without curvature": (lambda x: (np.sum(x**4), 4 * x**3), [1.0, 2.0], [0, 0]),
    "a minimum far from the origin": (around(1e6, np.array([1, 5])), [1e6 + 1, 1e6 - 2], [1e6, 1e6]),
}


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize(("unit", "shift"), [(1, 0), (1, 1e9), (1e12, 0), (1e-12, 0)])
def test_converged_is_at_the_minimum(name, unit, shift):
    f, start, minimum = HARD[name]
    found = lgf.minimize(changed(f, unit, shift), start, optimizer=lgf.Adam(0.01, eps=1e-8 * unit))
    assert found.status == "converged" and found.x == pytest.approx(minimum, abs=1e-5, rel=0)


@pytest.mark.parametrize("rate", [3.0, 5.0])
def test_a_hopeless_start_is_not_called_converged(rate):
    found = lgf.minimize(growth, [1.0, rate], max_solves=200)
    assert found.status != "converged" or found.x == pytest.approx([2, 0.3])


@pytest.mark.parametrize("optimizer", [lgf.Adam(0.01), lgf.GradientDescent(1e-3), lgf.MMA(), lgf.OC()])
@pytest.mark.parametrize("flow", FLOWS)
@pytest.mark.parametrize("shift", [0, -112.5, 1e9])
def test_under_a_volume_a_shift_changes_nothing(optimizer, flow, shift):
    loads = np.array([1.0, 4, 9, 16, 25])
    options = {"optimizer": optimizer, "flow": flow, "bounds": (0.01, 1), "volume": (1.0, 2.0)}
    found = lgf.minimize(lambda x: (loads @ (1 / x) + shift, -loads / x**2), np.full(5, 0.4), **options)
    assert found.status == "converged" and found.x == pytest.approx(np.arange(1, 6) / 7.5, abs=2e-4)


def test_steps_too_small_to_change_the_objective_are_not_convergence():
    options = {"optimizer": lgf.GradientDescent(1e-14), "flow": None, "bounds": (0, 1), "volume": (1.0, 1.0)}
    assert lgf.minimize(around(np.array([0.1, 2])), [0.5, 0.5], max_solves=40, **options).status == "max_solves"


@pytest.mark.parametrize("flow", FLOWS)
@pytest.mark.parametrize("unit", [1, 1e-9, 1e4])
@pytest.mark.parametrize("start", [0.0, 0.1])
def test_an_infeasible_start_with_a_zero_objective(flow, unit, start):
    def beyond_one(x):
        return [(unit * (1 - x[0]), np.array([-unit, 0.0]))]

    options = {"optimizer": lgf.MMA(), "flow": flow, "bounds": (-3, 3), "constraints": beyond_one}
    found = lgf.minimize(around(0.0), [start, start], **options)
    assert found.status == "converged" and found.x == pytest.approx([1, 0], abs=1e-4)


@pytest.mark.parametrize("slope", [1.0, 0.0])
def test_a_start_that_is_stationary_but_infeasible(slope):
    options = {"optimizer": lgf.MMA(), "bounds": (0.01, 1), "constraints": lambda x: [(1 - x.sum(), -np.ones(2))]}
    found = lgf.minimize(lambda x: (slope * x.sum(), np.full(2, slope)), [0.01, 0.01], **options)
    assert found.status == "converged" and found.x.sum() >= 1 - 1e-6
    assert found.objective == pytest.approx(slope)


@pytest.mark.parametrize("flow", FLOWS)
@pytest.mark.parametrize("budget", [2, 1000])
def test_limits_out_of_reach_have_their_own_status(flow, budget):
    options = {"optimizer": lgf.MMA(), "bounds": (0, 1), "constraints": lambda x: [(1 - x.sum() / 3, -np.ones(2) / 3)]}
    with pytest.warns(RuntimeWarning, match="No point met the constraints"):
        found = lgf.minimize(around(0.0), [0.1, 0.1], flow=flow, max_solves=budget, **options)
    assert found.status == "infeasible" and found.solves < 100
    assert found.violation == min(row.violation for row in found.history) == pytest.approx(1 - found.x.sum() / 3)
    assert budget == 2 or found.x.tolist() == [1, 1]


@pytest.mark.filterwarnings("ignore")
@given(st.integers(0, 10**6), st.integers(1, 30), st.sampled_from([*FLOWS, lgf.Scheduled(3, 12)]))
def test_a_run_that_saw_a_feasible_point_ends_on_one(seed, budget, flow):
    random, seen = np.random.default_rng(seed), []

    def wavy(x):
        seen.append(np.sum(np.sin(5 * x) + x**2) - 1)
        return [(seen[-1], 5 * np.cos(5 * x) + 2 * x)]

    options = {"optimizer": lgf.MMA(0.5), "flow": flow, "bounds": (-2, 2), "constraints": wavy, "max_solves": budget}
    found = lgf.minimize(around(random.uniform(-2, 2, 3)), random.uniform(-1, 1, 3), **options)
    was_feasible = min(seen) <= 1e-6
    assert (wavy(found.x)[0][0] <= 1e-6) == was_feasible == (found.status != "infeasible")


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ([(0, 10), (0, 10)], [3, 3]),
        (((0, None), (None, 2)), [3, 2]),
        (((0, None), (4, None)), [3, 4]),
        ([[0, 10], [0, 2]], [3, 2]),
        ([(0, 1), (2, 5), (None, None)], [1, 3, 3]),
        (np.array([[0, 1], [4, 5], [0, 9]]), [1, 4, 3]),
        ([(0, 2)], [2]),
        (Bounds([0, 4], [1, 5]), [1, 4]),
        (Bounds(0, 2), [2, 2, 2]),
        (([0, 1], [2, 5]), [2, 3]),
        ([np.array([0, 1]), np.array([2, 5])], [2, 3]),
        ([(0, 0), (2, 2)], [2, 2]),
        (([0, None, 4], [None, 2, 5]), [3, 2, 4]),
        ((None, 2), [2, 2]),
    ],
)
def test_bounds_as_scipy_and_as_we_write_them(bounds, expected):
    found = lgf.minimize(around(3.0), np.ones(len(expected)), bounds=bounds)
    assert found.status == "converged" and found.x == pytest.approx(expected)


@pytest.mark.parametrize(
    ("bounds", "size", "words"),
    [
        ([(0, 1), (2, 3)], 2, "ambiguous"),
        (((-5, 5), (0, 10)), 2, "ambiguous"),
        (np.array([[0, 1], [2, 3]]), 2, "ambiguous"),
        ([(0, 1)] * 3, 4, "3 pairs for 4 variables"),
        ([(0, 1), (0, 1)], 3, "2 entries"),
        ([(3, 1), (2, 0)], 2, "low <= high"),
        (5, 2, "bounds must be"),
    ],
)
def test_bounds_that_cannot_be_told_are_refused(bounds, size, words):
    with pytest.raises(lgf.InputError, match=words):
        lgf.minimize(around(3.0), np.ones(size), bounds=bounds)


LOADS = np.array([1.0, 4.0, 9.0])


@pytest.mark.parametrize("optimizer", [lgf.MMA(), lgf.Adam(0.01), lgf.GradientDescent(1e-4)])
def test_a_volume_with_a_bound_that_stands_for_none(optimizer):
    options = {"optimizer": optimizer, "bounds": (1e-3, 1e9), "volume": (1.0, 1.0)}
    found = lgf.minimize(lambda x: (LOADS @ (1 / x), -LOADS / x**2), [0.6, 0.3, 0.1], **options)
    assert found.status == "converged" and found.objective == pytest.approx(36)


@pytest.mark.parametrize("flow", FLOWS)
@pytest.mark.parametrize(
    ("bounds", "start"), [((1e-4, 100), 1), ((1e-2, 100), 10), ((1e-2, 1e3), 10), ((1e-4, 100), 1e-4)]
)
def test_the_lightest_bars_for_a_deflection(flow, bounds, start):
    options = {"optimizer": lgf.MMA(), "constraints": lambda x: [(LOADS @ (1 / x) - 1, -LOADS / x**2)]}
    found = lgf.minimize(lambda x: (x.sum(), np.ones(3)), np.full(3, start), flow=flow, bounds=bounds, **options)
    assert found.status == "converged" and found.objective == pytest.approx(36, rel=1e-5)


@pytest.mark.parametrize("units", [[1e-3, 1e6], [1e-3, 2e11]])
def test_variables_in_mixed_units(units):
    units, minimum = np.array(units), np.array([0.3, 0.7])
    found = lgf.minimize(around(minimum * units, units**-2), units / 2, optimizer=lgf.MMA(), bounds=(0 * units, units))
    assert found.status == "converged" and found.x / units == pytest.approx(minimum)


@pytest.mark.filterwarnings("ignore")
def test_infinite_curvature_is_not_a_minimum():
    def f(x):
        return np.sum(x**1.5 - x), 1.5 * x**0.5 - 1, np.diag(0.75 / x**0.5)

    result = lgf.minimize(f, [3.0], optimizer=lgf.Newton(), bounds=(0, 10))
    assert result.history[1].kind == "rejected" and result.x == pytest.approx([4 / 9])
