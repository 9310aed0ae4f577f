"""Solves a solid part with DOLFINx's own assembly, which shares nothing with the optimizer's but the form."""

from typing import Any

import numpy as np

import lgf_fem.backend  # noqa: F401

# isort: split
import dolfinx
import dolfinx.fem.petsc
import ufl
from petsc4py import PETSc

from lgf_fem.core.errors import SolveError
from lgf_fem.core.ranks import Array
from lgf_fem.engine.forms import space_on
from lgf_fem.fem.part import Part
from lgf_fem.problems.topology.physics import Physics
from lgf_fem.solvers import garbage, multigrid
from lgf_fem.solvers.matrix import Numbering

# A sliding support is a spring that is this many times as stiff as its node: if the matrix is factored, and if not.
GUIDE = {True: 1e5, False: 50.0}
# The error of a solve that is iterated; and the most that any solve may leave of its load, in energy.
TOLERANCE, UNBALANCED = 1e-7, 1e-4


class Statics:
    """With `direct` the matrix is factored. Otherwise only its first-order part is, which spares memory."""

    def __init__(self, physics: Physics, part: Part, *, direct: bool) -> None:
        self.physics, self.part, self.width = physics, part, physics.width
        self.space = space_on(part.mesh, self.width)
        if not np.array_equal(self.space.dofmap.list, part.cells):
            raise SolveError("DOLFINx numbers the nodes of two spaces differently, which lgf_fem does not expect.")
        self.state, test = dolfinx.fem.Function(self.space), ufl.TestFunction(self.space)
        self._forces = part.compile(physics.form(part.mesh, self.state, test))
        self.matrix = self.assemble(physics.form(part.mesh, ufl.TrialFunction(self.space), test))
        self.free = ~physics.fixed.ravel()
        self._add_springs(GUIDE[direct])
        self._lifted: Array = np.zeros(len(self.free))
        if (prescribed := physics.supports.prescribed) is not None:
            self._lifted = self.times(self.matrix, prescribed.ravel())
        first, diagonal = self.matrix.getOwnershipRange()[0], self.matrix.getDiagonal()
        self.matrix.zeroRowsColumns(
            first + np.flatnonzero(~self.free).astype(PETSc.IntType), diagonal.sum() / diagonal.size
        )
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)
        self.solver = PETSc.KSP().create(part.ranks.comm)
        self.solver.setOperators(self.matrix)
        self._configure(direct)

    def assemble(self, form: Any) -> Any:
        matrix = dolfinx.fem.petsc.assemble_matrix(self.part.compile(form))
        matrix.assemble()
        return matrix

    @staticmethod
    def times(matrix: Any, owned: Array) -> Array:
        given, image = matrix.createVecs()
        given.array_w[:] = owned
        matrix.mult(given, image)
        product = image.array_r.copy()
        for vector in (given, image):
            vector.destroy()
        return product

    def _add_springs(self, guiding: float) -> None:
        physics, width, guides = self.physics, self.width, self.physics.supports.guides
        blocks = np.zeros((self.part.owned, width, width))
        if guides is not None:
            own = self.matrix.getDiagonal().array_r.reshape(-1, width).mean(axis=1)
            blocks[guides.nodes] = guiding * own[guides.nodes, None, None] * guides.projectors
        if physics.springs is not None:
            blocks += physics.springs[:, :, None] * np.eye(width)
        nodes = np.flatnonzero(blocks.any(axis=(1, 2))).astype(PETSc.IntType)
        for node in nodes:
            self.matrix.setValuesBlockedLocal([node], [node], blocks[node], addv=True)
        self.matrix.assemble()

    def _configure(self, direct: bool) -> None:
        preconditioner = self.solver.getPC()
        if direct:
            self.solver.setType("preonly")
            _factor(preconditioner)
            return
        self.solver.setType("cg")
        self.solver.setNormType(PETSc.KSP.NormType.NATURAL)
        self.solver.setTolerances(rtol=TOLERANCE, max_it=2000)
        part, local = self.part, np.arange(len(self.part.points), dtype=np.int32)
        corners, weights = part.from_corners()
        fine = Numbering(part.ranks, part.node_map.local_to_global(local), part.owned)
        # A held corner keeps its own unknown, or the coarse matrix would be singular.
        follows = part.with_ghosts(1.0 * ~self.physics.fixed) > 0
        follows[corners] = True
        upwards = multigrid.interpolation(weights, fine, Numbering.agree(fine.numbers[corners], part.ranks), follows)
        coarse = self.matrix.ptap(upwards)
        coarse.setOption(PETSc.Mat.Option.SPD, True)
        preconditioner.setType("mg")
        preconditioner.setMGLevels(2)
        preconditioner.setMGInterpolation(1, upwards)
        preconditioner.getMGCoarseSolve().setOperators(coarse)
        _factor(preconditioner.getMGCoarseSolve().getPC())
        preconditioner.getMGSmoother(1).getPC().setType("sor")

    def solve(self, load: Array) -> Array:
        ranks, (state, given) = self.part.ranks, self.matrix.createVecs()
        given.array_w[:] = self.free * (load - self._lifted)
        try:
            self.solver.solve(given, state)
        except PETSc.Error as error:
            raise SolveError(f"the part's solve failed: {str(error).splitlines()[-1].split('] ', 1)[-1]}") from None
        work, left = ranks.dot(given.array_r, state.array_r), given.array_r - self.times(self.matrix, state.array_r)
        if self.solver.getConvergedReason() <= 0 or not abs(ranks.dot(left, state.array_r)) <= UNBALANCED * work:
            raise SolveError(
                "the part's solve failed. Pieces of it may hang together by next to nothing, or memory ran out. Look "
                "at the design, or try another --cell-size."
            )
        prescribed = self.physics.supports.prescribed
        return self.free * state.array_r + (0 if prescribed is None else prescribed.ravel())

    def free_memory(self) -> None:
        """On all ranks together. The matrix has a communicator of its own, whose garbage nothing else collects."""
        self.solver.destroy()
        garbage.collect(self.part.ranks)
        PETSc.garbage_cleanup(self.matrix.comm)
        self.matrix.destroy()

    def set_state(self, state: Array) -> None:
        self.state.x.array[: len(state)] = state
        self.state.x.scatter_forward()

    def inner_forces(self) -> Array:
        """Of the material alone in the state that was set. Less the loads, they are the reactions."""
        forces = dolfinx.fem.assemble_vector(self._forces)
        forces.scatter_reverse(dolfinx.la.InsertMode.add)
        return np.array(forces.array[: len(self.free)])


def _factor(preconditioner: Any) -> None:
    preconditioner.setType("cholesky")
    if PETSc.Sys.hasExternalPackage("mumps"):
        preconditioner.setFactorSolverType("mumps")
