"""Joins, searches and groups arrays of node and element numbers."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Indices, Mask


def joined(pieces: Iterable[NDArray[Any]]) -> Indices:
    """All entries in one flat array. There may be no pieces."""
    return np.concatenate([np.zeros(0, dtype=np.int64), *pieces], axis=None)


def union(pieces: Iterable[Indices]) -> Indices:
    """Ascending, and each once. A stable sort is quick on pieces that are sorted already."""
    values = np.sort(joined(pieces), kind="stable")
    return values[np.diff(values, prepend=values[:1] - 1) != 0]


def find(known: Indices, wanted: Indices) -> tuple[Indices, Mask]:
    """Where each of `wanted` stands in the ascending `known`, and whether it is there at all."""
    indices = np.searchsorted(known, wanted).clip(max=len(known) - 1)
    return indices, known[indices] == wanted


def among(known: Indices, wanted: Indices) -> Mask:
    """Which of `wanted` are in the ascending `known`. Unlike `np.isin`, it is quick for few among many."""
    return np.searchsorted(known, wanted, "right") > np.searchsorted(known, wanted)


def find_all(known: NDArray[Any], wanted: NDArray[Any]) -> Indices:
    """Every index at which one of `wanted` stands in the ascending `known`, which may repeat values."""
    starts = np.searchsorted(known, wanted)
    counts = np.searchsorted(known, wanted, "right") - starts
    return np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())


def by_value(labels: NDArray[Any]) -> Iterator[tuple[int, Indices]]:
    """Each whole number among the labels, and the rows that have it."""
    order = np.argsort(labels, kind="stable")
    values, starts = np.unique(labels[order], return_index=True)
    return zip(map(int, values), np.split(order, starts[1:]), strict=False)


def whole(values: NDArray[Any]) -> Indices:
    """Numbers that must be whole, such as those of nodes."""
    converted = values.astype(np.int64)
    if values.dtype.kind == "f" and not np.array_equal(converted, values):
        raise InputError(f"{values[converted != values][0]:g} stands where a whole number belongs. Export it again.")
    return converted
