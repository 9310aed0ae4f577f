"""The ways in which a file can be split into rows of text: by each delimiter, or as each sheet of a workbook."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from lgf_fem.core.errors import InputError, suggest
from lgf_fem.io.measurements.cells import Numeric, Unsaved
from lgf_fem.io.measurements.settings import Table
from lgf_fem.io.text import decode, read_bytes

MAX_BYTES = 200_000_000
MAX_CELLS = 20_000_000

# Its number as an editor shows it, and its cells. Blank rows are left out.
type Row = tuple[int, list[str]]


@dataclass(frozen=True)
class RowSplit:
    rows: Callable[[], Iterator[Row]]
    delimiter: str = ""
    # Of a workbook.
    sheet: str | None = None


def layouts(table: Table) -> list[RowSplit]:
    data = read_bytes(Path(table.file), MAX_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or encrypted workbook. Save it as .xlsx or CSV, without a password.")
    if data.startswith(b"PK\x03\x04"):
        return _sheets(data, table.sheet)
    if table.sheet is not None:
        raise InputError("sheet belongs to a workbook, and this is text. Leave it out.")
    text = decode(data, table.encoding)
    return [RowSplit(partial(_split, text, delimiter), delimiter) for delimiter in ",;\t| "]


def _split(text: str, delimiter: str) -> Iterator[Row]:
    """A cell in quotes may span lines."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                yield reader.line_num, cells
    except csv.Error:
        raise InputError(f"row {reader.line_num}: a cell is too long. Is a quotation mark left open?") from None


def _sheets(data: bytes, wanted: str | None) -> list[RowSplit]:
    """Formulas count with the values that were saved; none is computed."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(member.file_size for member in archive.infolist()) > 5 * MAX_BYTES:
            raise InputError("the workbook is too large. Save the sheet as CSV.")
        found = _values(data, wanted, saved=False)
        if any(_is_formula(value) for rows in found.values() for row in rows for value in row):
            # openpyxl reports this flag as set where the file leaves it out.
            books = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
            is_stale = any(re.search(rb"fullCalcOnLoad=.(1|true)", book) for book in books)
            saved = _values(data, wanted, saved=True)
            found = {name: _with_saved_values(rows, saved[name], is_stale) for name, rows in found.items()}
    except InputError:
        raise
    except Exception:
        raise InputError("this is no .xlsx workbook, or a damaged one. Save the sheet as .xlsx or CSV.") from None
    return [RowSplit(_as_text(rows).__iter__, sheet=name) for name, rows in (found or {"": []}).items()]


def _values(data: bytes, wanted: str | None, *, saved: bool) -> dict[str, list[list[Any]]]:
    """By sheet, the cells of each row. A formula stands as it is written, or as its `saved` value."""
    import openpyxl

    with warnings.catch_warnings(action="ignore"):
        sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=saved).worksheets
        names = [sheet.title for sheet in sheets]
        if wanted is not None and wanted not in names:
            raise InputError(f"there is no sheet {wanted!r}. {suggest(wanted, names, 'sheets')}")
        return {sheet.title: _cells(sheet) for sheet in sheets if wanted in (None, sheet.title)}


def _cells(sheet: Any) -> list[list[Any]]:
    # Some programs store a wrong extent.
    sheet.reset_dimensions()
    rows, count = [], 0
    for values in sheet.iter_rows(values_only=True):
        if (count := count + len(values) + 1) > MAX_CELLS:
            raise InputError(f"the sheet {sheet.title!r} has over {MAX_CELLS:,} cells. Set sheet, or save it as CSV.")
        rows.append(list(values))
    return rows


def _is_formula(value: Any) -> bool:
    """An array formula is an object with the range that it fills."""
    return value.startswith("=") if isinstance(value, str) else hasattr(value, "ref")


def _with_saved_values(written: list[list[Any]], saved: list[list[Any]], is_stale: bool) -> list[list[Any]]:
    """Libraries that write workbooks store nothing for a formula; or 0, and mark the workbook as stale."""
    placeholders = (None, 0, datetime.time(0), datetime.timedelta(0)) if is_stale else (None,)
    formulas = [(row, k) for row, cells in enumerate(written) for k, value in enumerate(cells) if _is_formula(value)]
    computed = {k for row, k in formulas if saved[row][k] not in (*placeholders, written[row][k])}
    for row, k in formulas:
        if k not in computed and saved[row][k] in placeholders:
            saved[row][k] = Unsaved("0")
    return saved


def _as_text(rows: list[list[Any]]) -> list[Row]:
    spelt = ((number, [_cell_text(value) for value in values]) for number, values in enumerate(rows, 1))
    return [(number, cells) for number, cells in spelt if any(cells)]


def _cell_text(value: Any) -> str:
    if isinstance(value, Unsaved):
        return value
    if type(value) in (int, float):
        return Numeric(value)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        return f"{'-' * (value.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value).strip()
