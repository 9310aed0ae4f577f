"""Both pages in a browser, with real clicks. The tutorial's test follows the same path in 3D."""

import json
import shutil
import tomllib
from itertools import pairwise

import numpy as np
import pytest
import tomli_w

from benchmarks.shapes import drawing
from lgf_fem.core.units import rounded
from lgf_fem.study.part import verify
from lgf_fem.view.pages.report import write_report
from tests.physics.solids import verified
from tests.physics.test_heat import bar
from tests.support import ALONE, ROOT, lgf
from tests.view.browser import click, drag, needs_chromium, opened, picture, saved

pytestmark = [pytest.mark.slow, needs_chromium]
CASE = "</script><img src=x onerror=alert(1)>\"'\\"
SUPPORT, LOAD = (47, 111, 219), (240, 138, 36)


def has(pixels, colour):
    return (np.abs(pixels - colour).max(axis=2) < 12).sum() > 50


def test_clicks_on_a_drawing_make_a_study_that_runs(tmp_path):
    with drawing(tmp_path / "it's <b>.step") as occ:
        occ.cut([(2, occ.addRectangle(0, 0, 0, 100, 40))], [(2, occ.addDisk(80, 20, 0, 6, 6))])
    assert lgf("check", "it's <b>.step", cwd=tmp_path).returncode == 0
    (elsewhere := tmp_path / "downloads").mkdir()
    with opened(tmp_path / "it's <b>-check.html") as page:
        assert page.inner_text("h1") == "it's <b>.step" and page.is_disabled("#save")
        click(page, 0.12, 0.5)
        page.click("#add-support")
        click(page, 0.12 + 0.76 * 0.86, 0.5)
        assert "bore, radius 6" in page.inner_text("#selection")
        page.click("#add-load")
        assert page.is_disabled("#save") and "Give each load a force" in page.inner_text("#missing")
        page.locator("[name=fy]").last.fill("-800")
        page.locator("[name=case]").last.fill(CASE)
        page.select_option("[name=material]", "steel-s355")
        page.fill("[name=density]", "7.85")
        page.check("[value=stiffest]")
        page.select_option("[name=detail]", "0")
        assert has(picture(page), SUPPORT) and has(picture(page), LOAD)
        study = saved(page, elsewhere)
    problem = tomllib.loads(study.read_text())["problem"]
    assert problem["material"] == {"name": "steel-s355", "density": 7.85e-9, "thickness": 5.0}
    assert [(one["case"], one["force"], one["bearing"]) for one in problem["loads"]] == [(CASE, [0, -800, 0], True)]
    done = lgf("check", study, "-o", "mine.png", cwd=elsewhere)
    assert "(0, -800, 0) N" in done.stdout and "ready to run" in done.stdout
    with opened(elsewhere / "mine.html") as page:
        assert has(picture(page), SUPPORT) and f"Load in {CASE}" in page.inner_text("body")
    (elsewhere / "mine.html").write_text("mine")
    assert "did not write it" in lgf("check", tmp_path / "it's <b>.step", "-o", "mine.png", cwd=elsewhere).stdout
    assert (elsewhere / "mine.html").read_text() == "mine"


def test_the_report_of_an_older_half_model_gives_the_whole_part(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "results" / "format-3-grown", tmp_path / "run")
    resolved = tomllib.loads((folder / "resolved.toml").read_text())
    resolved["problem"]["symmetry"] = [{"x": 0.0}]
    (folder / "resolved.toml").write_text(tomli_w.dumps(resolved))
    stored = json.loads((folder / "verify.json").read_text())
    whole = rounded(2 * (stored["mass"] or stored["volume"]), 3)
    assert f"of the whole part</dt><dd>{whole}<" in write_report(folder).read_text()


def test_the_report_of_a_heated_bar(tmp_path):
    walls = [{"where": {"x": 0.0}, "temperature": 20.0}, {"where": {"x": 40.0}, "temperature": 80.0}]
    limits = [{"max_temperature": 70.0}, {"min_buckling_factor": 2.0}]
    verified(bar(units="mm-N", thermal={"reference": 20.0, "boundaries": walls}, constraints=limits), tmp_path)
    with opened(write_report(tmp_path / "out")) as page:
        assert "exceeds this limit by 10 degrees" in page.inner_text("#verdict")
        page.select_option("#field", "temperature")
        picture(page)
        assert page.inner_text("#ticks span:last-child") == "80 °C"


def test_the_report_of_a_bar(tmp_path):
    (tmp_path / "bar.toml").write_text(
        '[mesh]\nbox = [80.0, 10.0, 10.0]\ncells = [16, 2, 2]\n[problem]\nkind = "topology"\nunits = "mm-N"\n'
        'volume_fraction = 0.5\nmaterial = "steel-s235"\nsupports = [{ where = { x = 0.0 } }]\nloads = [\n'
        '{ case = "push", where = { x = 80.0 }, force = [-1000.0, 0.0, 0.0] },\n'
        '{ case = "</script><b>", where = { x = 80.0 }, force = [0.0, 0.0, -200.0] }]\n'
    )
    verify.verify(verify.Request(tmp_path / "bar.toml", tmp_path / "out"), ALONE, lambda _: None)
    with opened(tmp_path / "out" / "report.html") as page:
        assert page.inner_text("#verdict").startswith("The solid design space holds")
        assert "62.4 g" in page.inner_text(".cards") and not page.locator("b").count()
        assert page.locator("#case option").all_inner_texts() == ["</script><b>", "push"]
        pictures = [picture(page)]
        drag(page, 90, 20)
        pictures.append(picture(page))
        page.select_option("#axis", "-2")
        pictures.append(picture(page))
        page.select_option("#field", "deflection")
        pictures.append(picture(page))
        # F L³ / (3 E I), and a little shear.
        assert float(page.inner_text("#ticks span:last-child").removesuffix(" mm")) == pytest.approx(0.195, rel=0.02)
        page.select_option("#case", label="push")
        page.select_option("#field", "buckling")
        pictures.append(picture(page))
        # Euler's load over 1 kN.
        assert float(page.inner_text("#caption").split(" at ")[1].split()[0]) == pytest.approx(67.5, rel=0.02)
        for before, after in pairwise(pictures):
            assert np.mean(np.abs(after - before).max(axis=2) > 20) > 0.01
        assert page.pdf().count(b"/Type /Page\n") <= 4
    (tmp_path / "out" / "verify.vtu").write_bytes((tmp_path / "out" / "verify.vtu").read_bytes()[:900])
    assert "The part cannot be shown" in write_report(tmp_path / "out").read_text()
