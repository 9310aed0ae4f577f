"""The rules of a `where` that both engines share: what it holds, and what a total such as a force is spread over.

A total goes to the first kind of entity that a selector holds any of: facets on the surface, cells, a section through
cells, inner facets, edges, points. Each engine only says how a selector cuts its entities.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from lgf_fem.backends.extent import single_coordinates
from lgf_fem.backends.selections import Selections
from lgf_fem.core.ranks import Array, Mask
from lgf_fem.geometry.design_space.resolved_region import ResolvedRegion
from lgf_fem.geometry.settings import Selector


@dataclass
class Selection:
    """One selector, as an engine holds it."""

    selector: Selector
    key: str
    # What the design space makes of the selector without its coordinates, if that is needed.
    shape: ResolvedRegion | None = None


@dataclass(frozen=True)
class EntityKind:
    dimension: int
    # Whether only those on the surface count.
    outer: bool = False
    # For a section, the single coordinates that it lies on. Facets on the surface lie in one of these themselves.
    planes: tuple[tuple[int, float], ...] = ()

    @property
    def held_dimension(self) -> int:
        """The dimension of what a selector holds of these entities."""
        return max(self.dimension - len(self.planes) + self.outer, 0) if self.planes else self.dimension


@dataclass(frozen=True)
class Spread:
    """Over a region of some dimension, the integral of each owned node's shape function."""

    dimension: int
    weights: Array
    # The owned nodes of the entities that it reaches, and how many entities those are on all ranks.
    nodes: Mask
    count: int
    # Whether it holds only a part of any.
    is_cut: bool = False


@dataclass(frozen=True)
class Carrier[One: Selection]:
    """What carries a total for one selector. Without a `kind`, it is not integrated together with others."""

    selection: One
    kind: EntityKind | None
    spread: Spread


class RegionRules[One: Selection, Held](Selections, ABC):
    """`Held` is the engine's form of the entities that a region holds."""

    @abstractmethod
    def _clip(self, union: list[tuple[One, EntityKind]]) -> Held:
        """The kinds differ only in whether they are `outer`."""

    @abstractmethod
    def _count(self, held: Held) -> int:
        """This rank's entities."""

    @abstractmethod
    def _spread(self, union: list[tuple[One, EntityKind]]) -> Spread: ...

    @abstractmethod
    def _passes_through_cells(self, one: One) -> bool:
        """Whether one of its single coordinates does, and so is no layer of nodes."""

    def _held(self, selections: list[One], kind: EntityKind, key: str) -> Held:
        """The union of selectors that must each hold some cells, or some facets on the surface."""
        noun = "facets on the surface" if kind.outer else "cells"
        for one in selections:
            held = self._clip([(one, kind)])
            self._require(self._count(held), one.key, noun)
        if len(selections) > 1:
            held = self._clip([(one, kind) for one in selections])
        self._record(key, noun, self._count(held))
        return held

    def _kinds(self, one: One) -> Iterator[EntityKind]:
        """In the order in which a total prefers them."""
        dimension, planes = self.mesh.dimension, single_coordinates(one.selector, self.mesh.frame)
        yield EntityKind(dimension - 1, outer=True)
        if not planes:
            yield EntityKind(dimension)
        elif self._passes_through_cells(one):
            # A line or a point on a flat face is a section of that face's facets.
            if len(planes) > 1:
                yield EntityKind(dimension - 1, outer=True, planes=planes)
            yield EntityKind(dimension, planes=planes)
        yield from (EntityKind(lower) for lower in reversed(range(dimension)))

    def _first_carrier(self, one: One, kinds: Iterable[EntityKind]) -> Carrier[One] | None:
        found = (Carrier(one, kind, self._spread([(one, kind)])) for kind in kinds)
        return next((carrier for carrier in found if carrier.spread.count), None)

    def _shares(self, carriers: list[Carrier[One]], key: str) -> Array:
        """Over the union of those of the highest dimension. If that misses nodes of others, all nodes share alike."""
        ranks, dimension = self.mesh.ranks, max(carrier.spread.dimension for carrier in carriers)
        spreads = self._unions([carrier for carrier in carriers if carrier.spread.dimension == dimension])
        reached = np.any([one.nodes for one in spreads], axis=0)
        every = np.any([carrier.spread.nodes for carrier in carriers], axis=0)
        if ranks.any(every & ~reached):
            weights = self._equal_shares([carrier.spread for carrier in carriers])
            count, dimension = int(ranks.sum(every)), 0
            outcome = f"each of their {count:,} nodes takes an equal share"
            self.mesh.notes.info(f"{key}: the selectors are of different dimensions, so {outcome}.")
        elif dimension == 0:
            weights = self._equal_shares(spreads)
            count = round(ranks.sum(weights))
        else:
            weights = np.sum([one.weights for one in spreads], axis=0)
            count = sum(one.count for one in spreads)
        self.selected[key] = f"{self._noun(dimension)}: {count:,}"
        return weights / ranks.sum(weights)

    def _unions(self, carriers: list[Carrier[One]]) -> list[Spread]:
        """Selectors on the same entities are integrated together, so that what two of them hold counts once."""
        spreads, alike = [], dict[object, list[tuple[One, EntityKind]]]()
        for carrier in carriers:
            if carrier.kind is None or len(carriers) == 1:
                spreads.append(carrier.spread)
            else:
                key = carrier.kind.dimension, carrier.kind.planes
                alike.setdefault(key, []).append((carrier.selection, carrier.kind))
        return spreads + [self._spread(union) for union in alike.values()]

    def _equal_shares(self, spreads: list[Spread]) -> Array:
        """1 for each node. A region that ends between nodes counts as much, and keeps its own line of action."""
        ranks = self.mesh.ranks
        whole = [one.nodes for one in spreads if not one.is_cut]
        shares = 1.0 * np.any([np.zeros(self.mesh.owned, dtype=bool), *whole], axis=0)
        for one in spreads:
            if one.is_cut:
                shares += one.weights / ranks.sum(one.weights) * (ranks.sum(one.nodes) if one.dimension else 1)
        return shares
