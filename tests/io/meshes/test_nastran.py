"""Nastran decks as preprocessors and people write them."""

import meshio
import numpy as np
import pytest

from lgf_fem.core.errors import InputError
from lgf_fem.io.meshes import read_mesh_file
from tests.io.meshes.samples import group, volume, warning_text

GRIDS = "".join(f"GRID,{1 + i},,{i // 4}.,{i % 4 in (1, 2):d}.,{i % 4 > 1:d}.\n" for i in range(12))
BRICKS = "CHEXA,101,1,1,2,3,4,5,6\n,7,8\nchexa\t102\t2\t5\t6\t7\t8\t9\t10\t+A\n$ between\n+A\t11\t12\n"


def read(folder, bulk, control=""):
    (folder / "a.bdf").write_text(f"SOL 101\nCEND\n{control}BEGIN BULK\n{bulk}\nENDDATA\nGRID,1,,9.,9.,9.\n")
    return read_mesh_file(folder / "a.bdf")


def test_includes_names_and_sets(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "grids.inc").write_text(GRIDS)
    bulk = "INCLUDE 'parts/\n   grids.inc'\n" + BRICKS + '$HMNAME PROP       2"tip half" 5\n'
    bulk += "SET1,5,9,THRU,2000000000\nSET3,6,ELEM,101\nSET,7,GRID,LIST\n,1,THRU,4\nSPC1,3,123,1,THRU,4\n"
    control = 'SET 8 = 1 THRU 12 EXCEPT 1, 2,\n  3, 4\n$HMSET  8  1 "far" 18\n'
    grid = read(tmp_path, bulk, control)
    assert (grid.source.files, grid.source.notes) == ([tmp_path / "parts" / "grids.inc"], [])
    assert group(grid, "tip half", 3) == pytest.approx((1, 1, 2))
    assert group(grid, "property:1", 3) == group(grid, "set:6", 3) == pytest.approx((1, 0, 1))
    assert group(grid, 5, None) == (4, 2, 2)
    assert group(grid, "set:7", None) == group(grid, "spc:3", None) == (4, 0, 0)
    assert group(grid, "far", None) == (8, 1, 2)


def test_large_fields_and_short_exponents(tmp_path):
    last = f"GRID*   {12:16}{'':16}{'.2+1':>16}{'0.0D0':>16}*G\n*G      {'10.-1':>16}\n"
    rows = [("CHEXA*", (1, 1, 1, 2)), ("*", (3, 4, 9, 10)), ("*", (11, 12))]
    bricks = "".join(f"{head:8}" + "".join(f"{n:16}" for n in row) + "\n" for head, row in rows)
    assert volume(read(tmp_path, GRIDS[: GRIDS.index("GRID,12")] + last + bricks)) == pytest.approx(2)


def test_small_fields_with_blank_continuations(tmp_path):
    rows = [("CHEXA", 1, 1, 1, 2, 3, 4, 9, 10), ("", 11, 12), ("SPC1", 2, 456, 9, "thru", 13)]
    grid = read(tmp_path, GRIDS + "\n".join(f"{row[0]:8}" + "".join(f" {n:<7}" for n in row[1:]) for row in rows))
    assert volume(grid) == pytest.approx(2)
    assert group(grid, "spc:2", None) == (4, 2, 2)


def test_coordinate_systems(tmp_path):
    # System 1 has its origin at (10, 0, 0), its z along the basic x, and its x along the basic y.
    systems = "CORD2R,1,,10.,0.,0.,11.,0.,0.\n,10.,1.,0.\nCORD2C,2,1,0.,0.,0.,0.,0.,1.\n,1.,0.,0.\n"
    systems += "CORD2S,3,,0.,0.,0.,0.,0.,1.\n,1.,0.,0.\nCORD1R,4,1,2,3\nGRDSET,,1\n"
    grids = "GRID,1,,0.,0.,0.\nGRID,2,2,2.,90.,0.\nGRID,3,3,3.,90.,90.\nGRID,4,4,0.,1.,0.\n"
    grid = read(tmp_path, systems + grids + "CTETRA,1,1,1,2,3,4")
    fourth = np.array([10, 0, 0]) + np.array([-3, -10, 0]) / np.sqrt(109)
    assert grid.points == pytest.approx(np.array([[10, 0, 0], [10, 0, 2], [0, 3, 0], fourth]))


@pytest.mark.parametrize(
    ("cards", "words"),
    [
        ("GRID,50,,3.,0.,0.\nRBE2,9,50,123456,9,10,11,12", "1 RBE2"),
        ("CQUAD4,7,3,9,10,11,12\nPSHELL,3,1,.1", "shells (1 CQUAD4)"),
        ("CBAR,7,3,1,12,0.,1.,0.", "1 line elements are not edges"),
        ("BGSET,1,2,3", "BGSET"),
        ("CELAS2,7,100.,1,1", "CELAS2"),
        ("CGASK8,7,3,1,2,3,4,5,6\n,7,8", "not known here, and left out: 1 CGASK8"),
        ("GRID,50,,3.,0.,0.,4", "displacement systems"),
        ("PSOLID,1,1\nPSOLID,2,2\nMAT4,1,50.\nMAT4,2,400.", "2 materials"),
        ("CTRIA3,101,3,1,2,3\nSET3,1,ELEM,101", "Several elements have the number 101"),
    ],
)
def test_what_is_not_honoured_is_named(tmp_path, cards, words):
    assert words in warning_text(read(tmp_path, GRIDS + BRICKS + cards))


def test_rigid_elements_give_their_nodes(tmp_path):
    grid = read(tmp_path, GRIDS + BRICKS + "GRID,50,,3.,0.,0.\nRBE3,9,,50,123,1.,1,9,10\n,.5,2,11,12")
    assert group(grid, "rbe3:9", None) == (4, 2, 2)


def test_a_sheet_tells_its_section(tmp_path):
    source = read(tmp_path, GRIDS + "CQUAD4,1,3,1,2,3,4\nPSHELL,3,1,.25,-1").source
    assert (source.thickness, source.plane, source.axes) == (0.25, "strain", (1, 2))


@pytest.mark.parametrize(
    ("cards", "words"),
    [
        ("GRID,50,7,0.,0.,0.", "coordinate system 7"),
        ("GRID,50,7,0.,0.,0.\nCORD2R,7,7,0.,0.,0.,0.,0.,1.\n,1.", "circle"),
        ("INCLUDE 'a.bdf'", "circle"),
        ("INCLUDE '../other.bdf'", "outside its folder"),
        ("CTRIAX6,5,1,1,2,3", "axisymmetric"),
        ("CHEXA,103,1,1,2,3,4,5,6", "CHEXA 103 has fewer than 8 nodes"),
        ("GRID,50,,1.x,0.,0.", "GRID 50 has '1.X'"),
        ("=,*1,=", "repeats cards"),
        ("BEGIN SUPER=1", "superelements"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, cards, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, GRIDS + BRICKS + cards)


def names(grid):
    return {one.name for one in grid.groups}


def test_materials_that_are_alike_or_unused_are_not_reported(tmp_path):
    materials = "PSOLID,1,1\nPSOLID,2,2\nMAT1,1,7.+4,,.3\nMAT1,2,7.+4,,.3\nMAT1,3,2.+5,,.3\nCORD2R,1\nCHBDYE,9,101,1"
    assert warning_text(read(tmp_path, GRIDS + BRICKS + materials)) == ""


@pytest.mark.parametrize(
    ("cards", "words"),
    [
        ("CQUAD4,1,3,1,2,3,4\n,,,1.,1.,2.,2.\nPSHELL,3,1,1.", "thicknesses on the deck's CQUAD4"),
        ("CTRIA3,1,3,1,2,3\nCPLSTN3,2,4,1,3,4\nPSHELL,3,1,1.", "mixes plane stress and plane strain"),
        ("CPLSTS3,1,3,1,2,3\nCPLSTS3,2,4,1,3,4\nPPLANE,3,1,1.\nPPLANE,4,1,2.", "from 1 to 2 thick"),
        ("CSHEAR,1,3,1,2,3,4\nPSHEAR,3,1,1.", "shear panels"),
        ("CROD,1,3,1,5\nPROD,3,1,2.5", "unit cross-section"),
    ],
)
def test_what_a_sheet_or_a_line_loses_is_named(tmp_path, cards, words):
    assert words in warning_text(read(tmp_path, GRIDS + cards))


@pytest.mark.parametrize(
    "bulk",
    [
        BRICKS + "$HMMOVE        1\n$            102THRU    10000000\n$HMMOVE        2\n$            101\n",
        "$HMCOMP ID   2\n" + BRICKS.replace("chexa", "$HMCOMP ID   1\nchexa"),
        BRICKS + '$HMNAME COMP   1"tip"       2 "steel" 5\n$HMNAME COMP   2"root"       1 "iron" 5\n',
    ],
    ids=["lists", "headings", "properties"],
)
def test_hypermesh_components_are_not_the_properties_of_their_numbers(tmp_path, bulk):
    grid = read(tmp_path, GRIDS + '$HMNAME COMP   1"tip"\n$HMNAME COMP   2"root"\n' + bulk)
    assert group(grid, "tip", 3) == group(grid, "property:2", 3) == pytest.approx((1, 1, 2))
    assert group(grid, "root", 3) == pytest.approx((1, 0, 1))


def test_a_component_that_lists_nothing_has_the_property_of_its_number(tmp_path):
    assert group(read(tmp_path, GRIDS + BRICKS + '$HMNAME COMP   2"tip"'), "tip", 3) == pytest.approx((1, 1, 2))


def test_a_blank_or_zero_property_is_not_the_element_s_number(tmp_path):
    bricks = "CHEXA,1,{},1,2,3,4,5,6\n,7,8\nCHEXA,2,{},5,6,7,8,9,10\n,11,12\n"
    assert group(read(tmp_path, GRIDS + bricks.format(0, 1)), 1, 3) == pytest.approx((1, 1, 2))
    assert names(read(tmp_path, GRIDS + bricks.format("", ""))) == set()
    assert names(read(tmp_path, GRIDS + bricks.format("", "") + "PSOLID,2,1")) == {"property:2"}


def test_sets_stay_apart(tmp_path):
    bricks = "CHEXA,1,1,1,2,3,4,5,6\n,7,8\nCHEXA,12,1,5,6,7,8,9,10\n,11,12\n"
    control = "SET 1 = 2, 3,\nSET 2 = 1 THRU 12\nSUBCASE 1\n  SET 3 = 2\n"
    grid = read(tmp_path, GRIDS + bricks + "SET1,3,9,10,\n11", control)
    assert group(grid, "set:1", None) == (2, 0, 0)
    # Both ends of the range are nodes and are elements, however many more nodes it spans.
    assert {"set:2:nodes", "set:2:elements"} < names(grid)
    assert (group(grid, "set:3:1", None), group(grid, "set:3:2", None)) == ((1, 0, 0), (3, 2, 2))


def test_an_include_is_found_in_any_case_but_not_in_another_folder(tmp_path):
    (tmp_path / "grids.inc").write_text(GRIDS)
    assert volume(read(tmp_path, "INCLUDE 'GRIDS.INC'\n" + BRICKS)) == pytest.approx(2)
    for name, words in (("fine/grids.inc", "no such file"), ("../grids.inc", "outside its folder")):
        with pytest.raises(InputError, match=words):
            read(tmp_path, f"INCLUDE '{name}'\n" + BRICKS)


@pytest.mark.parametrize("cell_format", ["fixed-small", "fixed-large"])
def test_second_order_solids_and_marks_from_meshio(tmp_path, cell_format):
    corners = np.eye(4, 3, k=-1) * 6
    points = np.r_[corners, corners[[[0, 1], [1, 2], [2, 0], [0, 3], [1, 3], [2, 3]]].mean(axis=1)]
    mesh = meshio.Mesh(points, {"tetra10": [list(range(10))], "vertex": [[1]]}, cell_data={"nastran:ref": [[3], [4]]})

    def written(marks):
        mesh.point_data["nastran:ref"] = marks
        mesh.write(tmp_path / "a.bdf", cell_format=cell_format)
        return read_mesh_file(tmp_path / "a.bdf")

    grid = written(5 * (points[:, 0] == 0))
    assert group(grid, 3, 3) == pytest.approx((36, 0, 6))
    assert (group(grid, 4, 0), group(grid, "vertices:5", None)) == ((1, 6, 6), (3, 0, 0))
    assert "CP field" not in warning_text(grid) and "CELAS1" not in warning_text(grid)
    assert "CP field" in warning_text(written(np.full(10, 5)))
