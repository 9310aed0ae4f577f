"""The whole run in a few modes, by an SVD that is updated as the run goes on (Brand, 2006)."""

from dataclasses import dataclass, field

import numpy as np

from lgf_fem.core.batches import batches
from lgf_fem.core.ranks import Array, Ranks
from lgf_fem.optim.serialization import storable

# The modes are kept in single precision.
MAX_MODES = 8
# So many designs are merged into them at once.
MAX_WAITING = 5
# Modes below this share of the first are rounding.
MIN_SINGULAR_VALUE = 1e-7


@storable
@dataclass
class ReducedPath:
    """The design of each of `solves` is near  origin + coordinates @ modes."""

    origin: Array
    modes: Array
    solves: list[int] = field(default_factory=list)
    coordinates: list[list[float]] = field(default_factory=list)
    waiting: list[Array] = field(default_factory=list)

    @classmethod
    def starting_at(cls, origin: Array) -> "ReducedPath":
        return cls(origin, np.zeros((0, len(origin))))

    def add(self, solve: int, x: Array, ranks: Ranks) -> None:
        self.solves.append(solve)
        self.waiting.append(x)
        if len(self.waiting) >= MAX_WAITING:
            self.merge(ranks)

    def merge(self, ranks: Ranks) -> None:
        if not self.waiting:
            return
        earlier = np.reshape(self.coordinates, (len(self.coordinates), len(self.modes)))
        weights = np.linalg.norm(earlier, axis=0)

        def rows(batch: slice) -> Array:
            """The modes at their sizes, and then the new moves."""
            moves = np.array([x[batch] for x in self.waiting]) - self.origin[batch]
            return np.r_[weights[:, None] * self.modes[:, batch], moves]

        # Tall-skinny QR, with a batch for a block: `triangle` has the same SVD as the rows, and is small.
        pieces = batches(max(len(self.origin), 1))
        mine = np.linalg.qr(np.vstack([np.linalg.qr(rows(batch).T, mode="r") for batch in pieces]), mode="r")
        _, sizes, mixes = np.linalg.svd(np.vstack(ranks.collect(mine)), full_matrices=False)
        count = int(np.sum(sizes[:MAX_MODES] > MIN_SINGULAR_VALUE * sizes[0]))
        # Signs that depend on the path alone make the modes the same on any number of ranks.
        sizes, mixes = sizes[:count], mixes[:count]
        mixes = mixes * np.sign(mixes[np.arange(count), np.abs(mixes).argmax(axis=1)])[:, None]
        modes = np.empty((count, len(self.origin)), dtype=np.float32)
        for batch in pieces:
            modes[:, batch] = (mixes / sizes[:, None]) @ rows(batch)
        # Each row's coordinates in the new modes.
        old, new = np.split(mixes.T * sizes, [len(weights)])
        self.coordinates = np.r_[earlier / weights @ old, new].tolist()
        self.modes, self.waiting = modes, []
