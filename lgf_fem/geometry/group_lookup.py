"""Which of a mesh's groups a selector names."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np

from lgf_fem.core.errors import InputError, suggest
from lgf_fem.core.notes import Note, Notes
from lgf_fem.geometry.serial_mesh import Group
from lgf_fem.geometry.settings import Selector

_UNATTACHED = (
    "Such a node is usually the reference node of a rigid body or coupling, a point that is not embedded in the "
    "mesh, or a node of elements that were left out."
)


def named_groups(
    selector: Selector, known: list[Group], key: str, *, dimension: int, wanted: int | None
) -> tuple[list[Group], list[Note]]:
    """The groups, and what the user should know of them.

    `dimension` is the mesh's. `wanted` is that of the entities that the study needs here, if it needs any one.
    """
    if selector.group is None:
        return [], []
    found = _matches(selector, known, key)
    # A deck gives one name to a set of nodes and to the cells at them, and often to a surface too.
    found = [group for group in found if (group.dimension == dimension) == (wanted == dimension)] or found
    if wanted is not None and all(group.tag is None for group in found):
        found = [group for group in found if group.dimension == wanted] or found
    notes = Notes(_compare_namesakes(selector.group, found, key))
    if not any(len(group.corners) for group in found):
        raise InputError(
            f"{key}: the group {selector.group!r} is empty, or its nodes belong to no cell as corners. {_UNATTACHED} "
            "Name the faces or nodes of the part itself."
        )
    if strays := max(group.strays for group in found):
        notes.warn(
            f"{key}: the group {selector.group!r} has nodes that belong to no cell ({strays:,}), and they are "
            f"left out. {_UNATTACHED}"
        )
    return found, notes


def _matches(selector: Selector, known: list[Group], key: str) -> list[Group]:
    name = selector.group
    found = (
        [group for group in known if name in (group.name, group.tag)]
        or [group for group in known if (group.name or "").casefold() == str(name).strip().casefold()]
        or [group for group in known if str(group.tag) == name]
    )
    if found and selector.dimension is not None:
        namesakes = ", ".join(dict.fromkeys(map(str, found)))
        node_sets = [group for group in found if group.dimension is None and selector.dimension == 0]
        found = [group for group in found if group.dimension == selector.dimension] or node_sets
        if not found:
            raise InputError(
                f"{key}: the mesh has no group {name!r} of dimension {selector.dimension}, only {namesakes}. "
                "Change the dimension, or leave it out."
            )
    if found:
        return found
    ending = f".{name}".casefold()
    full_names = list(dict.fromkeys(group.name for group in known if str(group.name).casefold().endswith(ending)))
    if isinstance(name, str) and len(full_names) > 1:
        listed = ", ".join(map(repr, full_names[:6])) + (", ..." if len(full_names) > 6 else "")
        raise InputError(f"{key}: {name!r} is ambiguous: several instances have it. Name one of {listed}.")
    listed = ", ".join(dict.fromkeys(map(str, known[:60]))) + (", ..." if len(known) > 60 else "")
    near = suggest(str(name), [group.name for group in known if group.name])
    raise InputError(
        f"{key}: the mesh has no group {name!r}"
        + (f". Its groups are {listed}." if known else ". It has no groups; select by coordinates.")
        + (" Tags in a file of their own go in mesh.tags." if isinstance(name, int) else "")
        + (f" {near}" if near.startswith("Did") else "")
    )


def _reassembled(pieces: list[Group]) -> list[list[Group]]:
    """A group of triangles and quadrilaterals comes as one piece for each shape. Put such pieces together."""
    wholes: dict[tuple[Any, ...], list[Group]] = defaultdict(list)
    seen: Counter[tuple[str, int]] = Counter()
    for piece in pieces:
        shape = (str(piece), piece.corners.shape[1])
        wholes[str(piece), seen[shape]].append(piece)
        seen[shape] += 1
    return list(wholes.values())


def _compare_namesakes(name: str | int, found: list[Group], key: str) -> list[Note]:
    """Numbered groups may have been given one name on purpose. A deck's sets and surfaces are always apart."""
    wholes = _reassembled(found)
    if len(wholes) == 1:
        return []
    labels = ", ".join(str(pieces[0]) for pieces in wholes)
    pick = f"{{ group = {name!r}, dimension = {found[-1].dimension or 0} }}"
    if all(str(group.tag) == str(name) != group.name for group in found):
        raise InputError(
            f"{key}: {name} is the number of several groups: {labels}. Use a name, or add the dimension: {pick}."
        )
    first, *others = (np.unique(np.concatenate([piece.corners.ravel() for piece in pieces])) for pieces in wholes)
    if all(np.array_equal(first, nodes) for nodes in others):
        return []
    if all(group.tag is not None for group in found):
        return [Note.warning(f"{key}: {name!r} names several groups, and all are used: {labels}. A number picks one.")]
    by_dimension = len({pieces[0].dimension or 0 for pieces in wholes}) == len(wholes)
    advice = f"Add the dimension, which is 0 for nodes: {pick}." if by_dimension else "Use a full name, or rename one."
    raise InputError(f"{key}: {name!r} names several groups with different nodes: {labels}. {advice}")
