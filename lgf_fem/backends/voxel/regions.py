"""What a `where` selects of a voxel grid. The rules are those of any mesh; only no list of all corners is made.

Masks have the shape of a rank's block, ghosts included. An edge, face or cell has the index of its lowest corner.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from lgf_fem.backends.extent import extent_of, single_coordinates
from lgf_fem.backends.spreading import Carrier, Kind, Spread, Spreading
from lgf_fem.backends.voxel.blocks import to_corners
from lgf_fem.backends.voxel.mesh import VoxelMesh
from lgf_fem.backends.voxel.patch import Axes, VoxelPatch, corner_offsets
from lgf_fem.core.batches import batches
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry import clipping, quadratic
from lgf_fem.geometry.clipping import Extent
from lgf_fem.geometry.design_space.resolved_region import ResolvedRegion
from lgf_fem.geometry.naming import named_groups
from lgf_fem.geometry.places import Sites
from lgf_fem.geometry.settings import Selector
from lgf_fem.geometry.slack import Precision

ALL = (0, 1, 2)
# The entities that are listed by their corners at once.
BATCH = 2**16


@dataclass(frozen=True)
class Selection:
    place: Selector
    key: str
    # What the design space makes of the place without its coordinates, if that is needed.
    shape: ResolvedRegion | None = None


class VoxelRegions(Spreading[Selection]):
    mesh: VoxelMesh

    def __init__(self, mesh: VoxelMesh) -> None:
        super().__init__(mesh)
        self.precision = Precision(
            float((mesh.high - mesh.low).max()), float(np.abs([mesh.low, mesh.high]).max()), 0.0, 0.0
        )

    def nodes(self, where: list[Selector], key: str) -> Mask:
        owned = self.mesh.owned_nodes
        union = np.any([self._require(mask[owned], label, "nodes") for mask, label in self._select(where, key)], axis=0)
        self._record(key, "nodes", union)
        return union

    def cells(self, where: list[Selector], key: str) -> Mask:
        owned, selections = self.mesh.owned_cells, self._select(where, key, centres=True)
        union = np.any([self._require(mask[owned], label, "cells") for mask, label in selections], axis=0)
        self._record(key, "cells", union)
        return union

    def surface(self, where: list[Selector], key: str) -> list[VoxelPatch]:
        """The region's part of the faces on the surface."""
        return self._held(self._selections(where, key), Kind(2, outer=True), key, "facets on the surface")

    def volume(self, where: list[Selector], key: str) -> VoxelPatch:
        """The region's part of the cells."""
        return self._held(self._selections(where, key), Kind(3), key, "cells")[0]

    def anything(self, where: list[Selector], key: str) -> Spread:
        """What a total is spread over."""
        return self._joined([self._carrier(one) for one in self._selections(where, key)], key)

    def on_plane(self, axis: int, position: float) -> Mask:
        """The owned nodes at this coordinate along x, y or z."""
        return self._inside(Selector.model_validate({"xyz"[axis]: position}), "", centres=False)[self.mesh.owned_nodes]

    def _selections(self, where: list[Selector], key: str) -> list[Selection]:
        for place, label in self.labelled(where, key):
            named_groups(place, self.mesh.groups, label, dimension=3, wanted=None)
        return [Selection(place, label) for place, label in self.labelled(where, key)]

    def _select(self, where: list[Selector], key: str, *, centres: bool = False) -> Iterator[tuple[Mask, str]]:
        for place, label in self.labelled(where, key):
            named_groups(place, self.mesh.groups, label, dimension=3, wanted=None)
            yield self._inside(place, label, centres=centres), label

    def _inside(self, place: Selector, key: str, *, centres: bool) -> Mask:
        """Ranges are tested along each axis apart, and a ball only on the layers within them."""
        mesh = self.mesh
        along = [mesh.coordinates(axis, centres=centres) for axis in ALL]
        passed = []
        for axis, span in enumerate((place.z, place.y, place.x)):
            line = self._sites(np.tile(along[axis][:, None], 3))
            passed.append(np.full(len(line.points), True) if span is None else line.between(2 - axis, *span))
        mask = passed[0][:, None, None] & passed[1][:, None] & passed[2]
        if place.center is not None and place.radius is not None:
            centre = mesh.frame.point(place.center, f"{key}.center")
            for z, layer in zip(along[0], mask, strict=True):
                y, x = np.nonzero(layer & (abs(z - centre[2]) <= place.radius + mesh.sides[0]))
                layer[...] = False
                points = np.stack([along[2][x], along[1][y], np.full(len(x), z)], axis=1)
                layer[y, x] = self._sites(points).in_ball(centre, place.radius)
        return mask

    def _sites(self, points: Array) -> Sites:
        return Sites(points, np.broadcast_to(self.mesh.sides[::-1], points.shape), self.precision, self.mesh.frame)

    def _carrier(self, one: Selection) -> Carrier[Selection]:
        if (carrier := self._first_carrier(one, self._kinds(one, one.place))) is None:
            raise self._nothing(one.key, "nodes")
        return carrier

    def _passes_through_cells(self, selection: Selection) -> bool:
        planes = single_coordinates(selection.place, self.mesh.frame)
        return not all(self.mesh.ranks.any(self.on_plane(*plane)) for plane in planes)

    def _held(self, selections: list[Selection], kind: Kind, key: str, noun: str) -> list[VoxelPatch]:
        """The union of places that must each hold something of this kind."""
        for one in selections:
            patches = self._patches([(one, kind)])
            self._require(np.array([patch.count > 0 for patch in patches]), one.key, noun)
        if len(selections) > 1:
            patches = self._patches([(one, kind) for one in selections])
        self._record(key, noun, sum(patch.count for patch in patches))
        return patches

    def _spread(self, union: list[tuple[Selection, Kind]]) -> Spread:
        ranks, patches = self.mesh.ranks, self._patches(union)
        weights = np.zeros(self.mesh.owned)
        for patch in patches:
            # Cells need the other ranks' values, so no rank may leave them out.
            if len(patch.axes) == 3 or len(patch.cut) or patch.whole.any():
                weights += patch.weights()
        count, is_cut = ranks.sum([one.count for one in patches]), ranks.any([len(one.cut) for one in patches])
        return Spread(ranks, union[0][1].held_dimension, weights, weights > 0, int(count), is_cut)

    def _patches(self, union: list[tuple[Selection, Kind]]) -> list[VoxelPatch]:
        """One for each direction that entities of this dimension have."""
        return [self._patch(union, axes) for axes in combinations(ALL, union[0][1].dimension)]

    def _patch(self, union: list[tuple[Selection, Kind]], axes: Axes) -> VoxelPatch:
        mesh, offsets = self.mesh, corner_offsets(self.mesh, axes)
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
        """Each with the fills of its cells, if material fills those only in part."""
        return ((entities[batch], None) for batch in batches(len(entities), BATCH))

    def _extent(self, one: Selection, sites: Sites, entities: Indices, fills: Array | None) -> tuple[Extent, Mask]:
        """Also which of the entities it is for."""
        return extent_of(one.place, sites, one.key, []), np.ones(len(entities), dtype=bool)

    def _in_material(self, region: list[tuple[Extent, Mask]], sites: Sites) -> list[tuple[Extent, Mask]]:
        return region

    def _near(self, one: Selection, kind: Kind, axes: Axes) -> Mask:
        """The entities of a kind that touch an owned node, and are within a cell of the place's coordinates."""
        mesh, place, along = self.mesh, one.place, []
        for axis, span in enumerate((place.z, place.y, place.x)):
            low, high = span or (-np.inf, np.inf)
            if place.center is not None and place.radius is not None:
                centre = mesh.frame.point(place.center, f"{one.key}.center")[2 - axis]
                low, high = max(low, centre - place.radius), min(high, centre + place.radius)
            side, middles = mesh.sides[axis], mesh.coordinates(axis, centres=axis in axes)
            along.append((middles >= low - 0.8 * side) & (middles <= high + 0.8 * side))
            along[-1][mesh.block.nodes[axis].stop :] = False
            along[-1][0] &= axis in axes
        cells_at_it = to_corners(mesh.present.view(np.int8), tuple(set(ALL) - set(axes)))
        exists = cells_at_it == 1 if kind.outer else cells_at_it > 0
        return np.asarray(exists & along[0][:, None, None] & along[1][:, None] & along[2])
