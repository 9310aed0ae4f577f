"""What the searches for vibration and for buckling share."""

from dataclasses import dataclass

import numpy as np

from lgf_fem.backends.mesh import Mesh
from lgf_fem.core.ranks import Array


@dataclass(frozen=True)
class BucklingModes:
    """Of one load case and family: the inverses of their factors, descending, and their shapes, with an energy of 1."""

    inverses: Array
    shapes: Array
    # Of the solve that found them.
    solve_index: int
    compliance: float

    @property
    def top(self) -> float:
        return float(self.inverses.max(initial=0.0))


def waves(mesh: Mesh, block_size: int, seed: int, radians: float = 4.0) -> Array:
    """A few waves in any direction, of about so many radians across the mesh. They are the same on any partition."""
    random = np.random.default_rng(seed)
    points = (mesh.points_at(slice(mesh.owned)) - mesh.low) / (mesh.high - mesh.low)
    heights = np.sin(points @ random.normal(0, radians, (mesh.dimension, 6)) + random.uniform(0, 7, 6))
    return (heights @ random.normal(size=(6, block_size))).ravel()
