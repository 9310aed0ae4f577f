"""STL files as CAD programs write them: long triangles, T-junctions and solids that touch."""

import numpy as np
import pytest
from scipy.spatial import Delaunay
from scipy.spatial.transform import Rotation

from lgf_fem.geometry import simplices
from lgf_fem.geometry.cutting import Cutter, edges_of
from lgf_fem.geometry.design_space import conditions
from lgf_fem.geometry.design_space.resolved_region import ResolvedRegion
from lgf_fem.geometry.settings import MeshSettings, Selector
from lgf_fem.io import sources
from lgf_fem.io.cad import filling, union
from lgf_fem.io.cad.stl import stl_design_space
from lgf_fem.runtime import child
from tests.geometry.test_design_space import cube, write_stl


def pieces(design_space):
    return simplices.connected_sets(design_space.cells).max() + 1


def assert_filled(design_space, volume):
    volumes = simplices.volumes(design_space.points[design_space.cells])
    assert volumes.min() > 0 and volumes.sum() == pytest.approx(volume, rel=1e-5) and pieces(design_space) == 1
    skin = design_space.points[simplices.boundary(design_space.cells)]
    assert simplices.sizes(skin).sum() == pytest.approx(simplices.sizes(design_space.surface).sum())


@pytest.mark.parametrize("capped", [False, True])
def test_t_junctions_are_no_gaps(tmp_path, capped):
    (a, b, c), rest = cube()[0], cube()[1:]
    stops = [a + share * (b - a) for share in (0, 0.1, 0.35, 0.5, 0.9, 1)]
    fan = [[stops[k], stops[k + 1], c] for k in range(5)]
    caps = [[a, stops[k + 1], stops[k]] for k in range(1, 5)] * capped
    turned = np.array([*rest, *fan, *caps]) @ Rotation.from_rotvec([0.3, 0.5, 0.7]).as_matrix()
    design_space = stl_design_space(write_stl(tmp_path / "a.stl", turned))
    assert capped or len(design_space.faces) == 6
    assert_filled(filling.attempt(design_space, 5.0, np.inf, True), 1000)


@pytest.mark.parametrize(
    ("other", "volume"), [(cube(4.0, [10, 2, 3]), 1064), ((cube() * [1, -1, 1] + [10, 10, 0])[:, ::-1], 2000)]
)
def test_solids_that_touch_without_common_triangles_are_one(tmp_path, other, volume):
    design_space = stl_design_space(write_stl(tmp_path / "a.stl", np.r_[cube(), other]))
    assert_filled(filling.attempt(design_space, 5.0, np.inf, True), volume)


@pytest.mark.parametrize("seed", range(3))
def test_solids_that_touch_within_rounding_are_one_without_slivers(tmp_path, seed):
    """The pads are flush with the block's sides, and one shares an edge with it. The file has single precision."""
    pads = cube() * [0.4, 0.3, 1] + [10, 2, 0], cube() * [0.4, 0.3, 1] + [0, 10, 0]
    corners = np.concatenate([cube(), *pads]) @ Rotation.random(random_state=seed).as_matrix() + 30
    design_space = filling.attempt(
        union.united(stl_design_space(write_stl(tmp_path / "a.stl", corners))), 5.0, np.inf, True
    )
    assert_filled(design_space, 1240)
    areas = simplices.sizes(design_space.surface)
    assert areas.sum() == pytest.approx(600 + 2 * 164 - 2 * (30 + 40), rel=1e-5) and areas.min() > 1e-3


def test_a_face_that_another_solid_covers_means_its_open_part(tmp_path):
    path = write_stl(tmp_path / "a.stl", np.r_[cube(), cube(4.0, [10, 2, 3])])
    design_space = sources.design_space_of(MeshSettings(file=str(path)))
    piece = ResolvedRegion(design_space, Selector(face_at=[10, 9, 9]), "where", None).piece(1.0)
    assert simplices.sizes(piece.corners).sum() == pytest.approx(100 - 16)
    assert [simplices.enclosed(design_space.points[body.hull]) for body in design_space.bodies] == pytest.approx(
        [1000, 64]
    )


def twisted_tube(counts):
    """Its circles are divided unequally, and its long triangles are skew."""
    profile, rings, corners = [(20, 0), (25, 0), (25, 40), (20, 40)], [], []
    for (radius, height), count in zip(profile, counts, strict=True):
        turn = 2 * np.pi * np.arange(count) / count + 0.03 * height
        rings.append(np.c_[radius * np.cos(turn), radius * np.sin(turn), np.full(count, height)])
    for one, other in zip(rings, rings[1:] + rings[:1], strict=True):
        i, j, m, n = 0, 0, len(one), len(other)
        while i < m or j < n:
            along_one = j == n or (i < m and (i + 1) * n <= (j + 1) * m)
            corners.append([one[i % m], one[(i + 1) % m] if along_one else other[(j + 1) % n], other[j % n]])
            i, j = i + along_one, j + (not along_one)
    return np.array(corners)


def test_long_skew_triangles_are_filled_exactly(tmp_path):
    corners = twisted_tube([51, 50, 50, 53])
    design_space = filling.filled(stl_design_space(write_stl(tmp_path / "a.stl", corners)), 6.0)
    assert_filled(design_space, abs(np.linalg.det(corners).sum()) / 6)


def test_refinement_ends_among_long_triangles():
    turn = 2 * np.pi * np.arange(48) / 48
    ring = np.c_[np.cos(turn), np.sin(turn)]
    bore = [62, 28] + 20 * ring
    points = np.r_[bore, [10, 10] + 3 * ring, [10, 46] + 3 * ring, [[0, 0], [90, 0], [90, 56], [0, 56]]]
    rows = Delaunay(points).simplices
    cutter = Cutter(points, rows[(rows >= 48).any(axis=1)])
    level, rounds = conditions.near(np.stack([bore, np.roll(bore, 1, axis=0)], axis=1), 1.26).level, iter(range(60))
    values = cutter.refine(level, 0.63, lambda rows: (next(rounds), rows)[1])
    edges = edges_of(cutter.rows)
    assert cutter.lengths(edges)[values[edges].prod(axis=1) < 0].max() <= 0.63


@pytest.mark.parametrize(
    ("kind", "count"),
    [(child.KernelStalled, 1), (child.KernelMissing, 1), (child.KernelFailure, len(filling.ATTEMPTS))],
)
def test_only_a_failed_filling_is_tried_again_and_the_last_cause_is_told(tmp_path, monkeypatch, kind, count):
    design_space, calls = stl_design_space(write_stl(tmp_path / "a.stl", cube())), []

    def call(*arguments, **_):
        calls.append(arguments)
        raise kind(f"Cause {len(calls)}.")

    monkeypatch.setattr(child, "call", call)
    with pytest.raises(kind, match=f"Cause {count}"):
        filling.filled(design_space, 5.0)
    assert len(calls) == count
