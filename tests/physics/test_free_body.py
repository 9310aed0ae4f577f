"""Inertia relief, against the closed forms of a uniform free bar."""

import numpy as np
import pytest
from pydantic import ValidationError

from lgf_fem.problems.topology.settings import Topology
from tests.physics.solids import ENGINES, limited, solid, tables, verified

LENGTH, YOUNG = 60.0, 1e4
MATERIAL = {"young": YOUNG, "poisson": 0.0, "density": 2.0}
RIGIDITY = YOUNG / 12
LOADS = [
    {"case": "along", "where": {"x": LENGTH}, "force": [1.0, 0.0]},
    {"case": "middle", "where": {"x": LENGTH / 2}, "force": [0.0, 1.0]},
    {"case": "end", "where": {"x": 0.0}, "force": [0.0, 1.0]},
]
COMPLIANCES = [LENGTH / 3 / YOUNG, LENGTH**3 / 320 / RIGIDITY, LENGTH**3 / 105 / RIGIDITY]
FREQUENCY = 4.73004**2 / (2 * np.pi * LENGTH**2) * (RIGIDITY / 2) ** 0.5
EULER = np.pi**2 * RIGIDITY / LENGTH**2
SQUEEZE = [{"where": {"x": 0.0}, "force": [1.0, 0.0]}, {"where": {"x": LENGTH}, "force": [-1.0, 0.0]}]


def bar(cells, mesh=None, **problem):
    problem = {"material": MATERIAL, "inertia_relief": True, "loads": LOADS, "held_in_plane": True} | problem
    return tables([LENGTH, 1.0, 1.0][: len(cells)], cells, mesh, **problem)


def in_space(loads):
    return [load | {"force": [*load["force"], 0.0]} for load in loads]


@pytest.mark.parallel
def test_a_free_bar_on_a_mesh_and_in_verification(shared_path):
    study = bar([30, 2], {"order": 2}, constraints=[{"min_frequency": 1e-3}])
    built, states = solid(study)
    assert [one.value for one in states.compliances] == pytest.approx(COMPLIANCES, rel=0.005)
    assert limited(built, states) == pytest.approx([FREQUENCY], rel=0.005)
    found = verified(study, shared_path)
    assert [case["compliance"] for case in found["cases"].values()] == pytest.approx(COMPLIANCES, rel=0.005)
    assert found["frequency"] == pytest.approx(FREQUENCY, rel=0.005)
    assert found["cases"]["end"]["force"] == pytest.approx([0, 1, 0]) and not found["cases"]["end"]["supports"]


@pytest.mark.parallel
def test_a_free_bar_of_voxels():
    _, states = solid(bar([480, 4, 4], {"order": 1}, loads=in_space(LOADS)), "voxel")
    assert [one.value for one in states.compliances] == pytest.approx(COMPLIANCES, rel=0.01)


@ENGINES
def test_a_free_fall_has_no_stress_at_any_density(method):
    loads = [{"case": "fall", "acceleration": [0.3, -9.0, 1.0]}, in_space(LOADS)[0]]
    masses = [{"where": {"x": 0.0}, "mass": 30.0}]
    built, _ = solid(bar([30, 2, 2], {"order": 1}, loads=loads, masses=masses), method)
    falling, pulled = built.equilibrium.solve(np.random.default_rng(0).uniform(0.05, 1, len(built.ids)), 3.0).vectors
    assert not falling.any() and pulled.any()


def test_a_free_fall_passes_verification(tmp_path):
    found = verified(bar([10, 2], loads=[{"acceleration": [0.0, -9.0]}]), tmp_path)
    assert found["max_stress"] == 0 and found["verdict"] == "passed"


def test_a_carried_mass_takes_its_share_of_the_force(tmp_path):
    """The bar pulls it, and its own length behind each section."""
    study = bar([30, 2], loads=LOADS[:1], masses=[{"where": {"x": 0.0}, "mass": 2.0 * LENGTH}])
    assert verified(study, tmp_path)["compliance"] == pytest.approx(7 / 12 * LENGTH / YOUNG, rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "factor"),
    [
        ({}, EULER),
        ({"held_in_plane": False, "material": MATERIAL | {"thickness": 0.5}}, EULER / 8),
        ({"symmetry": [{"y": 0.0}]}, 8 * EULER / 2),
    ],
)
def test_a_squeezed_link_buckles_as_a_pinned_column(changes, factor, tmp_path):
    """Also out of its plane, and across its plane of symmetry."""
    study = bar([30, 2], {"order": 2}, loads=SQUEEZE, constraints=[{"min_buckling_factor": 10.0}], **changes)
    assert limited(*solid(study)) == pytest.approx([factor], rel=0.01)
    assert verified(study, tmp_path)["buckling_factor"] == pytest.approx(factor, rel=0.01)


def test_a_stretched_link_does_not_buckle(tmp_path):
    loads = [load | {"force": [-load["force"][0], 0.0]} for load in SQUEEZE]
    found = verified(bar([30, 2], loads=loads, constraints=[{"min_buckling_factor": 50.0}]), tmp_path)
    assert found["buckling_factor"] is None and found["verdict"] == "passed"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"supports": [{"where": {"x": 0.0}}]}, "nothing holds"),
        ({"material": {}, "masses": [{"where": {"x": 0.0}, "mass": 1.0}]}, "needs a material.density"),
        ({"objective": "heat", "loads": [{"source": 1.0}]}, "Leave them out of conduction"),
    ],
)
def test_what_is_refused(changes, message):
    with pytest.raises(ValidationError, match=message):
        Topology.model_validate(bar([4, 2])["problem"] | changes)
