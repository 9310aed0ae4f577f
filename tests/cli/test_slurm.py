"""What needs no Slurm. `make cluster` tries the rest under a real one."""

import os

import pytest

from lgf_fem.cli import slurm
from tests.support import ROOT, lgf


def test_tasks_that_cannot_reach_each_other_are_refused(tmp_path):
    step = {"SLURM_JOB_ID": "7", "SLURM_PROCID": "0", "SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "4"}
    done = lgf("run", ROOT / "tests" / "studies" / "strip.toml", "-o", "out", cwd=tmp_path, **step)
    assert done.returncode == 2 and "srun --mpi=pmi2" in done.stderr and not (tmp_path / "out").exists()


@pytest.mark.parametrize(("variables", "launcher"), [({"SLURM_JOB_ID": "7"}, "fork"), ({}, None)])
def test_in_a_container_without_srun_the_ranks_are_forked(monkeypatch, variables, launcher):
    monkeypatch.setattr(os, "environ", variables | {"PATH": ""})
    slurm.steer_hydra(slurm.leave_step())
    assert os.environ.get("HYDRA_LAUNCHER") == launcher
