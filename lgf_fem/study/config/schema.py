"""The JSON Schema of a study, by which editors complete and check one.

It knows each key and the forms of its value. What keys need of each other is left to `lgf check`.
"""

import json
from pathlib import Path
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from lgf_fem.problems import KINDS
from lgf_fem.results import targets
from lgf_fem.results.folder import write_text
from lgf_fem.study.config.settings import OPTIMIZERS, Study

# Editors support this draft best.
DRAFT = "http://json-schema.org/draft-07/schema#"
TITLE = "lgf_fem study"


class _ForToml(GenerateJsonSchema):
    def nullable_schema(self, schema: Any) -> dict[str, Any]:
        """TOML has no null: such a key is left out."""
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: Any) -> dict[str, Any]:
        is_simple = isinstance(schema.get("default"), bool | int | float | str)
        return super().default_schema(schema) if is_simple else self.generate_inner(schema["schema"])

    def tagged_union_schema(self, schema: Any) -> dict[str, Any]:
        """Its branches may overlap, which `oneOf` forbids."""
        return {"anyOf": [self.generate_inner(branch) for branch in schema["choices"].values()]}

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def schema() -> dict[str, Any]:
    kinds = {kind: settings for kind, (settings, _) in KINDS.items()}
    models: Any = [(model, "validation") for model in (Study, *kinds.values())]
    links, found = models_json_schema(models, ref_template="#/definitions/{model}", schema_generator=_ForToml)
    tables = found["$defs"]
    for kind, settings in kinds.items():
        tables[settings.__name__]["properties"]["kind"] |= {"const": kind}
    tables["OptimizerSettings"]["properties"]["kind"]["enum"] = list(OPTIMIZERS)
    study = tables.pop("Study")
    # Its kind picks the keys of a problem, so that a mistake is measured against that kind alone.
    tables["ProblemSettings"] = {
        "type": "object",
        "required": ["kind"],
        "properties": {"kind": {"enum": list(kinds)}},
        "allOf": [
            {"if": {"properties": {"kind": {"const": kind}}, "required": ["kind"]}, "then": links[one, "validation"]}
            for kind, one in kinds.items()
        ],
    }
    return {"$schema": DRAFT} | study | {"title": TITLE, "definitions": tables}


def as_text() -> str:
    return json.dumps(schema(), indent=2) + "\n"


def write(path: Path, force: bool) -> None:
    targets.require_replaceable(path, force, "lgf schema")
    write_text(path, as_text())
