"""Refines simplices and cuts them along level sets, both by splitting edges.

Each simplex splits its marked edges in one global order. So two neighbours split their common side alike, and the
mesh stays conforming, in any dimension.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from lgf_fem.core.ranks import Array, Indices, Mask

# A level-set function of points. It is positive inside, and its gradient is about 1 long.
type SignedDistance = Callable[[Array], Array]
# Picks the simplices, or their facets, whose edges count.
type RowFilter = Callable[[Indices], Indices]

# Refinement is stuck if a round leaves the longest edge above this share of the least that it has been.
MIN_PROGRESS = 0.99


def _keys(one: Indices, other: Indices) -> Indices:
    return np.minimum(one, other).astype(np.int64) << 32 | np.maximum(one, other)


def edges_of(rows: Indices) -> Indices:
    pairs = np.array(list(combinations(range(rows.shape[1]), 2)))
    # NumPy's `unique` hashes, which is several times slower than this.
    keys = np.sort(_keys(rows[:, pairs[:, 0]], rows[:, pairs[:, 1]]), axis=None)
    keys = keys[np.diff(keys, prepend=-1) > 0]
    return np.stack([keys >> 32, keys & (2**32 - 1)], axis=1)


def split(rows: Indices, edges: Indices, first_new: int) -> tuple[Indices, Indices]:
    """The pieces, and the row that each came from. Edge k gets the node `first_new + k`, and goes before k + 1."""
    if not len(edges) or rows.shape[1] == 1:
        return rows, np.arange(len(rows))
    pairs = np.array(list(combinations(range(rows.shape[1]), 2)))
    keys = _keys(edges[:, 0], edges[:, 1])
    order = np.argsort(keys)
    keys = keys[order]
    is_end = np.zeros(first_new + len(edges), dtype=bool)
    is_end[edges] = True
    done, parents = [], np.arange(len(rows))
    while len(rows):
        # For each simplex and each of its edges: the edge's turn, which is past the last if it is not marked.
        turns, ends = np.full((len(rows), len(pairs)), len(edges), dtype=np.int32), is_end[rows]
        row, pair = np.nonzero(ends[:, pairs[:, 0]] & ends[:, pairs[:, 1]])
        wanted = _keys(rows[row, pairs[pair, 0]], rows[row, pairs[pair, 1]])
        found = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        turns[row, pair] = np.where(keys[found] == wanted, order[found], len(edges))
        whole = turns.min(axis=1) == len(edges)
        done.append((rows[whole], parents[whole]))
        rows, parents, turns = rows[~whole], parents[~whole], turns[~whole]
        halves = np.stack([rows, rows])
        for half, replaced in zip(halves, pairs[turns.argmin(axis=1)].T, strict=True):
            half[np.arange(len(rows)), replaced] = first_new + turns.min(axis=1)
        rows, parents = halves.reshape(-1, rows.shape[1]), np.tile(parents, 2)
    pieces, origins = zip(*done, strict=True) if done else ([rows], [parents])
    return np.concatenate(pieces), np.concatenate(origins)


class Cutter:
    """A mesh that is being refined and cut. Its nodes keep their numbers, and `origins` follows its rows."""

    def __init__(self, points: Array, rows: Indices) -> None:
        self.points: Array = points
        self.rows: Indices = rows.astype(np.int64)
        self.origins: Indices = np.arange(len(rows))

    def split(self, edges: Indices, positions: Array) -> None:
        self.rows, parents = split(self.rows, edges, len(self.points))
        self.points, self.origins = np.r_[self.points, positions], self.origins[parents]

    def keep(self, chosen: Mask) -> None:
        self.rows, self.origins = self.rows[chosen], self.origins[chosen]

    def lengths(self, edges: Indices) -> Array:
        return np.linalg.norm(self.points[edges[:, 0]] - self.points[edges[:, 1]], axis=1)

    def _longest_first(self, edges: Indices) -> Indices:
        """Splitting in this order keeps the pieces from growing thin."""
        return edges[np.argsort(-self.lengths(edges), kind="stable")]

    def refine(self, level: SignedDistance, size: float, among: RowFilter = lambda rows: rows) -> Array:
        """Until no edge near the level's zeros is longer than `size`. Returns the level at the nodes."""
        values = level(self.points)
        best = np.inf
        while self.rows.shape[1] > 1:
            rows = among(self.rows)
            edges = edges_of(rows)
            lengths = self.lengths(edges)
            near = np.abs(values[edges]).min(axis=1) < 0.7 * lengths
            longest = float(lengths[near].max(initial=0))
            if longest <= size:
                break
            chosen = near & (lengths > max(size, longest / 1.7))
            if longest > MIN_PROGRESS * best:
                # Halving a short side of a thin simplex can make another as long, for ever. So its long sides go too.
                beside = rows[np.isin(rows, edges[chosen]).sum(axis=1) >= 2]
                chosen |= np.isin(_keys(*edges.T), _keys(*edges_of(beside).T)) & (lengths > longest)
            best = min(best, longest)
            halved = self._longest_first(edges[chosen])
            self.split(halved, self.points[halved].mean(axis=1))
            values = np.r_[values, level(self.points[len(values) :])]
        return values

    def cut(self, level: SignedDistance, values: Array, edges: Indices, clearance: float = 0.0) -> None:
        """Put a node at the zero of each of these edges whose ends differ in sign, this share clear of them."""
        edges = self._longest_first(edges[np.sign(values[edges]).prod(axis=1) < 0])
        start, along = self.points[edges[:, 0]], self.points[edges[:, 1]] - self.points[edges[:, 0]]
        shares = _zeros(level, start, along, values[edges]).clip(clearance, 1 - clearance)
        self.split(edges, start + shares[:, None] * along)

    def imprint(self, level: SignedDistance, slack: float, among: RowFilter = lambda rows: rows) -> None:
        """Cut, and keep both sides. A node within `slack` of the zeros is taken to lie on them."""
        if self.rows.shape[1] > 1:
            values = level(self.points)
            self.cut(level, values * (np.abs(values) > slack), edges_of(among(self.rows)))


def _zeros(level: SignedDistance, start: Array, along: Array, at_ends: Array) -> Array:
    """As shares of the edges, by false position."""
    shares, values, each = np.tile([0.0, 1.0], (len(start), 1)), at_ends.copy(), np.arange(len(start))
    for step in range(4):
        guess = shares[:, 0] + (shares[:, 1] - shares[:, 0]) * values[:, 0] / (values[:, 0] - values[:, 1])
        if step < 3 and len(start):
            found = level(start + guess[:, None] * along)
            side = (np.sign(found) != np.sign(values[:, 0])).astype(int)
            shares[each, side], values[each, side] = guess, found
    return guess
