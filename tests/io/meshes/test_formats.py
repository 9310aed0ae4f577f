"""MED, Exodus, Medit and universal files: their groups, and the ways in which their writers differ."""

import meshio
import numpy as np
import pytest

from lgf_fem.core.errors import InputError
from lgf_fem.io.meshes import read_mesh_file
from tests.io.meshes.samples import bar, group, volume, warning_text, write_exodus

pytestmark = pytest.mark.usefixtures("in_process")

CUBE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]], float)


def test_med_families_and_fields_from_meshio(tmp_path):
    points, cells = bar("triangle")
    right = (points[cells, 0].mean(axis=1) > 1).astype(int)
    on_cells = {"cell_tags": [right], "part": [right + 5], "density": [right + 0.0]}
    mesh = meshio.Mesh(points, {"triangle": cells}, {"point_tags": (points[:, 0] == 0).astype(int)}, on_cells)
    mesh.point_tags, mesh.cell_tags = {1: ["root"]}, {0: ["left"], 1: ["right"]}
    mesh.write(tmp_path / "a.med")
    grid = read_mesh_file(tmp_path / "a.med")
    assert group(grid, "root", None) == (3, 0, 0)
    assert group(grid, "left", 2) == pytest.approx((1, 0, 1))
    assert group(grid, "right", 2) == group(grid, 1, 2) == group(grid, "part:6", 2) == pytest.approx((1, 1, 2))
    assert not any(one.name.startswith("density") for one in grid.groups)


@pytest.mark.parametrize(
    ("kind", "corners", "sides"),
    [
        ("HEX8", [0, 1, 2, 3, 4, 5, 6, 7], "1265 2376 3487 1584 1432 5678"),
        ("TETRA4", [0, 1, 3, 4], "124 234 143 132"),
        ("WEDGE6", [0, 1, 3, 4, 5, 7], "1254 2365 1463 132 456"),
        ("PYRAMID5", [0, 1, 2, 3, 4], "125 235 345 154 1432"),
        ("SHELL4", [0, 1, 2, 3], "1234 1432 12 23 34 41"),
        ("QUAD4", [0, 1, 2, 3], "12 23 34 41"),
        ("TRI3", [0, 1, 3], "123 132 12 23 31"),
    ],
)
def test_exodus_sides_are_numbered_as_the_format_states(tmp_path, kind, corners, sides):
    sets = [(nodes, [0], [number]) for number, nodes in enumerate(sides.split(), 1)]
    write_exodus(tmp_path / "a.e", CUBE[corners], [("", kind, np.arange(len(corners))[None])], sets)
    grid = read_mesh_file(tmp_path / "a.e")
    for nodes in sides.split():
        found = {node + 1 for one in grid.groups if one.name == nodes for node in one.corners.ravel()}
        assert found == set(map(int, nodes))


@pytest.mark.parametrize("first_edge", [1, 3])
@pytest.mark.parametrize("turn", range(3))
def test_exodus_triangles_in_space_with_and_without_a_shell_s_sides(tmp_path, first_edge, turn):
    points, cells = bar("triangle")
    cells = np.roll(cells, turn, axis=1)
    at_end = points[cells, 0] == 2
    elements, edges = np.nonzero(at_end & np.roll(at_end, -1, axis=1))
    in_space = np.pad(points, [(0, 0), (0, 1)])
    write_exodus(tmp_path / "a.e", in_space, [("", "TRI3", cells)], [("end", elements, edges + first_edge)])
    assert group(read_mesh_file(tmp_path / "a.e"), "end", 1) == pytest.approx((1, 2, 2))


@pytest.mark.parametrize("hdf", [False, True])
def test_exodus_element_sets_and_the_bars_of_meshio(tmp_path, hdf):
    points, cells = bar("quadrilateral")
    blocks = [("", "BAR2", cells[:1, :2]), ("", "QUAD4", cells)]
    for title, warned in (("cubit", True), ("Created by meshio v5.3.5", False)):
        write_exodus(tmp_path / "a.e", points, blocks, hdf=hdf, title=title, elem_els1=np.array([5, 9]))
        grid = read_mesh_file(tmp_path / "a.e")
        assert ("BAR2" in warning_text(grid)) == warned
        assert group(grid, "elemset:1", 2) == pytest.approx((0.5, 1.5, 2))


def test_a_wrong_count_in_medit_is_no_higher_order(tmp_path):
    vertices = "MeshVersionFormatted 2\nDimension 2\nVertices 4\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n"
    (tmp_path / "a.mesh").write_text(vertices + "Triangles 1\n1 2 3 1\n1 3 4 1\nEnd\n")
    with pytest.raises(InputError, match="not as many"):
        read_mesh_file(tmp_path / "a.mesh")


BRICK = [[1, 115, 1, 1, 7, 8], range(1, 9)]


def universal(folder, points=CUBE, elements=BRICK, more=(), system=lambda node: 1):
    """A dataset is a number and its lines; a line is a text, or numbers."""
    nodes = [line for node, point in enumerate(points, 1) for line in ([node, system(node), 1, 11], point)]
    text = ""
    for number, lines in [(2411, nodes), (2412, elements), *more]:
        body = [line if isinstance(line, str) else "".join(f"{value:10}" for value in line) for line in lines]
        text += "\n".join(["    -1", f"{number:6}", *body, "    -1\n"])
    (folder / "a.unv").write_text(text)
    return read_mesh_file(folder / "a.unv")


def test_universal_groups_of_nodes_and_elements_old_and_new(tmp_path):
    new = [[1, *[0] * 6, 3], "both", [8, 1, 0, 0, 7, 2, 0, 0], [7, 3, 0, 0]]
    old = [[2, *[0] * 6, 5], "old", [7, 1, 7, 2, 7, 3, 7, 4], [7, 5]]
    grid = universal(tmp_path, more=[(2467, new), (2429, old)])
    assert group(grid, "both", 3) == pytest.approx((1, 0, 1))
    assert (group(grid, "both", None), group(grid, "old", None)) == ((2, 1, 1), (5, 0, 1))


@pytest.mark.parametrize(("kind", "shift", "warned"), [(0, 0.0, False), (0, 5.0, True), (1, 0.0, True)])
def test_universal_systems_are_reported_only_if_local(tmp_path, kind, shift, warned):
    systems = [(2420, [[1], "part", [2, kind, 8], "other", *np.eye(3), [shift, 0, 0]])]
    for system in (lambda node: 2, lambda node: 1 + node % 2):
        assert bool(warning_text(universal(tmp_path, more=systems, system=system))) == warned


def test_universal_pipes_and_salome_s_curved_pyramids(tmp_path):
    ends = [[0, 0], [0, 1], [1, 1], [1, 2], [2, 2], [2, 3], [3, 3], [3, 0], [0, 4], [1, 4], [2, 4], [3, 4], [4, 4]]
    elements = [[1, 114, 1, 1, 7, 13], range(1, 9), range(9, 14), [2, 31, 1, 1, 7, 2], [0, 1, 1], [1, 3]]
    assert volume(universal(tmp_path, CUBE[ends].mean(axis=1), elements)) == pytest.approx(1 / 3)
    with pytest.raises(InputError, match="axisymmetric"):
        universal(tmp_path, elements=[[1, 81, 1, 1, 7, 3], [1, 2, 3]])
