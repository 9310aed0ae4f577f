"""A deck gives the closed-form compliance, or the user is told by name what of it is not applied."""

import meshio
import numpy as np
import pytest

from lgf_fem.core.errors import InputError
from tests.io.meshes.decks import Bar, assembly, centres, instance, lines, listing, part, read
from tests.io.meshes.samples import warning_text
from tests.io.meshes.test_readers import write
from tests.support import WORLD, evaluate, model

BAR, HALF, STRIP = Bar(), Bar((4, 2, 2)), Bar((8, 2))
# The faces of the bar at z = 0, as elements.
SKIN = lines([101 + index, *cell[:4]] for index, cell in enumerate((BAR.cells[:16] + 1).tolist()))


def solve(folder, text, held="ROOT", loaded="TIP", force=(100.0, 0.0, 0.0), **changes):
    """The compliance of the solid part with E = 1000 and nu = 0, and the warnings."""
    WORLD.on_root(lambda: (folder / "deck.inp").write_text(text))
    settings = {
        "problem__material": {"young": 1000.0, "poisson": 0.0},
        "problem__supports": [{"where": held}],
        "problem__loads": [{"where": loaded, "force": list(force)}],
    }
    built = model("block", mesh={"file": str(folder / "deck.inp")}, **settings | changes)
    warnings = " ".join(built.mesh.notes.warnings)
    return evaluate(built, np.ones(len(built.start))).objective, warnings


def exactly(compliance):
    """F^2 L / (E A), and no warning."""
    return pytest.approx(compliance, rel=1e-4), ""


@pytest.mark.parallel
def test_two_parts_share_a_pull(shared_path):
    text = part("A", HALF.mesh()) + part("B", HALF.mesh())
    text += assembly(instance("A-1", "A"), instance("B-1", "B", "0., 20., 0.\n"))
    assert solve(shared_path, text, {"x": 0.0}, {"x": 20.0}) == exactly(1)


def test_sets_of_the_assembly_with_dotted_members(tmp_path):
    sets = "*NSET, NSET=ROOT\nBar-1.R\n*NSET, NSET=TIP\n" + "".join(f"Bar-1.{node}\n" for node in BAR.at(40))
    text = part("Bar", BAR.mesh() + BAR.nset("R", 0)) + assembly(instance("Bar-1", "Bar"), sets)
    assert solve(tmp_path, text) == exactly(4)


def test_a_name_of_both_part_and_assembly_is_the_assembly_s(tmp_path):
    own = "*NSET, NSET=Set-1, GENERATE\n1, 81, 1\n*ELSET, ELSET=Set-1, GENERATE\n1, 32, 1\n"
    sets = BAR.nset("Set-1, INSTANCE=Bar-1", 40) + BAR.nset("Set-2, INSTANCE=Bar-1", 0)
    text = part("Bar", BAR.mesh() + own) + assembly(instance("Bar-1", "Bar"), sets)
    assert solve(tmp_path, text, "Set-2", "Set-1") == exactly(4)


def test_a_bare_name_that_several_instances_have(tmp_path):
    text = part("Bar", BAR.deck()) + assembly(instance("A", "Bar"), instance("B", "Bar", "0, 20, 0\n"))
    with pytest.raises(InputError, match=r"'tip' is ambiguous: several instances have it.*'A\.TIP', 'B\.TIP'"):
        solve(tmp_path, text, {"x": 0.0}, "tip")


def test_an_included_mesh(tmp_path):
    (tmp_path / "bar.inp").write_text(BAR.mesh())
    assert solve(tmp_path, "*INCLUDE, INPUT=bar.inp\n" + BAR.nset("ROOT", 0) + BAR.nset("TIP", 40)) == exactly(4)


def test_a_node_set_an_element_set_and_a_surface_of_one_name(tmp_path):
    text = BAR.deck() + "*ELSET, ELSET=TIP, GENERATE\n8, 32, 8\n*SURFACE, NAME=TIP\nTIP, S4\n"
    assert solve(tmp_path, text, problem__solid="TIP") == exactly(4)


def test_a_tie_is_refused_until_it_is_accepted(tmp_path):
    right = Bar((4, 2, 2), origin=[20, 0, 0], first=101)
    text = HALF.mesh() + right.mesh() + f"*NSET, NSET=ENDS\n{listing(HALF.at(0) + right.at(40))}" + HALF.nset("MID", 20)
    text += "*SURFACE, NAME=L\n4, S4\n*SURFACE, NAME=R\n101, S6\n*Tie, name=GLUE\nR, L\n"
    with pytest.raises(InputError, match=r'\*TIE is not applied.*cracked.*: ignore = \["ties"\]$'):
        solve(tmp_path, text, "ENDS", "MID")
    compliance, warnings = solve(tmp_path, text, "ENDS", "MID", mesh__ignore=["ties"])
    assert compliance == pytest.approx(2, rel=1e-4) and "*TIE is not applied" in warnings
    with pytest.raises(InputError, match=r"\*TIE"):
        solve(tmp_path, text, {"x": 0.0}, {"x": 40.0}, mesh__ignore=["ties"])


def test_a_reference_node_is_a_group_without_rows(tmp_path):
    text = BAR.deck() + "*NODE, NSET=REF\n999, 45., 5., 5.\n*RIGID BODY, NSET=TIP, REF NODE=999\n"
    grid = read(tmp_path, text)
    assert centres(grid, "REF") == []
    assert "*RIGID BODY" in warning_text(grid)
    with pytest.raises(InputError, match="reference node"):
        solve(tmp_path, text, loaded="REF", mesh__ignore="couplings")


def test_plane_strain_is_followed_or_warned_of(tmp_path):
    def pulled(plane):
        return solve(
            tmp_path,
            STRIP.deck("CPE4"),
            force=(100.0, 0.0),
            problem__material={"young": 1000.0, "poisson": 0.4, "plane": plane},
            problem__supports=[{"where": "ROOT", "components": "x"}, {"where": {"x": 0.0, "y": 0.0}}],
        )

    assert pulled("strain") == exactly((1 - 0.4**2) * 40)
    assert "plane strain" in pulled("stress")[1]


def test_a_flat_shell_in_another_plane_is_a_sheet(tmp_path):
    upright = STRIP.nodes(np.insert(STRIP.points, 1, 0, axis=1))
    text = STRIP.deck("S4").replace(STRIP.nodes(), upright) + "*SHELL SECTION, ELSET=ALL, MATERIAL=M\n2.5, 5\n"
    assert solve(tmp_path, text) == exactly(40 / 2.5)


def test_a_thin_plate_of_incompatible_bricks_locks_only_at_first_order(tmp_path):
    plate = Bar((20, 2, 1), size=[5.0, 25.0, 1.0])
    material = {"young": 70000.0, "poisson": 0.0}
    keys = {"force": (0.0, 0.0, 1.0), "problem__material": material}
    compliance, warnings = solve(tmp_path, plate.deck("C3D8I"), **keys)
    assert compliance == pytest.approx(4 * 100**3 / (70000 * 50), rel=0.02) and not warnings
    compliance, warnings = solve(tmp_path, plate.deck("C3D8I"), mesh__order=1, **keys)
    assert compliance < 0.1 * 4 * 100**3 / (70000 * 50)
    assert "40 solid elements (C3D8I)" in warnings
    assert "far too stiff in bending" in warnings


@pytest.mark.parametrize("kind", ["C3D8R", "C3D8H", "C3D8RH", "C3D8RT", "SC8R", "CPS4I", "CPS4R", "CPE4H"])
def test_other_elements_that_lock_here(tmp_path, kind):
    source = read(tmp_path, (STRIP if kind.startswith("CP") else BAR).deck(kind)).source
    assert source.order == 2 and f"({kind})" in source.first_order_elastic_notes[0].text
    assert "too stiff" in source.first_order_elastic_notes[0].text
    assert source.notes == []


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        (f"*ELEMENT, TYPE=S4, ELSET=S\n{SKIN}*SHELL SECTION, ELSET=S, MATERIAL=M\n2.0\n", "16 shell elements (S4)"),
        (f"*ELEMENT, TYPE=M3D4\n{SKIN}", "16 membrane"),
        (f"*ELEMENT, TYPE=R3D4\n{SKIN}", "16 rigid"),
        (f"*ELEMENT, TYPE=CPS4, ELSET=Surface1\n{SKIN}*SOLID SECTION, ELSET=Surface1, MATERIAL=M\n", "16 plane"),
        ("*ELEMENT, TYPE=B31\n101, 1, 2, 30\n102, 2, 3\n", "2 beam"),
        ("*ELEMENT, TYPE=T3D2, ELSET=T\n101, 1, 9\n*SOLID SECTION, ELSET=T, MATERIAL=M\n1.\n", "1 truss"),
        ("*ELEMENT, TYPE=SPRINGA, ELSET=K\n101, 1, 9,\n102, 2, 9,\n*SPRING, ELSET=K\n\n5.\n", "2 spring"),
        ("*ELEMENT, TYPE=MASS, ELSET=K\n101, 1\n*MASS, ELSET=K\n5.\n", "1 mass"),
        ("*ELEMENT, TYPE=CONN3D2\n101, , 9\n", "1 connector"),
        ("*ELEMENT, TYPE=COH3D8\n101, 1, 2, 3, 4, 5, 6, 7, 8\n", "1 cohesive"),
        ("*ELEMENT, TYPE=GK3D8\n101, 1, 2, 3, 4, 5, 6, 7, 8\n", "1 gasket"),
        ("*ELEMENT, TYPE=U1\n101, 1, 2, 3\n", "1 user"),
        ("*ELEMENT, TYPE=XYZ7\n101, 1, 2, 3\n", "XYZ7"),
        ("*Contact Pair, interaction=I\nA, B\n", "*CONTACT PAIR"),
        ("*STEP\n*Contact\n*END STEP\n", "*CONTACT"),
        ("*Coupling, ref node=1, surface=S\n*Kinematic\n", "*COUPLING"),
        ("*MPC\nBEAM, 1, 9\n", "*MPC"),
        ("*EQUATION, INPUT=elsewhere.txt\n", "*EQUATION"),
        ("*EMBEDDED ELEMENT\nALL\n", "*EMBEDDED ELEMENT"),
        ("*TRANSFORM, NSET=TIP, TYPE=C\n0, 0, 0, 1, 0, 0\n", "*TRANSFORM"),
        ("*ORIENTATION, NAME=O\n0, 1, 0, 1, 0, 0\n", "*ORIENTATION"),
        ("*SURFACE, NAME=Punch, TYPE=REVOLUTION\nSTART, 0, 0\n", "Punch"),
        ("*Future Constraint\n", "*FUTURE CONSTRAINT"),
        ("*NODE\n1, -1, 0, 0\n", "node 1 more than once"),
        ("*ELEMENT, TYPE=MASS\n1, 1\n", "element 1 more than once"),
        ("*NSET, NSET=Holes\n1, 999\n", "Holes"),
    ],
)
def test_what_is_not_applied_is_named(tmp_path, extra, words):
    grid = read(tmp_path, BAR.deck() + extra)
    assert words in warning_text(grid)
    assert len(grid.cells) == 32


def test_an_ordinary_analysis_gets_one_plain_note(tmp_path):
    rest = "*SOLID SECTION, ELSET=ALL, MATERIAL=M\n,\n*MATERIAL, NAME=M\n*ELASTIC\n1e3, 0.3\n*DENSITY\n1\n*BOUNDARY\n"
    rest += "ROOT, 1, 3\n*STEP\n*STATIC\n*CLOAD\nTIP, 1, 1.\n*SECTION PRINT, NAME=P\n*END STEP\n"
    grid = read(tmp_path, "*Heading\nA bar\n*Preprint, echo=NO\n" + BAR.deck() + rest)
    assert grid.source.notes.texts == [
        "The deck's materials, supports, loads and steps are not read; the study states them."
    ]
    assert warning_text(grid) == ""


def test_materials_and_thicknesses_that_differ(tmp_path):
    def halves(young, thickness):
        text = STRIP.deck("CPS4") + "*ELSET, ELSET=A, GENERATE\n1, 8\n*ELSET, ELSET=B, GENERATE\n9, 16\n"
        text += f"*SOLID SECTION, ELSET=A, MATERIAL=One\n2.\n*SOLID SECTION, ELSET=B, MATERIAL=Two\n{thickness}\n"
        return read(tmp_path, f"{text}*MATERIAL, NAME=One\n*ELASTIC\n7, 0\n*MATERIAL, NAME=Two\n*ELASTIC\n{young},0\n")

    same = halves(7, 2)
    assert (warning_text(same), same.source.thickness, same.source.plane) == ("", 2, "stress")
    assert "different materials (One, Two)" in warning_text(halves(8, 2))
    assert "thickness (1, 2)" in warning_text(halves(7, ","))


@pytest.mark.parametrize(
    ("shift", "touches"), [("20, 0, 0", True), ("20, 1.7, 2.1", True), ("7, 10, 0", True), ("20.5, 0, 0", False)]
)
def test_instances_that_touch_are_said_to_be_apart(tmp_path, shift, touches):
    far = [instance(f"Far-{index}", "P", f"0, 0, {50 * index}\n") for index in (1, 2, 3)]
    placed = assembly(instance("Left", "P"), *far, instance("Right", "P", shift + "\n"))
    assert ("Left and Right touch" in warning_text(read(tmp_path, part("P", HALF.mesh()) + placed))) == touches


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (STRIP.deck("CAX4R"), r"16 axisymmetric elements \(CAX4R\)"),
        (f"*NODE\n{BAR.nodes()}*ELEMENT, TYPE=B31\n1, 1, 2\n", r"only 1 beam elements \(B31\)"),
        (f"*NODE\n{BAR.nodes()}*ELEMENT, TYPE=S4R\n1, 1, 2, 11, 10\n2, 1, 2, 29, 28\n", "S4R.* not lie in one plane"),
        (f"*NODE\n{BAR.nodes()}*ELEMENT, TYPE=T3D2\n1, 1, 2\n2, 2, 11\n", "T3D2.* not lie in one line"),
    ],
    ids=["axisymmetric", "beams", "folded shell", "frame"],
)
def test_what_cannot_be_solved_is_refused_by_name(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, text)


@pytest.mark.parametrize("shape", ["quadrilateral", "tetrahedron"])
def test_the_skin_that_gmsh_writes_carries_groups_without_a_word(tmp_path, shape):
    write(tmp_path / "gmsh.inp", shape, SaveAll=1)
    grid = read(tmp_path, (tmp_path / "gmsh.inp").read_text())
    assert (grid.source.notes, grid.source.omissions, grid.source.plane) == ([], [], None)
    assert {centre[0] for centre in centres(grid, "end", grid.points.shape[1] - 1)} == {2}


@pytest.mark.parametrize(("bar", "kind"), [(STRIP, "quad"), (BAR, "hexahedron")])
def test_the_types_that_meshio_writes_mean_only_shapes(tmp_path, bar, kind):
    meshio.write_points_cells(tmp_path / "meshio.inp", bar.points, {kind: bar.cells, "line": [[0, 1]]})
    grid = read(tmp_path, (tmp_path / "meshio.inp").read_text())
    assert (len(grid.cells), warning_text(grid)) == (len(bar.cells), "")


def test_the_curved_edges_that_meshio_writes_end_at_their_ends(tmp_path):
    points = [[0, 0], [2, 0], [0, 2], [1, 0], [1, 1], [0, 1]]
    cells = {"triangle6": [list(range(6))], "line3": [[1, 2, 4]]}
    meshio.Mesh(points, cells, cell_sets={"slope": [np.array([], int), np.array([0])]}).write(tmp_path / "a.inp")
    assert centres(read(tmp_path, (tmp_path / "a.inp").read_text()), "slope", 1) == [(1, 1)]


def test_a_gmsh_file_that_meshio_converted(tmp_path):
    write(tmp_path / "a.msh", "tetrahedron")
    meshio.read(tmp_path / "a.msh").write(tmp_path / "a.inp")
    grid = read(tmp_path, (tmp_path / "a.inp").read_text())
    assert ({centre[0] for centre in centres(grid, "end", 2)}, warning_text(grid)) == ({2}, "")
