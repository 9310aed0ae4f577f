"""Nodes and elements that a deck generates from others: *NGEN, *NFILL, *NCOPY, *ELGEN and *ELCOPY."""

import math

import numpy as np

from lgf_fem.core.ranks import Array, Indices
from lgf_fem.io.meshes.abaqus.budget import ExpansionBudget
from lgf_fem.io.meshes.abaqus.cards import KeywordCard
from lgf_fem.io.meshes.abaqus.coordinates import cartesian, placement, unit
from lgf_fem.io.meshes.abaqus.elements import ElementBlock
from lgf_fem.io.meshes.abaqus.mesh import AssembledInstances
from lgf_fem.io.meshes.abaqus.scope import Instance, NodeBlock, Scope
from lgf_fem.io.meshes.abaqus.sets import Sets
from lgf_fem.io.meshes.abaqus.tables import MAX_LABEL, integers, reals
from lgf_fem.io.meshes.arrays import among

_LIST_THEM = "Write the mesh with every node and element listed"


class MeshGenerator:
    """Adds what one card generates to a scope."""

    def __init__(self, card: KeywordCard, scope: Scope, budget: ExpansionBudget) -> None:
        self.card, self.scope, self.budget = card, scope, budget
        for option in ("REFLECT", "POLE", "SINGULAR", "TWOSTEP"):
            if option in card.options:
                raise card.error(f"cannot be read with {option}. {_LIST_THEM}")

    def _mesh_so_far(self) -> AssembledInstances:
        """It is assembled anew for each line, which may build on the one before."""
        pieces = len(self.scope.nodes) + len(self.scope.elements) + len(self.scope.additions)
        self.budget.work(sum(self.scope.counts()) // 4 + 20 * pieces + 1000, self.card)
        return AssembledInstances([Instance("", self.scope)])

    def _members(self, mesh: AssembledInstances, kind: str, name: str) -> Indices:
        sets = Sets(mesh, self.budget)
        return sets.listed(kind, [name], sets.end(0), self.card)

    def _positions(self, mesh: AssembledInstances, labels: Indices) -> Array:
        if (missing := labels[~among(mesh.node_keys, labels)]).size:
            raise self.card.error(f"uses node {missing[0]}, which is not defined before it")
        return mesh.positions(labels)

    def _checked(self, labels: Indices) -> Indices:
        if ((labels < 0) | (labels >= MAX_LABEL)).any():
            raise self.card.error("generates numbers that are negative or too large")
        return labels

    def _add_nodes(self, labels: Indices, points: Array, option: str = "NSET") -> None:
        self.scope.add_nodes(NodeBlock(self._checked(labels.ravel()), points.reshape(-1, 3)), self.card, option)

    def _option(self, name: str) -> int:
        return integers([self.card.required(name)], self.card, 1)[0]

    def ngen(self) -> None:
        """Nodes at equal steps along a line, a parabola or an arc between two nodes."""
        card = self.card
        if (line := card.squeezed("LINE", "L")) not in ("L", "P", "C"):
            raise card.error(f"cannot be read with LINE={line}. {_LIST_THEM}")
        for row in card.rows:
            first, last, step, third = integers(row, card, 4)
            intervals, rest = divmod(last - first, step or 1)
            if rest or intervals < 1:
                raise card.error(f"cannot get from node {first} to node {last} in steps of {step or 1}")
            self.budget.generate(intervals + 1, 0, card)
            mesh = self._mesh_so_far()
            start, end = self._positions(mesh, np.array([first, last]))
            given, normal = reals(row[4:], card, 6).reshape(2, 1, 3)
            extra = self._positions(mesh, np.array([third])) if third else self.scope.system(cartesian(given, card))
            along = np.linspace(0, 1, intervals + 1)[:, None]
            points = (1 - along) * start + along * end
            if line == "P":
                points += 4 * along * (1 - along) * (extra - (start + end) / 2)
            elif line == "C":
                points = extra + self._arc(start - extra[0], end - extra[0], normal[0] @ self.scope.system.axes, along)
            points[[0, -1]] = start, end
            self._add_nodes(first + (step or 1) * np.arange(intervals + 1), points)

    def _arc(self, start: Array, end: Array, normal: Array, along: Array) -> Array:
        """Points are relative to the centre. Only an arc of 180 degrees or more needs its normal."""
        radius = np.linalg.norm(start)
        if abs(np.linalg.norm(end) - radius) > 1e-3 * radius:
            raise self.card.error("has an arc whose ends are not equally far from its centre. Move them")
        x = unit(start, self.card)
        y = unit(np.cross(normal if normal.any() else np.cross(x, end), x), self.card)
        angles = along * (math.atan2(end @ y, end @ x) % math.tau or math.tau)
        return radius * (np.cos(angles) * x + np.sin(angles) * y)

    def nfill(self) -> None:
        """Lines of nodes between two sets. Each interval is 1 / BIAS times as long as the one before."""
        card = self.card
        (bias,) = reals([card.options.get("BIAS", "1")], card)
        if bias <= 0:
            raise card.error("needs a BIAS above zero")
        if any("UNSORTED" in addition.card.options for addition in self.scope.additions):
            raise card.error(f"cannot be read beside UNSORTED sets. {_LIST_THEM}")
        for row in card.rows:
            intervals, step = integers(row[2:], card, 2)
            if intervals < 1 or intervals * abs(step) >= MAX_LABEL:
                raise card.error("needs two node sets, a number of intervals and a step on each line")
            mesh = self._mesh_so_far()
            first, last = (self._members(mesh, "NSET", name) for name in row[:2])
            # The longer set's further nodes have no partner.
            first, last = first[: len(last)], last[: len(first)]
            self.budget.generate((intervals + 1) * max(len(first), 1), 0, card)
            logarithms = -np.arange(intervals) * math.log(bias)
            reached = np.cumsum(np.exp(logarithms - logarithms.max()))
            along = (np.r_[0, reached] / reached[-1])[:, None, None]
            labels = first + (step or 1) * np.arange(intervals + 1)[:, None]
            labels[-1] = last
            self._add_nodes(labels, (1 - along) * mesh.positions(first) + along * mesh.positions(last))

    def ncopy(self) -> None:
        """Copies of a set, shifted once and then turned once more for each copy."""
        card, mesh, system = self.card, self._mesh_so_far(), self.scope.system
        if system.origin.any() or not np.array_equal(system.axes, np.eye(3)):
            raise card.error(f"cannot be read within a *SYSTEM. {_LIST_THEM}")
        old = self._members(mesh, "NSET", card.required("OLD SET"))
        change = self._option("CHANGE NUMBER")
        copies = max(self._option("MULTIPLE"), 1) if "MULTIPLE" in card.options else 1
        self.budget.generate(copies * (len(old) + 1000), 0, card)
        for copy in range(1, copies + 1):
            self._add_nodes(old + copy * change, placement(card, copy)(mesh.positions(old)), "NEWSET")

    def elgen(self) -> None:
        """A block of elements from its first one: a count, a step of nodes and a step of elements in each direction."""
        for row in self.card.rows:
            master, *rest = integers(row, self.card, 10)
            counts, node_steps, element_steps = ([value or 1 for value in rest[which::3]] for which in range(3))
            mesh = self._mesh_so_far()
            rows = mesh.rows(np.array([master]))[-1:]
            if not len(rows) or min(counts) < 1:
                raise self.card.error(f"needs element {master} to be defined before it, and counts above zero")
            self.budget.generate(0, math.prod(counts), self.card)
            # For each element, its index along the three directions; the first direction runs fastest.
            indices = np.indices(counts[::-1]).reshape(3, -1)[::-1].T
            kind = mesh.types[mesh.type_of_row[rows[0]]]
            labels = self._checked(master + indices @ element_steps)
            nodes = self._checked(mesh.nodes[rows, : kind.width] + (indices @ node_steps)[:, None])
            self.scope.add_elements(ElementBlock(kind, labels[1:], nodes[1:]), self.card)
            self.scope.add_to_set("ELSET", labels[:1], self.card, "ELSET")

    def elcopy(self) -> None:
        mesh = self._mesh_so_far()
        old = mesh.rows(self._members(mesh, "ELSET", self.card.required("OLD SET")))
        self.budget.generate(0, len(old), self.card)
        for kind, rows in mesh.by_type(old):
            labels = self._checked(mesh.keys[rows] + self._option("ELEMENT SHIFT"))
            nodes = self._checked(mesh.nodes[rows, : kind.width] + self._option("SHIFT NODES"))
            self.scope.add_elements(ElementBlock(kind, labels, nodes), self.card, "NEWSET")


GENERATORS = {
    "NGEN": MeshGenerator.ngen,
    "NFILL": MeshGenerator.nfill,
    "NCOPY": MeshGenerator.ncopy,
    "ELGEN": MeshGenerator.elgen,
    "ELCOPY": MeshGenerator.elcopy,
}
