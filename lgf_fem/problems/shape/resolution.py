"""How fine the grid of a shape is, and the smallest features that it resolves."""

from dataclasses import dataclass

import numpy as np

from lgf_fem.core.roots import root
from lgf_fem.geometry.body_fitted.level_set import Density
from lgf_fem.problems.density.rules import Manufacturing


@dataclass(frozen=True)
class Resolution:
    """Dictionaries are by dimension."""

    # The grid has the layout's cells, or finer ones until so many hold material, or coarser ones to stay within these.
    min_cells: dict[int, int]
    max_cells: dict[int, int]
    bytes_per_cell: dict[int, int]
    # In cells of the grid. Splines would misjudge a thinner wall, bridge a narrower gap, and miss a tighter notch.
    wall: dict[int, float]
    radius: dict[int, float]
    gap: float = 1.65
    # Under `overhang` the least radius is no more than this, since a wider arch would not bear itself.
    arch_radius: float = 1.7
    # A fillet aims at this many times its rule, since a penalty yields a little.
    spare: float = 1.08
    # A wall aims at so many cells more than its rule, since it may reach a little beyond the design space.
    wall_spare: float = 0.1
    # Its cells are at least this share of the layout's.
    min_ratio: float = 0.4
    # There are about so many more cells along the surface than its area alone would have.
    surface_factor: float = 1.1


RESOLUTION = Resolution(
    min_cells={2: 6_000, 3: 5_000},
    max_cells={2: 30_000, 3: 22_000},
    bytes_per_cell={2: 10_000, 3: 80_000},
    wall={2: 2.45, 3: 1.45},
    radius={2: 3.0, 3: 1.7},
)


def spacing_for(density: Density, free_bytes: float) -> float:
    """The side of the grid's cells, for a shape like this layout."""
    spacing = np.array(density.lattice.spacing)
    dimension, slopes = len(spacing), np.gradient(density.values, *spacing[::-1])
    area = float(np.sqrt(sum(slope**2 for slope in slopes)).sum(dtype=float) * spacing.prod())

    def with_cells(count: float) -> float:
        def excess(ratio: float) -> float:
            side = ratio * density.cell
            return (density.volume + RESOLUTION.surface_factor * area * side) / side**dimension / count - 1

        return root(excess, 1e-3, 1e3, 1e-6)

    affordable = min(RESOLUTION.max_cells[dimension], free_bytes / RESOLUTION.bytes_per_cell[dimension])
    wanted = np.clip(with_cells(RESOLUTION.min_cells[dimension]), RESOLUTION.min_ratio, 1.0)
    # Rounded, so that layouts which differ only a little get the same grid.
    return round(float(max(wanted, with_cells(affordable))) * 20) / 20 * density.cell


@dataclass(frozen=True)
class Features:
    """The least wall, gap and inner radius, in cells."""

    wall: float
    gap: float
    radius: float

    @classmethod
    def of(cls, rules: Manufacturing, spacing: float, dimension: int) -> "Features":
        wall = max(RESOLUTION.wall[dimension], (rules.min_size or 0.0) / spacing + RESOLUTION.wall_spare)
        least = min(RESOLUTION.radius[dimension], RESOLUTION.arch_radius if rules.overhang else np.inf)
        radius = max(least, RESOLUTION.spare * rules.inner_radius / spacing)
        return cls(wall, max(RESOLUTION.gap, 2 * rules.inner_radius / spacing), radius)
