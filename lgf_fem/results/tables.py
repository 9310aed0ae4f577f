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

HISTORY, ESTIMATES = "history.csv", "estimates.csv"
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


def write_history(folder: Path, records: list[Record]) -> None:
    write_text(folder / HISTORY, as_csv([[field.name for field in fields(Record)], *map(astuple, records)]))


def append_history(folder: Path, record: Record) -> None:
    with (folder / HISTORY).open("a") as file:
        file.write(as_csv([astuple(record)]))


def read_history(folder: Path) -> list[Record]:
    with (folder / HISTORY).open(newline="") as file:
        return [
            Record(
                solve=int(row["solve"]),
                epoch=int(row["epoch"]),
                kind=row["kind"],  # type: ignore[arg-type]
                objective=float(row["objective"] or "nan"),
                seconds=float(row["seconds"]),
                stage=int(row["stage"]),
                horizon=int(row["horizon"]),
                rank=int(row["rank"]),
                expected=float(row["expected"]) if row["expected"] else None,
                violation=float(row["violation"]) if row["violation"] else None,
                level=int(row["level"]),
                work=float(row["work"]),
            )
            for row in map(migration.history_row, csv.DictReader(file))
        ]
