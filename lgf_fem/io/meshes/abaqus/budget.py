"""Limits what a deck may expand to. Each step is announced here before it allocates anything."""

from dataclasses import dataclass

from lgf_fem.io.meshes.abaqus.cards import KeywordCard
from lgf_fem.runtime import memory

# The peak of memory, until the mesh has been checked.
_BYTES_PER_NODE = 200
_BYTES_PER_ELEMENT = 1500


@dataclass(frozen=True)
class WorkAllowance:
    """The work that a deck may ask for grows with its size. The unit is the time to handle one member of a set."""

    base: int = 10**7
    per_character: int = 10
    per_card: int = 2000
    per_node_or_element: int = 100
    # Each request costs this much beside its members.
    overhead: int = 200


_WORK = WorkAllowance()


class ExpansionBudget:
    def __init__(self, cards: list[KeywordCard]) -> None:
        characters = sum(len(text) for card in cards for text in card.data)
        self._work = _WORK.base + _WORK.per_character * characters + _WORK.per_card * len(cards)
        self._free = memory.available()
        self._held = 0.0

    def work(self, members: int, card: KeywordCard) -> None:
        self._work -= members + _WORK.overhead
        if self._work < 0:
            raise card.error(
                "expands the deck far past the size of its mesh: it is too large to read. "
                "Remove the sets and instances that the study does not need"
            )

    def _hold(self, size: float, what: str, advice: str) -> None:
        self._held += size
        memory.require(self._held, self._free, what, advice)

    def hold_sets(self, size: int) -> None:
        self._hold(size, "the deck's sets", "Remove those that the study does not need.")

    def hold_mesh(self, nodes: int, elements: int, what: str) -> None:
        """The instances hold all that their parts did, so the count of memory starts anew."""
        self._held = 0.0
        size = _BYTES_PER_NODE * nodes + _BYTES_PER_ELEMENT * elements
        self._hold(size, f"{what}, with {nodes:,} nodes and {elements:,} elements,", "Make the mesh smaller.")
        self._work += _WORK.per_node_or_element * (nodes + elements)

    def generate(self, nodes: int, elements: int, card: KeywordCard) -> None:
        """Generated nodes and elements earn no work: a deck could generate the same ones over and over."""
        size = _BYTES_PER_NODE * nodes + _BYTES_PER_ELEMENT * elements
        self._hold(size, f"what {card.title} at {card.location} generates", "Generate fewer nodes and elements.")
        self.work(nodes + elements, card)
