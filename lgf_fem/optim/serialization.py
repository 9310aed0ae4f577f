"""A state as plain data: a tree of lists, dictionaries and numbers, and beside it a list of arrays.

The tree holds the names of classes and fields, so renaming one needs a line in `results/migration.py`.
The walks are not closures, since a recursive closure is a reference cycle that would keep the arrays alive.
"""

from collections.abc import Sequence
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

_STORABLE: dict[str, type] = {}


def storable[T](kind: type[T]) -> type[T]:
    """Marks a dataclass that a stored state may hold. No other class is ever built from a file."""
    _STORABLE[kind.__name__] = kind
    return kind


def flatten(state: Any) -> tuple[Any, list[Any]]:
    """An array that the state holds several times is listed once."""
    arrays: list[Any] = []
    return _plain(state, arrays, {}), arrays


def _plain(value: Any, arrays: list[Any], indices: dict[int, int]) -> Any:
    if isinstance(value, np.ndarray) and value.ndim:
        if id(value) not in indices:
            indices[id(value)] = len(arrays)
            arrays.append(value)
        return {"array": indices[id(value)]}
    if is_dataclass(value):
        name = type(value).__name__
        assert _STORABLE.get(name) is type(value), f"{name} could not be loaded again. Mark it as storable."
        content = {field.name: _plain(getattr(value, field.name), arrays, indices) for field in fields(value)}
        return {"class": name, "fields": content}
    if isinstance(value, dict):
        return {"items": {key: _plain(item, arrays, indices) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return [_plain(item, arrays, indices) for item in value]
    return value.item() if isinstance(value, np.generic | np.ndarray) else value


def rebuild(node: Any, arrays: Sequence[Any] = ()) -> Any:
    """Tuples come back as lists."""
    if isinstance(node, list):
        return [rebuild(item, arrays) for item in node]
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]]
    if "items" in node:
        return {key: rebuild(item, arrays) for key, item in node["items"].items()}
    return _STORABLE[node["class"]](**{key: rebuild(item, arrays) for key, item in node["fields"].items()})
