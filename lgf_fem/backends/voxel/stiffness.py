"""Solves on voxels: conjugate gradients in single precision, refined and checked in double.

Each round takes the true residual in double precision, and solves for a correction in single. A solve ends only
on a true residual that is within the tolerance. Where single precision gains too little, double takes over.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from lgf_fem.backends import SLIDING_PENALTY, SlidingSupports, Stiffness
from lgf_fem.backends.stopping import ProbedSolver, target_error
from lgf_fem.backends.voxel.blocks import from_corners, to_corners
from lgf_fem.backends.voxel.coupling import Coupling, off_diagonal
from lgf_fem.backends.voxel.kernels import Buffer
from lgf_fem.backends.voxel.mesh import VoxelMesh
from lgf_fem.backends.voxel.multigrid import BrickMatrix, CGResult, Multigrid
from lgf_fem.backends.voxel.operator import Operator
from lgf_fem.core.errors import SolveError
from lgf_fem.core.ranks import Array, Mask

MAX_ITERATIONS = 5000


@dataclass(frozen=True)
class RoundTuning:
    """The tuned constants of iterative refinement in one precision."""

    # The factor by which one round tries to reduce the error, at most.
    reach: float
    # A solve that stalls at this share of the solution still counts, since the residual itself has rounding.
    rounding: float
    # A round has stalled if it leaves more than this share of the error.
    max_remainder: float = 0.7
    # A solve whose energy has exceeded its ceiling ends after this many iterations.
    trial_iterations: int = 30
    # The gap level may see this many times the allowed error. Its supports are springs, which overstates that.
    max_hidden: float = 1.5


# By the bytes of a number.
TUNING = {4: RoundTuning(reach=1e-4, rounding=1e-11), 8: RoundTuning(reach=1e-9, rounding=1e-5)}


@dataclass(frozen=True)
class _Multiple:
    """A solution so far:  share x vector,  or zero. The solver's `_image` holds  K vector."""

    vector: Array | None
    share: float = 1.0

    def whole(self, length: int) -> Array:
        if self.vector is None:
            return np.zeros(length)
        return self.vector if self.share == 1 else self.share * self.vector


@dataclass(frozen=True)
class Experience:
    """What a solver has found out about a study, for one that takes over."""

    tolerance: float
    designs: int
    iterations: int
    has_gaps: bool
    watches_gaps: bool | None


class VoxelStiffness(ProbedSolver, Stiffness):
    mesh: VoxelMesh
    # The cycle underrates its error by half on sound parts too.
    max_underestimate = 3.0

    def __init__(
        self,
        mesh: VoxelMesh,
        matrix: BrickMatrix,
        fixed: Mask,
        springs: Array | None,
        tolerance: float,
        sliding: SlidingSupports | None = None,
    ) -> None:
        self.mesh, self.tolerance, self.springs, self.sliding = mesh, tolerance, springs, sliding
        self.fixed, self.block_size = fixed, fixed.shape[1]
        self.iterations = self._designs = 0
        self._held = np.flatnonzero(fixed)
        # Single precision has a narrow range, so its matrices are in units of the largest entry.
        self.matrix, self._unit = matrix, float(matrix(mesh.sides).max())
        self.exact = Operator(mesh.block, mesh.touching, matrix(mesh.sides), np.float64)
        self._given, self._image = self.exact.vector(), self.exact.vector()
        # What a cell adds to a sliding support at one of its corners, for a modulus of 1.
        self._penalty = SLIDING_PENALTY * float(np.diag(self.exact.matrix).mean())
        # The vector that `_given` holds.
        self._laid_out: Array | None = None
        # Of the residual that was last measured: its norm, and in that unit its product with the cycle's result.
        self._scale = self._squared = 0.0
        self._build(np.float32)

    def _build(self, dtype: DTypeLike) -> None:
        mesh, nx = self.mesh, self.mesh.block.shape[2]
        node, component = np.divmod(self._held, self.block_size)
        row, x = np.divmod(np.flatnonzero(mesh.owned_nodes)[node], nx)
        held = (row * self.block_size + component) * nx + x
        self.multigrid = Multigrid(
            mesh.block, mesh.touching, mesh.sides, lambda sides: self.matrix(sides) / self._unit, held, dtype
        )
        self.finest = finest = self.multigrid.levels[0]
        self._tuning = TUNING[finest.dtype.itemsize]
        self._lay_out_springs()

    def _lay_out_springs(self) -> None:
        if self.springs is not None:
            for operator, factor in ((self.exact, 1.0), (self.finest, 1 / self._unit)):
                self.mesh.node_list.to_padded(operator.kernels, self.springs, operator.springs, factor)

    def set_moduli(self, moduli: Array, springs: Array | None = None) -> None:
        if springs is not None:
            self.springs = springs
            self._lay_out_springs()
        self._lay_out_moduli(moduli)
        self._update()

    def _lay_out_moduli(self, moduli: Array) -> None:
        self.mesh.cell_list.to_padded(self.exact.kernels, self.mesh.filled(moduli), self.exact.moduli)
        self.exact.share_moduli()
        self._designs += 1

    def experience(self) -> Experience:
        gaps = self.multigrid.gaps
        return Experience(self.tolerance, self._designs, self.iterations, gaps.from_start, gaps.watching)

    def go_on_from(self, earlier: Experience) -> None:
        self.tolerance, self._designs, self.iterations = earlier.tolerance, earlier.designs, earlier.iterations
        self.multigrid.gaps.go_on_from(earlier.has_gaps, earlier.watches_gaps)

    def free_multigrid(self) -> None:
        """A new one takes no memory until it is used."""
        if self.finest.moduli.array.any():
            del self.multigrid, self.finest
            self._build(np.float32)

    def _update(self) -> None:
        self.finest.moduli.array[...] = self.exact.moduli.array
        if self.sliding is not None:
            self._lay_out_sliding(self.sliding)
        self.multigrid.update(coupled=self.sliding is not None)

    def _lay_out_sliding(self, sliding: SlidingSupports) -> None:
        mesh, exact, finest = self.mesh, self.exact, self.finest
        strengths = self._penalty * to_corners(exact.moduli.array)[mesh.owned_nodes][sliding.nodes]
        blocks = strengths[:, None, None] * sliding.projectors
        diagonal = np.zeros((mesh.owned, 3)) if self.springs is None else self.springs.copy()
        coupled = np.zeros((mesh.owned, 3))
        diagonal[sliding.nodes] += np.einsum("naa->na", blocks)
        coupled[sliding.nodes] = off_diagonal(blocks)
        for operator, scratch, factor in ((exact, self._image, 1.0), (finest, finest.image, 1 / self._unit)):
            scratch.array[...] = 0
            mesh.node_list.to_padded(operator.kernels, diagonal, operator.springs, factor)
            mesh.node_list.to_padded(operator.kernels, coupled, scratch, factor)
        exact.coupling = Coupling(self._image)

    def release(self) -> None:
        """There is no matrix to free."""

    def _lay_out(self, vector: Array, padded: Buffer) -> None:
        if padded is self._given:
            if vector is self._laid_out:
                return
            self._laid_out = vector
        self.mesh.node_list.to_padded(self.exact.kernels, vector, padded)
        self.mesh.block.halo.fill(padded.array)

    def energies(self, left: Array, right: Array) -> Array:
        exact, out = self.exact, Buffer(self.mesh.block.shape, np.float64)
        self._lay_out(right, self._given)
        if left is not right:
            self._lay_out(left, self._image)
        other = self._given if left is right else self._image
        exact.kernels.energies(exact.address, other.address, self._given.address, out.address)
        energies = self.mesh.cell_list.to_list(exact.kernels, out)
        if self.sliding is not None:
            at_nodes = self.mesh.on_block(self.sliding.products(left, right), nodes=True)
            energies += self._penalty * from_corners(at_nodes)[self.mesh.owned_cells]
        return self.mesh.filled(energies)

    def multiply(self, state: Array) -> Array:
        self._multiply(state)
        return self.mesh.node_list.to_list(self.exact.kernels, self._image)

    multiply_free = multiply

    def _multiply(self, vector: Array) -> None:
        """Leaves  K vector  in `_image`."""
        self._lay_out(vector, self._given)
        self.exact.kernels.plain_product(self.exact.address, self._given.address, self._image.address)
        if (coupling := self.exact.coupling) is not None:
            coupling.add(self._image, coupling.forces(self._given))

    def solve(self, load: Array, guess: Array | None = None, ceiling: float = np.inf, slack: float = 1.0) -> Array:
        """The answer is read-only, since `energies` knows it by its identity."""
        solution = self._solve_to(load, guess, slack * self.tolerance, ceiling)
        # Probes thin out: they come with the first moduli, the second, the fourth and so on.
        due = self._designs.bit_count() == 1 and ceiling == np.inf and slack <= 1
        return self._probe(load, solution) if due and self.multigrid.gaps.from_start else solution

    def _solve_to(self, load: Array, guess: Array | None, tolerance: float, ceiling: float = np.inf) -> Array:
        residual = np.empty(len(load))
        began = self.iterations
        answer, energy = self._warm_start(load, guess, residual)
        error = self._measure(load, answer, residual)
        target, size = target_error(error, energy, tolerance), float(np.hypot(energy**0.5, error))
        # The error that the last round had to beat.
        to_beat = np.inf
        while error > target or self._gaps_hide_more_than(target):
            done, tuning = self.iterations - began, self._tuning
            stalled = error > max(tuning.max_remainder * to_beat, target)
            if stalled and error <= tuning.rounding * size:
                break
            tried = ceiling < np.inf and (stalled or done >= tuning.trial_iterations)
            if tried and self.mesh.ranks.dot(load, answer.whole(len(load))) > ceiling:
                break
            if done >= MAX_ITERATIONS or (stalled and self.finest.dtype == np.float64):
                raise SolveError(
                    f"the voxel solver did not converge in {done} iterations. Try another solver.method, such as "
                    "'gamg' or 'direct'."
                )
            to_beat = np.inf
            if stalled:
                self._change_to_double(quietly=ceiling < np.inf)
            elif error > target:
                is_trial = done < tuning.trial_iterations and ceiling < np.inf
                steps = (tuning.trial_iterations if is_trial else MAX_ITERATIONS) - done
                answer, outcome = self._improve(answer, max(0.9 * target / error, tuning.reach), steps, done == 0)
                # A round that was cut short need not have gained.
                to_beat = np.inf if outcome is CGResult.CUT_SHORT else error
            error = self._measure(load, answer, residual)
        solution = answer.whole(len(load))
        solution.flags.writeable = False
        return solution

    def _improve(self, answer: _Multiple, reduction: float, max_steps: int, first: bool) -> tuple[_Multiple, CGResult]:
        """One round, on the residual that was last measured."""
        steps, outcome = self.multigrid.iterate(self._squared, reduction, max_steps, foresee=first)
        self.iterations += steps
        if outcome is CGResult.SPOILT:
            self.multigrid.clear()
            return answer, outcome
        finest, earlier = self.finest, (answer.share, answer.vector)
        vector = self.mesh.node_list.to_list(finest.kernels, finest.correction, self._scale / self._unit, earlier)
        self._multiply(vector)
        return _Multiple(vector), outcome

    def _measure(self, load: Array, answer: _Multiple, residual: Array) -> float:
        """The error's energy norm, as one cycle on the true residual estimates it. That cycle begins a round."""
        if answer.vector is None:
            residual[:] = load
        else:
            self.mesh.node_list.to_list(self.exact.kernels, self._image, -answer.share, (1.0, load), residual)
        residual[self._held] = 0
        self._scale = self.mesh.ranks.norm(residual)
        if not np.isfinite(self._scale):
            self.exact.clear_carried()
            raise SolveError("the voxel solver met a number that is not finite.")
        self.mesh.node_list.to_padded(self.finest.kernels, residual, self.finest.load, 1 / (self._scale or 1.0))
        self._squared = self.multigrid.begin()
        if 0 <= self._squared < np.inf:
            return float(self._scale * (self._squared / self._unit) ** 0.5)
        self.multigrid.clear()
        if self.finest.dtype == np.float64:
            raise SolveError("the voxel solver broke down. Try another solver.method, such as 'gamg' or 'direct'.")
        self._change_to_double()
        return self._measure(load, answer, residual)

    def _gaps_hide_more_than(self, target: float) -> bool:
        """If so, the cycle sees that error from now on."""
        gaps = self.multigrid.gaps
        hidden = self._scale * (gaps.hidden_energy(self.finest.load) / self._unit) ** 0.5
        return bool(hidden > self._tuning.max_hidden * target and gaps.join_cycle())

    def _warm_start(self, load: Array, guess: Array | None, scratch: Array) -> tuple[_Multiple, float]:
        """The multiple of the guess that is closest in energy, and the energy of that."""
        if guess is not None:
            self._multiply(guess)
            image = self.mesh.node_list.to_list(self.exact.kernels, self._image, out=scratch)
            stiffness, work = self.mesh.ranks.add([guess @ image, guess @ load])
            if 0 < stiffness < np.inf:
                return _Multiple(guess, work / stiffness), work**2 / stiffness
            self.exact.clear_carried()
        return _Multiple(None), 0.0

    def _change_to_double(self, *, quietly: bool = False) -> None:
        del self.multigrid, self.finest
        self._build(np.float64)
        self._update()
        if not quietly:
            self.mesh.notes.info("Single precision was too coarse for this part, so the solver went on in double.")
