"""A deck's section counts where the study is silent, and what is not modelled is refused until it is accepted."""

import re
import tomllib

import meshio
import numpy as np
import pytest

from benchmarks.verify import write_study
from lgf_fem.core.errors import InputError
from lgf_fem.geometry.omissions import ALL_OMITTED
from lgf_fem.results.destination import Destination
from lgf_fem.solid.analysis_model import whole_part
from lgf_fem.study.run.callback import Callback
from lgf_fem.study.run.optimization import run_study
from tests.backends.assembled.models import doubts
from tests.io.meshes.decks import Bar
from tests.support import ALONE, ROOT, WORLD, model, study

STRIP = Bar((8, 2))
PULLED = {
    "material": {"young": 1000.0, "poisson": 0.4},
    "supports": [{"where": {"x": 0.0}, "components": "x"}, {"where": {"x": 0.0, "y": 0.0}}],
    "loads": [{"where": {"x": 40.0}, "force": [100.0, 0.0]}],
}
# F^2 L / (E A) of the strip, if it is 1 thick and in plane stress.
COMPLIANCE = 40.0
NASTRAN = "".join(f"GRID,{k},,{x},{y},0.\n" for k, (x, y) in enumerate(STRIP.points, 1))
NASTRAN += "".join(f"CQUAD4,{k},1,{','.join(map(str, row + 1))}\n" for k, row in enumerate(STRIP.cells, 1))
DECKS = {
    "a.inp": STRIP.deck("CPE4") + "*SOLID SECTION, ELSET=ALL, MATERIAL=M\n0.2,\n",
    "a.bdf": NASTRAN + "PSHELL,1,1,0.2,-1\n",
}
HALVES = "*ELSET, ELSET=A, GENERATE\n1, 8\n*ELSET, ELSET=B, GENERATE\n9, 16\n"


def written(folder, text, name="a.inp"):
    def write():
        (folder / name).write_text(text)
        return write_study(folder / "a.toml", {"file": name}, solves=2, **PULLED)

    return WORLD.on_root(write)


def compliance(built):
    return built.equilibrium.solve(np.ones(len(built.ids)), 1.0, None).compliances[0].value


def line_to_add(path, **changes):
    with pytest.raises(InputError, match=r"add this line to \[mesh\]") as refusal:
        model(path, **changes)
    return tomllib.loads(str(refusal.value).rpartition("[mesh]: ")[2])["ignore"]


@pytest.mark.parallel
@pytest.mark.parametrize("name", DECKS)
def test_the_section_counts_where_the_study_is_silent(shared_path, name):
    path = written(shared_path, DECKS[name], name)
    silent = model(path)
    assert compliance(silent) == pytest.approx((1 - 0.4**2) * COMPLIANCE / 0.2) and not doubts(silent.mesh)
    stated = model(path, problem__material__thickness=1.0, problem__material__plane="stress")
    assert compliance(stated) == pytest.approx(COMPLIANCE)
    assert re.search(r"0\.2 thick.*plane strain", " ".join(doubts(stated.mesh)))


def test_the_section_is_scaled_with_the_mesh(tmp_path):
    built = model(written(tmp_path, DECKS["a.inp"]), mesh__scale=2.0, problem__loads__0__where={"x": 80.0})
    assert compliance(built) == pytest.approx((1 - 0.4**2) * COMPLIANCE / 0.4)


def test_the_section_is_stored_resumed_and_verified(tmp_path):
    path = written(tmp_path, DECKS["a.inp"])
    run_study(study(path), path, Destination(tmp_path / "run"), ALONE, Callback())
    longer = study(path, optimizer__max_solves=3)
    assert run_study(longer, path, Destination(tmp_path / "run", resume=True), ALONE, Callback()).summary["solves"] == 3
    verified = whole_part(longer.mesh, longer.problem, None, None).settings
    for problem in (study(tmp_path / "run" / "resolved.toml").problem, verified):
        assert (problem.material.thickness, problem.material.plane) == (0.2, "strain")


def test_of_several_thicknesses_the_study_must_choose_one(tmp_path):
    sections = "*SOLID SECTION, ELSET=A, MATERIAL=M\n2.\n*SOLID SECTION, ELSET=B, MATERIAL=M\n3.\n"
    path = written(tmp_path, STRIP.deck("CPS4") + HALVES + sections)
    assert line_to_add(path) == ["thicknesses"]
    with pytest.raises(InputError, match=r"thickness \(2, 3\).*with problem\.material\.thickness"):
        model(path, mesh__ignore=["thicknesses"])
    built = model(path, mesh__ignore=["thicknesses"], problem__material__thickness=2.0)
    assert compliance(built) == pytest.approx(COMPLIANCE / 2)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "extra", "names"),
    [
        ("a.inp", "*MPC\nTIE, 1, 9\n*ELEMENT, TYPE=B31\n91, 1, 9\n*FOUNDATION\n", ["ties", "beams", "springs"]),
        ("a.bdf", "RBE2,90,1,123,2,3\nCONM2,91,1,,5.\nBCTABLE,1\n", ["contacts", "couplings", "masses"]),
    ],
)
def test_one_message_gives_the_line_that_accepts_all(shared_path, name, extra, names):
    path = written(shared_path, DECKS[name] + extra, name)
    assert line_to_add(path) == line_to_add(path, mesh__ignore=names[:1]) == names
    assert len(doubts(model(path, mesh__ignore=names).mesh)) == 3


def test_a_spring_is_no_loss_to_heat_and_verification_refuses_it_too(tmp_path):
    path = written(tmp_path, DECKS["a.inp"] + "*ELEMENT, TYPE=SPRINGA\n91, 1, 9\n")
    heat = {"objective": "heat", "supports": [{"where": {"x": 0.0}}], "loads": [{"where": {"x": 40.0}, "heat": 1.0}]}
    built = model(path, **{f"problem__{key}": value for key, value in heat.items()})
    assert compliance(built) == pytest.approx(40 / (10 * 0.2)) and not doubts(built.mesh)
    with pytest.raises(InputError, match=r'ignore = \["springs"\]'):
        whole_part(study(path).mesh, study(path).problem, None, None)


def test_a_cracked_mesh_is_refused_until_the_crack_is_meant(tmp_path):
    """One node of the lower edge is doubled, so the strip is still one body."""
    points, cells = np.r_[STRIP.points, STRIP.points[[4]]], STRIP.cells.copy()
    cells[4][cells[4] == 4] = len(points) - 1
    meshio.write_points_cells(tmp_path / "a.msh", points, {"quad": cells}, file_format="gmsh22")
    path = write_study(tmp_path / "a.toml", {"file": "a.msh"}, **PULLED)
    assert line_to_add(path) == ["seams"]
    assert compliance(model(path, mesh__ignore=["seams"])) > 1.2 * COMPLIANCE


def test_forces_on_the_midside_nodes_of_a_face_load_that_face(tmp_path):
    corners = 10.0 * np.eye(4, 3, -1)
    points = np.r_[corners, corners[[[0, 1], [1, 2], [2, 0], [0, 3], [1, 3], [2, 3]]].mean(axis=1)]
    deck = "".join(f"GRID,{k},,{x},{y},{z}\n" for k, (x, y, z) in enumerate(points, 1))
    deck += "CTETRA,1,1,1,2,3,4,5,6\n,7,8,9,10\n"
    deck += "".join(f"FORCE,{number},{node},0,1.,1.,0.,0.\n" for number, node in ((1, 5), (1, 8), (1, 9), (2, 9)))
    (tmp_path / "a.bdf").write_text(deck)
    for group, loaded in (("force:1", [4, 7, 8]), ("force:2", [8])):
        loads, supports = [{"where": group, "force": [3.0, 0.0, 0.0]}], [{"where": {"x": 0.0, "z": 0.0}}]
        supports += [{"where": {"x": 10.0}}]
        built = model("block", mesh={"file": str(tmp_path / "a.bdf")}, problem__loads=loads, problem__supports=supports)
        at_nodes = built.physics.cases[0].load.reshape(-1, 3)[:, 0]
        in_deck = (built.mesh.points[:, None] == points[loaded]).all(axis=2).any(axis=1)
        assert at_nodes == pytest.approx(3.0 * in_deck / len(loaded), abs=1e-12)


def test_the_manual_has_every_name():
    assert all(f"| `{name}` |" in (ROOT / "docs" / "reference" / "meshes.md").read_text() for name in ALL_OMITTED)
