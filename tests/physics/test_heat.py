"""The strain of heat, convection and the highest temperature, against closed forms."""

import numpy as np
import pytest
import pyvista
from pydantic import ValidationError

from lgf_fem.problems.topology.settings import Topology
from tests.physics.solids import ENGINES, limited, solid, tables, verified
from tests.support import WORLD

YOUNG, EXPANSION, CONDUCTIVITY = 2e5, 1e-5, 0.05
STEEL = {"young": YOUNG, "poisson": 0.3, "expansion": EXPANSION, "conductivity": CONDUCTIVITY}
# Both ends are rigid, and the bar is free to widen.
BETWEEN_WALLS = [
    {"where": [{"x": 0.0}, {"x": 40.0}], "components": "x"},
    {"where": {"y": 0.0}, "components": "y"},
    {"where": {"z": 0.0}, "components": "z"},
]
LIMIT = [{"max_stress": 1e3}]


def bar(dimension=3, **problem):
    problem = {"material": STEEL, "supports": BETWEEN_WALLS[:dimension], "constraints": LIMIT} | problem
    return tables([40.0, 4.0, 4.0][:dimension], [20, 4, 4][:dimension], {"order": 1}, **problem)


@pytest.mark.parallel
@pytest.mark.parametrize(("dimension", "method"), [(2, "direct"), (3, "direct"), (3, "voxel")])
def test_a_warm_bar_between_walls(dimension, method, shared_path):
    study = bar(dimension, loads=[{"temperature_rise": 50.0}])
    assert limited(*solid(study, method)) == pytest.approx([YOUNG * EXPANSION * 50], rel=1e-6)
    if method == "direct":
        found = verified(study | {"problem": study["problem"] | {"constraints": []}}, shared_path)
        assert found["max_stress"] == pytest.approx(YOUNG * EXPANSION * 50, rel=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize(("dimension", "method"), [(2, "direct"), (3, "voxel")])
def test_the_strain_energy_is_that_of_the_stress(dimension, method, shared_path):
    """The walls hinder the expansion along the bar. Across it, it is free and is pulled."""
    pull, volume = 30.0, 40 * 4 ** (dimension - 1)
    loads = [{"temperature_rise": 50.0}, {"where": {"y": 4.0}, "pressure": -pull}]
    study = bar(dimension, objective="strain_energy", loads=loads, constraints=[])
    along = 0.3 * pull - YOUNG * EXPANSION * 50
    energy = volume * (along**2 + pull**2 - 2 * 0.3 * along * pull) / (2 * YOUNG)
    built, states = solid(study, method)
    found = [built.responses.objective(states).value, verified(study, shared_path)["objective"]]
    assert found == pytest.approx([energy] * 2, rel=1e-6)


def test_a_warm_strip_between_clamps_buckles_at_eulers_strain(tmp_path):
    problem = {"material": STEEL | {"poisson": 0.0}, "supports": [{"where": [{"x": 0.0}, {"x": 100.0}]}]}
    problem |= {"loads": [{"temperature_rise": 10.0}], "constraints": [{"min_buckling_factor": 2.0}]}
    study = tables([100.0, 1.0], [100, 2], {"order": 2}, held_in_plane=True, **problem)
    factor = 4 * np.pi**2 / 12 / 100**2 / (10 * EXPANSION)
    assert [*limited(*solid(study)), verified(study, tmp_path)["buckling_factor"]] == pytest.approx(
        [factor] * 2, rel=0.005
    )


def test_a_support_bears_the_load_on_its_own_nodes(tmp_path):
    study = bar(2, supports=[{"where": {"x": 0.0}}], loads=[{"where": {"y": 4.0}, "force": [0.0, -8.0]}])
    assert verified(study, tmp_path)["cases"]["default"]["supports"][0]["force"] == pytest.approx([0, 8, 0], abs=1e-7)


def test_a_warm_prism_is_also_held_across_its_plane():
    study = bar(2, loads=[{"temperature_rise": 50.0}], material=STEEL | {"plane": "strain"})
    assert limited(*solid(study)) == pytest.approx([YOUNG * EXPANSION * 50 / 0.7], rel=1e-6)


@ENGINES
def test_any_density_expands_freely_without_stress(method):
    supports = [{"where": {axis: 0.0}, "components": axis} for axis in "xyz"]
    built, _ = solid(bar(supports=supports, loads=[{"temperature_rise": 50.0}]), method)
    states = built.equilibrium.solve(np.random.default_rng(0).uniform(0.05, 1, len(built.ids)), 3.0)
    assert states.vectors[0] == pytest.approx(50 * EXPANSION * built.mesh.points_at(slice(None)).ravel(), abs=1e-7)
    assert limited(built, states)[0] < 1e-4 * YOUNG * EXPANSION * 50


def test_a_free_part_has_no_stress_and_does_not_buckle(tmp_path):
    """Also where its temperature rises along it."""
    ends = [{"where": {"x": 0.0}, "temperature": 20.0}, {"where": {"x": 40.0}, "temperature": 120.0}]
    thermal = {"reference": 20.0, "boundaries": ends}
    found = verified(bar(supports=[], inertia_relief=True, thermal=thermal, constraints=[]), tmp_path)
    assert found["max_stress"] < 1e-5 * YOUNG * EXPANSION * 100 and found["buckling_factor"] is None
    assert found["verdict"] == "passed" and found["max_temperature"] == pytest.approx(120)


def test_a_rise_in_a_part_of_a_bar_counts_by_its_length(tmp_path):
    study = bar(2, material=STEEL | {"poisson": 0.0}, loads=[{"where": {"x": [0.0, 13.0]}, "temperature_rise": 50.0}])
    pushing = verified(study | {"problem": study["problem"] | {"constraints": []}}, tmp_path)["cases"]["default"]
    built, states = solid(study)
    far = built.mesh.centres_at(slice(None))[:, 0] > 30
    assert built.physics.von_mises(states.vectors[0])[far] == pytest.approx(100 * 13 / 40, rel=0.01)
    assert pushing["max_displacement"] == pytest.approx(50 * EXPANSION * 13 * 27 / 40, rel=0.1)


@pytest.mark.parallel
@ENGINES
def test_a_solved_temperature_strains_the_bar(method, shared_path):
    """A flux comes in at one end and heat arises all over; a film takes both off at the other."""
    flux, source, film = 0.02, 0.001, 0.004
    boundaries = [{"where": {"x": 40.0}, "flux": flux}, {"where": {"x": 0.0}, "convection": film, "ambient": 30.0}]
    thermal = {"reference": 20.0, "boundaries": boundaries, "sources": [{"value": source}]}
    coolest = 30 + (flux + 40 * source) / film
    hottest = coolest + (40 * flux + 40**2 / 2 * source) / CONDUCTIVITY
    mean = coolest + (20 * flux + 40**2 / 3 * source) / CONDUCTIVITY
    study = bar(thermal=thermal, constraints=[{"max_temperature": 100.0}])
    built, states = solid(study, method)
    assert limited(built, states) == pytest.approx([hottest], rel=1e-6)
    stress = built.physics.von_mises(states.vectors[0], states.rises[0])
    assert WORLD.sum(stress) / built.mesh.cell_count == pytest.approx(YOUNG * EXPANSION * (mean - 20), rel=0.002)
    if method == "direct":
        found = verified(study, shared_path)
        assert found["limits"][0]["value"] == found["max_temperature"] == pytest.approx(hottest, rel=1e-6)
        fields = pyvista.read(shared_path / "out" / "verify.vtu")
        midway = fields["von_mises"][fields.points[:, 0] == 20]
        assert float(midway.mean()) == pytest.approx(YOUNG * EXPANSION * (mean - 20), rel=0.005)


@pytest.mark.parametrize("order", [1, 2])
def test_a_fin(order, tmp_path):
    """Heat comes in at its root, and its two long edges give it off."""
    film, heat = 2e-5, 0.1
    sink = {"where": [{"y": 0.0}, {"y": 2.0}], "convection": film, "ambient": 25.0}
    problem = {"objective": "heat", "material": STEEL | {"thickness": 3.0}, "supports": [sink]}
    problem |= {"loads": [{"where": {"x": 0.0}, "heat": heat}], "constraints": [{"max_temperature": 40.0}]}
    study = tables([80.0, 2.0], [40, 2], {"order": order}, **problem)
    decay = (2 * film / (CONDUCTIVITY * 2)) ** 0.5
    rise = heat / (CONDUCTIVITY * 6 * decay * np.tanh(80 * decay))
    built, states = solid(study)
    assert [limited(built, states)[0] - 25, states.compliances[0].value / heat] == pytest.approx([rise] * 2, rel=0.001)
    found = verified(study, tmp_path)
    assert [found["max_temperature"] - 25, found["compliance"] / heat] == pytest.approx([rise] * 2, rel=0.001)
    assert found["verdict"] == "failed" and found["limits"][0]["limit"] == 40


@pytest.mark.parallel
@ENGINES
def test_no_heat_crosses_a_plane_of_symmetry(method, shared_path):
    sinks = [{"where": {"x": [10.0, 40.0]}, "convection": 1e-3, "ambient": 20.0}]
    problem = {"objective": "heat", "supports": sinks, "loads": [{"where": {"x": [0.0, 6.0]}, "flux": 0.02}]}
    problem |= {"material": STEEL, "constraints": [{"max_temperature": 900.0}]}
    whole = tables([40.0, 8.0, 8.0], [20, 4, 4], {"order": 1}, **problem)
    quarter = tables([40.0, 4.0, 4.0], [20, 2, 2], {"order": 1}, symmetry=[{"y": 0.0}, {"z": 4.0}], **problem)
    expected = limited(*solid(whole, method))
    assert limited(*solid(quarter, method)) == pytest.approx(expected, rel=1e-6)
    if method == "direct":
        assert [verified(quarter, shared_path)["max_temperature"]] == pytest.approx(expected, rel=0.02)


def test_no_pressure_acts_on_a_plane_of_symmetry():
    loads = [{"where": {"x": [1e-7, 10.0], "y": [0.0, 4.0]}, "pressure": 1.0}]
    built, _ = solid(bar(2, supports=[{"where": {"x": 40.0}}], symmetry=[{"x": 0.0}], loads=loads))
    assert built.physics.cases[0].force == pytest.approx([0, 0, 0], abs=1e-6)


def test_a_limit_on_temperature_in_an_empty_region_fails(tmp_path):
    thermal = {"reference": 20.0, "boundaries": [{"where": {"x": 0.0}, "temperature": 25.0}]}
    study = bar(thermal=thermal, constraints=[{"max_temperature": 30.0, "where": {"x": [50.0, 60.0]}}])
    found = verified(study, tmp_path)
    assert "temperature has no value" in found["failures"][0] and (found["limits"], found["limits_met"]) == ([], False)


@pytest.mark.parametrize(
    ("changes", "thermal", "message"),
    [
        ({"material": {"young": 2e5, "expansion": 1e-5}}, {}, "needs material.conductivity"),
        ({}, {"reference": -300.0}, "below absolute zero"),
        ({"loads": [{"case": "service", "temperature_rise": 1.0}]}, {"case": "servise"}, "no load has the case"),
    ],
)
def test_slips_that_would_hide_the_heat(changes, thermal, message):
    thermal = {"reference": 20.0, "boundaries": [{"where": {"x": 0.0}, "temperature": 25.0}]} | thermal
    with pytest.raises(ValidationError, match=message):
        Topology.model_validate(bar(units="mm-N", thermal=thermal, **changes)["problem"])


def test_void_behind_a_film_gives_off_next_to_nothing():
    sink = {"where": {"y": 2.0}, "convection": 1e-5, "ambient": 0.0}
    problem = {
        "objective": "heat",
        "material": STEEL,
        "supports": [sink],
        "loads": [{"where": {"x": 0.0}, "heat": 1.0}],
    }
    built, _ = solid(tables([20.0, 2.0], [40, 4], **problem))
    half = built.equilibrium.solve(1.0 * (built.mesh.centres_at(slice(None))[:, 0] < 10), 3.0)
    assert half.compliances[0].value == pytest.approx(1 / (1e-5 * 10), rel=0.01)


WALL = {"where": {"x": 0.0}, "temperature": 20.0}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"material": {"young": 2e5}}, "needs material.expansion"),
        ({"units": "mm-N", "material": STEEL | {"expansion": 12.0}}, "material.expansion = 12 is"),
        ({"units": "mm-N", "material": "petg"}, "needs material.expansion"),
        ({"supports": [WALL]}, r"use \[problem.thermal\]"),
        ({"constraints": [{"max_temperature": 50.0}]}, "needs a solved temperature"),
        ({"thermal": {"reference": 0.0, "boundaries": [{"where": {"x": 0.0}, "flux": 1.0}]}}, "nothing sets"),
        ({"thermal": {"reference": 0.0, "boundaries": [WALL | {"flux": 1.0}]}}, "exactly one of"),
        ({"thermal": {"reference": 0.0, "boundaries": [WALL]}, "constraints": [{"max_temperature": 15.0}]}, "coolest"),
        (
            {
                "units": "mm-N",
                "thermal": {
                    "reference": 0.0,
                    "boundaries": [{"where": {"x": 0.0}, "convection": 25.0, "ambient": 0.0}],
                },
            },
            "Still air has about 1e-05",
        ),
    ],
)
def test_what_is_refused(changes, message):
    with pytest.raises(ValidationError, match=message):
        Topology.model_validate(bar(loads=[{"temperature_rise": 5.0}])["problem"] | changes)
