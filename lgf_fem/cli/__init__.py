"""The `lgf` command: arguments, progress and exit codes."""

import atexit
import gc

from lgf_fem.runtime import threads

# The garbage collector runs after so many new objects.
GC_THRESHOLD = 50_000


def main() -> None:
    threads.limit_at_start()
    # Imports make a million objects that live to the end. Looking through them again and again, and once more
    # at the exit, would take a tenth of a short run.
    gc.set_threshold(GC_THRESHOLD)
    atexit.register(gc.freeze)
    from lgf_fem.cli.commands import app

    app(prog_name="lgf")
