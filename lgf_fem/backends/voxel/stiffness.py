"""Solves on voxels: conjugate gradients in single precision, refined and checked in double.

Each round takes the true residual in double precision, and solves for a correction in single. A solve ends only
on a true residual that is within the tolerance. Where single precision gains too little, double takes over.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from lgf_fem.backends import GUIDE, SlidingSupports
from lgf_fem.backends.stopping import PROBE, PROBED_ABOVE, TIGHTENED, target_error
from lgf_fem.backends.voxel.blocks import from_corners, to_corners
from lgf_fem.backends.voxel.coupling import Coupling, off_diagonal
from lgf_fem.backends.voxel.kernels import Buffer
from lgf_fem.backends.voxel.mesh import VoxelMesh
from lgf_fem.backends.voxel.multigrid import BrickMatrix, CGResult, Multigrid
from lgf_fem.backends.voxel.operator import Operator
from lgf_fem.core.errors import SolveError
from lgf_fem.core.ranks import Array, Mask

# By bytes a number: the factor by which one round tries to reduce the error, at most.
REACH = {4: 1e-4, 8: 1e-9}
# A round must gain at least this factor. If it does not, the solve still counts where the error is at most
# this share of the solution, since the residual itself has rounding.
GAIN, ROUNDING = 0.7, {4: 1e-11, 8: 1e-5}
# The most iterations of a solve; and of one that has passed its ceiling.
MOST_ITERATIONS, TRIAL = 5000, 30
# Pieces may see this many times the error that is allowed. Their supports are springs, which overstates it.
HIDDEN = 1.5
# A probe may find this many times the error that is allowed. The cycle underrates it by half on sound parts too.
UNDERRATED = 3.0


@dataclass(frozen=True)
class _Multiple:
    """A solution so far:  share x vector,  or zero. The solver's `_image` holds  K vector."""

    vector: Array | None
    share: float = 1.0

    def whole(self, length: int) -> Array:
        if self.vector is None:
            return np.zeros(length)
        return self.vector if self.share == 1 else self.share * self.vector


class VoxelStiffness:
    def __init__(
        self,
        mesh: VoxelMesh,
        matrix: BrickMatrix,
        fixed: Mask,
        springs: Array | None,
        tolerance: float,
        sliding_supports: SlidingSupports | None = None,
    ) -> None:
        self.sliding_supports = sliding_supports
        self.mesh, self.tolerance, self.springs, self.width = mesh, tolerance, springs, fixed.shape[1]
        self.iterations = self._designs = 0
        self._held = np.flatnonzero(fixed)
        # Single precision has a narrow range, so its matrices are in units of the largest entry.
        self._matrix, self._unit = matrix, float(matrix(mesh.sides).max())
        self.exact = Operator(mesh.block, mesh.touching, matrix(mesh.sides), np.float64)
        self._given, self._image = self.exact.vector(), self.exact.vector()
        # The vector that `_given` holds.
        self._laid_out: Array | None = None
        # Of the residual that was last measured: its norm, and in that unit its product with the cycle's result.
        self._scale = self._squared = 0.0
        if springs is not None:
            mesh.node_list.to_padded(self.exact.kernels, springs, self.exact.springs)
        self._build(np.float32)

    def _build(self, dtype: DTypeLike) -> None:
        mesh, nx = self.mesh, self.mesh.block.shape[2]
        node, component = np.divmod(self._held, self.width)
        row, x = np.divmod(np.flatnonzero(mesh.owned_nodes)[node], nx)
        held = (row * self.width + component) * nx + x
        self.multigrid = Multigrid(
            mesh.block, mesh.touching, mesh.sides, lambda sides: self._matrix(sides) / self._unit, held, dtype
        )
        self.finest = finest = self.multigrid.levels[0]
        if self.springs is not None:
            mesh.node_list.to_padded(finest.kernels, self.springs, finest.springs, 1 / self._unit)

    def set_moduli(self, moduli: Array) -> None:
        mesh = self.mesh
        mesh.cell_list.to_padded(self.exact.kernels, mesh.filled(moduli), self.exact.moduli)
        self.exact.share_moduli()
        self._designs += 1
        self._update()

    def _update(self) -> None:
        self.finest.moduli.array[...] = self.exact.moduli.array
        if self.sliding_supports is not None:
            self._lay_out_guides(self.sliding_supports)
        self.multigrid.update(coupled=self.sliding_supports is not None)

    def _lay_out_guides(self, sliding_supports: SlidingSupports) -> None:
        mesh, exact, finest = self.mesh, self.exact, self.finest
        strengths = self._guiding * to_corners(exact.moduli.array)[mesh.owned_nodes][sliding_supports.nodes]
        blocks = strengths[:, None, None] * sliding_supports.projectors
        diagonal = np.zeros((mesh.owned, 3)) if self.springs is None else self.springs.copy()
        coupled = np.zeros((mesh.owned, 3))
        diagonal[sliding_supports.nodes] += np.einsum("naa->na", blocks)
        coupled[sliding_supports.nodes] = off_diagonal(blocks)
        for operator, scratch, factor in ((exact, self._image, 1.0), (finest, finest.image, 1 / self._unit)):
            scratch.array[...] = 0
            mesh.node_list.to_padded(operator.kernels, diagonal, operator.springs, factor)
            mesh.node_list.to_padded(operator.kernels, coupled, scratch, factor)
        exact.coupling = Coupling(self._image)

    @property
    def _guiding(self) -> float:
        """What a cell adds to a guide at one of its corners, for a modulus of 1."""
        return GUIDE * float(np.diag(self.exact.matrix).mean())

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
        if self.sliding_supports is not None:
            at_nodes = self.mesh.on_block(self.sliding_supports.products(left, right), nodes=True)
            energies += self._guiding * from_corners(at_nodes)[self.mesh.owned_cells]
        return self.mesh.filled(energies)

    def multiply(self, state: Array) -> Array:
        self._multiply(state)
        return self.mesh.node_list.to_list(self.exact.kernels, self._image)

    def multiply_free(self, state: Array) -> Array:
        return self.multiply(state)

    def _multiply(self, vector: Array) -> None:
        """Leaves  K vector  in `_image`."""
        self._lay_out(vector, self._given)
        self.exact.kernels.plain_product(self.exact.address, self._given.address, self._image.address)
        if (coupling := self.exact.coupling) is not None:
            coupling.add(self._image, coupling.forces(self._given))

    def solve(self, load: Array, guess: Array | None = None, ceiling: float = np.inf, slack: float = 1.0) -> Array:
        """The answer is read-only, since `energies` knows it by its identity."""
        solution = self._solve(load, guess, slack * self.tolerance, ceiling)
        # Probes thin out: they come with the first moduli, the second, the fourth and so on.
        due = self._designs.bit_count() == 1 and ceiling == np.inf and slack <= 1
        if due and self.multigrid.gaps.from_start and self.tolerance > PROBED_ABOVE:
            return self._probe(load, solution)
        return solution

    def _probe(self, load: Array, loose: Array) -> Array:
        """Go on to a far smaller error, and keep that tolerance if the first answer was worse than it seemed."""
        ranks, tight = self.mesh.ranks, self._solve(load, loose, PROBE * self.tolerance)
        self._multiply(difference := tight - loose)
        missed = ranks.dot(difference, self.mesh.node_list.to_list(self.exact.kernels, self._image))
        if missed > (UNDERRATED * self.tolerance) ** 2 * ranks.dot(load, tight):
            self.tolerance *= PROBE
            self.mesh.notes.info(TIGHTENED)
        return tight

    def _solve(self, load: Array, guess: Array | None, tolerance: float, ceiling: float = np.inf) -> Array:
        ranks, residual, began = self.mesh.ranks, np.empty(len(load)), self.iterations
        answer, energy = self._warm_start(load, guess, residual)
        error = self._measure(load, answer, residual)
        target, size = target_error(error, energy, tolerance), float(np.hypot(energy**0.5, error))
        # The error that the last round had to beat.
        to_beat = np.inf
        while error > target or self._gaps_hide_more_than(target):
            done, precision = self.iterations - began, self.finest.dtype.itemsize
            stalled = error > max(GAIN * to_beat, target)
            if stalled and error <= ROUNDING[precision] * size:
                break
            tried = ceiling < np.inf and (stalled or done >= TRIAL)
            if tried and ranks.dot(load, answer.whole(len(load))) > ceiling:
                break
            if done >= MOST_ITERATIONS or (stalled and precision == 8):
                raise SolveError(
                    f"the voxel solver did not converge in {done} iterations. Try another solver.method, such as "
                    "'gamg' or 'direct'."
                )
            to_beat = np.inf
            if stalled:
                self._change_to_double(quietly=ceiling < np.inf)
            elif error > target:
                most = (TRIAL if done < TRIAL and ceiling < np.inf else MOST_ITERATIONS) - done
                answer, outcome = self._improve(answer, max(0.9 * target / error, REACH[precision]), most, done == 0)
                # A round that was cut short need not have gained.
                to_beat = np.inf if outcome is CGResult.CUT_SHORT else error
            error = self._measure(load, answer, residual)
        solution = answer.whole(len(load))
        solution.flags.writeable = False
        return solution

    def _improve(self, answer: _Multiple, reduction: float, most: int, first: bool) -> tuple[_Multiple, CGResult]:
        """One round, on the residual that was last measured."""
        steps, outcome = self.multigrid.iterate(self._squared, reduction, most, foresee=first)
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
        return bool(hidden > HIDDEN * target and gaps.join_cycle())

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
            self.mesh.notes.info(
                "Single precision was too coarse for this part, and the voxel solver went on in double."
            )
