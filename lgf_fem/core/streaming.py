"""Distributed arrays on their way into one file, a piece at a time, so that no rank holds a whole one."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lgf_fem.core.ranks import Indices, Ranks

# The rows that are under way at once, over all ranks.
MAX_ROWS_UNDER_WAY = 2**17
MIN_PIECE_ROWS = 2**10

# The rows of a rank's array at an index.
type Rows = Callable[[Any], NDArray[Any]]


class Ordering:
    """The order of rows by their ids, which are distinct over the ranks and not negative."""

    def __init__(self, ids: Indices, ranks: Ranks) -> None:
        self.ranks = ranks
        self.count = int(ranks.sum(len(ids)))
        self._order = None if np.all(ids[1:] > ids[:-1]) else np.argsort(ids)
        self._ids = ids if self._order is None else ids[self._order]
        # A piece has the rows of this many consecutive ids.
        self.span = max(MAX_ROWS_UNDER_WAY // ranks.size, MIN_PIECE_ROWS)
        self.piece_count = int(max(ranks.max(self._ids[-1:]), -1)) // self.span + 1

    def pieces[T](self, rows: Rows, encode: Callable[[NDArray[Any]], T]) -> Iterator[T]:
        """The pieces in order on rank 0, and none on the others, which must still run through. All ranks encode."""
        ranks = self.ranks
        for first in range(0, self.piece_count, ranks.size):
            ends = np.searchsorted(self._ids, (self.span * (first + np.arange(ranks.size + 1))).astype(np.int64))
            parts = [slice(start, stop) for start, stop in pairwise(ends.tolist())]
            outgoing = [(self._ids[part], rows(part if self._order is None else self._order[part])) for part in parts]
            ids, values = (np.concatenate(some) for some in zip(*ranks.exchange(outgoing), strict=True))
            encoded = encode(values if np.all(ids[1:] > ids[:-1]) else values[np.argsort(ids, kind="stable")])
            arrived = [encoded] if ranks.size == 1 else ranks.comm.gather(encoded) or []
            yield from arrived[: self.piece_count - first]


def write_streams(ranks: Ranks, streams: Sequence[Iterator[Any]], write: Callable[[], None]) -> None:
    """Rank 0 runs `write`, which takes the streams in turn. If it fails, they still run out, and all ranks raise."""

    def drain() -> None:
        for stream in streams:
            for _ in stream:
                pass

    def task() -> None:
        try:
            write()
        except OSError:
            drain()
            raise

    if ranks.rank != 0:
        drain()
    ranks.on_root(task)
