"""`solver.petsc` tunes the solver. It cannot touch a file, or pass off an unfinished solve."""

from functools import cache

import pytest

from lgf_fem.core.errors import InputError
from tests.support import evaluate, model, study


def objective(options, method="multigrid"):
    built = model("block", mesh__cells=[10, 6, 6], solver={"method": method, "petsc": options})
    return evaluate(built, built.start).objective


exact = cache(lambda: objective({}, "direct"))


@pytest.mark.parametrize(
    "options",
    [
        {"pc_mg_dump_binary": True},
        {"pc_MG_dump_Binary": True},
        {"mg_coarse_pc_mg_dump_matlab": True},
        {"ksp_view_mat": True},
        {"ksp_monitor": "out.txt"},
        {"ksp_MONITOR": 1},
        {"mg_levels_1_ksp_view": "true"},
        {"sub_pc_type": "Python"},
        {"ksp_type": "lib.so:make"},
        {"mat_mumps_icntl_22": 1},
        {"mat_mumps_icntl_3": 17},
        {"ksp_max_it": "5 -ksp_view a"},
        {"options_file": "a"},
        {"ksp_convergence_test": "SKIP"},
        {"-KSP_norm_type": "none"},
        {"ksp_rtol": 0.9},
        {"ksp_rtol": "9e-1"},
        {"ksp_converged_maxits": True},
    ],
)
def test_refused(options):
    with pytest.raises(InputError, match=r"solver.petsc: .* is refused"):
        study("block", solver__petsc=options)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("multigrid", {"mg_levels_ksp_max_it": 3, "ksp_monitor": True, "ksp_view": False}),
        ("multigrid", {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_richardson_scale": 0.3}),
        ("multigrid", {"ksp_TYPE": "gmres", "ksp_gmres_restart": 50, "ksp_rtol": 1e-8, "ksp_atol": 1e-12}),
        ("multigrid", {"pc_mg_cycle_type": "w", "mg_levels_ksp_norm_type": "none"}),
        ("auto", {"pc_type": "jacobi"}),
        ("multigrid", {"ksp_atol": 1e9}),
        ("gamg", {"ksp_type": "gmres", "ksp_atol": 10.0}),
        ("gamg", {"pc_gamg_threshold": 0.02, "pc_gamg_agg_nsmooths": 1, "ksp_type": "fgmres"}),
        ("gamg", {"pc_type": "bjacobi", "sub_pc_type": "icc", "sub_pc_factor_levels": 1}),
        ("direct", {"mat_mumps_icntl_14": 80, "mat_mumps_cntl_1": 0.001}),
        ("direct", {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}),
    ],
)
def test_ordinary_options_work_and_write_nothing(method, options, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert objective(options, method) == pytest.approx(exact(), rel=1e-4)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("multigrid", {"ksp_type": "preonly"}),
        ("direct", {"ksp_type": "preonly", "pc_type": "jacobi"}),
        ("gamg", {"ksp_type": "richardson", "pc_type": "sor", "ksp_max_it": 3}),
        ("multigrid", {"mg_levels_ksp_max_it": 0}),
    ],
)
def test_an_unfinished_solve_is_caught(method, options):
    with pytest.raises(InputError, match="ends before it has converged"):
        objective(options, method)


def test_ksp_rtol_reaches_as_far_as_the_tolerance():
    solver = {"method": "multigrid", "tolerance": 0.1, "petsc": {"ksp_max_it": 400}}
    built = model("block", mesh__cells=[10, 6, 6], solver=solver)
    assert objective({"ksp_rtol": 0.1}) == pytest.approx(evaluate(built, built.start).objective, rel=1e-9)
    for solver in ({"tolerance": 0.11}, {"petsc": {"ksp_rtol": 0.11}}):
        with pytest.raises(InputError, match=r"0\.1\b"):
            study("block", solver=solver)


def test_a_misspelt_option_is_told_its_neighbour():
    with pytest.raises(InputError, match="the nearest is mg_levels_ksp_type"):
        study("block", solver__petsc={"mg_levels_ksp_typ": "cg"})


@pytest.mark.parametrize("options", [{"pc_type": "lu"}, {"pc_type": "ilu"}, {"pc_type": "asm", "sub_pc_type": "lu"}])
def test_factorisations_take_the_rows_of_supports(options):
    plain, chosen = model("strip"), model("strip", solver={"petsc": options, "tolerance": 1e-8})
    assert evaluate(chosen, chosen.start).objective == pytest.approx(evaluate(plain, plain.start).objective)
