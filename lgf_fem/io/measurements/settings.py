"""The keys of a study that name a file of measurements, and those of its axis of time."""

import datetime
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, model_validator

from lgf_fem.core.errors import InputError, suggest
from lgf_fem.core.settings import ONE_OR_MORE, Count, File, Number, Positive, Section, setting

MAX_STEPS = 1_000_000
# These files hold traces without names.
TRACE_FORMATS = (".npy", ".sgy", ".segy")

# The branches of a union, tagged for `form_of`.
T = TypeVar("T")
AsNumber = Annotated[T, Tag("<number>")]
AsText = Annotated[T, Tag("<text>")]
AsList = Annotated[T, Tag("<list>")]
AsTable = Annotated[T, Tag("<table>")]


def form_of(value: Any) -> str:
    """Picks the branch of a union by what was written, so that a mistake gets one message."""
    if isinstance(value, dict | Section):
        return "<table>"
    return "<list>" if isinstance(value, list) else "<text>" if isinstance(value, str) else "<number>"


def by_form(expected: str, form: Any = form_of) -> Discriminator:
    return Discriminator(form, custom_error_type="form", custom_error_message=f"Input should be {expected}")


def _not_zero(value: float) -> float:
    if value == 0:
        raise ValueError("this cannot be 0.")
    return value


def _means_form(value: Any) -> str:
    return "<switch>" if isinstance(value, bool) else form_of(value)


def _date_as_text(value: Any) -> Any:
    """TOML has dates of its own."""
    return value.isoformat() if isinstance(value, datetime.date | datetime.time) else value


_NumberOrText = AsNumber[Number] | AsText[str]
Moment = Annotated[_NumberOrText, by_form("a number, or a date and time"), BeforeValidator(_date_as_text)]
MissingValue = Annotated[_NumberOrText, by_form("a number or a text")]
Heading = Annotated[AsNumber[Count] | AsText[str], by_form("a column's name or number")]
TimeColumns = Annotated[
    AsNumber[Count] | AsText[str] | AsList[Annotated[list[Heading], Field(min_length=1)]],
    by_form("a column's name or number, or a list of them"),
]
ColumnNames = Annotated[
    AsList[Annotated[list[str], Field(min_length=1)]] | AsTable[dict[str, str]],
    by_form("a list of names, or a table of headings by name"),
]
Means = Annotated[
    Annotated[bool, Tag("<switch>")] | AsNumber[Positive] | AsList[list[str]],
    by_form("true, false, a length of time, or a list of names", _means_form),
]
Factor = Annotated[Number, AfterValidator(_not_zero)]
BySensor = Annotated[AsNumber[T] | AsTable[dict[str, T]], by_form("a number, or a table of them by sensor")]


class Table(Section):
    """A CSV file or a workbook. The other keys settle what cannot be told from the file."""

    file: File = setting("At most 200 MB, with at most 1,000 rows above the names.", ...)
    time_column: TimeColumns | None = setting("Its name, or its number from 1. A list of columns is joined by spaces.")
    time_format: str | None = setting("A pattern of Python's `strptime`, `unix`, or `excel` for a spreadsheet's days.")
    date_order: Literal["dmy", "mdy", "ymd"] | None = setting("The order of day, month and year.")
    columns: ColumnNames | None = setting('Names for all columns, where `""` skips one; or headings by sensor.')
    missing: Annotated[list[MissingValue], ONE_OR_MORE] | None = setting(
        "The numbers and texts that stand for no reading. With it, no other number is taken for one."
    )
    sheet: str | None = setting("The sheet of a workbook. Default: the one that has the columns.")
    decimal: Literal[".", ","] | None = setting("The decimal mark, for a file in which `1,250` could mean either.")
    encoding: str | None = setting("Another code page, such as `cp1250`.")
    time_zone: str | None = setting("The zone of dates that state none, such as `Europe/Berlin` or `+01:00`.")
    means: Means | None = setting("Which columns hold means over the interval up to their time, or its length.")
    convert_to: Literal["C", "K", "F"] | None = setting("The scale of the study's temperatures, for all its files.")
    accept: Annotated[list[Literal["clock", "gaps", "outliers", "order"]], ONE_OR_MORE] = setting(
        "Take as they stand: faults of the `clock`, `gaps` in a signal, `outliers`, or the `order` of SEG-Y traces.", []
    )

    @property
    def missing_numbers(self) -> list[float]:
        return [one for one in self.missing or [] if not isinstance(one, str)]

    def require_means_among(self, names: list[str]) -> None:
        for name in self.means if isinstance(self.means, list) else ():
            if name not in names:
                raise InputError(f"means: the study reads no column {name!r}. {suggest(name, names[:40], 'names')}")


class Column(Table):
    column: str = setting("The name of the signal's column.", ..., min_length=1)
    scale: Factor | None = setting("A factor from the column's unit to the study's.")


class Measurements(Table):
    noise: BySensor[Positive] | None = setting("The readings' standard deviation: one, or by kind, line or sensor.")
    relative_noise: float | None = setting("The noise as a share of the readings' root mean square.", gt=0, lt=1)
    window: list[Moment] | None = setting("The times or dates between which to fit.", min_length=2, max_length=2)
    interval: Positive | None = setting("The time between two samples of traces.")
    sample_format: Literal["ieee", "ibm"] | None = setting("For a SEG-Y file whose header names the wrong floats.")
    scale: BySensor[Factor] | None = setting("A factor from the file's unit to the study's: one, or by kind or sensor.")

    @property
    def holds_traces(self) -> bool:
        return Path(self.file).suffix.lower() in TRACE_FORMATS

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.given("noise", "relative_noise"):
            self.require_one("noise", "relative_noise")
        if self.interval is not None and not self.holds_traces:
            raise ValueError("interval belongs to a .npy or SEG-Y file. A table has its own times.")
        of_tables = self.given("time_column", "time_format", "date_order", "columns", "sheet", "decimal", "encoding")
        of_tables += [key for key in ("time_zone", "means", "convert_to") if getattr(self, key)]
        if self.sample_format and Path(self.file).suffix.lower() not in (".sgy", ".segy"):
            raise ValueError("sample_format belongs to a SEG-Y file.")
        if self.holds_traces and of_tables:
            raise ValueError(f"{of_tables[0]} belongs to a table, and not to a .npy or SEG-Y file.")
        return self


class Time(Section):
    end: Positive | None = setting("When the run ends. Default: at the last reading.")
    steps: int | None = setting("Default: for heat, by the readings; for waves, by stability.", ge=1, le=MAX_STEPS)
    order: int | None = setting("For heat: 1 is backward Euler, and 2, the default, is BDF2.", ge=1, le=2)
    unit: Literal["ns", "us", "ms", "s", "min", "h", "d"] | None = setting(
        "The unit of the study's own times, to which the files' clocks are converted."
    )
    origin: Moment | None = setting("The moment that is time 0 for all files. Default: the measurements' first row.")
