"""What follows a run on every rank."""

from pathlib import Path
from typing import Any

from lgf_fem.optim.driver import Driver
from lgf_fem.optim.records import Record
from lgf_fem.problems.base import Model
from lgf_fem.results.stored import StoredRun
from lgf_fem.study.config.settings import Study


class Callback:
    """This one shows nothing."""

    # Set by a signal: the run stops after the present solve, with its state saved.
    stop = False

    def say(self, text: str) -> None: ...

    def begin(self, study: Study, model: Model, driver: Driver) -> None: ...

    def begin_shape(self, spacing: float, cells: int, solves: int) -> None:
        """After so many solves of the shape stage."""

    def solved(self, record: Record) -> None: ...

    def end(self) -> None: ...

    def summarize(self, run: StoredRun, *, is_final: bool) -> None:
        """Unless its verdict `is_final`, a verification follows."""

    def verdict(self, verified: dict[str, Any], folder: Path) -> None: ...

    def catch_signals(self) -> None:
        """From now on, a signal should set `stop`."""

    def release_signals(self) -> None:
        """For work that has no state to save."""
