"""Maps between the mesh file's axes, which a study and its results use, and the coordinates of a flat mesh."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.notes import Note
from lgf_fem.core.ranks import Array


@dataclass(frozen=True)
class Frame:
    """A mesh's coordinate k is the file's axis `axes[k]`. Along the other axes the mesh lies at `origin`."""

    axes: tuple[int, ...]
    origin: tuple[float, ...] = (0.0, 0.0, 0.0)
    # A point this far from the mesh's plane or line is in it.
    slack: float = 0.0

    @classmethod
    def around(cls, points: Array, dimension: int) -> "Frame":
        """The frame of a mesh that is given with three coordinates."""
        widest_first = np.argsort(-np.ptp(points, axis=0), kind="stable")
        axes = tuple(sorted(widest_first[:dimension].tolist()))
        return cls(axes, tuple(0.0 if axis in axes else float(points[0, axis]) for axis in range(3)))

    @property
    def letters(self) -> str:
        return "".join("xyz"[axis] for axis in self.axes)

    @property
    def across(self) -> list[int]:
        """The file's axes along which the mesh has no extent."""
        return [axis for axis in range(3) if axis not in self.axes]

    @property
    def turned(self) -> bool:
        """Whether the mesh is in another plane than xy, or along another axis than x."""
        return self.axes != tuple(range(len(self.axes)))

    def __str__(self) -> str:
        constants = " and ".join(f"{'xyz'[axis]} = {self.origin[axis]:.12g}" for axis in self.across)
        return f"{len(self.axes)}D" + (f", at {constants}" if constants else "")

    def notes(self) -> list[Note]:
        if not (self.turned or any(self.origin)):
            return []
        short_form = f"a point or vector may also be given as [{', '.join(self.letters)}]"
        return [Note(f"The mesh is {self}. The study and the results use the file's x, y and z; {short_form}.")]

    def meets(self, axis: int, low: float, high: float) -> bool:
        """Whether a range along one of the axes `across` holds the mesh. In a plane z = constant, 0 does too."""
        positions = [self.origin[axis]] if self.turned else [self.origin[axis], 0.0]
        return any(low - self.slack <= position <= high + self.slack for position in positions)

    def ranges(self, spans: Iterable[list[float] | None], key: str) -> Iterator[tuple[int, float, float]]:
        """A selector's ranges along x, y and z, each as the mesh's own axis and the two ends."""
        for axis, span in enumerate(spans):
            if span is not None and axis in self.axes:
                yield self.axes.index(axis), span[0], span[1]
            elif span is not None and not self.meets(axis, *span):
                raise InputError(f"{key}: the mesh is {self}, and has no other {'xyz'[axis]}.")

    def point(self, values: list[float], key: str) -> Array:
        """A point of the study, in the mesh's coordinates."""
        own, others = self._split(values, key, "coordinates")
        for axis, value in others.items():
            if not self.meets(axis, value, value):
                raise InputError(f"{key}: the mesh is {self}, so {values} is outside the mesh.")
        return own

    def vector(self, values: list[float], key: str) -> Array:
        """A vector of the study, in the mesh's coordinates."""
        own, others = self._split(values, key, "components")
        for axis, value in others.items():
            if value:
                raise InputError(f"{key}: the mesh is {self}, so the component along {'xyz'[axis]} must be 0.")
        return own

    def _split(self, values: list[float], key: str, noun: str) -> tuple[Array, dict[int, float]]:
        """The values along the mesh's axes, and by axis those that are given across it."""
        if len(values) == len(self.axes):
            return np.array(values, dtype=float), {}
        if len(values) <= max(self.axes):
            forms = dict.fromkeys(f"[{', '.join(letters)}]" for letters in (self.letters, "xyz"))
            raise InputError(f"{key}: the mesh is {self}, so this needs the {noun} {' or '.join(forms)}.")
        own = np.array([values[axis] for axis in self.axes], dtype=float)
        return own, {axis: values[axis] for axis in self.across if axis < len(values)}

    def file_vectors(self, vectors: Array) -> Array:
        """Rows in the mesh's coordinates, as rows of three in the file's."""
        spread = np.zeros((len(vectors), 3), dtype=vectors.dtype)
        spread[:, self.axes] = vectors
        return spread

    def file_points(self, points: Array) -> Array:
        return self.file_vectors(points) + self.origin

    def spell(self, point: Array, within: float) -> str:
        """A point for a message, with digits enough to place it `within` a distance."""
        shown = self.file_points(point[None])[0] if self.turned else point
        return ", ".join(spell(value, within) for value in shown)


def spell(value: float, within: float) -> str:
    """A coordinate for a message, with digits enough to place it `within` a distance."""
    rounded = round(float(value), int(np.ceil(-np.log10(within))))
    return f"{rounded + 0.0:.15g}"
