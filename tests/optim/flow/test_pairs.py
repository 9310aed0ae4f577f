"""The history of `Secant`."""

import numpy as np
import pytest

import lgf_fem as lgf
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.flow.auto import pairs as module
from lgf_fem.optim.flow.auto.pairs import Pairs
from tests.support import WORLD


@pytest.mark.parallel
@pytest.mark.parametrize(("max_double", "tolerance"), [(1000, 1e-13), (0, 1e-6)])
def test_the_updated_gram_matrix_is_that_of_the_newest_pairs(max_double, tolerance, monkeypatch):
    for name, value in (("MAX_DOUBLE_VARIABLES", max_double), ("MAX_ENTRIES", 700), ("MIN_BATCH", 8)):
        monkeypatch.setattr(module, name, value)
    random, own, domain = np.random.default_rng(0), slice(WORLD.rank, None, WORLD.size), Domain(WORLD)
    pairs, learned = Pairs.like(np.zeros(50)[own], WORLD), []
    for step in range(20):
        # Far beyond the range of single precision.
        learned.append(random.normal(size=(2, 50)) * [[1e-60], [1e60]])
        pairs.add(*learned[-1][:, own], WORLD)
        if step % 9 == 0:
            pairs.measure_in((rates := random.uniform(0.1, 1, 50) * (random.random(50) < 0.8))[own])
        if step % 4 == 3:
            continue
        gradient, (moves, changes) = random.normal(size=50) / 7, np.swapaxes(learned[-7:], 0, 1)
        vectors = np.r_[[gradient * rates**0.5], changes * rates**0.5, moves * (rates > 0) / (rates + 1e-99) ** 0.5]
        vectors /= np.r_[1, pairs.lengths()][:, None]
        assert pairs.gram_with(gradient[own], domain) == pytest.approx(vectors @ vectors.T, abs=5 * tolerance)
        weights = random.normal(size=len(vectors))
        move = rates**0.5 * (weights @ vectors)
        assert pairs.combined(gradient[own], weights, domain) == pytest.approx(move[own], abs=5 * tolerance)


def test_single_precision_converges_as_double_does(monkeypatch):
    scales = np.logspace(0, 3, 400)

    def solves():
        result = lgf.minimize(lambda x: (scales @ (x - 1) ** 2 / 2, scales * (x - 1)), np.zeros(400))
        assert result.success and result.x == pytest.approx(1, abs=1e-6)
        return result.solves

    in_double = solves()
    monkeypatch.setattr(module, "MAX_DOUBLE_VARIABLES", 0)
    assert solves() < 1.2 * in_double + 3
