"""Carries a study's regions from its room over to a part's new mesh, where they become groups."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Literal

import numpy as np

from lgf_fem.core.errors import Doubt, InputError
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry import simplices, sources
from lgf_fem.geometry.carving.carve import Mark
from lgf_fem.geometry.carving.labelled import Labelled
from lgf_fem.geometry.grid import Group
from lgf_fem.geometry.nearest import Nearest
from lgf_fem.geometry.room import Room
from lgf_fem.geometry.room.choice import Choice
from lgf_fem.geometry.settings import Place
from lgf_fem.problems.topology.settings import Load, Topology

# What a region is used for: its nodes, a total that is spread over it, its facets on the surface, or its cells.
type Need = Literal["nodes", "total", "surface", "cells"]

# The part may cover this share less of a loaded face than the room does, or more, before that is warned of.
UNCOVERED = 0.1
# Cells may move the centre of a loaded volume by this share of the part's size.
MOVED = 0.005


@dataclass(frozen=True)
class Use:
    """One place of one entry of a list of the study, or of `output`."""

    table: str
    index: int
    place: Place
    need: Need
    key: str
    # Of its group.
    name: str


def _entries(settings: Topology) -> Iterator[tuple[str, int, Any, Need]]:
    for index, support in enumerate(settings.supports):
        yield "supports", index, support, "nodes" if support.kind in (None, "fixed") else "surface"
    for index, load in enumerate(settings.loads):
        on_surface = load.bearing or load.kind in ("traction", "pressure", "flux")
        yield (
            "loads",
            index,
            load,
            "cells" if load.kind in ("body_force", "source") else "surface" if on_surface else "total",
        )
    for table in ("springs", "masses", "constraints"):
        for index, entry in enumerate(getattr(settings, table)):
            # The region of a stress limit only picks nodes, and needs no group.
            if not getattr(entry, "max_stress", None):
                yield table, index, entry, "cells" if getattr(entry, "max_volume_fraction", None) else "total"
    if settings.output is not None:
        yield "output", 0, settings.output, "total"


def uses_of(settings: Topology) -> list[Use]:
    uses = []
    for table, index, entry, need in _entries(settings):
        key = f"problem.{table}" + f"[{index}]" * (table != "output") + ".where"
        for number, place in enumerate(entry.where or []):
            several = len(entry.where) > 1
            name = f"{table}_{index}" + f"_{number}" * several
            uses.append(Use(table, index, place, need, key + f"[{number}]" * several, name))
    return uses


def chooser(room: Room, scale: float | None = None) -> Callable[..., Choice]:
    """From a place, its key and the wanted dimension to its `Choice`."""
    other_room = cache(partial(sources.other_room, scale or room.scale))
    return lambda place, key, wanted=None: Choice(room, place, key, other_room, wanted)


def _names_something(place: Place) -> bool:
    return place.names_faces or place.group is not None or any(map(_names_something, place.around or []))


def limited_points(settings: Topology, room: Room, points: Array, layer: float) -> dict[int, Mask]:
    """For each limit on stress, by its index: which points it holds for. A face stands for a `layer` behind it."""
    choose, found = chooser(room), {}

    def held(where: list[Place], key: str) -> Mask:
        choices = [choose(place, key) for place in where]
        layers = [choose(Place(around=[one.place], depth=layer), key) if one.is_thin else one for one in choices]
        return np.any([one.holds(points) for one in layers], axis=0)

    for index, constraint in enumerate(settings.constraints):
        if constraint.max_stress is not None:
            key = f"problem.constraints[{index}]"
            found[index] = held(constraint.where, f"{key}.where") if constraint.where else np.ones(len(points), bool)
            if constraint.excepted:
                found[index] &= ~held(constraint.excepted, f"{key}.except")
    return found


def marks_of(uses: list[Use], room: Room, fineness: float, other: Room | None = None) -> list[Mark]:
    """On an `other` part than the study's room, coordinates mean its own surface, and names the room's faces."""
    on_room, on_other, marks = chooser(room), chooser(other or room, room.scale), []
    for use in uses:
        wanted = {"cells": room.dimension, "surface": room.dimension - 1}.get(use.need)
        choice = (on_room if _names_something(use.place) else on_other)(use.place, use.key, wanted)
        in_cells = use.need == "cells" or (use.need == "total" and bool(choice.hulls) and not choice.is_thin)
        marks.append(Mark(choice, fineness, on_surface=not in_cells))
    return marks


def as_groups(
    settings: Topology, part: Labelled, uses: list[Use], marks: list[Mark]
) -> tuple[Topology, list[Group], list[str]]:
    """The study with groups in place of its regions, these groups, and what the user should know."""
    groups, notes, wheres = [], list[str](), dict[tuple[str, int], list[Place]]()
    for number, (use, mark) in enumerate(zip(uses, marks, strict=True)):
        dimension, rows = _entities(part, use, mark, part.marked(number), notes)
        where = wheres.setdefault((use.table, use.index), [])
        if len(rows):
            groups.append(Group(use.name, None, dimension, rows))
            where.append(Place(group=use.name))
            notes += (_misplacement if dimension == part.points.shape[1] else _coverage)(part, use, mark, rows)
        elif use.table == "supports":
            notes.append(f"{use.key}: the part does not reach this support, which so holds nothing.")
        elif use.need != "cells":
            raise InputError(f"{use.key}: the part has no material here.")
        elif use.table == "loads":
            notes.append(Doubt(f"{use.key}: the part has no material here, so this load is left out."))

    held = [where for (table, _), where in wheres.items() if table == "supports"]
    if len(held) == len(settings.supports) > 0 and not any(held) and not settings.springs:
        raise InputError("problem.supports: the part reaches none of them.")

    def regrouped(table: str, index: int, entry: Any) -> Any:
        return entry.model_copy(update={"where": wheres[table, index]}) if (table, index) in wheres else entry

    changes: dict[str, Any] = {"output": settings.output and regrouped("output", 0, settings.output)}
    for table in ("supports", "loads", "springs", "masses", "constraints"):
        changes[table] = [regrouped(table, index, entry) for index, entry in enumerate(getattr(settings, table))]
    changes["loads"] = [_idle(load) if load.where == [] else load for load in changes["loads"]]
    return settings.model_copy(update=changes), groups, notes


def _idle(load: Load) -> Load:
    """It keeps its place in the list, and so its case, and the others their keys."""
    return load.model_copy(update={"where": None, load.kind: 0.0 if load.kind == "source" else [0.0] * 3})


def _entities(
    part: Labelled, use: Use, mark: Mark, marked: Indices | None, notes: list[str]
) -> tuple[int | None, Indices]:
    """Their dimension, which is None for a set of nodes, and their rows."""
    choice, dimension, nothing = mark.choice, part.points.shape[1], np.zeros((0, 1), dtype=int)
    are_facets = marked is not None and marked.shape[1] == dimension
    if use.need == "nodes" and not choice.is_thin:
        inside = np.flatnonzero(choice.holds(part.points))
        return None, (inside if marked is None else np.union1d(inside, marked))[:, None]
    if marked is not None and (are_facets or (choice.is_thin and use.need != "surface")):
        return marked.shape[1] - 1, marked
    if use.need == "surface":
        return None, nothing
    if not choice.is_thin:
        return dimension, part.cells[choice.holds(part.points[part.cells].mean(axis=1))]
    if mark.piece is not None and mark.piece.outer:
        return None, nothing
    nodes = _nearest_nodes(part, mark)
    if len(nodes):
        text = f"{use.key}: the part's mesh has no nodes just here, so the nearest stand in ({len(nodes):,})."
        notes.append(Doubt(text) if len(nodes) > 1 else text)
    return None, nodes[:, None]


def _nearest_nodes(part: Labelled, mark: Mark) -> Indices:
    """For a region inside the material, or a point or line that the design has moved away from."""
    piece, place = mark.piece, mark.choice.place
    if piece is not None:
        distances = Nearest(piece.corners).distances(part.points)
    else:
        distances = (
            -mark.choice.margins(part.points) if mark.choice.named is None else np.full(len(part.points), np.inf)
        )
    sizes = np.zeros(len(part.points))
    np.maximum.at(sizes, part.cells, np.ptp(part.points[part.cells], axis=1).mean(axis=1)[:, None])
    single = sum(span is not None and span[0] == span[1] for span in (place.x, place.y, place.z))
    if single >= part.points.shape[1] or (piece is not None and len(piece.corners) == 1 and piece.dimension == 0):
        return np.flatnonzero((distances == distances.min()) & (distances < sizes))[:1]
    return np.flatnonzero(distances < 0.4 * sizes)


def _coverage(part: Labelled, use: Use, mark: Mark, rows: Indices) -> list[str]:
    piece = mark.piece
    if use.table != "loads" or piece is None or not 0 < piece.dimension == rows.shape[1] - 1:
        return []
    share = simplices.sizes(part.points[rows]).sum() / simplices.sizes(piece.corners).sum()
    if abs(share - 1) <= UNCOVERED:
        return []
    return [
        Doubt(
            f"{use.key}: the part covers {share:.0%} of this region. A total acts on that alone, and a pressure or "
            "traction adds up to that share. Keep the region with problem.solid."
        )
    ]


def _misplacement(part: Labelled, use: Use, mark: Mark, rows: Indices) -> list[str]:
    """A volume is not imprinted, so whole cells stand for it."""
    if use.table not in ("loads", "masses"):
        return []
    points = simplices.spread_over(part.points[part.cells], 100_000)[1]
    inside, corners = mark.choice.holds(points), part.points[rows]
    if not inside.any():
        return []
    volumes = simplices.volumes(corners)
    moved = np.linalg.norm(volumes @ corners.mean(axis=1) / volumes.sum() - points[inside].mean(axis=0))
    share = volumes.sum() / part.volume / inside.mean()
    if moved <= MOVED * mark.room.size and (use.need == "total" or abs(share - 1) <= UNCOVERED / 2):
        return []
    text = f"the cells that stand for this region have {share:.0%} of its volume, and their centre is {moved:.2g} off."
    return [Doubt(f"{use.key}: {text} Give a smaller --cell-size.")]
