"""CAD and STL files as design spaces, their regions, and their voxels: against closed forms."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull, Delaunay

from benchmarks.shapes import drawing
from lgf_fem.core.errors import InputError
from lgf_fem.geometry import serial_mesh as grids
from lgf_fem.geometry import simplices
from lgf_fem.geometry.body_fitted import boundary_tags, extraction
from lgf_fem.geometry.body_fitted.mmg import unpinched
from lgf_fem.geometry.cutting import Cutter, edges_of
from lgf_fem.geometry.design_space import voxelising
from lgf_fem.geometry.design_space.of_mesh import box_design_space
from lgf_fem.geometry.lattice import Lattice
from lgf_fem.geometry.settings import MeshSettings, Selector
from lgf_fem.io import sources
from lgf_fem.io.writers.stl import RECORD
from lgf_fem.runtime import child
from lgf_fem.solid.regions import chooser

BORED = 40 * 20 * 10 - np.pi * 4**2 * 10


def bored_block(path):
    with drawing(path) as occ:
        occ.cut([(3, occ.addBox(0, 0, 0, 40, 20, 10))], [(3, occ.addCylinder(30, 10, 0, 0, 0, 10, 4))])
    return path


def design_space(path, **keys):
    return sources.design_space_of(MeshSettings(file=str(path), voxel_size=1.5 * keys.get("scale", 1), **keys))


def size_of(design_space, **place):
    piece = chooser(design_space)(Selector.model_validate(place), "where").piece(1.0)
    return piece.dimension, simplices.sizes(piece.corners).sum()


def write_stl(path, corners):
    records = np.zeros(len(corners), RECORD)
    records["corners"] = corners
    path.write_bytes(b"solid, though binary".ljust(80) + np.uint32(len(corners)).tobytes() + records.tobytes())
    return path


def cube(side=10.0, shift=0.0):
    return box_design_space([side] * 3).surface + shift


@pytest.fixture(scope="module")
def block(tmp_path_factory):
    return bored_block(tmp_path_factory.mktemp("cad") / "block.step")


@given(st.integers(0, 10**6), st.sampled_from([2, 3]))
def test_a_cut_mesh_stays_conforming(seed, dimension):
    random = np.random.default_rng(seed)
    points = random.random((15, dimension))
    cutter, hull = Cutter(points, simplices.oriented(points, Delaunay(points).simplices)), ConvexHull(points)

    def level(at):
        return 0.3 - np.linalg.norm(at - 0.5, axis=1)

    cutter.cut(level, cutter.refine(level, 0.4), edges_of(cutter.rows), 0.01)
    volumes = simplices.volumes(cutter.points[cutter.rows])
    assert volumes.min() > 0 and volumes.sum() == pytest.approx(hull.volume)
    assert simplices.sizes(cutter.points[simplices.boundary(cutter.rows)]).sum() == pytest.approx(hull.area)


@given(st.integers(0, 10**6))
def test_the_fill_of_each_slab_is_exact(seed):
    random = np.random.default_rng(seed)
    points = np.r_[random.uniform(0, 6, (8, 3)), random.integers(0, 7, (3, 3))]
    cells = simplices.oriented(points, Delaunay(points).simplices)
    fill = voxelising.fill(points[simplices.boundary(cells)], Lattice((0.0,) * 3, (1.0, 0.5, 2.0), (6, 12, 3)))
    cutter = Cutter(points, cells)
    cutter.imprint(lambda at: at[:, 1] - 2.5, 0.0)
    corners = cutter.points[cutter.rows]
    before = simplices.volumes(corners)[corners[..., 1].mean(axis=1) < 2.5].sum()
    assert fill.min() >= 0 and fill.max() <= 1
    assert [fill[:, :5].sum(), fill.sum()] == pytest.approx([before, ConvexHull(points).volume], abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["iges", "brep", "stl"])
def test_every_format_gives_the_solid_and_its_faces(tmp_path, suffix):
    found = design_space(bored_block(tmp_path / f"a.{suffix}"))
    assert found.volume == pytest.approx(BORED, rel=1e-3) and len(found.faces) == 7
    assert size_of(found, face_at=[34, 10, 5]) == pytest.approx((2, 80 * np.pi), rel=3e-3)


def test_units_and_scale(block, tmp_path):
    metres = tmp_path / "metres.STP"
    metres.write_text(block.read_text().replace("SI_UNIT(.MILLI.,.METRE.)", "SI_UNIT($,.METRE.)"))
    in_metres = sources.design_space_of(MeshSettings(file=str(metres), voxel_size=1.5, scale=1e-3))
    assert in_metres.high == pytest.approx([40, 20, 10]) and in_metres.volume == pytest.approx(BORED, rel=1e-3)


def test_regions_have_their_closed_forms(block, tmp_path):
    found, bore = design_space(block), {"face_at": [34.0, 10.0, 5.0]}
    assert size_of(found, z=10.0, x=[3.3, 7.8]) == pytest.approx((2, 90))
    assert size_of(found, z=10.0, x=3.3) == pytest.approx((1, 20))
    assert size_of(found, z=10.0, x=3.3, y=1.7) == (0, 1)
    assert size_of(found, **bore, z=4.0) == pytest.approx((1, 8 * np.pi), rel=2e-3)
    assert size_of(found, axis=[[30, 10, 0], [30, 10, 10]], radius=4.0) == pytest.approx((2, 80 * np.pi), rel=2e-3)
    assert size_of(found, around=bore, depth=2.0, z=0.0) == pytest.approx((2, 20 * np.pi), rel=0.02)
    assert size_of(found, center=[10, 10, 10], radius=5.0) == pytest.approx((2, 25 * np.pi), rel=0.02)
    assert size_of(found, inside=str(write_stl(tmp_path / "a.stl", cube(8.0, -4.0)))) == pytest.approx(
        (2, 48), rel=0.03
    )
    for place, message in (
        ({"face": 8}, "no face 8. The faces run from 1 to 7"),
        ({"body": 2}, "no body 2"),
        ({"color": "FF0000"}, "nothing in the file is #ff0000"),
        ({"face_at": [0, 0, 5]}, "as near to face"),
        ({"group": "bolts"}, "no group 'bolts'"),
    ):
        with pytest.raises(InputError, match=message):
            size_of(found, **place)


def paint(path, face, colour):
    """As a CAD program colours the file's n-th face."""
    text = path.read_text()
    item = re.findall(r"(#\d+) = ADVANCED_FACE", text)[face - 1]
    context = re.search(r"(#\d+) = \( GEOMETRIC_REPRESENTATION_CONTEXT\(3\)", text)[1]
    rows = [
        f"MECHANICAL_DESIGN_GEOMETRIC_PRESENTATION_REPRESENTATION('',(#90001),{context})",
        f"STYLED_ITEM('',(#90002),{item})",
        "PRESENTATION_STYLE_ASSIGNMENT((#90003))",
        "SURFACE_STYLE_USAGE(.BOTH.,#90004)",
        "SURFACE_SIDE_STYLE('',(#90005))",
        "SURFACE_STYLE_FILL_AREA(#90006)",
        "FILL_AREA_STYLE('',(#90007))",
        "FILL_AREA_STYLE_COLOUR('',#90008)",
        f"COLOUR_RGB('',{colour})",
    ]
    head, end, tail = text.rpartition("ENDSEC;")
    path.write_text(head + "".join(f"#{90000 + k} = {row};\n" for k, row in enumerate(rows)) + end + tail)


def test_touching_solids_keep_the_numbers_and_colours_of_their_faces(tmp_path):
    with drawing(tmp_path / "a.step") as occ:
        occ.addBox(0, 0, 0, 20, 20, 20)
        occ.addBox(20, 5, 5, 10, 8, 6)
    paint(tmp_path / "a.step", 2, "1.,0.,0.")
    found = design_space(tmp_path / "a.step")
    assert found.volume == pytest.approx(8480) and [body.number for body in found.bodies] == [1, 2]
    assert size_of(found, color="#ff0000") == size_of(found, face=2) == pytest.approx((2, 400 - 48))
    assert size_of(found, face=8) == pytest.approx((2, 48)) == size_of(found, face=7)
    assert size_of(found, body=2) == pytest.approx((2, 48 + 280))


def test_stl_files_as_programs_write_them(tmp_path):
    flipped = cube()
    flipped[::3] = flipped[::3, ::-1]
    noisy = cube() + 1e-5 * np.random.default_rng(0).normal(size=cube().shape)
    hollow, apart = np.r_[cube(), cube(4.0, 3.0)[:, ::-1]], np.r_[cube(), cube(5.0, 20.0)]
    for corners, volume in ((flipped, 1000), (cube()[:, ::-1], 1000), (noisy, 1000), (hollow, 936), (apart, 1125)):
        settings = MeshSettings(file=str(write_stl(tmp_path / "a.stl", corners)))
        assert sources.design_space_of(settings).volume == pytest.approx(volume, rel=1e-4)
    filled = sources.design_space_of(
        MeshSettings(file=str(write_stl(tmp_path / "a.stl", np.r_[hollow, apart[12:]]))), fill=True, size=2.0
    )
    assert simplices.volumes(filled.points[filled.cells]).sum() == pytest.approx(936 + 125)
    facets = (
        "facet normal 0 0 0\nouter loop\n"
        + "".join(f" vertex {x} {y} {z}\n" for x, y, z in one)
        + "endloop\nendfacet\n"
        for one in cube()
    )
    text = f"solid a\n{''.join(facets)}endsolid a\n"
    for data in (text.encode(), text.upper().replace("\n", "\r\n").encode("utf-8-sig"), text.encode("utf-16")):
        (tmp_path / "b.stl").write_bytes(data)
        assert design_space(tmp_path / "b.stl").volume == pytest.approx(1000)


@pytest.mark.slow
def test_bad_solids_get_one_message(block, tmp_path, monkeypatch):
    with drawing(tmp_path / "open.step") as occ:
        occ.remove([(3, occ.addBox(0, 0, 0, 10, 10, 10))])
        occ.remove([(2, 6)])
    (tmp_path / "cut.step").write_bytes(block.read_bytes()[:5000])
    (tmp_path / "cut.stl").write_bytes(write_stl(tmp_path / "a.stl", cube()).read_bytes()[:-30])
    for path, message in (
        (tmp_path / "open.step", r"surface is open.* near \(.*, 10\)"),
        (tmp_path / "cut.step", "damaged"),
        (tmp_path / "cut.stl", "damaged"),
        (write_stl(tmp_path / "open.stl", cube()[1:]), "surface is open"),
        (write_stl(tmp_path / "both.stl", np.r_[cube(), cube(10.0, 4.0)]), "solids overlap"),
        (write_stl(tmp_path / "nan.stl", cube() * np.nan), "not finite"),
    ):
        with pytest.raises(InputError, match=message):
            design_space(path)
    monkeypatch.setenv(child.SECONDS_VARIABLE, "0.05")
    with pytest.raises(InputError, match=r"did not end within 0\.05 seconds"):
        sources.design_space_of(MeshSettings(file=str(block), voxel_size=1.2345))
    monkeypatch.delenv(child.SECONDS_VARIABLE)
    with pytest.raises(InputError, match="crashed the geometry kernel"):
        child.call("os:abort", seconds=30, doing="it")


def test_thin_walls_and_gaps_are_warned_of_and_steer_the_size(tmp_path):
    def voxels(corners, size):
        settings = MeshSettings(file=str(write_stl(tmp_path / "a.stl", corners)), voxel_size=size)
        return sources.voxels_of(settings, lambda *_: None).source

    plate, slit = cube(40.0) * [1, 1, 0.03], np.r_[cube(20.0), cube(20.0, [20.8, 0, 0])]
    assert re.search(r"a wall 1\.2 thick.*voxel_size = 0\.6 ", voxels(plate, 1.0).notes[0].text)
    assert "a gap 0.8 wide" in voxels(slit, 1.0).notes[0].text
    assert voxels(plate, 0.5).notes == []
    chosen = voxels(slit, None)
    assert chosen.chosen["voxel_size"] <= 0.4 and len(chosen.notes) == 1


def test_cells_that_share_only_an_edge_are_parted():
    grid = grids.box([2.0, 2.0, 1.0], [2, 2, 1], simplices=True)
    centres = grid.points[grid.cells].mean(axis=1)
    cells = grid.cells[(centres[:, 0] > 1) == (centres[:, 1] > 1)]
    parted = unpinched(boundary_tags.label(box_design_space([2.0, 2.0, 1.0]), grid.points, cells, []))
    assert set(np.unique(grids.fingerprints(simplices.facets_of(parted.facets.rows)), return_counts=True)[1]) == {2}
    assert simplices.enclosed(parted.points[parted.facets.rows]) == pytest.approx(parted.volume)
    assert parted.volume == pytest.approx(2, rel=0.05)


def test_no_edge_is_left_to_pierce_a_wall():
    grid = grids.box([8.0, 8.0, 8.0], [2, 2, 2], simplices=True)
    cutter = Cutter(grid.points, grid.cells)

    def wall(points):
        return 1.6 - np.abs(points[:, 0] - 2)

    values = extraction._unpierced(cutter, wall, wall(grid.points), extraction.CutSettings.pierce_depth)
    edges = edges_of(cutter.rows)
    assert wall(cutter.points[edges[(values[edges] < 0).all(axis=1)]].mean(axis=1)).max() < 0.12
