"""The numbers of a table's readings, without those that loggers write in place of one."""

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Mask
from lgf_fem.io.measurements.settings import Table
from lgf_fem.io.measurements.sheet import Sheet

# Loggers' sentinels for no reading, apart from their sign. They count so only far from the rest of their column.
_SENTINELS = {999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 6999, 7999, 8888, 3276.7, 3276.8}
_SENTINELS |= {888.88, 888.9, 32767, 32768, 65535}
# Instruments report an overload as 9.9e37, or as the largest number that they have.
OVERLOAD = 1e30
# A lone value is refused if it lies this many times the column's range away from both neighbours.
MAX_JUMP = 10


def readings_in(
    sheet: Sheet, columns: list[int], table: Table, decimal: str, is_signal: bool
) -> tuple[Array, list[str]]:
    """A row for each of the sheet's, with NaN for no reading; and what the user should know."""
    numbers = sheet.numbers(columns, decimal, table.missing or [])
    remarks = _drop_sentinels(sheet, numbers, columns, table, is_signal)
    for values, column in zip(numbers.T, columns, strict=True):
        if np.isnan(values).all():
            remarks.append(f"{sheet.location(sheet.header, column)} has no readings.")
        elif "outliers" not in table.accept:
            _require_no_outlier(sheet, values, column, is_signal)
    return numbers, remarks[:20]


def _drop_sentinels(sheet: Sheet, numbers: Array, columns: list[int], table: Table, is_signal: bool) -> list[str]:
    """Put NaN in place of what stands for no reading, and say where the study has not asked for that."""
    numbers[np.isin(numbers, table.missing_numbers)] = np.nan
    remarks: list[str] = []
    for values, column in zip(numbers.T, columns, strict=True):
        is_missing = np.abs(values) >= OVERLOAD
        if table.missing is None:
            suspect = _are_sentinels(np.where(is_missing, np.nan, values))
            # A signal may well jump to a round height.
            kept = suspect & (values > 0) & is_signal
            if kept.any() and "outliers" not in table.accept:
                raise _unexplained(sheet, int(kept.argmax()), column, "is also a logger's mark for no reading")
            is_missing |= suspect & ~kept
        if count := int(is_missing.sum()):
            row, cells = sheet.rows[int(is_missing.argmax())]
            more = f", as do {count - 1:,} more in that column" * (count > 1)
            remarks.append(f"{sheet.location(row, column)}: {cells[column]} counts as no reading{more}.")
            values[is_missing] = np.nan
    return remarks[:10]


def _require_no_outlier(sheet: Sheet, values: Array, column: int, is_signal: bool) -> None:
    """A lone value far from all others, which may come several times. In a signal, one above them may be a pulse."""
    present = np.flatnonzero(~np.isnan(values))
    if len(present) < 20:
        return
    series = values[present]
    padded = np.r_[series[1], series, series[-2]]
    below, above = np.minimum(padded[:-2], padded[2:]) - series, series - np.maximum(padded[:-2], padded[2:])
    jumps = below if is_signal else np.maximum(below, above)
    others = series[series != series[jumps.argmax()]]
    if 2 * len(others) > len(series) and jumps.max() > MAX_JUMP * max(np.ptp(others), 0.01 * np.abs(others).max()) > 0:
        raise _unexplained(sheet, present[jumps.argmax()], column, "lies far from all other values")


def _unexplained(sheet: Sheet, index: int, column: int, reason: str) -> InputError:
    row, cells = sheet.rows[index]
    return InputError(
        f"{sheet.location(row, column)}: {cells[column]} {reason}. If it stands for no reading, list it under missing; "
        "if it is one, set accept = ['outliers']."
    )


def _are_sentinels(values: Array) -> Mask:
    suspect = np.isin(np.abs(values), list(_SENTINELS))
    rest = values[~suspect & ~np.isnan(values)]
    if not len(rest):
        return suspect & (values < 0)
    reach = np.ptp(rest) / 2 if np.ptp(rest) else np.inf if rest[0] == 0 else abs(rest[0])
    is_apart = (values < rest.min() - reach) | (values > rest.max() + reach)
    return suspect & (is_apart | (values < 0) & (rest.min() >= 0))
