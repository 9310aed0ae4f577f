"""Syntax, includes, and decks that are damaged or expand."""

import re
import tracemalloc
import warnings
from contextlib import suppress

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lgf_fem.core.errors import InputError
from lgf_fem.geometry.serial_mesh import reorder
from lgf_fem.io.meshes import abaqus, read_mesh_file
from lgf_fem.runtime import memory
from tests.io.meshes.decks import Bar, assembly, centres, instance, lines, listing, ordered, part, read
from tests.io.meshes.samples import warning_text

BAR = Bar()


def is_the_bar(grid):
    return np.array_equal(grid.points, BAR.points) and np.array_equal(grid.cells, reorder("hexahedron", BAR.cells))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_encodings(tmp_path, encoding):
    grid = read(tmp_path, (BAR.mesh() + BAR.nset("Träger", 0)).replace("\n", "\r\n").encode(encoding))
    assert is_the_bar(grid)
    assert len(centres(grid, "Träger")) == 9


def test_fortran_numbers_and_empty_entries(tmp_path):
    text = "*NODE\n1, 1.5D1, -.5d-1, 2.5+2\n2,, +3., 1E 1\n3\n4.0, 1, 2, 3, 0.6, 0.8, 0\n"
    content = abaqus.parse(text.encode(), tmp_path / "deck.inp")
    assert content.points.tolist() == [[15, -0.05, 250], [0, 3, 10], [0, 0, 0], [1, 2, 3]]


@pytest.mark.parametrize("more", [[0, 0], [1, 2], list(range(1, 13))])
def test_further_nodes_of_an_element_are_skipped(tmp_path, more):
    rows = "".join(listing([number, *cell, *more]) for number, cell in enumerate((BAR.cells + 1).tolist(), 1))
    assert is_the_bar(read(tmp_path, BAR.mesh().replace(BAR.elements(), rows)))


def test_includes_nest_cut_cards_and_come_from_windows(tmp_path):
    (tmp_path / "Mesh" / "more").mkdir(parents=True)
    rows = BAR.elements().splitlines(keepends=True)
    files = {
        "Mesh/My Nodes.txt": BAR.nodes().rstrip(),
        "Mesh/a.inp": "".join(rows[5:9]) + "*INCLUDE, INPUT=more/b.inp\n*INCLUDE, INPUT=empty.inp\n",
        "Mesh/more/b.inp": "".join(rows[9:20]),
        "empty.inp": "",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    text = '*NODE, INPUT=".\\mesh\\MY NODES.TXT"\n*ELEMENT, TYPE=C3D8\n' + "".join(rows[:5])
    grid = read(tmp_path, text + f"*Include,\n input={tmp_path}/Mesh/../Mesh/a.inp\n" + "".join(rows[20:]))
    assert is_the_bar(grid)
    assert sorted(grid.source.files) == sorted(tmp_path.resolve() / name for name in files)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("../bar.inp", "outside"),
        ("..\\bar.inp", "outside"),
        ("{}/bar.inp", "outside"),
        ("C:\\bar.inp", "outside"),
        ("link.inp", "outside"),
        ("LINK.inp", "outside"),
        ("up/bar.inp", "outside"),
        ("missing.inp", "missing.inp, but there is no such file"),
        ("loop.inp", "deck.inp include itself"),
        ("bad.inp", r"\*NODE at line 2 of bad.inp holds 'x'"),
        ("cut.inp", "cut.inp is cut off"),
        (".", "folder"),
    ],
)
def test_includes_that_are_refused(tmp_path, name, words):
    folder = tmp_path / "deck"
    folder.mkdir()
    (tmp_path / "bar.inp").write_text(BAR.mesh())
    (folder / "link.inp").symlink_to(tmp_path / "bar.inp")
    (folder / "up").symlink_to(tmp_path)
    (folder / "loop.inp").write_text("*INCLUDE, INPUT=deck.inp\n")
    (folder / "bad.inp").write_text("**\n*NODE\n1, x\n")
    (folder / "cut.inp").write_text("*NODE\n1, 0, 0, 1\n2, 1, 0")
    with pytest.raises(InputError, match=words):
        read(folder, f"*INCLUDE, INPUT={name.format(tmp_path)}\n")


@pytest.mark.parametrize("name", ["C:\\Models\\Bar.inp", "/home/nobody/models/bar.inp"])
def test_a_path_of_another_machine_leads_to_the_copy_beside_the_deck(tmp_path, name):
    (tmp_path / "bar.inp").write_text(BAR.mesh())
    grid = read(tmp_path, f"*INCLUDE, INPUT={name}\n")
    assert is_the_bar(grid)
    assert "read in its place" in grid.source.notes[0].text


def test_a_deck_that_is_cut_off(tmp_path):
    nested = part("P", BAR.deck()) + assembly(instance("I", "P"))
    for text in (BAR.mesh()[:500], BAR.mesh()[:-12], nested[:-20], nested[: len(nested) // 2]):
        with pytest.raises(InputError, match="cut off"):
            read(tmp_path, text)
    assert "cut off" in read(tmp_path, BAR.deck()[:-6]).source.notes[0].text


BIG = Bar((12, 12, 12))
EXPANDING = {
    "one range": BAR.mesh() + "*NSET, NSET=S, GENERATE\n1, 999999999\n",
    "many ranges": BAR.mesh() + "*NSET, NSET=S, GENERATE\n" + "1, 90000000\n" * 500,
    "many full ranges": BIG.mesh() + "*NSET, NSET=S, GENERATE\n" + "1, 2197\n" * 20000,
    "copied sets": BIG.mesh() + "".join(f"*NSET, NSET=S{index}, ELSET=ALL\n" for index in range(3000)),
    "includes": BAR.mesh() + "*INCLUDE, INPUT=0.inp\n",
    "instances": part("P", BIG.mesh()) + assembly(*(instance(f"I{index}", "P") for index in range(4000))),
    "nodes": "*NODE\n1, 0\n900000001, 1\n*NGEN\n1, 900000001\n",
    "elements": BAR.mesh() + "*ELGEN\n1, 1000, 1, 1, 1000, 1, 1, 1000, 1, 1\n",
    "copies": BAR.deck() + "*NCOPY, OLD SET=TIP, CHANGE NUMBER=100, SHIFT, MULTIPLE=99999999\n1, 0, 0\n",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPANDING)
def test_a_small_deck_that_expands_is_refused_before_it_takes_memory(tmp_path, monkeypatch, name):
    monkeypatch.setattr(memory, "available", lambda: 8e9)
    for level in range(12):
        (tmp_path / f"{level}.inp").write_text(f"*INCLUDE, INPUT={level + 1}.inp\n" * 10)
    (tmp_path / "12.inp").write_text("** nothing\n")
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"too large|GB of memory"):
            read(tmp_path, EXPANDING[name])
        assert tracemalloc.get_traced_memory()[1] < 5e7
    finally:
        tracemalloc.stop()


def restyled(text, random):
    """The same cards in another layout: letter case, blanks, comments, trailing commas and continued lines."""
    styled, keyword = [], ""
    for line in text.splitlines():
        entries = line.split(", ")
        if line.startswith("*"):
            keyword = entries[0]
            entries[0] = random.choice([keyword, keyword.title(), keyword.replace(" ", ""), "* " + keyword[1:].lower()])
        breaks = [",", " ,\t", ",   "] + [",\n", ",\n** between\n"] * (line[0] == "*" or keyword == "*ELEMENT")
        joined = entries[0] + "".join(random.choice(breaks) + entry for entry in entries[1:])
        styled.append(random.choice(["", " ", "\n", "**NODE\n"]) + joined + random.choice(["", ",", " "]))
    return "\n".join(styled) + "\n"


def random_deck(random):
    """A turned bar in one of several scopings, with the groups Tip and End at its end; and its points."""
    bar = Bar((3, 2, 1), first=int(random.integers(1, 10**6)))
    turn, shift = Rotation.from_rotvec(random.normal(size=3)), random.uniform(-50, 50, 3)
    points = turn.apply(bar.points + shift)
    scoping = random.choice(["flat", "system", "part", "instance", "assembly", "dotted"])
    prefix, option = "I." * (scoping == "dotted"), ", INSTANCE=I" * (scoping == "assembly")
    tip = bar.at(15)
    forms = [f"\n{listing([prefix + str(node) for node in random.permutation(tip)])}"]
    forms += [f", GENERATE\n{tip[0]}, {tip[-1] + 3}, 4\n"] * (not prefix)
    sets = f"*NSET, NSET=Inner{option}{random.choice(forms)}*NSET, NSET=Tip\nINNER\n"
    sets += f"*ELSET, ELSET=Last{option}\n{prefix}{bar.first + 2}, {prefix}{bar.first + 5}\n"
    sets += "*SURFACE, NAME=End, TYPE=ELEMENT\nlast, S4\n"
    placing = lines([shift.tolist(), [0, 0, 0, *turn.as_rotvec().tolist(), float(np.degrees(turn.magnitude()))]])
    origin, on_x, in_plane = turn.apply(shift + np.eye(4, 3, k=-1)[:3]).tolist()
    text = {
        "flat": bar.mesh().replace(bar.nodes(), bar.nodes(points)) + sets,
        "system": f"*SYSTEM\n{lines([origin + on_x, in_plane])}{bar.mesh()}{sets}",
        "part": part("P", bar.mesh() + sets) + assembly(instance("I", "P", placing)),
        "instance": part("P", "") + assembly(instance("I", "P", placing + bar.mesh() + sets)),
    }.get(scoping, part("P", bar.mesh()) + assembly(instance("I", "P", placing), sets))
    return restyled(text, random), bar, points


@pytest.mark.parametrize("seed", range(60))
def test_any_scoping_placement_and_layout_gives_the_same_grid(tmp_path, seed):
    random = np.random.default_rng(seed)
    text, bar, points = random_deck(random)
    if seed % 2:
        # Any run of data lines may be in a file of its own.
        run = random.choice(re.findall(r"(?:^ ?\d[^=\n]*\n)+", text, re.M))
        (tmp_path / "run.txt").write_text(run)
        text = text.replace("\n" + run, "\n*INCLUDE, INPUT=run.txt\n", 1)
    grid = read(tmp_path, text)
    assert np.allclose(grid.points, points)
    assert np.array_equal(grid.cells, reorder("hexahedron", bar.cells))
    assert centres(grid, "Tip") == ordered(points[bar.points[:, 0] == 15])
    assert centres(grid, "End", 2) == ordered(points[bar.cells[[2, 5]][:, [1, 2, 5, 6]]].mean(axis=1))
    assert warning_text(grid) == ""


JUNK = ["", "0", "-1", "1e308", "nan", "99999999999999999999", "999999999", "*", '"', ",", "\n", ".", "=", "S9", "<a>"]


def damaged(text, random):
    pieces = re.split(r"([,\n=])", text)
    for _ in range(random.integers(1, 4)):
        here, there = random.integers(len(pieces), size=2)
        match random.integers(5):
            case 0 | 1:
                pieces[here] = random.choice(JUNK)
            case 2:
                pieces[here] = pieces[there]
            case 3:
                pieces[here : here + random.integers(1, 40)] = [""]
            case 4:
                pieces[here:here] = pieces[there : there + 40]
    return "".join(pieces)[: random.integers(len(text)) if random.random() < 0.1 else None]


@pytest.mark.slow
def test_a_damaged_deck_gets_a_message_or_is_a_valid_grid(tmp_path):
    random, path, readable = np.random.default_rng(0), tmp_path / "deck.inp", 0
    for _ in range(300):
        path.write_text(damaged(random_deck(random)[0], random))
        with warnings.catch_warnings(action="error"), suppress(InputError):
            # Called directly, because read_grid would turn any exception into a general message.
            abaqus.parse(path.read_bytes(), path)
            grid = read_mesh_file(path)
            assert np.isfinite(grid.points).all()
            assert all(
                rows.max(initial=0) < len(grid.points) for rows in [grid.cells, *(g.corners for g in grid.groups)]
            )
            readable += 1
    assert 0 < readable < 150
