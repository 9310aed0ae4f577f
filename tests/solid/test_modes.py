"""A verified part's frequency and buckling factor: against closed forms, the whole mesh and the extruded solid."""

from dataclasses import replace

import numpy as np
import pytest

from lgf_fem.backends.assembled.engine import MeshEngine
from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.settings import SolverSettings
from lgf_fem.core.errors import InputError
from lgf_fem.geometry.quadratic import elevate
from lgf_fem.geometry.serial_mesh import Group, box
from lgf_fem.physics import vibration
from lgf_fem.physics.elasticity import Elasticity
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.solid import system
from lgf_fem.solid.modes import buckling, eigenvalues, search
from lgf_fem.solid.statics import Statics
from tests.support import WORLD, evaluate, model

YOUNG = 1e4
CLAMPED = [{"where": {"x": 0.0}}]


def mesh(size, cells, simplices=False, low=0.0):
    grid = elevate(box([float(one) for one in size], cells, simplices))
    return replace(grid, points=grid.points + low)


def analysed(grid, *, direct=True, material=None, **problem):
    """The frequency, the first case's buckling factor, and the notes."""
    material = {"young": YOUNG, "poisson": 0.0} | (material or {})
    table = {"kind": "topology", "volume_fraction": 0.5, "material": material} | problem
    settings = Topology.model_validate(table | ({} if "loads" in problem else {"objective": "frequency"}))
    mesh = DistributedMesh(grid if WORLD.rank == 0 else None, WORLD)
    physics = Elasticity(settings, MeshEngine(mesh, SolverSettings()))
    statics = Statics(physics, mesh, direct=direct)
    found = search.lowest_modes(statics, [(statics.solve(physics.loads.on_solid(case)), 0.0) for case in physics.cases])
    statics.free_memory()
    factor = found.buckling[0] if found.buckling else None
    return found.frequency and found.frequency.value, factor and factor.value, mesh.notes


@pytest.mark.parametrize("iterations", [40, 1])
def test_factors_take_over_from_iterations_that_do_not_end(monkeypatch, iterations):
    monkeypatch.setattr(system, "MAX_TRIED_ITERATIONS", iterations)
    loads = [{"where": {"x": 4.0}, "force": [2.0, 0.0, 0.0]}]
    problem = {"kind": "topology", "volume_fraction": 0.5, "material": {"young": YOUNG, "poisson": 0.0}}
    settings = Topology.model_validate(problem | {"supports": CLAMPED, "loads": loads})
    cells = DistributedMesh(mesh([4, 1, 1], [8, 2, 2], True), WORLD)
    physics = Elasticity(settings, MeshEngine(cells, SolverSettings()))
    statics = Statics(physics, cells, direct=True)
    statics.may_iterate = True
    assert statics.solve(physics.loads.on_solid(physics.cases[0])).max() == pytest.approx(2 * 4 / YOUNG, rel=1e-5)
    assert statics.may_iterate == (iterations > 1)


def pushed(length, force=-1.0):
    return [{"where": {"x": length}, "force": [force, 0.0]}]


def cantilevers_frequency(length, thickness):
    return 1.8751**2 / (2 * np.pi * length**2) * (YOUNG * thickness**2 / 12) ** 0.5


def eulers_load(free_length, width, thickness):
    return np.pi**2 * YOUNG * width * thickness**3 / 12 / free_length**2


@pytest.mark.parallel
@pytest.mark.parametrize(("thickness", "simplices"), [(0.3, False), (0.001, True)])
def test_a_sheet_vibrates_and_buckles_out_of_its_plane(thickness, simplices):
    material = {"thickness": thickness, "density": 1.0}
    frequency, factor, notes = analysed(
        mesh([20, 1], [20, 2], simplices), material=material, supports=CLAMPED, loads=pushed(20.0)
    )
    assert frequency == pytest.approx(cantilevers_frequency(20, thickness), rel=0.005)
    assert factor == pytest.approx(eulers_load(40, 1, thickness), rel=0.005)
    assert "out of its plane" in notes.failures[0]
    assert ("held_in_plane" in notes.failures[0]) == (eulers_load(40, thickness, 1) > 1)


@pytest.mark.parametrize(
    "changes", [{"held_in_plane": True}, {"material": {"plane": "strain"}}, {"material": {"thickness": 50.0}}]
)
def test_a_guided_sheet_a_prism_and_a_thick_part_stay_in_their_plane(changes):
    material = {"thickness": 0.3, "density": 1.0} | changes.get("material", {})
    frequency, factor, notes = analysed(
        mesh([20, 1], [20, 2]), supports=CLAMPED, loads=pushed(20.0), **changes | {"material": material}
    )
    assert frequency == pytest.approx(cantilevers_frequency(20, 1), rel=0.005)
    assert factor == pytest.approx(eulers_load(40, material["thickness"], 1), rel=0.005) and not notes.failures


def test_a_thin_clamped_plate_does_not_lock():
    """Leissa's 35.99."""
    rim = [{"where": [{"x": 0.0}, {"x": 1.0}, {"y": 0.0}, {"y": 1.0}]}]
    material = {"thickness": 1e-4, "density": 1.0, "poisson": 0.3}
    frequency = analysed(mesh([1, 1], [10, 10], simplices=True), material=material, supports=rim)[0]
    assert 2 * np.pi * frequency == pytest.approx(35.99 * 1e-4 * (YOUNG / 12 / 0.91) ** 0.5, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("thickness", "more"),
    [
        (0.4, {}),
        (0.4, {"supports": [*CLAMPED, {"where": {"x": 6.0}, "components": "x"}]}),
        (0.4, {"supports": [*CLAMPED, {"where": {"x": 6.0}, "components": "xz"}]}),
        (0.4, {"loads": [{"where": {"y": 2.0}, "pressure": 1.0}]}),
        (0.8, {"masses": [{"where": {"x": 6.0}, "mass": 20.0}]}),
    ],
)
def test_a_sheet_has_the_modes_of_the_extruded_solid(thickness, more):
    problem = {"supports": CLAMPED, "loads": [{"where": {"x": 6.0}, "force": [0.0, -1.0, 0.0]}]} | more
    material = {"density": 1.0, "poisson": 0.1}
    flat = analysed(mesh([6, 2], [18, 6], simplices=True), material=material | {"thickness": thickness}, **problem)
    solid = analysed(mesh([6, 2, thickness], [9, 4, 2]), material=material, **problem)
    assert flat[:2] == pytest.approx(solid[:2], rel=0.03)


@pytest.mark.parallel
@pytest.mark.parametrize("held_in_plane", [True, False])
def test_half_of_a_mesh_has_the_modes_of_the_whole(held_in_plane):
    problem = {"supports": CLAMPED, "held_in_plane": held_in_plane, "material": {"density": 1.0, "thickness": 0.5}}
    problem["loads"] = [{"where": {"x": 10.0}, "traction": [-1.0, 0.0]}]
    whole = analysed(mesh([10, 2], [10, 4]), **problem)
    assert analysed(mesh([10, 1], [10, 2]), symmetry=[{"y": 0.0}], **problem)[:2] == pytest.approx(whole[:2], rel=1e-4)


def test_a_quarter_of_a_column_bends_unless_it_is_held_on_its_planes():
    problem = {"supports": CLAMPED, "symmetry": [{"y": 0.0}, {"z": 0.0}], "material": {"density": 1.0}}
    problem["loads"] = [{"where": {"x": 20.0}, "force": [-2.0, 0.0, 0.0]}]
    frequency, factor, notes = analysed(mesh([20, 0.5, 0.4], [10, 1, 1]), **problem)
    assert [frequency, factor] == pytest.approx([cantilevers_frequency(20, 0.8), eulers_load(40, 1, 0.8) / 8], rel=0.01)
    assert "antisymmetrically about z = 0." in notes.failures[0]
    frequency, _, notes = analysed(mesh([20, 0.5, 0.4], [10, 1, 1]), held_on_symmetry=True, **problem)
    assert frequency == pytest.approx(YOUNG**0.5 / (4 * 20), rel=1e-3) and not notes.failures


@pytest.mark.parallel
def test_a_part_that_is_free_as_a_whole_vibrates_like_a_free_beam():
    frequency, _, notes = analysed(
        mesh([20, 0.5], [20, 1]), symmetry=[{"x": 0.0}, {"y": 0.0}], material={"density": 1.0, "thickness": 0.2}
    )
    assert frequency == pytest.approx(cantilevers_frequency(40, 0.2) * (4.7300 / 1.8751) ** 2, rel=0.005)
    assert any("rigid motion" in note for note in notes.texts)


@pytest.mark.parallel
def test_a_column_on_one_pin_tips_over_and_a_hanger_does_not():
    problem = {"supports": [{"where": {"x": 0.0, "y": 0.0}}], "symmetry": [{"y": 0.0}], "held_in_plane": True}
    _, factor, notes = analysed(mesh([10, 0.5], [10, 1]), loads=pushed(10.0), **problem)
    assert factor == 0 and "tips over" in notes.failures[0]
    _, factor, notes = analysed(mesh([10, 0.5], [10, 1]), loads=pushed(10.0, 1.0), **problem)
    assert (factor is None or factor > 100) and not notes.failures


def ring(*depth, cells=(1, 24)):
    """A quarter, of radius 50 and 1 thick, whose outside is a group."""
    grid = mesh([1, np.pi / 2, *depth], [*cells, *[cells[0]] * len(depth)])
    radii, angles = 49.5 + grid.points[:, 0], grid.points[:, 1]
    points = np.c_[radii * np.cos(angles), radii * np.sin(angles), grid.points[:, 2:]]
    return replace(grid, points=points, groups=[Group("outside", None, None, np.flatnonzero(radii > 50.49)[:, None])])


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("depth", "problem"),
    [
        ([], {"supports": [{"where": {axis: 0.0}, "components": axis} for axis in "xy"]}),
        ([], {"symmetry": [{"x": 0.0}, {"y": 0.0}], "material": {"thickness": 2.0}}),
        ([2.0], {"symmetry": [{"x": 0.0}, {"y": 0.0}, {"z": 0.0}], "held_on_symmetry": True}),
    ],
)
def test_a_pressure_follows_a_ring(depth, problem):
    """At 3 E I / R^3. A load that kept its direction would take 4."""
    factor = analysed(ring(*depth), loads=[{"where": {"group": "outside"}, "pressure": 0.01}], **problem)[1]
    assert factor == pytest.approx(3 * YOUNG / 12 / 50**2 / 50.5 / 0.01, rel=0.015)


def test_a_pressure_that_ends_on_free_edges():
    """It turns with a ring that twists, which so buckles out of its plane at 3 E I / R^3 too."""
    loads, planes = [{"where": {"group": "outside"}, "pressure": 0.01}], [{"x": 0.0}, {"y": 0.0}]
    factor = analysed(ring(), loads=loads, symmetry=planes, material={"thickness": 0.5})[1]
    assert factor == pytest.approx(3 * YOUNG * 0.5**2 / 12 / 50**2 / 50.5 / 0.01, rel=0.02)


def test_becks_column_gets_a_bound_below_its_flutter_load():
    """The symmetric part of the load stiffness gives pi^2 E I / L^2. Flutter sets in at twice that."""
    loads = [{"where": {"x": 20.0}, "pressure": 1.0}]
    factor = analysed(mesh([20, 1], [20, 2]), supports=CLAMPED, loads=loads, held_in_plane=True)[1]
    assert factor == pytest.approx(eulers_load(20, 1, 1), rel=0.04)


def strut_and_tie():
    """Two bars that are clamped at x = 0. The tie is so slender that its eigenvalues dwarf the strut's."""
    grid = mesh([20, 3], [20, 3])
    cells = grid.cells[np.abs(grid.points[grid.cells].mean(axis=1)[:, 1] - 1.5) > 0.5]
    used, cells = np.unique(cells, return_inverse=True)
    x, y = grid.points[used].T
    points = np.c_[x, np.interp(y, [0, 1, 2, 3], [0, 1, 2, 2.01])]
    return replace(grid, points=points, cells=cells, bodies=1 * (points[cells[:, 0], 1] > 1.5))


STRUT_AND_TIE = {
    "supports": CLAMPED,
    "held_in_plane": True,
    "loads": [
        {"where": {"x": 20.0, "y": [0.0, 1.0]}, "force": [-6.0, 0.0]},
        {"where": {"x": 20.0, "y": [2.0, 3.0]}, "force": [6.0, 0.0]},
    ],
}


@pytest.mark.parallel
@pytest.mark.parametrize("direct", [True, False])
def test_a_tie_does_not_hide_a_strut(direct):
    _, factor, notes = analysed(strut_and_tie(), direct=direct, **STRUT_AND_TIE)
    assert factor == pytest.approx(eulers_load(40, 1, 1) / 6, rel=0.005)
    assert notes.failures == [f"The part buckles at {factor:.3g} times its load."]


def test_a_search_that_does_not_converge_is_a_failure(monkeypatch):
    monkeypatch.setattr(eigenvalues, "TOLERANCE", 1e-300)
    monkeypatch.setattr(buckling, "SHIFTED", eigenvalues.SearchBudget(vectors=4, restarts=1))
    _, factor, notes = analysed(strut_and_tie(), **STRUT_AND_TIE)
    assert factor is None and "did not converge" in notes.failures[0]


@pytest.mark.parallel
@pytest.mark.parametrize("direct", [True, False])
def test_a_bar_in_tension_is_proved_not_to_buckle(direct):
    _, factor, notes = analysed(mesh([20, 1], [20, 2]), direct=direct, supports=CLAMPED, loads=pushed(20.0, 1.0))
    assert factor is None and "The part does not buckle at up to 2e+03 times its load." in notes.texts


@pytest.mark.parametrize(
    ("name", "changes", "key"),
    [
        ("strip", {}, "held_in_plane"),
        ("strip", {"problem__held_in_plane": True, "problem__symmetry": [{"y": 0.0}]}, "held_on_symmetry"),
        ("block", {"problem__symmetry": [{"y": 0.0}]}, "held_on_symmetry"),
    ],
)
def test_the_optimizer_refuses_a_frequency_whose_lowest_mode_it_cannot_see(name, changes, key):
    changes = changes | {"problem__material": {"density": 1.0}, "problem__constraints": [{"min_frequency": 0.01}]}
    with pytest.raises(InputError, match=f"{key} = true"):
        model(name, **changes).precheck()
    model(name, **changes | {f"problem__{key}": True}).precheck()


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["frictionless", "pinned"])
def test_a_curved_support_holds_a_sheet_as_it_holds_the_solid(kind):
    """The ring may slide across its plane on the one, and only along its rim on the other."""
    problem = {"supports": [{"where": {"y": 0.0}}, {"where": {"group": "outside"}, "kind": kind}]}
    flat = analysed(ring(cells=(2, 96)), material={"density": 1.0, "thickness": 0.5}, **problem)[0]
    solid = analysed(ring(0.5, cells=(2, 48)), material={"density": 1.0}, **problem)[0]
    assert flat == pytest.approx(solid, rel=0.03)


def test_a_design_whose_last_search_does_not_settle_has_failed(monkeypatch):
    built = model("tuned-beam", mesh__cells=[16, 2], problem__filter_radius=0.8)
    evaluate(built, built.start)
    monkeypatch.setattr(vibration, "MAX_ROUNDS", 1)
    built.metrics()
    assert any("did not settle" in note for note in built.mesh.notes.failures)


@pytest.mark.parallel
def test_a_pressure_follows_only_within_its_range():
    """Two halves of an end, whose common bound cuts a facet, are the whole end."""
    problem = {"supports": CLAMPED, "held_in_plane": True}
    halves = [{"where": {"x": 20.0, "y": span}, "pressure": 1.0} for span in ([0.0, 0.3], [0.3, 1.0])]
    whole = analysed(mesh([20, 1], [20, 2]), loads=[{"where": {"x": 20.0}, "pressure": 1.0}], **problem)[1]
    assert analysed(mesh([20, 1], [20, 2]), loads=halves, **problem)[1] == pytest.approx(whole, rel=1e-3)
