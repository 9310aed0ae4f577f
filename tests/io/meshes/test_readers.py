"""Meshes as people have them. Gmsh makes them here, so that the tests need no stored files."""

import meshio
import numpy as np
import pytest

from lgf_fem.core.errors import InputError
from lgf_fem.io.meshes import read_mesh_file
from tests.io.meshes.samples import MESHIO, SHAPES, bar, end_facets, mixed, write
from tests.support import WORLD, evaluate, model


def pull(path, dimension, end, **changes):
    """The compliance of the solid bar under a unit pull is 2 on any mesh."""
    built = model(
        "block",
        mesh={"file": str(path)},
        problem__supports=[],
        problem__symmetry=[{axis: 0.0} for axis in "xyz"[:dimension]],
        problem__loads=[{"where": end, "force": [1.0, 0.0, 0.0]}],
        problem__volume_fraction=0.8,
        **changes,
    )
    assert evaluate(built, np.ones(len(built.start))).objective == pytest.approx(2, rel=1e-5)
    return built


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.msh", {"MshFileVersion": 2.2}),
        ("a.msh", {"MshFileVersion": 2.2, "Binary": 1, "order": 2}),
        ("a.msh", {"SaveAll": 1}),
        ("a.msh", {"Binary": 1, "order": 2, "SecondOrderIncomplete": 1}),
        ("a.inp", {"SaveGroupsOfNodes": 1}),
        ("a.inp", {"SaveGroupsOfNodes": 1, "order": 2, "SecondOrderIncomplete": 1}),
    ],
)
def test_gmsh_and_abaqus_files(shared_path, shape, name, options):
    WORLD.on_root(lambda: write(shared_path / name, shape, **options))
    half = "right half" if name.endswith("msh") else "right_half"
    built = pull(shared_path / name, SHAPES[shape][0], "end", problem__solid=half)
    assert np.array_equal(built.density_map.solid, built.mesh.centres[:, 0] > 1)
    assert built.mesh.order == (2 if shape in ("triangle", "tetrahedron") else options.get("order", 1))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("suffix", ["vtu", "xdmf"])
def test_vtu_and_xdmf_with_an_unused_node(tmp_path, in_process, shape, suffix):
    write(tmp_path / "a.msh", shape, groups=False)
    source, dimension = meshio.read(tmp_path / "a.msh"), SHAPES[shape][0]
    kind = source.cells[-1].type
    cells = source.get_cells_type(kind)
    tags = 1 + (source.points[cells].mean(axis=1)[:, 0] > 1)
    meshio.write_points_cells(
        tmp_path / f"a.{suffix}",
        np.r_[[[9, 9, 0]], source.points],
        {kind: cells + 1},
        cell_data={"material": [tags]},
    )
    built = pull(tmp_path / f"a.{suffix}", dimension, {"x": 2.0}, problem__solid=2)
    assert np.array_equal(built.density_map.solid, built.mesh.centres[:, 0] > 1)


def test_xdmf_from_dolfinx_with_facet_tags(tmp_path):
    import dolfinx

    mesh = dolfinx.mesh.create_box(WORLD.comm, [[0, 0, 0], [2, 1, 1]], [4, 2, 2], dolfinx.mesh.CellType.hexahedron)
    facets = dolfinx.mesh.locate_entities_boundary(mesh, 2, lambda x: x[0] > 1.999)
    with dolfinx.io.XDMFFile(WORLD.comm, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_meshtags(dolfinx.mesh.meshtags(mesh, 2, facets, 5), mesh.geometry)
    assert pull(tmp_path / "a.xdmf", 3, 5).mesh.cell_count == 16


@pytest.mark.parallel
def test_a_study_with_tags_in_another_file(shared_path):
    def save():
        points, cells = bar("triangle")
        facets = end_facets(points, cells)
        meshio.write_points_cells(shared_path / "mesh.xdmf", points, {"triangle": cells})
        meshio.write_points_cells(shared_path / "mf.xdmf", points, {"line": facets}, cell_data={"f": [[5, 5]]})

    WORLD.on_root(save)
    built = pull(shared_path / "mesh.xdmf", 2, 5, mesh__tags=str(shared_path / "mf.xdmf"))
    assert [path.name for path in built.mesh.source.files] == ["mesh.h5", "mf.xdmf", "mf.h5"]


@pytest.mark.parallel
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_converted_mesh_passes_the_patch_test(shared_path, in_process, dimension):
    def save():
        points, blocks = mixed(np.random.default_rng(1), dimension, wobble=0.2)
        meshio.write_points_cells(shared_path / "a.xdmf", points, [(MESHIO[shape], cells) for shape, cells in blocks])

    WORLD.on_root(save)
    assert "converted" in " ".join(pull(shared_path / "a.xdmf", dimension, {"x": 2.0}).mesh.notes.texts)


@pytest.mark.parametrize("name", ["a.msh", "a.inp"])
def test_windows_line_ends_and_no_groups(tmp_path, name):
    write(tmp_path / name, "triangle", groups=False)
    (tmp_path / name).write_bytes(b"\xef\xbb\xbf" + (tmp_path / name).read_bytes().replace(b"\n", b"\r\n"))
    assert pull(tmp_path / name, 2, {"x": 2.0}).mesh.dimension == 2


@pytest.mark.parametrize("options", [{}, {"Binary": 1}, {"MshFileVersion": 2.2}, {"MshFileVersion": 2.2, "Binary": 1}])
def test_a_cut_off_file_is_refused_wherever_it_ends(tmp_path, options):
    write(tmp_path / "a.msh", "tetrahedron", **options)
    data = (tmp_path / "a.msh").read_bytes()
    for end in np.random.default_rng(0).integers(0, len(data) - 14, 25):
        (tmp_path / "cut.msh").write_bytes(data[:end])
        with pytest.raises(InputError, match=r"cut\.msh"):
            read_mesh_file(tmp_path / "cut.msh")


NODES = "*NODE\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n50,2,0\n60,2,1\n7,5,0\n8,6,0\n9,6,1\n10,5,1\n"
NODES += "*ELEMENT,TYPE=CPS4\n1,1,2,3,4\n"


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("rest", "words"),
    [
        ("2,2,50,3,60\n", "inverted|twisted"),
        ("2,7,8,9,10\n", "shares no face with the rest"),
        ("2,2,50,61,3\n", "61"),
    ],
)
def test_what_cannot_be_used_is_named(shared_path, rest, words):
    WORLD.on_root(lambda: (shared_path / "a.inp").write_text(NODES + rest))
    with pytest.raises(InputError, match=words):
        model("strip", mesh={"file": str(shared_path / "a.inp")}, problem__loads__0__where={"x": 1.0})
