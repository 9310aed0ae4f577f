"""A deck of Abaqus or Nastran with the files that it includes. Only the deck's folder and those below are read."""

import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from lgf_fem.core.errors import InputError, within
from lgf_fem.core.notes import Notes
from lgf_fem.geometry.serial_mesh import MeshSource
from lgf_fem.io.meshes.files import MEMORY_PER_BYTE
from lgf_fem.io.text import decode, read_bytes
from lgf_fem.runtime import memory

_MAX_DEPTH = 40
# A file, or a piece that is not text, counts as this many characters.
_PIECE_SIZE = 100
# Files that are included repeatedly may grow the deck to _BASE_CHARACTERS plus _MAX_EXPANSION times their size.
_BASE_CHARACTERS = 5e6
_MAX_EXPANSION = 50


@dataclass(frozen=True)
class Include:
    """A file's name as the deck writes it, and what messages call the line that does."""

    written: str
    line: str

    def error(self, text: str) -> InputError:
        return InputError(f"{self.line} {text}.")


# Splits a file's text into pieces and includes. It is also given the file's name, which is empty for the deck itself.
type Splitter[Piece] = Callable[[str, str], Iterator[Piece | Include]]


def expand[Piece](
    text: str, path: Path, split: Splitter[Piece], source: MeshSource, *, deck_first: bool
) -> Iterator[Piece]:
    """The pieces of the whole deck, in order. Each file is read once, and the whole is sized before it is given out.

    A name is looked for from the deck's folder and from the file that has it; `deck_first` says in which order.
    """
    loader = _IncludeLoader(path, split, deck_first, source.notes)
    deck = loader.load(text, [loader.folders[0] / path.name], "")
    if deck.size > _MAX_EXPANSION * loader.size + _BASE_CHARACTERS:
        raise InputError(
            f"its includes repeat files until the deck is too large: it would expand to over "
            f"{min(deck.size, 10**18) // 10**6:,} MB. Include each file once."
        )
    memory.require(MEMORY_PER_BYTE * deck.size, loader.free, "the deck with its includes", "Use a coarser mesh.")
    source.files += loader.files
    return deck.flatten()


@dataclass
class _DeckFile[Piece]:
    items: "list[Piece | _DeckFile[Piece]]" = field(default_factory=list)
    # In characters, with every include written out.
    size: int = _PIECE_SIZE

    def flatten(self) -> Iterator[Piece]:
        for item in self.items:
            yield from item.flatten() if isinstance(item, _DeckFile) else [item]


class _IncludeLoader[Piece]:
    def __init__(self, deck: Path, split: Splitter[Piece], deck_first: bool, notes: Notes) -> None:
        self.split, self.deck_first, self.notes = split, deck_first, notes
        # The two folders differ if the deck is a symbolic link.
        self.folders = [deck.parent.resolve(), deck.resolve().parent]
        self.files: dict[Path, _DeckFile[Piece]] = {}
        self.free = memory.available()
        # The characters read so far, counting each file once.
        self.size = 0

    def load(self, text: str, chain: list[Path], name: str) -> _DeckFile[Piece]:
        """`chain` leads from the deck through its includes to this file."""
        file: _DeckFile[Piece] = _DeckFile()
        for item in self.split(text, name):
            size = len(item) if isinstance(item, str) else _PIECE_SIZE
            self.size += size
            file.size += size
            if isinstance(item, Include):
                included = self._include(item, chain)
                file.items.append(included)
                file.size += included.size
            else:
                file.items.append(item)
        return file

    def _include(self, include: Include, chain: list[Path]) -> _DeckFile[Piece]:
        path = self._locate(include, chain[-1].parent)
        name = os.path.relpath(path, self.folders[0])
        if path in chain:
            raise include.error(f"leads in a circle: it makes {name} include itself. Remove that line")
        if len(chain) > _MAX_DEPTH:
            raise include.error(f"is nested over {_MAX_DEPTH} files deep. Include the files from the deck itself")
        if path not in self.files:
            with within(name):
                text = self._text(path)
            self.files[path] = self.load(text, [*chain, path], name)
        return self.files[path]

    def _text(self, path: Path) -> str:
        """Preprocessors write an empty file for an empty set, so that is no fault here."""
        if path.is_file() and path.stat().st_size < 100 and os.access(path, os.R_OK):
            return decode(path.read_bytes())
        return decode(read_bytes(path, int(self.free / MEMORY_PER_BYTE) - self.size))

    def _locate(self, include: Include, beside: Path) -> Path:
        name = include.written.replace("\\", "/")
        starts = [self.folders[0], beside] if self.deck_first else [beside, self.folders[0]]
        has_drive = re.match("[A-Za-z]:", name)
        allowed = [] if has_drive else self._allowed(starts, name)
        if found := next(filter(os.path.exists, allowed), None):
            return found
        if allowed:
            raise include.error(f"reads {include.written}, but there is no such file. Put it beside the deck")
        of_another_machine = has_drive or (os.path.isabs(name) and not os.path.exists(name))
        copies = self._allowed(starts, os.path.basename(name)) if of_another_machine else []
        if copy := next(filter(os.path.isfile, copies), None):
            if copy not in self.files:
                self.notes.info(f"The deck's {include.written} is not on this machine; {copy} is read in its place.")
            return copy
        raise include.error(
            f"reads {include.written}, which is outside its folder. Copy it into the deck's folder or one below, "
            "and name it by a relative path"
        )

    def _allowed(self, starts: list[Path], name: str) -> list[Path]:
        """Where the name leads from each start, if that is inside the deck's folder once links are followed."""
        paths = [Path(os.path.realpath(_in_any_case(start / name))) for start in starts]
        return [path for path in paths if any(map(path.is_relative_to, self.folders))]


def _in_any_case(path: Path) -> Path:
    """A deck from Windows may spell a name in other letter case."""
    found = Path()
    for part in path.parts:
        if not os.path.lexists(found / part) and os.path.isdir(found) and os.access(found, os.R_OK):
            alike = [name for name in os.listdir(found) if name.casefold() == part.casefold()]
            part = alike[0] if len(alike) == 1 else part
        found /= part
    return found
