"""What comes near a used face of the design space reaches it.

The cells would feel a support across a hairline gap, as a soft bed that spares them the stress at its rim. The part
would have a crack there.
"""

import numpy as np

from lgf_fem.core.ranks import Array
from lgf_fem.geometry import simplices
from lgf_fem.geometry.nearest import Nearest
from lgf_fem.geometry.splines import cubic_gradients
from lgf_fem.optim.stages import Pullback
from lgf_fem.problems.density.rules.base import at_least
from lgf_fem.problems.shape.space import GridSpace

# Material at this depth, in cells, goes on to the face.
DEPTH = 1.5
# A used face is a point's own if it is no more than so many cells farther than the design space's surface.
SLACK = 0.3


class Footing:
    """A step on the coefficients of a level set. `faces` are the corners of the used facets."""

    def __init__(self, faces: Array, space: GridSpace) -> None:
        grid, points, depths = space.grid, space.control_points, space.depths.ravel()
        distances, nearest, feet = Nearest(faces)(points)
        self.chosen = np.flatnonzero((distances / grid.spacing < np.abs(depths) + SLACK) & (depths < DEPTH))
        points, feet = grid.in_cells(points[self.chosen]), grid.in_cells(feet[self.chosen])
        inward = simplices.normals(faces)[nearest[self.chosen]]
        inward *= np.sign(np.sum(inward * cubic_gradients(grid, space.depths, feet), axis=1))[:, None]
        deeper = points + (DEPTH - np.sum((points - feet) * inward, axis=1))[:, None] * inward
        self.at_depth = grid.interpolation(deeper.clip(0, grid.counts), 3)

    def __call__(self, coefficients: Array) -> tuple[Array, Pullback]:
        raised = coefficients.flatten()
        raised[self.chosen], by_own = at_least(self.at_depth @ raised, raised[self.chosen])

        def pullback(seed: Array) -> Array:
            total = seed.flatten()
            whole = total[self.chosen]
            total[self.chosen] = own = by_own(whole)
            return np.asarray(total + self.at_depth.T @ (whole - own)).reshape(seed.shape)

        return raised.reshape(coefficients.shape), pullback
