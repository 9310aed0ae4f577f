"""Writes the manual's tables of keys from the descriptions in the settings: python scripts/keys.py"""

import inspect
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, TypeAliasType, get_args, get_origin

from pydantic.fields import FieldInfo

from lgf_fem.core.settings import Section
from lgf_fem.geometry.settings import Plane, Selector
from lgf_fem.io.measurements.settings import Column
from lgf_fem.problems import KINDS
from lgf_fem.problems.base import ProblemSettings
from lgf_fem.problems.heat.settings import ByTemperature, HeatSource
from lgf_fem.problems.inverse.settings import MaterialPatch, Probe, SensorLine, Unknown, UnknownSignal
from lgf_fem.problems.wave.settings import WaveSource
from lgf_fem.study.config.settings import Study

PAGE = Path(__file__).resolve().parents[1] / "docs" / "reference" / "keys.md"
INTRODUCTION = """\
# The keys of a study

<!-- Written by scripts/keys.py. Change the descriptions in the settings, and run that again. -->

Any key that is not required may be left out. Other pages have the details of [regions and defaults](study.md),
[topology](topology.md), [inversions](inversions.md) and [measurements](measurements.md).
"""
# A longer list of values has a page of its own.
MAX_CHOICES = 10
# A table is named after its key, but for these, which serve several keys or share one with another table.
TITLES: dict[type[Section], str] = {
    Study: "The file",
    Selector: "A selector",
    Plane: "A plane",
    SensorLine: "A line of sensors",
    Probe: "A sensor",
    MaterialPatch: "A patch of material",
    Unknown: "An unknown field",
    ByTemperature: "Conductivity by temperature",
    Column: "A logged signal",
    UnknownSignal: "An unknown signal",
    HeatSource: "A heat source",
    WaveSource: "A wave source",
} | {table: f"A {kind} problem" for kind, (table, _) in KINDS.items()}


def types_in(annotation: Any) -> Iterator[Any]:
    """A type, and all that are nested in its lists and unions."""
    yield annotation
    arguments = [annotation.__value__] if isinstance(annotation, TypeAliasType) else get_args(annotation)
    for argument in arguments:
        yield from types_in(argument)


def tables() -> dict[type[Section], str]:
    """Every table that a study can hold, with its title."""
    found: dict[type[Section], str] = {}

    def visit(table: type[Section], path: tuple[str, ...]) -> None:
        found[table] = TITLES.get(table, f"`{'.'.join(path)}`")
        for key, field in zip(table.study_keys(), table.model_fields.values(), strict=True):
            for inner in types_in(field.annotation):
                is_table = isinstance(inner, type) and issubclass(inner, Section)
                if is_table and inner is not ProblemSettings and inner not in found:
                    visit(inner, (*path, key))

    visit(Study, ())
    for table, _ in KINDS.values():
        visit(table, ("problem",))
    return found


def default_of(field: FieldInfo, description: str) -> str:
    if field.is_required():
        return "required"
    # A description states the default where that depends on other keys, and the literal one would mislead.
    if isinstance(field.default, bool | int | float | str) and "default" not in description.lower():
        return f"`{json.dumps(field.default)}`"
    return ""


def row_of(key: str, field: FieldInfo) -> str:
    description = field.description
    if not description:
        raise ValueError(f"The key {key} has no description. Declare it with `setting`.")
    literals = [one for one in types_in(field.annotation) if get_origin(one) is Literal]
    choices = [f"`{value}`" for one in literals for value in get_args(one) if isinstance(value, str)]
    default = default_of(field, description)
    is_told = all(choice in description + default.replace('"', "") for choice in choices)
    if not is_told and len(choices) <= MAX_CHOICES:
        description += f" Values: {', '.join(dict.fromkeys(choices))}."
    return f"| `{key}` | {default} | {description} |"


def page() -> str:
    """Keys that several tables inherit are described in the first of them, and only named in the others."""
    kinds = {table: kind for kind, (table, _) in KINDS.items()}
    parts = [INTRODUCTION]
    first_seen: dict[str, str] = {}
    for table, title in tables().items():
        rows = ["| Key | Default | Meaning |", "| --- | --- | --- |"]
        inherited: dict[str, list[str]] = {}
        for key, (name, field) in zip(table.study_keys(), table.model_fields.items(), strict=True):
            is_kind = key == "kind" and table in kinds
            row = f'| `kind` | required | `"{kinds[table]}"` |' if is_kind else row_of(key, field)
            home = first_seen.setdefault(row, title)
            if home == title or name in inspect.get_annotations(table):
                rows.append(row)
            else:
                inherited.setdefault(home[0].lower() + home[1:], []).append(f"`{key}`")
        parts += [f"## {title}\n", "\n".join(rows) + "\n"]
        parts += [f"These are as in {home}: {', '.join(keys)}.\n" for home, keys in inherited.items()]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
