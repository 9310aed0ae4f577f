"""What a part, an instance or the assembly defines, in its own numbers and names."""

from dataclasses import dataclass, field

import numpy as np

from lgf_fem.core.ranks import Array, Indices
from lgf_fem.io.meshes.abaqus.cards import KeywordCard
from lgf_fem.io.meshes.abaqus.coordinates import RigidMotion
from lgf_fem.io.meshes.abaqus.elements import ElementBlock
from lgf_fem.io.meshes.arrays import joined


@dataclass(frozen=True)
class NodeBlock:
    labels: Indices
    points: Array


@dataclass(frozen=True)
class SetAddition:
    """One card's addition to a set or a surface."""

    # NSET, ELSET or SURFACE.
    kind: str
    name: str
    card: KeywordCard
    # The members, if the card defined them too. Otherwise its data list them.
    labels: Indices | None = None


@dataclass
class Scope:
    nodes: list[NodeBlock] = field(default_factory=list)
    elements: list[ElementBlock] = field(default_factory=list)
    additions: list[SetAddition] = field(default_factory=list)
    sections: list[KeywordCard] = field(default_factory=list)
    # The *SYSTEM in which nodes are being given.
    system: RigidMotion = field(default_factory=RigidMotion)

    def copy(self) -> "Scope":
        return Scope(self.nodes[:], self.elements[:], self.additions[:], self.sections[:])

    def add_nodes(self, nodes: NodeBlock, card: KeywordCard, option: str = "NSET") -> None:
        self.nodes.append(nodes)
        self.add_to_set("NSET", nodes.labels, card, option)

    def add_elements(self, elements: ElementBlock, card: KeywordCard, option: str = "ELSET") -> None:
        if len(elements.labels):
            self.elements.append(elements)
        self.add_to_set("ELSET", elements.labels, card, option)

    def add_to_set(self, kind: str, labels: Indices, card: KeywordCard, option: str) -> None:
        """To the set that the card names by this option, if it does."""
        if name := card.options.get(option):
            self.additions.append(SetAddition(kind, name, card, labels))

    def listed_nodes(self) -> NodeBlock:
        """As the deck lists them, repeats too."""
        labels = joined(nodes.labels for nodes in self.nodes)
        return NodeBlock(labels, np.concatenate([np.zeros((0, 3)), *(nodes.points for nodes in self.nodes)]))

    def counts(self) -> tuple[int, int]:
        return sum(len(nodes.labels) for nodes in self.nodes), sum(len(block.labels) for block in self.elements)


@dataclass
class Instance:
    """A scope in its place. The assembly, which is all of a flat deck, is an instance without a name."""

    name: str
    scope: Scope
    motion: RigidMotion = field(default_factory=RigidMotion)
