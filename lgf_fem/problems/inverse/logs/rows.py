"""The ways in which a file can be split into rows of text: by each delimiter, or as each sheet of a workbook."""

import csv
import datetime
import io
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from lgf_fem.core.errors import InputError, suggest
from lgf_fem.core.text import decode, read_bytes
from lgf_fem.problems.inverse.settings import Table

MAX_BYTES = 200_000_000
MAX_CELLS = 20_000_000

# Its number as an editor shows it, and its cells. Blank rows are left out.
type Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Layout:
    rows: Callable[[], Iterator[Row]]
    delimiter: str = ""
    # Of a workbook.
    sheet: str | None = None


def layouts(table: Table) -> list[Layout]:
    data = read_bytes(Path(table.file), MAX_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or encrypted workbook. Save it as .xlsx or CSV, without a password.")
    if data.startswith(b"PK\x03\x04"):
        return _sheets(data, table.sheet)
    if table.sheet is not None:
        raise InputError("sheet belongs to a workbook, and this is text. Leave it out.")
    text = decode(data, table.encoding)
    return [Layout(partial(_split, text, delimiter), delimiter) for delimiter in ",;\t| "]


def _split(text: str, delimiter: str) -> Iterator[Row]:
    """A cell in quotes may span lines."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                yield reader.line_num, cells
    except csv.Error:
        raise InputError(f"row {reader.line_num}: a cell is too long. Is a quotation mark left open?") from None


def _sheets(data: bytes, wanted: str | None) -> list[Layout]:
    """Formulas count with the values that were saved; none is computed."""
    import openpyxl

    try:
        if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()) > 5 * MAX_BYTES:
            raise InputError("the workbook is too large. Save the sheet as CSV.")
        with warnings.catch_warnings(action="ignore"):
            sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
            names = [sheet.title for sheet in sheets]
            if wanted is not None and wanted not in names:
                raise InputError(f"there is no sheet {wanted!r}. {suggest(wanted, names, 'sheets')}")
            found = {sheet.title: _cells(sheet) for sheet in sheets if wanted in (None, sheet.title)}
    except InputError:
        raise
    except Exception:
        raise InputError("this is no .xlsx workbook, or a damaged one. Save the sheet as .xlsx or CSV.") from None
    return [Layout(rows.__iter__, sheet=name) for name, rows in (found or {"": []}).items()]


def _cells(sheet: Any) -> list[Row]:
    # Some programs store a wrong extent.
    sheet.reset_dimensions()
    rows, count = [], 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if (count := count + len(values) + 1) > MAX_CELLS:
            raise InputError(f"the sheet {sheet.title!r} has over {MAX_CELLS:,} cells. Set sheet, or save it as CSV.")
        if any(cells := [_spell(value) for value in values]):
            rows.append((number, cells))
    return rows


def _spell(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        return f"{'-' * (value.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value).strip()
