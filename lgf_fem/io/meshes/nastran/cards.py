"""Nastran's lines as cards: free, small and large fields, continuations and INCLUDE."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from lgf_fem.core.errors import InputError
from lgf_fem.geometry.serial_mesh import MeshSource
from lgf_fem.io.meshes.includes import Include, expand
from lgf_fem.io.text import decode

_INCLUDE = re.compile(r"""(?im)^[ \t]{0,8}INCLUDE\b[ \t,]*(?:'([^']{1,2000})'|"([^"]{1,2000})"|(\S+)).*""")
# An exponent may go without its letter: 1.5-3.
_EXPONENT = re.compile(r"(?<=[\d.])(?:[ED]|(?=[+-]))")
_COMPONENT = re.compile(r"\$HMCOMP +ID +(\d+)")


@dataclass(slots=True)
class BulkCard:
    """`fields` are the data fields of all its lines, eight for each: the first is Nastran's field 2."""

    name: str
    fields: list[str]
    # The number of the HyperMesh component that a comment before it opened.
    component: int = 0

    def word(self, index: int) -> str:
        return self.fields[index] if index < len(self.fields) else ""

    def integer(self, index: int, default: int = 0) -> int:
        try:
            return int(self.word(index) or default)
        except ValueError:
            raise self.error(f"has '{self.word(index)}' where a whole number belongs") from None

    def real(self, index: int) -> float:
        word = self.word(index) or "0"
        try:
            return float(word)
        except ValueError:
            try:
                return float(_EXPONENT.sub("E", word.replace(" ", ""), count=1))
            except ValueError:
                raise self.error(f"has '{word}' where a number belongs") from None

    def error(self, text: str) -> InputError:
        return InputError(f"{self.name} {self.word(0)} {text}.")


type Cards = dict[str, list[BulkCard]]


@dataclass
class BulkData:
    # The text before BEGIN BULK, and the bulk data, both with their includes and comments.
    control: str
    bulk: str
    ended: bool

    @property
    def by_meshio(self) -> bool:
        """meshio puts its own labels into some fields and cards."""
        return self.control.startswith("$ Nastran file written by meshio")

    def cards(self) -> Iterator[BulkCard]:
        card = None
        marker = ""
        component = 0
        open_ended = False
        for line in self.bulk.upper().split("\n"):
            if opened := _COMPONENT.match(line):
                component = int(opened[1])
            line = line.partition("$")[0].rstrip()
            if not line or line.startswith(("#", "//")):
                continue
            # After a comma, a list of numbers may run on without a first field.
            head, fields, next_marker = _split_fields("," + line if open_ended and line.lstrip()[0].isdigit() else line)
            if head[:1] in "+*" or (marker and head == marker):
                if card is not None:
                    if head[1:] and marker[1:] and head[1:] != marker[1:]:
                        raise card.error(f"is followed by the continuation {head} of another card. Sort the deck")
                    # A small line after half of a large one starts a new row of eight.
                    card.fields += [""] * (-len(card.fields) % 8 if len(fields) != 4 else 0) + fields
            else:
                if card is not None:
                    yield card
                if head.startswith("="):
                    raise InputError("it repeats cards with '='. Export the deck with every card written out.")
                card = BulkCard(head.rstrip("* "), fields, component)
            marker, open_ended = next_marker, line.endswith(",")
        if card is not None:
            yield card


def read_deck(data: bytes, path: Path, source: MeshSource) -> BulkData:
    text = "".join(expand(decode(data), path, _split_at_includes, source, deck_first=False))
    begins = list(re.finditer(r"(?im)^[ \t]{0,8}BEGIN[ \t]+(.*)", text))
    for begin in begins:
        if not re.fullmatch(r"(?i)BULK\s*", begin[1].partition("$")[0]):
            raise InputError(f"it has superelements or modules ({begin[0].strip()}). Export one plain model.")
    control, bulk = (text[: begins[0].start()], text[begins[0].end() :]) if begins else ("", text)
    end = re.search(r"(?im)^[ \t]{0,8}ENDDATA", bulk)
    return BulkData(control, bulk[: end.start()] if end else bulk, end is not None)


def _split_at_includes(text: str, file: str) -> Iterator[str | Include]:
    at = 0
    for include in _INCLUDE.finditer(text):
        yield text[at : include.start()]
        at = include.end()
        # A long name runs on over lines.
        name = "".join(part.strip() for part in (include[1] or include[2] or include[3]).split("\n"))
        yield Include(name, f"an INCLUDE of {file}" if file else "an INCLUDE")
    yield text[at:]


def _split_fields(line: str) -> tuple[str, list[str], str]:
    """A line's first field, its eight data fields (four, if they are large), and its continuation marker."""
    if "," in line[:80]:
        head, *fields = (word.strip() for word in line.split(","))
        count = 4 if "*" in head else 8
        # Some writers run on past the last field, so a number there is data. Others put the marker early.
        last = fields[-1] if fields else ""
        in_its_place = len(fields) == count + 1 and not re.fullmatch(r"-?[\d.][-+\d.ED]*|THRU", last)
        marker = fields.pop() if in_its_place or re.fullmatch(r"\+(?:[A-Z]\w*)?", last) else ""
        return head, fields + [""] * (-len(fields) % count if fields else count), marker
    line = line.expandtabs(8)
    head = line[:8].strip()
    width = 16 if "*" in head else 8
    return head, [line[at : at + width].strip() for at in range(8, 72, width)], line[72:80].strip()
