"""The manual's tables follow the settings, its links lead somewhere, and its examples run."""

import inspect
import json
import os
import re
import runpy
import shlex
import sys

import pytest
import typer.main
from pydantic import Field

import lgf_fem as lgf
from benchmarks.solids import measure
from lgf_fem.cli.commands import app
from lgf_fem.core.settings import Section
from lgf_fem.study.config.settings import Study
from scripts import keys
from tests.support import BIN, ROOT, finish, start, summary
from tests.view import browser

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)


def shell(script, folder, exit_codes=(0,)):
    for line in script.splitlines():
        done = finish(start(*shlex.split(line), cwd=folder, PATH=f"{BIN}:{os.environ['PATH']}"), timeout=300)
        assert done.returncode in exit_codes, line + done.stderr


def test_the_page_of_keys_is_up_to_date():
    assert keys.PAGE.read_text() == keys.page(), "Run: python scripts/keys.py"


def test_the_page_of_keys_has_every_key_of_every_table():
    sections = dict(re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", keys.PAGE.read_text(), re.M))
    tables = keys.tables()
    assert Study in tables and len(sections) == len(tables)
    for table, title in tables.items():
        inherited = "".join(re.findall(r"^These are as in .*:(.*)", sections[title], re.M))
        listed = re.findall(r"^\| `(\w+)`", sections[title], re.M) + re.findall(r"`(\w+)`", inherited)
        assert sorted(listed) == sorted(table.study_keys()), title

    def subclasses(base):
        return [one for child in base.__subclasses__() for one in (child, *subclasses(child))]

    # The arguments of `lgf.design` are no study file.
    for kind in subclasses(Section):
        is_of_design = ".user_model." in kind.__module__ or kind.__base__ is Study
        if kind.__module__.startswith("lgf_fem.") and not is_of_design and not kind.__name__.startswith("_"):
            assert any(issubclass(table, kind) for table in tables), kind


def test_a_key_without_a_description_is_refused():
    with pytest.raises(ValueError, match="colour has no description"):
        keys.row_of("colour", Field(None))


def test_every_page_is_in_the_index():
    linked = {ROOT / target for target in re.findall(r"\]\(([^)#]*)", (ROOT / "README.md").read_text())}
    assert set((ROOT / "docs").rglob("*.md")) - linked == set()


def test_every_command_and_option_is_listed():
    page = (ROOT / "docs" / "reference" / "commands.md").read_text()
    for name, command in typer.main.get_command(app).commands.items():
        row = re.search(rf"\| `lgf {name}[ `].*", page)[0]
        row += re.search(r"\| `lgf compare .*", page)[0] * ("as `compare`" in row)
        assert set(re.findall(r"--[\w-]+", row)) == {o for one in command.params for o in one.opts if o[:2] == "--"}


def test_every_argument_is_listed():
    page = (ROOT / "docs" / "reference" / "python.md").read_text()
    for function in (lgf.design, lgf.run):
        text = page.split(f"## `{function.__name__}`\n")[1].split("\n## ")[0]
        assert [name for name in inspect.signature(function).parameters if f"`{name}`" not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([\w-]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


@pytest.mark.slow
@pytest.mark.timeout(420)
@browser.needs_chromium
def test_the_tutorial(tmp_path):
    """Its run is cut short and on one rank, and so its part may fail."""
    looking, running, exporting = blocks("tutorial.md", "sh")
    shell(looking, tmp_path)
    with browser.opened(tmp_path / "mount-room-check.html") as page:
        browser.follow_tutorial(page)
        study = browser.saved(page, tmp_path)
    assert study.read_text().replace(f"{tmp_path}/", "") == blocks("tutorial.md", "toml")[0]
    shell(
        f"{running.strip().replace(' -n 2', '')} --set shape.max_solves=12 --set mesh.voxel_size=2.8\n{exporting}",
        tmp_path,
        (0, 3),
    )
    verified = json.loads(((folder := tmp_path / "results" / "mount-room") / "verify.json").read_text())
    assert verified["compliance"] == pytest.approx(verified["optimizer"]["compliance"], rel=0.05)
    with browser.opened(folder / "report.html") as page:
        assert page.inner_text("#verdict").startswith("The part fails" if verified["failures"] else "The part holds")
        assert f"{1e6 * verified['mass']:.3g} g" in page.inner_text(".cards")
    assert verified["safety_factor"] == pytest.approx(verified["limits"][0]["worst"])
    solid = measure(folder / "part.step", cubes=2000)
    assert solid.solids == 1 and solid.meshed_volume == pytest.approx(verified["volume"], rel=0.01)
    assert "*CLOAD" in (tmp_path / "mount.inp").read_text()
    done = finish(start(sys.executable, "-c", blocks("reference/results.md", "python")[0], cwd=tmp_path))
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_the_python_examples(tmp_path):
    code = "\n".join(blocks("reference/python.md", "python") + blocks("how-to/own-physics.md", "python"))
    done = finish(start(sys.executable, "-c", code, cwd=tmp_path))
    assert done.returncode == 0, done.stderr
    assert (
        summary(tmp_path / "results" / "sink")["warnings"] == summary(tmp_path / "results" / "light")["warnings"] == []
    )


def test_the_example_of_a_learned_equation(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "docs" / "examples" / "learned_equation.py"))
    assert blocks("how-to/forecasts.md", "text")[0] in capsys.readouterr().out


@pytest.mark.slow
def test_the_example_studies(tmp_path):
    for page in ("stiffest-part", "heat-inversion", "lightest-part", "manufacturing"):
        (tmp_path / f"{page}.toml").write_text(blocks(f"how-to/{page}.md", "toml")[0])
    (tmp_path / "warm.toml").write_text(next(one for one in blocks("how-to/in-service.md", "toml") if "[mesh]" in one))
    shell("lgf simulate heat-inversion.toml --noise 0.01\nlgf run heat-inversion.toml", tmp_path)
    assert summary(tmp_path / "results" / "heat-inversion")["metrics"]["relative_error"] < 0.03
    shell("lgf run stiffest-part.toml", tmp_path)
    assert summary(tmp_path / "results" / "stiffest-part")["metrics"]["constraint_violation"] < 1e-3
    for page in ("lightest-part", "warm"):
        shell(f"lgf run {page}.toml --no-verify --set output.pictures=false", tmp_path)
        assert summary(tmp_path / "results" / page)["metrics"]["constraint_violation"] < 1e-3
    shell("lgf run manufacturing.toml --set output.pictures=false", tmp_path)
    assert summary(tmp_path / "results" / "manufacturing")["warnings"] == []


@pytest.mark.slow
def test_the_example_sweep(tmp_path):
    sweep = blocks("how-to/sweep.md", "sh")[0].rstrip()
    shell(f"{sweep} --set optimizer.max_solves=3 --set output.pictures=false", tmp_path)
    assert len((tmp_path / "results" / "mbb-sweep" / "sweep.csv").read_text().splitlines()) == 7
