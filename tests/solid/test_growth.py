"""A verified part grows where its stress is too high: against a closed form, and within its bounds."""

import shutil
import tomllib
from unittest.mock import Mock

import igl
import numpy as np
import pytest
import pyvista
import tomli_w

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Ranks, RootOnly
from lgf_fem.geometry import simplices
from lgf_fem.geometry.body_fitted.growth import Growth, aligned_moves, means
from lgf_fem.geometry.body_fitted.tagged_mesh import FREE
from lgf_fem.solid.growth import finer, steps
from lgf_fem.study.commands.export import export_surface
from lgf_fem.study.part.design import Design
from tests.study.part.test_verify import run, verified

TIE = """
[mesh]
box = [4.0, 1.0]
cells = [80, 20]

[problem]
kind = "topology"
objective = "mass"
material = { young = 1e5 }
supports = [{ where = { x = 0.0 } }]
loads = [{ where = { x = 4.0, y = [0.3, 0.7] }, force = [40.0, 0.0] }]
solid = { y = [0.3, 0.7] }
constraints = [{ max_stress = 200.0, where = { x = [1.0, 3.0] } }]

[optimizer]
max_solves = 40

[output]
pictures = false
"""
LOWER = 88.0


@pytest.fixture(scope="module")
def overloaded(tmp_path_factory):
    """A tie that was designed for a higher limit than it is verified at."""
    folder = tmp_path_factory.mktemp("tie")
    (folder / "tie.toml").write_text(TIE)
    resolved = run(folder / "tie.toml", folder / "run") / "resolved.toml"
    resolved.write_text(resolved.read_text().replace("max_stress = 200.0", f"max_stress = {LOWER}"))
    return folder / "run"


@pytest.fixture
def tie(overloaded, tmp_path):
    return shutil.copytree(overloaded, tmp_path / "run")


def width_at(folder, x):
    cut = pyvista.read(folder / "verify.vtu").slice("x", origin=(x, 0, 0))
    return cut.compute_cell_sizes()["Length"].sum()


@pytest.mark.slow
def test_a_tie_grows_to_its_force_over_the_limit(tie):
    before = verified(tie)
    assert not before["limits_met"] and before["growth_steps"] == 0 and width_at(tie, 2.0) < 0.9 * 40 / LOWER
    after = verified(tie, grow=True)
    assert after["limits_met"] and after["growth_steps"] > 0 and any("has grown" in note for note in after["notes"])
    assert 1 < width_at(tie, 2.0) / (40 / LOWER) < 1.1
    limit = after["limits"][0]
    assert limit["finer"] == pytest.approx(limit["value"], rel=0.05) and limit["finer"] != limit["value"]
    assert after["verdict"] == "passed" and before["verdict"] == "failed" and limit["worst"] <= LOWER
    assert after["cases"]["default"]["reaction"] == pytest.approx([-40, 0, 0], abs=1e-6)


@pytest.mark.slow
def test_later_commands_get_the_grown_part_until_the_run_goes_on(tie, tmp_path):
    grown = verified(tie, grow=True)
    again, refined = verified(tie), verified(tie, output=tmp_path / "finer", cell_size=0.02)
    assert (again["max_stress"], again["volume"]) == pytest.approx((grown["max_stress"], grown["volume"]), rel=1e-9)
    assert refined["volume"] == pytest.approx(grown["volume"], rel=0.002) and refined["mesh"] != grown["mesh"]
    export_surface(Design(tie), tmp_path / "tie.stl", None, 20, True)
    assert pyvista.read(tmp_path / "tie.stl").volume == pytest.approx(grown["volume"], rel=1e-5)

    (tie / "growth.npz").write_bytes((tie / "growth.npz").read_bytes()[:500])
    with pytest.raises(InputError, match=r"growth\.npz: the file is damaged"):
        verified(tie)
    assert verified(tie, grow=True)["volume"] == pytest.approx(grown["volume"], rel=1e-9)
    (tie / "growth.npz").rename(tmp_path / "aside")
    with pytest.raises(InputError, match="this file is gone"):
        Design(tie).solid_mesh()
    (tmp_path / "aside").rename(tie / "growth.npz")
    (tmp_path / "tie.toml").write_text(TIE)
    run(tmp_path / "tie.toml", tie, resume=True, optimizer__max_solves=43, optimizer__tolerance=0.0)
    assert not (tie / "growth.npz").exists() and (tie / "earlier-part" / "growth.npz").exists()


@pytest.mark.slow
def test_the_part_grows_further_for_its_finer_mesh_and_keeps_that(tie, monkeypatch):
    """The finer mesh is made to see more stress, by a higher load."""
    plain = finer.Finer.__init__

    def loaded_more(self, ungrown, settings):
        loads = [load.model_copy(update={"force": [1.08 * 40, 0.0]}) for load in settings.loads]
        plain(self, ungrown, settings.model_copy(update={"loads": loads}))

    monkeypatch.setattr(finer.Finer, "__init__", loaded_more)
    grown, again = verified(tie, grow=True), verified(tie)
    assert grown["limits"][0]["finer"] < 1.07 * LOWER and width_at(tie, 2.0) > 1.05 * 40 / LOWER
    assert again["volume"] == pytest.approx(grown["volume"], rel=1e-9)
    assert again["limits"][0]["finer"] == grown["limits"][0]["finer"]


@pytest.mark.slow
def test_a_finer_mesh_that_fails_loses_no_growth_and_a_users_file_stays(tie, monkeypatch):
    def fail(*_):
        raise InputError("no mesh.")

    monkeypatch.setattr(finer.Finer, "analyse", fail)
    found = verified(tie, grow=True)
    assert found["growth_steps"] and found["failures"] == ["The stress could not be checked on a finer mesh: no mesh."]
    np.savez(tie / "growth.npz", mine=[1.0])
    with pytest.raises(InputError, match="not one that lgf wrote"):
        verified(tie, grow=True)
    assert list(np.load(tie / "growth.npz")) == ["mine"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "key, value",
    [
        ("manufacturing", {"mirror": [{"y": 0.5}]}),
        ("constraints", [{"max_stress": LOWER}, {"max_volume_fraction": 0.42, "where": {"x": [0.0, 4.0]}}]),
    ],
)
def test_a_part_with_a_rule_or_a_volume_to_keep_does_not_grow(tie, key, value):
    table = tomllib.loads((tie / "resolved.toml").read_text())
    table["problem"][key] = value
    (tie / "resolved.toml").write_text(tomli_w.dumps(table))
    found = verified(tie, grow=True)
    assert not found["limits_met"] and found["growth_steps"] == 0 and not (tie / "growth.npz").exists()


@pytest.mark.slow
def test_growth_keeps_out_of_walls_void_and_itself(tmp_path):
    changes = {"mesh__cells": [24, 12, 12], "problem__filter_radius": 0.15, "problem__projection": True}
    changes |= {"problem__void": {"x": [0.75, 1.25], "z": [0.25, 0.75]}, "optimizer__max_solves": 50}
    changes |= {"problem__loads": [{"where": {"x": 2.0, "y": [0.4, 0.6], "z": [0.4, 0.6]}, "force": [0, 0, -1.0]}]}
    design = Design(run("block", tmp_path / "run", **changes))
    solid = design.solid_mesh()
    part, grower = solid.part, solid.grower(design.settings)
    for done in range(8):
        part = grower.step(part, part.points, np.ones(len(part.points)), done)

    def in_void(points):
        return np.all(np.abs(points[:, ::2] - [1.0, 0.5]) < 0.25, axis=1)

    assert part.volume > 1.4 * solid.part.volume and simplices.volumes(part.points[part.cells]).min() > 0
    assert np.all((part.points > -1e-9) & (part.points < np.add([2, 1, 1], 1e-9)))
    designed = np.unique(part.facets.rows[part.face_of == FREE])
    assert not np.any(in_void(part.points[designed]) & ~in_void(solid.part.points[designed]))
    assert np.abs(part.points[part.rows_of(1)] - [2.0, 0.5, 0.5]).max() < 0.1 + 1e-9
    assert simplices.sizes(part.points[part.rows_of(1)]).sum() == pytest.approx(0.04)
    samples = np.random.default_rng(0).uniform(0, [2, 1, 1], (20_000, 3))
    assert igl.winding_number(part.points, part.facets.rows, samples).max() < 1.5


def test_a_finer_mesh_gets_no_pit_where_the_grown_part_cuts_a_corner_of_the_void(tmp_path):
    changes = {"mesh__cells": [40, 40], "problem__filter_radius": 0.06, "optimizer__max_solves": 60}
    changes |= {"problem__loads": [{"where": {"x": 1.0, "y": [0.3, 0.4]}, "force": [0.0, -2.0]}]}
    design, corner = Design(run("l-bracket", tmp_path / "run", **changes)), np.array([[0.4, 0.4]])
    coarse = design.ungrown()
    part, grower = coarse.part, coarse.grower(design.settings)
    for done in range(4):
        part = grower.step(part, corner, np.ones(1), done)
    fine = design.ungrown(edge=0.005).grown(Growth(coarse.part.points, part.points - coarse.part.points, 4)).part
    *_, nodes, turns = simplices.turns(fine.points, fine.facets.rows)
    near = np.linalg.norm(fine.points[nodes[:, 0]] - corner, axis=1) < 0.05
    assert near.sum() > 10 and turns[near].max() < 45


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_growth_is_smooth_between_its_points(dimension):
    def bump(points):
        return np.exp(-8 * np.sum((points - 0.5) ** 2, axis=1, keepdims=True)) * np.ones(dimension)

    random = np.random.default_rng(0)
    known, between = random.random((15**dimension, dimension)), random.uniform(0.2, 0.8, (200, dimension))
    assert Growth(known, bump(known), 1).shifts_at(between) == pytest.approx(bump(between), abs=0.01)
    assert not Growth(known, 0 * known, 1).shifts_at(between).any()
    flat = known * (np.arange(dimension) > 0)
    assert Growth(flat, bump(known), 1).shifts_at(flat) == pytest.approx(bump(known))


def test_a_fillet_moves_as_a_whole_with_its_walls():
    """A section through a right-angled groove with a fillet of radius 1, on which a layer of 0.8 grows."""
    x = np.linspace(-12, 12, 49)
    slopes = x / np.hypot(x, 1)
    points, normals = np.c_[x, np.hypot(x, 1)], simplices.unit(np.c_[-slopes, np.ones(49)])
    facets = np.c_[np.arange(48), np.arange(1, 49)]
    directions, lengths = aligned_moves(means(facets, 49), normals, np.full(49, 0.8))
    shifts = lengths[:, None] * directions

    def radius(line):
        left, right, _, turns = simplices.turns(line, facets)
        sides = simplices.sizes(line[facets])
        return 1 / np.max(np.radians(turns) / ((sides[left] + sides[right]) / 2))

    assert np.sum(shifts * normals, axis=1).min() > 0.8 - 1e-9
    assert radius(points + 0.8 * normals) < 0.35 and radius(points + shifts) > 0.5


def test_a_void_that_growth_refuses_leaves_the_part_as_it_is(monkeypatch):
    monkeypatch.setattr(steps.HighStress, "of", lambda *_: steps.HighStress(1.2, np.zeros((1, 2)), np.array([1.2])))
    solid, said = Mock(), []
    solid.grower.side_effect = InputError("problem.void: the design space has no such group.")
    assert steps.grow(RootOnly(Ranks(), lambda: solid), Mock(), Mock(), said.append) is None
    assert said[-1].startswith("The grown part cannot be analysed: problem.void")
