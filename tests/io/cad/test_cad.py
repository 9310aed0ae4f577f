"""STEP and IGES files as they are exported: their colours and names, their poles, and their damage."""

import re
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.shapes import drawing
from lgf_fem.core.errors import InputError
from lgf_fem.geometry import simplices
from lgf_fem.geometry.settings import MeshSettings
from lgf_fem.io import sources
from lgf_fem.io.cad import gmsh_meshing
from lgf_fem.runtime import child
from tests.geometry.test_design_space import size_of


def damaged_copies(folder):
    """Each lacks one entity."""
    text = (folder / "bridge.step").read_text()
    for kind in ("VERTEX_POINT", "CLOSED_SHELL", "MANIFOLD_SOLID_BREP", "CONTEXT_DEPENDENT_SHAPE_REPRESENTATION"):
        (folder / f"no-{kind}.step").write_text(re.sub(rf"(?s)#\d+ = {kind}\(.*?;", "", text, count=1))
    lines = (folder / "touching.igs").read_text().splitlines(keepends=True)
    (folder / "no-line.igs").write_text("".join(lines[:-40] + lines[-39:]))


def with_features(folder):
    """The second of two solids is taken from its part. It is given to a feature, or to nothing."""
    text = (folder / "pair.step").read_text()
    found = re.search(r"(SHAPE_REPRESENTATION\('',\(#\d+,#\d+),(#\d+)\),(#\d+)\)", text)
    text = text.replace(found[0], f"{found[1]}),{found[3]})")
    aspect = "SHAPE_ASPECT('','',{},.T.)".format(re.search(r"(#\d+) = PRODUCT_DEFINITION_SHAPE", text)[1])
    for name, owner in (("hole", f"(ROUND_HOLE() {aspect})"), ("no-owner", "MISSPELT('')")):
        entities = (
            f"#9001 = {owner};\n#9002 = PRODUCT_DEFINITION_SHAPE('','',#9001);\n"
            f"#9003 = SHAPE_REPRESENTATION('',({found[2]}),{found[3]});\n"
            "#9004 = SHAPE_DEFINITION_REPRESENTATION(#9002,#9003);\nENDSEC;"
        )
        (folder / f"{name}.step").write_text(entities.join(text.rsplit("ENDSEC;", 1)))


def translate_all(folder):
    """In one child process, since OpenCASCADE takes a second to load."""
    from lgf_fem.io.cad.reading import read
    from tests.io.cad import assemblies

    assemblies.bridge(folder)
    assemblies.others(folder)
    assemblies.loose_boxes(folder)
    damaged_copies(folder)
    with_features(folder)
    found = {}
    for path in folder.iterdir():
        try:
            found[path.name] = read(str(path), "step" if path.suffix == ".step" else "iges")
        except InputError as error:
            found[path.name] = str(error)
    return found


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exported")
    with drawing(folder / "drilled.igs") as occ:
        tool = [(3, occ.addCylinder(20, 10, 10, 0, 0, 10, 4)), (3, occ.addCone(20, 10, 10, 0, 0, -2.4, 4, 0))]
        occ.cut([(3, occ.addBox(0, 0, 0, 40, 20, 20))], tool)
    with drawing(folder / "ball.igs") as occ:
        occ.addSphere(0, 0, 0, 10)
    with drawing(folder / "hollow.igs") as occ:
        occ.cut([(3, occ.addBox(0, 0, 0, 10, 10, 10))], [(3, occ.addBox(2, 2, 2, 5, 5, 5))])
        occ.addBox(20, 0, 0, 5, 5, 5)
    return child.call("tests.io.cad.test_cad:translate_all", folder, seconds=100, doing="it")


def design_space_of(translated):
    return gmsh_meshing.read(translated, gmsh_meshing.Fineness(2.0, 0, 3.0, 0.4, 48), False, False).design_space


def test_an_assembly_keeps_its_colours_and_names(files):
    design_space = design_space_of(files["bridge.step"])
    assert [(body.color, body.names) for body in design_space.bodies] == [
        ("#0000ff", ("foot", "left", "bridge")),
        ("#00ff00", ("foot", "right", "pier", "bridge")),
        ("#336699", ("slab", "deck", "bridge")),
        ("#ffff00", ("Stütze", "deck", "bridge")),
    ]
    soles = design_space.points[
        design_space.facets[np.isin(design_space.face_of, [face.number for face in design_space.faces if face.name])]
    ]
    assert not soles[..., 2].any() and np.ptp(soles[..., 0]) == pytest.approx(60)
    assert size_of(design_space, color="#ff0000") == size_of(design_space, group="sole") == pytest.approx((2, 200))
    assert (
        size_of(design_space, group="right", z=0.0)
        == size_of(design_space, color="#00ff00", z=0.0)
        == pytest.approx((2, 100))
    )
    assert size_of(design_space, group="foot", z=0.0) == pytest.approx((2, 200))
    assert size_of(design_space, group="Stütze", z=19.0) == pytest.approx((2, 50))


@pytest.mark.parametrize(
    ("name", "volumes"),
    [
        ("drilled.igs", [16000 - np.pi * 16 * (10 + 2.4 / 3)]),
        ("ball.igs", [4000 / 3 * np.pi]),
        ("hollow.igs", [125, 875]),
        ("touching.igs", [250, 1000]),
        ("sheets.step", [1000]),
        ("shell.step", [125, 1000]),
        ("both.step", [1000]),
        ("hole.step", [1000]),
    ],
)
def test_every_solid_is_there(files, name, volumes):
    design_space = design_space_of(files[name])
    assert sorted(simplices.enclosed(design_space.points[body.hull]) for body in design_space.bodies) == pytest.approx(
        volumes, 0.01
    )
    assert design_space.volume == pytest.approx(sum(volumes), rel=0.01)


@pytest.mark.parametrize(
    ("name", "volume", "bodies"),
    [("arm", 18000, 2), ("left-arm", 18000, 2), ("flush", 16000, 2), ("crossed", 16000, 3), ("rattle", 15125, 2)],
)
def test_only_a_shell_that_lies_clear_within_another_is_a_cavity(files, name, volume, bodies):
    design_space = design_space_of(files[f"{name}.igs"])
    assert (design_space.volume, len(design_space.bodies)) == (pytest.approx(volume), bodies)
    assert any("cavities: 1" in note.text for note in design_space.notes) == (name == "rattle")


def test_a_file_that_gmsh_cannot_import_is_meshed_as_it_was_healed(files, tmp_path):
    (tmp_path / "a.step").write_text("ISO-10303-21;")
    assert design_space_of(replace(files["both.step"], path=str(tmp_path / "a.step"))).volume == pytest.approx(1000)


def test_a_file_is_translated_once_for_its_surface_and_its_cells(files, monkeypatch):
    translated, calls = files["both.step"], []

    def call(function, *arguments, seconds, doing):
        calls.append(doing)
        return translated if doing == "reading it" else gmsh_meshing.read(*arguments)

    monkeypatch.setattr(child, "call", call)
    for fill in (False, True):
        sources.design_space_of(MeshSettings(file=translated.path), size=5.0, fill=fill)
    assert calls == ["reading it", "meshing it", "meshing it"]


def test_sewn_faces_keep_their_looks(files):
    design_space = design_space_of(files["touching.igs"])
    assert (
        size_of(design_space, color="#ff0000", z=10.0) == size_of(design_space, group="lid") == pytest.approx((2, 100))
    )


def test_no_file_is_read_in_part(files):
    damaged = [found for name, found in files.items() if name.startswith("no-")]
    assert len(damaged) == 6 and all("damaged" in found for found in damaged)
    assert re.search(r"surface is open.* near \(.*, 5\)", files["cup.step"])
    assert "tessellated" in files["triangles.step"]
