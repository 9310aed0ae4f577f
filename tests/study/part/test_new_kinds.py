"""Verification treats a new kind of constraint by what it says of itself, and not by its name."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from lgf_fem.responses import CONSTRAINTS
from lgf_fem.solid.records import Analysis, ConstraintCheck

KEY = "problem.constraints[0].min_stiffness"


@pytest.fixture(autouse=True)
def min_stiffness(monkeypatch):
    monkeypatch.setitem(CONSTRAINTS, "min_stiffness", replace(CONSTRAINTS["max_compliance"], key="min_stiffness"))


@pytest.mark.parametrize(("finer", "worst"), [(9.0, 9.0), (12.0, 11.0)])
def test_a_lower_limit_is_judged_by_the_lesser_of_two_meshes(finer, worst):
    first, second = (ConstraintCheck(KEY, 10.0, None, value, value, lower=True) for value in (11.0, finer))
    both = first.with_finer(second)
    assert (both.value, both.finer, both.worst, both.is_met) == (11.0, finer, worst, worst > 10)


def test_the_overload_of_a_lower_limit_is_that_of_its_least_load_case():
    checks = [ConstraintCheck(KEY, 10.0, None, value, value, lower=True) for value in (9.0, 8.0, 9.5)]
    found = Analysis(SimpleNamespace(frame=SimpleNamespace(axes=(0, 1))), checks=checks)
    assert found.overloads()["problem.constraints[0]"].worst == 1.25
