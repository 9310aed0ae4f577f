"""The result of a run on voxels, read one field at a time and without the cells' corners.

A general reader would take ten times the memory of the field that a picture or an export needs.
"""

import base64
import json
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from math import prod
from pathlib import Path
from typing import IO, Any, Self
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry.lattice import Lattice
from lgf_fem.results.stored import RESULT, SUMMARY

# The bytes that are searched for tags at once.
PIECE = 2**22


@dataclass(frozen=True)
class _Entry:
    """An array of the file: its type, and where its text starts."""

    dtype: np.dtype[Any]
    components: int
    start: int


@dataclass(frozen=True)
class VoxelResult:
    path: Path
    lattice: Lattice

    @classmethod
    def in_folder(cls, folder: Path) -> Self | None:
        """None unless the folder holds a finished run on voxels."""
        try:
            grid = json.loads((folder / SUMMARY).read_bytes())["voxels"]
            origin, spacing, counts = (tuple(grid[key]) for key in ("origin", "spacing", "counts"))
        except (OSError, ValueError, KeyError, TypeError):
            return None
        return cls(folder / RESULT, Lattice(origin, spacing, counts))

    def names(self, section: str) -> list[str]:
        """Of the fields in "CellData" or "PointData"."""
        return [name for within, name in self._entries if within == section]

    def pieces(self, section: str, name: str) -> Iterator[NDArray[Any]]:
        """The array's rows, in the order of the file."""
        with self._opened() as file:
            entry = self._entries[section, name]
            file.seek(entry.start)
            count = int(np.frombuffer(base64.b64decode(file.read(12))[:8], "<u8")[0])
            file.seek(entry.start)
            sizes = np.frombuffer(base64.b64decode(file.read(_encoded(8 * (3 + count)))), "<u8")[3:].tolist()
            waiting = b""
            for size in sizes:
                waiting += base64.b64decode(file.read(_encoded(max(size - len(waiting), 0))))
                values, waiting = np.frombuffer(zlib.decompress(waiting[:size]), entry.dtype), waiting[size:]
                yield values.reshape(-1, entry.components) if entry.components > 1 else values

    def field(self, name: str) -> Array:
        """On the whole grid's cells or nodes, indexed [z][y][x]. A vector gives its length, and what is absent 0."""
        section = "CellData" if name in self.names("CellData") else "PointData"
        shape = tuple(count + (section == "PointData") for count in self.lattice.counts[::-1])
        pieces = (np.linalg.norm(one, axis=1) if one.ndim > 1 else one for one in self.pieces(section, name))
        with self._opened():
            values = np.concatenate([piece.astype(np.float32) for piece in pieces])
            if len(values) == prod(shape):
                return values.reshape(shape)
            whole = np.zeros(shape, dtype=np.float32)
            whole[*self._places(section).T] = values
            return whole

    def fill(self) -> Array:
        """The share of each cell that the design space takes."""
        if "fill" in self.names("CellData"):
            return self.field("fill")
        return np.ones(self.lattice.counts[::-1], dtype=np.float32)

    def material(self) -> Array:
        """The share of each cell that the design takes."""
        return self.field("density") * self.field("fill") if "fill" in self.names("CellData") else self.field("density")

    def _places(self, section: str) -> Indices:
        """Along z, y and x, for each node or cell that is present."""
        origin, spacing = self.lattice.origin, self.lattice.spacing
        steps = [np.rint((points - origin) / spacing).astype(np.int32) for points in self.pieces("Points", "Points")]
        nodes = np.concatenate(steps)[:, ::-1]
        if section == "PointData":
            return nodes
        return np.concatenate([nodes[corners[::8]] for corners in self.pieces("Cells", "connectivity")])

    @cached_property
    def _entries(self) -> dict[tuple[str, str], _Entry]:
        entries, section = {}, ""
        with self._opened() as file:
            for tag, end in _tags(file):
                if tag.startswith(b"<DataArray"):
                    given = ElementTree.fromstring(tag + b"</DataArray>").attrib
                    components = int(given.get("NumberOfComponents", 1))
                    entries[section, given["Name"]] = _Entry(np.dtype(given["type"].lower()), components, end)
                elif opening := re.match(rb"<(\w+)", tag):
                    section = opening[1].decode()
            if tag != b"</VTKFile>":
                raise ValueError("cut off")
        return entries

    @contextmanager
    def _opened(self) -> Iterator[IO[bytes]]:
        try:
            with self.path.open("rb") as file:
                yield file
        except InputError:
            raise
        except Exception:  # damage shows as an error of base64, zlib, XML or NumPy
            raise InputError(f"{self.path}: the file is missing or damaged.") from None


def _encoded(length: int) -> int:
    return 4 * -(-length // 3)


def _tags(file: IO[bytes]) -> Iterator[tuple[bytes, int]]:
    """Each tag, and the place after it. Neither base64 nor our attributes hold an angle bracket."""
    place = 0
    while text := file.read(PIECE):
        done = 0
        while (start := text.find(b"<", done)) >= 0:
            if b">" not in text[start : start + 2**12]:
                text += file.read(2**12)
            done = text.index(b">", start) + 1
            yield text[start:done], place + done
        place += len(text)
