"""Limits what a deck may expand to. Each step is announced here before it allocates anything."""

from lgf_fem.io.meshes.abaqus.cards import KeywordCard
from lgf_fem.runtime import memory

# Bytes of memory, until the grid has been checked.
_NODE_BYTES, _ELEMENT_BYTES = 200, 1500
# Work is counted in set members. Looking at any one set takes as long as this many do.
_OVERHEAD = 200
# The work that any deck may ask for; and more for each character, card, and node or element that it has.
_FREE_WORK, _PER_CHARACTER, _PER_CARD, _PER_ENTITY = 10**7, 10, 2000, 100


class ExpansionBudget:
    def __init__(self, cards: list[KeywordCard]) -> None:
        characters = sum(len(text) for card in cards for text in card.data)
        self._work = _FREE_WORK + _PER_CHARACTER * characters + _PER_CARD * len(cards)
        self._free, self._held = memory.available(), 0.0

    def work(self, members: int, card: KeywordCard) -> None:
        self._work -= members + _OVERHEAD
        if self._work < 0:
            raise card.complaint(
                "expands the deck far past the size of its mesh: it is too large to read. "
                "Remove the sets and instances that the study does not need"
            )

    def _hold(self, size: float, what: str, mend: str) -> None:
        self._held += size
        memory.require(self._held, self._free, what, mend)

    def hold_sets(self, size: int) -> None:
        self._hold(size, "the deck's sets", "Remove those that the study does not need.")

    def grow(self, nodes: int, elements: int, what: str) -> None:
        size = _NODE_BYTES * nodes + _ELEMENT_BYTES * elements
        self._hold(size, f"{what}, with {nodes:,} nodes and {elements:,} elements,", "Make the mesh smaller.")
        self._work += _PER_ENTITY * (nodes + elements)

    def generate(self, nodes: int, elements: int, card: KeywordCard) -> None:
        """Generated nodes and elements earn no work: a deck could generate the same ones over and over."""
        size = _NODE_BYTES * nodes + _ELEMENT_BYTES * elements
        self._hold(size, f"what {card.title} at {card.place} generates", "Generate fewer nodes and elements.")
        self.work(nodes + elements, card)

    def join(self) -> None:
        """The parts are about to be counted again, as instances."""
        self._held = 0.0
