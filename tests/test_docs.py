"""The manual's tables follow the schema, its links lead somewhere, and its examples run."""

import inspect
import json
import os
import re
import shlex
import sys

import pytest
import typer.main

import lgf_fem as lgf
from lgf_fem.cli.commands import app
from lgf_fem.core.settings import Section
from lgf_fem.problems.inverse.settings import Table
from lgf_fem.study.config.settings import Study
from tests.support import BIN, ROOT, finish, start, summary

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = "\n".join(page.read_text() for page in PAGES)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)


def sections(base=Section):
    for kind in base.__subclasses__():
        yield from (
            sections(kind)
            if kind.__subclasses__() and kind.__name__ not in ("Table", "Study")
            else [kind, *sections(kind)]
        )


def shell(script, folder):
    for line in script.splitlines():
        done = finish(start(*shlex.split(line), cwd=folder, PATH=f"{BIN}:{os.environ['PATH']}"), timeout=300)
        assert done.returncode == 0, line + done.stderr


def test_the_tables_of_keys_are_the_schema():
    tables = dict(re.findall(r"<!-- ([\w.]+) -->\n((?:\|.*\n)+)", MANUAL))
    assert Study in list(sections())
    # The arguments of `lgf.design` are no study file.
    for kind in (one for one in sections() if "functional" not in f"{one.__module__}.{one.__name__}".lower()):
        keys = [key for key in kind.study_keys() if kind.__base__ is not Table or key not in Table.study_keys()]
        table = tables.pop(kind.__name__, None) or tables.pop(f"{kind.__module__.split('.')[-2]}.{kind.__name__}", None)
        if table is None:
            # A small table is described where it is used, as in `{ end, steps }`.
            assert len(keys) <= 5
            assert all(re.search(rf"`[^`\n]*\b{key}\b[^`\n]*`", MANUAL) for key in keys)
        else:
            listed = {key for line in table.splitlines() for key in re.findall(r"`(\w+)`", line.split("|")[1])}
            assert listed == set(keys), kind
    assert not tables


def test_every_command_and_option_is_listed():
    page = (ROOT / "docs" / "command-line.md").read_text()
    for name, command in typer.main.get_command(app).commands.items():
        row = re.search(rf"\| `lgf {name}[ `].*", page)[0]
        row += re.search(r"\| `lgf compare .*", page)[0] * ("as `compare`" in row)
        assert set(re.findall(r"--[\w-]+", row)) == {o for one in command.params for o in one.opts if o[:2] == "--"}


def test_every_argument_is_listed():
    for function, page in ((lgf.design, "own-physics.md"), (lgf.run, "python.md")):
        text = (ROOT / "docs" / page).read_text()
        assert [name for name in inspect.signature(function).parameters if f"`{name}`" not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([\w-]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


@pytest.mark.mpi_job
@pytest.mark.timeout(420)
def test_the_tutorial(tmp_path):
    (tmp_path / "mine.toml").write_text(blocks("tutorial.md", "toml")[0])
    shell("".join(blocks("tutorial.md", "sh")), tmp_path)
    assert summary(tmp_path / "results" / "mine")["metrics"]["greyness"] < 0.05
    verified = json.loads((tmp_path / "results" / "mine" / "verify.json").read_text())
    assert verified["compliance"] == pytest.approx(verified["optimizer"]["compliance"], rel=0.1)
    assert (tmp_path / "results" / "mine" / "report.html").read_text().count("data:image/png") == 5
    assert (tmp_path / "mine-check.png").exists() and "*CLOAD" in (tmp_path / "mine.inp").read_text()
    done = finish(start(sys.executable, "-c", blocks("results.md", "python")[0], cwd=tmp_path))
    assert done.returncode == 0, done.stderr


def test_the_python_examples(tmp_path):
    code = "\n".join(blocks("python.md", "python") + blocks("own-physics.md", "python"))
    done = finish(start(sys.executable, "-c", code, cwd=tmp_path))
    assert done.returncode == 0, done.stderr
    assert (
        summary(tmp_path / "results" / "sink")["warnings"] == summary(tmp_path / "results" / "light")["warnings"] == []
    )


def test_the_example_studies(tmp_path):
    for page in ("topology", "inverse", "limits", "manufacturing"):
        (tmp_path / f"{page}.toml").write_text(blocks(f"{page}.md", "toml")[0])
    shell("lgf simulate inverse.toml --noise 0.01\nlgf run inverse.toml\nlgf run topology.toml", tmp_path)
    assert summary(tmp_path / "results" / "inverse")["metrics"]["relative_error"] < 0.03
    assert summary(tmp_path / "results" / "topology")["metrics"]["constraint_violation"] < 1e-3
    shell(
        "lgf run limits.toml --set output.pictures=false\nlgf run manufacturing.toml --set output.pictures=false",
        tmp_path,
    )
    for page in ("limits", "manufacturing"):
        assert summary(tmp_path / "results" / page)["warnings"] == []


def test_the_example_sweep(tmp_path):
    shell(
        blocks("cluster.md", "sh")[0].rstrip() + " --set optimizer.max_solves=3 --set output.pictures=false", tmp_path
    )
    assert len((tmp_path / "results" / "mbb-sweep" / "sweep.csv").read_text().splitlines()) == 7
