"""Turns the warnings on dropped forecasts into one note of the run."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lgf_fem.core.errors import ForecastWarning
from lgf_fem.core.notes import Note, Notes

_PREFIX = "Dropped forecasts: "
_NOTE = re.compile(rf"{_PREFIX}(?P<count>\d+)\. (?P<first>.*)", re.DOTALL)


@contextmanager
def noting_dropped(notes: Notes) -> Iterator[None]:
    """Keep the note up to date, so that each checkpoint has it. Other warnings are shown as before."""
    show_other = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *origin: Any, **more: Any) -> None:
        if issubclass(category, ForecastWarning):
            _count(notes, str(message))
        else:
            show_other(message, category, *origin, **more)

    with warnings.catch_warnings(action="always", category=ForecastWarning):
        warnings.showwarning = show
        yield


def _count(notes: Notes, message: str) -> None:
    """The count lives in the note, which a resumed run inherits."""
    for index, note in enumerate(notes):
        if found := _NOTE.fullmatch(note.text):
            notes[index] = Note(f"{_PREFIX}{int(found['count']) + 1}. {found['first']}")
            return
    notes.info(f"{_PREFIX}1. {message}")
