"""The syntax of one file: keyword lines, each with the data lines that follow it."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

from lgf_fem.core.errors import InputError

# A keyword line or a comment, with the line end before it.
_STARRED = re.compile(r"\n[^\S\n]*(\*[^\n]*)")
# The next line that is neither blank nor a comment.
_NEXT_LINE = re.compile(r"(?:\n[^\S\n]*+(?:\*\*[^\n]*+)?(?=\n))*+\n([^\n]*)")
_ENTRY = re.compile(r'((?:"[^"]*"|[^,])*+),')
# The parameters without a value, of the keywords whose data are read.
_FLAGS = {"GENERATE", "INTERNAL", "UNSORTED", "SHIFT", "COMPOSITE", "CROP", "SINGULAR", "TWOSTEP", "NODALTHICKNESS"}


def squeeze(word: str) -> str:
    """Keywords and parameters are the same in any letter case, and with any blanks."""
    return "".join(word.split()).upper()


def split(line: str) -> list[str]:
    """The entries of a line, without quotation marks. A comma in quotation marks is part of a name."""
    entries = _ENTRY.findall(line + ",") if '"' in line else line.split(",")
    return [entry.replace('"', "").strip() for entry in entries]


def abridged(names: Iterable[str], limit: int = 6) -> str:
    """The first few distinct names, for a message."""
    distinct = list(dict.fromkeys(names))
    return ", ".join(distinct[:limit]) + (f" and {len(distinct) - limit:,} more" if len(distinct) > limit else "")


@dataclass(eq=False)
class KeywordCard:
    """A keyword line and its data. `keyword` and the keys of `options` are squeezed; `title` is for messages."""

    keyword: str
    title: str
    options: dict[str, str]
    location: str
    # The text of the data lines, in the pieces that comments and includes cut it into.
    data: list[str] = field(default_factory=list)

    def lines(self) -> list[str]:
        """The data lines that hold anything, without their trailing commas."""
        return [kept for text in self.data for line in text.split("\n") if (kept := line.rstrip(", \t").strip())]

    @cached_property
    def rows(self) -> list[list[str]]:
        return [split(line) for line in self.lines()]

    def required(self, option: str) -> str:
        if not (value := self.options.get(squeeze(option))):
            raise self.error(f"lacks {option}=. Add it")
        return value

    def squeezed(self, option: str, default: str = "") -> str:
        return squeeze(self.options.get(option, default))

    def error(self, text: str) -> InputError:
        return InputError(f"{self.title} at {self.location} {text}.")


def scan(text: str, file: str = "") -> Iterator[KeywordCard | str]:
    """Keyword lines, as cards without data, and the texts between them. `file` names an included file."""
    text = "\n" + text
    position = counted = line_number = 0
    while match := _STARRED.search(text, position):
        if (between := text[position : match.start()]).strip():
            yield between
        position = match.end()
        if not match[1].startswith("**"):
            line_number += text.count("\n", counted, match.end())
            counted = match.end()
            line, position = _continued(match[1], text, position)
            yield _card(line, f"line {line_number} of {file}" if file else f"line {line_number}")
    if text[position:].strip():
        yield text[position:]


def _continued(first: str, text: str, position: int) -> tuple[str, int]:
    """A keyword line that ends in a comma goes on, unless data follow: many programs write a needless comma."""
    lines = [first]
    while lines[-1].rstrip().endswith(",") and (match := _NEXT_LINE.match(text, position)):
        entry = match[1].partition(",")[0].strip()
        if entry.startswith("*") or not ("=" in entry or squeeze(entry) in _FLAGS):
            break
        lines.append(match[1])
        position = match.end()
    return "".join(lines), position


def _card(line: str, location: str) -> KeywordCard:
    word, *parameters = split(line)
    pairs = (parameter.partition("=") for parameter in parameters if parameter)
    options = {squeeze(key): value.strip() for key, _, value in pairs}
    return KeywordCard(squeeze(word[1:]), "*" + " ".join(word[1:60].upper().split()), options, location)
