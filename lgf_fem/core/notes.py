"""What a user is told about a result, and the verdict that follows from it."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, Self


class Severity(StrEnum):
    INFO = "info"
    # The result may be wrong.
    WARNING = "warning"
    # A warning on a design that only the verification of its part can settle.
    UNCHECKED = "unchecked"
    # The result must not be used.
    FAILURE = "failure"


@dataclass(frozen=True)
class Note:
    text: str
    severity: Severity = Severity.INFO

    @classmethod
    def warning(cls, text: str) -> Self:
        return cls(text, Severity.WARNING)

    @classmethod
    def failure(cls, text: str) -> Self:
        return cls(text, Severity.FAILURE)

    @property
    def is_warning(self) -> bool:
        """Failures are warnings too."""
        return self.severity != Severity.INFO

    @property
    def is_failure(self) -> bool:
        return self.severity == Severity.FAILURE


class Notes(list[Note]):
    """Collects notes in their order. A text that it has already is not added again."""

    def add(self, *notes: Note) -> None:
        for note in notes:
            if note.text not in self.texts:
                self.append(note)

    def info(self, text: str) -> None:
        self.add(Note(text))

    def warn(self, text: str) -> None:
        self.add(Note.warning(text))

    def fail(self, text: str) -> None:
        self.add(Note.failure(text))

    @property
    def texts(self) -> list[str]:
        return [note.text for note in self]

    @property
    def warnings(self) -> list[str]:
        return [note.text for note in self if note.is_warning]

    @property
    def failures(self) -> list[str]:
        return [note.text for note in self if note.is_failure]


def verdict_of(given: Iterable[Note], *, is_unchecked: bool = False) -> dict[str, Any]:
    """The keys that summary.json and verify.json share."""
    notes = Notes()
    notes.add(*given)
    is_unchecked = is_unchecked or any(note.severity == Severity.UNCHECKED for note in notes)
    return {
        "verdict": "failed" if notes.failures else "unchecked" if is_unchecked else "passed",
        "failures": notes.failures,
        "warnings": notes.warnings,
        "notes": notes.texts,
    }
