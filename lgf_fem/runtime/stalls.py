"""Waits for a child process, and ends one that has stalled.

The limit counts the child's time on a processor, so a busy machine makes it slow and never makes it fail.
"""

import signal
import subprocess
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress

import psutil

POLL_SECONDS = 0.25
# A child that is blocked takes no processor, so the time that it sleeps at a stretch has a limit of its own.
MAX_SECONDS_ASLEEP = 60.0


class Stalled(Exception):
    """The message says how, as in "did not end within 60 seconds of processor time"."""


def finish(process: subprocess.Popen[bytes], cpu_seconds: float | None) -> subprocess.CompletedProcess[bytes]:
    """As `subprocess.run`, for a process that has been started. Without a limit it may also sleep, as a window does."""
    with process, ThreadPoolExecutor(1) as pool:
        output = pool.submit(process.communicate)
        try:
            if cpu_seconds is not None:
                _watch(process.pid, output, cpu_seconds)
            wait([output])
        finally:
            if not output.done():
                for member in _family(process.pid):
                    with suppress(psutil.NoSuchProcess):
                        member.kill()
    if process.returncode == -signal.SIGXCPU:
        raise Stalled("used up its processor time")
    return subprocess.CompletedProcess(process.args, process.returncode, *output.result())


def _watch(pid: int, output: Future[tuple[bytes, bytes]], cpu_seconds: float) -> None:
    used, asleep = 0.0, 0.0
    while not wait([output], POLL_SECONDS).done:
        before, used, is_blocked = used, 0.0, True
        for member in _family(pid):
            with suppress(psutil.NoSuchProcess):
                # The last two of the four are the times of its children that have ended.
                used += sum(member.cpu_times()[:4])
                is_blocked &= member.status() in (psutil.STATUS_SLEEPING, psutil.STATUS_ZOMBIE)
        # Polls are counted and not the clock, which also runs while the job is suspended.
        if used != before:
            asleep = 0.0
        elif is_blocked:
            asleep += POLL_SECONDS
        if used > cpu_seconds:
            raise Stalled(f"did not end within {cpu_seconds:.3g} seconds of processor time")
        if asleep > MAX_SECONDS_ASLEEP:
            raise Stalled(f"did nothing for {MAX_SECONDS_ASLEEP:.3g} seconds")


def _family(pid: int) -> list[psutil.Process]:
    """A process and all that it has started, since a compiler leaves its work to those."""
    try:
        process = psutil.Process(pid)
        return [process, *process.children(recursive=True)]
    except psutil.NoSuchProcess:
        return []
