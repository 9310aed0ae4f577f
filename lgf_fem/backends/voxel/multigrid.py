"""Conjugate gradients with geometric multigrid, on blocks of voxels.

A coarse cell has the mean modulus of those in it, and the matrix of a brick of its own size. Supports are springs
on the coarse levels, as stiff as the nodes that they hold, so they need not lie on coarse nodes.

Members thinner than a coarse cell lock there, which one visit a level cannot make up for. So the cheap levels
are solved by a few iterations of their own: a K-cycle (Notay and Vassilevski, 2008).
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from math import prod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from lgf_fem.backends.voxel import coarsest
from lgf_fem.backends.voxel.blocks import Block
from lgf_fem.backends.voxel.coupling import Coupling
from lgf_fem.backends.voxel.gaps import Gaps
from lgf_fem.backends.voxel.kernels import Buffer, address
from lgf_fem.backends.voxel.operator import Operator
from lgf_fem.core.ranks import Array, Indices, Mask

type BrickMatrix = Callable[[Array], Array]


@dataclass(frozen=True)
class CycleTuning:
    # Jacobi's step, over the largest eigenvalue that any arrangement of cells can have. Below 2 it is safe.
    damping: float = 1.95
    # An oblique spring's largest eigenvalue is three times its diagonal, so its nodes take shorter steps.
    coupled_damping: float = 0.7
    # An axis is coarsened if its cells are at most this many times as long as the shortest.
    max_stretch: float = 1.5
    # The coarsest level is the first that is factored in this many operations for each of a rank's cells, or in all.
    operations_per_cell: float = 500.0
    min_operations: float = 2e7
    # Each rank holds all of a level that has fewer cells than this for each rank.
    min_cells_per_rank: int = 1000
    # A level with this many times fewer cells than the finest is cheap, and gets two sweeps of the smoother.
    cheap_ratio: int = 30
    # A cheap level gets iterations of its own if it has `inner_ratio` times fewer cells than the last one that does.
    inner_ratio: int = 6
    inner_steps: int = 3
    inner_reduction: float = 0.3
    # The gap level is tried after `patience` steps, if `long_steps` more would not do at the rate of the recent ones.
    patience: int = 20
    recent_steps: int = 10
    long_steps: int = 70


TUNING = CycleTuning()


class CGResult(Enum):
    REACHED = auto()
    CUT_SHORT = auto()
    # Rounding has made the correction useless.
    SPOILT = auto()


class VoxelLevel(Operator):
    """A cycle takes `load`, with `solution` after the smoother's first sweep, and leaves its result in `spare`."""

    def __init__(self, block: Block, present: Mask, matrix: Array, dtype: DTypeLike) -> None:
        super().__init__(block, present, matrix, dtype)
        self.jacobi, self.load, self.solution, self.spare = (self.vector() for _ in range(4))
        # For conjugate gradients. Zeros that are never touched take no memory.
        self.direction, self.image, self.correction = (self.vector() for _ in range(3))
        self.struct.jacobi = self.jacobi.address
        self.sweeps, self.iterates = 1, False
        diagonal = np.diag(matrix)
        self._corner = diagonal[: self.block_size].astype(dtype)
        self.damping = TUNING.damping / np.linalg.eigvalsh(matrix / np.sqrt(np.outer(diagonal, diagonal)))[-1]

    def invert_diagonal(self) -> None:
        self.kernels.invert_diagonal(self.address, address(self._corner, self.dtype), self.damping, self.jacobi.address)
        self.block.only_owned(self.jacobi.array)
        if self.coupling is not None:
            self.jacobi.array.ravel()[self.coupling.indices] *= TUNING.coupled_damping

    def smooth(self) -> float:
        """From `solution` to `spare`. Returns this rank's share of  load . spare."""
        self.block.halo.fill(self.solution.array)
        energy = self.kernels.smooth(self.address, self.solution.address, self.load.address, self.spare.address)
        if (coupling := self.coupling) is not None:
            coupling.add(self.spare, change := -coupling.read(self.jacobi) * coupling.forces(self.solution))
            energy += np.vdot(coupling.read(self.load), change)
        return float(energy)

    def residual(self) -> None:
        """Of `solution`, in `spare`."""
        self.block.halo.fill(self.solution.array)
        self.kernels.residual(self.address, self.solution.address, self.load.address, self.spare.address)
        if (coupling := self.coupling) is not None:
            coupling.add(self.spare, -coupling.forces(self.solution) * (coupling.read(self.jacobi) != 0))

    def product(self) -> float:
        """From `direction` to `image`. Returns this rank's share of their product."""
        self.block.halo.fill(self.direction.array)
        curvature = self.kernels.product(self.address, self.direction.address, self.image.address)
        if (coupling := self.coupling) is not None:
            coupling.add(self.image, forces := coupling.forces(self.direction) * (coupling.read(self.jacobi) != 0))
            curvature += np.vdot(coupling.read(self.direction), forces)
        return float(curvature)

    def extra_sweeps(self) -> None:
        """All but one, from `solution` to `solution`."""
        for _ in range(self.sweeps - 1):
            self.smooth()
            self.solution, self.spare = self.spare, self.solution


class Transfer:
    """Between a level and the next coarser one."""

    def __init__(self, fine: VoxelLevel, coarse: Operator, halved: Indices) -> None:
        self.fine, self.coarse, self.halved = fine, coarse, halved.astype(np.int64)
        self._owned = np.array([along.stop for along in fine.block.nodes], dtype=np.int64)
        self._line = Buffer((fine.block.shape[2] + 64,), fine.dtype)
        self._arguments = fine.address, coarse.address, address(self.halved, np.int64), address(self._owned, np.int64)

    def restrict(self, values: Buffer, target: Buffer) -> None:
        target.array[...] = 0
        self.fine.kernels.restrict_to(*self._arguments, values.address, target.address, self._line.address)
        sum_over_ranks(target.array, self.fine.block, self.coarse.block)

    def prolong(self, values: Buffer, target: Buffer) -> None:
        self.coarse.block.halo.fill(values.array)
        self.fine.kernels.prolong(*self._arguments, values.address, target.address)


def sum_over_ranks(array: NDArray[Any], fine: Block, coarse: Block) -> None:
    """Complete a coarse array to which each rank has added the share of its own fine block."""
    if coarse.ranks.size > 1:
        coarse.halo.add_to_owners(array)
    else:
        fine.ranks.add_in_place(array)


def coarse_means(cells: NDArray[Any], fine: Block, coarse: Block, halved: Indices, out: NDArray[Any]) -> None:
    """The mean of the fine cells in each of the coarse block's own. Beyond an odd count they are 0."""
    sums, where = cells[fine.cells], []
    for axis, start in enumerate(fine.origin + 1):
        if halved[axis]:
            layers, lone = np.moveaxis(sums, axis, 0), start % 2
            paired = np.zeros_like(layers, shape=((lone + len(layers) + 1) // 2, *layers.shape[1:]))
            paired[lone:][: len(layers[lone::2])] = layers[lone::2]
            paired[: len(layers[1 - lone :: 2])] += layers[1 - lone :: 2]
            sums = np.moveaxis(paired, 0, axis)
        first = (start >> halved[axis]) - coarse.origin[axis]
        where.append(slice(first, first + sums.shape[axis]))
    out[...] = 0
    out[tuple(where)] = sums / 2 ** halved.sum()
    sum_over_ranks(out, fine, coarse)


def _axes_to_halve(counts: tuple[int, ...], sides: Array) -> Indices:
    """Stretched cells lose their short sides first, since the smoother leaves errors rough along the long ones."""
    several = np.greater(counts, 1)
    return (several & (sides <= TUNING.max_stretch * sides[several].min(initial=np.inf))).astype(int)


def _last_gain(best: list[float]) -> float:
    """The factor on the squared error, of the worse of the last two steps."""
    return max(best[-1] / best[-2], best[-2] / best[-3])


def _far_to_go(best: list[float], goal: float) -> bool:
    """Whether, at the rate of the recent steps, many more would not do."""
    recent_gain = best[-1] / best[-1 - TUNING.recent_steps]
    return bool(best[-1] * recent_gain ** (TUNING.long_steps / TUNING.recent_steps) > goal)


class _Supports:
    """`held` are indices into a flat nodal array of the finest level."""

    def __init__(self, finest: VoxelLevel, held: Indices) -> None:
        self.finest, self.held, self.stiffness = finest, held, np.zeros(len(held))

    def hold(self) -> None:
        """Take them out of the unknowns, after the diagonal has been inverted."""
        jacobi = self.finest.jacobi.array.ravel()
        self.stiffness = self.finest.damping / jacobi[self.held]
        jacobi[self.held] = 0

    def as_springs(self, out: Buffer | None = None) -> Buffer:
        """With the study's own springs."""
        finest, out = self.finest, out or self.finest.vector()
        out.array[...] = finest.springs.array if finest.struct.springs else 0
        out.array.ravel()[self.held] = self.stiffness
        return out


class Multigrid:
    """`matrix` gives a brick's matrix from its sides along z, y and x. `held` are indices into a flat nodal array."""

    def __init__(
        self, block: Block, present: Mask, sides: Array, matrix: BrickMatrix, held: Indices, dtype: DTypeLike
    ) -> None:
        ranks, finest = block.ranks, VoxelLevel(block, present, matrix(sides), dtype)
        self.levels, self.supports = [finest], _Supports(finest, held)
        self.gaps = Gaps(finest, present, self.supports.as_springs)
        self.transfers: list[Transfer] = []
        affordable = TUNING.operations_per_cell * ranks.sum(present[block.cells]) / ranks.size
        while True:
            fine, halved = self.levels[-1], _axes_to_halve(block.counts, sides)
            block, sides = block.coarsened(halved), sides * 2**halved
            operations = coarsest.operations(block.counts, fine.block_size)
            last = operations <= max(affordable, TUNING.min_operations) or not halved.any()
            thin_blocks = any(len(along) > 2 and np.diff(along).min() < 2 for along in block.cuts)
            if last or thin_blocks or prod(block.counts) < TUNING.min_cells_per_rank * ranks.size:
                block = Block.whole(block.counts)
            fill = np.zeros(block.shape, dtype=np.float32)
            coarse_means(present.astype(np.float32), fine.block, block, halved, fill)
            block.halo.fill(fill)
            block.without_upper_ghosts(fill)
            present = fill > 0
            self.levels.append(VoxelLevel(block, present, matrix(sides), dtype))
            self.transfers.append(Transfer(fine, self.levels[-1], halved))
            if last:
                break
        self.band = coarsest.BandSolver(block.counts, present, self.levels[-1].matrix)
        cheap = next_to_iterate = prod(self.levels[0].block.counts) / TUNING.cheap_ratio
        for level in self.levels[1:]:
            cells = prod(level.block.counts)
            level.sweeps = 2 if cells <= cheap else 1
            level.iterates = cells <= next_to_iterate
            if level.iterates:
                next_to_iterate = cells / TUNING.inner_ratio

    def update(self, coupled: bool = False) -> None:
        """After the finest level's own cells have got their moduli; and if `coupled`, its `image` the entries."""
        finest = self.levels[0]
        if coupled:
            self._couple()
        finest.share_moduli()
        finest.invert_diagonal()
        self.supports.hold()
        springs = self.supports.as_springs(finest.spare)
        for transfer, level in zip(self.transfers, self.levels[1:], strict=True):
            fine = transfer.fine
            coarse_means(fine.moduli.array, fine.block, level.block, transfer.halved, level.moduli.array)
            level.share_moduli()
            transfer.restrict(springs, level.springs)
            springs = level.springs
            level.block.only_owned(springs.array)
            level.invert_diagonal()
        self.band.factor(level.moduli.array, springs.array, level.image.array if coupled else None)
        self.gaps.moduli_changed()

    def _couple(self) -> None:
        """Coarse nodes gather these entries as they gather the springs that they belong to."""
        self.levels[0].coupling = Coupling(self.levels[0].image)
        for transfer, level in zip(self.transfers, self.levels[1:], strict=True):
            transfer.restrict(transfer.fine.image, level.image)
            level.block.only_owned(level.image.array)
            level.coupling = Coupling(level.image)

    def clear(self) -> None:
        """After an overflow or a NaN, what is left in the arrays would spoil every later solve."""
        for level in self.levels:
            level.clear_carried()
            for one in (level.load, level.solution, level.spare, level.direction, level.image, level.correction):
                one.array[...] = 0

    def begin(self, depth: int = 0) -> float:
        """A first cycle on a level's `load`. Returns  load . result,  which estimates the error's energy."""
        level = self.levels[depth]
        level.kernels.first_smooth(level.address, level.load.address, level.solution.address)
        return float(level.block.ranks.add(self._cycle(depth)))

    def iterate(
        self, squared: float, reduction: float, max_steps: int, depth: int = 0, *, foresee: bool = False
    ) -> tuple[int, CGResult]:
        """Flexible conjugate gradients (Notay, 2000) after `begin`, until the error has shrunk by `reduction`.

        The answer is the level's `correction`. Returns the steps taken, and why they ended. With `foresee`, a
        step that should reach the goal is the last, which spares the cycle that would tell.
        """
        level, goal = self.levels[depth], reduction**2 * squared
        kernels, ranks, operator = level.kernels, level.block.ranks, level.address
        direction, correction, image = level.direction.address, level.correction.address, level.image.address
        # The smallest squared error up to each step.
        best = [squared]
        kernels.advance(operator, 0.0, 0.0, level.spare.address, direction, correction)
        for done in range(1, max_steps + 1):
            curvature = float(ranks.add(level.product()))
            if not 0 < curvature < np.inf:
                return done, CGResult.SPOILT
            step = squared / curvature
            if done == max_steps or (foresee and done > 2 and squared * _last_gain(best) <= goal):
                kernels.advance(operator, step, 0.0, level.spare.address, direction, correction)
                break
            kernels.reduce(operator, step, image, level.load.address, level.solution.address)
            energy = self._cycle(depth)
            squared, overlap = ranks.add([energy, kernels.dot(operator, image, level.spare.address)]).tolist()
            if not 0 <= squared < 1e12 * best[-1]:
                return done, CGResult.SPOILT
            kernels.advance(operator, step, -overlap / curvature, level.spare.address, direction, correction)
            if squared <= goal:
                return done, CGResult.REACHED
            best.append(min(best[-1], squared))
            if done >= TUNING.patience and _far_to_go(best, goal) and self.gaps.join_cycle():
                break
        return done, CGResult.CUT_SHORT

    def _cycle(self, depth: int) -> float:
        """Returns this rank's share of  load . result."""
        level, coarse, transfer = self.levels[depth], self.levels[depth + 1], self.transfers[depth]
        level.extra_sweeps()
        level.residual()
        transfer.restrict(level.spare, coarse.load)
        transfer.prolong(self._solve_coarse(depth + 1), level.solution)
        level.extra_sweeps()
        energy = level.smooth()
        if depth == 0 and self.gaps.in_cycle and self.gaps.level is not None:
            energy += self.gaps.level.add_correction(level.load, level.spare)
        return energy

    def _solve_coarse(self, depth: int) -> Buffer:
        level = self.levels[depth]
        if level is self.levels[-1]:
            self.band.solve(level.load.array, level.spare.array)
            return level.spare
        # The ghosts hold shares that their owners have got too.
        level.block.only_owned(level.load.array)
        squared = self.begin(depth)
        if not (level.iterates and squared > 0):
            return level.spare
        self.iterate(squared, TUNING.inner_reduction, TUNING.inner_steps, depth)
        return level.correction
