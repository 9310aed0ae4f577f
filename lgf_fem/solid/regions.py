"""Carries a study's regions from its design space over to a part's new mesh, where they become groups."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, Literal, NamedTuple

import numpy as np

from lgf_fem.backends.assembled.regions import Trimmed
from lgf_fem.backends.extent import bound_of, extent_of, passes_inside, without_coordinates
from lgf_fem.core.errors import InputError
from lgf_fem.core.notes import Note, Notes
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry import clipping, quadratic, simplices
from lgf_fem.geometry.body_fitted.boundary_tags import BoundaryTag
from lgf_fem.geometry.body_fitted.tagged_mesh import TaggedMesh
from lgf_fem.geometry.design_space import DesignSpace
from lgf_fem.geometry.design_space.resolved_region import ResolvedRegion
from lgf_fem.geometry.nearest import Nearest
from lgf_fem.geometry.point_selection import Sites
from lgf_fem.geometry.serial_mesh import Group, fingerprints
from lgf_fem.geometry.settings import Selector
from lgf_fem.geometry.tolerances import Precision, extents
from lgf_fem.io import sources
from lgf_fem.physics.loads import Load
from lgf_fem.physics.loads.base import AppliedLoad, LoadKind
from lgf_fem.responses.settings import Requirements

# What a region is used for: its nodes, a total that is spread over it, its facets on the surface, or its cells.
type Need = Literal["nodes", "total", "surface", "cells"]

# The part fails if its size of a loaded region differs from the design space's by this share. A total then acts
# elsewhere, but in full. Of a load for each area or volume that share is missing, so its bound is tighter.
MAX_COVERAGE_ERROR = 0.1
MAX_COVERAGE_ERROR_PER_SIZE = 0.03
# A total that is spread through a volume acts on what the part has of that. Its centre may move by this share of the
# design space's size.
MAX_CENTRE_SHIFT = 0.01
# The tables of `thermal`.
BOUNDARIES = "thermal.boundaries"
SOURCES = "thermal.sources"


@dataclass(frozen=True)
class RegionUse:
    """One selector of one entry of a list of the study, or of `output`."""

    table: str
    index: int
    selector: Selector
    need: Need
    key: str
    # Of its group.
    name: str
    load: Load | None = None

    @property
    def role(self) -> str:
        """Its table; but the entries of `thermal` act as supports or as loads."""
        return self.table if "." not in self.table else "loads" if self.load else "supports"

    @property
    def is_per_size(self) -> bool:
        """Whether it is a load for each area or volume, of which the part takes only what it covers."""
        return self.load is not None and self.load.kind.region != "total" and not self.acts_on_material

    @property
    def acts_on_material(self) -> bool:
        return self.load is not None and self.load.kind.acts_on_material


def _table(settings: Requirements, name: str) -> list[Any]:
    outer, _, inner = name.partition(".")
    table = getattr(settings, outer)
    return [] if table is None else getattr(table, inner) if inner else table


def _entries(settings: Requirements) -> Iterator[tuple[str, int, Any, Need]]:
    for index, support in enumerate(settings.supports):
        is_on_surface = support.convection or support.kind not in (None, "fixed")
        yield "supports", index, support, "surface" if is_on_surface else "nodes"
    for index, load in enumerate(settings.loads):
        yield "loads", index, load, "surface" if load.bearing else load.kind.region
    for table in ("springs", "masses", "constraints"):
        for index, entry in enumerate(getattr(settings, table)):
            if table != "constraints" or entry.kind.meshes_region:
                yield table, index, entry, "total"
    if settings.output is not None:
        yield "output", 0, settings.output, "total"
    for index, boundary in enumerate(_table(settings, BOUNDARIES)):
        yield BOUNDARIES, index, boundary, "surface" if boundary.temperature is None else "nodes"
    for index, source in enumerate(_table(settings, SOURCES)):
        yield SOURCES, index, source, "cells"


def uses_of(settings: Requirements) -> list[RegionUse]:
    uses = []
    for table, index, entry, need in _entries(settings):
        key = f"problem.{table}" + f"[{index}]" * (table != "output") + ".where"
        load = entry if table == "loads" else entry.load if table in (BOUNDARIES, SOURCES) else None
        for number, selector in enumerate(entry.where or []):
            several = len(entry.where) > 1
            name = f"{table.rpartition('.')[2]}_{index}" + f"_{number}" * several
            uses.append(RegionUse(table, index, selector, need, key + f"[{number}]" * several, name, load))
    return uses


def chooser(design_space: DesignSpace, scale: float | None = None) -> Callable[..., ResolvedRegion]:
    """From a selector, its key and the wanted dimension to its `ResolvedRegion`."""
    other_space = cache(partial(sources.other_space, scale or design_space.scale))
    return lambda selector, key, wanted=None: ResolvedRegion(design_space, selector, key, other_space, wanted)


def _names_something(selector: Selector) -> bool:
    return selector.names_faces or selector.group is not None or any(map(_names_something, selector.around or []))


def with_layers(where: list[Selector], key: str, design_space: DesignSpace, layer: float) -> list[ResolvedRegion]:
    """A face stands for a `layer` behind it."""
    resolve = chooser(design_space)
    regions = [resolve(selector, key) for selector in where]
    return [resolve(Selector(around=[one.selector], depth=layer), key) if one.is_thin else one for one in regions]


def points_in(where: list[Selector], key: str, design_space: DesignSpace, points: Array, layer: float) -> Mask:
    return np.any([one.holds(points) for one in with_layers(where, key, design_space, layer)], axis=0)


def boundary_tags(
    uses: list[RegionUse], design_space: DesignSpace, fineness: float, other: DesignSpace | None = None
) -> list[BoundaryTag]:
    """For each use. On an `other` part, coordinates mean its own surface, and names the design space's faces."""
    on_space, on_other = chooser(design_space), chooser(other or design_space, design_space.scale)
    tags = []
    for use in uses:
        wanted = {"cells": design_space.dimension, "surface": design_space.dimension - 1}.get(use.need)
        region = (on_space if _names_something(use.selector) else on_other)(use.selector, use.key, wanted)
        in_cells = use.need == "cells" or (use.need == "total" and bool(region.hulls) and not region.is_thin)
        tags.append(BoundaryTag(region, fineness, on_surface=not in_cells))
    return tags


def as_groups(
    settings: Requirements, part: TaggedMesh, uses: list[RegionUse], tags: list[BoundaryTag]
) -> tuple[Requirements, list[Group], list[Note]]:
    """The study with groups in place of its regions, these groups, and what the user should know."""
    groups, notes = [], Notes()
    wheres: dict[tuple[str, int], list[Selector]] = {}
    for number, (use, tag) in enumerate(zip(uses, tags, strict=True)):
        group = _group(part, use, tag, part.rows_of(number), notes)
        where = wheres.setdefault((use.table, use.index), [])
        if len(group.corners):
            groups.append(group)
            where.append(Selector(group=use.name))
        elif use.role == "supports":
            notes.info(f"{use.key}: the part does not reach this support, which so does nothing.")
        elif use.need != "cells":
            raise InputError(f"{use.key}: the part has no material here.")
        elif use.role == "loads":
            # A body force is that on the material, so none is missing.
            kind = Note.warning if use.acts_on_material else Note.failure
            notes.add(kind(f"{use.key}: the part has no material here, so this load is left out."))

    held = [where for (table, _), where in wheres.items() if table == "supports"]
    if len(held) == len(settings.supports) > 0 and not any(held) and not settings.springs:
        raise InputError("problem.supports: the part reaches none of them.")

    sinks = [wheres[use.table, use.index] for use in uses if use.table == BOUNDARIES and not use.load]
    if sinks and not any(sinks):
        raise InputError(f"problem.{BOUNDARIES}: the part reaches none that sets its temperature.")

    def regrouped(table: str, index: int, entry: Any) -> Any:
        return entry.model_copy(update={"where": wheres[table, index]}) if (table, index) in wheres else entry

    def entries(table: str) -> list[Any]:
        return [regrouped(table, index, entry) for index, entry in enumerate(_table(settings, table))]

    changes: dict[str, Any] = {"output": settings.output and regrouped("output", 0, settings.output)}
    changes |= {table: entries(table) for table in ("supports", "loads", "springs", "masses", "constraints")}
    if settings.thermal is not None:
        tables = {"boundaries": entries(BOUNDARIES), "sources": entries(SOURCES)}
        changes["thermal"] = settings.thermal.model_copy(update=tables)
    changes["loads"] = [_IdleLoad.model_construct(**dict(one)) if one.where == [] else one for one in changes["loads"]]
    return settings.model_copy(update=changes), groups, notes


class _IdleLoad(Load):
    """One whose region has no material. It stays in the list, so that its case and the keys of the others do too."""

    @property
    def kind(self) -> LoadKind:
        return replace(super().kind, apply=lambda *_: AppliedLoad())


def _group(part: TaggedMesh, use: RegionUse, tag: BoundaryTag, tagged: Indices | None, notes: Notes) -> Group:
    """It is empty if the part has nothing there."""
    region, group = tag.region, partial(Group, use.name, None)
    nothing = group(None, np.zeros((0, 1), dtype=int))
    are_facets = tagged is not None and tagged.shape[1] == part.points.shape[1]
    is_section = region.is_thin and region.named is None and (tag.piece is None or passes_inside(region, tag.piece))
    if use.need == "nodes" and not region.is_thin:
        inside = np.flatnonzero(region.holds(part.points))
        return group(None, (inside if tagged is None else np.union1d(inside, tagged))[:, None])
    if use.need == "total" and is_section and len((cells := _cells(part, use, tag, notes)).corners):
        return cells
    if use.need == "nodes" and is_section and len(nodes := _nearest_nodes(part, tag, on_piece=False)):
        if region.margins(part.points[nodes]).min() < -tag.design_space.slack:
            notes.warn(f"{use.key}: the nearest nodes of the part's mesh stand in for this ({len(nodes):,}).")
        return group(None, nodes[:, None])
    if tagged is not None and (are_facets or (region.is_thin and use.need != "surface")):
        return _on_surface(part, use, tag, tagged, notes)
    if use.need == "surface":
        return nothing
    if not region.is_thin:
        return _cells(part, use, tag, notes)
    if tag.piece is not None and tag.piece.outer:
        return nothing
    if len(nodes := _nearest_nodes(part, tag, on_piece=True)):
        text = f"{use.key}: the part has no material just here, so the nearest nodes stand in ({len(nodes):,})."
        notes.add(Note(text) if len(nodes) == 1 else Note.failure(text) if use.load else Note.warning(text))
    return group(None, nodes[:, None])


def _cells(part: TaggedMesh, use: RegionUse, tag: BoundaryTag, notes: Notes) -> Group:
    """A volume or a section is not imprinted, so the cells are cut along it when the load is integrated."""
    design_space, selector = tag.design_space, use.selector
    held = _clipped(part.points, part.cells, design_space, [selector], use.key)
    if held.size and use.table in ("loads", "masses") and not use.acts_on_material and design_space.cells is not None:
        in_space = _clipped(design_space.points, design_space.cells, design_space, [selector], use.key)
        moved = np.linalg.norm(held.centre - in_space.centre)
        if use.is_per_size:
            notes += _coverage(use, held.size, in_space.size)
        elif in_space.size and moved > MAX_CENTRE_SHIFT * design_space.size:
            text = f"the part fills only {held.size / in_space.size:.0%} of this region, which moves its centre by"
            notes.fail(f"{use.key}: {text} {moved:.2g}. Keep the region with problem.solid.")
    # Only a node set needs the design space's cells, which every rank would get.
    design_space = design_space if selector.group is not None else design_space.without_cells()
    return Trimmed(use.name, None, design_space.dimension, held.rows, design_space=design_space, selector=selector)


def _on_surface(part: TaggedMesh, use: RegionUse, tag: BoundaryTag, tagged: Indices, notes: Notes) -> Group:
    """The rim of a disc is imprinted as a polygon. A load for each area also gets what that leaves out."""
    region, piece, dimension = tag.region, tag.piece, tagged.shape[1] - 1
    assert piece is not None
    group = Group(use.name, None, dimension, tagged)
    size = float(simplices.sizes(part.points[tagged]).sum())
    if use.is_per_size and dimension == 2 and region.named is None and use.selector.radius is not None:
        facets, is_tagged = part.facets.rows, np.isin(fingerprints(part.facets.rows), fingerprints(tagged))
        beside = np.isin(facets, tagged).any(axis=1) & np.isin(part.face_of, part.face_of[is_tagged])
        others = use.selector.model_copy(update={"center": None, "axis": None, "radius": None})
        beside[beside] = chooser(tag.design_space)(others, use.key).holds(part.points[facets[beside]].mean(axis=1))
        selector = use.selector.keeping("center", "axis", "radius")
        rows, size, _ = _clipped(part.points, facets[is_tagged | beside], tag.design_space, [selector], use.key)
        group = Trimmed(
            use.name, None, dimension, rows, design_space=tag.design_space.without_cells(), selector=selector
        )
        piece = region.piece(use.selector.radius / 16) or piece
    if 0 < piece.dimension == dimension:
        notes += _coverage(use, size, float(simplices.sizes(piece.corners).sum()))
    return group


class _Clipped(NamedTuple):
    """The simplices that some selectors reach, and the size and the centre of what these cut out of them."""

    rows: Indices
    size: float
    centre: Array


def _clipped(points: Array, rows: Indices, design_space: DesignSpace, where: list[Selector], key: str) -> _Clipped:
    cell = float(np.median(extents(points, rows).max(axis=1)))
    dimension = rows.shape[1] - 1
    sites = Sites(points, np.full(points.shape, cell), Precision.of(points), design_space.frame)
    regions = []
    for selector in where:
        shape = chooser(design_space)(without_coordinates(selector), key, design_space.dimension)
        bounds = [bound_of(one, points, design_space.slack, design_space.size) for one in shape.conditions]
        regions.append((extent_of(selector, sites, key, bounds), np.ones(len(rows), dtype=bool)))
    whole, rest = clipping.sort_entities(points, rows, regions, section=True)
    cut = clipping.clip(points, rows, quadratic.element(("triangle", "tetrahedron")[dimension - 2], 1), rest, cell)
    reached, of_whole = np.r_[rows[whole], rows[cut.entities]], simplices.sizes(points[rows[whole]]) / rows.shape[1]
    weights = np.r_[np.repeat(of_whole[:, None], rows.shape[1], axis=1), cut.weights]
    size = float(weights.sum())
    return _Clipped(reached, size, np.einsum("ck,cka->a", weights, points[reached]) / (size or 1.0))


def filled_share(where: list[Selector], key: str, design_space: DesignSpace, points: Array, cells: Indices) -> float:
    """The share of a region of the design space that these simplices fill."""
    assert design_space.cells is not None
    if not (whole := _clipped(design_space.points, design_space.cells, design_space, where, key).size):
        raise InputError(f"{key}: the region holds nothing of the design space.")
    # Flat facets across a bore can add a little to the design space.
    return min(_clipped(points, cells, design_space, where, key).size / whole, 1.0)


def _nearest_nodes(part: TaggedMesh, tag: BoundaryTag, *, on_piece: bool) -> Indices:
    """For a region inside the material, or a point or line that the design has moved away from."""
    piece, selector = tag.piece if on_piece else None, tag.region.selector
    distances: Array = np.full(len(part.points), np.inf)
    if piece is not None:
        distances = Nearest(piece.corners).distances(part.points)
    elif tag.region.named is None:
        distances = -tag.region.margins(part.points)
    sizes = np.zeros(len(part.points))
    np.maximum.at(sizes, part.cells, np.ptp(part.points[part.cells], axis=1).mean(axis=1)[:, None])
    single = sum(span is not None and span[0] == span[1] for span in (selector.x, selector.y, selector.z))
    if single >= part.points.shape[1] or (piece is not None and len(piece.corners) == 1 and piece.dimension == 0):
        return np.flatnonzero((distances == distances.min()) & (distances < sizes))[:1]
    return np.flatnonzero(distances < 0.4 * sizes)


def _coverage(use: RegionUse, size: float, in_space: float) -> list[Note]:
    """From the size of the region on the part, and in the design space."""
    if use.role not in ("loads", "masses") or not in_space:
        return []
    if abs(size / in_space - 1) <= (MAX_COVERAGE_ERROR_PER_SIZE if use.is_per_size else MAX_COVERAGE_ERROR):
        return []
    effect = "takes that share of the load" if use.is_per_size else "takes all of the total there"
    text = f"the part covers {size / in_space:.0%} of this region, and {effect}"
    return [Note.failure(f"{use.key}: {text}. Keep the region with problem.solid.")]
