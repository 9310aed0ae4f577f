"""An XML file whose `xi:include` and `Reference` are followed on demand, within the mesh's folder."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from lxml import etree

from lgf_fem.core.errors import InputError
from lgf_fem.io.meshes.files import LinkedFiles

MAX_DEPTH = 30
# Includes may multiply. So elements may be visited BASE_VISITS times, plus VISITS_PER_ELEMENT for each in the files.
BASE_VISITS = 100_000
VISITS_PER_ELEMENT = 50


@dataclass(frozen=True)
class XmlNode:
    element: etree._Element
    # The file that it stands in.
    path: Path
    depth: int = 0

    def get(self, *names: str) -> str:
        """The first of these attributes that it has."""
        return next((self.element.attrib[name].strip() for name in names if name in self.element.attrib), "")


def parse_xml(data: bytes) -> etree._Element:
    """Only the file's own entities are expanded. `huge_tree` lets one array hold over 10 MB of text."""
    parser = etree.XMLParser(
        resolve_entities="internal", no_network=True, huge_tree=True, remove_comments=True, remove_pis=True
    )
    try:
        return etree.fromstring(data.lstrip(), parser)
    except etree.XMLSyntaxError as error:
        if "amplification" in str(error):
            raise InputError("its XML entities would expand to far more than the file's size.") from None
        raise InputError(f"the file is cut off or damaged: {error.msg}. Export it again.") from None


class XmlTree:
    def __init__(self, data: bytes, files: LinkedFiles) -> None:
        self.files = files
        self.visits_left = BASE_VISITS
        self._documents: dict[Path, etree._Element] = {}
        self.root = XmlNode(self._document(files.main, data), files.main)

    def children(self, parent: XmlNode, tag: str) -> Iterator[XmlNode]:
        """Those with this tag, in order, whether they stand there or are included."""
        for element in parent.element:
            self._visit(1)
            if element.tag.rpartition("}")[2] == "include" or element.tag == tag:
                for node in self._resolve(XmlNode(element, parent.path, parent.depth + 1)):
                    if node.element.tag == tag:
                        yield node

    def child(self, parent: XmlNode, tag: str) -> XmlNode | None:
        return next(self.children(parent, tag), None)

    def _document(self, path: Path, data: bytes | None = None) -> etree._Element:
        if path not in self._documents:
            self._documents[path] = root = parse_xml(data or self.files.read(path))
            self.visits_left += VISITS_PER_ELEMENT * sum(1 for _ in root.iter())
        return self._documents[path]

    def _visit(self, count: int) -> None:
        self.visits_left -= count
        if self.visits_left < 0:
            raise InputError("its includes would expand to far more than the file's size.")

    def _resolve(self, node: XmlNode) -> Iterator[XmlNode]:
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
                yield from self._resolve(XmlNode(element, path, node.depth + 1))

    def _select(self, root: etree._Element, pointer: str) -> list[etree._Element]:
        """A pointer is an XPath, bare or in xpointer(), or a sequence of children such as element(/1/2)."""
        if pointer.startswith("element("):
            pointer = re.sub(r"(\d+)", r"*[\1]", pointer)
        xpath = re.sub(r"^(?:xpointer|element)\((.*)\)$", r"\1", pointer, flags=re.S).strip()
        try:
            found = root.xpath(xpath if xpath.startswith("/") else f"/{xpath}")
        except etree.XPathError:
            found = None
        if not isinstance(found, list) or not all(map(etree.iselement, found)):
            raise InputError(f"the XPath {pointer} cannot be followed. Write the data in place.")
        self._visit(len(found))
        return found
