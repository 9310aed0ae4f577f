"""Cells are judged by their geometry, and converted without loss."""

from collections import Counter
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lgf_fem.core.errors import InputError
from lgf_fem.core.notes import Severity
from lgf_fem.geometry.serial_mesh import Group
from lgf_fem.io.meshes.parsed_mesh import CellBlock
from lgf_fem.io.meshes.tidy import tidy
from tests.io.meshes.samples import SHAPES, bar, content, group, mixed, size, volume, warning_text

SEEDS = st.integers(0, 2**32)
FAR = np.array([500_000.0, 5_400_000.0, 300.0])
# For each shape, a mirrored and a turned way to list the same cell.
RELISTINGS = {
    "triangle": ([1, 0, 2], [1, 2, 0]),
    "quadrilateral": ([3, 2, 1, 0], [1, 2, 3, 0]),
    "tetrahedron": ([1, 0, 2, 3], [0, 2, 3, 1]),
    "hexahedron": ([4, 5, 6, 7, 0, 1, 2, 3], [3, 2, 6, 7, 0, 1, 5, 4]),
}


def shuffled(random, shape, points, cells):
    for relisting in RELISTINGS[shape]:
        cells = np.where(random.random((len(cells), 1)) < 0.5, cells[:, relisting], cells)
    new = random.permutation(len(points))
    return content(points[np.argsort(new)], (shape, new[random.permutation(cells)]))


@given(SEEDS, st.sampled_from(list(SHAPES)), st.booleans())
def test_numbering_orientation_and_place_do_not_matter(seed, shape, far):
    points, cells = bar(shape)
    grid = tidy(shuffled(np.random.default_rng(seed), shape, points + far * FAR[: points.shape[1]], cells))
    assert (grid.shape, len(grid.cells), grid.source.notes) == (shape, len(cells), [])
    assert volume(grid) == pytest.approx(2)


@given(SEEDS, st.sampled_from(list(SHAPES)), st.booleans())
def test_a_node_pushed_through_its_neighbours_is_refused_in_any_listing(seed, shape, far):
    points, cells = bar(shape)
    points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin(), 0] += 0.8
    with pytest.raises(InputError, match=r"inverted|twisted"):
        tidy(shuffled(np.random.default_rng(seed), shape, points + far * FAR[: points.shape[1]], cells))


@given(SEEDS, st.sampled_from([2, 3]), st.sampled_from([0.0, 0.25]))
def test_conversion_keeps_volume_conformity_and_groups(seed, dimension, wobble):
    points, blocks = mixed(np.random.default_rng(seed), dimension, wobble)
    found = content(points, *blocks)
    for _, cells in blocks:
        found.groups.append(Group("all", 1, dimension, cells))
        found.groups.append(Group("left", 2, dimension, cells[points[cells, 0].max(axis=1) < 1.2]))
    ends = np.flatnonzero(points[:, 0] == 2)
    ends = ends[np.lexsort(points[ends].T)].reshape([4] * (dimension - 1))
    facets = [ends[:-1], ends[1:]] if dimension == 2 else [ends[:-1, :-1], ends[:-1, 1:], ends[1:, 1:], ends[1:, :-1]]
    found.groups.append(Group("end", 3, dimension - 1, np.stack([corner.ravel() for corner in facets], axis=1)))
    grid = tidy(found)

    assert volume(grid) == pytest.approx(2)
    assert group(grid, "all", dimension)[0] == pytest.approx(2)
    assert wobble or group(grid, "left", dimension) == pytest.approx((1, 0, 1))
    assert group(grid, "end", dimension - 1) == pytest.approx((1, 2, 2))
    # A cut that a neighbour does not share would add to the surface.
    uses = Counter(facet for cell in np.sort(grid.cells).tolist() for facet in combinations(cell, dimension))
    surface = [facet for facet, count in uses.items() if count == 1]
    assert size(grid, np.array(surface), dimension - 1) == pytest.approx({2: 6, 3: 10}[dimension])
    assert {tuple(row) for row in np.sort(grid.groups[-1].corners).tolist()} <= set(surface)
    assert not any(note.is_warning for note in grid.source.notes)


def test_warped_bricks_are_cut_round_a_new_node_where_they_must():
    points, cells = bar("hexahedron", (2, 1, 1))
    added = 0
    for seed in range(120):
        warped = points[cells[0]] + np.random.default_rng(seed).uniform(-0.31, 0.31, (8, 3))
        try:
            tidy(content(warped, ("hexahedron", [range(8)])))
        except InputError:
            continue
        found = content(np.r_[warped, 5 + np.eye(4, 3)], ("hexahedron", [range(8)]), ("tetrahedron", [range(8, 12)]))
        found.add_nodes("all", None, np.arange(12))
        grid = tidy(found)
        assert len(grid.groups[0].corners) == len(grid.points)
        added += len(grid.points) - 12
    assert 0 < added < 20


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("height", [0.0, 5.0, 5.4e6])
def test_a_flat_mesh_in_any_plane(axis, height):
    points, cells = bar("quadrilateral")
    in_space = np.insert(points, axis, np.nextafter(height, np.where(points[:, 0] > 1, np.inf, height)), axis=1)
    grid = tidy(content(in_space, ("quadrilateral", cells)))
    assert np.array_equal(grid.points, points)
    assert grid.source.axes == tuple(np.delete(range(3), axis))
    assert grid.source.origin == pytest.approx(height * np.eye(3)[axis])


def test_a_line_along_y():
    grid = tidy(content([[1, 0, 2], [1, 1, 2], [1, 3, 2]], ("interval", [[1, 0], [1, 2]])))
    assert (grid.source.axes, grid.source.origin, grid.points.ravel().tolist()) == ((1,), (1, 0, 2), [0, 1, 3])


@pytest.mark.parametrize("offset", [0 * FAR, FAR])
@pytest.mark.parametrize(("power", "words"), [(1, "flat, but tilted"), (2, "do not lie in one plane")])
def test_a_tilted_or_curved_surface_is_refused_for_that(offset, power, words):
    points, cells = bar("triangle")
    with pytest.raises(InputError, match=words):
        tidy(content(np.c_[points, 0.01 * points[:, 0] ** power] + offset, ("triangle", cells)))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("shift", "words"), [((2, 0), "nodes coincide"), ((2, 0.1), "touch or overlap"), ((1.3, 0.1), "touch or overlap")]
)
def test_seams_are_reported_and_gaps_are_not(shape, shift, words):
    points, cells = bar(shape)
    step = np.array([*shift, 0])[: points.shape[1]]

    def pair(step):
        return tidy(
            content(np.r_[points, points + step] + FAR[: len(step)], (shape, np.r_[cells, cells + len(points)]))
        )

    assert words in warning_text(pair(step))
    assert not warning_text(pair(2.01 * np.eye(len(step))[0]))


def test_a_body_that_winds_over_itself_is_refused():
    angles = np.arange(17) * 0.5
    ring = np.c_[np.cos(angles), np.sin(angles)]
    with pytest.raises(InputError, match="overlaps another of the same body"):
        tidy(content(np.r_[ring, 2 * ring], ("quadrilateral", np.arange(16)[:, None] + [0, 1, 18, 17])))


def test_elements_off_the_cells_are_reported_and_a_skin_is_not():
    points, cells = bar("hexahedron")
    assert not warning_text(tidy(content(points, ("hexahedron", cells), ("quadrilateral", cells[:, :4]))))
    found = content(np.r_[points, [[3, 0, 0]]], ("hexahedron", cells), ("interval", [[0, 1], [0, 4], [4, len(points)]]))
    found.groups.append(Group("struts", None, 1, found.blocks[1].nodes))
    assert "2 line elements are not edges" in warning_text(grid := tidy(found))
    assert "'struts'" in warning_text(grid)


def test_second_order_is_reported_for_elasticity_only():
    points, cells = bar("triangle")
    found = content(points)
    found.blocks.append(CellBlock("triangle", np.c_[cells, cells]))
    source = tidy(found).source
    notes = source.first_order_notes + source.first_order_elastic_notes
    assert [note.severity for note in notes] == [Severity.INFO, Severity.WARNING]
    assert "too stiff in bending" in source.first_order_elastic_notes[0].text
