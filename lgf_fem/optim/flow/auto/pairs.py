"""The last moves and their changes of the gradient, with their Gram matrix in a metric.

A new pair replaces the oldest, and adds its rows to that matrix. So a forecast reads the history only twice: for those
rows and the gradient's, and to combine the vectors.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from lgf_fem.core.arrays import converted, namespace, on_host, reciprocal
from lgf_fem.core.batches import batches
from lgf_fem.core.ranks import Array, Indices, Ranks
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.serialization import storable

MAX_PAIRS = 30
# There are fewer if they would have more entries than this on all ranks together, which is 2 GB.
MAX_ENTRIES = 500_000_000
MIN_PAIRS = 5
# With more variables they are kept in single precision.
MAX_DOUBLE_VARIABLES = 100_000
# The history is read in at most so many batches, of at least so many variables.
MAX_BATCHES = 64
MIN_BATCH = 2**14


@storable
@dataclass
class Pairs:
    # Each row has been divided by its entry of `sizes`, which keeps it in the range of single precision.
    changes: Array
    moves: Array
    sizes: list[list[float]]
    # How many have been learned. The next goes into the row `learned` modulo the number of rows.
    learned: int = 0
    # The metric that the Gram matrix is in: how far each variable moves for a gradient of 1.
    rates: Array | None = None
    # Of the rows of `changes` and then of `moves`. It does not hold for the `stale` pairs.
    gram: list[list[float]] = field(default_factory=list)
    stale: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        # Torch loads each vector in the precision of its parameters.
        self.rates = None if self.rates is None else converted(self.rates, self.moves)

    @classmethod
    def like(cls, x: Array, ranks: Ranks) -> Self:
        xp, variables = namespace(x), ranks.sum(len(x))
        rows = int(np.clip(MAX_ENTRIES // (2 * variables), MIN_PAIRS, MAX_PAIRS))
        # Some devices have no double precision.
        is_double = variables <= MAX_DOUBLE_VARIABLES and (str(x.device) == "cpu" or x.dtype == xp.float64)
        changes, moves = (
            xp.zeros((rows, len(x)), dtype=xp.float64 if is_double else xp.float32, device=x.device) for _ in range(2)
        )
        return cls(changes, moves, [[1.0, 1.0]] * rows)

    @property
    def count(self) -> int:
        return min(self.learned, len(self.moves))

    @property
    def resolution(self) -> float:
        """Of the Gram matrix, whose entries are sums of rounded products."""
        return 1e-12 if self.moves.itemsize == 8 else 1e-6

    def add(self, move: Array, change: Array, ranks: Ranks) -> None:
        row, sizes = self.learned % len(self.moves), [ranks.norm(one) or 1.0 for one in (change, move)]
        self.changes[row], self.moves[row], self.sizes[row] = change / sizes[0], move / sizes[1], sizes
        self.learned, self.stale = self.learned + 1, sorted({*self.stale, row})

    def measure_in(self, rates: Array) -> None:
        """The largest of these should be near 1."""
        self.rates, self.stale = converted(rates, self.moves), list(range(self.count))

    def gram_with(self, gradient: Array, domain: Domain) -> Array:
        """The Gram matrix of a gradient, the changes and the moves, the oldest first. Their `lengths` are left out."""
        rows, stale = len(self.moves), np.array(self.stale, dtype=int)
        gram = np.array(self.gram) if self.gram else np.zeros((2 * rows, 2 * rows))
        products = self._products(converted(gradient, self.moves), domain)
        filled, renewed = np.r_[: self.count, rows : rows + self.count], np.r_[stale, rows + stale]
        gram[np.ix_(renewed, filled)] = products[1:, 1:]
        gram[np.ix_(filled, renewed)] = products[1:, 1:].T
        self.gram, self.stale = gram.tolist(), []
        ages = self._by_age()
        order, of_gradient = np.r_[ages, rows + ages], products[0, np.r_[0, 1 + ages, 1 + self.count + ages]]
        return np.block([[of_gradient], [of_gradient[1:, None], gram[np.ix_(order, order)]]])

    def lengths(self) -> Array:
        """What the changes and the moves have been divided by, the oldest first."""
        return np.array(self.sizes)[self._by_age()].T.ravel()

    def combined(self, gradient: Array, weights: Array, domain: Domain) -> Array:
        """As a move: the sum of the vectors of `gram_with` by these weights."""
        assert self.rates is not None
        ages, size = np.argsort(self._by_age()), float(np.abs(weights).max()) or 1.0
        of_changes, of_moves = (converted(part[ages] / size, self.moves) for part in np.split(weights[1:], 2))
        slope = float(weights[0] / size) * converted(gradient, self.moves) + of_changes @ self.changes[: self.count]
        move = _raised(slope[None], self.rates, domain)[0] + (self.rates > 0) * (of_moves @ self.moves[: self.count])
        return size * converted(move, gradient)

    def _by_age(self) -> Indices:
        return np.arange(self.learned - self.count, self.learned) % len(self.moves)

    def _products(self, gradient: Array, domain: Domain) -> Array:
        """Of the gradient, the stale changes and the stale moves, with the gradient, all changes and all moves."""
        assert self.rates is not None
        xp, variables, sums = namespace(gradient), len(gradient), []
        size = variables if domain.coupling else max(MIN_BATCH, -(-variables // MAX_BATCHES))
        for batch in batches(max(variables, 1), max(size, 1)):
            rates, changes, moves = (
                self.rates[batch],
                self.changes[: self.count, batch],
                self.moves[: self.count, batch],
            )
            slopes, steps = xp.concatenate([gradient[None, batch], changes[self.stale]]), moves[self.stale]
            as_moves = xp.concatenate([_raised(slopes, rates, domain), steps * (rates > 0)])
            as_slopes = xp.concatenate([slopes * (rates > 0), _lowered(steps, rates, domain)])
            sums.append(
                xp.concatenate([as_moves @ slopes[:1].T, _dots(as_moves, changes), _dots(as_slopes, moves)], axis=1)
            )
        return domain.ranks.add(on_host(xp.stack(sums)).sum(axis=0))


def _dots(rows: Array, history: Array) -> Array:
    """For a few rows, BLAS is quicker one at a time than by a product of matrices, which copies the history."""
    return namespace(rows).stack([history @ row for row in rows]) if len(rows) <= 5 else rows @ history.T


def _raised(slopes: Array, rates: Array, domain: Domain) -> Array:
    """The move that the metric makes of each row."""
    if domain.coupling is None:
        return slopes * rates
    root = np.sqrt(rates)
    return np.array([root * domain.coupling.solve(root * one, rates > 0) for one in slopes])


def _lowered(moves: Array, rates: Array, domain: Domain) -> Array:
    """The way back."""
    if domain.coupling is None:
        return moves * reciprocal(rates)
    root = np.sqrt(reciprocal(rates))
    return np.array([root * domain.coupling.times(root * one) for one in moves]).reshape(moves.shape)
