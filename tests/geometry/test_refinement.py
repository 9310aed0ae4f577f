"""Uniform refinement, against the areas and volumes that it must keep."""

from dataclasses import replace

import numpy as np
import pytest

from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.assembled.regions import Regions
from lgf_fem.geometry import quadratic
from lgf_fem.geometry.refinement import halved
from lgf_fem.geometry.serial_mesh import Group, box
from lgf_fem.geometry.settings import Selector
from tests.support import ALONE


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(("dimension", "simplices"), [(1, False), (2, False), (2, True), (3, False), (3, True)])
def test_a_halved_box_is_whole_and_keeps_its_groups(dimension, simplices, order):
    lengths = [2.0, 3.0, 5.0][:dimension]
    grid = box(lengths, [2] * dimension, simplices)
    coarse = DistributedMesh(grid, ALONE)
    facets = coarse.node_ids[coarse.boundary[0]]
    on_end = grid.points[:, 0] == 2
    groups = [
        Group("half", None, dimension, grid.cells[grid.points[grid.cells, 0].max(axis=1) <= 1]),
        Group("end", None, dimension - 1, facets[on_end[facets].all(axis=1)]),
        Group("nodes", None, None, np.flatnonzero(on_end)[:, None]),
    ]
    grid = replace(grid, groups=groups)
    fine = DistributedMesh(halved(halved(grid if order == 1 else quadratic.elevate(grid))), ALONE)
    regions, volume = Regions(fine), np.prod(lengths)
    assert fine.order == order and fine.volumes == pytest.approx(volume / len(grid.cells) / 4**dimension)
    # A crack would add facets to the surface.
    assert len(fine.boundary[0]) == len(facets) * 4 ** (dimension - 1)
    assert np.array_equal(regions.cells([Selector(group="half")], ""), fine.centres[:, 0] < 1)
    assert regions.surface([Selector(group="end")], "").weights().sum() == pytest.approx(volume / 2)
    assert np.array_equal(regions.nodes([Selector(group="nodes")], ""), fine.points[:, 0] > 1.999)


@pytest.mark.parametrize("simplices", [False, True])
def test_a_curved_side_stays_curved(simplices):
    grid = quadratic.elevate(box([1.0, 1.0], [1, 1], simplices))
    x, y = grid.points.T
    fine = DistributedMesh(halved(replace(grid, points=np.c_[x, y + x * (1 - x) * (y == 1)])), ALONE)
    assert fine.volumes.sum() == pytest.approx(1 + 1 / 6)
