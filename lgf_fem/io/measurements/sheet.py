"""Finds the table in a file: its row of names, its rows of units, and the rows of readings under them."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import islice, takewhile

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array
from lgf_fem.io.measurements.cells import EMPTY, Unsaved, is_fault, is_number, match, number, plain, unit_in
from lgf_fem.io.measurements.headings import is_row_of_units, own_headings
from lgf_fem.io.measurements.rows import Row, RowSplit, layouts
from lgf_fem.io.measurements.settings import Table
from lgf_fem.io.measurements.stamps import is_stamp

# The row of names is looked for among this many rows.
MAX_TITLE_ROWS = 1000
# What a spreadsheet leaves in a cell that it cannot compute or show. It starts like a comment, and is none.
_ERROR = re.compile(r"#+|#\S+[!?]|#[A-Z/]{2,3}")
_LABVIEW_END = "***End_of_Header***"


@dataclass
class Sheet:
    """Rows are numbered as an editor shows them, and columns from 1."""

    header: int
    headings: list[str]
    delimiter: str
    rows: list[Row] = field(default_factory=list)
    # The rows between the names and the readings.
    captions: list[list[str]] = field(default_factory=list)
    # By their first cell, the rows above the names.
    titles: dict[str, list[str]] = field(default_factory=dict)
    # The file's own rows of headings, where `headings` are the study's.
    renamed: list[list[str]] = field(default_factory=list)
    # Whether LabVIEW has begun anew, under a further header.
    has_segments: bool = False

    def location(self, row: int, column: int) -> str:
        heading = next(iter(self.names_of(column)), "")
        return f"row {row}, column {column + 1}" + (f" ({heading!r:.40})" if heading else "")

    def names_of(self, column: int) -> list[str]:
        """The file's own come first: what they say of a column holds, whatever the study calls it."""
        return [cells[column] for cells in (*self.renamed, self.headings) if column < len(cells) and cells[column]]

    def texts(self, column: int) -> list[str]:
        return [cells[column] for _, cells in self.rows]

    def first(self, column: int) -> str:
        """The first cell that says anything."""
        return next((cells[column] for _, cells in self.rows if cells[column].lower() not in EMPTY), "")

    def processing(self, column: int) -> str:
        """Campbell's TOA5 says in its fourth row what the logger did with a field, as in Smp or Avg."""
        return "".join(self.captions[1][column : column + 1]) if self._has_processing else ""

    @property
    def _has_processing(self) -> bool:
        return "TOA5" in self.titles and len(self.captions) == 2

    def captions_of(self, column: int) -> list[str]:
        """What stands under a column's name, and LabVIEW's unit above it."""
        rows = self.captions[:1] if self._has_processing else self.captions
        labview = ["", *self.titles.get("Y_Unit_Label", [])[1:]]
        return [cells[column] for cells in (*rows, labview) if column < len(cells) and cells[column]]

    def declared_unit(self, column: int) -> str:
        """TOA5 and LabVIEW have a row that holds nothing but units."""
        texts = self.captions_of(column) if self._has_processing or "Y_Unit_Label" in self.titles else []
        return next((text for text in texts if text.lower() not in EMPTY), "")

    def labels(self, column: int) -> list[str]:
        """All that may be a column's unit, as the file spells it."""
        bracketed = re.findall(r"\[[^]]*\]|\((?:[^()]|\([^()]*\))*\)", plain(" ".join(self.names_of(column))))
        texts = (re.sub(r"^[(\[](.*)[)\]]$", r"\1", text) for text in (*bracketed, *self.captions_of(column)))
        return [piece.strip() for text in texts for piece in re.split("[,;]", text)]

    def units(self, column: int) -> list[str]:
        """All that may be a column's unit, in canonical spelling."""
        below = (unit_in(f"({text})") for text in self.captions_of(column))
        return [unit for unit in (*map(unit_in, self.names_of(column)), *below) if unit]

    def require_computed(self, columns: list[int]) -> None:
        for row, cells in () if self.delimiter else self.rows:
            for column in columns:
                if isinstance(cells[column], Unsaved):
                    raise InputError(
                        f"{self.location(row, column)}: this formula has no saved value. Open the workbook in a "
                        "spreadsheet, recalculate it and save it."
                    )

    def numbers(self, columns: list[int], decimal: str, missing: Collection[object] = ()) -> Array:
        """A row of values for each of `rows`: NaN for an empty cell, and infinity for a logger's word for a fault."""
        values = np.full((len(self.rows), len(columns)), np.nan)
        for index, (row, cells) in enumerate(self.rows):
            for k, column in enumerate(columns):
                if (text := cells[column]).lower() in EMPTY or text in missing:
                    continue
                if (value := number(text, decimal)) is None and not is_fault(text):
                    raise InputError(
                        f"{self.location(row, column)}: {text!r:.40} is not a number with the decimal mark "
                        f"'{decimal}'. If it stands for no reading, list it under missing."
                    )
                values[index, k] = np.inf if value is None else value
        return values

    def decimal_mark(self, columns: list[int]) -> str:
        """The first cell that only one of the two marks can read decides."""
        ambiguous = None
        for row, cells in self.rows:
            for column in columns:
                point, comma = (number(cells[column], decimal) for decimal in ".,")
                if (point is None) != (comma is None):
                    return "." if comma is None else ","
                if point != comma:
                    ambiguous = ambiguous or (row, column, cells[column])
        usual = self.titles.get("Decimal_Separator", ["", "," if self.delimiter == ";" else "."])[1]
        if usual in (".", ",") and (ambiguous is None or usual in ambiguous[2]):
            return usual
        if ambiguous is None:
            return "."
        location, text = self.location(*ambiguous[:2]), ambiguous[2]
        raise InputError(f"{location}: {text} may have decimals or count thousands. Set decimal to '.' or ','.")


def _is_value(text: str) -> bool:
    return is_number(text) or is_stamp(text)


def read_sheet(table: Table, names: Collection[str], clocks: Collection[str]) -> Sheet:
    """The layout and the row of names are those that show most of the canonical `names` and `clocks`."""
    candidates = []
    for layout in layouts(table):
        if labview := _labview_names(layout, table):
            candidates.append((*labview, layout))
        elif isinstance(table.columns, list):
            candidates.append((*_first_readings(layout, table.columns), layout))
        else:
            candidates.append((*_row_of_names(layout, names, clocks), layout))
    score, header, headings, layout = max(candidates, key=lambda candidate: candidate[0])
    if not score:
        if isinstance(table.columns, list):
            raise InputError(f"no row has the {len(table.columns)} cells that columns names.")
        raise InputError(
            f"no row names the columns. A row above the numbers must hold names such as {', '.join(list(names)[:8])}; "
            'or else name them, as in columns = ["time", "T1"].'
        )
    if len(alike := [other.sheet for its_score, *_, other in candidates if its_score == score and other.sheet]) > 1:
        raise InputError(f"the sheets {alike[0]!r} and {alike[1]!r} both have such columns. Choose one with sheet.")
    sheet = Sheet(header, headings, layout.delimiter)
    if isinstance(table.columns, list):
        _keep_own_headings(sheet, layout)
    _fill(sheet, layout)
    if not sheet.rows:
        raise InputError(f"there are no numbers under the names in row {header}.")
    return sheet


def _labview_names(layout: RowSplit, table: Table) -> tuple[float, int, list[str]] | None:
    """As `_row_of_names`. LabVIEW's names follow the end of a header, whose own rows may look like names or values."""
    rows = islice(layout.rows(), MAX_TITLE_ROWS)
    if not next(rows, (0, [""]))[1][0].startswith("LabVIEW"):
        return None
    for row, cells in rows:
        if cells[0] == "X_Value":
            names = table.columns if isinstance(table.columns, list) else cells
            return np.inf, row, names + [""] * (len(cells) - len(names))
    return None


def _row_of_names(layout: RowSplit, names: Collection[str], clocks: Collection[str]) -> tuple[float, int, list[str]]:
    """Its score, its number and its cells. Of two that are as good, the one nearer the readings counts."""
    best: tuple[float, int, list[str]] = (0, 0, [])
    # Where a value shows that the readings have begun.
    watched: list[int] = []
    for row, cells in islice(layout.rows(), MAX_TITLE_ROWS):
        short = [cell for cell in cells if len(cell) < 200]
        named, timed = ({match(cell, known) for cell in short} - {None} for known in (names, clocks))
        score = len(named) + 0.9 * bool(timed)
        if score > best[0] or (score and score == best[0] and len(cells) >= len(best[2])):
            best = (score, row, cells)
            watched = [0, *(k for k, cell in enumerate(cells) if len(cell) < 200 and match(cell, names))]
        elif best[0] >= 1 and any(_is_value(cells[k]) for k in watched if k < len(cells)):
            break
    return best


def _first_readings(layout: RowSplit, names: list[str]) -> tuple[float, int, list[str]]:
    """As `_row_of_names`, for names that the study gives: they stand above the first row that has values for them."""
    used = [column for column, name in enumerate(names) if name]
    for row, cells in islice(layout.rows(), MAX_TITLE_ROWS):
        if len(cells) >= len(names) and not any(cells[len(names) :]):
            told = [cells[column] for column in used if cells[column].lower() not in EMPTY]
            values = sum(map(_is_value, told))
            if values and 2 * (values + sum(map(is_fault, told))) > len(told):
                return values, row - 1, names
    return 0, 0, []


def _keep_own_headings(sheet: Sheet, layout: RowSplit) -> None:
    above = [cells for _, cells in takewhile(lambda row: row[0] <= sheet.header, layout.rows())]
    is_labview = bool(above) and above[-1][0] == "X_Value"
    if rows := above[-1:] if is_labview else own_headings(above, len(sheet.headings), layout.delimiter):
        has_names = is_labview or above[0][0] == "TOA5" or not is_row_of_units(rows[0])
        sheet.renamed, sheet.captions = rows, rows[has_names:]


def _fill(sheet: Sheet, layout: RowSplit) -> None:
    column_count, in_labview_header = len(sheet.headings), False
    for row, cells in layout.rows():
        if row <= sheet.header:
            sheet.titles[cells[0]] = [*cells, ""]
            continue
        if _LABVIEW_END in sheet.titles and (in_labview_header or cells[0] in ("Channels", "Notes")):
            in_labview_header, sheet.has_segments = cells[0] != _LABVIEW_END, True
            continue
        comment = cells[0].startswith("#") and not (any(cells[1:]) and _ERROR.fullmatch(cells[0].upper()))
        if comment or cells in (sheet.headings, *sheet.renamed, *sheet.captions):
            continue
        if not sheet.rows and not any(map(_is_value, cells)):
            sheet.captions.append(cells)
            continue
        if any(cells[column_count:]) and layout.sheet is None:
            raise InputError(
                f"{sheet.location(row, column_count)}: there are more cells than names in row {sheet.header}. With "
                "decimal commas, separate the cells by semicolons; otherwise name them all with columns."
            )
        sheet.rows.append((row, cells[:column_count] + [""] * (column_count - len(cells))))
