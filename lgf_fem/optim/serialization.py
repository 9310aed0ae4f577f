"""A state as plain data: a tree of lists, dictionaries and numbers, and beside it a list of arrays.

The tree holds the names of classes and fields, so renaming one needs a line in `results/migration.py`.
The walks are not closures, since a recursive closure is a reference cycle that would keep the arrays alive.
"""

import base64
import io
from collections.abc import Sequence
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from lgf_fem.core.arrays import is_tensor, namespace

_STORABLE: dict[str, type] = {}
# The metadata of a field whose array every rank has whole. It goes into the tree, as the text of its .npy file.
WHOLE = {"is_whole": True}


def storable[T](kind: type[T]) -> type[T]:
    """Marks a dataclass that a stored state may hold. No other class is ever built from a file."""
    _STORABLE[kind.__name__] = kind
    return kind


def _as_text(array: Any) -> dict[str, str]:
    np.save(file := io.BytesIO(), array, allow_pickle=False)
    return {"whole": base64.b64encode(file.getvalue()).decode()}


def flatten(state: Any) -> tuple[Any, list[Any]]:
    """An array that the state holds several times is listed once."""
    arrays: list[Any] = []
    return _plain(state, arrays, {}), arrays


def _plain(value: Any, arrays: list[Any], indices: dict[int, int]) -> Any:
    if (isinstance(value, np.ndarray) or is_tensor(value)) and value.ndim:
        if id(value) not in indices:
            indices[id(value)] = len(arrays)
            arrays.append(value)
        return {"array": indices[id(value)]}
    if is_dataclass(value):
        name = type(value).__name__
        assert _STORABLE.get(name) is type(value), f"{name} could not be loaded again. Mark it as storable."
        own = ((one.name, getattr(value, one.name), one.metadata.get("is_whole")) for one in fields(value))
        content = {key: _as_text(item) if is_whole else _plain(item, arrays, indices) for key, item, is_whole in own}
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
    if "whole" in node:
        return np.load(io.BytesIO(base64.b64decode(node["whole"])), allow_pickle=False)
    if "rows" in node:
        return namespace(arrays[0]).stack(rebuild(node["rows"], arrays))
    if "items" in node:
        return {key: rebuild(item, arrays) for key, item in node["items"].items()}
    return _STORABLE[node["class"]](**{key: rebuild(item, arrays) for key, item in node["fields"].items()})
