"""What a `where` selects of the mesh. Each entity belongs to one rank, so no answer depends on the partition."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lgf_fem.core.errors import Doubt
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.engine.selections import Selections
from lgf_fem.fem.part import Part
from lgf_fem.fem.quadrature import corner_count, shape_integrals
from lgf_fem.geometry.grid import Group, fingerprints
from lgf_fem.geometry.naming import named_groups
from lgf_fem.geometry.nearest import Nearest
from lgf_fem.geometry.room.choice import Choice
from lgf_fem.geometry.settings import Place


@dataclass(frozen=True)
class Region:
    """Entities of one dimension."""

    part: Part
    dimension: int
    corners: Indices
    # For facets on the surface, the cell behind each.
    behind: Indices | None = None

    def weights(self) -> Array:
        """The integral of each owned node's shape function over the region."""
        return self.part.add_at_nodes(self.corners, shape_integrals(self.part.points, self.corners, self.dimension))

    def shares(self) -> Array:
        """Weights that sum to one over all ranks."""
        weights = self.weights()
        return weights / self.part.ranks.sum(weights)


class _Selection:
    """One place on this rank. Masks are over its nodes, ghosts too, or over the rows of `corners`."""

    def __init__(self, part: Part, place: Place, groups: list[Group], key: str, shape: Choice | None) -> None:
        self.part, self.groups, self.key, self.shape = part, groups, key, shape
        self.is_body = place.group is None and any(group.dimension == part.dimension for group in groups)
        self.nodes = part.node_sites.inside(place, key)
        if shape is not None:
            self.nodes[self.nodes] = shape.holds(part.points[self.nodes])
        if groups:
            self.named = np.isin(part.node_ids, np.concatenate([group.corners.ravel() for group in groups]))
            self.nodes &= self.named

    def entities(self, corners: Indices, dimension: int) -> Mask:
        return self._members(corners, dimension, self.nodes)

    def in_groups(self, corners: Indices, dimension: int) -> Mask:
        """Whatever the place's coordinates say."""
        return self._members(corners, dimension, self.named)

    def _members(self, corners: Indices, dimension: int, nodes: Mask) -> Mask:
        """A group holds its own entities; a node set, and a group cut by coordinates, whatever their nodes span."""
        spanned = nodes[corners].all(axis=1)
        if not self.groups:
            return spanned
        ids = self.part.node_ids[corners[spanned]]
        held = np.zeros(len(ids), dtype=bool)
        for group in self.groups:
            if group.dimension == dimension:
                held |= np.isin(fingerprints(ids), fingerprints(group.corners))
            elif group.dimension is None or dimension < group.dimension:
                held |= np.isin(ids, group.corners).all(axis=1)
        spanned[spanned] = held
        return spanned

    def loose(self, corners: Indices, dimension: int) -> int:
        """How many of a group's selected nodes lie on none of its entities among these."""
        if not self.groups:
            return 0
        covered = self.part.touched(corners[self.in_groups(corners, dimension)])
        return self.part.count(self.nodes & ~covered)

    def stranded(self, used: Indices) -> int:
        """How many selected nodes have no way, through selected nodes of shared cells, to the entities in use."""
        part, reached = self.part, self.part.touched(used)
        cells = part.cells
        while waiting := part.count(self.nodes & ~reached):
            cells = cells[(self.nodes & ~reached)[cells].any(axis=1)]
            found = part.touched(cells[reached[cells].any(axis=1)]) & self.nodes & ~reached
            if not part.count(found):
                break
            reached |= found
        return waiting


class Regions(Selections):
    part: Part

    def nodes(self, where: list[Place], key: str) -> Mask:
        """Among this rank's nodes, ghosts too."""
        masks = [self._require(one.nodes, one.key, "nodes") for one in self._select(where, key)]
        union = np.any(masks, axis=0)
        self._record(key, "nodes", union[: self.part.owned])
        return union

    def cells(self, where: list[Place], key: str) -> Mask:
        """Coordinates select the cells whose centres they hold."""
        part, masks = self.part, []
        for place, one in zip(where, self._select(where, key, part.dimension), strict=True):
            mask = part.cell_sites.inside(place, one.key)
            if one.shape is not None:
                mask[mask] = one.shape.holds(part.centres[mask])
            if one.groups:
                mask &= one.in_groups(part.cells, part.dimension)
            masks.append(self._require(mask, one.key, "cells"))
            self._warn_of_loose(one, part.cells, part.dimension, "cell")
        union = np.any(masks, axis=0)
        self._record(key, "cells", union)
        return union

    def surface(self, where: list[Place], key: str) -> Region:
        """The facets of the surface that lie wholly in the region."""
        part, masks = self.part, []
        (corners, behind), facet = part.boundary, part.dimension - 1
        for one in self._select(where, key, facet):
            masks.append(self._require(one.entities(corners, facet), one.key, "facets on the surface"))
            # The surface of a group of cells is meant to leave out its inside.
            if any(group.dimension == part.dimension for group in one.groups):
                continue
            if not self._warn_of_loose(one, corners, facet, "facet of the surface"):
                self._warn_of_stranded(one, corners[masks[-1]], "facets on the surface")
        chosen = np.any(masks, axis=0)
        self._record(key, "facets on the surface", chosen)
        return Region(part, facet, corners[chosen], behind[chosen])

    def whole_facets(self, where: list[Place], key: str) -> Region:
        """For what holds nodes or sides, such as a support."""
        return self.surface(where, key)

    def anything(self, where: list[Place], key: str) -> Region:
        """What a total is spread over: entities of one dimension that hold all the nodes, or else the nodes."""
        part = self.part
        carriers = [self._carrier(one) for one in self._select(where, key)]
        nodes = part.touched(np.concatenate([carrier.corners.ravel() for carrier in carriers])[:, None])
        dimension = max(carrier.dimension for carrier in carriers)
        corners = np.concatenate([carrier.corners for carrier in carriers if carrier.dimension == dimension])
        if part.count(nodes & ~part.touched(corners)):
            self._note_equal_shares(key, part.count(nodes))
            dimension, corners = 0, self._as_points(nodes)
        once = np.sort(np.unique(fingerprints(corners), return_index=True)[1])
        self._record(key, self._noun(dimension), len(once))
        return Region(part, dimension, corners[once])

    def _select(self, where: list[Place], key: str, wanted: int | None = None) -> list[_Selection]:
        part, selections = self.part, []
        for place, label in self.labelled(where, key):
            if place.names_faces or (place.group is not None and part.source.names_on_room):
                named = self.choice(
                    place.keeping("face", "face_at", "color", "body", "group", "dimension"), label, wanted
                )
                groups = [self._as_group(named, wanted)]
            else:
                groups, notes = named_groups(place, part.groups, label, dimension=part.dimension, wanted=wanted)
                part.note(*notes)
            shapes = ("axis", "around", "inside")
            shape = (
                self.choice(place.keeping(*shapes, "radius", "depth"), label, wanted) if place.given(*shapes) else None
            )
            selections.append(_Selection(part, place, groups, label, shape))
        return selections

    def _as_group(self, choice: Choice, wanted: int | None) -> Group:
        """The cells of the room's bodies, or the facets on its faces."""
        part, dimension = self.part, self.part.dimension
        if wanted == dimension:
            self.require_volume(choice)
        if choice.named is None:
            rows = part.cells[choice.holds(part.centres)]
        else:
            room, dimension = part.room, dimension - 1
            rows = part.boundary[0] if room.outer.all() else part.entities(dimension)
            centres = part.points[rows[:, : corner_count(dimension, rows.shape[1])]].mean(axis=1)
            to_named, to_any = (Nearest(room.points[some]).distances(centres) for some in (choice.named, room.facets))
            # A warped quadrilateral's centre is off both of its triangles.
            near = to_named <= (to_any if room.outer.all() else 0) + 1e-3 * room.slack
            rows = rows[near]
        return Group(None, None, dimension, np.concatenate(part.ranks.collect(part.node_ids[rows])))

    def _candidates(self) -> Iterator[tuple[Indices, int]]:
        """Owned entities and their dimension, as loads prefer them: the surface, cells, inner facets, edges, points."""
        part = self.part
        yield part.boundary[0], part.dimension - 1
        for dimension in range(part.dimension, -1, -1):
            yield part.entities(dimension), dimension

    def _carrier(self, one: _Selection) -> Region:
        """The first kind of entity that a place holds any of, unless that would leave out nodes of a group."""
        part = self.part
        self._require(one.nodes, one.key, "nodes")
        if one.is_body and part.ranks.any(chosen := one.entities(part.cells, part.dimension)):
            return Region(part, part.dimension, part.cells[chosen])
        for corners, dimension in self._candidates():
            if part.ranks.any(chosen := one.entities(corners, dimension)):
                break
        else:
            raise self._nothing(one.key, "whole point, edge or face")
        if not one.loose(corners, dimension):
            self._warn_of_stranded(one, corners[chosen], self._noun(dimension))
            return Region(part, dimension, corners[chosen])
        own = max(group.dimension or 0 for group in one.groups)
        entities = part.entities(own)
        if own and not one.loose(entities, own) and part.ranks.any(chosen := one.entities(entities, own)):
            part.note(f"{one.key}: the group reaches inside the part, and all of its {self._noun(own)} take a share.")
            return Region(part, own, entities[chosen])
        part.note(
            f"{one.key}: the set is more than whole {self._noun(dimension)}"
            f"{' of the surface' * (corners is part.boundary[0])}, so each of its {part.count(one.nodes):,} nodes "
            "takes an equal share."
        )
        return Region(part, 0, self._as_points(one.nodes))

    def _as_points(self, nodes: Mask) -> Indices:
        return np.flatnonzero(nodes[: self.part.owned])[:, None]

    def _warn_of_loose(self, one: _Selection, corners: Indices, dimension: int, noun: str) -> int:
        if loose := one.loose(corners, dimension):
            self.part.note(
                Doubt(
                    f"{one.key}: {loose:,} of the group's {self.part.count(one.nodes):,} nodes are left out, since "
                    f"the group holds no whole {noun} at them."
                )
            )
        return loose

    def _warn_of_stranded(self, one: _Selection, used: Indices, noun: str) -> None:
        if stranded := one.stranded(used):
            self.part.note(
                Doubt(
                    f"{one.key}: the region's {noun} are used, but not its nodes that lie apart from them "
                    f"({stranded:,}). Narrow the region, or give those nodes a place of their own."
                )
            )
