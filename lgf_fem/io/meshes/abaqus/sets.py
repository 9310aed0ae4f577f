"""The members of node sets and element sets, and what a name means in each scope."""

import re
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import batched
from typing import NamedTuple

import numpy as np

from lgf_fem.core.ranks import Indices
from lgf_fem.io.meshes.abaqus import tables
from lgf_fem.io.meshes.abaqus.budget import ExpansionBudget
from lgf_fem.io.meshes.abaqus.cards import KeywordCard, squeeze
from lgf_fem.io.meshes.abaqus.mesh import AssembledInstances
from lgf_fem.io.meshes.abaqus.scope import SetAddition
from lgf_fem.io.meshes.abaqus.tables import MAX_LABEL
from lgf_fem.io.meshes.arrays import among, union

# The numbers that one line of GENERATE may span, and that all of them may.
_MAX_RANGE = 10**8
_MAX_TOTAL_RANGE = 10**9
# Ranges may overlap, so they are merged as they come.
_RANGES_AT_ONCE = 100
_MAX_NESTING = 50
_LABEL = re.compile(r"\+?\d{1,12}(\.0*)?", re.A)
_NOUNS = {"NSET": "node set", "ELSET": "element set", "SURFACE": "surface"}


class DeckPosition(NamedTuple):
    """A point in the deck: the index of the instance, and of the addition in its scope."""

    instance: int
    position: int


@dataclass(eq=False)
class NamedSet:
    """A set or a surface of one instance, and the positions of the additions that make it."""

    instance: int
    kind: str
    name: str
    positions: list[int] = field(default_factory=list)


class Sets:
    """Members are sorted keys of the mesh, and only those that it defines."""

    def __init__(self, mesh: AssembledInstances, budget: ExpansionBudget, assembly_name: str = "") -> None:
        self.mesh, self.budget, self._assembly_name = mesh, budget, assembly_name.upper()
        self._instances = {one.name.upper(): index for index, one in enumerate(mesh.instances) if index}
        self.named: dict[tuple[int, str, str], NamedSet] = {}
        # The same by names without blanks; and for a kind and a name, those of all instances.
        self._unspaced: dict[tuple[int, str, str], NamedSet] = {}
        self._of_instances: dict[tuple[str, str], list[NamedSet]] = {}
        for index, instance in enumerate(mesh.instances):
            for position, addition in enumerate(instance.scope.additions):
                self._enter(index, position, addition)
        self._added: dict[DeckPosition, Indices] = {}
        self._open: list[DeckPosition] = []
        self._generated = 0
        # The sets that list both numbers that the deck defines, and numbers that it does not.
        self.incomplete: dict[str, None] = {}

    def _enter(self, instance: int, position: int, addition: SetAddition) -> None:
        key = instance, addition.kind, addition.name.upper()
        if key not in self.named:
            named = self.named[key] = NamedSet(instance, addition.kind, addition.name)
            self._unspaced.setdefault((instance, addition.kind, squeeze(addition.name)), named)
            if instance:
                self._of_instances.setdefault(key[1:], []).append(named)
        self.named[key].positions.append(position)

    def addition(self, where: DeckPosition) -> SetAddition:
        return self.mesh.instances[where.instance].scope.additions[where.position]

    def end(self, instance: int) -> DeckPosition:
        return DeckPosition(instance, len(self.mesh.instances[instance].scope.additions))

    def resolve(self) -> None:
        """In the deck's order, so that a long chain of sets needs no recursion."""
        for instance in [*range(1, len(self.mesh.instances)), 0]:
            for position, addition in enumerate(self.mesh.instances[instance].scope.additions):
                if addition.kind != "SURFACE":
                    self._members_added(DeckPosition(instance, position))

    def members(self, named: NamedSet, used: DeckPosition | None = None) -> Indices:
        """What the set holds where it is used. If it is used before it is defined, all that it comes to hold."""
        positions = named.positions
        if used is not None and used.instance == named.instance:
            positions = positions[: bisect_left(positions, used.position)] or positions
        additions = [DeckPosition(named.instance, position) for position in positions]
        pieces = [self._members_added(where) for where in additions]
        self.budget.work(sum(len(piece) + 10 for piece in pieces), self.addition(additions[0]).card)
        return pieces[0] if len(pieces) == 1 else union(pieces)

    def find(self, kind: str, entry: str, instance: int, card: KeywordCard) -> NamedSet:
        """The scope's own name comes first, then Instance.Name, and then a name that only one instance has."""
        for owner, name in self._interpretations(entry, instance):
            named = self.named.get((owner, kind, name.upper())) or self._unspaced.get((owner, kind, squeeze(name)))
            if named:
                return named
        if "INSTANCE" in card.options and (named := self.named.get((0, kind, entry.upper()))):
            return named
        holders = [] if instance else self._of_instances.get((kind, entry.upper()), [])
        if len(holders) > 1:
            example = f"{self.mesh.instances[holders[0].instance].name}.{entry}"
            raise card.error(f"uses {entry}, which several instances have. Name one, as in {example}")
        if not holders:
            raise card.error(f"uses the {_NOUNS[kind]} {entry[:80]}, which the deck does not define")
        return holders[0]

    def _interpretations(self, entry: str, instance: int) -> Iterator[tuple[int, str]]:
        """Each way to read an entry as an instance and a name in it: both may hold dots."""
        yield instance, entry
        whole_names = [entry]
        if self._assembly_name and entry.upper().startswith(self._assembly_name + "."):
            whole_names.append(entry[len(self._assembly_name) + 1 :])
            yield 0, whole_names[1]
        for name in whole_names:
            for dot in re.finditer(r"\.", name[:200]):
                if owner := self._instances.get(name[: dot.start()].upper()):
                    yield owner, name[dot.end() :]

    def listed(self, kind: str, entries: list[str], used: DeckPosition, card: KeywordCard) -> Indices:
        """The members that entries stand for: numbers, Instance.number, and names of sets."""
        instance = self._instance_meant(used, card)
        labels, keys = [], []
        sets: dict[NamedSet, None] = {}
        for entry in dict.fromkeys(filter(None, entries)):
            prefix, _, last = entry.rpartition(".")
            if _LABEL.fullmatch(entry):
                labels.append(int(entry.partition(".")[0]))
            elif _LABEL.fullmatch(last) and prefix.upper() in self._instances:
                keys.append(self._instances[prefix.upper()] * MAX_LABEL + int(last))
            else:
                sets[self.find(kind, entry, instance, card)] = None
        own = self._keys(kind, np.array(labels, dtype=np.int64), instance)
        numbered = self._defined(kind, np.r_[own, np.array(keys, dtype=np.int64)], card)
        return union([numbered, *(self.members(named, used) for named in sets)])

    def _instance_meant(self, used: DeckPosition, card: KeywordCard) -> int:
        if not (name := card.options.get("INSTANCE")):
            return used.instance
        if name.upper() not in self._instances:
            raise card.error(f"names the instance {name}, which the deck does not define")
        return self._instances[name.upper()]

    def _known(self, kind: str) -> Indices:
        return self.mesh.node_keys if kind == "NSET" else self.mesh.sorted_keys

    def _keys(self, kind: str, labels: Indices, instance: int) -> Indices:
        """Numbers that mean nothing in the assembly are those of its instance, if it has only one."""
        if instance == 0 and len(self._instances) == 1 and not among(self._known(kind), labels).any():
            instance = 1
        return instance * MAX_LABEL + labels

    def _defined(self, kind: str, keys: Indices, card: KeywordCard) -> Indices:
        defined = among(self._known(kind), keys)
        if defined.any() and not defined.all():
            self.incomplete[card.options.get(card.keyword) or card.options.get("NAME") or card.title] = None
        if len(keys) and not defined.any() and len(self._instances) > 1 and keys.max() < MAX_LABEL:
            raise card.error("lists numbers, but not the instance that they are of. Add INSTANCE=")
        return keys[defined]

    def _members_added(self, where: DeckPosition) -> Indices:
        if where not in self._added:
            addition = self.addition(where)
            if where in self._open or len(self._open) > _MAX_NESTING:
                raise addition.card.error(f"defines {addition.name} by itself, or by later sets. Reorder the sets")
            self._open.append(where)
            self._added[where] = members = self._evaluate(addition, where)
            self._open.pop()
            self.budget.work(len(members), addition.card)
            self.budget.hold_sets(members.nbytes)
        return self._added[where]

    def _evaluate(self, addition: SetAddition, where: DeckPosition) -> Indices:
        kind, card = addition.kind, addition.card
        if addition.labels is not None:
            return union([where.instance * MAX_LABEL + addition.labels])
        instance = self._instance_meant(where, card)
        self.budget.work(sum(map(len, card.data)), card)
        if kind == "NSET" and "ELSET" in card.options:
            names = [card.options["ELSET"], *(entry for row in card.rows for entry in row)]
            return self._nodes_of(self.listed("ELSET", names, where, card), card)
        if "GENERATE" in card.options:
            batches = batched(card.rows, _RANGES_AT_ONCE)
            return union([union([self._range(kind, row, instance, card) for row in rows]) for rows in batches])
        if (labels := _plain_labels(card)) is not None:
            return union([self._defined(kind, self._keys(kind, labels, instance), card)])
        return self.listed(kind, [entry for row in card.rows for entry in row], where, card)

    def _nodes_of(self, elements: Indices, card: KeywordCard) -> Indices:
        self.budget.work(len(elements) * self.mesh.nodes.shape[1], card)
        pieces = self.mesh.by_type(self.mesh.rows(elements))
        nodes = union([self.mesh.nodes[rows, : kind.width] for kind, rows in pieces])
        return nodes[among(self.mesh.node_keys, nodes)]

    def _range(self, kind: str, row: list[str], instance: int, card: KeywordCard) -> Indices:
        """The defined numbers from a first to a last one, in steps. The range itself is never written out."""
        first, last, step = tables.integers(row, card, 3)
        last = first if len(row) == 1 else last
        step = step or 1
        if len(row) > 3 or min(first, last) < 0 or (last - first) * step < 0:
            raise card.error(f"has the line {', '.join(row[:4])}. GENERATE takes a first, a last and a step")
        count = (last - first) // step
        self._generated += count
        if count > _MAX_RANGE or self._generated > _MAX_TOTAL_RANGE:
            raise card.error(
                "generates more than 100 million numbers, which is too large. End each range at the mesh's last number"
            )
        known = self._known(kind)
        if instance == 0 and self._instances and not (len(known) and known[0] < MAX_LABEL):
            if len(self._instances) > 1:
                raise card.error("lists numbers, but not the instance that they are of. Add INSTANCE=")
            instance = 1
        first, last = instance * MAX_LABEL + first, instance * MAX_LABEL + last
        spanned = known[np.searchsorted(known, min(first, last)) : np.searchsorted(known, max(first, last), "right")]
        self.budget.work(min(count, len(spanned)), card)
        if count < len(spanned):
            keys = first + step * np.arange(count + 1)
            return keys[among(spanned, keys)]
        return spanned[(spanned - first) % step == 0]


def _plain_labels(card: KeywordCard) -> Indices | None:
    """The quick way through a long list that holds only numbers."""
    text = ",".join(card.lines())
    if re.fullmatch(r"[\d ,]*", text, re.A) and not re.search(r"(^|,) *+,", text):
        return tables.whole(tables.numbers(card.lines(), card)[0], card)
    return None
