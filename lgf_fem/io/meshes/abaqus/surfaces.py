"""*SURFACE: faces of elements, or nodes."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from lgf_fem.core.ranks import Indices
from lgf_fem.geometry.cell_faces import repeats_a_node
from lgf_fem.geometry.serial_mesh import SHAPES, MeshSource, fingerprints
from lgf_fem.io.meshes.abaqus.cards import KeywordCard, abridged, squeeze
from lgf_fem.io.meshes.abaqus.elements import ElementType
from lgf_fem.io.meshes.abaqus.faces import FACE_SHAPES, FACES, uncollapse
from lgf_fem.io.meshes.abaqus.sets import DeckPosition, NamedSet, Sets
from lgf_fem.io.meshes.abaqus.tables import MAX_LABEL
from lgf_fem.io.meshes.arrays import among, union

# A face is coded as _SIDES * row + side. The last side stands for the element itself, such as a shell.
_SIDES = 7
_ITSELF = _SIDES - 1
_SHEETS = ("shell", "membrane", "surface", "rigid")
_ANALYTICAL = ("SEGMENTS", "CYLINDER", "REVOLUTION", "USER")
_COMBINE: dict[str, Callable[[Indices, Indices], Indices]] = {
    "UNION": np.union1d,
    "INTERSECTION": np.intersect1d,
    "DIFFERENCE": np.setdiff1d,
}


@dataclass(frozen=True)
class SurfaceMembers:
    faces: Indices
    nodes: Indices


class _NotRead(Exception):
    """A valid surface of a form that is not read."""


class Surfaces:
    def __init__(self, sets: Sets, source: MeshSource) -> None:
        self.sets, self.mesh = sets, sets.mesh
        self.found: dict[NamedSet, SurfaceMembers] = {}
        self._shell_sides = False
        analytical, unread = [], []
        # A combination may use the surfaces of any instance, and plain ones that follow it.
        surfaces = [named for named in sets.named.values() if named.kind == "SURFACE"]
        for named in sorted(surfaces, key=lambda one: (one.instance == 0, "COMBINE" in self._cards(one)[0].options)):
            if self._cards(named)[0].squeezed("TYPE") in _ANALYTICAL:
                analytical.append(named.name)
                continue
            try:
                pieces = [self._read(card, named.instance) for card in self._cards(named)]
                self.found[named] = SurfaceMembers(union([p.faces for p in pieces]), union([p.nodes for p in pieces]))
            except _NotRead:
                unread.append(named.name)
        if analytical:
            text = f"The deck's analytical rigid *SURFACE is left out, and no group: {abridged(analytical)}."
            source.omit("contacts", text)
        if unread:
            source.notes.info(
                f"The deck's *SURFACE is of a form that is not read, and is no group: {abridged(unread)}."
            )
        if self._shell_sides:
            source.notes.info("On shells, S1 and S2 are the two sides and S3 to S6 the edges, as in CalculiX.")

    def _cards(self, named: NamedSet) -> list[KeywordCard]:
        return [self.sets.addition(DeckPosition(named.instance, position)).card for position in named.positions]

    def _read(self, card: KeywordCard, instance: int) -> SurfaceMembers:
        nothing = union([])
        end = self.sets.end(instance)
        self.sets.budget.work(sum(map(len, card.data)), card)
        if "COMBINE" in card.options:
            return self._combined(card, instance)
        if "CROP" in card.options or card.squeezed("TYPE", "ELEMENT") not in ("ELEMENT", "NODE"):
            raise _NotRead
        if card.squeezed("TYPE") == "NODE":
            return SurfaceMembers(nothing, self.sets.listed("NSET", [row[0] for row in card.rows], end, card))
        # A line without an element stands for all of them.
        lines = card.rows or [[""]] * bool(card.data)
        entries_by_label: dict[str, list[str]] = {}
        for entry, label, *_ in ([*line, ""] for line in lines):
            entries_by_label.setdefault(squeeze(label), []).append(entry)
        faces = []
        for label, entries in entries_by_label.items():
            rows = self.mesh.rows(self.sets.listed("ELSET", entries, end, card))
            if "" in entries:
                owners = self.mesh.keys // MAX_LABEL
                rows = np.flatnonzero(self.mesh.is_cell & ((owners == instance) | (instance == 0)))
                self.sets.budget.work(len(owners), card)
            faces += [self._faces(kind, some_rows, label, card) for kind, some_rows in self.mesh.by_type(rows)]
        return SurfaceMembers(union(faces), nothing)

    def _combined(self, card: KeywordCard, instance: int) -> SurfaceMembers:
        if (operation := _COMBINE.get(card.squeezed("COMBINE") or "UNION")) is None:
            raise card.error(f"has an unknown COMBINE. Use one of {', '.join(_COMBINE)}")
        operands = [self.sets.find("SURFACE", name, instance, card) for row in card.rows for name in row if name]
        if not operands or not all(named in self.found for named in operands):
            raise _NotRead
        surfaces = [self.found[named] for named in operands]
        self.sets.budget.work(len(surfaces) * max(len(one.faces) + len(one.nodes) for one in surfaces), card)
        faces, nodes = [one.faces for one in surfaces], [one.nodes for one in surfaces]
        return SurfaceMembers(reduce(operation, faces), reduce(operation, nodes))

    def _faces(self, kind: ElementType, rows: Indices, label: str, card: KeywordCard) -> Indices:
        if kind.shape is None:
            return rows[:0]
        sides = len(FACES[kind.shape])
        if not label and kind in self.mesh.cell_types and (kind.nominal or kind.family not in _SHEETS):
            faces = (_SIDES * rows[:, None] + np.arange(sides)).ravel()
            return faces[among(self._free_faces, faces)]
        if not label or (label in ("SPOS", "SNEG", "SP", "SN") and kind.dimension < 3):
            return _SIDES * rows + _ITSELF
        if label in ("EDGE", "INTERIOR") or (label.startswith("E") and kind.dimension == 3):
            raise _NotRead
        match = re.fullmatch(r"(S|E|END)([1-9])", label)
        side = int(match[2]) - 1 if match else sides
        if match and match[1] == "S" and kind.family == "shell" and not kind.nominal:
            self._shell_sides = True
            if side < 2:
                return _SIDES * rows + _ITSELF
            side -= 2
        if kind.dimension == 1 and match and match[1] == "S":
            return _SIDES * rows + _ITSELF
        if side >= sides:
            element = self.mesh.describe("element", self.mesh.keys[rows[0]])
            raise card.error(f"names the face {label[:20]} of {element}, but a {kind.name} has no such face")
        return _SIDES * rows + side

    @cached_property
    def _free_faces(self) -> Indices:
        """The faces of cells that no other cell has."""
        faces, keys = [], []
        for kind, rows in self.mesh.by_type(np.flatnonzero(self.mesh.is_cell)):
            for side, face in enumerate(FACES[str(kind.shape)]):
                for _, chosen, corners in uncollapse(FACE_SHAPES[len(face)], self.mesh.nodes[rows[:, None], face]):
                    faces.append(_SIDES * rows[chosen] + side)
                    keys.append(fingerprints(corners))
        _, first, counts = np.unique(np.concatenate(keys), return_index=True, return_counts=True)
        return np.sort(np.concatenate(faces)[first[counts == 1]])

    def entities(self, faces: Indices) -> Iterator[tuple[int, Indices]]:
        """The dimensions and corners of faces, without those that have collapsed to an edge or a point."""
        rows, sides = np.divmod(faces, _SIDES)
        for side in np.unique(sides):
            for kind, some_rows in self.mesh.by_type(rows[sides == side]):
                shape, columns = str(kind.shape), list(range(kind.corners))
                if side != _ITSELF:
                    columns = FACES[shape][side]
                    shape = FACE_SHAPES[len(columns)]
                elif kind not in self.mesh.cell_types and kind.dimension >= self.mesh.dimension:
                    continue
                for _, _, corners in uncollapse(shape, self.mesh.nodes[some_rows[:, None], columns]):
                    yield SHAPES[shape][0], corners[~repeats_a_node(corners)]
