"""What tests share: small studies, and commands under MPI with a time-out."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

from benchmarks.common import POLITE, ROOT, WORLD, evaluate, model, optimize, reaching, study

# isort: split
import pytest
from mpi4py import MPI

from lgf_fem.core.ranks import Ranks
from lgf_fem.study.run.callback import Callback

__all__ = ["POLITE", "ROOT", "WORLD", "evaluate", "model", "optimize", "reaching", "study"]

BIN = Path(sys.executable).parent
ALONE = Ranks(MPI.COMM_SELF)
# As a parameter. A job of one rank can run beside other tests.
ONE_AND_TWO = [1, pytest.param(2, marks=pytest.mark.mpi_job)]


class StopAfter(Callback):
    def __init__(self, solves):
        self.solves = solves

    def solved(self, record):
        self.stop = record.solve >= self.solves


def start(*command, cwd=ROOT, **environment):
    return subprocess.Popen(
        list(map(str, command)),
        cwd=cwd,
        env=os.environ | environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def finish(process, timeout=120):
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def lgf(*arguments, cwd=ROOT, **environment):
    return finish(start(BIN / "lgf", *arguments, cwd=cwd, **environment))


def mpirun(ranks, *arguments, timeout=120):
    settings = POLITE if ranks > len(os.sched_getaffinity(0)) else {}
    return finish(start(BIN / "mpirun", "-n", ranks, sys.executable, *arguments, **settings), timeout)


def summary(folder):
    return json.loads((folder / "summary.json").read_text())
