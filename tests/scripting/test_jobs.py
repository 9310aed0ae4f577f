"""Scripts in processes of their own."""

import sys

import pytest

from tests.support import ONE_AND_TWO, ROOT, finish, mpirun, start, summary

PYTEST = ["-m", "pytest", "-q", "-x", "-p", "no:cacheprovider", "tests/scripting/designs.py"]
GUEST = """
import logging, signal, sys, warnings
import lgf_fem as lgf

def state():
    caught = [line for line in open("/proc/self/status") if line.startswith("SigCgt")][0]
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    root = logging.getLogger()
    in_c = int(caught.split()[1], 16) & 0x4203
    return handlers, in_c, root.handlers[:], root.level, warnings.showwarning, sys.excepthook

signal.signal(signal.SIGINT, lambda *_: None)
before = state()
run = lgf.run("tests/studies/strip.toml", sys.argv[1], overrides={"optimizer.max_solves": 3, "output.pictures": False})
assert state() == before and not hasattr(sys, "tracebacklimit"), (state(), before)
assert run == lgf.load(sys.argv[1])
try:
    lgf.run("tests/studies/strip.toml", sys.argv[1])
except lgf.InputError as error:
    assert "resume=True" in str(error) and "--" not in str(error)
else:
    sys.exit(1)
"""
INTERRUPTED = """
from lgf_fem.scripting import guest

with guest.working(ranks := guest.world()):
    if ranks.rank == 0:
        raise KeyboardInterrupt
    ranks.comm.Barrier()
"""


@pytest.mark.slow
@pytest.mark.timeout(420)
def test_designs_on_one_rank():
    done = finish(start(sys.executable, *PYTEST), timeout=400)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.mpi_job
def test_designs_on_two_ranks():
    done = mpirun(2, *PYTEST, "-m", "parallel", timeout=280)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("ranks", ONE_AND_TWO)
def test_run_leaves_the_process_as_it_was(tmp_path, ranks):
    done = mpirun(ranks, "-c", GUEST, tmp_path / "out")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Results are in") == 1 and summary(tmp_path / "out")["ranks"] == ranks


@pytest.mark.mpi_job
def test_an_interrupt_that_reaches_one_rank_ends_the_job():
    done = mpirun(2, "-c", INTERRUPTED, timeout=60)
    assert done.returncode == 130 and "KeyboardInterrupt" in done.stderr


def test_the_examples_are_short():
    assert max(len(path.read_text().splitlines()) for path in (ROOT / "docs" / "examples").glob("*.py")) <= 60
