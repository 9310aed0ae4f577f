"""Whether a finished result may be used, by the notes on it."""

from collections.abc import Iterable, Sequence
from typing import Any

from lgf_fem.core.errors import Doubt, Failure, Unchecked

# A part is not the design that was optimized if its compliance, frequency or motion differs by more than this share.
MAX_DISAGREEMENT = 0.15


def failures_among(notes: Iterable[str]) -> list[str]:
    return [note for note in notes if isinstance(note, Failure)]


def verdict_of(notes: Sequence[str], *, is_unchecked: bool = False) -> dict[str, Any]:
    """The keys that summary.json and verify.json share. Each failure is a warning too, and each warning a note."""
    notes = list(dict.fromkeys(notes))
    failures = failures_among(notes)
    is_unchecked = is_unchecked or any(isinstance(note, Unchecked) for note in notes)
    return {
        "verdict": "failed" if failures else "unchecked" if is_unchecked else "passed",
        "failures": failures,
        "warnings": [note for note in notes if isinstance(note, Doubt)],
        "notes": notes,
    }
