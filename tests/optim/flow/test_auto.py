import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import rosen, rosen_der

import lgf_fem as lgf
from benchmarks import zoo
from benchmarks.functions import PROBLEMS
from lgf_fem.optim.flow.auto.curvature import bfgs
from tests.support import evaluate, model, optimize

OPTIMIZERS = [lgf.GradientDescent(0.1), lgf.Adam(0.1), lgf.Newton(0.2)]


def bowl(x):
    return x @ x / 2, x, np.eye(len(x))


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_never_much_worse(name):
    plain, flow = zoo.count(name, 0)
    assert flow <= 1.1 * plain + 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "changes", "epochs", "most"),
    [
        ("paper-heat", {"mesh__cells": [20], "problem__time__steps": 10}, 700, 15),
        (
            "paper-table",
            {"mesh__cells": [10, 10, 10], "problem__volume_penalty": 8e3, "optimizer__lr": 0.05},
            200,
            30,
        ),
        ("paper-wave", {"mesh__cells": [5, 5], "problem__time__steps": 40}, 500, 70),
        ("paper-ritz", {"mesh__cells": [6, 6, 6]}, 600, 200),
    ],
)
def test_solves_on_small_versions_of_the_papers_problems(name, changes, epochs, most):
    target = optimize(name, flow__mode="off", optimizer__max_epochs=epochs, **changes)[1].result.objective
    _, driver = optimize(
        name,
        target=target,
        flow__mode="auto",
        optimizer__max_solves=most,
        optimizer__max_epochs=10**9,
        **changes,
    )
    assert driver.result.objective <= target


@pytest.mark.parallel
def test_solves_on_a_small_plate():
    changes = {"mesh__cells": [24, 24], "problem__modes": 6, "optimizer__tolerance": 1e-11}
    _, driver = optimize("paper-plate", flow__mode="auto", **changes)
    assert driver.status == "converged" and len(driver.state.history) <= 30


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("start", [[0.0, 0.0], [2.0], [1e-200, 0.0], [1e-20, 1.0]])
def test_degenerate_starts_are_ordinary(optimizer, start):
    with np.errstate(divide="raise", invalid="raise", over="raise"):
        found = lgf.minimize(bowl, np.array(start), optimizer=optimizer, max_solves=120, tolerance=0)
    assert found.solves == 120 and found.objective < 1e-12


@pytest.mark.parametrize("optimizer", OPTIMIZERS[:2])
def test_a_slope_ends_at_its_bounds(optimizer):
    found = lgf.minimize(lambda x: (x.sum(), np.ones(3)), np.zeros(3), optimizer=optimizer, bounds=(-500, 1))
    assert found.x.tolist() == [-500] * 3 and found.solves < 20


@given(st.integers(-30, 30), st.floats(-100, 100))
def test_scaling_and_shifting_change_nothing(exponent, shift):
    def run(scale, shift):
        return lgf.minimize(
            lambda x: (scale * (rosen(x) + shift), scale * rosen_der(x)),
            np.array([-1.0, 0.5, 0.2]),
            optimizer=lgf.GradientDescent(5e-4 / scale),
            max_solves=18,
        )

    plain, changed = run(1.0, 0.0), run(3.0**exponent, shift)
    assert [row.kind for row in changed.history] == [row.kind for row in plain.history]
    assert changed.x == pytest.approx(plain.x, abs=1e-6)


@pytest.mark.parametrize("failure", [np.nan, np.inf, RuntimeError("no convergence")])
def test_failed_forecasts_are_undone_and_rare(failure):
    """Only the plain path can be evaluated, so the run must be the plain one with a few rejections."""
    path = []

    def traced(x):
        path.append(x.tobytes())
        return bowl(x)

    def narrow(x):
        if x.tobytes() in path:
            return bowl(x)
        if isinstance(failure, Exception):
            raise failure
        return failure, x

    options = {"optimizer": lgf.Adam(1e-3), "max_epochs": 400, "tolerance": 0}
    plain = lgf.minimize(traced, np.array([1.0, 2.0]), flow=None, **options)
    found = lgf.minimize(narrow, np.array([1.0, 2.0]), **options)
    assert np.array_equal(found.x, plain.x)
    assert plain.solves < found.solves <= 1.1 * plain.solves + 10


@given(st.integers(0, 1000), st.integers(1, 40), st.sampled_from(OPTIMIZERS[:2]))
def test_the_result_is_a_point_that_was_solved_within_bounds(seed, budget, optimizer):
    random, seen = np.random.default_rng(seed), {}
    centre, low = random.normal(size=5), -random.random(5)

    def f(x):
        assert np.all((x >= low) & (x <= 0.5))
        seen[x.tobytes()] = np.sum(np.cosh(x - centre))
        return seen[x.tobytes()], np.sinh(x - centre)

    found = lgf.minimize(f, np.zeros(5), optimizer=optimizer, bounds=(low, 0.5), max_solves=budget)
    assert found.objective == seen[found.x.tobytes()] == pytest.approx(min(seen.values()))
    assert found.solves == len(found.history) <= budget


def test_a_rejection_restores_tape_and_warm_start():
    built = model("strip")
    evaluate(built, built.start)
    snapshot, solution = built.snapshot(), built.solution
    evaluate(built, built.start / 2)
    built.restore(snapshot)
    assert built.solution is solution
    assert np.array_equal(built.functional.controls[0].tape_value().array, built.start)


def test_continuation_starts_each_stage_with_true_steps():
    history = optimize("strip", problem__projection=8.0, optimizer__kind="oc", optimizer__max_solves=100)[
        1
    ].state.history
    for stage in range(4):
        kinds = [row.kind for row in history if row.stage == stage]
        assert kinds[:2] == ["step", "step"]
    assert "accepted" in kinds


def solves_to(share, f, start, optimizer):
    history = lgf.minimize(f, start, optimizer=optimizer, max_solves=200, tolerance=0).history
    return next(row.solve for row in history if row.objective <= share * history[0].objective)


@pytest.mark.parametrize("seed", range(4))
def test_adams_rates_do_not_scatter_a_few_curvatures(seed):
    """Conjugate gradients need five steps for these five curvatures."""
    random = np.random.default_rng(seed)
    modes = np.linalg.qr(random.normal(size=(200, 4)))[0]
    matrix = np.eye(200) + modes * [10, 30, 100, 300] @ modes.T
    assert solves_to(1e-10, lambda x: (x @ matrix @ x, 2 * matrix @ x), random.normal(size=200), lgf.Adam(0.1)) <= 20


def test_conjugate_pairs_give_a_quadratic_its_hessian():
    random = np.random.default_rng(0)
    root, moves = random.normal(size=(2, 4, 4))
    hessian = root @ root.T + np.eye(4)
    assert bfgs(moves, moves @ hessian) == pytest.approx(hessian)


def test_a_design_that_settles_after_a_mishap_gives_way_to_its_best_point():
    centre, values = np.array([0.3, 0.7, 0.5, 0.5]), []

    def f(x):
        # From the eighth solve on, the same layout is worse.
        values.append(1 + np.sum((x - centre) ** 2 + 0.1 / x) + (len(values) >= 7))
        return values[-1], 2 * (x - centre) - 0.1 / x**2

    found = lgf.minimize(f, np.full(4, 0.5), optimizer=lgf.MMA(), bounds=(0.1, 1), volume=(np.ones(4), 2.0))
    assert found.status == "converged" and found.objective == min(values) < values[-1] - 0.9
