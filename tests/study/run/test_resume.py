import errno
import shutil
import signal
import sys
import threading
from unittest.mock import Mock

import pytest

import lgf_fem
from benchmarks.kills import STUDY, complete, interrupt, launch, rows
from lgf_fem.core.errors import InputError
from lgf_fem.results.folder import LOCK, FolderLock
from lgf_fem.study.run.callback import Callback
from lgf_fem.study.run.optimization import Destination, run_study
from tests.support import BIN, WORLD, finish, lgf, start, study


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return complete(tmp_path_factory.mktemp("whole"), 2)


def run(name, folder, resume=False, **changes):
    settings = study(name, output__pictures=False, **changes)
    return run_study(settings, STUDY, Destination(folder, resume), WORLD, Callback())


@pytest.mark.parametrize(("seed", "number"), [(0, signal.SIGKILL), (2, signal.SIGINT), (3, signal.SIGTERM)])
@pytest.mark.mpi_job
def test_a_killed_run_resumes_to_the_same_end(whole, tmp_path, seed, number):
    assert interrupt(tmp_path, 2, seed, number) != 0
    if number != signal.SIGKILL:
        assert lgf_fem.load(tmp_path).summary["status"] == "stopped"
    resumed = complete(tmp_path, 2, "--resume")
    assert rows(resumed) == rows(whole)
    assert resumed.summary["objective"] == pytest.approx(whole.summary["objective"], rel=1e-6)


@pytest.mark.mpi_job
def test_resume_on_another_number_of_ranks(whole, tmp_path):
    """The projection amplifies rounding, so only the first solves after it are the same to many digits."""
    interrupt(tmp_path / "one", 1, 4)
    shutil.copytree(tmp_path / "one", tmp_path / "two")
    solves = len((tmp_path / "one" / "history.csv").read_text().splitlines())
    on_one, on_two = complete(tmp_path / "one", 1, "--resume"), complete(tmp_path / "two", 2, "--resume")
    ours, wanted = ([row.objective for row in done.history[: solves + 1]] for done in (on_two, on_one))
    assert ours == pytest.approx(wanted, rel=1e-6)
    assert on_two.summary["objective"] == pytest.approx(whole.summary["objective"], rel=2e-3)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("strip", {"optimizer__kind": "oc"}),
        ("warm", {}),
        ("echo", {"optimizer__kind": "adam"}),
        ("glow", {"optimizer__lr": 0.1}),
        ("paper-heat", {"flow__history": 4, "flow__interval": 8}),
        ("paper-ritz-minibatch", {"mesh__cells": [6, 6, 6], "problem__batch": 20, "flow__mode": "auto"}),
    ],
)
def test_a_larger_budget_continues_the_same_path(shared_path, name, changes):
    changes = changes | {"optimizer__tolerance": 0.0, "solver__method": "direct"}
    expected = run(name, shared_path / "a", optimizer__max_solves=14, **changes)
    run(name, shared_path / "b", optimizer__max_solves=7, **changes)
    found = run(name, shared_path / "b", True, optimizer__max_solves=14, **changes)
    assert rows(found) == rows(expected)
    assert found.summary["objective"] == pytest.approx(expected.summary["objective"], rel=1e-9)


def test_a_changed_problem_is_refused_and_a_damaged_checkpoint_passed_over(tmp_path):
    expected = run("strip", tmp_path, output__checkpoint_seconds=0.0)
    with pytest.raises(InputError, match=r"problem\.filter_radius: this was 0\.2"):
        run("strip", tmp_path, True, problem__filter_radius=0.3)
    data = bytearray((tmp_path / "checkpoint.npz").read_bytes())
    data[len(data) // 2] ^= 1
    (tmp_path / "checkpoint.npz").write_bytes(data)
    assert rows(run("strip", tmp_path, True)) == rows(expected)
    for name in ("checkpoint.npz", "checkpoint-before.npz"):
        (tmp_path / name).write_bytes(b"")
    with pytest.raises(InputError, match="every checkpoint is damaged"):
        run("strip", tmp_path, True)


@pytest.mark.slow
def test_two_runs_cannot_share_a_folder(tmp_path):
    first = launch(tmp_path, 1, "--set=optimizer.max_solves=1000000")
    try:
        first.stdout.readline()
        second = lgf("run", STUDY, "-o", tmp_path, "--force")
    finally:
        first.kill()
        first.communicate()
    assert second.returncode == 2 and "another run is using" in second.stderr


def test_a_run_waits_for_the_lock_of_one_that_is_ending(tmp_path):
    threading.Timer(0.2, FolderLock(tmp_path).close).start()
    second = FolderLock(tmp_path)
    with pytest.raises(InputError, match="another run is using"):
        FolderLock(tmp_path)
    second.close()


def test_a_file_system_without_locks_takes_a_run(tmp_path, monkeypatch):
    # The last is the kernel's own ENOTSUPP, which Cray's DVS gives.
    for code in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL, 524):
        monkeypatch.setattr("fcntl.flock", Mock(side_effect=OSError(code, "No locks available")))
        FolderLock(tmp_path / "new").close()
        assert not list(tmp_path.iterdir())


def test_a_folder_whose_lock_cannot_be_opened_is_refused(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / LOCK).symlink_to("file")
    for folder in (tmp_path, tmp_path / "file", tmp_path / "file" / "below"):
        with pytest.raises(InputError, match="results cannot go here"):
            FolderLock(folder)


@pytest.mark.parametrize(
    ("fault", "words"),
    [("disk", "No space left"), ("solver", "did not converge"), ("exception", "Rank 1 failed")],
)
@pytest.mark.mpi_job
def test_a_failure_ends_all_ranks_and_keeps_the_last_good_state(tmp_path, fault, words):
    arguments = (
        "run",
        STUDY,
        "-o",
        tmp_path,
        "--set=output.checkpoint_seconds=0",
        "--set=solver.method=gamg",
    )
    done = finish(start(BIN / "mpirun", "-n", 2, sys.executable, "-m", "tests.study.faulty", fault, *arguments))
    assert done.returncode == 1 and words in done.stderr and "Traceback" not in done.stderr, done.stderr
    resumed = run("strip", tmp_path, True)
    assert [row.solve for row in resumed.history] == list(range(1, 31))
