"""The runner of child processes."""

import time

import pytest

from lgf_fem.runtime import child


def test_a_child_works_before_its_result_is_asked_for(tmp_path):
    running = child.Child("os:mkdir", tmp_path / "made")
    deadline = time.monotonic() + 100
    while not (tmp_path / "made").exists():
        assert time.monotonic() < deadline
        time.sleep(0.02)
    assert running.result(None) is None


def test_what_a_child_prints_stays_out_of_its_answer():
    assert child.Child("os:write", 1, bytes(10**6)).result(30) == 10**6


def test_a_child_that_cannot_start_is_told_from_one_that_crashes(monkeypatch):
    with pytest.raises(child.Crashed):
        child.Child("os:abort").result(30)
    monkeypatch.setattr("sys.executable", "false")
    with pytest.raises(child.KernelMissing, match="could not be started"):
        child.Child("builtins:len", bytes(10**6)).result(30)
