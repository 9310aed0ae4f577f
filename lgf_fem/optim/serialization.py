"""A state as plain data: a tree of lists, dictionaries and numbers, and beside it a list of arrays.

The walks are no closures: one that calls itself is a cycle, and would keep the arrays until garbage is collected.
"""

from collections.abc import Sequence
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

# A stored state holds the names of its classes and fields. So each that has been renamed since a release is listed
# here: a class by its old name, and a field by today's class and its old name. None marks a field that is gone.
OLD_CLASSES: dict[str, str] = {}
OLD_FIELDS: dict[tuple[str, str], str | None] = {
    ("Progress", "identity"): "settings",
    ("Provenance", "derived_lr"): None,
}


def flatten(state: Any) -> tuple[Any, list[Any]]:
    """An array that the state holds several times is listed once."""
    arrays: list[Any] = []
    return _plain(state, arrays, {}), arrays


def _plain(value: Any, arrays: list[Any], places: dict[int, int]) -> Any:
    if isinstance(value, np.ndarray) and value.ndim:
        if id(value) not in places:
            places[id(value)] = len(arrays)
            arrays.append(value)
        return {"array": places[id(value)]}
    if is_dataclass(value):
        content = {field.name: _plain(getattr(value, field.name), arrays, places) for field in fields(value)}
        return {"class": type(value).__name__, "fields": content}
    if isinstance(value, dict):
        return {"items": {key: _plain(item, arrays, places) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return [_plain(item, arrays, places) for item in value]
    return value.item() if isinstance(value, np.generic | np.ndarray) else value


def renamed(node: Any) -> Any:
    """A stored tree with today's names."""
    if isinstance(node, list):
        return [renamed(item) for item in node]
    if not isinstance(node, dict) or "array" in node:
        return node
    if "items" in node:
        return {"items": {key: renamed(item) for key, item in node["items"].items()}}
    kind = OLD_CLASSES.get(node["class"]) or str(node["class"])
    names = {old: OLD_FIELDS.get((kind, old), old) for old in node["fields"]}
    return {"class": kind, "fields": {new: renamed(node["fields"][old]) for old, new in names.items() if new}}


def rebuild(tree: Any, arrays: Sequence[Any], classes: Sequence[type]) -> Any:
    """Only the given dataclasses are made. Tuples come back as lists."""
    return _built(renamed(tree), arrays, {kind.__name__: kind for kind in classes})


def _built(node: Any, arrays: Sequence[Any], known: dict[str, type]) -> Any:
    if isinstance(node, list):
        return [_built(item, arrays, known) for item in node]
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]]
    if "items" in node:
        return {key: _built(item, arrays, known) for key, item in node["items"].items()}
    return known[node["class"]](**{key: _built(item, arrays, known) for key, item in node["fields"].items()})
