"""Verification and tightening treat a new kind of constraint by what it says of itself, and not by its name."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from lgf_fem.responses import CONSTRAINTS
from lgf_fem.solid.records import ConstraintCheck
from lgf_fem.study.run import tightening

KEY = "problem.constraints[0].min_stiffness"


@pytest.fixture(autouse=True)
def min_stiffness(monkeypatch):
    monkeypatch.setitem(CONSTRAINTS, "min_stiffness", replace(CONSTRAINTS["max_compliance"], key="min_stiffness"))


def row(worst, key=KEY):
    return {"key": key, "limit": 10.0, "worst": worst, "optimizer": 10.0, "lower": True, "met": False, "at": None}


@pytest.mark.parametrize(("finer", "worst"), [(9.0, 9.0), (12.0, 11.0)])
def test_a_lower_limit_is_judged_by_the_lesser_of_two_meshes(finer, worst):
    first, second = (ConstraintCheck(KEY, 10.0, None, value, value, lower=True) for value in (11.0, finer))
    both = first.with_finer(second)
    assert (both.value, both.finer, both.worst, both.is_met) == (11.0, finer, worst, worst > 10)


def test_only_a_limit_on_the_frequency_needs_one_to_be_tightened():
    run = SimpleNamespace(summary={"warnings": [], "metrics": {"constraint_violation": 0.0}})
    assert tightening.reason_to_stop(run, {"frequency": None, "limits": [row(9.0)]}) is None
    on_frequency = row(0.0, "problem.constraints[0].min_frequency")
    assert "frequency" in tightening.reason_to_stop(run, {"frequency": None, "limits": [on_frequency]})


def test_a_lower_limit_is_tightened_for_its_least_load_case(tmp_path):
    model = SimpleNamespace(mesh=None, settings=SimpleNamespace(constraints=[None]))
    (violation,) = tightening._violations(tmp_path, {"limits": [row(9.0), row(8.0), row(9.5)]}, model)
    assert violation.ratio == 0.8 and violation.lower
