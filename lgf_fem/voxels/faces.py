"""Regions on voxels that follow the room's true faces: loads are integrated over those, and not over the steps."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry import simplices
from lgf_fem.geometry.nearest import Nearest
from lgf_fem.geometry.room.choice import Choice, Piece
from lgf_fem.geometry.room.voxelising import Samples, sample
from lgf_fem.geometry.settings import Place
from lgf_fem.voxels.regions import VoxelRegions

_CORNERS = np.array(list(product((0, 1), repeat=3)))
# A support holds the nodes of the cells that it crosses, but not those deeper than this many cells in the material
# or further beyond its rim. A bar that ends in a partly filled cell is then as often too soft as too stiff.
HELD_WITHIN = 0.5001


class FaceRegions(VoxelRegions):
    """A box's places without a face or a shape keep the rules of the grid."""

    def _follows_room(self, where: list[Place]) -> bool:
        return self.part.is_shaped or any(place.needs_room for place in where)

    def _choices(self, where: list[Place], key: str, wanted: int | None = None) -> list[Choice]:
        return [self.choice(place, label, wanted) for place, label in self.labelled(where, key)]

    def _piece(self, choice: Choice) -> Piece | None:
        piece = choice.piece(self.part.cell_size)
        return piece if piece is not None and (choice.is_thin or piece.dimension == 2) else None

    def nodes(self, where: list[Place], key: str) -> Mask:
        if not self._follows_room(where):
            return super().nodes(where, key)
        masks = [self._require(self._nodes_of(choice), choice.key, "nodes") for choice in self._choices(where, key)]
        self._record(key, "nodes", union := np.any(masks, axis=0))
        return union

    def cells(self, where: list[Place], key: str) -> Mask:
        if not self._follows_room(where):
            return super().cells(where, key)
        masks = []
        for choice in self._choices(where, key, wanted=3):
            self.require_volume(choice)
            masks.append(self._require(choice.holds(self._cell_points()), choice.key, "cells"))
        self._record(key, "cells", union := np.any(masks, axis=0))
        return union

    def shares(self, where: list[Place], key: str) -> Array:
        if not self._follows_room(where):
            return self.weights(self.anything(where, key))
        choices = self._choices(where, key)
        # A body takes a total in all of its cells, and not on its skin.
        pieces = [piece for choice in choices if not choice.hulls and (piece := self._piece(choice)) is not None]
        if len(pieces) == len(choices) and len({piece.dimension for piece in pieces}) == 1:
            return self._integrate(pieces, key)[:, 0]
        if not pieces and not any(choice.is_thin for choice in choices):
            inside = np.any([choice.holds(self._cell_points()) for choice in choices], axis=0)
            if self.part.ranks.any(inside):
                self._record(key, "cells", inside)
                return self.part.spread(1.0 * inside)
        nodes = self.nodes(where, key)
        if len(where) > 1:
            self._note_equal_shares(key, int(self.part.ranks.sum(nodes)))
        return 1.0 * nodes

    def areas_and_normals(self, where: list[Place], key: str) -> tuple[Array, Array]:
        if not self._follows_room(where):
            faces = self.surface(where, key)
            return self.weights(faces), self.normals(faces)
        integrals = self._integrate(self.surface_pieces(where, key), key)
        return integrals[:, 0], integrals[:, 1:]

    def surface_pieces(self, where: list[Place], key: str) -> list[Piece]:
        pieces = []
        for choice in self._choices(where, key, wanted=2):
            if (piece := self._piece(choice)) is None or not piece.outer:
                raise self._nothing(choice.key, "faces on the surface")
            pieces.append(piece)
        return pieces

    def _cell_points(self) -> Array:
        """The centres; but for a cell that is mostly outside, the nearest point of the room."""
        part, points = self.part, self.part.centres
        if (outside := part.filled(np.ones(len(points))) < 0.6).any():
            _, facet, feet = Nearest(part.room.surface)(points[outside])
            beyond = np.sum((points[outside] - feet) * simplices.area_vectors(part.room.surface[facet]), axis=1) > 0
            points[outside] = np.where(beyond[:, None], feet, points[outside])
        return points

    def _samples(self, piece: Piece) -> Iterator[Samples]:
        """Those that may touch this rank's block."""
        part, corners = self.part, piece.corners
        low, high = (np.array([part.coordinates(axis)[end] for axis in (2, 1, 0)]) for end in (0, -1))
        near = np.all((corners.max(axis=1) >= low) & (corners.min(axis=1) <= high), axis=1)
        if near.any():
            yield from sample(Piece(corners[near], piece.outer), part.lattice)

    def _on_block(self, nodes: Indices) -> tuple[Indices, Mask]:
        """From nodes of the lattice along x, y and z to places in the block's flat arrays, and which have one."""
        block = self.part.block
        local = nodes[:, ::-1] - block.origin
        here = np.all((local >= 0) & (local < block.shape), axis=1)
        return np.ravel_multi_index(tuple(local[here].T), block.shape), here

    def _integrate(self, pieces: list[Piece], key: str) -> Array:
        """For each owned node, the integrals of its shape function, and of that times the normal."""
        part, owned = self.part, np.flatnonzero(self.part.owned_nodes)
        integrals = np.zeros((part.owned, 4))
        for index, piece in enumerate(pieces):
            earlier = Nearest(np.concatenate([one.corners for one in pieces[:index]])) if index else None
            for samples in self._samples(piece):
                values = samples.weights[:, None] * np.c_[np.ones(len(samples.weights)), samples.normals]
                if earlier is not None:
                    values *= earlier.distances(samples.steps * part.lattice.spacing + part.lattice.origin)[:, None] > (
                        1e-4 * part.cell_size
                    )
                within = samples.steps - samples.cells
                for corner in _CORNERS:
                    places, here = self._on_block(samples.cells + corner)
                    shapes = np.where(corner, within[here], 1 - within[here]).prod(axis=1)
                    mine = part.owned_nodes.ravel()[places]
                    np.add.at(integrals, np.searchsorted(owned, places[mine]), (shapes[:, None] * values[here])[mine])
        total, dimension = part.ranks.sum(integrals[:, 0]), pieces[0].dimension
        if not total > 0:
            raise self._nothing(key, "cells with material")
        self.selected[key] = ("points: {:.0f}", "edges of length {:.5g}", "faces of area {:.5g}")[dimension].format(
            total
        )
        return integrals

    def _nodes_of(self, choice: Choice) -> Mask:
        part, piece = self.part, self._piece(choice)
        held = np.zeros(part.owned, dtype=bool)
        if not choice.is_thin:
            held = choice.holds(part.points)
        if piece is not None:
            return held | self._nodes_along(piece)
        if choice.named is None and not part.ranks.any(held):
            # A plane, a line or a point inside the part, or a region between the nodes, goes to the nearest ones.
            held = choice.margins(part.points) >= -HELD_WITHIN * part.sides.max()
            part.note(f"{choice.key}: the nearest nodes stand for this region, up to half a cell away.")
        return held

    def _nodes_along(self, piece: Piece) -> Mask:
        part, crossed = self.part, np.zeros(self.part.block.shape, dtype=bool)
        for samples in self._samples(piece):
            for corner in _CORNERS:
                crossed.ravel()[self._on_block(samples.cells + corner)[0]] = True
        held = crossed[part.owned_nodes]
        points = part.points_at(held)
        _, nearest, feet = Nearest(piece.corners)(points)
        offsets = (points - feet) / part.lattice.spacing
        if piece.outer:
            normals = simplices.unit(simplices.area_vectors(piece.corners[nearest] / part.lattice.spacing))
            heights = np.sum(offsets * normals, axis=1)
            offsets = np.c_[offsets - heights[:, None] * normals, heights.clip(max=0)]
        held[held] = np.abs(offsets).max(axis=1, initial=0) <= HELD_WITHIN
        return held
