"""Groups from a Nastran deck: properties, components, sets, and the nodes of its supports, loads and rigid elements."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Indices
from lgf_fem.io.meshes.arrays import by_value, find, joined
from lgf_fem.io.meshes.nastran import comments
from lgf_fem.io.meshes.nastran.cards import BulkCard, BulkData, Cards
from lgf_fem.io.meshes.nastran.elements import NO_PROPERTY, BulkElements
from lgf_fem.io.meshes.parsed_mesh import FileNumbering, ParsedMesh

# Requests of the case control that show what a set holds.
_USES = {"GRID": "DISP|SPCF|OLOAD|MPCF|GPFO|VELO|ACCE|THER", "ELEM": "STRE|STRA|ELFO|FORC|ESE|ELST|FLUX"}
# Its list runs on over lines after a comma, unless the next command follows.
_CONTROL_SET = re.compile(r"(?m)^[ \t]*SET[ \t]*(\d+)[ \t]*=((?:.*,[ \t]*\n\s*(?=\d|EXCEPT))*.*)")
# Sets may hold each node and element this many times over.
MAX_OVERLAP = 100


class NastranGroups:
    def __init__(self, deck: BulkData, elements: list[BulkElements], parsed: ParsedMesh) -> None:
        self.parsed = parsed
        self.control = deck.control
        self.text = deck.control + deck.bulk
        # The rows count through all blocks. For each: its element's number, its property, and its component or 0.
        self.numbers = joined([np.asarray(block.numbers) for block in parsed.blocks])
        self.property_of = joined([some.properties for some in elements])
        self.component_of = joined([some.components for some in elements])
        self.row_by_number = np.argsort(self.numbers, kind="stable")
        self.by_property = {number: rows for number, rows in by_value(self.property_of) if number != NO_PROPERTY}
        # Some meshers number faces and cells apart, so elements are found by row and not by number.
        starts = np.cumsum([0, *(len(block.nodes) for block in parsed.blocks)])
        spans = zip(parsed.blocks, pairwise(starts), strict=True)
        self.by_row = FileNumbering([replace(block, numbers=np.arange(*span)) for block, span in spans])
        self.known = {"GRID": np.unique(parsed.node_numbers), "ELEM": self.numbers[self.row_by_number]}
        self.known["PROP"] = np.array(sorted(self.by_property), dtype=np.int64)
        self.members_left = MAX_OVERLAP * sum(map(len, self.known.values())) + 10**6

    def add_all(self, cards: Cards) -> None:
        self._add_properties()
        self._add_components()
        self._add_sets(cards)
        self._add_held_and_loaded(cards)

    def _add_elements(self, name: str, tag: int | None, rows: Indices) -> None:
        self.parsed.groups += self.by_row.groups(name, tag, rows)

    def _rows(self, numbers: Indices, name: str) -> Indices:
        first, past = (np.searchsorted(self.known["ELEM"], numbers, side) for side in ("left", "right"))
        if (repeated := numbers[past - first > 1]).size:
            text = f"Several elements have the number {repeated[0]}, and {name} takes only one. Renumber them."
            self.parsed.source.omit("numbering", text)
        return self.row_by_number[first]

    def _add_properties(self) -> None:
        names = comments.names(comments.PROPERTY_NAMES, self.text)
        for number, rows in self.by_property.items():
            self._add_elements(names.get(number) or f"property:{number}", number, rows)

    def _add_components(self) -> None:
        """An element is in the HyperMesh component that lists it, or else in the one that has its property."""
        for number, words in comments.moves(self.text):
            self.component_of[self._rows(self._members("ELEM", words), f"component {number}")] = number
        components = comments.components(self.text)
        # One that states its property comes before one that only shares its number.
        claims = [(one.property, number) for number, one in components.items() if one.property]
        claims += [(number, number) for number, one in components.items() if not one.property]
        for claimed, number in claims:
            if (rows := self.by_property.get(claimed)) is not None:
                self.component_of[rows[self.component_of[rows] == 0]] = number
        for number, rows in by_value(self.component_of):
            if number in components:
                self._add_elements(components[number].name, None, rows)

    def _add_sets(self, cards: Cards) -> None:
        names = comments.names(comments.SET_NAMES, self.text)
        kinds = self._requested_kinds() | comments.set_kinds(self.text)
        # Subcases and the bulk data may each give one number to a set of their own.
        definitions: dict[int, dict[tuple[str, tuple[str, ...]], None]] = defaultdict(dict)
        for number, kind, words in self._definitions(cards):
            definitions[number][kind or kinds.get(number, ""), tuple(filter(None, words))] = None
        for number, distinct in definitions.items():
            name = names.get(number) or f"set:{number}"
            for count, (kind, listed) in enumerate(distinct, 1):
                self._add_set(f"{name}:{count}" if len(distinct) > 1 else name, number, kind, list(listed))

    def _requested_kinds(self) -> dict[int, str]:
        kinds: dict[int, str] = {}
        for kind, requests in _USES.items():
            for number in map(int, re.findall(rf"(?im)^ *(?:{requests})[^=\n]{{0,80}}= *(\d+)", self.control)):
                kinds[number] = kind if kinds.get(number, kind) == kind else ""
        return kinds

    def _definitions(self, cards: Cards) -> Iterator[tuple[int, str, list[str]]]:
        """Each set's number, what it holds if its card says so, and its list."""
        control = re.sub(r"\$.*", "", self.control.upper())
        for number, listed in _CONTROL_SET.findall(control):
            yield int(number), "", listed.replace(",", " ").split()
        for card in cards["SET1"]:
            yield card.integer(0), "", card.fields[1:]
        for card in cards["SET3"]:
            yield card.integer(0), card.word(1), card.fields[2:]
        for card in cards["SET"]:
            if card.word(0).isdigit() and card.word(2) in ("", "LIST", "PROP"):
                yield card.integer(0), "PROP" if card.word(2) == "PROP" else card.word(1), card.fields[3:]

    def _add_held_and_loaded(self, cards: Cards) -> None:
        nodes: dict[str, list[str]] = defaultdict(list)
        for card in cards["SPC1"]:
            nodes[f"spc:{card.word(0)}"] += card.fields[2:]
        for card in cards["SPC"]:
            nodes[f"spc:{card.word(0)}"] += [card.word(1), card.word(4)]
        for card in cards["FORCE"] + cards["FORCE1"] + cards["FORCE2"]:
            nodes[f"force:{card.word(0)}"].append(card.word(1))
        for card in cards["RBE2"]:
            nodes[f"rbe2:{card.word(0)}"] += [word for word in card.fields[3:] if "." not in word]
        for card in cards["RBE3"]:
            nodes[f"rbe3:{card.word(0)}"] += _weighted_nodes(card)
        for name, words in nodes.items():
            if len(members := self._members("GRID", words)):
                self.parsed.add_nodes(name, None, members)

    def _add_set(self, name: str, number: int, kind: str, words: list[str]) -> None:
        if kind == "PROP":
            rows = joined([self.by_property[one] for one in self._members(kind, words).tolist()])
            self._spend(len(rows))
            self._add_elements(name, number, rows)
            return
        found = {one: self._members(one, words) for one in ("GRID", "ELEM") if kind in ("", one)}
        # Where nothing says what a set holds, it is the kind that has more of the numbers that are written out;
        # or else it is both. What a range happens to span says nothing.
        written = np.array([min(int(word), 2**62) for word in words if word.isdigit()], dtype=np.int64)
        hits = {one: find(self.known[one], written)[1].sum() for one, members in found.items() if len(members)}
        kinds = [one for one in hits if hits[one] == max(hits.values())]
        if "GRID" in kinds:
            self.parsed.add_nodes(f"{name}:nodes" if len(kinds) > 1 else name, number, found["GRID"])
        if "ELEM" in kinds:
            self._add_elements(f"{name}:elements" if len(kinds) > 1 else name, number, self._rows(found["ELEM"], name))

    def _members(self, kind: str, words: list[str]) -> Indices:
        """The known numbers in a list such as `1 5 THRU 90 BY 5 EXCEPT 10`. A range is never written out."""
        known = self.known[kind]
        words = [word for word in words if word]
        if words[:1] == ["ALL"] and len(known):
            words = [str(known[0]), "THRU", str(known[-1]), *words[1:]]
        taken: list[Indices] = []
        excepted: list[Indices] = []
        at = 0
        # The last range, and whether numbers within it are now exceptions.
        span, excepting = range(0), False
        while at < len(words):
            if not words[at].isdigit():
                excepting, at = words[at] == "EXCEPT", at + 1
                continue
            first = last = int(words[at])
            step, at = 1, at + 1
            if words[at : at + 1] == ["THRU"]:
                last, at = int(words[at + 1]), at + 2
            if words[at : at + 1] == ["BY"]:
                step, at = int(words[at + 1]), at + 2
            low, high = (min(end, 2**62) for end in sorted((first, last)))
            within = known[np.searchsorted(known, low) : np.searchsorted(known, high, side="right")]
            self._spend(len(within))
            excepting = excepting and first in span
            (excepted if excepting else taken).append(within[(within - low) % step == 0] if step > 1 else within)
            if not excepting:
                span = range(low, high + 1)
        return np.setdiff1d(joined(taken), joined(excepted))

    def _spend(self, count: int) -> None:
        self.members_left -= count
        if self.members_left < 0:
            raise InputError("its sets would expand to far more than the size of the mesh.")


def _weighted_nodes(card: BulkCard) -> list[str]:
    """The nodes that an RBE3 averages. Each weight is followed by components, and then by nodes."""
    nodes = []
    after_weight = False
    for word in filter(None, card.fields[4:]):
        if word.isalpha():
            break
        if word.isdigit() and not after_weight:
            nodes.append(word)
        after_weight = not word.isdigit()
    return nodes
