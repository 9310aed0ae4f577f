"""The names and components that HyperMesh, ANSA, Femap, NX and Patran keep in a deck's comments."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

# Each pattern finds a number and a name.
PROPERTY_NAMES = (
    r'\$HMNAME PROP\w* +(?P<id>\d+) *"(?P<name>[^"\n]*)"',
    r"\$ANSA_NAME_COMMENT;(?P<id>\d+);P\w+;(?P<name>[^;\n]*)",
    r"\$ Femap.{0,40} Property (?P<id>\d+) : (?P<name>.*)",
    r"\$\* +Property: (?P<name>.*)\n(?:\$.*\n){0,3}P\w+\*?[ ,]+(?P<id>\d+)",
    r"\$ Elements and Element Properties for region : (?P<name>.*)\n(?:\$.*\n){0,3}P\w+\*?[ ,]+(?P<id>\d+)",
)
SET_NAMES = (
    r'\$HMSET +(?P<id>\d+) +\d+ +"(?P<name>[^"\n]*)"',
    r'\$HMNAME SETS? +(?P<id>\d+) *"(?P<name>[^"\n]*)"',
    r"\$ANSA_NAME_COMMENT;(?P<id>\d+);SET\w*;(?P<name>[^;\n]*)",
)


class Component(NamedTuple):
    name: str
    # 0 if it states none.
    property: int


def names(patterns: Iterable[str], text: str) -> dict[int, str]:
    return {int(hit["id"]): hit["name"].strip() for pattern in patterns for hit in re.finditer(pattern, text)}


def set_kinds(text: str) -> dict[int, str]:
    codes = re.findall(r"\$HMSET +(\d+) +([12]) ", text)
    return {int(number): "GRID" if code == "1" else "ELEM" for number, code in codes}


def components(text: str) -> dict[int, Component]:
    """HyperMesh's, by their numbers, which need not be those of properties."""
    found = re.findall(r'\$HMNAME COMP\w* +(\d+) *"([^"\n]*)"(?: *(\d+) *")?', text)
    return {int(number): Component(name.strip(), int(stated or 0)) for number, name, stated in found}


def moves(text: str) -> Iterator[tuple[int, list[str]]]:
    """The number of a component, and a list of elements that are in it. The lists have columns of eight."""
    for number, lines in re.findall(r"\$HMMOVE +(\d+).*((?:\n\$ {7}[ \dTHRU]+(?=\n))+)", text):
        fields = [line[at : at + 8] for line in lines.split("\n") for at in range(8, len(line), 8)]
        yield int(number), " ".join(fields).split()
