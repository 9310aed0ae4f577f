"""Regions on voxels that follow the design space's true faces: loads are integrated over those, and not over the steps."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from lgf_fem.backends.extent import bound_of, extent_of, passes_inside, single_coordinates, without_coordinates
from lgf_fem.backends.spreading import Carrier, Kind, Spread
from lgf_fem.backends.voxel.patch import VoxelPatch
from lgf_fem.backends.voxel.regions import Selection, VoxelRegions
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry import simplices
from lgf_fem.geometry.clipping import Extent
from lgf_fem.geometry.cutting import Cutter
from lgf_fem.geometry.design_space import conditions
from lgf_fem.geometry.design_space.resolved_region import Piece, ResolvedRegion
from lgf_fem.geometry.design_space.voxelising import Samples, sample
from lgf_fem.geometry.nearest import Nearest
from lgf_fem.geometry.places import Sites
from lgf_fem.geometry.settings import Selector

_CORNERS = np.array(list(product((0, 1), repeat=3)))
# A support holds the nodes of the cells that it crosses, but not those deeper than this many cells in the material
# or further beyond its rim. A bar that ends in a partly filled cell is then as often too soft as too stiff.
HELD_WITHIN = 0.5001
# The curved rim of a load is cut into edges of this share of its condition's fineness. A disc then lacks under 0.1%.
LOADED_RIM = 1 / 8


class FaceRegions(VoxelRegions):
    """A box's places without a face or a shape keep the rules of the grid."""

    def _follows_design_space(self, where: list[Selector]) -> bool:
        return self.mesh.is_shaped or any(place.needs_design_space for place in where)

    def _choices(self, where: list[Selector], key: str, wanted: int | None = None) -> list[ResolvedRegion]:
        return [self.choice(place, label, wanted, by_centres=wanted == 3) for place, label in self.labelled(where, key)]

    def _piece(self, choice: ResolvedRegion, *, is_loaded: bool = False) -> Piece | None:
        finest = min((condition.fineness for condition in choice.conditions), default=np.inf)
        piece = choice.piece(min(self.mesh.cell_size, LOADED_RIM * finest if is_loaded else np.inf))
        return piece if piece is not None and (choice.is_thin or piece.dimension == 2) else None

    def nodes(self, where: list[Selector], key: str) -> Mask:
        if not self._follows_design_space(where):
            return super().nodes(where, key)
        masks = [self._require(self._nodes_of(choice), choice.key, "nodes") for choice in self._choices(where, key)]
        self._record(key, "nodes", union := np.any(masks, axis=0))
        return union

    def cells(self, where: list[Selector], key: str) -> Mask:
        if not self._follows_design_space(where):
            return super().cells(where, key)
        masks = []
        for choice in self._choices(where, key, wanted=3):
            self.require_volume(choice)
            masks.append(self._require(choice.holds(self._cell_points()), choice.key, "cells"))
        self._record(key, "cells", union := np.any(masks, axis=0))
        return union

    def volume(self, where: list[Selector], key: str) -> VoxelPatch:
        if not self._follows_design_space(where):
            return super().volume(where, key)
        selections = [self._selection(place, label, wanted=3) for place, label in self.labelled(where, key)]
        for one in selections:
            assert one.shape is not None
            self.require_volume(one.shape)
        return self._held(selections, Kind(3), key, "cells")[0]

    def shares(self, where: list[Selector], key: str) -> Array:
        if not self._follows_design_space(where):
            return self.anything(where, key).weights
        choices = self._choices(where, key)
        pieces = [self._loaded_piece(choice) for choice in choices]
        places = list(zip(choices, pieces, strict=True))
        on_surface = [(choice, piece) for choice, piece in places if piece and not passes_inside(choice, piece)]
        if len(on_surface) == len(places) and len({piece.dimension for _, piece in on_surface}) == 1:
            return self._integrate(self._apart(on_surface), key)[:, 0]
        return self._joined([self._design_space_carrier(*pair) for pair in places], key).weights

    def _loaded_piece(self, choice: ResolvedRegion) -> Piece | None:
        """What takes a total on the surface, unless the cells do."""
        return None if choice.hulls and not choice.is_thin else self._piece(choice, is_loaded=True)

    def _design_space_carrier(self, choice: ResolvedRegion, piece: Piece | None) -> Carrier[Selection]:
        one = self._selection(choice.place, choice.key)
        if piece is None or passes_inside(choice, piece):
            kind = Kind(3, planes=single_coordinates(choice.place, self.mesh.frame))
            if choice.named is None and (carrier := self._first_carrier(one, [kind])) is not None:
                return carrier
        if piece is None:
            raise self._nothing(choice.key, "nodes")
        weights = self._integrate([piece], choice.key)[:, 0]
        return Carrier(
            one, None, Spread(self.mesh.ranks, piece.dimension, weights, weights > 0, len(piece.corners), is_cut=True)
        )

    def areas_and_normals(self, where: list[Selector], key: str) -> tuple[Array, Array]:
        if not self._follows_design_space(where):
            faces = self.surface(where, key)
            # Faces along z and y come first, and their normal is along x.
            return np.sum([one.weights() for one in faces], axis=0), np.stack([one.outward() for one in faces], axis=1)
        integrals = self._integrate(self._apart(self.surface_pieces(where, key, is_loaded=True)), key)
        return integrals[:, 0], integrals[:, 1:]

    def surface_pieces(
        self, where: list[Selector], key: str, *, is_loaded: bool = False
    ) -> list[tuple[ResolvedRegion, Piece]]:
        pieces = []
        for choice in self._choices(where, key, wanted=2):
            if (piece := self._piece(choice, is_loaded=is_loaded)) is None or not piece.outer:
                raise self._nothing(choice.key, "faces on the surface")
            pieces.append((choice, piece))
        return pieces

    def _apart(self, places: list[tuple[ResolvedRegion, Piece]]) -> list[Piece]:
        """Each piece without what the earlier ones hold, so that this counts once."""
        pieces, slack = [places[0][1]], self.mesh.design_space.slack
        for index, (_, piece) in enumerate(places[1:], 1):
            cutter = Cutter(*simplices.weld(piece.corners))
            for condition in (one for choice, _ in places[:index] for one in choice.conditions if one.imprinted):
                if condition.curved:
                    cutter.refine(condition.level, LOADED_RIM * condition.fineness)
                cutter.imprint(condition.level, slack)
            corners, earlier = cutter.points[cutter.rows], Nearest(np.concatenate([one.corners for one in pieces]))
            pieces.append(Piece(corners[earlier.distances(corners.mean(axis=1)) > slack], piece.outer))
        return pieces

    def _selection(self, place: Selector, key: str, wanted: int | None = None) -> Selection:
        return Selection(place, key, self.choice(without_coordinates(place), key, wanted))

    def _batches(self, entities: Indices) -> Iterator[tuple[Indices, Array | None]]:
        mesh = self.mesh
        if not mesh.is_shaped:
            yield from super()._batches(entities)
            return
        fills = mesh.on_block(mesh.filled(np.ones(mesh.cell_list.count)), nodes=False).ravel()
        yield from super()._batches(entities[fills[entities] == 1])
        yield from ((some, fills[some]) for some, _ in super()._batches(entities[fills[entities] < 1]))

    def _extent(self, one: Selection, sites: Sites, entities: Indices, fills: Array | None) -> tuple[Extent, Mask]:
        further, among = [], np.ones(len(entities), dtype=bool)
        for condition in one.shape.conditions if one.shape else []:
            design_space = self.mesh.design_space
            if fills is not None and not condition.imprinted:
                # A body's skin is the design space's, and the fill has cut the cell along that already.
                points = self._in_space(self.mesh.positions(entities, centres=True), fills)
                among &= condition.level(points) >= -design_space.slack
            else:
                further.append(bound_of(condition, sites.points, design_space.slack, design_space.size))
        return extent_of(one.place, sites, one.key, further), among

    def _in_material(self, region: list[tuple[Extent, Mask]], sites: Sites) -> list[tuple[Extent, Mask]]:
        """Where a region ends in a partly filled cell, it matters which part of the cell that is."""
        design_space = self.mesh.design_space
        material = bound_of(
            conditions.within([design_space.surface], design_space), sites.points, design_space.slack, design_space.size
        )
        return [(Extent([*extent.bounds, material], extent.planes), among) for extent, among in region]

    def _cell_points(self) -> Array:
        mesh = self.mesh
        return self._in_space(mesh.centres, mesh.filled(np.ones(mesh.cell_list.count)))

    def _in_space(self, points: Array, fills: Array) -> Array:
        """The centres of cells; but for a cell that is mostly outside, the nearest point of the design space."""
        surface = self.mesh.design_space.surface
        if (outside := fills < 0.6).any():
            _, facet, feet = Nearest(surface)(points[outside])
            beyond = np.sum((points[outside] - feet) * simplices.area_vectors(surface[facet]), axis=1) > 0
            points[outside] = np.where(beyond[:, None], feet, points[outside])
        return points

    def _samples(self, piece: Piece) -> Iterator[Samples]:
        """Those that may touch this rank's block."""
        mesh, corners = self.mesh, piece.corners
        low, high = (np.array([mesh.coordinates(axis)[end] for axis in (2, 1, 0)]) for end in (0, -1))
        near = np.all((corners.max(axis=1) >= low) & (corners.min(axis=1) <= high), axis=1)
        if near.any():
            yield from sample(Piece(corners[near], piece.outer), mesh.lattice)

    def _on_block(self, nodes: Indices) -> tuple[Indices, Mask]:
        """From nodes of the lattice along x, y and z to places in the block's flat arrays, and which have one."""
        block = self.mesh.block
        local = nodes[:, ::-1] - block.origin
        here = np.all((local >= 0) & (local < block.shape), axis=1)
        return np.ravel_multi_index(tuple(local[here].T), block.shape), here

    def _integrate(self, pieces: list[Piece], key: str) -> Array:
        """For each owned node, the integrals of its shape function, and of that times the normal."""
        mesh, owned = self.mesh, np.flatnonzero(self.mesh.owned_nodes)
        integrals = np.zeros((mesh.owned, 4))
        for piece in pieces:
            for samples in self._samples(piece):
                values = samples.weights[:, None] * np.c_[np.ones(len(samples.weights)), samples.normals]
                within = samples.steps - samples.cells
                for corner in _CORNERS:
                    places, here = self._on_block(samples.cells + corner)
                    shapes = np.where(corner, within[here], 1 - within[here]).prod(axis=1)
                    mine = mesh.owned_nodes.ravel()[places]
                    np.add.at(integrals, np.searchsorted(owned, places[mine]), (shapes[:, None] * values[here])[mine])
        total, dimension = mesh.ranks.sum(integrals[:, 0]), pieces[0].dimension
        if not total > 0:
            raise self._nothing(key, "cells with material")
        self.selected[key] = ("points: {:.0f}", "edges of length {:.5g}", "faces of area {:.5g}")[dimension].format(
            total
        )
        return integrals

    def _nodes_of(self, choice: ResolvedRegion) -> Mask:
        mesh, piece = self.mesh, self._piece(choice)
        held = np.zeros(mesh.owned, dtype=bool)
        if not choice.is_thin:
            held = choice.holds(mesh.points)
        if piece is not None and not passes_inside(choice, piece):
            return held | self._nodes_along(piece)
        if choice.named is None and not mesh.ranks.any(held):
            # A plane, a line or a point inside the part, or a region between the nodes, goes to the nearest ones.
            held = choice.margins(mesh.points) >= -HELD_WITHIN * mesh.sides.max()
            mesh.notes.info(f"{choice.key}: the nearest nodes stand for this region, up to half a cell away.")
        return held

    def _nodes_along(self, piece: Piece) -> Mask:
        mesh, crossed = self.mesh, np.zeros(self.mesh.block.shape, dtype=bool)
        for samples in self._samples(piece):
            for corner in _CORNERS:
                crossed.ravel()[self._on_block(samples.cells + corner)[0]] = True
        held = crossed[mesh.owned_nodes]
        points = mesh.points_at(held)
        _, nearest, feet = Nearest(piece.corners)(points)
        offsets = (points - feet) / mesh.lattice.spacing
        if piece.outer:
            normals = simplices.unit(simplices.area_vectors(piece.corners[nearest] / mesh.lattice.spacing))
            heights = np.sum(offsets * normals, axis=1)
            offsets = np.c_[offsets - heights[:, None] * normals, heights.clip(max=0)]
        held[held] = np.abs(offsets).max(axis=1, initial=0) <= HELD_WITHIN
        return held
