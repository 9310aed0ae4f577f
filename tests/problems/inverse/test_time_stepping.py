"""Heat, waves, radiation and Deep Ritz against closed forms and independent solutions."""

import json
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lgf_fem.core.errors import InputError
from lgf_fem.problems.inverse.revolve import backwards
from tests.support import ONE_AND_TWO, WORLD, evaluate, model, mpirun, optimize


def error(domain, problem, exact):
    """The L2 error at the last time."""
    built = model("warm", mesh=domain, problem=problem)
    state = built.forward(built.unknown.first)[0][-1]
    mesh = built.mesh
    squares = (state - exact(*mesh.points[: mesh.owned].T)) ** 2
    return WORLD.dot(mesh.add_at_nodes(mesh.cells, mesh.shape_integrals), squares) ** 0.5


def order(errors):
    return np.log2(errors[0] / errors[1])


@pytest.mark.parallel
@pytest.mark.parametrize(("dimension", "simplices"), [(1, False), (2, False), (2, True), (3, False)])
def test_steady_heat_converges_at_second_order(dimension, simplices):
    """u = exp(x) with k = 1 + x, a flux on the left and convection on the right."""
    problem = {
        "kind": "heat",
        "conductivity": {"start": "1 + x", "true": 1.0},
        "sources": [{"value": "-(2 + x) * exp(x)"}],
        "boundaries": [
            {"where": {"x": 0.0}, "flux": -1.0},
            {"where": {"x": 1.0}, "convection": 4.0, "ambient": "1.5 * e"},
        ],
    }
    meshes = ({"box": [1.0] * dimension, "cells": [n] * dimension, "simplices": simplices} for n in (8, 16))
    assert order([error(mesh, problem, lambda x, *_: np.exp(x)) for mesh in meshes]) == pytest.approx(2, abs=0.15)


@pytest.mark.parallel
def test_transient_heat_converges_at_first_order_in_time():
    """u = (1 + x) cos t, with a moving temperature and a moving film coefficient."""
    problem = {
        "kind": "heat",
        "conductivity": {"start": 2.0, "true": 1.0},
        "capacity": 3.0,
        "initial": "1 + x",
        "sources": [{"value": "-3 * (1 + x) * sin(t)"}],
        "boundaries": [
            {"where": {"x": 0.0}, "temperature": "cos(t)"},
            {"where": {"x": 1.0}, "convection": "1 + t", "ambient": "2 * cos(t) * (1 + 1 / (1 + t))"},
        ],
    }
    mesh, times = {"box": [1.0], "cells": [100]}, ({"time": {"end": 1.0, "steps": n, "order": 1}} for n in (20, 40))
    assert order([error(mesh, problem | time, lambda x: (1 + x) * np.cos(1)) for time in times]) == pytest.approx(
        1, abs=0.1
    )


@pytest.mark.parallel
@pytest.mark.parametrize("mass", ["consistent", "lumped"])
def test_a_plane_wave_converges_at_second_order_and_leaves(mass):
    """A line of sources f in a channel gives  u = integral of f up to t - m x, over m,  with no echo."""

    def channel(cells):
        signal = {"signal": "sin(2 * t)^3 * cos(2 * t)", "shot": "a", "amplitude": 0.05}
        problem = {
            "kind": "wave",
            "slowness": {"start": 2.0, "true": 2.0},
            "mass": mass,
            "time": {"end": 3.0, "steps": 4 * cells},
            "absorbing": {"x": 1.0},
            "sources": [{"at": [0.0, y]} | signal for y in (0.0, 0.1)],
        }
        return error({"box": [1.0, 0.1], "cells": [cells, 1]}, problem, lambda x, _: np.sin(2 * (3 - 2 * x)) ** 4 / 16)

    assert order([channel(80), channel(160)]) == pytest.approx(2, abs=0.2)


def test_a_ricker_pulse_in_3d_is_greens_function():
    sides = [{axis: end} for axis in "xyz" for end in (0.0, 1.0)]
    problem = {
        "kind": "wave",
        "slowness": {"start": 1.0, "true": 1.0},
        "mass": "lumped",
        "time": {"end": 0.7},
        "absorbing": sides,
        "sources": [{"at": [0.5, 0.5, 0.5], "ricker": 3.0}],
        "sensors": {"a": [0.6, 0.6, 0.55]},
    }
    built = model("echo", mesh={"box": [1.0] * 3, "cells": [40] * 3}, problem=problem)
    distance = np.linalg.norm([0.1, 0.1, 0.05])
    square = (3 * np.pi * (built.simulator.times - distance - 0.4)) ** 2
    exact = (1 - 2 * square) * np.exp(-square) / (4 * np.pi * distance)
    assert built.misfit.measured[0][:, 0] == pytest.approx(exact, abs=0.12 * exact.max())


@pytest.mark.parametrize("mass", ["consistent", "lumped"])
def test_the_steps_that_the_message_asks_for_are_stable(mass):
    changes = {"problem__mass": mass, "problem__time": {"end": 40.0, "steps": 100}}
    with pytest.raises(InputError, match="needs at least") as refusal:
        model("echo", **changes)
    steps = int(str(refusal.value).split("at least ")[1].split()[0].replace(",", ""))
    built = model("echo", **changes, problem__time__steps=steps)
    assert np.abs(built.forward(np.full(len(built.mesh.cells), 0.7))).max() < 5


def test_the_papers_problems_start_at_their_reference():
    built = model("paper-heat")
    assert evaluate(built, built.start).objective == pytest.approx(0.852, abs=1e-3)


@pytest.mark.parallel
def test_nonlinear_conduction_converges_to_its_closed_form():
    """-(4 u'^3)' = 4 with u(0) = 0 and no flux at 2 gives u' = (2 - x)^(1/3); the flux at 1 is then 4."""
    errors = []
    for cells in (8, 16):
        problem = {
            "kind": "radiation",
            "conductivity": 1.0,
            "sources": [{"value": 4.0}],
            "boundaries": [{"where": {"x": 0.0}, "temperature": 0.0}, {"where": {"x": 1.0}, "flux": 4.0}],
        }
        built, driver = optimize("glow", mesh={"box": [1.0, 0.5], "cells": [cells, 2]}, problem=problem)
        x = built.mesh.points[: built.mesh.owned, 0]
        errors.append(WORLD.max(np.abs(built.solved - 0.75 * (2 ** (4 / 3) - (2 - x) ** (4 / 3)))))
        assert driver.status == "converged"
    assert order(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parallel
def test_radiation_balances_a_uniform_source():
    boundaries = [{"where": {"x": 0.0}, "convection": 1.0, "ambient": 2.0}]
    built, _ = optimize("glow", problem__boundaries=boundaries, problem__sources=[{"value": 8.0}])
    assert built.solved == pytest.approx(2.0, abs=1e-4)


@pytest.mark.slow
def test_deep_ritz_agrees_with_finite_elements():
    import dolfinx.fem.petsc
    import ufl

    built, _ = optimize("paper-ritz", mesh__cells=[10] * 3, flow__mode="auto", optimizer={"max_solves": 500})
    mesh = built.mesh.dolfinx_mesh
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 2, (3,)))
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)
    stiffness = (0.4 * ufl.div(u) * ufl.div(v) + 0.8 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v))) * ufl.dx
    base = dolfinx.fem.dirichletbc(
        np.zeros(3), dolfinx.fem.locate_dofs_geometrical(space, lambda p: p[2] < 1e-9), space
    )
    load = 10 * ((x[0] - 0.5) * v[1] - (x[1] - 0.5) * v[0]) * ufl.dx
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-8}
    problem = dolfinx.fem.petsc.LinearProblem(
        stiffness, load, bcs=[base], petsc_options=options, petsc_options_prefix="ritz_"
    )
    exact, nodal = (
        problem.solve(),
        dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1, (3,)))),
    )
    nodal.interpolate(exact)
    energy = -dolfinx.fem.assemble_scalar(dolfinx.fem.form(ufl.action(load, exact))) / 2
    assert energy == pytest.approx(-7.915, abs=0.01) and built.metrics()["energy"] == pytest.approx(energy, rel=0.02)
    assert np.linalg.norm(built.fields().nodes["displacement"].ravel() - nodal.x.array) < 0.03 * np.linalg.norm(
        nodal.x.array
    )


@pytest.mark.slow
@pytest.mark.parametrize("ranks", ONE_AND_TWO)
def test_gradients_are_stock_dolfinx_adjoints(ranks):
    done = mpirun(ranks, "-m", "tests.problems.against_stock")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == pytest.approx({"heat": 0, "wave": 0, "topology": 0}, abs=1e-8)


@given(st.integers(0, 200), st.integers(2, 30))
def test_reversal_gives_every_state_within_its_slots(steps, slots):
    class State:
        alive = most = 0

        def __init__(self, number):
            self.number, State.alive = number, State.alive + 1
            State.most = max(State.most, State.alive)

        def __del__(self):
            State.alive -= 1

    found = [(n, state.number) for n, state in backwards(lambda n, s: State(s.number + n), State(0), steps, slots)]
    assert found == [(n, n * (n - 1) // 2) for n in range(steps, -1, -1)]
    assert State.most <= slots + 2


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["echo", "warm"])
def test_a_memory_limit_holds_and_leaves_the_gradient(name):
    changes = {"mesh__cells": [40, 20], "problem__time__steps": 400}
    free, limited = (model(name, problem__memory_limit=limit, **changes) for limit in (1000.0, 0.9))
    expected = evaluate(free, free.start).gradient
    tracemalloc.start()
    found = evaluate(limited, limited.start).gradient
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(found, expected) and WORLD.sum(peak) < 0.9e6


@pytest.mark.three_ranks
def test_sensors_read_a_linear_field_exactly():
    built = model("warm")
    x, y = built.mesh.points[: built.mesh.owned].T
    assert WORLD.add(built.simulator.observer.read(1 + 2 * x - y)) == pytest.approx([2.5, 0.83, 4.9])


def test_the_gradient_as_a_function_does_not_depend_on_the_cell_size():
    sizes = []
    for cells in ([24, 12], [48, 24]):
        built = model("warm", mesh__cells=cells)
        gradient = evaluate(built, built.start).gradient
        sizes.append(np.sqrt(gradient @ (gradient / built.domain.mass)))
    assert sizes[0] == pytest.approx(sizes[1], rel=0.1)


def test_total_variation_of_a_step_is_its_length_times_its_height():
    from lgf_fem.problems.inverse.regularisation import TotalVariation

    mesh = model("echo").mesh
    value, _ = TotalVariation(mesh, np.ones(len(mesh.cells)), 1.0)(np.exp(3.0 * (mesh.centres[:, 0] > 1)))
    assert value[0] == pytest.approx(3 / np.sqrt(2), rel=0.01)


@pytest.mark.parallel
def test_the_walls_conductivities_are_recovered_within_3_percent():
    found = optimize("wall")[0].metrics()
    assert [found[f"conductivity_{name}"] for name in ("brick", "tie", "filling")] == pytest.approx(
        [8, 25, 2], rel=0.03
    )


def test_the_inclusion_is_found_and_the_run_stops_at_the_noise():
    built, driver = optimize("inclusion")
    slow = built.solved.field > 5.75e-4
    assert built.mesh.centres[slow].mean(axis=0) == pytest.approx([60, 45], abs=2)
    assert built.mesh.volumes @ slow == pytest.approx(np.pi * 13**2, rel=0.2)
    assert driver.status == "converged" and driver.result.sufficient
