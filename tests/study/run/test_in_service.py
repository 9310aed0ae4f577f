"""Whole runs with buckling, heat, free flight and the rules of the machine shop."""

from itertools import pairwise

import pytest

import lgf_fem
from benchmarks import shop
from benchmarks.buckling_and_heat import plate
from lgf_fem.results.destination import Destination
from lgf_fem.study.config.reading import read_study
from lgf_fem.study.run.optimization import run_study
from tests.physics.solids import tables, written
from tests.study.run.test_shaping import BEAM, made
from tests.support import ALONE, StopAfter, lgf, summary

pytestmark = pytest.mark.slow


def test_a_warmer_plate_leaves_material_unused_and_moves_down_its_clamps():
    """The trend of Rodrigues and Fernandes (1995)."""
    volumes, heights = zip(*plate((0.0, 4.0, 10.0), (18, 24)), strict=True)
    assert volumes[0] == pytest.approx(0.4, abs=0.002) and volumes[-1] < 0.3
    assert all(warmer < cooler for figures in (volumes, heights) for cooler, warmer in pairwise(figures))


def test_free_expansion_does_not_change_the_least_strain_energy(tmp_path):
    supports = [{"where": {"x": 0.0}, "components": "x"}, {"where": {"x": 0.0, "y": 0.0}, "components": "y"}]
    problem = {"objective": "strain_energy", "material": {"young": 7e4, "expansion": 2e-5}, "supports": supports}
    found, force = [], {"where": {"x": 40.0, "y": [8.0, 12.0]}, "force": [0.0, -10.0]}
    for rise in (1e-3, 200.0):
        study = tables([40.0, 20.0], [32, 16], loads=[force, {"temperature_rise": rise}], **problem)
        lgf_fem.run(written(study, tmp_path), tmp_path / f"{rise}", verify=False, progress=False)
        found.append(summary(tmp_path / f"{rise}"))
    assert found[1]["verdict"] == "passed" and found[1]["objective"] == pytest.approx(found[0]["objective"], rel=0.02)


def test_a_pressure_on_a_thin_design_space_does_not_fill_it(tmp_path):
    problem = {"supports": [{"where": {"x": 0.0}}], "loads": [{"where": {"y": 6.0}, "pressure": 0.1}]}
    study = tables([100.0, 6.0], [20, 3], constraints=[{"max_stress": 1e4}], **problem)
    lgf_fem.run(written(study, tmp_path), tmp_path / "run", verify=False, progress=False)
    assert summary(tmp_path / "run")["metrics"]["volume_fraction"] < 0.501


@pytest.mark.parametrize(
    "rules", [{"milling": {"directions": "+z", "tool_radius": 0.25}}, {"draw": "+y", "draft": 5.0}], ids=str
)
def test_a_part_keeps_its_rule_by_a_check_of_another_kind(rules, tmp_path):
    found = made(tmp_path, BEAM | {"manufacturing": rules})
    assert found["verdict"] == "passed" and max(shop.of_run(tmp_path / "run").values()) < 0.005
    # Its holes and the corners that it leaves empty are not lost on the way from the layout.
    assert found["compliance"] < 1.1 * summary(tmp_path / "run")["objective"]


def test_other_loads_do_not_excuse_a_rule(tmp_path):
    made(tmp_path, BEAM | {"manufacturing": {"fillet": 0.1}}, shape={"mode": "off"}, optimizer={"max_solves": 30})
    found = lgf("verify", tmp_path / "run", "-o", tmp_path / "other", "--set=problem.material.young=2e5")
    assert found.returncode == 3 and "only the shape stage holds" in found.stdout


def test_a_hot_link_in_free_flight_resumes(tmp_path):
    ends = [{"x": x, "y": [3.0, 5.0]} for x in (0.0, 40.0)]
    boundaries = [{"where": ends[0], "convection": 0.01, "ambient": 20.0}, {"where": ends[1], "temperature": 60.0}]
    study = tables(
        [40.0, 8.0],
        [30, 6],
        objective="buckling",
        material={"young": 7e4, "density": 2.7e-9, "expansion": 2e-5, "conductivity": 0.2, "thickness": 9.0},
        inertia_relief=True,
        loads=[{"where": end, "force": [force, 0.0]} for end, force in zip(ends, (900.0, -1000.0), strict=True)],
        thermal={"reference": 20.0, "boundaries": boundaries},
    )
    path = written(study | {"optimizer": {"max_solves": 30}}, tmp_path)
    whole = lgf_fem.run(path, tmp_path / "whole", verify=False, progress=False)
    run_study(read_study(path), path, Destination(tmp_path / "cut"), ALONE, StopAfter(20))
    resumed = lgf_fem.run(path, tmp_path / "cut", resume=True, verify=False, progress=False)
    # A checkpoint has no modes, so the search begins anew.
    assert [row.objective for row in resumed.history] == pytest.approx([r.objective for r in whole.history], rel=0.02)
