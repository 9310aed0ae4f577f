"""Conjugate gradients with geometric multigrid, on blocks of voxels.

A coarse cell has the mean modulus of those in it, and the matrix of a brick of its own size. Supports are springs
on the coarse levels, as stiff as the nodes that they hold, so they need not lie on coarse nodes.

Members thinner than a coarse cell lock there, which one visit a level cannot make up for. So the cheap levels
are solved by a few iterations of their own: a K-cycle (Notay and Vassilevski, 2008).
"""

from collections.abc import Callable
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

# The smoother's step, over the largest eigenvalue that any arrangement of cells can have. Below 2 it is safe.
DAMPING = 1.95
# An oblique spring's largest eigenvalue is three times its diagonal, so its nodes take shorter steps.
COUPLED_DAMPING = 0.7
# An axis is coarsened if its cells are at most this many times as long as the shortest.
STRETCH = 1.5
# The coarsest level is the first that is factored in this many operations for each of a rank's cells, or in all.
FACTORING, ALWAYS_AFFORDABLE = 500.0, 2e7
# A level is held whole by each rank once it has fewer cells than this for each.
FEW = 1000
# A level with this many times fewer cells than the finest is cheap, and gets two sweeps of the smoother.
CHEAP = 30
# A cheap level is solved by up to so many iterations, to this share of its error, if it has this many times
# fewer cells than the last one that is.
INNER_STEPS, INNER_REDUCTION, INNER_GAP = 3, 0.3, 6
# The level of `Pieces` is tried after so many iterations, if the last few let so many more be expected.
PATIENCE, RECENT, LONG = 20, 10, 70

type BrickMatrix = Callable[[Array], Array]


class CGResult(Enum):
    REACHED = auto()
    CUT_SHORT = auto()
    # By rounding; the correction is of no use.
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
        self._corner = diagonal[: self.width].astype(dtype)
        self.damping = DAMPING / np.linalg.eigvalsh(matrix / np.sqrt(np.outer(diagonal, diagonal)))[-1]

    def invert_diagonal(self) -> None:
        self.kernels.invert_diagonal(self.address, address(self._corner, self.dtype), self.damping, self.jacobi.address)
        self.block.only_owned(self.jacobi.array)
        if self.coupling is not None:
            self.jacobi.array.ravel()[self.coupling.places] *= COUPLED_DAMPING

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

    def swap(self) -> None:
        self.solution, self.spare = self.spare, self.solution


class Transfer:
    """Between a level and the next coarser one."""

    def __init__(self, fine: VoxelLevel, coarse: Operator, halved: Indices) -> None:
        self.fine, self.coarse, self.halved = fine, coarse, halved.astype(np.int64)
        self._owned = np.array([along.stop for along in fine.block.nodes], dtype=np.int64)
        self._line = Buffer((3, fine.block.shape[2] + 64), fine.dtype)
        self._arguments = fine.address, coarse.address, address(self.halved, np.int64), address(self._owned, np.int64)

    def restrict(self, values: Buffer, target: Buffer) -> None:
        target.array[...] = 0
        self.fine.kernels.restrict_to(*self._arguments, values.address, target.address, self._line.address)
        sum_over_ranks(target.array, self.fine.block, self.coarse.block)

    def prolong(self, values: Buffer, target: Buffer) -> None:
        self.coarse.block.halo.fill(values.array)
        self.fine.kernels.prolong(*self._arguments, values.address, target.address, self._line.address)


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
    return (several & (sides <= STRETCH * sides[several].min(initial=np.inf))).astype(int)


def _last_gain(least: list[float]) -> float:
    """The factor on the squared error, of the worse of the last two steps."""
    return max(least[-1] / least[-2], least[-2] / least[-3])


def _far_to_go(least: list[float], goal: float) -> bool:
    """Whether, at the rate of the last steps, `LONG` more would not do."""
    return bool(least[-1] * (least[-1] / least[-1 - RECENT]) ** (LONG / RECENT) > goal)


class _Supports:
    """`held` are places in a flat nodal array of the finest level."""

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
    """`matrix` gives a brick's matrix from its sides along z, y and x. `held` are places in a flat nodal array."""

    def __init__(
        self, block: Block, present: Mask, sides: Array, matrix: BrickMatrix, held: Indices, dtype: DTypeLike
    ) -> None:
        ranks, finest = block.ranks, VoxelLevel(block, present, matrix(sides), dtype)
        self.levels, self.supports = [finest], _Supports(finest, held)
        self.gaps = Gaps(finest, present, self.supports.as_springs)
        self.transfers: list[Transfer] = []
        affordable = max(FACTORING * ranks.sum(present[block.cells]) / ranks.size, ALWAYS_AFFORDABLE)
        while True:
            fine, halved = self.levels[-1], _axes_to_halve(block.counts, sides)
            block, sides = block.coarsened(halved), sides * 2**halved
            last = coarsest.operations(block.counts, fine.width) <= affordable or not halved.any()
            thin_blocks = any(len(along) > 2 and np.diff(along).min() < 2 for along in block.cuts)
            if last or thin_blocks or prod(block.counts) < FEW * ranks.size:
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
        cheap = next_to_iterate = prod(self.levels[0].block.counts) / CHEAP
        for level in self.levels[1:]:
            cells = prod(level.block.counts)
            level.sweeps, level.iterates = 2 if cells <= cheap else 1, cells <= next_to_iterate
            if level.iterates:
                next_to_iterate = cells / INNER_GAP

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
        self, squared: float, reduction: float, most: int, depth: int = 0, *, foresee: bool = False
    ) -> tuple[int, CGResult]:
        """Flexible conjugate gradients (Notay, 2000) after `begin`, until the error has shrunk by `reduction`.

        The answer is the level's `correction`. Returns the steps taken, and why they ended. With `foresee`, a
        step that should reach the goal is the last, which spares the cycle that would tell.
        """
        level, goal = self.levels[depth], reduction**2 * squared
        kernels, ranks, operator = level.kernels, level.block.ranks, level.address
        direction, correction, image = level.direction.address, level.correction.address, level.image.address
        # The smallest squared error up to each step.
        least = [squared]
        kernels.advance(operator, 0.0, 0.0, level.spare.address, direction, correction)
        for done in range(1, most + 1):
            curvature = float(ranks.add(level.product()))
            if not 0 < curvature < np.inf:
                return done, CGResult.SPOILT
            step = squared / curvature
            if done == most or (foresee and done > 2 and squared * _last_gain(least) <= goal):
                kernels.advance(operator, step, 0.0, level.spare.address, direction, correction)
                break
            kernels.reduce(operator, step, image, level.load.address, level.solution.address)
            energy = self._cycle(depth)
            squared, overlap = ranks.add([energy, kernels.dot(operator, image, level.spare.address)]).tolist()
            if not 0 <= squared < 1e12 * least[-1]:
                return done, CGResult.SPOILT
            kernels.advance(operator, step, -overlap / curvature, level.spare.address, direction, correction)
            if squared <= goal:
                return done, CGResult.REACHED
            least.append(min(least[-1], squared))
            if done >= PATIENCE and _far_to_go(least, goal) and self.gaps.join_cycle():
                break
        return done, CGResult.CUT_SHORT

    def _cycle(self, depth: int) -> float:
        """Returns this rank's share of  load . result."""
        level, coarse, transfer = self.levels[depth], self.levels[depth + 1], self.transfers[depth]
        for _ in range(level.sweeps - 1):
            level.smooth()
            level.swap()
        level.residual()
        transfer.restrict(level.spare, coarse.load)
        transfer.prolong(self._solve_coarse(depth + 1), level.solution)
        for _ in range(level.sweeps - 1):
            level.smooth()
            level.swap()
        energy = level.smooth()
        if depth == 0 and self.gaps.in_cycle and self.gaps.pieces is not None:
            energy += self.gaps.pieces.add_correction(level.load, level.spare)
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
        self.iterate(squared, INNER_REDUCTION, INNER_STEPS, depth)
        return level.correction
