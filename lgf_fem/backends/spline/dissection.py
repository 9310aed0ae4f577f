"""The order in which the splines of some cells are eliminated: nested dissection (George, 1973), by the grid's planes.

Splines are numbered in that order. So each front's own splines are a range, and come before those around them.
"""

from dataclasses import dataclass
from math import prod

import numpy as np

from lgf_fem.backends.spline.cells import DEGREE
from lgf_fem.core.ranks import Indices
from lgf_fem.geometry.splines import SplineGrid

# By dimension: cells with no more than so many splines of their own are not divided further.
LEAF_SPLINES = {2: 160, 3: 50}
# A cut is judged by its splines over this power of the product of those on its sides. Between ranks it is more even.
EVENNESS = 1.5
EVENNESS_BETWEEN_RANKS = 6.0


@dataclass(frozen=True)
class Front:
    """A dense matrix over the splines that it eliminates, and then over the later ones that those touch."""

    pivots: slice
    boundary: Indices
    # It is the sum of what its children leave over, or else of these cells.
    children: list["Front"]
    cells: Indices
    rank: int

    @property
    def splines(self) -> Indices:
        return np.r_[self.pivots, self.boundary]


class Dissection:
    def __init__(self, grid: SplineGrid, cells: Indices, rank_count: int) -> None:
        self._shape, self._cells, self._supports = grid.shape(DEGREE), cells, grid.supports(cells, DEGREE)
        self._numbers = np.full(prod(self._shape), -1)
        used = self._splines_of(np.arange(len(cells)))
        self._unnumbered = len(used)
        # Each comes after its children.
        self.fronts: list[Front] = []
        self._divide(np.arange(len(cells)), used, range(rank_count))
        # The numbers of each cell's splines; and for each number, its spline's place in the grid.
        self.numbers = self._numbers[self._supports]
        self.order = used[np.argsort(self._numbers[used])]

    def _splines_of(self, cells: Indices) -> Indices:
        supports = self._supports[cells].ravel()
        first = supports.min()
        return first + np.flatnonzero(np.bincount(supports - first))

    def _divide(self, cells: Indices, splines: Indices, ranks: range) -> Front:
        """The front that eliminates the last of these cells' splines. Its two sides share the ranks."""
        numbers = self._numbers[splines]
        pivots, boundary, sides = splines[numbers < 0], np.sort(numbers[numbers >= 0]), []
        if len(pivots) > LEAF_SPLINES[len(self._shape)] and (below := self._cut(cells, pivots, len(ranks))) is not None:
            sides = [(side, self._splines_of(side)) for side in (cells[below], cells[~below])]
            pivots = pivots[np.isin(pivots, sides[0][1]) & np.isin(pivots, sides[1][1])]
        own = slice(self._unnumbered - len(pivots), self._unnumbered)
        self._numbers[pivots], self._unnumbered = np.r_[own], own.start
        shares = ranks[: max(len(ranks) // 2, 1)], ranks[len(ranks) // 2 :]
        children = [self._divide(*side, share) for side, share in zip(sides, shares, strict=False)]
        self.fronts.append(Front(own, boundary, children, cells[:0] if children else cells, ranks[0]))
        return self.fronts[-1]

    def _cut(self, cells: Indices, splines: Indices, rank_count: int) -> Indices | None:
        """Which cells lie below the best plane. None if no plane has some of these splines on each side."""
        powers = np.full(2, EVENNESS)
        if rank_count > 1:
            powers = 2 * EVENNESS_BETWEEN_RANKS * np.array([rank_count // 2, -(-rank_count // 2)]) / rank_count
        best, below = np.inf, None
        for axis, indices in enumerate(np.unravel_index(splines, self._shape)):
            before = np.r_[0, np.cumsum(np.bincount(indices))]
            sides = np.array([before[:-DEGREE], len(splines) - before[DEGREE:]])
            if len(planes := np.flatnonzero(sides.all(axis=0))):
                costs = np.log1p(len(splines) - sides[:, planes].sum(axis=0)) - powers @ np.log(sides[:, planes])
                if costs.min() < best:
                    best, below = costs.min(), self._cells[cells, axis] < planes[costs.argmin()]
        return below
