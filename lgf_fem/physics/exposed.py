"""The true surface within a region. The faces on a plane of symmetry lie inside the whole part."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from lgf_fem.backends import Engine
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array
from lgf_fem.geometry.settings import Plane, Selector

type Measure = Callable[[list[Selector], str], Array]

# A face lies on a plane if it is within this share of a cell of it.
ON_PLANE = 1e-3


def exposed(
    engine: Engine, measure: Measure, where: list[Selector], key: str, symmetry: list[Plane], *, is_film: bool = False
) -> Array:
    """The measure of a surface at each owned node. A load that names a plane, or lies on that alone, stays on it."""
    whole = measure(where, key)
    left = whole.copy()
    for plane in symmetry:
        if is_film or all(getattr(one, plane.letter) != [plane.position] * 2 for one in where):
            on_plane = [one for selector in where if (one := _on_plane(engine, selector, key, plane))]
            left -= measure(on_plane, key) if on_plane else 0.0
    left[np.abs(left) < 1e-9 * engine.mesh.ranks.max(np.abs(whole))] = 0
    is_empty = not engine.mesh.ranks.any(left)
    if is_empty and is_film:
        raise InputError(f"{key}: this selects only faces on a plane of symmetry, which lie inside the part.")
    return whole if is_empty else left


def _on_plane(engine: Engine, selector: Selector, key: str, plane: Plane) -> Selector | None:
    """What it selects of the faces on the plane, if any."""
    spans = {letter: getattr(selector, letter) or (-np.inf, np.inf) for letter in "xyz"}
    low, high = spans.pop(plane.letter)
    slack = ON_PLANE * engine.mesh.cell_size
    if low - slack <= plane.position <= high + slack and all(first < last for first, last in spans.values()):
        narrowed = selector.model_copy(update={plane.letter: [plane.position] * 2})
        with suppress(InputError):
            engine.areas([narrowed], key)
            return narrowed
    return None
