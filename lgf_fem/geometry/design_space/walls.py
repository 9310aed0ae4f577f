"""How thin a design space's walls and gaps are, by rays along the normals of its surface."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lgf_fem.core.notes import Note, Severity
from lgf_fem.core.ranks import Array, Mask
from lgf_fem.geometry import simplices
from lgf_fem.geometry.design_space import DesignSpace
from lgf_fem.geometry.nearest import Nearest

RAY_COUNT = 20_000
# A ray has crossed a wall or a gap, and not a wedge, if it meets the other side within this many degrees of square.
MAX_WEDGE_ANGLE = 25.0
# With fewer cells across it a wall bends wrongly, and the sides of a gap can share nodes.
MIN_CELLS_ACROSS = 2.0
# Walls and gaps get a warning if their sides are at least this many squares of a cell.
MIN_WARNED_AREA = 20.0


@dataclass(frozen=True)
class Widths:
    """At points that are spread evenly over the surface. A width is infinite where there is no other side."""

    design_space: DesignSpace
    points: Array
    walls: Array
    gaps: Array
    # The area that each point stands for.
    area: float

    @classmethod
    def of(cls, design_space: DesignSpace) -> "Widths":
        surface, low, size = design_space.surface, design_space.low, design_space.size
        rows, points = simplices.spread_over(surface, RAY_COUNT)
        normals = simplices.normals(surface)
        # libigl casts rays in single precision.
        nearest = Nearest((surface - low) / size)

        def widths(directions: Array) -> Array:
            hit, lengths = nearest.first_hits((points - low) / size + 1e-6 * directions, directions)
            across = np.sum(normals[hit] * normals[rows], axis=1) < -np.cos(np.radians(MAX_WEDGE_ANGLE))
            return np.where(across, (lengths + 1e-6) * size, np.inf)

        area = float(simplices.sizes(surface).sum() / RAY_COUNT)
        return cls(design_space, points, widths(-normals[rows]), widths(normals[rows]), area)

    def resolving_size(self) -> float:
        """The size of voxels at which 95% of the surface has three cells behind it, and two before it."""
        return float(np.quantile(np.minimum(self.walls / 3, self.gaps / 2).clip(max=self.design_space.size), 0.05))

    def warnings(self, size: float) -> Iterator[Note]:
        for widths, what, effect in (
            (self.walls, "a wall {:.3g} thick", "It will bend wrongly"),
            (self.gaps, "a gap {:.3g} wide", "Its sides may be joined, which makes the part too stiff"),
        ):
            narrow = np.flatnonzero(is_unresolved(widths, size))
            if len(narrow) * self.area > MIN_WARNED_AREA * size**2 or len(narrow) > RAY_COUNT / 20:
                typical = narrow[np.argsort(widths[narrow])[len(narrow) // 4]]
                near = self.design_space.frame.spell(self.points[typical], 1e-2 * self.design_space.size)
                yield Note(
                    f"The voxels of {size:.3g} are too coarse for {what.format(widths[typical])} near ({near}); "
                    f"{len(narrow) / RAY_COUNT:.1%} of the surface is at such places. {effect}. Use voxel_size = "
                    f"{_rounded_down(widths[typical] / MIN_CELLS_ACROSS):g} or less, or cell_size with order = 2.",
                    Severity.UNCHECKED,
                )


def is_unresolved(widths: Array, size: float) -> Mask:
    return widths < 0.999 * MIN_CELLS_ACROSS * size


def _rounded_down(value: float) -> float:
    unit = 10.0 ** (np.floor(np.log10(value)) - 1)
    return float(np.floor(value / unit + 1e-2) * unit)
