"""The tolerance of remeshing on surfaces that are curved all over."""

import numpy as np
import pytest

from benchmarks.shapes import drawing
from lgf_fem.geometry import simplices
from lgf_fem.geometry.body_fitted import bends, remeshing
from lgf_fem.geometry.design_space.of_mesh import box_design_space
from lgf_fem.geometry.settings import MeshSettings
from lgf_fem.io import sources


def ring(unit, count=60):
    """A torus with radii of 10 and 2."""
    long, short = np.divmod(np.arange(count**2), count)
    reach = 10 + 2 * np.cos(2 * np.pi * short / count)
    angles = 2 * np.pi * long / count
    points = np.c_[reach * np.cos(angles), reach * np.sin(angles), 2 * np.sin(2 * np.pi * short / count)]
    a, b, c, d = ((long + i) % count * count + (short + j) % count for i, j in ((0, 0), (1, 0), (1, 1), (0, 1)))
    return unit * points, np.r_[np.c_[a, b, c], np.c_[a, c, d]]


@pytest.mark.parametrize("unit", [1e-3, 1.0])
@pytest.mark.parametrize("most", [5_000, 20_000])
def test_the_tolerance_is_that_of_a_rings_curvature(unit, most):
    area, size = 4 * np.pi**2 * 10 * 2, 3.0
    least = 0.5 / 8 / (most / bends.FACETS_PER_SQUARE / area + 1 / size**2)
    points, facets = ring(unit)
    faces, tolerance = bends.loosened(points, facets, np.full(len(facets), 3), size * unit, 1e-3 * unit, most)
    assert faces == [3] and tolerance / unit == pytest.approx(least, rel=0.05)


def test_sharp_edges_cost_nothing_and_no_bend_is_lost_altogether():
    design_space, (points, facets) = box_design_space([3.0, 2.0, 1.0]), ring(1.0)
    assert bends.loosened(design_space.points, design_space.facets, design_space.face_of, 1.0, 1e-6, 1) == ([], 1e-6)
    assert bends.loosened(points, facets, np.full(len(facets), 1), 3.0, 1e-3, 1) == ([1], pytest.approx(0.3))


@pytest.mark.parametrize("radius, faces", [(1.0, [1]), (50.0, [1, 2])])
def test_a_small_bore_is_spared(radius, faces):
    (points, facets), steps = ring(1.0), np.arange(24)
    rim = radius * np.c_[np.cos(steps * np.pi / 12), np.sin(steps * np.pi / 12), 0 * steps]
    a, b = len(points) + steps, len(points) + np.roll(steps, -1)
    points, tube = np.r_[points, rim, rim + np.array([0, 0, 1])], np.r_[np.c_[a, b, b + 24], np.c_[a, b + 24, a + 24]]
    face_of = np.repeat([1, 2], [len(facets), len(tube)])
    found, tolerance = bends.loosened(points, np.r_[facets, tube], face_of, 3.0, 1e-3, 2_000)
    assert found == faces and tolerance > 0.03


@pytest.mark.slow
def test_a_ring_that_is_followed_loosely_keeps_its_shape_and_says_so(tmp_path, monkeypatch):
    with drawing(tmp_path / "ring.stl", facet=0.7) as occ:
        occ.addTorus(0, 0, 0, 6, 2)
    design_space = sources.design_space_of(MeshSettings(file=str(tmp_path / "ring.stl")), fill=True, size=0.7)
    monkeypatch.setattr(remeshing, "MAX_FACETS", 2_000)
    part, _, notes = remeshing.whole_design_space(design_space, [], 2.0, 2.0 / 150)
    assert len(part.facets.rows) < 4_000 and float(notes[0].text.rstrip(".").split()[-1]) > 0.02
    x, y, z = simplices.compact(part.points, part.facets.rows)[0].T
    assert np.hypot(np.hypot(x, y) - 6, z) == pytest.approx(2, abs=0.06)
