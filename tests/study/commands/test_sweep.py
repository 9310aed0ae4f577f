import csv
import gc

import pytest

from benchmarks.sweep import CHANGES, STUDY, measure
from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.problems.topology.model import TopologyModel
from lgf_fem.results.destination import Destination
from lgf_fem.study.commands.sweep import SweepCase, plotted, sweep, warning_lines
from lgf_fem.study.run.callback import Callback
from lgf_fem.view import plots
from tests.support import WORLD


@pytest.mark.parallel
def test_a_case_leaves_nothing_behind(shared_path):
    def meshes():
        return sum(type(one) is DistributedMesh for one in gc.get_objects())

    gc.collect()
    before = meshes()
    # So that nothing is freed by luck.
    gc.disable()
    try:
        found = measure(4, shared_path)
        assert meshes() == before
    finally:
        gc.enable()
    assert found["solved"] == 4
    if WORLD.rank == 0:
        counts = [(communicators, options) for _, _, communicators, options in found["rows"]]
        assert counts[1:] == counts[:-1] != []


@pytest.mark.parallel
def test_any_error_fails_one_case_and_warnings_reach_the_table(shared_path, monkeypatch):
    metrics = TopologyModel.metrics

    def eventful(model):
        if model.settings.volume_fraction == 0.3:
            raise KeyError("odd")
        if model.settings.volume_fraction == 0.8:
            model.mesh.notes.warn("Too heavy.")
        return metrics(model)

    monkeypatch.setattr(TopologyModel, "metrics", eventful)
    axes = {"problem.volume_fraction": [0.3, 0.7, 0.8]}
    cases = sweep(STUDY, CHANGES, axes, Destination(shared_path), WORLD, WORLD.size, Callback())
    rows = list(csv.DictReader((shared_path / "sweep.csv").read_text().splitlines()))
    assert [row["status"] for row in rows] == ["failed", "max_solves", "max_solves"] and "odd" in rows[0]["message"]
    assert ["Too heavy." in row["warnings"] for row in rows] == [False, False, True]
    assert "case-003: Too heavy." in warning_lines(cases)


def test_an_infeasible_case_is_off_the_line_of_the_plot():
    statuses = ["infeasible", "converged", "max_solves", "failed"]
    cases = [
        SweepCase("", [k], one, "", {} if one == "failed" else {"objective": 1.0 + k}) for k, one in enumerate(statuses)
    ]
    line, marks = plots.trade_off(["key"], plotted(cases)).axes[0].lines
    assert list(line.get_xdata()) == [1, 2]
    assert (list(marks.get_xdata()), marks.get_label(), marks.get_linestyle()) == ([0], "infeasible", "None")


@pytest.mark.parallel
def test_only_rank_0_reads_the_study(shared_path):
    source = STUDY if WORLD.rank == 0 else shared_path / "unseen.toml"
    axes = {"problem.volume_fraction": [0.5, 0.7]}
    cases = sweep(source, CHANGES, axes, Destination(shared_path), WORLD, None, Callback())
    assert [case.status for case in cases] == ["max_solves"] * 2
