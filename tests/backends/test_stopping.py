"""The probe of a solver's tolerance."""

from types import SimpleNamespace

import numpy as np
import pytest

from lgf_fem.backends.stopping import ProbedSolver
from lgf_fem.core.notes import Notes
from lgf_fem.core.ranks import Ranks


class Identity(ProbedSolver):
    max_underestimate = 3.0

    def __init__(self, tolerance):
        self.mesh, self.tolerance = SimpleNamespace(ranks=Ranks(), notes=Notes()), tolerance

    def multiply(self, state):
        return state

    def _solve_to(self, load, guess, tolerance):
        return load


@pytest.mark.parametrize(("error", "tolerance"), [(2.9e-3, 1e-3), (3.1e-3, 1e-6)])
def test_the_tolerance_is_tightened_only_if_the_error_was_underestimated(error, tolerance):
    solver, load = Identity(1e-3), np.ones(4)
    assert solver._probe(load, (1 + error) * load) is load
    assert solver.tolerance == pytest.approx(tolerance) and bool(solver.mesh.notes) == (tolerance < 1e-3)


def test_a_tight_tolerance_is_not_probed():
    solver, loose = Identity(1e-5), np.zeros(4)
    assert solver._probe(np.ones(4), loose) is loose and solver.tolerance == 1e-5
