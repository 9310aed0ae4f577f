"""Runs across two test hosts, and under a real Slurm on those: `make cluster`. The usual tests leave this file out."""

import json
import re
import shlex
import shutil

import pytest

import lgf_fem
from tests.cluster.hosts import FIRST, SECOND, Hosts, wait_until
from tests.support import ROOT, finish, summary

pytestmark = pytest.mark.timeout(600)

# Solid enough to hold together after one solve.
RUN = "lgf run strip.toml -o out --set optimizer.max_solves=1 --set problem.volume_fraction=0.8"
BEAM = """
mesh = { box = [4.0, 2.0], cells = [32, 16] }
optimizer.max_solves = 40
shape.max_solves = 12
output.pictures = false

[problem]
kind = "topology"
objective = "mass"
material.young = 1e5
held_in_plane = true
supports = [{ where = { x = 0.0 } }]
loads = [{ where = { x = 4.0, y = [0.8, 1.2] }, force = [0.0, -1.0] }]
constraints = [{ max_compliance = 0.001 }]
"""


@pytest.fixture(scope="module")
def hosts(tmp_path_factory):
    made = Hosts(tmp_path_factory.mktemp("hosts"))
    try:
        made.boot()
        made.start_slurm()
        yield made
    finally:
        made.shut_down()


@pytest.fixture
def folder(tmp_path):
    shutil.copytree(ROOT / "tests" / "studies", tmp_path, dirs_exist_ok=True)
    (tmp_path / "beam.toml").write_text(BEAM)
    return tmp_path


def solves_in(folder):
    history = folder / "history.csv"
    return len(history.read_text().splitlines()) - 1 if history.exists() else 0


def objectives(folder):
    return [row.objective for row in lgf_fem.load(folder).history]


def on_one_and_two(hosts, folder, command):
    """The folders of a command on four ranks of one host, and of both."""
    for name, machines in (("one", [FIRST]), ("two", [FIRST, SECOND])):
        before = hosts.bytes_on_the_cable()
        done = hosts.run(*hosts.mpirun(*machines), *shlex.split(command), "-o", name, cwd=folder)
        assert done.returncode in (0, 3), done.stdout + done.stderr
        assert (hosts.bytes_on_the_cable() - before > 20_000) == (name == "two")
    return folder / "one", folder / "two"


def test_a_part_is_shaped_and_verified_alike(hosts, folder):
    one, two = on_one_and_two(hosts, folder, "lgf run beam.toml")
    assert objectives(two) == pytest.approx(objectives(one), rel=1e-5)
    first, second = (json.loads((place / "verify.json").read_text()) for place in (one, two))
    assert (second["shape_solves"], second["verdict"]) == (12, first["verdict"])
    assert [second["volume"], second["compliance"]] == pytest.approx([first["volume"], first["compliance"]], rel=1e-3)


def test_an_inversion_is_fitted_alike(hosts, folder):
    one, two = on_one_and_two(hosts, folder, "lgf run warm.toml --set optimizer.max_solves=6")
    assert objectives(two) == pytest.approx(objectives(one), rel=1e-8)
    assert summary(two)["metrics"] == pytest.approx(summary(one)["metrics"], rel=1e-5)


def test_a_sweep_on_voxels_is_alike(hosts, folder):
    sweep = "lgf sweep block.toml --over problem.volume_fraction=0.5,0.6 --set optimizer.max_solves=8"
    one, two = on_one_and_two(hosts, folder, f"{sweep} --ranks-per-case 4")
    for case in ("case-001", "case-002"):
        assert objectives(two / case) == pytest.approx(objectives(one / case), rel=1e-6)


def test_a_run_resumes_after_a_host_has_died(hosts, folder):
    command = [*hosts.mpirun(FIRST, SECOND), "lgf", "run", "strip.toml", "--set", "output.checkpoint_seconds=0"]
    assert hosts.run(*command, "-o", "whole", cwd=folder).returncode == 0
    job = hosts.start(*command, "-o", "cut", cwd=folder)
    wait_until(lambda: solves_in(folder / "cut") >= 8, 60)
    hosts.kill(SECOND)
    assert finish(job, 60).returncode != 0 and not (folder / "cut" / "summary.json").exists()
    hosts.run("slurmd", on=SECOND)
    done = hosts.run(*command, "-o", "cut", "--resume", cwd=folder)
    assert done.returncode == 0 and "Resuming after solve" in done.stdout, done.stderr
    assert objectives(folder / "cut") == pytest.approx(objectives(folder / "whole"), rel=1e-8)


@pytest.mark.parametrize(
    ("command", "ranks"),
    [
        (f"srun --mpi=pmi2 -n 4 {RUN}", 4),
        (f"srun --mpi=pmi2 -n 2 sh -c '{RUN}; exit $?'", 2),
        (f"salloc -n 4 {RUN} -n 4", 4),
        (f"sbatch --wait -n 2 --wrap '{RUN} -n 2'", 2),
    ],
)
def test_a_command_of_slurm(hosts, folder, command, ranks):
    done = hosts.run(*shlex.split(command), cwd=folder, timeout=90)
    assert done.returncode == 0 and summary(folder / "out")["ranks"] == ranks, done.stderr


def test_srun_without_a_way_to_join_its_tasks_is_refused(hosts, folder):
    done = hosts.run("srun", "--mpi=none", "-n", 2, *shlex.split(RUN), cwd=folder, timeout=60)
    assert done.returncode == 2 and done.stderr.count("--mpi=pmi2") == 1


@pytest.mark.parametrize(
    ("shell", "typed", "ranks"),
    [
        ("salloc -n 4", RUN, 1),
        ("salloc -n 4", f"{RUN} -n 4", 4),
        ("salloc -n 4", f"srun --mpi=pmi2 {RUN}", 4),
        ("srun --mpi=pmi2 -n 2 --pty bash", RUN, 1),
        ("srun --mpi=pmi2 -n 2 --pty bash", f"{RUN} -n 2", 2),
        ("srun --mpi=pmi2 -n 2 --pty bash", f"mpirun -launcher fork -n 2 {RUN}", 2),
        ("srun --mpi=pmi2 -n 2 --pty bash", f"sbatch --wait -n 1 --wrap '{RUN}'", 1),
    ],
)
def test_a_command_that_is_typed_in_a_shell(hosts, folder, shell, typed, ranks):
    (folder / "keys").write_text(f"{typed}; exit\n")
    # The terminal must stay open until the shell has ended.
    session = f"(cat keys; until [ -e ended ]; do sleep 0.1; done) | (script -qec '{shell}' /dev/null; touch ended)"
    done = hosts.run("env", "SHELL=/bin/bash", f"HOME={folder}", "sh", "-c", session, cwd=folder, timeout=30)
    assert (folder / "out" / "summary.json").exists(), done.stdout
    assert summary(folder / "out")["ranks"] == ranks


def test_the_manuals_job_goes_on_after_its_time_limit_and_not_after_it_is_cancelled(hosts, folder):
    script = re.search(r"```bash\n(.*?)```", (ROOT / "docs" / "how-to" / "cluster.md").read_text(), re.S)[1]
    (folder / "job.sh").write_text(script.replace("--ranks-per-case 16", "--ranks-per-case 1"))
    endless = (folder / "strip.toml").read_text().replace("max_solves = 30", "max_solves = 1000000")
    (folder / "bracket.toml").write_text(endless.replace("[24, 8]", "[240, 80]").replace("= 0.2\n", "= 0.03\n"))
    # Slurm sends its signal up to a minute early, so this one comes at its next look.
    options = ["--parsable", "--ntasks=2", "--nodes=2", "--time=3", "--signal=TERM@135"]
    job = hosts.run("sbatch", *options, "job.sh", cwd=folder).stdout.strip()
    case = folder / "results" / "bracket-sweep" / "case-001"

    def shows(*words):
        return all(word in hosts.run("scontrol", "show", "job", job).stdout for word in words)

    wait_until(lambda: shows("Restarts=1"), 90)
    first = (case / "history.csv").read_text()
    assert summary(case)["status"] == "stopped"
    wait_until(lambda: solves_in(case) > first.count("\n"), 150)
    assert (case / "history.csv").read_text().startswith(first)
    hosts.run("scancel", job)
    wait_until(lambda: shows("JobState=CANCELLED"), 60)
    assert shows("Restarts=1") and summary(case)["solves"] > first.count("\n")
