"""Parts, instances, names, sets, surfaces, coordinate systems and generated meshes."""

import numpy as np
import pytest

from lgf_fem.core.errors import InputError
from lgf_fem.io.meshes import abaqus
from tests.io.meshes.decks import BRICK, Bar, assembly, centres, instance, lines, names, ordered, part, read
from tests.io.meshes.samples import warning_text

BAR, CUBE, STRIP = Bar(), Bar((1, 1, 1), size=1.0), Bar((8, 2))
TWICE = part("P", BAR.deck()) + assembly(instance("A", "P"), instance("B", "P", "0, 20, 0\n"), "{}")


def parsed(tmp_path, text):
    return abaqus.parse(text.encode(), tmp_path / "deck.inp")


def test_an_instance_is_shifted_and_then_turned(tmp_path):
    grid = read(tmp_path, part("P", BAR.mesh()) + assembly(instance("I", "P", "1, 2, 3\n10, 0, 0, 10, 0, 5, 90\n")))
    x, y, z = (BAR.points + np.array([1, 2, 3])).T
    assert np.array_equal(grid.points, np.column_stack([10 - y, x - 10, z]))


def test_a_mesh_within_an_instance_beside_a_reference_node_and_a_spare_part(tmp_path):
    text = part("P", "") + part("Spare", CUBE.mesh())
    text += assembly(instance("I", "P", "5, 0, 0\n" + BAR.deck()), "*NODE\n1, 9, 9, 9\n*NSET, NSET=RP\n1,\n")
    grid = read(tmp_path, text)
    assert np.array_equal(grid.points, BAR.points + np.array([5, 0, 0]))
    assert centres(grid, "RP") == []
    assert centres(grid, "TIP") == centres(grid, "I.TIP") == ordered(grid.points[grid.points[:, 0] == 45])
    assert grid.source.notes.texts == ["The deck's parts without an *INSTANCE are left out: Spare."]


def test_a_part_without_an_assembly_is_the_mesh(tmp_path):
    grid = read(tmp_path, part("P", BAR.deck()) + "*NSET, NSET=Later\nTIP\n*NSET, NSET=Corner\n81\n")
    assert centres(grid, "Later") == centres(grid, "TIP")
    assert (centres(grid, "Corner"), grid.source.notes) == ([(40, 10, 10)], [])


def test_a_bare_name_never_merges_scopes(tmp_path):
    grid = read(tmp_path, TWICE.format("*NSET, NSET=tip, INSTANCE=b\n81\n*NSET, NSET=Both\nA.ROOT, Assembly.b.root\n"))
    assert names(grid) == {"tip", "Both"} | {f"{one}.{name}" for one in "AB" for name in ("ALL", "ROOT", "TIP")}
    assert centres(grid, "tip") == [(40, 30, 10)]
    assert centres(grid, "Both") == sorted(centres(grid, "A.ROOT") + centres(grid, "B.ROOT"))


def test_an_instance_adds_to_its_part_s_sets_for_itself_only(tmp_path):
    placed = assembly(instance("A", "P", "*NSET, NSET=TIP\n1\n"), instance("B", "P", "0, 20, 0\n"))
    grid = read(tmp_path, part("P", BAR.deck()) + placed)
    assert (len(centres(grid, "A.TIP")), len(centres(grid, "B.TIP"))) == (10, 9)


def test_quoted_names(tmp_path):
    text = part('"P, v1.2"', BAR.mesh() + BAR.nset('"Far end, x=4.0"', 40))
    sets = '*NSET, NSET="my.set"\n"bar 1.0"."far END, x=4.0", "Bar 1.0".1\n*NSET, NSET=Again\n"my.set"\n'
    grid = read(tmp_path, text + assembly(instance('"Bar 1.0"', '"p, V1.2"'), sets))
    assert centres(grid, "Again") == [(0, 0, 0), *centres(grid, "Bar 1.0.Far end, x=4.0")]
    assert len(centres(grid, "Far end, x=4.0")) == 9


@pytest.mark.parametrize(
    ("sets", "nodes"),
    [
        ("*NSET, NSET=S, GENERATE\n1, 7, 3\n20, 21\n30, 31, 0,\n", [1, 4, 7, 20, 21, 30, 31]),
        ("*NSET, NSET=S, GENERATE\n79, 99999999, 2\n", [79, 81]),
        ("*NSET, NSET=S, UNSORTED, INTERNAL\n3, 1,, 3,\n*NSET, NSET=s\n2, S\n", [1, 2, 3]),
        ("*NSET, NSET=A\n1\n*NSET, NSET=S\nA, 5\n*NSET, NSET=A\n2\n", [1, 5]),
        ("*NSET, NSET=S\nLater\n*NSET, NSET=Later\n1\n*NSET, NSET=Later\n2\n", [1, 2]),
        ("*ELSET, ELSET=E\n1\n*NSET, NSET=S, ELSET=E\n", [1, 2, 10, 11, 28, 29, 37, 38]),
        ("*NSET, NSET=S\n", []),
        ("*SURFACE, NAME=S, TYPE=NODE\nROOT, 1.0\n2\n", [2, *BAR.at(0)]),
        ("*NSET, NSET=S0\n7\n" + "".join(f"*NSET, NSET=S{i + 1}\nS{i}, S{i}\n" for i in range(1100)), None),
    ],
    ids=["ranges", "wide", "reopened", "as it was", "forward", "of elements", "empty", "surface", "doubling"],
)
def test_forms_of_node_set(tmp_path, sets, nodes):
    grid = read(tmp_path, BAR.deck() + sets)
    name, nodes = ("S1100", [7]) if nodes is None else ("S", nodes)
    assert centres(grid, name) == ordered(BAR.points[np.array(nodes, dtype=int) - 1])
    assert warning_text(grid) == ""


@pytest.mark.parametrize(("side", "axis", "at"), [(1, 2, 0), (2, 2, 1), (3, 1, 0), (4, 0, 1), (5, 1, 1), (6, 0, 0)])
def test_the_faces_of_a_brick(tmp_path, side, axis, at):
    (centre,) = centres(read(tmp_path, CUBE.mesh() + f"*SURFACE, NAME=S\n1, S{side}\n"), "S", 2)
    assert centre[axis] == at


@pytest.mark.parametrize(
    ("kind", "nodes", "shape", "faces"),
    [
        ("C3D4", "1235", "tetrahedron", "123 152 253 351"),
        ("C3D5", "12345", "pyramid", "1234 152 253 354 451"),
        ("C3D6", "123567", "prism", "123 567 1265 2376 3157"),
        ("C3D8", "12335677", "prism", "123 567 1265 2376 - 3157"),
        ("C3D8", "12345665", "prism", "1234 - 1562 263 3654 451"),
        ("C3D8", "12345555", "pyramid", "1234 - 152 253 354 451"),
        ("C3D8", "12335555", "tetrahedron", "123 - 152 253 - 351"),
        ("CPS4", "1233", "triangle", "12 23 - 31"),
    ],
)
def test_the_faces_of_other_and_collapsed_shapes(tmp_path, kind, nodes, shape, faces):
    text = f"*NODE\n{CUBE.nodes(BRICK)}*ELEMENT, TYPE={kind}\n1, {', '.join(nodes)}\n"
    text += "".join(f"*SURFACE, NAME={side}\n1, S{side}\n" for side in range(1, len(faces.split()) + 1))
    content = parsed(tmp_path, text)
    assert [(block.shape, sorted(block.nodes[0])) for block in content.blocks] == [(shape, sorted({*map(int, nodes)}))]
    found = {group.name: sorted("".join(map(str, group.corners.ravel())) or "-") for group in content.groups}
    assert found == {str(side): sorted(face) for side, face in enumerate(faces.split(), 1)}


def test_free_faces_and_combinations(tmp_path):
    text = BAR.mesh() + "*SURFACE, NAME=Rest, COMBINE=DIFFERENCE\nSkin, End\n*SURFACE, NAME=Skin\n,\n"
    text += "*SURFACE, NAME=End\nLast, S4\n*SURFACE, NAME=Free\nLast\n*ELSET, ELSET=Last, GENERATE\n8, 32, 8\n"
    text += "*SURFACE, NAME=Ring, COMBINE=INTERSECTION\nFree, Rest\n*SURFACE, NAME=Sum, COMBINE=UNION\nRing, End\n"
    grid = read(tmp_path, text + "*SURFACE, NAME=Cut, CROP\nSkin\n0, 0, 0, 1, 1, 1\n")
    counts = {name: len(centres(grid, name, 2)) for name in ("Skin", "End", "Rest", "Free", "Ring")}
    assert counts == {"Skin": 72, "End": 4, "Rest": 68, "Free": 12, "Ring": 8}
    assert centres(grid, "Sum", 2) == centres(grid, "Free", 2)
    assert "Cut" in grid.source.notes[0].text
    assert "Cut" not in names(grid)


@pytest.mark.parametrize(
    ("kind", "label", "dimension", "centre"),
    [
        ("S4R", "SPOS", 2, (2.5, 2.5)),
        ("S4R", "", 2, (2.5, 2.5)),
        ("S4R", "E2", 1, (5, 2.5)),
        ("S4R", "S4", 1, (5, 2.5)),
        ("CPS4", "S4", 1, (0, 2.5)),
    ],
)
def test_sides_and_edges_of_flat_elements(tmp_path, kind, label, dimension, centre):
    assert centres(read(tmp_path, STRIP.mesh(kind) + f"*SURFACE, NAME=S\n1, {label}\n"), "S", dimension) == [centre]


@pytest.mark.parametrize(
    ("system", "option", "given", "expected"),
    [
        ("1, 2, 3", "", "1, 1, 1", [2, 3, 4]),
        ("1, 0, 0, 1, 5, 9", "", "1, 2, 3", [-1, 1, 3]),
        ("0, 0, 0, 0, 2, 0\n0, 7, 1", "", "1, 2, 3", [3, 1, 2]),
        ("5, 5, 5\n*SYSTEM", "", "1, 2, 3", [1, 2, 3]),
        ("2, 0, 2", "SYSTEM=C", "2, 60, 5", [3, 3**0.5, 7]),
        ("", "SYSTEM=S", "2, 90, 30", [0, 3**0.5, 1]),
    ],
)
def test_coordinate_systems(tmp_path, system, option, given, expected):
    content = parsed(tmp_path, f"*SYSTEM\n{system}\n*NODE, {option}\n1, {given}\n")
    assert content.points[0] == pytest.approx(expected)


def test_a_generated_bar_is_the_listed_one(tmp_path):
    text = """*PARAMETER
        half = 20
        length = 2 * half  # in millimetres
        unused = __import__('os').getcwd()
        *NODE
        1, 0, 0, 0
        9, <length>, 0, 0
        *NGEN, NSET=Edge
        1, 9
        *NCOPY, OLD SET=Edge, NEW SET=Other, CHANGE NUMBER=18, SHIFT
        0, 10, 0
        *NFILL, NSET=Bottom
        Edge, Other, 2, 9
        *NCOPY, OLD SET=Bottom, NEW SET=Top, CHANGE NUMBER=54, SHIFT
        0, 0, 10
        *NFILL
        Bottom, Top, 2, 27
        *ELEMENT, TYPE=C3D8
        1, 1, 2, 11, 10, 28, 29, 38, 37
        *ELGEN, ELSET=Layer
        1, 8, 1, 1, 2, 9, 8
        *ELCOPY, OLD SET=Layer, NEW SET=Upper, ELEMENT SHIFT=16, SHIFT NODES=27
        """
    grid, listed = read(tmp_path, text), read(tmp_path, BAR.mesh())
    assert np.allclose(grid.points, listed.points)
    assert np.array_equal(grid.cells, listed.cells)
    assert sorted(centres(grid, "Layer", 3) + centres(grid, "Upper", 3)) == centres(listed, "ALL", 3)
    assert grid.source.notes == []


@pytest.mark.parametrize(
    ("cards", "second", "third"),
    [
        ("*NGEN, LINE=C\n1, 4, 1, , 0, 0, 0", [3**0.5, 1], [1, 3**0.5]),
        ("*NGEN, LINE=C\n1, 4, 1, , 0, 0, 0, 0, 0, -1", [0, -2], [-2, 0]),
        ("*NGEN, LINE=P\n1, 4, 1, , 10, 1, 0", [28 / 3, 2 / 3], [26 / 3, 4 / 3]),
        ("*NFILL, BIAS=0.5\nA, B, 3, 1", [12 / 7, 2 / 7], [8 / 7, 6 / 7]),
        ("*NCOPY, OLD SET=A, CHANGE NUMBER=1, SHIFT, MULTIPLE=2\n1, 0, 0\n0, 0, 0, 0, 0, 1, 90", [0, 3], [-3, 0]),
    ],
)
def test_generated_curves(tmp_path, cards, second, third):
    content = parsed(tmp_path, f"*NODE, NSET=A\n1, 2, 0\n*NODE, NSET=B\n4, 0, 2\n{cards}\n")
    assert content.points[1:3, :2] == pytest.approx(np.array([second, third]))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TWICE.format("*NSET, NSET=S\nTIP\n"), "several instances have.*A.TIP"),
        (TWICE.format("*NSET, NSET=S\n1, 2\n"), "Add INSTANCE="),
        (TWICE.format("*NSET, NSET=S, INSTANCE=C\n1\n"), "instance C"),
        (TWICE.format(instance("a", "P")), "a a second time"),
        (TWICE.format(instance("C", "Q")), "part Q"),
        (TWICE.format(instance("C", "P", "0, 0, 0\n1, 1, 1, 1, 1, 1, 30\n")), "no direction"),
        (TWICE.format(instance("C", "P", "*ELEMENT, TYPE=C3D4\n77, 1, 2, 3, 999\n")), "element 77 of C uses node 999"),
        (BAR.mesh() + "*NSET, NSET=S\nNone\n", r"\*NSET at line 116 uses the node set None"),
        (BAR.mesh() + "*NSET, NSET=S\nT\n*NSET, NSET=T\nS\n", "by itself"),
        (BAR.mesh() + "*NSET, NSET=S, GENERATE\n9, 1\n", "GENERATE takes"),
        (BAR.mesh() + "*SURFACE, NAME=S\n3, S7\n", "S7 of element 3"),
        (BAR.mesh() + "*NMAP, NSET=S, TYPE=SCALE\n", r"\*NMAP"),
        (BAR.deck() + "*NCOPY, OLD SET=TIP, CHANGE NUMBER=100, REFLECT=MIRROR\n", r"\*NCOPY.*REFLECT"),
        *(
            (f"*PARAMETER\nword = '7'\nx = {value}\n{BAR.mesh()}*NODE\n99, <x>\n", r"<x>.*\*PARAMETER")
            for value in ("1 / 2", "2 ^ 3", "1 < 2", "2 * word", "1e40 * 1e40", "sqrt(-1)", "sin(1, 2)")
        ),
        (f"*NODE\n{STRIP.nodes()}*ELEMENT, TYPE=CPS3\n{STRIP.elements()}", "3 nodes of a CPS3"),
        (BAR.mesh() + lines([[33, 1, 2, 3], [34, *range(1, 9)]]), "too few nodes"),
    ],
    ids=lambda value: value if len(value) < 50 else "",
)
def test_faults_are_named_in_the_deck_s_own_terms(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, text)
