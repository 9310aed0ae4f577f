"""A study and its results speak the file's coordinates, in whichever plane a flat mesh lies."""

from dataclasses import replace

import meshio
import numpy as np
import pytest
import pyvista

from lgf_fem.core.errors import InputError
from lgf_fem.geometry.serial_mesh import MeshSource, box, reorder
from lgf_fem.geometry.surface import level_surface, mirrored
from lgf_fem.results import vtk
from lgf_fem.results.series import Series
from lgf_fem.study.run.optimization import started
from lgf_fem.view import plots
from tests.backends.assembled.models import first, model_on, uneven
from tests.support import WORLD

PLATE = uneven([4.0, 1.0], [8, 4])
PLANES = [((0, 2), 0.0), ((1, 2), -3.0), ((0, 1), 5.0)]


class Plane:
    def __init__(self, axes, height):
        self.axes, (self.normal,) = axes, {0, 1, 2} - set(axes)
        self.u, self.v = ("xyz"[axis] for axis in axes)
        self.origin = height * np.eye(3)[self.normal]
        self.grid = replace(PLATE, source=MeshSource(axes=axes, origin=tuple(self.origin)))

    def vector(self, *values):
        return (np.array(values) @ np.eye(3)[list(self.axes)]).tolist()

    def point(self, *values):
        return (self.origin + self.vector(*values)).tolist()

    def topology(self):
        return {
            "kind": "topology",
            "volume_fraction": 0.5,
            "supports": [{"where": {self.u: 0.0}, "components": self.u}],
            "symmetry": [{self.v: 1.0}],
            "loads": [{"where": {self.u: 4.0, self.v: [0.0, 0.5]}, "force": self.vector(1.0, -2.0)}],
            "solid": {"center": self.point(2.0, 0.3), "radius": 0.4},
        }

    def wave(self):
        return {
            "kind": "wave",
            "time": {"end": 2.0},
            "slowness": {"start": 1.0, "true": f"1 + 0.1 * {self.u} * {self.v}^2"},
            "sources": [{"at": self.point(1.0, 0.3), "signal": f"sin(4 * t * {self.v})"}],
            "sensors": {"long": self.point(2.0, 0.7), "short": [1.5, 0.1]},
        }

    def heat(self):
        return {
            "kind": "heat",
            "conductivity": {"start": 1.0, "true": f"1 + {self.v}"},
            "boundaries": [{"where": {self.v: 0.0}, "temperature": self.u}, {"where": {self.u: 4.0}, "flux": self.v}],
        }


@pytest.mark.parallel
@pytest.mark.parametrize("problem", [Plane.topology, Plane.wave, Plane.heat])
@pytest.mark.parametrize(("axes", "height"), PLANES)
def test_any_plane_gives_what_xy_does(problem, axes, height):
    plane = Plane(axes, height)
    built = model_on(plane.grid, problem(plane))
    (objective, gradient), expected = first(built), first(model_on(PLATE, problem(Plane((0, 1), 0.0))))
    assert objective == pytest.approx(expected[0], rel=1e-9) and gradient == pytest.approx(expected[1], rel=1e-7)
    assert f"[{plane.u}, {plane.v}]" in built.mesh.notes[0].text


@pytest.mark.parallel
@pytest.mark.parametrize(("axes", "height"), PLANES)
def test_results_lie_over_the_mesh(shared_path, axes, height):
    """A bar in tension stretches by F L / (E A), which is 32 at half density."""
    plane = Plane(axes, height)
    pull = {
        "loads": [{"where": {plane.u: 4.0}, "force": [1.0, 0.0]}],
        "solid": None,
        "penalty": 3.0,
        "material": {"poisson": 0.0},
    }
    built = model_on(plane.grid, plane.topology() | pull)
    first(built)
    fields = built.fields()
    vtk.write_whole(shared_path / "result.vtu", built.mesh, fields.cells, fields.nodes)
    Series(shared_path, built.mesh, []).add(1, fields.cells, fields.nodes)
    for written in (pyvista.read(shared_path / "result.vtu"), pyvista.read(shared_path / "series.pvd")[0]):
        assert np.all(written.points[:, plane.normal] == height)
        stretch = np.outer(written.points[:, axes[0]], plane.vector(8.0, 0.0))
        assert written["displacement"] == pytest.approx(stretch, abs=1e-4)
    mesh = meshio.read(shared_path / "result.vtu")
    assert np.array_equal(mesh.points[:, axes], PLATE.points)

    ramp = 0.3 + 0.4 * built.mesh.centres[:, 1]
    vtk.write_whole(shared_path / "ramp.vtu", built.mesh, {"density": ramp}, {})
    again = started(model_on(plane.grid, plane.topology() | pull | {"start": str(shared_path / "ramp.vtu")}))
    assert WORLD.max(np.abs(again.start - ramp)) < 0.01

    cells = reorder(PLATE.shape, PLATE.cells)
    solid = level_surface(*mirrored(mesh.points, cells, np.ones(len(cells)), [{plane.v: 1.0}]), 2, 0.25, 0.5)
    assert solid.volume == pytest.approx(2.0) and solid.points.min(axis=0) == pytest.approx(plane.origin)
    chart = plots.flat_field(mesh.points, cells, np.ones(len(cells)), "density", 2).axes[0]
    assert (*chart.get_xlim(), *chart.get_ylim()) == (0, 4, 0, 1)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"loads": [{"where": {"x": 4.0}, "force": [1.0, 1.0, 0.0]}]}, "force: .*at y = 2.*along y must be 0"),
        ({"loads": [{"where": {"x": 4.0}, "force": [1.0]}]}, r"\[x, z\] or \[x, y, z\]"),
        ({"solid": {"y": 0.0}}, "solid: the mesh is 2D, at y = 2"),
        ({"solid": {"center": [2.0, 0.0, 0.5], "radius": 0.4}}, "solid.center: .*outside the mesh"),
        ({"solid": {"z": 7.0}}, "x from 0 to 4, z from 0 to 1"),
        ({"supports": [{"where": {"x": 0.0}, "components": "y"}]}, "has no y"),
        ({"symmetry": [{"y": 2.0}]}, "does not end at y = 2"),
        ({"symmetry": [{"z": 0.5}]}, "does not end at z = 0.5"),
        ({"symmetry": []}, "free to slide along z"),
    ],
)
def test_what_leaves_the_plane_is_refused(changes, words):
    plane = Plane((0, 2), 2.0)
    with pytest.raises(InputError, match=words):
        model_on(plane.grid, plane.topology() | changes)


def test_z_may_be_zero_for_a_mesh_at_another_z():
    raised, level = Plane((0, 1), 5.0), Plane((0, 1), 0.0)
    problem = level.wave() | {"fixed": {"x": 0.0, "z": 0.0}}
    assert first(model_on(raised.grid, problem))[0] == first(model_on(PLATE, problem))[0]


def test_a_rod_along_z():
    rod = replace(box([2.0], [4], False), source=MeshSource(axes=(2,), origin=(3.0, 0.0, 0.0)))
    ends = [{"where": [{"z": 0.0}, {"z": 2.0}], "temperature": "x + 10 * z"}]
    field, sensors = {"start": 1.0, "true": 2.0}, {"a": [3.0, 0.0, 0.7], "b": [1.1]}
    built = model_on(rod, {"kind": "heat", "conductivity": field, "boundaries": ends, "sensors": sensors})
    assert built.misfit.measured[0].ravel() == pytest.approx([10.0, 14.0])
