"""What a `where` selects of the mesh. Each entity belongs to one rank, so no answer depends on the partition."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.assembled.patch import Patch
from lgf_fem.backends.assembled.quadrature import corner_count
from lgf_fem.backends.extent import bound_of, extent_of, single_coordinates, without_coordinates
from lgf_fem.backends.region_rules import Carrier, EntityKind, RegionRules, Selection, Spread
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry.clipping import Extent
from lgf_fem.geometry.design_space import DesignSpace
from lgf_fem.geometry.design_space.resolved_region import ResolvedRegion
from lgf_fem.geometry.group_lookup import named_groups
from lgf_fem.geometry.nearest import Nearest
from lgf_fem.geometry.serial_mesh import Group, fingerprints
from lgf_fem.geometry.settings import Selector, Where

# A facet with its corners on a curved boundary follows it if its centre is no further off than this share of a radius.
MAX_SAGITTA = 0.15


@dataclass(frozen=True)
class Facets:
    """Whole facets of the surface, and the cell behind each."""

    corners: Indices
    behind: Indices


@dataclass(frozen=True)
class Trimmed(Group):
    """Entities that count only as far as they lie in a region of a design space. Cells take a total in their volume."""

    design_space: DesignSpace = field(kw_only=True)
    selector: Selector = field(kw_only=True)


@dataclass(kw_only=True)
class _MeshSelection(Selection):
    """Masks are over this rank's nodes, ghosts too, or over the rows of `corners`."""

    mesh: DistributedMesh
    groups: list[Group]
    # As in `Patch.weights`.
    lumped: bool

    def __post_init__(self) -> None:
        mesh, groups = self.mesh, self.groups
        is_solid = self.selector.group is None or any(isinstance(group, Trimmed) for group in groups)
        self.is_body = is_solid and any(group.dimension == mesh.dimension for group in groups)
        self.nodes = mesh.node_sites.inside(self.selector, self.key)
        if self.shape is not None:
            self.nodes[self.nodes] = self.shape.holds(mesh.points[self.nodes])
        self.named = np.ones(len(mesh.points), dtype=bool)
        if groups:
            self.named = np.isin(mesh.node_ids, np.concatenate([group.corners.ravel() for group in groups]))
            self.nodes &= self.named

    @cached_property
    def extent(self) -> Extent:
        further = []
        if self.shape is not None:
            space = self.shape.design_space
            further = [bound_of(one, self.mesh.points, space.slack, space.size) for one in self.shape.conditions]
        return extent_of(self.selector, self.mesh.node_sites, self.key, further)

    def candidates(self, corners: Indices, kind: EntityKind) -> Mask:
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
            wall = wall[np.abs(bound.level(mesh.points[wall].mean(axis=1))) < MAX_SAGITTA * bound.radius]
            depths = bound.at_nodes[corners]
            grazed |= mesh.touched(wall)[corners].any(axis=1) & (depths <= 0).all(axis=1) & (depths < 0).any(axis=1)
        return grazed

    def entities(self, corners: Indices, dimension: int) -> Mask:
        return self._members(corners, dimension, self.nodes)

    def in_groups(self, corners: Indices, dimension: int) -> Mask:
        """Whatever the selector's coordinates say."""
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


class Regions(RegionRules[_MeshSelection, Patch]):
    mesh: DistributedMesh

    def nodes(self, where: list[Selector], key: str) -> Mask:
        """Among this rank's nodes, ghosts too."""
        return self._union([(one.nodes, one.key) for one in self._select(where, key)], key, "nodes", self.mesh.owned)

    def cells(self, where: list[Selector], key: str) -> Mask:
        """Coordinates select the cells whose centres they hold."""
        mesh, masks = self.mesh, []
        selections = self._select(where, key, mesh.dimension, by_centres=True)
        for selector, one in zip(where, selections, strict=True):
            mask = mesh.cell_sites.inside(selector, one.key)
            if one.shape is not None:
                mask[mask] = one.shape.holds(mesh.centres[mask])
            masks.append((mask & one.in_groups(mesh.cells, mesh.dimension) if one.groups else mask, one.key))
        union = self._union(masks, key, "cells")
        self._require_whole_cells(selections)
        return union

    def whole_facets(self, where: list[Selector], key: str) -> Facets:
        """For what holds nodes, such as a support: the facets of the surface that lie wholly in the region."""
        corners, behind = self.mesh.boundary
        selections = self._select(where, key, self.mesh.dimension - 1)
        masks = [(one.entities(corners, self.mesh.dimension - 1), one.key) for one in selections]
        chosen = self._union(masks, key, "facets on the surface")
        self._require_whole_facets(selections)
        return Facets(corners[chosen], behind[chosen])

    def surface(self, where: list[Selector], key: str) -> Patch:
        """The region's part of the surface. Its entities are indices into `DistributedMesh.boundary`."""
        selections = self._select(where, key, self.mesh.dimension - 1)
        patch = self._held(selections, EntityKind(self.mesh.dimension - 1, outer=True), key)
        self._require_whole_facets(selections)
        return patch

    def volume(self, where: list[Selector], key: str) -> Patch:
        """The region's part of the cells."""
        selections = self._select(where, key, self.mesh.dimension)
        patch = self._held(selections, EntityKind(self.mesh.dimension), key)
        self._require_whole_cells(selections)
        return patch

    def shares(self, where: list[Selector], key: str, *, lumped: bool = False) -> Array:
        return self._shares([self._carrier(one) for one in self._select(where, key, lumped=lumped)], key)

    def _select(
        self, where: Where, key: str, wanted: int | None = None, *, by_centres: bool = False, lumped: bool = False
    ) -> list[_MeshSelection]:
        mesh, selections = self.mesh, []
        for selector, label in self.labelled(where, key):
            if selector.names_faces or (selector.group is not None and mesh.source.names_on_design_space):
                names = selector.keeping("face", "face_at", "color", "body", "group", "dimension")
                groups = [self._as_group(self.resolve(names, label, wanted), wanted)]
            else:
                groups, notes = named_groups(selector, mesh.groups, label, dimension=mesh.dimension, wanted=wanted)
                mesh.notes.add(*notes)
            shape = None
            if groups and isinstance(trimmed := groups[0], Trimmed):
                selector = trimmed.selector
                if selector.needs_design_space or selector.group is not None:
                    rest = without_coordinates(selector)
                    shape = ResolvedRegion(trimmed.design_space, rest, label, self._other_space, trimmed.dimension)
            elif selector.given("axis", "around", "inside"):
                rest = without_coordinates(selector).keeping("axis", "around", "inside", "radius", "depth")
                shape = self.resolve(rest, label, wanted, by_centres=by_centres)
            selections.append(_MeshSelection(selector, label, shape, mesh=mesh, groups=groups, lumped=lumped))
        return selections

    def _as_group(self, region: ResolvedRegion, wanted: int | None) -> Group:
        """The cells of the design space's bodies, or the facets on its faces."""
        mesh, dimension = self.mesh, self.mesh.dimension
        if wanted == dimension:
            self.require_volume(region)
        if region.named is None:
            rows = mesh.cells[region.holds(mesh.centres)]
        else:
            space, dimension = mesh.design_space, dimension - 1
            rows = mesh.boundary[0] if space.outer.all() else mesh.entities(dimension)
            centres = mesh.points[rows[:, : corner_count(dimension, rows.shape[1])]].mean(axis=1)
            to_named, to_any = (Nearest(space.points[some]).distances(centres) for some in (region.named, space.facets))
            # A warped quadrilateral's centre is off both of its triangles.
            rows = rows[to_named <= (to_any if space.outer.all() else 0) + 1e-3 * space.slack]
        return Group(None, None, dimension, np.concatenate(mesh.ranks.collect(mesh.node_ids[rows])))

    def _clip(self, union: list[tuple[_MeshSelection, EntityKind]]) -> Patch:
        mesh, first = self.mesh, union[0][1]
        all_outer = all(kind.outer for _, kind in union)
        rows = mesh.boundary[0] if all_outer else mesh.entities(first.dimension)
        region = []
        for one, kind in union:
            among = one.candidates(rows, kind)
            if kind.outer and not all_outer:
                among &= np.isin(fingerprints(rows), fingerprints(mesh.boundary[0]))
            region.append((one.extent, among))
        return Patch.of(mesh, rows, first.dimension, region, section=bool(first.planes))

    def _count(self, held: Patch) -> int:
        return len(held.entities)

    def _spread(self, union: list[tuple[_MeshSelection, EntityKind]]) -> Spread:
        patch, (one, kind) = self._clip(union), union[0]
        count, is_cut = int(self.mesh.ranks.sum(len(patch.entities))), self.mesh.ranks.any(len(patch.cut.entities))
        return Spread(kind.held_dimension, patch.weights(lumped=one.lumped), patch.nodes(), count, is_cut)

    def _passes_through_cells(self, one: _MeshSelection) -> bool:
        return self.mesh.ranks.any(one.extent.crosses(self.mesh.points, self.mesh.cells))

    def _carrier(self, one: _MeshSelection) -> Carrier[_MeshSelection]:
        """The first kind of entity that a selector holds any of, unless that would leave out nodes of a group."""
        mesh, kinds = self.mesh, list(self._kinds(one))
        own = max((group.dimension or 0 for group in one.groups), default=0)
        planes = single_coordinates(one.selector, mesh.frame)
        if one.is_body and not planes:
            kinds.insert(0, EntityKind(mesh.dimension))
        elif one.groups and own < mesh.dimension and any(kind.planes for kind in kinds):
            # A plane crosses a group of faces or edges in a section of these.
            dimension = own or mesh.dimension - 1
            after_cells = 1 + next(index for index, kind in enumerate(kinds) if kind.dimension == mesh.dimension)
            kinds.insert(after_cells, EntityKind(dimension, outer=dimension == mesh.dimension - 1, planes=planes))
        if (carrier := self._first_carrier(one, kinds)) is None:
            raise self._nothing(one.key, "whole point, edge or face" if mesh.ranks.any(one.nodes) else "nodes")
        kind = carrier.kind
        assert kind is not None
        if not one.groups or one.is_body:
            return carrier
        if not one.loose(mesh.boundary[0] if kind.outer else mesh.entities(kind.dimension), kind.dimension):
            return carrier
        if own and not one.loose(mesh.entities(own), own):
            kinds = [EntityKind(own), EntityKind(own, planes=planes)]
            if (inner := self._first_carrier(one, kinds if kind.planes else kinds[:1])) is not None:
                noun = self._noun(own)
                mesh.notes.info(f"{one.key}: the group reaches inside the part, and all of its {noun} take a share.")
                return inner
        mesh.notes.info(
            f"{one.key}: the set is more than whole {self._noun(kind.dimension)}{' of the surface' * kind.outer}, "
            f"so each of its {mesh.count(one.nodes):,} nodes takes an equal share."
        )
        nodes = one.nodes[: mesh.owned]
        return Carrier(one, None, Spread(0, 1.0 * nodes, nodes, mesh.count(nodes)))

    def _require_whole_cells(self, selections: list[_MeshSelection]) -> None:
        advice = "Name a group of cells, or a layer around this one: { around = ..., depth = ... }."
        for one in selections:
            self._refuse_loose(one, one.loose(self.mesh.cells, self.mesh.dimension), "cell", advice)

    def _require_whole_facets(self, selections: list[_MeshSelection]) -> None:
        mesh, advice = self.mesh, "Name a group of faces on the surface, or narrow this one by coordinates."
        for one in selections:
            # The surface of a group that has cells is meant to leave out their inside.
            if one.groups and all(group.dimension != mesh.dimension for group in one.groups):
                on_surface = mesh.touched(mesh.boundary[0][one.in_groups(mesh.boundary[0], mesh.dimension - 1)])
                in_cells = mesh.touched(mesh.cells[one.in_groups(mesh.cells, mesh.dimension)])
                self._refuse_loose(one, mesh.count(one.nodes & ~on_surface & ~in_cells), "facet of the surface", advice)

    def _refuse_loose(self, one: _MeshSelection, loose: int, noun: str, advice: str) -> None:
        if loose:
            raise InputError(
                f"{one.key}: {loose:,} of the group's {self.mesh.count(one.nodes):,} nodes would be left out, since "
                f"the group holds no whole {noun} at them. {advice}"
            )
