"""CalculiX on the exported deck, against verification: buckling, heat and free flight."""

import re
import shutil
import subprocess

import numpy as np
import pytest
import pyvista

from lgf_fem.core.ranks import RootOnly
from lgf_fem.solid.analysis import distribute
from lgf_fem.solid.analysis_model import whole_part
from lgf_fem.solid.deck import DeckWriter
from lgf_fem.study.config.reading import read_study
from tests.physics.solids import tables, verified
from tests.support import ALONE

pytestmark = pytest.mark.skipif(shutil.which("ccx") is None, reason="CalculiX is not installed")

STEEL = {"young": 2e5, "poisson": 0.3, "expansion": 1e-5, "conductivity": 0.05, "density": 7.8e-9}
FILM = {"where": [{"z": 3.0}, {"y": 0.0}], "convection": 2e-4, "ambient": 30.0}


def both(folder, **problem):
    """What verification finds, its fields, and what CalculiX prints."""
    found = verified(tables([80.0, 5.0, 3.0], [24, 3, 2], {"simplices": True}, material=STEEL, **problem), folder)
    study = read_study(folder / "study.toml")
    part = whole_part(study.mesh, study.problem, None, None)
    lines = DeckWriter(part.grid, distribute(RootOnly(ALONE, lambda: part))).lines()
    (folder / "deck.inp").write_text("\n".join(lines) + "\n")
    subprocess.run(["ccx", "deck"], cwd=folder, check=True, capture_output=True, timeout=120)
    return found, pyvista.read(folder / "out" / "verify.vtu"), (folder / "deck.dat").read_text()


def printed_fields(printed):
    rows = re.findall(r"(?:displacements|temperatures) .*NALL.*\n\n((?: +\d+ .*\n)+)", printed)
    return [np.loadtxt(table.splitlines())[:, 1:] for table in rows]


def buckling_factors(printed):
    return [float(one) for one in re.findall(r"B U C K L I N G.*?\n +1 +(\S+)", printed, re.S)]


BOTH_ENDS = [{"where": [{"x": 0.0}, {"x": 80.0}]}]
PUSH = {"where": {"x": 40.0}, "force": [-9000.0, 300.0, 0.0]}


def test_solved_and_given_heat(tmp_path):
    thermal = {"reference": 20.0, "case": "hot", "boundaries": [FILM, {"where": {"x": 80.0}, "temperature": 150.0}]}
    loads = [{"case": "hot", "where": {"x": [0.0, 30.0]}, "temperature_rise": 25.0}, PUSH | {"case": "cold"}]
    found, fields, printed = both(tmp_path, supports=BOTH_ENDS, loads=loads, thermal=thermal)
    for (name, case), moved in zip(found["cases"].items(), printed_fields(printed), strict=False):
        assert moved == pytest.approx(fields[f"displacement_{name}"], abs=0.01 * case["max_displacement"])
    assert buckling_factors(printed) == pytest.approx([found["cases"]["cold"]["buckling_factor"]], rel=0.01)


def test_buckling_in_each_case(tmp_path):
    loads = [PUSH | {"case": "a"}, {"case": "b", "where": {"x": 60.0}, "force": [5000.0, 0.0, 0.0]}]
    found, _, printed = both(tmp_path, supports=BOTH_ENDS, loads=loads)
    assert buckling_factors(printed) == pytest.approx(
        [one["buckling_factor"] for one in found["cases"].values()], rel=0.01
    )


def test_convection(tmp_path):
    overlapping = {"where": {"x": [40.0, 80.0]}, "convection": 1e-4, "ambient": 40.0}
    supports = [FILM, overlapping, {"where": {"x": 0.0}, "temperature": 45.0}]
    _, fields, printed = both(
        tmp_path,
        objective="heat",
        symmetry=[{"y": 5.0}],
        supports=supports,
        loads=[{"where": {"x": 80.0}, "heat": 2.0}],
    )
    assert printed_fields(printed)[0][:, 0] - 30 == pytest.approx(fields["temperature"] - 30, rel=0.01)


def test_free_flight(tmp_path):
    loads = [{"where": {"x": 80.0}, "force": [10.0, 30.0, -20.0]}]
    found, fields, printed = both(tmp_path, inertia_relief=True, loads=loads)
    # The two differ by a rigid motion, which is linear and has no strain.
    points, difference = (
        np.c_[fields.points, np.ones(fields.n_points)],
        printed_fields(printed)[0] - fields["displacement"],
    )
    linear = np.linalg.lstsq(points, difference)[0]
    assert np.abs(difference - points @ linear).max() < 1e-3 * found["max_displacement"]
    assert np.abs(linear[:3] + linear[:3].T).max() < 1e-3 * found["max_displacement"] / 80
    seventh = re.search(r"E I G E N V A L U E   O U T P U T.*?\n +7 +\S+ +\S+ +(\S+)", printed, re.S)
    assert float(seventh[1]) == pytest.approx(found["frequency"], rel=0.01)
