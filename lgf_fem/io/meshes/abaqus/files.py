"""A deck and the files that it includes, as one list of cards."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from lgf_fem.core.errors import InputError
from lgf_fem.geometry.serial_mesh import MeshSource
from lgf_fem.io.meshes.abaqus.cards import KeywordCard, scan, split
from lgf_fem.io.meshes.includes import Include, expand
from lgf_fem.io.text import decode

# The keywords whose INPUT= is followed. That of any other holds data that are not read anyway.
_FOLLOWED = {"NODE", "ELEMENT", "NSET", "ELSET", "SURFACE", "PARAMETER"}


def read_cards(data: bytes, path: Path, source: MeshSource) -> list[KeywordCard]:
    text = decode(data)
    # Text before the first keyword belongs to a card that is dropped.
    cards = [KeywordCard("", "", {}, "")]
    for item in expand(text, path, _CardSplitter().split, source, deck_first=True):
        if isinstance(item, KeywordCard):
            cards.append(replace(item, data=[]))
        else:
            cards[-1].data.append(item)
    last = cards[-1]
    unfinished_line = text[text.rfind("\n") + 1 :].strip()
    if unfinished_line and not unfinished_line.startswith("*"):
        if last.keyword == "NODE" and len(last.lines()) > 1:
            raise InputError("the file is cut off among its nodes. Export it again.")
        if last.keyword in ("NSET", "ELSET", "SURFACE"):
            source.notes.info(f"The deck ends within a line of its last {last.title}. Check that it is not cut off.")
    return cards[1:]


def _ends_in_short_row(text: str) -> bool:
    """Whether the last line has no end, and fewer entries than the line before it."""
    lines = [line.strip(", \t") for line in text[-1000:].split("\n")[-2:]]
    if len(lines) < 2 or not all(line[:1].isdigit() for line in lines):
        return False
    return len(split(lines[1])) < len(split(lines[0]))


class _CardSplitter:
    def __init__(self) -> None:
        # The last keyword so far, in whichever file.
        self._keyword = ""

    def split(self, text: str, name: str) -> Iterator[KeywordCard | str | Include]:
        for item in scan(text, name):
            if isinstance(item, str):
                yield item
                continue
            # An *INCLUDE is no card: the data of the card before it may go on in the file, and after it.
            if item.keyword != "INCLUDE":
                self._keyword = item.keyword
                yield item
            if item.keyword == "INCLUDE" or (item.keyword in _FOLLOWED and "INPUT" in item.options):
                yield Include(item.required("INPUT"), f"{item.title} at {item.location}")
        if name and self._keyword == "NODE" and _ends_in_short_row(text):
            raise InputError(f"{name} is cut off among its nodes. Export it again.")
