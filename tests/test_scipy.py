"""`scipy_method`, against SciPy's own methods."""

import math

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning, minimize, rosen, rosen_der

import lgf_fem as lgf


@pytest.mark.parametrize("bounds", [None, Bounds(-1, 0.8), [(-1, 0.5), (0.6, 2)], [(None, 0.5), (None, None)]])
@pytest.mark.parametrize("jac", [True, rosen_der, None])
def test_it_ends_where_lbfgsb_does(bounds, jac):
    calls = []

    def f(x, shift):
        calls.append(x)
        return (rosen(x) + shift, rosen_der(x)) if jac is True else rosen(x) + shift

    slope = (lambda x, _: jac(x)) if callable(jac) else jac
    ours = minimize(f, [0.2, 0.7], (1.0,), lgf.scipy_method, slope, bounds=bounds, tol=1e-5)
    assert ours.nfev == len(calls) and ours.success and ours.status == 0
    theirs = minimize(rosen, [0.2, 0.7], jac=rosen_der, method="L-BFGS-B", bounds=bounds, tol=1e-13)
    assert ours.x == pytest.approx(theirs.x, abs=1e-3) and ours.fun == rosen(ours.x) + 1
    assert ours.jac == pytest.approx(rosen_der(ours.x), abs=1e-4)


@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "ineq", "fun": lambda x, r: r - x @ x, "args": (1.0,)},
        [NonlinearConstraint(lambda x: x @ x, -np.inf, 1, lambda x: 2 * x), LinearConstraint(np.eye(2), [-1, 0.7], 2)],
    ],
)
def test_it_holds_constraints_as_slsqp_does(constraints):
    def f(x):
        return np.sum((x - [2, 1]) ** 2)

    keys = {"bounds": [(-2, 2)] * 2, "constraints": constraints}
    ours, theirs = (minimize(f, [0.1, 0.8], method=method, **keys) for method in (lgf.scipy_method, "SLSQP"))
    assert ours.x == pytest.approx(theirs.x, abs=1e-3) and ours.maxcv < 1e-6


def test_options_and_callbacks():
    def stop(intermediate_result):
        if intermediate_result.fun < 0.5:
            raise StopIteration

    seen, keys = [], {"jac": rosen_der, "method": lgf.scipy_method}
    short = minimize(rosen, [0, 0], callback=seen.append, options={"maxiter": 7.0, "flow": None}, **keys)
    assert (short.success, short.status, short.nit, len(seen)) == (False, 1, 7, 7)
    stopped = minimize(rosen, [0, 0], callback=stop, **keys)
    assert stopped.status == 99 and 0.01 < stopped.fun < 0.5
    with pytest.warns(OptimizeWarning, match="gtol"):
        minimize(rosen, [0, 0], options={"gtol": 1, "maxiter": 1}, **keys)
    with pytest.raises(lgf.InputError, match="inequalities only"):
        minimize(rosen, [0, 0], constraints={"type": "eq", "fun": sum}, **keys)


def test_our_own_result_has_fun():
    result = lgf.minimize(lambda x: (rosen(x), rosen_der(x)), np.zeros(2), bounds=Bounds(-1, 0.5))
    assert result.fun == result.objective == pytest.approx(0.25) and result.success


def square(x):
    return np.sum((x - [1, -2]) ** 2)


COARSE = {
    "single": (lambda x: np.float32(square(x)), 1e-3),
    "single inside": (lambda x: float(square(x.astype(np.float32)).astype(np.float32) + 3), 2e-3),
    "half": (lambda x: np.float16(square(x)), 1e-2),
    "rounded": (lambda x: round(square(x), 3), 5e-2),
    "a large constant": (lambda x: square(x) + 1e10, 1e-2),
}


@pytest.mark.parametrize("name", COARSE)
@pytest.mark.parametrize("start", [[0.0, 0.0], [0.3, -1.7]])
def test_differences_of_coarse_values_find_the_minimum(name, start):
    f, error = COARSE[name]
    found = minimize(f, start, jac="2-point", method=lgf.scipy_method, tol=1e-5, options={"maxiter": 150})
    assert found.x == pytest.approx([1, -2], abs=error)


@pytest.mark.parametrize("coarsen", [np.float16, lambda value: round(value, 3)])
def test_long_differences_are_not_misled_by_a_curved_valley(coarsen):
    found = minimize(lambda x: coarsen(rosen(x)), [0, 0], method=lgf.scipy_method, options={"maxiter": 100})
    assert found.x == pytest.approx([1, 1], abs=0.1)


def test_a_constraint_in_single_precision_is_held():
    disc = {"type": "ineq", "fun": lambda x: np.float32(1 - x @ x)}
    keys = {"bounds": [(-2, 2)] * 2, "constraints": disc, "options": {"maxiter": 60}}
    assert minimize(square, [0.1, 0.1], method=lgf.scipy_method, **keys).x == pytest.approx(
        np.array([1, -2]) / 5**0.5, abs=5e-3
    )


def test_differences_that_are_all_zero_are_no_success():
    found = minimize(lambda x: round(square(x) + 100, -2), [0.0, 0.0], method=lgf.scipy_method)
    assert (found.success, found.status) == (False, 5) and "Give jac" in found.message


def test_a_penalty_that_is_flat_at_zero_is_at_its_minimum():
    found = minimize(lambda x: max(0, x[0] - 1) ** 2, [0.0], method=lgf.scipy_method)
    assert (found.status, found.fun) == (0, 0)


@pytest.mark.parametrize(
    ("term", "start"),
    [
        (lambda y: max(0, 1e-3 - math.sqrt(y)) ** 2, 0.01),
        (lambda y: max(0, math.sqrt(y) - 1) ** 2, 0.0),
        (lambda y: max(0, -math.exp(1e4 * y)), 0.0),
    ],
)
def test_a_long_step_may_leave_the_functions_domain(term, start):
    found = minimize(lambda x: (x[0] - 2) ** 2 + term(x[1]), [0.0, start], method=lgf.scipy_method, tol=1e-5)
    assert found.success and found.x == pytest.approx([2, start], abs=1e-4)


def test_a_coarse_term_that_hides_behind_a_precise_one_is_no_success():
    def f(x):
        return round(x[0], 3) + (x[0] - 5) ** 2

    found = minimize(f, [5.2], method=lgf.scipy_method, tol=1e-5, options={"maxiter": 100})
    assert not found.success or found.x == pytest.approx([4.5], abs=0.05)


def test_a_precise_function_of_tiny_variables_keeps_its_short_steps():
    options = {"optimizer": lgf.Adam(1e-6), "maxiter": 60}
    found = minimize(lambda x: 1e5 * x[0] - math.log(x[0]), [2e-5], method=lgf.scipy_method, options=options)
    assert found.x == pytest.approx([1e-5], rel=2e-3)


def test_a_precise_function_pays_one_call_for_each_variable_and_an_idle_one_two():
    found = minimize(lambda x: square(x[:2]), np.zeros(3), method=lgf.scipy_method, options={"maxiter": 4})
    first = minimize(lambda x: square(x[:2]), np.zeros(3), method=lgf.scipy_method, options={"maxiter": 1})
    assert found.nfev - first.nfev == 3 * (1 + 3 + 1)


@pytest.mark.parametrize("size", [1e-7, 1e-9, 1e-12])
@pytest.mark.parametrize("start", [(3, 1), (3, 2), (0, 1), (0, 0)])
@pytest.mark.parametrize("power", [0, 2])
def test_differences_of_tiny_variables_find_the_minimum_or_say_so(size, start, power):
    def f(x):
        return size**power * np.sum((x / size - [1, 2]) ** 2)

    found = minimize(f, size * np.array(start), method=lgf.scipy_method)
    assert not found.success or np.allclose(found.x / size, [1, 2], rtol=1e-3)
    # A start at 0 does not tell the scale.
    assert found.success or not any(start)


@pytest.mark.parametrize("start", [(1e-4, 1e-4), (1e-20, 0.0)])
def test_a_start_that_is_small_by_chance_is_no_scale(start):
    found = minimize(lambda x: x[0] ** 2 - 2 * x[0] + (x[1] - x[0] ** 2) ** 2, start, method=lgf.scipy_method, tol=1e-6)
    assert found.success and found.x == pytest.approx([1, 1], abs=1e-3)
