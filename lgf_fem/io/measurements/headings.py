"""The rows in which a file describes its columns itself, where the study's list of `columns` gives them other names."""

import re

from lgf_fem.io.measurements.cells import SECONDS, canonical, is_number
from lgf_fem.io.measurements.stamps import is_stamp


def own_headings(above: list[list[str]], column_count: int, delimiter: str) -> list[list[str]]:
    """Of the rows `above` the readings, the last ones that have a cell for each column. The rest are titles."""
    block: list[list[str]] = []
    for written in reversed(above):
        cells = _rejoined(written) if delimiter == " " else written
        has_value = any(is_number(cell) or is_stamp(cell) for cell in cells)
        is_aligned = len(cells) >= column_count and not any(cells[column_count:])
        # The nearest row may name a channel by its number, or name only some of the columns.
        is_partial = delimiter != " " and len(cells) > 1 and not has_value
        if (is_aligned and not (block and has_value)) or (is_partial and not block):
            block.insert(0, cells)
        elif block:
            break
    # A spreadsheet pads a title to the table's width.
    while len(block) > 1 and (block[0][0] == "TOA5" or (column_count > 1 and not any(block[0][1:]))):
        del block[0]
    return [] if column_count > 1 and block and _is_title(block[0]) else block


def is_row_of_units(cells: list[str]) -> bool:
    """For a file's first row of headings. Names differ from each other, so A, B, C are no units, and min, F, F are."""
    filled = [canonical(cell) for cell in cells if cell]
    return len(set(filled)) < len(filled) or any(cell in SECONDS for cell in filled)


def _is_title(cells: list[str]) -> bool:
    """Over two words, alone in their row."""
    return not any(cells[1:]) and len(cells[0].split()) > 2


def _rejoined(cells: list[str]) -> list[str]:
    """Spaces also separate a name from the unit in its brackets, and a row from its comment sign."""
    heading = r"[^\s(\[]+(?: ?(?:\([^)]*\)|\[[^]]*\]))*|\([^)]*\)|\[[^]]*\]"
    return re.findall(heading, " ".join(cells).lstrip("#% "))
