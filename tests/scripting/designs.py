"""`lgf.design`. `test_jobs` runs these in processes of their own, since dolfinx-adjoint switches taping on."""

import gc
import runpy
from functools import partial
from unittest import mock

import numpy as np
import pytest

import lgf_fem as lgf
from benchmarks.examples import run_example
from lgf_fem.optim.adapters.hessians import PetscHessian
from lgf_fem.problems.user_model.settings import ParameterRange
from tests.scripting import own_models as own
from tests.scripting.own_models import da, fem, heat, mesh, pyadjoint, square, ufl
from tests.support import ROOT, WORLD
from tests.support import lgf as command

QUICK = {"progress": False, "overrides": {"output.pictures": False, "output.every": 0}}
both = pytest.mark.parallel
pytestmark = pytest.mark.filterwarnings("ignore:.*Cut at a density")


@pytest.fixture
def folder(shared_path):
    return shared_path / "out"


def design(model, folder, **changes):
    return lgf.design(model.functional, **{"volume_fraction": 0.4, "output": folder} | QUICK | changes)


@both
def test_a_heat_model_reaches_the_built_in_objective(folder):
    """Under a sharper projection, rounding alone moves a heat sink's end by a percent."""
    keys = {
        "problem.projection": 4,
        "problem.penalty": 3.0,
        "problem.continuation": "staged",
        "mesh.cells": [32, 32],
        "problem.filter_radius": 0.08,
        "solver.method": "direct",
        "flow.mode": "off",
    } | QUICK["overrides"]
    built_in = lgf.run(ROOT / "studies" / "heat-sink.toml", folder.with_name("b"), overrides=keys, progress=False)
    model, solves = heat(square(32)), []
    model.functional.eval_cb_post = lambda value, control: solves.append(value)
    run = design(model, folder, filter_radius=0.08, projection=4, flow=None)
    ours, theirs = ([one.objective for one in done.history[:12]] for done in (run, built_in))
    assert ours == pytest.approx(theirs, rel=1e-5)
    assert run.summary["objective"] == pytest.approx(built_in.summary["objective"], rel=0.01)
    assert len(solves) == run.summary["solves"] + run.summary["extra_solves"]
    # The user's functions hold the result, and so does the file.
    assert own.integral(model.rho * ufl.dx) == pytest.approx(0.4)
    assert own.integral(model.T * ufl.dx) == pytest.approx(run.summary["objective"])
    assert own.solved_anew(model) == pytest.approx(run.summary["objective"])
    assert run.to_pyvista().integrate_data()["temperature"][0] == pytest.approx(run.summary["objective"], rel=1e-3)


@pytest.mark.parametrize("rules", [pytest.param(None, marks=both), {"min_size": 0.15}])
def test_a_density_on_nodes_with_passive_regions(folder, rules):
    model = heat(square(20, "quadrilateral" if rules else "triangle"), ("P", 1))
    x = ufl.SpatialCoordinate(model.box)
    fields = {"position": x, "flux": -ufl.grad(model.T), "rho": model.rho, "slope": ufl.grad(x[0] * x[1])}
    regions = {"solid": lambda x: (x[1] > 0.4) & (x[1] < 0.5) & (x[0] < 0.5), "void": {"x": [0.9, 1]}}
    run = design(model, folder, projection=True, max_solves=40, fields=fields, manufacturing=rules, **regions)
    points, nodes, metrics = run.mesh.points, run.mesh.point_data, run.summary["metrics"]
    assert np.allclose(nodes["position"], points) and np.allclose(nodes["rho"], nodes["density"])
    assert np.allclose(run.mesh.cell_data["slope"][0][:, 1::-1], points[run.mesh.cells[0].data].mean(axis=1)[:, :2])
    assert np.all(nodes["density"][(abs(points[:, 1] - 0.45) < 0.051) & (points[:, 0] < 0.501)] == 1)
    assert np.all(nodes["density"][points[:, 0] > 0.899] == 0) and metrics["greyness"] < 0.15
    assert own.integral(model.rho * ufl.dx) == pytest.approx(metrics["volume_fraction"])
    assert metrics["volume_fraction"] == pytest.approx(0.4, rel=0.1 if rules else 1e-9)
    assert own.solved_anew(model) == pytest.approx(run.summary["objective"])


@pytest.mark.parametrize(
    ("element", "rules"),
    [(("DG", 0), None), pytest.param(("P", 1), None, marks=both), pytest.param(("P", 1), {"draw": "+y"}, marks=both)],
)
def test_the_whole_gradient_passes_a_taylor_test(folder, monkeypatch, element, rules):
    from lgf_fem.problems.user_model.model import UserModel

    rates = []

    def taylor(built):
        x, direction = built.probe(np.random.default_rng(0))
        at = built.evaluate(x, context := built.test_context(x))
        for pick in (lambda one: (one.objective, one.gradient), lambda one: one.constraints[0]):
            value, gradient = pick(at)
            slope = WORLD.dot(gradient, direction)
            rests = [abs(pick(built.evaluate(x + h * direction, context))[0] - value - h * slope) for h in (2e-3, 1e-3)]
            rates.append(np.log2(rests[0] / rests[1]))

    monkeypatch.setattr(UserModel, "precheck", taylor)
    model = heat(element=element)
    limit = [(da.assemble_scalar(model.T**2 * ufl.dx), 1e6)]
    keys = {"projection": True, "solid": {"y": [0, 0.1]}, "manufacturing": rules, "constraints": limit}
    design(model, folder, max_solves=1, **keys)
    assert rates == pytest.approx([2, 2], abs=0.1)


@both
def test_further_functionals_are_held_from_above_and_below(folder):
    model = heat()
    x = ufl.SpatialCoordinate(model.box)
    left, moment = ufl.conditional(x[0] < 0.5, model.rho, 0) * ufl.dx, (x[1] - 0.6) * model.rho * ufl.dx
    reduced = pyadjoint.ReducedFunctional(da.assemble_scalar(left), pyadjoint.Control(model.rho), scale=2.0)
    run = design(
        model,
        folder,
        constraints=[(reduced, 0.3), (da.assemble_scalar(moment), 0, None)],
        max_solves=50,
        projection=False,
    )
    assert own.integral(left) == pytest.approx(0.15, rel=2e-3) and abs(own.integral(moment)) < 1e-3
    with pytest.raises(lgf.InputError, match="exceeded its limits by"):
        reduced.scale = 3.0
        design(
            model,
            folder,
            constraints=[(reduced, 0.3), (da.assemble_scalar(moment), 0, None)],
            resume=True,
            projection=False,
        )
    assert run.summary["metrics"]["constraint_0"] == pytest.approx(2 * own.integral(left))


def test_the_least_material_under_a_limit(folder):
    model = heat()
    limit = design(model, folder, projection=True, max_solves=60).summary["objective"]
    material = pyadjoint.ReducedFunctional(da.assemble_scalar(model.rho * ufl.dx), model.functional.controls[0])
    run = lgf.design(
        material, constraints=[(model.functional, limit)], output=folder, force=True, max_solves=80, **QUICK
    )
    assert run.summary["objective"] == pytest.approx(0.4, rel=0.1) and own.solved_anew(model) < 1.002 * limit
    model.rho.x.array[:] = model.rho.x.array >= 0.5
    assert run.summary["metrics"]["thresholded_constraint_0"] == pytest.approx(own.solved_anew(model))


@pytest.mark.parametrize("constant", [pytest.param(fem.Constant, marks=both), da.Constant])
def test_an_interrupted_run_resumes_to_the_same_end(folder, constant):
    def run(place, stop_after=None, **changes):
        model, solves = heat(constant=constant, source=changes.pop("source", 1.0)), []

        def count(value, control):
            solves.append(value)
            if len(solves) == stop_after:
                raise KeyboardInterrupt

        model.functional.eval_cb_post = count
        keys = QUICK["overrides"] | {"output.checkpoint_seconds": 0}
        try:
            return design(
                model,
                place,
                parameters=[(model.penalty, 1, 3)],
                max_solves=60,
                tolerance=0.01,
                overrides=keys,
                **changes,
            )
        finally:
            assert float(np.max(model.penalty.value)) == 3

    whole = run(folder.with_name("whole"))
    with pytest.raises(KeyboardInterrupt):
        run(folder, 24)
    with pytest.raises(lgf.InputError, match=r"the model has changed.* force=True"):
        run(folder, resume=True, source=1.1)
    with pytest.raises(lgf.InputError, match=r"^lgf.design: volume_fraction: this was 0.4"):
        run(folder, resume=True, volume_fraction=0.3)
    resumed = run(folder, resume=True)
    # On several ranks MUMPS rounds differently in each run, and a sharp projection soon amplifies that.
    ours, wanted = (
        [one.objective for one in done.history[: 21 if WORLD.size > 1 else None]] for done in (resumed, whole)
    )
    assert ours == pytest.approx(wanted) and whole.history[19].model == "surrogate"
    assert resumed.summary["objective"] == pytest.approx(whole.summary["objective"], rel=0.05)
    assert whole.history[0].objective < 0.3 * float(heat().functional.functional) * (0.5 / 0.4) ** 3


@both
def test_ids_do_not_depend_on_the_ranks_or_on_how_the_mesh_was_made():
    from lgf_fem.problems.user_model.mesh_copy import MeshCopy

    def refined(comm):
        coarse = square(3, "triangle", comm)
        coarse.topology.create_entities(1)
        return MeshCopy(mesh.refine(coarse)[0])

    shared, alone = refined(WORLD.comm), refined(own.MPI.COMM_SELF)
    centres = alone.points.mean(axis=1)[np.argsort(alone.cell_ids)]
    assert shared.checksum({}) == alone.checksum({}) != MeshCopy(square(6, "triangle")).checksum({})
    assert np.allclose(shared.points.mean(axis=1), centres[shared.cell_ids])


def test_a_solid_is_reported_and_exported(folder):
    model = heat(mesh.create_unit_cube(WORLD.comm, 8, 8, 4, mesh.CellType.hexahedron))
    design(model, folder, projection=True, max_solves=25, symmetry=[{"z": 0}])
    assert command("export", folder, folder / "part.stl").returncode == 0
    import pyvista

    assert pyvista.read(folder / "part.stl").volume == pytest.approx(0.8, rel=0.03)
    assert command("report", folder).returncode == 0 and "functional" in (folder / "report.html").read_text()
    for arguments in (["verify", folder], ["run", folder / "resolved.toml"]):
        refused = command(*arguments)
        assert refused.returncode == 2 and "script" in refused.stderr


def test_only_what_is_needed_is_solved_again(folder):
    model, hotter = heat(), []
    for state in (model.T, da.Function(model.V)):
        keys = {"bcs": model.bcs, "u": state, "petsc_options": own.LU}
        hotter.append(da.LinearProblem(model.a, 10 * model.s * ufl.dx, **keys))
        hotter[-1].solve()
    steady = [(model.penalty, 3, 3)]
    run = design(model, folder, max_solves=6, fields={"hotter": state}, parameters=steady, solid=[0, 1])
    assert own.integral(model.T * ufl.dx) == pytest.approx(run.summary["objective"])
    assert np.allclose(run.mesh.point_data["hotter"], 10 * run.mesh.point_data["temperature"])
    assert model.rho.x.array[:2].tolist() == [1, 1]


def test_a_constant_that_changed_between_solves_is_found_out(folder):
    pyadjoint.set_working_tape(pyadjoint.Tape())
    model = heat()
    model.load.value = 0.1
    model.problem.solve()
    both_cases = model.compliance + da.assemble_scalar(model.load * model.T * ufl.dx)
    model.functional = pyadjoint.ReducedFunctional(both_cases, pyadjoint.Control(model.rho))
    with pytest.raises(lgf.InputError, match="its tape gives"):
        design(model, folder)
    model.functional(model.rho)
    design(model, folder, max_solves=1, solid=1 * (np.arange(256) < 40))
    assert np.all(model.rho.x.array[:40] == 1)


def test_newton_is_led_to_a_far_design(folder):
    model, solves = heat(), []
    T, source = da.Function(model.V), model.s * ufl.dx
    residual = (0.01 + model.rho) * (1 + T**2) * ufl.inner(ufl.grad(T), ufl.grad(model.s)) * ufl.dx(degree=2) - source
    newton = da.NonlinearProblem(residual, T, bcs=model.bcs, petsc_options=own.LU, adjoint_petsc_options=own.LU)
    newton.solve()
    # Too few steps for the way from a density of 0.5 to one of 0.05.
    newton.solver.setTolerances(max_it=5)
    control, mean = pyadjoint.Control(model.rho), da.assemble_scalar(T * ufl.dx)
    model.functional = pyadjoint.ReducedFunctional(mean, control, eval_cb_pre=solves.append)
    run = design(model, folder, volume_fraction=0.05, max_solves=1)
    assert run.summary["extra_solves"] > 5 and len(solves) == 1 + run.summary["extra_solves"]
    newton.solve(annotate=False)
    assert own.integral(T * ufl.dx) == pytest.approx(run.summary["objective"])


@both
def test_old_problems_are_freed_in_one_order_whatever_their_ages(folder):
    def solved():
        problem = da.LinearProblem(model.a, model.s * ufl.dx, bcs=model.bcs, petsc_options=own.LU)
        problem.solve(annotate=False)
        problem.cycle = problem
        return problem

    model = heat()
    gc.disable()
    try:
        old = [solved()]
        if WORLD.rank == 0:
            gc.collect(0)
        old = [problem.A for problem in (*old, solved())]
        design(model, folder, max_solves=1)
    finally:
        gc.enable()
    assert not any(old)


@both
def test_ranks_must_agree(folder):
    if WORLD.size > 1:
        with pytest.raises(lgf.InputError, match="output differs between the ranks"):
            design(heat(), folder / str(WORLD.rank))
        with pytest.raises(lgf.InputError, match="volume_fraction differs between the ranks"):
            design(heat(), folder, volume_fraction=0.3 + 0.1 * WORLD.rank)
        with pytest.raises(lgf.InputError, match="overrides differs between the ranks"):
            lgf.run(ROOT / "studies" / "mbb.toml", folder, overrides={"problem.penalty": 1 + WORLD.rank})
    assert design(heat(), folder, max_solves=1).summary["ranks"] == WORLD.size


def test_a_parameter_that_spans_decades_moves_by_even_factors():
    assert ParameterRange(first=1.0, last=3.0).at(0.5) == 2 and ParameterRange(first=0.0, last=100.0).at(0.5) == 50
    assert [ParameterRange(first=100.0, last=1.0).at(share) for share in (0, 0.5, 1)] == pytest.approx([100, 10, 1])


def test_rough_solvers_are_found_out(folder):
    rough = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 0.5, "ksp_norm_type": "natural"}
    with pytest.raises(lgf.InputError, match="misses its finite difference"):
        design(heat(adjoint_options={"ksp_type": "preonly", "pc_type": "jacobi"}), folder, max_solves=1)
    for more in ({}, {"ksp_error_if_not_converged": True}):
        with pytest.raises(lgf.SolveError, match=r"start cannot be evaluated.*converge"):
            design(heat(adjoint_options=rough | {"ksp_max_it": 1} | more), folder, force=True)


def falsified(functional, falsify):
    derivative = functional.derivative

    def wrong(self):
        gradient = derivative.__func__(self)
        falsify(gradient.x.array, self.controls[0].tape_value().x.array)
        return gradient

    functional.__class__ = type("Falsified", (pyadjoint.ReducedFunctional,), {"derivative": wrong})
    return functional


FAULTS = {
    "too large": lambda gradient, density: gradient.__imul__(1.1),
    "zero": lambda gradient, density: gradient.fill(0),
    "partly missing": lambda gradient, density: gradient[::2].fill(0),
    "of other cells": lambda gradient, density: np.copyto(gradient, np.roll(gradient, 5)),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_wrong_gradient_is_refused(folder, fault):
    model = heat(square(8))
    limited = pyadjoint.ReducedFunctional(model.compliance, model.functional.controls[0])
    with pytest.raises(lgf.InputError, match=r"gradient of constraints\[0\] misses"):
        design(model, folder, constraints=[(falsified(limited, FAULTS[fault]), 1e3)])
    falsified(model.functional, FAULTS[fault])
    with pytest.raises(lgf.InputError, match="gradient of the functional misses"):
        design(model, folder)
    assert not folder.exists()


@both
@pytest.mark.filterwarnings("ignore:.*At the final design")
def test_a_gradient_that_is_wrong_only_at_a_contrast_fails_the_run(folder):
    model = heat(square(8))
    falsified(model.functional, lambda gradient, density: gradient.__imul__(1 + (abs(density - 0.4) > 0.05)))
    run = design(model, folder, max_solves=8, projection=False)
    assert run.summary["verdict"] == "failed" and "misses its finite difference" in run.summary["failures"][0]


def test_right_gradients_pass_where_they_vanish_or_turn_sharply(folder):
    model = heat(square(8))
    forms = [(model.rho - 0.4) ** 2, (model.rho - 0.4) ** 3, ufl.sin(400 * model.rho)]
    limits = [(da.assemble_scalar(form * ufl.dx), 2.0) for form in forms]
    run = design(model, folder, constraints=limits, max_solves=3, projection=False)
    assert not any("gradient" in failure for failure in run.summary["failures"])


def test_a_limit_that_the_cut_design_exceeds_is_a_failure(folder):
    model = heat(square(8))
    limit = [(da.assemble_scalar(model.rho * ufl.dx), 0.99)]
    summary = design(model, folder, volume_fraction=0.6, constraints=limit, max_solves=1, projection=False).summary
    assert summary["metrics"]["thresholded_constraint_0"] == pytest.approx(1) and summary["verdict"] == "failed"


def test_a_parameter_must_have_an_effect_and_may_have_it_at_a_boundary(folder):
    model = heat(square(8))
    level = fem.Constant(model.box, 1.0)
    with pytest.raises(lgf.InputError, match=r"parameters\[0\]: this Constant is in none"):
        design(model, folder, parameters=[(level, 0, 1)])
    T, bcs = da.Function(model.V), [fem.dirichletbc(level, model.sink, model.V)]
    keys = {"bcs": bcs, "u": T, "petsc_options": own.LU, "adjoint_petsc_options": own.LU}
    (problem := da.LinearProblem(model.a, model.s * ufl.dx, **keys)).solve()
    model.functional = pyadjoint.ReducedFunctional(da.assemble_scalar(T * ufl.dx), pyadjoint.Control(model.rho))
    run = design(model, folder, parameters=[(level, 0, 1)], max_solves=6, projection=False)
    problem.solve(annotate=False)
    assert own.integral(T * ufl.dx) == pytest.approx(run.summary["objective"])


def test_a_riesz_map_that_cannot_be_honoured_is_refused_by_name(folder):
    model = heat(square(8))

    def under(riesz_map):
        return pyadjoint.ReducedFunctional(model.compliance, pyadjoint.Control(model.rho, riesz_map=riesz_map))

    with pytest.raises(lgf.InputError, match="riesz_map 'H2'"):
        lgf.design(under("H2"), output=folder)
    with pytest.raises(lgf.InputError, match="'H1', and is not continuous"):
        lgf.minimize(under({"riesz_representation": "H1"}))
    with pytest.raises(lgf.InputError, match="take no riesz_map 'H1'"):
        lgf.minimize(under("H1"), optimizer=lgf.MMA(), bounds=(0, 1))
    run = lgf.design(under("H1"), volume_fraction=0.4, max_solves=3, projection=False, output=folder, **QUICK)
    assert run.study["problem"]["filter"] == "helmholtz"


@both
@pytest.mark.parametrize("name", ["L2", "H1"])
def test_descent_steps_along_the_riesz_representation(name):
    """Against dolfinx-adjoint's own. On cells, the lumped mass matrix is the exact one."""
    box = square(6, "triangle")
    box.geometry.x[:, :2] **= 2
    model = heat(box, ("P", 1) if name == "H1" else ("DG", 0))
    control = pyadjoint.Control(model.rho, riesz_map={"riesz_representation": name, "petsc_options": own.LU})
    functional = pyadjoint.ReducedFunctional(model.compliance, control)
    owned = slice(model.rho.function_space.dofmap.index_map.size_local)
    expected = 0.5 - 1e-5 * functional.derivative(apply_riesz=True).x.array[owned]
    result = lgf.minimize(functional, optimizer=lgf.GradientDescent(1e-5), flow=None, max_epochs=1)
    assert result.x.x.array[owned] == pytest.approx(expected, rel=1e-10)


def test_by_default_even_cells_get_the_plain_steps_and_a_smoothed_field_no_h1():
    box = square(6, "triangle")
    field = da.Function(fem.functionspace(box, ("P", 1, (2,))))
    cost = da.assemble_scalar((field[0] - 1) ** 2 * ufl.ds + 1e-3 * ufl.grad(field) ** 2 * ufl.dx)

    def end(riesz_map):
        (control := pyadjoint.Control(field, riesz_map=riesz_map)).update(field._ad_mul(0.0))
        functional = pyadjoint.ReducedFunctional(cost, control)
        return lgf.minimize(functional, optimizer=lgf.GradientDescent(2.0), flow=None, max_epochs=3).x.x.array

    assert end(None) == pytest.approx(end("l2"))


@both
def test_a_run_in_h1_frees_its_factors(monkeypatch):
    made, factored = [], PetscHessian.factored
    monkeypatch.setattr(PetscHessian, "factored", lambda *given: made.append(factored(*given)) or made[-1])
    model = heat(square(6), ("P", 1))
    functional = pyadjoint.ReducedFunctional(model.compliance, pyadjoint.Control(model.rho, riesz_map="H1"))
    lgf.minimize(functional, bounds=(0.45, 0.55), max_solves=4)
    assert made and not any(solver.handle for solver in made)


def example(name, *arguments):
    with mock.patch("sys.argv", ["", *arguments]):
        return runpy.run_path(str(ROOT / "docs" / "examples" / f"{name}.py"))


def test_a_graded_mesh_takes_no_more_solves_than_an_even_one():
    even, graded = (example("optimal_control", grading) for grading in ("1", "2.5"))
    assert graded["result"].success and graded["result"].solves < 1.3 * even["result"].solves
    assert 2 * graded["error"] < 0.02


@both
def test_a_shape_is_moved_in_h1_and_never_inside_out():
    script = example("torsion_shape")
    assert -1 < script["result"].objective < -0.999
    reject, functional = script["reject_inverted_cells"], partial(pyadjoint.ReducedFunctional, script["objective"])
    script["control"].update(script["motion"]._ad_mul(0.0))
    plain = lgf.minimize(functional(pyadjoint.Control(script["motion"])), max_solves=10)
    assert -1 < plain.objective < -0.999
    reject(plain.x)
    (control := pyadjoint.Control(script["motion"], riesz_map="l2")).update(script["motion"]._ad_mul(0.0))
    rough = lgf.minimize(functional(control, eval_cb_pre=reject), optimizer=lgf.Adam(0.05), max_solves=10)
    assert (
        rough.objective > plain.objective + 0.01
        and np.isnan(rough.history[1].objective)
        and rough.status == "max_solves"
    )


@both
def test_a_model_needs_no_limit_on_material(folder):
    """With a price on it, it finds about the design that is best for that much."""
    model = heat(square(20))
    price = da.assemble_scalar(10 * model.rho * ufl.dx)
    functional = pyadjoint.ReducedFunctional(model.compliance + price, pyadjoint.Control(model.rho))
    free = lgf.design(functional, parameters=[(model.penalty, 1, 3)], output=folder, **QUICK).summary
    share = free["metrics"]["volume_fraction"]
    assert free["verdict"] == "passed" and 0.1 < share < 0.7
    held = design(model, folder, volume_fraction=share, parameters=[(model.penalty, 1, 3)], force=True).summary
    assert free["objective"] == pytest.approx(held["objective"] + 10 * share, rel=0.05)


def test_a_step_that_cannot_be_solved_is_halved(folder):
    model, solves = heat(), []

    def fail(control):
        solves.append(control)
        if len(solves) == 8:
            raise lgf.SolveError("not here")

    model.functional.eval_cb_pre = fail
    run = design(model, folder, max_solves=8, flow=None, projection=False)
    assert [one.kind for one in run.history].index("rejected") == 3 and run.summary["status"] == "max_solves"
    assert np.allclose(solves[8].x.array, (solves[6].x.array + solves[7].x.array) / 2)


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"volume_fraction": 1.5}, r"^lgf.design: volume_fraction: this must be less than 1"),
        ({"solid": lambda x: x[0]}, "solid: give the indices"),
        ({"void": lambda x: x[0] > 2}, "void: this marks no cell"),
        ({"solid": lambda x: x[0] < 0.5}, "must lie between 0.5"),
        ({"manufacturing": {"drew": "x"}}, "Did you mean 'draw'"),
        ({"constraints": [(1.0, 2.0)]}, r"constraints\[0\] must be a ReducedFunctional"),
        ({"parameters": [(3.0, 1, 3)]}, "scalar Constant"),
        ({"fields": {"density": 1}}, "cannot be named"),
        ({"fields": {"one": 1}}, "must be a Function"),
        ({"flow": "off"}, "flow must be"),
        ({"symmetry": [{"x": 0.5}]}, "does not end at x = 0.5"),
        ({"overrides": {"problem.penalty": 2}}, "no key of optimizer"),
    ],
)
def test_bad_arguments_get_one_message_and_write_nothing(folder, changes, text):
    with pytest.raises(lgf.InputError, match=text):
        design(heat(), folder, **changes)
    assert not folder.exists()


def test_unfit_models_are_refused(folder):
    with pytest.raises(lgf.InputError, match="scalar Function in"):
        design(heat(element=("P", 2)), folder)
    with pytest.raises(lgf.InputError, match="gradient is 0"):
        design(heat(source=0.0), folder)
    model, other = heat(), heat()
    model.functional = pyadjoint.ReducedFunctional(other.compliance, pyadjoint.Control(model.rho))
    with pytest.raises(lgf.InputError, match="does not depend on the density"):
        design(model, folder)


@pytest.mark.parametrize(("length", "pieces"), [(1, 2), (1.5, 1)])
def test_the_pipe_has_both_published_topologies(folder, length, pieces):
    run, _ = run_example("double_pipe", (24, length), output=folder, max_solves=100, tolerance=0.01, **QUICK)
    assert run.summary["metrics"]["pieces"] == pieces and run.summary["warnings"] == []
    # Between plates a sixth apart, each of two parabolic streams loses 16 for each unit of length.
    assert run.summary["objective"] < 33 * length and run.mesh.point_data["velocity"][:, 0].max() > 0.8


def test_the_cantilever_bends_far(folder):
    run, _ = run_example("hyperelastic_cantilever", (20,), output=folder, max_solves=60, **QUICK)
    tip = run.mesh.point_data["displacement"][np.linalg.norm(run.mesh.points - [4, 0.5, 0], axis=1).argmin()]
    # In linear elasticity the tip would not move back.
    assert tip[0] < -0.03 and run.summary["objective"] == pytest.approx(-0.008 * 0.2 * tip[1], rel=0.01)
    assert run.summary["metrics"]["pieces"] == 1 and run.summary["failures"] == []


def test_the_bridge_carries_its_heat_and_its_load(folder):
    run, script = run_example("thermoelastic_bridge", (20,), output=folder, max_solves=45, **QUICK)
    assert run.summary["metrics"]["pieces"] == 1 and set(run.mesh.point_data) == {"temperature", "displacement"}
    assert run.summary["failures"] == []
    script["conduction"].solve(annotate=False)
    script["elasticity"].solve(annotate=False)
    assert own.integral(ufl.action(script["L"], script["u"])) == pytest.approx(run.summary["objective"])
