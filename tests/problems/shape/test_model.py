"""The problem of the shape stage: its gradients, and its stresses against closed forms."""

import numpy as np
import pytest

from lgf_fem.core.errors import SolveError
from lgf_fem.geometry import simplices
from lgf_fem.geometry.body_fitted.level_set import Density
from lgf_fem.geometry.design_space.of_mesh import design_space_of_mesh
from lgf_fem.geometry.serial_mesh import SerialMesh, box
from lgf_fem.optim.context import Context
from lgf_fem.problems.shape.model import Anchor, Layout, ShapeModel
from lgf_fem.problems.shape.notches import underrated
from lgf_fem.problems.shape.relief import LayoutStress
from lgf_fem.problems.topology.settings import Topology
from tests.support import WORLD

TIP = {"x": 24.0, "y": [4.0, 8.0]}
BEAM = {
    "objective": "mass",
    "material": {"young": 1e4, "poisson": 0.3, "density": 1e-6},
    "supports": [{"where": {"x": 0.0}}],
    "loads": [{"where": TIP, "force": [0.0, -1.0]}],
    "constraints": [{"max_stress": 1.5}],
}
STIFFEST = {"objective": "compliance", "volume_fraction": 0.5, "constraints": []}
SINKS = [{"where": {"x": 0.0}, "temperature": 25.0}, {"where": {"x": 24.0}, "convection": 0.3, "ambient": 15.0}]
STUDIES = {
    "stress beside a void": {"void": {"x": [14.0, 24.0], "y": [8.6, 12.0]}},
    "compliance under weight": STIFFEST
    | {"loads": [*BEAM["loads"], {"body_force": [0.0, -0.02], "where": {"x": [9.0, 24.0]}}]},
    "displacement and volume": {
        "constraints": [
            {"max_displacement": 0.005, "where": TIP, "direction": [0.0, 1.0]},
            {"max_volume_fraction": 0.3, "where": {"x": [0.0, 9.0]}},
        ]
    },
    "frequency": {"held_in_plane": True, "constraints": [{"min_frequency": 400.0}]},
    "prescribed motion": STIFFEST | {"supports": [{"where": {"x": 0.0}}, {"where": TIP, "displacement": [0.0, 0.1]}]},
    "a spring on a prescribed motion": STIFFEST
    | {
        "supports": [{"where": {"x": 0.0}}, {"where": TIP, "displacement": [0.0, 0.1]}],
        "springs": [{"where": TIP, "stiffness": [1e3, 1e5]}],
    },
    "heat": STIFFEST | {"objective": "heat", "material": {}, "loads": [{"where": TIP, "heat": 1.0}]},
    "mirror, draw and fillet": {"manufacturing": {"mirror": {"y": 6.0}, "draw": "y", "fillet": 3.0}},
    "overhang and size": {"manufacturing": {"overhang": "+y", "min_size": 4.0}},
    "buckling": STIFFEST | {"objective": "buckling", "loads": [{"where": TIP, "force": [-1.0, -0.1]}]},
    "solved heat, stress and temperature": {
        "material": BEAM["material"] | {"expansion": 1e-5},
        "thermal": {"reference": 20.0, "boundaries": SINKS, "sources": [{"value": 0.05}]},
        "constraints": [{"max_stress": 1.5}, {"max_temperature": 30.0}],
        "guard_buckling": False,
    },
    "convection": {
        "material": {},
        "supports": SINKS,
        "loads": [{"where": TIP, "heat": 3.0}],
        "constraints": [{"max_temperature": 30.0}],
    },
    "free flight and the guard": {
        "inertia_relief": True,
        "supports": [],
        "loads": [{"where": TIP, "force": [-3.0, -1.0]}, {"where": {"x": 0.0}, "force": [2.0, 0.0]}],
    },
    "draft": {"manufacturing": {"draw": "y", "draft": 6.0}},
    "milling": {"manufacturing": {"milling": {"directions": ["+y", "-y"], "tool_radius": 2.0}}},
    "3D": {"loads": [{"where": TIP, "force": [0.0, -4.0, 1.0]}], "manufacturing": {"extrude": "z"}},
}


def shape_of(problem, size, is_solid, spacing):
    cells = box(size, [round(side) for side in size], False)
    corners = cells.points[cells.cells]
    density = Density.of_cells(corners, 1.0 * is_solid(*corners.mean(axis=1).T[:2]), np.ones(len(corners)))
    settings = Topology.model_validate({"kind": "topology"} | problem)
    return ShapeModel(settings, Layout(design_space_of_mesh(cells), density, 1.0), spacing, WORLD)


def pierced_taper(x, y):
    return (np.abs(y - 6) < 6 - x / 6) & (np.hypot(x - 7, y - 6) > 2.2)


@pytest.mark.parallel
@pytest.mark.parametrize("name", STUDIES)
def test_the_gradient_passes_a_taylor_test(name):
    is_3d = name == "3D"
    model = shape_of(BEAM | STUDIES[name], [24.0, 12.0, *[4.0] * is_3d], pierced_taper, 1.5 if is_3d else 1.0)
    x, direction = np.random.default_rng(0).normal(0, [[0.2], [1.0]], (2, model.level_set_map.size))[:, model.ids]
    context = Context(stage=1, adaptive_state=[Anchor(0.5 * x)])
    at_x = model.evaluate(x, context)
    slope = WORLD.dot(at_x.gradient, direction)
    steps = 2e-4 / 2 ** np.arange(3)
    errors = [abs(model.evaluate(x + h * direction, context).objective - at_x.objective - h * slope) for h in steps]
    assert np.log2(np.divide(errors[:-1], errors[1:])).min() > 1.9


def test_a_product_and_a_solve_agree_where_a_support_lies_in_the_void():
    """The search for modes needs that."""
    model = shape_of(BEAM, [24.0, 12.0], lambda x, y: np.abs(y - 6) < 2, 1.3)
    model.evaluate(model.start, Context())
    stiffness = model.equilibrium.stiffness
    state = stiffness.solve(model.physics.cases[0].load)
    error = stiffness.solve(forces := stiffness.multiply(state)) - state
    assert error @ stiffness.multiply(error) < 1e-9 * (state @ forces)


def test_the_cutter_grows_after_a_breach():
    model = shape_of(BEAM | STUDIES["milling"], [24.0, 12.0], lambda x, y: (y < 5) | (np.abs(x - 12) > 3), 1.0)
    x = np.zeros(model.level_set_map.size)
    none, other, own = (np.sum(model.level_set_map(x, 4 * keys)[0] < 0) for keys in ([], ["fillet"], ["milling"]))
    assert own + 10 < other == none


def peak_of(level, size, loaded, where):
    """In a quarter of a sheet that is pulled along x by a stress of 1. `level` is its exact signed distance."""
    problem = BEAM | {"supports": [], "symmetry": [{"x": 0.0}, {"y": 0.0}]}
    problem |= {"loads": [{"where": {"x": size[0], "y": [0.0, loaded]}, "traction": [1.0, 0.0]}]}
    model = shape_of(problem | {"constraints": [{"max_stress": 1.0, "where": where}]}, size, lambda x, y: x > -1, 1.0)
    model.level_set_map.first = level(*np.abs(model.space.control_points.T)).reshape(model.grid.shape(3)).clip(-3, 3)
    model.evaluate(model.start, Context())
    return 1 + model.solution.figures["limited"][0]


@pytest.mark.parametrize("radius", [4.0, 4.3, 5.6])
def test_the_stress_at_a_hole_is_howlands(radius):
    share = radius / 40
    expected = (2 + (1 - share) ** 3) / (1 - share)
    found = peak_of(lambda x, y: np.hypot(x, y) - radius, [80.0, 40.0], 40.0, {"x": [0.0, 20.0]})
    assert found == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("radius", [4.0, 5.3, 8.0])
def test_the_stress_at_a_shoulder_fillet_is_petersons(radius):
    """A bar steps from a width of 48 to one of 32. Roark's polynomial fits Peterson's chart."""
    ratio, step = 8 / radius, 1 / 3
    table = [[1.007, 1.000, -0.031], [-0.114, -0.585, 0.314], [0.241, -0.992, -0.271], [-0.134, 0.577, -0.012]]
    expected = step ** np.arange(4) @ table @ [1, ratio**0.5, ratio]

    def level(x, y):
        gaps = np.array([50 + radius - x, 16 + radius - y])
        return np.linalg.norm(gaps.clip(min=0), axis=0) + gaps.max(axis=0).clip(max=0) - radius

    assert peak_of(level, [110.0, 24.0], 16.0, {"x": [0.0, 80.0]}) == pytest.approx(expected, rel=0.05)


def test_the_points_that_keep_a_shape_out_of_a_void_include_its_corner():
    model = shape_of(BEAM | {"void": {"x": [14.0, 24.0], "y": [10.0, 12.0]}}, [24.0, 12.0], pierced_taper, 1.0)
    points = model.grid.positions(model.geometric_costs.keep_out)
    assert np.linalg.norm(points - [14.0, 10.0], axis=1).min() < 0.02


@pytest.mark.parametrize(("stress", "is_excepted"), [(1.4, False), (0.3, False), (1.4, True)])
def test_only_a_stressed_inner_corner_of_the_design_space_is_undercut(stress, is_excepted):
    whole = box([24.0, 12.0], [24, 12], False)
    x, y = whole.points[whole.cells].mean(axis=1).T
    cells = SerialMesh(whole.shape, *simplices.compact(whole.points, whole.cells[(x < 10) | (y < 8)]))
    corners, ones = cells.points[cells.cells], np.ones(len(cells.cells))
    limit = {"max_stress": 1.5} | ({"except": {"x": [8.0, 12.0]}} if is_excepted else {})
    settings = Topology.model_validate({"kind": "topology"} | BEAM | {"constraints": [limit]})
    stresses = LayoutStress(corners.mean(axis=1), stress * ones)
    layout = Layout(design_space_of_mesh(cells), Density.of_cells(corners, ones, ones), 1.0, stresses)
    model = ShapeModel(settings, layout, 0.5, WORLD)
    model.evaluate(model.start, Context())
    beside, farther = model.solution.level_set(np.array([[9.8, 9.0], [9.0, 7.0]]))
    assert (beside < 0) == (stress > 1 and not is_excepted) and farther > 0


def test_a_hairline_gap_to_a_support_is_closed_and_a_wide_one_stays():
    model = shape_of(BEAM, [24.0, 12.0], pierced_taper, 0.5)
    x, y = model.space.control_points.T
    gaps = np.interp(y, [4.0, 5.0, 8.0, 9.0], [-1.0, 0.1, 0.1, 2.0])
    model.level_set_map.first = (2 * (x - gaps)).clip(-3, 3).reshape(model.grid.shape(3))
    model.evaluate(model.start, Context())
    narrow, wide = model.solution.level_set(np.array([[0.0, 6.5], [0.0, 11.0]]))
    assert narrow > 0 > wide


def test_a_void_counts_towards_the_size_of_a_region():
    limit = {"max_volume_fraction": 0.25, "where": {"x": [0.0, 12.0]}}
    problem = BEAM | STIFFEST | {"constraints": [limit], "void": {"x": [0.0, 12.0], "y": [3.0, 9.0]}}
    model = shape_of(problem, [24.0, 12.0], lambda x, y: x > -1, 0.5)
    model.evaluate(model.start, Context())
    assert model.solution.figures["limited"] == pytest.approx([1.0], abs=0.06)


def test_a_member_that_only_the_supports_load_is_not_dropped():
    problem = BEAM | STUDIES["prescribed motion"] | {"loads": [], "void": {"y": [5.0, 6.0]}}
    model = shape_of(problem, [24.0, 12.0], lambda x, y: np.abs(y - 6) < 4, 0.5)
    assert model.first_volume == pytest.approx(24 * 7, rel=0.06)


def test_a_tight_saddle_is_known_by_its_gaussian_curvature():
    """Around the waist of this hourglass, the radii are 2 cells along its axis and 1.5 across."""
    model = shape_of(BEAM | {"loads": STUDIES["3D"]["loads"]}, [24.0, 12.0, 12.0], pierced_taper, 1.0)
    x, y, z = (model.space.control_points - [12.0, 6.0, 6.0]).T
    hourglass = (np.hypot(x, np.minimum(np.hypot(y, z) - 3.5, 0)) - 2).reshape(model.grid.shape(3))
    for level, expected in ((hourglass, 1 + 0.3 * (1 / 3 - 0.12)), (3 - np.hypot(y, z).reshape(hourglass.shape), 1.0)):
        points, ratios = underrated(model.space, level, np.argwhere(model.space.is_reached))
        at_waist = np.abs(model.grid.positions(points)[:, 0] - 12) < 0.2
        assert np.median(ratios[at_waist]) == pytest.approx(expected, abs=0.03)


def test_a_kept_region_is_joined_to_the_shape_and_stays_so():
    boss = {"center": [19.0, 10.0], "radius": 1.5}
    model = shape_of(BEAM | {"solid": boss}, [24.0, 12.0], lambda x, y: np.abs(y - 5) < 1.6, 0.5)
    assert model.first_pieces == 1
    x, y = model.space.control_points.T
    slit = model.level_set_map.from_grid(-30.0 * (np.abs(y - 7.8) < 0.6) * (x < 22))
    with pytest.raises(SolveError, match="let go"):
        model.evaluate(slit[model.ids], Context())
