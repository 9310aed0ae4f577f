"""How thin a design space's walls and gaps are, by rays along the normals of its surface."""

from dataclasses import dataclass

import numpy as np

from lgf_fem.core.notes import Note, Severity
from lgf_fem.core.ranks import Array
from lgf_fem.geometry import simplices
from lgf_fem.geometry.design_space import DesignSpace
from lgf_fem.geometry.nearest import Nearest

RAYS = 20_000
# A ray has crossed a wall or a gap, and not a wedge, if it meets the other side within this many degrees of square.
PARALLEL = 25.0
# In cells: a thinner wall bends wrongly, and the sides of a narrower gap can share nodes.
THIN_WALL, NARROW_GAP = 2.0, 2.0
# Walls and gaps count if their sides are at least this many squares of a cell.
NOTABLE = 20.0


@dataclass(frozen=True)
class Widths:
    """At points that are spread evenly over the surface. A width is infinite where there is no other side."""

    design_space: DesignSpace
    points: Array
    walls: Array
    gaps: Array
    # That each point stands for.
    area: float

    @classmethod
    def of(cls, design_space: DesignSpace) -> "Widths":
        surface, (rows, points) = design_space.surface, simplices.spread_over(design_space.surface, RAYS)
        areas, normals = simplices.sizes(surface), simplices.unit(simplices.area_vectors(surface))
        # libigl casts rays in single precision.
        nearest, widths = Nearest((surface - design_space.low) / design_space.size), []
        for directions in (-normals[rows], normals[rows]):
            hit, lengths = nearest.first_hits(
                (points - design_space.low) / design_space.size + 1e-6 * directions, directions
            )
            across = np.sum(normals[hit] * normals[rows], axis=1) < -np.cos(np.radians(PARALLEL))
            widths.append(np.where(across, (lengths + 1e-6) * design_space.size, np.inf))
        return cls(design_space, points, widths[0], widths[1], float(areas.sum() / RAYS))

    def resolving(self) -> float:
        """A size of voxels that all but a twentieth of the surface has three cells behind, and two before it."""
        return float(np.quantile(np.minimum(self.walls / 3, self.gaps / 2).clip(max=self.design_space.size), 0.05))

    def doubts(self, size: float) -> list[Note]:
        found: list[Note] = []
        for widths, cells, what, effect in (
            (self.walls, THIN_WALL, "a wall {:.3g} thick", "It will bend wrongly"),
            (self.gaps, NARROW_GAP, "a gap {:.3g} wide", "Its sides may be joined, which makes the part too stiff"),
        ):
            narrow = np.flatnonzero(widths < 0.999 * cells * size)
            if len(narrow) * self.area > NOTABLE * size**2 or len(narrow) > RAYS / 20:
                typical = narrow[np.argsort(widths[narrow])[len(narrow) // 4]]
                place = self.design_space.frame.spell(self.points[typical], 1e-2 * self.design_space.size)
                found.append(
                    Note(
                        f"The voxels of {size:.3g} are too coarse for {what.format(widths[typical])} near ({place}); "
                        f"{len(narrow) / RAYS:.1%} of the surface is at such places. {effect}. Use voxel_size = "
                        f"{_rounded_down(widths[typical] / cells):g} or less, or cell_size with order = 2.",
                        Severity.UNCHECKED,
                    )
                )
        return found


def _rounded_down(value: float) -> float:
    unit = 10.0 ** (np.floor(np.log10(value)) - 1)
    return float(np.floor(value / unit + 1e-2) * unit)
