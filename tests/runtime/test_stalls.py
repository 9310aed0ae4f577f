"""Limits against stalls count the time on a processor."""

import signal
import subprocess
import sys
import threading

import pytest

from lgf_fem.runtime import stalls

SPIN = "while True: pass"


@pytest.fixture(autouse=True)
def quick_polls(monkeypatch):
    monkeypatch.setattr(stalls, "POLL_SECONDS", 0.02)


def python(code):
    return subprocess.Popen([sys.executable, "-S", "-c", code], stdout=subprocess.PIPE)


def test_a_child_that_gets_no_processor_has_not_stalled(monkeypatch):
    monkeypatch.setattr(stalls, "MAX_SECONDS_ASLEEP", 0.4)
    process = python("import sys; sys.stdout.buffer.write(bytes(10**6))")
    process.send_signal(signal.SIGSTOP)
    threading.Timer(1.0, process.send_signal, [signal.SIGCONT]).start()
    assert stalls.finish(process, 0.4).stdout == bytes(10**6)


@pytest.mark.parametrize("code", [SPIN, f"import subprocess, sys; subprocess.run([sys.executable, '-c', '{SPIN}'])"])
def test_a_child_that_works_for_ever_is_ended_with_its_own_children(code):
    with pytest.raises(stalls.Stalled, match=r"0\.2 seconds of processor time"):
        stalls.finish(python(code), 0.2)


def test_a_child_that_sleeps_for_ever_is_ended(monkeypatch):
    monkeypatch.setattr(stalls, "MAX_SECONDS_ASLEEP", 0.2)
    process = python("import signal; signal.pause()")
    with pytest.raises(stalls.Stalled, match="did nothing"):
        stalls.finish(process, 100)
    assert process.returncode == -signal.SIGKILL


def test_short_sleeps_between_work_do_not_add_up(monkeypatch):
    monkeypatch.setattr(stalls, "MAX_SECONDS_ASLEEP", 0.4)
    turn = "time.sleep(0.2)\nend = time.process_time() + 0.04\nwhile time.process_time() < end: pass\n"
    assert stalls.finish(python("import time\n" + 5 * turn), 100).returncode == 0
