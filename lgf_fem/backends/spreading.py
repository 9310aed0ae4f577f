"""What a total, such as a force or a mass, is spread over. The rules are the same on both engines."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from lgf_fem.backends.extent import single_coordinates
from lgf_fem.backends.selections import Selections
from lgf_fem.core.ranks import Array, Mask, Ranks
from lgf_fem.geometry.settings import Selector


@dataclass(frozen=True)
class Kind:
    """Of entities: their dimension, and whether only those on the surface count."""

    dimension: int
    outer: bool = False
    # For a section, the single coordinates that it lies on. Facets on the surface lie in one of these themselves.
    planes: tuple[tuple[int, float], ...] = ()

    @property
    def held_dimension(self) -> int:
        """That of what a place holds of them."""
        return max(self.dimension - len(self.planes) + self.outer, 0) if self.planes else self.dimension


@dataclass(frozen=True)
class Spread:
    """Over a region of some dimension, the integral of each owned node's shape function."""

    ranks: Ranks
    dimension: int
    weights: Array
    # The owned nodes of the entities that it reaches, and how many entities those are on all ranks.
    nodes: Mask
    count: int
    # Whether it holds only a part of any.
    is_cut: bool = False

    def shares(self) -> Array:
        """Weights that sum to one over all ranks."""
        return self.weights / self.ranks.sum(self.weights)


@dataclass(frozen=True)
class Carrier[Selection]:
    """What one place has been found to mean. Without a `kind`, it is not joined with other places."""

    selection: Selection
    kind: Kind | None
    spread: Spread


class Spreading[Selection](Selections, ABC):
    """A `Selection` is one place, as an engine holds it."""

    @abstractmethod
    def _spread(self, union: list[tuple[Selection, Kind]]) -> Spread:
        """The kinds differ only in whether they are `outer`."""

    @abstractmethod
    def _passes_through_cells(self, selection: Selection) -> bool:
        """Whether one of its single coordinates does, and so is no layer of nodes."""

    def _kinds(self, selection: Selection, place: Selector) -> Iterator[Kind]:
        """As totals prefer them: the surface, cells, a section, inner facets, edges, points."""
        dimension, planes = self.mesh.dimension, single_coordinates(place, self.mesh.frame)
        yield Kind(dimension - 1, outer=True)
        if not planes:
            yield Kind(dimension)
        elif self._passes_through_cells(selection):
            # A line or a point on a flat face is a section of that face's facets.
            if len(planes) > 1:
                yield Kind(dimension - 1, outer=True, planes=planes)
            yield Kind(dimension, planes=planes)
        yield from (Kind(lower) for lower in reversed(range(dimension)))

    def _first_carrier(self, selection: Selection, kinds: Iterable[Kind]) -> Carrier[Selection] | None:
        found = (Carrier(selection, kind, self._spread([(selection, kind)])) for kind in kinds)
        return next((carrier for carrier in found if carrier.spread.count), None)

    def _joined(self, carriers: list[Carrier[Selection]], key: str) -> Spread:
        """The union of those of the highest dimension. If that misses nodes of the others, all nodes share alike."""
        ranks, dimension = self.mesh.ranks, max(carrier.spread.dimension for carrier in carriers)
        spreads = self._unions([carrier for carrier in carriers if carrier.spread.dimension == dimension])
        nodes, weights = np.any([one.nodes for one in spreads], axis=0), [one.weights for one in spreads]
        every = np.any([carrier.spread.nodes for carrier in carriers], axis=0)
        count = sum(one.count for one in spreads)
        if ranks.any(every & ~nodes):
            count, dimension, nodes = int(ranks.sum(every)), 0, every
            self._note_equal_shares(key, count)
            weights = [self._equal_shares([carrier.spread for carrier in carriers])]
        elif dimension == 0:
            weights = [self._equal_shares(spreads)]
            count = round(ranks.sum(weights))
        self.selected[key] = f"{self._noun(dimension)}: {count:,}"
        return Spread(ranks, dimension, np.sum(weights, axis=0), nodes, count)

    def _unions(self, carriers: list[Carrier[Selection]]) -> list[Spread]:
        """Places on the same entities are integrated together, so that what two of them hold counts once."""
        spreads, alike = [], dict[object, list[tuple[Selection, Kind]]]()
        for carrier in carriers:
            if carrier.kind is None or len(carriers) == 1:
                spreads.append(carrier.spread)
            else:
                key = carrier.kind.dimension, carrier.kind.planes
                alike.setdefault(key, []).append((carrier.selection, carrier.kind))
        return spreads + [self._spread(union) for union in alike.values()]

    def _equal_shares(self, spreads: list[Spread]) -> Array:
        """1 for each node. A place that ends between nodes counts as much, and keeps its own line of action."""
        ranks = self.mesh.ranks
        whole = [one.nodes for one in spreads if not one.is_cut]
        shares = 1.0 * np.any([np.zeros(self.mesh.owned, dtype=bool), *whole], axis=0)
        for one in spreads:
            if one.is_cut:
                shares += one.weights / ranks.sum(one.weights) * (ranks.sum(one.nodes) if one.dimension else 1)
        return shares
