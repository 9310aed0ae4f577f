import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.optimize import minimize, rosen, rosen_der

import lgf_fem as lgf
from tests.support import ONE_AND_TWO, ROOT, WORLD, mpirun


def bowl(x):
    return np.sum(x**2), 2 * x


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lgf.GradientDescent(1e-3), lambda p: torch.optim.SGD(p, lr=1e-3)),
        (lgf.Adam(0.02, (0.8, 0.99), 1e-6), lambda p: torch.optim.Adam(p, 0.02, (0.8, 0.99), 1e-6)),
    ],
)
def test_plain_steps_are_torchs(ours, theirs):
    start = np.array([-1.0, 0.5, 0.2])
    weights = torch.tensor(start, requires_grad=True)
    optimizer = theirs([weights])
    for _ in range(50):
        weights.grad = torch.tensor(rosen_der(weights.detach().numpy()))
        optimizer.step()
    found = lgf.minimize(lambda x: (rosen(x), rosen_der(x)), start, optimizer=ours, flow=None, max_epochs=50)
    assert found.x == pytest.approx(weights.detach().numpy(), rel=1e-12)
    assert (found.solves, found.epochs, found.status) == (51, 50, "max_epochs")


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_a_full_newton_step_solves_a_quadratic(form):
    matrix = np.array([[3.0, 1.0], [1.0, 2.0]])
    found = lgf.minimize(
        lambda x: (x @ matrix @ x / 2 - x.sum(), matrix @ x - 1, form(matrix)),
        np.zeros(2),
        optimizer=lgf.Newton(),
    )
    assert found.x == pytest.approx([0.2, 0.4]) and (found.solves, found.status) == (2, "converged")


@pytest.mark.parametrize("optimizer", [lgf.OC(), lgf.MMA()])
@pytest.mark.parametrize("flow", [None, lgf.Auto()])
def test_design_under_a_volume_has_its_closed_form(optimizer, flow):
    loads = np.array([1.0, 4.0, 9.0, 16.0])
    found = lgf.minimize(
        lambda x: (loads @ (1 / x), -loads / x**2),
        np.full(4, 0.5),
        optimizer=optimizer,
        flow=flow,
        bounds=(0.01, 1),
        volume=(1.0, 2.0),
    )
    assert found.x == pytest.approx([0.2, 0.4, 0.6, 0.8], abs=1e-3)


@pytest.mark.parametrize("flow", [None, lgf.Auto()])
def test_mma_with_two_constraints_agrees_with_slsqp(flow):
    centres = np.array([[5.0, 2.0, 1.0], [3.0, 4.0, 3.0]])

    def balls(x):
        return [(np.sum((x - centre) ** 2) / 9 - 1, 2 * (x - centre) / 9) for centre in centres]

    start = np.array([4.0, 3.0, 2.0])
    found = lgf.minimize(bowl, start, optimizer=lgf.MMA(), flow=flow, bounds=(0, 5), constraints=balls, max_solves=60)
    inside = {"type": "ineq", "fun": lambda x: [-value for value, _ in balls(x)]}
    expected = minimize(bowl, start, jac=True, constraints=inside, method="SLSQP", tol=1e-12)
    assert found.x == pytest.approx(expected.x, abs=2e-3)


def test_shape_start_and_callback():
    start = np.ones((2, 3))
    found = lgf.minimize(bowl, start, callback=lambda result: result.solves == 4)
    assert (found.x.shape, found.solves, found.status) == ((2, 3), 4, "stopped")
    assert np.all(start == 1)


def test_divergence_warns_and_keeps_a_true_point():
    with pytest.warns(RuntimeWarning, match="smaller step"):
        found = lgf.minimize(bowl, np.ones(2), optimizer=lgf.GradientDescent(1e9), flow=None)
    assert found.status == "diverged" and found.objective == bowl(found.x)[0]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"f": lambda x: 1.0}, "must return"),
        ({"f": lambda x: (1.0, np.ones(3))}, "3 entries"),
        ({"x0": np.array([np.nan, 1])}, "NaN"),
        ({"x0": np.zeros(0)}, "no variables"),
        ({"x0": np.ones(2) * 1j}, "real numbers"),
        ({"bounds": (1, 0)}, "low <= high"),
        ({"max_solves": 0}, "max_solves"),
        ({"optimizer": lgf.Newton()}, "Hessian"),
        ({"optimizer": lgf.OC()}, "volume"),
        ({"optimizer": lgf.MMA()}, "bound"),
        ({"optimizer": "adam"}, "optimizer must be"),
        ({"flow": "auto"}, "flow must be"),
        ({"volume": (1.0, 1.0)}, "bounds"),
        ({"volume": (1.0, 9.0), "bounds": (0, 1)}, "between 0 and 2"),
        ({"constraints": lambda x: [(0.0, x)]}, "MMA"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(lgf.InputError, match=words):
        lgf.minimize(**{"f": bowl, "x0": np.ones(2)} | arguments)


@pytest.mark.three_ranks
@pytest.mark.parametrize("optimizer", [lgf.GradientDescent(0.2), lgf.Adam(0.05), lgf.Newton(0.2)])
@pytest.mark.parametrize("flow", [None, lgf.Auto(), lgf.Scheduled(6, 10, rank=2), lgf.Scheduled(6, 8)])
def test_petsc_vectors_match_numpy_even_if_a_rank_owns_nothing(optimizer, flow):
    from petsc4py import PETSc

    rates = np.array([0.1, 0.5, 2.0])
    mine = np.split(np.arange(3), [0, 2][: WORLD.size - 1])[WORLD.rank]

    def serial(x):
        return rates @ np.cosh(x), rates * np.sinh(x), np.diag(rates * np.cosh(x))

    def distributed(x):
        own, gradient = x.array_r, x.duplicate()
        gradient.array[:] = rates[mine] * np.cosh(own)
        hessian = PETSc.Mat().createAIJ(((len(mine), 3),) * 2, nnz=1, comm=WORLD.comm)
        hessian.setDiagonal(gradient)
        value = gradient.sum()
        gradient.array[:] = rates[mine] * np.sinh(own)
        return value, gradient, hessian

    start = PETSc.Vec().createMPI((len(mine), 3), comm=WORLD.comm)
    start.array[:] = np.array([1.0, -1.2, 0.6])[mine]
    options = {"optimizer": optimizer, "flow": flow, "max_solves": 9}
    found, expected = (
        lgf.minimize(distributed, start, **options),
        lgf.minimize(serial, [1.0, -1.2, 0.6], **options),
    )
    assert found.x.array == pytest.approx(expected.x[mine], abs=1e-5)
    assert found.epochs == expected.epochs


@pytest.mark.parametrize("ranks", ONE_AND_TWO)
def test_the_dolfinx_adjoint_example(ranks):
    done = mpirun(ranks, "docs/examples/poisson_control.py")
    assert done.returncode == 0, done.stderr
    first, last, solves = (float(line.split()[-1]) for line in done.stdout.splitlines())
    assert last < first / 50 and solves <= 40


@pytest.mark.slow
def test_minimize_and_torch_work_without_dolfinx():
    code = """
import sys
sys.modules.update(dict.fromkeys(["dolfinx", "dolfinx_solver", "petsc4py", "mpi4py", "ufl", "basix"]))
import lgf_fem as lgf
assert lgf.minimize(lambda x: (x @ x, 2 * x), [1.0, 2.0]).status == "converged"
assert "torch" not in sys.modules
import torch
from lgf_fem.torch import LGF
x = torch.ones(2, requires_grad=True)
LGF(torch.optim.SGD([x], lr=0.5)).step(lambda: [loss := x.sum(), loss.backward()][0])
assert x.tolist() == [0.5, 0.5]
"""
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT, timeout=100).returncode == 0


@pytest.mark.parametrize("flow", [None, lgf.Auto()])
@pytest.mark.parametrize("raises", [True, False])
def test_a_step_to_a_point_that_the_model_rejects_is_halved(flow, raises):
    def f(x):
        if x[0] <= 0 and raises:
            raise lgf.SolveError("it must be positive.")
        return (x[0] - np.log(x[0]) / 10, 1 - 0.1 / x) if x[0] > 0 else (np.inf, None)

    result = lgf.minimize(f, np.array([0.25]), optimizer=lgf.Adam(0.3), flow=flow)
    assert result.history[1].kind == "rejected" and result.x == pytest.approx([0.1], abs=1e-5)
    assert 2 not in [one.solve for one in result.forecasts]


def test_rejected_forecasts_do_not_use_up_the_halvings(monkeypatch):
    monkeypatch.setattr("lgf_fem.optim.minimize.MAX_BACKTRACKS", 1)
    calls = []

    def f(x):
        calls.append(x)
        return (np.inf, None) if 2 < len(calls) < 11 else (x @ x, 2 * x)

    result = lgf.minimize(f, np.ones(2), optimizer=lgf.GradientDescent(0.01))
    assert [row.model for row in result.history[2:11]] == ["secant"] * 7 + [""] * 2 and result.success


@pytest.mark.parallel
@pytest.mark.parametrize("broken", ["value", "gradient"])
def test_a_number_that_is_undefined_on_one_rank_halves_the_step_on_all(broken):
    from petsc4py import PETSc

    start, calls = PETSc.Vec().createMPI((2, None), comm=WORLD.comm), []
    start.set(1.0)

    def f(x):
        calls.append(value := x.dot(x))
        gradient, fails = 2 * x, len(calls) == 2 and WORLD.rank == 0
        gradient.array_w[0] *= np.nan if fails and broken == "gradient" else 1
        return np.nan if fails and broken == "value" else value, gradient

    result = lgf.minimize(f, start, optimizer=lgf.GradientDescent(0.25), flow=None, max_solves=3, noisy=False)
    assert [row.kind for row in result.history] == ["step", "rejected", "step"]
    assert calls[2] == pytest.approx(0.75**2 * calls[0])
