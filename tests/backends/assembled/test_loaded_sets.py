"""Every node of a loaded set takes load, or the study is refused."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import TypeAdapter

from lgf_fem.backends.assembled.regions import Regions
from lgf_fem.core.errors import InputError
from lgf_fem.geometry.serial_mesh import Group, box
from lgf_fem.geometry.settings import Where
from lgf_fem.io.meshes import read_mesh_file
from tests.backends.assembled.models import doubts, first, model_on, node_set, part_of
from tests.support import ALONE, WORLD

BAR = box([40.0, 10.0, 10.0], [8, 2, 2], False)
X, Y, Z = BAR.points.T
LONE = (X == 20) & (Y == 5) & (Z == 10)
where = TypeAdapter(Where).validate_python


def with_groups(*groups):
    return replace(BAR, groups=list(groups))


def shares(grid, places, ranks=WORLD):
    """On all nodes, in the grid's order; and the part."""
    mesh = part_of(grid, ranks)
    owned = Regions(mesh).shares(where(places), "where")
    return ranks.add(np.bincount(mesh.node_ids[: mesh.owned], owned, len(grid.points))), mesh


def cantilever(*loads, **more):
    material, supports = {"young": 1000.0, "poisson": 0.0}, [{"where": {"x": 0.0}}]
    return {
        "kind": "topology",
        "volume_fraction": 0.5,
        "penalty": 3.0,
        "material": material,
        "supports": supports,
        "loads": list(loads),
    } | more


def section(x):
    """The four faces across the bar."""
    return BAR.cells[X[BAR.cells[:, 1]] == x][:, 1::2]


@pytest.mark.three_ranks
def test_an_edge_and_a_lone_node_load_as_calculix_does():
    """CalculiX 2.20 gives a solid compliance of 61.46 with 25 on each node; the start is 8 times as soft."""
    tip = node_set("TIP", ((X == 20) & (Z == 10)) | ((X == 40) & (Y == 5) & (Z == 10)))
    built = model_on(with_groups(tip), cantilever({"where": "TIP", "force": [0.0, 0.0, -100.0]}))
    assert first(built)[0] == pytest.approx(8 * 61.46, rel=1e-4)
    assert "4 nodes takes an equal share" in built.mesh.notes[0].text and not doubts(built.mesh)


@pytest.mark.three_ranks
@pytest.mark.parametrize("mask", [(X == 40) | LONE, (X == 40) | ((Y == 0) & (Z == 0)), X >= 30])
def test_a_set_beyond_whole_faces_takes_equal_shares(mask):
    assert shares(with_groups(node_set("SET", mask)), "SET")[0] == pytest.approx(mask / mask.sum())


@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), density=st.floats(0.02, 1), simplices=st.booleans())
def test_each_node_of_any_set_takes_load(seed, density, simplices):
    mask = LONE | (np.random.default_rng(seed).random(len(X)) < density)
    grid = replace(box([40.0, 10.0, 10.0], [8, 2, 2], simplices), groups=[node_set("SET", mask)])
    found = shares(grid, "SET", ALONE)[0]
    assert np.array_equal(found > 0, mask) and found.sum() == pytest.approx(1)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "places",
    ["END", {"x": 40.0}, {"group": "ALL", "x": 40.0}, ["END", "CORNER"]],
)
def test_whole_faces_are_loaded_by_area_without_a_word(places):
    corner = node_set("CORNER", (X == 40) & (Y + Z == 0))
    found, mesh = shares(with_groups(node_set("END", X == 40), node_set("ALL", X >= 0), corner), places)
    assert found == pytest.approx((X == 40) * (1 + (Y == 5)) * (1 + (Z == 5)) / 16) and mesh.notes == []


@pytest.mark.three_ranks
def test_a_union_of_a_face_and_a_point():
    found, mesh = shares(BAR, [{"x": 40.0}, {"x": 20.0, "y": 5.0, "z": 10.0}])
    assert found == pytest.approx(((X == 40) | LONE) / 10) and "different dimensions" in mesh.notes[0].text


@pytest.mark.three_ranks
def test_groups_that_reach_inside_are_loaded_all_over():
    faces = Group("faces", 1, 2, np.r_[section(20), section(40)])
    cells = Group("cells", 2, 3, BAR.cells[X[BAR.cells[:, 0]] == 35])
    by_area = (1 + (Y == 5)) * (1 + (Z == 5)) / 32
    assert shares(with_groups(faces), "faces")[0] == pytest.approx(np.isin(X, [20, 40]) * by_area)
    assert shares(BAR, [{"x": 20.0}, {"x": 40.0}])[0] == pytest.approx(np.isin(X, [20, 40]) * by_area)
    assert shares(with_groups(cells), "cells")[0] == pytest.approx((X >= 35) * by_area)


@pytest.mark.three_ranks
def test_a_node_that_a_range_only_touches_takes_nothing_of_a_load_on_faces():
    grid = box([4.0, 1.0], [8, 2], False)
    x, y = grid.points.T
    lowered = replace(grid, points=np.c_[x, y * np.where((x > 1) & (x < 4), 0.8, 1)])
    found, mesh = shares(lowered, {"y": 1.0})
    assert found @ x == pytest.approx(0.5) and mesh.notes == []


@pytest.mark.parallel
def test_springs_probes_and_heat_reach_the_lone_node():
    mask = (X == 40) | LONE
    grid, push = with_groups(node_set("SET", mask)), {"where": "SET", "force": [0.0, 0.0, -1.0]}
    springs, output = [{"where": "SET", "stiffness": [0.0, 0.0, 5.0]}], {"where": "SET", "direction": [0.0, 0.0, 1.0]}
    built = model_on(grid, cantilever(push, objective="mechanism", springs=springs, output=output))
    loaded = mask[built.mesh.node_ids[: built.mesh.owned]]
    assert built.physics.springs[:, 2] == pytest.approx(0.5 * loaded)
    objective = first(built)[0]
    assert objective == pytest.approx(-WORLD.sum(built.fields().nodes["displacement"][loaded, 2]) / 10)
    built = model_on(grid, cantilever({"where": "SET", "heat": 10.0}, objective="heat"))
    assert built.physics.cases[0].load == pytest.approx(1.0 * loaded)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "problem",
    [
        cantilever({"where": "SET", "pressure": 1.0}),
        cantilever({"where": "SET", "traction": [1.0, 0.0, 0.0]}),
        cantilever({"where": "SET", "flux": 1.0}, objective="heat"),
        {
            "kind": "heat",
            "conductivity": {"start": 1.0, "true": 2.0},
            "boundaries": [{"where": "SET", "convection": 1.0, "ambient": 1.0}],
        },
    ],
)
def test_a_load_on_faces_is_refused_if_it_would_leave_out_nodes(problem):
    with pytest.raises(InputError, match="1 of the group's 10 nodes would be left out"):
        model_on(with_groups(node_set("SET", (X == 40) | LONE)), problem)
    assert model_on(with_groups(node_set("SET", X == 40)), problem).mesh.notes == []


@pytest.mark.parallel
def test_load_on_supports_is_reported():
    end, top, root = ({"where": place, "force": [0.0, 0.0, 1.0]} for place in ({"x": 40.0}, {"z": 10.0}, {"x": 0.0}))
    mesh = model_on(BAR, cantilever(end, top, root)).mesh
    assert [note.split(" of")[0] for note in mesh.notes.texts] == ["problem.loads[1]: 6%", "problem.loads[2]: 100%"]
    assert doubts(mesh) == mesh.notes.texts[1:]
    boundaries = [{"where": {"x": 0.0}, "temperature": 1.0}, {"where": {"x": 0.0}, "flux": 1.0}]
    mesh = model_on(BAR, {"kind": "heat", "conductivity": {"start": 1.0, "true": 2.0}, "boundaries": boundaries}).mesh
    assert "boundaries[1]: 100% of this acts on fixed temperatures" in doubts(mesh)[0]


def test_nodes_of_no_cell(tmp_path):
    nodes = [(0, 0), (2, 0), (0, 2), (1, 0), (1, 1), (0, 1), (9, 9)]
    (tmp_path / "a.inp").write_text(
        "*NODE\n"
        + "".join(f"{number}, {x}, {y}\n" for number, (x, y) in enumerate(nodes, 1))
        + "*ELEMENT, TYPE=CPS6\n1, 1, 2, 3, 4, 5, 6\n"
        + "*NSET, NSET=REF\n7\n*NSET, NSET=EDGE\n1, 4, 2\n*NSET, NSET=BOTH\n1, 4, 2, 7\n"
    )
    grid = read_mesh_file(tmp_path / "a.inp")
    with pytest.raises(InputError, match=r"'REF' .*belong to no cell.*reference node"):
        shares(grid, "REF", ALONE)
    edge, both = (doubts(shares(grid, name, ALONE)[1]) for name in ("EDGE", "BOTH"))
    assert len(both) == len(edge) + 1 and "belong to no cell (1)" in both[-1]


def test_groups_that_share_a_name():
    nodes, faces = node_set("A", LONE), Group("A", None, 2, section(40))
    with pytest.raises(InputError, match=r"'A' names several groups with different nodes.*dimension = 2"):
        shares(with_groups(nodes, faces), "A", ALONE)
    with pytest.raises(InputError, match="rename one"):
        shares(with_groups(nodes, node_set("A", X == 40)), "a", ALONE)
    assert shares(with_groups(nodes, faces), {"group": "A", "dimension": 0}, ALONE)[0] == pytest.approx(1.0 * LONE)
    mesh = part_of(with_groups(nodes, faces), ALONE)
    assert Regions(mesh).surface(where("A"), "where").weights().sum() == pytest.approx(100) and mesh.notes == []
    assert shares(with_groups(node_set("A", X == 40), faces), "A", ALONE)[1].notes == []
    found, mesh = shares(with_groups(Group("A", 1, 2, section(20)), Group("A", 2, 2, section(40))), "A", ALONE)
    assert found[X == 20].sum() == pytest.approx(0.5) and "all are used" in doubts(mesh)[0]


def test_a_wrong_dimension_is_told_the_right_one():
    grid = box([2.0, 1.0], [2, 1], False)
    mesh = part_of(replace(grid, groups=[Group("body", 7, 2, grid.cells)]))
    with pytest.raises(InputError, match=r"of dimension 1, only 'body' = 7 \(dimension 2\)\. Change the dimension"):
        Regions(mesh).nodes(where({"group": "body", "dimension": 1}), "where")
