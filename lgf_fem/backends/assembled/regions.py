"""What a `where` selects of the mesh. Each entity belongs to one rank, so no answer depends on the partition."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.assembled.patch import Patch
from lgf_fem.backends.assembled.quadrature import corner_count
from lgf_fem.backends.extent import bound_of, extent_of, single_coordinates, without_coordinates
from lgf_fem.backends.spreading import Carrier, Kind, Spread, Spreading
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Indices, Mask
from lgf_fem.geometry.clipping import Extent
from lgf_fem.geometry.design_space import DesignSpace
from lgf_fem.geometry.design_space.resolved_region import ResolvedRegion
from lgf_fem.geometry.naming import named_groups
from lgf_fem.geometry.nearest import Nearest
from lgf_fem.geometry.serial_mesh import Group, fingerprints
from lgf_fem.geometry.settings import Selector

# A facet with its corners on a curved boundary follows that, if its centre is within this share of the radius of it.
FOLLOWS = 0.15


@dataclass(frozen=True)
class Facets:
    """Whole facets of the surface, and the cell behind each."""

    corners: Indices
    behind: Indices


@dataclass(frozen=True)
class Trimmed(Group):
    """Entities that count only as far as they lie in a place of a design space. Cells take a total in their volume."""

    design_space: DesignSpace = field(kw_only=True)
    place: Selector = field(kw_only=True)


class _Selection:
    """One place on this rank. Masks are over its nodes, ghosts too, or over the rows of `corners`."""

    def __init__(
        self,
        mesh: DistributedMesh,
        place: Selector,
        groups: list[Group],
        key: str,
        shape: ResolvedRegion | None,
        lumped: bool,
    ) -> None:
        # As in `Patch.weights`.
        self.lumped = lumped
        self.mesh, self.place, self.groups, self.key, self.shape = mesh, place, groups, key, shape
        is_solid = place.group is None or any(isinstance(group, Trimmed) for group in groups)
        self.is_body = is_solid and any(group.dimension == mesh.dimension for group in groups)
        self.nodes = mesh.node_sites.inside(place, key)
        if shape is not None:
            self.nodes[self.nodes] = shape.holds(mesh.points[self.nodes])
        self.named = np.ones(len(mesh.points), dtype=bool)
        if groups:
            self.named = np.isin(mesh.node_ids, np.concatenate([group.corners.ravel() for group in groups]))
            self.nodes &= self.named

    @cached_property
    def extent(self) -> Extent:
        mesh, further = self.mesh, []
        if self.shape is not None:
            design_space = self.shape.design_space
            further = [
                bound_of(one, mesh.points, design_space.slack, design_space.size) for one in self.shape.conditions
            ]
        return extent_of(self.place, mesh.node_sites, self.key, further)

    def candidates(self, corners: Indices, kind: Kind) -> Mask:
        """The entities that its extent is to cut."""
        among = self.in_groups(corners, kind.dimension)
        if kind.outer and kind.planes and not self.groups:
            among &= self.extent.is_on_a_plane(corners)
        return among & ~self._grazed(corners) if kind.outer and kind.dimension == 2 else among

    def _grazed(self, facets: Indices) -> Mask:
        """A cylinder of a bore's own radius reaches into the faces at its ends, only because the bore is a polygon."""
        mesh, grazed = self.mesh, np.zeros(len(facets), dtype=bool)
        for bound in self.extent.bounds:
            if bound.level is None:
                continue
            surface, corners = (rows[:, : corner_count(2, rows.shape[1])] for rows in (mesh.boundary[0], facets))
            wall = surface[(bound.at_nodes == 0)[surface].all(axis=1)]
            wall = wall[np.abs(bound.level(mesh.points[wall].mean(axis=1))) < FOLLOWS * bound.radius]
            depths = bound.at_nodes[corners]
            grazed |= mesh.touched(wall)[corners].any(axis=1) & (depths <= 0).all(axis=1) & (depths < 0).any(axis=1)
        return grazed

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
        ids = self.mesh.node_ids[corners[spanned]]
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
        covered = self.mesh.touched(corners[self.in_groups(corners, dimension)])
        return self.mesh.count(self.nodes & ~covered)


class Regions(Spreading[_Selection]):
    mesh: DistributedMesh

    def nodes(self, where: list[Selector], key: str) -> Mask:
        """Among this rank's nodes, ghosts too."""
        masks = [self._require(one.nodes, one.key, "nodes") for one in self._select(where, key)]
        union = np.any(masks, axis=0)
        self._record(key, "nodes", union[: self.mesh.owned])
        return union

    def cells(self, where: list[Selector], key: str) -> Mask:
        """Coordinates select the cells whose centres they hold."""
        mesh, masks = self.mesh, []
        for place, one in zip(where, self._select(where, key, mesh.dimension, by_centres=True), strict=True):
            mask = mesh.cell_sites.inside(place, one.key)
            if one.shape is not None:
                mask[mask] = one.shape.holds(mesh.centres[mask])
            if one.groups:
                mask &= one.in_groups(mesh.cells, mesh.dimension)
            masks.append(self._require(mask, one.key, "cells"))
            self._require_whole_cells(one)
        union = np.any(masks, axis=0)
        self._record(key, "cells", union)
        return union

    def whole_facets(self, where: list[Selector], key: str) -> Facets:
        """For what holds nodes, such as a support: the facets of the surface that lie wholly in the region."""
        mesh, masks = self.mesh, []
        (corners, behind), facet = mesh.boundary, mesh.dimension - 1
        for one in self._select(where, key, facet):
            masks.append(self._require(one.entities(corners, facet), one.key, "facets on the surface"))
            self._require_whole_facets(one)
        chosen = np.any(masks, axis=0)
        self._record(key, "facets on the surface", chosen)
        return Facets(corners[chosen], behind[chosen])

    def surface(self, where: list[Selector], key: str) -> Patch:
        """The region's part of the surface. Its entities are places in `DistributedMesh.boundary`."""
        kind = Kind(self.mesh.dimension - 1, outer=True)
        selections = self._select(where, key, kind.dimension)
        patch = self._held(selections, kind, key, "facets on the surface")
        for one in selections:
            self._require_whole_facets(one)
        return patch

    def volume(self, where: list[Selector], key: str) -> Patch:
        """The region's part of the cells."""
        selections = self._select(where, key, self.mesh.dimension)
        patch = self._held(selections, Kind(self.mesh.dimension), key, "cells")
        for one in selections:
            self._require_whole_cells(one)
        return patch

    def anything(self, where: list[Selector], key: str, *, lumped: bool = False) -> Spread:
        """What a total is spread over. `lumped` is as in `Patch.weights`."""
        return self._joined([self._carrier(one) for one in self._select(where, key, lumped=lumped)], key)

    def _select(
        self,
        where: list[Selector],
        key: str,
        wanted: int | None = None,
        *,
        by_centres: bool = False,
        lumped: bool = False,
    ) -> list[_Selection]:
        mesh, selections = self.mesh, []
        for place, label in self.labelled(where, key):
            if place.names_faces or (place.group is not None and mesh.source.names_on_design_space):
                named = self.choice(
                    place.keeping("face", "face_at", "color", "body", "group", "dimension"), label, wanted
                )
                groups = [self._as_group(named, wanted)]
            else:
                groups, notes = named_groups(place, mesh.groups, label, dimension=mesh.dimension, wanted=wanted)
                mesh.notes.add(*notes)
            shapes, shape = ("axis", "around", "inside"), None
            if isinstance(trimmed := next(iter(groups), None), Trimmed):
                place = trimmed.place
                if place.needs_design_space or place.group is not None:
                    shape = ResolvedRegion(
                        trimmed.design_space, without_coordinates(place), label, self._other_space, trimmed.dimension
                    )
            elif place.given(*shapes):
                shaped = without_coordinates(place).keeping(*shapes, "radius", "depth")
                shape = self.choice(shaped, label, wanted, by_centres=by_centres)
            selections.append(_Selection(mesh, place, groups, label, shape, lumped))
        return selections

    def _as_group(self, choice: ResolvedRegion, wanted: int | None) -> Group:
        """The cells of the design space's bodies, or the facets on its faces."""
        mesh, dimension = self.mesh, self.mesh.dimension
        if wanted == dimension:
            self.require_volume(choice)
        if choice.named is None:
            rows = mesh.cells[choice.holds(mesh.centres)]
        else:
            design_space, dimension = mesh.design_space, dimension - 1
            rows = mesh.boundary[0] if design_space.outer.all() else mesh.entities(dimension)
            centres = mesh.points[rows[:, : corner_count(dimension, rows.shape[1])]].mean(axis=1)
            to_named, to_any = (
                Nearest(design_space.points[some]).distances(centres) for some in (choice.named, design_space.facets)
            )
            # A warped quadrilateral's centre is off both of its triangles.
            near = to_named <= (to_any if design_space.outer.all() else 0) + 1e-3 * design_space.slack
            rows = rows[near]
        return Group(None, None, dimension, np.concatenate(mesh.ranks.collect(mesh.node_ids[rows])))

    def _patch(self, union: list[tuple[_Selection, Kind]]) -> Patch:
        mesh, (_, first), region = self.mesh, union[0], []
        all_outer = all(kind.outer for _, kind in union)
        rows = mesh.boundary[0] if all_outer else mesh.entities(first.dimension)
        for one, kind in union:
            among = one.candidates(rows, kind)
            if kind.outer and not all_outer:
                among &= np.isin(fingerprints(rows), fingerprints(mesh.boundary[0]))
            region.append((one.extent, among))
        return Patch.of(mesh, rows, first.dimension, region, section=bool(first.planes))

    def _held(self, selections: list[_Selection], kind: Kind, key: str, noun: str) -> Patch:
        """The union of places that must each hold something of this kind."""
        for one in selections:
            patch = self._patch([(one, kind)])
            self._require(patch.entities >= 0, one.key, noun)
        if len(selections) > 1:
            patch = self._patch([(one, kind) for one in selections])
        self._record(key, noun, len(patch.entities))
        return patch

    def _spread(self, union: list[tuple[_Selection, Kind]]) -> Spread:
        ranks, patch, (one, kind) = self.mesh.ranks, self._patch(union), union[0]
        count, is_cut = int(ranks.sum(len(patch.entities))), ranks.any(len(patch.cut.entities))
        return Spread(ranks, kind.held_dimension, patch.weights(lumped=one.lumped), patch.nodes(), count, is_cut)

    def _passes_through_cells(self, selection: _Selection) -> bool:
        mesh = self.mesh
        return mesh.ranks.any(selection.extent.crosses(mesh.points, mesh.cells))

    def _carrier(self, one: _Selection) -> Carrier[_Selection]:
        """The first kind of entity that a place holds any of, unless that would leave out nodes of a group."""
        mesh, kinds = self.mesh, list(self._kinds(one, one.place))
        own = max((group.dimension or 0 for group in one.groups), default=0)
        planes = single_coordinates(one.place, mesh.frame)
        if one.is_body and not planes:
            kinds.insert(0, Kind(mesh.dimension))
        elif one.groups and own < mesh.dimension and any(kind.planes for kind in kinds):
            # A plane crosses a group of faces or edges in a section of these.
            dimension = own or mesh.dimension - 1
            place = 1 + next(index for index, kind in enumerate(kinds) if kind.dimension == mesh.dimension)
            kinds.insert(place, Kind(dimension, outer=dimension == mesh.dimension - 1, planes=planes))
        if (carrier := self._first_carrier(one, kinds)) is None:
            raise self._nothing(one.key, "whole point, edge or face" if mesh.ranks.any(one.nodes) else "nodes")
        kind = carrier.kind
        assert kind is not None
        if not one.groups or one.is_body:
            return carrier
        if not one.loose(mesh.boundary[0] if kind.outer else mesh.entities(kind.dimension), kind.dimension):
            return carrier
        if own and not one.loose(mesh.entities(own), own):
            kinds = [Kind(own), Kind(own, planes=planes)]
            if (inner := self._first_carrier(one, kinds if kind.planes else kinds[:1])) is not None:
                mesh.notes.info(
                    f"{one.key}: the group reaches inside the part, and all of its {self._noun(own)} take a share."
                )
                return inner
        mesh.notes.info(
            f"{one.key}: the set is more than whole {self._noun(kind.dimension)}{' of the surface' * kind.outer}, "
            f"so each of its {mesh.count(one.nodes):,} nodes takes an equal share."
        )
        nodes = one.nodes[: mesh.owned]
        return Carrier(one, None, Spread(mesh.ranks, 0, 1.0 * nodes, nodes, mesh.count(nodes)))

    def _require_whole_cells(self, one: _Selection) -> None:
        mend = "Name a group of cells, or a layer around this one: { around = ..., depth = ... }."
        self._refuse_loose(one, one.loose(self.mesh.cells, self.mesh.dimension), "cell", mend)

    def _require_whole_facets(self, one: _Selection) -> None:
        """The surface of a group that has cells is meant to leave out their inside."""
        mesh = self.mesh
        if not one.groups or any(group.dimension == mesh.dimension for group in one.groups):
            return
        on_surface = mesh.touched(mesh.boundary[0][one.in_groups(mesh.boundary[0], mesh.dimension - 1)])
        in_cells = mesh.touched(mesh.cells[one.in_groups(mesh.cells, mesh.dimension)])
        mend = "Name a group of faces on the surface, or narrow this one by coordinates."
        self._refuse_loose(one, mesh.count(one.nodes & ~on_surface & ~in_cells), "facet of the surface", mend)

    def _refuse_loose(self, one: _Selection, loose: int, noun: str, mend: str) -> None:
        if loose:
            raise InputError(
                f"{one.key}: {loose:,} of the group's {self.mesh.count(one.nodes):,} nodes would be left out, since "
                f"the group holds no whole {noun} at them. {mend}"
            )
