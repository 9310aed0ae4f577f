"""The files that a study reads, and the names of those that its run writes."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from lgf_fem.core.errors import InputError
from lgf_fem.core.settings import FileName, Section
from lgf_fem.problems.inverse.settings import Inversion
from lgf_fem.results.inventory import FILES, FORECASTS, PART, PICTURES, REPORT, SERIES, SHAPING
from lgf_fem.study.config.settings import Study

_ADVICE = "Write elsewhere with -o, or let the study read a copy."


def named_files(settings: Any) -> Iterator[Path]:
    """Every file that a study or a part of one names, at any depth."""
    if isinstance(settings, FileName):
        path = Path(settings)
        # A results folder stands for its design.
        yield path / "result.vtu" if path.is_dir() else path
    elif isinstance(settings, Section | dict):
        for value in dict(settings).values():
            yield from named_files(value)
    elif isinstance(settings, list | tuple):
        for item in settings:
            yield from named_files(item)


def outputs(study: Study) -> list[str]:
    unwritten = {REPORT, *PART, *SHAPING}
    if study.flow.mode != "scheduled":
        unwritten |= {FORECASTS}
    if not study.output.pictures:
        unwritten |= set(PICTURES)
    if study.output.every == 0:
        unwritten |= {SERIES, "series.pvd"}
    if not (isinstance(study.problem, Inversion) and study.problem.sensors):
        unwritten |= {"traces.csv", "traces.png", "estimates.csv", "estimates.png"}
    return [name for name in FILES["run"] if name not in unwritten]


def _inode(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


def require_apart(inputs: Iterable[Path], replaced: Iterable[Path], advice: str = _ADVICE) -> None:
    """Refuse to replace a file that is an input, by any name or link."""
    read = {_inode(path): path for path in set(inputs)}
    for path in replaced:
        if (inode := _inode(path)) is not None and inode in read:
            alias = "" if read[inode].resolve() == path.resolve() == read[inode] else f" as {read[inode]}"
            raise InputError(f"{path}: the study reads this file{alias}, so it cannot be replaced. {advice}")
