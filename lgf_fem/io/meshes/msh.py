"""Gmsh's MSH 1, 2.2, 4.0 and 4.1, in ASCII and binary.

Gmsh's own library is not used, because it runs any file that is a script in disguise; meshio cannot read
files that were saved with all elements, and keeps one group of each name.
"""

import codecs
import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry.serial_mesh import Group
from lgf_fem.io.meshes.arrays import by_value
from lgf_fem.io.meshes.parsed_mesh import CellBlock, ParsedMesh
from lgf_fem.io.meshes.stream import NumberStream
from lgf_fem.io.text import decode, wide_encoding

# For each shape, Gmsh's element types and their numbers of nodes: the complete ones, then those without inner nodes.
_NODES = {
    "point": [{15: 1}],
    "interval": [{1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11}],
    "triangle": [
        {2: 3, 9: 6, 21: 10, 23: 15, 25: 21, 42: 28, 43: 36, 44: 45, 45: 55, 46: 66},
        {20: 9, 22: 12, 24: 15, 52: 18, 53: 21, 54: 24, 55: 27, 56: 30},
    ],
    "quadrilateral": [
        {3: 4, 10: 9, 36: 16, 37: 25, 38: 36, 47: 49, 48: 64, 49: 81, 50: 100, 51: 121},
        {16: 8, 39: 12, 40: 16, 41: 20, 57: 24, 58: 28, 59: 32, 60: 36, 61: 40},
    ],
    "tetrahedron": [
        {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 71: 84, 72: 120, 73: 165, 74: 220, 75: 286},
        {137: 16, 32: 22, 33: 28, 79: 34, 80: 40, 81: 46, 82: 52, 83: 58},
    ],
    "hexahedron": [
        {5: 8, 12: 27, 92: 64, 93: 125, 94: 216, 95: 343, 96: 512, 97: 729, 98: 1000},
        {17: 20, 99: 32, 100: 44, 101: 56, 102: 68, 103: 80, 104: 92, 105: 104},
    ],
    "prism": [
        {6: 6, 13: 18, 90: 40, 91: 75, 106: 126, 107: 196, 108: 288, 109: 405, 110: 550},
        {18: 15, 111: 24, 112: 33, 113: 42, 114: 51, 115: 60, 116: 69, 117: 78},
    ],
    "pyramid": [
        {7: 5, 14: 14, 118: 30, 119: 55, 120: 91, 121: 140, 122: 204, 123: 285, 124: 385},
        {19: 13, 125: 21, 126: 29, 127: 37, 128: 45, 129: 53, 130: 61, 131: 69},
    ],
}
TYPES = {number: (shape, nodes) for shape, kinds in _NODES.items() for some in kinds for number, nodes in some.items()}

_START = re.compile(rb"\$(\w{1,40})[ \t\r]*\n")
_NAME = re.compile(r'^\s*?(\d+)[ \t]+(\d+)[ \t]+"(.*)"', re.M)
# For each entity of Gmsh's model, by dimension and number: its groups or its partitions.
type ByEntity = dict[tuple[int, int], list[int]]


def parse(data: bytes, path: Path) -> ParsedMesh:
    if re.match(rb"\s*\(\d", data[:100]):
        raise InputError(
            "this is an ANSYS Fluent mesh, not Gmsh's. Export another format; in meshio, set file_format='gmsh'."
        )
    if wide_encoding(data) or not re.search(rb"\$MeshFormat\s+\S+\s+1\s", data[:1000]):
        data = decode(data.removeprefix(codecs.BOM_UTF8)).encode()
    file = _MshFile(data)
    nodes = [file.nodes(section) for name in ("Nodes", "NOD") for section in file.sections[name]]
    nodes += [file.parametric_nodes(section) for section in file.sections["ParametricNodes"]]
    elements = file.sections["Elements"] + file.sections["ELM"]
    if not nodes or not elements:
        raise InputError("the file has no nodes or no elements: it is cut off, or was saved before meshing.")
    labels, points = map(np.concatenate, zip(*nodes, strict=True))
    parsed = ParsedMesh(points, labels)
    if file.version >= 4:
        file.elements_by_entity(elements, parsed)
    else:
        for section in elements:
            file.elements_by_line(section, parsed)
    return parsed


def _sections(data: bytes) -> dict[str, list[bytes]]:
    sections = defaultdict(list)
    at = 0
    while start := _START.search(data, at):
        name, at = start[1].decode(), start.end()
        end = data.find((b"$END" if name in ("NOD", "ELM") else b"$End") + start[1], at)
        if end < 0 and name in ("MeshFormat", "PhysicalNames", "Entities", "Nodes", "Elements", "NOD", "ELM"):
            raise InputError(f"the file is cut off in its ${name} section. Export or copy it again.")
        if end < 0:
            # What follows an unknown section that never ends is searched for the known ones only.
            known = re.compile(rb"\$(PhysicalNames|Entities|Nodes|Elements)\s").search(data, at)
            at = known.start() if known else len(data)
            continue
        sections[name].append(data[at:end])
        at = end + 1
    return sections


def _type(number: int) -> tuple[str, int]:
    if number not in TYPES:
        raise InputError(f"Gmsh element type {number} cannot be read. Mesh without polygons, polyhedra or trihedra.")
    return TYPES[number]


class _MshFile:
    def __init__(self, data: bytes) -> None:
        self.sections = _sections(data)
        header = re.search(rb"\$MeshFormat\s+(\S+)\s+([01])\s+(\d+)\s*?\n(.{4})", data[:10000], re.S)
        if header is None and not self.sections["NOD"]:
            raise InputError("this is not a Gmsh mesh: it does not start with $MeshFormat.")
        self.version = float(header[1]) if header else 1.0
        if header and not (2 <= self.version < 3 or self.version in (4.0, 4.1)):
            raise InputError(f"MSH version {self.version:g} cannot be read. Save the mesh as version 4.1 or 2.2.")
        # The byte order of a binary file, and the type of its counts and of its nodes' and elements' numbers.
        self.order = ("<" if header[4] == b"\1\0\0\0" else ">") if header and header[2] == b"1" else None
        self.size = f"u{int(header[3])}" if header else "u8"
        self.label = self.size if self.version == 4.1 else "i4"
        listed = _NAME.findall(decode(b"".join(self.sections["PhysicalNames"])))
        self.names = {(int(dimension), int(tag)): name for dimension, tag, name in listed if name}

    def nodes(self, section: bytes) -> tuple[Indices, Array]:
        if self.version < 4:
            count, numbers = self._counted(section)
            labels, points = numbers.table(count, [("i4", 1), ("f8", 3)])
            numbers.finish()
            return labels[:, 0], points
        numbers = NumberStream(section, self.order)
        all_labels, all_points = [np.zeros(0, dtype=np.int64)], [np.zeros((0, 3))]
        for _ in range(self._block_count(numbers)):
            dimension, _, parametric, count = self._block_head(numbers)
            width = 3 + dimension * parametric
            if self.version == 4.1:
                labels, points = numbers.take(count, self.size), numbers.take(count * width, "f8")
            else:
                labels, points = numbers.table(count, [("i4", 1), ("f8", width)])
            all_labels.append(labels.ravel())
            all_points.append(points.reshape(count, width)[:, :3])
        numbers.finish()
        return np.concatenate(all_labels), np.concatenate(all_points)

    def parametric_nodes(self, section: bytes) -> tuple[Indices, Array]:
        count, numbers = self._counted(section)
        labels, points = [], []
        for _ in range(count):
            labels.append(numbers.one("i4"))
            points.append(numbers.take(3, "f8"))
            dimension, _ = numbers.take(2, "i4")
            numbers.take(dimension % 3, "f8")  # nodes in a volume have no parameters
        return np.array(labels), np.array(points)

    def elements_by_entity(self, sections: list[bytes], parsed: ParsedMesh) -> None:
        """Version 4: a block of elements for each entity of the model, which is what the groups hold."""
        tags: ByEntity = {}
        for section in self.sections["Entities"]:
            self._entities(NumberStream(section, self.order), tags)
        partitions: ByEntity = {}
        for section in self.sections["PartitionedEntities"]:
            numbers = NumberStream(section, self.order)
            numbers.one(self.size)
            numbers.take(2 * numbers.one(self.size), "i4")  # ghost entities
            self._entities(numbers, tags, partitions)
        filled = set()
        for section in sections:
            numbers = NumberStream(section, self.order)
            for _ in range(self._block_count(numbers)):
                dimension, entity, kind, count = self._block_head(numbers)
                shape, width = _type(kind)
                rows = numbers.take(count * (width + 1), self.label).reshape(-1, width + 1)
                parsed.blocks.append(block := CellBlock(shape, rows[:, 1:], rows[:, 0]))
                filled.add((dimension, entity))
                for tag in tags.get((dimension, entity), []):
                    parsed.groups.append(Group(self.names.get((dimension, tag)), tag, block.dimension, block.corners))
            numbers.finish()
        # Without groups all entities are saved; with groups, those in one.
        expected = [key for key in partitions if key[0] == parsed.dimension and (tags[key] or not any(tags.values()))]
        present = {partition for key in expected if key in filled for partition in partitions[key]}
        if missing := {partition for key in expected for partition in partitions[key]} - present:
            raise InputError(
                f"the file is only a part of a partitioned mesh: partition {min(missing)} is not in it. "
                "Save all in one file, with Mesh.PartitionSplitMeshFiles = 0."
            )

    def elements_by_line(self, section: bytes, parsed: ParsedMesh) -> None:
        """Versions 1 and 2: each element has its own tags, of which the first is its group."""
        left, numbers = self._counted(section)
        values = numbers.rest("i4")
        # For each type and number of tags: where the number of each element stands, and where its tags start.
        found = defaultdict(list)
        listed, at = values.tolist(), 0
        while left > 0:
            if self.order:
                kind, repeats, tags = listed[at : at + 3]
                at, skip = at + 3, 1
            elif self.version == 1:
                kind, repeats, tags, skip = listed[at + 1], 1, 3, 2
            else:
                kind, repeats, tags, skip = listed[at + 1], 1, listed[at + 2], 3
            length = skip + tags + _type(kind)[1]
            if not 0 < repeats <= left or tags < 0 or at + repeats * length > len(listed):
                raise ValueError
            for _ in range(repeats):
                found[kind, tags].append((at, at + skip))
                at += length
            left -= repeats
        if at != len(values):
            raise ValueError
        for (kind, tags), offsets in found.items():
            first, start = np.array(offsets).T
            shape, width = TYPES[kind]
            block = CellBlock(shape, values[start[:, None] + tags + np.arange(width)], values[first])
            parsed.blocks.append(block)
            for tag, rows in by_value(np.abs(values[start]) * (tags > 0)):
                if tag:
                    name = self.names.get((block.dimension, tag))
                    parsed.groups.append(Group(name, tag, block.dimension, block.corners[rows]))

    def _counted(self, section: bytes) -> tuple[int, NumberStream]:
        """Before version 4, a section starts with its count as text, even in a binary file."""
        count, _, body = section.lstrip().partition(b"\n")
        return int(count), NumberStream(body, self.order)

    def _block_count(self, numbers: NumberStream) -> int:
        return int(numbers.take(4 if self.version == 4.1 else 2, self.size)[0])

    def _block_head(self, numbers: NumberStream) -> tuple[int, int, int, int]:
        """A block's dimension, entity, kind and count."""
        first, second, kind = numbers.take(3, "i4").tolist()
        dimension, entity = (first, second) if self.version == 4.1 else (second, first)
        return dimension, entity, kind, numbers.one(self.size)

    def _entities(self, numbers: NumberStream, tags: ByEntity, partitions: ByEntity | None = None) -> None:
        """Enter each entity's groups, and its partitions if it has any, under its dimension and number."""
        for dimension, count in enumerate(numbers.take(4, self.size)):
            for _ in range(count):
                key, parent_dimension = (dimension, numbers.one("i4")), dimension
                if partitions is not None:
                    parent_dimension, _ = numbers.take(2, "i4")
                    partitions[key] = numbers.take(numbers.one(self.size), "i4").tolist()
                numbers.take(3 if dimension == 0 and self.version == 4.1 else 6, "f8")
                groups = np.unique(np.abs(numbers.take(numbers.one(self.size), "i4"))).tolist()
                # The cut between two partitions may be listed with the groups of the body that it runs through.
                tags[key] = groups if parent_dimension == dimension else []
                if dimension:
                    numbers.take(numbers.one(self.size), "i4")
