"""What the commands add to a run's printer: signals, warnings, and the launcher's terminal."""

import os
import signal
import time
import warnings
from typing import Any

import numpy as np
from rich.console import Console

from lgf_fem.cli.launch import TERMINAL
from lgf_fem.core.ranks import Array, Ranks
from lgf_fem.problems.base import Model
from lgf_fem.results import verification
from lgf_fem.study.run.progress import Printer


def _vector(values: Array, noise: float) -> str:
    return f"({', '.join(f'{value:.6g}' if abs(value) > noise else '0' for value in values)})"


class Display(Printer):
    def __init__(self, ranks: Ranks) -> None:
        width = os.environ.get(TERMINAL, "")
        super().__init__(ranks, Console(force_terminal=True, width=int(width)) if width.isdecimal() else None)
        self.asked = 0.0
        warnings.showwarning = lambda message, *_, **__: self.say(f"Warning: {message}")

    def catch_signals(self) -> None:
        """The first Ctrl-C or SIGTERM ends the run in good order; a second Ctrl-C ends it at once."""

        def stop(number: int, frame: Any) -> None:
            if self.stop and number == signal.SIGINT and time.monotonic() - self.asked > 1:
                raise KeyboardInterrupt
            self.stop, self.asked = True, time.monotonic()

        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, stop)

    def release_signals(self) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def totals(self, model: Model) -> None:
        rows, size = (
            [("case", "force", "moment about the origin")],
            float(np.abs([model.mesh.low, model.mesh.high]).max()),
        )
        for name, force, moment in model.totals():
            noise = 1e-7 * max(float(np.linalg.norm(force)), float(np.linalg.norm(moment)) / size)
            rows.append((name or verification.UNNAMED, _vector(force, noise), _vector(moment, noise * size)))
        if len(rows) > 1:
            self.say("Loads:")
            self.table(rows)
