"""Slurm is mocked by its variables, by an `srun` that fails, and by processes that carry its daemon's title."""

import os
from types import SimpleNamespace

import psutil
import pytest

from lgf_fem.cli import slurm
from tests.support import BIN, ROOT, finish, lgf, start, summary

JOB = {
    "SLURM_JOB_ID": "7",
    "SLURM_JOB_NODELIST": "localhost",
    "SLURM_NODELIST": "localhost",
    "SLURM_JOB_NUM_NODES": "1",
    "SLURM_TASKS_PER_NODE": "4",
}
BATCH = JOB | {"SLURM_PROCID": "0", "SLURMD_NODENAME": "localhost"}
STEP = BATCH | {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "4"}
SHELL = STEP | {"SLURM_PTY_PORT": "1", "SLURM_TASK_PID": str(os.getpid())}
PMI = {"PMI_SIZE": "4", "PMI_RANK": "0", "PMI_FD": "99", "PMIX_NAMESPACE": "slurm.pmix.7.0", "PMIX_RANK": "0"}
HYDRA = {"HYDRA_BOOTSTRAP": "slurm", "HYDRA_LAUNCHER_EXTRA_ARGS": "--external-launcher"}
RUN = ["run", ROOT / "tests" / "studies" / "strip.toml", "--set", "optimizer.max_solves=1", "-o", "out"]
# Solid enough to hold together after one solve.
RUN += ["--set", "problem.volume_fraction=0.8"]


@pytest.fixture
def path(tmp_path):
    (tmp_path / "srun").write_text("#!/bin/sh\nexit 1\n")
    (tmp_path / "srun").chmod(0o755)
    return f"{tmp_path}{os.pathsep}{os.environ['PATH']}"


@pytest.mark.parametrize(
    ("command", "variables", "ranks"),
    [
        ([BIN / "lgf", *RUN], SHELL | PMI, 1),
        ([BIN / "lgf", *RUN, "-n", 2], SHELL | PMI | HYDRA, 2),
        ([BIN / "mpirun", "-launcher", "fork", "-n", 2, BIN / "lgf", *RUN], SHELL | PMI, 2),
    ],
)
@pytest.mark.mpi_job
def test_a_run_in_the_shell_of_a_step(tmp_path, path, command, variables, ranks):
    done = finish(start(*command, cwd=tmp_path, PATH=path, **variables))
    assert done.returncode == 0, done.stderr
    assert summary(tmp_path / "out")["ranks"] == ranks


def test_tasks_that_cannot_reach_each_other_are_refused(tmp_path):
    done = lgf(*RUN, cwd=tmp_path, **STEP)
    assert done.returncode == 2 and "lgf run -n 4" in done.stderr and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("variables", "title", "terminal", "own_group", "left"),
    [
        pytest.param(SHELL, "[7.0]", "/dev/pts/0", True, True, id="typed in srun --pty bash"),
        pytest.param(SHELL, "[7.0]", "/dev/pts/0", False, False, id="srun --pty lgf, or a wrapper"),
        pytest.param(SHELL, "[7.1]", None, False, False, id="srun lgf from that shell"),
        pytest.param(SHELL | {"SLURM_PROCID": "2"}, "[7.0]", "/dev/pts/0", True, False, id="another task"),
        pytest.param(SHELL, "[8.batch]", None, False, True, id="sbatch from that shell"),
        pytest.param(STEP | {"SLURM_STEP_NUM_TASKS": "1"}, "[7.0]", None, False, True, id="srun -n 1 lgf"),
    ],
)
def test_who_started_the_command(monkeypatch, variables, title, terminal, own_group, left):
    process = SimpleNamespace(
        pid=1, ppid=lambda: 1, terminal=lambda: terminal, cmdline=lambda: [f"slurmstepd: {title}"]
    )
    monkeypatch.setattr(psutil, "Process", lambda _: process)
    monkeypatch.setattr(os, "getpgid", lambda _: os.getpgrp() + own_group)
    monkeypatch.setattr(os, "environ", variables | {"PMI_FD": "9"})
    slurm.leave_step()
    assert ("PMI_FD" not in os.environ) == ("SLURM_STEP_NUM_TASKS" not in os.environ) == left


@pytest.mark.parametrize(
    ("variables", "nodes", "has_srun", "forks"),
    [
        pytest.param(BATCH, 1, True, True, id="sbatch on one node"),
        pytest.param(BATCH, 2, True, False, id="sbatch on two"),
        pytest.param(BATCH, 2, False, True, id="a container without srun"),
        pytest.param(SHELL, 2, True, True, id="a step holds the cores"),
        pytest.param(SHELL | {"SLURM_STEP_ID": "4294967290"}, 2, True, False, id="salloc's interactive step"),
        pytest.param(JOB, 1, True, False, id="salloc on the login node"),
        pytest.param({}, 1, False, False, id="no job"),
    ],
)
def test_hydra_uses_srun_only_where_it_can_and_must(monkeypatch, path, variables, nodes, has_srun, forks):
    env = variables | {"SLURM_JOB_NUM_NODES": str(nodes), "SLURM_TASK_PID": "", "PATH": path * has_srun}
    monkeypatch.setattr(os, "environ", env)
    slurm.steer_hydra(slurm.leave_step())
    assert (env.get("HYDRA_LAUNCHER") == "fork") == forks
