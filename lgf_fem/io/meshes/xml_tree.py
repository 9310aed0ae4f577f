"""An XML file whose `xi:include` and `Reference` are followed, with as much of XPath as XDMF files use."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from lgf_fem.core.errors import InputError
from lgf_fem.io.meshes.files import Files

MAX_DEPTH = 30
# Includes may make each element be visited this often, beyond a number that any file may.
VISITS_EACH, VISITS_FREE = 50, 100_000
_STEP = re.compile(r"""(/{0,2})([\w*]+)((?:\[(?:[^\]'"]|'[^']*'|"[^"]*")*\])*)""")


@dataclass(frozen=True)
class Node:
    element: ElementTree.Element
    # The file that it stands in.
    path: Path
    depth: int = 0

    def get(self, *names: str) -> str:
        """The first of these attributes that it has."""
        return next((self.element.attrib[name].strip() for name in names if name in self.element.attrib), "")


def parse_xml(data: bytes) -> ElementTree.Element:
    """Expat opens no external entities, and stops those that multiply."""
    try:
        return ElementTree.fromstring(data.lstrip())
    except ElementTree.ParseError as error:
        if "amplification" in str(error):
            raise InputError("its XML entities would expand to far more than the file's size.") from None
        raise InputError(f"the file is cut off or damaged: {error}. Export it again.") from None


class Tree:
    def __init__(self, data: bytes, files: Files) -> None:
        self.files, self.visits_left = files, VISITS_FREE
        self._documents: dict[Path, ElementTree.Element] = {}
        self.root = Node(self._document(files.main, data)[0], files.main)

    def children(self, parent: Node, tag: str) -> Iterator[Node]:
        """Those with this tag, in order, whether they stand there or are included."""
        for element in parent.element:
            self._visit(1)
            if element.tag.rpartition("}")[2] == "include" or element.tag == tag:
                for node in self._resolve(Node(element, parent.path, parent.depth + 1)):
                    if node.element.tag == tag:
                        yield node

    def child(self, parent: Node, tag: str) -> Node | None:
        return next(self.children(parent, tag), None)

    def _document(self, path: Path, data: bytes | None = None) -> ElementTree.Element:
        """An element above the file's root, where absolute paths start."""
        if path not in self._documents:
            self._documents[path] = document = ElementTree.Element("document")
            document.append(parse_xml(data or self.files.read(path)))
            self.visits_left += VISITS_EACH * sum(1 for _ in document.iter())
        return self._documents[path]

    def _visit(self, count: int) -> None:
        self.visits_left -= count
        if self.visits_left < 0:
            raise InputError("its includes would expand to far more than the file's size.")

    def _resolve(self, node: Node) -> Iterator[Node]:
        if node.depth > MAX_DEPTH:
            raise InputError("its includes or references lead in a circle.")
        path, reference = node.path, node.get("Reference")
        if node.element.tag.rpartition("}")[2] == "include":
            if href := node.get("href"):
                path = self.files.locate(href, node.path)
            pointer = node.get("xpointer") or "/*"
        elif reference:
            pointer = (node.element.text or "").strip() if reference == "XML" else reference
        else:
            yield node
            return
        for element in self._select(self._document(path), pointer):
            # Legacy FEniCS refers to the Geometry of any grid, which finds such references too.
            if not (reference and (element.get("Reference"), element.text) == (reference, node.element.text)):
                yield from self._resolve(Node(element, path, node.depth + 1))

    def _select(self, document: ElementTree.Element, pointer: str) -> list[ElementTree.Element]:
        if pointer.startswith("element("):
            pointer = re.sub(r"(\d+)", r"*[\1]", pointer)
        rest, found = re.sub(r"^(?:xpointer|element)\((.*)\)$", r"\1", pointer, flags=re.S).strip(), [document]
        while rest:
            step = _STEP.match(rest)
            if step is None:
                raise InputError(f"the XPath {pointer} cannot be followed. Write the data in place.")
            if step[1] == "//":
                found = list(dict.fromkeys(below for element in found for below in element.iter()))
            self._visit(len(found))
            parents, found, rest = found, [], rest[step.end() :]
            for parent in parents:
                chosen = list(parent) if step[2] == "*" else parent.findall(step[2])
                for condition in re.findall(r"\[(.*?)\](?=\[|$)", step[3]):
                    chosen = _filter(chosen, condition.strip())
                found += chosen
        self._visit(len(found))
        return found


def _filter(elements: list[ElementTree.Element], condition: str) -> list[ElementTree.Element]:
    if condition.isdigit():
        return elements[int(condition) - 1 : int(condition)]
    if attribute := re.fullmatch(r"""@(\w+)\s*=\s*(['"])([^'"]*)\2""", condition):
        return [element for element in elements if element.get(attribute[1]) == attribute[3]]
    if tags := re.findall(r"self::(\w+)", condition):
        return [element for element in elements if element.tag in tags]
    raise InputError(f"the XPath condition [{condition}] cannot be followed. Write the data in place.")
