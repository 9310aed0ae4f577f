"""CSV files: the history, and any small table."""

import csv
import io
import math
from collections.abc import Iterable
from dataclasses import astuple, fields
from pathlib import Path
from typing import Any

from lgf_fem.optim.records import Record
from lgf_fem.results import migration
from lgf_fem.results.folder import write_text

HISTORY = "history.csv"
ESTIMATES = "estimates.csv"
ESTIMATE_COLUMNS = ("name", "time", "temperature", "value", "error", "low", "high")


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    if isinstance(value, float):
        return "" if math.isnan(value) else float(value)
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value


def as_csv(rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def write_history(folder: Path, records: list[Record], name: str = HISTORY) -> None:
    write_text(folder / name, as_csv([[field.name for field in fields(Record)], *map(astuple, records)]))


def append_history(folder: Path, record: Record, name: str = HISTORY) -> None:
    with (folder / name).open("a") as file:
        file.write(as_csv([astuple(record)]))


def _record(row: dict[str, str]) -> Record:
    values: dict[str, Any] = {"kind": row["kind"], "model": row["model"], "objective": float(row["objective"] or "nan")}
    values |= {name: int(row[name]) for name in ("solve", "epoch", "stage", "horizon", "rank", "level")}
    values |= {name: float(row[name]) for name in ("seconds", "work")}
    values |= {name: float(row[name]) for name in ("expected", "violation") if row[name]}
    return Record(**values)


def read_history(folder: Path) -> list[Record]:
    with (folder / HISTORY).open(newline="") as file:
        return [_record(migration.history_row(row)) for row in csv.DictReader(file)]
