"""Solves symmetric positive definite systems on a mesh, and checks that every solve converged."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

import lgf_fem.backend  # noqa: F401

# isort: split
from petsc4py import PETSc

from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.assembled.solver import audit, multigrid
from lgf_fem.backends.assembled.solver.matrix import TINY, Pairs, SymmetricMatrix
from lgf_fem.backends.settings import SolverSettings
from lgf_fem.backends.stopping import ProbedSolver, target_error
from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.ranks import Array, Mask
from lgf_fem.geometry.motions import rigid_motions


@dataclass(frozen=True)
class Factoring:
    """The largest numbers of unknowns for which a direct solver is chosen."""

    # Up to here it is faster than multigrid.
    first_order: int
    # Second order is often chosen for thin walls, where first order is a poor coarse level.
    second_order: int
    # The matrix serves many solves, as in time stepping.
    reused: int
    # Multigrid has failed on this mesh.
    fallback: int
    # Every rank factors the whole matrix itself, which spares MUMPS's many small messages.
    redundant: int


# By the mesh's dimension.
MAX_FACTORED = {
    1: Factoring(10**9, 10**9, 10**9, 10**9, 10**6),
    2: Factoring(multigrid.MAX_COARSEST, 20_000, 2_000_000, 2_000_000, 15_000),
    3: Factoring(multigrid.MAX_COARSEST, 10_000, 30_000, 100_000, 1_000),
}
# Chebyshev smoothers take the top of the spectrum to be this many times its estimate.
SPECTRUM_MARGIN = 1.3
# They damp the spectrum from this share of its top upwards.
SMOOTHED_FROM = 0.1

# Unused options of the study are reported as input errors, and our own may well go unused.
PETSc.Options()["options_left"] = False
_prefixes = count()
_REASONS = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}


class LinearSystem(ProbedSolver):
    """A matrix whose values change, with some unknowns held at zero. Vectors are flat, on owned nodes.

    `fixed` says for each of this rank's nodes and each component whether it is held. `tolerance` is that of iterative
    solves, in the energy norm and relative to the solution, unless `settings` has one. `reused` says that each matrix
    serves many solves, and `mass` that it is as well conditioned as a mass matrix, and needs no multigrid.
    """

    mesh: DistributedMesh

    def __init__(
        self,
        mesh: DistributedMesh,
        pairs: Pairs,
        fixed: Mask,
        settings: SolverSettings,
        tolerance: float,
        *,
        reused: bool = False,
        mass: bool = False,
    ) -> None:
        self.mesh, self.pairs, self.fixed, self.settings = mesh, pairs, fixed, settings
        self.tolerance = settings.tolerance or tolerance
        self.free = (~fixed[: mesh.owned]).ravel().astype(float)
        touched = np.flatnonzero(fixed.any(axis=1)[pairs.rows] | fixed.any(axis=1)[pairs.columns])
        kept = ~fixed[pairs.rows[touched], None, :] & ~fixed[pairs.columns[touched], :, None]
        self._touched, self._kept = touched, kept.reshape(len(touched), fixed.shape[1] ** 2)
        self.unknowns = int(mesh.ranks.sum(len(self.free)))
        self.iterations = 0
        self._values: Array | None = None
        self._max_factored = MAX_FACTORED[mesh.dimension]
        method: str = settings.method
        if method == "auto":
            small = self.unknowns <= (self._max_factored.reused if reused else self._max_factored.first_order)
            small |= mesh.order == 2 and self.unknowns <= self._max_factored.second_order
            method = "direct" if small else "jacobi" if mass else "multigrid"
        if settings.petsc.get("pc_type", "mg") != "mg" and method != "direct":
            method = "gamg"
        self._build(method)

    def _build(self, method: str) -> None:
        mesh = self.mesh
        self.method = method
        # The method may change within a probe, and only multigrid's estimate is in doubt.
        self.max_underestimate = 1.0 if method == "multigrid" else np.inf
        self.levels = multigrid.build_levels(mesh, self.pairs, ~self.fixed) if method == "multigrid" else []
        self.stored = SymmetricMatrix(self.pairs, self.fixed.shape[1], blocked=method == "multigrid")
        self.matrix = self.stored.petsc
        self._margin = 0.0
        self.solution, self.load = self.matrix.createVecs()
        self.ksp = PETSc.KSP().create(mesh.ranks.comm)
        self.ksp.setOptionsPrefix(f"lgf{next(_prefixes)}_")
        self.ksp.setOperators(self.matrix)
        options: dict[str, Any] = {"ksp_type": "cg", "ksp_rtol": self.tolerance, "ksp_max_it": 1000}
        if method == "direct":
            options |= {"ksp_type": "cg" if "pc_type" in self.settings.petsc else "preonly"}
            options |= self._factor("", self.unknowns)
        elif method == "multigrid":
            options |= self._multigrid()
        else:
            options |= {"pc_type": method, "pc_gamg_threshold": 0.01, "pc_gamg_use_sa_esteig": "false"}
            options |= {"mg_levels_ksp_chebyshev_esteig": f"0,{SMOOTHED_FROM * SPECTRUM_MARGIN},0,{SPECTRUM_MARGIN}"}
            self._set_near_null_space()
        if (options | self.settings.petsc)["ksp_type"] == "cg":
            options["ksp_norm_type"] = "natural"
        for key, value in (options | self.settings.petsc).items():
            self._set_option(self.ksp.getOptionsPrefix() + key, None if value is True else value)
        with self._blaming_options():
            self.ksp.setFromOptions()
        self.iterative = self.ksp.getType() != "preonly"
        self._checked_options = False
        self._stop = _EnergyTest()
        if self.ksp.getNormType() == PETSc.KSP.NormType.NATURAL:
            self.ksp.setConvergenceTest(self._stop)

    def _set_option(self, name: str, value: Any) -> None:
        """PETSc has one database for the process, so an entry has to be taken out when this system goes."""
        database = PETSc.Options()
        database[name] = value
        weakref.finalize(self, database.delValue, name).atexit = False

    def _factor(self, prefix: str, unknowns: int) -> dict[str, Any]:
        if "pc_type" in self.settings.petsc and not prefix:
            return {}
        mumps = PETSc.Sys.hasExternalPackage("mumps")
        if mumps and unknowns > self._max_factored.redundant:
            options = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 60}
        else:
            options = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 1e-300}
            if self.mesh.ranks.size > 1:
                options = {"pc_type": "redundant"} | {f"redundant_{key}": value for key, value in options.items()}
        return {prefix + key: value for key, value in options.items()}

    def _multigrid(self) -> dict[str, Any]:
        pc = self.ksp.getPC()
        pc.setType("mg")
        pc.setMGLevels(len(self.levels) + 1)
        for index, level in enumerate(reversed(self.levels)):
            pc.setMGInterpolation(index + 1, level.interpolation)
            pc.getMGSmoother(index).setOperators(level.matrix.petsc)
        return self._factor("mg_coarse_", self.levels[-1].matrix.petsc.getSize()[0]) | {
            "mg_levels_ksp_type": "chebyshev",
            "mg_levels_ksp_max_it": 2 if self.mesh.simplices or self.mesh.order == 2 else 1,
            "mg_levels_pc_type": "jacobi",
            "ksp_max_it": 150 if self._may_switch else 400,
        }

    def _set_near_null_space(self) -> None:
        mesh = self.mesh
        centred = (mesh.points[: mesh.owned] - (mesh.low + mesh.high) / 2) / (mesh.high - mesh.low).max()
        motions = rigid_motions(centred, self.fixed.shape[1]).reshape(-1, len(self.free))
        motions = np.linalg.solve(np.linalg.cholesky(mesh.ranks.add(motions @ motions.T)), motions)
        vectors = [self.load.duplicate() for _ in motions]
        for vector, motion in zip(vectors, motions, strict=True):
            vector.array_w[:] = motion
        self.matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=mesh.ranks.comm))

    @contextmanager
    def _blaming_options(self) -> Iterator[None]:
        try:
            yield
        except PETSc.Error as error:
            reason = str(error).splitlines()[-1].split("] ", 1)[-1].rstrip(".")
            if self.settings.petsc:
                raise InputError(f"solver.petsc: PETSc cannot use these options: {reason}.") from None
            raise SolveError(f"the linear solver failed: {reason}.") from None

    def set_matrix(self, values: Array) -> None:
        """Take a matrix on the pattern. Its rows and columns of fixed unknowns are cleared in place."""
        values[self._touched] *= self._kept
        self._values = values if self._may_switch else None
        # Preconditioners that are not ours would take a tiny diagonal for a zero pivot.
        foreign = self.method == "gamg" or (self.method == "direct" and "pc_type" in self.settings.petsc)
        self.stored.fill_definite(values, empty=float(values.max()) if foreign else TINY)
        for level in self.levels:
            values = level.restrict(values)
        if self.levels and not self._margin:
            self._bound_smoothers(SPECTRUM_MARGIN)

    def release(self) -> None:
        """Free what was kept of the matrix for a change of method, after the last solve with it."""
        self._values = None

    @property
    def _may_switch(self) -> bool:
        return self.settings.method == "auto" and self.method in ("multigrid", "jacobi") and not self.settings.petsc

    def _switch(self, values: Array) -> None:
        """Background grids join what thin slits keep apart. Such a mesh needs a method that reads the matrix."""
        self._build("direct" if self.unknowns <= self._max_factored.fallback else "gamg")
        self.set_matrix(values)
        self.mesh.notes.info(f"The first linear solver converged too slowly, and gave way to '{self.method}'.")

    def _bound_smoothers(self, margin: float) -> None:
        """Chebyshev smoothing needs the top of each spectrum. It moves little, so it is not measured again."""
        self._margin = margin
        if any("chebyshev" in key or key.endswith("pc_type") for key in self.settings.petsc if "mg_levels" in key):
            return
        matrices = [self.stored, *(level.matrix for level in self.levels[:-1])]
        for index, matrix in enumerate(reversed(matrices), 1):
            smoother = self.ksp.getPC().getMGSmoother(index)
            top = margin * multigrid.largest_eigenvalue(matrix.petsc)
            self._set_option(smoother.getOptionsPrefix() + "ksp_chebyshev_eigenvalues", f"{top * SMOOTHED_FROM},{top}")
            smoother.setFromOptions()

    def multiply(self, state: Array) -> Array:
        """Held unknowns are coupled to nothing."""
        self.solution.array_w[:] = state
        self.matrix.mult(self.solution, self.load)
        return self.load.array_r.copy()

    def solve(self, load: Array, guess: Array | None = None, slack: float = 1.0) -> Array:
        """`slack` is a factor on the tolerance."""
        self._stop.slack = slack
        solution = self._solve(load, guess)
        self._stop.slack = 1.0
        if guess is None and slack <= 1 and self.levels and not self.settings.petsc:
            return self._probe(load, solution)
        return solution

    def _solve_to(self, load: Array, guess: Array, tolerance: float) -> Array:
        self._set_tolerance(tolerance)
        return self._solve(load, guess)

    def _set_tolerance(self, tolerance: float) -> None:
        self.tolerance = tolerance
        self.ksp.setTolerances(rtol=tolerance)

    def _solve(self, load: Array, guess: Array | None) -> Array:
        ksp = self.ksp
        np.multiply(load, self.free, out=self.load.array_w)
        for margin in (None, SPECTRUM_MARGIN, 2 * SPECTRUM_MARGIN):
            if margin is not None:
                self._bound_smoothers(margin)
            if self.iterative:
                ksp.setInitialGuessNonzero(self._warm_start(guess))
            with self._blaming_options():
                ksp.solve(self.load, self.solution)
            self.iterations += ksp.getIterationNumber()
            # This is how smoothers fail whose spectra have outgrown their bounds.
            if not self.levels or ksp.getConvergedReason() != PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_PC:
                break
        if first := not self._checked_options:
            self._check_options()
        if (reason := ksp.getConvergedReason()) <= 0:
            if self._values is not None:
                self._switch(self._values)
                return self._solve(load, guess)
            advice = "Check solver.petsc" if self.settings.petsc else "Try another solver.method, such as 'direct'"
            raise SolveError(
                f"the {self.method} linear solver did not converge ({_REASONS.get(reason, reason)} after "
                f"{ksp.getIterationNumber()} iterations). {advice}."
            )
        if self.settings.petsc:
            audit.require_solved(ksp, self.load, self.solution, self.tolerance, first=first)
        return self.solution.array_r * self.free

    def _warm_start(self, guess: Array | None) -> bool:
        """Start from the multiple of the guess that is closest in energy."""
        self._stop.energy = 0.0
        if guess is None:
            return False
        self.solution.array_w[:] = guess
        image = self.load.duplicate()
        self.matrix.mult(self.solution, image)
        stiffness, work = self.solution.dot(image), self.solution.dot(self.load)
        image.destroy()
        if not stiffness > 0:
            return False
        self.solution.scale(work / stiffness)
        self._stop.energy = work**2 / stiffness
        return True

    def _check_options(self) -> None:
        self._checked_options = True
        database = PETSc.Options()
        for key in self.settings.petsc:
            if not database.used(self.ksp.getOptionsPrefix() + key):
                raise InputError(f"solver.petsc: the {self.method} solver has no option {key}.")


class _EnergyTest:
    """Stops CG on the preconditioned residual, whose norm estimates that of the error in energy."""

    # The solution's energy, as far as the warm start shows it; 0 on a cold start.
    energy = 0.0
    target = 0.0
    slack = 1.0

    def __call__(self, ksp: Any, iteration: int, residual: float) -> int:
        relative, absolute, _, max_iterations = ksp.getTolerances()
        if iteration == 0:
            self.target = max(target_error(residual, self.energy, self.slack * relative), absolute)
        if not np.isfinite(residual):
            return PETSc.KSP.ConvergedReason.DIVERGED_NANORINF
        if residual <= self.target:
            return PETSc.KSP.ConvergedReason.CONVERGED_RTOL
        if iteration >= max_iterations:
            return PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
        return PETSc.KSP.ConvergedReason.ITERATING
