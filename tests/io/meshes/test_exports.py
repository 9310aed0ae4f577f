"""What DOLFINx, Gmsh, meshio and VTK write is read, with its groups."""

from dataclasses import replace

import gmsh
import h5py
import meshio
import numpy as np
import pytest

from lgf_fem.core.errors import InputError
from lgf_fem.geometry.quadratic import elevate
from lgf_fem.io.meshes import read_mesh_file
from tests.io.meshes.samples import (
    MESHIO,
    SHAPES,
    bar,
    end_facets,
    group,
    mixed,
    volume,
    warning_text,
    write,
    write_exodus,
)
from tests.support import WORLD

pytestmark = pytest.mark.usefixtures("in_process")


def dolfinx_bar(shape, order=1):
    import basix.ufl
    import dolfinx

    kind = dolfinx.mesh.CellType[shape]
    if shape in ("triangle", "quadrilateral"):
        mesh = dolfinx.mesh.create_rectangle(WORLD.comm, [[0, 0], [2, 1]], [4, 2], kind)
    else:
        mesh = dolfinx.mesh.create_box(WORLD.comm, [[0, 0, 0], [2, 1, 1]], [4, 2, 2], kind)
    if order == 2:
        dimension = mesh.topology.dim
        space = dolfinx.fem.functionspace(mesh, ("Lagrange", 2))
        numbering, owned = space.dofmap.index_map, mesh.topology.index_map(dimension).size_local
        nodes = space.dofmap.list[:owned]
        cells = numbering.local_to_global(nodes.ravel()).reshape(nodes.shape)
        points = space.tabulate_dof_coordinates()[: numbering.size_local, :dimension]
        mesh = dolfinx.mesh.create_mesh(WORLD.comm, cells, basix.ufl.element("P", shape, 2, shape=(dimension,)), points)
    elif shape in ("triangle", "tetrahedron"):
        mesh.topology.create_entities(1)
        mesh = dolfinx.mesh.refine(mesh)[0]
    return mesh


@pytest.mark.parallel
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("shape", SHAPES)
def test_dolfinx_files(shared_path, shape, order):
    import dolfinx
    from dolfinx.io import VTKFile, XDMFFile, vtkhdf

    mesh, dimension = dolfinx_bar(shape, order), SHAPES[shape][0]
    tags = []
    for rank, start, value in ((dimension, 1, 7), (dimension - 1, 2, 300), (0, 2, 5)):
        mesh.topology.create_connectivity(rank, dimension)
        entities = dolfinx.mesh.locate_entities(mesh, rank, lambda x, start=start: x[0] > start - 1e-9)
        tags.append(dolfinx.mesh.meshtags(mesh, rank, entities, value))
        tags[-1].name = f"tags{rank}"
    steps = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    encodings = {"a": XDMFFile.Encoding.HDF5} | ({"text": XDMFFile.Encoding.ASCII} if WORLD.size == 1 else {})
    for name, encoding in encodings.items():
        with XDMFFile(WORLD.comm, shared_path / f"{name}.xdmf", "w", encoding) as file:
            file.write_mesh(mesh)
            for some in tags:
                file.write_meshtags(some, mesh.geometry)
            for time in (0.0, 1.0):
                file.write_function(steps, time)
    with XDMFFile(WORLD.comm, shared_path / "alone.xdmf", "w") as file:
        file.write_mesh(mesh)
    with XDMFFile(WORLD.comm, shared_path / "facets.xdmf", "w") as file:
        file.write_meshtags(tags[1], mesh.geometry)
    with VTKFile(WORLD.comm, shared_path / "a.pvd", "w") as file:
        file.write_mesh(mesh)
    with VTKFile(WORLD.comm, shared_path / "broken.pvd", "w") as file:
        file.write_function(dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 1))))
    vtkhdf.write_mesh(shared_path / "a.vtkhdf", mesh)
    WORLD.comm.barrier()

    for name in [*(f"{name}.xdmf" for name in encodings), "alone.xdmf", "a.pvd", "broken.pvd", "a.vtkhdf"]:
        grid = read_mesh_file(shared_path / name, [shared_path / "facets.xdmf"] * (name == "alone.xdmf"))
        assert len(grid.cells) == mesh.topology.index_map(dimension).size_global
        assert len(grid.points) == mesh.topology.index_map(0).size_global
        assert volume(grid) == pytest.approx(2)
        assert order == 2 or not warning_text(grid)
        if name.endswith("xdmf"):
            assert group(grid, 300, dimension - 1) == pytest.approx((1, 2, 2))
    grid = read_mesh_file(shared_path / "a.xdmf")
    assert group(grid, 7, dimension) == pytest.approx((1, 1, 2))
    assert [one.tag for one in grid.groups] == [7, 300, 5]
    assert "mesh.tags = 'facets.xdmf'" in " ".join(read_mesh_file(shared_path / "alone.xdmf").source.notes.texts)


GMSH = [
    ("a.msh", 300, {"MshFileVersion": 1}),
    ("a.msh", "end", {"MshFileVersion": 2.2, "SaveParametric": 1}),
    ("a.msh", "end", {"MshFileVersion": 2.2, "SaveParametric": 1, "Binary": 1}),
    ("a.msh", "end", {"MshFileVersion": 2.2, "partitions": 3, "PartitionCreateGhostCells": 1}),
    ("a.msh", "end", {"MshFileVersion": 4.0, "SaveParametric": 1, "partitions": 2}),
    ("a.msh", "end", {"partitions": 3, "PartitionCreateGhostCells": 1, "Binary": 1}),
    ("a.msh", "end", {"SaveParametric": 1, "order": 5, "Binary": 1}),
    ("a.vtk", 300, {}),
    ("a.vtk", 300, {"Binary": 1, "order": 2}),
    *(("a.bdf", 300, {"BdfFieldFormat": form, "SaveElementTagType": 2}) for form in (0, 1, 2)),
    ("a.bdf", 300, {"SaveElementTagType": 2, "order": 2, "SecondOrderIncomplete": 1}),
    ("a.med", "end", {}),
    ("a.med", "end", {"order": 2, "SaveAll": 1}),
    ("a.mesh", 300, {"SaveElementTagType": 2}),
    ("a.mesh", 300, {"SaveElementTagType": 2, "order": 2}),
    ("a.unv", "end", {"SaveGroupsOfNodes": 1}),
    ("a.unv", "end", {"order": 2, "SecondOrderIncomplete": 1}),
]


@pytest.mark.parametrize("shape", ["quadrilateral", "tetrahedron"])
@pytest.mark.parametrize(("name", "end", "options"), GMSH)
def test_gmsh_exports(tmp_path, shape, name, end, options):
    write(tmp_path / name, shape, **options)
    grid = read_mesh_file(tmp_path / name)
    assert (grid.shape, grid.bodies) == (shape, None)
    assert volume(grid) == pytest.approx(2, rel=1e-5)
    assert group(grid, end, SHAPES[shape][0] - 1) == pytest.approx((1, 2, 2), rel=1e-5)
    order = options.get("order", 1)
    assert (grid.midside is not None, bool(grid.source.notes), bool(warning_text(grid))) == (
        order == 2,
        order > 2,
        order > 1,
    )
    assert elevate(grid).points == pytest.approx(elevate(replace(grid, midside=None)).points, abs=1e-5)


@pytest.mark.parametrize("suffix", ["msh", "vtk", "bdf", "med", "unv"])
@pytest.mark.parametrize("order", [1, 2])
def test_bricks_and_prisms_from_gmsh(tmp_path, suffix, order):
    gmsh.initialize(interruptible=False)
    try:
        for name, value in {"General.Terminal": 0, "Mesh.MeshSizeMax": 0.5, "Mesh.SecondOrderIncomplete": 1}.items():
            gmsh.option.setNumber(name, value)
        occ = gmsh.model.occ
        halves = occ.fragment(*([(2, occ.addRectangle(x, 0, 0, 1, 1))] for x in (0, 1)))[0]
        occ.extrude(halves, 0, 0, 1, [2], recombine=True)
        occ.synchronize()
        gmsh.model.mesh.setRecombine(*halves[0])
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(order)
        gmsh.write(str(tmp_path / f"a.{suffix}"))
    finally:
        gmsh.finalize()
    grid = read_mesh_file(tmp_path / f"a.{suffix}")
    assert volume(grid) == pytest.approx(2, rel=1e-5)
    assert "prisms" in grid.source.notes[-1].text and "hexahedra" in grid.source.notes[-1].text


@pytest.mark.parametrize("options", [{}, {"Binary": 1}])
def test_gmsh_with_periodic_nodes_results_and_repeated_sections(tmp_path, options):
    def add_results():
        left, right = (gmsh.model.getEntitiesInBoundingBox(x - 0.1, -1, -1, x + 0.1, 2, 2, 1)[0][1] for x in (0, 2))
        gmsh.model.mesh.setPeriodic(1, [right], [left], (np.eye(4) + 2 * np.eye(4, k=3)).ravel())
        gmsh.model.mesh.generate(2)
        nodes, view = gmsh.model.mesh.getNodes()[0], gmsh.view.add("u")
        gmsh.view.addHomogeneousModelData(view, 0, "", "NodeData", nodes, np.ones(len(nodes)))
        gmsh.write(str(tmp_path / "a.msh"))
        gmsh.view.write(view, str(tmp_path / "b.msh"))

    write(tmp_path / "a.msh", "triangle", then=add_results, **options)
    data = (tmp_path / "a.msh").read_bytes() + (tmp_path / "b.msh").read_bytes()
    assert b"$Periodic" in data and b"$NodeData" in data
    (tmp_path / "a.msh").write_bytes(data)
    assert volume(read_mesh_file(tmp_path / "a.msh")) == pytest.approx(2)


def test_one_partition_alone_is_refused(tmp_path):
    write(tmp_path / "a.msh", "triangle", partitions=2, PartitionSplitMeshFiles=1)
    with pytest.raises(InputError, match="partition 2 is not in it"):
        read_mesh_file(tmp_path / "a_1.msh")


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "xdmf", "mesh", "meshb", "med", "bdf"])
def test_every_solid_shape_from_meshio(tmp_path, suffix):
    points, blocks = mixed(np.random.default_rng(1), 3, 0.0)
    labels = [1 + (points[cells, 0].mean(axis=1) > 1) for _, cells in blocks]
    name = {"med": "cell_tags", "bdf": "nastran:ref"}.get(suffix, "medit:ref")
    mesh = meshio.Mesh(points.round(9), [(MESHIO[shape], cells) for shape, cells in blocks], cell_data={name: labels})
    mesh.cell_tags = {1: ["left"], 2: ["right", "other"]}
    mesh.write(tmp_path / f"a.{suffix}")
    grid = read_mesh_file(tmp_path / f"a.{suffix}")
    assert len(blocks) == 3 and volume(grid) == pytest.approx(2)
    assert group(grid, "right" if suffix == "med" else 2, 3) == pytest.approx((1, 1, 2))


@pytest.mark.parametrize("depth", [1, 3])
@pytest.mark.parametrize("name", ["a.vti", "a.vtr", "a.vts", "a.vtu", "image.vtk", "cells.vtk"])
def test_pixels_voxels_and_structured_grids(tmp_path, name, depth):
    import pyvista

    image = pyvista.ImageData(dimensions=(5, 3, depth), spacing=(0.5, 0.5, 0.5))
    image.cell_data["part"] = 1 + (image.cell_centers().points[:, 0] > 1)
    casts = {"a.vtr": image.cast_to_rectilinear_grid, "a.vts": image.cast_to_structured_grid}
    casts |= dict.fromkeys(["a.vtu", "cells.vtk"], image.cast_to_unstructured_grid)
    casts.get(name, image.copy)().save(tmp_path / name)
    grid = read_mesh_file(tmp_path / name)
    assert volume(grid) == pytest.approx(2)
    assert group(grid, "part:2", 2 if depth == 1 else 3) == pytest.approx((1, 1, 2))


@pytest.mark.parametrize("suffix", ["xdmf", "vtu"])
def test_tags_with_nodes_of_their_own_are_matched_by_place(tmp_path, suffix):
    points, cells = bar("tetrahedron")
    meshio.write_points_cells(tmp_path / "mesh.xdmf", points, {"tetra": cells})
    used, facets = np.unique(end_facets(points, cells), return_inverse=True)
    tags = tmp_path / f"facets.{suffix}"

    def read(shift):
        own = (points[used][::-1] + shift).astype(np.float32)
        meshio.write_points_cells(tags, own, {"triangle": len(used) - 1 - facets}, cell_data={"f": [[4] * len(facets)]})
        return read_mesh_file(tmp_path / "mesh.xdmf", [tags])

    assert group(read(1e-7), "f:4", 2) == pytest.approx((1, 2, 2))
    with pytest.raises(InputError, match=r"mesh\.tags.*where the mesh has no corner"):
        read(0.1)


@pytest.mark.parametrize(
    "geometry",
    [
        '<xi:include href="mesh.xdmf" xpointer="xpointer(//Grid[@Name=&quot;Grid&quot;]/Geometry)"/>',
        '<xi:include href="mesh.xdmf" xpointer="element(/1/1/1/1)"/>',
        '<xi:include href="mesh.xdmf" xpointer="xpointer(Xdmf/Domain/Grid[1]/*[self::Geometry or self::Time])"/>',
        '<Geometry Type="XY"><DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="x"]</DataItem></Geometry>',
    ],
)
def test_xdmf_includes_and_references(tmp_path, geometry):
    points, cells = bar("triangle")
    meshio.write_points_cells(tmp_path / "mesh.xdmf", points, {"triangle": cells})
    with h5py.File(tmp_path / "more.h5", "w") as file:
        file["x"], file["cells"] = points, cells.ravel() + 1
    (tmp_path / "a.xdmf").write_text(
        f"""<!DOCTYPE Xdmf [<!ENTITY data "more.h5">]><Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>
        <DataItem Name="x" Format="HDF" Dimensions="15 2">/elsewhere/more.h5:/x</DataItem>
        <Grid>{geometry}<Topology Type="Triangle" BaseOffset="1">
        <DataItem Format="HDF" Dimensions="48">&data;:/cells</DataItem></Topology></Grid></Domain></Xdmf>"""
    )
    grid = read_mesh_file(tmp_path / "a.xdmf")
    assert np.array_equal(grid.points[grid.cells], points[cells])
    assert tmp_path / "more.h5" in grid.source.files


def test_xdmf_with_a_long_array_and_a_comment_in_its_text(tmp_path):
    (tmp_path / "a.xdmf").write_text(
        f"""<Xdmf><Domain><Grid><!-- one cell -->
        <Topology Type="Triangle"><DataItem Dimensions="1 3">0 1 <!-- and --> 2</DataItem></Topology>
        <Geometry Type="XY"><DataItem>0 0 3 0 {" " * 11_000_000} 0 1</DataItem></Geometry></Grid></Domain></Xdmf>"""
    )
    assert volume(read_mesh_file(tmp_path / "a.xdmf")) == pytest.approx(1.5)


def test_a_vtu_with_two_coordinates(tmp_path):
    (tmp_path / "a.vtu").write_text(
        """<VTKFile type="UnstructuredGrid"><UnstructuredGrid><Piece NumberOfPoints="3" NumberOfCells="1">
        <Points><DataArray type="Float32" NumberOfComponents="2">0 0 3 0 0 1</DataArray></Points>
        <Cells><DataArray type="Int32" Name="connectivity">0 1 2</DataArray>
        <DataArray type="Int32" Name="offsets">3</DataArray><DataArray type="UInt8" Name="types">5</DataArray></Cells>
        </Piece></UnstructuredGrid></VTKFile>"""
    )
    assert volume(read_mesh_file(tmp_path / "a.vtu")) == pytest.approx(1.5)


@pytest.mark.parametrize("apart", [False, True])
def test_mesh_functions_of_legacy_fenics(tmp_path, apart):
    points, cells = bar("triangle")
    meshio.write_points_cells(tmp_path / "mesh.xdmf", points, {"triangle": cells}, data_format="XML")
    mesh = (tmp_path / "mesh.xdmf").read_text()
    tags = """<Grid><Topology TopologyType="PolyLine" NumberOfElements="3" NodesPerElement="2">
        <DataItem Dimensions="3 2" NumberType="UInt">4 9 9 14 0 1</DataItem></Topology>
        <Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>
        <Attribute Name="f" Center="Cell"><DataItem Dimensions="3 1">2 2 18446744073709551615</DataItem></Attribute>
        </Grid></Domain>"""
    (tmp_path / "mf.xdmf").write_text(f"<Xdmf><Domain>{tags}</Xdmf>" if apart else mesh.replace("</Domain>", tags))
    grid = (
        read_mesh_file(tmp_path / "mesh.xdmf", [tmp_path / "mf.xdmf"])
        if apart
        else read_mesh_file(tmp_path / "mf.xdmf")
    )
    assert group(grid, 2, 1) == pytest.approx((1, 2, 2))


@pytest.mark.parametrize("hdf", [False, True])
def test_exodus_blocks_and_sets(tmp_path, hdf):
    points, cells = bar("hexahedron")
    x = points[cells, 0].mean(axis=1)
    blocks = [("", "HEX8", cells[x < 1]), ("right", "hex", cells[x > 1])]
    last = (x < 1).sum() + np.flatnonzero(x[x > 1] > 1.5)
    sets = {"sides": [("end", last, [2] * 4)], "nodes": [("", np.flatnonzero(points[:, 0] == 0))]}
    write_exodus(tmp_path / "a.e", points, blocks, hdf=hdf, **sets)
    grid = read_mesh_file(tmp_path / "a.e")
    assert group(grid, "block:10", 3) == pytest.approx((1, 0, 1))
    assert group(grid, "right", 3) == group(grid, 20, 3) == pytest.approx((1, 1, 2))
    assert group(grid, "end", 2) == pytest.approx((1, 2, 2))
    assert group(grid, "nodeset:10", None) == (9, 0, 0)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("kind", ["int8", "uint8", "int16", "uint16", "int32", "uint32"])
def test_short_integers_in_legacy_vtk_from_meshio(tmp_path, kind, binary):
    points, cells = bar("hexahedron")
    labels = np.where(points[cells, 0].mean(axis=1) < 1.5, 10, 100).astype(kind)
    mesh = meshio.Mesh(points, {"hexahedron": cells.astype(np.int32)}, cell_data={"material": [labels]})
    mesh.write(tmp_path / "a.vtk", binary=binary)
    grid = read_mesh_file(tmp_path / "a.vtk")
    assert group(grid, "material:10", 3) == pytest.approx((1.5, 0, 1.5))
    assert group(grid, "material:100", 3) == pytest.approx((0.5, 1.5, 2))


@pytest.mark.parametrize("name", ["a.msh2", "a.msh4"])
def test_gmsh_endings_that_name_the_version(tmp_path, name):
    write(tmp_path / name, "tetrahedron")
    assert volume(read_mesh_file(tmp_path / name)) == pytest.approx(2)


def test_a_calculix_deck_that_ends_in_msh(tmp_path):
    nodes = "*NODE, NSET=Nall\n1,0,0,0\n2,2,0,0\n3,0,3,0\n4,0,0,1\n"
    (tmp_path / "all.msh").write_text(nodes + "*ELEMENT, TYPE=C3D4, ELSET=Eall\n1,1,2,3,4\n")
    assert group(read_mesh_file(tmp_path / "all.msh"), "Eall", 3) == pytest.approx((1, 0, 2))


@pytest.mark.parametrize("binary", [False, True])
def test_a_fluent_mesh_is_refused_by_name(tmp_path, binary):
    points, cells = bar("tetrahedron")
    meshio.Mesh(points, {"tetra": cells}).write(tmp_path / "a.msh", "ansys", binary=binary)
    with pytest.raises(InputError, match=r"Fluent.*file_format='gmsh'"):
        read_mesh_file(tmp_path / "a.msh")
