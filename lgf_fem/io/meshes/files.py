"""The files that a mesh file leads to: where they may lie, and how far all of them may expand."""

import os
from pathlib import Path

from lgf_fem.core.errors import InputError, within
from lgf_fem.io.meshes import isolation
from lgf_fem.io.text import read_bytes
from lgf_fem.runtime import memory

# Parsing text takes up to this many bytes of memory for each of its own.
MEMORY_PER_BYTE = 20
# Files may unpack to BASE_BYTES plus MAX_EXPANSION times their size. Real meshes are compressed 3 to 30 times.
BASE_BYTES = 50_000_000
MAX_EXPANSION = 200
MAX_FILES = 20_000


class LinkedFiles:
    def __init__(self, main: Path) -> None:
        self.main = main
        # The further files, in the order that they were first named.
        self.found: dict[Path, None] = {}
        self.stored = self.unpacked = 0
        self._free = memory.available()
        self._located: dict[tuple[str, Path, bool], Path] = {}
        self._count(main)

    def locate(self, name: str, beside: Path, *, data: bool = False) -> Path:
        """The regular file that `beside` names. It must lie in the mesh's folder or below.

        HDF5 `data` is often kept apart, and may lie anywhere. For a path of another machine, the file of that
        name beside the mesh is taken.
        """
        if (name, beside, data) not in self._located:
            self._located[name, beside, data] = self._search(name, beside, data)
        return self._located[name, beside, data]

    def _search(self, name: str, beside: Path, data: bool) -> Path:
        written = Path(name.strip().replace("\\", "/"))
        folders = [self.main.parent.resolve(), self.main.resolve().parent]
        outside = False
        foreign = data or written.is_absolute() or ":" in written.parts[0]
        for path in (beside.parent / written, self.main.parent / written, *[beside.parent / written.name] * foreign):
            if not data and not any(path.resolve().is_relative_to(folder) for folder in folders):
                outside = True
            elif os.path.exists(path):
                if not path.is_file():
                    raise InputError(f"it names {name}, which is a folder or a device, not a file.")
                if path not in self.found and path != self.main:
                    self.found[path] = None
                    self._count(path)
                return path
        if outside:
            raise InputError(f"it names {name}, which lies outside its folder. Put that file beside this one.")
        raise InputError(f"its {'data' if data else 'included'} file {name} is missing. Copy it beside this one.")

    def read(self, path: Path) -> bytes:
        self.spend(path.stat().st_size, path.name)
        with within(path.name):
            return read_bytes(path, int(self._free / MEMORY_PER_BYTE))

    def spend(self, size: int, what: str) -> None:
        """To be called before `size` bytes are unpacked."""
        self.unpacked += size
        if self.unpacked > BASE_BYTES + MAX_EXPANSION * self.stored:
            raise InputError(
                f"{what} would expand to {self.unpacked / 1e6:,.0f} MB, too large for files of "
                f"{self.stored / 1e6:,.2f} MB. If the mesh is real, write it without compression."
            )
        memory.require(4 * size, self._free, what, "Use fewer cells.")

    def _count(self, path: Path) -> None:
        if len(self.found) > MAX_FILES:
            raise InputError(f"it leads to over {MAX_FILES:,} files. Write the mesh to one file.")
        status = path.stat()
        # The holes of a sparse file count for little. The factor 20 allows for file systems that compress.
        size = min(status.st_size, 20 * 512 * status.st_blocks or status.st_size)
        self.stored += size
        isolation.allow(2 * MAX_EXPANSION * size)
