"""Sorts a deck's cards into its parts, its instances and its assembly."""

from lgf_fem.core.errors import InputError
from lgf_fem.geometry.serial_mesh import MeshSource
from lgf_fem.io.meshes.abaqus import keywords, tables
from lgf_fem.io.meshes.abaqus.budget import ExpansionBudget
from lgf_fem.io.meshes.abaqus.cards import KeywordCard, abridged
from lgf_fem.io.meshes.abaqus.coordinates import cartesian, local_system, placement
from lgf_fem.io.meshes.abaqus.elements import element_type, read_elements
from lgf_fem.io.meshes.abaqus.generation import GENERATORS, MeshGenerator
from lgf_fem.io.meshes.abaqus.scope import Instance, NodeBlock, Scope, SetAddition

# For each keyword that opens a scope, those that it may be directly within.
_NESTING: dict[str, list[str | None]] = {"PART": [None], "ASSEMBLY": [None], "INSTANCE": ["ASSEMBLY", None]}
# The work, in set members, of placing one piece of a part once more.
_PIECE_WORK = 50


class AbaqusDeck:
    def __init__(self, cards: list[KeywordCard], budget: ExpansionBudget, source: MeshSource) -> None:
        # The assembly is first. What is outside all parts belongs to it.
        self.instances = [Instance("", Scope())]
        self.assembly_name = ""
        # The cards that define nothing of the mesh, and whether each is within a step.
        self.others: list[tuple[KeywordCard, bool]] = []
        self._budget = budget
        self._parts: dict[str, Instance] = {}
        self._part_of_instance: dict[str, str] = {}
        self._open: list[KeywordCard] = []
        self._scope = self.instances[0].scope
        self._in_step = False
        self._by_meshio = any("written by meshio" in "".join(c.data) for c in cards[:1] if c.keyword == "HEADING")
        for card in cards:
            self._read(card)
        if self._open:
            card = self._open[-1]
            raise InputError(f"the file is cut off: {card.title} at {card.location} has no *END {card.keyword}.")
        self._handle_unplaced_parts(source)

    def _read(self, card: KeywordCard) -> None:
        keyword, scope = card.keyword, self._scope
        if keyword in keywords.REFUSED or (keyword == "INSTANCE" and "INSTANCE" in card.options):
            raise card.error("cannot be read. Write the mesh with every node and element listed in its place")
        if keyword in _NESTING:
            self._begin(card)
        elif keyword.startswith("END") and keyword.removeprefix("END") in _NESTING:
            if not self._open or self._open.pop().keyword != keyword.removeprefix("END"):
                raise card.error("does not end what was begun last: the file is damaged")
            self._scope = self.instances[0].scope
        elif keyword == "NODE":
            rows = tables.table(*tables.numbers(card.lines(), card), 4)
            scope.add_nodes(NodeBlock(tables.whole(rows[:, 0], card), scope.system(cartesian(rows[:, 1:], card))), card)
        elif keyword == "ELEMENT":
            scope.add_elements(read_elements(card, element_type(card, self._by_meshio)), card)
        elif keyword in ("NSET", "ELSET", "SURFACE"):
            name = card.required("NAME" if keyword == "SURFACE" else keyword)
            # meshio writes Gmsh's signed numbers of geometric entities as if they were elements.
            if name != "gmsh:bounding_entities":
                scope.additions.append(SetAddition(keyword, name, card))
        elif keyword == "SYSTEM":
            scope.system = local_system(card)
        elif keyword in GENERATORS:
            GENERATORS[keyword](MeshGenerator(card, scope, self._budget))
        elif keyword.endswith("SECTION") and "ELSET" in card.options and not self._in_step:
            scope.sections.append(card)
        else:
            self._in_step = keyword == "STEP" or (self._in_step and keyword != "ENDSTEP")
            self.others.append((card, self._in_step))

    def _begin(self, card: KeywordCard) -> None:
        if (outer := self._open[-1].keyword if self._open else None) not in _NESTING[card.keyword]:
            raise card.error(f"is within a *{outer}. Put *END {outer} before it")
        self._open.append(card)
        if card.keyword == "ASSEMBLY":
            self.assembly_name = card.options.get("NAME", "")
        elif card.keyword == "PART":
            name = card.options.get("NAME") or "Part-1"
            if name.upper() in self._parts:
                raise card.error(f"defines {name} a second time. Rename one of them")
            self._scope = Scope()
            self._parts[name.upper()] = Instance(name, self._scope)
        else:
            self._place(card)

    def _place(self, card: KeywordCard) -> None:
        name, part = card.required("NAME"), card.required("PART")
        if part.upper() not in self._parts:
            raise card.error(f"places the part {part}, which is not defined before it")
        if name.upper() in self._part_of_instance:
            raise card.error(f"defines {name} a second time. Rename one of them")
        self._part_of_instance[name.upper()] = part.upper()
        # What the instance defines adds to what its part does.
        scope = self._scope = self._parts[part.upper()].scope.copy()
        pieces = len(scope.nodes) + len(scope.elements) + len(scope.additions) + len(scope.sections)
        self._budget.work(_PIECE_WORK * pieces, card)
        self.instances.append(Instance(name, scope, placement(card)))

    def _handle_unplaced_parts(self, source: MeshSource) -> None:
        """Parts without an instance are no part of the model, unless the deck has nothing else."""
        placed = set(self._part_of_instance.values())
        unplaced = [part for key, part in self._parts.items() if key not in placed and part.scope.elements]
        names = abridged(part.name for part in unplaced)
        if not placed and not self.instances[0].scope.elements:
            self.instances += unplaced
            if len(unplaced) > 1:
                source.omit("positions", f"The deck has no *INSTANCE, so its parts lie where they were drawn: {names}.")
        elif unplaced:
            source.notes.info(f"The deck's parts without an *INSTANCE are left out: {names}.")
