"""The numbers on data lines."""

import re
from contextlib import suppress

import numpy as np

from lgf_fem.core.ranks import Array, Indices
from lgf_fem.io.meshes.abaqus.cards import KeywordCard

# Every node and element number is below this.
MAX_LABEL = 2**40
# Fortran writes 1.5D-3, and drops the letter before an exponent of three digits: 1.5-300.
_NUMBER = re.compile(r"([+-]?)\s*+(\d++\.?\d*+|\.\d++)\s*+(?:[ED]\s*+([+-]?\d++)|([+-]\d++))?", re.I | re.A)
_LINES_AT_ONCE = 20_000
MAX_MAGNITUDE = 1e50


def _number(entry: str, card: KeywordCard) -> float:
    if not entry:
        return 0.0
    if match := _NUMBER.fullmatch(entry):
        return float(f"{match[1]}{match[2]}e{match[3] or match[4] or 0}")
    if entry.startswith("<"):
        raise card.error(f"uses {entry[:40]}, which no *PARAMETER sets by plain arithmetic. Write out its value")
    raise card.error(f"holds {entry[:40]!r}, which is not a number. Mend the line, or export the file again")


def _finite(values: Array, card: KeywordCard) -> Array:
    if not (np.abs(values) < MAX_MAGNITUDE).all():
        raise card.error("holds a number that is not finite, or far too large")
    return values


def reals(entries: list[str], card: KeywordCard, count: int = 0) -> Array:
    """An empty entry is zero. With a `count`, so are the missing ones, and further ones are not read."""
    if count:
        entries = (entries + [""] * count)[:count]
    return _finite(np.array([_number(entry.strip(), card) for entry in entries]), card)


def whole(values: Array, card: KeywordCard, signed: bool = False) -> Indices:
    wrong = (values != np.rint(values)) | (np.abs(values) >= MAX_LABEL)
    if not signed:
        wrong |= values < 0
    if wrong.any():
        raise card.error(f"holds {values[wrong][0]:g} where a node or element number, or a count, belongs")
    return values.astype(np.int64)


def integers(entries: list[str], card: KeywordCard, count: int) -> list[int]:
    return whole(reals(entries, card, count), card, signed=True).tolist()


def _flat(lines: list[str], card: KeywordCard) -> Array:
    joined = ",".join(lines)
    # NumPy is quick, but knows neither Fortran's exponents nor empty entries.
    with suppress(ValueError):
        return _finite(np.loadtxt([joined], delimiter=",", comments=None, ndmin=1), card)
    return reals(joined.split(","), card)


def numbers(lines: list[str], card: KeywordCard) -> tuple[Array, Indices]:
    """All entries in one array, and how many of them each line has."""
    pieces = [_flat(lines[start : start + _LINES_AT_ONCE], card) for start in range(0, len(lines), _LINES_AT_ONCE)]
    counts = np.array([line.count(",") + 1 for line in lines], dtype=np.int64)
    return np.concatenate([np.zeros(0), *pieces]), counts


def table(values: Array, counts: Indices, width: int) -> Array:
    """Rows with `counts` entries each, cut or filled with zeros to one width."""
    starts = np.cumsum(counts) - counts
    rows = np.zeros((len(counts), width))
    for column in range(width):
        present = counts > column
        rows[present, column] = values[starts[present] + column]
    return rows
