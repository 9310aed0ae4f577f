"""The base of every table of a study file, and the kinds of values that they share."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    create_model,
    model_validator,
)

from lgf_fem.core.errors import suggest


class UnknownKey(ValueError):
    def __init__(self, key: str, known: list[str]) -> None:
        super().__init__(f"there is no such key. {suggest(key, known, 'keys here')}")
        self.key = key


class Section(BaseModel):
    """A table of a study file: no unknown key, no NaN, and no text where a number belongs."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False, serialize_by_alias=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key not in cls.study_keys():
                raise UnknownKey(key, cls.study_keys())
        return table

    @classmethod
    def study_keys(cls) -> list[str]:
        """As a study spells them. A key that is a word of Python has another name here."""
        return [field.alias or name for name, field in cls.model_fields.items()]

    def given(self, *keys: str) -> list[str]:
        return [key for key in keys if getattr(self, key) is not None]

    def with_values(self, **values: Any) -> Self:
        """A copy in which the keys that the study left out still count as left out."""
        copy = self.model_copy()
        copy.__dict__.update(values)
        return copy

    def with_defaults(self, **values: Any) -> Self:
        """For defaults that depend on other settings. A resumed run keeps its own in their place."""
        return self.with_values(**{key: value for key, value in values.items() if key not in self.model_fields_set})

    def require_one(self, *keys: str) -> None:
        if len(self.given(*keys)) != 1:
            raise ValueError(f"give exactly one of {', '.join(keys)}.")


def setting(description: str, default: Any = None, **options: Any) -> Any:
    """A key of a table. Its description serves the manual and editors; a default of `...` makes it required."""
    return Field(default, description=description, **options)


def with_keys[Table: Section](table: type[Table], module: str, keys: dict[str, Any]) -> type[Table]:
    """A table with further keys, each as (type, `setting`). Pickling needs it bound in `module` under its name."""
    return create_model(table.__name__, __base__=table, __module__=module, **keys)


class FileName(str):
    """The value of a key that names a file, so that a study's files can be told from its other text."""


def _beside_study(name: str, info: ValidationInfo) -> str:
    folder = (info.context or {}).get("folder", Path.cwd())
    path = folder / os.path.expanduser(name)
    # A study written on Windows separates folders with backslashes.
    return FileName(path if "\\" not in name or path.exists() else folder / name.replace("\\", "/"))


class Shorthand:
    """Annotates a key that takes further forms of its value. `convert` spells them out, and `forms` names them for
    editors, as JSON Schema or by JSON type. If the value is a list, they are forms of an item, which may stand alone.
    """

    def __init__(self, convert: Callable[[Any], Any], *forms: str | dict[str, Any], is_list: bool = False) -> None:
        self.convert, self.is_list = convert, is_list
        self.forms = [{"type": form} if isinstance(form, str) else form for form in forms]

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return BeforeValidator(self.convert).__get_pydantic_core_schema__(source, handler)

    def __get_pydantic_json_schema__(self, core: Any, handler: Any) -> dict[str, Any]:
        spelt_out = handler(core)
        if not self.is_list:
            return {"anyOf": [spelt_out, *self.forms]}
        items = [spelt_out["items"], *self.forms]
        return {"anyOf": [*items, spelt_out | {"items": {"anyOf": items}}]}


def as_list(value: Any) -> Any:
    """One item may stand without its list."""
    return value if isinstance(value, list) else [value]


ONE_OR_MORE = Shorthand(as_list, is_list=True)


def _ordered(pair: list[float]) -> list[float]:
    if pair[0] > pair[1]:
        raise ValueError(f"a range goes from low to high, such as [{pair[1]:g}, {pair[0]:g}].")
    return pair


def _not_tiny(value: float) -> float:
    if 0 < value < 1e-100:
        raise ValueError(f"{value:g} is too small to compute with. Choose other units.")
    return value


Positive = Annotated[float, Field(gt=0, lt=1e100), AfterValidator(_not_tiny)]
NonNegative = Annotated[float, Field(ge=0, lt=1e100), AfterValidator(_not_tiny)]
Number = Annotated[float, Field(gt=-1e100, lt=1e100)]
Count = Annotated[int, Field(ge=1)]
Vector = Annotated[list[Number], Field(min_length=1, max_length=3)]
Range = Annotated[list[Number], Field(min_length=2, max_length=2), AfterValidator(_ordered)]
File = Annotated[str, Field(min_length=1), AfterValidator(_beside_study)]
