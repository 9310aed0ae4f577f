"""Solves without the void, and in teams of ranks, against those on all cells."""

from dataclasses import replace

import numpy as np
import pytest

from lgf_fem.backends.voxel import active
from lgf_fem.core.errors import SolveError
from tests.support import WORLD, evaluate, model

TIP = {"x": 2.0, "z": [0.0, 0.06]}
CASES = [{"case": f"{k}", "where": TIP, "force": [k - 1.0, 0.1 * k, -1.0]} for k in range(6)]
LIGHTEST = {"problem__objective": "mass", "problem__constraints": [{"max_stress": 150.0}]}


@pytest.fixture
def pair(monkeypatch):
    """A function of a design's marked cells. It evaluates that without the void and with it."""
    usual = active.TUNING

    def make(cases, **changes):
        changes |= {"mesh__cells": [36, 8, 16], "problem__loads": cases, "solver__tolerance": 1e-8}
        models = [
            model("block", problem__filter_radius=0.1, problem__guard_buckling=False, **changes) for _ in range(2)
        ]

        def solved(marks):
            found = []
            for built, least in zip(models, (0, 10**9), strict=True):
                tuning = replace(usual, min_cells=least, min_cells_for_teams=least, max_share_alone=0.6, patience=1)
                monkeypatch.setattr(active, "TUNING", tuning)
                found.append(evaluate(built, 0.9 * marks(*built.mesh.centres.T)))
            return *found, models[0].equilibrium.stiffness

        return solved

    return make


def assert_alike(ours, theirs):
    """The void itself has a stiffness of 1e-9."""
    assert ours.values == pytest.approx(theirs.values, rel=1e-5)
    gradients = ([one.gradient, *(gradient for _, gradient in one.constraints)] for one in (ours, theirs))
    for one, other in zip(*gradients, strict=True):
        assert WORLD.max(np.abs(one - other)) < 1e-4 * WORLD.max(np.abs(other))


def share(stiffness):
    part = stiffness._part
    return 1.0 if part is None else WORLD.sum(part.cells) / stiffness.mesh.cell_count


@pytest.mark.three_ranks
@pytest.mark.parametrize(("count", "changes"), [(1, {}), (6, {}), (2, LIGHTEST)])
def test_the_active_cells_follow_the_design(pair, count, changes):
    solved, shares = pair(CASES[:count], **changes), []
    for height in (1.0, 0.25, 0.4, 0.125, 1.0):
        *found, stiffness = solved(lambda x, y, z: z < height)  # noqa: B023
        assert_alike(*found)
        shares.append(share(stiffness))
    assert shares == [1, 6 / 16, 8 / 16, 4 / 16, 1]
    assert stiffness._team.size == WORLD.size // np.gcd(WORLD.size, count)


@pytest.mark.parallel
def test_a_loose_island_is_left_out_until_it_is_joined(pair):
    def beam_and_island(x, y, z):
        return (z < 0.125) | ((z > 0.8) & (abs(x - 1) < 0.1))

    solved = pair(CASES[:2])
    ours, theirs, stiffness = solved(beam_and_island)
    assert_alike(ours, theirs)
    assert share(stiffness) == 4 / 16
    assert_alike(*solved(lambda x, y, z: beam_and_island(x, y, z) | (abs(x - 1) < 0.1))[:2])
    assert 4 / 16 < share(stiffness) < 0.5


@pytest.mark.parallel
def test_nothing_is_left_out_while_a_load_lies_on_the_void(pair):
    ours, theirs, stiffness = pair([{"where": {"x": 1.0, "z": 1.0}, "force": [0.0, 0.0, -1.0]}])(
        lambda x, y, z: z < 0.2
    )
    assert ours.objective == pytest.approx(theirs.objective) and share(stiffness) == 1


@pytest.mark.parallel
def test_a_team_that_fails_alone_fails_all(pair):
    stiffness = pair(CASES[:2])(lambda x, y, z: z < 0.25)[2]
    sound = np.ones(stiffness.fixed.size)
    with pytest.raises(SolveError, match="not finite"):
        stiffness.solve_all([sound, np.nan * sound])
