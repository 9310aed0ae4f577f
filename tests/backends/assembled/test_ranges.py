"""Loads are integrated over exactly the range that was given, wherever that ends between the nodes."""

from dataclasses import replace

import numpy as np
import pytest
from pydantic import TypeAdapter

from lgf_fem.backends.assembled.engine import MeshEngine
from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.assembled.regions import Regions
from lgf_fem.backends.settings import SolverSettings
from lgf_fem.backends.voxel.engine import VoxelEngine
from lgf_fem.backends.voxel.mesh import VoxelMesh
from lgf_fem.core.errors import InputError
from lgf_fem.geometry.design_space.of_mesh import design_space_of_mesh
from lgf_fem.geometry.design_space.voxelising import fill, lattice_around
from lgf_fem.geometry.lattice import Lattice
from lgf_fem.geometry.quadratic import elevate
from lgf_fem.geometry.serial_mesh import Group, box
from lgf_fem.geometry.settings import Where
from lgf_fem.physics.load_cases import LoadCases
from lgf_fem.problems.heat.conditions import Conditions
from lgf_fem.problems.heat.settings import Boundary, HeatSource
from lgf_fem.problems.topology.settings import Topology
from tests.backends.assembled.models import model_on, part_of, uneven
from tests.support import WORLD, evaluate

pytestmark = pytest.mark.parallel
where = TypeAdapter(Where).validate_python
SIZE, COUNTS = [6.0, 4.0, 3.0], [4, 3, 3]


def on_mesh(grid, order=1):
    whole = elevate(grid) if order == 2 else grid
    return MeshEngine(
        DistributedMesh(whole if WORLD.rank == 0 else None, WORLD, lambda: design_space_of_mesh(grid)), SolverSettings()
    )


def on_voxels(grid=None, size=None):
    if grid is None:
        lattice = Lattice((0.0, 0.0, 0.0), tuple(np.divide(SIZE, COUNTS).tolist()), tuple(COUNTS))
        return VoxelEngine(VoxelMesh(lattice, WORLD), SolverSettings())
    design_space = design_space_of_mesh(grid)
    shares = fill(design_space.surface, lattice := lattice_around(design_space, size))
    return VoxelEngine(VoxelMesh(lattice, WORLD, lambda cells: shares[cells], design_space), SolverSettings())


ENGINES = {
    "voxels": on_voxels,
    "voxels of a file": lambda: on_voxels(box(SIZE, [2, 2, 2], True), 1.4),
    "distorted bricks": lambda: on_mesh(uneven(SIZE, COUNTS)),
    "tetrahedra": lambda: on_mesh(uneven(SIZE, COUNTS, True)),
    "second-order bricks": lambda: on_mesh(box(SIZE, COUNTS, False), 2),
    "second-order tetrahedra": lambda: on_mesh(uneven(SIZE, COUNTS, True), 2),
}


@pytest.fixture(scope="module", params=ENGINES)
def engine(request):
    return ENGINES[request.param]()


def totals(engine, load, **more):
    """The force and its moment about the origin, on a part that is all material."""
    settings = {"kind": "topology", "volume_fraction": 0.5, "loads": [load]} | more
    mesh = engine.mesh
    loads = LoadCases(
        Topology.model_validate(settings), engine, np.zeros((mesh.owned, mesh.dimension), dtype=bool), 1.0
    )
    return loads.totals(loads.on_solid(loads.cases[0]).reshape(-1, mesh.dimension))


def tolerance(engine, is_curved=False):
    """Planes cut straight cells exactly."""
    is_distorted = engine.mesh.shape == "hexahedron" and engine.mesh.order == 1 and engine.mesh.lattice is None
    return 3e-3 if is_distorted else 1e-3 if is_curved or engine.mesh.is_shaped else 1e-5


def assert_acts(found, force, through, tolerance=1e-6):
    size = np.linalg.norm(force)
    assert found[0] == pytest.approx(force, abs=tolerance * size)
    assert found[1] == pytest.approx(np.cross(through, force), abs=6 * tolerance * size)


@pytest.mark.parametrize(
    ("place", "area", "centre"),
    [
        ({"x": [0.7, 4.1], "y": [0.5, 3.0]}, 8.5, [2.4, 1.75]),
        # Within one facet, and around one node.
        ({"x": [1.6, 1.9], "y": [0.1, 0.3]}, 0.06, [1.75, 0.2]),
        ({"x": [2.9, 3.4], "y": [1.2, 1.4]}, 0.1, [3.15, 1.3]),
        ({"center": [2.2, 1.9, 3.0], "radius": 1.3}, np.pi * 1.3**2, [2.2, 1.9]),
        ({"center": [1.9, 0.5, 3.0], "radius": 0.1}, np.pi * 0.1**2, [1.9, 0.5]),
        ({"axis": [[2.2, 1.9, 2.0], [2.2, 1.9, 4.0]], "radius": 1.3}, np.pi * 1.3**2, [2.2, 1.9]),
    ],
)
def test_a_patch_of_the_surface(engine, place, area, centre):
    place, through, allowed = place | {"z": 3.0}, [*centre, 3.0], 1e-3 if "radius" in place else 1e-6
    assert_acts(totals(engine, {"where": place, "pressure": 2.0}), [0, 0, -2 * area], through, allowed)
    assert_acts(totals(engine, {"where": place, "traction": [1.0, 0.0, 0.0]}), [area, 0, 0], through, allowed)
    assert_acts(totals(engine, {"where": place, "force": [1.0, 2.0, 3.0]}), [1, 2, 3], through, allowed)


def test_what_two_places_hold_counts_once(engine):
    places = [{"z": 0.0, "x": [0.5, 2.2], "y": [1.0, 2.0]}, {"z": 0.0, "x": [1.9, 2.5], "y": [1.0, 2.0]}]
    assert_acts(totals(engine, {"where": places, "pressure": 1.0}), [0, 0, 2.0], [1.5, 1.5, 0])


@pytest.mark.parametrize(
    ("place", "through"),
    [
        ({"x": 6.0, "y": 0.0, "z": [0.2, 1.3]}, [6.0, 0.0, 0.75]),
        ({"x": 6.0, "y": 1.7, "z": [0.2, 1.3]}, [6.0, 1.7, 0.75]),
        ({"x": 2.3, "y": 1.7, "z": 3.0}, [2.3, 1.7, 3.0]),
        ({"x": 2.3, "y": 1.7, "z": 0.4}, [2.3, 1.7, 0.4]),
        ({"x": 2.3, "y": 1.7}, [2.3, 1.7, 1.5]),
        ({"x": 3.0, "y": [0.3, 1.1]}, [3.0, 0.7, 1.5]),
        ({"x": [0.3, 2.1], "y": [0.3, 1.1], "z": [1.1, 1.4]}, [1.2, 0.7, 1.25]),
        ([{"x": 6.0, "y": 0.0, "z": 0.0}, {"x": 6.0, "y": 0.5, "z": 0.2}], [6.0, 0.25, 0.1]),
    ],
)
def test_totals_on_lines_points_sections_and_volumes(engine, place, through):
    assert_acts(totals(engine, {"where": place, "force": [1.0, 2.0, 3.0]}), [1, 2, 3], through, tolerance(engine))
    carried = {"masses": [{"where": place, "mass": 2.0}], "material": {"density": 0.0}}
    assert_acts(totals(engine, {"acceleration": [1.0, 2.0, 3.0]}, **carried), [2, 4, 6], through, tolerance(engine))
    assert WORLD.min(engine.shares(where(place), "where", lumped=True)) >= 0


@pytest.mark.parametrize(
    ("place", "volume", "centre"),
    [
        ({"x": [0.7, 4.1], "z": [0.4, 9.0]}, 3.4 * 4 * 2.6, [2.4, 2.0, 1.7]),
        ({"x": [1.6, 1.9], "y": [0.1, 0.3], "z": [1.1, 1.2]}, 0.006, [1.75, 0.2, 1.15]),
        ({"center": [2.2, 1.9, 3.0], "radius": 1.3}, 2 / 3 * np.pi * 1.3**3, [2.2, 1.9, 3 - 3 / 8 * 1.3]),
    ],
)
def test_a_body_force(engine, place, volume, centre):
    if "radius" in place and engine.mesh.shape == "hexahedron" and engine.mesh.lattice is None:
        pytest.skip("Voxels and tetrahedra show the same in less time.")
    assert_acts(
        totals(engine, {"where": place, "body_force": [1.0, 2.0, 0.0]}),
        [volume, 2 * volume, 0],
        centre,
        tolerance(engine, "radius" in place),
    )


def test_the_two_integrals_of_a_volume_are_transposes(engine):
    volume, mesh = engine.volume(where({"x": [0.7, 4.1], "z": [0.4, 9.0]}), "where"), engine.mesh
    on_cells, on_nodes = np.sin(mesh.cell_ids), np.cos(mesh.node_ids[: mesh.owned])
    assert WORLD.dot(volume.spread(on_cells), on_nodes) == pytest.approx(
        WORLD.dot(volume.integrate(on_nodes), on_cells)
    )


def test_a_moment_within_one_facet(engine):
    place = {"x": [1.6, 1.9], "y": [0.1, 0.3], "z": 3.0}
    force, moment = totals(engine, {"where": place, "force": [0.0, 0.0, 1.0], "moment": [1.0, 2.0, 3.0]})
    assert force == pytest.approx([0, 0, 1], abs=1e-8) and moment == pytest.approx([1.2, 0.25, 3.0])


def test_a_range_beside_the_part_is_refused(engine):
    with pytest.raises(InputError, match="selects no"):
        totals(engine, {"where": {"x": [6.1, 7.0]}, "force": [1.0, 0.0, 0.0]})


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("simplices", [False, True])
def test_a_sheet(order, simplices):
    sheet = on_mesh(uneven([60.0, 20.0], [15, 5], simplices), order)
    assert_acts(totals(sheet, {"where": {"y": 20.0, "x": [52.5, 57.5]}, "pressure": 10.0}), [0, -50, 0], [55, 20, 0])
    assert_acts(totals(sheet, {"where": {"x": 31.0, "y": 7.0}, "force": [1.0, 2.0]}), [1, 2, 0], [31, 7, 0])
    disc = {"where": {"center": [31.0, 9.0], "radius": 5.0}, "body_force": [0.0, 1.0]}
    assert_acts(totals(sheet, disc), [0, 25 * np.pi, 0], [31, 9, 0], 1e-4)


def test_a_load_may_end_where_a_void_begins():
    """The bar is 1.3 high. Its second row of cells is mostly in the void, and takes some of the load."""
    load = {"where": {"x": 4.0, "y": [0.0, 1.3]}, "force": [1.0, 0.0]}
    problem = {"kind": "topology", "volume_fraction": 0.2, "supports": [{"where": {"x": 0.0}}], "loads": [load]}
    built = model_on(box([4.0, 3.0], [4, 3], False), problem | {"void": {"y": [1.3, 3.0]}})
    assert WORLD.sum(built.density_map.void) == 7 and evaluate(built, built.start).objective < 1e4
    built = model_on(box([4.0, 3.0], [4, 3], False), problem | {"void": {"y": [1.0, 3.0]}})
    with pytest.raises(InputError, match="acts on a void region"):
        evaluate(built, built.start)


def test_a_group_is_cut_by_coordinates():
    grid = box(SIZE, COUNTS, False)
    top = Group("top", 1, 2, grid.cells[grid.points[grid.cells[:, -1], 2] == 3][:, 4:])
    engine = on_mesh(replace(grid, groups=[top]))
    assert_acts(totals(engine, {"where": {"group": "top", "x": [0.7, 1.2]}, "pressure": 1.0}), [0, 0, -2], [0.95, 2, 3])
    assert_acts(totals(engine, {"where": {"group": "top", "x": 0.7}, "force": [1.0, 0, 1.0]}), [1, 0, 1], [0.7, 2, 3])


def test_a_cylinder_of_a_bore_s_radius_holds_only_the_bore():
    grid = box([1.0, 1.0, 1.0], [2, 4, 1], False)
    radius, angle, height = (grid.points * [3, np.pi / 2, 1] + [2, 0, 0]).T
    ring = on_mesh(replace(grid, points=np.c_[radius * np.cos(angle), radius * np.sin(angle), height]))
    areas = ring.areas(where({"axis": [[0.0, 0.0, -1.0], [0.0, 0.0, 2.0]], "radius": 2.0}), "where")
    assert WORLD.sum(areas) == pytest.approx(4 * 4 * np.sin(np.pi / 16))


def test_a_range_ends_in_partly_filled_voxels():
    """A wedge of the height 1 + x / 3."""
    grid = box(SIZE, [1, 1, 1], True)
    wedge = replace(grid, points=grid.points * np.c_[np.ones((8, 2)), (1 + grid.points[:, 0] / 3) / 3])
    found = totals(on_voxels(wedge, 0.7), {"where": {"z": [1.9, 3.0]}, "body_force": [1.0, 0.0, 0.0]})
    assert found[0][0] == pytest.approx(4 * 1.1 * 3.3 / 2, rel=2e-3)


@pytest.mark.parametrize("order", [1, 2])
def test_the_heat_of_an_inversion(order):
    grid = uneven([6.0, 2.0], [6, 3])
    mesh = part_of(elevate(grid) if order == 2 else grid)
    x, edge = mesh.points[: mesh.owned, 0], {"y": 2.0, "x": [1.3, 2.1]}

    def built(boundaries=(), sources=()):
        tables = (
            [Boundary.model_validate(one) for one in boundaries],
            [HeatSource.model_validate(one) for one in sources],
        )
        return Conditions(*tables, Regions(mesh), np.zeros(1))

    def sums(nodal):
        return WORLD.sum(nodal), WORLD.dot(nodal, x) / WORLD.sum(nodal)

    assert sums(built([{"where": edge, "flux": 5.0}]).load(0)) == pytest.approx((4.0, 1.7))
    assert WORLD.sum(built([{"where": edge, "flux": "x"}]).load(0)) == pytest.approx(0.8 * 1.7)
    film = built([{"where": edge, "convection": 5.0, "ambient": 2.0}])
    assert sums(film.exchange(0)) == pytest.approx((4.0, 1.7)) and WORLD.min(film.exchange(0)) >= 0
    assert sums(film.load(0)) == pytest.approx((8.0, 1.7))
    heated = built(sources=[{"where": {"x": [1.3, 2.1], "y": [0.2, 0.7]}, "value": 10.0}])
    assert sums(heated.load(0)) == pytest.approx((4.0, 1.7), rel=1e-3)


def test_a_formula_need_not_hold_beyond_its_range():
    mesh, flux = part_of(box([6.0, 2.0], [30, 3], False)), "sqrt(0.95^2 - (x - 3)^2)"
    boundary = Boundary.model_validate({"where": {"y": 2.0, "x": [2.05, 3.95]}, "flux": flux})
    load = Conditions([boundary], [], Regions(mesh), np.zeros(1)).load(0)
    assert WORLD.sum(load) == pytest.approx(np.pi / 2 * 0.95**2, rel=0.02)


def test_a_rod():
    mesh = part_of(box([6.0], [6], False))
    source = HeatSource.model_validate({"where": {"x": [1.3, 2.1]}, "value": 5.0})
    load = Conditions(
        [Boundary.model_validate({"where": {"x": 6.0}, "flux": 1.0})], [source], Regions(mesh), np.zeros(1)
    )
    assert WORLD.dot(load.load(0), mesh.points[: mesh.owned, 0]) == pytest.approx(4 * 1.7 + 6)
