"""Runs the tests marked `parallel` again under mpirun; the ordinary run is their one-rank case."""

import pytest

from tests.support import mpirun


@pytest.mark.timeout(720)
@pytest.mark.parametrize(("ranks", "mark"), [(2, "parallel or three_ranks"), (3, "three_ranks")])
@pytest.mark.mpi_job
def test_under_mpirun(ranks, mark):
    done = mpirun(ranks, "-m", "pytest", "-xq", "-m", mark, "-p", "no:cacheprovider", "--timeout=150", timeout=700)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-3000:]
