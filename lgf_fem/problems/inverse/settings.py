"""The keys that heat and wave studies share."""

import re
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Discriminator, Field, Tag, model_validator

from lgf_fem.core.formula import Formula
from lgf_fem.core.names import require_unlike
from lgf_fem.core.ranks import Mask
from lgf_fem.core.settings import (
    File,
    NonNegative,
    Number,
    Positive,
    Range,
    Section,
    Shorthand,
    Vector,
    as_list,
    setting,
)
from lgf_fem.geometry.settings import Where
from lgf_fem.io.measurements.cells import canonical
from lgf_fem.io.measurements.settings import (
    AsList,
    AsNumber,
    AsTable,
    AsText,
    Column,
    Measurements,
    Time,
    by_form,
    form_of,
)
from lgf_fem.problems.base import ProblemSettings

MAX_SENSORS = 10_000
MAX_KNOTS = 500
FIELD_FORMATS = (".npy", ".vtu")


def _formula(variables: str) -> AfterValidator:
    def check(text: str) -> str:
        Formula(text, variables)
        return text

    return AfterValidator(check)


def _rising(rows: list[list[float]]) -> list[list[float]]:
    if any(later[0] <= earlier[0] for earlier, later in pairwise(rows)):
        raise ValueError("the times of a table must rise.")
    return rows


def _increasing(values: list[float]) -> list[float]:
    if any(later <= earlier for earlier, later in pairwise(values)):
        raise ValueError("these must rise.")
    return values


def _distinct_axes(letters: str) -> str:
    if not letters or len(set(letters) & set("xyz")) != len(letters):
        raise ValueError("name the array's axes in order, each once, as in 'yx' or 'zyx'.")
    return letters


Knots = Annotated[list[Number], Field(min_length=2, max_length=MAX_KNOTS), AfterValidator(_increasing)]
KnotsOrCount = Annotated[
    AsNumber[Annotated[int, Field(ge=2, le=MAX_KNOTS)]] | AsList[Knots], by_form("a count, or a list of times")
]
InSpace = Annotated[AsNumber[Number] | AsText[Annotated[str, _formula("xyz")]], by_form("a number or a formula")]
Pair = Annotated[list[Number], Field(min_length=2, max_length=2)]
Pairs = Annotated[list[Pair], Field(min_length=2), AfterValidator(_rising)]
# A number; a formula in space and time; or values against time, as pairs or as a column of a file.
Signal = Annotated[
    AsNumber[Number] | AsText[Annotated[str, _formula("xyzt")]] | AsList[Pairs] | AsTable[Column],
    Discriminator(form_of),
]
Axes = Annotated[str, AfterValidator(_distinct_axes)]


class MaterialPatch(Section):
    value: InSpace | None = setting("A number, or a formula in x, y and z.")
    file: File | None = setting("A `.npy` array that fills the mesh's bounding box, a VTU file, or a results folder.")
    field: str | None = setting("The VTU array. Default: that of the property; a `speed` serves for a `slowness`.")
    scale: Positive | None = setting("Multiplies the file's values.")
    axes: Axes | None = setting("The order of an array's axes, such as `yx`. Default: x, y, z.")
    where: Where | None = setting("The cells that it covers. Default: all.")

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

    first: Vector = setting("The first point.", ...)
    last: Vector = setting("The last point.", ...)
    count: int = setting("The number of points.", ..., ge=2, le=MAX_SENSORS)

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

    at: Vector = setting("A point anywhere in the mesh.", ...)
    flux: Vector | None = setting("The direction along which it reads the heat flux. Default: it reads the state.")


def keys_of(value: Any) -> set[str]:
    """Those of a table, before or after it is checked."""
    return set(type(value).model_fields) if isinstance(value, Section) else set(value)


def _sensor_form(value: Any) -> str:
    return "<probe>" if form_of(value) == "<table>" and keys_of(value) & {"at", "flux"} else form_of(value)


Sensor = Annotated[
    AsList[Vector] | AsTable[SensorLine] | Annotated[Probe, Tag("<probe>")],
    by_form("coordinates such as [0.5, 0.2]", _sensor_form),
]


class Unknown(Section):
    start: Material = setting("The first guess, and the known value wherever the field is not unknown.", ...)
    true: Material | None = setting("The field for `lgf simulate`, and for the summary's `relative_error`.")
    bounds: Range | None = setting("Default: a factor of a million either way, and no wave too fast for the time step.")
    regions: dict[str, Where] = setting("Named regions, each with one unknown. Without it each cell has one.", {})
    where: Where | None = setting("Only these cells are unknown.")
    variable: Literal["log", "linear", "squared"] = setting(
        "What the optimizer moves: the field's log, the field, or a with field² = abs(a) + `floor`.", "log"
    )
    floor: NonNegative = setting("For the variable `squared`.", 0.0)
    tikhonov: NonNegative = setting("The weight of mean(r²) / 2, where r = log(field / start).", 0.0)
    total_variation: NonNegative | None = setting(
        "The weight of the mean norm of grad r, times the mesh's length. With a stated noise it is chosen by default."
    )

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

    start: Number = setting("The first guess.", ...)
    knots: KnotsOrCount | None = setting("For a history: a count of evenly spaced times, or a list; at most 500.")
    bounds: Range | None = setting("`[low, high]`. A film coefficient is never negative.")
    smoothing: NonNegative | None = setting("The weight of the history's mean squared slope. By default it is chosen.")
    name: str | None = setting("As in `flux_NAME`. Default: its index, or `sides`.", pattern=r"^\w[\w .-]{0,40}$")
    true: Signal | None = setting("A signal in t alone, for `lgf simulate`.")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.bounds and not (self.bounds[0] <= self.start <= self.bounds[1] and self.bounds[0] < self.bounds[1]):
            raise ValueError("the bounds must differ, and start must lie within them.")
        if self.smoothing is not None and self.knots is None:
            raise ValueError("smoothing belongs to a history. Give knots too.")
        return self


def _signal_form(value: Any) -> str:
    return "<unknown>" if form_of(value) == "<table>" and not keys_of(value) & {"file", "column"} else "<known>"


MaybeUnknown = Annotated[
    Annotated[Signal, Tag("<known>")] | Annotated[UnknownSignal, Tag("<unknown>")], Discriminator(_signal_form)
]


_FILE_ALONE = Shorthand(lambda value: {"file": value} if isinstance(value, str) else value, "string")


class Inversion(ProblemSettings):
    time: Time | None = setting("The time stepping; `{}` takes it from the measurements. Left out, all is steady.")
    sensors: dict[str, Sensor] = setting("By name: a point, a line `{ first, last, count }`, or `{ at, flux }`.", {})
    measurements: Annotated[Measurements | None, _FILE_ALONE] = setting("A file name, or a table with `file`.")
    uncertainty_rank: int | None = setting("The rank of a field's error map. Default: 30; 0 for none.", ge=0, le=1000)
    memory_limit: Positive | None = setting(
        "Megabytes for the time steps, over all ranks; the rest is recomputed. Default: 25% of the free memory."
    )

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
        """Each sensor's name, its key in `sensors`, and its probe, with lines spelt out."""
        found = []
        for name, sensor in self.sensors.items():
            if isinstance(sensor, SensorLine):
                found += [(f"{name}{k}", name, Probe(at=point)) for k, point in enumerate(sensor.points, 1)]
            else:
                found.append((name, name, sensor if isinstance(sensor, Probe) else Probe(at=sensor)))
        return found

    @property
    def sensor_names(self) -> list[str]:
        return [name for name, _, _ in self.probes]

    @property
    def sensor_points(self) -> list[list[float]]:
        return [probe.at for _, _, probe in self.probes]

    @property
    def is_flux(self) -> Mask:
        return np.array([probe.flux is not None for _, _, probe in self.probes], dtype=bool)

    @property
    def columns(self) -> list[str]:
        """The names of the readings in a file."""
        shots, names = self.shots, self.sensor_names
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
            raise ValueError(f"sensors exceed the limit of {MAX_SENSORS:,}.")
        require_distinct(self.sensor_names, "sensors")
        return self


def require_distinct(names: list[str], key: str) -> None:
    """Names head the columns of a file, in which letter case and spaces do not count."""
    seen = {"time": "the time column", "": "an empty name"}
    for name in names:
        if canonical(name) in seen or re.search(r"[\x00-\x1f]", name):
            raise ValueError(f"{key}: {name!r} cannot be told from {seen.get(canonical(name), 'a broken name')}.")
        seen[canonical(name)] = repr(name)
