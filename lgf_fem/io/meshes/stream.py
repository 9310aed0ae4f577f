"""Takes numbers in order from text or bytes. A count that the data cannot hold is refused before allocating."""

from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lgf_fem.core.errors import InputError
from lgf_fem.io.meshes.arrays import whole


class NumberStream:
    """Kinds are NumPy's codes, such as "i4". Whole numbers come out with 64 bits."""

    def __init__(self, data: bytes, order: str | None) -> None:
        """`order` is the byte order, "<" or ">"; None for text."""
        self.data, self.order = data, order
        self.at = 0
        self.values = np.zeros(0) if order or not data.strip() else np.fromstring(data, sep=" ")

    def table(self, count: int, columns: list[tuple[str, int]]) -> list[NDArray[Any]]:
        """`count` records. For each kind and width in `columns`, an array with a row for each record."""
        sizes = [width * (np.dtype(kind).itemsize if self.order else 1) for kind, width in columns]
        start, end = self.at, self.at + int(count) * sum(sizes)
        if not start <= end <= len(self.data if self.order else self.values):
            raise InputError(f"the file is cut off or damaged: it states {count:,} entries, too many for its size.")
        self.at = end
        stream = np.frombuffer(self.data, np.uint8, end - start, start) if self.order else self.values[start:end]
        records = stream.reshape(count, sum(sizes))
        arrays = []
        for (kind, _), size, stop in zip(columns, sizes, accumulate(sizes), strict=True):
            values = records[:, stop - size : stop]
            if self.order:
                values = np.ascontiguousarray(values).view(self.order + kind)
            arrays.append(values if kind.startswith("f") else whole(values))
        return arrays

    def take(self, count: int, kind: str) -> NDArray[Any]:
        return self.table(count, [(kind, 1)])[0][:, 0]

    def one(self, kind: str) -> int:
        return int(self.take(1, kind)[0])

    def rest(self, kind: str) -> NDArray[Any]:
        left = (len(self.data) - self.at) // np.dtype(kind).itemsize if self.order else len(self.values) - self.at
        return self.take(left, kind)

    def finish(self) -> None:
        if self.data[self.at :].strip() if self.order else self.at < len(self.values):
            raise InputError("the file is damaged: a section holds more than it states. Export it again.")
