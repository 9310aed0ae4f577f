"""A damaged file, or a small one that expands, ends in one message."""

import base64
import os
import zlib

import h5py
import numpy as np
import pytest

from lgf_fem.core.errors import InputError
from lgf_fem.io.meshes import NATIVE, PARSERS, read_mesh_file
from tests.io.meshes import fuzz

XDMF = """<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain><Grid>
<Topology Type="Triangle"><DataItem Dimensions="1 3">0 1 2</DataItem></Topology>
<Geometry Type="XY"><DataItem Format="HDF">{}:/x</DataItem></Geometry></Grid></Domain></Xdmf>"""
VTU = """<VTKFile type="UnstructuredGrid" version="0.1" byte_order="LittleEndian" compressor="vtkZLibDataCompressor">
<UnstructuredGrid><Piece NumberOfPoints="{}" NumberOfCells="0"><Points>
<DataArray type="Float64" NumberOfComponents="3" format="binary">{}</DataArray>
</Points></Piece></UnstructuredGrid></VTKFile>"""
ENTITIES = "".join(f'<!ENTITY e{level + 1} "{f"&e{level};" * 10}">' for level in range(10))
LAUGHS = f'<!DOCTYPE a [<!ENTITY e0 "ha">{ENTITIES}]>'
POINTS = np.array([[0.0, 0], [1, 0], [0, 1]])


def test_random_damage(tmp_path, capfd):
    pairs = fuzz.samples(tmp_path)
    capfd.readouterr()
    # Each of the other formats starts a process.
    plain = [pair for pair in pairs if PARSERS[pair[0].suffix] not in NATIVE]
    native = [pair for pair in pairs if pair[1].name in ("a.h5", "a.med", "a.vtu", "b.vtk", "a.e")]
    counts = fuzz.run(plain, 25, 0) + fuzz.run(native, 1, 0)
    assert counts["read"] > 0 and counts["refused"] > 100
    assert tuple(capfd.readouterr()) == ("", "")


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.msh", "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n90000000000\n1 0 0 0\n$EndNodes\n", "too many"),
        ("a.mesh", "MeshVersionFormatted 2\nDimension 3\nVertices\n90000000000\n0 0 0 1\nEnd", "not as many"),
        ("a.meshb", "\1\0\0\0\2\0\0\0\4\0\0\0\0\0\0\0\x7f\x7f\x7f\x7f", "too many"),
        ("a.vtk", "# vtk DataFile Version 2.0\na\nASCII\nDATASET POLYDATA\nPOINTS 2000000000 float\n", "too many"),
        ("a.vtk", "# vtk DataFile Version 2.0\na\nASCII\nDIMENSIONS 9999 9999 9999\n", "GB of memory"),
        ("a.vti", '<VTKFile type="ImageData"><ImageData WholeExtent="0 9999 0 9999 0 9999"/>', "GB of memory"),
        ("a.vtu", VTU.format(10**8, ""), "would expand"),
        ("a.vtu", LAUGHS + VTU.format(1, "&e10;"), "entities"),
        ("a.xdmf", LAUGHS + XDMF.format("&e10;"), "entities"),
        ("a.xdmf", XDMF.replace("<Grid>", '<Grid GridType="Tree"><xi:include xpointer="//Grid"/>'), "circle"),
        ("a.pvd", '<VTKFile type="Collection"><DataSet file="../../a.vtu"/></VTKFile>', "outside its folder"),
        ("a.bdf", "BEGIN BULK\n", "no GRID"),
    ],
)
def test_small_files_that_would_expand(tmp_path, in_process, name, text, words):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=words):
        read_mesh_file(tmp_path / name)


def test_what_no_header_shows_is_stopped_by_the_cap(tmp_path):
    block = zlib.compress(bytes(2**20))
    head = np.array([2000, 2**20, 0, *[len(block)] * 2000], "<u4")
    packed = base64.b64encode(head.tobytes()) + base64.b64encode(block * 2000)
    (tmp_path / "a.vtu").write_text(VTU.format(1000, packed.decode()).replace('nts="3"', 'nts="262144"'))
    with pytest.raises(InputError, match="would expand"):
        read_mesh_file(tmp_path / "a.vtu")


def test_includes_that_multiply(tmp_path):
    for level in range(12):
        (tmp_path / f"{level}.bdf").write_text(f"INCLUDE '{level + 1}.bdf'\n" * 10)
    (tmp_path / "12.bdf").write_text("GRID,1,,0.,0.,0.\n")
    with pytest.raises(InputError, match="would expand"):
        read_mesh_file(tmp_path / "0.bdf")


@pytest.mark.parametrize(
    ("kind", "words"),
    [("huge", "would expand"), ("link", "link to another"), ("virtual", "other files"), ("raw", "other files")],
)
def test_hdf5_that_expands_or_leads_elsewhere(tmp_path, in_process, kind, words):
    with h5py.File(tmp_path / "other.h5", "w") as other, h5py.File(tmp_path / "a.h5", "w") as file:
        other["x"] = POINTS
        if kind == "huge":
            file.create_dataset("x", (10**8, 2), "f8", compression="gzip")
        elif kind == "link":
            file["y"], file["x"] = h5py.ExternalLink("other.h5", "/"), h5py.SoftLink("/y/x")
        elif kind == "virtual":
            layout = h5py.VirtualLayout(POINTS.shape, "f8")
            layout[:] = h5py.VirtualSource(other["x"])
            file.create_virtual_dataset("x", layout)
        else:
            file.create_dataset("x", data=POINTS, external=str(tmp_path / "raw"))
    (tmp_path / "a.xdmf").write_text(XDMF.format("a.h5"))
    with pytest.raises(InputError, match=words):
        read_mesh_file(tmp_path / "a.xdmf")


@pytest.mark.parametrize("pointer", ["//Grid[", "//Topology/@Type", "xpointer(Xdmf = 1)"])
def test_an_xpath_that_selects_no_elements(tmp_path, in_process, pointer):
    (tmp_path / "a.xdmf").write_text(XDMF.replace("<Grid>", f'<Grid><xi:include xpointer="{pointer}"/>'))
    with pytest.raises(InputError, match="cannot be followed"):
        read_mesh_file(tmp_path / "a.xdmf")


@pytest.mark.parametrize(
    "doctype",
    ['[<!ENTITY x SYSTEM "{0}/x.txt">]', 'SYSTEM "{0}/x.dtd"', '[<!ENTITY % more SYSTEM "{0}/x.dtd"> %more;]'],
)
def test_xml_entities_in_other_files_are_not_read(tmp_path, in_process, doctype):
    (tmp_path / "x.txt").write_text("0 0 1 0 0 1")
    (tmp_path / "x.dtd").write_text('<!ENTITY x "0 0 1 0 0 1">')
    mesh = XDMF.replace(' Format="HDF">{}:/x', ">&x;")
    (tmp_path / "a.xdmf").write_text(f'<!DOCTYPE Xdmf [<!ENTITY x "0 0 1 0 0 1">]>{mesh}')
    assert np.array_equal(read_mesh_file(tmp_path / "a.xdmf").points, POINTS)
    (tmp_path / "a.xdmf").write_text(f"<!DOCTYPE Xdmf {doctype.format(tmp_path)}>{mesh}")
    with pytest.raises(InputError, match="not defined"):
        read_mesh_file(tmp_path / "a.xdmf")


def test_where_data_may_lie(tmp_path, in_process):
    (folder := tmp_path / "project" / "mesh").mkdir(parents=True)
    os.mkfifo(folder / "pipe.h5")
    for path in (tmp_path / "far.h5", folder.parent / "near.h5"):
        with h5py.File(path, "w") as file:
            file["x"] = POINTS

    def read(name):
        (folder / "a.xdmf").write_text(XDMF.format(name))
        return read_mesh_file(folder / "a.xdmf")

    assert all(np.array_equal(read(name).points, POINTS) for name in ("../near.h5", "../../far.h5"))
    for name, words in (("pipe.h5", "not a file"), ("no.h5", "is missing")):
        with pytest.raises(InputError, match=words):
            read(name)
