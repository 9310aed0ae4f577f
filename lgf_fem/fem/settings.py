"""The parts of a study file that all finite element problems share. Nothing here needs DOLFINx."""

import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from lgf_fem.errors import suggest


class UnknownKey(ValueError):
    def __init__(self, key: str, known: list[str]) -> None:
        super().__init__(f"there is no such key. {suggest(key, known, 'keys here')}")
        self.key = key


class Section(BaseModel):
    """A table of a study file: no unknown key, no NaN, and no text where a number belongs."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key not in cls.model_fields:
                raise UnknownKey(key, list(cls.model_fields))
        return table

    def given(self, *keys: str) -> list[str]:
        return [key for key in keys if getattr(self, key) is not None]

    def require_one(self, *keys: str) -> None:
        if len(self.given(*keys)) != 1:
            raise ValueError(f"give exactly one of {', '.join(keys)}.")


def _beside_study(name: str, info: ValidationInfo) -> str:
    folder = (info.context or {}).get("folder", Path.cwd())
    path = folder / os.path.expanduser(name)
    # A study written on Windows separates folders with backslashes.
    return str(path if "\\" not in name or path.exists() else folder / name.replace("\\", "/"))


def _ordered(pair: list[float]) -> list[float]:
    if pair[0] > pair[1]:
        raise ValueError(f"a range goes from low to high, such as [{pair[1]:g}, {pair[0]:g}].")
    return pair


def _as_range(value: Any) -> Any:
    return value if isinstance(value, list) else [value, value]


def _as_places(value: Any) -> Any:
    places = value if isinstance(value, list) else [value]
    return [{"group": place} if isinstance(place, str | int) else place for place in places]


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


class Place(Section):
    """What meets all of its conditions."""

    x: Annotated[Range, BeforeValidator(_as_range)] | None = None
    y: Annotated[Range, BeforeValidator(_as_range)] | None = None
    z: Annotated[Range, BeforeValidator(_as_range)] | None = None
    center: Vector | None = None
    radius: Positive | None = None
    group: str | int | None = None
    dimension: Annotated[int, Field(ge=0, le=3)] | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.given("x", "y", "z", "center", "group"):
            raise ValueError("give coordinates, such as { x = 0.0 }, or the name or number of a group.")
        if len(self.given("center", "radius")) == 1:
            raise ValueError("center and radius go together.")
        if self.dimension is not None and self.group is None:
            raise ValueError("dimension picks between groups; give a group too.")
        return self


# One place, or a list of them: their union.
Where = Annotated[list[Place], Field(min_length=1), BeforeValidator(_as_places)]


class MeshSettings(Section):
    file: File | None = None
    box: Annotated[list[Positive], Field(min_length=1, max_length=3)] | None = None
    cells: list[Count] | None = None
    simplices: bool = False

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.require_one("box", "file")
        if self.box is None and (self.cells is not None or self.simplices):
            raise ValueError("cells and simplices belong to a box, not to a file.")
        if self.box is not None and len(self.cells or []) != len(self.box):
            raise ValueError(f"a box with {len(self.box)} lengths needs cells with {len(self.box)} counts.")
        return self


class SolverSettings(Section):
    method: Literal["auto", "multigrid", "gamg", "direct"] = "auto"
    tolerance: Annotated[float, Field(ge=1e-14, le=0.1)] | None = None
    petsc: dict[str, str | bool | int | float] = Field(default_factory=dict)

    @field_validator("petsc")
    @classmethod
    def _only_data(cls, options: dict[str, Any]) -> dict[str, Any]:
        """PETSc options can also load Python code, and read or write files and sockets."""
        for key, value in options.items():
            plain = re.fullmatch(r"-?[a-z]\w*", key) and re.fullmatch(r"[\w.,+-]*", str(value))
            viewer = re.search("view|monitor|reason|rate", key) and value not in (True, False, "")
            if not plain or viewer or re.search("python|file|load|ooc|save", f"{key} {value}".lower()):
                raise ValueError(f"{key} = {value!r} is refused: options may not name code, files or viewers.")
        return {key.lstrip("-"): value for key, value in options.items()}
