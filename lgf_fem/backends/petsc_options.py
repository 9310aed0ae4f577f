"""The PETSc options that a study may set. Others can load code, use files and sockets, or switch checks off."""

import difflib
import re

type Value = str | bool | int | float

# A solver within a solver takes the same options, after one of these.
_NESTING = re.compile(
    r"mg_levels_(\d+_)?|mg_coarse_|mg_fine_|sub_(\d+_)?|redundant_|telescope_|fieldsplit_(\d+_)?|(pc_gamg_)?esteig_"
    r"|ksp_(?=ksp_|pc_)"
)
_ORDERINGS = "natural nd 1wd rcm qmd rowlength spectral amd metisnd wbm external"
_PACKAGES = "petsc mumps superlu superlu_dist cholmod umfpack klu mkl_pardiso mkl_cpardiso pastix strumpack"
# Options that name a type or a variant, and the names that each may have.
_CHOICES = {
    "ksp_type": "cg fcg groppcg pipecg pipecgrr pipelcg pipeprcg pipecg2 pipefcg cr pipecr gcr pipegcr minres symmlq "
    "gmres fgmres lgmres dgmres pgmres pipefgmres bcgs ibcgs fbcgs fbcgsr bcgsl pipebcgs qmrcgs bicg cgs tfqmr "
    "tcqmr lcd richardson chebyshev preonly none",
    "ksp_norm_type": "default none preconditioned unpreconditioned natural",
    "ksp_convergence_test": "default skip",
    "ksp_pc_side": "left right symmetric",
    "ksp_cg_type": "symmetric hermitian",
    "ksp_chebyshev_kind": "first fourth opt_fourth",
    "ksp_fcg_truncation_type": "standard notay",
    "ksp_gmres_cgs_refinement_type": "refine_never refine_ifneeded refine_always",
    "ksp_guess_type": "fischer pod",
    "pc_type": "none jacobi pbjacobi vpbjacobi bjacobi sor eisenstat icc ilu cholesky lu qr svd asm gasm mg gamg "
    "hypre ml redundant telescope ksp fieldsplit",
    "pc_jacobi_type": "diagonal rowl1 rowmax rowsum",
    "pc_factor_mat_solver_type": _PACKAGES,
    "pc_factor_mat_ordering_type": _ORDERINGS,
    "pc_factor_shift_type": "none nonzero positive_definite inblocks",
    "pc_asm_type": "basic restrict interpolate none",
    "pc_asm_local_type": "additive multiplicative",
    "pc_gasm_type": "basic restrict interpolate none",
    "pc_fieldsplit_type": "additive multiplicative symmetric_multiplicative",
    "pc_mg_type": "multiplicative additive full kaskade",
    "pc_mg_cycle_type": "v w",
    "pc_mg_galerkin": "both pmat mat none",
    "pc_gamg_type": "agg classical geo",
    "pc_gamg_coarse_grid_layout_type": "compact spread",
    "pc_gamg_mat_coarsen_type": "mis misk hem",
    "mat_coarsen_type": "mis misk hem",
    "pc_hypre_type": "boomeramg pilut parasails euclid",
    "pc_hypre_boomeramg_coarsen_type": "cljp ruge-stueben modifiedruge-stueben falgout pmis hmis",
    "pc_hypre_boomeramg_interp_type": "classical direct multipass ext+i ext+i-cc standard ff ff1",
    "pc_hypre_boomeramg_cycle_type": "v w",
    "mat_superlu_dist_rowperm": "norowperm largediag_mc64 largediag_awpm",
    "mat_superlu_dist_colperm": "natural mmd_at_plus_a mmd_ata metis_at_plus_a parmetis",
}
# Options that take numbers or a switch, by the start of their names.
_NUMERIC = {
    "ksp_": "rtol atol divtol max_it min_it error_if_not_converged initial_guess_nonzero reuse_preconditioner "
    "check_norm_iteration lag_norm cg_single_reduction fcg_mmax gcr_restart bcgsl_ell lgmres_augment minres_qlp",
    "ksp_gmres_": "restart haptol preallocate classicalgramschmidt modifiedgramschmidt",
    "ksp_richardson_": "scale self_scale",
    "ksp_chebyshev_": "eigenvalues esteig esteig_steps esteig_noisy",
    "pc_": "use_amat jacobi_abs jacobi_fixdiagonal jacobi_rowl1_scale bjacobi_blocks bjacobi_local_blocks asm_blocks "
    "asm_local_blocks asm_overlap gasm_overlap gasm_total_subdomains redundant_number telescope_reduction_factor "
    "fieldsplit_block_size eisenstat_omega",
    "pc_sor_": "omega its lits diagonal_shift symmetric forward backward local_symmetric local_forward local_backward",
    "pc_factor_": "levels fill zeropivot shift_amount column_pivot pivot_in_blocks reuse_fill reuse_ordering "
    "diagonal_fill nonzeros_along_diagonal",
    "pc_mg_": "levels multiplicative_cycles distinct_smoothup",
    "pc_gamg_": "threshold threshold_scale agg_nsmooths coarse_eq_limit process_eq_limit repartition "
    "reuse_interpolation aggressive_coarsening aggressive_square_graph aggressive_mis_k square_graph sym_graph "
    "graph_symmetrize mis_k_minimum_degree_ordering low_memory_threshold_filter use_sa_esteig recompute_esteig "
    "eigenvalues asm_use_agg parallel_coarse_grid_solver use_parallel_coarse_grid_solver cpu_pin_coarse_grids "
    "rank_reduction_factors mat_coarsen_max_it mat_coarsen_threshold mat_coarsen_misk_distance",
    "pc_hypre_boomeramg_": "strong_threshold max_levels max_iter tol truncfactor p_max agg_nl agg_num_paths "
    "max_row_sum grid_sweeps_all nodal_coarsen vec_interp_variant no_cf",
    "mat_coarsen_": "max_it threshold misk_distance",
    # Not 1 to 3, which name output files, nor 22, which factors on the disk, nor those that solve something else.
    "mat_mumps_icntl_": "4 6 7 8 10 11 12 13 14 15 16 23 24 27 28 29 33 35 36 37 38 48 58",
    "mat_mumps_cntl_": "1 2 3 4 5 7",
    "mat_superlu_dist_": "equil replacetinypivot iterrefine parsymbfact r c",
}
_NUMERIC_NAMES = {start + end for start, ends in _NUMERIC.items() for end in ends.split()}
# These print. Any value but true would be the name of a file to print to.
_REPORTS = {"ksp_view", "ksp_view_pre", "ksp_view_final_residual", "ksp_converged_reason", "ksp_converged_rate"}
_REPORTS |= {"ksp_monitor" + end for end in ("", "_short", "_true_residual", "_max", "_singular_value")}

_NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?"
_NUMBERS_OR_SWITCH = re.compile(rf"{_NUMBER}(,{_NUMBER})*|true|false|yes|no|on|off|", re.ASCII)
# For `ksp_rtol` and `solver.tolerance`, which set the same thing.
MAX_TOLERANCE = 0.1


def harmless(options: dict[str, Value]) -> dict[str, Value]:
    """The options in lower case, as PETSc matches them, and without reports that are switched off."""
    taken: dict[str, Value] = {}
    for given, value in options.items():
        key, plain = given.lstrip("-").lower(), value.lower() if isinstance(value, str) else value
        if fault := _fault(key, plain):
            raise ValueError(f"{given} = {value!r} is refused: {fault}.")
        if plain is not False or _innermost(key) not in _REPORTS:
            taken[key] = True if plain == "" else plain
    return taken


def _innermost(key: str) -> str:
    while nesting := _NESTING.match(key):
        key = key[nesting.end() :]
    return key


def _fault(key: str, value: Value) -> str | None:
    name = _innermost(key)
    if len(key) > 200 or len(str(value)) > 200:
        return "it is too long"
    if (key, value) in (("ksp_convergence_test", "skip"), ("ksp_norm_type", "none")):
        return "every solve must be checked for convergence"
    if name in _REPORTS:
        return None if isinstance(value, bool) or value == "" else "a report is true or false, and names no file"
    if name in _CHOICES:
        choices = _CHOICES[name].split()
        return None if value in choices else f"it may be one of {', '.join(choices)}"
    if name not in _NUMERIC_NAMES:
        near = difflib.get_close_matches(name, [*_CHOICES, *_NUMERIC_NAMES, *_REPORTS], n=1, cutoff=0.85)
        hint = f" (the nearest is {key.removesuffix(name)}{near[0]})" if near else ""
        return f"there is no option {key} among those known to be harmless, which tune the numerical methods{hint}"
    if not _NUMBERS_OR_SWITCH.fullmatch(str(value).lower()):
        return "it takes numbers, or true or false"
    if key == "ksp_rtol" and not (re.fullmatch(_NUMBER, str(value)) and 0 <= float(value) <= MAX_TOLERANCE):
        return f"it must lie between 0 and {MAX_TOLERANCE}, or a solve would end before it has converged"
    return None
