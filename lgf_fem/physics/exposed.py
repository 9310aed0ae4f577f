"""The true surface within a region. The faces on a plane of symmetry lie inside the whole part."""

from contextlib import suppress

import numpy as np

from lgf_fem.backends import Engine
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array
from lgf_fem.geometry.settings import Plane, Selector


def exposed_areas(
    engine: Engine, where: list[Selector], key: str, symmetry: list[Plane], *, is_film: bool = False
) -> Array:
    """At each owned node, and lumped for a film. A load may mean the plane, and stays if it is put on that alone."""
    areas = engine.areas(where, key, lumped=is_film)
    exposed = areas.copy()
    for plane in symmetry:
        wider = [one for one in where if is_film or getattr(one, plane.letter) != [plane.position] * 2]
        if on_plane := [one for selector in wider if (one := _on_plane(engine, selector, key, plane))]:
            exposed -= engine.areas(on_plane, key, lumped=is_film)
    exposed[np.abs(exposed) < 1e-9 * engine.mesh.ranks.max(np.abs(areas))] = 0
    is_empty = not engine.mesh.ranks.any(exposed)
    if is_empty and is_film:
        raise InputError(f"{key}: this selects only faces on a plane of symmetry, which lie inside the part.")
    return areas if is_empty else exposed


def _on_plane(engine: Engine, selector: Selector, key: str, plane: Plane) -> Selector | None:
    """What it selects of the faces on the plane, if any."""
    spans = {letter: getattr(selector, letter) or (-np.inf, np.inf) for letter in "xyz"}
    low, high = spans.pop(plane.letter)
    if low <= plane.position <= high and all(first < last for first, last in spans.values()):
        narrowed = selector.model_copy(update={plane.letter: [plane.position] * 2})
        with suppress(InputError):
            engine.areas([narrowed], key)
            return narrowed
    return None
