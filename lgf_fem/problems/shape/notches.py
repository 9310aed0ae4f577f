"""Where the cells underrate stress, known from the shape alone. That spares verifications which would only find these.

The figures are fitted to the hot spots of body-fitted meshes. Most lie in the crotch of two thin members, which is a
tight saddle, or in a notch that ends at a face of the design space.
"""

from dataclasses import dataclass

import numpy as np

from lgf_fem.backends.spline.cells import quadrature_points
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry.splines import basis
from lgf_fem.problems.shape.sampling import Samples
from lgf_fem.problems.shape.space import GridSpace


@dataclass(frozen=True)
class Underrating:
    # The share by which stress is higher for each unit of negative Gaussian curvature, in cells, beyond a mild one.
    per_saddle: float = 0.3
    mild_saddle: float = 0.12
    # And for each unit of concave curvature, where the surface ends at a face.
    per_edge_curvature: float = 0.3
    most: float = 0.25
    # Points within this depth stand for a surface.
    depth: float = 0.15
    # The allowance reaches over about this width, in cells.
    width: float = 1.2


UNDERRATING = Underrating()


def underrated(space: GridSpace, coefficients: Array, cells: Indices) -> tuple[Array, Array]:
    """Points on the surface in these cells of a 3D grid, and how many times the cells' stress to expect at each."""
    grid, local = space.grid, quadrature_points(3)
    samples, supports = Samples.in_cells(grid, coefficients, cells, local), grid.supports(cells, 3)
    in_space = space.open_depths.ravel()[supports] @ basis(3, local).T
    on = (np.abs(samples.depth) < UNDERRATING.depth) & (in_space > -UNDERRATING.depth)
    near = coefficients.ravel()[supports]
    hessians = np.array([[(near @ basis(3, local, a, b).T)[on] for a in range(3)] for b in range(3)]).T
    normals = (samples.jets[1:, on] / samples.slope[on]).T
    tangential = np.eye(3) - normals[:, :, None] * normals[:, None]
    convex, _, concave = np.linalg.eigvalsh(tangential @ hessians @ tangential).T / samples.slope[on]
    shares = UNDERRATING.per_saddle * np.maximum(-convex * concave - UNDERRATING.mild_saddle, 0)
    shares += UNDERRATING.per_edge_curvature * concave.clip(min=0) * (in_space[on] < UNDERRATING.depth)
    return (cells[:, None] + local)[on], 1 + np.minimum(shares, UNDERRATING.most)
