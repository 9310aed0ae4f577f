"""Every optimizer is right under each kind of limit, by SciPy, or refuses it by name."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import lsq_linear

import lgf_fem as lgf
from benchmarks.against_scipy import HOLDS, LIMITS, hold
from tests.support import WORLD, optimize

HELD = [(name, limits) for name in HOLDS for limits in HOLDS[name]]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "limits"), HELD)
@pytest.mark.parametrize(("flow", "seeds"), [("plain", range(4)), ("Auto", range(4, 8)), ("Scheduled", [8])])
def test_against_scipy(name, limits, flow, seeds):
    for seed in seeds:
        assert (outcome := hold(seed, name, limits, flow, 600)).right, (seed, outcome)


@pytest.mark.parametrize(("name", "limits"), [(n, one) for n in HOLDS for one in LIMITS if (n, one) not in HELD])
def test_what_an_optimizer_cannot_hold_is_refused_by_name(name, limits):
    with pytest.raises(lgf.InputError, match={"OC": "OC|Optimality criteria", "descent": "Descent"}.get(name, name)):
        hold(0, name, limits, "Auto")


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_newton_moves_the_free_variables_by_their_own_hessian(form):
    matrix, centre = np.array([[1, 0.9], [0.9, 1]]), np.array([-2.0, 3.0])

    def f(x):
        return (x - centre) @ matrix @ (x - centre) / 2, matrix @ (x - centre), form(matrix)

    found = lgf.minimize(f, np.ones(2), optimizer=lgf.Newton(), bounds=(0, None))
    assert found.x == pytest.approx([0, 1.2]) and found.objective == pytest.approx(0.38)
    assert (found.status, found.solves) == ("converged", 2)


@given(st.integers(0, 10**6), st.sampled_from([1.0, 0.3]))
def test_newton_solves_ill_conditioned_least_squares_in_a_box(seed, damping):
    random = np.random.default_rng(seed)
    data = random.normal(size=(12, 8)) * np.geomspace(1e-2, 1, 8) @ random.normal(size=(8, 8))
    target = random.normal(size=12)

    def f(x):
        return np.sum((data @ x - target) ** 2) / 2, (data @ x - target) @ data, data.T @ data

    found = lgf.minimize(f, np.zeros(8), optimizer=lgf.Newton(damping), bounds=(-0.5, 1))
    assert found.status == "converged"
    assert found.objective == pytest.approx(lsq_linear(data, target, (-0.5, 1), method="bvls", max_iter=999).cost)


@pytest.mark.parametrize("bounds", [None, (-4, 4)])
def test_newton_does_not_climb_to_a_maximum(bounds):
    def f(x):
        return -np.cos(x).sum(), np.sin(x), np.diag(np.cos(x))

    assert lgf.minimize(f, [3.0], optimizer=lgf.Newton(0.5), bounds=bounds).objective == pytest.approx(-1)


@pytest.mark.three_ranks
@pytest.mark.parametrize("name", ["Newton", "MMA", "Adam"])
def test_limits_on_distributed_vectors_match_numpy(name):
    from petsc4py import PETSc

    matrix, centre = np.eye(4) + 0.8, np.array([-2.0, 3.0, 0.5, 1.0])
    mine = np.split(np.arange(4), [0, 3][: WORLD.size - 1])[WORLD.rank]
    start = PETSc.Vec().createMPI((len(mine), 4), comm=WORLD.comm)
    start.set(0.5)
    hessian = PETSc.Mat().createAIJ(((len(mine), 4),) * 2, nnz=(4, 4), comm=WORLD.comm)
    hessian.setValues(mine.astype(PETSc.IntType), range(4), matrix[mine])
    hessian.assemble()

    def serial(x):
        return (x - centre) @ matrix @ (x - centre) / 2, matrix @ (x - centre), matrix

    def whole(x):
        return np.concatenate(WORLD.collect(x.array_r.copy()))

    def distributed(x):
        value, gradient, _ = serial(whole(x))
        return value, gradient[mine], hessian

    options = {"optimizer": getattr(lgf, name)(), "bounds": (0, 2)}
    here, there = {}, {}
    if name != "Newton":
        options |= {"volume": (1.0, 2.0)} | ({"optimizer": lgf.Adam(0.05)} if name == "Adam" else {})
    if name == "MMA":
        here = {"constraints": lambda x: [(x @ x - 2, 2 * x)]}
        there = {"constraints": lambda x: [(x.dot(x) - 2, 2 * x.array_r)]}
    expected = lgf.minimize(serial, np.full(4, 0.5), **options, **here)
    found = lgf.minimize(distributed, start, **options, **there)
    assert found.status == expected.status == "converged"
    assert whole(found.x) == pytest.approx(expected.x, abs=1e-3)


def test_adam_designs_the_beam_about_as_well_as_mma():
    assert optimize("grey-mbb", optimizer__kind="adam")[1].result.objective < 1.04 * 214.6
