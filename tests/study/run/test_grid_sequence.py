"""Coarser grids: what they save, how they are counted, and that a run on one stops and resumes."""

import numpy as np
import pytest

import lgf_fem as lgf
from benchmarks import designs
from benchmarks import flow as ways
from benchmarks.common import started_grids
from lgf_fem.optim.context import Context
from lgf_fem.problems.topology.model import TopologyModel
from lgf_fem.results.destination import Destination
from lgf_fem.study.commands.compare import compare
from lgf_fem.study.run.callback import Callback
from lgf_fem.study.run.optimization import build_driver, run_study
from tests.support import ALONE, WORLD, StopAfter, model, study

SHEET = {"mesh__cells": [120, 40], "problem__filter_radius": 0.09, "optimizer__max_solves": 200}


def run(folder, *, resume=False, force=False, callback=None, **changes):
    settings = study("strip", **SHEET | {"flow": {"levels": 2}} | changes)
    return run_study(settings, folder, Destination(folder, resume, force), ALONE, callback or Callback())


@pytest.mark.slow
def test_a_coarse_grid_saves_work_and_is_counted(tmp_path):
    plain, quick = run(tmp_path / "plain", flow={"mode": "off", "levels": 2}), run(tmp_path / "quick")
    goal = 1.003 * plain.summary["objective"]

    def work_to_goal(done):
        reached = next(
            row.solve for row in done.history if not row.level and row.kind != "rejected" and row.objective <= goal
        )
        return sum(row.work for row in done.history[:reached])

    assert work_to_goal(quick) < 0.6 * work_to_goal(plain) and plain.summary["work"] == plain.summary["solves"]
    coarse = sum(row.level for row in quick.history)
    assert [row.stage for row in quick.history] == [-2] * coarse + [-1] + [0] * (quick.summary["solves"] - coarse - 1)
    assert coarse > 5 and quick.summary["work"] == pytest.approx(quick.summary["solves"] - 0.75 * coarse)
    assert quick.reduced.modes.shape[1] == 120 * 40 and quick.reduced.solves[0] == coarse + 1


@pytest.mark.parametrize("budget", [1, 39, 40])
def test_any_budget_ends_on_the_own_mesh(tmp_path, budget):
    done = run(tmp_path, optimizer__max_solves=budget, problem__projection=True)
    assert done.history[-1].stage == 6 or budget == 1
    assert (done.summary["solves"], done.history[-1].level, done.history[0].level) == (budget, 0, budget == 40)
    assert any("flow.levels" in note for note in done.summary["notes"]) == (budget < 40)


@pytest.mark.slow
def test_a_run_stopped_on_a_coarse_grid_has_results_and_resumes_there(tmp_path):
    stopped = run(tmp_path / "cut", callback=StopAfter(7))
    assert [row.level for row in stopped.history] == [1] * 7 + [0]
    assert stopped.summary["objective"] == stopped.history[-1].objective
    assert len(stopped.mesh.cell_data["density"][0]) == 120 * 40
    resumed, whole = run(tmp_path / "cut", resume=True), run(tmp_path / "whole")
    assert [row.level for row in resumed.history[:9]] == [1] * 9
    assert resumed.history[7].objective == pytest.approx(whole.history[7].objective, rel=1e-3)
    assert resumed.summary["objective"] == pytest.approx(whole.summary["objective"], rel=5e-3)


@pytest.mark.parallel
def test_a_linear_field_is_lifted_exactly_from_voxels_to_tetrahedra():
    changes = {"mesh__cells": [24, 12, 12], "mesh__simplices": True, "mesh__order": 1, "problem__filter_radius": 0.2}
    fine = model("block", **changes)
    coarse, slopes = fine.coarsened(study("block", **changes).mesh, 1), [0.1, 0.2, 0.3]
    assert 0.12 < coarse.mesh.cell_count / fine.mesh.cell_count < 0.14 and coarse.mesh.lattice is not None
    prolong, centres = coarse.prolong(coarse.mesh.centres @ slopes, fine.mesh), fine.mesh.centres
    inner = np.all((centres > 0.05) & (centres < np.subtract([2, 1, 1], 0.05)), axis=1)
    assert WORLD.sum(inner) > 1000 and prolong[inner] == pytest.approx(centres[inner] @ slopes, abs=1e-6)


def objective_as_posed(done):
    """Of a result's design, by a model that has never been accelerated."""
    fresh = model("strip", ranks=ALONE, **SHEET, problem__projection=True, problem__start=str(done.folder))
    return fresh.evaluate(fresh.start, Context(done.history[-1].stage)).objective


@pytest.mark.parametrize(("solves", "stage"), [(12, 0), (33, 0), (38, 3)])
def test_a_run_stopped_on_the_route_gives_the_objective_of_a_stage(tmp_path, solves, stage):
    stopped = run(tmp_path, callback=StopAfter(solves), problem__projection=True)
    assert (stopped.summary["status"], len(stopped.history)) == ("stopped", solves + 1)
    assert stopped.history[-2].stage <= 0 and stopped.history[-1].stage == stage
    assert stopped.summary["objective"] == pytest.approx(objective_as_posed(stopped), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("levels", [1, 2])
def test_a_route_resumes_at_its_step(tmp_path, levels):
    changes = {"problem__projection": True, "flow": {"levels": levels}, "optimizer__max_solves": 80}
    run(tmp_path / "cut", callback=StopAfter(10 + 15 * levels), **changes)
    resumed, whole = run(tmp_path / "cut", resume=True, **changes), run(tmp_path / "whole", **changes)
    for done in (resumed, whole):
        assert sum(row.stage <= 0 and row.kind != "rejected" for row in done.history) == {1: 34, 2: 42}[levels]
    assert resumed.summary["objective"] == pytest.approx(whole.summary["objective"], rel=0.02)


def test_a_route_that_is_resumed_with_no_budget_left_ends_on_the_study(tmp_path):
    run(tmp_path, callback=StopAfter(20), problem__projection=True)
    done = run(tmp_path, resume=True, problem__projection=True, optimizer__max_solves=5)
    assert (done.history[-1].level, done.history[-1].stage) == (0, 0)
    assert done.summary["objective"] == pytest.approx(objective_as_posed(done), rel=1e-4)
    assert "before its last stage" in done.summary["warnings"][-1] and done.summary["verdict"] == "unchecked"


def test_short_budgets_do_not_wreck_a_route(tmp_path):
    """The plain run ends at 170."""
    run(tmp_path, callback=StopAfter(10), problem__projection=True)
    run(tmp_path, resume=True, problem__projection=True, optimizer__max_solves=20)
    done = run(tmp_path, resume=True, problem__projection=True, optimizer__max_solves=70)
    assert done.summary["objective"] < 175 and not done.summary["warnings"]
    assert run(tmp_path / "epochs", problem__projection=True, optimizer={"max_epochs": 45}).summary["objective"] < 180


@pytest.mark.parametrize("stop", [5, 99])
def test_a_coarse_grid_that_fails_is_left(tmp_path, monkeypatch, stop):
    evaluate = TopologyModel.evaluate

    def failing(self, x, context):
        if context.solve_index >= 4 and self.mesh.cell_count < 120 * 40:
            raise lgf.SolveError("it broke.")
        return evaluate(self, x, context)

    monkeypatch.setattr(TopologyModel, "evaluate", failing)
    done = run(tmp_path, callback=StopAfter(stop), optimizer__max_solves=40)
    failed = 1 if stop == 5 else 1 + TopologyModel.max_backtracks
    assert [row.level for row in done.history[4 : 5 + failed]] == [1] * failed + [0]
    assert np.isfinite(done.summary["objective"])
    assert any("it broke" in note for note in done.summary["notes"]) == (stop > 5)


def test_earlier_results_outlast_the_coarse_grids(tmp_path):
    earlier = run(tmp_path, optimizer__max_solves=3)
    with pytest.raises(KeyboardInterrupt, match="are kept"):
        run(tmp_path, force=True, callback=StopAfter(9))
    with pytest.raises(lgf.SolveError, match="did not converge"):
        run(tmp_path, force=True, solver__petsc={"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2})
    assert lgf.load(tmp_path).summary == earlier.summary


@pytest.mark.slow
def test_a_comparison_gives_the_work(tmp_path):
    settings = study("strip", **SHEET, problem__projection=True)
    _, (plain, flow, unlearned), _ = compare(settings, tmp_path, Destination(tmp_path), ALONE, Callback())
    assert plain.work_to_objective == plain.solves_to_objective
    coarse = sum(row.level for row in lgf.load(tmp_path / "flow").history)
    assert coarse and flow.work_to_objective == pytest.approx(flow.solves_to_objective - 0.75 * coarse)
    third = lgf.load(tmp_path / "continuation")
    assert (
        third.history[0].level == 1 and not third.forecasts and unlearned.final_objective == third.summary["objective"]
    )
    assert "surrogate" in {one.model for one in lgf.load(tmp_path / "flow").forecasts}


@pytest.mark.parametrize("kind", ["conduction", "mechanism"])
def test_heat_and_mechanisms_take_the_route_too(kind):
    table = designs.table_of(1, kind)
    table["mesh"]["cells"], table["problem"]["filter_radius"] = [80, 40], 0.06
    reference = ways.run(table, ways.plain)
    goal = reference.objective + 0.02 * abs(reference.objective)
    assert ways.run(table, ways.auto, goal).cost(goal)[0] < 0.75 * reference.cost(goal)[0]


def first_level(name, **changes):
    settings, built = study(name, **changes), model(name, **changes)
    return started_grids(settings, built, build_driver(settings, built)[1]).driver.state.continuation.level


def test_what_a_coarse_grid_would_spoil_stays_on_its_own_mesh():
    assert first_level("strip", **SHEET) == 1
    assert first_level("strip", **SHEET, problem__constraints=[{"max_compliance": 1e9}]) == 0
    assert first_level("strip", **SHEET, optimizer__kind="oc") == 0
    weight = [{"body_force": [0.0, -1.0]}]
    assert first_level("strip", **SHEET, problem__loads=weight) == 0
    # There the cantilever forms a truss, whose compliance is a quarter above that of its web.
    assert (first_level("grey-cantilever"), first_level("grey-cantilever", problem__volume_fraction=0.3)) == (0, 1)


@pytest.mark.parallel
def test_a_route_reaches_a_crisp_design_for_half_the_work():
    def end(mode):
        changes = SHEET | {"problem__projection": True, "flow__mode": mode, "optimizer__tolerance": 5e-4}
        settings, built = study("strip", **changes), model("strip", **changes)
        driver = build_driver(settings, built)[1]
        work = sum(
            row.work
            for row in started_grids(settings, built, driver).run()
            if row.stage < built.continuation.stages - 1
        )
        return driver.result.objective, built.metrics()["greyness"], work

    plain, flow = end("off"), end("auto")
    assert flow[0] < 1.02 * plain[0] and flow[1] < plain[1] + 0.01 and flow[2] < 0.5 * plain[2]


@pytest.mark.parametrize(("projection", "stop"), [(False, 12), (True, 38)])
def test_with_a_direct_solver_a_resumed_route_is_the_uninterrupted_one(tmp_path, projection, stop):
    changes = {"solver__method": "direct", "optimizer__max_solves": 40 + 20 * projection}
    changes["problem__projection"] = projection
    run(tmp_path / "cut", callback=StopAfter(stop), **changes)
    resumed, whole = run(tmp_path / "cut", resume=True, **changes), run(tmp_path / "whole", **changes)
    assert [row.objective for row in resumed.history] == [row.objective for row in whole.history]


def test_a_support_that_the_coarse_grid_lacks_gets_a_note(tmp_path):
    supports = [{"where": {"x": 0.0}}, {"where": {"x": 1.5, "y": 0.425}, "components": "x"}]
    done = run(tmp_path, problem__supports=supports, flow={}, optimizer__max_solves=40)
    assert done.summary["work"] == 40 and "do not all fit the grid of 1/2" in " ".join(done.summary["notes"])
