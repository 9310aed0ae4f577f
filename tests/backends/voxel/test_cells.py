"""Absent and partly filled cells."""

from dataclasses import replace

import meshio
import numpy as np
import pytest

from lgf_fem.backends.voxel.mesh import VoxelMesh
from lgf_fem.core.errors import InputError
from lgf_fem.geometry.lattice import Lattice
from lgf_fem.geometry.serial_mesh import box, reorder
from lgf_fem.problems.density.inspection import _count_on_lattice
from lgf_fem.problems.topology.model import TopologyModel
from lgf_fem.results.voxels import VoxelFields
from lgf_fem.results.vtk import write_whole
from tests.backends.voxel.pairs import assert_alike, assert_same_responses, whole
from tests.support import WORLD, evaluate, model, study

LATTICE = Lattice.of_box([2.0, 1.0, 1.0], [60, 7, 9])
Z, Y, X = np.indices(LATTICE.counts[::-1])
# A bracket with a notch, and a window that takes whole stretches of rows out.
SHAPE = ~((X > 45) & (Z > 3)) & ~((X > 5) & (X < 41) & (Y > 0) & (Y < 6) & (Z > 1) & (Z < 7))
CHANGES = {
    "problem__filter_radius": 0.2,
    "problem__loads": [{"where": {"x": [0.5, 2.0], "z": [0.3, 1.0]}, "pressure": 1.0}, {"body_force": [0.0, 1.0, 0.0]}],
    "solver__tolerance": 1e-10,
}


def on_voxels(fill, **changes):
    settings = study("block", **CHANGES | changes)
    return TopologyModel(settings.problem, VoxelMesh(LATTICE, WORLD, lambda cells: fill[cells]), settings.solver)


@pytest.mark.three_ranks
@pytest.mark.parametrize("kind", ["cone", "helmholtz"])
def test_absent_cells_are_a_mesh_without_them(shared_path, kind):
    grid = box([2.0, 1.0, 1.0], list(LATTICE.counts), False)
    cells = {"hexahedron": reorder("hexahedron", grid.cells[SHAPE.ravel()])}
    WORLD.on_root(lambda: meshio.write_points_cells(shared_path / "a.vtu", grid.points, cells))
    other = model("block", mesh={"file": str(shared_path / "a.vtu"), "order": 1}, problem__filter=kind, **CHANGES)
    voxels = on_voxels(1.0 * SHAPE, problem__filter=kind)
    assert_same_responses(voxels, other)
    assert voxels.selected == other.selected
    for name, built in (("ours", voxels), ("theirs", other)):
        write_whole(shared_path / f"{name}.vtu", built.mesh, (fields := built.fields()).cells, fields.nodes)
    ours, theirs = (meshio.read(shared_path / f"{name}.vtu") for name in ("ours", "theirs"))
    assert np.array_equal(ours.cells[0].data, theirs.cells[0].data) and np.allclose(ours.points, theirs.points)
    assert_alike(ours.point_data["displacement"], theirs.point_data["displacement"])
    stress = VoxelFields(shared_path / "ours.vtu", LATTICE).field("von_mises")
    assert_alike(stress[SHAPE], theirs.cell_data["von_mises"][0])
    assert not stress[~SHAPE].any()


@pytest.mark.parallel
def test_a_partly_filled_cell_has_that_share_of_the_stiffness_and_the_volume():
    fill = np.random.default_rng(0).uniform(0.05, 1, SHAPE.shape)
    changes = {"problem__filter_radius": 0.0, "problem__loads": CHANGES["problem__loads"][:1]}
    partly, full = on_voxels(fill, **changes), on_voxels(np.ones(SHAPE.shape), **changes)
    found, expected = evaluate(partly, np.ones(len(partly.ids))), evaluate(full, np.cbrt(fill.ravel()[full.ids]))
    assert found.objective == pytest.approx(expected.objective, rel=1e-6)
    assert_alike(whole(found.gradient, partly.ids), whole(expected.gradient, full.ids) * np.cbrt(fill.ravel()))
    assert whole(partly.volumes, partly.ids) == pytest.approx(fill.ravel() / fill.sum())


def test_the_kernels_do_not_visit_absent_cells():
    def visited(fill):
        runs = on_voxels(fill, problem__loads=[{"body_force": [0.0, 1.0, 0.0]}]).equilibrium.stiffness.finest._runs
        return np.sum(runs[:, 2] - runs[:, 1])

    # Four rows of nodes by four are left of eight by ten.
    assert visited(1.0 * ((Y < 3) & (Z < 3))) == visited(np.ones(SHAPE.shape)) * 16 / 80


@pytest.mark.three_ranks
@pytest.mark.parametrize("cell", [(8, 6, 59), (4, 3, 20)])
def test_a_loose_cell_is_refused(cell):
    fill = 1.0 * SHAPE
    fill[cell] = 1
    with pytest.raises(InputError, match="shares no face with the rest"):
        on_voxels(fill)
    fill[cell] = 1e-9
    assert on_voxels(fill).mesh.cell_count == SHAPE.sum()


@pytest.mark.three_ranks
@pytest.mark.parametrize("mirrors", [[], [(0, 0.0), (2, 1.0)], [(1, 1.0), (2, 0.0)]])
@pytest.mark.parametrize("share", [0.08, 0.75])
def test_pieces_and_voids_are_counted_as_on_the_whole_grid(mirrors, share):
    built = model("block", mesh__cells=[13, 9, 11])
    solid = np.random.default_rng(0).random(built.mesh.cell_count)[built.ids] < share
    found = built.engine.pieces_and_voids(solid, mirrors)
    assert found == _count_on_lattice(replace(built.density_map.site, mirrors=mirrors), solid) and max(found) > 5
