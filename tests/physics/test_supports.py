"""Supports that clash, loads that act on supports, and names that look alike."""

import numpy as np
import pytest

from lgf_fem.backends.assembled.regions import Regions
from lgf_fem.core.errors import InputError
from lgf_fem.geometry.serial_mesh import box
from lgf_fem.physics.load_cases import LoadCases
from lgf_fem.physics.supports import Supports
from lgf_fem.problems.heat.conditions import Conditions
from lgf_fem.problems.heat.settings import Boundary
from lgf_fem.problems.topology.settings import Topology
from tests.backends.assembled.models import part_of
from tests.backends.assembled.test_ranges import on_mesh

pytestmark = pytest.mark.parallel
SHEET = box([4.0, 2.0], [4, 2], False)
CLAMP, PULL = {"where": {"x": 0.0}}, {"where": {"x": 4.0}, "displacement": [0.1, 0.0]}
LIFT = PULL | {"displacement": [0.0, 0.1]}


def settings(**problem):
    return Topology.model_validate({"kind": "topology", "volume_fraction": 0.5} | problem)


@pytest.mark.parametrize(
    ("other", "holder"),
    [
        ({"supports": [{"where": {"y": 0.0}, "components": "y"}]}, "an earlier support"),
        ({"supports": [{"where": {"y": 0.0}, "kind": "frictionless"}]}, "a frictionless or pinned support"),
        ({"supports": [], "symmetry": [{"y": 0.0}]}, "a plane of symmetry"),
    ],
)
def test_a_displacement_may_run_along_another_support_but_not_into_it(other, holder):
    def supports(moved):
        return Supports(settings(**other | {"supports": [CLAMP, *other["supports"], moved]}), on_mesh(SHEET), 2)

    supports(PULL)
    with pytest.raises(InputError, match=rf"otherwise than {holder} does \(1, one at \(4, 0\)\)"):
        supports(LIFT)


def test_fixed_temperatures_may_meet_but_not_overlap():
    def conditions(*pairs):
        boundaries = [Boundary.model_validate({"where": place, "temperature": value}) for place, value in pairs]
        return Conditions(boundaries, [], Regions(part_of(SHEET)), np.zeros(1))

    conditions(({"x": 0.0}, 1.0), ({"y": 0.0}, 2.0))
    conditions(({"y": 0.0}, 1.0), ({"y": 0.0, "x": [1.0, 3.0]}, "2 - 1"))
    for place in ({"y": 0.0, "x": [1.0, 3.0]}, {"y": [0.0, 1.0]}):
        with pytest.raises(InputError, match=r"boundaries\[1\] holds nodes at another temperature"):
            conditions(({"y": 0.0}, 1.0), (place, 2.0))


@pytest.mark.parametrize(("held", "notes"), [([False, True], []), ([True, False], ["100%"])])
def test_the_sideways_parts_of_a_bearing_load_are_not_lost_to_a_support(held, notes):
    grid = box([1.0, 1.0], [2, 12], False)
    radius, angle = (grid.points * [1, np.pi] + [1, -np.pi / 2]).T
    grid.points[:] = np.c_[radius * np.cos(angle), radius * np.sin(angle)]
    engine = on_mesh(grid)
    on_bore = np.linalg.norm(engine.mesh.points[: engine.mesh.owned], axis=1) < 1.01
    bearing = {"where": {"center": [0.0, 0.0], "radius": 1.0}, "force": [1.0, 0.0], "bearing": True}
    LoadCases(settings(loads=[bearing, {"body_force": [1.0, 0.0]}]), engine, np.outer(on_bore, held), 1.0)
    assert [note.text.split()[1] for note in engine.mesh.notes] == notes


@pytest.mark.parametrize("other", ["d\u00e9j\u00e0 ", "D\u00e9j\u00e0", "de\u0301ja\u0300", "d\u00e9\u200bj\u00e0"])
def test_case_names_that_look_alike_are_refused(other):
    def cases(*names):
        return settings(loads=[{"case": name, "where": {"x": 1.0}, "force": [0.0, 1.0]} for name in names]).cases

    assert cases("d\u00e9j\u00e0", "d\u00e9j\u00e0", "deja") == ["d\u00e9j\u00e0", "deja"]
    with pytest.raises(ValueError, match="differ only in spaces, letter case or Unicode form"):
        cases("d\u00e9j\u00e0", other)
