"""Units, materials by name, and safety factors."""

import re
from pathlib import Path

import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

from lgf_fem.core.errors import InputError
from lgf_fem.core.units import SYSTEMS, rounded
from lgf_fem.physics.library import LIBRARY
from lgf_fem.results import verification
from lgf_fem.study.config.reading import checked, read_study
from lgf_fem.study.part import verify
from tests.support import ALONE, ROOT

HEATED = {"objective": "heat", "supports": [{"where": {"x": 0.0}}], "loads": [{"source": 1.0}]}


def bar(length=1.0, **problem):
    """Of 100 x 10 mm, pulled by 5 kN. A length of the study has so many millimetres."""
    supports = [{"where": {"x": 0.0}, "components": "x"}, {"where": {"y": 0.0}, "components": "y"}]
    loads = [{"where": {"x": 100 / length}, "force": [5000.0, 0.0]}]
    usual = {"kind": "topology", "volume_fraction": 0.5, "units": "mm-N", "supports": supports, "loads": loads}
    mesh = {"box": [100 / length, 10 / length], "cells": [10, 2]}
    return {"mesh": mesh, "problem": usual | {"held_in_plane": True} | problem, "output": {"pictures": False}}


def read(tables, *changes):
    return checked(tables, changes, Path.cwd())


def verified(folder, tables):
    (folder / "bar.toml").write_text(tomli_w.dumps(tables))
    return verify.verify(verify.Request(folder / "bar.toml", folder / "out", force=True), ALONE, lambda _: None)


@pytest.mark.slow
@pytest.mark.parametrize(("units", "length"), [("mm-N", 1.0), ("SI", 1000.0)])
def test_a_bar_has_the_same_figures_in_either_system(tmp_path, units, length):
    material, limits = {"name": "steel-s235", "thickness": 4 / length}, [{"min_safety_factor": 2.0}]
    found = verified(tmp_path, bar(length, units=units, material=material, constraints=limits))
    shown = dict(verification.figures(found))
    assert (shown["mass"], shown["peak stress"], shown["compliance"]) == ("31.2 g", "125 MPa", "297.62 N mm")
    (row,) = found["limits"]
    assert found["safety_factor"] == pytest.approx(235 / 125, rel=1e-3) == row["worst"]
    assert (row["limit"], row["lower"], row["met"]) == (2.0, True, False)
    assert re.fullmatch(r".*min_safety_factor: the part falls short of this limit by 6\.0\d%.*", *found["failures"])


@pytest.mark.slow
def test_a_part_that_yields_fails_without_a_limit(tmp_path):
    found = verified(tmp_path, bar(material={"name": "steel-s235", "thickness": 2.0}))
    assert (
        found["verdict"] == "failed" and "250 MPa, above the material's yield strength of 235" in found["failures"][0]
    )


def test_a_safety_factor_follows_the_material():
    tables = bar(
        material={"name": "steel-s235", "young": 2e5, "thickness": 3.0}, constraints=[{"min_safety_factor": 2}]
    )
    assert read(tables).problem.constraints[0].limit == 117.5
    for key in ("problem.material", "problem.material.name"):
        other = read(read(tables).model_dump(exclude_none=True), (key, "Aluminum-6061-T6")).problem
        assert (other.constraints[0].limit, other.material.young, other.thickness) == (138, 68900, 3)
    assert read(bar(material="pla"), ("problem.material.young", 3000)).problem.material.density == 1.24e-9


@given(st.sampled_from(list(LIBRARY)), st.sampled_from(["mm-N", "SI"]), st.data())
def test_a_value_that_is_off_by_thousands_is_refused(name, units, data):
    material = LIBRARY[name].in_units(SYSTEMS[units])
    read(bar(units=units, material=material))
    key = data.draw(st.sampled_from(["young", "density", "yield_strength"]))
    material[key] *= 1000.0 ** data.draw(st.sampled_from([-4, -3, -2, -1, 1, 2, 3, 4]))
    with pytest.raises(InputError, match="in these units"):
        read(bar(units=units, material=material))
    read(bar(units="none", material=material))


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        ({"material": {"young": 210.0}}, "Mild steel has 210000"),
        ({"material": {"young": 7e4}, "constraints": [{"max_stress": 2e8}]}, "Check the units"),
        ({"material": {"conductivity": 167.0}, **HEATED}, "167000 W/.m K. in these units"),
        ({"material": "petg", **HEATED}, "conductivity, which the library lacks for 'petg'"),
        ({"units": "mm"}, "Did you mean 'mm-N'"),
        ({"material": "steel-s253"}, "Did you mean 'steel-s235'"),
        ({"material": "pla", "units": "none"}, "needs to know the study's units"),
        ({"constraints": [{"min_safety_factor": 2.0}]}, "needs material.yield_strength"),
    ],
)
def test_refusals(problem, message):
    with pytest.raises(InputError, match=message):
        read(bar(**problem))


@pytest.mark.parametrize(
    "material", [{"young": 5.0, "poisson": 0.49, "density": 1.1e-9}, {"young": 70, "density": 6e-11}]
)
def test_rubber_and_foam_are_taken(material):
    assert read(bar(material=material)).problem.material.young == material["young"]


def test_a_step_file_gives_the_units_but_not_to_a_stored_run(tmp_path):
    def of(mesh=None, **problem):
        tables = bar() | {"mesh": {"file": "a.STP"} | (mesh or {})}
        del tables["problem"]["units"]
        tables["problem"] |= {"material": {"young": 7e4}} | problem
        (tmp_path / "a.toml").write_text(tomli_w.dumps(tables))
        study = read_study(tmp_path / "a.toml")
        return study.problem.units, study.mesh.scale

    assert [of(), of({"scale": 0.001}), of({"file": "a.stl"})] == [("mm-N", None), (None, 0.001), (None, None)]
    assert of(units="SI", material="pla") == ("SI", 0.001) and of(material={"density": 1.0}) == (None, None)
    with pytest.raises(InputError, match="no solid has"):
        of(material={"young": 2e11})
    assert read_study(tmp_path / "a.toml", to_run=False).problem.units is None


def test_the_manual_has_the_librarys_values():
    rows = re.findall(r"^\| `([\w-]+)` \|((?:[ \d.,]*\|){6})", (ROOT / "docs/reference/materials.md").read_text(), re.M)
    listed = {
        name: [float(x.replace(",", "")) if x.strip() else None for x in row.split("|")[:6]] for name, row in rows
    }
    assert listed == {name: list(vars(card).values()) for name, card in LIBRARY.items()}


@given(st.floats(-1e30, 1e30), st.integers(2, 7))
def test_rounding_keeps_its_digits(value, digits):
    assert float(rounded(value, digits)) == pytest.approx(value, rel=5.001 * 10.0**-digits)
