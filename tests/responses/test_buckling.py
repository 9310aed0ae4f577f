"""The optimizer's buckling factor: against Euler and SciPy, at repeated modes, in the void, and by default."""

import numpy as np
import pytest
import scipy.linalg

from lgf_fem.core.errors import InputError
from lgf_fem.optim.context import Context
from lgf_fem.physics import buckling
from lgf_fem.physics.interpolation import stress_share
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.study.config.reading import read_study
from tests.physics.solids import ENGINES, limited, solid, tables, written
from tests.support import optimize

YOUNG = 1e4
MATERIAL = {"young": YOUNG, "poisson": 0.0}
CLAMPED = [{"where": {"x": 0.0}}]


def column(box, cells, mesh=None, **problem):
    loads = [{"where": {"x": box[0]}, "force": [-1.0, 0.0, 0.0][: len(box)]}]
    own = {"material": MATERIAL, "supports": CLAMPED, "loads": loads, "constraints": [{"min_buckling_factor": 1e3}]}
    return tables(box, cells, {"order": 1} | (mesh or {}), **own | problem)


def euler(length, width, thickness):
    return np.pi**2 * YOUNG * width * thickness**3 / 12 / (2 * length) ** 2


@pytest.mark.parallel
@ENGINES
def test_a_square_column_has_two_equal_modes_and_a_symmetric_gradient(method):
    built, states = solid(column([24.0, 1.0, 1.0], [192, 4, 4]), method)
    (value,) = built.responses.constraints(states)
    assert value.response.exact == pytest.approx(euler(24, 1, 1), rel=0.01)
    assert value.response.value == pytest.approx(value.response.exact * 2 ** (-1 / 64), rel=1e-5)
    by_cell = built.density_map.site.whole.gather(value.response.sensitivity).reshape(4, 4, -1)
    assert by_cell == pytest.approx(by_cell.transpose(1, 0, 2), abs=1e-3 * np.abs(by_cell).max(initial=0))


@pytest.mark.parametrize("mesh", [{}, {"order": 2, "simplices": True}])
@pytest.mark.parametrize("thickness", [0.02, 0.5, 3.0])
def test_a_sheet_buckles_out_of_its_plane_if_that_is_lower(thickness, mesh):
    study = column([24.0, 1.0], [192, 4], mesh, material=MATERIAL | {"thickness": thickness})
    assert limited(*solid(study)) == pytest.approx([min(euler(24, 1, thickness), euler(24, thickness, 1))], rel=0.012)


@ENGINES
def test_half_a_model_finds_the_mode_that_crosses_its_plane(method):
    """The half has the whole load of 1."""
    half = column([24.0, 0.5, 2.0], [192, 2, 4], symmetry=[{"y": 0.0}])
    assert limited(*solid(half, method)) == pytest.approx([euler(24, 2, 1) / 2], rel=0.01)
    half["problem"]["held_on_symmetry"] = True
    assert limited(*solid(half, method)) == pytest.approx([euler(24, 1, 2) / 2], rel=0.015)


def test_each_case_has_its_own_factor():
    loads = [
        {"case": name, "where": {"x": 24.0}, "force": [force, 0.0]}
        for name, force in (("a", -1.0), ("b", -4.0), ("c", 1.0))
    ]
    limits = [{"min_buckling_factor": 9.0} | case for case in ({"case": "a"}, {}, {"case": "c"})]
    found = limited(
        *solid(column([24.0, 1.0], [48, 2], {"order": 2}, loads=loads, constraints=limits, held_in_plane=True))
    )
    assert found[:2] == pytest.approx([euler(24, 1, 1), euler(24, 1, 1) / 4], rel=0.005) and found[2] > 100


@pytest.mark.parametrize("faint", [0.0, 1e-3, 0.02])
def test_the_void_around_a_column_has_no_mode(faint):
    loads = [{"where": {"x": 24.0, "y": [2.0, 3.0]}, "force": [-1.0, 0.0]}]
    built, _ = solid(column([24.0, 5.0], [48, 10], {"order": 2}, loads=loads, held_in_plane=True))
    density = np.where(np.abs(built.mesh.centres_at(slice(None))[:, 1] - 2.5) < 0.5, 1.0, faint)
    assert limited(built, built.equilibrium.solve(density, 3.0)) == pytest.approx([euler(24, 1, 1)], rel=0.005)


@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_what_scipy_does_on_a_random_design(seed):
    random = np.random.default_rng(seed)
    loads = [{"where": {"x": 3.0}, "force": random.normal(size=2).tolist()}]
    built, _ = solid(
        column([3.0, 1.0], [18, 6], loads=loads, held_in_plane=True, constraints=[{"min_buckling_factor": 1e6}])
    )
    states = built.equilibrium.solve(random.uniform(0.05, 1, len(built.ids)), 3.0)
    gradients, free = built.engine.cell_gradients(2), ~built.physics.fixed.ravel()
    stress = stress_share(states.density, 3.0).value * built.physics.hooke(gradients(states.vectors[0]))
    products = gradients.stressed(stress), built.equilibrium.stiffness.multiply
    of_stress, stiffness = (np.array([product(unit)[free] for unit in np.eye(len(free))[free]]) for product in products)
    assert limited(built, states) == pytest.approx([1 / scipy.linalg.eigvalsh(-of_stress, stiffness)[-1]], rel=1e-5)


def test_a_design_gains_nothing_by_letting_go_of_its_load():
    built, _ = solid(column([6.0, 1.0], [24, 4], held_in_plane=True))
    is_gap = np.abs(built.mesh.centres_at(slice(None))[:, 0] - 3) < 0.5
    designs = (np.where(is_gap, density, 1.0) for density in (1.0, 0.5, 0.1, 0.01, 1e-3, 0.0))
    factors = [limited(built, built.equilibrium.solve(design, 3.0))[0] for design in designs]
    assert np.all(np.diff(factors[:4]) < 0) and max(factors[4:]) < 0.01 * factors[0]


def lightest(**problem):
    loads = [{"where": {"x": 40.0, "y": [3.5, 4.5]}, "force": [-50.0, 0.0]}]
    own = {"objective": "mass", "loads": loads, "held_in_plane": True, "constraints": [{"max_compliance": 5.0}]}
    return column([40.0, 8.0], [60, 12], **own | problem)


@pytest.mark.slow
def test_the_lightest_layout_does_not_buckle_unless_it_is_let(tmp_path):
    factors = []
    for guard in (True, False):
        built, _ = optimize(written(lightest(guard_buckling=guard), tmp_path), optimizer__max_solves=100)
        judge, _ = solid(lightest(constraints=[{"min_buckling_factor": 1e3}]))
        factors += limited(judge, judge.equilibrium.solve(built.solved.density, 3.0))
        assert len(built.violations()) == 1
    assert factors[0] > 0.99 and factors[1] < 0.5


def test_far_from_its_limit_the_guard_seldom_looks(monkeypatch):
    searches, search = [], buckling.Stability._search
    monkeypatch.setattr(buckling.Stability, "_search", lambda *given: searches.append(1) or search(*given))
    built, _ = solid(lightest())
    for index in range(15):
        (_, (value, gradient)) = built.evaluate(built.start, Context(solve_index=index)).constraints
        assert value < -5 and not gradient.any()
    assert len(searches) == 1
    assert built.evaluate(0.15 * built.start, Context(solve_index=15, progress=0.5)).constraints[1][1].any()


def test_which_studies_have_the_guard(tmp_path):
    def is_guarded(**changes):
        return Topology.model_validate(lightest(**changes)["problem"]).is_guarded

    assert is_guarded() and is_guarded(constraints=[{"min_buckling_factor": 0.5}])
    assert not is_guarded(constraints=[{"min_buckling_factor": 2.0}]) and not is_guarded(material={})
    assert not is_guarded(objective="compliance") and read_study(written(lightest(), tmp_path)).problem.guard_buckling


def test_a_design_space_that_buckles_when_solid_is_refused():
    built, _ = solid(lightest(held_in_plane=False, material=MATERIAL | {"thickness": 0.4}))
    with pytest.raises(InputError, match=r"guard_buckling: even the solid design space buckles.*held_in_plane"):
        built.precheck()
