"""The keys that heat and wave studies share."""

import datetime
import re
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, model_validator

from lgf_fem.core.errors import InputError, suggest
from lgf_fem.core.formula import Formula
from lgf_fem.core.names import require_unlike
from lgf_fem.core.settings import (
    ONE_OR_MORE,
    Count,
    File,
    NonNegative,
    Number,
    Positive,
    Range,
    Section,
    Shorthand,
    Vector,
    as_list,
)
from lgf_fem.geometry.settings import Where
from lgf_fem.io.measurements.cells import canonical
from lgf_fem.problems.base import ProblemSettings

MAX_STEPS, MAX_SENSORS, MAX_KNOTS = 1_000_000, 10_000, 500
# Files of traces without names, and of fields.
TRACE_FORMATS, FIELD_FORMATS = (".npy", ".sgy", ".segy"), (".npy", ".vtu")


def _formula(variables: str) -> AfterValidator:
    def check(text: str) -> str:
        Formula(text, variables)
        return text

    return AfterValidator(check)


def _form(value: Any) -> str:
    """Picks the branch of a union by what was written, so that a mistake gets one message."""
    if isinstance(value, dict | Section):
        return "<table>"
    return "<list>" if isinstance(value, list) else "<text>" if isinstance(value, str) else "<number>"


def _by_form(expected: str) -> Discriminator:
    return Discriminator(_form, custom_error_type="form", custom_error_message=f"Input should be {expected}")


def _rising(rows: list[list[float]]) -> list[list[float]]:
    if any(later[0] <= earlier[0] for earlier, later in pairwise(rows)):
        raise ValueError("the times of a table must rise.")
    return rows


def _increasing(values: list[float]) -> list[float]:
    if any(later <= earlier for earlier, later in pairwise(values)):
        raise ValueError("these must rise.")
    return values


def _not_zero(value: float) -> float:
    if value == 0:
        raise ValueError("this cannot be 0.")
    return value


def _distinct_axes(letters: str) -> str:
    if not letters or len(set(letters) & set("xyz")) != len(letters):
        raise ValueError("name the array's axes in order, each once, as in 'yx' or 'zyx'.")
    return letters


def _means_form(value: Any) -> str:
    return "<switch>" if isinstance(value, bool) else _form(value)


def _spelt(value: Any) -> Any:
    """TOML has dates of its own."""
    return value.isoformat() if isinstance(value, datetime.date | datetime.time) else value


_Number = Annotated[Number, Tag("<number>")]
_Text = Annotated[str, Tag("<text>")]
Moment = Annotated[_Number | _Text, _by_form("a number, or a date and time"), BeforeValidator(_spelt)]
Mark = Annotated[_Number | _Text, _by_form("a number or a text")]
Heading = Annotated[Annotated[Count, Tag("<number>")] | _Text, _by_form("a column's name or number")]
Factor = Annotated[Number, AfterValidator(_not_zero)]
Means = Annotated[
    Annotated[bool, Tag("<switch>")] | Annotated[Positive, Tag("<number>")] | Annotated[list[str], Tag("<list>")],
    Discriminator(
        _means_form,
        custom_error_type="form",
        custom_error_message="Input should be true, false, a length of time, or a list of names",
    ),
]
Knots = Annotated[list[Number], Field(min_length=2, max_length=MAX_KNOTS), AfterValidator(_increasing)]


class Table(Section):
    """A CSV file or a workbook. The other keys settle what cannot be told from the file."""

    file: File
    time_column: (
        Annotated[
            Annotated[Count, Tag("<number>")] | _Text | Annotated[list[Heading], Field(min_length=1), Tag("<list>")],
            _by_form("a column's name or number, or a list of them"),
        ]
        | None
    ) = None
    time_format: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    columns: (
        Annotated[
            Annotated[list[str], Field(min_length=1), Tag("<list>")] | Annotated[dict[str, str], Tag("<table>")],
            _by_form("a list of names, or a table of headings by name"),
        ]
        | None
    ) = None
    missing: Annotated[list[Mark], ONE_OR_MORE] | None = None
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    time_zone: str | None = None
    means: Means | None = None
    convert_to: Literal["C", "K", "F"] | None = None
    accept: Annotated[list[Literal["clock", "gaps", "outliers", "order"]], ONE_OR_MORE] = Field(default_factory=list)

    def require_means_among(self, names: list[str]) -> None:
        for name in self.means if isinstance(self.means, list) else ():
            if name not in names:
                raise InputError(f"means: the study reads no column {name!r}. {suggest(name, names[:40], 'names')}")


class Column(Table):
    column: Annotated[str, Field(min_length=1)]
    scale: Factor | None = None


class Measurements(Table):
    noise: (
        Annotated[
            Annotated[Positive, Tag("<number>")] | Annotated[dict[str, Positive], Tag("<table>")],
            _by_form("a number, or a table of them by sensor"),
        ]
        | None
    ) = None
    relative_noise: Annotated[float, Field(gt=0, lt=1)] | None = None
    window: Annotated[list[Moment], Field(min_length=2, max_length=2)] | None = None
    interval: Positive | None = None
    sample_format: Literal["ieee", "ibm"] | None = None
    scale: (
        Annotated[
            Annotated[Factor, Tag("<number>")] | Annotated[dict[str, Factor], Tag("<table>")],
            _by_form("a number, or a table of them by sensor"),
        ]
        | None
    ) = None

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


InSpace = Annotated[
    Annotated[Number, Tag("<number>")] | Annotated[str, _formula("xyz"), Tag("<text>")],
    _by_form("a number or a formula"),
]
Pair = Annotated[list[Number], Field(min_length=2, max_length=2)]
# A number; a formula in space and time; or values against time, as pairs or as a column of a file.
Signal = Annotated[
    Annotated[Number, Tag("<number>")]
    | Annotated[str, _formula("xyzt"), Tag("<text>")]
    | Annotated[list[Pair], Field(min_length=2), AfterValidator(_rising), Tag("<list>")]
    | Annotated[Column, Tag("<table>")],
    Discriminator(_form),
]


class MaterialPatch(Section):
    value: InSpace | None = None
    file: File | None = None
    field: str | None = None
    scale: Positive | None = None
    axes: Annotated[str, AfterValidator(_distinct_axes)] | None = None
    where: Where | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.require_one("value", "file")
        if self.file is None and (keys := self.given("field", "scale", "axes")):
            raise ValueError(f"{keys[0]} belongs to a file.")
        return self


def _as_patch(value: Any) -> Any:
    if isinstance(value, dict):
        return value
    return {"file" if isinstance(value, str) and value.lower().endswith(FIELD_FORMATS) else "value": value}


def _as_patches(value: Any) -> Any:
    return [_as_patch(one) for one in as_list(value)]


# A value on each cell: a number, a formula, a file, or a list of them of which each covers those before it.
Material = Annotated[list[MaterialPatch], Field(min_length=1), Shorthand(_as_patches, "number", "string", is_list=True)]


class SensorLine(Section):
    """Evenly spaced sensors, numbered from 1."""

    first: Vector
    last: Vector
    count: Annotated[int, Field(ge=2, le=MAX_SENSORS)]

    @model_validator(mode="after")
    def _alike(self) -> Self:
        if len(self.first) != len(self.last):
            raise ValueError("first and last need the same number of coordinates.")
        return self

    @property
    def points(self) -> list[list[float]]:
        ends = list(zip(self.first, self.last, strict=True))
        return [[a + (b - a) * k / (self.count - 1) for a, b in ends] for k in range(self.count)]


class Probe(Section):
    """A sensor of the state; or with `flux`, of the heat flux along that direction."""

    at: Vector
    flux: Vector | None = None


def keys_of(value: Any) -> set[str]:
    """Those of a table, before or after it is checked."""
    return set(type(value).model_fields) if isinstance(value, Section) else set(value)


def _sensor_form(value: Any) -> str:
    return "<probe>" if _form(value) == "<table>" and keys_of(value) & {"at", "flux"} else _form(value)


Sensor = Annotated[
    Annotated[Vector, Tag("<list>")] | Annotated[SensorLine, Tag("<table>")] | Annotated[Probe, Tag("<probe>")],
    Discriminator(
        _sensor_form, custom_error_type="form", custom_error_message="Input should be coordinates such as [0.5, 0.2]"
    ),
]


class Unknown(Section):
    start: Material
    true: Material | None = None
    bounds: Range | None = None
    regions: dict[str, Where] = Field(default_factory=dict)
    where: Where | None = None
    variable: Literal["log", "linear", "squared"] = "log"
    floor: NonNegative = 0.0
    tikhonov: NonNegative = 0.0
    total_variation: NonNegative | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        require_unlike(self.regions, "the regions")
        if self.regions and self.where is not None:
            raise ValueError("give regions, for one unknown in each, or where, for one in each cell; not both.")
        if self.bounds is not None and not 0 < self.bounds[0] < self.bounds[1]:
            raise ValueError("bounds must be positive, and differ.")
        if self.floor and self.variable != "squared":
            raise ValueError("floor belongs to variable = 'squared'.")
        return self


class UnknownSignal(Section):
    """The same all over its boundary or region: one number, or with `knots` a history that is linear between them."""

    start: Number
    knots: (
        Annotated[
            Annotated[int, Field(ge=2, le=MAX_KNOTS), Tag("<number>")] | Annotated[Knots, Tag("<list>")],
            _by_form("a count, or a list of times"),
        ]
        | None
    ) = None
    bounds: Range | None = None
    smoothing: NonNegative | None = None
    name: Annotated[str, Field(pattern=r"^\w[\w .-]{0,40}$")] | None = None
    true: Signal | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.bounds and not (self.bounds[0] <= self.start <= self.bounds[1] and self.bounds[0] < self.bounds[1]):
            raise ValueError("the bounds must differ, and start must lie within them.")
        if self.smoothing is not None and self.knots is None:
            raise ValueError("smoothing belongs to a history. Give knots too.")
        return self


def _signal_form(value: Any) -> str:
    return "<unknown>" if _form(value) == "<table>" and not keys_of(value) & {"file", "column"} else "<known>"


MaybeUnknown = Annotated[
    Annotated[Signal, Tag("<known>")] | Annotated[UnknownSignal, Tag("<unknown>")], Discriminator(_signal_form)
]


class Time(Section):
    end: Positive | None = None
    steps: Annotated[int, Field(ge=1, le=MAX_STEPS)] | None = None
    order: Annotated[int, Field(ge=1, le=2)] | None = None
    unit: Literal["ns", "us", "ms", "s", "min", "h", "d"] | None = None
    origin: Moment | None = None


class Inversion(ProblemSettings):
    time: Time | None = None
    sensors: dict[str, Sensor] = Field(default_factory=dict)
    measurements: Annotated[
        Measurements | None,
        Shorthand(lambda value: {"file": value} if isinstance(value, str) else value, "string"),
    ] = None
    uncertainty_rank: Annotated[int, Field(ge=0, le=1000)] | None = None
    # In megabytes, over all ranks.
    memory_limit: Positive | None = None

    @property
    def unknowns(self) -> dict[str, Any]:
        """The table of each, by its key."""
        raise NotImplementedError

    @property
    def has_truth(self) -> bool:
        return all(unknown.true is not None for unknown in self.unknowns.values())

    @property
    def shots(self) -> list[str]:
        return [""]

    @property
    def probes(self) -> list[tuple[str, str, Probe]]:
        """Each sensor's name, its key in `sensors`, and its place, with lines spelt out."""
        found = []
        for name, sensor in self.sensors.items():
            if isinstance(sensor, SensorLine):
                found += [(f"{name}{k}", name, Probe(at=point)) for k, point in enumerate(sensor.points, 1)]
            else:
                found.append((name, name, sensor if isinstance(sensor, Probe) else Probe(at=sensor)))
        return found

    @property
    def positions(self) -> list[tuple[str, list[float]]]:
        return [(name, probe.at) for name, _, probe in self.probes]

    @property
    def columns(self) -> list[str]:
        """The names of the readings in a file."""
        shots, names = self.shots, [name for name, _ in self.positions]
        return [f"{shot}:{name}" if len(shots) > 1 else name for shot in shots for name in names]

    @model_validator(mode="after")
    def _has_data(self) -> Self:
        table = self.measurements
        if not self.unknowns:
            raise ValueError("nothing is unknown. Give something a start, as in conductivity = { start = 10.0 }.")
        if table is not None and not self.sensors:
            raise ValueError("measurements need sensors, such as sensors = { T1 = [0.5, 0.2] }.")
        if table is None and not self.has_truth:
            raise ValueError("there is nothing to fit. Give measurements, or a true field for synthetic ones.")
        if table is None and self.time is not None and self.time.end is None:
            raise ValueError("time.end is missing, and there are no measurements to take it from.")
        if table is not None and self.time is None and (table.window or table.holds_traces):
            raise ValueError("these measurements have times, and the problem is steady. Add time = {}.")
        if sum(one.count if isinstance(one, SensorLine) else 1 for one in self.sensors.values()) > MAX_SENSORS:
            raise ValueError(f"sensors are past the limit of {MAX_SENSORS:,}.")
        require_distinct([name for name, _ in self.positions], "sensors")
        return self


def require_distinct(names: list[str], key: str) -> None:
    """Names head the columns of a file, in which letter case and spaces do not count."""
    seen = {"time": "the time column", "": "an empty name"}
    for name in names:
        if canonical(name) in seen or re.search(r"[\x00-\x1f]", name):
            raise ValueError(f"{key}: {name!r} cannot be told from {seen.get(canonical(name), 'a broken name')}.")
        seen[canonical(name)] = repr(name)
