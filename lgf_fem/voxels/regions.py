"""What a `where` selects of a voxel grid. The rules are those of any mesh; only nothing is listed corner by corner.

Masks have the shape of a rank's block, ghosts included. An edge, face or cell has the index of its lowest corner.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from lgf_fem.core.ranks import Array, Mask
from lgf_fem.engine.selections import Selections
from lgf_fem.geometry.naming import named_groups
from lgf_fem.geometry.places import Sites
from lgf_fem.geometry.settings import Place
from lgf_fem.geometry.slack import Precision
from lgf_fem.voxels.blocks import from_corners, to_corners
from lgf_fem.voxels.part import VoxelPart

# The axes of a block's arrays along which an entity extends: none for a point, and all three for a cell.
type Axes = tuple[int, ...]
ALL = (0, 1, 2)


@dataclass(frozen=True)
class Entities:
    """Some of one dimension, by their axes."""

    dimension: int
    masks: dict[Axes, Mask]

    def corners(self) -> Mask:
        return np.any([to_corners(mask, axes) for axes, mask in self.masks.items()], axis=0)


class VoxelRegions(Selections):
    part: VoxelPart

    def __init__(self, part: VoxelPart) -> None:
        super().__init__(part)
        self.precision = Precision(
            float((part.high - part.low).max()), float(np.abs([part.low, part.high]).max()), 0.0, 0.0
        )

    def nodes(self, where: list[Place], key: str) -> Mask:
        owned = self.part.owned_nodes
        union = np.any([self._require(mask[owned], label, "nodes") for mask, label in self._select(where, key)], axis=0)
        self._record(key, "nodes", union)
        return union

    def cells(self, where: list[Place], key: str) -> Mask:
        owned, selections = self.part.owned_cells, self._select(where, key, centres=True)
        union = np.any([self._require(mask[owned], label, "cells") for mask, label in selections], axis=0)
        self._record(key, "cells", union)
        return union

    def surface(self, where: list[Place], key: str) -> Entities:
        """The faces of the surface that lie wholly in the region."""
        noun, found = "facets on the surface", []
        for nodes, label in self._select(where, key):
            found.append(self._spanned(nodes, 2, outer=True))
            if not self._count(found[-1]):
                raise self._nothing(label, noun)
        self._record_count(key, noun, union := _union(found))
        return union

    def anything(self, where: list[Place], key: str) -> Entities:
        """What a total is spread over: entities of one dimension that hold all the nodes, or else the nodes."""
        part = self.part
        carriers = [self._carrier(nodes, label) for nodes, label in self._select(where, key)]
        dimension = max(carrier.dimension for carrier in carriers)
        chosen = _union([carrier for carrier in carriers if carrier.dimension == dimension])
        nodes = np.any([carrier.corners() for carrier in carriers], axis=0) & part.owned_nodes
        if part.ranks.any(nodes & ~chosen.corners()):
            self._note_equal_shares(key, int(part.ranks.sum(nodes)))
            chosen = Entities(0, {(): nodes})
        self._record_count(key, self._noun(chosen.dimension), chosen)
        return chosen

    def weights(self, entities: Entities) -> Array:
        """The integral of each owned node's shape function over them."""
        return sum((self._integrals(mask.view(np.int8), axes) for axes, mask in entities.masks.items()), np.zeros(1))

    def normals(self, faces: Entities) -> Array:
        present, columns = self.part.present.view(np.int8), []
        for across in (2, 1, 0):
            axes = tuple(axis for axis in ALL if axis != across)
            # The normal leads from the present cell to the absent one.
            outward = np.roll(present, 1, axis=across) - present
            columns.append(self._integrals(outward * faces.masks[axes], axes))
        return np.stack(columns, axis=1)

    def on_plane(self, axis: int, position: float) -> Mask:
        """The owned nodes at this coordinate along x, y or z."""
        return self._inside(Place.model_validate({"xyz"[axis]: position}), "", centres=False)[self.part.owned_nodes]

    def _integrals(self, counts: Array, axes: Axes) -> Array:
        return to_corners(counts, axes)[self.part.owned_nodes] * np.prod(self.part.sides[list(axes)] / 2)

    def _select(self, where: list[Place], key: str, *, centres: bool = False) -> Iterator[tuple[Mask, str]]:
        for place, label in self.labelled(where, key):
            named_groups(place, self.part.groups, label, dimension=3, wanted=None)
            yield self._inside(place, label, centres=centres), label

    def _inside(self, place: Place, key: str, *, centres: bool) -> Mask:
        """Ranges are tested along each axis apart, and a ball only on the layers within them."""
        part = self.part
        along = [part.coordinates(axis, centres=centres) for axis in ALL]
        passed = []
        for axis, span in enumerate((place.z, place.y, place.x)):
            line = self._sites(np.tile(along[axis][:, None], 3))
            passed.append(np.full(len(line.points), True) if span is None else line.between(2 - axis, *span))
        mask = passed[0][:, None, None] & passed[1][:, None] & passed[2]
        if place.center is not None and place.radius is not None:
            centre = part.frame.point(place.center, f"{key}.center")
            for z, layer in zip(along[0], mask, strict=True):
                y, x = np.nonzero(layer & (abs(z - centre[2]) <= place.radius + part.sides[0]))
                layer[...] = False
                points = np.stack([along[2][x], along[1][y], np.full(len(x), z)], axis=1)
                layer[y, x] = self._sites(points).in_ball(centre, place.radius)
        return mask

    def _sites(self, points: Array) -> Sites:
        return Sites(points, np.broadcast_to(self.part.sides[::-1], points.shape), self.precision, self.part.frame)

    def _spanned(self, nodes: Mask, dimension: int, *, outer: bool = False) -> Entities:
        """The entities of the present cells whose corners are all selected; with `outer`, those of only one cell."""
        masks = {}
        for axes in combinations(ALL, dimension):
            cells_at_it = to_corners(self.part.present.view(np.int8), tuple(set(ALL) - set(axes)))
            masks[axes] = from_corners(nodes, axes, np.logical_and) & (cells_at_it == 1 if outer else cells_at_it > 0)
            # The lower ghosts of a block do not know the cells below them, and touch no owned node.
            for axis in set(ALL) - set(axes):
                np.moveaxis(masks[axes], axis, 0)[0] = False
        return Entities(dimension, masks)

    def _carrier(self, nodes: Mask, key: str) -> Entities:
        """The first kind that a place holds any of: the surface, cells, inner faces, edges, points."""
        self._require(nodes[self.part.owned_nodes], key, "nodes")
        kinds = ((2, True), (3, False), (2, False), (1, False), (0, False))
        return next(some for size, outer in kinds if self._count(some := self._spanned(nodes, size, outer=outer)))

    def _owned(self, entities: Entities) -> int:
        return sum(int(np.count_nonzero(mask[self.part.block.nodes])) for mask in entities.masks.values())

    def _count(self, entities: Entities) -> int:
        return int(self.part.ranks.sum(self._owned(entities)))

    def _record_count(self, key: str, noun: str, entities: Entities) -> None:
        self._record(key, noun, self._owned(entities))


def _union(some: list[Entities]) -> Entities:
    return Entities(some[0].dimension, {axes: np.any([one.masks[axes] for one in some], 0) for axes in some[0].masks})
