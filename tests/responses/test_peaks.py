"""A limit on displacement bounds its magnitude, and nearly empty voxels set no peak."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lgf_fem.backends.settings import SolverSettings
from lgf_fem.geometry.serial_mesh import box
from lgf_fem.problems.topology.model import TopologyModel
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.study.commands.check import taylor_test
from tests.backends.assembled.models import model_on
from tests.backends.assembled.test_ranges import on_voxels
from tests.support import WORLD

pytestmark = pytest.mark.parallel
BAR = {"kind": "topology", "volume_fraction": 0.5, "material": {"young": 100.0, "poisson": 0.0}}


def of_solid(built):
    states = built.equilibrium.solve(np.ones(len(built.ids)), 1.0, None)
    return states, [one.response.exact for one in built.responses.constraints(states)]


def limited(supports, loads, *regions):
    limits = [{"max_displacement": 1.0, "where": where, "direction": [along, 0.0]} for where, along in regions]
    problem = BAR | {"supports": supports, "loads": loads, "constraints": limits}
    return model_on(box([4.0, 1.0], [8, 4], False), problem, method="direct", tolerance=1e-10)


def test_either_sense_counts_over_exactly_the_range():
    """u = F x / (E A)."""
    pushed, edge = [{"where": {"x": 4.0}, "force": [-5.0, 0.0]}], {"y": 1.0, "x": [2.1, 3.3]}
    built = limited([{"where": {"x": 0.0}}], pushed, (edge, 1.0), (edge, -2.0))
    assert of_solid(built)[1] == pytest.approx([0.05 * 2.7] * 2)
    assert all(test.passed for test in taylor_test(built))


def test_opposite_motions_do_not_cancel():
    """A bar that is held in its middle and pulled at both ends. Its top edge moves by F |x - 2| / (E A)."""
    ends = [{"x": 0.0}, {"x": 4.0}]
    pulled = [{"where": end, "force": [force, 0.0]} for end, force in zip(ends, (-5.0, 5.0), strict=True)]
    built = limited([{"where": {"x": 2.0}}], pulled, (ends, 1.0), ({"y": 1.0}, 1.0))
    assert of_solid(built)[1] == pytest.approx([0.1, 0.05])
    assert all(test.rates[-1] > 1.9 for test in taylor_test(built))


def test_prescribed_motion_counts():
    supports = [{"where": {"x": 0.0}}, {"where": {"x": 4.0}, "displacement": [-0.2, 0.0]}]
    assert of_solid(limited(supports, [], ({"y": 1.0}, 1.0)))[1] == pytest.approx([0.1])


def bent(turn, sides, size):
    """On voxels: the stress in each, and its peak as a limit reads it, of a bar under a moment that gives 1."""
    grid = box([12.0, *sides], [1, 1, 1], True)
    mesh = on_voxels(replace(grid, points=turn.apply(grid.points)), size).mesh
    root, tip = ({"face_at": turn.apply([x, sides[0] / 2, sides[1] / 2]).tolist()} for x in (0.0, 12.0))
    loads = [{"where": tip, "moment": turn.apply([0.0, sides[0] * sides[1] ** 2 / 6, 0.0]).tolist()}]
    problem = BAR | {"supports": [{"where": root}], "loads": loads, "constraints": [{"max_stress": 2.0}]}
    built = TopologyModel(Topology.model_validate(problem), mesh, SolverSettings())
    states, (peak,) = of_solid(built)
    return built.physics.von_mises(states.vectors[0]), peak


def test_a_turned_bar_has_its_bending_stress():
    stresses, peak = bent(Rotation.from_rotvec([0.3, -0.5, 0.4]), [4.0, 4.0], 0.7)
    assert peak == pytest.approx(WORLD.max(stresses), rel=1e-4) and peak == pytest.approx(1, abs=0.2)
