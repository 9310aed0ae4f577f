"""The growth that an earlier release has stored carries over to other meshes."""

import numpy as np
import pytest

from lgf_fem.geometry.body_fitted.growth import Growth


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_growth_is_smooth_between_its_points(dimension):
    def bump(points):
        return np.exp(-8 * np.sum((points - 0.5) ** 2, axis=1, keepdims=True)) * np.ones(dimension)

    random = np.random.default_rng(0)
    known, between = random.random((15**dimension, dimension)), random.uniform(0.2, 0.8, (200, dimension))
    assert Growth(known, bump(known), 1).shifts_at(between) == pytest.approx(bump(between), abs=0.01)
    assert not Growth(known, 0 * known, 1).shifts_at(between).any()
    flat = known * (np.arange(dimension) > 0)
    assert Growth(flat, bump(known), 1).shifts_at(flat) == pytest.approx(bump(known))
