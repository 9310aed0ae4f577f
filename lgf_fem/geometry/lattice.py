"""A regular grid of bricks, given by a few numbers."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lgf_fem.core.ranks import Array, Indices


@dataclass(frozen=True)
class Lattice:
    """Along x, y and z: its lowest corner, the sides of a cell, and the numbers of cells."""

    origin: tuple[float, ...]
    spacing: tuple[float, ...]
    counts: tuple[int, ...]

    @classmethod
    def of_box(cls, lengths: list[float], counts: list[int]) -> Self:
        spacing = tuple(length / count for length, count in zip(lengths, counts, strict=True))
        return cls((0.0, 0.0, 0.0), spacing, tuple(counts))

    def bounds(self) -> tuple[Array, Array]:
        return np.array(self.origin), self.origin + np.multiply(self.spacing, self.counts)

    def nearest_cells(self, points: Array) -> Indices:
        """Cells count along x, then y, then z."""
        steps = np.floor((points - self.origin) / self.spacing).astype(np.int64).clip(0, np.array(self.counts) - 1)
        return steps @ np.cumprod([1, *self.counts[:-1]])
