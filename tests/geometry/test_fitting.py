"""Nodes reach the surface of a shape."""

import numpy as np

from lgf_fem.geometry import simplices
from lgf_fem.geometry.body_fitted.boundary_tags import Faces, label
from lgf_fem.geometry.body_fitted.fitting import fitted_to_shape
from lgf_fem.geometry.design_space.of_mesh import box_design_space, design_space_of_mesh
from lgf_fem.geometry.serial_mesh import SerialMesh, box
from lgf_fem.geometry.splines import SplineGrid, SplineLevelSet, TrimmedLevelSet


def test_inner_nodes_make_way_for_a_surface_that_lies_beyond_them():
    """The top of the mesh is to sink by up to 0.3, and its cells are 0.25 high."""
    space, grid = box_design_space([8.0, 4.0]), SplineGrid((-2.0, -2.0), 1.0, (12, 8))
    x, y = grid.positions(grid.control_points(3)).T
    heights = 2 - y - 0.35 * np.exp(-((x - 4) ** 2) / 2) * (np.abs(x - 4) < 3)
    shape = TrimmedLevelSet(SplineLevelSet(grid, heights.reshape(grid.shape(3))))
    cells = box([8.0, 2.0], [32, 8], True)
    part = fitted_to_shape(label(space, cells.points, cells.cells, []), space, shape)
    top = part.points[cells.points[:, 1] == 2]
    assert top[:, 1].min() < 1.72 and np.abs(shape(top)).max() < 1e-6
    assert simplices.sizes(part.points[part.cells]).min() > 0.2 * 0.25**2 / 2


def test_points_around_the_tip_of_a_slit_are_within_the_design_space():
    """Each is nearest to the tip, and in front of one of its two faces."""
    points = np.array([(0, 0), (-4, 0.5), (-4, 4), (4, 4), (4, -4), (-4, -4), (-4, -0.5)], dtype=float)
    fan = np.array([(0, k + 1, k) for k in range(1, 6)])
    faces = Faces(design_space_of_mesh(SerialMesh("triangle", points, fan)))
    assert not faces.would_pinch(np.array([[1.0, 1.0], [1.0, -1.0]]), 1.0).any()
    assert faces.would_pinch(np.array([[-2.0, 0.0], [3.99, 0.0]]), 1.0).all()
