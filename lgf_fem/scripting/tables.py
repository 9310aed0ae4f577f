"""Python's values as those of a study file."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.nesting import MAX_DEPTH, TooDeep
from lgf_fem.core.ranks import Ranks
from lgf_fem.results.destination import Destination
from lgf_fem.study.config.reading import Change


def plain(value: Any, depth: int = 0) -> Any:
    """A copy of lists, dicts, numbers and text. A key whose value is None is left out."""
    if depth > MAX_DEPTH:
        raise TooDeep
    if isinstance(value, Mapping):
        return {str(key): plain(item, depth + 1) for key, item in value.items() if item is not None}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist(), depth + 1) if value.dtype == object else value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item, depth + 1) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def changes_of(overrides: Any) -> list[Change]:
    if overrides is None:
        return []
    if not isinstance(overrides, Mapping) or not all(isinstance(key, str) for key in overrides):
        raise InputError('overrides must be a dict of dotted keys, such as {"optimizer.max_solves": 50}.')
    return [(key, plain(value)) for key, value in overrides.items()]


def destination_of(output: Any, resume: bool, force: bool) -> Destination:
    if not isinstance(output, str | os.PathLike) or not os.fspath(output):
        raise InputError(f"output must name a folder, and cannot be {output!r:.60}.")
    for name, value in (("resume", resume), ("force", force)):
        if value not in (True, False):
            raise InputError(f"{name} must be True or False, not {value!r:.60}.")
    return Destination(Path(output).expanduser(), bool(resume), bool(force))


def require_alike(ranks: Ranks, advice: str, **arguments: Any) -> None:
    """The ranks run one study together, into one folder."""
    for name, value in arguments.items():
        first, *others = ranks.collect(value)
        if any(other != first for other in others):
            raise InputError(f"{name} differs between the ranks. {advice}")
