"""Moves values between two partitions of one grid, of which the second may exist once in each of several teams."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lgf_fem.backends.voxel.blocks import Block, Box, box
from lgf_fem.core.ranks import Array, Indices, Mask, Ranks

# The first entry of a box in the whole grid, and its end.
type Ends = tuple[Indices, Indices]


def _overlap(one: Ends, other: Ends, origin: Indices) -> Box:
    """In an array whose index 0 lies at the `origin`."""
    low = np.maximum(one[0], other[0])
    return box(low - origin, np.maximum(np.minimum(one[1], other[1]), low) - origin)


def fetched(block: Block, cells: NDArray[Any], wanted: Box) -> NDArray[Any]:
    """Of an array in the block's shape: any box of the whole grid, from its owners. All ranks ask together."""
    ends = np.array([along.start for along in wanted]), np.array([along.stop for along in wanted])
    own, ranks = block.owned_by(block.place, nodes=False), block.ranks
    pieces = ranks.exchange([cells[_overlap(own, theirs, block.origin)] for theirs in ranks.collect(ends)])
    whole = np.zeros(ends[1] - ends[0], dtype=cells.dtype)
    for owned, piece in zip(ranks.collect(own), pieces, strict=True):
        if piece.size:
            whole[_overlap(ends, owned, ends[0])] = piece
    return whole


def _places(block: Block, listed: Mask, kept: Mask, others: Sequence[Ends], *, nodes: bool) -> list[Indices]:
    """For each of the other boxes: where its kept entries are in this rank's list."""
    numbers = np.cumsum(listed, dtype=np.int32).reshape(listed.shape) - 1
    boxes = (_overlap(block.owned_by(block.place, nodes=nodes), ends, block.origin) for ends in others)
    return [numbers[one][kept[one]] for one in boxes]


class Route:
    """From the `kept` ones of the entries that a block has `listed`, to a block that lists just those.

    Both run along x, then y, then z. So the entries of a box have the same order in each, and need no ids.
    """

    def __init__(self, source: Block, listed: Mask, kept: Mask, target: Block, theirs: Mask, *, nodes: bool) -> None:
        self.ranks: Ranks = source.ranks
        sources, targets = (self.ranks.collect(one.owned_by(one.place, nodes=nodes)) for one in (source, target))
        self._sent = _places(source, listed, kept, targets, nodes=nodes)
        self._received = _places(target, theirs, theirs, sources, nodes=nodes)
        self._counts, self._team_size = (int(listed.sum()), int(theirs.sum())), target.ranks.size

    def there(self, by_team: Sequence[Array | None], width: int = 1) -> Array | None:
        """Each team gets its own list, whose entries have `width` values; or nothing."""
        lists = (by_team[rank // self._team_size] for rank in range(self.ranks.size))
        outgoing = [_taken(values, places, width) for values, places in zip(lists, self._sent, strict=True)]
        return _joined(self.ranks.exchange(outgoing), self._received, self._counts[1], width)

    def back(self, values: Array | None, width: int = 1) -> list[Array | None]:
        """The list of each team. It is 0 on the entries that were not kept."""
        pieces = self.ranks.exchange([_taken(values, places, width) for places in self._received])
        teams = (slice(first, first + self._team_size) for first in range(0, self.ranks.size, self._team_size))
        return [_joined(pieces[team], self._sent[team], self._counts[0], width) for team in teams]


def _entries(values: Array, width: int) -> NDArray[Any]:
    """As one item for each entry, which NumPy moves far quicker than a row."""
    return np.ascontiguousarray(values, dtype=float).view(f"V{8 * width}")


def _taken(values: Array | None, places: Indices, width: int) -> Array | None:
    return None if values is None else _entries(values, width).take(places).view(float)


def _joined(pieces: Sequence[Array | None], places: Sequence[Indices], count: int, width: int) -> Array | None:
    whole = np.zeros(count * width)
    for piece, own in zip(pieces, places, strict=True):
        if piece is None:
            return None
        _entries(whole, width)[own] = _entries(piece, width)
    return whole
