"""Coarser grids: what they save, how they are counted, and that a run on one stops and resumes."""

import numpy as np
import pytest

from lgf_fem.study.destination import Destination
from lgf_fem.study.run import Watcher, run_study
from tests.support import ALONE, WORLD, model, study

SHEET = {"mesh__cells": [120, 40], "problem__filter_radius": 0.09, "optimizer__max_solves": 200}


def run(folder, *, resume=False, watcher=None, **changes):
    settings = study("strip", **SHEET | {"flow": {"levels": 2}} | changes)
    return run_study(settings, folder, Destination(folder, resume), ALONE, watcher or Watcher())


class StopAfter(Watcher):
    def __init__(self, solves):
        self.solves = solves

    def solved(self, record):
        self.stop = record.solve >= self.solves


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
    assert [row.stage for row in quick.history] == [-1] * coarse + [0] * (quick.summary["solves"] - coarse)
    assert coarse > 5 and quick.summary["work"] == pytest.approx(quick.summary["solves"] - 0.75 * coarse)
    assert quick.reduced.modes.shape[1] == 120 * 40 and quick.reduced.solves[0] == coarse + 1


@pytest.mark.parametrize("budget", [1, 25])
def test_any_budget_ends_on_the_own_mesh(tmp_path, budget):
    done = run(tmp_path, optimizer__max_solves=budget, problem__projection=True)
    assert (done.summary["solves"], done.history[-1].level, done.history[0].level) == (budget, 0, budget > 1)
    assert any("flow.levels" in note for note in done.summary["notes"]) == (budget == 1)


def test_a_run_stopped_on_a_coarse_grid_has_results_and_resumes_there(tmp_path):
    stopped = run(tmp_path / "cut", watcher=StopAfter(7))
    assert [row.level for row in stopped.history] == [1] * 7 + [0]
    assert stopped.summary["objective"] == stopped.history[-1].objective
    assert len(stopped.mesh.cell_data["density"][0]) == 120 * 40
    resumed, whole = run(tmp_path / "cut", resume=True), run(tmp_path / "whole")
    assert [row.level for row in resumed.history[:9]] == [1] * 9
    assert resumed.history[7].objective == pytest.approx(whole.history[7].objective, rel=1e-3)
    assert resumed.summary["objective"] == pytest.approx(whole.summary["objective"], rel=5e-3)


@pytest.mark.parallel
def test_a_linear_field_is_lifted_exactly_from_voxels_to_tetrahedra():
    changes = {"mesh__cells": [24, 12, 12], "mesh__simplices": True, "problem__filter_radius": 0.2}
    fine = model("block", **changes)
    coarse, slopes = fine.coarsened(study("block", **changes).mesh, 1), [0.1, 0.2, 0.3]
    assert 0.12 < coarse.part.cell_count / fine.part.cell_count < 0.14 and coarse.part.lattice is not None
    lifted, centres = coarse.lifted(coarse.part.centres @ slopes, fine.part), fine.part.centres
    inner = np.all((centres > 0.05) & (centres < np.subtract([2, 1, 1], 0.05)), axis=1)
    assert WORLD.sum(inner) > 1000 and lifted[inner] == pytest.approx(centres[inner] @ slopes, abs=1e-6)
