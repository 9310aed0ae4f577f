"""A run that prints nothing still gives the result's warnings, as those of Python."""

import warnings
from pathlib import Path
from typing import Any

from lgf_fem.core.ranks import Ranks
from lgf_fem.results.stored import StoredRun
from lgf_fem.study.run.callback import Callback
from lgf_fem.study.run.progress import Printer


class Quiet(Callback):
    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks

    def summarize(self, run: StoredRun, *, is_final: bool) -> None:
        self._warn(run.summary["warnings"], run.folder)

    def verdict(self, verified: dict[str, Any], folder: Path) -> None:
        self._warn(verified["warnings"], folder)

    def _warn(self, texts: list[str], folder: Path) -> None:
        for text in texts if self.ranks.rank == 0 else ():
            warnings.warn(f"{folder}: {text}", RuntimeWarning, skip_file_prefixes=(str(Path(__file__).parents[1]),))


def callback_for(ranks: Ranks, progress: bool) -> Callback:
    return Printer(ranks) if progress else Quiet(ranks)
