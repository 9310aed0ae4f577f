"""Loads and supports as they are specified, on voxels and on second-order cells of one turned CAD part."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.shapes import drawing
from benchmarks.verify import write_study
from lgf_fem.core.errors import InputError
from lgf_fem.study.commands.check import taylor_test
from tests.support import WORLD, model

TURN = Rotation.from_rotvec([0.3, -0.5, 0.4])
CELLS = {"voxels": {"voxel_size": 1.25}, "tetrahedra": {"cell_size": 8.0, "order": 2}}
MATERIAL = {"young": 1000.0, "poisson": 0.3, "density": 0.002}
pytestmark = [pytest.mark.parallel, pytest.mark.parametrize("cells", CELLS)]


def turned(*vector):
    return TURN.apply(vector).tolist()


def face(*point):
    return {"face_at": turned(*point)}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    def draw():
        place = tmp_path_factory.mktemp("loads")
        for name in ("bar", "link"):
            with drawing(place / f"{name}.brep") as occ:
                bar = occ.addBox(0, -8, -5, 48, 16, 10)
                if name == "link":
                    occ.cut([(3, bar)], [(3, occ.addCylinder(x, 0, -5, 0, 0, 10, 4)) for x in (9, 39)])
                occ.rotate(occ.getEntities(3), 0, 0, 0, *TURN.as_rotvec(), TURN.magnitude())
        return place

    return WORLD.on_root(draw)


def built(folder, name, cells, **problem):
    mesh = {"file": f"{name}.brep"} | CELLS[cells]
    path = WORLD.on_root(lambda: write_study(folder / "a.toml", mesh, material=MATERIAL, **problem))
    one = model(path, solver__tolerance=1e-8)
    WORLD.comm.Barrier()
    return one


def solid(one):
    return one.equilibrium.solve(np.ones(len(one.ids)), 1.0, None)


@pytest.mark.slow
def test_reactions_balance_the_stated_loads(folder, cells):
    force, moment, at, gravity = (
        np.array([3.0, -1, 2]),
        np.array([40.0, 10, -20]),
        np.array([70.0, 5, 9]),
        np.array([0, 0, -9.0]),
    )
    bore, end, push = face(43, 0, 0), face(48, 0, 0), np.array(turned(2, 5, 0))
    loads = [
        {"case": "remote", "where": bore, "force": force.tolist(), "at": at.tolist()},
        {"case": "moment", "where": end, "moment": moment.tolist()},
        {"case": "bearing", "where": bore, "force": push.tolist(), "bearing": True},
        {"case": "pressure", "where": end, "pressure": 0.5},
        {"case": "weight", "acceleration": gravity.tolist()},
    ]
    one = built(
        folder, "link", cells, supports=[{"where": face(0, 0, 0)}], loads=loads, masses=[{"where": bore, "mass": 3.0}]
    )
    pressed, own_mass = np.array(turned(-80, 0, 0)), 0.002 * (48 * 160 - 2 * np.pi * 160)
    expected = [
        (force, np.cross(at, force)),
        (0 * force, moment),
        (push, np.cross(turned(39, 0, 0), push)),
        (pressed, 0 * moment),
        ((3 + own_mass) * gravity, np.cross(turned(3 * 39 + own_mass * 24, 0, 0), gravity)),
    ]
    states, physics = solid(one), one.physics
    for (name, *stated), wanted, state, load in zip(one.totals(), expected, states.vectors, states.loads, strict=True):
        reactions = physics.loads.totals(
            (one.equilibrium.stiffness.multiply(state) - load).reshape(-1, 3) * physics.fixed
        )
        scale = np.linalg.norm(wanted[0]) + np.linalg.norm(wanted[1]) / 40
        for found in [np.negative(reactions)] + [stated] * (name != "weight"):
            assert found[0] == pytest.approx(wanted[0], abs=2e-3 * scale), name
            assert found[1] == pytest.approx(wanted[1], abs=0.1 * scale), name
    # The pin presses on the half that it is pushed into, most in the middle of it.
    nodal, offsets = physics.cases[2].load.reshape(-1, 3), one.mesh.points_at(slice(one.mesh.owned)) - turned(39, 0, 0)
    shares, cosines = nodal @ push / (push @ push), offsets @ push / 4 / np.linalg.norm(push)
    assert WORLD.sum(np.abs(shares[cosines < -0.2])) < 1e-3
    assert WORLD.dot(shares, cosines) == pytest.approx(8 / 3 / np.pi, rel=0.01)


def test_frictionless_faces_leave_a_bar_its_uniaxial_stress(folder, cells):
    supports = [{"where": [face(0, 0, 0), face(24, -8, 0), face(24, 0, -5)], "kind": "frictionless"}]
    loads = [{"where": face(48, 0, 0), "pressure": 2.0}]
    one = built(folder, "bar", cells, supports=supports, loads=loads)
    assert solid(one).compliances[0].value == pytest.approx(2.0**2 / 1000 * 48 * 160, rel=0.02)
    with pytest.raises(InputError, match="free to slide"):
        built(folder, "bar", cells, supports=[supports[0] | {"where": supports[0]["where"][:2]}], loads=loads)


def test_pins_hold_their_bores_and_let_them_turn(folder, cells):
    pins, loads = [face(13, 0, 0), face(43, 0, 0)], [{"where": face(24, 8, 0), "force": turned(0, -10, 0)}]
    with pytest.raises(InputError, match="free to turn"):
        built(folder, "link", cells, supports=[{"where": pins[0], "kind": "pinned"}], loads=loads)
    with pytest.raises(InputError, match="needs cylindrical faces"):
        built(folder, "link", cells, supports=[{"where": face(0, 0, 0), "kind": "pinned"}], loads=loads)
    one = built(folder, "link", cells, supports=[{"where": pins, "kind": "pinned"}], loads=loads)
    (state,) = solid(one).vectors
    sliding_supports, points = one.physics.supports.sliding_supports, one.mesh.points_at(slice(one.mesh.owned))
    local = TURN.inv().apply(np.r_[points, state.reshape(-1, 3)])
    offsets, moved = (
        local[: len(points)][sliding_supports.nodes] - [9, 0, 0],
        local[len(points) :][sliding_supports.nodes],
    )
    first = offsets[:, 0] < 15
    outward = offsets[first] * [1, 1, 0] / 4
    radial, around = (np.sum(moved[first] * along, axis=1) for along in (outward, np.cross([0, 0, 1], outward)))
    assert WORLD.sum(radial**2) + WORLD.sum(moved[first, 2] ** 2) < 0.01 * WORLD.sum(around**2)
    assert all(test.passed for test in taylor_test(one))


def test_a_prescribed_displacement_stretches_a_bar(folder, cells):
    supports = [{"where": face(0, 0, 0)}, {"where": face(48, 0, 0), "displacement": turned(0.1, 0, 0)}]
    mesh = {"file": "bar.brep"} | CELLS[cells]
    path = WORLD.on_root(
        lambda: write_study(folder / "b.toml", mesh, material={"young": 1000.0, "poisson": 0.0}, supports=supports)
    )
    assert solid(model(path)).compliances[0].value == pytest.approx(-1000 * 160 / 48 * 0.1**2, rel=0.02)
