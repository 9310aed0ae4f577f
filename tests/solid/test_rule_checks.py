"""Each check of a rule finds the share of a known surface that breaks it."""

from functools import partial

import numpy as np
import pytest

from lgf_fem.geometry.design_space.of_mesh import design_space_of_mesh
from lgf_fem.geometry.images import cyclic_images, mirror_images
from lgf_fem.geometry.serial_mesh import box
from lgf_fem.solid.rule_checks import SurfaceSamples

SPACE = design_space_of_mesh(box([20.0, 20.0], [2, 2], False))
# A T on the plate: its stem is 2 wide, and each arm is 4 long and 2 thick. All sides but its foot are 38 long.
T = [(9, 0), (11, 0), (11, 8), (15, 8), (15, 10), (5, 10), (5, 8), (9, 8)]


@pytest.mark.parametrize(("room", "thickness", "broken"), [(20.0, 1.0, 0.7), (20.0, 2.99, 0.0), (2.0, 1.0, 0.0)])
def test_a_flange_on_a_face_is_a_wall_if_there_is_room_for_one(room, thickness, broken):
    """Within the rule's size of each end, it is near the rim."""
    corners = np.array([(0, 0), (20, 0), (20, thickness), (0, thickness)])
    hull = np.stack([corners, np.roll(corners, -1, axis=0)], axis=1)
    samples = SurfaceSamples(
        hull, np.arange(4) == 2, design_space_of_mesh(box([20.0, room], [2, 2], False)), [], cell=0.1
    )
    assert samples.thinner_than(3.0).mean() == pytest.approx(broken, abs=0.01)


def test_the_checks_of_a_t():
    corners = np.array(T, dtype=float)
    hull = np.stack([corners, np.roll(corners, -1, axis=0)], axis=1)
    samples = SurfaceSamples(hull, np.arange(8) > 0, SPACE, [], cell=0.1)

    def length(broken):
        return 38 * broken.mean()

    assert not samples.without_image(partial(mirror_images, [(0, 10.0)])).any()
    assert length(samples.without_image(partial(mirror_images, [(0, 14.0)]))) > 25
    assert length(samples.without_image(partial(cyclic_images, [0, 1], np.array([10.0, 5.0]), 2))) > 15
    assert not samples.is_hidden(1, -1)[samples.normals[:, 1] < 0.5].any()
    assert not (samples.is_hidden(0, 1) & samples.is_hidden(0, -1)).any()
    assert length(samples.is_hidden(1, 1)) == pytest.approx(8 + 16, abs=0.1)
    assert length(samples.not_extruded(0)) == pytest.approx(16 + 4 + 8, abs=0.1)
    assert length(samples.unborne(1, 1, 45.0)) == pytest.approx(8, abs=0.6)
    assert not samples.thinner_than(2.0).any() and length(samples.thinner_than(3.0)) == pytest.approx(32, abs=0.1)
    assert length(samples.tighter_than(1.0)) == pytest.approx(4 * 0.9, abs=0.2)
    # A ball from the sides misses only the inner corners. From above, it gets to the top and the ends of the arms.
    everywhere = np.ones(len(samples.points), dtype=bool)
    assert length(
        samples.bars_ball(everywhere, 1.0, 0, 1) & samples.bars_ball(everywhere, 1.0, 0, -1)
    ) == pytest.approx(4, abs=0.2)
    assert length(~samples.bars_ball(everywhere, 1.0, 1, 1)) == pytest.approx(10 + 4, abs=0.2)


@pytest.mark.parametrize(("degrees", "broken"), [(4.9, 0.0), (6.0, 0.95)])
def test_the_walls_of_a_rib_have_a_draft_of_five_degrees(degrees, broken):
    lean = 20 * np.tan(np.radians(5))
    corners = np.array([(5, 0), (15, 0), (15 - lean, 20), (5 + lean, 20)])
    hull = np.stack([corners, np.roll(corners, -1, axis=0)], axis=1)
    samples = SurfaceSamples(hull, np.arange(4) % 2 == 1, SPACE, [], cell=0.25)
    assert samples.is_hidden(1, 1, degrees).mean() == pytest.approx(broken, abs=0.02)
