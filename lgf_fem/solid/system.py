"""A stiffness matrix from DOLFINx's own assembly, with its supports and its solver."""

from typing import Any

import dolfinx.fem.petsc
import numpy as np
from petsc4py import PETSc

from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.assembled.solver import multigrid
from lgf_fem.backends.assembled.solver.matrix import Numbering
from lgf_fem.core.ranks import Array
from lgf_fem.physics.supports import Restraints

# A sliding support is a spring that is this many times as stiff as its node: if the matrix is factored, and if not.
SLIDING_PENALTY = {True: 1e5, False: 50.0}
# The relative tolerance of conjugate gradients.
TOLERANCE = 1e-7
MAX_ITERATIONS = 2000
# If the factors would fit in memory, they take over after so many.
MAX_TRIED_ITERATIONS = 40
# So many iterated states are kept, for the loads that combine theirs.
MAX_KEPT = 8
# The entry of MUMPS's INFOG that counts them.
MUMPS_NEGATIVE_PIVOTS = 12


def assemble(mesh: DistributedMesh, form: Any, kind: str | None = None) -> Any:
    matrix = dolfinx.fem.petsc.assemble_matrix(mesh.compile(form), kind=kind)
    matrix.assemble()
    return matrix


def times(matrix: Any, owned: Array) -> Array:
    given, image = matrix.createVecs()
    given.array_w[:] = owned
    matrix.mult(given, image)
    product = image.array_r.copy()
    given.destroy()
    image.destroy()
    return product


class System:
    """With `direct` the matrix is factored. Otherwise only its first-order part is, which spares memory.

    For a few loads that is also much quicker, unless the part is thin. So `may_iterate` tries it before the factors.
    """

    def __init__(
        self, mesh: DistributedMesh, form: Any, restraints: Restraints, *, direct: bool, prescribed: Array | None = None
    ) -> None:
        self.mesh, self.restraints, self.direct = mesh, restraints, direct
        self.block_size, self.free = restraints.fixed.shape[1], ~restraints.fixed.ravel()
        self.matrix = assemble(mesh, form)
        self._add_springs()
        # The forces that the prescribed displacements alone would need.
        self.prescribed_forces = 0.0 if prescribed is None else times(self.matrix, prescribed.ravel())
        diagonal = self.matrix.getDiagonal()
        fixed_rows = self.matrix.getOwnershipRange()[0] + np.flatnonzero(~self.free).astype(PETSc.IntType)
        self.matrix.zeroRowsColumns(fixed_rows, diagonal.norm(PETSc.NormType.N1) / diagonal.size)
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._solver: Any = None
        self.may_iterate = False
        # The loads that have been solved by iterations, and their states.
        self._solved: list[tuple[Array, Array]] = []

    @property
    def solver(self) -> Any:
        if self._solver is None:
            self._solver = PETSc.KSP().create(self.mesh.ranks.comm)
            self._solver.setOperators(self.matrix)
            if self.direct and not self.may_iterate:
                self._solver.setType("preonly")
                _factor(self._solver.getPC())
            else:
                self._iterate(self._solver)
        return self._solver

    def _add_springs(self) -> None:
        sliding, springs = self.restraints.sliding_supports, self.restraints.springs
        blocks = np.zeros((self.mesh.owned, self.block_size, self.block_size))
        if sliding is not None:
            own = self.matrix.getDiagonal().array_r.reshape(-1, self.block_size).mean(axis=1)
            blocks[sliding.nodes] = SLIDING_PENALTY[self.direct] * own[sliding.nodes, None, None] * sliding.projectors
        if springs is not None:
            blocks += springs[:, :, None] * np.eye(self.block_size)
        for node in np.flatnonzero(blocks.any(axis=(1, 2))).astype(PETSc.IntType):
            self.matrix.setValuesBlockedLocal([node], [node], blocks[node], addv=True)
        self.matrix.assemble()

    def _iterate(self, solver: Any) -> None:
        """Conjugate gradients with two-level p-multigrid, whose coarse level is the cells' corners."""
        solver.setType("cg")
        solver.setNormType(PETSc.KSP.NormType.NATURAL)
        solver.setTolerances(rtol=TOLERANCE, max_it=MAX_TRIED_ITERATIONS if self.direct else MAX_ITERATIONS)
        mesh, local = self.mesh, np.arange(len(self.mesh.points), dtype=np.int32)
        corners, weights = mesh.from_corners()
        fine = Numbering(mesh.ranks, mesh.node_map.local_to_global(local), mesh.owned)
        # A held corner keeps its own unknown, or the coarse matrix would be singular.
        follows = mesh.with_ghosts(1.0 * ~self.restraints.fixed) > 0
        follows[corners] = True
        upwards = multigrid.interpolation(weights, fine, Numbering.agree(fine.numbers[corners], mesh.ranks), follows)
        coarse = self.matrix.ptap(upwards)
        coarse.setOption(PETSc.Mat.Option.SPD, True)
        preconditioner = solver.getPC()
        preconditioner.setType("mg")
        preconditioner.setMGLevels(2)
        preconditioner.setMGInterpolation(1, upwards)
        preconditioner.getMGCoarseSolve().setOperators(coarse)
        _factor(preconditioner.getMGCoarseSolve().getPC())
        preconditioner.getMGSmoother(1).getPC().setType("sor")

    def inverse_times(self, load: Array) -> Array:
        if (combined := self._combination(load)) is not None:
            return combined
        state, given = self.matrix.createVecs()
        given.array_w[:] = load
        self.solver.solve(given, state)
        if self.direct and self.may_iterate and self.solver.getConvergedReason() <= 0:
            self.may_iterate = False
            self.drop_factors()
            self.solver.solve(given, state)
        if self.solver.getType() == "cg" and self.solver.getConvergedReason() > 0 and len(self._solved) < MAX_KEPT:
            self._solved.append((load, np.array(state.array_r)))
        return np.array(state.array_r)

    def _combination(self, load: Array) -> Array | None:
        """The state of a load that is a sum of multiples of earlier ones, as a slanting force is of its components."""
        if not self._solved:
            return None
        ranks, (loads, states) = self.mesh.ranks, map(np.array, zip(*self._solved, strict=True))
        weights = np.linalg.lstsq(ranks.add(loads @ loads.T), ranks.add(loads @ load), rcond=1e-6)[0]
        return weights @ states if ranks.norm(load - weights @ loads) <= 1e-12 * ranks.norm(load) else None

    def start_vector(self) -> Any:
        """A vector with a share of every mode, which is the same on any number of ranks."""
        mesh, vector = self.mesh, self.matrix.createVecRight()
        unknowns = (self.block_size * mesh.node_ids[: mesh.owned, None] + np.arange(self.block_size)).ravel()
        vector.array_w[:] = self.free * np.sin(1.0 + unknowns.astype(float) ** 1.5)
        return vector

    def is_positive_definite(self) -> bool:
        """Factors have a negative pivot for each negative eigenvalue, by Sylvester's law of inertia.

        Conjugate gradients cannot reduce such a mode's share of a load without meeting a negative energy.
        """
        if self.matrix.getDiagonal().min()[1] <= 0:
            return False
        self.solver.setUp()
        preconditioner = self.solver.getPC()
        factored = preconditioner if self.direct else preconditioner.getMGCoarseSolve().getPC()
        factored.setUp()
        if factored.getFailedReason() or factored.getFactorMatrix().getMumpsInfog(MUMPS_NEGATIVE_PIVOTS):
            return False
        if self.direct:
            return True
        self.solver.solve(self.start_vector(), self.matrix.createVecRight())
        return bool(self.solver.getConvergedReason() > 0)

    def drop_factors(self) -> None:
        """This frees memory for another system's. They are made again if they are needed."""
        if self._solver is not None:
            self._solver.destroy()
        self._solver = None

    def free_memory(self) -> None:
        """On all ranks together. The matrix has a communicator of its own, whose garbage nothing else collects."""
        self.drop_factors()
        PETSc.garbage_cleanup(self.matrix.comm)
        self.matrix.destroy()


def _factor(preconditioner: Any) -> None:
    preconditioner.setType("cholesky")
    preconditioner.setFactorSolverType("mumps")
    preconditioner.setFactorSetUpSolverType()
    # ScaLAPACK would factor the last block, and it does not count negative pivots.
    preconditioner.getFactorMatrix().setMumpsIcntl(13, 1)
