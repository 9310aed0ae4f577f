"""What a `where` selects of a voxel grid. The rules are those of any mesh, but no list of all corners is made.

On a plain box, coordinates select the grid's own nodes, faces and cells. Anything else follows the design space's true
faces (see `faces.py`). Masks have the shape of a rank's block, ghosts included. An edge, face or cell has the index of
its lowest corner.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from lgf_fem.backends.extent import bound_of, extent_of, passes_inside, single_coordinates, without_coordinates
from lgf_fem.backends.region_rules import Carrier, EntityKind, RegionRules, Selection, Spread
from lgf_fem.backends.voxel import faces
from lgf_fem.backends.voxel.blocks import AXES, Axes, corner_offsets, to_corners
from lgf_fem.backends.voxel.mesh import VoxelMesh
from lgf_fem.backends.voxel.patch import VoxelPatch
from lgf_fem.core.batches import batches
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry import clipping, quadratic
from lgf_fem.geometry.clipping import Extent
from lgf_fem.geometry.design_space import conditions
from lgf_fem.geometry.design_space.resolved_region import Piece, ResolvedRegion
from lgf_fem.geometry.group_lookup import named_groups
from lgf_fem.geometry.point_selection import Sites
from lgf_fem.geometry.settings import Selector
from lgf_fem.geometry.tolerances import Precision

# The entities that are listed by their corners at once.
BATCH = 2**16


class VoxelRegions(RegionRules[Selection, list[VoxelPatch]]):
    mesh: VoxelMesh

    def __init__(self, mesh: VoxelMesh) -> None:
        super().__init__(mesh)
        size, farthest = (mesh.high - mesh.low).max(), np.abs([mesh.low, mesh.high]).max()
        self.precision = Precision(float(size), float(farthest), 0.0, 0.0)

    def nodes(self, where: list[Selector], key: str) -> Mask:
        if self._follows_design_space(where):
            masks = ((faces.nodes_of(self.mesh, region), region.key) for region in self._resolved(where, key))
        else:
            masks = ((self._inside(one)[self.mesh.owned_nodes], one.key) for one in self._on_grid(where, key))
        return self._union(masks, key, "nodes")

    def cells(self, where: list[Selector], key: str) -> Mask:
        mesh = self.mesh
        if self._follows_design_space(where):
            regions, points = self._resolved(where, key, wanted=3), faces.inside(mesh, mesh.centres, mesh.fills)
            masks = ((self.require_volume(region).holds(points), region.key) for region in regions)
        else:
            masks = ((self._inside(one, centres=True)[mesh.owned_cells], one.key) for one in self._on_grid(where, key))
        return self._union(masks, key, "cells")

    def volume(self, where: list[Selector], key: str) -> VoxelPatch:
        if not self._follows_design_space(where):
            return self._held(self._on_grid(where, key), EntityKind(3), key)[0]
        selections = [
            Selection(one, label, self.require_volume(self.resolve(without_coordinates(one), label, 3)))
            for one, label in self.labelled(where, key)
        ]
        return self._held(selections, EntityKind(3), key)[0]

    def shares(self, where: list[Selector], key: str, *, lumped: bool = False) -> Array:
        """At first order no share is negative, so `lumped` changes nothing."""
        if not self._follows_design_space(where):
            return self._shares([self._grid_carrier(one) for one in self._on_grid(where, key)], key)
        pieces = [(region, faces.loaded_piece(self.mesh, region)) for region in self._resolved(where, key)]
        on_surface = [(region, piece) for region, piece in pieces if piece and not passes_inside(region, piece)]
        if len(on_surface) == len(pieces) and len({piece.dimension for _, piece in on_surface}) == 1:
            weights = self._integrate(faces.disjoint(on_surface), key)[:, 0]
            return weights / self.mesh.ranks.sum(weights)
        return self._shares([self._design_space_carrier(*pair) for pair in pieces], key)

    def areas_and_normals(self, where: list[Selector], key: str) -> tuple[Array, Array]:
        if self._follows_design_space(where):
            integrals = self._integrate(faces.disjoint(self.surface_pieces(where, key, is_loaded=True)), key)
            return integrals[:, 0], integrals[:, 1:]
        held = self._held(self._on_grid(where, key), EntityKind(2, outer=True), key)
        # Faces along z and y come first, and their normal is along x.
        return np.sum([one.weights() for one in held], axis=0), np.stack([one.outward() for one in held], axis=1)

    def surface_pieces(self, where: list[Selector], key: str, *, is_loaded: bool = False) -> faces.RegionPieces:
        pieces = []
        for region in self._resolved(where, key, wanted=2):
            if (piece := faces.piece_of(self.mesh, region, is_loaded=is_loaded)) is None or not piece.outer:
                raise self._nothing(region.key, "faces on the surface")
            pieces.append((region, piece))
        return pieces

    def on_plane(self, axis: int, position: float) -> Mask:
        """The owned nodes at this coordinate along x, y or z."""
        return self._inside(Selection(Selector.model_validate({"xyz"[axis]: position}), ""))[self.mesh.owned_nodes]

    def _follows_design_space(self, where: list[Selector]) -> bool:
        return self.mesh.is_shaped or any(selector.needs_design_space for selector in where)

    def _resolved(self, where: list[Selector], key: str, wanted: int | None = None) -> list[ResolvedRegion]:
        return [self.resolve(one, label, wanted, by_centres=wanted == 3) for one, label in self.labelled(where, key)]

    def _on_grid(self, where: list[Selector], key: str) -> list[Selection]:
        selections = [Selection(*labelled) for labelled in self.labelled(where, key)]
        for one in selections:
            # A box has no groups, so this refuses any name.
            named_groups(one.selector, self.mesh.groups, one.key, dimension=3, wanted=None)
        return selections

    def _inside(self, one: Selection, *, centres: bool = False) -> Mask:
        """Ranges are tested along each axis apart, and a ball only on the layers within them."""
        mesh, selector = self.mesh, one.selector
        along = [mesh.coordinates(axis, centres=centres) for axis in AXES]
        within = []
        for axis, span in enumerate((selector.z, selector.y, selector.x)):
            line = self._sites(np.tile(along[axis][:, None], 3))
            within.append(np.full(len(line.points), True) if span is None else line.between(2 - axis, *span))
        mask = within[0][:, None, None] & within[1][:, None] & within[2]
        if selector.center is not None and selector.radius is not None:
            centre = mesh.frame.point(selector.center, f"{one.key}.center")
            for z, layer in zip(along[0], mask, strict=True):
                y, x = np.nonzero(layer & (abs(z - centre[2]) <= selector.radius + mesh.sides[0]))
                layer[...] = False
                points = np.stack([along[2][x], along[1][y], np.full(len(x), z)], axis=1)
                layer[y, x] = self._sites(points).in_ball(centre, selector.radius)
        return mask

    def _sites(self, points: Array) -> Sites:
        return Sites(points, np.broadcast_to(self.mesh.sides[::-1], points.shape), self.precision, self.mesh.frame)

    def _grid_carrier(self, one: Selection) -> Carrier[Selection]:
        if (carrier := self._first_carrier(one, self._kinds(one))) is None:
            raise self._nothing(one.key, "nodes")
        return carrier

    def _design_space_carrier(self, region: ResolvedRegion, piece: Piece | None) -> Carrier[Selection]:
        one = Selection(region.selector, region.key, self.resolve(without_coordinates(region.selector), region.key))
        if piece is None or passes_inside(region, piece):
            kind = EntityKind(3, planes=single_coordinates(one.selector, self.mesh.frame))
            if region.named is None and (carrier := self._first_carrier(one, [kind])) is not None:
                return carrier
        if piece is None:
            raise self._nothing(region.key, "nodes")
        weights = self._integrate([piece], region.key)[:, 0]
        return Carrier(one, None, Spread(piece.dimension, weights, weights > 0, len(piece.corners), is_cut=True))

    def _integrate(self, pieces: list[Piece], key: str) -> Array:
        integrals = faces.shape_integrals(self.mesh, pieces)
        if not (total := self.mesh.ranks.sum(integrals[:, 0])) > 0:
            raise self._nothing(key, "cells with material")
        texts = f"points: {total:.0f}", f"edges of length {total:.5g}", f"faces of area {total:.5g}"
        self.selected[key] = texts[pieces[0].dimension]
        return integrals

    def _passes_through_cells(self, one: Selection) -> bool:
        planes = single_coordinates(one.selector, self.mesh.frame)
        return not all(self.mesh.ranks.any(self.on_plane(*plane)) for plane in planes)

    def _count(self, held: list[VoxelPatch]) -> int:
        return sum(patch.count for patch in held)

    def _spread(self, union: list[tuple[Selection, EntityKind]]) -> Spread:
        ranks, patches = self.mesh.ranks, self._clip(union)
        weights = np.zeros(self.mesh.owned)
        for patch in patches:
            # Cells need the other ranks' values, so no rank may leave them out.
            if len(patch.axes) == 3 or len(patch.cut) or patch.whole.any():
                weights += patch.weights()
        count, is_cut = ranks.sum(self._count(patches)), ranks.any([len(one.cut) for one in patches])
        return Spread(union[0][1].held_dimension, weights, weights > 0, int(count), is_cut)

    def _clip(self, union: list[tuple[Selection, EntityKind]]) -> list[VoxelPatch]:
        """One patch for each direction that entities of this dimension have."""
        return [self._patch(union, axes) for axes in combinations(AXES, union[0][1].dimension)]

    def _patch(self, union: list[tuple[Selection, EntityKind]], axes: Axes) -> VoxelPatch:
        mesh, offsets = self.mesh, corner_offsets(self.mesh.block.shape, axes)
        whole, cut = np.zeros(mesh.block.shape, dtype=bool), [np.zeros(0, dtype=int)]
        integrals: list[Array] = [np.zeros((0, len(offsets)))]
        near = [self._near(one, kind, axes) for one, kind in union]
        for entities, fills in self._batches(np.flatnonzero(np.any(near, axis=0))):
            nodes, rows = np.unique(entities[:, None] + offsets, return_inverse=True)
            sites, region = self._sites(mesh.positions(nodes, centres=False)), []
            for (one, kind), mask in zip(union, near, strict=True):
                extent, among = self._extent(one, sites, entities, fills)
                if kind.outer and kind.planes:
                    among &= extent.is_on_a_plane(rows)
                region.append((extent, among & mask.ravel()[entities]))
            held, rest = clipping.sort_entities(sites.points, rows, region, section=bool(union[0][1].planes))
            whole.ravel()[entities[held]] = True
            if any(among.any() for _, among in rest):
                element = quadratic.element(("interval", "quadrilateral", "hexahedron")[len(axes) - 1], 1)
                rest = rest if fills is None else self._in_material(rest, sites)
                clipped = clipping.clip(sites.points, rows, element, rest, mesh.cell_size)
                cut.append(entities[clipped.entities])
                integrals.append(clipped.weights)
        return VoxelPatch(mesh, axes, whole, np.concatenate(cut), np.concatenate(integrals))

    def _batches(self, entities: Indices) -> Iterator[tuple[Indices, Array | None]]:
        """Cells that material fills only in part come in batches of their own, with their fills."""
        mesh, partial = self.mesh, entities[:0]
        if mesh.is_shaped:
            fills = mesh.on_block(mesh.fills, nodes=False).ravel()
            entities, partial = entities[fills[entities] == 1], entities[fills[entities] < 1]
        yield from ((entities[batch], None) for batch in batches(len(entities), BATCH))
        yield from ((partial[batch], fills[partial[batch]]) for batch in batches(len(partial), BATCH))

    def _extent(self, one: Selection, sites: Sites, entities: Indices, fills: Array | None) -> tuple[Extent, Mask]:
        """Also which of the entities it is for."""
        further, among = [], np.ones(len(entities), dtype=bool)
        for condition in one.shape.conditions if one.shape else []:
            space = self.mesh.design_space
            if fills is not None and not condition.imprinted:
                # A body's skin is the design space's, and the fill has cut the cell along that already.
                points = faces.inside(self.mesh, self.mesh.positions(entities, centres=True), fills)
                among &= condition.level(points) >= -space.slack
            else:
                further.append(bound_of(condition, sites.points, space.slack, space.size))
        return extent_of(one.selector, sites, one.key, further), among

    def _in_material(self, region: list[tuple[Extent, Mask]], sites: Sites) -> list[tuple[Extent, Mask]]:
        """Where a region ends in a partly filled cell, it matters which part of the cell that is."""
        space = self.mesh.design_space
        material = bound_of(conditions.within([space.surface], space), sites.points, space.slack, space.size)
        return [(Extent([*extent.bounds, material], extent.planes), among) for extent, among in region]

    def _near(self, one: Selection, kind: EntityKind, axes: Axes) -> Mask:
        """The entities of a kind that touch an owned node, and are within a cell of the selector's coordinates."""
        mesh, selector, along = self.mesh, one.selector, []
        for axis, span in enumerate((selector.z, selector.y, selector.x)):
            low, high = span or (-np.inf, np.inf)
            if selector.center is not None and selector.radius is not None:
                centre = mesh.frame.point(selector.center, f"{one.key}.center")[2 - axis]
                low, high = max(low, centre - selector.radius), min(high, centre + selector.radius)
            side, middles = mesh.sides[axis], mesh.coordinates(axis, centres=axis in axes)
            along.append((middles >= low - 0.8 * side) & (middles <= high + 0.8 * side))
            along[-1][mesh.block.nodes[axis].stop :] = False
            along[-1][0] &= axis in axes
        cells_at_it = to_corners(mesh.present.view(np.int8), tuple(set(AXES) - set(axes)))
        exists = cells_at_it == 1 if kind.outer else cells_at_it > 0
        return np.asarray(exists & along[0][:, None, None] & along[1][:, None] & along[2])
