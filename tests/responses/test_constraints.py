"""Mass, stress, frequency and the worst case: against stock DOLFINx, SciPy and published values."""

import numpy as np
import pytest
import scipy.linalg

import lgf_fem.backend  # noqa: F401

# isort: split
import dolfinx
import ufl
from mpi4py import MPI

from benchmarks.limits import BEAMS
from lgf_fem.backends.lobpcg import Pencil, largest
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Ranks
from lgf_fem.study.run.callback import Callback
from lgf_fem.study.run.optimization import Destination, build_driver, run_study
from tests.support import ALONE, WORLD, evaluate, model, optimize, study

SMALL_L = {"mesh__cells": [40, 40], "problem__filter_radius": 0.06}
SMALL_L |= {"problem__loads": [{"where": {"x": 1.0, "y": [0.3, 0.4]}, "force": [0.0, -2.0]}]}
LIGHTEST = {"problem__objective": "mass", "problem__constraints": [{"max_stress": 60.0}], "problem__projection": True}
VIBRATING = {"problem__objective": "frequency", "problem__material": {"density": 2.0}, "problem__loads": []}
VIBRATING |= {"problem__projection": True}


def metrics(built):
    built.fields()
    return built.metrics()


def at_random(built):
    return evaluate(built, built.probe(np.random.default_rng(0))[0])


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("block", {}),
        ("block", {"mesh__simplices": True, "mesh__order": 2, "mesh__cells": [4, 2, 2]}),
        ("strip", {"problem__material": {"plane": "strain", "thickness": 0.3}}),
        ("strip", {"mesh__simplices": True}),
    ],
)
def test_the_limit_binds_the_peak_of_the_field_in_its_region(name, changes):
    limits = [{"max_stress": 7.0, "where": {"x": [0.0, 1.5]}, "except": {"x": 0.0}}, {"max_stress": 9.0}]
    built = model(name, **LIGHTEST | changes | {"problem__constraints": limits})
    exact, stress, x = at_random(built).true_values, built.fields().cells["von_mises"], built.mesh.centres[:, 0]
    width = built.mesh.high[0] / study(name, **changes).mesh.cells[0]
    assert 7 * (1 + exact[1]) == pytest.approx(WORLD.max(stress[(x > width) & (x < 1.5 + 1e-9)]), rel=1e-8)
    assert 9 * (1 + exact[2]) == pytest.approx(WORLD.max(stress), rel=1e-8)


def stock_frequencies(built, density, added):
    """Dense, from DOLFINx's own matrices. The added mass is spread evenly over the end's area."""
    mesh = dolfinx.mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], [2, 1, 1]], [9, 5, 4], dolfinx.mesh.CellType.hexahedron)
    space, cells = dolfinx.fem.functionspace(mesh, ("P", 1, (3,))), dolfinx.fem.functionspace(mesh, ("DG", 0))
    u, v, rho = ufl.TrialFunction(space), ufl.TestFunction(space), dolfinx.fem.Function(cells)
    rho.x.array[:] = density(cells.tabulate_dof_coordinates())
    strain = ufl.sym(ufl.grad(u))
    stress = (0.3 / 0.4 * ufl.tr(strain) * ufl.Identity(3) + strain) / 1.3
    forms = rho**3 * ufl.inner(stress, ufl.grad(v)) * ufl.dx, 2 * rho * ufl.inner(u, v) * ufl.dx
    stiffness, mass = (dolfinx.fem.assemble_matrix(dolfinx.fem.form(form)).to_dense() for form in forms)
    x, y, z = np.repeat(space.tabulate_dof_coordinates(), 3, axis=0).T
    shares = (x > 1.99) / (1 + (np.abs(y - 0.5) > 0.49)) / (1 + (np.abs(z - 0.5) > 0.49)) / 20
    free = np.ix_(x > 1e-9, x > 1e-9)
    values = scipy.linalg.eigh(stiffness[free], (mass + np.diag(added * shares))[free], subset_by_index=(0, 1))[0]
    return np.sqrt(values) / (2 * np.pi)


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["voxel", "multigrid"])
def test_frequencies_are_those_of_stock_matrices(method):
    def density(points):
        return 0.75 + 0.25 * np.sin(points @ [3.0, 5.0, 7.0])

    built = model("block", solver__method=method, problem__masses=[{"where": {"x": 2.0}, "mass": 0.7}], **VIBRATING)
    states = built.equilibrium.solve(density(built.mesh.centres), 3.0, None)
    assert states.spectrum.frequencies[:2] == pytest.approx(stock_frequencies(built, density, 0.7), rel=2e-3)


@pytest.mark.parallel
def test_the_gradient_is_right_where_two_frequencies_are_equal():
    built = model("block", mesh__cells=[8, 4, 4], solver__tolerance=1e-11, **VIBRATING)
    direction, base = built.probe(np.random.default_rng(0))[1], evaluate(built, built.start)
    found = metrics(built)
    assert found["frequency"] == pytest.approx(found["second_frequency"], rel=1e-9)
    ahead, behind = (evaluate(built, built.start + step * direction).objective for step in (1e-3, -1e-3))
    assert (ahead - behind) / 2e-3 == pytest.approx(WORLD.dot(base.gradient, direction), rel=1e-4)
    assert abs(ahead + behind - 2 * base.objective) < 1e-2 * abs(ahead - behind)


@pytest.mark.parametrize("seed", range(5))
def test_lobpcg_with_equal_values_and_a_singular_mass(seed):
    random = np.random.default_rng(seed)
    axes, values = np.linalg.qr(random.normal(size=(40, 40)))[0], np.r_[1.0, 1.0, 1.0 + random.random(38) * 50]
    masses = np.r_[np.ones(30 if seed else 2), np.zeros(10 if seed else 38)]
    stiffness, mass = axes * values @ axes.T, axes * masses @ axes.T

    def roughly(loads):
        return [np.linalg.solve(stiffness, load) * random.uniform(0.9, 1.1, 40) for load in loads]

    pencil = Pencil(stiffness.dot, mass.dot, roughly, Ranks())
    found = largest(pencil, [*random.normal(size=(3, 40))], lambda some: np.full(len(some), 1e-6), 200)
    assert found.has_settled and found.values == pytest.approx(np.sort(masses / values)[::-1][:3], abs=1e-9)


@pytest.mark.parametrize(("beam", "start"), [("pinned", 68.40), ("clamped and pinned", 103.73), ("clamped", 145.57)])
def test_du_and_olhoffs_beams_at_the_start(beam, start):
    built = model("tuned-beam", problem__supports=BEAMS[beam][0])
    assert -2 * np.pi * evaluate(built, built.start).true_values[0] == pytest.approx(start, rel=1e-3)


def test_the_pinned_beam_reaches_its_published_frequency_without_modes_in_the_void():
    built, driver = optimize("tuned-beam", optimizer__max_solves=80)
    found, motion = metrics(built), built.fields().nodes["vibration"]
    assert 2 * np.pi * found["frequency"] > 0.95 * 174.7 and found["volume_fraction"] < 0.501
    assert found["frequency"] == pytest.approx(-driver.result.objective, rel=1e-3)
    assert np.linalg.norm(motion[built.engine.spread(1.0 * (built.solved.density > 0.9)) > 0], axis=1).max() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("start", ["solid", "grey", "noise", "empty"])
def test_the_l_bracket_from_any_start(start):
    settings, built = study("l-bracket", **SMALL_L), model("l-bracket", **SMALL_L)
    noise = np.random.default_rng(0).random(len(built.start))
    built.start = built.formulation.startable(
        {"solid": 1.0, "grey": 0.3, "noise": noise, "empty": 0.0}[start] * built.start
    )
    list(build_driver(settings, built)[1].run(built))
    found = metrics(built)
    assert 97 < found["max_stress"] < 100.1 and found["volume_fraction"] < 0.25
    assert found["greyness"] < 0.06 and found["pieces"] == 1


def test_rough_solves_do_not_tighten_the_solver():
    built = model("block", mesh__cells=[16, 8, 8], solver__method="multigrid", **VIBRATING)
    evaluate(built, built.start)
    assert built.equilibrium.stiffness.tolerance == 1e-3 and not built.mesh.notes


def test_the_worst_case_is_lower_than_under_the_weighted_sum():
    loads = [
        {"case": "tip", "where": {"x": 3.0, "y": [0.25, 0.75]}, "force": [0.0, -1.0]},
        {"case": "middle", "where": {"x": [1.0, 1.5], "y": 1.0}, "force": [0.0, 2.6]},
    ]
    worst = {}
    for objective in ("compliance", "worst_case"):
        changes = {"problem__loads": loads, "problem__projection": 24.0, "mesh__cells": [48, 16]}
        built, driver = optimize("strip", problem__objective=objective, optimizer__max_solves=120, **changes)
        worst[objective] = max(built.solved.states.compliances)
    assert (
        driver.result.objective == pytest.approx(worst["worst_case"])
        and worst["worst_case"] < 0.99 * worst["compliance"]
    )


@pytest.mark.parallel
def test_a_stopped_ramp_resumes_on_the_same_path(shared_path):
    limits = [{"max_stress": 60.0, "except": {"x": 0.0}}, {"min_frequency": 0.012}]
    settings = study(
        "strip",
        problem__material={"density": 1.0},
        problem__held_in_plane=True,
        solver__tolerance=1e-9,
        **LIGHTEST | {"problem__constraints": limits},
    )

    class Stopping(Callback):
        def solved(self, record):
            self.stop = record.solve == 11

    def run(name, callback, resume=False):
        return run_study(settings, shared_path, Destination(shared_path / name, resume), WORLD, callback)

    assert run("cut", Stopping()).summary["status"] == "stopped"
    paths = [[row.objective for row in one.history] for one in (run("cut", Callback(), True), run("whole", Callback()))]
    assert paths[0] == pytest.approx(paths[1], rel=1e-4) and len(paths[0]) == 30


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            {"problem__constraints": [{"max_stress": 1.0}]},
            r"even the solid design space has 1\d\.\d+, and the limit is 1\.",
        ),
        ({"problem__constraints": [{"max_compliance": 100.0}]}, r"even the solid design space has 11\d"),
        ({"problem__constraints": [{"min_frequency": 1.0}], "problem__material": {"density": 1.0}}, r"has 0\.016"),
        ({"problem__constraints": [{"min_frequency": 1.0}]}, "needs material.density"),
        ({"problem__constraints": []}, "none at all"),
        ({"problem__loads": [{"body_force": [0.0, -1.0]}]}, "nothing to carry"),
        (
            {"problem__constraints": [{"min_frequency": 1e-3}], "problem__material": {"density": 1.0}}
            | {
                "problem__void": {"x": [1, 2], "y": [0.7, 1]},
                "problem__masses": [{"where": {"x": 1.5, "y": 1.0}, "mass": 1.0}],
            },
            "lies in the void",
        ),
        ({"problem__constraints": [{"max_stress": 60.0, "except": {"x": [0.0, 3.0]}}]}, "leaves no cell"),
        ({"problem__constraints": [{"max_stress": 60.0, "where": {"x": [7.0, 8.0]}}]}, "selects no"),
        ({"problem__constraints": [{"max_compliance": 900.0, "except": {"x": 0.0}}]}, "takes no except"),
        ({"optimizer__kind": "oc"}, "MMA"),
    ],
)
def test_what_cannot_be_met_is_refused_at_the_start(changes, words, tmp_path):
    changes = changes | {"problem__held_in_plane": True}
    with pytest.raises(InputError, match=words):
        run_study(study("strip", **LIGHTEST | changes), tmp_path, Destination(tmp_path / "run"), ALONE, Callback())


def test_a_limit_that_the_solid_design_space_just_misses_is_warned_of_and_tried():
    built = model("l-bracket", **SMALL_L, problem__constraints=[{"max_stress": 70.0}])
    built.precheck()
    assert "even the solid design space has" in built.mesh.notes[-1].text and "may still" in built.mesh.notes[-1].text


def test_a_limit_in_the_wrong_unit_is_warned_of_before_and_after_the_run(tmp_path):
    changes = {"problem__constraints": [{"max_stress": 60e6}], "optimizer__max_solves": 100, "output__pictures": False}
    done = run_study(study("strip", **LIGHTEST | changes), tmp_path, Destination(tmp_path / "run"), ALONE, Callback())
    before, *after = done.summary["warnings"]
    assert "thinner than a cell" in before and any("falls apart" in warning for warning in after)
    built = model("strip", **LIGHTEST)
    built.precheck()
    assert not any("thinner" in note.text for note in built.mesh.notes)
